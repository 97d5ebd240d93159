"""What stays on the broker for orphans and lost objects, and what waits while an object is lost."""

import pytest

from gbac.policy.entries import BrokerRole, Member
from gbac.resources.objects import Key, Resource
from gbac.sync.departures import stated_by
from gbac.sync.stored import REVOKE_LOST
from gbac.text import timestamp
from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, kafka_connection, redpanda, role
from tests.unit.sync.bench import annotated, applied, on_both_targets, within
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


def orphaning(bench, body):
    bench.delete(annotated(body))
    bench.run()
    assert not bench.exists(body)
    return bench


# Deletions


@pytest.mark.parametrize("how", ["is being deleted", "is gone"])
def test_an_objects_entries_are_revoked_if_it(how):
    bench = applied(GRANT, OTHER)
    (bench.remove if how == "is gone" else bench.delete)(GRANT)
    bench.run()
    assert (bench.broker.entries, bench.facts.goal.absent) == ({OTHERS}, set())
    bench.run()
    assert not bench.facts.deletions


def test_an_object_that_comes_to_name_another_connection_loses_its_entries_on_this_one():
    bench = applied(GRANT)
    bench.remove(GRANT, watched=False)
    bench.put(group_acl("grant", "g", allow("t-1"), connection="other"))
    bench.run()
    assert not bench.broker.entries


@pytest.mark.parametrize("bodies", [[GRANT], [STAYS, role("r", allow("t-1"))]])
@on_both_targets
def test_a_deny_stays_while_it_is_not_known_whether_a_grant_behind_it_was_deleted_on_purpose(target, bodies):
    bench = applied(*bodies, group_acl("fence", "g", deny("t-1"), deny("u"), allow("v")), target=target)
    bench.api.faults = {CRDS: 500}
    bench.remove(bodies[0])
    bench.put(group_acl("fence", "g", allow("w")))
    bench.run()
    assert bench.access == {GRANTED, GRANTED._replace(permission="deny"), acl("Group:g", "w")}
    bench.api.faults = {}
    bench.run(1)
    assert bench.access == {acl("Group:g", "w")}


def test_a_grant_waits_to_hear_of_an_object_that_went_before_it_and_a_deny_does_not():
    bench = applied(GRANT)
    bench.api.faults = {CRDS: HANGS}
    bench.remove(GRANT)
    bench.put(OTHER, group_acl("fence", "g", deny("t-2")))
    bench.run()
    assert bench.broker.entries == {GRANTED, DENY}
    bench.api.faults = {}
    bench.run()
    assert bench.broker.entries == {OTHERS, DENY}


@on_both_targets
@pytest.mark.parametrize("body", [BOTH, ROLE, STAYS], ids=lambda body: body["kind"])
def test_an_object_that_comes_back_while_its_deletion_is_examined_loses_nothing_when_it_is_then_lost(target, body):
    bench = applied(*([BOTH] if body is BOTH else [ROLE, STAYS]), target=target)
    bench.api.faults = {"/api/v1/namespaces/default": HANGS}
    bench.remove(body)
    bench.run()
    bench.put(body)
    bench.run()
    bench.api.faults = {}
    bench.run()
    bench.lose(body)
    bench.run()
    assert (bench.access, bench.broker.writes) == ({ALLOW, DENY}, [])


# Orphans


def test_an_orphan_leaves_no_grant_that_it_had_dropped_and_takes_none_from_another_object():
    bench = applied(group_acl("both", "g", allow("t-"), allow("t-1"), allow("u"), deny("t-2")), GRANT)
    orphaning(bench, group_acl("both", "g", allow("t-"), allow("t-1")))
    assert (bench.broker.entries, bench.unmanaged) == ({ALLOW, DENY, GRANTED}, {ALLOW, DENY})


def test_an_orphan_leaves_nothing_to_the_group_that_it_named_before():
    assert not orphaning(applied(GRANT), group_acl("grant", "h", allow("t-1"))).broker.entries


