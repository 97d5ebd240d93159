"""The jobs that analyse. They run in a thread beside the decisions, so that no analysis holds up a write."""

import asyncio
import time
from collections.abc import Callable

from gbac.controller.reconcile.known import Known
from gbac.sync import verdicts
from gbac.sync.decide import Decision
from gbac.sync.facts import Facts
from gbac.sync.jobs import JudgeChecks
from gbac.sync.plan import plan

_REPORT_SECONDS = 1  # a decision looks at every check, so one after each namespace would be quadratic


async def judge_checks(job: JudgeChecks, known: Known, wake: Callable[[], None]) -> None:
    began = woken_at = time.monotonic()
    for checks in job.by_namespace:
        basis = known.reading
        answers = await asyncio.to_thread(verdicts.judge, checks, basis)
        known.update(reading=known.reading.with_answers(answers, basis))
        if time.monotonic() > woken_at + _REPORT_SECONDS:
            wake()
            woken_at = time.monotonic()
    known.attempted(JudgeChecks, began)


async def analyse(facts: Facts, decision: Decision, known: Known) -> None:
    """Make a decision's plan again with the whole budget. Only its answers are kept."""
    thorough = await asyncio.to_thread(plan, facts, decision.gaps, decision.checks, thorough=True)
    known.update(reading=known.reading.with_answers(thorough.answers, facts.reading))
