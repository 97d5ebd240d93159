"""Where the three sets of entries differ: those that are *wanted*, those *recorded* in the ledger, and those *seen*.

What is wanted and not seen is missing. What is recorded and not wanted is surplus, unless it stays for the sake of an
object that is gone, or is revoked already. What `prune` revokes is surplus too, once it is due.
"""

import heapq
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from gbac.policy.entries import BrokerRole, Entry, Member, is_grant
from gbac.resources.objects import Key, Resource
from gbac.resources.problems import Problem
from gbac.sync.attempts import PROGRESSING
from gbac.sync.departures import Departures, departures, staying
from gbac.sync.facts import Facts
from gbac.sync.ledger import TOMBSTONE
from gbac.sync.parts import Memo, Owners
from gbac.sync.prune import Pruning, to_prune
from gbac.sync.reading import Action

SAMPLE = 10  # how many unmanaged entries a status shows


@dataclass(frozen=True)
class Unmanaged:
    """The ACLs and members that are seen, and not recorded."""

    count: int
    sample: list[Entry]
    members: dict[str, list[str]]  # by role, the first few


@dataclass(frozen=True)
class Gaps:
    missing: set[Entry]
    surplus: set[Entry]
    unrecorded: dict[Entry, list[Key]]  # with the objects that want each and have no row for it
    unwanted: dict[Entry, list[Key]]  # with the owners that have a row for each and do not want it
    other_notes: set[Key]  # the objects whose note in the ledger is not the one that they want
    departures: Departures
    released: dict[Entry, set[Key]]  # what stays for orphans
    kept: dict[Entry, set[Key]]  # what stays for lost objects, or may have to, with the owners that keep their row
    undecided: dict[Entry, Problem]  # the surplus that stays only until a deletion is confirmed
    occupied_roles: set[Entry]  # our roles that nothing wants, but that hold entries which are not surplus
    unmanaged: Unmanaged
    undeclared: dict[int, list[Entry]]  # by part, the unmanaged grants that no object wants
    pruning: Pruning

    @cached_property
    def writes(self) -> set[Entry]:
        return self.missing | self.surplus

    def action(self, write: Entry) -> Action:
        return "create" if write in self.missing else "delete"

    def is_leaving(self, write: Entry) -> bool:
        """Whether the write takes a member out of a role."""
        return isinstance(write, Member) and write in self.surplus

    def describe(self, write: Entry) -> str:
        return f"{'creating' if write in self.missing else 'deleting'} {write}"


@dataclass(frozen=True)
class _Part:
    unseen: list[Entry]
    unrecorded: dict[Entry, list[Key]]
    unwanted: dict[Entry, list[Key]]
    unmanaged: Unmanaged
    undeclared: list[Entry]


def gaps(facts: Facts, memo: Memo) -> Gaps:
    goal, ledger, reading = facts.goal, facts.ledger, facts.reading
    tables = goal.wanted, ledger.holders, reading.present
    numbers = sorted({number for table in tables for number in table.parts})
    parts = [
        memo.call(number, _compare, goal.wanted.part(number), ledger.holders.part(number), reading.present.part(number))
        for number in numbers
    ]
    unrecorded = {entry: owners for part in parts for entry, owners in part.unrecorded.items()}
    unwanted = {entry: owners for part in parts for entry, owners in part.unwanted.items()}
    other_notes: set[Key] = set()
    for number in goal.notes.parts.keys() | ledger.notes.parts.keys():
        other_notes |= memo.call(number, _other_notes, goal.notes.part(number), ledger.notes.part(number))

    gone = departures(facts, other_notes)
    orphans_rows = [entry for key in gone.orphans for entry in ledger.entries(key)]
    released = staying(facts, ledger, gone.orphans, [*unwanted, *orphans_rows])
    lost = staying(facts, ledger, _with_specs(facts, gone.lost), unwanted)
    kept = staying(facts, ledger, _with_specs(facts, [*gone.lost, *gone.unconfirmed]), unwanted)

    missing = {entry for part in parts for entry in part.unseen}
    missing.update(entry for entry in reading.unsure if entry in goal.wanted)
    # An old reading does not show that an entry is there to adopt.
    missing.update(entry for entry in unrecorded if entry in reading.outdated and entry not in ledger.holders)
    surplus = {entry for entry in unwanted if entry not in released and entry not in lost and _is_due(facts, entry)}
    occupied: set[Entry] = {
        role for role in surplus if isinstance(role, BrokerRole) and _is_occupied(facts, role, surplus)
    }
    undecided = {entry: _why_undecided(gone, kept[entry]) for entry in (surplus - occupied).intersection(kept)}

    undeclared = {number: part.undeclared for number, part in zip(numbers, parts, strict=True) if part.undeclared}
    pruning = to_prune(facts, undeclared, unrecorded, memo, objects_lost=bool(gone.lost))
    if pruning.due and gone.unconfirmed:  # any of them may turn out to be lost
        undecided |= dict.fromkeys(pruning.due, _why_undecided(gone, gone.unconfirmed))
    return Gaps(
        missing=missing,
        surplus=(surplus - occupied) | pruning.due,
        unrecorded=unrecorded,
        unwanted=unwanted,
        other_notes=other_notes,
        departures=gone,
        released=released,
        kept=kept,
        undecided=undecided,
        occupied_roles=occupied.difference(kept),
        unmanaged=memo.call(None, _joined, [part.unmanaged for part in parts]),
        undeclared=undeclared,
        pruning=pruning,
    )


