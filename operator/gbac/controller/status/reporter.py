"""Telling one connection's objects how a pass went for them, and keeping its metrics."""

import contextlib
import time
from dataclasses import replace

from gbac.controller import metrics
from gbac.controller.kube.client import Json, Kube, KubeError, crd_path
from gbac.controller.status import outcomes
from gbac.controller.status.assertions import of_assertion
from gbac.controller.status.outcomes import Outcome, Result
from gbac.controller.status.writer import StatusWriter, now
from gbac.policy.entries import Entry, tally
from gbac.resources.models import DEFAULT_CONNECTION
from gbac.resources.objects import KINDS, Key
from gbac.sync import verdicts
from gbac.sync.departures import states
from gbac.sync.guard import HELD, WRITE_HELD
from gbac.sync.ledger import ledger_name
from gbac.sync.reading import PROGRESSING
from gbac.sync.state import ClusterState
from gbac.sync.stored import Stored
from gbac.text import counted

_PROGRESS_SECONDS = 2
_LEDGER_LOST = (
    "the ledger, the operator's record of its own ACLs, was missing in whole or in part, and is rebuilt from the "
    "objects. ACLs that you removed from the objects meanwhile stay on the broker: find them with gbac plan, which "
    "lists them as unmanaged, and delete them by hand"
)


