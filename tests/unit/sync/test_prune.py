"""What `prune` revokes, and when."""

from dataclasses import replace

import pytest

from gbac.policy.entries import BrokerRole, Member
from gbac.sync.shards import PRUNE, Shard, read_shard
from gbac.sync.stuck import has_row
from tests.manifests import acl, allow, deny, group_acl, redpanda, role
from tests.unit.sync.bench import applied
from tests.unit.sync.servers import DOWN, HANGS

AFTER = 60
RULE = {"principals": ["Group:*", "User:*"], "except": ["Group:spared"], "after": f"{AFTER}s", "limit": 2}
STRAY, MEMBER = acl("Group:g", "t"), Member("RedpandaRole:r", "Group:g")
GRANT = group_acl("grant", "h", allow("u"))
ITSELF = redpanda()


def pruning(*unmanaged, bodies=(), **spec):
    return applied(*bodies, unmanaged=unmanaged, prune=RULE, resyncInterval="10m", **spec)


def pruned(bench):
    return {entry for action, entry in bench.broker.writes if action == "delete"}


def notices(bench):
    return [notice["reason"] for notice in bench.status(ITSELF).fields["notices"] or ()]


def test_a_covered_grant_is_planned_then_recorded_and_deleted_once_it_is_due_and_leaves_no_row():
    spared = acl("Group:spared", "t"), acl("Group:g", "u", permission="deny"), BrokerRole(MEMBER.role)
    bench, rows = pruning(STRAY, MEMBER, *spared, bodies=[GRANT]), []
    bench.broker.after_write = lambda: rows.append(bench.ledger.to_prune)
    bench.run(AFTER - 0.3)
    assert bench.status(ITSELF).fields["plannedSample"] == [f"delete {one} (prune)" for one in (STRAY, MEMBER)]
    assert not (pruned(bench) or bench.ledger.to_prune)
    bench.run(2)
    assert pruned(bench) == {STRAY, MEMBER} and all(rows)
    assert (bench.ledger.to_prune, list(bench.ledger.holders)) == (set(), [acl("Group:h", "u")])


def test_a_decision_is_due_when_an_entry_is():
    bench = pruning(STRAY)
    bench.run(AFTER - 3)
    bench.run()
    assert bench.decision.wake_at == bench.decision.timers.prunable[STRAY] + AFTER


def test_nothing_is_pruned_without_its_row():
    bench = pruning(STRAY)
    bench.api.faults = {"PUT": 403}
    assert bench.run(AFTER + 1).held[STRAY].reason == "ApiServerFailed" and not pruned(bench)


def test_a_prune_that_fails_is_reported_and_its_row_is_released_when_the_rule_goes():
    bench = pruning(STRAY)
    bench.broker.refuse = {STRAY}
    bench.run(AFTER + 1)
    assert "though prune covers it" in bench.status(ITSELF).message
    assert (bench.ledger.to_prune, bench.unmanaged) == ({STRAY}, {STRAY})
    releasing = bench.ledger.changed(forget={PRUNE: [STRAY]})
    for saving, allowed in ((bench.ledger, True), (releasing, False)):
        assert has_row(replace(bench.facts, saving=saving), "delete", STRAY) == allowed
    bench.put(redpanda())
    bench.run()
    assert not bench.ledger.to_prune


@pytest.mark.parametrize(("count", "is_held"), [(2, False), (3, True)])
def test_nothing_is_pruned_while_more_than_the_limit_is_covered(count, is_held):
    bench = pruning(*(acl(f"Group:g{number}", "t") for number in range(count)))
    bench.run(AFTER + 1)
    assert (len(pruned(bench)), notices(bench)) == ((0, ["PruneHeld"]) if is_held else (count, []))
    assert bool(bench.status(ITSELF).fields["plannedSample"]) == is_held


@pytest.mark.parametrize("is_lost", [True, False])
def test_nothing_is_pruned_while_an_object_is_lost_or_may_be(is_lost):
    bench = pruning(STRAY, bodies=[GRANT])
    bench.api.faults = {} if is_lost else {"customresourcedefinitions": 500}
    bench.lose(GRANT)
    bench.run(AFTER + 1)
    assert not pruned(bench) and ("PruneHeld" in notices(bench)) == is_lost
    assert is_lost or bench.decision.plan.held[STRAY].reason == "ApiServerFailed"


def test_a_connection_that_observes_only_shows_what_it_would_prune():
    bench = pruning(STRAY, mode="Observe")
    bench.run(AFTER + 1)
    fields = bench.status(ITSELF).fields
    assert (fields["plannedSample"], fields["entries"]["toDelete"]) == ([f"delete {STRAY} (prune)"], 0)


def test_the_wait_begins_again_once_for_each_unmanaged_entry_that_an_object_declares():
    tenants = [{"namespaces": ["default"], "topics": ["u"], "roles": ["r"]}]
    bench = pruning(STRAY, acl("Group:h", "u"), BrokerRole(MEMBER.role), tenants=tenants)
    for change, body in ((bench.put, GRANT), (bench.put, role("r")), (bench.put, group_acl("twin", "h", allow("u")))):
        bench.run(20)
        change(body)
    bench.run(19)
    assert not pruned(bench)
    bench.run(2)
    assert pruned(bench) == {STRAY}


def test_the_operators_own_acls_are_not_pruned():
    bench = pruning(own := acl("User:gbac", "t"), other := acl("User:other", "t"))
    bench.broker.login = "gbac"
    bench.restart()
    bench.run(AFTER + 1)
    assert pruned(bench) == {other} and own in bench.broker.entries


def test_a_member_is_not_pruned_from_a_role_that_is_to_get_a_deny():
    bench = pruning(MEMBER, BrokerRole(MEMBER.role))
    bench.broker.refuse = {acl(MEMBER.role, "t", permission="deny")}
    bench.put(role("r", deny("t")))
    bench.run(AFTER + 1)
    assert not pruned(bench)


@pytest.mark.parametrize(
    ("faults", "due"), [({"registry": DOWN}, {STRAY}), ({"registry": HANGS}, set()), ({MEMBER.role: DOWN}, {STRAY})]
)
def test_an_acl_is_pruned_once_each_service_was_tried_and_a_member_once_each_was_read(faults, due):
    bench = pruning(STRAY, MEMBER)
    bench.restart(**faults)
    bench.run(AFTER + 1)
    assert bench.decision.gaps.pruning.due | pruned(bench) == due


def test_a_timer_goes_on_through_an_outage():
    bench = pruning(STRAY)
    bench.resync(acls=DOWN)
    bench.run(AFTER + 1)
    assert not bench.decision.gaps.pruning.due
    bench.resync()
    assert pruned(bench) == {STRAY}


@pytest.mark.parametrize("is_damaged", [True, False])
def test_the_rows_of_prune_have_a_document_of_their_own_which_may_be_damaged(is_damaged):
    shard = Shard("default", "cluster", 0, rows={PRUNE: (MEMBER, acl("Group:é", "t"))})
    assert (
        shard.prune_document() == '[["Group:é","allow","Read","topic","literal","t","*"],["RedpandaRole:r","Group:g"]]'
    )
    read = read_shard(
        "default", shard.name, shard.rows_document(), "", "damaged" if is_damaged else shard.prune_document()
    )
    assert read.rows == ({} if is_damaged else {PRUNE: tuple(sorted(shard.rows[PRUNE]))})
