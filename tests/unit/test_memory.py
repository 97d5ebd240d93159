"""What outlasts a restart, an object's going, or the loss of the ledger."""

import json

import pytest

from gbac.policy.entries import Acl, BrokerRole, Member
from gbac.resources.declarations import Problem
from gbac.resources.objects import Key, Resource
from gbac.resources.oidc import Oidc
from gbac.sync import ledger as ledger_module
from gbac.sync.departures import states
from gbac.sync.ledger import Ledger
from gbac.sync.work import work_of
from gbac.text import timestamp
from tests.manifests import (
    acl,
    allow,
    assertion,
    binding,
    check,
    deny,
    group_acl,
    kafka_connection,
    manifest,
    role,
    with_metadata,
)
from tests.unit.bench import DOWN, NO_ROOM, Bench, applied, redpanda

GUARD = assertion("guard", check("out", ["g"], "t-1", "denied"))
GRANT, GRANTED = group_acl("grant", "g", allow("t-1")), acl("Group:g", "t-1")
BOTH = group_acl("both", "g", allow("t-"), deny("t-2"))
ALLOW, DENY = acl("Group:g", "t-"), acl("Group:g", "t-2", permission="deny")
PLATFORM = {"namespaces": ["platform"], "unrestricted": True}
TENANT = {"namespaces": ["default"], "topics": ["t-"], "roles": ["r"]}
targets = pytest.mark.parametrize("connection", [redpanda, kafka_connection])


def on(connection, *bodies, **spec):
    bench = Bench()
    bench.put(connection(**spec), *bodies)
    bench.resync()
    bench.run()
    return bench


def access(bench):
    """Each ACL, with those of a role given to its members."""
    members = [entry for entry in bench.stored if isinstance(entry, Member)]
    acls = {entry for entry in bench.stored if isinstance(entry, Acl)}
    copies = {one._replace(principal=it.principal) for one in acls for it in members if it.role == one.principal}
    return copies | {one for one in acls if not one.principal.startswith("RedpandaRole:")}


def test_the_clusters_settings_are_kept_until_the_addresses_change():
    guard = assertion("guard", check("out", {"claims": {"sub": "u", "roles": ["g"]}}, "t-1", "denied"))
    bench = applied()
    bench.oidc, bench.superusers, bench.unenforced = Oidc(groupClaimPath="$.roles"), ["root"], ["subject"]
    bench.resync()
    bench.put(guard, GRANT, group_acl("other", "h", allow("u")))
    bench.run()
    bench.restart(settings=DOWN)
    assert "would be allowed" in bench.run().held[GRANTED].message
    policy = bench.state.reading.policy
    assert (policy.superusers, policy.unenforced, bench.state.declared.policy.superusers) == (
        {"root"},
        {"subject"},
        {"root"},
    )
    bench.put(redpanda(port=9))
    assert "OIDC settings are not known" in bench.run().held[GRANTED].message
    assert bench.stored == {acl("Group:h", "u")} and not policy.superusers


@pytest.mark.parametrize("lost", [True, False])
def test_a_check_outlasts_a_typo_a_restart_and_its_crd_but_not_its_deletion(lost):
    bench = applied(GUARD, GRANT)
    bench.put(assertion("guard", check("out", ["g"], "other", "deneid")))
    if lost:
        bench.put(GUARD, present=False)
    bench.run(lost=[GUARD])
    bench.restart()
    assert "would be allowed" in bench.run(lost=[GUARD]).held[GRANTED].message
    bench.put(GUARD, present=False)
    bench.run()
    assert bench.stored == {GRANTED} and Key.of(GUARD) not in bench.state.ledger.noted


def test_a_note_of_a_check_has_the_spec_as_it_was_written_and_is_passed_over_if_that_is_no_longer_valid():
    bench = applied(GUARD, GRANT)
    assert json.loads(bench.state.ledger.note_of(Key.of(GUARD)))["assertion"] == GUARD["spec"]
    bench.texts = {name: (rows, notes.replace("denied", "deneid")) for name, (rows, notes) in bench.texts.items()}
    bench.put(GUARD, present=False, watched=False)
    bench.restart()
    assert not bench.run(lost=[GUARD]).held


