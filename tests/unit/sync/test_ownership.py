"""Which entries become ours, which stop being so, and what a tombstone watches for."""

import pytest

from gbac.policy.entries import BrokerRole, Member
from gbac.resources.objects import Key
from gbac.sync import placement
from gbac.sync.ledger import TOMBSTONE
from gbac.sync.reading import LATE_WRITE_SECONDS, LOST_UPDATE_SECONDS
from gbac.sync.stored import TAKE_OVER_LEDGER
from gbac.text import timestamp
from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, redpanda, role
from tests.unit.sync.bench import CONNECTION, annotated, applied, on_both_targets, within
from tests.unit.sync.servers import DOWN, HANGS, UNSUPPORTED

GRANT, GRANTED = group_acl("grant", "g", allow("t")), acl("Group:g", "t")
HEIR = group_acl("heir", "g", allow("t"))
ROLE, BOUND = role("r", allow("t")), binding("b", "r", "Group:g")
THE_ROLE, JOINED = BrokerRole("RedpandaRole:r"), Member("RedpandaRole:r", "Group:g")
FENCE, FENCED = group_acl("fence", "g", deny("t")), acl("Group:g", "t", permission="deny")
TENANTS = [{"namespaces": ["default"], "topics": ["t"], "roles": ["r"]}]


# The table


def test_an_entry_is_recorded_before_it_is_written():
    bench, rows = applied(), []
    bench.broker.after_write = lambda: rows.append(dict(bench.ledger.holders))
    bench.put(GRANT)
    bench.run()
    assert rows == [{GRANTED: (Key.of(GRANT),)}]


def test_an_unrestricted_object_adopts_what_someone_else_made():
    bench = applied(GRANT, unmanaged=[GRANTED])
    bench.delete(GRANT)
    bench.run()
    assert bench.broker.writes == [("delete", GRANTED)]


def test_a_role_that_someone_made_since_the_last_listing_is_not_ours():
    bench = applied()
    bench.broker.entries.add(THE_ROLE)
    for change in (bench.put, bench.delete):
        change(ROLE)
        bench.run()
    assert bench.broker.entries == {THE_ROLE}


def test_a_tenant_does_not_come_to_own_what_someone_made_since_the_last_listing():
    bench = applied(tenants=TENANTS)
    bench.broker.entries.add(GRANTED)
    for change in (bench.put, bench.delete):
        change(GRANT)
        bench.run()
    assert (bench.broker.entries, bench.broker.writes) == ({GRANTED}, [])


def test_a_tenant_adopts_no_deny_and_deletes_only_what_it_made():
    bench = applied(unmanaged=[FENCED], tenants=[{"namespaces": ["default"], "topics": ["t", "u"]}])
    for change in (bench.put, bench.delete):
        change(group_acl("x", "g", deny("t"), allow("u")))
        bench.run()
    assert bench.broker.writes == [("create", acl("Group:g", "u")), ("delete", acl("Group:g", "u"))]


def test_a_tenant_shares_an_entry_that_is_ours_already():
    tenants = [*TENANTS, {"namespaces": ["platform"], "unrestricted": True}]
    bench = applied(platforms := within("platform", GRANT), tenants=tenants)
    bench.put(GRANT)
    bench.run()
    bench.delete(platforms)
    bench.run()
    assert (bench.broker.writes, bench.ledger.holders) == ([], {GRANTED: (Key.of(GRANT),)})


def test_a_stalled_binding_adopts_no_deny_that_is_like_its_copy():
    bench = applied(role("r", allow("u"), deny("t")), BOUND, unmanaged=[FENCED])
    bench.put(binding("b", "Not Valid", "Group:g"))
    bench.run()
    bench.remove(BOUND)
    bench.run()
    assert bench.access == {FENCED}


def test_an_entry_that_was_removed_since_the_last_listing_is_created_and_not_adopted():
    bench = applied(unmanaged=[GRANTED])
    bench.broker.entries.clear()
    bench.put(GRANT)
    bench.run()
    assert bench.broker.writes == [("create", GRANTED)]


def test_an_entry_stays_unmanaged_if_its_adoption_cannot_be_saved():
    bench = applied(unmanaged=[GRANTED])
    bench.api.faults = {"PUT": 403}
    bench.put(GRANT)
    bench.run()
    assert (bench.unmanaged, bench.says(GRANT)) == ({GRANTED}, ("Reconciling", "ApiServerFailed"))


