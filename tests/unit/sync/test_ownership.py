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
from tests.unit.sync.harness import CONNECTION, annotated, applied, on_both_targets, within
from tests.unit.sync.servers import DOWN, HANGS, UNSUPPORTED

GRANT, GRANTED = group_acl("grant", "g", allow("t")), acl("Group:g", "t")
HEIR = group_acl("heir", "g", allow("t"))
ROLE, BOUND = role("r", allow("t")), binding("b", "r", "Group:g")
THE_ROLE, JOINED = BrokerRole("RedpandaRole:r"), Member("RedpandaRole:r", "Group:g")
FENCE, FENCED = group_acl("fence", "g", deny("t")), acl("Group:g", "t", permission="deny")
TENANTS = [{"namespaces": ["default"], "topics": ["t"], "roles": ["r"]}]


# The table


def test_an_entry_is_recorded_before_it_is_written():
    harness, rows = applied(), []
    harness.broker.after_write = lambda: rows.append(dict(harness.ledger.holders))
    harness.put(GRANT)
    harness.run()
    assert rows == [{GRANTED: (Key.of(GRANT),)}]


def test_an_unrestricted_object_adopts_what_someone_else_made():
    harness = applied(GRANT, unmanaged=[GRANTED])
    harness.delete(GRANT)
    harness.run()
    assert harness.broker.writes == [("delete", GRANTED)]


def test_a_role_that_someone_made_since_the_last_listing_is_not_ours():
    harness = applied()
    harness.broker.entries.add(THE_ROLE)
    for change in (harness.put, harness.delete):
        change(ROLE)
        harness.run()
    assert harness.broker.entries == {THE_ROLE}


def test_a_tenant_does_not_come_to_own_what_someone_made_since_the_last_listing():
    harness = applied(tenants=TENANTS)
    harness.broker.entries.add(GRANTED)
    for change in (harness.put, harness.delete):
        change(GRANT)
        harness.run()
    assert (harness.broker.entries, harness.broker.writes) == ({GRANTED}, [])


def test_a_tenant_adopts_no_deny_and_deletes_only_what_it_made():
    harness = applied(unmanaged=[FENCED], tenants=[{"namespaces": ["default"], "topics": ["t", "u"]}])
    for change in (harness.put, harness.delete):
        change(group_acl("x", "g", deny("t"), allow("u")))
        harness.run()
    assert harness.broker.writes == [("create", acl("Group:g", "u")), ("delete", acl("Group:g", "u"))]


def test_a_tenant_shares_an_entry_that_is_ours_already():
    tenants = [*TENANTS, {"namespaces": ["platform"], "unrestricted": True}]
    harness = applied(platforms := within("platform", GRANT), tenants=tenants)
    harness.put(GRANT)
    harness.run()
    harness.delete(platforms)
    harness.run()
    assert (harness.broker.writes, harness.ledger.holders) == ([], {GRANTED: (Key.of(GRANT),)})


def test_a_stalled_binding_adopts_no_deny_that_is_like_its_copy():
    harness = applied(role("r", allow("u"), deny("t")), BOUND, unmanaged=[FENCED])
    harness.put(binding("b", "Not Valid", "Group:g"))
    harness.run()
    harness.remove(BOUND)
    harness.run()
    assert harness.access == {FENCED}


def test_an_entry_that_was_removed_since_the_last_listing_is_created_and_not_adopted():
    harness = applied(unmanaged=[GRANTED])
    harness.broker.entries.clear()
    harness.put(GRANT)
    harness.run()
    assert harness.broker.writes == [("create", GRANTED)]


def test_an_entry_stays_unmanaged_if_its_adoption_cannot_be_saved():
    harness = applied(unmanaged=[GRANTED])
    harness.api.faults = {"PUT": 403}
    harness.put(GRANT)
    harness.run()
    assert (harness.unmanaged, harness.says(GRANT)) == ({GRANTED}, ("Reconciling", "ApiServerFailed"))


def test_a_service_that_is_down_keeps_no_row_from_the_entries_of_another_and_gets_none_itself():
    harness = applied()
    harness.restart(roles=DOWN, registry=DOWN)
    harness.put(group_acl("grant", "g", allow("t"), allow("s", type="subject")))
    harness.run()
    assert harness.broker.entries == harness.ledger.holders.keys() == {GRANTED}


