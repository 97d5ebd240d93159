"""Which entries can apply to one and the same request."""

import bisect
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import get_args

from gbac.policy.entries import USER, WILDCARD, Acl, Operation, PatternType, ResourceType
from gbac.policy.hosts import host_covers

_OPERATIONS = get_args(Operation)


class Overlaps:
    """A fixed set of entries, searchable by overlap without comparing every pair."""

    def __init__(self, acls: Iterable[Acl]) -> None:
        self._by_stem: defaultdict[tuple[ResourceType, str], list[Acl]] = defaultdict(list)
        for acl in acls:
            self._by_stem[acl.resource_type, _stem(acl)].append(acl)
        self._stems = sorted(self._by_stem)
        self._lengths = sorted({len(stem) for _, stem in self._stems})

    def of(self, acl: Acl) -> Iterator[Acl]:
        """The entries that overlap this one."""
        near = self.near(acl.resource_type, acl.pattern, _stem(acl))
        return (other for other in near if overlap(acl, other))

    def near(self, kind: ResourceType, pattern: PatternType, stem: str) -> Iterator[Acl]:
        """All that can match this name, or a name with this prefix, and a few more."""
        # First the shorter names that it begins with, then the names that begin with it.
        for length in self._lengths[: bisect.bisect_left(self._lengths, len(stem))]:
            yield from self._by_stem.get((kind, stem[:length]), ())
        is_one_name = pattern == "literal" and stem != ""
        for index in range(bisect.bisect_left(self._stems, (kind, stem)), len(self._stems)):
            other_kind, other = self._stems[index]
            if other_kind != kind or not other.startswith(stem) or (is_one_name and other != stem):
                break
            yield from self._by_stem[kind, other]


def overlap(a: Acl, b: Acl) -> bool:
    """Whether both can apply to one request."""
    # One person can be in any groups and roles at once, so only two named users are sure to differ.
    users = {acl.principal for acl in (a, b) if acl.principal.startswith(USER)} - {USER + WILDCARD}
    return (
        a.resource_type == b.resource_type
        and (_reaches(a, _stem(b)) or _reaches(b, _stem(a)))
        and len(users) < 2
        and (host_covers(a.host, b.host) or host_covers(b.host, a.host))
        and any(a.covers(operation) and b.covers(operation) for operation in _OPERATIONS)
    )


def _stem(acl: Acl) -> str:
    """The shortest name that the entry matches."""
    return "" if (acl.pattern, acl.name) == ("literal", WILDCARD) else acl.name


def _reaches(acl: Acl, name: str) -> bool:
    return name.startswith(acl.name) if acl.pattern == "prefixed" else acl.name in (WILDCARD, name)
