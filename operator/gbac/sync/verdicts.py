"""Each check's verdict by what the broker has. It is worked out again only when an entry that bears on it moves."""

from collections.abc import Hashable, Iterable
from typing import Any

from gbac.policy.analysis import Budget, TooComplex
from gbac.policy.evaluator import Policy
from gbac.resources.checks import NO_LOGIN, Claim, Counterexample
from gbac.sync.answers import Answers
from gbac.sync.checks import Check
from gbac.sync.reading import Reading

Verdict = Counterexample | TooComplex | str | None  # why a check fails or cannot be settled, or None if it passes


def _question(check: Check) -> Hashable:
    return "verdict", check.expired


def is_judged(answers: Answers, check: Check) -> bool:
    return _question(check) in answers.get(check.claim, ())


def verdict_of(answers: Answers, check: Check) -> Verdict:
    verdict: Verdict = answers[check.claim][_question(check)]
    return verdict


def passes(answers: Answers, check: Check) -> bool:
    return is_judged(answers, check) and not verdict_of(answers, check)


def fails(answers: Answers, check: Check) -> bool:
    return is_judged(answers, check) and bool(verdict_of(answers, check))


def judge(checks: Iterable[Check], reading: Reading) -> Answers:
    """One namespace's turn: its checks are judged until they have used up a budget between them."""
    answers: dict[Claim, dict[Hashable, Any]] = {}
    turn = Budget()
    for check in checks:
        budget = Budget()
        whole = budget.left
        policy = check.applied_to(reading.policy, reading.present)
        answers.setdefault(check.claim, {})[_question(check)] = _verdict(check.claim, policy, budget)
        turn.left -= whole - budget.left
        if turn.left < 0:
            break
    return answers


def _verdict(claim: Claim, policy: Policy, budget: Budget) -> Verdict:
    if claim.unknown or not claim.crowd:
        return claim.unknown or NO_LOGIN
    try:
        return claim.failure(policy, budget) or claim.unenforced(policy, budget)
    except TooComplex as error:
        return error.with_traceback(None)
