"""Writing finalizers, status and Events, behind the decisions so that it never holds one up.

It keeps only the latest outcome of each object, and writes only what differs from the stored object. An object that
needs a write joins a queue, which several workers serve. A `passing` outcome, such as Progressing, is held back for a
second first, since a lasting one usually replaces it by then.
"""

import asyncio
import enum
import itertools
import logging
import time
from collections.abc import Callable

from gbac.controller.kube.client import Json, Kube, KubeError, object_path
from gbac.controller.kube.store import FINALIZER, Store
from gbac.resources.objects import API_VERSION, KINDS, Key
from gbac.sync.status.outcome import Outcome
from gbac.sync.stored import Stored
from gbac.text import timestamp

log = logging.getLogger(__name__)
_WORKERS = 8
# Events are a courtesy. Ordinary ones are dropped while this many writes wait, and warnings past twice as many Events.
_EVENT_BACKLOG = 200
_MESSAGE_LIMIT = 1024
_PASSING_SECONDS = 1  # work that is over sooner does not show as Progressing


class _Priority(enum.IntEnum):
    AWAITED = 0  # a person is likely to be waiting for a connection, an edit or a deletion
    ORDINARY = 1


def now() -> str:
    return timestamp(time.time())


class StatusWriter:
    def __init__(self, kube: Kube, store: Store, fail: Callable[[Exception], None]) -> None:
        """An unexpected exception goes to `fail`."""
        self._fail = fail
        self._kube = kube
        self._store = store
        self._outcomes: dict[Key, tuple[Stored, Outcome]] = {}  # with the object as it was judged
        self._queue: asyncio.PriorityQueue[tuple[_Priority, int, Key]] = asyncio.PriorityQueue()
        self._queued: dict[Key, _Priority] = {}
        self._held_back: dict[Key, asyncio.TimerHandle] = {}  # the objects whose outcome has only just become passing
        self._busy: set[Key] = set()
        self._order = itertools.count()
        self._events: asyncio.Queue[tuple[str, Json]] = asyncio.Queue()

    @property
    def is_busy(self) -> bool:
        return bool(self._queued)

    def report(self, judged: Stored, outcome: Outcome) -> None:
        """Have an object's status say this, unless the object has changed since it was judged."""
        key = judged.resource.key
        was_passing = False
        if key in self._outcomes:
            last_judged, last_outcome = self._outcomes[key]
            was_passing = last_outcome.passing and last_judged.intent == judged.intent
        if key in self._held_back and not outcome.passing:
            self._held_back.pop(key).cancel()
        if key not in self._held_back and outcome.passing and not was_passing:
            self._held_back[key] = asyncio.get_running_loop().call_later(_PASSING_SECONDS, self._let_through, key)
        self._outcomes[key] = judged, outcome
        self.recheck(key)

    def _let_through(self, key: Key) -> None:
        del self._held_back[key]
        self.recheck(key)

    def recheck(self, key: Key) -> None:
        """Queue an object if it needs a write."""
        stored = self._store.objects.get(key)
        if stored is None:
            self._outcomes.pop(key, None)
        elif key not in self._busy and self._next_write(stored):
            was_edited = stored.status.get("observedGeneration") not in (-1, stored.generation)
            priority = _Priority.AWAITED if was_edited or not key.namespace else _Priority.ORDINARY
            if key not in self._queued or priority < self._queued[key]:
                self._queued[key] = priority
                self._queue.put_nowait((priority, next(self._order), key))

    def event(self, stored: Stored, reason: str, message: str, *, warning: bool) -> None:
        key = stored.resource.key
        if warning:
            log.warning(message, extra={"resource": str(key), "reason": reason})
        has_room = self._events.qsize() + len(self._queued) < _EVENT_BACKLOG
        if has_room or (warning and self._events.qsize() < 2 * _EVENT_BACKLOG):
            moment = now()
            event = {
                "metadata": {"generateName": f"{key.name[:200].rstrip('.-')}."},
                "involvedObject": {"apiVersion": API_VERSION, "uid": stored.uid, **key._asdict()},
                "type": "Warning" if warning else "Normal",
                "reason": reason,
                "message": message[:_MESSAGE_LIMIT],
                "source": {"component": "gbac-operator"},
                "firstTimestamp": moment,
                "lastTimestamp": moment,
                "count": 1,
            }
            self._events.put_nowait((key.namespace or "default", event))

    async def run(self) -> None:
        try:
            await asyncio.gather(self._post_events(), *(self._work() for _ in range(_WORKERS)))
        finally:
            self._outcomes.clear()  # by the next term they are out of date

    async def _post_events(self) -> None:
        while True:
            namespace, event = await self._events.get()
            try:
                await self._kube.call("POST", f"/api/v1/namespaces/{namespace}/events", event)
            except KubeError as error:
                log.warning("an Event was not posted: %s", error)
            except Exception as error:
                self._fail(error)

    async def _work(self) -> None:
        while True:
            *_, key = await self._queue.get()
            if self._queued.pop(key, None) is None:  # it was queued again with a higher priority, and is done
                continue
            self._busy.add(key)
            try:
                await self._publish(key)
            except KubeError as error:
                # A conflict means that a watch event is on its way. Whatever it is, try again later.
                log.log(logging.DEBUG if error.status in (404, 409) else logging.WARNING, "%s", error)
                asyncio.get_running_loop().call_later(0.1 if error.status == 409 else 5, self.recheck, key)
            except Exception as error:
                self._outcomes.pop(key, None)  # the rebuild reports it anew
                self._fail(error)
            finally:
                self._busy.remove(key)

    async def _publish(self, key: Key) -> None:
        while (stored := self._store.objects.get(key)) and (write := self._next_write(stored)):
            outcome = self._outcomes[key][1]
            # With the version, the write fails if the object has changed since it was judged.
            patch = write | {"metadata": write.get("metadata", {}) | {"resourceVersion": str(stored.version)}}
            reply = await self._kube.call("PATCH", object_path(key) + ("/status" if "status" in write else ""), patch)
            if outcome.release or ("status" in write and _is_news(stored, outcome)):
                routine = outcome.state == "Ready" or outcome.reason in ("Progressing", "Observing", "Orphaned")
                self.event(stored, outcome.reason, outcome.message, warning=not routine)
            self._store.note(reply)
            if self._store.objects.get(key) is stored:
                return  # it is gone, or an older CRD dropped a field; either way, asking again would never end

    def _next_write(self, stored: Stored) -> Json | None:
        """The next patch that the object needs: the finalizer first, and then the status."""
        key = stored.resource.key
        if key not in self._outcomes:
            return None
        judged, outcome = self._outcomes[key]
        if judged.intent != stored.intent:
            return None
        if outcome.release:
            others = [finalizer for finalizer in stored.finalizers if finalizer != FINALIZER]
            return {"metadata": {"finalizers": others}} if FINALIZER in stored.finalizers else None
        if KINDS[key.kind].has_entries and not stored.deleting and FINALIZER not in stored.finalizers:
            return {"metadata": {"finalizers": [*stored.finalizers, FINALIZER]}}
        if key in self._held_back or (outcome.provisional and stored.reason):
            return None
        status = {**outcome.fields, "observedGeneration": stored.generation, "conditions": _conditions(stored, outcome)}
        return {"status": status} if any(stored.status.get(name) != value for name, value in status.items()) else None


def _conditions(stored: Stored, outcome: Outcome) -> list[Json]:
    values = {"Ready": str(outcome.state == "Ready")}
    if outcome.state in ("Reconciling", "Stalled"):
        values[outcome.state] = "True"
    since = {(old["type"], old["status"]): old["lastTransitionTime"] for old in stored.status.get("conditions", ())}
    return [
        {
            "type": name,
            "status": value,
            "reason": outcome.reason,
            "message": outcome.message[:_MESSAGE_LIMIT],
            "observedGeneration": stored.generation,
            "lastTransitionTime": since.get((name, value)) or now(),
        }
        for name, value in values.items()
    ]


def _is_news(stored: Stored, outcome: Outcome) -> bool:
    said = {(old["reason"], old["observedGeneration"]) for old in stored.status.get("conditions", ())}
    return outcome.reason != "Progressing" and (outcome.reason, stored.generation) not in said
