"""What stays on the broker for orphans and lost objects, and what waits while an object is lost."""

import pytest

from gbac.policy.entries import BrokerRole, Member
from gbac.resources.objects import Key, Resource
from gbac.sync.departures import stated_by
from gbac.sync.stored import REVOKE_LOST
from gbac.text import timestamp
from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, kafka_connection, redpanda, role
from tests.unit.sync.harness import annotated, applied, on_both_targets, within
from tests.unit.sync.servers import HANGS

GRANT, GRANTED = group_acl("grant", "g", allow("t-1")), acl("Group:g", "t-1")
ENDING = group_acl("grant", "g", allow("t-1"), expiresAt=timestamp(10))
OTHER, OTHERS = group_acl("other", "h", allow("u")), acl("Group:h", "u")
BOTH = group_acl("both", "g", allow("t-"), deny("t-2"))
ALLOW, DENY = acl("Group:g", "t-"), acl("Group:g", "t-2", permission="deny")
ROLE, STAYS, GOES = role("r", allow("t-"), deny("t-2")), binding("x", "r", "Group:g"), binding("y", "r", "Group:h")
THE_ROLE, JOINED = BrokerRole("RedpandaRole:r"), Member("RedpandaRole:r", "Group:g")
PLATFORM = {"namespaces": ["platform"], "unrestricted": True}
TENANT = {"namespaces": ["default"], "topics": ["t-"], "roles": ["r"]}
CRDS = "customresourcedefinitions"


def orphaning(harness, body):
    harness.delete(annotated(body))
    harness.run()
    assert not harness.exists(body)
    return harness


# Deletions


@pytest.mark.parametrize("how", ["is being deleted", "is gone"])
def test_an_objects_entries_are_revoked_if_it(how):
    harness = applied(GRANT, OTHER)
    (harness.remove if how == "is gone" else harness.delete)(GRANT)
    harness.run()
    assert (harness.broker.entries, harness.facts.goal.absent) == ({OTHERS}, set())
    harness.run()
    assert not harness.facts.deletions


def test_an_object_that_comes_to_name_another_connection_loses_its_entries_on_this_one():
    harness = applied(GRANT)
    harness.remove(GRANT, watched=False)
    harness.put(group_acl("grant", "g", allow("t-1"), connection="other"))
    harness.run()
    assert not harness.broker.entries


@pytest.mark.parametrize("bodies", [[GRANT], [STAYS, role("r", allow("t-1"))]])
@on_both_targets
def test_access_only_narrows_while_it_is_not_known_whether_an_object_was_deleted_on_purpose(target, bodies):
    harness = applied(*bodies, group_acl("fence", "g", deny("t-1"), deny("u"), allow("v")), target=target)
    harness.api.faults = {CRDS: 500}
    harness.remove(bodies[0])
    harness.put(group_acl("fence", "g", allow("w")))
    harness.run()
    assert harness.access == {GRANTED, GRANTED._replace(permission="deny"), acl("Group:g", "u", permission="deny")}
    harness.api.faults = {}
    harness.run(1)
    assert harness.access == {acl("Group:g", "w")}


def test_a_grant_waits_to_hear_of_an_object_that_went_before_it_and_a_deny_does_not():
    harness = applied(GRANT)
    harness.api.faults = {CRDS: HANGS}
    harness.remove(GRANT)
    harness.put(OTHER, group_acl("fence", "g", deny("t-2")))
    harness.run()
    assert harness.broker.entries == {GRANTED, DENY}
    harness.api.faults = {}
    harness.run()
    assert harness.broker.entries == {OTHERS, DENY}


@on_both_targets
@pytest.mark.parametrize("body", [BOTH, ROLE, STAYS], ids=lambda body: body["kind"])
def test_an_object_that_comes_back_while_its_deletion_is_examined_loses_nothing_when_it_is_then_lost(target, body):
    harness = applied(*([BOTH] if body is BOTH else [ROLE, STAYS]), target=target)
    harness.api.faults = {"/api/v1/namespaces/default": HANGS}
    harness.remove(body)
    harness.run()
    harness.put(body)
    harness.run()
    harness.api.faults = {}
    harness.run()
    harness.lose(body)
    harness.run()
    assert (harness.access, harness.broker.writes) == ({ALLOW, DENY}, [])


