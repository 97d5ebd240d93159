"""The words for a write that is held back. A write whose analysis has not ended is merely PROGRESSING."""

from gbac.policy.analysis import TooComplex
from gbac.policy.entries import Entry
from gbac.resources.checks import Claim, Counterexample
from gbac.resources.problems import Problem
from gbac.sync.attempts import PROGRESSING
from gbac.sync.checks import Check

HELD_BY_CHECK = "HeldByCheck"
WRITE_HELD = "WriteHeld"
_KEEPS_ALLOWS = ". The member keeps the role's allows too"


def is_held(problem: Problem) -> bool:
    """Whether the write may wait until somebody changes an object."""
    return problem.reason in (HELD_BY_CHECK, WRITE_HELD)


def by_check(write: str, check: Check, why: Counterexample | TooComplex | None, keeps_allows: bool = False) -> Problem:
    claim = check.claim
    if not isinstance(why, Counterexample):
        return untried(write, claim, str(why)) if why else PROGRESSING
    failure = check.phase.explain(f"{why.request} would be {'denied' if claim.allowed else 'allowed'}")
    if keeps_allows:
        failure += _KEEPS_ALLOWS
    message = f"{write} is held back, as it would break {claim.title}: {failure}. To reproduce it: {why.command}"
    return Problem(HELD_BY_CHECK, message, waiting=True)


def untried(write: str, claim: Claim, why: str) -> Problem:
    message = f"{write} is held back, as it cannot be tried against {claim.title}: {why}"
    return Problem(HELD_BY_CHECK, message, waiting=True)


def behind(create: Entry, stuck: Entry, cause: Problem) -> Problem:
    """For a create that needs a write which is stuck."""
    if cause.reason == PROGRESSING.reason:
        return cause
    return Problem(WRITE_HELD, f"creating {create} waits for {stuck}: {cause.message}", waiting=True)


def ahead_of(
    lift: str, stuck: str, cause: Problem, why: Counterexample | TooComplex | None, keeps_allows: bool
) -> Problem:
    """For a deny that must not be lifted ahead of a write which is stuck."""
    if not why:
        return PROGRESSING
    if cause.reason == PROGRESSING.reason:
        return cause
    risk = f"otherwise {why.request} would be allowed" if isinstance(why, Counterexample) else str(why)
    if keeps_allows:
        risk += _KEEPS_ALLOWS
    message = f"{lift} waits for {stuck}, as {risk}. That write is not made yet: {cause.message}"
    return Problem(WRITE_HELD, message, waiting=True)


def for_a_loss(write: str, kind: str) -> Problem:
    """For a write that widens access while an object of this kind is lost."""
    message = f"{write} could let someone in, so it waits while an object is lost, and a {kind} is"
    return Problem(WRITE_HELD, f"{message}. The ClusterConnection's status says what to do", waiting=True)
