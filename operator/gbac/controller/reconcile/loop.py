"""One connection's work, from term to term.

A new Lease, target, mode or cluster, or an unexpected exception, cancels the term and starts another from listings.
That is the only reset. After an exception the goal is built anew too, as it is if it differs from a rebuild.
"""

import asyncio
import logging
import time
from collections.abc import Callable

from gbac.controller import metrics
from gbac.controller.kube.client import Kube
from gbac.controller.kube.lease import Lease
from gbac.controller.kube.store import Store
from gbac.controller.reconcile import comparison
from gbac.controller.reconcile.follower import Follower
from gbac.controller.reconcile.goals import GoalBuilder
from gbac.controller.reconcile.session import OtherCluster
from gbac.controller.reconcile.term import LeaseLost, Term
from gbac.controller.status.reporter import Reporter
from gbac.controller.status.writer import StatusWriter
from gbac.resources.connection import ClusterConnection
from gbac.resources.objects import Key
from gbac.resources.problems import Problem
from gbac.sync.attempts import NEVER
from gbac.sync.reading import Reading

log = logging.getLogger(__name__)
_INTERNAL_ERROR = Problem("InternalError", "the operator failed, and is trying again; see its log", waiting=True)
_RECENT_SECONDS = 60  # a rebuild within this time of the last one waits longer than that did
_PAUSE_SECONDS = 0.1  # or two clusters behind one address would start terms without end
_QUIET_SECONDS = 2  # how long nothing must have been edited for a comparison to begin
_RESYNC_SECONDS = 60  # while there is no connection to say


class _Mismatch(Exception):
    pass


class Loop:
    def __init__(
        self, name: str, kube: Kube, store: Store, writer: StatusWriter, rival: Callable[[str], Key | None]
    ) -> None:
        self.goals = GoalBuilder.of(name, store.objects, time.time())
        self.work: Term | Follower | None = None
        self._name, self._kube, self._store, self._writer, self._rival = name, kube, store, writer, rival
        self._lease: Lease | None = None  # while this replica leads
        self._task: asyncio.Task[None] | None = None
        self._restart_due = asyncio.Event()
        self._broken = False  # whether the goal must be built anew
        self._rebuilds = NEVER

    def begin(self, lease: Lease | None) -> None:
        """Start to lead, or to follow."""
        self._lease = lease
        self._restart()

    def update(self, key: Key) -> None:
        """An object of this connection has changed."""
        if self._broken:
            return
        before = self.goals.declarations.connection
        self.tick()
        self.goals.update(key)
        after = self.goals.declarations.connection
        if _target_and_mode(before) != _target_and_mode(after):
            self._restart()
        elif self.work:
            self.work.edited(key)

    def tick(self) -> None:
        """Let the time of day pass."""
        if not self._broken and self.goals.advance(time.time()):
            self.wake()

    def wake(self) -> None:
        if isinstance(self.work, Term):
            self.work.wake()

    def rebuild(self, cause: str) -> None:
        """Throw the goal away, and start again from listings of the objects, the ledger and the broker."""
        metrics.REBUILDS.labels(cause).inc()
        self._broken = True
        self._store.doubt(time.monotonic())
        self._restart()

    def _restart(self) -> None:
        """End the present term, and have `run` begin another."""
        self.work = None
        if self._task and not self._restart_due.is_set():
            self._task.cancel()
        self._restart_due.set()

    async def run(self) -> None:
        """One term after another, until there is nothing left to do for the connection."""
        cluster_id = None
        try:
            while True:
                self._restart_due.clear()
                self._task = term = asyncio.create_task(self._serve(cluster_id))
                await asyncio.wait([term])
                self.work = None
                cause = None if term.cancelled() else _first_cause(term.exception())
                cluster_id = cause.cluster_id if isinstance(cause, OtherCluster) else None
                if cause:
                    await self._recover_from(cause)
                elif not (self._restart_due.is_set() or self.goals.declarations.resources):
                    return
        finally:
            self._restart()
            if self._task and not self._task.done():
                await asyncio.wait([self._task])

    async def _recover_from(self, cause: BaseException) -> None:
        if isinstance(cause, LeaseLost):
            await self._restart_due.wait()  # the Lease's timer is about to say so
        elif isinstance(cause, OtherCluster):
            await asyncio.sleep(_PAUSE_SECONDS)
        elif isinstance(cause, _Mismatch):
            log.error("%s differed from a rebuild", cause, extra={"connection": self._name})
            self.rebuild("mismatch")
        else:
            log.error("a term failed", exc_info=cause, extra={"connection": self._name})
            self.rebuild("exception")

    async def _serve(self, cluster_id: str | None) -> None:
        """One term. `cluster_id` is given if the last term found itself at another cluster."""
        if self._broken:
            await self._build_anew()
        reading = Reading(cluster_id) if cluster_id else self.goals.reading
        if self._lease:
            reporter = Reporter(self.goals, self._writer)
            work: Term | Follower = Term(
                self._kube, self._store, self._lease, self.goals, reading, reporter, self._rival
            )
        else:
            work = Follower(self._kube, self.goals, reading)
        self.work = work
        try:
            async with asyncio.TaskGroup() as group:
                comparing = group.create_task(self._compare_at_each_resync())
                await work.run()
                comparing.cancel()
        finally:
            metrics.forget(self._name)

    async def _build_anew(self) -> None:
        """Build the goal anew. Close repeats wait ever longer, or a lasting fault would list things without end."""
        now = time.monotonic()
        is_repeated = now < self._rebuilds.ended + _RECENT_SECONDS
        self._rebuilds = self._rebuilds.then(now, now, _INTERNAL_ERROR if is_repeated else None)
        if is_repeated:
            if self._lease and self._rebuilds.failures > 1:
                Reporter(self.goals, self._writer).report_to_all(_INTERNAL_ERROR)
            await asyncio.sleep(self._rebuilds.retry_at - now)
        self.goals, self._broken = GoalBuilder.of(self._name, self._store.objects, time.time()), False

    async def _compare_at_each_resync(self) -> None:
        """End the term if the goal differs from a rebuild. That is tried only after a change, and when all is idle."""
        compared = None
        while True:
            connection = self.goals.declarations.connection
            await asyncio.sleep(connection.resync_seconds if connection else _RESYNC_SECONDS)
            goal = self.goals.last_goal
            await asyncio.sleep(_QUIET_SECONDS)
            # An invalid connection leaves the limits of the last valid one in force, which a rebuild cannot know.
            if goal.connection and goal is not compared and self.goals.is_current(goal) and not self._writer.is_busy:
                compared = goal
                if part := await comparison.difference(self.goals, goal):
                    raise _Mismatch(part)


def _target_and_mode(connection: ClusterConnection | None) -> object:
    return (connection.target, connection.mode) if connection else None


def _first_cause(error: BaseException | None) -> BaseException | None:
    return _first_cause(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error
