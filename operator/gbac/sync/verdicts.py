"""Each check's verdict by what the broker has. It is worked out again only when an entry that bears on it moves."""

from collections.abc import Iterable

from gbac.policy.analysis import Budget, TooComplex
from gbac.policy.evaluator import Policy
from gbac.resources.checks import NO_LOGIN, Claim, Counterexample
from gbac.resources.objects import Key
from gbac.sync.reading import Answers
from gbac.sync.state import ClusterState

Verdict = Counterexample | TooComplex | str | None  # why a check fails or cannot be settled, or None if it passes
_VERDICT = "verdict"


def judged(answers: Answers, claim: Claim) -> bool:
    return _VERDICT in answers.get(claim, ())


def verdict_of(answers: Answers, claim: Claim) -> Verdict:
    verdict: Verdict = answers[claim][_VERDICT]
    return verdict


def passes(answers: Answers, claim: Claim) -> bool:
    return not answers.get(claim, {}).get(_VERDICT, "not judged")


def failing(state: ClusterState, key: Key) -> int:
    """How many of an assertion's checks are known not to pass."""
    answers = state.reading.answers()
    return sum(bool(answers.get(claim, {}).get(_VERDICT)) for claim in state.claims()[key])


def judge(claims: Iterable[Claim], policy: Policy, answers: Answers) -> None:
    """Give one namespace its turn: judge its checks until they have used up a budget between them."""
    turn = Budget().left
    for claim in claims:
        budget = Budget()
        turn -= budget.left
        try:
            verdict: Verdict = claim.unknown or (claim.failure(policy, budget) if claim.crowd else NO_LOGIN)
        except TooComplex as error:
            verdict = error.with_traceback(None)
        answers.setdefault(claim, {})[_VERDICT] = verdict
        if (turn := turn + budget.left) < 0:
            return