class Reporter:
    def __init__(self, name: str, kube: Kube, writer: StatusWriter) -> None:
        self.serves: str | None = None  # the id of the cluster that this connection writes to
        self._name, self._kube, self._writer = name, kube, writer
        self._facts: Json = {}  # fields of the connection's status that outlast a failure
        self._uid = ""  # of the connection that they are about
        self._last: Result | None = None  # of the last pass in this term
        self._healthy = False
        self._judged: set[Key] = set()  # the assertions that have had a verdict in this term
        self._owing_since: dict[Key, float] = {}  # oldest first
        self._progress_at = 0.0

    def reset(self) -> None:
        """At the start or the end of a term."""
        self._facts, self.serves, self._last, self._healthy = {}, None, None, False
        self._judged, self._owing_since = set(), {}
        metrics.forget(self._name)

    def facts(self, state: ClusterState) -> Json:
        """The connection's status as it is about to be."""
        stored = state.stored(state.key, live=True)
        if (uid := stored.uid if stored else "") != self._uid:
            self._facts, self.serves, self._uid = {}, None, uid
        return {**(stored.status if stored else {}), **self._facts}

    def note(self, state: ClusterState, **facts: object) -> None:
        self.facts(state)
        self._facts |= facts

    def reach(self, state: ClusterState, cluster_id: str, *, serving: bool, duplicate: bool) -> None:
        """A connection whose status names a cluster and its ledger there is the one that serves it."""
        self.note(state, clusterId=cluster_id)
        self.serves = cluster_id if serving else None
        if duplicate and self.facts(state).get("ledger") == ledger_name(self._name, cluster_id):
            self.note(state, ledger=None)

    def ledger_lost(self, state: ClusterState) -> None:
        self.note(state, ledgerLostAt=now())
        self._warn(state, state.key, "LedgerLost", _LEDGER_LOST)

    def progress(self, state: ClusterState, sent: int) -> None:
        """Show that a long pass is getting on."""
        if (moment := time.monotonic()) >= self._progress_at + _PROGRESS_SECONDS and state.absorbed:
            self._progress_at = moment
            left = len(
                {entry for key in state.unsettled for entry in state.ours.pending_of(key)} - state.reading.unsure
            )
            message = f"the operator has sent {sent} of {counted(sent + left, 'write')} to the broker"
            self._report_connection(state, Outcome("Reconciling", "Progressing", message) if left else None)

    async def report(self, state: ClusterState, result: Result) -> None:
        self._report_drift(state)
        self._track_revocations(state, result)
        healthy, was_healthy = not (result.trouble or state.reading.unread), self._healthy
        self._healthy = healthy
        # One failed call is kept quiet until it is retried, or a broker's restart would rewrite every status twice.
        if was_healthy and not healthy and result.writing and state.declared.connection:
            return
        if not self._last or (self._last.trouble, self._last.writing) != (result.trouble, result.writing):
            state.unsettle_all()
        abandoned = await self._abandoned(state, result)
        self._last = result
        missing, surplus, settled = set[Entry](), set[Entry](), []
        # An object that changed during the pass is not judged by it.
        for key in state.unsettled - state.changed:
            if (stored := state.stored(key)) and KINDS[key.kind].has_entries:
                self._report_object(stored, state, result, abandoned=key in abandoned)
            missing |= (creates := state.ours.missing_of(key))
            surplus |= (deletes := state.ours.surplus_of(key))
            if not (creates or deletes or result.unsaved or result.trouble):
                settled.append(key)
        if state.key not in state.changed:
            self._report_connection(state, self._of_connection(state, result, missing, surplus))
        self.report_checks(state)
        state.settle(settled)

    def report_checks(self, state: ClusterState) -> None:
        if not (result := self._last):
            return
        self._judged &= (keys := state.claims().keys())
        for key in keys - state.changed - {state.key}:
            if not (stored := state.stored(key, live=True)):
                continue
            if state.declared.compiled[key].problem or result.trouble:
                outcome = outcomes.of_object(stored, state, result)
                outcome = outcome and replace(outcome, fields={"checks": None})
            else:
                outcome = of_assertion(key, state)
            # What the last leader said stands until this one has a first verdict.
            if outcome and (outcome.reason != "Progressing" or key in self._judged or not stored.reason):
                self._judged.add(key)
                self._writer.report(stored, outcome)
        if not result.trouble:
            failing = sum(verdicts.failing(state, key) for key in state.declared.assertions)
            metrics.FAILING_CHECKS.labels(self._name).set(failing)

    def _report_object(self, stored: Stored, state: ClusterState, result: Result, *, abandoned: bool) -> None:
        outcome = (outcomes.of_deletion if stored.deleting else outcomes.of_object)(stored, state, result)
        if outcome and abandoned:
            debt = outcomes.deferred(outcome.message).message
            message = f"{stored.resource.key} went with its namespace or its CRD. {debt}"
            outcome = Outcome("Unmet", "RevocationDeferred", message, release=True)
            self._warn(state, state.key, outcome.reason, message)  # a namespace that is being deleted takes no Events
        if outcome:
            self._writer.report(stored, outcome)

    async def _abandoned(self, state: ClusterState, result: Result) -> set[Key]:
        """A deletion that is held back may wait for ever, and must not keep its namespace or its CRD from going."""
        held = (entry for entry, why in result.held.items() if why.reason in (HELD, WRITE_HELD))
        owners = {
            key for entry in held if entry not in state.ours.demand for key in state.ledger.holders.get(entry, ())
        }
        waiting = {key for key in owners if (stored := state.stored(key)) and stored.deleting}
        parents = {key: {f"/api/v1/namespaces/{key.namespace}", crd_path(key.kind)} for key in waiting}
        going = set()
        for path in sorted(set[str]().union(*parents.values())):
            with contextlib.suppress(KubeError):
                if "deletionTimestamp" in (await self._kube.call("GET", path))["metadata"]:
                    going.add(path)
        return {key for key in waiting if parents[key] & going}

    def _of_connection(
        self, state: ClusterState, result: Result, missing: set[Entry], surplus: set[Entry]
    ) -> Outcome | None:
        if not (stored := state.stored(state.key, live=True)):
            return None
        if result.trouble:
            return outcomes.of_object(stored, state, result)
        others = [one for _, one in sorted(state.ledgers.items()) if one is not state.ledger and one.holders]
        self.note(
            state, leftBehind=[{"clusterId": one.cluster_id, "entries": len(one.holders)} for one in others] or None
        )
        if outcome := outcomes.of_connection(state, result, missing, surplus):
            for name, count in outcome.fields["entries"].items():
                metrics.ENTRIES.labels(self._name, name).set(count)
        return outcome

    def _report_connection(self, state: ClusterState, outcome: Outcome | None) -> None:
        if outcome and (stored := state.stored(state.key, live=True)):
            if outcome.reason != PROGRESSING.reason:
                metrics.READY.labels(self._name).set(outcome.state == "Ready")
            self.facts(state)
            self._writer.report(stored, replace(outcome, fields=outcome.fields | self._facts))

    def _report_drift(self, state: ClusterState) -> None:
        by_owner: dict[Key, list[Entry]] = {}
        for entry in sorted(drifted := state.take_drift()):
            for owner in state.ledger.holders[entry]:
                by_owner.setdefault(owner, []).append(entry)
        if state.declared.connection:
            metrics.DRIFT.labels(self._name).inc(len(drifted))
        for owner, entries in by_owner.items():
            message = f"someone removed {tally(entries)} from the broker, such as: {entries[0]}"
            self._warn(state, owner, "DriftDetected", message)

    def _track_revocations(self, state: ClusterState, result: Result) -> None:
        for key in state.unsettled | self._owing_since.keys():
            if self._owes(key, state, result):
                self._owing_since.setdefault(key, time.monotonic())
            else:
                self._owing_since.pop(key, None)
        # Any object can name a connection, so that alone gives it no series.
        if state.key in state.declared.resources or state.ledger.rows or self._name == DEFAULT_CONNECTION:
            metrics.OLDEST_REVOCATION.labels(self._name).set_function(self._longest_wait)
            if not state.declared.connection:
                metrics.READY.labels(self._name).set(0)
                metrics.forget(self._name, metrics.ENTRIES, metrics.FAILING_CHECKS)
        else:
            metrics.forget(self._name)

    def _owes(self, key: Key, state: ClusterState, result: Result) -> bool:
        if result.trouble and not state.ledgers:  # the ledger is unknown, and a deletion is all that there is to go by
            return bool((stored := state.stored(key)) and stored.deleting)
        surplus, resource = state.ours.surplus_of(key), state.declared.resources.get(key)
        if resource and not state.declared.connection:  # it is not known how the cluster stores roles
            return not all(states(resource, entry, state.declared.now) for entry in surplus)
        return bool(surplus)

    def _longest_wait(self) -> float:
        moment = time.monotonic()
        return moment - next(iter(self._owing_since.values()), moment)

    def _warn(self, state: ClusterState, key: Key, reason: str, message: str) -> None:
        if stored := state.stored(key):
            self._writer.event(stored, reason, message, warning=True)
