"""The ledger's part in a pass: choosing and reading it, rebuilding a lost one, taking another over, and saving it."""

import asyncio
import time
from collections.abc import Coroutine
from typing import Any

from gbac.controller.kube.client import Kube, KubeError
from gbac.controller.kube.ledgers import Ledgers
from gbac.controller.reconcile.waiting import PATIENCE_SECONDS
from gbac.controller.status.reporter import Reporter
from gbac.resources.declarations import Problem
from gbac.sync.ledger import Ledger, ledger_name
from gbac.sync.state import ClusterState

# A new Redpanda answers with this until it has an id, and the first release took it for one.
_PLACEHOLDER_ID = "redpanda.initializing"
_LOOK_SECONDS = 1  # how often a slow call is checked for keeping a revocation waiting


class LedgerKeeper:
    def __init__(self, kube: Kube, state: ClusterState, reporter: Reporter, wake: asyncio.Event) -> None:
        self.problem: Problem | None = None  # why it was not saved in this pass
        self._ledgers = Ledgers(kube, state.key.name)
        self._state, self._reporter, self._wake = state, reporter, wake
        self._patient = False
        self._rebuilt: Ledger | None = None
        self._taken: Ledger | None = None  # to be deleted once its rows are saved in ours

    def begin(self, *, repeats: bool) -> None:
        """Start a pass. If it `repeats` one that went on without the ledger, the revocations have had their turn."""
        self._patient, self.problem = repeats and bool(self.problem), None

    async def load(self, cluster_id: str | None, *, resync: bool) -> bool:
        """Returns whether the state has another ledger now. With no `cluster_id`, it is the one that was last used."""
        ledgers, state = self._ledgers, self._state
        if not ledgers.loaded:
            await ledgers.load()
        elif resync or ledgers.stale:
            # The one in memory is enough to revoke by.
            self.problem = await self._attempt(ledgers.load(), "read")
        largest = max(ledgers.by_cluster.values(), key=lambda ledger: len(ledger.holders), default=state.ledger)
        last = self._reporter.facts(state).get("clusterId") or largest.cluster_id
        return state.attach(ledgers.of(cluster_id or last), ledgers.by_cluster)

    async def follow(self, cluster_id: str) -> None:
        """Read it again after a listing, on a replica that does not lead.

        The leader records an entry before it writes it, and forgets it after deleting it. So one of the two readings
        has each entry of ours that is in the listing between them.
        """
        before = self._state.ledger
        await self._ledgers.load()
        if (ledger := self._ledgers.of(cluster_id)) is not before:
            ledger.merge(before, notes=False)
        self._state.attach(ledger, self._ledgers.by_cluster)

    def repair(self) -> bool:
        """Make this cluster's ledger own all that is ours there. Returns whether it took another ledger over."""
        state, by_cluster = self._state, self._ledgers.by_cluster
        ledger, connection = state.ledger, state.stored(state.key)
        assert connection
        vanished = connection.status.get("ledger") == ledger.name and ledger.cluster_id not in by_cluster
        if ledger.incomplete or (vanished and ledger is not self._rebuilt):
            self._rebuilt = ledger
            state.rebuild_ledger()
            self._reporter.ledger_lost(state)
        # The status has the new id at once, but names the new ledger only when that is saved.
        was_nameless = connection.status.get("ledger") == ledger_name(state.key.name, _PLACEHOLDER_ID)
        other = by_cluster.get(connection.take_over_ledger or (_PLACEHOLDER_ID if was_nameless else ""))
        if not other or other is ledger or other is self._taken:
            return False
        state.take_over(other)
        self._taken = other
        return True

    async def save(self, *, applying: bool) -> None:
        """Unless the connection is `applying`, only notes and orphans are saved, in ledgers that exist whole."""
        state, ledgers = self._state, self._ledgers
        if applying:
            state.claim(time.monotonic())
        state.write_notes()
        due = [ledger for ledger in ledgers.by_cluster.values() if ledger is not state.ledger or not applying]
        due = [state.ledger] * applying + [ledger for ledger in due if not ledger.incomplete]
        for ledger in due:
            if ledger.unsaved:
                self.problem = self.problem or await self._attempt(ledgers.save(ledger), "saved")
        state.ledger_saved(self.problem)
        if self._taken and applying and not self.problem:
            self.problem = await self._attempt(ledgers.delete(self._taken), "taken over")
            self._taken = None
            state.unsettle_all()
        if applying and state.ledger.exists(0) and not self._taken:
            self._reporter.note(state, ledger=state.ledger.name)

    async def _attempt(self, call: Coroutine[Any, Any, None], done: str) -> Problem | None:
        """A revocation goes ahead even if this fails or hangs."""
        task, seconds = asyncio.create_task(call), PATIENCE_SECONDS
        try:
            while not (await asyncio.wait([task], timeout=seconds))[0]:
                if self._may_revoke():
                    raise KubeError(0, "the API server is slow to answer")
                seconds = _LOOK_SECONDS
            task.result()
        except KubeError as error:
            return Problem(error.reason, f"the ledger could not be {done}: {error}", waiting=True)
        finally:
            task.cancel()
        return None

    def _may_revoke(self) -> bool:
        state = self._state
        if not state.ledger.rows.keys().isdisjoint(state.changed):
            return True
        return (self._wake.is_set() or not self._patient) and any(map(state.ours.surplus_of, state.unsettled))