def test_a_service_that_is_down_keeps_no_row_from_the_entries_of_another_and_gets_none_itself():
    bench = applied()
    bench.restart(roles=DOWN, registry=DOWN)
    bench.put(group_acl("grant", "g", allow("t"), allow("s", type="subject")))
    bench.run()
    assert bench.broker.entries == bench.ledger.holders.keys() == {GRANTED}


def test_a_tenants_role_gets_no_row_until_each_service_has_been_tried():
    bench = applied(tenants=TENANTS)
    bench.restart(registry=HANGS)
    bench.put(GRANT, ROLE)
    bench.run()
    assert bench.ledger.holders.keys() == {GRANTED}
    bench.broker.faults["registry"] = DOWN
    bench.run()
    assert THE_ROLE in bench.ledger.holders


def test_an_objects_note_is_saved_before_its_rows():
    bench, seen = applied(), set()
    bench.on_decision = lambda facts, _: seen.add((key in facts.saved.notes, key in facts.saved.rows))
    key = Key.of(GRANT)
    bench.put(group_acl("grant", "g", allow("t"), expiresAt=timestamp(10)))
    bench.run()
    assert seen == {(False, False), (True, False), (True, True)}


# Handing over, and forgetting


def test_an_entry_that_moves_to_another_object_is_not_written_and_keeps_its_row_until_the_other_has_one():
    bench, owners = applied(GRANT), []
    bench.on_decision = lambda facts, _: owners.append([key.name for key in facts.saved.owners(GRANTED)])
    bench.delete(GRANT)
    bench.put(HEIR)
    bench.run()
    assert (bench.broker.writes, owners[-1]) == ([], ["heir"])
    assert ["grant", "heir"] in owners and all(owners)


def test_an_entry_that_two_objects_had_is_deleted_once_and_leaves_no_row():
    bench = applied(GRANT, HEIR)
    bench.delete(GRANT, HEIR)
    bench.run()
    assert (bench.broker.writes, bench.ledger.holders) == ([("delete", GRANTED)], {})


def test_an_entry_made_by_hand_after_a_clean_revocation_is_left_alone():
    bench = applied(GRANT)
    bench.delete(GRANT)
    bench.run()
    bench.broker.entries.add(GRANTED)
    bench.resync()
    assert bench.unmanaged == {GRANTED}


def test_an_entry_that_the_broker_does_not_show_is_deleted_all_the_same():
    bench = applied(GRANT)
    bench.broker.entries.clear()
    bench.broker.drop = {GRANTED}
    bench.delete(GRANT)
    bench.resync()
    assert (bench.decision.gaps.surplus, bench.exists(GRANT)) == ({GRANTED}, True)


def test_an_entry_whose_create_was_refused_leaves_no_tombstone():
    bench = applied()
    bench.broker.refuse = {GRANTED}
    bench.put(GRANT)
    bench.run()
    bench.resync()
    bench.delete(GRANT)
    bench.run()
    assert not bench.ledger.rows and not bench.exists(GRANT)


def test_a_failed_save_takes_back_no_row_of_an_entry_that_was_ours_before():
    bench = applied(GRANT)
    bench.api.faults = {"PUT": 403}
    bench.put(group_acl("grant", "g", allow("t"), allow("u")))
    assert (set(bench.run().held), set(bench.ledger.holders)) == ({acl("Group:g", "u")}, {GRANTED})


def test_a_quota_stops_only_the_grants_that_do_not_fit(monkeypatch):
    monkeypatch.setattr(placement, "_SHARD_CHARACTERS", 1000)
    bench = applied(GRANT)
    bench.api.quota = 1
    bench.put(large := group_acl("large", "h", *(allow(f"u{number}") for number in range(100))))
    held = bench.run().held
    assert {why.message for why in held.values()} == {"the ledger could not be saved: exceeded quota"}
    assert 1 < len(bench.broker.entries) == 101 - len(held)
    bench.put(FENCE, assertion("guard", check("c", ["g"], "x", "denied")))
    bench.delete(GRANT)
    bench.run(2)
    assert FENCED in bench.broker.entries and GRANTED not in bench.broker.entries
    bench.delete(large)
    bench.put(group_acl("small", "g", allow("v")))
    bench.run(15)
    assert bench.broker.entries == {FENCED, acl("Group:g", "v")} and bench.decision.is_saved
    assert [shard.count for shard in bench.ledger.shards.values()] == [1]


# Tombstones


def after_an_unanswered_create(body, entry, *others):
    bench = applied(*others)
    bench.broker.time_out = {entry}
    bench.put(body)
    bench.run()
    bench.broker.time_out = set()
    return bench


