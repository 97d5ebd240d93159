"""What the objects want, given the ledger and the broker: stalled objects, remembered checks and expiries."""

import pytest

from gbac.controller.reconcile.goals import GoalBuilder
from gbac.policy.entries import Member
from gbac.policy.evaluator import Identity, Request
from gbac.resources.objects import Key, Resource
from gbac.resources.review import review
from gbac.sync.stored import Stored
from gbac.text import timestamp
from tests.manifests import (
    acl,
    allow,
    assertion,
    binding,
    check,
    declare,
    deny,
    group_acl,
    kafka_connection,
    redpanda,
    role,
    user_acl,
)
from tests.unit.sync.harness import applied, on_both_targets, within

GUARD = assertion("guard", check("out", ["g"], "t-1", "denied"))
GRANT, GRANTED = group_acl("grant", "g", allow("t-1")), acl("Group:g", "t-1")
ENDING = group_acl("grant", "g", allow("t-1"), expiresAt=timestamp(10))
OTHER = group_acl("other", "h", allow("u"))
ROLE, BOUND = role("r", allow("t-"), deny("t-2")), binding("x", "r", "Group:g")
DENY = acl("Group:g", "t-2", permission="deny")
PLATFORM = {"namespaces": ["platform"], "unrestricted": True}
TENANT = {"namespaces": ["default"], "topics": ["t-"], "roles": ["r"]}


def builder_of(*bodies):
    return GoalBuilder.of("default", {Key.of(body): Stored(Resource.parse(body)) for body in bodies}, 0)


def edit(goals, body, **how):
    goals.objects[Key.of(body)] = Stored(Resource.parse(body), generation=1, **how)
    goals.update(Key.of(body))


# Changes


def test_an_edit_changes_only_its_object_and_a_goal_is_current_until_then():
    goals = builder_of(redpanda(), GRANT, OTHER)
    before = goals.goal()
    assert goals.goal() is before and goals.is_current(before)
    edit(goals, group_acl("grant", "g", allow("t-1"), allow("v")))
    assert not goals.is_current(before) and not goals.checks_have_changed
    after = goals.goal()
    assert list(after.objects.differences(before.objects)) == [Key.of(GRANT)]
    assert after.outdated_since(before) == {GRANTED, acl("Group:g", "v")}


def test_a_new_check_is_known_to_have_come_until_the_goal_is_taken():
    goals = builder_of(redpanda())
    goals.goal()
    edit(goals, GUARD)
    assert goals.checks_have_changed and Key.of(GUARD) in goals.goal().claims and not goals.checks_have_changed


def test_an_expiry_is_news_once_and_loses_no_edit():
    goals = builder_of(redpanda(), ENDING)
    before = goals.goal()
    edit(goals, OTHER)
    assert [goals.advance(now) for now in (9, 10, 11)] == [False, True, False]
    after = goals.goal()
    assert (after.expired, set(after.wanted)) == ({Key.of(ENDING)}, {acl("Group:h", "u")})
    assert after.outdated_since(before) == {GRANTED, acl("Group:h", "u")}


def test_an_expiry_that_was_recalled_takes_effect_in_the_next_goal():
    goals = builder_of(redpanda(), ENDING)
    goals.goal()
    goals.declarations.recall_expiry(Key.of(ENDING), 10)
    assert not goals.goal().wanted


def test_on_kafka_a_roles_new_rule_outdates_only_the_new_copies_of_a_binding():
    goals = builder_of(kafka_connection(), role("r", allow("t-1")), BOUND)
    before = goals.goal()
    edit(goals, binding("y", "r", "Group:h"))
    assert goals.goal().outdated_since(before) == {acl("Group:h", "t-1")}


def test_an_object_that_is_being_deleted_is_stored_but_not_live_and_knows_what_it_wanted():
    goals = builder_of(redpanda(), GRANT)
    edit(goals, GRANT, deleting=True)
    declared = goals.goal().of(Key.of(GRANT))
    assert (bool(declared.stored), declared.live, declared.entries, declared.former) == (True, False, set(), {GRANTED})


def test_a_dry_run_that_mends_an_invalid_connection_leaves_no_trace():
    grant = group_acl("g", "g", allow("pii-"))
    declared, mended = declare(redpanda(resyncInterval="bad"), grant), Resource.parse(redpanda(tenants=[TENANT]))
    review(declared, mended.key, mended)
    declared.put(mended.key, mended)
    assert declared.compiled[Key.of(grant)].problem.reason == "OutsideLimits"