def test_an_expiry_is_forgotten_with_its_object():
    bench = applied(body := group_acl("grant", "g", allow("t-1"), expiresAt=timestamp(10)))
    bench.now = 10
    bench.run()
    bench.put(body, present=False, watched=False)
    bench.restart()
    bench.run()
    assert Key.of(body) not in bench.state.ledger.noted


def test_a_newer_spec_of_an_assertion_beats_the_note_of_it():
    bench = applied(GUARD, GRANT)
    bench.put(assertion("guard", check("out", ["g"], "other", "denied")), watched=False)
    bench.restart()
    assert not bench.run().held


@pytest.mark.parametrize(
    ("checks", "more", "held"),
    [
        ([check("c", {}, "t-", "denied")], {}, {"t-1"}),
        ([check("c", {}, "bad name", "denied")], {}, {"t-1", "u"}),
        ([check("c", {}, "t-", "allowed")], {}, set()),
        ([check("c", {}, "t-", "denied")], {"enforcement": "Warn"}, set()),
    ],
)
def test_an_assertion_that_was_never_valid_holds_back_what_its_checks_might_be_about(checks, more, held):
    bench = applied(role("r", allow("t-"), deny("t-2")), bound := binding("b", "r", "Group:g"))
    bench.put(assertion("typo", *checks, **more), group_acl("a", "h", allow("t-1"), allow("u")))
    bench.put(bound, present=False)
    assert {entry.name for entry in bench.run().held} == held


@pytest.mark.parametrize("tenants", [[PLATFORM], [PLATFORM, TENANT]])
@pytest.mark.parametrize("watched", [True, False])
def test_a_check_protects_every_namespace_until_it_is_edited_after_its_own_got_limits(tenants, watched):
    bench = applied(GUARD, with_metadata(GRANT, namespace="platform"))
    bench.put(redpanda(tenants=tenants), watched=watched)
    if watched:
        assert GRANTED in bench.run().held
    bench.restart()
    assert GRANTED in bench.run().held
    bench.put(assertion("guard", check("renamed", ["g"], "t-1", "denied")))
    assert not bench.run().held


@pytest.mark.parametrize(("tenants", "namespace"), [([PLATFORM], None), ([PLATFORM, TENANT], "default")])
def test_a_namespace_that_becomes_a_tenant_vetoes_no_deny(tenants, namespace):
    bench = applied(body := assertion("keep", check("in", ["g"], "t-1", "allowed")))
    bench.put(redpanda(tenants=tenants))
    assert [claim.namespace for claim in bench.state.claims()[Key.of(body)]] == [namespace]


@pytest.mark.parametrize("remembered_by", ["ledger", "status"])
def test_an_expiry_is_final_whatever_the_next_clock_says_until_the_moment_is_edited(remembered_by):
    body = manifest("UserACL", "u", user="etl", acls=[allow("t")], expiresAt=timestamp(100))
    bench = applied(body)
    for now, granted in ((99, True), (100, False)):
        bench.now = now
        bench.run()
        assert bool(bench.stored) == granted
    if remembered_by == "status":
        bench.texts = {name: (rows, "damaged") for name, (rows, _) in bench.texts.items()}
        bench.put(body, reason="Expired", watched=False)
    bench.now = 50
    bench.restart()
    bench.run()
    assert not bench.stored
    bench.put(body | {"spec": body["spec"] | {"expiresAt": timestamp(101)}})
    bench.run()
    assert bench.stored and bench.state.declared.next_expiry == 101


@pytest.mark.parametrize("returns", [None, group_acl("both", "h", allow("u"))])
def test_an_orphan_that_goes_unseen_leaves_its_entries(returns):
    bench = applied()
    bench.put(BOTH, orphan=True)
    bench.run()
    bench.put(BOTH, present=False, watched=False)
    bench.put(*filter(None, [returns]), watched=False)
    bench.restart()
    bench.run()
    assert bench.state.foreign == {ALLOW, DENY} and Key.of(BOTH) not in bench.state.ledger.noted


