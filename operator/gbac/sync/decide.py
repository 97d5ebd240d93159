"""The decision: from the facts, what to do next and what to say.

Five ideas make it up. An entry (an ACL, a role or a role's member) is *wanted* by objects, *recorded* in the ledger,
and *seen* on the broker. Where those differ, a write is due. A write that cannot go now is *stuck*. All that touches
the world is a *job*, whose result becomes a fact for the next decision.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

from gbac.resources.objects import Key
from gbac.sync.checks import Checks, checks_at
from gbac.sync.facts import Facts, Timers
from gbac.sync.gaps import Gaps, gaps
from gbac.sync.jobs import LEDGER, DeleteLedger, Job, SaveLedger
from gbac.sync.namespaces import ended_assertions
from gbac.sync.next_jobs import NextJobs, next_jobs
from gbac.sync.ownership import next_ledger
from gbac.sync.parts import Memo
from gbac.sync.plan import Plan, plan
from gbac.sync.schedule import settings_ready_since
from gbac.sync.status.assertions import confirmation_needs, passing_since
from gbac.sync.status.report import Report, report
from gbac.sync.status.revocations import owed_since
from gbac.sync.status.situation import Situation
from gbac.sync.trouble import trouble, why_uninformed

_SPARE_ANSWERS = 1000  # how many checks that are no longer in force may have their answers kept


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
    problem, is_informed = trouble(facts), not why_uninformed(facts)
    applying = facts.applies and not problem

    # What differs, and which of the writes can go now.
    found = gaps(facts, memo)
    checks = checks_at(facts.time_of_day, facts.goal, found.surplus - found.pruning.due, facts.is_unmanaged)
    planned = plan(facts, found, checks) if applying else Plan()

    # What to save.
    can_save = is_informed and LEDGER not in facts.running
    ledger = next_ledger(facts, found, applying=applying) if can_save else facts.saved
    to_save = None if ledger is facts.saved else ledger
    is_saved = can_save and not to_save

    # What to do.
    passing = passing_since(facts, checks)
    jobs = next_jobs(facts, found, checks, planned, to_save, confirmation_needs(facts, passing))
    timers = _timers(facts, found, planned, jobs, passing)
    ended = ended_assertions(facts, found, planned.held) if is_informed else set()

    # What to say.
    said = report(Situation(facts, problem, found, checks, planned, timers, is_saved), memo)
    return Decision(
        jobs=jobs.by_worker,
        report=said,
        ended_assertions=ended,
        timers=timers,
        wake_at=jobs.wake_at,
        is_saved=is_saved,
        gaps=found,
        checks=checks,
        plan=planned,
    )


def _timers(facts: Facts, found: Gaps, planned: Plan, jobs: NextJobs, passing: Mapping[Hashable, float]) -> Timers:
    sent = jobs.writes  # those that a job leaves unsent become ready anew, and so are proved anew
    return Timers(
        owed=owed_since(facts, found),
        unheld=planned.unheld,
        ready={entry: since for entry, since in planned.ready.items() if entry not in sent},
        settings_ready=settings_ready_since(facts, planned),
        passing=passing,
        prunable=found.pruning.since,
        declared=found.pruning.declared,
        turns=jobs.turns,
        creates=found.missing,
        deletes=found.surplus,
        run_length=max(facts.timers.run_length, len(planned.unheld)) if planned.unheld else 0,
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
        attempts.pop(SaveLedger, None)
    if not facts.ledger_to_take_over:
        attempts.pop(DeleteLedger, None)
    return replace(facts, reading=reading, deletions=deletions, attempts=attempts)
