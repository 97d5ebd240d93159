"""What the analysis has found out about each check. An answer stands until a rule or a member that bears on it moves.

So a write that is held back, or a check that is too costly to decide, costs nothing in later decisions.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from gbac.policy.analysis import Scope
from gbac.policy.overlap import Overlaps
from gbac.resources.checks import Claim

Answers = Mapping[Claim, Mapping[Hashable, Any]]  # by check, and then by question
_MOST_ANSWERS = 1000  # for one check


@dataclass(frozen=True)
class Question:
    """About some writes in parts of a check's scope. Any other question is about all of the scope."""

    scopes: frozenset[Scope]
    writes: frozenset[object]


def still_standing(answers: Answers, moved: Overlaps) -> Answers:
    """The answers on which none of these ACLs bears."""
    standing = {}
    for claim, found in answers.items():
        if not any(claim.bearing(moved)):
            standing[claim] = found
        elif left := {question: found[question] for question in found if _is_untouched(claim, question, moved)}:
            standing[claim] = left
    return standing


def _is_untouched(claim: Claim, question: Hashable, moved: Overlaps) -> bool:
    """Whether the question is only about parts of the check's scope in which none of these ACLs lies."""
    if not isinstance(question, Question):
        return False
    return not any(any(claim._replace(scope=scope).bearing(moved)) for scope in question.scopes)


def joined(old: Answers, new: Answers) -> Answers:
    """Both sets of answers. If a check has too many, its old ones about writes go."""
    answers = dict(old)
    for claim, found in new.items():
        known = old.get(claim, {})
        if len(known) > _MOST_ANSWERS:
            known = {question: answer for question, answer in known.items() if not isinstance(question, Question)}
        answers[claim] = {**known, **found}
    return answers


def only_for(answers: Answers, claims: Collection[Claim]) -> Answers:
    return {claim: found for claim, found in answers.items() if claim in claims}
