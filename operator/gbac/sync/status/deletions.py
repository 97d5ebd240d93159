"""The status of an object that is being deleted, and when its finalizer may go.

It goes when nothing is owed for the object. Where waiting could never end, it goes too: the ledger keeps the debt, and
an Event says so.
"""

from dataclasses import dataclass, replace

from gbac.resources.deletion import DELETION_POLICY
from gbac.sync.attempts import PROGRESSING
from gbac.sync.holds import is_held
from gbac.sync.ownership import left_by_orphans
from gbac.sync.status import objects
from gbac.sync.status.objects import OBSERVES, Case
from gbac.sync.status.outcome import Outcome, first_outcome
from gbac.sync.status.situation import Situation
from gbac.sync.trouble import why_uninformed, why_unsaved

DEFERRED = "RevocationDeferred"
_DEBT = "Nothing was revoked yet. The operator keeps a record of this object's ACLs, and removes them when it can"


@dataclass(frozen=True)
class _Deleting:
    case: Case
    situation: Situation


def of_deletion(case: Case, situation: Situation) -> Outcome:
    rules = _orphan, _lost, _never_written, _blocked, _row_unsaved, _left_behind, _still_granted, _revoked
    outcome = first_outcome(rules, _Deleting(case, situation))
    is_announced = outcome.reason in (DEFERRED, "Orphaned")
    assert not (outcome.release and case.details.surplus) or is_announced, "a finalizer goes only when nothing is owed"
    return outcome


def _deferred(why: str) -> Outcome:
    return Outcome("Unmet", DEFERRED, f"{_DEBT}: {why}", release=True)


def _orphan(deleting: _Deleting) -> Outcome | None:
    """An orphan may go once its rows are released. If that cannot be saved, its note will do.

    Once it is gone, only the ledger can say that it was an orphan.
    """
    key, declared, situation = deleting.case.key, deleting.case.declared, deleting.situation
    facts, gaps = situation.facts, situation.gaps
    if not (declared.stored and declared.stored.orphan) or declared.may_orphan is False:
        return None
    if problem := why_uninformed(facts):
        return Outcome.of(problem)
    unsaved = why_unsaved(facts)
    has_rows = any(key in ledger.rows for ledger in (facts.ledger, facts.saving, *facts.other_ledgers) if ledger)
    is_noted = facts.saved.note(key).orphan == declared.stored.uid
    if declared.may_orphan is None:  # the connection will say whether it may be one
        return None if is_noted or key not in facts.ledger.rows else Outcome.of(unsaved)
    unreleased = gaps.released or any(left_by_orphans(facts, gaps, other) for other in facts.other_ledgers)
    is_releasing = unreleased or (has_rows and facts.saving)
    note_will_do = is_noted and unsaved.reason != PROGRESSING.reason
    if is_releasing and not note_will_do:
        return Outcome.of(unsaved)
    return Outcome("Ready", "Orphaned", "Left this object's ACLs on the broker", release=True)


def _lost(deleting: _Deleting) -> Outcome | None:
    why = deleting.situation.gaps.departures.lost.get(deleting.case.key)
    # Once it has gone, what it had dropped before would look like all the rest, and stay.
    owes = deleting.case.details.surplus and deleting.situation.will_write
    return _deferred(why.message) if why and not owes else None


def _never_written(deleting: _Deleting) -> Outcome | None:
    """Its connection will revoke nothing until someone edits that."""
    trouble = deleting.situation.trouble
    return None if deleting.situation.will_write else _deferred(trouble.message if trouble else OBSERVES)


def _blocked(deleting: _Deleting) -> Outcome | None:
    """Some of its entries are not known to be revoked yet."""
    case, situation = deleting.case, deleting.situation
    unconfirmed = situation.gaps.departures.unconfirmed.get(case.key)
    outcome = objects.in_trouble(case)
    if unconfirmed and not outcome:
        outcome = Outcome.of(unconfirmed)
    outcome = outcome or objects.unread(case) or objects.unfinished(case)
    if not outcome:
        return None
    deletion = situation.facts.deletions.get(case.key)
    # What is held back may wait for ever, and must not keep a namespace or a CRD from going.
    causes = [situation.plan.held.get(entry) for entry in case.details.surplus]
    rest_is_held = bool(causes) and all(why and is_held(why) for why in causes)
    if deletion and (deletion.namespace_ends or deletion.crd_ends) and rest_is_held:
        message = f"{case.key} went with its namespace or its CRD. {_DEBT}: {outcome.message}"
        return Outcome("Unmet", DEFERRED, message, release=True, abandoned=True)
    way_out = f"To leave its ACLs on the broker instead, annotate it {DELETION_POLICY}=Orphan"
    return replace(outcome, message=f"deletion waits for the broker: {outcome.message}. {way_out}")


def _row_unsaved(deleting: _Deleting) -> Outcome | None:
    """Its rows go first, if they can, so that it is never taken for a lost object."""
    facts, key = deleting.situation.facts, deleting.case.key
    is_saving = key in facts.ledger.rows and not deleting.situation.is_saved
    return Outcome.of(PROGRESSING) if is_saving and why_unsaved(facts) is PROGRESSING else None


def _left_behind(deleting: _Deleting) -> Outcome | None:
    facts = deleting.situation.facts
    for other in facts.other_ledgers:
        if deleting.case.key in other.rows and other is not facts.ledger_to_take_over:
            left = f"Its ACLs on cluster {other.cluster_id}, which the connection has left, are still there"
            return Outcome("Unmet", DEFERRED, f"{objects.REMOVED}. {left}", release=True)
    return None


def _still_granted(deleting: _Deleting) -> Outcome | None:
    outcome = objects.still_granted(deleting.case)
    return outcome and replace(outcome, release=True)


def _revoked(deleting: _Deleting) -> Outcome:
    return Outcome("Ready", "Revoked", objects.removed(deleting.case.details), release=True)