def test_an_orphaned_role_leaves_only_the_rules_that_it_last_had():
    bench = orphaning(applied(role("r", allow("t"), allow("u"), deny("v")), STAYS), role("r", allow("t")))
    assert bench.broker.writes == [("delete", acl("RedpandaRole:r", "u"))]


def test_an_orphaned_binding_leaves_only_the_members_that_it_last_had():
    bench = orphaning(applied(ROLE, binding("x", "r", "Group:g", "User:u")), STAYS)
    assert (bench.broker.writes, bench.unmanaged) == ([("delete", Member("RedpandaRole:r", "User:u"))], {JOINED})


@pytest.mark.parametrize(("now", "left"), [(9, {GRANTED}), (10, set())])
def test_an_orphan_leaves_its_grants_only_if_it_has_not_expired(now, left):
    bench = applied(ENDING)
    bench.time_of_day = now
    assert orphaning(bench, ENDING).broker.entries == left


def test_an_orphan_that_cannot_be_read_leaves_all_that_it_had():
    assert orphaning(applied(GRANT), group_acl("grant", "g", allow("bad name"))).unmanaged == {GRANTED}


def test_an_orphans_rule_for_the_registry_stays_on_cloud_which_names_it_differently():
    stated = stated_by(Resource.parse(group_acl("grant", "g", allow("", type="registry"), allow("t-1"))), 0)
    assert [stated(acl("Group:g", "*", type="registry")), stated(acl("Group:g", "*"))] == [True, False]


def test_an_empty_role_that_is_orphaned_stays_even_after_its_successor():
    bench = orphaning(applied(role("r")), role("r"))
    for change in (bench.put, bench.delete):
        change(role("r"))
        bench.run()
    assert bench.broker.entries == {THE_ROLE}


@pytest.mark.parametrize("made_by_others", [True, False])
@pytest.mark.parametrize("body", [role("r"), role("other", roleName="r")])
def test_an_orphaned_role_without_rules_stays_with_its_members(made_by_others, body):
    bound = binding("x", body["metadata"]["name"], "Group:g")
    bench = orphaning(applied(body, bound, unmanaged=[THE_ROLE] * made_by_others), body)
    bench.delete(bound)
    bench.run()
    assert (bench.broker.writes, bench.ledger.rows) == ([], {})


def test_orphaning_a_role_keeps_its_members_but_not_one_already_revoked():
    bench = applied(body := role("r", allow("money")), STAYS, GOES)
    bench.broker.refuse = {Member("RedpandaRole:r", "Group:h")}
    bench.delete(GOES)
    bench.run()
    orphaning(bench, body)
    bench.broker.refuse = set()
    bench.resync()
    assert bench.members == {"Group:g"}


def test_a_tenant_does_not_get_into_a_role_by_its_being_orphaned():
    body = within("platform", role("r", allow("pii-"), deny("z")))
    bench = applied(body, binding("x", "r", "Group:t", kind="BrokerRole"), tenants=[PLATFORM, TENANT])
    assert not orphaning(bench, body).members


@pytest.mark.parametrize("successor", [[], [group_acl("both", "h", allow("u"))]])
@pytest.mark.parametrize("look", ["restart", "run"])
def test_an_orphan_that_goes_with_no_finalizer_is_known_from_its_note(successor, look):
    bench = applied(annotated(BOTH))
    assert not bench.unmanaged
    bench.remove(BOTH, watched=look == "run" and not successor)
    bench.put(*successor, watched=look == "run")
    getattr(bench, look)()
    assert bench.unmanaged == {ALLOW, DENY} and Key.of(BOTH) not in bench.ledger.notes


@pytest.mark.parametrize("why", ["the annotation was taken off", "it is a tenant's"])
def test_an_orphans_entries_are_revoked_after_all_if(why):
    bench = applied(annotated(BOTH), **{"tenants": [TENANT]} if "tenant" in why else {})
    bench.put(annotated(BOTH) if "tenant" in why else BOTH)
    bench.run()
    bench.remove(BOTH, watched=False)
    bench.restart()
    assert not bench.broker.entries


