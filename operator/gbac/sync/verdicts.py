"""Each check's verdict by what the broker has. It is worked out again only when an entry that bears on it moves."""

from collections.abc import Iterable

from gbac.policy.analysis import Budget, TooComplex
from gbac.policy.evaluator import Policy
from gbac.resources.checks import NO_LOGIN, Claim, Counterexample
from gbac.resources.objects import Key
from gbac.sync.reading import Answers, Reading
from gbac.sync.state import ClusterState

Verdict = Counterexample | TooComplex | str | None  # why a check fails or cannot be settled, or None if it passes
_VERDICT = "verdict"


def judged(answers: Answers, claim: Claim) -> bool:
    return _VERDICT in answers.get(claim, ())


def verdict_of(answers: Answers, claim: Claim) -> Verdict:
    verdict: Verdict = answers[claim][_VERDICT]
    return verdict


def passes(answers: Answers, claim: Claim) -> bool:
    return judged(answers, claim) and not verdict_of(answers, claim)


def failing(state: ClusterState, key: Key) -> int:
    """How many of an assertion's checks are known not to pass."""
    answers = state.reading.answers()
    return sum(judged(answers, claim) and not passes(answers, claim) for claim in state.claims()[key])


def unconfirmed(reading: Reading, claim: Claim) -> list[str]:
    """The services to list before a check that has come to pass is said to.

    An old listing with our later writes on top may be a state that the broker never had.
    """
    if judged(answers := reading.answers(), claim):
        reading.set_passing(claim, not verdict_of(answers, claim))
    return reading.unlisted_since_passing(claim)


def to_list(state: ClusterState) -> set[str]:
    """The services whose listing would confirm a check."""
    reading, claims = state.reading, state.claims()
    due = {service for key in state.declared.assertions for one in claims[key] for service in unconfirmed(reading, one)}
    return due - reading.unread.keys()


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
