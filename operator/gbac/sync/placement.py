"""Which shard each new row and note of the ledger goes into."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

from gbac.policy.entries import Entry
from gbac.resources.objects import Key
from gbac.sync.shards import Shard, note_size, row_size

# Twice this, at four bytes a character, and the longest note still fit into a ConfigMap's 1 MiB.
_SHARD_CHARACTERS = 96_000


class Draft:
    """The changes to a ledger's shards. It lasts for one call of `Ledger.changed`."""

    def __init__(self, blank: Shard, saved: Mapping[int, Shard]) -> None:
        self._blank, self._saved = blank, saved
        count = max(saved.get(0, blank).count, max(saved, default=0) + 1)
        self._sizes = [saved.get(number, blank).size for number in range(count)]
        # By shard, and then by owner. An empty value removes the owner from that shard.
        self._rows: defaultdict[int, dict[Key, list[Entry]]] = defaultdict(dict)
        self._notes: defaultdict[int, dict[Key, str]] = defaultdict(dict)

    def forget(self, owner: Key, entries: set[Entry]) -> None:
        for number, shard in self._saved.items():
            if going := entries.intersection(shard.rows.get(owner, ())):
                self._rows[number][owner] = [entry for entry in shard.rows[owner] if entry not in going]
                self._sizes[number] -= sum(row_size(owner, entry) for entry in going)

    def record(self, owner: Key, entry: Entry, *, urgent: bool) -> None:
        number = self._shard_with_room(urgent=urgent)
        if owner not in self._rows[number]:
            self._rows[number][owner] = list(self._saved.get(number, self._blank).rows.get(owner, ()))
        self._rows[number][owner].append(entry)
        self._sizes[number] += row_size(owner, entry)

    def note(self, owner: Key, text: str) -> None:
        """A note stays in its shard if it can, so that one write replaces it."""
        home = None
        for number, shard in self._saved.items():
            if owner in shard.notes:
                home, self._notes[number][owner] = number, ""
                self._sizes[number] -= note_size(owner, shard.notes[owner])
        if text:
            if home is None or self._sizes[home] >= 2 * _SHARD_CHARACTERS:
                home = self._shard_with_room(urgent=True)
            self._notes[home][owner] = text
            self._sizes[home] += note_size(owner, text)

    def shards(self, installation: str) -> Iterator[Shard]:
        """All of the next ledger's. One that does not change is the saved one itself."""
        count = len(self._sizes)
        for number in range(count):
            old = self._saved.get(number, self._blank)
            new_header = number == 0 and (old.installation, old.count) != (installation, count)
            if number in self._saved and not (new_header or number in self._rows or number in self._notes):
                yield old
                continue
            rows = {owner: tuple(entries) for owner, entries in {**old.rows, **self._rows[number]}.items() if entries}
            notes = {owner: text for owner, text in {**old.notes, **self._notes[number]}.items() if text}
            yield replace(old, number=number, installation=installation, count=count, rows=rows, notes=notes)

    def _shard_with_room(self, *, urgent: bool) -> int:
        """The number of the shard to add to, which may be a new one.

        What is `urgent` overfills a ConfigMap that exists, since a quota may allow no other.
        """
        if urgent:
            for limit in (_SHARD_CHARACTERS, 2 * _SHARD_CHARACTERS):
                for number in self._saved:
                    if self._sizes[number] < limit:
                        return number
        for number, size in enumerate(self._sizes):
            if size < _SHARD_CHARACTERS:
                return number
        self._sizes.append(0)
        return len(self._sizes) - 1