# Orphans


def test_an_orphan_leaves_no_grant_that_it_had_dropped_and_takes_none_from_another_object():
    harness = applied(group_acl("both", "g", allow("t-"), allow("t-1"), allow("u"), deny("t-2")), GRANT)
    orphaning(harness, group_acl("both", "g", allow("t-"), allow("t-1")))
    assert (harness.broker.entries, harness.unmanaged) == ({ALLOW, DENY, GRANTED}, {ALLOW, DENY})


def test_an_orphan_leaves_nothing_to_the_group_that_it_named_before():
    assert not orphaning(applied(GRANT), group_acl("grant", "h", allow("t-1"))).broker.entries


def test_an_orphaned_role_leaves_only_the_rules_that_it_last_had():
    harness = orphaning(applied(role("r", allow("t"), allow("u"), deny("v")), STAYS), role("r", allow("t")))
    assert harness.broker.writes == [("delete", acl("RedpandaRole:r", "u"))]


def test_an_orphaned_binding_leaves_only_the_members_that_it_last_had():
    harness = orphaning(applied(ROLE, binding("x", "r", "Group:g", "User:u")), STAYS)
    assert (harness.broker.writes, harness.unmanaged) == ([("delete", Member("RedpandaRole:r", "User:u"))], {JOINED})


@pytest.mark.parametrize(("now", "left"), [(9, {GRANTED}), (10, set())])
def test_an_orphan_leaves_its_grants_only_if_it_has_not_expired(now, left):
    harness = applied(ENDING)
    harness.time_of_day = now
    assert orphaning(harness, ENDING).broker.entries == left


def test_an_orphan_that_cannot_be_read_leaves_all_that_it_had():
    assert orphaning(applied(GRANT), group_acl("grant", "g", allow("bad name"))).unmanaged == {GRANTED}


def test_an_orphans_rule_for_the_registry_stays_on_cloud_which_names_it_differently():
    stated = stated_by(Resource.parse(group_acl("grant", "g", allow("", type="registry"), allow("t-1"))), 0)
    assert [stated(acl("Group:g", "*", type="registry")), stated(acl("Group:g", "*"))] == [True, False]


def test_an_empty_role_that_is_orphaned_stays_even_after_its_successor():
    harness = orphaning(applied(role("r")), role("r"))
    for change in (harness.put, harness.delete):
        change(role("r"))
        harness.run()
    assert harness.broker.entries == {THE_ROLE}


@pytest.mark.parametrize("made_by_others", [True, False])
@pytest.mark.parametrize("body", [role("r"), role("other", roleName="r")])
def test_an_orphaned_role_without_rules_stays_with_its_members(made_by_others, body):
    bound = binding("x", body["metadata"]["name"], "Group:g")
    harness = orphaning(applied(body, bound, unmanaged=[THE_ROLE] * made_by_others), body)
    harness.delete(bound)
    harness.run()
    assert (harness.broker.writes, harness.ledger.rows) == ([], {})


def test_orphaning_a_role_keeps_its_members_but_not_one_already_revoked():
    harness = applied(body := role("r", allow("money")), STAYS, GOES)
    harness.broker.refuse = {Member("RedpandaRole:r", "Group:h")}
    harness.delete(GOES)
    harness.run()
    orphaning(harness, body)
    harness.broker.refuse = set()
    harness.resync()
    assert harness.members == {"Group:g"}


def test_a_tenant_does_not_get_into_a_role_by_its_being_orphaned():
    body = within("platform", role("r", allow("pii-"), deny("z")))
    harness = applied(body, binding("x", "r", "Group:t", kind="BrokerRole"), tenants=[PLATFORM, TENANT])
    assert not orphaning(harness, body).members


@pytest.mark.parametrize("successor", [[], [group_acl("both", "h", allow("u"))]])
@pytest.mark.parametrize("look", ["restart", "run"])
def test_an_orphan_that_goes_with_no_finalizer_is_known_from_its_note(successor, look):
    harness = applied(annotated(BOTH))
    assert not harness.unmanaged
    harness.remove(BOTH, watched=look == "run" and not successor)
    harness.put(*successor, watched=look == "run")
    getattr(harness, look)()
    assert harness.unmanaged == {ALLOW, DENY} and Key.of(BOTH) not in harness.ledger.notes


