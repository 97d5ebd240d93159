"""The status of a GroupACL, a UserACL, a Role or a RoleBinding that is not being deleted.

Most objects have nothing pending, and their status depends only on `Conditions`, which seldom change. So those are
worded once, and only the few that have `Details` are worded again at each decision.
"""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from gbac.policy.entries import Acl, Entry, ResourceType, is_deny, is_grant, service_of, tally
from gbac.resources.objects import KINDS, Key
from gbac.resources.problems import Problem
from gbac.resources.status import RoleStatus
from gbac.sync.attempts import PROGRESSING
from gbac.sync.goal import Declared
from gbac.sync.holds import WRITE_HELD
from gbac.sync.status.outcome import Outcome, first_outcome

OBSERVES = "the connection's mode is Observe, so the operator writes nothing"
REMOVED = "Removed this object's ACLs from the broker, except those that another object also declares"


@dataclass(frozen=True)
class Conditions:
    """What bears on every object of a connection."""

    trouble: Problem | None
    will_write: bool
    unread: Mapping[str, Problem]  # by service or role
    unlisted: frozenset[str]  # the services whose first listing has yet to end
    unenforced: frozenset[ResourceType]


@dataclass
class Details:
    """What is particular to one object."""

    missing: list[Entry] = field(default_factory=list)
    surplus: list[Entry] = field(default_factory=list)
    causes: list[Problem] = field(default_factory=list)  # why some of those writes are not made
    unconfirmed: bool = False  # whether an entry has yet to be read, or a row to be saved
    adoption_refused: list[Entry] = field(default_factory=list)  # what it wants, and someone else made
    unmanaged: list[Entry] = field(default_factory=list)  # what it wanted, and is on the broker with no row
    foreign_members: list[str] = field(default_factory=list)
    hint: str = ""


@dataclass(frozen=True)
class Case:
    key: Key
    declared: Declared
    conditions: Conditions
    details: Details


def of_object(case: Case) -> Outcome:
    outcome = first_outcome((at_fault, in_trouble, unread, unfinished, still_granted, expired, in_sync), case)
    if KINDS[case.key.kind].status is not RoleStatus:
        return outcome
    fields = {"principal": case.declared.role, "foreignMembers": case.details.foreign_members or None}
    return replace(outcome, fields=fields)


def at_fault(case: Case) -> Outcome | None:
    if not (problem := case.declared.problem):
        return None
    keeps = ""
    if case.details.surplus:
        keeps = ". What it granted before is not revoked yet"
    elif problem.reason == "TooLarge":
        keeps = ". It keeps the ACLs that it had, and gains no allow"
    elif not problem.waiting:
        keeps = ". It grants nothing until then, and keeps the denies that it had"
    return Outcome.of(problem._replace(message=problem.message + keeps + case.details.hint))


def in_trouble(case: Case) -> Outcome | None:
    return Outcome.of(case.conditions.trouble) if case.conditions.trouble else None


def unread(case: Case) -> Outcome | None:
    """Whether the broker has one of its entries cannot be read, or has not been yet."""
    conditions, declared = case.conditions, case.declared
    if not (conditions.unread or conditions.unlisted):
        return None
    entries = sorted({*declared.entries, *declared.former, *case.details.surplus})
    for entry in entries:
        if why := conditions.unread.get(service_of(entry)) or _of_its_role(conditions.unread, entry):
            return Outcome.of(why)
    if "acls" in conditions.unlisted or any(service_of(entry) in conditions.unlisted for entry in entries):
        return replace(Outcome.of(PROGRESSING), provisional=True)
    return None


def _of_its_role(unread: Mapping[str, Problem], entry: Entry) -> Problem | None:
    return None if isinstance(entry, Acl) else unread.get(entry.role)


def unfinished(case: Case) -> Outcome | None:
    details = case.details
    if not (details.missing or details.surplus or details.causes):
        return Outcome.of(PROGRESSING) if details.unconfirmed else None
    summary = f"this object has {tally(details.missing)} to create, and {tally(details.surplus)} to delete"
    if not case.conditions.will_write:
        return Outcome("Unmet", "Observing", f"{OBSERVES}; {summary}")
    # A write that waits for another of this object is explained by that one.
    order = {WRITE_HELD: 1, PROGRESSING.reason: 2}
    first = min(details.causes, key=lambda why: order.get(why.reason, 0), default=None)
    return Outcome.of(first or PROGRESSING._replace(message=summary))


def still_granted(case: Case) -> Outcome | None:
    """It has expired or is deleted, and its access stays, as someone else made the same grant."""
    grants = sorted(filter(is_grant, case.details.unmanaged))
    if not grants:
        return None
    gone = "has expired" if case.declared.expired else "is deleted"
    message = (
        f"this object {gone}, but the broker still has {tally(grants)} of its grants, such as: {grants[0]}. "
        "That is not in the operator's ledger, so the operator may not remove it. Delete it by hand, "
        "or have the connection's spec.prune cover it"
    )
    return Outcome("Stalled", "StillGranted", message)


def expired(case: Case) -> Outcome | None:
    if not case.declared.expired:
        return None
    return Outcome("Ready", "Expired", f"This object has expired. {removed(case.details)}")


def removed(details: Details) -> str:
    denies = list(filter(is_deny, details.unmanaged))
    return f"{REMOVED}. Someone else made {tally(denies)} among its denies, which stay" if denies else REMOVED


def in_sync(case: Case) -> Outcome:
    entries, theirs = case.declared.entries, case.details.adoption_refused
    if not entries and case.key.kind == "Role":
        return _in_sync("Kafka has no roles, so the broker gets this Role's rules only as ACLs of its members")
    message = f"The broker has this object's {tally(entries)}" if entries else "This object needs nothing on the broker"
    if _has_unenforced(entries, case.conditions.unenforced):
        message += ", but does not enforce all of them; see status.notices of the ClusterConnection"
    if theirs:
        message += f". Someone else made {tally(theirs)} among them, which deleting this object will not remove"
    return _in_sync(message)


def _has_unenforced(entries: Collection[Entry], types: Collection[ResourceType]) -> bool:
    return bool(types) and any(isinstance(entry, Acl) and entry.resource_type in types for entry in entries)


@functools.lru_cache(maxsize=256)
def _in_sync(message: str) -> Outcome:
    """Most objects say one of a few things, and can share it."""
    return Outcome("Ready", "InSync", message)
