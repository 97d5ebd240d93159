"""The next ledger: which entries become ours, which stop being so, and what is noted.

An entry that is not in the ledger is recorded by this table:

    the broker lacks it, and an object wants it          always
    the broker has it, and an unrestricted one wants it  always, unless it is a role
    the broker has it, and only restricted ones want it  never, except when a lost ledger is rebuilt
    the broker has it, and `prune` covers it             while it is due, under an owner of its own

Each change rests on what is saved already, so it is safe however few of the shards are written.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

from gbac.policy.entries import BrokerRole, Entry, Member, is_deny, role_of
from gbac.resources.objects import Key
from gbac.sync.departures import OBJECTS_LOST, staying
from gbac.sync.facts import Facts
from gbac.sync.gaps import Gaps
from gbac.sync.ledger import TOMBSTONE, Ledger
from gbac.sync.notes import Note
from gbac.sync.reading import SERVICES
from gbac.sync.shards import PRUNE, digest

Row = tuple[Key, Entry]
DIGESTED_KINDS = "GroupACL", "Role", "RoleBinding"  # those whose CRDs make a ledger's `installation`


def next_ledger(facts: Facts, gaps: Gaps, *, applying: bool) -> Ledger:
    """The ledger to save, which is `facts.saved` itself if nothing is to change. It can be another cluster's.

    Unless the connection is `applying`, only notes and orphans are saved, in ledgers that exist whole.
    """
    ledger = facts.ledger
    if ledger is not facts.saved:
        return ledger
    for other in facts.other_ledgers:
        left = left_by_orphans(facts, gaps, other)
        if left and not other.incomplete and other is not facts.ledger_to_take_over:
            return other.changed(forget=_by_owner(_released(facts, gaps, other, left)))
    if not applying and (ledger.incomplete or not ledger.shards):
        return ledger
    if applying and facts.ledger_is_lost:
        return _rebuilt(facts, gaps)
    if not ledger.shards:
        return ledger.changed()  # the first shard goes first, or a crash would leave what looks like a damaged ledger
    notes = _notes(facts, gaps)
    released = _released(facts, gaps, ledger, gaps.released)
    spared = [(PRUNE, entry) for entry in ledger.to_prune - gaps.pruning.due]
    if not applying:
        return ledger.changed(forget=_by_owner([*released, *spared]), notes=notes)
    due = [(PRUNE, entry) for entry in gaps.pruning.due - ledger.to_prune]
    record = _by_owner([*_claimed(facts, gaps), *due, *_tombstones(facts, gaps)])
    # While a ledger that was taken over still exists, a row that is dropped would be taken over again.
    forget = {} if facts.ledger_to_take_over else _by_owner([*released, *spared, *_spent(facts, gaps)])
    return ledger.changed(record, forget, notes, _installation(facts, gaps))


def left_by_orphans(facts: Facts, gaps: Gaps, other: Ledger) -> Collection[Entry]:
    """The entries that orphans have yet to release in the ledger of another cluster."""
    return staying(facts, other, gaps.departures.orphans, other.holders)


def may_record(facts: Facts, owner: Key, entry: Entry) -> bool:
    """Whether an object that wants an entry may have a row for it, by the table."""
    reading = facts.reading
    if not _is_judged(facts, owner, entry):
        return False
    if entry in facts.ledger.holders:
        return True
    adopts = facts.goal.of(owner).may_adopt and not isinstance(entry, BrokerRole)
    if entry in reading.present:
        return adopts and reading.is_current(entry)
    return reading.is_readable(entry) if adopts else reading.is_current(entry)


def _is_judged(facts: Facts, owner: Key, entry: Entry) -> bool:
    """Whether enough is known to hold the owner to its limits.

    Whether a tenant may use a role depends on all that the broker has on it, so each service is tried first.
    """
    if not (facts.goal.of(owner).restricted and role_of(entry)):
        return True
    return facts.reading.has_tried_all


def _claimed(facts: Facts, gaps: Gaps) -> Iterator[Row]:
    """The new rows of the objects.

    An object's note is saved first, so that its rows are never there without its expiry or its Orphan mark.
    """
    if not facts.reading.listings:
        return
    for entry, owners in gaps.unrecorded.items():
        for owner in owners:
            if owner not in gaps.other_notes and may_record(facts, owner, entry):
                yield owner, entry


def _tombstones(facts: Facts, gaps: Gaps) -> Iterator[Row]:
    """The rows that tell the next leader that a late write may yet land, or that a role is ours."""
    for entry in (*facts.reading.doubts, *gaps.occupied_roles):
        if entry in facts.ledger.holders and entry not in gaps.released:
            yield TOMBSTONE, entry


def _spent(facts: Facts, gaps: Gaps) -> Iterator[Row]:
    """The rows that their owners no longer answer for."""
    for entry, owners in gaps.unwanted.items():
        if entry not in gaps.released:
            for owner in owners:
                is_spent = _tombstone_is_spent if owner == TOMBSTONE else _row_is_spent
                if is_spent(facts, gaps, entry) and owner not in gaps.kept.get(entry, ()):
                    yield owner, entry


def _row_is_spent(facts: Facts, gaps: Gaps, entry: Entry) -> bool:
    owners = facts.ledger.owners(entry)
    if wanting := facts.goal.owners(entry):
        return any(owner in owners for owner in wanting)  # it is handed over once another owner's row is saved
    if entry in gaps.kept:
        return entry not in gaps.undecided  # it stays under the rows of a lost object
    if entry in gaps.occupied_roles:
        return TOMBSTONE in owners
    return facts.reading.is_revoked(entry) and (TOMBSTONE in owners or entry not in facts.reading.doubts)


def _tombstone_is_spent(facts: Facts, gaps: Gaps, entry: Entry) -> bool:
    reading = facts.reading
    if entry in reading.doubts or not reading.is_current(entry):
        return False
    is_handed_over = any(owner in facts.ledger.owners(entry) for owner in facts.goal.owners(entry))
    return is_handed_over or entry in gaps.kept or entry not in reading.present


def _released(facts: Facts, gaps: Gaps, ledger: Ledger, entries: Iterable[Entry]) -> Iterator[Row]:
    """The rows that go because orphans leave these entries on the broker. An orphan's own row goes last."""
    orphans = gaps.departures.orphans
    for entry in entries:
        owners = ledger.owners(entry)
        others = [owner for owner in owners if owner not in orphans and owner not in facts.goal.owners(entry)]
        own = [owner for owner in owners if owner in orphans]
        for owner in others or own:
            yield owner, entry