@pytest.mark.parametrize("why", ["the annotation was taken off", "it is a tenant's"])
def test_an_orphans_entries_are_revoked_after_all_if(why):
    harness = applied(annotated(BOTH), **{"tenants": [TENANT]} if "tenant" in why else {})
    harness.put(annotated(BOTH) if "tenant" in why else BOTH)
    harness.run()
    harness.remove(BOTH, watched=False)
    harness.restart()
    assert not harness.broker.entries


@pytest.mark.parametrize("spec", [{}, {"tenants": [TENANT]}], ids=["released", "revoked"])
def test_an_orphan_leaves_neither_a_row_nor_a_note(spec):
    harness = orphaning(applied(annotated(GRANT), **spec), GRANT)
    assert Key.of(GRANT) not in {*harness.ledger.rows, *harness.ledger.notes}
    assert harness.unmanaged == harness.broker.entries == (set() if spec else {GRANTED})


def test_an_orphans_rows_are_never_in_the_ledger_without_its_note():
    harness, seen, key = applied(annotated(GRANT)), set(), Key.of(GRANT)
    harness.on_decision = lambda facts, _: seen.add((key in facts.saved.rows, bool(facts.saved.note(key).orphan)))
    orphaning(harness, GRANT)
    assert (True, False) not in seen


def test_an_orphan_keeps_its_finalizer_until_its_release_is_saved():
    harness = applied(GRANT)
    harness.api.faults = {"PUT": 403}
    harness.delete(annotated(GRANT))
    harness.run()
    assert (harness.exists(GRANT), harness.says(GRANT)) == (True, ("Reconciling", "ApiServerFailed"))
    harness.api.faults = {}
    harness.run(1)
    assert (harness.exists(GRANT), harness.unmanaged) == (False, {GRANTED})


def test_an_orphan_whose_note_is_saved_goes_though_its_release_cannot_be():
    harness = applied(annotated(GRANT))
    harness.api.faults = {"PUT": 403}
    orphaning(harness, GRANT)
    harness.api.faults = {}
    harness.restart()
    assert harness.unmanaged == {GRANTED}


@pytest.mark.parametrize("is_annotated", [True, False])
def test_the_successor_of_an_orphan_is_one_only_by_its_own_annotation(is_annotated):
    harness = applied(annotated(GRANT))
    harness.remove(GRANT)
    harness.put(annotated(GRANT) if is_annotated else GRANT)
    harness.run()
    assert not harness.unmanaged, "it adopts the entry, and that is not released again"
    harness.remove(GRANT, watched=False)
    harness.restart()
    assert harness.broker.entries == ({GRANTED} if is_annotated else set())


@pytest.mark.parametrize("leading", [True, False])
def test_the_annotation_of_a_tenants_successor_counts_once_the_limits_are_gone(leading):
    harness = applied(annotated(GRANT), tenants=[TENANT])
    harness.restart(leading=leading)
    harness.remove(GRANT)
    harness.put(annotated(GRANT))
    harness.run()
    harness.put(redpanda())
    harness.lead()
    harness.remove(GRANT, watched=False)
    harness.restart()
    assert harness.unmanaged == {GRANTED}


@pytest.mark.parametrize("annotated_before", [True, False])
def test_an_orphan_is_remembered_until_there_is_a_connection_to_say_whether_it_may_be_one(annotated_before):
    harness = applied(annotated(BOTH) if annotated_before else BOTH)
    harness.remove(redpanda(), watched=False)
    harness.restart()
    orphaning(harness, BOTH)
    harness.restart()
    assert not harness.unmanaged
    harness.put(redpanda(), watched=False)
    harness.restart()
    assert harness.unmanaged == {ALLOW, DENY}


def test_an_object_that_the_ledger_names_before_the_watch_does_is_no_orphan():
    harness = applied(annotated(ENDING))
    late = harness.api.bodies.pop(Key.of(ENDING))
    harness.restart(leading=False)
    harness.api.store(late)
    harness.time_of_day = 10
    harness.lead()
    assert not harness.broker.entries


# Lost objects