# Other people's entries


def test_on_kafka_an_acl_that_others_left_on_a_role_reaches_nobody_and_does_not_count_against_a_tenant():
    theirs = acl("RedpandaRole:r", "pii"), acl("Group:g", "u")
    harness = applied(role("r"), BOUND, unmanaged=theirs, target=kafka_connection, tenants=[TENANT])
    policy = harness.goals.declarations.policy
    requests = [Request(Identity("u", ("g",)), "Read", "topic", name) for name in ("pii", "u")]
    assert [policy.decide(request).allowed for request in requests] == [False, True]
    assert harness.says(role("r")) == ("Ready", "InSync")


def test_a_tenant_leaves_a_role_as_soon_as_a_search_shows_that_others_gave_it_more():
    harness = applied(role("r", allow("t-2")), BOUND, GUARD, tenants=[TENANT])
    harness.broker.entries.add(acl("RedpandaRole:r", "pii"))
    harness.put(binding("y", "r", "Group:h"))
    harness.run()
    assert not harness.members and harness.says(ROLE) == ("Stalled", "OutsideLimits")


def test_a_tenant_does_not_join_a_role_that_a_search_has_just_shown_to_have_more():
    harness = applied(role("r", allow("t-2")), GUARD, tenants=[TENANT])
    harness.broker.entries.add(acl("RedpandaRole:r", "pii"))
    harness.put(BOUND)
    harness.run()
    assert ("create", Member("RedpandaRole:r", "Group:g")) not in harness.broker.writes


# Stalled objects


@on_both_targets
def test_a_stalled_binding_keeps_the_denies_and_gains_no_later_allow(target):
    harness = applied(ROLE, BOUND, target=target)
    harness.put(binding("x", "Not Valid", "Group:g"), role("r", allow("t-"), deny("t-2"), allow("later")))
    harness.run()
    harness.restart()
    assert harness.access == {DENY}


def test_a_stalled_binding_lets_go_of_a_subject_that_it_drops():
    harness = applied(role("r", deny("t-2")), binding("x", "r", "Group:g", "User:left"), tenants=[TENANT])
    harness.broker.entries.add(acl("RedpandaRole:r", "pii-"))
    harness.resync()
    harness.put(BOUND)
    harness.run()
    assert (harness.members, harness.access) == (set(), {DENY})


@on_both_targets
def test_a_mistyped_reference_lifts_no_deny_but_deleting_the_role_does(target):
    harness = applied(body := role("r", deny("t-2")), BOUND, target=target)
    harness.put(binding("x", "rr", "Group:g"))
    harness.resync()
    assert DENY in harness.broker.entries and not harness.members
    harness.delete(body)
    harness.resync()
    assert not harness.broker.entries


@on_both_targets
@pytest.mark.parametrize("stalls", [True, False])
def test_the_copies_of_a_roles_denies_go_with_it_though_another_role_has_the_same(target, stalls):
    harness = applied(ROLE, BOUND, role("twin", deny("t-2")), target=target)
    last = role("r", deny("bad name" if stalls else "t-2"))
    harness.put(last)
    harness.run()
    assert harness.access == {DENY}
    harness.delete(last)
    harness.run()
    assert not harness.access


@pytest.mark.parametrize("mishap", [redpanda(registry=False), assertion("guard", check("out", ["g"], "t-1", "deneid"))])
def test_a_stalled_assertion_still_holds_back_a_grant(mishap):
    on_subject = check("other", ["x"], "s", "denied") | {"resource": {"type": "subject", "name": "s"}}
    harness = applied(assertion("guard", *GUARD["spec"]["checks"], on_subject), GRANT)
    harness.put(mishap)
    harness.run()
    assert harness.status(GUARD).state == "Stalled" and not harness.broker.entries


# What the ledger's notes bring back


@pytest.mark.parametrize("lost", [True, False])
def test_a_check_outlasts_a_typo_a_restart_and_its_loss_but_not_its_deletion(lost):
    harness = applied(GUARD, GRANT)
    harness.put(assertion("guard", check("out", ["g"], "other", "deneid")))
    harness.run()
    harness.lose(*[GUARD] * lost)
    harness.run()
    assert "would be allowed" in harness.restart().held[GRANTED].message
    if lost:
        harness.give_up_the_lost()
    else:
        harness.delete(GUARD)
    harness.run()
    assert harness.broker.entries == {GRANTED} and Key.of(GUARD) not in harness.ledger.notes


