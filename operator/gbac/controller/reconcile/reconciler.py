"""One pass for one connection: read, decide, write, publish.

To follow an object from its watch to its status:

1. The watch event reaches `Store`, and `Operator` hands the change to `ClusterState.update`, which compiles the object
   to entries. The webhook judges by them at once. `Loop` wakes, and calls `Reconciler.lead`.
2. `_read` brings the state up to date, and saves the new entries in the ledger.
3. `decide` puts the writes in a safe order, and holds back those that would break a check.
4. `Writer` sends them, and reads each step back.
5. `_publish` takes revoked entries out of the ledger. `Reporter` words each object's status, and `StatusWriter` writes
   it, with the finalizer and the Event, while the next pass runs.
"""

import asyncio
import time
from collections.abc import Callable
from typing import Literal

from gbac.controller.kube.client import Kube, KubeError
from gbac.controller.kube.store import Store
from gbac.controller.reconcile.absences import Absences
from gbac.controller.reconcile.calls import Calls
from gbac.controller.reconcile.ledger import LedgerKeeper
from gbac.controller.reconcile.session import BrokerSession
from gbac.controller.reconcile.turns import Turns
from gbac.controller.reconcile.writer import Writer
from gbac.controller.status.outcomes import Result
from gbac.controller.status.reporter import Reporter
from gbac.policy.entries import service_of
from gbac.resources.declarations import Problem
from gbac.resources.hints import connection_hint
from gbac.resources.objects import Key
from gbac.sync.decide import Plan, decide
from gbac.sync.ledger import LedgerError
from gbac.sync.state import ClusterState
from gbac.sync.work import work_of

Next = Literal["now", "soon", "at the next change"]  # when another pass is due
_DUPLICATE = "DuplicateConnection"


