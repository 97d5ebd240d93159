"""What the state of a connection tells the reconciler: which objects need a pass, and what is known of the broker."""

import dataclasses

import pytest

from gbac.policy.entries import BrokerRole, Member
from gbac.resources.declarations import Problem
from gbac.resources.objects import Key, Resource
from gbac.resources.oidc import Oidc
from gbac.sync import verdicts
from gbac.sync.decide import decide
from gbac.sync.filters import AclFilter
from gbac.sync.ledger import TOMBSTONE, Ledger
from gbac.sync.notes import KnownSettings, Note
from gbac.sync.ownership import LATE_WRITE_SECONDS, LOST_UPDATE_SECONDS
from gbac.sync.reading import PROGRESSING, SERVICES, SETTINGS
from gbac.sync.state import ClusterState
from gbac.sync.stored import Stored
from gbac.sync.work import work_of
from gbac.text import timestamp
from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, manifest, role
from tests.unit.bench import DOWN, NO_ROOM, REFUSED, Bench, applied, redpanda

GRANT, GRANTED = group_acl("grant", "g", allow("t")), acl("Group:g", "t")
OTHER, THEIRS = group_acl("other", "h", allow("u")), acl("Group:x", "x")
ROLE, BOUND, JOINED = role("r", allow("t")), binding("b", "r", "Group:g"), Member("RedpandaRole:r", "Group:g")
LOST = Problem("Lost", "its CRD is gone")


def keys(*bodies):
    return set(map(Key.of, bodies))


def test_an_edit_unsettles_only_its_object():
    bench = applied(GRANT, OTHER)
    assert (bench.state.unsettled, bench.state.absorbed) == (set(), True)
    bench.put(group_acl("grant", "g", allow("v")))
    assert not bench.state.absorbed
    bench.state.absorb()
    assert (bench.state.unsettled, bench.state.absorbed) == (keys(GRANT), True)


def settings(state, **more):
    return state.reading.settings.model_copy(update=more)


NEWS = {
    "an ACL appears": lambda state: state.see_all("acls", {GRANTED, THEIRS}, {}, 0),
    "an ACL vanishes": lambda state: state.see([GRANTED], set()),
    "a service fails": lambda state: state.see_failure({"roles": DOWN}),
    "a role cannot be read": lambda state: state.see_all("roles", set(), {"RedpandaRole:r": DOWN}, 0),
    "the settings change": lambda state: state.see_settings(settings(state, superusers=("root",))),
    "the settings fail": lambda state: state.see_settings(DOWN),
}


@pytest.mark.parametrize("news", NEWS.values(), ids=NEWS)
def test_news_from_the_broker_unsettles_every_object_but_only_once(news):
    state = applied(GRANT).state
    for expected in (keys(GRANT, redpanda()), set()):
        news(state)
        assert (state.unsettled, state.absorbed) == (expected, not expected)
        state.absorb()
        state.settle(list(state.unsettled))


@pytest.mark.parametrize("service", [*SERVICES, SETTINGS])
def test_a_service_that_answers_again_clears_only_its_own_failure(service):
    state = applied(GRANT).state
    state.see_failure(down := dict.fromkeys([*SERVICES, SETTINGS, "RedpandaRole:r"], DOWN))
    state.settle(list(state.unsettled))
    if service == SETTINGS:
        state.see_settings(settings(state))
    else:
        state.see_all(service, {GRANTED} if service == "acls" else set(), {}, 0)
    assert down.keys() - state.reading.unread.keys() == {service, *["RedpandaRole:r"] * (service == "roles")}
    assert Key.of(GRANT) in state.unsettled


def test_a_role_that_cannot_be_read_keeps_its_last_known_members():
    bench = applied(ROLE, BOUND)
    bench.resync(**{"RedpandaRole:r": DOWN})
    assert JOINED in bench.state.reading.present and not bench.state.take_drift()


def test_the_revision_goes_up_with_each_change_and_only_then():
    bench = applied(group_acl("grant", "g", allow("t"), expiresAt=timestamp(10)))
    state = bench.state
    for change, counts in [
        (lambda: bench.put(OTHER), True),
        (lambda: state.see([], {THEIRS}), True),
        (lambda: state.see([], {THEIRS}), False),
        (lambda: state.advance(9), False),
        (lambda: state.advance(10), True),
    ]:
        before = state.revision
        change()
        assert state.revision > before if counts else state.revision == before


def test_an_expiry_asks_for_a_pass_and_loses_no_edit():
    bench = applied(ending := group_acl("grant", "g", allow("t"), expiresAt=timestamp(10)))
    bench.put(OTHER)
    assert [bench.state.advance(now) for now in (9, 10, 11)] == [False, True, False]
    assert bench.state.changed == keys(ending, OTHER)


@pytest.mark.parametrize(("how", "stored", "live"), [({}, True, True), ({"deleting": True}, True, False)])
def test_an_object_that_is_being_deleted_is_stored_but_not_live(how, stored, live):
    bench = applied()
    bench.objects[key := Key.of(GRANT)] = Stored(Resource.parse(GRANT), **how)
    assert (bool(bench.state.stored(key)), bool(bench.state.stored(key, live=True))) == (stored, live)


