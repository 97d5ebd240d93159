"""The record of which entries on one cluster are ours, and on behalf of which object.

An entry is recorded before it is written, and only recorded entries are ever deleted. The record is cut into shards
that each fit a ConfigMap. A new row goes into any shard with room, so an edit rewrites one or two of them.

A shard's notes (see `notes.py`) are a document of their own, which a release that does not know them passes over.
"""

import contextlib
import functools
import hashlib
import json
import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic.alias_generators import to_camel

from gbac.policy.entries import Acl, Entry, interned
from gbac.resources.declarations import Problem
from gbac.resources.objects import Key

FORMAT = 1
# Owns the rows that no object wants, but that a late write could still bring back.
TOMBSTONE = Key("Tombstone", "", "")
# Twice this, at four bytes a character, and the longest note still fit into a ConfigMap's 1 MiB.
_SHARD_CHARACTERS = 96_000
_NOTE_CHARACTERS = 200_000
_NOTES = TypeAdapter(dict[str, str], config={"defer_build": True})


class LedgerError(Exception):
    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason

    @property
    def problem(self) -> Problem:
        return Problem(self.reason, f"{self}. The operator writes nothing to the broker until then")


class _Document(BaseModel, alias_generator=to_camel, extra="forbid", defer_build=True):
    format: int
    connection: str
    cluster_id: str
    installation: str = ""  # a digest of the CRDs' uids
    shards: int  # how many there were when this one was written
    owners: dict[str, list[Entry]]  # a row's length tells its kind


@dataclass
class _Shard:
    owners: set[Key] = field(default_factory=set)
    notes: dict[Key, str] = field(default_factory=dict)
    size: int = 0
    exists: bool = False  # as a ConfigMap


def digest(*parts: str) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


def ledger_name(connection: str, cluster_id: str) -> str:
    return f"gbac-ledger-{digest(connection, cluster_id)}"


