"""A policy as it is gathered from a command's sources."""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from gbac.brokers.base import Settings
from gbac.cli.output import Provenance
from gbac.identity.claims import Claims
from gbac.policy.entries import ROLE, Acl, BrokerRole, Entry, role_of, service_of
from gbac.resources.declarations import Declarations
from gbac.resources.ends import ends_of
from gbac.resources.hints import role_hints
from gbac.resources.objects import CONNECTION, Resource, compile_order
from gbac.resources.oidc import Oidc
from gbac.resources.problems import Problem
from gbac.text import InputError, counted, quoted

Reach = tuple[Resource, Mapping[str, Mapping[str, bytes]]]  # a ClusterConnection, and its Secrets by name


class KubeContext(NamedTuple):
    kubeconfig: str | None  # None for the service account of a pod
    name: str | None
    operator_namespace: str
    as_user: str | None = None
    as_groups: tuple[str, ...] = ()


class RoleView(NamedTuple):
    """Each member and permission comes with its source."""

    name: str
    members: list[tuple[str, str]]
    permissions: list[tuple[Acl, str]]


@dataclass(kw_only=True)
class Loaded(Provenance):
    declared: Declarations
    present: set[Entry] | None = None  # what the broker or the rpk listing has, if either was read
    unread: dict[str, Problem] = field(default_factory=dict)
    listed_roles: set[str] = field(default_factory=set)  # those that the broker or the listing gave with their members
    cluster_id: str = ""
    login: str | Claims | None = None  # that of the connection's credentials
    settings: Settings | None = None  # the broker's, if it was read
    other_moment: bool = False  # whether --at set `declared.now`

    @functools.cached_property
    def ends(self) -> dict[Entry, float]:
        return ends_of(self.declared)

    def was_read(self, entry: Entry) -> bool:
        """Whether `present` can tell that the broker lacks this."""
        return service_of(entry) not in self.unread and (isinstance(entry, Acl) or entry.role not in self.unread)

    def add_listing(self, listing: Mapping[Entry, str]) -> None:
        """Let the broker's own entries count in decisions.

        What has expired counts for as long as the broker has it. At another moment it is taken as revoked.
        """
        self.listed_roles |= {entry.role for entry in listing if isinstance(entry, BrokerRole)}
        ours, expired = declared_entries(self.declared), expired_entries(self.declared)
        add_foreign(self.declared, listing, ours | expired if self.other_moment else ours)
        if not self.other_moment and (overdue := [str(entry) for entry in expired - ours if entry in listing]):
            what = f"access that has expired but is still on the broker ({len(overdue)} in all)"
            self.warn(f"the answer includes {what}, such as: {min(overdue)}; check that the operator is running")

    @property
    def oidc(self) -> Oidc:
        """The settings that were read from the broker beat the declared ones."""
        return self.declared.cluster_oidc or self.declared.oidc

    def roles(self) -> list[RoleView]:
        """All that exist, even with no rule or member."""
        members = self.declared.policy.members_by_role()
        permissions: dict[str, list[tuple[Acl, str]]] = {}
        for acl, source in sorted(held for held in self.declared.policy.acls() if role_of(held[0])):
            permissions.setdefault(acl.principal, []).append((acl, source))
        listed = (entry.role for entry in self.present or () if isinstance(entry, BrokerRole))
        return [
            RoleView(role.removeprefix(ROLE), members.get(role, []), permissions.get(role, []))
            for role in sorted({*members, *permissions, *listed, *declared_roles(self.declared)})
        ]

    def roles_with_unread_rules(self) -> set[str]:
        """Those that a binding refers to and no Role defines, unless the broker's ACLs were read."""
        if self.present is not None:
            return set()
        defined = {compiled.role for key, compiled in self.declared.compiled.items() if key.kind == "Role"}
        return declared_roles(self.declared) - defined

    def roles_with_unread_members(self) -> set[str]:
        """Those that the broker would not describe, or that a listing knows only from their ACLs."""
        on_broker = {entry.role for entry in self.present or () if isinstance(entry, BrokerRole)}
        refused = {name for name in self.unread if name.startswith(ROLE)}
        return refused | (on_broker - self.listed_roles - declared_roles(self.declared))

    def warn_of_unread_rules(self) -> None:
        if unread := self.roles_with_unread_rules():
            example = quoted(min(unread).removeprefix(ROLE))
            self.warn(
                f"the rules of {counted(len(unread), 'role')} that no Role defines, such as {example}, were not read, "
                "so the answer lacks their allows and denies; add --broker or --state"
            )

    def declare(self, resources: Iterable[Resource], *, lenient: bool) -> None:
        """Add objects. One at fault is an error unless `lenient`: in a cluster the operator carries on around it."""
        before = self.declared.compiled.copy()
        for resource in connection_first(resources):
            self.declared.put(resource.key, resource)
        hints = role_hints(self.declared)
        for key, compiled in self.declared.compiled.items():
            if (problem := compiled.problem) and compiled != before.get(key):
                if not (lenient or problem.waiting):
                    raise InputError(f"{compiled.source}: {problem.message}")
                kept = ". Any denies that it had stay on the broker; add --broker to count them"
                advice = hints.get(key, "") if problem.waiting else kept
                self.warn(f"{compiled.source} grants nothing: {problem.message}{advice}")


def connection_first(resources: Iterable[Resource]) -> list[Resource]:
    return sorted(resources, key=lambda one: compile_order(one.key))


def expired_entries(declared: Declarations) -> set[Entry]:
    """What the objects that have expired had on the broker."""
    if not (expired := [key for key, compiled in declared.compiled.items() if compiled.expired]):
        return set()
    earlier = Declarations(declared.connection_key.name, now=-math.inf)
    needed = [*(key for key in declared.resources if key.kind in (CONNECTION, "Role")), *expired]
    for resource in connection_first(declared.resources[key] for key in needed):
        earlier.put(resource.key, resource)
    return {entry for key in expired for entry in earlier.on_broker(key)}


def declared_roles(declared: Declarations) -> set[str]:
    return {compiled.role for compiled in declared.compiled.values() if compiled.role}


def declared_entries(declared: Declarations) -> set[Entry]:
    """The entries of all the objects, as the broker would hold them."""
    return {entry for key in declared.compiled for entry in declared.on_broker(key)}


def add_foreign(declared: Declarations, listing: Mapping[Entry, str], ours: set[Entry]) -> None:
    """Let the entries of a listing, each with its source, count in decisions. `ours` count only as declared."""
    for entry, source in listing.items():
        if entry not in ours and declared.counts(entry):
            declared.policy.add(entry, source)
