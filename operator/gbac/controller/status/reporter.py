"""Passing on what one term's decisions say: to the status writer, as Events, and as metrics."""

import time
from collections import defaultdict
from dataclasses import replace

from gbac.controller import metrics
from gbac.controller.reconcile.goals import GoalBuilder
from gbac.controller.status.unmanaged import UnmanagedGrants
from gbac.controller.status.writer import StatusWriter, now
from gbac.policy.entries import Entry, tally
from gbac.resources.models import DEFAULT_CONNECTION
from gbac.resources.objects import Key
from gbac.resources.problems import Problem
from gbac.sync.attempts import PROGRESSING
from gbac.sync.decide import Decision
from gbac.sync.facts import Facts
from gbac.sync.parts import ByObject
from gbac.sync.status.outcome import Outcome
from gbac.sync.status.report import Status

_LEDGER_LOST = (
    "the ledger, the operator's record of its own ACLs, was missing in whole or in part, and is rebuilt from the "
    "objects. ACLs that you removed from the objects meanwhile stay on the broker: find them with gbac plan, which "
    "lists them as unmanaged, and delete them by hand"
)


class Reporter:
    def __init__(self, goals: GoalBuilder, writer: StatusWriter) -> None:
        self._goals, self._writer, self._name = goals, writer, goals.key.name
        self._published: ByObject[Status] = ByObject()
        self._ledger_lost_at: str | None = None
        self._unmanaged = UnmanagedGrants()

    def publish(self, facts: Facts, decision: Decision) -> None:
        statuses = decision.report.statuses
        for key in sorted(key for key in statuses.differences(self._published) if key in statuses):
            stored, outcome = statuses[key]
            if key == self._goals.key and self._ledger_lost_at:
                outcome = replace(outcome, fields={**outcome.fields, "ledgerLostAt": self._ledger_lost_at})
            if outcome.abandoned:  # a namespace that is being deleted takes no Events
                self._warn(self._goals.key, outcome.reason, outcome.message)
            self._writer.report(stored, outcome)
        self._published = statuses
        for message in self._unmanaged.news(facts, decision.gaps):
            self._warn(self._goals.key, "UnmanagedGrant", message)
        self._set_metrics(facts, decision)

    def report_to_all(self, problem: Problem) -> None:
        for stored in filter(None, map(self._goals.stored, list(self._goals.objects))):
            self._writer.report(stored, Outcome.of(problem))

    def ledger_lost(self) -> None:
        if not self._ledger_lost_at:
            self._ledger_lost_at = now()
            self._warn(self._goals.key, "LedgerLost", _LEDGER_LOST)

    def drift(self, facts: Facts, vanished: set[Entry], *, seen: bool) -> None:
        """Warn that someone removed these. Unless this term has `seen` them, a status must show they were there."""
        by_owner: defaultdict[Key, list[Entry]] = defaultdict(list)
        for entry in sorted(vanished):
            owners = [owner for owner in facts.goal.owners(entry) if owner in facts.ledger.owners(entry)]
            if owners and (seen or all(map(self._says_in_sync, owners))):
                metrics.DRIFT.labels(self._name).inc()
                for owner in owners:
                    by_owner[owner].append(entry)
        for owner, entries in by_owner.items():
            self._warn(
                owner, "DriftDetected", f"someone removed {tally(entries)} from the broker, such as: {entries[0]}"
            )

    def _says_in_sync(self, key: Key) -> bool:
        stored = self._goals.stored(key)
        return bool(stored and stored.reason == "InSync")

    def _warn(self, key: Key, reason: str, message: str) -> None:
        if stored := self._goals.stored(key):
            self._writer.event(stored, reason, message, warning=True)

    def _set_metrics(self, facts: Facts, decision: Decision) -> None:
        name, goal, report = self._name, facts.goal, decision.report
        if not (goal.of(goal.key).live or facts.ledger.rows or name == DEFAULT_CONNECTION):
            metrics.forget(name)  # any object can name a connection, so that alone gives it no series
            return
        oldest = min(decision.timers.owed.values(), default=None)
        metrics.OLDEST_REVOCATION.labels(name).set_function(lambda: 0 if oldest is None else time.monotonic() - oldest)
        if not goal.connection:
            metrics.READY.labels(name).set(0)
            return
        if goal.key in report.statuses and (outcome := report.statuses[goal.key][1]).reason != PROGRESSING.reason:
            metrics.READY.labels(name).set(outcome.state == "Ready")
        for state, count in (report.entries or {}).items():
            metrics.ENTRIES.labels(name, state).set(count)
        if report.failing_checks is not None:
            metrics.FAILING_CHECKS.labels(name).set(report.failing_checks)
        metrics.DRIFT.labels(name).inc(0)
        metrics.PASSES.labels(name, "retry" if report.must_retry else "ok").inc()
        metrics.PASS_SECONDS.labels(name).observe(time.monotonic() - facts.now)