def _rebuilt(facts: Facts, gaps: Gaps) -> Ledger:
    """After the ledger was lost, the objects own what they want or wanted. It waits for a first try at each service."""
    goal, reading = facts.goal, facts.reading
    if not reading.has_tried_all:
        return facts.ledger
    rows: list[Row] = []
    for key in goal.objects:
        declared = goal.of(key)
        if declared.stored and not declared.stored.has_said_expired and key not in gaps.departures.orphans:
            for entry in declared.entries | declared.former:
                if not isinstance(entry, BrokerRole) and (declared.may_adopt or _only_grants(facts, entry)):
                    rows.append((key, entry))
    return facts.ledger.changed(record=_by_owner(rows), notes=_notes(facts, gaps))


def _only_grants(facts: Facts, entry: Entry) -> bool:
    """Whether deleting the entry is known to let nobody in."""
    if not isinstance(entry, Member):
        return not is_deny(entry)
    all_read = all(service in facts.reading.listings for service in SERVICES)
    return all_read and not any(map(is_deny, facts.reading.on_role(entry.role)))


def _notes(facts: Facts, gaps: Gaps) -> dict[Key, str]:
    goal, notes = facts.goal, {}
    for key in {*gaps.other_notes, *goal.absent} - {goal.key}:
        notes[key] = note_for(facts, gaps, key)
    crds = dict(facts.ledger.note(goal.key).crds or {})
    unsettled = _kinds_in_doubt(gaps)
    crds |= {kind: uid for kind, uid in facts.crds.items() if uid and kind not in unsettled}
    notes[goal.key] = Note(settings=facts.reading.settings, crds=dict(sorted(crds.items())) or None).text
    return notes


def note_for(facts: Facts, gaps: Gaps, key: Key) -> str:
    """What the ledger should note of an object."""
    declared, ledger, gone = facts.goal.of(key), facts.ledger, gaps.departures
    releasing = key in gone.orphans and any(entry in gaps.released for entry in ledger.entries(key))
    if releasing and not gone.orphans[key]:
        return str(ledger.notes[key])  # the mark stays until the rows are out, even if the name is in use again
    if declared.live:
        return str(facts.goal.notes.get(key, ""))
    if key not in ledger.rows and key not in facts.goal.claims:
        return ""
    note, stored = ledger.note(key), declared.stored
    if declared.may_orphan is None:
        mark = (stored.uid if stored.orphan else None) if stored else note.orphan
    else:
        mark = stored.uid if stored and releasing else None  # what is left after the release is owed
    is_lost = gone.lost.get(key) == OBJECTS_LOST or (note.lost and key in gone.unconfirmed)
    return note.model_copy(update={"orphan": mark, "lost": is_lost}).text


def _kinds_in_doubt(gaps: Gaps) -> set[str]:
    """The kinds of which an object may be lost. The ledger goes on naming the CRD that it was made under."""
    return {key.kind for key in (*gaps.departures.lost, *gaps.departures.unconfirmed)}


def _installation(facts: Facts, gaps: Gaps) -> str | None:
    """The digest by which the first release notices new CRDs. None leaves it as it is."""
    uids = [uid for kind in DIGESTED_KINDS if (uid := facts.crds.get(kind)) and kind not in _kinds_in_doubt(gaps)]
    return digest(*uids) if len(uids) == len(DIGESTED_KINDS) else None


def _by_owner(rows: Iterable[Row]) -> dict[Key, list[Entry]]:
    grouped: defaultdict[Key, list[Entry]] = defaultdict(list)
    for owner, entry in rows:
        grouped[owner].append(entry)
    return grouped
