"""Checks and diffs, each compared with brute force."""

import subprocess
from collections import Counter
from random import Random

import pytest

from gbac.policy import analysis
from gbac.policy.analysis import Budget, Scope, Side, TooComplex, effects, scope_of
from gbac.policy.diff import diff
from gbac.policy.entries import Member
from gbac.policy.evaluator import Identity
from gbac.policy.overlap import Overlaps
from gbac.policy.scopes import TOPIC_CHARACTERS
from gbac.resources.checks import Claim
from gbac.resources.models import Check
from gbac.resources.objects import Key
from gbac.resources.oidc import Oidc
from tests import reference, universe
from tests.manifests import acl, check
from tests.unit.policy.samples import denying
from tests.universe import EVERYTHING, is_about, policy, random_check


def claim_of(raw):
    return Claim.of(Key("AccessAssertion", "ns", "a"), Check.model_validate(raw), Oidc())


@pytest.fixture(scope="module")
def changes():
    return universe.changes()


def test_every_verdict_is_that_of_brute_force(changes):
    seen = Counter()
    for seed, (old, new, was, now) in enumerate(changes):
        random = Random(seed)
        superusers = random.choice([(), ("u",)])
        before, after = policy(old, superusers), policy(new, superusers)
        was, now = (allowed | {one for one in EVERYTHING if one.who.user in superusers} for allowed in (was, now))
        for raw in (random_check(random) for _ in range(8)):
            claim, cases = claim_of(raw), {one for one in EVERYTHING if is_about(raw, one, superusers)}
            failed, fails = (cases - allowed if claim.allowed else cases & allowed for allowed in (was, now))
            failure = claim.failure(after, Budget())
            scopes = claim.touched_by(Overlaps(effects(old ^ new, before, after)))
            fresh = list(claim.new_failures(Side(before, claim.crowd), after, scopes, Budget()))
            assert (bool(failure), bool(fresh)) == (bool(fails), bool(fails - failed)), (seed, raw)
            for example in [failure] * bool(failure) + fresh:
                assert is_about(raw, example.request, superusers)
                assert reference.allowed(new, example.request, superusers) == example.decision.allowed != claim.allowed
            assert all(reference.allowed(old, example.request, superusers) == claim.allowed for example in fresh)
            seen[claim.allowed, bool(failure), bool(fresh)] += 1
    assert len(seen) == 6
    assert min(seen.values()) >= 15


def says(change, request):
    point = Scope("topic", "literal", request.name)
    principals = {"User:*", f"User:{request.who.user}", *(f"Group:{group}" for group in request.who.groups)}
    return (
        change.principal in principals
        and (not change.together_with or not principals.isdisjoint(change.together_with))
        and request.operation in change.operations
        and change.scope.holds(point)
        and not any(scope.holds(point) for scope in change.except_scopes)
        and request.host in (change.only_hosts or [request.host])
        and request.host not in change.except_hosts
    )


def test_a_diff_misses_no_change_and_invents_none(changes):
    lines = 0
    for old, new, was, now in changes:
        before, after = policy(old), policy(new)
        found = diff(before, after, set(map(scope_of, effects(old ^ new, before, after))), Budget())
        for direction, truth in (("gains", now - was), ("loses", was - now)):
            told = [change for change in found if change.direction == direction]
            assert all(any(says(change, request) for change in told) for request in truth), (old, new)
            for change in told:
                # A line is about those who have nothing else: another group could deny them, or let them in already.
                for other in change.together_with or [change.principal]:
                    who = analysis.identity_with({change.principal, other} - {"User:*"})
                    who = who._replace(user=who.user or "stranger")
                    assert {one for one in EVERYTHING if one.who == who and says(change, one)} <= truth, (old, new)
                assert (
                    reference.allowed(old, change.example)
                    != reference.allowed(new, change.example)
                    == (direction == "gains")
                )
        lines += len(found)
    assert lines > 200


def lines(old, new):
    before, after = policy(old), policy(new)
    return [str(one) for one in diff(before, after, set(map(scope_of, effects(old ^ new, before, after))), Budget())]


def test_moving_a_grant_into_a_role_is_no_change():
    assert lines({acl("Group:g", "t-")}, {acl("RedpandaRole:r", "t-"), Member("RedpandaRole:r", "Group:g")}) == []


