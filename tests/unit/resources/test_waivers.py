"""A waiver excuses access for one principal, and only access that ends with it."""

import itertools
import json
import random
from pathlib import Path

import pytest

from gbac.policy.evaluator import Identity, Request
from gbac.resources import findings
from gbac.resources.objects import Resource
from gbac.resources.review import review, review_orphaning
from tests.manifests import allow, assertion, binding, check, declare, deny, group_acl, role, user_acl

PAST, EARLY, END, LATE = (f"{year}-01-01T00:00:00Z" for year in (2001, 2990, 2995, 2999))
SUPPORT_ONLY = {"anyoneExcept": ["Group:support"]}


def waiver(principal="Group:on-call", until=END):
    return {"principal": principal, "until": until, "reason": "INC-1"}


def guard(*waivers, who=SUPPORT_ONLY):
    return assertion("guard", check("private", who, "pii-", "denied", waivers=list(waivers)))


def grant(end, group="on-call", name="grant"):
    return group_acl(name, group, allow("pii-keys"), expiresAt=end)


def refusals(policy, body, *, delete=False):
    resource = Resource.parse(body)
    return review(declare(*policy), resource.key, None if delete else resource).refusals


@pytest.mark.parametrize("who", [SUPPORT_ONLY, {"anyMemberOf": "on-call"}, {"anyMemberOf": "temps"}, ["on-call", "x"]])
@pytest.mark.parametrize(("end", "excused"), [(EARLY, True), (END, True), (LATE, False), (None, False)])
def test_only_a_grant_that_ends_with_the_waiver_is_excused(ask, who, end, excused):
    policy = [guard(waiver(), who=who)]
    assert (not refusals(policy, grant(end))) == excused
    assert ask([*policy, grant(end)], "check").status == (0 if excused else 1)


def test_the_refusal_says_when_the_waiver_ends():
    (refusal,) = refusals([guard(waiver())], grant(None))
    assert f"access outlasts the waiver that ends at {END}" in refusal
    assert "give the grant an expiresAt no later than that" in refusal


@pytest.mark.parametrize(
    "body",
    [
        grant(EARLY, "others"),
        user_acl("a", "on-call", allow("pii-"), expiresAt=EARLY),
        user_acl("a", "*", allow("pii-"), expiresAt=EARLY),
    ],
)
def test_nobody_else_is_excused(body):
    assert refusals([guard(waiver())], body)


def test_a_waiver_that_has_ended_excuses_nothing_and_is_reported(ask):
    assert refusals([guard(waiver(until=PAST))], grant(EARLY))
    done = ask([guard(waiver(until=PAST))], "check")
    assert (done.status, [one["code"] for one in done.answer["findings"]]) == (0, ["waiver-ended"])


@pytest.mark.parametrize("body", [grant(LATE), grant(None), grant(None, name="twin")])
def test_an_excused_grant_cannot_be_made_to_last(body):
    assert refusals([guard(waiver()), grant(EARLY)], body)
    assert not refusals([guard(waiver()), grant(EARLY)], grant(END))


def test_a_role_is_excused_by_the_end_of_its_binding_even_if_it_has_a_deny():
    policy = [guard(waiver()), role("r", allow("pii-"), deny("pii-keys"))]
    assert not refusals(policy, binding("b", "r", "Group:on-call", expiresAt=END))
    assert refusals(policy, binding("b", "r", "Group:on-call", expiresAt=LATE))
    for end, refused in ((END, False), (None, True)):
        bound = [guard(waiver()), role("r"), binding("b", "r", "Group:on-call", expiresAt=end)]
        assert bool(refusals(bound, role("r", allow("pii-")))) == refused


def test_a_deny_cannot_be_lifted_for_good_under_a_waiver():
    block = group_acl("block", "on-call", deny("pii-"))
    policy = [guard(waiver(), who={"anyMemberOf": "on-call"}), block]
    assert refusals([*policy, grant(None, "staff")], block, delete=True)
    assert not refusals([*policy, grant(END, "staff")], block, delete=True)


