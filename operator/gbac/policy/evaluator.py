"""Redpanda's access decision, with its reason.

A deny for the user, any of their groups, or a role of either beats every allow, and the default is deny. Entries are
indexed by resource pattern and then by principal, so a decision costs a few lookups however large the policy is.

A policy changes one entry at a time, and remembers two things between changes: the principals and roles of each
identity that was asked about, and whom the ACLs on each pattern reach. A change forgets only what it makes stale.
"""

import copy
import itertools
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Set
from typing import Literal, NamedTuple, get_args

from gbac.policy.entries import (
    COVERED,
    GROUP,
    IMPLIED_BY,
    ROLE,
    USER,
    WILDCARD,
    Acl,
    BrokerRole,
    Entry,
    Member,
    Operation,
    PatternType,
    Permission,
    ResourceType,
    checked_name,
    describe_resource,
    is_deny,
)
from gbac.policy.hosts import host_covers, is_range
from gbac.policy.index import (
    EVERY_OPERATION,
    Bucket,
    NameIndex,
    Sourced,
    acls_in,
    acls_of,
    delete,
    insert,
    same_entries,
)
from gbac.text import printable, quoted

Pattern = tuple[ResourceType, PatternType, str]
Kind = tuple[Permission, Operation, str]  # of an ACL; the last is its host
Reach = Mapping[Kind, Set[str]]  # the users and groups that each kind of ACL reaches, directly or through a role
# By principal, each way in which an identity has it: its place in Redpanda's order, the path, and who bound the role.
_Ways = dict[str, list[tuple[int, tuple[str, ...], str | None]]]
_INDEXES_BY_PRINCIPAL = "_members", "_role_members", "_role_acls", "_roles"
_PATTERN_TYPES: tuple[PatternType, ...] = get_args(PatternType)
_MOST_REMEMBERED = 50_000  # principals, of all identities together
_MOST_REACHED = 250_000  # principals, of all patterns together; some 10 MB
_PATTERN_WEIGHT = 25  # the memory that a pattern's reach takes by itself, in principals


class Identity(NamedTuple):
    """A user and their groups, by bare name. An empty user stands for one whom no entry names."""

    user: str = ""
    groups: tuple[str, ...] = ()

    def __str__(self) -> str:
        user = f"user {quoted(self.user)}" if self.user else "a user"
        return f"{user} in {', '.join(map(quoted, self.groups)) or 'no group'}"


class Request(NamedTuple):
    """An empty host stands for one that no entry names, and a range for such an address within it."""

    who: Identity
    operation: Operation
    resource_type: ResourceType
    name: str
    host: str = ""

    def __str__(self) -> str:
        host = f" from {self.host}" if self.host else ""
        return f"{self.operation} on {describe_resource(self.resource_type, self.name)} for {self.who}{host}"


class Match(NamedTuple):
    """An entry that applies to a request, and how it reaches the one who asks."""

    acl: Acl
    source: str
    path: tuple[str, ...]  # the user or a group, then the role if there is one
    bound_by: str | None  # the source of the membership in that role

    def __str__(self) -> str:
        acl, source, path, bound_by = self
        text = f"{acl!s} ({source})"
        return f"{text}, through {printable(' -> '.join(path))} ({bound_by})" if bound_by else text


class Decision(NamedTuple):
    basis: Literal["unenforced", "superuser", "deny", "allow", "default"]
    match: Match | None = None

    @property
    def allowed(self) -> bool:
        return self.basis in ("unenforced", "superuser", "allow")

    @property
    def reason(self) -> str:
        if self.match:
            return str(self.match)
        if self.basis == "unenforced":
            return "the broker has authorization switched off"
        return "the user is a superuser" if self.allowed else "no rule allows it, and the default is deny"


_DEFAULT = Decision("default")


class _Reaches(dict[Pattern, tuple[Reach, int]]):
    """What `Policy.reach` has worked out, with an estimate of its memory."""

    weight = 0  # of all that was put in since it was last emptied

    def copy(self) -> "_Reaches":
        other = _Reaches(super().copy())
        other.weight = self.weight
        return other


