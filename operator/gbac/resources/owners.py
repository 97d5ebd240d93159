"""Which namespace a name belongs to, and where the prefixes of two tenants claim the same names."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from gbac.policy.entries import WILDCARD, ResourceType
from gbac.resources.rules import NAMESPACE_NAME
from gbac.resources.tenants import FIELDS, TEAM, Tenancy
from gbac.text import quoted

_MOST_OWNERS = 3
_PART_OF_A_NAMESPACE = re.compile(r"[-a-z0-9]{0,63}")


def owners_of(tenancy: Tenancy, kind: ResourceType | str, name: str) -> list[str]:
    """The first few restricted namespaces that may name this resource or "role".

    Those that are listed by name come before those that a pattern implies, which need not exist.
    """

    def owns(namespace: str) -> bool:
        limits = tenancy.limits(namespace)
        return limits is not None and limits.may_name(kind, name)

    owners = set(filter(owns, tenancy.names))
    if not owners:
        owners = set(_implied(tenancy, FIELDS.get(kind, ""), name)) - tenancy.names.keys()
    return sorted(owners)[:_MOST_OWNERS]


def _implied(tenancy: Tenancy, field: str, name: str) -> Iterator[str]:
    """The namespaces that the patterns stand for, if `{team}` is read out of the name."""
    for pattern, index in tenancy.patterns:
        for prefix in tenancy.prefixes[index].get(field, ()):
            before, placeholder, _ = prefix.partition(TEAM)
            if not placeholder or not name.startswith(before):
                continue
            longest = _PART_OF_A_NAMESPACE.match(name, len(before))
            assert longest
            for length in range(1, len(longest[0]) + 1):
                team = longest[0][:length]
                namespace = pattern.replace(WILDCARD, team)
                if name.startswith(prefix.replace(TEAM, team)) and NAMESPACE_NAME.fullmatch(namespace):
                    yield namespace


@dataclass(frozen=True, order=True)
class _Share:
    """A prefix as one item of `tenants` gives it. The namespaces that get it from there share it on purpose."""

    field: str
    prefix: str
    index: int


@dataclass(frozen=True)
class Overlap:
    """Two namespaces that may both name whatever begins with the `narrow` prefix."""

    field: str
    wide_namespace: str
    wide: str
    narrow_namespace: str
    narrow: str

    def __str__(self) -> str:
        both = f"namespaces {self.wide_namespace} and {self.narrow_namespace} may both name {self.field}"
        if self.wide == self.narrow:
            remedy = "if they are to share them, list both in one tenant with that prefix"
        else:
            remedy = f"the prefix {quoted(self.wide)} of {self.wide_namespace} covers them, so change one of the two"
        return f"{both} that begin with {quoted(self.narrow)}, and each can grant or deny the other's; {remedy}"


def overlaps(tenancy: Tenancy, in_use: Iterable[str]) -> Iterator[Overlap]:
    """One for each prefix that lies within another tenant's.

    A pattern counts only for the namespaces `in_use`. Nearly any prefix could overlap that of one yet to be made.
    """
    holders = _holders(tenancy, {*tenancy.names, *in_use})
    # In sorted order a prefix comes just before all that begin with it.
    around: list[_Share] = []
    for share in sorted(holders):
        while around and not (around[-1].field == share.field and share.prefix.startswith(around[-1].prefix)):
            around.pop()
        for wider in reversed(around):
            outsiders = holders[wider] - holders[share]
            insiders = holders[share] - holders[wider] if wider.prefix == share.prefix else holders[share]
            if outsiders and insiders:
                yield Overlap(share.field, min(outsiders), wider.prefix, min(insiders), share.prefix)
                break
        around.append(share)


def _holders(tenancy: Tenancy, namespaces: set[str]) -> dict[_Share, set[str]]:
    """The restricted namespaces that get each prefix."""
    holders: defaultdict[_Share, set[str]] = defaultdict(set)
    for namespace in filter(tenancy.limits, namespaces):
        for place in tenancy.places(namespace):
            for field, prefixes in tenancy.prefixes[place.index].items():
                for prefix in prefixes:
                    holders[_Share(field, place.fill(prefix), place.index)].add(namespace)
    return holders
