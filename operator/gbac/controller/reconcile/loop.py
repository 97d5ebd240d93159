"""When one connection's passes run, and what is done if one goes wrong.

A pass starts as soon as something changes; changes that arrive during one share the next. All that the state keeps up
is a cache. An unexpected exception throws it away, as does a difference from a rebuild, which each resync looks for.
"""

import asyncio
import contextlib
import functools
import logging
import math
import time
from collections.abc import Callable

from gbac.controller import metrics
from gbac.controller.kube.client import Kube
from gbac.controller.kube.lease import Lease
from gbac.controller.kube.store import Store
from gbac.controller.reconcile.calls import Calls
from gbac.controller.reconcile.checks import judge_checks
from gbac.controller.reconcile.reconciler import Next, Reconciler
from gbac.controller.status.outcomes import Result
from gbac.controller.status.reporter import Reporter
from gbac.controller.status.writer import StatusWriter
from gbac.resources.declarations import Problem
from gbac.resources.objects import Key, compile_order
from gbac.sync.comparison import differences
from gbac.sync.state import ClusterState
from gbac.sync.stored import Stored

log = logging.getLogger(__name__)
_FIRST_RETRY_SECONDS = 0.25
_LONGEST_RETRY_SECONDS = 10
_RESYNC_SECONDS = 60  # while there is no connection to say
# A comparison begins once edits have paused. It then works and rests in turn, so that the webhook hardly waits for it.
_QUIET_SECONDS = 0.2
_SLICE_SECONDS = 0.003
_INTERNAL_ERROR = Problem("InternalError", "the operator failed, and is trying again; see its log", waiting=True)


class _TermOver(Exception):
    pass