@pytest.mark.parametrize("why", ["the annotation was taken off", "it is a tenant's"])
def test_an_orphans_entries_are_revoked_after_all_if(why):
    bench = applied(**{"tenants": [TENANT]} if "tenant" in why else {})
    bench.put(BOTH, orphan=True)
    bench.run()
    bench.put(BOTH, orphan="tenant" in why)
    bench.run()
    bench.put(BOTH, present=False, watched=False)
    bench.restart()
    bench.run()
    assert not bench.stored


def test_an_orphan_is_remembered_until_there_is_a_connection_to_say_whether_it_may_be_one():
    bench = applied(BOTH)
    bench.put(redpanda(), present=False, watched=False)
    bench.restart()
    bench.put(BOTH, present=False, orphan=True)
    bench.run(lost=[BOTH])
    bench.put(redpanda(), watched=False)
    bench.restart()
    bench.run()
    assert bench.state.foreign == {ALLOW, DENY}


def test_an_orphan_leaves_no_grant_that_it_had_dropped_and_takes_none_from_another_object():
    bench = applied(group_acl("both", "g", allow("t-"), allow("t-1"), allow("u"), deny("t-2")), GRANT)
    bench.put(group_acl("both", "g", allow("t-"), allow("t-1")), present=False, orphan=True)
    bench.run()
    assert (bench.stored, bench.state.foreign) == ({ALLOW, DENY, GRANTED}, {ALLOW, DENY})


ROLE, STAYS, GOES = role("r", allow("t-"), deny("t-2")), binding("x", "r", "Group:g"), binding("y", "r", "Group:h")


@targets
@pytest.mark.parametrize("how", ["orphaned", "orphaned unseen", "lost"])
def test_a_role_that_goes_keeps_its_members_but_for_those_whose_binding_is_deleted(connection, how):
    bench = on(connection, STAYS, GOES)
    bench.put(ROLE, orphan=how != "lost")
    bench.run()
    bench.put(GOES, present=False)
    bench.put(ROLE, present=False, orphan=how != "lost", watched=how != "orphaned unseen")
    if how == "orphaned unseen":
        bench.restart()
    bench.run(lost=[ROLE] * (how == "lost"))
    assert access(bench) == {ALLOW, DENY}
    bench.put(STAYS, present=False)
    bench.run(lost=[ROLE] * (how == "lost"))
    assert access(bench) == (set() if how == "lost" else {ALLOW, DENY})


@targets
def test_a_lost_binding_keeps_only_what_its_role_still_grants_until_it_is_given_up(connection):
    bench = on(connection, ROLE, STAYS)
    bench.put(STAYS, present=False)
    bench.run(lost=[STAYS])
    assert access(bench) == {ALLOW, DENY}
    bench.put(role("r", deny("t-2"), allow("t-", type="group")))
    bench.run(lost=[STAYS])
    assert ALLOW not in access(bench) and DENY in access(bench)
    bench.run()
    assert not access(bench)


@targets
def test_a_binding_that_expires_lets_go_of_a_lost_role(connection):
    bench = on(connection, ROLE, binding("x", "r", "Group:g", expiresAt=timestamp(10)))
    bench.put(ROLE, present=False)
    bench.run(lost=[ROLE])
    bench.now = 10
    bench.run(lost=[ROLE])
    assert not access(bench)


def test_a_lost_object_holds_up_no_other_and_can_come_back():
    bench = applied(BOTH, GRANT)
    bench.put(BOTH, GRANT, present=False)
    bench.run(lost=[BOTH])
    assert bench.stored == {ALLOW, DENY}
    bench.put(group_acl("both", "g", deny("t-2")))
    bench.run()
    assert bench.stored == {DENY}