def test_a_create_that_lands_late_is_deleted_again_until_it_no_longer_can():
    bench = after_an_unanswered_create(GRANT, GRANTED)
    bench.delete(GRANT)
    for later, stays in ((1, False), (LATE_WRITE_SECONDS - 10, False), (10, True)):
        bench.run(later)
        bench.resync()
        bench.broker.entries.add(GRANTED)
        bench.resync()
        assert (GRANTED in bench.broker.entries) == stays
    assert not bench.ledger.rows


def test_the_next_leader_knows_of_an_unanswered_create_until_it_lists_that_service():
    bench = after_an_unanswered_create(GRANT, GRANTED)
    bench.restart()
    bench.delete(GRANT)
    bench.resync()
    assert bench.ledger.holders == {GRANTED: (TOMBSTONE,)}
    bench.resync(acls=DOWN)
    bench.run(LATE_WRITE_SECONDS)
    assert bench.ledger.holders
    bench.resync()
    assert not bench.ledger.holders


def test_a_row_that_another_process_may_be_writing_leaves_a_tombstone():
    bench = applied()
    bench.broker.refuse = {GRANTED}
    bench.put(GRANT)
    bench.run()
    bench.broker.refuse = set()
    bench.remove(GRANT, watched=False)
    bench.restart()
    bench.broker.entries.add(GRANTED)
    bench.resync()
    assert not bench.broker.entries


def test_an_entry_that_a_new_process_creates_has_a_tombstone_only_while_another_may_be_writing_it():
    bench = applied(GRANT)
    bench.broker.entries.clear()
    bench.restart()
    assert bench.ledger.holders == {GRANTED: (Key.of(GRANT), TOMBSTONE)}
    bench.run(LATE_WRITE_SECONDS + 60)
    assert bench.ledger.holders == {GRANTED: (Key.of(GRANT),)}


def after_a_member_has_left(*others):
    bench = applied(ROLE, BOUND, *others)
    bench.delete(BOUND)
    bench.run()
    return bench


@pytest.mark.parametrize(("later", "stays"), [(LOST_UPDATE_SECONDS - 1, False), (LOST_UPDATE_SECONDS, True)])
def test_a_member_that_is_written_back_soon_after_its_removal_is_removed_again(later, stays):
    bench = after_a_member_has_left()
    bench.run(later)
    bench.resync()
    bench.broker.entries.add(JOINED)
    bench.resync()
    assert (JOINED in bench.broker.entries) == stays


def test_removing_a_member_does_not_shorten_the_wait_for_its_unanswered_create():
    bench = after_an_unanswered_create(BOUND, JOINED, ROLE)
    bench.delete(BOUND)
    bench.run(LATE_WRITE_SECONDS - 2)
    bench.resync()
    assert bench.ledger.owners(JOINED) == (TOMBSTONE,)


def test_a_tombstone_is_no_reason_to_write_until_its_entry_is_seen():
    bench = after_a_member_has_left()
    bench.restart()
    assert (bench.broker.writes, bench.ledger.owners(JOINED)) == ([("delete", JOINED)], (TOMBSTONE,))


def test_a_new_process_goes_on_watching_for_a_late_write_that_has_landed_once():
    bench = after_a_member_has_left()
    for look in (bench.restart, bench.resync):
        bench.broker.entries.add(JOINED)
        look()
        assert JOINED not in bench.broker.entries


def test_while_the_broker_is_down_a_new_process_takes_its_rows_to_be_there_but_not_its_tombstones():
    bench = after_a_member_has_left(GRANT)
    bench.restart(acls=DOWN, roles=DOWN)
    assert (set(bench.facts.reading.present), bench.facts.goal.absent) == (bench.broker.entries, set())


def test_a_tombstone_ends_though_its_entry_stays_for_a_lost_object():
    bench = after_a_member_has_left()
    bench.put(BOUND)
    bench.run()
    bench.lose(BOUND)
    bench.run(LOST_UPDATE_SECONDS)
    bench.resync()
    assert bench.ledger.owners(JOINED) == (Key.of(BOUND),)


def test_nothing_is_created_under_a_tombstones_row():
    bench = after_a_member_has_left()
    bench.api.faults = {"PUT": 403}
    bench.put(BOUND)
    assert bench.run(1).held[JOINED].reason == "ApiServerFailed" and not bench.members


