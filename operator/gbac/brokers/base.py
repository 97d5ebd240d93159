"""What the operator needs from a broker: up to three services, each a set of entries."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

from gbac.identity.claims import Claims
from gbac.policy.entries import (
    REGISTRY_TYPES,
    Acl,
    Entry,
    ResourceType,
    ServiceName,
    canonical_host,
    role_of,
    service_of,
)
from gbac.resources import ignored_groups
from gbac.resources.broker_warnings import broker_warnings
from gbac.resources.oidc import Oidc
from gbac.resources.problems import Problem
from gbac.sync.filters import AclFilter as AclFilter
from gbac.text import printable

Secrets = Mapping[str, Mapping[str, bytes]]  # by the Secret's name, then by key
_E = TypeVar("_E", bound=Entry)


class BrokerError(Exception):
    """A call that failed. Unless the broker `refused`, a write may still have landed. It holds no credentials."""

    def __init__(self, reason: str, message: str, *, refused: bool = False) -> None:
        super().__init__(message)
        self.reason = reason
        self.refused = refused

    @property
    def problem(self) -> Problem:
        return Problem(self.reason, str(self), waiting=not self.refused or self.reason == "RoleNotFound")


def refusal(message: str) -> BrokerError:
    """The broker's no to an entry. Asking again soon will not change it."""
    if "license" in message.lower():
        # Redpanda's own words speak of roles even when the entry is a group's.
        return BrokerError("LicenseLapsed", "Redpanda needs a valid Enterprise license for this", refused=True)
    reason = "BrokerTooOld" if "not yet active" in message else "WriteRefused"
    return BrokerError(reason, printable(message[:300]), refused=True)


def parsed_host(host: str) -> str:
    """An address in our spelling, as Redpanda answers in its own. Anything else stays as it is."""
    with contextlib.suppress(ValueError):
        return canonical_host(host)
    return host


class Service(Protocol[_E]):
    """One set of entries that can be read and changed.

    A call that fails as a whole raises. No write is ever given an empty batch. Calls may overlap, and any may be
    cancelled. A write that is cancelled may still land.
    """

    batch_sizes: Mapping[str, int]  # for "create" and "delete"

    async def read(self, near: Collection[_E] | None = None) -> set[_E]:
        """Every entry, or at least those of `near` that exist. It may trail a write, but is never partial."""

    async def create(self, entries: Sequence[_E]) -> Mapping[_E, BrokerError]:
        """Returns the entries that failed. Creating one that exists succeeds."""

    async def delete(self, entries: Sequence[_E]) -> Mapping[_E, BrokerError]:
        """Deletes exactly these, and returns those that failed. Deleting one that is absent succeeds."""


@runtime_checkable
class Filtering(Protocol):
    async def candidates(self, wanted: AclFilter) -> set[Acl]:
        """The ACLs that match, and as few others as the API's filters allow."""


class Listing(NamedTuple):
    entries: set[Entry]
    # Nothing is known about the entries of these services. A role's principal stands for that role's members.
    unread: dict[str, Problem]


class PartlyRead(BrokerError):
    """Some roles could not be read. `listing` has the others."""

    def __init__(self, listing: Listing) -> None:
        first = min(listing.unread.values())
        super().__init__(first.reason, first.message)
        self.listing = listing


@dataclass
class Settings:
    """What a cluster says of itself."""

    oidc: Oidc | None = None
    superusers: list[str] | None = None
    unenforced: frozenset[ResourceType] = frozenset()
    notices: list[Problem] = field(default_factory=list)
    caveat: str = ""  # what the connection's status must always add
    unread: Problem | None = None  # if set, nothing is known of `oidc`, `superusers` and `unenforced`
    enforces_ranges: bool = False  # whether it is known to match a host that is written as an address range
    authorizer: str = ""  # Kafka's `authorizer.class.name`, if the operator may read it
    shadowing: bool = False  # whether Redpanda may copy another cluster's ACLs to this one
    written: dict[str, str] | None = None  # the properties that `inspect` changed

    @property
    def ignores_groups(self) -> bool:
        """Whether the broker is known to apply no ACL of a group."""
        return ignored_groups.ignores_groups(self.authorizer)

    @property
    def warnings(self) -> list[Problem]:
        """Notices that, unlike those in `notices`, leave a connection Ready: a sound policy can live with them."""
        return list(broker_warnings(self.authorizer, shadowing=self.shadowing))