@pytest.mark.parametrize("how", ["it is being deleted", "it names another connection"])
def test_an_object_that_is_still_stored_loses_its_entries_if(how):
    bench = applied(GRANT)
    body = group_acl("grant", "g", allow("t"), connection="other") if "connection" in how else GRANT
    bench.objects[Key.of(GRANT)] = seen = Stored(Resource.parse(body), deleting="deleted" in how)
    bench.state.update(seen)
    bench.run()
    assert not bench.stored


def test_an_absent_object_is_reported_when_its_reason_changes_and_not_again():
    bench = applied(GRANT, OTHER)
    bench.put(GRANT, present=False)
    state = bench.state
    state.absorb()
    for why, reported in ((LOST, keys(GRANT)), (LOST, set()), (DOWN, keys(GRANT))):
        state.settle(list(state.unsettled))
        state.set_absent(keys(GRANT, OTHER), why)
        assert (state.absent, state.unsettled) == ({Key.of(GRANT): why}, reported)
    state.settle(keys(GRANT))
    state.confirm_deleted(keys(GRANT))
    assert (state.absent, state.unsettled) == ({}, keys(GRANT, OTHER, redpanda()))


def test_an_object_that_is_deleted_made_again_and_lost_keeps_its_entries():
    bench = applied(GRANT)
    bench.refuse = {GRANTED}
    bench.put(GRANT, present=False)
    bench.run()
    bench.refuse = set()
    for present in (True, False):
        bench.put(GRANT, present=present)
        bench.resync()
        bench.run(lost=[GRANT])
    assert bench.stored == {GRANTED}


@pytest.mark.parametrize(("refused_too", "left"), [(False, {THEIRS: REFUSED}), (True, {})])
def test_a_refused_write_is_tried_again_only_on_request(refused_too, left):
    state = applied().state
    for failure in ({GRANTED: DOWN}, {THEIRS: REFUSED}, {JOINED: DOWN}):
        state.fail(failure, (), 0)
    state.retry([GRANTED, THEIRS, acl("Group:never", "t")], refused_too=refused_too)
    assert state.failed == left | {JOINED: DOWN}


def test_an_edit_clears_the_failures_of_what_it_adds_or_drops_and_no_others():
    bench = applied()
    bench.refuse = {GRANTED, dropped := acl("Group:g", "v")}
    bench.put(group_acl("grant", "g", allow("t"), allow("v")))
    bench.run()
    assert bench.state.failed.keys() == {GRANTED, dropped}
    bench.put(GRANT)
    bench.state.absorb()
    assert bench.state.failed.keys() == {GRANTED}


def test_a_write_that_had_no_room_in_the_ledger_goes_as_soon_as_it_has():
    bench = Bench()
    bench.put(GRANT)
    state = bench.state
    state.absorb()
    for problem, failed in ((NO_ROOM, {GRANTED: NO_ROOM}), (None, {})):
        state.claim(0)
        state.ledger_saved(problem)
        assert (state.failed, GRANTED in state.ledger.holders) == (failed, not problem)


def test_an_entry_stays_foreign_if_its_adoption_cannot_be_saved():
    bench = Bench(GRANTED)
    bench.put(GRANT)
    state = bench.state
    state.absorb()
    state.see([GRANTED], {GRANTED})
    state.claim(0)
    assert not state.foreign
    state.ledger_saved(NO_ROOM)
    assert state.foreign == {GRANTED}


def test_a_role_that_someone_made_since_the_last_listing_is_not_ours():
    bench = applied()
    bench.stored.add(theirs := BrokerRole("RedpandaRole:r"))
    for present in (True, False):
        bench.put(ROLE, present=present)
        bench.run()
    assert bench.stored == {theirs}


def test_a_tenant_does_not_come_to_own_what_someone_made_since_the_last_listing():
    bench = applied(tenants=[{"namespaces": ["default"], "topics": ["t"]}])
    bench.stored.add(GRANTED)
    for present in (True, False):
        bench.put(GRANT, present=present)
        bench.run()
    assert (bench.stored, bench.writes) == ({GRANTED}, [])


def test_an_entry_that_was_removed_since_the_last_listing_is_created_and_not_adopted():
    bench = applied(foreign=[GRANTED])
    bench.stored.clear()
    bench.put(GRANT)
    bench.run()
    assert bench.writes == [("create", GRANTED)]


def test_an_entry_that_moves_to_another_object_is_not_written_and_has_one_row():
    bench = applied(GRANT)
    bench.put(GRANT, present=False)
    bench.put(heir := group_acl("heir", "g", allow("t")))
    bench.run()
    assert (bench.writes, bench.state.ledger.holders) == ([], {GRANTED: (Key.of(heir),)})