class Ledger:
    def __init__(self, connection: str, cluster_id: str) -> None:
        self.connection = connection
        self.cluster_id = cluster_id
        self.name = ledger_name(connection, cluster_id)
        self.unsaved = {0}
        self.incomplete = False
        self.installation = ""
        self.holders: dict[Entry, tuple[Key, ...]] = {}
        self.rows: dict[Key, dict[Entry, int]] = {}  # with the shard of each
        self.noted: dict[Key, int] = {}  # the shard of each note
        self._shards = [_Shard()]
        self._open = 0

    @classmethod
    def parse(
        cls, connection: str, texts: Mapping[str, str], notes: Mapping[str, str] | None = None
    ) -> dict[str, Self]:
        """Read a connection's shards, given by ConfigMap name, into a ledger for each cluster id."""
        ledgers: dict[str, Self] = {}
        for name, text in texts.items():
            document = _read_document(name, text)
            ledger = ledgers.setdefault(document.cluster_id, cls(connection, document.cluster_id))
            number = name.removeprefix(f"{ledger.name}-")
            if not number.isdecimal() or len(number) > 5 or any(owner.count("/") != 2 for owner in document.owners):
                raise _damaged(name)
            # Only the first shard's count is a promise: it is written after those that it counts.
            promised = document.shards if int(number) == 0 else 1
            if int(number) == 0 or not ledger.installation:
                ledger.installation = document.installation
            ledger.incomplete |= any(f"{ledger.name}-{index}" not in texts for index in range(promised))
            ledger._shards += [_Shard() for _ in range(len(ledger._shards), max(promised, int(number) + 1))]
            for owner, entries in document.owners.items():
                key = Key(*map(sys.intern, owner.split("/")))
                for entry in entries:
                    if entry not in ledger.entries(key):
                        ledger._add(key, interned(entry), int(number))
            ledger._shards[int(number)].exists = True
            with contextlib.suppress(ValidationError):
                for owner, note in _NOTES.validate_json((notes or {}).get(name) or "{}").items():
                    if owner.count("/") == 2 and (key := Key(*owner.split("/"))) not in ledger.noted:
                        ledger._add_note(key, note, int(number))
        for ledger in ledgers.values():
            absent = {index for index in range(len(ledger._shards)) if f"{ledger.name}-{index}" not in texts}
            first = texts.get(f"{ledger.name}-0")
            counted = first and json.loads(first)["shards"] == len(ledger._shards)
            ledger.unsaved = absent if counted else absent | {0}
        return ledgers

    def entries(self, owner: Key) -> Collection[Entry]:
        return self.rows.get(owner, {}).keys()

    def record(self, owner: Key, entries: Iterable[Entry]) -> None:
        for entry in entries:
            if entry not in self.entries(owner):
                urgent = owner == TOMBSTONE or (isinstance(entry, Acl) and entry.permission == "deny")
                self._add(owner, entry, self._shard_with_room(urgent=urgent))

    def note_of(self, owner: Key) -> str:
        return self._shards[self.noted[owner]].notes[owner] if owner in self.noted else "{}"

    def note(self, owner: Key, text: str) -> None:
        """Replace an object's note. One that is too long for a ConfigMap is left out."""
        text = text if _note_size(owner, text) <= _NOTE_CHARACTERS else "{}"
        if text == self.note_of(owner):
            return
        if (index := self.noted.pop(owner, None)) is not None:
            self._shards[index].size -= _note_size(owner, self._shards[index].notes.pop(owner))
            self.unsaved.add(index)
        if text != "{}":
            if index is None or self._shards[index].size >= 2 * _SHARD_CHARACTERS:
                index = self._shard_with_room(urgent=True)
            self._add_note(owner, text, index)

    def belong_to(self, installation: str) -> None:
        if installation != self.installation:
            self.installation = installation
            self.unsaved.add(0)

    def merge(self, other: "Ledger", *, notes: bool = True) -> None:
        self.installation = self.installation or other.installation
        for owner, entries in other.rows.items():
            self.record(owner, entries)
        for owner in other.noted.keys() - self.noted.keys() if notes else ():
            self.note(owner, other.note_of(owner))

    def set_incomplete(self, incomplete: bool) -> None:
        self.incomplete = incomplete

    def withdraw(self, rows: Mapping[Key, Iterable[Entry]], in_use: Callable[[Entry], bool] = lambda _: True) -> None:
        """Take back those of these new rows that were not saved, and the shards that were added for them alone.

        If the entry is `in_use` under another row, the new one moves into that shard. Its owner must answer for the
        entry, and whichever version of the shard is saved has one of the two.
        """
        unsaved = [
            (owner, entry)
            for owner, entries in rows.items()
            for entry in entries
            if self.rows.get(owner, {}).get(entry) in self.unsaved
        ]
        for owner, entry in unsaved:
            self.forget(owner, [entry])
        for owner, entry in unsaved:
            shards = (self.rows[other][entry] for other in self.holders.get(entry, ()) if in_use(entry))
            if (index := next(shards, None)) is not None and self._shards[index].size < 2 * _SHARD_CHARACTERS:
                self._add(owner, entry, index)
        while len(self._shards) > 1 and not (self._shards[-1].exists or self._shards[-1].size):
            self._shards.pop()
            self.unsaved.discard(len(self._shards))
        self._open = min(self._open, len(self._shards) - 1)

    def exists(self, index: int) -> bool:
        return self._shards[index].exists

    def saved(self, index: int) -> None:
        self.unsaved.discard(index)
        if index and not self._shards[index].exists:
            self.unsaved.add(0)  # it counts the others
        self._shards[index].exists = True

    def forget(self, owner: Key, entries: Iterable[Entry]) -> None:
        for entry in list(entries):
            index = self.rows[owner].pop(entry)
            self._shards[index].size -= _size(owner, entry)
            self.unsaved.add(index)
            self.holders[entry] = tuple(holder for holder in self.holders[entry] if holder != owner)
            if not self.holders[entry]:
                del self.holders[entry]
            if not self.rows[owner]:
                del self.rows[owner]

    def render(self, index: int) -> str:
        shard = self._shards[index]
        rows = {
            key: sorted(entry for entry, at in self.rows.get(key, {}).items() if at == index) for key in shard.owners
        }
        shard.owners = {key for key, entries in rows.items() if entries}
        document = {
            "format": FORMAT,
            "connection": self.connection,
            "clusterId": self.cluster_id,
            "installation": self.installation,
            "shards": next((at for at, one in enumerate(self._shards) if at and not one.exists), len(self._shards)),
            "owners": {"/".join(key): rows[key] for key in sorted(shard.owners)},
        }
        return json.dumps(document, ensure_ascii=False, separators=(",", ":"))

    def render_notes(self, index: int) -> str:
        notes = {"/".join(key): text for key, text in sorted(self._shards[index].notes.items())}
        return json.dumps(notes, separators=(",", ":"))

    def _add_note(self, owner: Key, text: str, index: int) -> None:
        self.noted[owner], self._shards[index].notes[owner] = index, text
        self._shards[index].size += _note_size(owner, text)
        self.unsaved.add(index)

    def _add(self, owner: Key, entry: Entry, index: int) -> None:
        self.rows.setdefault(owner, {})[entry] = index
        self.holders[entry] = self.holders.get(entry, ()) + _alone(owner)
        self._shards[index].owners.add(owner)
        self._shards[index].size += _size(owner, entry)
        self.unsaved.add(index)

    def _shard_with_room(self, *, urgent: bool) -> int:
        """What is `urgent` goes into a ConfigMap that exists if it can, since a quota may allow no other."""
        shard = self._shards[self._open]
        if urgent and not (shard.exists and shard.size < _SHARD_CHARACTERS):
            for index, other in enumerate(self._shards):
                if other.exists and other.size < 2 * _SHARD_CHARACTERS:
                    return index
        if self._shards[self._open].size >= _SHARD_CHARACTERS:
            roomy = (index for index, shard in enumerate(self._shards) if shard.size < _SHARD_CHARACTERS / 2)
            self._open = next(roomy, len(self._shards))
            if self._open == len(self._shards):
                self._shards.append(_Shard())
        return self._open


@functools.lru_cache(maxsize=1)
def _alone(owner: Key) -> tuple[Key]:
    """Most entries have one holder, so an object's entries share this."""
    return (owner,)


def _size(owner: Key, entry: Entry) -> int:
    return sum(map(len, owner)) + sum(map(len, entry)) + 32


def _note_size(owner: Key, text: str) -> int:
    return sum(map(len, owner)) + len(json.dumps(text)) + 8


def _read_document(name: str, text: str) -> _Document:
    try:
        found = json.loads(text)["format"]
        if found > FORMAT:
            message = f"ConfigMap {name} has ledger format {found}, and this operator reads {FORMAT}; upgrade it"
            raise LedgerError("LedgerTooNew", message)
        return _Document.model_validate_json(text)
    except (ValidationError, ValueError, LookupError, TypeError):
        raise _damaged(name) from None


def _damaged(name: str) -> LedgerError:
    remedy = "restore it from a backup, or delete it to have it rebuilt from the objects"
    return LedgerError("LedgerDamaged", f"ConfigMap {name} of the operator's ledger of ACLs cannot be read; {remedy}")
