"""What `prune` revokes, and when."""

from dataclasses import replace

import pytest

from gbac.policy.entries import BrokerRole, Member
from gbac.sync.shards import PRUNE, Shard, read_shard
from gbac.sync.stuck import has_row
from tests.manifests import acl, allow, deny, group_acl, redpanda, role
from tests.unit.sync.harness import applied
from tests.unit.sync.servers import DOWN, HANGS

AFTER = 60
RULE = {"principals": ["Group:*", "User:*"], "except": ["Group:spared"], "after": f"{AFTER}s", "limit": 2}
STRAY, MEMBER = acl("Group:g", "t"), Member("RedpandaRole:r", "Group:g")
GRANT = group_acl("grant", "h", allow("u"))
ITSELF = redpanda()


def pruning(*unmanaged, bodies=(), **spec):
    return applied(*bodies, unmanaged=unmanaged, prune=RULE, resyncInterval="10m", **spec)


def pruned(harness):
    return {entry for action, entry in harness.broker.writes if action == "delete"}


def notices(harness):
    return [notice["reason"] for notice in harness.status(ITSELF).fields["notices"] or ()]


def test_a_covered_grant_is_planned_then_recorded_and_deleted_once_it_is_due_and_leaves_no_row():
    spared = acl("Group:spared", "t"), acl("Group:g", "u", permission="deny"), BrokerRole(MEMBER.role)
    harness, rows = pruning(STRAY, MEMBER, *spared, bodies=[GRANT]), []
    harness.broker.after_write = lambda: rows.append(harness.ledger.to_prune)
    harness.run(AFTER - 0.3)
    assert harness.status(ITSELF).fields["plannedSample"] == [f"delete {one} (prune)" for one in (STRAY, MEMBER)]
    assert not (pruned(harness) or harness.ledger.to_prune)
    harness.run(2)
    assert pruned(harness) == {STRAY, MEMBER} and all(rows)
    assert (harness.ledger.to_prune, list(harness.ledger.holders)) == (set(), [acl("Group:h", "u")])


def test_a_decision_is_due_when_an_entry_is():
    harness = pruning(STRAY)
    harness.run(AFTER - 3)
    harness.run()
    assert harness.decision.wake_at == harness.decision.timers.prunable[STRAY] + AFTER


def test_nothing_is_pruned_without_its_row():
    harness = pruning(STRAY)
    harness.api.faults = {"PUT": 403}
    assert harness.run(AFTER + 1).held[STRAY].reason == "ApiServerFailed" and not pruned(harness)


def test_a_prune_that_fails_is_reported_and_its_row_is_released_when_the_rule_goes():
    harness = pruning(STRAY)
    harness.broker.refuse = {STRAY}
    harness.run(AFTER + 1)
    assert "though prune covers it" in harness.status(ITSELF).message
    assert (harness.ledger.to_prune, harness.unmanaged) == ({STRAY}, {STRAY})
    releasing = harness.ledger.changed(forget={PRUNE: [STRAY]})
    for saving, allowed in ((harness.ledger, True), (releasing, False)):
        assert has_row(replace(harness.facts, saving=saving), "delete", STRAY) == allowed
    harness.put(redpanda())
    harness.run()
    assert not harness.ledger.to_prune


@pytest.mark.parametrize(("count", "is_held"), [(2, False), (3, True)])
def test_nothing_is_pruned_while_more_than_the_limit_is_covered(count, is_held):
    harness = pruning(*(acl(f"Group:g{number}", "t") for number in range(count)))
    harness.run(AFTER + 1)
    assert (len(pruned(harness)), notices(harness)) == ((0, ["PruneHeld"]) if is_held else (count, []))
    assert bool(harness.status(ITSELF).fields["plannedSample"]) == is_held


@pytest.mark.parametrize("is_lost", [True, False])
def test_nothing_is_pruned_while_an_object_is_lost_or_may_be(is_lost):
    harness = pruning(STRAY, bodies=[GRANT])
    harness.api.faults = {} if is_lost else {"customresourcedefinitions": 500}
    harness.lose(GRANT)
    harness.run(AFTER + 1)
    assert not pruned(harness) and ("PruneHeld" in notices(harness)) == is_lost
    assert is_lost or harness.decision.plan.held[STRAY].reason == "ApiServerFailed"


def test_a_connection_that_observes_only_shows_what_it_would_prune():
    harness = pruning(STRAY, mode="Observe")
    harness.run(AFTER + 1)
    fields = harness.status(ITSELF).fields
    assert (fields["plannedSample"], fields["entries"]["toDelete"]) == ([f"delete {STRAY} (prune)"], 0)


def test_the_wait_begins_again_once_for_each_unmanaged_entry_that_an_object_declares():
    tenants = [{"namespaces": ["default"], "topics": ["u"], "roles": ["r"]}]
    harness = pruning(STRAY, acl("Group:h", "u"), BrokerRole(MEMBER.role), tenants=tenants)
    for change, body in (
        (harness.put, GRANT),
        (harness.put, role("r")),
        (harness.put, group_acl("twin", "h", allow("u"))),
    ):
        harness.run(20)
        change(body)
    harness.run(19)
    assert not pruned(harness)
    harness.run(2)
    assert pruned(harness) == {STRAY}


def test_the_operators_own_acls_are_not_pruned():
    harness = pruning(own := acl("User:gbac", "t"), other := acl("User:other", "t"))
    harness.broker.login = "gbac"
    harness.restart()
    harness.run(AFTER + 1)
    assert pruned(harness) == {other} and own in harness.broker.entries


def test_a_member_is_not_pruned_from_a_role_that_is_to_get_a_deny():
    harness = pruning(MEMBER, BrokerRole(MEMBER.role))
    harness.broker.refuse = {acl(MEMBER.role, "t", permission="deny")}
    harness.put(role("r", deny("t")))
    harness.run(AFTER + 1)
    assert not pruned(harness)


@pytest.mark.parametrize(
    ("faults", "due"), [({"registry": DOWN}, {STRAY}), ({"registry": HANGS}, set()), ({MEMBER.role: DOWN}, {STRAY})]
)
def test_an_acl_is_pruned_once_each_service_was_tried_and_a_member_once_each_was_read(faults, due):
    harness = pruning(STRAY, MEMBER)
    harness.restart(**faults)
    harness.run(AFTER + 1)
    assert harness.decision.gaps.pruning.due | pruned(harness) == due


def test_a_timer_goes_on_through_an_outage():
    harness = pruning(STRAY)
    harness.resync(acls=DOWN)
    harness.run(AFTER + 1)
    assert not harness.decision.gaps.pruning.due
    harness.resync()
    assert pruned(harness) == {STRAY}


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
