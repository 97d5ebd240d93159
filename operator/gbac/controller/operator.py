"""The parts of the operator, wired together: the store feeds one loop for each connection."""

import asyncio
import contextlib
import functools
import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Coroutine, Iterator, Sequence
from typing import Any

from gbac.controller import metrics
from gbac.controller.kube import ledgers
from gbac.controller.kube.client import Kube, KubeError
from gbac.controller.kube.lease import Lease
from gbac.controller.kube.store import Store
from gbac.controller.reconcile.loop import Loop
from gbac.controller.reconcile.term import Term
from gbac.controller.status.writer import StatusWriter
from gbac.controller.webhook.admission import Body, admit
from gbac.resources.models import DEFAULT_CONNECTION
from gbac.resources.objects import Key
from gbac.resources.review import Verdict
from gbac.sync.shards import ledger_name
from gbac.sync.stored import Stored
from gbac.text import InputError

log = logging.getLogger(__name__)
Duty = Callable[[], Coroutine[Any, Any, None]]
_LONGEST_RELIST_SECONDS = 60
_REST_PER_LISTING = 20  # times as long as it took
_RETRY_SECONDS = 2
_STUCK_SECONDS = 600  # far more than the time limits of all the calls of one job


class Operator:
    def __init__(self, kube: Kube, identity: str, duties: Sequence[Duty] = ()) -> None:
        """`duties` run only while this replica leads."""
        self.store = Store(self._on_change, self._wake_all)
        self.loops: dict[str, Loop] = {}
        self.stopping = asyncio.Event()
        self.crashed = False
        self._kube, self._duties = kube, duties
        self._lease = Lease(kube, identity)
        self._term: Lease | None = None  # the Lease, while this replica leads
        self._writer = StatusWriter(kube, self.store, self._fail)
        self._listed = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()
        # A namespace has one change analysed at a time, so that it cannot take every thread.
        self._admitting: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def start(self) -> None:
        """List every object. Nothing is pruned or admitted before that, as the policy would be partial."""
        await self._lease.attempt()  # first, so that one listing also serves the first term
        self._spawn(self._lease.run(self._lead))
        while not self._listed.is_set():
            try:
                await self.store.relist(self._kube)
                self._listed.set()
            except KubeError as error:
                if error.status not in (429, 503):
                    raise InputError(f"{error}; check the API server's address and the operator's access") from None
                log.warning("the objects were not listed: %s", error)
                await asyncio.sleep(_RETRY_SECONDS)
        self._spawn(self._relist_forever())
        self._spawn(self._expire_forever())

    async def stop(self) -> None:
        self.stopping.set()  # or kopf spends five seconds on its own task that waits for this
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._lease.release()

    def hear(self, event_type: str | None, body: Body) -> None:
        """Take a watch event."""
        with self._rebuilding_on_failure():
            self.store.hear(event_type, body)

    async def admit(self, old: Body | None, new: Body | None, user: str, dry_run: bool) -> Verdict:
        with self._rebuilding_on_failure():
            async with self._admitting[Key.of(new or old or {}).namespace]:
                for loop in self.loops.values():
                    loop.tick()
                return await admit({name: loop.goals for name, loop in self.loops.items()}, old, new, user, dry_run)
        return Verdict(refusals=["The operator failed while it judged this change. Try again, or see its log"])

    def alive(self) -> bool:
        """Whether every job and decision ends in time. A broker that is down only makes jobs fail."""
        terms = (loop.work for loop in self.loops.values() if isinstance(loop.work, Term))
        return all(time.monotonic() < term.waiting_since + _STUCK_SECONDS for term in terms)

    @contextlib.contextmanager
    def _rebuilding_on_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        """Rebuild every connection's goal. The exception may have left any half changed, or kept a change from it."""
        log.error("a handler failed", exc_info=error)
        self.store.doubt(time.monotonic())
        for name in {*self.loops, *(stored.resource.connection for stored in self.store.objects.values())}:
            self._loop(name).rebuild("exception")

    async def _lead(self) -> None:
        await self._listed.wait()
        # A view from before the last leader's final write could bring back what it revoked.
        self.store.doubt(self._lease.since)
        try:
            self._set_term(self._lease)
            async with asyncio.TaskGroup() as tasks:
                for duty in (self._writer.run, self._find_debts, *self._duties):
                    tasks.create_task(duty())
        finally:
            self._set_term(None)

    def _set_term(self, term: Lease | None) -> None:
        self._term = term
        metrics.LEADER.set(bool(term))
        for loop in self.loops.values():
            loop.begin(term)
        for name in {stored.resource.connection for stored in self.store.objects.values() if stored.deleting}:
            self._loop(name)  # a follower keeps no loop for objects that are going

    def _wake_all(self) -> None:
        for loop in self.loops.values():
            loop.wake()

    async def _find_debts(self) -> None:
        """Start a loop for each ledger. One may owe revocations though its connection and its objects are gone."""
        while True:
            with contextlib.suppress(KubeError):
                for name in await ledgers.other_connections(self._kube, list(self.loops)):
                    self._loop(name)
                return
            await asyncio.sleep(_RETRY_SECONDS)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        def finished(task: asyncio.Task[None]) -> None:
            self._tasks.remove(task)
            if not task.cancelled() and task.exception():
                log.critical("stopping, since a part of the operator failed", exc_info=task.exception())
                self.crashed = True
                self.stopping.set()

        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(finished)

    async def _relist_forever(self) -> None:
        """List the objects as often as the most frequent resync, since a watch can lose changes unnoticed.

        Long listings wait longer, up to a minute, so that they crowd out no work.
        """
        waited, took = 0, 0.0
        while True:
            await asyncio.sleep(1)
            waited += 1
            specs = (loop.goals.declarations.connection for loop in self.loops.values())
            interval = min((spec.resync_seconds for spec in specs if spec), default=math.inf)
            if waited >= min(max(interval, _REST_PER_LISTING * took), _LONGEST_RELIST_SECONDS):
                waited, began = 0, time.monotonic()
                with self._rebuilding_on_failure():
                    try:
                        await self.store.relist(self._kube)
                        took = time.monotonic() - began
                    except KubeError as error:
                        log.warning("the objects were not listed: %s", error)

    async def _expire_forever(self) -> None:
        """Tell the loops the time at each expiry, and each second, since objects come and the clock can be set."""
        while True:
            first = min((loop.goals.declarations.next_expiry for loop in self.loops.values()), default=math.inf)
            await asyncio.sleep(min(max(first - time.time(), 0.01), 1))
            with self._rebuilding_on_failure():
                for loop in self.loops.values():
                    loop.tick()

    def _on_change(self, old: Stored | None, new: Stored | None) -> None:
        with self._rebuilding_on_failure():
            if old and (not new or old.uid != new.uid):
                self._loop(old.resource.connection).update(old.resource.key)
            # A status that says Expired binds a later leader, whose clock may be behind.
            if new and (not old or (old.intent, old.has_said_expired) != (new.intent, new.has_said_expired)):
                self._loop(new.resource.connection).update(new.resource.key)
            if latest := new or old:
                self._writer.recheck(latest.resource.key)

    def _loop(self, name: str) -> Loop:
        """A connection's loop, which is started if there is none."""
        if name not in self.loops:
            loop = Loop(name, self._kube, self.store, self._writer, functools.partial(self._rival, name))
            loop.begin(self._term)
            self.loops[name] = loop
            self._spawn(self._run(name))
        return self.loops[name]

    async def _run(self, name: str) -> None:
        await self._listed.wait()
        await self.loops[name].run()
        del self.loops[name]
        metrics.forget(name)

    def _rival(self, name: str, cluster_id: str) -> Key | None:
        """The connection that serves a cluster, unless it is the one named. Two would prune each other's work.

        The one that already serves the cluster goes on doing so. Otherwise the oldest does.
        """
        ranks: dict[Key, tuple[bool, str, bool, str]] = {}  # the lowest wins
        for other, loop in self.loops.items():
            stored = loop.goals.stored(loop.goals.key)
            term = loop.work if isinstance(loop.work, Term) else None
            if not stored or stored.deleting:
                continue
            reaches = (term and term.reaches) or stored.status.get("clusterId")
            if other == name or reaches == cluster_id:
                is_named = stored.status.get("ledger") == ledger_name(other, cluster_id)
                serves = is_named or bool(term and term.serves == cluster_id)
                ranks[loop.goals.key] = not serves, stored.resource.created, other != DEFAULT_CONNECTION, other
        first = min(ranks, key=ranks.__getitem__, default=None)
        return first if first and first.name != name else None
