"""Sorting the gaps by the objects that they concern."""

from collections import defaultdict

from gbac.policy.entries import BrokerRole
from gbac.resources.objects import Key
from gbac.sync.attempts import PROGRESSING
from gbac.sync.ownership import may_record
from gbac.sync.status.objects import Details
from gbac.sync.status.situation import Situation
from gbac.sync.trouble import why_unsaved


def details_by_object(situation: Situation) -> dict[Key, Details]:
    """For each object of which there is more to say than that the broker has its entries."""
    details: defaultdict[Key, Details] = defaultdict(Details)
    _add_writes(situation, details)
    _add_unrecorded(situation, details)
    _add_unread(situation, details)
    _add_former(situation, details)
    _add_remarks(situation, details)
    return details


def _add_writes(situation: Situation, details: defaultdict[Key, Details]) -> None:
    facts, gaps = situation.facts, situation.gaps
    for entry in sorted(gaps.missing | gaps.surplus):
        cause, is_missing = situation.cause_of(entry), entry in gaps.missing
        for owner in facts.goal.owners(entry) if is_missing else facts.ledger.owners(entry):
            own = details[owner]
            if is_missing and entry in facts.reading.present:
                own.unconfirmed = True
            elif is_missing:
                own.missing.append(entry)
            else:
                own.surplus.append(entry)
            if cause:
                own.causes.append(cause)


def _add_unrecorded(situation: Situation, details: defaultdict[Key, Details]) -> None:
    """An entry that is on the broker with no row is about to be adopted, or may not be."""
    facts = situation.facts
    unsaved = why_unsaved(facts)
    for entry in sorted(entry for entry in situation.gaps.unrecorded if facts.is_unmanaged(entry)):
        owners = facts.goal.owners(entry)
        adopting = facts.applies and any(may_record(facts, owner, entry) for owner in owners)
        for owner in owners:
            if adopting:
                details[owner].unconfirmed = True
                if unsaved is not PROGRESSING:
                    details[owner].causes.append(unsaved)
            elif not isinstance(entry, BrokerRole):
                details[owner].adoption_refused.append(entry)


def _add_unread(situation: Situation, details: defaultdict[Key, Details]) -> None:
    """A status rests on a reading that was made after the object's last edit."""
    facts = situation.facts
    for entry in facts.reading.outdated:
        for owner in facts.goal.owners(entry):
            details[owner].unconfirmed = True


def _add_former(situation: Situation, details: defaultdict[Key, Details]) -> None:
    """What has become of the entries of each object that has expired, or is being deleted."""
    facts, goal, reading = situation.facts, situation.facts.goal, situation.facts.reading
    for key in (*goal.absent, *goal.expired):
        own = details[key]
        for entry in goal.of(key).former:
            if entry in goal.wanted:
                continue
            if entry in situation.gaps.surplus and key not in facts.ledger.owners(entry):
                own.surplus.append(entry)  # its own row was never saved, and the entry goes under another's
                own.causes += filter(None, [situation.cause_of(entry)])
            elif entry in reading.outdated or entry in reading.unsure:
                own.unconfirmed = True
            elif facts.is_unmanaged(entry):
                own.unmanaged.append(entry)
        if facts.applies and facts.ledger_is_lost:  # it is not known yet which of them are ours
            own.causes.append(why_unsaved(facts))


def _add_remarks(situation: Situation, details: defaultdict[Key, Details]) -> None:
    goal = situation.facts.goal
    for key, hint in goal.hints.items():
        details[key].hint = hint
    for role, members in situation.gaps.unmanaged.members.items():
        for key in goal.of_role.get(BrokerRole(role), ()):
            details[key].foreign_members = members