def test_a_tenants_role_gets_no_row_until_each_service_has_been_tried():
    harness = applied(tenants=TENANTS)
    harness.restart(registry=HANGS)
    harness.put(GRANT, ROLE)
    harness.run()
    assert harness.ledger.holders.keys() == {GRANTED}
    harness.broker.faults["registry"] = DOWN
    harness.run()
    assert THE_ROLE in harness.ledger.holders


def test_an_objects_note_is_saved_before_its_rows():
    harness, seen = applied(), set()
    harness.on_decision = lambda facts, _: seen.add((key in facts.saved.notes, key in facts.saved.rows))
    key = Key.of(GRANT)
    harness.put(group_acl("grant", "g", allow("t"), expiresAt=timestamp(10)))
    harness.run()
    assert seen == {(False, False), (True, False), (True, True)}


# Handing over, and forgetting


def test_an_entry_that_moves_to_another_object_is_not_written_and_keeps_its_row_until_the_other_has_one():
    harness, owners = applied(GRANT), []
    harness.on_decision = lambda facts, _: owners.append([key.name for key in facts.saved.owners(GRANTED)])
    harness.delete(GRANT)
    harness.put(HEIR)
    harness.run()
    assert (harness.broker.writes, owners[-1]) == ([], ["heir"])
    assert ["grant", "heir"] in owners and all(owners)


def test_an_entry_that_two_objects_had_is_deleted_once_and_leaves_no_row():
    harness = applied(GRANT, HEIR)
    harness.delete(GRANT, HEIR)
    harness.run()
    assert (harness.broker.writes, harness.ledger.holders) == ([("delete", GRANTED)], {})


def test_an_entry_made_by_hand_after_a_clean_revocation_is_left_alone():
    harness = applied(GRANT)
    harness.delete(GRANT)
    harness.run()
    harness.broker.entries.add(GRANTED)
    harness.resync()
    assert harness.unmanaged == {GRANTED}


def test_an_entry_that_the_broker_does_not_show_is_deleted_all_the_same():
    harness = applied(GRANT)
    harness.broker.entries.clear()
    harness.broker.drop = {GRANTED}
    harness.delete(GRANT)
    harness.resync()
    assert (harness.decision.gaps.surplus, harness.exists(GRANT)) == ({GRANTED}, True)


def test_an_entry_whose_create_was_refused_leaves_no_tombstone():
    harness = applied()
    harness.broker.refuse = {GRANTED}
    harness.put(GRANT)
    harness.run()
    harness.resync()
    harness.delete(GRANT)
    harness.run()
    assert not harness.ledger.rows and not harness.exists(GRANT)


def test_a_failed_save_takes_back_no_row_of_an_entry_that_was_ours_before():
    harness = applied(GRANT)
    harness.api.faults = {"PUT": 403}
    harness.put(group_acl("grant", "g", allow("t"), allow("u")))
    assert (set(harness.run().held), set(harness.ledger.holders)) == ({acl("Group:g", "u")}, {GRANTED})


def test_a_quota_stops_only_the_grants_that_do_not_fit(monkeypatch):
    monkeypatch.setattr(placement, "_SHARD_CHARACTERS", 1000)
    harness = applied(GRANT)
    harness.api.quota = 1
    harness.put(large := group_acl("large", "h", *(allow(f"u{number}") for number in range(100))))
    held = harness.run().held
    assert {why.message for why in held.values()} == {"the ledger could not be saved: exceeded quota"}
    assert 1 < len(harness.broker.entries) == 101 - len(held)
    harness.put(FENCE, assertion("guard", check("c", ["g"], "x", "denied")))
    harness.delete(GRANT)
    harness.run(2)
    assert FENCED in harness.broker.entries and GRANTED not in harness.broker.entries
    harness.delete(large)
    harness.put(group_acl("small", "g", allow("v")))
    harness.run(15)
    assert harness.broker.entries == {FENCED, acl("Group:g", "v")} and harness.decision.is_saved
    assert [shard.count for shard in harness.ledger.shards.values()] == [1]


# Tombstones


def after_an_unanswered_create(body, entry, *others):
    harness = applied(*others)
    harness.broker.time_out = {entry}
    harness.put(body)
    harness.run()
    harness.broker.time_out = set()
    return harness


def test_a_create_that_lands_late_is_deleted_again_until_it_no_longer_can():
    harness = after_an_unanswered_create(GRANT, GRANTED)
    harness.delete(GRANT)
    for later, stays in ((1, False), (LATE_WRITE_SECONDS - 10, False), (10, True)):
        harness.run(later)
        harness.resync()
        harness.broker.entries.add(GRANTED)
        harness.resync()
        assert (GRANTED in harness.broker.entries) == stays
    assert not harness.ledger.rows


