"""Why a write cannot go now, and when it is tried again."""

from dataclasses import replace

import pytest

from gbac.policy.entries import BrokerRole, Member
from gbac.sync.attempts import PROGRESSING
from gbac.sync.facts import Running
from gbac.sync.jobs import ReadSettings, WriteSettings
from gbac.sync.ledger import Ledger
from gbac.sync.reading import SETTINGS
from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, role
from tests.unit.sync.bench import applied, within
from tests.unit.sync.between import NOW, OWNER, facts_between, plan_for
from tests.unit.sync.servers import DOWN, HANGS, UNSUPPORTED

GRANT, GRANTED = group_acl("grant", "g", allow("t")), acl("Group:g", "t")
OLD, FENCE = acl("Group:g", "old"), acl("Group:g", "u", permission="deny")
ON_SUBJECT = acl("Group:g", "s", type="subject")
BOUND, JOINED = binding("b", "r", "Group:g"), Member("RedpandaRole:r", "Group:g")
TENANTS = [{"namespaces": ["t"], "topics": ["t-"], "roles": ["t-"]}, {"namespaces": ["default"], "unrestricted": True}]
WRITES = {OLD, GRANTED, FENCE, ON_SUBJECT}


def held_if(change):
    facts = facts_between({OLD}, WRITES - {OLD})
    plan = plan_for(replace(facts, **change(facts)))
    assert plan.step == WRITES - plan.held.keys() and set(plan.held.values()) <= {PROGRESSING}
    return plan.held.keys()


def without(service):
    def change(facts):
        listings = {name: one for name, one in facts.reading.listings.items() if name != service}
        return {"reading": replace(facts.reading, listings=listings)}

    return change


OBSTACLES = {
    "no row": (lambda facts: {"ledgers": {"cluster": facts.saved.changed(forget={OWNER: [GRANTED]})}}, {GRANTED}),
    "a save that drops rows": (lambda f: {"saving": f.saved.changed(forget={OWNER: [GRANTED, OLD]})}, {GRANTED, OLD}),
    "a save of another ledger": (lambda _: {"saving": Ledger("default", "other").changed()}, set()),
    "an earlier write is unsure": (lambda f: {"reading": f.reading.sending("create", [GRANTED], NOW)}, {GRANTED}),
    "the ACLs are not listed": (without("acls"), WRITES),
    "the registry is not listed": (without("registry"), {ON_SUBJECT}),
    "the Kafka link is lost": (lambda _: {"link_lost": True}, WRITES - {ON_SUBJECT}),
    "the settings are written": (lambda _: {"running": {SETTINGS: Running(WriteSettings, NOW)}}, {GRANTED, ON_SUBJECT}),
    "the settings are read": (lambda _: {"running": {SETTINGS: Running(ReadSettings, NOW)}}, set()),
}


@pytest.mark.parametrize(("change", "held"), OBSTACLES.values(), ids=OBSTACLES)
def test_an_obstacle_stops_only_the_writes_that_it_concerns(change, held):
    assert held_if(change) == held


def test_while_rows_are_yet_to_be_put_back_only_a_revocation_goes_by_them():
    def change(facts):
        lacking = facts.saved.changed(forget={OWNER: [OLD, FENCE]})
        return {"ledgers": {"cluster": lacking}, "remembered": {"cluster": facts.saved}}

    assert held_if(change) == WRITES - {OLD}


def test_a_tenants_entry_is_not_written_before_it_has_been_looked_up():
    bench = applied(tenants=TENANTS)
    bench.broker.faults = {"acls": HANGS}
    bench.put(within("t", group_acl("x", "g", allow("t-1"))))
    assert (bench.run().held, bench.ledger.rows) == ({acl("Group:g", "t-1"): PROGRESSING}, {})


def test_a_write_that_had_no_room_in_the_ledger_goes_as_soon_as_it_has():
    bench = applied()
    bench.api.faults = {"PUT": 403}
    bench.put(GRANT)
    assert bench.run().held[GRANTED].reason == "ApiServerFailed"
    bench.api.faults = {}
    assert not bench.run().held and bench.broker.entries == {GRANTED}


def test_a_service_that_hangs_delays_only_its_own_writes():
    bench = applied()
    bench.resync(registry=HANGS)
    bench.put(group_acl("a", "g", allow("t"), allow("s", type="subject")))
    bench.run()
    assert bench.broker.entries == {GRANTED}


@pytest.mark.parametrize(("fault", "why"), [(DOWN, DOWN), (HANGS, PROGRESSING)])
def test_until_the_acls_are_listed_nothing_is_written_to_any_service(fault, why):
    bench = applied(role("r", allow("t")), BOUND)
    bench.remove(BOUND, watched=False)
    assert (bench.restart(acls=fault).held[JOINED], bench.broker.writes) == (why, [])


def test_after_a_new_login_nothing_is_written_before_the_broker_is_listed():
    bench = applied()
    bench.broker.connected, bench.broker.faults = False, {"acls": HANGS}
    bench.run(1)
    bench.put(group_acl("a", "g", allow("s", type="subject")))
    assert (bench.run().held, bench.broker.writes) == ({ON_SUBJECT: PROGRESSING}, [])


# Failures


