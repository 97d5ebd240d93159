"""The ledger's format. It is cut into shards, and each shard is one ConfigMap with up to three JSON documents.

The first document has the rows, in format 1. The second has the notes, and the third the rows of `prune`. A release
that does not know one of those two passes over it. So after a rollback nobody takes an entry that was to be pruned for
the operator's own. The first shard also counts the others, so that a missing one is noticed.
"""

import contextlib
import hashlib
import json
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic.alias_generators import to_camel

from gbac.policy.entries import Entry, interned
from gbac.resources.objects import Key
from gbac.resources.problems import Problem

FORMAT = 1
PRUNE = Key("Prune", "", "")  # owns the unmanaged entries that are due to be pruned
_PRUNED = TypeAdapter(list[Entry], config={"defer_build": True})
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
    installation: str = ""
    shards: int
    owners: dict[str, list[Entry]]  # a row's length tells its kind


@dataclass(frozen=True, eq=False)
class Shard:
    connection: str
    cluster_id: str
    number: int
    installation: str = ""  # a digest of the uids of the first release's CRDs
    count: int = 1  # how many shards there were when this one was written. Only the first shard's is a promise
    rows: Mapping[Key, tuple[Entry, ...]] = field(default_factory=dict)
    notes: Mapping[Key, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return f"{ledger_name(self.connection, self.cluster_id)}-{self.number}"

    @cached_property
    def size(self) -> int:
        """In characters, and never less than its documents take."""
        rows = sum(row_size(owner, entry) for owner, entries in self.rows.items() for entry in entries)
        return rows + sum(note_size(owner, text) for owner, text in self.notes.items())

    def rows_document(self) -> str:
        rows = sorted((owner, entries) for owner, entries in self.rows.items() if owner != PRUNE)
        document = {
            "format": FORMAT,
            "connection": self.connection,
            "clusterId": self.cluster_id,
            "installation": self.installation,
            "shards": self.count,
            "owners": {"/".join(owner): sorted(entries) for owner, entries in rows},
        }
        return json.dumps(document, ensure_ascii=False, separators=(",", ":"))

    def notes_document(self) -> str:
        return json.dumps({"/".join(owner): text for owner, text in sorted(self.notes.items())}, separators=(",", ":"))

    def prune_document(self) -> str:
        return json.dumps(sorted(self.rows[PRUNE]), ensure_ascii=False, separators=(",", ":"))


def read_shard(connection: str, name: str, rows: str, notes: str = "", prune: str = "") -> Shard:
    """Read the documents of the ConfigMap with this name. Raises LedgerError if its rows cannot be read."""
    document = _read_document(name, rows)
    number = name.removeprefix(f"{ledger_name(connection, document.cluster_id)}-")
    if not number.isdecimal() or len(number) > 5 or not all(map(_is_key, document.owners)):
        raise _damaged(name)
    read_rows = {_key(owner): tuple(map(interned, entries)) for owner, entries in document.owners.items() if entries}
    read_notes = {}
    with contextlib.suppress(ValidationError):  # notes that cannot be read say nothing
        read_notes = {_key(owner): text for owner, text in _NOTES.validate_json(notes).items() if _is_key(owner)}
    with contextlib.suppress(ValidationError):  # nor do these rows, which are recorded again if they are due
        if pruned := _PRUNED.validate_json(prune):
            read_rows[PRUNE] = tuple(pruned)
    header = connection, document.cluster_id, int(number), document.installation, document.shards
    return Shard(*header, read_rows, read_notes)


def digest(*parts: str) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


def ledger_name(connection: str, cluster_id: str) -> str:
    return f"gbac-ledger-{digest(connection, cluster_id)}"


def row_size(owner: Key, entry: Entry) -> int:
    return sum(map(len, owner)) + sum(map(len, entry)) + 32


def note_size(owner: Key, text: str) -> int:
    return sum(map(len, owner)) + len(json.dumps(text)) + 8


def _is_key(owner: str) -> bool:
    return owner.count("/") == 2


def _key(owner: str) -> Key:
    return Key(*map(sys.intern, owner.split("/")))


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