def test_the_note_of_a_check_has_its_spec_as_written_and_brings_back_every_field():
    harness = applied(guard := assertion("guard", check("c", {"anyMemberOf": "g"}, "t-", "denied")))
    before = harness.facts.goal.claims
    assert harness.ledger.note(Key.of(guard)).assertion == guard["spec"]
    harness.lose(guard)
    harness.run()
    harness.restart()
    assert harness.facts.goal.claims == before


def test_the_note_of_a_check_is_passed_over_if_it_is_no_longer_valid():
    harness = applied(GUARD, GRANT)
    harness.lose(GUARD)
    harness.run()
    for config_map in harness.api.config_maps.values():
        config_map["data"]["notes.json"] = config_map["data"]["notes.json"].replace("denied", "deneid")
    assert not harness.restart().held


def test_a_newer_spec_of_an_assertion_beats_the_note_of_it():
    harness = applied(GUARD, GRANT)
    harness.put(assertion("guard", check("out", ["g"], "other", "denied")), watched=False)
    assert not harness.restart().held


def test_a_ledger_that_is_read_again_does_not_bring_a_deleted_check_back():
    harness = applied(GUARD)
    harness.api.faults = {"PUT": 500}
    harness.delete(GUARD)
    harness.run(1)
    assert Key.of(GUARD) in harness.ledger.notes and not harness.facts.goal.claims


@pytest.mark.parametrize("tenants", [[PLATFORM], [PLATFORM, TENANT]])
@pytest.mark.parametrize("watched", [True, False])
def test_a_check_protects_every_namespace_until_it_is_edited_after_its_own_got_limits(tenants, watched):
    harness = applied(GUARD, within("platform", GRANT))
    harness.put(redpanda(tenants=tenants), watched=watched)
    assert GRANTED in harness.run().held and GRANTED in harness.restart().held
    harness.put(assertion("guard", check("renamed", ["g"], "t-1", "denied")))
    assert not harness.run().held


@pytest.mark.parametrize(("tenants", "namespace"), [([PLATFORM], None), ([PLATFORM, TENANT], "default")])
def test_a_namespace_that_becomes_a_tenant_vetoes_no_deny(tenants, namespace):
    goals = builder_of(redpanda(), body := assertion("keep", check("in", ["g"], "t-1", "allowed")))
    edit(goals, redpanda(tenants=tenants))
    assert [claim.namespace for claim in goals.goal().claims[Key.of(body)]] == [namespace]


@pytest.mark.parametrize("remembered_by", ["ledger", "status"])
def test_an_expiry_is_final_whatever_the_next_clock_says_until_the_moment_is_edited(remembered_by):
    harness = applied(body := user_acl("u", "etl", allow("t"), expiresAt=timestamp(100)))
    for now, granted in ((99, True), (100, False)):
        harness.time_of_day = now
        harness.restart()
        assert bool(harness.broker.entries) == granted
    if remembered_by == "ledger":
        harness.api.bodies[Key.of(body)]["status"] = {}
    for config_map in harness.api.config_maps.values() if remembered_by == "status" else ():
        config_map["data"]["notes.json"] = "damaged"
    harness.time_of_day = 50
    harness.restart()
    assert not harness.broker.entries
    harness.put(user_acl("u", "etl", allow("t"), expiresAt=timestamp(101)))
    harness.run()
    assert harness.broker.entries and harness.goals.declarations.next_expiry == 101


def test_an_expiry_is_forgotten_with_its_object():
    harness = applied(ENDING)
    harness.time_of_day = 10
    harness.run()
    harness.remove(ENDING, watched=False)
    harness.restart()
    assert Key.of(ENDING) not in harness.ledger.notes


# A follower


def test_a_follower_that_comes_to_lead_has_of_what_is_gone_only_what_the_ledger_has():
    harness = applied(GUARD, GRANT, OTHER)
    harness.restart(leading=False)
    harness.put(unsaved := assertion("unsaved", check("c", ["g"], "u", "denied")))
    harness.lose(GUARD, unsaved, OTHER)
    harness.resync()
    assert not harness.broker.writes
    assert harness.lead().held[GRANTED].reason == "WriteHeld"
    assert (list(harness.facts.goal.claims), harness.facts.goal.absent) == (
        [Key.of(GUARD)],
        {Key.of(GUARD), Key.of(OTHER)},
    )