def test_a_write_with_no_answer_is_tried_again_after_ever_longer_pauses():
    bench, tries = applied(), []
    bench.broker.drop = {GRANTED}
    bench.put(GRANT)
    for seconds in (0.2, 0.1, 0.4, 0.1):
        bench.run(seconds)
        tries.append(len(bench.broker.writes))
    assert tries == [1, 2, 2, 3]


def test_a_refused_write_is_tried_again_only_at_a_resync():
    bench = applied()
    bench.broker.refuse = {GRANTED}
    bench.put(GRANT)
    bench.run(59)
    assert len(bench.broker.writes) == 1
    bench.run(1)
    assert len(bench.broker.writes) == 2


def test_an_edit_clears_the_failures_of_what_it_drops_and_no_others():
    bench = applied()
    bench.broker.refuse = {GRANTED, acl("Group:g", "v")}
    bench.put(group_acl("grant", "g", allow("t"), allow("v")))
    assert bench.run().held.keys() == bench.broker.refuse
    bench.put(GRANT)
    bench.run()
    bench.run()
    assert (list(bench.facts.reading.failed), bench.facts.reading.deleted) == ([("create", GRANTED)], set())


def test_a_delete_that_failed_stays_owed_and_keeps_the_deny():
    bench = applied(body := group_acl("a", "g", allow("t-"), deny("t-1")))
    bench.broker.refuse = {acl("Group:g", "t-")}
    bench.delete(body)
    assert bench.run().held[acl("Group:g", "t-1", permission="deny")].reason == "WriteHeld"
    assert len(bench.broker.entries) == len(bench.ledger.holders) == 2


def test_a_delete_that_failed_but_landed_is_made_good_when_the_entry_is_wanted_again():
    bench = applied(body := group_acl("a", "g", deny("u")))
    bench.broker.time_out = {FENCE}
    for change in (bench.remove, bench.put):
        change(body)
        bench.run()
    assert bench.broker.writes == [("delete", FENCE), ("create", FENCE)]


# While the registry cannot be read


def test_while_the_registry_is_down_no_tenant_joins_a_role_and_no_role_goes():
    bench = applied(old := role("old", allow("t")), role("r"), tenants=TENANTS)
    bench.resync(registry=DOWN)
    bench.delete(old)
    bench.put(within("t", role("t-r", allow("t-1"))), within("t", binding("x", "t-r", "Group:t")), BOUND)
    bench.run()
    assert bench.members == {"Group:g"} and BrokerRole("RedpandaRole:old") in bench.broker.entries
    assert acl("RedpandaRole:old", "t") not in bench.broker.entries
    bench.resync()
    assert bench.members == {"Group:g", "Group:t"} and BrokerRole("RedpandaRole:old") not in bench.broker.entries


def test_a_tenant_does_not_wait_for_a_registry_without_an_acl_api():
    bench = applied(tenants=TENANTS)
    bench.restart(registry=UNSUPPORTED)
    bench.put(within("t", role("t-r", allow("t-1"))), within("t", binding("x", "t-r", "Group:t")))
    bench.run()
    assert bench.members == {"Group:t"}


READER, BLOCK = role("r", allow("s", type="subject")), role("r", deny("s", type="subject"))
GUARD = assertion("a", check("c", ["g"], "s", "denied") | {"resource": {"type": "subject", "name": "s"}})


@pytest.mark.parametrize(
    ("before", "coming", "going"),
    [([GUARD, READER], [BOUND], []), ([BLOCK], [], [BOUND, group_acl("g", "g", allow("s", type="subject"))])],
)
def test_a_start_while_the_registry_is_down_lets_nobody_in_through_a_role(before, coming, going):
    bench = applied(*before, *going)
    bench.stop()
    bench.remove(*going)
    bench.put(*coming)
    bench.restart(registry=DOWN)
    bench.run(3)
    assert not bench.broker.writes
    bench.resync()
    assert not bench.members


def test_a_stalled_binding_stays_in_its_role_until_the_registrys_denies_have_been_seen():
    theirs = acl("RedpandaRole:r", "s", permission="deny", type="subject")
    bench = applied(role("r", allow("t"), deny("u")), BOUND, unmanaged=[theirs])
    bench.put(binding("b", "Not Valid", "Group:g"), watched=False)
    assert bench.restart(registry=DOWN).held[JOINED] == DOWN
    bench.resync()
    assert bench.access == {FENCE, theirs._replace(principal="Group:g")}


def test_a_stalled_binding_leaves_its_role_while_the_registry_is_down_if_that_was_seen_before():
    bench = applied(role("r", allow("t"), deny("u")), BOUND)
    bench.resync(registry=DOWN)
    bench.put(binding("b", "Not Valid", "Group:g"))
    bench.run()
    assert bench.access == {FENCE}


def test_a_member_does_not_leave_a_role_that_denies_while_it_is_not_known_whether_another_role_is_lost():
    bench = applied(role("r", deny("t")), BOUND, other := role("other"), unmanaged=[acl("Group:x", "t")])
    bench.api.faults = {"customresourcedefinitions/gbacroles": 500}
    bench.remove(other)
    bench.delete(BOUND)
    assert "a Role is gone" in bench.run().held[JOINED].message
