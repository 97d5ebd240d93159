"""What the operator remembers of objects and of the cluster, for the time when they cannot be read."""

import contextlib
from collections.abc import Mapping

from pydantic import ValidationError

from gbac.resources.assertions import KnownAssertion
from gbac.resources.declarations import Declarations
from gbac.resources.models import AccessAssertion
from gbac.resources.objects import KINDS, Key, Resource
from gbac.sync.ledger import Ledger
from gbac.sync.notes import KnownSettings, Note
from gbac.sync.stored import Stored


class Memory:
    def __init__(self, declared: Declarations) -> None:
        self.crds: dict[str, str] = {}
        # The objects that went while annotated Orphan, as last seen, until the ledger is saved without their rows.
        self.orphans: dict[Key, Resource | None] = {}
        self._declared = declared
        self._marks: dict[Key, str] = {}  # the uid of each object that is, or went, annotated Orphan
        self._orphan_uids: dict[Key, str] = {}  # a mark can be that of the next object with the name

    def see(self, seen: Stored, *, leaving: bool) -> None:
        key = seen.resource.key
        if seen.was_in_sync and {self._marks.get(key), self._orphan_uids.get(key)} - {None, seen.uid}:
            self.drop_orphan(key)  # a leader has released it, and the rows are now those of its successor
        elif self._orphan_uids.get(key) == seen.uid and not leaving:
            self.drop_orphan(key)  # it never went: the ledger told of it before the watch did
        if seen.orphan and KINDS[key.kind].has_entries:
            self._marks[key] = seen.uid
            if leaving:
                self.orphans[key], self._orphan_uids[key] = seen.resource, seen.uid
        elif self._marks.get(key) == seen.uid:
            self.drop_orphan(key)
        if seen.reason == "Expired" and (end := seen.resource.expires) is not None:
            self._declared.recall_expiry(key, end)

    def drop_orphan(self, key: Key, live: Stored | None = None) -> None:
        """`live` is the object that now has this name."""
        for known in (self.orphans, self._orphan_uids, self._marks):
            known.pop(key, None)
        if live:
            self.see(live, leaving=False)

    def note_crd(self, kind: str, uid: str) -> None:
        self.crds[kind] = uid

    def recall(self, ledger: Ledger, objects: Mapping[Key, Stored]) -> KnownSettings | None:
        """Take a ledger's notes. Returns the settings that it has."""
        for key in ledger.noted:
            note, stored = Note.parse(ledger.note_of(key)), objects.get(key)
            if note.orphan and not (stored and stored.uid == note.orphan):
                self._marks[key] = note.orphan
                self.orphans.setdefault(key, None)
                self._orphan_uids.setdefault(key, note.orphan)
            if note.expired is not None and stored:
                self._declared.recall_expiry(key, note.expired)
            with contextlib.suppress(ValidationError):
                if note.assertion:
                    known = KnownAssertion(AccessAssertion.model_validate(note.assertion), note.everywhere)
                    self._declared.recall_assertion(key, known)
        own = Note.parse(ledger.note_of(self._declared.connection_key))
        self.crds = dict(own.crds or {})
        return own.settings

    def note_for(self, key: Key, settings: KnownSettings | None, *, released: bool) -> str:
        declared = self._declared
        if key == declared.connection_key:
            return Note(settings=settings, crds=dict(sorted(self.crds.items())) or None).text
        if known := declared.known_assertions.get(key):
            spec = known.spec.model_dump(by_alias=True, exclude_unset=True)
            return Note(assertion=spec, everywhere=known.everywhere).text
        # Once an orphan's rows are out, the mark must go in the same write: what is left is owed.
        mark = None if released else self._marks.get(key)
        expired = declared.expired.get(key)
        return Note(orphan=mark, expired=expired).text if mark or expired is not None else "{}"