@pytest.mark.parametrize("spec", [{}, {"tenants": [TENANT]}], ids=["released", "revoked"])
def test_an_orphan_leaves_neither_a_row_nor_a_note(spec):
    bench = orphaning(applied(annotated(GRANT), **spec), GRANT)
    assert Key.of(GRANT) not in {*bench.ledger.rows, *bench.ledger.notes}
    assert bench.unmanaged == bench.broker.entries == (set() if spec else {GRANTED})


def test_an_orphans_rows_are_never_in_the_ledger_without_its_note():
    bench, seen, key = applied(annotated(GRANT)), set(), Key.of(GRANT)
    bench.on_decision = lambda facts, _: seen.add((key in facts.saved.rows, bool(facts.saved.note(key).orphan)))
    orphaning(bench, GRANT)
    assert (True, False) not in seen


def test_an_orphan_keeps_its_finalizer_until_its_release_is_saved():
    bench = applied(GRANT)
    bench.api.faults = {"PUT": 403}
    bench.delete(annotated(GRANT))
    bench.run()
    assert (bench.exists(GRANT), bench.says(GRANT)) == (True, ("Reconciling", "ApiServerFailed"))
    bench.api.faults = {}
    bench.run(1)
    assert (bench.exists(GRANT), bench.unmanaged) == (False, {GRANTED})


def test_an_orphan_whose_note_is_saved_goes_though_its_release_cannot_be():
    bench = applied(annotated(GRANT))
    bench.api.faults = {"PUT": 403}
    orphaning(bench, GRANT)
    bench.api.faults = {}
    bench.restart()
    assert bench.unmanaged == {GRANTED}


@pytest.mark.parametrize("is_annotated", [True, False])
def test_the_successor_of_an_orphan_is_one_only_by_its_own_annotation(is_annotated):
    bench = applied(annotated(GRANT))
    bench.remove(GRANT)
    bench.put(annotated(GRANT) if is_annotated else GRANT)
    bench.run()
    assert not bench.unmanaged, "it adopts the entry, and that is not released again"
    bench.remove(GRANT, watched=False)
    bench.restart()
    assert bench.broker.entries == ({GRANTED} if is_annotated else set())


@pytest.mark.parametrize("leading", [True, False])
def test_the_annotation_of_a_tenants_successor_counts_once_the_limits_are_gone(leading):
    bench = applied(annotated(GRANT), tenants=[TENANT])
    bench.restart(leading=leading)
    bench.remove(GRANT)
    bench.put(annotated(GRANT))
    bench.run()
    bench.put(redpanda())
    bench.lead()
    bench.remove(GRANT, watched=False)
    bench.restart()
    assert bench.unmanaged == {GRANTED}


@pytest.mark.parametrize("annotated_before", [True, False])
def test_an_orphan_is_remembered_until_there_is_a_connection_to_say_whether_it_may_be_one(annotated_before):
    bench = applied(annotated(BOTH) if annotated_before else BOTH)
    bench.remove(redpanda(), watched=False)
    bench.restart()
    orphaning(bench, BOTH)
    bench.restart()
    assert not bench.unmanaged
    bench.put(redpanda(), watched=False)
    bench.restart()
    assert bench.unmanaged == {ALLOW, DENY}


def test_an_object_that_the_ledger_names_before_the_watch_does_is_no_orphan():
    bench = applied(annotated(ENDING))
    late = bench.api.bodies.pop(Key.of(ENDING))
    bench.restart(leading=False)
    bench.api.store(late)
    bench.time_of_day = 10
    bench.lead()
    assert not bench.broker.entries


# Lost objects


@on_both_targets
@pytest.mark.parametrize("how", ["orphaned", "orphaned unseen", "lost"])
def test_a_role_that_goes_keeps_its_members_but_for_those_whose_binding_is_deleted(target, how):
    body = role("r", allow("t-"))
    bench = applied(body if how == "lost" else annotated(body), STAYS, GOES, target=target)
    bench.remove(GOES)
    if how == "orphaned unseen":
        bench.remove(body, watched=False)
        bench.restart()
    elif how == "orphaned":
        orphaning(bench, body)
    else:
        bench.lose(body)
        bench.run()
    assert bench.access == {ALLOW}
    bench.delete(STAYS)
    bench.run()
    assert bench.access == (set() if how == "lost" else {ALLOW})


