"""The first reason why each write cannot go now, whatever the checks and the other writes are.

A write *widens* access if it can let a request in: it creates an allow, deletes a deny, adds a member, or takes a
member out of a role that has a deny. When in doubt, the operator only narrows.

The reason PROGRESSING means that the write is on its way. Only then does a revocation wait for it.
"""

from dataclasses import dataclass

from gbac.policy.entries import Entry, Member, is_deny, is_grant, service_of
from gbac.resources.objects import Key
from gbac.resources.problems import Problem
from gbac.sync import holds
from gbac.sync.attempts import PROGRESSING
from gbac.sync.facts import Facts
from gbac.sync.gaps import Gaps
from gbac.sync.jobs import ConfirmDeletions, ReadCrds, WriteSettings
from gbac.sync.namespaces import namespaces_with_objects
from gbac.sync.reading import SETTINGS, Action
from gbac.sync.trouble import why_unsaved

_GRANTS_FIRST = PROGRESSING._replace(message="its namespace is being deleted, and denies go after the grants there")
_NAMESPACE_UNREAD = Problem("ApiServerFailed", "it is not known whether its namespace is being deleted", waiting=True)
_ROLE_UNCONFIRMED = PROGRESSING._replace(message="a Role is gone, and it is not yet known whether it was deleted")


@dataclass(frozen=True)
class Stuck:
    writes: dict[Entry, Problem]
    # The members that may leave their role only if that lets in no request, each with the reason for the doubt.
    leavers: dict[Entry, Problem]


def stuck(facts: Facts, gaps: Gaps) -> Stuck:
    writes: dict[Entry, Problem] = {}
    leavers: dict[Entry, Problem] = {}
    doubts = _Doubts(facts, gaps)
    pending: dict[Action, set[Entry]] = {"create": gaps.missing, "delete": gaps.surplus}
    for action, entries in pending.items():
        for entry in entries:
            why = gaps.undecided.get(entry) or _cannot_be_written(facts, action, entry)
            doubt = doubts.about(action, entry) if widens(facts, action, entry) else None
            if action == "delete" and isinstance(entry, Member):
                if doubt:
                    leavers[entry] = doubt
            elif doubt and why in (None, PROGRESSING):
                why = doubt
            if why := why or _waits_for_the_registry(facts, action, entry):
                writes[entry] = why
    return Stuck(writes, leavers)


def widens(facts: Facts, action: Action, entry: Entry) -> bool:
    if action == "create":
        return is_grant(entry)
    return is_deny(entry) or (isinstance(entry, Member) and bool(facts.reading.denies_on(entry.role)))


def failure(facts: Facts, action: Action, entry: Entry) -> Problem | None:
    """Why the last try at a write failed, until it is time to try again. What was refused waits for a resync."""
    attempt = facts.reading.failed.get((action, entry))
    if not attempt or not attempt.problem:
        return None
    if attempt.problem.waiting:
        may_retry = facts.now >= attempt.retry_at
    else:
        may_retry = facts.reading.listed_at(service_of(entry)) > attempt.ended
    return None if may_retry and entry not in facts.reading.unsure else attempt.problem


def _cannot_be_written(facts: Facts, action: Action, entry: Entry) -> Problem | None:
    reading, service = facts.reading, service_of(entry)
    if reading.unread and (problem := reading.problem_of(entry)):
        return problem
    if reading.failed and (problem := failure(facts, action, entry)):
        return problem
    if "acls" not in reading.listings:  # without them it is not known what a change of a role would do
        return reading.unread["acls"].problem if "acls" in reading.unread else PROGRESSING
    if service not in reading.listings or entry in reading.unsure or (facts.link_lost and service == "acls"):
        return PROGRESSING
    return None if has_row(facts, action, entry) else why_unsaved(facts)


def has_row(facts: Facts, action: Action, entry: Entry) -> bool:
    """Whether the ledger allows the write, whatever becomes of a save that is under way."""
    ledgers = [facts.saved if action == "create" else facts.ledger]
    if facts.saving and facts.saving.name == facts.saved.name:
        ledgers.append(facts.saving)
    if action == "delete":
        return all(entry in ledger.holders for ledger in ledgers)
    return any(all(owner in ledger.owners(entry) for ledger in ledgers) for owner in facts.goal.owners(entry))


def _waits_for_the_registry(facts: Facts, action: Action, entry: Entry) -> Problem | None:
    """While it cannot be read, a role may have rules there that are outside a tenant's limits, or that deny."""
    goal, reading = facts.goal, facts.reading
    if not isinstance(entry, Member):
        return None
    outage = reading.unread["registry"].problem if "registry" in reading.unread else None
    unlisted = "registry" not in reading.listings
    if (outage and not outage.waiting) or not (outage or unlisted):
        return None
    if action == "create":
        waits = all(goal.of(owner).restricted for owner in goal.owners(entry))
    else:  # a stalled binding's member is to get a copy of the role's denies first
        waits = unlisted and any(goal.of(owner).problem for owner in facts.ledger.owners(entry))
    return (outage or PROGRESSING) if waits else None


def lost_objects(facts: Facts, gaps: Gaps) -> list[Key]:
    """Those that have entries. One that an earlier leader found lost counts until it is known to be otherwise."""
    gone = gaps.departures
    noted = (key for key in gone.unconfirmed if facts.ledger.note(key).lost)
    return sorted(key for key in (*gone.lost, *noted) if key in facts.ledger.rows)


class _Doubts:
    """Why writes that widen access must wait."""

    def __init__(self, facts: Facts, gaps: Gaps) -> None:
        self._facts, gone = facts, gaps.departures
        self._lost = lost_objects(facts, gaps)
        self._role_unconfirmed = any(key.kind == "Role" for key in gone.unconfirmed)
        self._unexamined = any(key not in facts.deletions for key in gone.unconfirmed)
        self._examined_at = max(facts.attempt(ConfirmDeletions).began, facts.attempt(ReadCrds).began)
        self._settings_move = SETTINGS in facts.running and facts.running[SETTINGS].job is WriteSettings
        ending = {
            key.namespace for key in gone.deleted if key in facts.deletions and facts.deletions[key].namespace_ends
        }
        self._still_granting = namespaces_with_objects(facts.goal, ending)

    def about(self, action: Action, entry: Entry) -> Problem | None:
        facts = self._facts
        if self._lost:
            return holds.for_a_loss(f"{'creating' if action == 'create' else 'deleting'} {entry}", self._lost[0].kind)
        if facts.ledger_lacks_rows:
            return why_unsaved(facts)
        # An object that went before this write was due may turn out to be lost. Later ones hold up nothing.
        timers = facts.timers
        if self._unexamined and self._examined_at < timers.since(timers.unheld, entry, action == "create", facts.now):
            return PROGRESSING
        if self._settings_move:  # the checks are about to mean something else
            return PROGRESSING
        return self._about_lifting(entry) if action == "delete" else None

    def _about_lifting(self, entry: Entry) -> Problem | None:
        for owner in self._facts.ledger.owners(entry):
            deletion = self._facts.deletions.get(owner)
            if deletion and deletion.namespace_ends is None:
                return _NAMESPACE_UNREAD
            if deletion and owner.namespace in self._still_granting:
                return _GRANTS_FIRST
        return _ROLE_UNCONFIRMED if self._role_unconfirmed and isinstance(entry, Member) else None