@pytest.mark.parametrize(
    ("later", "stays"), [(LOST_UPDATE_SECONDS - 1, False), (LOST_UPDATE_SECONDS, True)], ids=["soon", "later"]
)
def test_a_member_that_is_written_back_soon_after_its_removal_is_removed_again(later, stays):
    bench = applied(ROLE, BOUND)
    bench.put(BOUND, present=False)
    bench.run()
    bench.resync(later)
    bench.run()
    bench.stored.add(JOINED)
    bench.resync()
    bench.run()
    assert (JOINED in bench.stored) == stays


def test_the_next_leader_knows_of_an_unanswered_create_though_a_second_one_worked():
    bench = Bench()
    bench.put(GRANT)
    bench.time_out = {GRANTED}
    bench.run()
    bench.time_out = set()
    bench.resync()
    bench.run()
    bench.restart()
    bench.put(GRANT, present=False)
    bench.run()
    assert bench.state.ledger.holders == {GRANTED: (TOMBSTONE,)}
    bench.resync(LATE_WRITE_SECONDS, acls=DOWN)
    bench.run()
    assert bench.state.ledger.holders, "only a listing of its own service ends the doubt"
    bench.resync()
    bench.run()
    assert not bench.state.ledger.holders


def test_a_ledger_that_is_read_again_keeps_the_reading_and_the_doubts():
    bench = applied(GRANT)
    state = bench.state
    state.fail({}, [GRANTED], 0)
    assert not state.attach(state.ledger, {})
    again = Ledger.parse("default", {name: rows for name, (rows, _) in bench.texts.items()})
    assert state.attach(again["cluster"], again)
    assert (state.ledgers, state.reading.present, state.foreign) == (again, {GRANTED}, set())
    bench.put(GRANT, present=False)
    bench.run()
    assert state.ledger.holders == {GRANTED: (TOMBSTONE,)}


def test_after_a_new_login_nothing_is_written_before_the_broker_is_listed():
    bench = applied(GRANT)
    bench.state.distrust(None)
    bench.put(OTHER)
    assert (bench.run().held, bench.writes) == ({acl("Group:h", "u"): PROGRESSING}, [])


def test_a_service_that_is_busy_delays_only_its_own_writes():
    bench = applied()
    bench.put(group_acl("a", "g", allow("t"), allow("s", type="subject")))
    bench.state.absorb()
    bench.state.claim(0)
    plan = decide(work_of(bench.state, (), busy=["registry"]))
    assert (plan.held, plan.services) == ({acl("Group:g", "s", type="subject"): PROGRESSING}, {"acls"})


def test_the_uids_of_the_crds_outlast_a_restart():
    bench = applied()
    bench.state.memory.note_crd("Role", "uid")
    bench.run()
    bench.restart()
    assert bench.state.memory.crds == {"Role": "uid"}


def test_the_settings_outlast_a_restart_whole():
    bench = applied()
    oidc = Oidc(groupClaimPath="$.roles")
    bench.state.see_settings(known := KnownSettings.of(bench.state.declared.connection, oidc, ["b", "a"], [], True))
    bench.run()
    bench.restart(settings=DOWN)
    state = bench.state
    assert (state.reading.settings, state.declared.oidc.group_claim_path) == (known, "$.roles")
    assert state.reading.policy.enforces_ranges and state.declared.policy.enforces_ranges


def test_a_note_is_saved_in_camel_case_without_its_defaults():
    note = Note(settings=KnownSettings(addresses="a", enforces_ranges=True))
    assert note.text == '{"settings":{"addresses":"a","enforcesRanges":true}}'
    assert (Note.parse(note.text), Note.parse('{"expired":"soon"}')) == (note, Note())


@pytest.mark.parametrize(
    "new",
    [{"brokers": ["127.0.0.1:9"]}, {"adminUrls": ["http://127.0.0.1:9"]}, {"schemaRegistryUrl": "http://127.0.0.1:9"}],
)
def test_any_new_address_voids_the_settings(new):
    bench, body = applied(), redpanda()
    bench.put(body | {"spec": {"redpanda": body["spec"]["redpanda"] | new}})
    assert bench.state.reading.settings is None


def test_a_resync_drops_the_verdicts_of_checks_that_are_gone():
    guards = [assertion(name, check("c", ["g"], name, "denied")) for name in "tu"]
    bench = applied(*guards, foreign=[GRANTED])
    state = bench.state
    claims = [claim for guard in guards for claim in state.claims()[Key.of(guard)]]
    assert [verdicts.failing(state, Key.of(guard)) for guard in guards] == [0, 0]
    for guard in guards:
        bench.judge(guard)
    assert [verdicts.failing(state, Key.of(guard)) for guard in guards] == [1, 0]
    bench.put(guards[0], present=False)
    bench.run()
    bench.resync()
    assert [verdicts.judged(state.reading.answers(), claim) for claim in claims] == [False, True]


ON_TOPICS = {acl("Group:g", name) for name in ("*", "t-", "t-1", "t-1-", "t-2", "u-")}
FENCE, OF_ROLE = acl("Group:g", "t-1", permission="deny"), acl("RedpandaRole:r", "t-2")