@on_both_targets
def test_a_lost_binding_keeps_only_what_its_role_still_grants_until_it_is_given_up(target):
    bench = applied(ROLE, STAYS, target=target)
    bench.lose(STAYS)
    bench.run()
    assert bench.access == {ALLOW, DENY}
    bench.put(role("r", deny("t-2"), allow("t-", type="group")))
    bench.run()
    assert bench.access == {DENY}
    bench.give_up_the_lost()
    bench.run()
    assert not bench.access


def test_the_token_that_gave_up_the_objects_of_one_installation_gives_up_none_of_the_next():
    bench = applied(GRANT)
    bench.give_up_the_lost()
    bench.run()
    bench.stop()
    bench.remove(GRANT)
    bench.api.crds["GroupACL"] = "second"
    bench.restart()
    assert bench.broker.entries == {GRANTED} and REVOKE_LOST in bench.status(redpanda()).message


@on_both_targets
def test_a_binding_that_expires_lets_go_of_a_lost_role(target):
    bench = applied(ROLE, binding("x", "r", "Group:g", expiresAt=timestamp(10)), target=target)
    bench.lose(ROLE)
    bench.run()
    bench.time_of_day = 10
    bench.run()
    assert bench.access <= {DENY}


@pytest.mark.parametrize(("now", "left"), [(9, {GRANTED}), (10, set())])
def test_a_lost_objects_expiry_still_applies_after_a_restart(now, left):
    bench = applied(ENDING)
    bench.lose(ENDING)
    bench.run()
    bench.time_of_day = now
    bench.restart()
    assert bench.broker.entries == left


def test_a_lost_object_holds_up_no_revocation_and_can_come_back():
    bench = applied(BOTH, GRANT)
    bench.lose(BOTH)
    bench.delete(GRANT)
    bench.run()
    assert bench.broker.entries == {ALLOW, DENY}
    bench.put(group_acl("both", "g", deny("t-2")))
    bench.run()
    assert (bench.broker.entries, bench.decision.gaps.departures.lost) == ({DENY}, {})


def test_while_an_object_is_lost_only_what_narrows_access_is_written():
    bench = applied(OTHER, GRANT, fence := group_acl("fence", "g", deny("v")), ROLE)
    bench.lose(OTHER)
    bench.delete(GRANT, fence)
    bench.put(BOTH, STAYS)
    held = bench.run().held
    assert set(bench.broker.writes) == {("delete", GRANTED), ("create", DENY)}
    assert held.keys() == {ALLOW, JOINED, acl("Group:g", "v", permission="deny")}
    assert held[JOINED].message.startswith(
        f"creating {JOINED} could let someone in, so it waits while an object is lost"
    )
    assert held[acl("Group:g", "v", permission="deny")].message.startswith("deleting deny")
    assert {why.reason for why in held.values()} == {"WriteHeld"} and "a GroupACL is" in held[ALLOW].message


def test_a_new_process_widens_nothing_while_it_cannot_tell_whether_an_object_is_still_lost():
    bench = applied(OTHER)
    bench.lose(OTHER)
    bench.run()
    bench.stop()
    bench.put(GRANT)
    bench.api.faults = {CRDS: 500}
    assert bench.restart().held[GRANTED].reason == "WriteHeld"
    assert bench.ledger.note(Key.of(OTHER)).lost


@pytest.mark.parametrize(("behind", "leaves"), [([], True), ([acl("Group:x", "t-2")], False)])
def test_while_an_object_is_lost_a_member_leaves_a_role_that_denies_only_if_that_lets_in_nothing(behind, leaves):
    bench = applied(OTHER, ROLE, STAYS, unmanaged=behind)
    bench.lose(OTHER)
    bench.delete(STAYS)
    held = bench.run().held
    assert (not bench.members, [why.reason for why in held.values()]) == (leaves, [] if leaves else ["WriteHeld"])


