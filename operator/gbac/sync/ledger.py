"""The ledger: which entries on one cluster are ours, and on behalf of which object.

A *row* says that an object, its *owner*, answers for an entry. An entry is recorded before it is written, and only
recorded entries are ever deleted. A *note* keeps what must outlast a restart; see `notes.py`.

A ledger is a value. `changed` gives the next one, which shares every shard that stays as it is, so saving an edit
rewrites one or two ConfigMaps.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from gbac.policy.entries import Entry, is_deny
from gbac.resources.objects import Key
from gbac.sync.notes import Note
from gbac.sync.parts import ByEntry, ByObject, Owners, with_owners
from gbac.sync.placement import Draft
from gbac.sync.shards import PRUNE, Shard, ledger_name

# Owns what no object wants but must still be watched: an entry that a late write could bring back, and a role of
# ours that holds other people's entries.
TOMBSTONE = Key("Tombstone", "", "")
Rows = Mapping[Key, Collection[Entry]]


@dataclass(frozen=True, eq=False)
class Ledger:
    connection: str
    cluster_id: str
    shards: Mapping[int, Shard] = field(default_factory=dict)  # by number; none if it was never saved
    # The same content, indexed:
    rows: ByObject[tuple[Entry, ...]] = field(default_factory=ByObject)
    holders: ByEntry[Owners] = field(default_factory=ByEntry)
    notes: ByObject[str] = field(default_factory=ByObject)
    to_prune: frozenset[Entry] = frozenset()  # the rows of PRUNE. They are in no other index, as they make nothing ours

    @property
    def name(self) -> str:
        return ledger_name(self.connection, self.cluster_id)

    @property
    def installation(self) -> str:
        return self.shards[min(self.shards)].installation if self.shards else ""

    @property
    def incomplete(self) -> bool:
        """Whether some of its shards are missing."""
        count = self.shards[0].count if 0 in self.shards else 1
        return bool(self.shards) and any(number not in self.shards for number in range(count))

    def entries(self, owner: Key) -> tuple[Entry, ...]:
        entries: tuple[Entry, ...] = self.rows.get(owner, ())
        return entries

    def owners(self, entry: Entry) -> Owners:
        owners: Owners = self.holders.get(entry, ())
        return owners

    def note(self, owner: Key) -> Note:
        return Note.parse(self.notes.get(owner, ""))

    def with_shards(self, shards: Iterable[Shard]) -> Self:
        """The ledger that has these shards and no others. Only those that are new to it are indexed."""
        new = {shard.number: shard for shard in sorted(shards, key=lambda shard: shard.number)}
        if new == self.shards:
            return self
        touched: set[Key] = set()
        noted: set[Key] = set()
        for number in new.keys() | self.shards.keys():
            before, after = self.shards.get(number, self._blank(number)), new.get(number, self._blank(number))
            touched |= _differing(before.rows, after.rows)
            noted |= _differing(before.notes, after.notes)
        touched.discard(PRUNE)
        rows: dict[Key, tuple[Entry, ...]] = dict.fromkeys(touched, ())
        notes: dict[Key, str | None] = dict.fromkeys(noted)
        for shard in new.values():
            for owner in touched.intersection(shard.rows):
                earlier = rows[owner]
                rows[owner] = tuple({*earlier, *shard.rows[owner]}) if earlier else shard.rows[owner]
            for owner in noted.intersection(shard.notes):
                notes[owner] = notes[owner] or shard.notes[owner]
        added = {owner: set(entries).difference(self.entries(owner)) for owner, entries in rows.items()}
        removed = {owner: set(self.entries(owner)).difference(entries) for owner, entries in rows.items()}
        return replace(
            self,
            shards=new,
            rows=self.rows.changed({owner: entries or None for owner, entries in rows.items()}),
            holders=with_owners(self.holders, added, removed),
            notes=self.notes.changed(notes),
            to_prune=frozenset(entry for shard in new.values() for entry in shard.rows.get(PRUNE, ())),
        )

    def changed(
        self,
        record: Rows | None = None,
        forget: Rows | None = None,
        notes: Mapping[Key, str] | None = None,
        installation: str | None = None,
    ) -> Self:
        """The next ledger, with no shard missing. An empty note removes the owner's. Nothing new gives this one."""
        draft = Draft(self._blank(0), self.shards)
        for owner, entries in (forget or {}).items():
            draft.forget(owner, set(entries))
        for owner, text in sorted((notes or {}).items()):
            if text != self.notes.get(owner, ""):
                draft.note(owner, text)
        for owner, entries in sorted((record or {}).items()):
            for entry in sorted(set(entries).difference(self.entries(owner))):
                draft.record(owner, entry, urgent=owner == TOMBSTONE or is_deny(entry))
        return self.with_shards(draft.shards(installation or self.installation))

    def with_rows_of(self, other: "Ledger") -> Self:
        return self.changed(record={owner: other.entries(owner) for owner in other.rows.differences(self.rows)})

    def merged(self, other: "Ledger") -> Self:
        """This ledger, with the other's rows and with the notes that it lacks."""
        notes = {owner: other.notes[owner] for owner in other.notes if owner not in self.notes}
        return self.with_rows_of(other).changed(notes=notes, installation=self.installation or other.installation)

    def shared_with(self, other: "Ledger") -> Self:
        """This ledger, less the rows and the notes that the other lacks."""
        differing = self.rows.differences(other.rows)
        rows = {owner: set(self.entries(owner)).difference(other.entries(owner)) for owner in differing}
        return self.changed(forget=rows, notes={owner: "" for owner in self.notes if owner not in other.notes})

    def without(self, entries: Iterable[Entry]) -> Self:
        """This ledger, less every row of these entries."""
        rows: defaultdict[Key, list[Entry]] = defaultdict(list)
        for entry in entries:
            for owner in self.owners(entry):
                rows[owner].append(entry)
        return self.changed(forget=rows)

    def _blank(self, number: int) -> Shard:
        return Shard(self.connection, self.cluster_id, number)


def ledgers_of(shards: Iterable[Shard], before: Mapping[str, Ledger] | None = None) -> dict[str, Ledger]:
    """One connection's shards as a ledger for each cluster id. What is unchanged since `before` is shared with it."""
    grouped: defaultdict[str, list[Shard]] = defaultdict(list)
    for shard in shards:
        grouped[shard.cluster_id].append(shard)
    return {
        cluster_id: ((before or {}).get(cluster_id) or Ledger(own[0].connection, cluster_id)).with_shards(own)
        for cluster_id, own in grouped.items()
    }


def _differing(before: Mapping[Key, object], after: Mapping[Key, object]) -> set[Key]:
    if before is after:
        return set()
    return {owner for owner in before.keys() | after.keys() if before.get(owner) != after.get(owner)}