def _with_specs(facts: Facts, keys: Iterable[Key]) -> dict[Key, Resource | None]:
    """The spec of each absent object that is still being deleted. What it no longer states does not stay."""
    stored = {key: facts.goal.of(key).stored for key in keys}
    return {key: one.resource if one else None for key, one in stored.items()}


def _compare(wanted: Mapping[Entry, Owners], recorded: Mapping[Entry, Owners], seen: Mapping[Entry, bool]) -> _Part:
    unmanaged: list[Entry] = sorted(
        entry for entry in seen if entry not in recorded and not isinstance(entry, BrokerRole)
    )
    members: dict[str, list[str]] = {}
    for entry in unmanaged:
        if isinstance(entry, Member) and len(members.setdefault(entry.role, [])) < SAMPLE:
            members[entry.role].append(entry.principal)
    return _Part(
        unseen=[entry for entry in wanted if entry not in seen],
        unrecorded=_only_in(wanted, recorded),
        unwanted=_only_in(recorded, wanted),
        unmanaged=Unmanaged(len(unmanaged), unmanaged[:SAMPLE], members),
        undeclared=[entry for entry in unmanaged if entry not in wanted and is_grant(entry)],
    )


def _only_in(one: Mapping[Entry, Owners], other: Mapping[Entry, Owners]) -> dict[Entry, list[Key]]:
    """Each entry with those of its owners in one table that it lacks in the other."""
    found = {}
    for entry, owners in one.items():
        others = other.get(entry, ())
        if owners != others and (only_here := [owner for owner in owners if owner not in others]):
            found[entry] = only_here
    return found


def _other_notes(wanted: Mapping[Key, str], saved: Mapping[Key, str]) -> set[Key]:
    return {key for key, _ in wanted.items() ^ saved.items()}


def _joined(parts: list[Unmanaged]) -> Unmanaged:
    sample = heapq.nsmallest(SAMPLE, (entry for part in parts for entry in part.sample))
    members = {role: first for part in parts for role, first in part.members.items()}
    return Unmanaged(sum(part.count for part in parts), sample, members)


def _is_due(facts: Facts, entry: Entry) -> bool:
    """Whether a recorded entry is yet to be deleted.

    It is deleted even if the last listing lacked it, as that may be stale. A tombstone alone waits to be seen.
    """
    if entry in facts.goal.wanted or facts.reading.is_revoked(entry):
        return False
    return entry in facts.reading.present or facts.ledger.owners(entry) != (TOMBSTONE,)


def _is_occupied(facts: Facts, role: BrokerRole, surplus: set[Entry]) -> bool:
    staying_on_it = (entry for entry in facts.reading.on_role(role.role) if entry not in surplus)
    return any(staying_on_it) or any(facts.goal.wanted.of_principal(role.role))


def _why_undecided(gone: Departures, owners: Iterable[Key]) -> Problem:
    return next((gone.unconfirmed[owner] for owner in sorted(owners) if owner in gone.unconfirmed), PROGRESSING)
