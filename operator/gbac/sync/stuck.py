"""Why each write cannot go now, whatever the checks and the other writes are. Each reason is one small rule.

A write *widens* access if it can let a request in: it creates an allow, deletes a deny, adds a member, or takes a
member out of a role that has a deny. When in doubt, the operator only narrows.

The reason PROGRESSING means that the write is on its way. Only then does a revocation wait for it. A copy of it with
another message shows as Progressing too, but may last, so nothing waits for that.
"""

from collections.abc import Iterable, Mapping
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
from gbac.sync.reading import SERVICES, SETTINGS, Action
from gbac.sync.trouble import why_unsaved

_Reasons = Mapping[Entry, Problem]
_GRANTS_FIRST = PROGRESSING._replace(message="its namespace is being deleted, and denies go after the grants there")
_NAMESPACE_UNREAD = Problem("ApiServerFailed", "it is not known whether its namespace is being deleted", waiting=True)
_ROLE_UNCONFIRMED = PROGRESSING._replace(message="a Role is gone, and it is not yet known whether it was deleted")


@dataclass(frozen=True)
class Stuck:
    writes: dict[Entry, Problem]
    # The members that may leave their role only if that lets in no request, each with the reason for the doubt.
    leavers: dict[Entry, Problem]


def stuck(facts: Facts, gaps: Gaps) -> Stuck:
    doubts = _first_reasons(rule(facts, gaps) for rule in _DOUBTS)
    leavers = {entry: why for entry, why in doubts.items() if gaps.is_leaving(entry)}
    widening = {entry: why for entry, why in doubts.items() if entry not in leavers}
    return Stuck(_first_reasons([*(rule(facts, gaps) for rule in _OBSTACLES), widening]), leavers)


def _first_reasons(by_rule: Iterable[_Reasons]) -> dict[Entry, Problem]:
    """The first rule that names a write gives its reason, but any reason says more than PROGRESSING."""
    reasons: dict[Entry, Problem] = {}
    for found in by_rule:
        reasons.update({entry: why for entry, why in found.items() if reasons.get(entry, PROGRESSING) is PROGRESSING})
    return reasons


def widens(facts: Facts, action: Action, entry: Entry) -> bool:
    if action == "create":
        return is_grant(entry)
    return is_deny(entry) or (isinstance(entry, Member) and bool(facts.reading.denies_on(entry.role)))


def has_row(facts: Facts, action: Action, entry: Entry) -> bool:
    """Whether the ledger allows the write, whatever becomes of a save that is under way."""
    saving = facts.saving if facts.saving and facts.saving.name == facts.saved.name else None
    if action == "create":
        owners = facts.saved.owners(entry)
        if saving:
            owners = tuple(owner for owner in owners if owner in saving.owners(entry))
        return bool(owners) and not set(owners).isdisjoint(facts.goal.owners(entry))
    if entry in facts.ledger.holders:
        return not saving or entry in saving.holders
    return entry in facts.saved.to_prune and (not saving or entry in saving.to_prune)


def lost_objects(facts: Facts, gaps: Gaps) -> list[Key]:
    """Those that have entries. One that an earlier leader found lost counts until it is known to be otherwise."""
    gone = gaps.departures
    noted = (key for key in gone.unconfirmed if facts.ledger.note(key).lost)
    return sorted(key for key in (*gone.lost, *noted) if key in facts.ledger.rows)


# What stops any write


def _deletion_unconfirmed(_: Facts, gaps: Gaps) -> _Reasons:
    return gaps.undecided


def _service_unread(facts: Facts, gaps: Gaps) -> _Reasons:
    if not facts.reading.unread:
        return {}
    return {entry: why for entry in gaps.writes if (why := facts.reading.problem_of(entry))}


def _failed(facts: Facts, gaps: Gaps) -> _Reasons:
    """A write that failed waits until it is time to try again. One that was refused waits for a resync."""
    reading, reasons = facts.reading, {}
    for (action, entry), attempt in reading.failed.items():
        if attempt.problem and entry in gaps.writes and action == gaps.action(entry):
            is_due = facts.now >= attempt.retry_at
            if not attempt.problem.waiting:
                is_due = reading.listed_at(service_of(entry)) > attempt.ended
            if not is_due or entry in reading.unsure:
                reasons[entry] = attempt.problem
    return reasons


def _service_unlisted(facts: Facts, gaps: Gaps) -> _Reasons:
    reading = facts.reading
    if "acls" not in reading.listings:  # without them it is not known what a change of a role would do
        failure = reading.unread.get("acls")
        return dict.fromkeys(gaps.writes, (failure and failure.problem) or PROGRESSING)
    unlisted = set(SERVICES) - reading.listings.keys()
    if facts.link_lost:
        unlisted.add("acls")
    return {entry: PROGRESSING for entry in gaps.writes if service_of(entry) in unlisted} if unlisted else {}


def _not_read_back(facts: Facts, gaps: Gaps) -> _Reasons:
    return dict.fromkeys(gaps.writes & facts.reading.unsure, PROGRESSING)