@targets
def test_a_stalled_binding_keeps_the_denies_and_gains_no_later_allow(connection):
    bench = on(connection, ROLE, STAYS)
    bench.put(binding("x", "Not Valid", "Group:g"), role("r", allow("t-"), deny("t-2"), allow("later")))
    bench.run()
    bench.restart()
    bench.run()
    assert access(bench) == {DENY}


def test_a_stalled_binding_stays_in_its_role_until_the_registrys_denies_have_been_seen():
    bench = applied(ROLE, STAYS, foreign=[theirs := acl("RedpandaRole:r", "s", permission="deny", type="subject")])
    bench.put(binding("x", "Not Valid", "Group:g"), watched=False)
    bench.restart(registry=DOWN)
    assert list(bench.run().held.values()) == [DOWN]
    bench.resync()
    bench.run()
    assert access(bench) == {DENY, theirs._replace(principal="Group:g")}


def test_a_stalled_binding_leaves_its_role_while_the_registry_is_down_if_that_was_seen_before():
    bench = applied(ROLE, STAYS)
    bench.resync(registry=DOWN)
    bench.put(binding("x", "Not Valid", "Group:g"))
    bench.run()
    assert access(bench) == {DENY}


def test_a_rebuilt_ledger_owns_what_tenants_and_expired_objects_had_but_no_role():
    ending = group_acl("ending", "h", allow("t-1"), expiresAt=timestamp(10))
    ended = group_acl("ended", "i", allow("t-1"), expiresAt=timestamp(0))
    bench = applied(GRANT, ending, role("r"), tenants=[TENANT], foreign=[theirs := acl("Group:i", "t-1")])
    bench.put(ended, reason="Expired")
    bench.texts, bench.now = {}, 10
    bench.restart()
    bench.state.rebuild_ledger()
    bench.put(GRANT, role("r"), present=False)
    bench.run()
    assert bench.stored == {theirs, ("RedpandaRole:r",)}


@targets
def test_a_rebuilt_ledger_owns_what_a_role_gave_its_members(connection):
    bench = on(connection, ROLE, STAYS)
    bench.texts = {}
    bench.restart()
    bench.state.rebuild_ledger()
    bench.put(ROLE, STAYS, present=False)
    bench.run()
    assert bench.stored <= {("RedpandaRole:r",)}


def test_on_kafka_a_check_reads_its_claims_by_the_connections_settings():
    guard = assertion("guard", check("out", {"claims": {"sub": "u", "roles": ["g"]}}, "t-1", "denied"))
    bench = on(kafka_connection, guard, GRANT, oidc={"groupClaimPath": "$.roles"})
    assert "would be allowed" in bench.run().held[GRANTED].message


@pytest.mark.parametrize("made_by_others", [True, False])
def test_an_orphaned_role_without_rules_stays_with_its_members(made_by_others):
    bench = applied(role("r"), STAYS, foreign=[BrokerRole("RedpandaRole:r")] * made_by_others)
    bench.put(role("r"), present=False, orphan=True)
    bench.run()
    bench.put(STAYS, present=False)
    bench.run()
    assert (bench.writes, bench.state.ledger.rows) == ([], {})


def test_an_empty_role_that_is_orphaned_stays():
    bench = applied(role("r"))
    bench.put(role("r"), present=False, orphan=True)
    bench.run()
    assert bench.stored == {BrokerRole("RedpandaRole:r")}


def test_an_orphan_leaves_nothing_to_the_group_that_it_named_before():
    bench = applied(GRANT)
    bench.put(group_acl("grant", "h", allow("t-1")), present=False, orphan=True)
    bench.run()
    assert not bench.stored


def test_an_orphans_rule_for_the_registry_stays_on_cloud_which_names_it_differently():
    orphan = Resource.parse(group_acl("grant", "g", allow("", type="registry"), allow("t-1")))
    entries = acl("Group:g", "*", type="registry"), acl("Group:g", "*")
    assert [states(orphan, entry, 0) for entry in entries] == [True, False]


