"""Limits on what each namespace may grant, deny, name, bind and assert.

A connection lists `Tenant`s, by name or by pattern. `Tenancy` works out the `Limits` of any namespace from that list.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from pydantic import Field

from gbac.policy.entries import WILDCARD, ResourceType
from gbac.resources.principals import any_matches
from gbac.resources.rules import matching
from gbac.resources.schema import Model, Must
from gbac.text import quoted
from gbac.tuples import unpacks_to

TEAM = "{team}"  # in a prefix, what the * of a pattern matched

_Namespace = Annotated[
    str,
    Field(max_length=63),
    matching(r"[-a-z0-9]*[-a-z0-9*][-a-z0-9]*", "write one namespace's name, or a pattern with one *, such as team-*"),
]
_Prefix = Annotated[str, Field(min_length=1, max_length=249), matching(r"[^*]*", "write the prefix alone, without *")]
Prefixes = Annotated[list[_Prefix], Field(max_length=50)]
_Reserved = Annotated[
    str,
    Field(max_length=256),
    matching(r"(Group|User):[^*]*.", "write Group:name or User:name; only the last character may be a *"),
]
# The field of Tenant that has the prefixes for each kind of name.
FIELDS = {
    "topic": "topics",
    "group": "consumerGroups",
    "transactionalId": "transactionalIds",
    "subject": "subjects",
    "role": "roles",
}
_ASK_FOR_A_CHANGE = "or ask for a change to spec.tenants of the ClusterConnection"


class Tenant(Model):
    constraints = (
        Must(
            lambda it: not it.unrestricted or not it.model_fields_set - {"namespaces", "unrestricted"},
            "!has(self.unrestricted) || !self.unrestricted || !(has(self.topics) || has(self.consumerGroups)"
            " || has(self.transactionalIds) || has(self.subjects) || has(self.roles) || has(self.reservedPrincipals))",
            "an unrestricted tenant has no prefixes and no reservedPrincipals; remove them, or remove unrestricted",
        ),
        Must(
            lambda it: not it.unrestricted or not it.patterns,
            "!has(self.unrestricted) || !self.unrestricted || self.namespaces.all(name, !name.contains('*'))",
            "an unrestricted tenant cannot have a pattern, or making a namespace would lift every limit; name each one",
        ),
    )

    namespaces: Annotated[list[_Namespace], Field(min_length=1, max_length=100)]
    """The tenant's namespaces, each a name or a pattern with one `*`, such as `team-*`. In a prefix, `{team}` stands
    for what the `*` matched. A namespace that is listed twice gets the prefixes of both. One that is listed by name
    takes nothing from a pattern."""
    unrestricted: bool = False
    """No limits. Only such a tenant can write `cluster` and `registry` rules, or checks enforced on all namespaces."""
    topics: Prefixes | None = None
    """Prefixes of the topics that it may name."""
    consumer_groups: Prefixes | None = None
    """Prefixes of the consumer groups that it may name."""
    transactional_ids: Prefixes | None = None
    """Prefixes of the transactional ids that it may name."""
    subjects: Prefixes | None = None
    """Prefixes of the Schema Registry subjects that it may name."""
    roles: Prefixes | None = None
    """Prefixes of the broker roles that it may define or give to someone."""
    reserved_principals: Annotated[list[_Reserved], Field(max_length=50)] | None = None
    """Groups and users that it may neither grant to nor deny, directly or through a role. Write `Group:name` or
    `User:name`. A last `*` stands for any ending."""

    @property
    def names(self) -> list[str]:
        """The namespaces that it lists by name."""
        return [namespace for namespace in self.namespaces if WILDCARD not in namespace]

    @property
    def patterns(self) -> list[str]:
        return [namespace for namespace in self.namespaces if WILDCARD in namespace]

    @property
    def prefixes(self) -> dict[str, list[str]]:
        """By field, as they are written."""
        given = self.model_dump(by_alias=True, exclude_none=True)
        return {field: given[field] for field in FIELDS.values() if field in given}


@unpacks_to(2)
class Limits(NamedTuple):
    namespace: str
    prefixes: dict[str, tuple[str, ...]]  # by the field of Tenant
    listed: bool = True  # whether it is a tenant at all
    reserved: tuple[str, ...] = ()  # patterns of principals

    @classmethod
    def by_namespace(cls, tenants: Iterable[Tenant]) -> dict[str, "Limits | None"]:
        """Of the namespaces that are listed by name. None for an unrestricted one."""
        tenancy = Tenancy(tenants)
        return {namespace: tenancy.limits(namespace) for namespace in tenancy.names}

    def may_name(self, kind: ResourceType | str, name: str) -> bool:
        """Whether this resource or "role" is within the prefixes. No prefix holds a `*`, so that name is outside."""
        return name.startswith(self.prefixes.get(FIELDS.get(kind, ""), ()))

    def reserves(self, principal: str) -> bool:
        return any_matches(self.reserved, principal)

    def breach(self, kind: ResourceType | str, name: str, owners: Sequence[str] = ()) -> str | None:
        """Why the namespace may not name this resource or "role", and what to do. `owners` are the ones that may."""
        if self.may_name(kind, name):
            return None
        field = FIELDS.get(kind)
        if not self.listed:
            cause = "is not a tenant of the ClusterConnection, so it cannot grant or check access"
            remedy = "Use a namespace that it lists, or add this one to its spec.tenants"
        elif not field:
            cause = f"has limits, so it cannot name the {kind}"
            remedy = f"Use an unrestricted namespace, {_ASK_FOR_A_CHANGE}"
        elif prefixes := self.prefixes.get(field):
            cause = f"may name only {field} that begin with {' or '.join(map(quoted, prefixes))}"
            remedy = f"Use such a name, {_ASK_FOR_A_CHANGE}"
        else:
            cause = f"has no prefix for {field}, so it may name none"
            remedy = f"Remove this, {_ASK_FOR_A_CHANGE}"
        if owners:
            remedy = f"This name belongs to namespace {' or '.join(owners)}; ask that team to declare this there"
        return f"namespace {self.namespace} {cause}. {remedy}"


@dataclass(frozen=True)
class Place:
    """A namespace's place in one item of `tenants`."""

    index: int
    tenant: Tenant
    team: str | None = None  # what the * matched, unless the namespace is listed by name

    def fill(self, prefix: str) -> str:
        return prefix if self.team is None else prefix.replace(TEAM, self.team)