def test_a_member_that_came_back_under_a_tombstones_row_is_revoked_with_its_binding():
    bench = after_a_member_has_left()
    bench.api.faults = {"PUT": 403}
    bench.broker.entries.add(JOINED)
    bench.put(BOUND)
    bench.run(1)
    bench.broker.refuse = {JOINED}
    bench.delete(BOUND)
    bench.run(1)
    assert bench.exists(BOUND), "its finalizer stays while the member does"
    bench.broker.refuse = set()
    bench.resync()
    assert not bench.members and not bench.exists(BOUND)


# A role that others use


@pytest.mark.parametrize("theirs", [JOINED, acl("RedpandaRole:r", "s", type="subject")])
def test_a_role_that_has_just_been_given_someone_elses_entry_stays_until_it_is_empty(theirs):
    bench = applied(ROLE)
    bench.broker.entries.add(theirs)
    bench.delete(ROLE)
    bench.run()
    assert (bench.broker.entries, bench.ledger.holders) == ({theirs, THE_ROLE}, {THE_ROLE: (TOMBSTONE,)})
    assert not bench.exists(ROLE)
    bench.broker.entries.remove(theirs)
    bench.resync()
    assert not (bench.broker.entries or bench.ledger.rows)


def test_a_role_that_is_deleted_stays_for_a_binding_that_names_it_on_the_broker():
    bench = applied(ROLE, bound := binding("b", "r", "Group:g", kind="BrokerRole"))
    bench.delete(ROLE)
    bench.run()
    assert (bench.broker.entries, bench.exists(ROLE)) == ({THE_ROLE, JOINED}, False)
    assert bench.says(bound) == ("Ready", "InSync")


def test_a_role_is_not_left_for_a_rule_that_was_seen_on_it_before_its_service_failed():
    bench = applied(role("r"), unmanaged=[theirs := acl("RedpandaRole:r", "s", type="subject")])
    bench.broker.entries.remove(theirs)
    bench.resync(registry=DOWN)
    bench.delete(role("r"))
    bench.run()
    bench.resync()
    assert not bench.broker.entries


@pytest.mark.parametrize("unmanaged", [[], [acl("RedpandaRole:r", "s", type="subject")]])
def test_a_roles_deletion_does_not_wait_for_a_registry_without_an_acl_api(unmanaged):
    bench = applied(role("r"), unmanaged=unmanaged)
    bench.resync(registry=UNSUPPORTED)
    bench.delete(role("r"))
    bench.run()
    assert not bench.exists(ROLE) and (THE_ROLE in bench.broker.entries) == bool(unmanaged)


# A ledger that is lost


def lose_the_ledger(bench):
    bench.stop()
    bench.api.config_maps.clear()


def test_a_rebuilt_ledger_owns_what_tenants_and_newly_expired_objects_had_but_no_role():
    ending = group_acl("ending", "h", allow("t"), expiresAt=timestamp(10))
    ended = group_acl("ended", "i", allow("t"), expiresAt=timestamp(0))
    bench = applied(GRANT, ending, ended, role("r"), tenants=TENANTS)
    lose_the_ledger(bench)
    bench.broker.entries.add(theirs := acl("Group:i", "t"))
    bench.time_of_day = 10
    bench.restart()
    bench.delete(GRANT, role("r"))
    bench.run()
    assert bench.broker.entries == {theirs, THE_ROLE}
    assert ("default", "LedgerLost") in bench.api.events


@on_both_targets
def test_a_rebuilt_ledger_owns_what_a_role_gave_its_members_though_both_are_being_deleted(target):
    bench = applied(body := role("r", allow("u"), deny("t")), BOUND, target=target)
    lose_the_ledger(bench)
    bench.delete(body, BOUND)
    bench.restart()
    assert bench.broker.entries <= {THE_ROLE}


@pytest.mark.parametrize(("rule", "leaves"), [(allow("t"), True), (deny("t"), False)])
def test_a_rebuilt_ledger_gives_a_tenant_no_deny_nor_a_member_of_a_role_that_has_one(rule, leaves):
    bench = applied(FENCE, role("r", rule), BOUND, tenants=TENANTS)
    lose_the_ledger(bench)
    bench.restart()
    bench.delete(FENCE, BOUND)
    bench.run()
    assert FENCED in bench.unmanaged and (JOINED not in bench.broker.entries) == leaves


def test_a_ledger_is_rebuilt_once_each_service_was_tried_and_a_tenant_gets_no_member_unless_all_answered():
    bench = applied(GRANT, ROLE, BOUND, tenants=TENANTS)
    lose_the_ledger(bench)
    bench.restart(registry=HANGS)
    assert not bench.api.config_maps
    bench.broker.faults["registry"] = DOWN
    bench.run()
    assert bench.unmanaged == {THE_ROLE, JOINED}


