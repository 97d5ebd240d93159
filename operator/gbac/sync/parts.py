"""Immutable mappings that are cheap to change and to compare, and a memo for work on them.

A mapping is cut into 256 parts by the hash of its keys. A changed mapping shares each part that did not change, so
comparing two versions looks only into the others. `Memo` does the same for a function that is called part by part:
it remembers the last result for each, and an edit then costs one part's work. Nobody ever has to invalidate it.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from itertools import chain
from typing import Any, ClassVar, Self, TypeVar, TypeVarTuple

from gbac.policy.entries import Entry
from gbac.resources.objects import Key

K = TypeVar("K", bound=tuple[str, ...])
V = TypeVar("V")
_Arguments = TypeVarTuple("_Arguments")
_PARTS = 256
_EMPTY: Mapping[Any, Any] = {}


class Parts(Mapping[K, V]):
    """An immutable mapping that is cut into parts. No value may be None."""

    _FIELD: ClassVar[int]  # the field of a key that chooses its part

    def __init__(self, parts: Mapping[int, Mapping[K, V]] = _EMPTY) -> None:
        self.parts = parts  # by number, those that are not empty

    def part(self, number: int) -> Mapping[K, V]:
        return self.parts.get(number, _EMPTY)

    def part_for(self, field: str) -> Mapping[K, V]:
        """The part that has every key with this value in the choosing field, among others."""
        return self.parts.get(hash(field) % _PARTS, _EMPTY)

    def changed(self, changes: Mapping[K, V | None]) -> Self:
        """A copy with these values. None removes a key."""
        copied: dict[int, dict[K, V]] = {}
        for key, value in changes.items():
            number = hash(key[self._FIELD]) % _PARTS
            if number not in copied:
                if self.part(number).get(key) == value:
                    continue
                copied[number] = dict(self.part(number))
            if value is None:
                copied[number].pop(key, None)
            else:
                copied[number][key] = value
        if not copied:
            return self
        return type(self)({number: part for number, part in {**self.parts, **copied}.items() if part})

    def differences(self, other: Self) -> Iterator[K]:
        """The keys that only one of the two has, or whose values differ."""
        for number in self.parts.keys() | other.parts.keys():
            ours, theirs = self.part(number), other.part(number)
            if ours is not theirs:
                yield from (key for key, value in ours.items() if theirs.get(key) != value)
                yield from (key for key in theirs if key not in ours)

    def __getitem__(self, key: K) -> V:
        return self.part_for(key[self._FIELD])[key]

    def __contains__(self, key: Any) -> bool:
        return key in self.part_for(key[self._FIELD])

    def get(self, key: K, default: Any = None) -> Any:
        return self.part_for(key[self._FIELD]).get(key, default)

    def __iter__(self) -> Iterator[K]:
        return chain.from_iterable(self.parts.values())

    def __len__(self) -> int:
        return sum(map(len, self.parts.values()))

    def __bool__(self) -> bool:
        return bool(self.parts)


class ByEntry(Parts[Entry, V]):
    """Parted by the entry's principal or role, so a role is in one part with its ACLs and its members."""

    _FIELD = 0

    def of_principal(self, principal: str) -> list[Entry]:
        """A principal's ACLs. For a role, its members and the role itself too."""
        return [entry for entry in self.part_for(principal) if entry[0] == principal]


class ByObject(Parts[Key, V]):
    """Parted by the object's name."""

    _FIELD = 2


Owners = tuple[Key, ...]  # sorted


def with_owners(
    table: ByEntry[Owners], added: Mapping[Key, Iterable[Entry]], removed: Mapping[Key, Iterable[Entry]]
) -> ByEntry[Owners]:
    """A table of each entry's owners, after some objects have gained and lost entries."""
    changes: dict[Entry, Owners] = {}

    def owners_of(entry: Entry) -> Owners:
        return changes[entry] if entry in changes else table.get(entry, ())

    for owner, entries in removed.items():
        for entry in entries:
            changes[entry] = tuple(other for other in owners_of(entry) if other != owner)
    for owner, entries in added.items():
        alone = (owner,)  # most entries have one owner, and share this
        for entry in entries:
            others = owners_of(entry)
            changes[entry] = tuple(sorted((*others, owner))) if others else alone
    return table.changed({entry: owners or None for entry, owners in changes.items()})


class Memo:
    def __init__(self) -> None:
        self._last: dict[Hashable, tuple[tuple[object, ...], Any]] = {}

    def call(self, slot: Hashable, function: Callable[[*_Arguments], V], *arguments: *_Arguments) -> V:
        """The function's result, worked out only if its last call for this slot had other arguments."""
        last = self._last.get((function, slot))
        result: V = last[1] if last and last[0] == arguments else function(*arguments)
        self._last[function, slot] = arguments, result
        return result