@on_both_targets
@pytest.mark.parametrize("how", ["orphaned", "orphaned unseen", "lost"])
def test_a_role_that_goes_keeps_its_members_but_for_those_whose_binding_is_deleted(target, how):
    body = role("r", allow("t-"))
    harness = applied(body if how == "lost" else annotated(body), STAYS, GOES, target=target)
    harness.remove(GOES)
    if how == "orphaned unseen":
        harness.remove(body, watched=False)
        harness.restart()
    elif how == "orphaned":
        orphaning(harness, body)
    else:
        harness.lose(body)
        harness.run()
    assert harness.access == {ALLOW}
    harness.delete(STAYS)
    harness.run()
    assert harness.access == (set() if how == "lost" else {ALLOW})


@on_both_targets
def test_a_lost_binding_keeps_only_what_its_role_still_grants_until_it_is_given_up(target):
    harness = applied(ROLE, STAYS, target=target)
    harness.lose(STAYS)
    harness.run()
    assert harness.access == {ALLOW, DENY}
    harness.put(role("r", deny("t-2"), allow("t-", type="group")))
    harness.run()
    assert harness.access == {DENY}
    harness.give_up_the_lost()
    harness.run()
    assert not harness.access


def test_the_token_that_gave_up_the_objects_of_one_installation_gives_up_none_of_the_next():
    harness = applied(GRANT)
    harness.give_up_the_lost()
    harness.run()
    harness.stop()
    harness.remove(GRANT)
    harness.api.crds["GroupACL"] = "second"
    harness.restart()
    assert harness.broker.entries == {GRANTED} and REVOKE_LOST in harness.status(redpanda()).message


@on_both_targets
def test_a_binding_that_expires_lets_go_of_a_lost_role(target):
    harness = applied(ROLE, binding("x", "r", "Group:g", expiresAt=timestamp(10)), target=target)
    harness.lose(ROLE)
    harness.run()
    harness.time_of_day = 10
    harness.run()
    assert harness.access <= {DENY}


@pytest.mark.parametrize(("now", "left"), [(9, {GRANTED}), (10, set())])
def test_a_lost_objects_expiry_still_applies_after_a_restart(now, left):
    harness = applied(ENDING)
    harness.lose(ENDING)
    harness.run()
    harness.time_of_day = now
    harness.restart()
    assert harness.broker.entries == left


def test_a_lost_object_holds_up_no_revocation_and_can_come_back():
    harness = applied(BOTH, GRANT)
    harness.lose(BOTH)
    harness.delete(GRANT)
    harness.run()
    assert harness.broker.entries == {ALLOW, DENY}
    harness.put(group_acl("both", "g", deny("t-2")))
    harness.run()
    assert (harness.broker.entries, harness.decision.gaps.departures.lost) == ({DENY}, {})


def test_while_an_object_is_lost_only_what_narrows_access_is_written():
    harness = applied(OTHER, GRANT, fence := group_acl("fence", "g", deny("v")), ROLE)
    harness.lose(OTHER)
    harness.delete(GRANT, fence)
    harness.put(BOTH, STAYS)
    held = harness.run().held
    assert set(harness.broker.writes) == {("delete", GRANTED), ("create", DENY)}
    assert held.keys() == {ALLOW, JOINED, acl("Group:g", "v", permission="deny")}
    assert held[JOINED].message.startswith(
        f"creating {JOINED} could let someone in, so it waits while an object is lost"
    )
    assert held[acl("Group:g", "v", permission="deny")].message.startswith("deleting deny")
    assert {why.reason for why in held.values()} == {"WriteHeld"} and "a GroupACL is" in held[ALLOW].message


def test_a_new_process_widens_nothing_while_it_cannot_tell_whether_an_object_is_still_lost():
    harness = applied(OTHER)
    harness.lose(OTHER)
    harness.run()
    harness.stop()
    harness.put(GRANT)
    harness.api.faults = {CRDS: 500}
    assert harness.restart().held[GRANTED].reason == "WriteHeld"
    assert harness.ledger.note(Key.of(OTHER)).lost


@pytest.mark.parametrize(("behind", "leaves"), [([], True), ([acl("Group:x", "t-2")], False)])
def test_while_an_object_is_lost_a_member_leaves_a_role_that_denies_only_if_that_lets_in_nothing(behind, leaves):
    harness = applied(OTHER, ROLE, STAYS, unmanaged=behind)
    harness.lose(OTHER)
    harness.delete(STAYS)
    held = harness.run().held
    assert (not harness.members, [why.reason for why in held.values()]) == (leaves, [] if leaves else ["WriteHeld"])


