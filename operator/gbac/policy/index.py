"""The ACLs of one resource type and pattern type, by name.

The ACLs on one name are its *bucket*. The index also keeps the lengths of its names, so that a lookup tries only the
prefixes that can exist, and the names in order, to find those under a prefix. What a name's ACLs *say* is the set of
their permissions and operations, with which an analysis skips the names that are about other operations.

The webhook copies the policy for each change that it judges, so a copy shares everything until one of the two changes.
"""

import bisect
import copy
import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import TypeVar

from gbac.policy.entries import COVERED, Acl, Entry, Operation

E = TypeVar("E", bound=Entry)
Sourced = tuple[tuple[E, str], ...]  # each entry with the source that declared it
# Most names have a few ACLs, and a tuple takes a third of a dict's memory. Many are kept by principal.
Bucket = Sourced[Acl] | dict[str, Sourced[Acl]]
_MOST_IN_A_TUPLE = 8
_MOST_SORTED_IN = 100  # names; for more it is quicker to sort them all
# A set of pairs of permission and operation is an integer, with a bit for each.
_BITS = {pair: 1 << number for number, pair in enumerate(COVERED)}
EVERY_OPERATION = sum(_BITS.values())


def covering(operations: Collection[Operation]) -> int:
    """The bits of the permissions and operations that bear on any of these operations."""
    if "All" in operations:
        return EVERY_OPERATION
    return sum(bit for pair, bit in _BITS.items() if not COVERED[pair].isdisjoint(operations))


def insert(by_key: dict[str, Sourced[E]], key: str, entry: E, source: str) -> None:
    by_key[key] = (*by_key.get(key, ()), (entry, source))


def delete(by_key: dict[str, Sourced[E]], key: str, entry: E, source: str) -> None:
    if rest := _without(by_key.get(key, ()), entry, source):
        by_key[key] = rest
    else:
        del by_key[key]


def _without(held: Sourced[E], entry: E, source: str) -> Sourced[E]:
    if (entry, source) not in held:
        raise ValueError(f"{entry} ({source}) is not in the policy")
    index = held.index((entry, source))
    return held[:index] + held[index + 1 :]


def same_entries(ours: Mapping[str, Sourced[E]], theirs: Mapping[str, Sourced[E]]) -> bool:
    return ours.keys() == theirs.keys() and all(
        held == theirs[key] or sorted(held) == sorted(theirs[key]) for key, held in ours.items()
    )


def _by_principal(bucket: Bucket) -> dict[str, Sourced[Acl]]:
    if isinstance(bucket, dict):
        return bucket.copy()
    by_principal: dict[str, Sourced[Acl]] = {}
    for acl, source in bucket:
        insert(by_principal, acl.principal, acl, source)
    return by_principal


def acls_in(bucket: Bucket) -> Iterable[tuple[Acl, str]]:
    return itertools.chain.from_iterable(bucket.values()) if isinstance(bucket, dict) else bucket


def acls_of(bucket: Bucket, principals: Collection[str]) -> list[tuple[Acl, str]]:
    if isinstance(bucket, dict):
        return [held for principal in principals if principal in bucket for held in bucket[principal]]
    return [held for held in bucket if held[0].principal in principals]