def _row_unsaved(facts: Facts, gaps: Gaps) -> _Reasons:
    unrecorded = (gaps.writes & gaps.unrecorded.keys()) | gaps.pruning.due
    if "acls" not in facts.reading.listings:
        return {}  # all are stuck already, and there may be very many
    doubtful = gaps.writes if facts.saving or facts.ledger_lacks_rows else unrecorded
    lacking = (entry for entry in doubtful if not has_row(facts, gaps.action(entry), entry))
    return dict.fromkeys(lacking, why_unsaved(facts))


def _registry_unread(facts: Facts, gaps: Gaps) -> _Reasons:
    """While it cannot be read, a role may have rules there that are outside a tenant's limits, or that deny."""
    goal, reading = facts.goal, facts.reading
    outage = reading.unread["registry"].problem if "registry" in reading.unread else None
    unlisted = "registry" not in reading.listings
    may_have_unseen_rules = outage.waiting if outage else unlisted
    if not may_have_unseen_rules:
        return {}

    def waits(member: Entry) -> bool:
        if member in gaps.missing:
            return all(goal.of(owner).restricted for owner in goal.owners(member))
        # A stalled binding's member is to get a copy of the role's denies first.
        return unlisted and any(goal.of(owner).problem for owner in facts.ledger.owners(member))

    return {entry: outage or PROGRESSING for entry in gaps.writes if isinstance(entry, Member) and waits(entry)}


_OBSTACLES = (
    _deletion_unconfirmed,
    _service_unread,
    _failed,
    _service_unlisted,
    _not_read_back,
    _row_unsaved,
    _registry_unread,
)

# What stops a write that widens access


def _widening(facts: Facts, gaps: Gaps) -> list[Entry]:
    """Deleting what the broker is known to lack lets nobody in."""
    reading = facts.reading
    absent = {entry for entry in gaps.surplus if entry not in reading.present and reading.is_current(entry)}
    return [entry for entry in gaps.writes - absent if widens(facts, gaps.action(entry), entry)]


def _object_lost(facts: Facts, gaps: Gaps) -> _Reasons:
    if not (lost := lost_objects(facts, gaps)):
        return {}
    return {entry: holds.for_a_loss(gaps.describe(entry), lost[0].kind) for entry in _widening(facts, gaps)}


def _ledger_incomplete(facts: Facts, gaps: Gaps) -> _Reasons:
    return dict.fromkeys(_widening(facts, gaps), why_unsaved(facts)) if facts.ledger_lacks_rows else {}


def _deletion_unexamined(facts: Facts, gaps: Gaps) -> _Reasons:
    """An object that went before a write was due may turn out to be lost. Later ones hold up nothing."""
    if all(key in facts.deletions for key in gaps.departures.unconfirmed):
        return {}
    examined_at = max(facts.attempt(ConfirmDeletions).began, facts.attempt(ReadCrds).began)
    older = {entry for entry, since in facts.timers.unheld.items() if since <= examined_at}
    older -= facts.timers.turned(gaps.missing, gaps.surplus)
    return {entry: PROGRESSING for entry in _widening(facts, gaps) if entry not in older}


def _loss_not_ruled_out(facts: Facts, gaps: Gaps) -> _Reasons:
    """An object that has entries is gone, and the API server has failed to say whether it is lost."""
    for key in sorted(gaps.departures.unconfirmed):
        problem = facts.deletions[key].problem if key in facts.deletions else None
        if problem and problem.reason == "ApiServerFailed" and key in facts.ledger.rows:
            why = problem._replace(message=f"grants wait, as {key} is gone and {problem.message}")
            return dict.fromkeys(_widening(facts, gaps), why)
    return {}


def _settings_changing(facts: Facts, gaps: Gaps) -> _Reasons:
    """The checks are about to mean something else."""
    is_changing = SETTINGS in facts.running and facts.running[SETTINGS].job is WriteSettings
    return dict.fromkeys(_widening(facts, gaps), PROGRESSING) if is_changing else {}


def _namespace_ending(facts: Facts, gaps: Gaps) -> _Reasons:
    """A deleted object's deny is lifted only once its namespace is known to stay, or has no grants left."""
    deletions = {key: facts.deletions[key] for key in gaps.departures.deleted if key in facts.deletions}
    granting = namespaces_with_objects(
        facts.goal, {key.namespace for key, one in deletions.items() if one.namespace_ends}
    )
    reasons = {}
    for key, deletion in deletions.items():
        if deletion.namespace_ends is None or key.namespace in granting:
            lifts = (one for one in facts.ledger.entries(key) if one in gaps.surplus and widens(facts, "delete", one))
            reasons.update(
                dict.fromkeys(lifts, _NAMESPACE_UNREAD if deletion.namespace_ends is None else _GRANTS_FIRST)
            )
    return reasons


def _role_unconfirmed(facts: Facts, gaps: Gaps) -> _Reasons:
    """If the Role is lost, those who were to take these members' place cannot join."""
    if not any(key.kind == "Role" for key in gaps.departures.unconfirmed):
        return {}
    return dict.fromkeys(filter(gaps.is_leaving, _widening(facts, gaps)), _ROLE_UNCONFIRMED)


_DOUBTS = (
    _object_lost,
    _ledger_incomplete,
    _deletion_unexamined,
    _settings_changing,
    _namespace_ending,
    _role_unconfirmed,
    _loss_not_ruled_out,
)
