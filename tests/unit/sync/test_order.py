"""The order of writes."""

from random import Random

import pytest

from gbac.policy.entries import Acl, BrokerRole, Member
from gbac.policy.evaluator import Policy
from gbac.sync.order import Order
from tests.manifests import acl
from tests.reference import EVERY_REQUEST
from tests.unit.sync.between import REFUSED, plan_between, steps_between

REQUESTS = [
    request
    for request in EVERY_REQUEST
    if request.resource_type == "topic" and request.who.user == "z" and request.host == "127.0.0.1"
    if request.name in ("a", "az", "ab", "z") and request.operation in ("Read", "Describe")
]
ROLES = ("RedpandaRole:a", "RedpandaRole:b")


def crowded(random, principals, members):
    """Entries from so small a range that most of them overlap."""
    choices = [principals, ["allow", "allow", "deny"], ["All", "Read", "Describe"], ["topic"], ["literal", "prefixed"]]
    acls = {Acl(*map(random.choice, choices), random.choice(["*", "a", "ab"])) for _ in range(random.randint(0, 4))}
    return acls | {Member(random.choice(ROLES), random.choice(["Group:a", "Group:b"])) for _ in range(members)}


def changes(count, *principals):
    for random in map(Random, range(count)):
        kept, old, new = (
            crowded(random, principals, random.randint(0, 2) * (ROLES[0] in principals)) for _ in range(3)
        )
        yield old | kept, new | kept, random


def granted(entries):
    policy = Policy((entry, "") for entry in entries)
    return {request for request in REQUESTS if policy.decide(request).allowed}


def walk(old, new, random, failed=()):
    """Every state on the way. A step's writes land in any order, and may be cut short by the next decision."""
    state = set(old)
    while step := plan_between(state, new, failed=dict.fromkeys(failed, REFUSED)).step:
        for entry in random.sample(sorted(step), random.choice([len(step), random.randint(1, len(step))])):
            state ^= {entry}
            yield state
    assert failed or state == new


def has_a_safe_order(old, new):
    """False if two roles that both allow and deny gain members together, or lose them together."""
    kinds = {role: {e.permission for e in old | new if isinstance(e, Acl) and e.principal == role} for role in ROLES}
    moving = [{entry.role for entry in change if isinstance(entry, Member)} for change in (new - old, old - new)]
    return not (all(len(kind) == 2 for kind in kinds.values()) and set(ROLES) in moving)


def test_no_state_grants_more_than_either_policy_or_less_than_both():
    for old, new, random in changes(400, "User:*", "Group:a", "Group:b"):
        before, after = granted(old), granted(new)
        for state in walk(old, new, random):
            assert before & after <= granted(state) <= before | after, (old, new)


@pytest.mark.parametrize("failing", [0, 0.3])
def test_neither_roles_nor_failures_widen_access(failing):
    for old, new, random in changes(500, "Group:a", *ROLES):
        either = granted(old) | granted(new)
        failed = {entry for entry in sorted(old ^ new) if random.random() < failing}
        for state in walk(old, new, random, failed):
            assert granted(state) <= either or not has_a_safe_order(old, new), (old, new, failed)


def denying(principal, name):
    return acl(principal, name, permission="deny")


def test_a_revocation_waits_only_for_the_grants_that_overlap_it():
    unrelated, replacement = acl("Group:a", "other"), acl("Group:a", "t-")
    revoked, replaced = acl("Group:a", "secret"), acl("Group:a", "t-1")
    steps = steps_between({revoked, replaced}, {unrelated, replacement})
    assert steps == [{revoked, replacement, unrelated}, {replaced}]


def test_an_allow_waits_for_a_failed_deny_and_others_go_on():
    block, grant, other = denying("Group:a", "t-1"), acl("Group:b", "t-"), acl("Group:b", "u")
    order = Order({block, grant, other}, set(), {block}, lambda _: ())
    assert (order.ready(lambda *_: True), order.behind()) == ({other}, {grant: block})


def test_a_failed_allow_does_not_hold_a_revocation():
    old, new = acl("Group:a", "t-"), acl("Group:a", "t-1")
    assert steps_between({old}, {new}, failed={new: REFUSED}) == [{old}]


def role(name, *acls):
    return {BrokerRole(name), Member(name, "Group:a"), *(entry._replace(principal=name) for entry in acls)}


DIRECT = [acl("Group:a", "a")._replace(pattern="prefixed"), denying("Group:a", "ab")]
MOVES = {
    "into a role": (set(DIRECT), role(ROLES[0], *DIRECT)),
    "out of a role": (role(ROLES[0], *DIRECT), set(DIRECT)),
    "to a role of another name": (role(ROLES[0], *DIRECT), role(ROLES[1], *DIRECT)),
    "an allow alone": (role(ROLES[0], DIRECT[0]), role(ROLES[1], DIRECT[0])),
}


@pytest.mark.parametrize(("old", "new"), MOVES.values(), ids=MOVES)
def test_moving_rules_changes_no_decision_at_any_point(old, new):
    for random in map(Random, range(10)):
        assert all(granted(state) == granted(old) for state in walk(old, new, random))


def test_roles_are_made_together_before_their_rules_and_deleted_together_after_them():
    roles, rules = {BrokerRole(name) for name in ROLES}, {acl(name, "t") for name in ROLES}
    assert steps_between(set(), roles | rules) == [roles, rules]
    assert steps_between(roles | rules, set()) == [rules, roles]


