"""One connection's open broker, and the readings that are taken of it."""

import contextlib
import logging
import time
from collections.abc import Collection, Iterator

from gbac.brokers import connect
from gbac.brokers.base import Broker, BrokerError, Secrets, Settings, by_service
from gbac.controller.kube.client import Kube, KubeError
from gbac.controller.reconcile.calls import Calls
from gbac.controller.reconcile.waiting import PATIENCE_SECONDS
from gbac.policy.entries import Entry, ServiceName
from gbac.resources.connection import ClusterConnection
from gbac.resources.declarations import Problem
from gbac.resources.oidc import Oidc
from gbac.sync.filters import AclFilter
from gbac.sync.notes import KnownSettings
from gbac.sync.proofs import service_for
from gbac.sync.reading import PROGRESSING, SERVICES, SETTINGS
from gbac.sync.state import ClusterState
from gbac.sync.work import Need

log = logging.getLogger(__name__)
_OPENING = "opening"
_MOST_SEARCHES = 20  # past this many, listing the whole service is quicker
_NO_ID = Problem(
    "ClusterIdUnknown",
    "the cluster has no id yet, so the operator cannot tell which ledger is its own, and writes nothing",
    waiting=True,
)


class BrokerSession:
    def __init__(self, kube: Kube, state: ClusterState, calls: Calls) -> None:
        self.broker: Broker | None = None
        self.calls = calls
        self.settings = Settings()
        self.oidc_due = False  # whether the settings were read since managed ones were last written
        self.fresh: set[Need] = set()  # what this pass has read
        self.listings = 0
        self._kube, self._state = kube, state
        self._spec: ClusterConnection | None = None
        self._secrets: Secrets = {}
        self._opened: Broker | None = None  # it is not used before the start of a pass
        self._failure: Problem | None = None  # of the last attempt to open one
        self._void = False  # whether that attempt showed that the open broker must not be used
        self._due: set[str] = set()  # the listings to make once their services are free
        self._rest: dict[str, float] = {}  # until when a service is not listed again

    async def connect(self, spec: ClusterConnection, *, resync: bool, retry: bool) -> Problem | None:
        """Keep the broker that is open, unless the target or a Secret has changed. Returns why there is none."""
        if self._spec and self._spec.target != spec.target:
            await self.close()
        self._spec, self.fresh = spec, set()
        self._due |= self._state.reading.take_to_list()
        lacking = not (self.broker and self.broker.connected) and (retry or not self._failure)
        failing = retry and self._state.reading.unread  # the Secret may have been replaced
        if (resync or lacking or failing) and not self._opened and _OPENING not in self.calls.busy:
            self.calls.start(_OPENING, self._open(spec))
            await self.calls.wait([_OPENING], needed=not (self.broker and self._failure))
        if self._opened or self._void:
            opened, failure, self._opened = self._opened, self._failure, None
            await self.close()
            self.broker, self._spec, self._failure = opened, spec, failure
        if self.broker and not self.broker.connected and self._failure:
            # Redpanda's HTTP APIs may work without its Kafka listener.
            self._state.see_failure({"acls": self._failure})
        return None if self.broker else self._failure or PROGRESSING

    async def _open(self, spec: ClusterConnection) -> None:
        outdated = False  # it counts only once the attempt has ended, since closing the old broker would cancel it
        try:
            secrets = await self._kube.secrets(spec.secret_names)
            if not (self.broker and self.broker.connected and secrets == self._secrets):
                outdated = secrets != self._secrets or not spec.redpanda
                self._opened, self._secrets = await connect.open_broker(spec, secrets), secrets
            self._failure = None
        except (BrokerError, KubeError) as error:
            self._failure = Problem(error.reason, str(error), waiting=True)
            self._void |= outdated or error.reason == "SecretNotFound"
        if self._opened and not self._opened.cluster_id:
            nameless, self._opened, self._failure, self._void = self._opened, None, _NO_ID, True
            await nameless.close()

    async def close(self) -> None:
        await self.calls.cancel()
        brokers = self.broker, self._opened
        self.broker = self._opened = self._spec = self._failure = None
        self.settings, self.oidc_due, self._void = Settings(), False, False
        for broker in filter(None, brokers):
            await broker.close()

    async def list(self, *, resync: bool, retry: bool, spare: Collection[str] = ()) -> None:
        """List the services that are due, all at once. Only a first listing is waited for while there is work."""
        assert self.broker
        reading = self._state.reading
        everything = {*SERVICES, SETTINGS}
        troubled = {service_for(name) for name in reading.unread}
        troubled |= {SETTINGS} if any(notice.waiting for notice in self.settings.notices) else set()
        first = everything - reading.listed - troubled
        self._due |= everything if resync else troubled if retry else set()
        self._due |= first - self.calls.busy.keys()
        for service in SERVICES:
            if service not in self.broker.services:
                self.fresh.add(service)
                if service in self._due:
                    self._due.remove(service)
                    self._state.see_all(service, set(), {}, time.monotonic())
        self._due -= set() if self.broker.connected or not self._failure else {"acls"}
        resting = {name for name, until in self._rest.items() if time.monotonic() < until} - first - troubled
        started = self._due.difference(self.calls.busy, resting, spare)
        self._due -= started
        for name in sorted(started):
            self.calls.start(name, self._list(name, self.fresh))
        await self.calls.wait(first - {"registry"})
        if not (self._state.changed and reading.listed <= self._state.usable):
            await self.calls.wait(started - troubled, needed=False)

    async def _list(self, name: str, fresh: set[Need]) -> None:
        """After a slow listing the service is left to other calls for a while, or there might be time for none."""
        began = time.monotonic()
        await self._read(name, {name}, (), fresh)
        if (took := time.monotonic() - began) > PATIENCE_SECONDS:
            self._rest[name] = time.monotonic() + 2 * took

    async def look_up(
        self, needs: Collection[Need], writing: Collection[str], *, patient: bool, spare: Collection[str]
    ) -> bool:
        """Read what the proofs need, and the entries that are unsure. Returns whether all answers came in time.

        The services to `spare` are not read.
        """
        reading, calls = self._state.reading, self.calls
        wanted: dict[str, set[Need]] = {service: set() for service in by_service(reading.unsure)}
        for need in needs:
            wanted.setdefault(service_for(need), set()).add(need)
        able = (reading.listed | {SETTINGS}) - reading.unread.keys()
        await calls.wait(able & {*wanted, *writing}, patient=patient)
        unsure = by_service(entry for entry in reading.unsure if not reading.problem_of(entry))
        for service in sorted(wanted.keys() & able - calls.busy.keys() - reading.unread.keys()):
            entries = unsure.get(service, ())  # type: ignore[call-overload]
            if service in self.fresh:
                self._state.see(entries, reading.present.intersection(entries))
            elif (entries or wanted[service]) and service not in spare:
                calls.start(service, self._read(service, wanted[service], entries, self.fresh))
        return await calls.wait(able & wanted.keys(), patient=patient) and wanted.keys().isdisjoint(spare)

    async def _read(self, name: str, needs: set[Need], entries: Collection[Entry], fresh: set[Need]) -> None:
        """`fresh` is that of the pass that asked, so an answer that comes late proves nothing to a later one."""
        assert self.broker
        if name == SETTINGS:
            await self.inspect(None)
            fresh.add(SETTINGS)
            return
        service: ServiceName = next(one for one in SERVICES if one == name)
        searches = [need for need in needs if isinstance(need, AclFilter)]
        with self.noting_failure(service):
            if len(searches) < len(needs) or len(searches) > _MOST_SEARCHES:
                self._state.see_all(service, *await self.broker.read(service), time.monotonic())
                self.listings += 1
                fresh.add(service)
                return
            if entries:
                found, unread = await self.broker.read(service, entries)
                self._state.see_failure(unread)
                self._state.see([entry for entry in entries if not self._state.reading.problem_of(entry)], found)
            for search in sorted(searches, key=str):
                acls = await self.broker.search(search)
                self._state.see(self._state.reading.matching(search), {*acls})
                fresh.add(search)

    @contextlib.contextmanager
    def noting_failure(self, service: str) -> Iterator[None]:
        """Around a read: if it fails, the service counts as unread until it is listed again."""
        try:
            yield
        except BrokerError as error:
            self._state.see_failure({service: error.problem})

    async def inspect(self, enforce: Oidc | None) -> None:
        """Read the cluster's settings, after writing the OIDC settings to `enforce`."""
        assert self.broker and self._spec
        self.settings = settings = await self.broker.inspect(enforce)
        self.oidc_due = not (enforce or settings.unread)
        if settings.written:
            key = self._state.key
            record = {"connection": key.name, "action": "configure", "entry": settings.written, "objects": [str(key)]}
            log.info("broker write", extra=record | {"result": "accepted"})
        known = KnownSettings.of(
            self._spec, settings.oidc, settings.superusers or (), settings.unenforced, settings.enforces_ranges
        )
        self._state.see_settings(settings.unread or known)
