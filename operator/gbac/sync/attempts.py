"""How the last try at something went, and when to try again."""

import math
from dataclasses import dataclass

from gbac.resources.problems import Problem

PROGRESSING = Problem("Progressing", "the operator is working on it", waiting=True)
_FIRST_RETRY_SECONDS = 0.25
_LONGEST_RETRY_SECONDS = 10
_REST_FOR_EACH_SECOND = 9  # so repeated work takes about a tenth of the time at most


@dataclass(frozen=True, slots=True)
class Attempt:
    began: float
    ended: float
    problem: Problem | None = None  # why it failed
    failures: int = 0  # in a row

    def then(self, began: float, ended: float, problem: Problem | None = None) -> "Attempt":
        """The attempt that follows this one."""
        return Attempt(began, ended, problem, self.failures + 1 if problem else 0)

    @property
    def retry_at(self) -> float:
        """When to try again after a failure. The pause doubles with each."""
        doublings = min(self.failures - 1, 10)
        return self.ended + min(_FIRST_RETRY_SECONDS * 2.0**doublings, _LONGEST_RETRY_SECONDS)

    def due_at(self, interval: float) -> float:
        """When work that is repeated is due again. What took long waits longer, so that it crowds nothing out."""
        if self is NEVER:
            return -math.inf
        if self.problem:
            return self.retry_at
        rest = min(_REST_FOR_EACH_SECOND * (self.ended - self.began), 2 * interval)
        return max(self.began + interval, self.ended + rest)


NEVER = Attempt(-math.inf, -math.inf)