@pytest.mark.parametrize(
    ("wanted", "found"),
    [
        (AclFilter("topic"), {*ON_TOPICS, FENCE, OF_ROLE}),
        (AclFilter("topic", "t-1"), {FENCE, *(acl("Group:g", name) for name in ("*", "t-", "t-1"))}),
        (AclFilter("topic", permission="deny"), {FENCE}),
        (AclFilter("topic", principal="RedpandaRole:r"), {OF_ROLE}),
    ],
)
def test_a_filter_finds_the_same_in_the_reading_as_on_the_broker(wanted, found):
    acls = {*ON_TOPICS, FENCE, OF_ROLE, acl("RedpandaRole:r", "t-1", permission="deny", type="group")}
    assert applied(foreign=[*acls, JOINED]).state.reading.matching(wanted) == set(filter(wanted.matches, acls)) == found


def test_an_orphaned_role_leaves_only_the_rules_that_it_last_had():
    bench = applied(role("r", allow("t"), allow("u"), deny("v")), BOUND)
    bench.put(ROLE, present=False, orphan=True)
    bench.run()
    assert bench.writes == [("delete", acl("RedpandaRole:r", "u"))]


@pytest.mark.parametrize(("now", "left"), [(9, {GRANTED}), (10, set())])
def test_an_orphan_leaves_its_grants_only_if_it_has_not_expired(now, left):
    bench = applied(ending := group_acl("grant", "g", allow("t"), expiresAt=timestamp(10)))
    bench.now = now
    bench.put(ending, present=False, orphan=True)
    bench.run()
    assert bench.stored == left


def test_an_orphan_that_cannot_be_read_leaves_all_that_it_had():
    bench = applied(GRANT)
    bench.put(group_acl("grant", "g", allow("bad name")), present=False, orphan=True)
    bench.run()
    assert bench.state.foreign == {GRANTED}


def test_an_orphaned_binding_leaves_only_the_members_that_it_last_had():
    bench = applied(ROLE, binding("b", "r", "Group:g", "User:u"))
    bench.put(BOUND, present=False, orphan=True)
    bench.run()
    assert (bench.writes, bench.state.foreign) == ([("delete", Member("RedpandaRole:r", "User:u"))], {JOINED})


def test_an_orphan_is_still_one_if_the_ledger_could_not_be_saved():
    bench = applied(GRANT)
    bench.put(GRANT, present=False, orphan=True)
    state = bench.state
    for problem, orphans in ((NO_ROOM, keys(GRANT)), (None, set())):
        state.release_orphans()
        state.ledger_saved(problem)
        assert state.memory.orphans.keys() == orphans


def test_an_object_made_again_under_an_orphans_name_is_no_orphan():
    bench = applied()
    bench.put(GRANT, orphan=True)
    bench.run()
    bench.put(GRANT, present=False, orphan=True)
    bench.put(GRANT)
    bench.run()
    bench.put(GRANT, present=False, watched=False)
    bench.restart()
    bench.run()
    assert not bench.stored


def test_a_failed_save_takes_back_no_row_of_an_entry_that_was_ours_before():
    bench = applied(GRANT)
    bench.put(group_acl("grant", "g", allow("t"), allow("u")))
    state = bench.state
    state.absorb()
    state.claim(0)
    state.ledger_saved(NO_ROOM)
    assert (set(state.ledger.holders), set(state.failed)) == ({GRANTED}, {acl("Group:g", "u")})


def test_an_object_stays_unsettled_while_a_write_of_its_own_has_failed():
    bench = applied(GRANT, ROLE)
    bench.refuse = {GRANTED, acl("Group:h", "u")}
    bench.put(GRANT, ROLE, present=False)
    bench.put(OTHER)
    bench.run()
    assert bench.state.unsettled == keys(GRANT, OTHER)


def test_a_rebuilt_ledger_is_complete():
    state = applied(GRANT).state
    state.ledger.set_incomplete(True)
    assert state.ledger.incomplete
    state.rebuild_ledger()
    assert not state.ledger.incomplete


def test_an_orphan_that_is_made_again_as_one_is_one_after_a_restart():
    bench = applied(GRANT)
    bench.put(GRANT, present=False, orphan=True)
    bench.put(GRANT, orphan=True)
    for _ in range(2):
        bench.resync()
        bench.run()
    bench.put(GRANT, present=False, watched=False)
    bench.restart()
    bench.run()
    assert bench.state.foreign == {GRANTED}


def test_on_kafka_an_acl_of_a_role_is_no_difference_from_a_rebuild():
    bench = Bench(theirs := acl("RedpandaRole:r", "t"))
    bench.run()
    assert bench.state.foreign == {theirs} and not any(bench.state.declared.policy.entries())


def test_a_tombstone_is_no_reason_to_write_until_its_entry_is_seen():
    bench = applied(ROLE, BOUND)
    bench.put(BOUND, present=False)
    bench.run()
    bench.restart()
    bench.run()
    assert (bench.writes, bench.state.ledger.holders[JOINED]) == ([("delete", JOINED)], (TOMBSTONE,))


