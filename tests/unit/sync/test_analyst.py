"""Whose budget the analysis spends, and for how long its answers and the verdicts stand."""

from dataclasses import replace

import pytest

from gbac.policy import analysis
from gbac.policy.entries import Member
from gbac.resources.objects import Key
from gbac.sync import answers, decide, trial, verdicts
from gbac.sync.attempts import PROGRESSING
from gbac.sync.checks import checks_at
from tests.manifests import acl, allow, assertion, check, deny, group_acl, role
from tests.unit.sync.between import NOW, REFUSED, facts_between, plan_for
from tests.unit.sync.harness import applied, within

NO_PII = assertion("guard", check("no-pii", {"anyMemberOf": "temps"}, "pii-", "denied"))
GRANTED, OF_ROLE = acl("Group:staff", "pii-1"), acl("RedpandaRole:r", "pii-1")
TENANTS = [
    *({"namespaces": [name], "topics": [f"{name}-"]} for name in "ab"),
    {"namespaces": ["default"], "unrestricted": True},
]


def charging(monkeypatch, cost):
    """The names under which writes are analysed from now on. Each costs as many more steps as `cost` says."""
    names, culprits = [], trial.Trial.culprits

    def costly(self, claim, scopes, suspects, budget):
        names.append(min(scopes).name)
        budget.spend(cost(names[-1]))
        return culprits(self, claim, scopes, suspects, budget)

    monkeypatch.setattr(trial.Trial, "culprits", costly)
    return names


@pytest.fixture
def analyses(monkeypatch):
    """Those under `a-` use up any budget."""
    return charging(monkeypatch, lambda name: 10**9 if name.startswith("a-") else 0)


# Budgets


def test_a_tenant_that_uses_up_the_budget_holds_back_only_itself_and_is_not_tried_again(analyses):
    checks = [check(f"c{number}", ["temps"], "*", "denied") for number in range(3)]
    harness = applied(assertion("guard", *checks), tenants=TENANTS)
    harness.put(*(within(name, group_acl("x", "temps", allow(f"{name}-1"), deny(f"{name}-"))) for name in "ab"))
    held = harness.run().held
    assert list(held) == [acl("Group:temps", "a-1")] and acl("Group:temps", "b-1") in harness.broker.entries
    assert 'cannot be tried against check "c0"' in held[acl("Group:temps", "a-1")].message
    analyses.clear()
    harness.put(within("b", group_acl("y", "temps", allow("b-2"))))
    harness.resync()
    assert set(analyses) == {"b-2"}
    harness.put(within("a", group_acl("y", "temps", deny("a-1"))))
    harness.run()
    assert "a-1" in analyses


def test_a_tenants_check_is_not_even_tried_on_anothers_writes(analyses):
    harness = applied(within("a", assertion("guard", check("c", ["g"], "a-", "denied"))), tenants=TENANTS)
    harness.put(group_acl("x", "g", allow("a-1")))
    assert (harness.run().held, analyses) == ({}, [])
    harness.put(within("a", group_acl("x", "g", allow("a-2"))))
    assert list(harness.run().held) == [acl("Group:g", "a-2")]


def test_what_does_not_fit_into_one_job_is_tried_in_the_next(analyses):
    checks = [check(f"c{number}", ["temps"], f"a-{number}", "denied") for number in range(3)]
    harness = applied(assertion("guard", *checks))
    harness.put(group_acl("x", "temps", *(allow(f"a-{number}") for number in range(3))))
    assert [why.reason for why in harness.run().held.values()] == ["HeldByCheck"] * 3
    assert sorted(analyses) == ["a-0", "a-0", "a-1", "a-1", "a-2", "a-2"], "once by a decision, and once by a job"