def by_service(entries: Iterable[Entry]) -> dict[ServiceName, list[Entry]]:
    grouped: defaultdict[ServiceName, list[Entry]] = defaultdict(list)
    for entry in entries:
        grouped[service_of(entry)].append(entry)
    return grouped


class Broker:
    """An open connection to one cluster. A subclass for each kind of cluster fills in `services`."""

    def __init__(self) -> None:
        self.cluster_id = ""  # empty while the cluster has none
        self.login: str | Claims | None = None  # the operator's name or its token's claims, where ACLs govern it
        self.services: dict[ServiceName, Service[Any]] = {}
        self.opened = contextlib.AsyncExitStack()

    @property
    def connected(self) -> bool:
        """False if it must be opened again: to learn the cluster's id, or because no broker is left to ask.

        It may move to another broker by itself, but never to another cluster.
        """
        return True

    def service(self, name: ServiceName) -> Service[Entry]:
        if name not in self.services:
            remedy = "restore the connection's earlier target, or its schemaRegistryUrl"
            raise BrokerError("Unsupported", f"this connection does not reach the {name}; {remedy}", refused=True)
        return self.services[name]

    async def list(self, near: Collection[Entry] | None = None) -> Listing:
        """Every entry, or those of `near` that exist. Only a failure of the Kafka ACLs raises."""
        parts = dict.fromkeys(self.services) if near is None else by_service(near)
        reads = [asyncio.ensure_future(self._read_or_note(name, part)) for name, part in parts.items()]
        try:
            found = await asyncio.gather(*reads)
        finally:
            for read in reads:
                read.cancel()
        unread = {name: problem for part in found for name, problem in part.unread.items()}
        return Listing(set().union(*(part.entries for part in found)), unread)

    async def _read_or_note(self, name: ServiceName, near: Collection[Entry] | None) -> Listing:
        """As `read`, but a service other than the Kafka ACLs that fails is noted as unread."""
        try:
            return await self.read(name, near)
        except BrokerError as error:
            if name == "acls":
                raise
            return Listing(set(), {name: error.problem})

    async def read(self, name: ServiceName, near: Collection[Entry] | None = None) -> Listing:
        """One service's entries, or those of `near` that exist. Raises if the service cannot be read at all."""
        try:
            found, unread = Listing(await self.service(name).read(near), {})
        except PartlyRead as error:
            found, unread = error.listing
        if near is None:
            return Listing(found, unread)
        roles = set(map(role_of, near)) if unread else set()
        return Listing(found.intersection(near), {role: why for role, why in unread.items() if role in roles})

    async def search(self, wanted: AclFilter) -> set[Acl]:
        """Exactly the ACLs that match. A broker that can filter reads no more than those."""
        service = self.service("registry" if wanted.resource_type in REGISTRY_TYPES else "acls")
        found = await (service.candidates(wanted) if isinstance(service, Filtering) else service.read())
        return {entry for entry in found if isinstance(entry, Acl) and wanted.matches(entry)}

    async def inspect(self, enforce: Oidc | None = None) -> Settings:
        """Read the cluster's settings, after writing the OIDC settings to `enforce` if they differ. Never raises."""
        return Settings()

    async def topics(self) -> set[str]:
        """The names of the topics that the connection's user may describe. A broker leaves out the others silently."""
        raise BrokerError("Unsupported", "this connection cannot list topics", refused=True)

    async def close(self) -> None:
        await self.opened.aclose()
