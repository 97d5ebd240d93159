"""All that the statuses are worded from."""

from dataclasses import dataclass

from gbac.policy.entries import Entry
from gbac.resources.problems import Problem
from gbac.sync.attempts import PROGRESSING
from gbac.sync.checks import Checks
from gbac.sync.facts import Facts, Timers
from gbac.sync.gaps import Gaps
from gbac.sync.plan import Plan

_DELAYED = PROGRESSING._replace(message="a write that widens access waits for the connection's grantDelay")


@dataclass(frozen=True)
class Situation:
    facts: Facts
    trouble: Problem | None  # of the whole connection
    gaps: Gaps
    checks: Checks
    plan: Plan
    timers: Timers
    is_saved: bool  # whether the ledger has all that it should

    @property
    def will_write(self) -> bool:
        """False if nothing is written until someone edits a connection. An invalid one is likely to be mended."""
        goal = self.facts.goal
        return self.facts.applies if goal.connection else goal.of(goal.key).live

    def unread(self) -> dict[str, Problem]:
        """Why services or roles cannot be read. One failure after a listing is kept quiet until it is retried."""
        reading = self.facts.reading
        return {
            name: attempt.problem
            for name, attempt in sorted(reading.unread.items())
            if attempt.problem and (attempt.failures > 1 or name not in reading.listings)
        }

    def cause_of(self, write: Entry) -> Problem | None:
        """Why a write is not made, unless it is on its way."""
        reading = self.facts.reading
        failed = reading.failed.get((self.gaps.action(write), write))
        why: Problem | None = self.plan.held.get(write, PROGRESSING)
        if failed and why is PROGRESSING:  # it is being tried again
            why = failed.problem
        elif why is PROGRESSING and write in self.plan.delayed:
            return _DELAYED
        is_kept_quiet = reading.unread and why == reading.problem_of(write)  # `unread` says that in good time
        return None if why is PROGRESSING or is_kept_quiet else why