def test_each_principal_has_its_own_end_and_the_latest_counts():
    policy = [guard(waiver(until=EARLY), waiver("Group:dba", LATE), waiver(until=END))]
    assert not refusals(policy, grant(END))
    assert not refusals(policy, grant(LATE, "dba"))
    assert refusals(policy, grant(LATE))


def test_shortening_a_waiver_under_a_grant_is_warned_of():
    resource = Resource.parse(guard(waiver(until=EARLY)))
    verdict = review(declare(guard(waiver()), grant(END)), resource.key, resource)
    assert "does not pass yet: access outlasts the waiver" in verdict.warnings[0]


def test_at_moves_the_waiver_too(ask):
    def report(*words):
        return ask([guard(waiver()), grant(LATE)], "report", *words).answer

    listed = {"object": "AccessAssertion default/guard", "check": "private"} | waiver()
    assert (report()["waivers"], report("--at", END)["waivers"]) == ([listed], [])
    assert "outlasts" in report()["checks"][0]["message"]
    assert "outlasts" not in report("--at", END)["checks"][0]["message"]
    assert report("--at", LATE)["checks"][0]["holds"]


@pytest.mark.parametrize(
    ("old", "new", "weaker"),
    [
        ([], [waiver()], True),
        ([waiver()], [waiver(until=LATE)], True),
        ([waiver()], [waiver("User:ann")], True),
        ([waiver()], [waiver(until=EARLY)], False),
        ([waiver()], [], False),
        ([], [waiver(until=PAST)], False),
    ],
)
def test_diff_shows_a_new_or_longer_waiver_as_a_weakened_check(gbac, old, new, weaker):
    Path("old.yaml").write_text(json.dumps(guard(*old)))
    Path("new.yaml").write_text(json.dumps(guard(*new)))
    done = gbac("diff", "old.yaml", "new.yaml", "--no-weaker-checks")
    assert (done.status, "is weakened: it now has a waiver for" in done.out) == (weaker, weaker)


def test_can_i_mentions_a_waiver_that_would_allow_it(ask):
    answer = ask([guard(waiver())], "can-i", "read", "topic/pii-keys", "--group", "on-call").answer
    assert answer["remedy"].endswith(f"waiver for Group:on-call until {END} (INC-1)")


@pytest.mark.parametrize("seed", range(40))
def test_the_verdict_is_that_of_asking_everyone_at_every_moment(seed):
    draw, groups = random.Random(seed), ["a", "b", "support"]
    waived = [waiver(f"Group:{draw.choice('ab')}", draw.choice([EARLY, END, LATE])) for _ in range(3)]
    policy = [grant(draw.choice([EARLY, END, LATE, None]), draw.choice(groups), f"g{at}") for at in range(2)]
    declared = declare(guard(*waived), *policy)
    said_to_fail = any(one.level == "error" for one in findings.in_checks(declared))
    fails = False
    for moment in (PAST, EARLY, END, LATE):
        declared.advance(max(declared.now, Resource.parse(grant(moment)).expires))
        out = {"support", *(one["principal"][6:] for one in waived if one["until"] > moment)}
        crowd = (some for size in (1, 2) for some in itertools.combinations(groups, size) if out.isdisjoint(some))
        requests = (Request(Identity("", some), "Read", "topic", "pii-keys") for some in crowd)
        fails |= any(declared.policy.decide(request).allowed for request in requests)
    assert said_to_fail == fails


def test_an_excused_grant_cannot_be_left_on_the_broker_for_good():
    def refused(*policy, body):
        return review_orphaning(declare(*policy, body), Resource.parse(body)).refusals

    (refusal,) = refused(guard(waiver()), body=grant(END))
    assert "would stay on the broker for good" in refusal
    assert 'check "private"' in refusal
    assert refused(guard(waiver()), role("r", allow("pii-")), body=binding("b", "r", "Group:on-call", expiresAt=END))
    for harmless in (grant(PAST), grant(END, "support"), grant(None)):
        assert not refused(guard(waiver()), body=harmless)
    assert not refused(guard(), body=grant(END))
