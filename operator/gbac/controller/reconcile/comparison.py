"""The goal is kept up one change at a time. This compares it with a rebuild from the objects."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass

from gbac.controller.reconcile.goals import GoalBuilder
from gbac.policy.evaluator import Policy
from gbac.resources.objects import Key
from gbac.sync.goal import Declared, Goal
from gbac.sync.ledger import Ledger
from gbac.sync.reading import Reading
from gbac.sync.stored import Stored


@dataclass(frozen=True)
class _Snapshot:
    objects: Mapping[Key, Stored]
    time_of_day: float
    expired: Mapping[Key, float]
    ledger: Ledger
    reading: Reading
    goal: Goal
    policy: Policy


async def difference(goals: GoalBuilder, goal: Goal) -> str | None:
    """Names a part that differs. The goal must be current when this is called; the builder may change afterwards."""
    declarations = goals.declarations
    snapshot = _Snapshot(
        objects=dict(goals.objects),
        time_of_day=declarations.now,
        expired=dict(declarations.expired),
        ledger=goals.ledger,
        reading=goals.reading,
        goal=goal,
        policy=declarations.policy.changed([], []),  # a copy
    )
    return await asyncio.to_thread(_compare, snapshot)


def _compare(kept: _Snapshot) -> str | None:
    fresh = GoalBuilder.of(kept.goal.key.name, kept.objects, kept.time_of_day)
    for key, end in kept.expired.items():
        fresh.declarations.recall_expiry(key, end)
    fresh.follow(kept.ledger, kept.reading)
    goal = fresh.goal()
    for key in (*goal.objects, *kept.goal.objects):
        new, old = goal.of(key), kept.goal.of(key)
        if not (new.live or old.live):
            continue
        if _gist(new) != _gist(old):
            return f"what {key} wants"
    if any(goal.wanted.differences(kept.goal.wanted)):
        return "the objects that want each entry"
    return None if kept.policy.same_as(fresh.declarations.policy) else "the declared policy"


def _gist(declared: Declared) -> object:
    """The intent shows an edit that changes no entry, such as one of a check."""
    intent = declared.stored and declared.stored.intent
    return intent, declared.entries, declared.problem, declared.role, declared.expired