def test_drift_is_reported_while_another_service_is_down():
    bench = applied(GRANT)
    bench.put(GRANT, reason="InSync", watched=False)
    bench.stored.clear()
    bench.restart(roles=DOWN)
    bench.run()
    assert bench.state.take_drift() == {GRANTED}


def test_a_ledger_that_is_read_again_does_not_bring_a_deleted_check_back():
    bench = applied(guard := assertion("guard", check("c", ["g"], "t", "denied")))
    rows, notes = ({name: text[part] for name, text in bench.texts.items()} for part in (0, 1))
    bench.put(guard, present=False)
    state = bench.state
    state.absorb()
    state.confirm_deleted(keys(guard))
    again = Ledger.parse("default", rows, notes)
    state.attach(again["cluster"], again)
    state.absorb()
    assert not state.claims()


def test_nothing_is_settled_if_a_service_was_first_listed_during_the_pass():
    bench = applied(GRANT)
    bench.restart(roles=DOWN)
    state = bench.state
    state.absorb()
    state.see_all("roles", set(), {}, 0)
    state.settle(keys(GRANT))
    assert Key.of(GRANT) in state.unsettled


def test_the_note_of_a_check_keeps_every_field():
    guard = assertion("guard", check("c", {"anyMemberOf": "g"}, "t-", "denied"))
    bench = applied(guard)
    before = bench.state.claims()
    bench.put(guard, present=False, watched=False)
    bench.restart()
    assert bench.state.claims() == before


def test_compiling_again_loses_no_edit():
    bench = applied()
    bench.put(GRANT)
    assert bench.state.recompile() and bench.state.changed == keys(GRANT)


def test_a_tenant_leaves_a_role_as_soon_as_a_look_up_shows_that_others_gave_it_more():
    bench = applied(ROLE, BOUND, tenants=[{"namespaces": ["default"], "topics": ["t"], "roles": ["r"]}])
    bench.stored.update(theirs := [acl("RedpandaRole:r", "pii"), THEIRS])
    bench.state.sending(theirs)
    bench.run()
    assert JOINED not in bench.stored


@pytest.mark.parametrize("lacking", ["its row in the ledger", "a look-up of an earlier write"])
def test_an_entry_is_not_written_without(lacking):
    bench = applied()
    bench.put(GRANT)
    state = bench.state
    state.absorb()
    if "look-up" in lacking:
        state.claim(0)
        state.sending([GRANTED])
    plan = decide(work_of(state, ()))
    assert (plan.held, list(plan.steps)) == ({GRANTED: PROGRESSING}, [])


def test_before_its_ledger_is_read_a_new_process_writes_and_reports_nothing():
    bench = applied(GRANT, OTHER)
    bench.state = state = ClusterState("default", bench.objects, 0)
    assert state.absorbed and state.usable == set()
    assert (state.ledger.connection, state.ledger.cluster_id) == ("default", "")
    for stored in bench.objects.values():
        state.update(stored)
    bench.put(OTHER, present=False, orphan=True)
    state.ledger_saved(NO_ROOM)
    state.release_orphans()
    state.absorb()
    assert (decide(work_of(state, ())).held, state.take_drift()) == ({GRANTED: PROGRESSING}, set())


SECOND_LOOKS = {
    "a resync": lambda state: state.resync(),
    "an object is lost": lambda state: state.set_absent(keys(OTHER), LOST),
    "an orphan is released": lambda state: state.release_orphans(),
}


@pytest.mark.parametrize("event", SECOND_LOOKS.values(), ids=SECOND_LOOKS)
def test_an_object_is_looked_at_again_and_no_other_loses_its_turn(event):
    bench = applied(GRANT, OTHER)
    bench.put(OTHER, present=False, orphan=True)
    bench.put(ROLE)
    bench.put(ROLE, present=False)
    state = bench.state
    state.absorb()
    state.settle(keys(OTHER))
    event(state)
    assert state.unsettled >= keys(OTHER, ROLE)


def test_an_object_counts_as_absent_only_while_it_is_gone_and_has_entries_or_checks():
    guard = assertion("guard", check("c", ["g"], "x", "denied"))
    bench = applied(GRANT, OTHER, BOUND, ROLE, guard)
    bench.put(GRANT, BOUND, guard, present=False)
    bench.put(OTHER)
    bench.run(lost=[GRANT, BOUND, guard])
    assert bench.state.absent.keys() == keys(GRANT, BOUND, guard)
    bench.put(GRANT, binding("heir", "r", "Group:g"))
    bench.state.resync()
    bench.run(lost=[GRANT, BOUND, guard])
    assert bench.state.absent.keys() == keys(guard)


