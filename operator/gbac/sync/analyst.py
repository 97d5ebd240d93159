"""Answering the guard's questions within a budget, so that nobody spends another's time.

Each restricted tenant has a budget of its own, and all other namespaces share one. A decision gives each a small one,
as revocations wait for it. What needs more is left for a job, which has the whole budget.
"""

from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from gbac.policy.analysis import Budget, TooComplex
from gbac.resources.checks import Claim
from gbac.sync.answers import Answers

_T = TypeVar("_T")
_SHARE_OF_A_DECISION = 20  # a twentieth of the budget
_TOO_LONG_FOR_A_DECISION = "too long for a decision"


class Analyst:
    """Gives known answers, and works out new ones. It lasts for one decision, or for one job if it is `thorough`."""

    def __init__(self, known: Answers, *, thorough: bool) -> None:
        self.found: dict[Claim, dict[Hashable, Any]] = {}  # the answers that were not known
        self.has_postponed = False
        self._known, self._thorough = known, thorough
        self._spent: Counter[str | None] = Counter()

    def answer(
        self, claim: Claim, question: Hashable, tenant: str | None, analyse: Callable[[Budget], _T]
    ) -> _T | TooComplex | None:
        """The answer, or None if it is left for later."""
        answer: Any = self.found.get(claim, {}).get(question, self._known.get(claim, {}).get(question))
        if answer is None or (answer is _TOO_LONG_FOR_A_DECISION and self._thorough):
            answer = self._work_out(tenant, analyse)
            if answer is not None:
                self.found.setdefault(claim, {})[question] = answer
        if answer is None or answer is _TOO_LONG_FOR_A_DECISION:
            self.has_postponed = True
            return None
        result: _T | TooComplex = answer
        return result

    def _work_out(self, tenant: str | None, analyse: Callable[[Budget], object]) -> Any:
        """Analyse, and charge the steps to the tenant. None if the tenant has already spent its budget."""
        budget = Budget()
        if not self._thorough:
            budget.left //= _SHARE_OF_A_DECISION
        whole = budget.left
        if self._spent[tenant] > whole:
            return None
        try:
            return analyse(budget)
        except TooComplex as error:
            return error.with_traceback(None) if self._thorough else _TOO_LONG_FOR_A_DECISION
        finally:
            self._spent[tenant] += whole - budget.left