class NameIndex:
    def __init__(self) -> None:
        self.buckets: dict[str, Bucket] = {}
        self.longest_first: list[int] = []  # the lengths of the names
        self._lengths: Counter[int] = Counter()
        self._sorted: list[str] = []  # replaced, never changed, because copies share it
        self._unsorted: set[str] = set()  # the names that came or went since
        self._unshared: set[str] = set()  # the names whose dict no copy shares
        self._says: dict[str, int] = {}  # what the ACLs on a name say, once that has been asked
        self._shared = False  # whether a copy has the same `buckets`, `_lengths` and `_says`

    def copy(self) -> "NameIndex":
        """A copy that shares this one's data. Each of the two copies a part before it first changes that part."""
        self._in_order()
        other = copy.copy(self)
        self._unshared, other._unshared = set(), set()
        other._unsorted = set()
        self._shared = other._shared = True
        return other

    def same_as(self, other: "NameIndex") -> bool:
        """Whether it has the other's ACLs, and remembers nothing stale."""
        return (
            self._in_order() == other._in_order()
            and (self._lengths, self.longest_first) == (other._lengths, other.longest_first)
            and self.buckets.keys() == other.buckets.keys()
            and all(
                bucket == other.buckets[name] or same_entries(_by_principal(bucket), _by_principal(other.buckets[name]))
                for name, bucket in self.buckets.items()
            )
            and all(other.says(name) == bits for name, bits in self._says.copy().items())
        )

    def add(self, acl: Acl, source: str) -> None:
        bucket = self._before_change(acl.name)
        if isinstance(bucket, tuple) and len(bucket) < _MOST_IN_A_TUPLE:
            self.buckets[acl.name] = (*bucket, (acl, source))
        else:
            insert(self._own_dict(acl.name), acl.principal, acl, source)
        if not bucket:
            self._count(acl.name, 1)

    def remove(self, acl: Acl, source: str) -> None:
        bucket = self._before_change(acl.name)
        if isinstance(bucket, tuple):
            self.buckets[acl.name] = _without(bucket, acl, source)
        else:
            delete(self._own_dict(acl.name), acl.principal, acl, source)
        if not self.buckets[acl.name]:
            del self.buckets[acl.name]
            self._unshared.discard(acl.name)
            self._count(acl.name, -1)

    def says(self, name: str) -> int:
        """The bits of the permissions and operations of the ACLs on this name."""
        if name not in self._says and name in self.buckets:
            self._says[name] = sum({_BITS[acl.permission, acl.operation] for acl, _ in acls_in(self.buckets[name])})
        return self._says.get(name, 0)

    def under(self, prefix: str, saying: int) -> list[str]:
        """The names with this prefix, in order, whose ACLs have any of the bits of `saying`."""
        names = self._in_order()
        start = bisect.bisect_left(names, prefix)
        end = bisect.bisect_right(names, prefix, start, key=lambda name: name[: len(prefix)])
        if saying == EVERY_OPERATION:
            return names[start:end]
        remembered = self._says.get  # quicker than a call of `says`
        return [name for name in names[start:end] if (remembered(name) or self.says(name)) & saying]

    def _before_change(self, name: str) -> Bucket:
        """Stop sharing with any copy, forget what is about to be stale, and return the name's bucket."""
        if self._shared:
            self.buckets, self._lengths, self._says = self.buckets.copy(), self._lengths.copy(), self._says.copy()
            self._shared = False
        self._says.pop(name, None)
        return self.buckets.get(name, ())

    def _own_dict(self, name: str) -> dict[str, Sourced[Acl]]:
        """The name's bucket, as a dict that may be changed in place."""
        bucket = self.buckets[name]
        if isinstance(bucket, tuple) or name not in self._unshared:
            bucket = self.buckets[name] = _by_principal(bucket)
            self._unshared.add(name)
        return bucket

    def _count(self, name: str, change: int) -> None:
        """Note that a name came (1) or went (-1)."""
        if len(self._unsorted) <= _MOST_SORTED_IN:
            self._unsorted.add(name)
        self._lengths[len(name)] += change
        if self._lengths[len(name)] < 2:  # the length may be new, or gone
            self.longest_first = sorted((length for length, count in self._lengths.items() if count), reverse=True)

    def _in_order(self) -> list[str]:
        """All the names, sorted. Two threads that read one index may both get here, so it changes nothing in place."""
        unsorted = self._unsorted
        if len(unsorted) > _MOST_SORTED_IN:
            self._sorted, self._unsorted = sorted(self.buckets), set()
        elif unsorted:
            names = self._sorted.copy()
            for name in unsorted:
                place = bisect.bisect_left(names, name)
                was_there, is_there = names[place : place + 1] == [name], name in self.buckets
                if is_there and not was_there:
                    names.insert(place, name)
                elif was_there and not is_there:
                    del names[place]
            self._sorted, self._unsorted = names, set()
        return self._sorted
