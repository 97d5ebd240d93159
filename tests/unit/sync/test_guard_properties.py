"""The guard, compared with brute force."""

from itertools import product
from random import Random

from gbac.policy.entries import Member
from gbac.policy.evaluator import Identity, Request
from tests import reference, universe
from tests.manifests import acl, assertion, check
from tests.unit.sync.between import REFUSED, plan_between, steps_between
from tests.universe import EVERYTHING, is_about, random_check


def test_the_guard_lets_no_denied_check_newly_fail_and_holds_nothing_needlessly():
    held_something = 0
    for seed, (old, new, was, now) in enumerate(universe.changes()):
        random = Random(seed)
        checks = [random_check(random) | {"name": f"c{number}", "expect": "denied"} for number in range(2)]
        forbidden = {one for one in EVERYTHING - was if any(is_about(raw, one) for raw in checks)}
        held = plan_between(old, new, assertion("a", *checks)).held
        assert bool(held) == bool(now & forbidden), seed
        reached = old ^ set().union(*steps_between(old, new, assertion("a", *checks)))
        assert not [request for request in forbidden if reference.allowed(reached, request)], seed
        held_something += bool(held)
    assert held_something > 20


# So few that nearly all overlap.
GROUPS, ROLES, OPERATIONS = ["g", "h"], ["RedpandaRole:r", "RedpandaRole:s"], ["Read", "Write"]
CROWDED = [
    *(Member(role, f"Group:{group}") for role in ROLES for group in GROUPS),
    *(
        acl(principal, "t", operation, permission=permission)
        for principal, operation, permission in product(["Group:g", "Group:h", *ROLES], OPERATIONS, ["allow", "deny"])
    ),
]
TRIES = 500


def test_whichever_writes_fail_the_rest_break_no_check_and_each_is_made_or_held():
    guard = assertion("a", check("c", ["g"], "t", "denied"))
    kept_out = Request(Identity("u", ("g",)), "Read", "topic", "t")
    wrote = 0
    for seed in range(TRIES):
        random = Random(seed)
        old, new = (set(random.sample(CROWDED, random.randint(2, 7))) for _ in range(2))
        failed = dict.fromkeys(random.sample(sorted(old ^ new), min(2, len(old ^ new))), REFUSED)
        state = set(old)
        while (plan := plan_between(state, new, guard, failed=failed)).step:
            state ^= plan.step
            assert reference.allowed(old, kept_out) or not reference.allowed(state, kept_out), seed
        assert state ^ new == plan.held.keys(), seed
        wrote += state != old
    assert wrote > TRIES / 2
