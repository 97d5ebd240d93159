"""The policy in manifests and in an rpk listing."""

import itertools
import time
from collections.abc import Iterable
from pathlib import Path

from gbac.cli.output import Provenance
from gbac.cli.sources.loaded import Loaded, connection_first, declared_roles
from gbac.policy.entries import ROLE, BrokerRole, Entry, role_of
from gbac.resources.declarations import Declarations
from gbac.resources.findings import in_connections
from gbac.resources.folders import Place, place_name
from gbac.resources.listing import ROLES_EXAMPLE, load_listing
from gbac.resources.loading import load_manifests
from gbac.resources.models import parse_moment
from gbac.resources.objects import Resource
from gbac.text import InputError, counted, listed, name_of, quoted, timestamp

_STILL_NOW_SECONDS = 60  # a script may give the time at which it began


def moment(at: str | None, provenance: Provenance) -> float:
    """What --at names, in seconds since 1970."""
    now = time.time()
    try:
        asked = now if at is None else parse_moment(at)
    except ValueError as error:
        raise InputError(f"--at: {error}") from None
    if asked < now - _STILL_NOW_SECONDS:
        provenance.warn(
            f"--at {timestamp(asked)} is in the past, but these are today's manifests and ACLs, and --at changes only "
            "which of them have expired; for the access that stood then, give that day's manifests from Git with -f"
        )
    return asked


def add_manifests(loaded: Loaded, places: list[Place], exclude: Iterable[str]) -> None:
    resources = load_manifests(places, exclude=exclude, warn=loaded.warn)
    connection = loaded.declared.connection_key.name
    if others := [resource for resource in resources if resource.connection != connection]:
        names = listed(sorted({resource.connection for resource in others}))
        if len(others) == len(resources):
            raise InputError(f"no object belongs to connection {quoted(connection)}; pass --connection with {names}")
        loaded.warn(f"left out {counted(len(others), 'object')} of other connections: {names}")
        for finding in itertools.islice(in_connections(resources), 1):
            loaded.warn(f"{finding.key}: {finding.message}")
    loaded.declare((resource for resource in resources if resource.connection == connection), lenient=False)
    loaded.sources += map(place_name, places)


def add_state(loaded: Loaded, state: Path) -> None:
    listing = read_state(state, [loaded.declared], loaded)
    loaded.add_listing(listing)
    # rpk lists no roles, so one that has an ACL is taken to exist.
    roles = filter(None, map(role_of, listing)) if loaded.declared.abilities.roles else ()
    loaded.present = {*listing, *map(BrokerRole, roles)}


def read_state(state: Path, policies: Iterable[Declarations], provenance: Provenance) -> dict[Entry, str]:
    """The listing of the one cluster that the `policies` are for."""
    policies = list(policies)
    if len(names := sorted({declared.connection_key.name for declared in policies})) > 1:
        raise InputError(f"--state lists one cluster, but the manifests are for {listed(names)}; give those of one")
    doubts: list[str] = []
    listing = load_listing(state, doubts.append)
    provenance.sources.append(name_of(state))
    known = {entry.role for entry in listing if isinstance(entry, BrokerRole)}.union(*map(declared_roles, policies))
    if unknown := sorted(role.removeprefix(ROLE) for role in set(filter(None, map(role_of, listing))) - known):
        provenance.warn(
            f"{name_of(state)} has no members for {counted(len(unknown), 'role')}, such as {quoted(unknown[0])}, so "
            f"their allows and denies apply to nobody in this answer; list with --format json, and add {ROLES_EXAMPLE}"
        )
    for doubt in doubts:
        provenance.warn(doubt)
    return listing


def by_connection(resources: list[Resource], now: float, names: Iterable[str] = ()) -> dict[str, Declarations]:
    """The policy of each connection that the manifests or `names` mention."""
    policies = {name: Declarations(name, now=now) for name in sorted({*names, *(one.connection for one in resources)})}
    for resource in connection_first(resources):
        policies[resource.connection].put(resource.key, resource)
    return policies