@pytest.mark.parametrize(("share", "is_left"), [(19, True), (21, False)])
def test_a_decision_leaves_what_takes_more_than_a_twentieth_of_the_budget_to_a_job(monkeypatch, share, is_left):
    charging(monkeypatch, lambda _: analysis.BUDGET // share)
    facts = facts_between(set(), {GRANTED}, NO_PII)
    quick, thorough = plan_for(facts, thorough=False), plan_for(facts)
    assert (quick.needs_analysis, quick.held[GRANTED] is PROGRESSING) == (is_left, is_left)
    assert (thorough.needs_analysis, thorough.held[GRANTED].reason) == (False, "HeldByCheck")


@pytest.mark.parametrize("by", ["checks", "refused denies"])
def test_each_tenant_has_a_budget_of_its_own(monkeypatch, by):
    topics = ["a-1", "a-2", "a-3", "b-1"]

    def each(*rules):
        return [within(name[0], group_acl(name, "g", *(rule(name) for rule in rules))) for name in topics]

    if by == "checks":
        guard = assertion("guard", *(check(name, ["g"], name, "denied") for name in topics))
        harness = applied(guard, *each(allow), tenants=TENANTS)
    else:
        harness = applied(*each(allow, deny), tenants=TENANTS)
        harness.broker.refuse = {acl("Group:g", name, "All", "deny") for name in topics}
        harness.put(*each(allow, lambda name: deny(name, "All")))
        harness.run()
    charging(monkeypatch, lambda _: analysis.BUDGET * 2 // 3)
    plan = plan_for(replace(harness.facts, reading=replace(harness.facts.reading, answers={})))
    assert plan.needs_analysis and [entry.name for entry, why in plan.held.items() if why is PROGRESSING] == ["a-3"]


# Answers about writes


@pytest.mark.parametrize("before", [[], [Member("RedpandaRole:r", "Group:staff")]], ids=["joins", "replaces another"])
def test_what_was_found_about_a_roles_new_rule_does_not_outlast_a_change_of_its_members(before):
    member = Member("RedpandaRole:r", "Group:temps")
    harness = applied(assertion("guard", check("out", ["temps"], "pii-1", "denied")), role("r"), unmanaged=before)
    harness.broker.refuse = {OF_ROLE}
    harness.put(role("r", allow("pii-1")))
    assert harness.run().held[OF_ROLE].reason == "WriteRefused"
    harness.broker.refuse = set()
    harness.broker.entries ^= {member, *before}
    assert harness.resync().held[OF_ROLE].reason == "HeldByCheck"
    harness.broker.entries.remove(member)
    assert not harness.resync().held and OF_ROLE in harness.broker.entries


def test_only_so_many_answers_are_remembered_but_always_the_verdict(monkeypatch):
    monkeypatch.setattr(answers, "_MOST_ANSWERS", 3)
    harness, counts = applied(NO_PII), []
    for number in range(5):
        harness.put(group_acl("grant", "staff", allow(f"pii-{number}")))
        harness.run()
        (known,) = harness.facts.reading.answers.values()
        counts.append(len(known))
    assert counts == [2, 3, 4, 2, 3]
    assert verdicts.passes(harness.facts.reading.answers, *checks_of(harness.facts))


def test_the_answers_for_checks_that_are_gone_are_dropped_once_there_are_many(monkeypatch):
    monkeypatch.setattr(decide, "_SPARE_ANSWERS", 1)
    guards = [assertion(name, check("c", ["g"], name, "denied")) for name in "tuv"]
    harness, counts = applied(*guards), []
    for guard in guards[:2]:
        harness.delete(guard)
        harness.run()
        harness.run()
        counts.append(len(harness.facts.reading.answers))
    assert counts == [3, 1] and list(harness.facts.reading.answers) == harness.facts.goal.claims[Key.of(guards[2])]


# Verdicts


def checks_of(facts):
    return [check for phases in checks_at(0, facts.goal, (), facts.is_unmanaged).values() for check in phases]


NEWS = {
    "a rule elsewhere": (lambda reading: reading.looked_up([], {acl("Group:g", "other")}, NOW), True),
    "a rule within it": (lambda reading: reading.looked_up([], {GRANTED}, NOW), False),
    "a rule that goes": (lambda reading: reading.looked_up([OF_ROLE], set(), NOW), False),
    "a member": (lambda reading: reading.looked_up([], {Member("RedpandaRole:r", "Group:g")}, NOW), False),
    "the same settings": (lambda reading: reading.with_settings(reading.settings.model_copy()), True),
    "a superuser": (lambda one: one.with_settings(one.settings.model_copy(update={"superusers": ("root",)})), False),
    "a new term": (lambda reading: reading.for_a_new_term(), False),
}


@pytest.mark.parametrize(("news", "stands"), NEWS.values(), ids=NEWS)
def test_a_verdict_stands_until_something_that_bears_on_it_moves(news, stands):
    facts = facts_between({OF_ROLE}, {OF_ROLE}, NO_PII)
    basis, (check,) = facts.reading, checks_of(facts)
    judged = basis.with_answers(verdicts.judge([check], basis), basis)
    assert verdicts.passes(judged.answers, check)
    assert verdicts.is_judged(news(judged).answers, check) == stands


@pytest.mark.parametrize("name", [name for name in NEWS if name != "a new term"])
def test_a_verdict_from_an_earlier_reading_counts_only_if_nothing_that_bears_on_it_has_moved_meanwhile(name):
    (news, stands), facts = NEWS[name], facts_between({OF_ROLE}, {OF_ROLE}, NO_PII)
    basis, (check,) = facts.reading, checks_of(facts)
    assert verdicts.is_judged(news(basis).with_answers(verdicts.judge([check], basis), basis).answers, check) == stands


def test_a_namespaces_turn_takes_as_many_checks_as_fit_into_one_budget(monkeypatch):
    guard = assertion("guard", *(check(f"c{number}", ["staff"], "pii-1", "denied") for number in range(5)))
    facts = facts_between({GRANTED}, {GRANTED}, guard)
    checks, budget = checks_of(facts), analysis.Budget()
    claims = [one.claim for one in checks]
    assert list(verdicts.judge(checks, facts.reading)) == claims
    claims[0].failure(facts.reading.policy, budget)
    monkeypatch.setattr(analysis, "BUDGET", 2 * (analysis.BUDGET - budget.left))
    assert list(verdicts.judge(checks, facts.reading)) == claims[:3]
    monkeypatch.setattr(analysis, "BUDGET", 0)
    found = verdicts.judge(checks, facts.reading)
    assert list(found) == claims[:1] and isinstance(verdicts.verdict_of(found, checks[0]), analysis.TooComplex)


# What an answer rests on


def test_what_was_found_about_lifting_a_deny_does_not_outlast_a_change_of_the_writes_that_come_first():
    fence, refused = (acl("Group:staff", name, permission="deny") for name in ("pii-1", "pii-"))
    other = acl("User:*", "pii-1", permission="deny")
    old, failed = {GRANTED, fence}, {refused: REFUSED}
    first = facts_between(old, {GRANTED, refused, other}, failed=failed)
    assert fence not in plan_for(first).held
    second = facts_between(old, {GRANTED, refused}, failed=failed)
    assert fence in plan_for(replace(second, reading=replace(second.reading, answers=plan_for(first).answers))).held