class Tenancy:
    """A connection's `tenants`, ready to be asked about any namespace."""

    def __init__(self, tenants: Iterable[Tenant]) -> None:
        self.tenants = list(tenants)
        self.names: dict[str, list[Place]] = {}
        self.patterns: list[tuple[str, int]] = []  # each with the index of its tenant
        for index, tenant in enumerate(self.tenants):
            for name in tenant.names:
                self.names.setdefault(name, []).append(Place(index, tenant))
            self.patterns += [(pattern, index) for pattern in tenant.patterns]
        self.prefixes = [tenant.prefixes for tenant in self.tenants]
        self.reserved = {pattern for tenant in self.tenants for pattern in tenant.reserved_principals or ()}
        self._limits: dict[str, Limits | None] = {}  # of the namespaces that were asked about

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Tenancy) and self.tenants == other.tenants)

    def places(self, namespace: str) -> list[Place]:
        """The items that list a namespace by name, or if there is none, those with a pattern that matches it."""
        if namespace in self.names:
            return self.names[namespace]
        matches = ((index, _team_in(namespace, pattern)) for pattern, index in self.patterns)
        return [Place(index, self.tenants[index], team) for index, team in matches if team]

    def limits(self, namespace: str) -> Limits | None:
        """None for an unrestricted namespace."""
        if namespace not in self._limits:
            self._limits[namespace] = self._add_up(namespace)
        return self._limits[namespace]

    def _add_up(self, namespace: str) -> Limits | None:
        places = self.places(namespace)
        if any(place.tenant.unrestricted for place in places):
            return None
        prefixes: dict[str, tuple[str, ...]] = {}
        reserved: list[str] = []
        for place in places:
            for field, written in self.prefixes[place.index].items():
                prefixes[field] = (*prefixes.get(field, ()), *map(place.fill, written))
            reserved += place.tenant.reserved_principals or ()
        return Limits(namespace, prefixes, listed=bool(places), reserved=tuple(reserved))


def _team_in(namespace: str, pattern: str) -> str:
    """What the pattern's * matches in the name, or nothing. It must match something, or `{team}` would be no limit."""
    before, _, after = pattern.partition(WILDCARD)
    if namespace.startswith(before) and namespace.endswith(after):
        return namespace[len(before) : len(namespace) - len(after)]
    return ""