def test_a_deletion_that_is_finished_says_nothing_of_the_rows_of_a_ledger_that_is_taken_over_later():
    bench = applied(GRANT)
    bench.put(GRANT, present=False)
    bench.run()
    bench.stored.add(GRANTED)
    bench.resync()
    assert bench.state.foreign == {GRANTED}
    bench.state.take_over(applied(GRANT).state.ledger)
    assert not bench.state.foreign
    bench.run(lost=[GRANT])
    assert bench.stored == {GRANTED}


def being_deleted(bench, body):
    """A finalizer still keeps it."""
    bench.objects[Key.of(body)] = seen = dataclasses.replace(bench.objects[Key.of(body)], deleting=True)
    bench.state.update(seen)


ONLY_T = [{"namespaces": ["default"], "topics": ["t"]}]


@pytest.mark.parametrize("spec", [{}, {"tenants": ONLY_T}], ids=["released", "revoked"])
def test_an_orphan_that_waits_for_its_finalizer_leaves_no_note(spec):
    bench = applied(**spec)
    bench.put(GRANT, orphan=True)
    bench.run()
    being_deleted(bench, GRANT)
    bench.run()
    assert Key.of(GRANT) not in bench.state.ledger.noted
    bench.state.unsettled.add(Key.of(GRANT))
    bench.run()
    assert Key.of(GRANT) not in bench.state.ledger.noted and bool(bench.stored) == (not spec)


def test_an_orphans_rows_and_its_note_leave_the_ledger_in_one_write():
    bench = applied()
    bench.put(GRANT, orphan=True)
    bench.run()
    bench.put(GRANT, present=False, orphan=True)
    state = bench.state
    state.release_orphans()
    state.write_notes()
    assert Key.of(GRANT) not in {*state.ledger.rows, *state.ledger.noted}


@pytest.mark.parametrize("leads", [True, False])
def test_the_annotation_of_an_orphans_successor_outlasts_the_orphan(leads):
    bench = applied(tenants=ONLY_T)
    bench.put(GRANT, present=False, orphan=True)
    bench.put(GRANT, orphan=True)
    bench.run() if leads else bench.state.leave_to_leader()
    bench.put(redpanda())
    bench.run()
    bench.put(GRANT, present=False, watched=False)
    bench.restart()
    bench.run()
    assert bench.state.foreign == {GRANTED}


def test_a_follower_that_comes_to_lead_revokes_what_an_orphans_successor_had():
    bench = applied(GRANT)
    bench.put(GRANT, present=False, orphan=True)
    bench.put(GRANT)
    bench.put(GRANT, reason="InSync", watched=False)  # a change of the status alone is no update
    bench.state.leave_to_leader()
    bench.put(GRANT, present=False)
    bench.run()
    assert not bench.stored


@pytest.mark.parametrize("has_rows", [True, False])
def test_a_follower_keeps_an_orphan_that_waits_for_its_finalizer_only_while_it_has_rows(has_rows):
    bench = applied(*[GRANT] * has_rows)
    bench.put(GRANT, orphan=True)
    being_deleted(bench, GRANT)
    state = bench.state
    state.leave_to_leader()
    assert bool(state.memory.orphans) == has_rows
    state.absorb()
    state.write_notes()
    assert (Key.of(GRANT) in state.ledger.noted) == has_rows


def test_an_orphaned_role_is_never_deleted_even_with_its_successor():
    bench = applied(ROLE)
    bench.put(ROLE, present=False, orphan=True)
    bench.put(ROLE)
    bench.run()
    bench.put(ROLE, present=False)
    bench.run()
    assert bench.stored == {BrokerRole("RedpandaRole:r")}


def test_an_edit_of_the_connection_that_changes_no_address_keeps_the_settings():
    bench = applied()
    known = bench.state.reading.settings
    bench.put(redpanda(resyncInterval="2m"))
    assert known and bench.state.reading.settings == known


def test_while_the_broker_is_down_a_new_process_takes_its_rows_to_be_there_but_not_its_tombstones():
    bench = applied(GRANT, ROLE, BOUND)
    bench.put(BOUND, present=False)
    bench.run()
    bench.restart(acls=DOWN, roles=DOWN)
    bench.state.absorb()
    assert (bench.state.reading.present, bench.state.absent) == (bench.stored, {})


def test_a_new_login_asks_for_a_pass():
    state = applied(GRANT).state
    state.distrust("other")
    assert not state.absorbed


def test_a_new_process_goes_on_watching_for_a_late_write_that_has_landed_once():
    bench = applied(ROLE, BOUND)
    bench.put(BOUND, present=False)
    bench.run()
    for see in (bench.restart, bench.resync):
        bench.stored.add(JOINED)
        see()
        bench.run()
        assert JOINED not in bench.stored


def test_an_entry_whose_write_is_in_doubt_has_not_drifted():
    state = applied(GRANT).state
    state.sending([GRANTED])
    state.see([GRANTED], set())
    assert not state.take_drift()


def test_only_an_entry_that_is_both_wanted_and_ours_can_drift():
    bench = applied(GRANT, OTHER, foreign=[GRANTED], tenants=[{"namespaces": ["default"], "topics": ["t", "u"]}])
    bench.put(OTHER, present=False)
    bench.stored.clear()
    bench.resync()
    bench.state.absorb()
    assert not bench.state.take_drift()


