"""The decision: from the facts, what to do next and what to say.

Five ideas make it up. An entry (an ACL, a role or a role's member) is *wanted* by objects, *recorded* in the ledger,
and *seen* on the broker. Where those differ, a write is due. A write that cannot go now is *stuck*. All that touches
the world is a *job*, whose result becomes a fact for the next decision.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from gbac.policy.entries import service_of
from gbac.resources.objects import Key
from gbac.sync import jobs, schedule, turns
from gbac.sync.checks import Checks, checks_at, next_waiver_end
from gbac.sync.facts import SLOW_SECONDS, Facts, Timers, Turns
from gbac.sync.gaps import Gaps, gaps
from gbac.sync.holds import is_held
from gbac.sync.jobs import Analyse, Job, Write
from gbac.sync.namespaces import ended_assertions
from gbac.sync.ownership import next_ledger
from gbac.sync.parts import Memo
from gbac.sync.plan import Plan, plan
from gbac.sync.proofs import Need
from gbac.sync.reading import SERVICES, SETTINGS
from gbac.sync.status.assertions import confirmation_needs, passing_since
from gbac.sync.status.report import Report, report
from gbac.sync.status.revocations import owed_since
from gbac.sync.status.situation import Situation
from gbac.sync.trouble import trouble, why_uninformed

_SPARE_ANSWERS = 1000  # how many checks that are no longer in force may have their answers kept
_LONGEST_SLEEP_SECONDS = 5  # the time of day can be set, and a rival connection can go


@dataclass(frozen=True)
class Decision:
    jobs: Mapping[str, Job]  # by worker, those to begin now
    report: Report  # what the statuses and the metrics are to say
    ended_assertions: set[Key]  # the deleted ones whose checks end
    timers: Timers
    wake_at: float  # when to decide again, if nothing happens before
    is_saved: bool  # whether the ledger has all that it should
    gaps: Gaps
    checks: Checks
    plan: Plan


def decide(facts: Facts, memo: Memo) -> Decision:
    """The memo only saves time: with an empty one, the decision is the same."""
    problem = trouble(facts)
    applying = facts.writes and not problem
    found = gaps(facts, memo)
    checks = checks_at(facts.time_of_day, facts.goal, found.surplus - found.pruning.due, facts.is_unmanaged)
    writes = plan(facts, found, checks) if applying else Plan()

    knows_all = not why_uninformed(facts)
    can_save = knows_all and jobs.LEDGER not in facts.running
    ledger = next_ledger(facts, found, applying=applying) if can_save else facts.saved
    to_save = None if ledger is facts.saved else ledger

    passing = passing_since(facts, checks)
    needs = writes.needs | schedule.settings_needs(facts, writes) | confirmation_needs(facts, passing)
    due = {
        jobs.OBJECTS: schedule.for_objects(facts),
        jobs.BROKER: schedule.for_broker(facts),
        jobs.LEDGER: schedule.for_ledger(facts, to_save),
        jobs.DELETIONS: schedule.for_deletions(facts, found, writes),
        jobs.VERDICTS: schedule.for_verdicts(facts, found, checks),
        jobs.ANALYSIS: (schedule.NOW, Analyse()) if writes.needs_analysis else None,
    }
    starting, turns_taken, wake_at = _begin(facts, found, writes, needs, due, reachable=not problem)

    sent = {entry for job in starting.values() if isinstance(job, Write) for entry in (*job.creates, *job.deletes)}
    timers = Timers(
        owed=owed_since(facts, found),
        unheld=writes.unheld,
        ready={
            entry: since for entry, since in writes.ready.items() if entry not in sent
        },  # what is left is proved anew
        settings_ready=schedule.settings_ready_since(facts, writes),
        passing=passing,
        prunable=found.pruning.since,
        declared=found.pruning.declared,
        turns=turns_taken,
        creates=found.missing,
        deletes=found.surplus,
        run_length=max(facts.timers.run_length, len(writes.unheld)) if writes.unheld else 0,
    )
    situation = Situation(facts, problem, found, checks, writes, timers, is_saved=can_save and not to_save)
    held = {entry: why for entry, why in writes.held.items() if is_held(why)}
    ended = ended_assertions(facts, found, held) if knows_all else set()
    return Decision(
        starting, report(situation, memo), ended, timers, wake_at, situation.is_saved, found, checks, writes
    )


def tidied(facts: Facts, decision: Decision) -> Facts:
    """The facts without what the decision shows to be of no more use."""
    reading, found = facts.reading, decision.gaps
    if reading.deleted or reading.failed:
        due = {(found.action(entry), entry) for entry in (*found.missing, *found.surplus)}
        reading = reading.only_about(facts.ledger.holders, due)
    if len(reading.answers) > len(decision.checks) + _SPARE_ANSWERS:
        reading = reading.with_answers_only_for({one.claim for phases in decision.checks.values() for one in phases})
    deletions = {key: one for key, one in facts.deletions.items() if key in facts.goal.absent or one.problem}
    attempts = dict(facts.attempts)
    if decision.is_saved:  # a failure to save what no longer needs saving is over
        attempts.pop(jobs.SaveLedger, None)
    if not facts.ledger_to_take_over:
        attempts.pop(jobs.DeleteLedger, None)
    return replace(facts, reading=reading, deletions=deletions, attempts=attempts)


def _begin(
    facts: Facts, found: Gaps, writes: Plan, needs: set[Need], due: dict[str, schedule.Due], *, reachable: bool
) -> tuple[dict[str, Job], dict[str, Turns], float]:
    """The jobs that begin now, what each service has done last, and when the next job is due."""
    turns_taken = dict(facts.timers.turns)

    def begins(worker: str) -> bool:
        job = due[worker]
        return bool(job and job[0] <= facts.now and worker not in facts.running)

    if reachable:
        due[SETTINGS] = schedule.for_settings(facts, writes, needs)
        hurried = begins(jobs.LEDGER) or begins(jobs.DELETIONS)
        for service in (service for service in SERVICES if service not in facts.running):
            step = [entry for entry in writes.step if service_of(entry) == service]
            due[service], after = turns.for_service(service, facts, found, step, needs, hurried=hurried)
            if begins(service):
                turns_taken[service] = after
    starting = {worker: job[1] for worker, job in due.items() if job and begins(worker)}
    moments = [job[0] for job in due.values() if job]
    moments += [attempt.retry_at for attempt in facts.reading.failed.values()]
    moments += [running.since + SLOW_SECONDS for worker, running in facts.running.items() if worker == jobs.LEDGER]
    moments += [writes.wake_at, facts.now + next_waiver_end(facts.goal.claims, facts.time_of_day) - facts.time_of_day]
    moments.append(found.pruning.wake_at)
    wake_at = min((moment for moment in moments if moment > facts.now), default=math.inf)
    return starting, turns_taken, min(wake_at, facts.now + _LONGEST_SLEEP_SECONDS)