class Loop:
    def __init__(
        self, name: str, kube: Kube, store: Store, writer: StatusWriter, rival: Callable[[str, str], Key | None]
    ) -> None:
        self.state = ClusterState(name, store.objects, time.time())
        self.reporter = Reporter(name, kube, writer)
        self.busy_since: float | None = None  # when the pass under way last got on
        self._name, self._kube, self._store, self._rival = name, kube, store, rival
        self._wake = asyncio.Event()
        self._term: Lease | None = None
        self._reconciler: Reconciler | None = None
        self._judging: asyncio.Task[None] | None = None
        self._interrupt: asyncio.Timeout | None = None
        self._restart_due = True
        self._broken = False
        self._failures = 0  # since the last pass that ended
        self._resync_at, self._retry_at, self._retry_seconds = 0.0, math.inf, _FIRST_RETRY_SECONDS
        self._rebuilt_at, self._pause_seconds = -math.inf, 0.0
        self._comparison_due, self._quiet_from = False, 0.0
        self._compared = -1  # the state's revision at the last one

    def begin(self, term: Lease | None) -> None:
        """Start to lead, or to follow."""
        self._term = term
        self.reporter.reset()
        self._restart()

    def update(self, seen: Stored) -> None:
        before = self.state.declared.connection
        if not self._broken:
            self.state.advance(time.time())
            self.state.update(seen)
        if seen.resource.key == self.state.key:
            after, self._resync_at = self.state.declared.connection, 0
            if not (before and after and (before.target, before.mode) == (after.target, after.mode)):
                self._restart()
        self._wake.set()

    def expect_edit(self) -> None:
        """The webhook is about to judge a change, by the present time of day."""
        self._quiet_from = time.monotonic() + _QUIET_SECONDS
        self.tick()

    def tick(self) -> None:
        if not self._broken and self.state.advance(time.time()):
            self._wake.set()

    def rebuild(self, cause: str) -> None:
        """Throw the state away, and build it again from listings of the objects, the ledger and the broker."""
        metrics.REBUILDS.labels(cause).inc()
        self._broken = True
        self._store.doubt(time.monotonic())
        self._restart()

    def fail(self, error: BaseException) -> None:
        log.error("a pass failed", exc_info=error, extra={"connection": self._name})
        self._failures += 1
        self.rebuild("exception")

    def _restart(self) -> None:
        """Cut off the pass under way. The next one reads the ledger and the broker afresh."""
        self._restart_due = True
        if self._interrupt and not self._interrupt.expired():
            self._interrupt.reschedule(0)
        self._wake.set()

    async def run(self) -> None:
        """Go on until neither the connection, nor an object that names it, nor a debt in its ledger is left."""
        try:
            while True:
                try:
                    if not await self._turn():
                        return
                except Exception as error:
                    self.fail(error)
        finally:
            await self._close()

    async def _turn(self) -> bool:
        """Make a pass, and wait until the next is due. Returns false if none ever will be."""
        if self._restart_due:
            await self._start_afresh()
        self._wake.clear()
        if self._restart_due or (due := await self._pass()) == "now":
            await asyncio.sleep(0)
            return True
        state = self.state
        owes = self._term and any(ledger.rows for ledger in state.ledgers.values())
        if due != "soon" and not (state.declared.resources or owes or self._wake.is_set()):
            await self._close()
            self._restart_due = True
            return self._wake.is_set()
        await self._compare()
        await self._idle(math.inf)
        return True

    async def _idle(self, seconds: float) -> bool:
        """Wait this long, unless a pass becomes due. Returns whether none did."""
        left = min(self._resync_at, self._retry_at) - time.monotonic()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._wake.wait(), min(seconds, left))
        return seconds < left and not self._wake.is_set()

    async def _start_afresh(self) -> None:
        await self._close()
        if self._broken:
            await self._pause()
        self._restart_due, self._resync_at = False, 0
        if self._broken:
            state = ClusterState(self._name, self._store.objects, time.time())
            for key in sorted(self._store.objects, key=compile_order):
                if stored := state.stored(key):
                    state.update(stored)
            self.state, self._broken = state, False
            if self._failures > 1 and self._term:
                state.absorb()
                await self.reporter.report(state, Result(_INTERNAL_ERROR))
        calls, rival = Calls(self._wake, self.fail), functools.partial(self._rival, self._name)
        self._reconciler = Reconciler(self._kube, self._store, self.state, self.reporter, calls, rival)

    async def _pause(self) -> None:
        """Between rebuilds that follow closely, since a fault that outlasts them would list everything without end."""
        since = time.monotonic() - self._rebuilt_at
        longer = min(max(2 * self._pause_seconds, _FIRST_RETRY_SECONDS), _LONGEST_RETRY_SECONDS)
        self._pause_seconds = longer if since < _RESYNC_SECONDS else 0
        await asyncio.sleep(max(self._pause_seconds - since, 0))
        self._rebuilt_at = time.monotonic()

    async def _close(self) -> None:
        reconciler, self._reconciler = self._reconciler, None
        if self._judging:
            self._judging.cancel()
        if reconciler:
            await reconciler.session.close()

    async def _pass(self) -> Next:
        assert self._reconciler
        self.busy_since = began = time.monotonic()
        spec, term = self.state.declared.connection, self._term
        resync = began >= self._resync_at
        retry = resync or began >= self._retry_at
        if resync and not spec and self._resync_at:
            self._restart()  # with no connection, a ledger that someone has deleted is not kept in memory
            return "now"
        if resync:
            self._comparison_due = began > self._rebuilt_at + _LONGEST_RETRY_SECONDS  # not if it was just rebuilt
            self._resync_at = began + (spec.resync_seconds if spec else _RESYNC_SECONDS)
        try:
            async with asyncio.timeout(None) as self._interrupt:
                if term:
                    due = await self._reconciler.lead(self._fence, self._go_on, resync=resync, retry=retry)
                else:
                    due = await self._reconciler.follow(resync=resync, retry=retry)
        except TimeoutError:
            if not self._restart_due:
                raise
            return "now"
        except _TermOver:
            self._interrupt = None
            await self._wake.wait()  # the Lease's timer ends the term
            return "now"
        finally:
            self.busy_since = self._interrupt = None
        self._failures = 0
        self._schedule_retry(due, retry)
        if term and spec:
            metrics.PASSES.labels(self._name, "retry" if due == "soon" else "ok").inc()
            metrics.PASS_SECONDS.labels(self._name).observe(time.monotonic() - began)
        if term and (not self._judging or self._judging.done()):
            self._judging = asyncio.create_task(judge_checks(self.state, self._report_checks))
            self._judging.add_done_callback(self._judged)
        return due

    def _report_checks(self) -> None:
        self.reporter.report_checks(self.state)
        if self.state.reading.to_list:
            self._wake.set()

    def _judged(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            self.fail(error)

    def _schedule_retry(self, due: Next, retried: bool) -> None:
        if due == "at the next change":
            self._retry_at = math.inf
            if not (self._reconciler and self._reconciler.session.calls.busy):
                self._retry_seconds = _FIRST_RETRY_SECONDS
        elif retried or self._retry_at == math.inf:
            self._retry_at = time.monotonic() + self._retry_seconds
            if due == "soon":
                self._retry_seconds = min(2 * self._retry_seconds, _LONGEST_RETRY_SECONDS)

    def _fence(self) -> None:
        """A process that was frozen wakes in the middle of a pass, before the Lease's timer can end it."""
        if not (self._term and self._term.held):
            raise _TermOver

    def _go_on(self, sent: int) -> bool:
        self.busy_since = time.monotonic()
        self.reporter.progress(self.state, sent)
        return not self._wake.is_set() and self.busy_since < self._resync_at

    async def _compare(self) -> None:
        """It uses idle time alone. If a change cuts it short, it starts again when the loop is next idle."""
        state = self.state
        if not (self._comparison_due and state.revision != self._compared and await self._idle(_QUIET_SECONDS)):
            return
        if not state.absorbed:
            return
        if state.recompile():
            self._wake.set()
            return
        revision, pause_at = state.revision, time.monotonic() + _SLICE_SECONDS
        for difference in differences(state):
            if difference:
                log.error("%s differed from a rebuild", difference, extra={"connection": self._name})
                self.rebuild("mismatch")
                return
            while time.monotonic() > pause_at or time.monotonic() < self._quiet_from:
                rest = max(self._quiet_from - time.monotonic(), _SLICE_SECONDS)
                if not await self._idle(rest) or state.revision != revision:
                    return
                pause_at = time.monotonic() + _SLICE_SECONDS
        self._comparison_due, self._compared = False, revision