class Policy:
    """Entries, each held for as long as one of its sources declares it."""

    def __init__(self, entries: Iterable[tuple[Entry, str]] = (), superusers: Iterable[str] = ()) -> None:
        self.superusers = frozenset(superusers)
        self.unenforced: frozenset[ResourceType] = frozenset()
        self.enforces_ranges = False  # whether the broker is known to match a host written as an address range
        # Two ways in which an Apache Kafka may depart from `decide`. They change no decision, but checks heed them.
        self.open_by_default = False  # it allows a request for a resource that no ACL matches
        self.ignores_groups = False  # it applies no ACL of a group
        self._literals = {kind: NameIndex() for kind in get_args(ResourceType)}
        self._prefixes = {kind: NameIndex() for kind in get_args(ResourceType)}
        self._members: dict[str, Sourced[Member]] = {}  # by principal, and the next three by role
        self._role_members: dict[str, Sourced[Member]] = {}
        self._role_acls: dict[str, Sourced[Acl]] = {}
        self._roles: dict[str, Sourced[BrokerRole]] = {}
        # What has been worked out, until a change makes it stale. A policy and its snapshot share it until one of them
        # changes, so that the next snapshot starts with what the analysis of this one found.
        self._ways: dict[Identity, _Ways] = {}
        self._reaches, self._shares_reaches = _Reaches(), False
        for entry, source in entries:
            self.add(entry, source)

    def add(self, entry: Entry, source: str) -> None:
        if isinstance(entry, Acl):
            self._index(entry.resource_type, entry.pattern).add(entry, source)
            if entry.principal.startswith(ROLE):
                insert(self._role_acls, entry.principal, entry, source)
        elif isinstance(entry, Member):
            insert(self._members, entry.principal, entry, source)
            insert(self._role_members, entry.role, entry, source)
        else:
            insert(self._roles, entry.role, entry, source)
        self._forget(entry)

    def remove(self, entry: Entry, source: str) -> None:
        """Take back one `add`. If there was none, raise ValueError and change nothing."""
        if isinstance(entry, Acl):
            self._index(entry.resource_type, entry.pattern).remove(entry, source)
            if entry.principal.startswith(ROLE):
                delete(self._role_acls, entry.principal, entry, source)
        elif isinstance(entry, Member):
            delete(self._members, entry.principal, entry, source)
            delete(self._role_members, entry.role, entry, source)
        else:
            delete(self._roles, entry.role, entry, source)
        self._forget(entry)

    def _forget(self, entry: Entry) -> None:
        """Drop what was worked out, and may differ now that this entry has come or gone."""
        if self._shares_reaches:
            self._reaches, self._shares_reaches = self._reaches.copy(), False
        stale = []
        if isinstance(entry, Acl):
            stale = [entry]
        elif isinstance(entry, Member):
            self._ways = {}
            if self._reaches:
                stale = self.acls_of_role(entry.role)
        for acl in stale:
            self._reaches.pop((acl.resource_type, acl.pattern, acl.name), None)

    def changed(self, added: Iterable[tuple[Entry, str]], removed: Iterable[tuple[Entry, str]]) -> "Policy":
        """A snapshot of the policy as it would be, for the price of a shallow copy.

        Later changes to either leave the other alone, so another thread may analyse it. Take it in the thread that
        changes this one.
        """
        self._shares_reaches = True
        after = copy.copy(self)
        after._literals = {kind: index.copy() for kind, index in self._literals.items()}
        after._prefixes = {kind: index.copy() for kind, index in self._prefixes.items()}
        for name in _INDEXES_BY_PRINCIPAL:
            setattr(after, name, getattr(self, name).copy())
        for entry, source in removed:
            after.remove(entry, source)
        for entry, source in added:
            after.add(entry, source)
        return after

    def same_as(self, rebuilt: "Policy") -> bool:
        """Whether it has the other's entries and sources in every index, and remembers nothing stale. Order aside."""
        indexes = ((self._index(*it), rebuilt._index(*it)) for it in itertools.product(self._literals, _PATTERN_TYPES))
        return (
            all(ours.same_as(theirs) for ours, theirs in indexes)
            and all(same_entries(getattr(self, name), getattr(rebuilt, name)) for name in _INDEXES_BY_PRINCIPAL)
            and all(rebuilt.reach(pattern) == known for pattern, known in self._reaches.copy().items())
            and all(rebuilt._resolve(who).keys() == ways.keys() for who, ways in self._ways.copy().items())
        )

    def entries(self) -> Iterator[tuple[Entry, str]]:
        """Each entry with its source, once for each `add` that was not taken back."""
        yield from self.acls()
        yield from itertools.chain(*self._members.values(), *self._roles.values())

    def decide(self, request: Request, ignored: Collection[Permission] = ()) -> Decision:
        """The broker's decision on a request.

        `ignored` says which ACLs from a range of addresses count for nothing. Older brokers ignore both kinds.
        """
        if request.resource_type in self.unenforced:
            return Decision("unenforced")
        if request.who.user and request.who.user in self.superusers:
            return Decision("superuser")
        matches = self.matches(request, ignored)
        for match in matches:
            if is_deny(match.acl):
                return Decision("deny", match)
        return Decision("allow", matches[0]) if matches else _DEFAULT

    def matches(self, request: Request, ignored: Collection[Permission] = ()) -> list[Match]:
        """Every entry that applies, in the order that Redpanda meets them: by identity, operation, then pattern."""
        who, operation, resource_type, name, host = request
        ways = self._ways.get(who) or self._resolve(who)
        found: list[tuple[int, int, int, Match]] = []  # each match, after the three numbers that it is sorted by
        for bucket in self._buckets(resource_type, checked_name(resource_type, name)):
            for acl, source in bucket if isinstance(bucket, tuple) else acls_of(bucket, ways):
                if acl.principal not in ways or operation not in COVERED[acl.permission, acl.operation]:
                    continue
                if acl.host == WILDCARD or applies_from(acl.permission, acl.host, host, ignored):
                    # The operation itself is tried first, and then each that implies it.
                    step = -1 if acl.operation in (operation, "All") else IMPLIED_BY[operation].index(acl.operation)
                    for rank, path, bound_by in ways[acl.principal]:
                        found.append((rank, step, len(found), Match(acl, source, path, bound_by)))
        if len(found) < 2:  # as it mostly is
            return [found[0][-1]] if found else []
        return [one[-1] for one in sorted(found)]

    def doubtful_ranges(self, request: Request) -> list[Match]:
        """The ACLs that apply through a range of addresses, unless the broker is known to enforce ranges."""
        return [] if self.enforces_ranges else [match for match in self.matches(request) if is_range(match.acl.host)]

    def hosts(self, who: Identity, resource_type: ResourceType, name: str) -> set[str]:
        """The hosts that entries single out for this identity and resource. All others are treated alike."""
        principals = self._ways.get(who) or self._resolve(who)
        acls = self.acls_for(principals, resource_type, checked_name(resource_type, name))
        return {acl.host for acl, _ in acls} - {WILDCARD}

    def acls(self) -> Iterator[tuple[Acl, str]]:
        indexes = (*self._prefixes.values(), *self._literals.values())
        return (held for index in indexes for bucket in index.buckets.values() for held in acls_in(bucket))

    def acls_on(self, resource_type: ResourceType, name: str) -> Iterator[tuple[Acl, str]]:
        """Everyone's ACLs that match this name, with their sources."""
        buckets = self._buckets(resource_type, checked_name(resource_type, name))
        return itertools.chain.from_iterable(map(acls_in, buckets))

    def members_by_role(self) -> dict[str, list[tuple[str, str]]]:
        """Each role's members, with the source of each membership."""
        roles: dict[str, list[tuple[str, str]]] = {}
        for member, source in sorted(held for entries in self._members.values() for held in entries):
            roles.setdefault(member.role, []).append((member.principal, source))
        return roles

    def _index(self, resource_type: ResourceType, pattern: PatternType) -> NameIndex:
        return (self._literals if pattern == "literal" else self._prefixes)[resource_type]

    def _buckets(self, resource_type: ResourceType, name: str) -> list[Bucket]:
        """The ACLs that match a name, in Redpanda's order: its prefixes from the longest, the wildcard, the name."""
        prefixes, literals = self._prefixes[resource_type], self._literals[resource_type].buckets
        find, longest = prefixes.buckets.get, len(name)
        found = []
        for length in prefixes.longest_first:
            if length <= longest and (bucket := find(name[:length])):
                found.append(bucket)
        if bucket := literals.get(WILDCARD):
            found.append(bucket)
        if name != WILDCARD and (bucket := literals.get(name)):
            found.append(bucket)
        return found

    def has_pattern(self, pattern: Pattern, saying: int) -> bool:
        """Whether an ACL is on exactly this pattern, for the operations that `index.covering` put in `saying`."""
        return bool(self._index(pattern[0], pattern[1]).says(pattern[2]) & saying)

    def patterns_over(self, resource_type: ResourceType, pattern: PatternType, name: str) -> list[Pattern]:
        """The patterns in use that match this name, or every name with this prefix."""
        acls = (next(iter(acls_in(bucket)))[0] for bucket in self._buckets(resource_type, name))
        return [
            (resource_type, acl.pattern, acl.name)
            for acl in acls
            if acl.pattern in ("prefixed", pattern) or acl.name == WILDCARD
        ]

    def names_under(self, resource_type: ResourceType, pattern: PatternType, prefix: str, saying: int) -> list[str]:
        """The literals, or the prefixes, in use that begin with this prefix. `saying` is as for `has_pattern`."""
        return self._index(resource_type, pattern).under(prefix, saying)

    def patterns_under(self, resource_type: ResourceType, prefix: str) -> Iterator[Pattern]:
        """The literals and prefixes in use that begin with this prefix."""
        for pattern in _PATTERN_TYPES:
            for name in self.names_under(resource_type, pattern, prefix, EVERY_OPERATION):
                yield resource_type, pattern, name

    def reach(self, pattern: Pattern) -> tuple[Reach, int]:
        """Whom the ACLs on exactly this pattern reach, and how many that makes. All checks share the answer."""
        if known := self._reaches.get(pattern):
            return known
        reach: defaultdict[Kind, set[str]] = defaultdict(set)
        bucket = self._index(pattern[0], pattern[1]).buckets.get(pattern[2], ())
        for (principal, permission, operation, _, _, _, host), _ in acls_in(bucket):
            if principal in self._role_acls:
                reach[permission, operation, host].update(self.reached_by(principal))
            else:
                reach[permission, operation, host].add(principal)
        size = sum(map(len, reach.values()))
        known = dict(reach), size
        if self._reaches.weight > _MOST_REACHED:
            self._reaches.clear()
            self._reaches.weight = 0
        self._reaches[pattern] = known
        self._reaches.weight += size + _PATTERN_WEIGHT
        return known

    def acls_for(self, principals: Iterable[str], resource_type: ResourceType, name: str) -> list[tuple[Acl, str]]:
        """These principals' ACLs whose pattern matches the name as it is written."""
        wanted = dict.fromkeys(principals)
        return [held for bucket in self._buckets(resource_type, name) for held in acls_of(bucket, wanted)]

    def acls_of_role(self, role: str) -> list[Acl]:
        return [acl for acl, _ in self._role_acls.get(role, ())]

    def roles_of(self, principal: str) -> list[str]:
        return [member.role for member, _ in self._members.get(principal, ())]

    def reached_by(self, principal: str) -> list[str]:
        """The users and groups that an ACL's principal stands for. In a role, `User:*` is no wildcard."""
        if not principal.startswith(ROLE):
            return [principal]
        return [one.principal for one, _ in self._role_members.get(principal, ()) if one.principal != USER + WILDCARD]

    def _resolve(self, who: Identity) -> _Ways:
        """Work out an identity's principals, and remember them until a membership changes."""
        user = USER + who.user
        ways: _Ways = {USER + WILDCARD: [(0, (USER + WILDCARD,), None)]}  # Redpanda tries it along with the user
        rank = 0
        for principal in dict.fromkeys([user, *[GROUP + group for group in who.groups]]):
            ways[principal] = [(rank, (principal,), None)]
            rank += 1
            for member, source in self._members.get(principal, ()):
                ways.setdefault(member.role, []).append((rank, (principal, member.role), source))
                rank += 1
        if len(self._ways) * len(ways) > _MOST_REMEMBERED:
            self._ways.clear()
        self._ways[who] = ways
        return ways


def applies_from(permission: Permission, host: str, client: str, ignored: Collection[Permission]) -> bool:
    """Whether an ACL of this permission and host applies to the client's address."""
    return host_covers(host, client) and not (permission in ignored and is_range(host))