def test_an_object_that_is_deleted_made_again_and_lost_keeps_its_entries():
    bench = applied(GRANT)
    bench.broker.refuse = {GRANTED}
    bench.remove(GRANT)
    bench.run()
    bench.broker.refuse = set()
    for change in (bench.put, bench.lose):
        change(GRANT)
        bench.run()
        bench.resync()
    assert bench.broker.entries == {GRANTED}


def test_an_object_counts_as_lost_only_while_it_is_gone_and_has_rows_or_checks():
    guard = assertion("guard", check("c", ["g"], "x", "denied"))
    bench = applied(GRANT, guard, empty := role("r"), target=kafka_connection)
    bench.lose(GRANT, guard, empty)
    bench.run()
    assert bench.decision.gaps.departures.lost.keys() == {Key.of(GRANT), Key.of(guard)}
    bench.put(GRANT, OTHER)
    bench.run()
    assert bench.decision.gaps.departures.lost.keys() == {Key.of(guard)}
    assert OTHERS in bench.broker.entries, "a lost check alone holds back no grant that passes it"


@pytest.mark.parametrize("rule", [allow("t-"), deny("t-2")])
def test_a_lost_object_keeps_an_entry_that_it_shared_with_another(rule):
    bench = applied(BOTH, other := group_acl("other", "g", rule))
    bench.lose(BOTH)
    bench.run()
    bench.delete(other)
    bench.run()
    assert (bench.broker.entries, bench.exists(other)) == ({ALLOW, DENY}, False)
    assert set(bench.ledger.rows) == {Key.of(BOTH)}
    bench.give_up_the_lost()
    bench.run()
    assert not (bench.broker.entries or bench.ledger.rows or Key.of(BOTH) in bench.ledger.notes)


def test_while_another_object_is_lost_a_deleted_role_still_stays_for_someone_elses_member():
    bench = applied(body := role("r", allow("t")), GRANT, unmanaged=[JOINED])
    bench.lose(GRANT)
    bench.delete(body)
    bench.run()
    assert bench.broker.entries == {GRANTED, JOINED, THE_ROLE}


def test_a_lost_role_neither_claims_nor_removes_a_member_that_someone_else_added():
    bench = applied(ROLE, unmanaged=[JOINED])
    bench.lose(ROLE)
    bench.run()
    assert (bench.broker.writes, bench.unmanaged) == ([], {JOINED})


def test_on_kafka_a_lost_binding_keeps_the_denies_that_its_role_drops_and_loses_the_allows():
    bench = applied(ROLE, STAYS, target=kafka_connection)
    bench.lose(STAYS)
    bench.put(role("r", allow("t-"), deny("t-2", "All")))
    bench.run()
    assert bench.broker.entries == {ALLOW, DENY}
    bench.remove(ROLE)
    bench.run()
    assert bench.broker.entries == {DENY}


@pytest.mark.parametrize("namespace", ["default", "platform"])
def test_nobody_joins_a_role_that_has_the_rules_of_a_lost_role(namespace):
    bench = applied(wide := within("platform", role("r", allow("secret"))), tenants=[PLATFORM, TENANT])
    bench.lose(wide)
    bench.put(within(namespace, binding("x", "r", "Group:g", kind="BrokerRole")))
    (why,) = bench.run().held.values()
    assert (bench.access, why.reason) == (set(), "WriteHeld") and "platform" not in why.message


def test_the_members_of_a_lost_binding_gain_nothing_from_the_next_role_of_that_name():
    bench = applied(body := role("r", allow("t-")), STAYS)
    bench.lose(STAYS)
    bench.remove(body)
    bench.put(role("next", allow("u"), deny("v"), roleName="r"))
    assert bench.run().held.keys() == {acl("RedpandaRole:r", "u")}
    assert bench.access == {acl("Group:g", "v", permission="deny")}
    bench.give_up_the_lost()
    bench.run()
    assert acl("RedpandaRole:r", "u") in bench.broker.entries and not bench.access