def test_the_next_leader_knows_of_an_unanswered_create_until_it_lists_that_service():
    harness = after_an_unanswered_create(GRANT, GRANTED)
    harness.restart()
    harness.delete(GRANT)
    harness.resync()
    assert harness.ledger.holders == {GRANTED: (TOMBSTONE,)}
    harness.resync(acls=DOWN)
    harness.run(LATE_WRITE_SECONDS)
    assert harness.ledger.holders
    harness.resync()
    assert not harness.ledger.holders


def test_a_row_that_another_process_may_be_writing_leaves_a_tombstone():
    harness = applied()
    harness.broker.refuse = {GRANTED}
    harness.put(GRANT)
    harness.run()
    harness.broker.refuse = set()
    harness.remove(GRANT, watched=False)
    harness.restart()
    harness.broker.entries.add(GRANTED)
    harness.resync()
    assert not harness.broker.entries


def test_an_entry_that_a_new_process_creates_has_a_tombstone_only_while_another_may_be_writing_it():
    harness = applied(GRANT)
    harness.broker.entries.clear()
    harness.restart()
    assert harness.ledger.holders == {GRANTED: (Key.of(GRANT), TOMBSTONE)}
    harness.run(LATE_WRITE_SECONDS + 60)
    assert harness.ledger.holders == {GRANTED: (Key.of(GRANT),)}


def after_a_member_has_left(*others):
    harness = applied(ROLE, BOUND, *others)
    harness.delete(BOUND)
    harness.run()
    return harness


@pytest.mark.parametrize(("later", "stays"), [(LOST_UPDATE_SECONDS - 1, False), (LOST_UPDATE_SECONDS, True)])
def test_a_member_that_is_written_back_soon_after_its_removal_is_removed_again(later, stays):
    harness = after_a_member_has_left()
    harness.run(later)
    harness.resync()
    harness.broker.entries.add(JOINED)
    harness.resync()
    assert (JOINED in harness.broker.entries) == stays


def test_removing_a_member_does_not_shorten_the_wait_for_its_unanswered_create():
    harness = after_an_unanswered_create(BOUND, JOINED, ROLE)
    harness.delete(BOUND)
    harness.run(LATE_WRITE_SECONDS - 2)
    harness.resync()
    assert harness.ledger.owners(JOINED) == (TOMBSTONE,)


def test_a_tombstone_is_no_reason_to_write_until_its_entry_is_seen():
    harness = after_a_member_has_left()
    harness.restart()
    assert (harness.broker.writes, harness.ledger.owners(JOINED)) == ([("delete", JOINED)], (TOMBSTONE,))


def test_a_new_process_goes_on_watching_for_a_late_write_that_has_landed_once():
    harness = after_a_member_has_left()
    for look in (harness.restart, harness.resync):
        harness.broker.entries.add(JOINED)
        look()
        assert JOINED not in harness.broker.entries


def test_while_the_broker_is_down_a_new_process_takes_its_rows_to_be_there_but_not_its_tombstones():
    harness = after_a_member_has_left(GRANT)
    harness.restart(acls=DOWN, roles=DOWN)
    assert (set(harness.facts.reading.present), harness.facts.goal.absent) == (harness.broker.entries, set())


def test_a_tombstone_ends_though_its_entry_stays_for_a_lost_object():
    harness = after_a_member_has_left()
    harness.put(BOUND)
    harness.run()
    harness.lose(BOUND)
    harness.run(LOST_UPDATE_SECONDS)
    harness.resync()
    assert harness.ledger.owners(JOINED) == (Key.of(BOUND),)


def test_nothing_is_created_under_a_tombstones_row():
    harness = after_a_member_has_left()
    harness.api.faults = {"PUT": 403}
    harness.put(BOUND)
    assert harness.run(1).held[JOINED].reason == "ApiServerFailed" and not harness.members


def test_a_member_that_came_back_under_a_tombstones_row_is_revoked_with_its_binding():
    harness = after_a_member_has_left()
    harness.api.faults = {"PUT": 403}
    harness.broker.entries.add(JOINED)
    harness.put(BOUND)
    harness.run(1)
    harness.broker.refuse = {JOINED}
    harness.delete(BOUND)
    harness.run(1)
    assert harness.exists(BOUND), "its finalizer stays while the member does"
    harness.broker.refuse = set()
    harness.resync()
    assert not harness.members and not harness.exists(BOUND)


