"""How the last try at something went, and when to try again."""

import math
from dataclasses import dataclass

from gbac.resources.problems import Problem

PROGRESSING = Problem("Progressing", "the operator is working on it", waiting=True)
_FIRST_RETRY_SECONDS = 0.25
_LONGEST_RETRY_SECONDS = 10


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
        """After a failure. The pause doubles with each."""
        doublings = min(self.failures - 1, 10)
        return self.ended + min(_FIRST_RETRY_SECONDS * 2.0**doublings, _LONGEST_RETRY_SECONDS)

    def due_at(self, interval: float) -> float:
        """When work that is repeated is due again. What took long waits longer, so that it crowds nothing out."""
        if self is NEVER:
            return -math.inf
        if self.problem:
            return self.retry_at
        return max(self.began + interval, self.ended + min(9 * (self.ended - self.began), 2 * interval))


NEVER = Attempt(-math.inf, -math.inf)
