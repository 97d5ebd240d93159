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
from tests.unit.sync.between import NOW, OWNER, facts_between, plan_for
from tests.unit.sync.harness import applied, within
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
    harness = applied(tenants=TENANTS)
    harness.broker.faults = {"acls": HANGS}
    harness.put(within("t", group_acl("x", "g", allow("t-1"))))
    assert (harness.run().held, harness.ledger.rows) == ({acl("Group:g", "t-1"): PROGRESSING}, {})


def test_a_write_that_had_no_room_in_the_ledger_goes_as_soon_as_it_has():
    harness = applied()
    harness.api.faults = {"PUT": 403}
    harness.put(GRANT)
    assert harness.run().held[GRANTED].reason == "ApiServerFailed"
    harness.api.faults = {}
    assert not harness.run().held and harness.broker.entries == {GRANTED}


def test_a_service_that_hangs_delays_only_its_own_writes():
    harness = applied()
    harness.resync(registry=HANGS)
    harness.put(group_acl("a", "g", allow("t"), allow("s", type="subject")))
    harness.run()
    assert harness.broker.entries == {GRANTED}


@pytest.mark.parametrize(("fault", "why"), [(DOWN, DOWN), (HANGS, PROGRESSING)])
def test_until_the_acls_are_listed_nothing_is_written_to_any_service(fault, why):
    harness = applied(role("r", allow("t")), BOUND)
    harness.remove(BOUND, watched=False)
    assert (harness.restart(acls=fault).held[JOINED], harness.broker.writes) == (why, [])


def test_after_a_new_login_nothing_is_written_before_the_broker_is_listed():
    harness = applied()
    harness.broker.connected, harness.broker.faults = False, {"acls": HANGS}
    harness.run(1)
    harness.put(group_acl("a", "g", allow("s", type="subject")))
    assert (harness.run().held, harness.broker.writes) == ({ON_SUBJECT: PROGRESSING}, [])


# Failures


def test_a_write_with_no_answer_is_tried_again_after_ever_longer_pauses():
    harness, tries = applied(), []
    harness.broker.drop = {GRANTED}
    harness.put(GRANT)
    for seconds in (0.2, 0.1, 0.4, 0.1):
        harness.run(seconds)
        tries.append(len(harness.broker.writes))
    assert tries == [1, 2, 2, 3]


def test_a_refused_write_is_tried_again_only_at_a_resync():
    harness = applied()
    harness.broker.refuse = {GRANTED}
    harness.put(GRANT)
    harness.run(59)
    assert len(harness.broker.writes) == 1
    harness.run(1)
    assert len(harness.broker.writes) == 2


def test_an_edit_clears_the_failures_of_what_it_drops_and_no_others():
    harness = applied()
    harness.broker.refuse = {GRANTED, acl("Group:g", "v")}
    harness.put(group_acl("grant", "g", allow("t"), allow("v")))
    assert harness.run().held.keys() == harness.broker.refuse
    harness.put(GRANT)
    harness.run()
    harness.run()
    assert (list(harness.facts.reading.failed), harness.facts.reading.deleted) == ([("create", GRANTED)], set())


def test_a_delete_that_failed_stays_owed_and_keeps_the_deny():
    harness = applied(body := group_acl("a", "g", allow("t-"), deny("t-1")))
    harness.broker.refuse = {acl("Group:g", "t-")}
    harness.delete(body)
    assert harness.run().held[acl("Group:g", "t-1", permission="deny")].reason == "WriteHeld"
    assert len(harness.broker.entries) == len(harness.ledger.holders) == 2


def test_a_delete_that_failed_but_landed_is_made_good_when_the_entry_is_wanted_again():
    harness = applied(body := group_acl("a", "g", deny("u")))
    harness.broker.time_out = {FENCE}
    for change in (harness.remove, harness.put):
        change(body)
        harness.run()
    assert harness.broker.writes == [("delete", FENCE), ("create", FENCE)]


# While the registry cannot be read


def test_while_the_registry_is_down_no_tenant_joins_a_role_and_no_role_goes():
    harness = applied(old := role("old", allow("t")), role("r"), tenants=TENANTS)
    harness.resync(registry=DOWN)
    harness.delete(old)
    harness.put(within("t", role("t-r", allow("t-1"))), within("t", binding("x", "t-r", "Group:t")), BOUND)
    harness.run()
    assert harness.members == {"Group:g"} and BrokerRole("RedpandaRole:old") in harness.broker.entries
    assert acl("RedpandaRole:old", "t") not in harness.broker.entries
    harness.resync()
    assert harness.members == {"Group:g", "Group:t"} and BrokerRole("RedpandaRole:old") not in harness.broker.entries


def test_a_tenant_does_not_wait_for_a_registry_without_an_acl_api():
    harness = applied(tenants=TENANTS)
    harness.restart(registry=UNSUPPORTED)
    harness.put(within("t", role("t-r", allow("t-1"))), within("t", binding("x", "t-r", "Group:t")))
    harness.run()
    assert harness.members == {"Group:t"}


READER, BLOCK = role("r", allow("s", type="subject")), role("r", deny("s", type="subject"))
GUARD = assertion("a", check("c", ["g"], "s", "denied") | {"resource": {"type": "subject", "name": "s"}})


@pytest.mark.parametrize(
    ("before", "coming", "going"),
    [([GUARD, READER], [BOUND], []), ([BLOCK], [], [BOUND, group_acl("g", "g", allow("s", type="subject"))])],
)
def test_a_start_while_the_registry_is_down_lets_nobody_in_through_a_role(before, coming, going):
    harness = applied(*before, *going)
    harness.stop()
    harness.remove(*going)
    harness.put(*coming)
    harness.restart(registry=DOWN)
    harness.run(3)
    assert not harness.broker.writes
    harness.resync()
    assert not harness.members


def test_a_stalled_binding_stays_in_its_role_until_the_registrys_denies_have_been_seen():
    theirs = acl("RedpandaRole:r", "s", permission="deny", type="subject")
    harness = applied(role("r", allow("t"), deny("u")), BOUND, unmanaged=[theirs])
    harness.put(binding("b", "Not Valid", "Group:g"), watched=False)
    assert harness.restart(registry=DOWN).held[JOINED] == DOWN
    harness.resync()
    assert harness.access == {FENCE, theirs._replace(principal="Group:g")}


def test_a_stalled_binding_leaves_its_role_while_the_registry_is_down_if_that_was_seen_before():
    harness = applied(role("r", allow("t"), deny("u")), BOUND)
    harness.resync(registry=DOWN)
    harness.put(binding("b", "Not Valid", "Group:g"))
    harness.run()
    assert harness.access == {FENCE}


def test_a_member_does_not_leave_a_role_that_denies_while_it_is_not_known_whether_another_role_is_lost():
    harness = applied(role("r", deny("t")), BOUND, other := role("other"), unmanaged=[acl("Group:x", "t")])
    harness.api.faults = {"customresourcedefinitions/gbacroles": 500}
    harness.remove(other)
    harness.delete(BOUND)
    assert "a Role is gone" in harness.run().held[JOINED].message


def test_while_the_settings_are_written_a_member_leaves_only_if_that_lets_in_nothing():
    kept = {GRANTED, acl(JOINED.role, "t", permission="deny")}
    facts = replace(facts_between({*kept, JOINED}, kept), running={SETTINGS: Running(WriteSettings, NOW)})
    assert plan_for(facts).held == {JOINED: PROGRESSING}