@targets
def test_a_binding_that_is_edited_in_the_middle_of_a_pass_keeps_a_lost_role_until_the_next(connection):
    bench = on(connection, ROLE, STAYS)
    bench.put(ROLE, present=False)
    bench.run(lost=[ROLE])
    bench.state.unsettle_all()
    bench.put(STAYS, present=False)
    assert not work_of(bench.state, ()).surplus


def test_a_ledger_that_is_taken_over_brings_its_rows_and_its_checks():
    old = applied(GUARD, BOTH)
    bench = applied(foreign=old.stored)
    bench.state.take_over(old.state.ledger)
    bench.put(GRANT)
    assert list(bench.run(lost=[GUARD]).held) == [GRANTED]
    assert not bench.stored


def test_another_clusters_ledger_starts_from_nothing():
    bench = applied(GRANT, foreign=[DENY])
    bench.state.attach(other := Ledger("default", "other"), {"other": other})
    assert (bench.state.reading.present, bench.state.foreign, bench.state.usable) == (set(), set(), set())


def test_a_quota_stops_only_the_grants_that_do_not_fit(monkeypatch):
    monkeypatch.setattr(ledger_module, "_SHARD_CHARACTERS", 1000)
    bench = applied(GRANT)
    bench.quota = 1
    bench.put(large := group_acl("large", "h", *(allow(f"t{number}") for number in range(100))))
    held = bench.run().held
    assert set(held.values()) == {NO_ROOM} and len(held) + len(bench.stored) == 101
    bench.put(group_acl("fence", "g", deny("t-2")), GUARD)
    bench.put(GRANT, present=False)
    bench.run()
    assert DENY in bench.stored and GRANTED not in bench.stored
    bench.put(large, present=False)
    bench.put(group_acl("small", "g", allow("u")))
    for _ in range(2):
        bench.run()
    assert bench.stored == {DENY, acl("Group:g", "u")} and not bench.state.ledger.unsaved
    assert [json.loads(rows)["shards"] for rows, _ in bench.texts.values()] == [1]


def test_a_note_too_long_for_a_config_map_is_left_out():
    ledger = Ledger("default", "cluster")
    for length, kept in ((150_000, True), (200_000, False)):
        ledger.note(Key.of(GUARD), text := json.dumps("x" * length))
        assert (ledger.note_of(Key.of(GUARD)) == text) == kept


@pytest.mark.parametrize(("reason", "drift"), [("InSync", {GRANTED}), ("Progressing", set())])
def test_after_a_restart_an_entry_has_drifted_only_if_its_object_was_ready(reason, drift):
    bench = applied(GRANT, foreign=[DENY])
    bench.put(GRANT, reason=reason, watched=False)
    bench.stored.clear()
    bench.restart()
    assert not bench.state.take_drift()
    bench.run()
    assert (bench.state.take_drift(), bench.state.take_drift(), bench.stored) == (drift, set(), {GRANTED})
    bench.stored.clear()
    bench.resync()
    assert bench.state.take_drift() == {GRANTED}


def test_a_follower_keeps_of_what_is_gone_only_what_the_ledger_has():
    bench = applied(GUARD, BOTH)
    bench.put(unsaved := assertion("unsaved", check("c", ["g"], "u", "denied")), GRANT)
    bench.put(GUARD, unsaved, BOTH, GRANT, present=False, orphan=True)
    state = bench.state
    state.absorb()
    state.leave_to_leader()
    assert (list(state.claims()), list(state.memory.orphans)) == ([Key.of(GUARD)], [Key.of(BOTH)])
    assert (set(state.absent), state.unsettled) == ({Key.of(GUARD), Key.of(BOTH)}, set())