# A role that others use


@pytest.mark.parametrize("theirs", [JOINED, acl("RedpandaRole:r", "s", type="subject")])
def test_a_role_that_has_just_been_given_someone_elses_entry_stays_until_it_is_empty(theirs):
    harness = applied(ROLE)
    harness.broker.entries.add(theirs)
    harness.delete(ROLE)
    harness.run()
    assert (harness.broker.entries, harness.ledger.holders) == ({theirs, THE_ROLE}, {THE_ROLE: (TOMBSTONE,)})
    assert not harness.exists(ROLE)
    harness.broker.entries.remove(theirs)
    harness.resync()
    assert not (harness.broker.entries or harness.ledger.rows)


def test_a_role_that_is_deleted_stays_for_a_binding_that_names_it_on_the_broker():
    harness = applied(ROLE, bound := binding("b", "r", "Group:g", kind="BrokerRole"))
    harness.delete(ROLE)
    harness.run()
    assert (harness.broker.entries, harness.exists(ROLE)) == ({THE_ROLE, JOINED}, False)
    assert harness.says(bound) == ("Ready", "InSync")


def test_a_role_is_not_left_for_a_rule_that_was_seen_on_it_before_its_service_failed():
    harness = applied(role("r"), unmanaged=[theirs := acl("RedpandaRole:r", "s", type="subject")])
    harness.broker.entries.remove(theirs)
    harness.resync(registry=DOWN)
    harness.delete(role("r"))
    harness.run()
    harness.resync()
    assert not harness.broker.entries


@pytest.mark.parametrize("unmanaged", [[], [acl("RedpandaRole:r", "s", type="subject")]])
def test_a_roles_deletion_does_not_wait_for_a_registry_without_an_acl_api(unmanaged):
    harness = applied(role("r"), unmanaged=unmanaged)
    harness.resync(registry=UNSUPPORTED)
    harness.delete(role("r"))
    harness.run()
    assert not harness.exists(ROLE) and (THE_ROLE in harness.broker.entries) == bool(unmanaged)


# A ledger that is lost


def lose_the_ledger(harness):
    harness.stop()
    harness.api.config_maps.clear()


def test_a_rebuilt_ledger_owns_what_tenants_and_newly_expired_objects_had_but_no_role():
    ending = group_acl("ending", "h", allow("t"), expiresAt=timestamp(10))
    ended = group_acl("ended", "i", allow("t"), expiresAt=timestamp(0))
    harness = applied(GRANT, ending, ended, role("r"), tenants=TENANTS)
    lose_the_ledger(harness)
    harness.broker.entries.add(theirs := acl("Group:i", "t"))
    harness.time_of_day = 10
    harness.restart()
    harness.delete(GRANT, role("r"))
    harness.run()
    assert harness.broker.entries == {theirs, THE_ROLE}
    assert ("default", "LedgerLost") in harness.api.events


@on_both_targets
def test_a_rebuilt_ledger_owns_what_a_role_gave_its_members_though_both_are_being_deleted(target):
    harness = applied(body := role("r", allow("u"), deny("t")), BOUND, target=target)
    lose_the_ledger(harness)
    harness.delete(body, BOUND)
    harness.restart()
    assert harness.broker.entries <= {THE_ROLE}


@pytest.mark.parametrize(("rule", "leaves"), [(allow("t"), True), (deny("t"), False)])
def test_a_rebuilt_ledger_gives_a_tenant_no_deny_nor_a_member_of_a_role_that_has_one(rule, leaves):
    harness = applied(FENCE, role("r", rule), BOUND, tenants=TENANTS)
    lose_the_ledger(harness)
    harness.restart()
    harness.delete(FENCE, BOUND)
    harness.run()
    assert FENCED in harness.unmanaged and (JOINED not in harness.broker.entries) == leaves


def test_a_ledger_is_rebuilt_once_each_service_was_tried_and_a_tenant_gets_no_member_unless_all_answered():
    harness = applied(GRANT, ROLE, BOUND, tenants=TENANTS)
    lose_the_ledger(harness)
    harness.restart(registry=HANGS)
    assert not harness.api.config_maps
    harness.broker.faults["registry"] = DOWN
    harness.run()
    assert harness.unmanaged == {THE_ROLE, JOINED}