class Reconciler:
    def __init__(
        self,
        kube: Kube,
        store: Store,
        state: ClusterState,
        reporter: Reporter,
        calls: Calls,
        rival: Callable[[str], Key | None],
    ) -> None:
        """It serves for one term. `rival` gives the connection that serves a cluster, if that is another."""
        self.session = BrokerSession(kube, state, calls)
        self._kube, self._store, self._state, self._reporter, self._rival = kube, store, state, reporter, rival
        self._ledger = LedgerKeeper(kube, state, reporter, calls.wake)
        self._absences = Absences(kube, store, state)
        self._turns = Turns(state, calls)
        self._broker: object = None  # the one that the state's reading is of
        self._unsaved: Problem | None = None  # why this pass did not get as far as saving the ledger
        self._listings = 0

    async def lead(self, fence: Callable[[], None], go_on: Callable[[int], bool], *, resync: bool, retry: bool) -> Next:
        """A `resync` reads everything again, and a `retry` what has failed."""
        trouble, applying = await self._read(resync=resync, retry=retry)
        plan = await self._decide() if applying else None
        written = not plan or await Writer(self.session, self._state, fence, go_on).write(plan)
        return await self._publish(trouble, plan, written)

    async def follow(self, *, resync: bool, retry: bool) -> Next:
        """A replica that does not lead only reads, so that its webhook knows what others have put on the broker."""
        state, session = self._state, self.session
        trouble = await self._connect(resync=resync, retry=retry)
        self._ledger.begin(repeats=True)
        try:
            if state.declared.connection:
                await self._load_ledger(resync=resync)
            if session.broker:
                await session.list(resync=resync, retry=retry)
                if session.listings != self._listings:
                    await self._ledger.follow(session.broker.cluster_id)
                    self._listings = session.listings
        except (KubeError, LedgerError) as error:  # the leader reports these
            trouble = error.problem
        state.absorb()
        state.leave_to_leader()
        return "soon" if state.declared.connection and (trouble or state.reading.unread) else "at the next change"

    async def _read(self, *, resync: bool, retry: bool) -> tuple[Problem | None, bool]:
        """Returns what keeps the broker from being read, and whether it is to be written to."""
        state, session, turns = self._state, self.session, self._turns
        state.retry(turns.to_retry if retry else (), refused_too=resync)
        self._ledger.begin(repeats=retry and turns.finished)
        if resync:
            state.resync()
        try:
            await self._store.catch_up(self._kube)
            spec, trouble = state.declared.connection, await self._connect(resync=resync, retry=retry)
            trouble = trouble or self._claim_cluster()
            applying = bool(spec and not trouble and spec.mode == "Apply")
            await self._load_ledger(resync=resync, repair=applying)
            if not trouble:
                await session.list(resync=resync, retry=retry, spare=turns.spare)
            await self._store.catch_up(self._kube)
        except (KubeError, LedgerError) as error:
            state.absorb()
            self._unsaved = error.problem
            return error.problem, False
        self._unsaved = None
        state.advance(time.time())
        state.release_orphans()
        patient = turns.patient
        state.absorb()
        await self._absences.examine(resync=resync, retry=retry)
        if not trouble:
            writing = {service_of(entry) for key in state.unsettled for entry in state.ours.pending_of(key)}
            turns.looked_up(in_time=await session.look_up(turns.needs, writing, patient=patient, spare=turns.spare))
        applying &= spec is state.declared.connection
        await self._ledger.save(applying=applying)
        return trouble, applying

    async def _decide(self) -> Plan:
        session, spec = self.session, self._state.declared.connection
        oidc = spec.oidc if spec and spec.oidc.manage and session.oidc_due else None
        work = work_of(self._state, session.fresh, self._turns.needs, session.calls.busy, oidc)
        self._turns.deciding(work)
        # Analysis never runs on the event loop.
        return await asyncio.to_thread(decide, work) if work.missing or work.surplus or oidc else decide(work)

    async def _publish(self, trouble: Problem | None, plan: Plan | None, written: bool) -> Next:
        state, session, spec = self._state, self.session, self._state.declared.connection
        if plan:
            state.drop_spent_rows()
            await self._ledger.save(applying=True)
        first_try = self._turns.finished
        self._turns.end(plan, written=written)
        if first_try and plan and plan.partial and not plan.services:
            return "now"  # a write that only lacks its proof does not also wait for the statuses to be worded
        writing = spec.mode == "Apply" if spec else state.key in state.declared.resources
        result = Result(
            trouble=trouble,
            writing=writing and not (trouble and trouble.reason == _DUPLICATE),
            held=plan.held if plan else {},
            settings=session.settings,
            notices=[why for why in (self._absences.problem, self._ledger.problem, plan and plan.oidc_held) if why],
            unsaved=self._unsaved or self._ledger.problem,
            absent_kinds=self._store.absent_kinds,
        )
        await self._reporter.report(state, result)
        if not self._turns.finished or (state.reading.to_list and not trouble):
            return "now"
        problems = [*state.failed.values(), *state.absent.values(), *session.settings.notices, self._ledger.problem]
        troubled = (spec and trouble) or state.reading.unread or self._unsaved
        return "soon" if troubled or any(why and why.waiting for why in problems) else "at the next change"

    async def _connect(self, *, resync: bool, retry: bool) -> Problem | None:
        state = self._state
        if spec := state.declared.connection:
            return await self.session.connect(spec, resync=resync, retry=retry)
        await self.session.close()
        if state.key in state.declared.resources:
            return Problem("ConnectionInvalid", f"waiting for {state.key} to be corrected", waiting=True)
        hint = connection_hint(state.key.name, state.objects)
        return Problem("ConnectionNotFound", f"waiting for {state.key}, which does not exist{hint}", waiting=True)

    def _claim_cluster(self) -> Problem | None:
        assert self.session.broker
        cluster_id, state = self.session.broker.cluster_id, self._state
        rival, spec = self._rival(cluster_id), state.declared.connection
        serving = not rival and bool(spec and spec.mode == "Apply")
        self._reporter.reach(state, cluster_id, serving=serving, duplicate=bool(rival))
        if not rival:
            return None
        message = f"{rival} already serves the cluster that {state.key} reaches. Use that one, or delete it"
        return Problem(_DUPLICATE, message)

    async def _load_ledger(self, *, resync: bool, repair: bool = False) -> None:
        state, broker = self._state, self.session.broker
        replaced = await self._ledger.load(broker.cluster_id if broker else None, resync=resync)
        if repair:
            replaced |= self._ledger.repair()
        if broker and (broker is not self._broker or (replaced and repair)):
            await self.session.calls.cancel()
            state.distrust(broker.login)
        self._broker = broker