def test_lifting_a_deny_widens_access_for_those_in_another_group_too():
    staff = {acl("Group:staff", "pii-"), acl("Group:staff", "pii-keys", permission="deny", host="127.0.0.1")}
    assert lines(staff | {acl("Group:temps", "pii-", permission="deny")}, staff) == [
        'Group:temps (if also Group:staff) gains Read on topic "pii-keys", but not from 127.0.0.1',
        'Group:temps (if also Group:staff) gains Read on topic prefix "pii-", except topic "pii-keys"',
    ]


def test_a_prefix_that_longer_ones_cover_whole_has_no_name_of_its_own():
    longer = [acl("Group:g", "t" + last, permission="deny")._replace(pattern="prefixed") for last in TOPIC_CHARACTERS]
    claim, grant = claim_of(check("c", ["g"], "*", "denied")), acl("Group:g", "t")._replace(pattern="prefixed")
    assert claim.failure(policy({grant, *longer}), Budget()).request.name == "t"
    bare = acl("Group:g", "t", permission="deny")
    assert claim.failure(policy({grant, *longer, bare}), Budget()) is None
    about_writing = longer.pop()._replace(operation="Write")
    assert claim.failure(policy({grant, *longer, bare, about_writing}), Budget()).request.name.startswith("t-")


def test_the_work_follows_what_opens_and_not_names_times_principals():
    """Looking at each group on each topic would take 200 times 1,000 steps."""
    entries = {acl(f"Group:g{number}", "t-") for number in range(200)}
    entries |= {acl(f"Group:g{number % 200}", f"t-{number}") for number in range(1000)}
    claim, budget = claim_of(check("c", {"anyMemberOf": "g1"}, "t-", "allowed")), Budget()
    assert claim.failure(policy(entries), budget) is None
    assert analysis.BUDGET - budget.left < 5000
    failure = claim.failure(policy({*entries, acl("Group:late", "t-999", permission="deny")}), budget)
    assert (failure.request.name, failure.request.who.groups) == ("t-999", ("g1", "late"))


def test_a_lifted_deny_counts_wherever_an_allow_lies_under_it():
    kept, fence = (
        {acl("Group:staff", "t-a-b"), acl("Group:x", "t-a-", "Write")},
        acl("Group:temps", "t-", permission="deny"),
    )
    claim = claim_of(check("c", {"anyoneExcept": []}, "t-", "denied"))
    (failure,) = claim.new_failures(Side(policy({*kept, fence}), claim.crowd), policy(kept), [claim.scope], Budget())
    assert (failure.request.name, failure.request.who.groups) == ("t-a-b", ("staff", "temps"))


def on_each(group, *words, **more):
    return {acl(f"Group:{group}", f"t-{number}", *words, **more) for number in range(100)}


def steps_for(old, new, operation="Read"):
    budget = Budget()
    list(analysis.gains(Side(policy(old)), Side(policy(new)), [Scope("topic", "prefixed", "t-")], budget, [operation]))
    return analysis.BUDGET - budget.left


CHEAP = {
    "other operations": (set(), on_each("g", "Write"), 100),
    "under a deny for everyone": (set(), {denying("User:*", "t-"), acl("Group:g", "t-"), *on_each("g")}, 100),
    "only denies under a lifted one": (
        {denying("Group:g", "t-"), *on_each("h", permission="deny"), *on_each("i", "Write")},
        on_each("h", permission="deny") | on_each("i", "Write"),
        1000,
    ),
    "an allow that goes": (on_each("g") | on_each("h"), on_each("g"), 1000),
    "a new allow of another operation": (on_each("g"), on_each("g") | on_each("g", "Write"), 1000),
}


@pytest.mark.parametrize(("old", "new", "most"), CHEAP.values(), ids=CHEAP)
def test_names_on_which_nobody_can_gain_use_little_of_the_budget(old, new, most):
    """A closer look at each of the 100 names would take 2,000 steps."""
    assert steps_for(old, new) < most


def test_operations_that_no_new_rule_covers_use_none_of_the_budget():
    assert steps_for(set(), on_each("g", "Create"), "All") == steps_for(set(), on_each("g", "Create"), "Create")


def test_many_hosts_many_members_and_many_names_count_against_the_budget():
    hosts = {acl("Group:g", "t-1", host=f"127.0.0.{number}") for number in range(50)}
    assert steps_for(set(), hosts) > 50 * 50
    role = {acl("RedpandaRole:r", "t-1"), *(Member("RedpandaRole:r", f"Group:{number}") for number in range(320))}
    assert steps_for(role, role) > steps_for({acl("Group:g", "t-1")}, {acl("Group:g", "t-1")})
    list(analysis.classes([Scope("topic", "prefixed", "t-")], [policy(on_each("g"))], budget := Budget()))
    assert analysis.BUDGET - budget.left == 101  # a step for each class