def test_an_entry_with_a_tombstone_drifts_like_any_other():
    bench = applied(ROLE, BOUND)
    for present in (False, True):
        bench.put(BOUND, present=present, reason="InSync")
        bench.run()
    bench.stored.remove(JOINED)
    bench.restart()
    bench.run()
    assert bench.state.take_drift() == {JOINED}


def test_a_refused_delete_stays_owed_though_the_broker_does_not_show_the_entry():
    bench = applied(GRANT)
    bench.stored.clear()
    bench.resync()
    bench.refuse = {GRANTED}
    bench.put(GRANT, present=False)
    bench.run()
    assert bench.state.ours.surplus_of(Key.of(GRANT)) == {GRANTED}


def test_a_listing_that_lacks_an_entry_again_does_not_prolong_the_wait_for_a_late_write():
    bench = applied()
    bench.refuse = {GRANTED}
    bench.put(GRANT)
    bench.run()
    bench.resync()
    bench.refuse = set()
    bench.put(GRANT, present=False)
    bench.run()
    assert not bench.state.ledger.rows


def test_an_orphan_that_is_made_again_as_one_is_released_only_once():
    bench = applied(GRANT)
    bench.put(GRANT, present=False, orphan=True)
    bench.put(GRANT, orphan=True)
    bench.run()
    assert not bench.state.memory.orphans


def test_an_object_that_is_annotated_and_in_sync_does_not_end_its_own_release():
    bench = applied()
    bench.put(GRANT, orphan=True, reason="InSync")
    bench.run()
    being_deleted(bench, GRANT)
    bench.put(GRANT, present=False, orphan=True, reason="InSync")
    bench.run()
    assert bench.state.foreign == {GRANTED}


@pytest.mark.parametrize(("change", "same"), [({"secretName": "other"}, True), ({"clusterId": "other"}, False)])
def test_on_cloud_the_settings_belong_to_the_cluster_and_not_to_the_login(change, same):
    def addresses(**more):
        urls = dict.fromkeys(["tokenUrl", "controlPlaneUrl"], "https://127.0.0.1:1")
        body = manifest("ClusterConnection", "default", cloud={"clusterId": "c", "secretName": "s"} | urls | more)
        return KnownSettings.of(Resource.parse(body).spec, None, [], [], False).addresses

    assert (addresses(**change) == addresses()) == same


def test_the_known_settings_have_only_what_a_cluster_reports():
    settings = [KnownSettings.of(None, Oidc(manage=manage), [], [], False) for manage in (True, False)]
    assert settings[0] == settings[1] and KnownSettings.of(None, None, [], [], False).oidc is None


def test_an_entry_that_moves_to_another_object_keeps_its_row_until_the_other_has_one():
    bench = applied(GRANT)
    bench.put(GRANT, present=False)
    bench.put(group_acl("heir", "g", allow("t")))
    state = bench.state
    state.absorb()
    state.confirm_deleted(keys(GRANT))
    state.drop_spent_rows()
    assert state.ledger.holders == {GRANTED: (Key.of(GRANT),)}


def test_removing_a_member_does_not_shorten_the_wait_for_its_unanswered_create():
    bench = applied(ROLE)
    bench.time_out = {JOINED}
    bench.put(BOUND)
    bench.run()
    bench.time_out = set()
    bench.put(BOUND, present=False)
    bench.run()
    bench.resync(LATE_WRITE_SECONDS - 1)
    bench.run()
    assert bench.state.ledger.holders[JOINED] == (TOMBSTONE,)


def test_a_role_that_is_deleted_stays_for_a_binding_that_names_it_on_the_broker():
    bench = applied(ROLE, binding("b", "r", "Group:g", kind="BrokerRole"))
    bench.put(ROLE, present=False)
    bench.run()
    assert (bench.stored, bench.state.unsettled) == ({BrokerRole("RedpandaRole:r"), JOINED}, set())


def test_until_the_acls_are_listed_nothing_is_written_to_any_service():
    bench = applied(ROLE, BOUND)
    bench.put(BOUND, present=False, watched=False)
    bench.restart(acls=DOWN)
    assert (bench.run().held[JOINED], bench.writes) == (DOWN, [])
    state = bench.state
    state.distrust(None)
    state.see_all("roles", {BrokerRole("RedpandaRole:r"), JOINED}, {}, 0)
    state.absorb()
    assert decide(work_of(state, ())).held.get(JOINED) == PROGRESSING


def test_a_service_that_is_down_keeps_no_row_from_the_entries_of_another_and_gets_none_itself():
    bench = applied()
    bench.restart(roles=DOWN)
    bench.resync(roles=DOWN, registry=DOWN)
    bench.put(group_acl("grant", "g", allow("t"), allow("s", type="subject")))
    bench.run()
    assert bench.stored == bench.state.ledger.holders.keys() == {GRANTED}


