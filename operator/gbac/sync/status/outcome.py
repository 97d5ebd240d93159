"""What one status says."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Self, TypeVar

from gbac.resources.problems import Problem

_Case = TypeVar("_Case")


@dataclass(frozen=True, slots=True)
class Outcome:
    # Reconciling is being retried, and Stalled needs an edit. Unmet is neither: it only reports.
    state: Literal["Ready", "Reconciling", "Stalled", "Unmet"]
    reason: str
    message: str
    fields: Mapping[str, Any] = field(default_factory=dict)  # merged into the status; None removes one
    release: bool = False  # the finalizer may go
    abandoned: bool = False  # and it goes only so that the object's namespace or CRD can
    provisional: bool = False  # it replaces nothing that was said of this generation before
    passing: bool = False  # it is written only if it still holds a moment later

    @classmethod
    def of(cls, problem: Problem, **fields: object) -> Self:
        state: Literal["Reconciling", "Stalled"] = "Reconciling" if problem.waiting else "Stalled"
        return cls(state, problem.reason, problem.message, fields, passing=problem.reason == "Progressing")


def first_outcome(rules: Iterable[Callable[[_Case], Outcome | None]], case: _Case) -> Outcome:
    """The last rule of a list always speaks."""
    return next(outcome for rule in rules if (outcome := rule(case)))