def test_each_gain_says_where_it_is_and_what_it_takes():
    new = policy({acl(f"Group:{name}", "t-", host="127.0.0.1") for name in "abc"})
    scope = Scope("topic", "prefixed", "t-")
    found = list(analysis.gains(Side(analysis.NOBODY), Side(new), [scope], Budget(), ["Read"]))
    assert [(gain.scope, gain.principals, gain.hosts, gain.request.who) for gain in found] == [
        (scope, (f"Group:{name}",), ["", "127.0.0.1"], Identity("", (name,))) for name in "abc"
    ]


@pytest.mark.parametrize(("principals", "admitted"), [("a", True), ("ac", True), ("ab", False), ("c", False)])
def test_holders_admit_those_with_an_allow_and_no_deny(principals, admitted):
    assert analysis.Holders({"a"}, {"b"}).admit({*principals}) == admitted


def test_a_check_on_everyone_leaves_superusers_out_and_fails_where_authorization_is_off():
    claim, rules = claim_of(check("c", {"anyoneExcept": []}, "t", "denied")), policy({acl("User:root", "t")}, ["root"])
    assert claim.failure(rules, Budget()) is None
    rules.unenforced = frozenset({"topic"})
    assert claim.failure(rules, Budget()).decision.basis == "unenforced"


def test_an_example_has_a_user_whom_nothing_names():
    rules = policy({acl("Group:g", "t"), denying("User:someone", "t")}, ["someone1"])
    assert claim_of(check("c", ["g"], "t", "denied")).failure(rules, Budget()).request.who.user == "someone2"


@pytest.mark.parametrize(("who", "host"), [(["g"], "127.0.0.1"), ({"anyMemberOf": "g"}, "127.0.0.2")])
def test_an_example_avoids_only_the_addresses_that_can_matter_to_those_it_is_about(who, host):
    rules = policy({acl("Group:g", "t"), denying("Group:h", "t", host="127.0.0.1")})
    assert claim_of(check("c", who, "t", "denied")).failure(rules, Budget()).request.host == host


def test_an_example_does_not_avoid_the_address_of_a_rule_for_another_operation():
    entries = {acl("Group:g", "t"), denying("Group:g", "t", "Write", host="127.0.0.1")}
    rules = policy({*entries, denying("Group:g", "t", host="127.0.0.9")})
    assert claim_of(check("c", ["g"], "t", "denied")).failure(rules, Budget()).request.host == "127.0.0.1"


def test_a_user_and_a_group_whose_denies_are_lifted_together_both_gain():
    kept, fences = {acl("Group:staff", "t", "Create")}, {denying(who, "t", "Create") for who in ("User:u", "Group:g")}
    assert lines(kept | fences, kept) == [
        f'{who} (if also Group:staff) gains Create on topic "t"' for who in ("Group:g", "User:u")
    ]


def test_a_changes_example_has_no_more_groups_than_it_needs_and_a_real_address():
    kept, fence = {acl(f"Group:{name}", "t", "Create") for name in "ab"}, denying("Group:g", "t", "Create")
    (change,) = diff(policy({*kept, fence}), policy(kept), [scope_of(fence)], Budget())
    assert str(change.example) == 'Create on topic "t" for user "someone" in "a", "g" from 127.0.0.1'


def test_the_budget_ends_an_analysis(monkeypatch):
    monkeypatch.setattr(analysis, "BUDGET", 50)
    with pytest.raises(TooComplex, match="more than 50 steps"):
        claim_of(check("c", {"anyMemberOf": "g"}, "t-", "denied")).failure(
            policy({acl("Group:g", f"t-{number}", permission="deny") for number in range(60)}), Budget()
        )


@pytest.mark.parametrize("group", ["temps\u3164", "it's \\ $HOME\tb\x85é", "a b"])
def test_a_shell_reads_a_counterexamples_command_back(group):
    failure = claim_of(check("c", [group], "t", "allowed")).failure(policy(set()), Budget())
    assert failure.command.isprintable()
    echo = 'gbac() { printf %s "${@: -1}"; }; '
    assert subprocess.check_output(["bash", "-c", echo + failure.command]).decode() == group


def test_a_budget_can_be_spent_to_the_last_step():
    budget = Budget(2)
    budget.spend(analysis.BUDGET)
    budget.spend(analysis.BUDGET)
    with pytest.raises(TooComplex, match="4,000,000 steps; narrow"):
        budget.spend(1)
