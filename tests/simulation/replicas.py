"""One pod of the operator: what kopf and the kubelet would do for it, and its way to the API server."""

import asyncio
import collections
import contextlib
import json
import logging

from gbac.controller.kube.client import Kube, KubeError
from gbac.controller.operator import Operator
from gbac.text import InputError
from tests.simulation.api_server import HOME, PLURALS, Refused, copied
from tests.simulation.clock import TIMEOUT_SECONDS, Process

log = logging.getLogger("gbac.simulation")
_RESTART_SECONDS = 3
_WEBHOOK_SECONDS = 10


class _Kube(Kube):
    def __init__(self, replica):
        super().__init__(None, HOME)
        self._replica = replica

    async def call(self, method, path, body=None, **query):
        replica, world, sent = self._replica, self._replica.world, body and json.loads(json.dumps(body))
        process = replica.process
        if method != "GET" and "/configmaps" in path:
            world.sending_to_the_ledger(process)

        def serve():
            if replica.cut_off or world.api_down:
                raise TimeoutError if replica.cut_off else ConnectionError
            world.caller = process
            try:
                reply = world.api.serve(method, path, sent, query)
            finally:
                world.caller = None
            if method != "GET" and world.loses_a_reply():
                raise ConnectionError
            if method == "GET" and (plural := path.rpartition("/")[2]) in PLURALS.values():
                process.hearing.listed(plural, PLURALS.values())
            return reply

        try:
            reply = await world.loop.exchange(serve)
            if delay := "/configmaps" in path and world.ledger_delay:
                world.note_trouble(delay)
                await world.loop.hang(min(delay, TIMEOUT_SECONDS))
                if delay >= TIMEOUT_SECONDS:
                    raise ConnectionError
            return copied(reply)
        except Refused as error:
            if "/configmaps" in path:
                world.note_trouble()
            raise KubeError(error.status, f"{method} {path}: {error}") from None
        except (TimeoutError, ConnectionError) as error:
            world.note_trouble(TIMEOUT_SECONDS if isinstance(error, TimeoutError) else 0)
            if isinstance(error, TimeoutError):
                await world.loop.time_out()
            raise KubeError(0, f"{method} {path}: the API server did not answer") from None


class Replica:
    def __init__(self, world, name, skew):
        self.world, self.name, self.skew = world, name, skew
        self.process = self.operator = None
        self.ready = False
        self.cut_off = False  # from the API server
        self.muted = False  # its watches lose their events
        self.deaf_until = 0  # its watches lose the events up to this resourceVersion, as after a restore of etcd
        self.newest_version = 0  # of the events that its watches have had, which is where they would resume
        self.starts = 0
        self._scheduled = False  # whether the kubelet restarts it
        self._events = {}
        world.api.watchers.append(self._watch)

    @property
    def running(self):
        return bool(self.process) and not self.process.dead

    def start(self):
        self._scheduled = True
        if not self.running:
            self.starts += 1
            self.process = Process(f"{self.name}{self.starts}", self.skew)
            self.process.spawn(self._main(self.process))

    def kill(self):
        self._scheduled = self.ready = False
        if self.running:
            self.process.kill()

    async def stop(self):
        """SIGTERM, and SIGKILL if that is not enough."""
        self._scheduled = False
        if self.running and self.ready:
            self.operator.stopping.set()
            await self.world.wait(lambda: not self.running, 30)
        self.kill()

    async def _main(self, process):
        try:
            self.operator = operator = Operator(_Kube(self), process.name)
            await operator.start()
            self.ready = True
            self._events = {plural: collections.deque() for plural in PLURALS.values()}
            self.rewatch()
            restores = asyncio.create_task(self._rewatch_after_each_restore(operator))
            await operator.stopping.wait()
            restores.cancel()
            self.ready = False
            await operator.stop()
        except (InputError, KubeError) as error:
            self.world.note(f"{process.name} cannot start: {error}")
        except Exception:
            log.exception("the process failed")
        if not process.dead:
            self.world.note(f"{process.name} exits")
            self.ready = False
            self.world.loop.outside(0, process.kill)
            self.world.loop.outside(_RESTART_SECONDS, lambda: self._scheduled and self.start())

    async def _rewatch_after_each_restore(self, operator):
        while True:
            await operator.store.restored.wait()
            self.rewatch()

    def rewatch(self):
        """A watch begins with a listing, whose events have no type."""
        self.muted, self.deaf_until, self.newest_version = False, 0, 0
        for plural in PLURALS.values():
            for _, body in sorted(self.world.api.stored[plural].items()):
                self._send(plural, None, body)

    def _watch(self, plural, old, new):
        if plural not in PLURALS.values() or not self.running:
            return
        change = None if self.world.caller else self.process.hearing.changed()
        if plural in self._events and not self.muted and self.world.api.version > self.deaf_until:
            self._send(plural, "MODIFIED" if old and new else "ADDED" if new else "DELETED", new or old, change)

    def _send(self, plural, event_type, body, change=None):
        if self.ready:
            self.newest_version = max(self.newest_version, int(body["metadata"]["resourceVersion"]))
            self._events[plural].append((event_type, body, change))
            if len(self._events[plural]) == 1:
                self.process.spawn(self._deliver(self.operator, self._events[plural]))

    async def _deliver(self, operator, events):
        """Each kind has its own watch, so only the events of one kind keep their order."""
        while events:
            await asyncio.sleep(1 if self.cut_off else self.world.loop.latency())
            if not self.cut_off:
                event_type, body, change = events.popleft()
                self.process.hearing.heard(change)
                try:
                    operator.hear(event_type, copied(body))
                except Exception:  # kopf logs it and goes on
                    log.exception("a handler failed")

    async def admit(self, old, new, user, dry_run):
        """The verdict, or None if there was none in time."""

        async def answer(operator):
            try:
                return await operator.admit(copied(old), copied(new), user, dry_run)
            except Exception:
                log.exception("the webhook failed")

        task = self.process.spawn(answer(self.operator))
        await asyncio.wait([task], timeout=_WEBHOOK_SECONDS)
        with contextlib.suppress(asyncio.CancelledError, asyncio.InvalidStateError):
            return task.result()
        return None