def test_a_rebuilt_ledger_owns_nothing_of_an_orphan():
    harness = applied(GRANT)
    lose_the_ledger(harness)
    harness.delete(annotated(GRANT))
    harness.restart()
    assert (harness.unmanaged, harness.exists(GRANT)) == ({GRANTED}, False)


def test_a_ledger_that_lacks_a_shard_is_made_whole_and_keeps_its_other_rows(monkeypatch):
    monkeypatch.setattr(placement, "_SHARD_CHARACTERS", 500)
    harness = applied(large := group_acl("large", "g", *(allow(f"t{number}") for number in range(20))))
    harness.stop()
    del harness.api.config_maps[f"{harness.ledger.name}-1"]
    harness.restart()
    assert not (harness.ledger.incomplete or harness.unmanaged)
    harness.delete(large)
    harness.run()
    assert not harness.broker.entries


def test_a_ledger_that_someone_deletes_within_a_term_is_put_back_with_its_roles_and_tombstones():
    harness = after_a_member_has_left()
    before = dict(harness.ledger.holders)
    harness.api.config_maps.clear()
    harness.resync()
    assert harness.api.config_maps and harness.ledger.holders == before


def test_a_connection_that_observes_makes_no_ledger_and_writes_nothing():
    harness = applied(GRANT, mode="Observe")
    assert not (harness.api.config_maps or harness.broker.entries)


# Another cluster's ledger


def moved_to_another_cluster(*bodies):
    """The broker has the same entries under another id."""
    harness = applied(*bodies)
    harness.stop()
    harness.broker.id = "other"
    return harness


def test_another_clusters_ledger_starts_from_nothing_and_the_old_one_stays():
    harness = moved_to_another_cluster(GRANT)
    harness.remove(GRANT)
    harness.restart()
    assert (harness.ledger.cluster_id, harness.unmanaged) == ("other", {GRANTED})
    assert harness.status(redpanda()).fields["leftBehind"] == [{"clusterId": "cluster", "entries": 1}]


def test_a_ledger_that_is_taken_over_brings_its_rows_and_its_checks_and_then_goes():
    guard = assertion("guard", check("out", ["g"], "u", "denied"))
    harness = moved_to_another_cluster(guard, GRANT)
    harness.remove(guard, GRANT)
    harness.api.crds["AccessAssertion"] = "second"
    harness.put(annotated(redpanda(), TAKE_OVER_LEDGER, "cluster"), group_acl("more", "g", allow("u")))
    harness.restart()
    assert harness.run().held[acl("Group:g", "u")].reason == "HeldByCheck"
    assert (harness.broker.entries, list(harness.facts.ledgers)) == (set(), ["other"])


def test_rows_that_are_taken_over_stay_until_their_objects_deletion_is_confirmed_anew():
    harness = moved_to_another_cluster(GRANT)
    harness.restart()
    harness.delete(GRANT)
    harness.run()
    assert not (harness.broker.entries or harness.exists(GRANT))
    harness.broker.entries.add(GRANTED)
    harness.api.faults = {"customresourcedefinitions": 500}
    harness.put(annotated(redpanda(), TAKE_OVER_LEDGER, "cluster"))
    harness.run()
    assert (harness.broker.entries, harness.unmanaged) == ({GRANTED}, set())


def test_an_orphan_is_released_in_the_ledger_of_a_cluster_that_was_left_too():
    harness = moved_to_another_cluster(GRANT, group_acl("other", "g", allow("u")))
    harness.restart()
    harness.delete(annotated(GRANT))
    harness.run()
    assert [set(ledger.holders) for ledger in harness.facts.ledgers.values()] == [{acl("Group:g", "u")}] * 2
    assert not harness.exists(GRANT)


# The connection's note


def test_the_uids_of_the_crds_are_noted_but_a_new_one_only_when_none_of_its_kind_is_lost():
    harness = applied(GRANT)
    installation = harness.ledger.installation
    harness.stop()
    harness.remove(GRANT)
    harness.api.crds |= {"GroupACL": "second", "UserACL": "second"}
    harness.restart()
    crds = harness.ledger.note(CONNECTION).crds
    assert (crds["GroupACL"], crds["UserACL"], crds["Role"]) == ("first", "second", "first")
    assert installation and harness.ledger.installation == installation
    harness.put(GRANT)
    harness.run()
    assert harness.ledger.note(CONNECTION).crds["GroupACL"] == "second"
    assert harness.ledger.installation not in ("", installation)