def test_denies_and_revocations_do_not_wait_for_each_other():
    old, new = {acl("Group:a", f"t{number}") for number in range(3)}, {denying("Group:a", "t1")}
    assert steps_between(old, new) == [old | new]


def test_an_allow_stays_while_its_replacement_on_a_role_waits_for_a_member_to_leave():
    stays, leaves = Member(ROLES[0], "Group:a"), Member(ROLES[0], "Group:b")
    old, new = acl("Group:a", "t-1"), acl(ROLES[0], "t-")
    assert steps_between({stays, leaves, old}, {stays, new}) == [{leaves}, {new}, {old}]


def test_a_role_that_replaces_an_allow_gets_its_rule_and_its_member_in_one_step():
    old, new = acl("Group:a", "t"), {acl(ROLES[0], "t"), Member(ROLES[0], "Group:a")}
    assert steps_between({old}, new) == [new, {old}]


def test_an_allow_stays_until_the_join_that_replaces_it_though_that_waits_for_the_role_to_lose_another():
    old, dropped = acl("Group:a", "t-1"), acl(ROLES[0], "t-2")
    new, joins = acl(ROLES[0], "t-"), Member(ROLES[0], "Group:a")
    assert steps_between({old, dropped}, {new, joins}) == [{new}, {dropped}, {joins}, {old}]


JOINS, ALLOWS, DENIES = Member(ROLES[0], "Group:a"), acl(ROLES[0], "t"), denying(ROLES[0], "t")


def test_a_member_joins_only_once_the_role_has_lost_its_old_deny():
    assert steps_between({DENIES}, {JOINS}) == [{DENIES}, {JOINS}]


def test_a_role_gets_a_new_deny_only_once_its_old_member_has_left():
    assert steps_between({JOINS}, {DENIES}) == [{JOINS}, {DENIES}]


@pytest.mark.parametrize(
    ("missing", "surplus", "failed", "waits"),
    [
        ({JOINS}, {ALLOWS}, ALLOWS, JOINS),
        ({JOINS, DENIES}, set(), DENIES, JOINS),
        ({ALLOWS}, {JOINS}, JOINS, ALLOWS),
        ({JOINS, DENIES, acl("Group:b", "t")}, set(), JOINS, acl("Group:b", "t")),
        ({JOINS, acl("Group:b", "t")}, {DENIES._replace(name="u"), ALLOWS._replace(name="v")}, JOINS, None),
    ],
    ids=["an old allow", "a new deny", "one who leaves", "one who joins a deny", "one who joins no deny"],
)
def test_a_failed_write_to_a_role_holds_back_what_would_give_someone_more(missing, surplus, failed, waits):
    assert Order(missing, surplus, {failed}, lambda _: surplus).behind() == ({waits: failed} if waits else {})


def test_an_allow_behind_a_join_behind_a_failed_write_is_blamed_on_that_write():
    grant = acl("Group:b", "t")
    order = Order({JOINS, grant}, {ALLOWS}, {ALLOWS}, lambda _: [ALLOWS, DENIES])
    assert order.behind() == {JOINS: ALLOWS, grant: ALLOWS}


@pytest.mark.parametrize("size", [2, 3])
def test_a_circle_is_broken_at_one_of_its_own_roles_and_not_at_one_that_waits_for_it(size):
    names = [f"RedpandaRole:{number}" for number in range(size + 2)]
    # Each role allows its own name, which the next denies. The last is followed by the third.
    rules = {rule for at, name in enumerate(names) for rule in (acl(name, f"t{at}"), denying(name, f"t{at - 1}"))}
    rules.add(denying(names[2], f"t{size + 1}"))
    steps = steps_between(rules, rules | {Member(name, "Group:a") for name in names})
    joined = [[entry.role for entry in step] for step in steps]
    assert joined[0] == [names[2]] and names[0] not in joined[1]


def test_roles_that_deny_what_the_other_allows_still_converge():
    rules = {acl(ROLES[0], "a"), denying(ROLES[0], "ab"), acl(ROLES[1], "ab"), denying(ROLES[1], "a")}
    members = {Member(name, "Group:a") for name in ROLES}
    assert set().union(*steps_between(rules, rules | members)) == members


def test_an_allow_stays_until_the_role_that_replaces_it_has_both_its_rule_and_its_member():
    old, new = acl("Group:a", "t"), {ALLOWS, JOINS}
    order = Order(new, {old}, (), lambda _: ())
    assert order.ready(lambda _, other: other == JOINS) == new


@pytest.mark.parametrize(("members", "waits"), [(set(), False), ({JOINS}, True)])
def test_a_revocation_waits_for_a_new_roles_allow_only_if_someone_is_to_join_the_role(members, waits):
    old = acl("Group:a", "t")
    order = Order({BrokerRole(ROLES[0]), ALLOWS, *members}, {old}, (), lambda _: ())
    assert (old not in order.ready(lambda *_: True)) == waits


@pytest.mark.parametrize(("principal", "waits"), [("User:other", False), ("User:u", True), ("Group:g", True)])
def test_a_user_who_cannot_join_a_role_that_denies_holds_up_no_other_users_allow(principal, waits):
    joins, grant = Member(ROLES[0], "User:u"), acl(principal, "t")
    assert Order({joins, grant}, set(), {joins}, lambda _: [DENIES]).behind() == ({grant: joins} if waits else {})