@targets
@pytest.mark.parametrize("body", [BOTH, ROLE, STAYS], ids=lambda body: body["kind"])
def test_an_object_that_comes_back_in_the_middle_of_a_pass_loses_nothing(connection, body):
    bench = on(connection, *([BOTH] if body is BOTH else [ROLE, STAYS]))
    bench.put(body, present=False)
    state = bench.state
    state.absorb()
    bench.put(body)
    state.confirm_deleted([Key.of(body)])
    work = work_of(state, ())
    assert work.surplus <= work.failed.keys()
    bench.put(body, present=False)
    bench.run(lost=[body])
    assert access(bench) == {ALLOW, DENY}


@targets
def test_the_copies_of_a_stalled_roles_denies_go_with_it_though_another_role_has_the_same(connection):
    bench = on(connection, ROLE, STAYS, role("twin", deny("t-2")))
    bench.put(role("r", deny("bad name")))
    bench.run()
    assert access(bench) == {DENY}
    bench.put(ROLE, present=False)
    bench.run()
    assert not access(bench)


def test_an_object_that_the_ledger_names_before_the_watch_does_is_no_orphan():
    bench = applied()
    bench.put(ending := group_acl("grant", "g", allow("t-1"), expiresAt=timestamp(10)), orphan=True)
    bench.run()
    late = bench.objects.pop(Key.of(ending))
    bench.restart()
    bench.objects[Key.of(ending)] = late
    bench.state.update(late)
    bench.now = 10
    bench.run()
    assert not bench.stored


def test_a_follower_forgets_an_orphan_once_the_next_of_its_name_is_in_sync_though_that_is_annotated_too():
    bench = applied(GRANT)
    ending = group_acl("grant", "g", allow("t-1"), expiresAt=timestamp(10))
    bench.put(GRANT, present=False, orphan=True)
    bench.put(ending, orphan=True)
    bench.put(ending, orphan=True)
    assert list(bench.state.memory.orphans) == [Key.of(GRANT)]
    bench.put(ending, orphan=True, reason="InSync")
    bench.now = 10
    bench.run()
    assert not bench.stored


def test_a_stalled_binding_adopts_no_deny_that_is_like_its_copy():
    bench = applied(ROLE, STAYS, foreign=[DENY])
    bench.put(binding("x", "Not Valid", "Group:g"))
    bench.run()
    bench.put(STAYS, present=False)
    bench.run()
    assert access(bench) == {DENY}


@pytest.mark.parametrize("bodies", [[GRANT], [binding("x", "r", "Group:g"), role("r", allow("t-1"))]])
@targets
def test_a_deny_stays_while_it_is_not_known_whether_a_grant_behind_it_was_deleted_on_purpose(connection, bodies):
    bench = on(connection, *bodies, group_acl("fence", "g", deny("t-1"), deny("u"), allow("v")))
    bench.put(bodies[0], present=False)
    bench.put(group_acl("fence", "g", allow("w")))
    bench.state.absorb()
    bench.state.set_absent([Key.of(bodies[0])], DOWN)
    bench.run(lost=bodies[:1])
    assert access(bench) == {GRANTED, GRANTED._replace(permission="deny"), acl("Group:g", "w")}
    bench.run()
    assert access(bench) == {acl("Group:g", "w")}


def test_on_kafka_a_lost_binding_keeps_the_denies_that_its_role_replaces_until_the_role_is_deleted():
    bench = on(kafka_connection, ROLE, STAYS)
    bench.put(STAYS, present=False)
    bench.put(role("r", allow("t-"), deny("t-2", "All")))
    bench.run(lost=[STAYS])
    assert bench.stored == {ALLOW, DENY}
    bench.put(ROLE, present=False)
    bench.run(lost=[STAYS])
    assert not bench.stored


@pytest.mark.parametrize("namespaces", [["default"], ["default", "second"]])
def test_no_tenant_joins_a_role_that_has_the_rules_of_a_lost_role(namespaces):
    wide = with_metadata(role("r", allow("secret")), namespace="platform")
    bench = applied(wide, tenants=[PLATFORM, TENANT | {"namespaces": namespaces}])
    bench.put(wide, present=False)
    bench.put(*(with_metadata(binding("x", "r", "Group:g", kind="BrokerRole"), namespace=one) for one in namespaces))
    (why,) = bench.run(lost=[wide]).held.values()
    assert (access(bench), why.reason) == (set(), "WriteHeld") and "platform" not in why.message
    bench.put(with_metadata(binding("x", "r", "Group:h", kind="BrokerRole"), namespace="platform"))
    bench.run(lost=[wide])
    assert access(bench) == {acl("Group:h", "secret")}


