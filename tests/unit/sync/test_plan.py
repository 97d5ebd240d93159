"""What waits for `grantDelay`, and for how long one write follows another."""

from dataclasses import replace

import pytest

from gbac.policy.entries import Member
from gbac.sync.facts import Timers
from gbac.text import timestamp
from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, redpanda, role
from tests.unit.sync.between import NOW, facts_between, plan_between, plan_for
from tests.unit.sync.harness import applied

NARROW, WIDE = acl("Group:g", "t-1"), acl("Group:g", "t-")
FENCE, JOINED = acl("Group:g", "u", permission="deny"), Member("RedpandaRole:r", "Group:g")
OF_ROLE, ROLE_FENCE = acl("RedpandaRole:r", "t-1"), acl("RedpandaRole:r", "u", permission="deny")
DELAYING = redpanda(grantDelay="5s")


def plan_after(waited, old, new, *bodies, **how):
    """`waited` says for how many seconds writes have been due."""
    facts = facts_between(old, new, *bodies, **how)
    unheld = {entry: NOW - seconds for entry, seconds in waited.items()}
    return plan_for(replace(facts, timers=Timers(unheld=unheld, creates=new - old, deletes=old - new)))


@pytest.mark.parametrize(
    ("old", "new", "waits"),
    [
        (set(), {NARROW}, True),
        ({FENCE}, set(), True),
        (set(), {JOINED}, True),
        (set(), {FENCE}, False),
        ({NARROW}, set(), False),
        ({ROLE_FENCE, JOINED}, {ROLE_FENCE}, False),
    ],
)
def test_only_a_write_that_widens_access_waits_and_never_a_members_leaving(old, new, waits):
    (write,) = old ^ new
    early, late = (plan_after({write: seconds}, old, new, DELAYING) for seconds in (4, 5))
    assert (early.step, late.step) == (set() if waits else {write}, {write})
    assert (early.wake_at == NOW + 1) == waits


def test_a_revocation_waits_with_the_grant_that_replaces_it_and_a_members_leaving_does_not():
    assert not plan_between({NARROW}, {WIDE}, DELAYING).step
    assert plan_between({OF_ROLE, JOINED}, {OF_ROLE, WIDE}, DELAYING).step == {JOINED}


@pytest.mark.parametrize("is_gone", [True, False])
@pytest.mark.parametrize(("now", "left"), [(9, {NARROW}), (10, set())])
def test_an_expiry_does_not_wait_for_a_delayed_grant(is_gone, now, left):
    harness = applied(old := group_acl("old", "g", allow("t-1"), expiresAt=timestamp(10)), grantDelay="5s")
    harness.run(5)
    harness.put(group_acl("new", "g", allow("t-")))
    harness.remove(*[old] * is_gone)
    harness.time_of_day = now
    harness.run()
    assert harness.broker.entries == left


def test_the_delay_begins_when_a_write_is_no_longer_held_and_again_with_each_term():
    guard = assertion("guard", check("c", ["g"], "t-1", "denied"))
    harness = applied(guard, body := group_acl("a", "g", allow("t-1")), grantDelay="5s")
    harness.run(10)
    harness.delete(guard)
    harness.run(4)
    assert harness.says(body) == ("Reconciling", "Progressing")
    harness.restart()
    harness.run(4)
    assert not harness.broker.entries
    harness.run(1)
    assert harness.broker.entries == {NARROW}


def test_the_delay_begins_again_when_a_create_has_become_a_delete():
    facts = facts_between({FENCE}, set(), DELAYING)
    plan = plan_for(replace(facts, timers=Timers(unheld={FENCE: 0}, creates={FENCE})))
    assert (plan.step, plan.unheld) == (set(), {FENCE: NOW})


@pytest.mark.parametrize(("waited", "follows"), [(2, True), (2.1, False)])
def test_a_revocation_follows_only_a_grant_that_came_with_it(waited, follows):
    assert plan_after({NARROW: waited}, {NARROW}, {WIDE}).step == ({WIDE} if follows else {WIDE, NARROW})


@pytest.mark.parametrize("waited", [0, 60])
def test_a_member_follows_the_grant_that_replaces_their_role_however_long_that_takes(waited):
    assert plan_after({JOINED: waited, WIDE: waited}, {OF_ROLE, JOINED}, {OF_ROLE, WIDE}).step == {WIDE}


def test_a_member_waits_a_moment_for_a_deny_that_replaces_their_roles():
    plan = plan_after({JOINED: 1}, {ROLE_FENCE, JOINED}, {ROLE_FENCE, FENCE})
    assert (plan.step, plan.wake_at) == ({FENCE}, NOW + 0.5)


@pytest.mark.parametrize(("behind", "leaves"), [(set(), True), ({acl("Group:g", "u")}, False)])
def test_a_member_who_has_waited_long_leaves_ahead_of_a_deny_unless_that_lets_in_a_request(behind, leaves):
    kept = {ROLE_FENCE, *behind}
    assert plan_after({JOINED: 1.5}, {*kept, JOINED}, {*kept, FENCE}).step == ({FENCE, JOINED} if leaves else {FENCE})


def test_a_member_leaves_a_role_only_after_the_grant_that_replaces_it_has_been_proved():
    guard = assertion("guard", check("out", ["g"], "t-1", "denied"))
    bound, fence = binding("b", "r", "Group:g"), group_acl("fence", "g", deny("t-1"))
    harness = applied(guard, role("r", allow("t-2")), bound, fence)
    harness.delete(bound)
    harness.put(group_acl("wide", "g", allow("t-")))
    harness.run()
    assert harness.broker.writes == [("create", WIDE), ("delete", JOINED)]
