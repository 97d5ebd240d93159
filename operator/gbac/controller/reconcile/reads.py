"""The jobs that read the broker."""

import contextlib
import logging
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

from gbac.brokers.base import Broker, BrokerError, Listing
from gbac.controller.reconcile.known import Known
from gbac.policy.entries import Entry, ServiceName
from gbac.resources.oidc import Oidc
from gbac.sync import vanishing
from gbac.sync.attempts import NEVER
from gbac.sync.facts import SLOW_SECONDS
from gbac.sync.jobs import LookUp, WriteSettings
from gbac.sync.notes import KnownSettings
from gbac.sync.reading import SETTINGS, Reading

log = logging.getLogger(__name__)


class Reads:
    def __init__(
        self, broker: Broker, known: Known, on_drift: Callable[[set[Entry], bool], None] | None = None
    ) -> None:
        """`on_drift` hears of the entries that went without our deleting them, and whether this term had seen them."""
        self._broker, self._known, self._on_drift = broker, known, on_drift

    async def list_service(self, service: ServiceName) -> None:
        began = time.monotonic()
        with self.noting_failure(service):
            found, unread = await self.read(service)
            is_first = service not in self._known.reading.listings
            after = self._known.reading.listed(service, found, unread, began, time.monotonic())
            self.see(after, seen_before=not is_first)
            self._forget_what_has_stayed(found, began)
            if is_first:
                self._known.doubt_rows(self._known.facts.ledger, [service])

    async def look_up(self, job: LookUp) -> None:
        """Read the job's entries, and then each search. If that is slow, one listing takes the place of the rest."""
        began = time.monotonic()
        slow_at = began + SLOW_SECONDS
        with self.noting_failure(job.service):
            if job.entries:
                found = await self.find(job.service, job.entries)
                self.see(self._known.reading.looked_up(job.entries, found, began))
            for search in sorted(job.searches, key=str):
                began = time.monotonic()
                if began > slow_at:
                    await self.list_service(job.service)
                    return
                acls = await self._broker.search(search) if job.service in self._broker.services else set()
                self.see(self._known.reading.searched(search, acls, began))

    async def inspect(self, enforce: Oidc | None = None) -> None:
        """Read the cluster's settings, after writing the OIDC settings to `enforce`."""
        began, known = time.monotonic(), self._known
        settings = await self._broker.inspect(enforce)
        goal, ended = known.facts.goal, time.monotonic()
        if enforce:
            known.attempted(WriteSettings, began)
        if settings.written:
            record = {"connection": goal.key.name, "action": "configure", "entry": settings.written}
            log.info("broker write", extra=record | {"objects": [str(goal.key)], "result": "accepted"})
        if settings.unread:
            reading = known.reading.not_read({SETTINGS: settings.unread}, ended)
            known.update(reading=replace(reading, notices=tuple(settings.notices)))
            return
        last = known.reading.settings
        found = KnownSettings.of(
            goal.connection,
            settings.oidc,
            settings.superusers or (),
            settings.unenforced,
            settings.enforces_ranges,
            authorizer=settings.authorizer or (last.authorizer if last else ""),
            shadowing=settings.shadowing,
        ).as_declared_by(goal.connection)
        passing_fault = next((notice for notice in settings.notices if notice.waiting), None)
        attempt = known.reading.listings.get(SETTINGS, NEVER).then(began, ended, passing_fault)
        known.update(reading=known.reading.inspected(found, settings.notices, settings.caveat, attempt))

    async def read(self, service: ServiceName, near: Collection[Entry] | None = None) -> Listing:
        """All of a service, or enough to tell of the entries `near`. One that the connection lacks is empty."""
        return await self._broker.read(service, near) if service in self._broker.services else Listing(set(), {})

    async def find(self, service: ServiceName, entries: Collection[Entry]) -> set[Entry]:
        """Those of the entries that the broker has. A role that cannot be read is noted."""
        found, unread = await self.read(service, entries)
        if unread:
            self._known.update(reading=self._known.reading.not_read(unread, time.monotonic()))
        return found

    def see(self, after: Reading, *, seen_before: bool = True) -> None:
        """Take the next reading, and report the entries that have vanished from it."""
        before = self._known.reading
        moved = after.present.differences(before.present)
        vanished = {
            entry for entry in moved if entry in before.present and not (seen_before and entry in before.unsure)
        }
        if vanished and seen_before:
            after = after.lacking(filter(self._known.facts.goal.owners, vanished), time.monotonic())
        self._known.update(reading=after)
        if vanished and self._on_drift:
            self._on_drift(vanished, seen_before)

    def _forget_what_has_stayed(self, listed: set[Entry], began: float) -> None:
        facts = self._known.facts
        runs = {entry: run for entry, run in facts.reading.vanished.items() if entry in facts.goal.wanted}
        runs_left = vanishing.unbroken(runs, listed, began, facts.resync_seconds)
        self._known.update(reading=replace(facts.reading, vanished=runs_left))

    @contextlib.contextmanager
    def noting_failure(self, service: ServiceName) -> Iterator[None]:
        """Around a read: if it fails, the service counts as unread until it is listed again."""
        try:
            yield
        except BrokerError as error:
            self._known.update(reading=self._known.reading.not_read({service: error.problem}, time.monotonic()))