def test_an_entry_whose_delete_is_confirmed_is_owed_no_longer():
    bench = applied(GRANT)
    bench.put(GRANT, present=False)
    state = bench.state
    state.absorb()
    state.confirm_deleted(keys(GRANT))
    state.sent("delete", [GRANTED])
    state.see([GRANTED], set())
    assert not work_of(state, ()).surplus


def test_an_entry_that_two_objects_had_is_deleted_once_and_leaves_no_row():
    bench = applied(*(both := [GRANT, group_acl("twin", "g", allow("t"))]))
    bench.put(*both, present=False)
    bench.run()
    assert (bench.writes, bench.state.ledger.holders) == ([("delete", GRANTED)], {})


def test_a_tombstone_ends_though_its_entry_is_kept_for_a_lost_object():
    bench = applied(ROLE, BOUND)
    for present in (False, True):
        bench.put(BOUND, present=present)
        bench.run()
    bench.put(BOUND, present=False)
    bench.resync(LATE_WRITE_SECONDS)
    bench.run(lost=[BOUND])
    assert bench.state.ledger.holders[JOINED] == (Key.of(BOUND),)


def test_an_entry_that_a_new_process_creates_and_that_is_still_wanted_gets_no_tombstone():
    bench = applied(GRANT)
    bench.stored.clear()
    bench.restart()
    bench.run()
    assert bench.state.ledger.holders == {GRANTED: (Key.of(GRANT),)}


def test_an_orphan_that_is_replaced_unseen_is_released_and_a_live_one_is_not():
    bench = applied()
    bench.put(GRANT, orphan=True)
    bench.run()
    assert not bench.state.memory.orphans and bench.state.ledger.holders.keys() == {GRANTED}
    old = bench.objects[Key.of(GRANT)]
    bench.objects[Key.of(GRANT)] = Stored(Resource.parse(group_acl("grant", "h", allow("u"))), "another")
    bench.state.update(old)
    bench.run()
    assert bench.state.foreign == {GRANTED}


def test_a_follower_learns_of_an_orphan_from_the_object_that_waits_for_its_finalizer():
    bench = applied(GRANT)
    bench.put(GRANT, present=False, orphan=True)
    last = Resource.parse(group_acl("grant", "g"))
    bench.objects[Key.of(GRANT)] = Stored(last, "another", deleting=True, orphan=True)
    bench.state.leave_to_leader()
    assert bench.state.memory.orphans == {Key.of(GRANT): last}


def test_the_note_of_an_orphan_stays_through_restarts_until_it_can_be_released():
    bench = applied()
    bench.put(GRANT, orphan=True)
    bench.run()
    bench.put(redpanda(), GRANT, present=False, watched=False)
    bench.restart()
    bench.run(lost=[GRANT])
    bench.put(redpanda(), watched=False)
    bench.restart()
    bench.run()
    assert bench.state.foreign == {GRANTED}


def test_while_another_object_is_lost_a_deleted_role_still_stays_for_someone_elses_member():
    bench = applied(ROLE, GRANT, foreign=[JOINED])
    bench.put(ROLE, GRANT, present=False)
    bench.run(lost=[GRANT])
    assert bench.stored == {GRANTED, JOINED, BrokerRole("RedpandaRole:r")}


def test_a_lost_role_neither_claims_nor_removes_a_member_that_someone_else_added():
    bench = applied(ROLE, foreign=[JOINED])
    bench.put(ROLE, present=False)
    bench.run(lost=[ROLE])
    assert (bench.writes, bench.state.foreign) == ([], {JOINED})


def test_a_tenant_is_judged_again_when_what_others_put_on_its_role_becomes_foreign():
    tenants = [{"namespaces": ["default"], "roles": ["r"]}, {"namespaces": ["platform"], "unrestricted": True}]
    state = applied(role("r"), tenants=tenants).state
    state.sending(theirs := [acl("RedpandaRole:r", "pii"), THEIRS])
    for entry in theirs:
        state.see([entry], {entry})
        assert not state.absorbed
    state.absorb()
    assert state.declared.compiled[Key.of(ROLE)].problem.reason == "OutsideLimits"


def test_a_ledger_that_is_taken_over_unsettles_every_object():
    state = applied(GRANT).state
    state.take_over(Ledger("old", "cluster"))
    assert state.unsettled == keys(GRANT, redpanda())


def test_a_new_process_goes_by_the_clock_that_it_is_given():
    bench = applied(group_acl("grant", "g", allow("t"), expiresAt=timestamp(10)))
    bench.restart()
    bench.run()
    assert (bench.stored, bench.writes) == ({GRANTED}, [])


@pytest.mark.parametrize(("reason", "orphans"), [("Progressing", keys(GRANT)), ("InSync", set())])
def test_a_follower_forgets_an_orphan_once_its_successor_is_in_sync(reason, orphans):
    bench = applied(GRANT)
    bench.put(GRANT, present=False, orphan=True)
    bench.put(GRANT, reason=reason)
    assert bench.state.memory.orphans.keys() == orphans