def test_a_member_that_came_back_under_a_tombstones_row_is_its_bindings_to_revoke():
    bench = applied(ROLE, STAYS)
    bench.put(STAYS, present=False)
    bench.run()
    bench.put(STAYS)
    state, member = bench.state, Member("RedpandaRole:r", "Group:g")
    state.see([member], {member})
    state.absorb()
    state.claim(0)
    state.ledger_saved(NO_ROOM)
    bench.put(STAYS, present=False)
    state.absorb()
    state.confirm_deleted([Key.of(STAYS)])
    assert state.ours.surplus_of(Key.of(STAYS)) == {member}


def test_an_expiry_that_was_recalled_is_a_change_to_absorb():
    state = applied(ending := group_acl("grant", "g", allow("t-1"), expiresAt=timestamp(10))).state
    state.declared.recall_expiry(Key.of(ending), 10)
    assert not state.absorbed
    state.absorb()
    assert state.absorbed and not state.ours.demand


def test_nothing_is_created_under_a_row_that_its_owner_no_longer_wants():
    bench = applied(ROLE, STAYS)
    bench.put(STAYS, present=False)
    bench.run()
    bench.put(STAYS)
    state = bench.state
    for _ in range(2):
        state.retry(list(state.failed), refused_too=False)
        state.absorb()
        state.claim(0)
        state.ledger_saved(NO_ROOM)
        assert work_of(state, ()).failed == {Member("RedpandaRole:r", "Group:g"): NO_ROOM}


def test_a_role_is_not_left_for_a_rule_that_was_seen_on_it_before_its_service_failed():
    bench = applied(body := role("r"))
    bench.stored.add(theirs := acl("RedpandaRole:r", "s", type="subject"))
    bench.resync()
    bench.stored.remove(theirs)
    bench.resync(registry=DOWN)
    bench.put(body, present=False)
    bench.run()
    bench.resync()
    bench.run()
    assert not bench.stored


def test_a_roles_deletion_does_not_wait_for_a_rule_in_a_registry_that_the_connection_no_longer_has():
    bench = applied(body := role("r"), foreign=[acl("RedpandaRole:r", "s", type="subject")])
    bench.resync(registry=Problem("Unsupported", "the connection has no registry"))
    bench.put(body, present=False)
    bench.run()
    assert Key.of(body) not in bench.state.ledger.rows


def test_a_lost_object_keeps_a_deny_that_it_shared_with_another():
    bench = applied(BOTH, other := group_acl("other", "g", deny("t-2")))
    bench.put(BOTH, present=False)
    bench.run(lost=[BOTH])
    bench.put(other, present=False)
    bench.run(lost=[BOTH])
    assert bench.stored == {ALLOW, DENY}
    bench.run()
    assert not (bench.stored or bench.state.ledger.rows)


def test_the_members_of_a_lost_binding_gain_nothing_from_the_next_role_of_that_name():
    bench = applied(ROLE, STAYS)
    bench.put(ROLE, STAYS, present=False)
    bench.put(role("next", allow("u"), deny("v"), roleName="r"))
    assert list(bench.run(lost=[STAYS]).held.values()) == [
        Problem(
            "WriteHeld",
            'creating allow RedpandaRole:r Read on topic "u" waits, as the role has members of a RoleBinding that is '
            "gone. The ClusterConnection's status says what to do",
            waiting=True,
        )
    ]
    assert access(bench) == {acl("Group:g", "v", permission="deny")}
    bench.run()
    assert acl("RedpandaRole:r", "u") in bench.stored and not access(bench)
