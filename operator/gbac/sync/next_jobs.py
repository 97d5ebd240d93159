"""The jobs that begin now, and when to decide again. `schedule.py` and `turns.py` name each worker's next job."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from gbac.policy.entries import Entry
from gbac.sync import jobs, schedule, turns
from gbac.sync.checks import Checks, next_waiver_end
from gbac.sync.facts import SLOW_SECONDS, Facts, Turns
from gbac.sync.gaps import Gaps
from gbac.sync.jobs import Analyse, Job, Write
from gbac.sync.ledger import Ledger
from gbac.sync.plan import Plan
from gbac.sync.proofs import Need
from gbac.sync.reading import SERVICES, SETTINGS
from gbac.sync.schedule import NOW, Due
from gbac.sync.trouble import trouble

_LONGEST_SLEEP_SECONDS = 5  # the time of day can be set, and a rival connection can go


@dataclass(frozen=True)
class NextJobs:
    by_worker: Mapping[str, Job]
    turns: Mapping[str, Turns]  # by service, once these have begun
    wake_at: float

    @property
    def writes(self) -> set[Entry]:
        steps = (job for job in self.by_worker.values() if isinstance(job, Write))
        return {entry for step in steps for entry in (*step.creates, *step.deletes)}


def next_jobs(
    facts: Facts, gaps: Gaps, checks: Checks, plan: Plan, to_save: Ledger | None, needs: set[Need]
) -> NextJobs:
    """`needs` is what the statuses want read, beside what the plan does."""
    due: dict[str, Due | None] = {
        jobs.OBJECTS: schedule.for_objects(facts),
        jobs.BROKER: schedule.for_broker(facts),
        jobs.LEDGER: schedule.for_ledger(facts, to_save),
        jobs.DELETIONS: schedule.for_deletions(facts, gaps, plan),
        jobs.VERDICTS: schedule.for_verdicts(facts, gaps, checks),
        jobs.ANALYSIS: Due(NOW, Analyse()) if plan.needs_analysis else None,
    }

    def begins(worker: str) -> bool:
        one = due[worker]
        return bool(one and one.at <= facts.now and worker not in facts.running)

    turns_taken = dict(facts.timers.turns)
    if not trouble(facts):
        needs = needs | plan.needs | schedule.settings_needs(facts, plan)
        due[SETTINGS] = schedule.for_settings(facts, plan, needs)
        hurried = begins(jobs.LEDGER) or begins(jobs.DELETIONS)
        for service in (service for service in SERVICES if service not in facts.running):
            due[service], after = turns.for_service(service, facts, gaps, plan, needs, hurried=hurried)
            if begins(service):
                turns_taken[service] = after
    beginning = {worker: one.job for worker, one in due.items() if one and begins(worker)}
    moments = [plan.wake_at, gaps.pruning.wake_at, *(one.at for one in due.values() if one)]
    return NextJobs(beginning, turns_taken, _wake_at(facts, moments))


def _wake_at(facts: Facts, due: list[float]) -> float:
    """The first moment at which time alone could change the decision."""
    moments = [*due, *(attempt.retry_at for attempt in facts.reading.failed.values())]
    moments.append(facts.now + next_waiver_end(facts.goal.claims, facts.time_of_day) - facts.time_of_day)
    if jobs.LEDGER in facts.running:
        moments.append(facts.running[jobs.LEDGER].since + SLOW_SECONDS)
    first = min((moment for moment in moments if moment > facts.now), default=math.inf)
    return min(first, facts.now + _LONGEST_SLEEP_SECONDS)