def test_a_rebuilt_ledger_owns_nothing_of_an_orphan():
    bench = applied(GRANT)
    lose_the_ledger(bench)
    bench.delete(annotated(GRANT))
    bench.restart()
    assert (bench.unmanaged, bench.exists(GRANT)) == ({GRANTED}, False)


def test_a_ledger_that_lacks_a_shard_is_made_whole_and_keeps_its_other_rows(monkeypatch):
    monkeypatch.setattr(placement, "_SHARD_CHARACTERS", 500)
    bench = applied(large := group_acl("large", "g", *(allow(f"t{number}") for number in range(20))))
    bench.stop()
    del bench.api.config_maps[f"{bench.ledger.name}-1"]
    bench.restart()
    assert not (bench.ledger.incomplete or bench.unmanaged)
    bench.delete(large)
    bench.run()
    assert not bench.broker.entries


def test_a_ledger_that_someone_deletes_within_a_term_is_put_back_with_its_roles_and_tombstones():
    bench = after_a_member_has_left()
    before = dict(bench.ledger.holders)
    bench.api.config_maps.clear()
    bench.resync()
    assert bench.api.config_maps and bench.ledger.holders == before


def test_a_connection_that_observes_makes_no_ledger_and_writes_nothing():
    bench = applied(GRANT, mode="Observe")
    assert not (bench.api.config_maps or bench.broker.entries)


# Another cluster's ledger


def moved_to_another_cluster(*bodies):
    """The broker has the same entries under another id."""
    bench = applied(*bodies)
    bench.stop()
    bench.broker.id = "other"
    return bench


def test_another_clusters_ledger_starts_from_nothing_and_the_old_one_stays():
    bench = moved_to_another_cluster(GRANT)
    bench.remove(GRANT)
    bench.restart()
    assert (bench.ledger.cluster_id, bench.unmanaged) == ("other", {GRANTED})
    assert bench.status(redpanda()).fields["leftBehind"] == [{"clusterId": "cluster", "entries": 1}]


def test_a_ledger_that_is_taken_over_brings_its_rows_and_its_checks_and_then_goes():
    guard = assertion("guard", check("out", ["g"], "u", "denied"))
    bench = moved_to_another_cluster(guard, GRANT)
    bench.remove(guard, GRANT)
    bench.api.crds["AccessAssertion"] = "second"
    bench.put(annotated(redpanda(), TAKE_OVER_LEDGER, "cluster"), group_acl("more", "g", allow("u")))
    bench.restart()
    assert bench.run().held[acl("Group:g", "u")].reason == "HeldByCheck"
    assert (bench.broker.entries, list(bench.facts.ledgers)) == (set(), ["other"])


def test_rows_that_are_taken_over_stay_until_their_objects_deletion_is_confirmed_anew():
    bench = moved_to_another_cluster(GRANT)
    bench.restart()
    bench.delete(GRANT)
    bench.run()
    assert not (bench.broker.entries or bench.exists(GRANT))
    bench.broker.entries.add(GRANTED)
    bench.api.faults = {"customresourcedefinitions": 500}
    bench.put(annotated(redpanda(), TAKE_OVER_LEDGER, "cluster"))
    bench.run()
    assert (bench.broker.entries, bench.unmanaged) == ({GRANTED}, set())


def test_an_orphan_is_released_in_the_ledger_of_a_cluster_that_was_left_too():
    bench = moved_to_another_cluster(GRANT, group_acl("other", "g", allow("u")))
    bench.restart()
    bench.delete(annotated(GRANT))
    bench.run()
    assert [set(ledger.holders) for ledger in bench.facts.ledgers.values()] == [{acl("Group:g", "u")}] * 2
    assert not bench.exists(GRANT)


# The connection's note


def test_the_uids_of_the_crds_are_noted_but_a_new_one_only_when_none_of_its_kind_is_lost():
    bench = applied(GRANT)
    installation = bench.ledger.installation
    bench.stop()
    bench.remove(GRANT)
    bench.api.crds |= {"GroupACL": "second", "UserACL": "second"}
    bench.restart()
    crds = bench.ledger.note(CONNECTION).crds
    assert (crds["GroupACL"], crds["UserACL"], crds["Role"]) == ("first", "second", "first")
    assert installation and bench.ledger.installation == installation
    bench.put(GRANT)
    bench.run()
    assert bench.ledger.note(CONNECTION).crds["GroupACL"] == "second"
    assert bench.ledger.installation not in ("", installation)