def test_an_object_that_is_deleted_made_again_and_lost_keeps_its_entries():
    harness = applied(GRANT)
    harness.broker.refuse = {GRANTED}
    harness.remove(GRANT)
    harness.run()
    harness.broker.refuse = set()
    for change in (harness.put, harness.lose):
        change(GRANT)
        harness.run()
        harness.resync()
    assert harness.broker.entries == {GRANTED}


def test_an_object_counts_as_lost_only_while_it_is_gone_and_has_rows_or_checks():
    guard = assertion("guard", check("c", ["g"], "x", "denied"))
    harness = applied(GRANT, guard, empty := role("r"), target=kafka_connection)
    harness.lose(GRANT, guard, empty)
    harness.run()
    assert harness.decision.gaps.departures.lost.keys() == {Key.of(GRANT), Key.of(guard)}
    harness.put(GRANT, OTHER)
    harness.run()
    assert harness.decision.gaps.departures.lost.keys() == {Key.of(guard)}
    assert OTHERS in harness.broker.entries, "a lost check alone holds back no grant that passes it"


@pytest.mark.parametrize("rule", [allow("t-"), deny("t-2")])
def test_a_lost_object_keeps_an_entry_that_it_shared_with_another(rule):
    harness = applied(BOTH, other := group_acl("other", "g", rule))
    harness.lose(BOTH)
    harness.run()
    harness.delete(other)
    harness.run()
    assert (harness.broker.entries, harness.exists(other)) == ({ALLOW, DENY}, False)
    assert set(harness.ledger.rows) == {Key.of(BOTH)}
    harness.give_up_the_lost()
    harness.run()
    assert not (harness.broker.entries or harness.ledger.rows or Key.of(BOTH) in harness.ledger.notes)


def test_while_another_object_is_lost_a_deleted_role_still_stays_for_someone_elses_member():
    harness = applied(body := role("r", allow("t")), GRANT, unmanaged=[JOINED])
    harness.lose(GRANT)
    harness.delete(body)
    harness.run()
    assert harness.broker.entries == {GRANTED, JOINED, THE_ROLE}


def test_a_lost_role_neither_claims_nor_removes_a_member_that_someone_else_added():
    harness = applied(ROLE, unmanaged=[JOINED])
    harness.lose(ROLE)
    harness.run()
    assert (harness.broker.writes, harness.unmanaged) == ([], {JOINED})


def test_on_kafka_a_lost_binding_keeps_the_denies_that_its_role_drops_and_loses_the_allows():
    harness = applied(ROLE, STAYS, target=kafka_connection)
    harness.lose(STAYS)
    harness.put(role("r", allow("t-"), deny("t-2", "All")))
    harness.run()
    assert harness.broker.entries == {ALLOW, DENY}
    harness.remove(ROLE)
    harness.run()
    assert harness.broker.entries == {DENY}


@pytest.mark.parametrize("namespace", ["default", "platform"])
def test_nobody_joins_a_role_that_has_the_rules_of_a_lost_role(namespace):
    harness = applied(wide := within("platform", role("r", allow("secret"))), tenants=[PLATFORM, TENANT])
    harness.lose(wide)
    harness.put(within(namespace, binding("x", "r", "Group:g", kind="BrokerRole")))
    (why,) = harness.run().held.values()
    assert (harness.access, why.reason) == (set(), "WriteHeld") and "platform" not in why.message


def test_the_members_of_a_lost_binding_gain_nothing_from_the_next_role_of_that_name():
    harness = applied(body := role("r", allow("t-")), STAYS)
    harness.lose(STAYS)
    harness.remove(body)
    harness.put(role("next", allow("u"), deny("v"), roleName="r"))
    assert harness.run().held.keys() == {acl("RedpandaRole:r", "u")}
    assert harness.access == {acl("Group:g", "v", permission="deny")}
    harness.give_up_the_lost()
    harness.run()
    assert acl("RedpandaRole:r", "u") in harness.broker.entries and not harness.access
