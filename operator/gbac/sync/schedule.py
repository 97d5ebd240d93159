"""Which job each worker is to begin, other than the broker's services; those are in `turns.py`.

Each function names a worker's next job and the moment when it is due. A job that is not due yet sets the time to wake.
"""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

from gbac.resources.objects import Key
from gbac.sync import holds, proofs, verdicts
from gbac.sync.attempts import NEVER, Attempt
from gbac.sync.checks import Check, Checks
from gbac.sync.facts import SLOW_SECONDS, Facts
from gbac.sync.gaps import Gaps
from gbac.sync.jobs import (
    ConfirmDeletions,
    DeleteLedger,
    Job,
    JudgeChecks,
    ListObjects,
    LoadLedgers,
    OpenBroker,
    ReadCrds,
    ReadSettings,
    SaveLedger,
    Write,
    WriteSettings,
)
from gbac.sync.ledger import Ledger
from gbac.sync.plan import Plan
from gbac.sync.proofs import Need
from gbac.sync.reading import SETTINGS, service_for

NOW = -math.inf
_REOPEN_SECONDS = 0.25  # after a broker has dropped its connection
_HELD_DELETION_SECONDS = 5  # how often a held deletion's namespace is read, in case that is being deleted too


@dataclass(frozen=True)
class Due:
    at: float
    job: Job


def first_of(*choices: Due) -> Due:
    """The job that is due soonest."""
    return min(choices, key=lambda due: due.at)


def _after_a_failure(attempt: Attempt) -> float:
    """When a job that is needed may begin: now, unless its last attempt failed."""
    return attempt.retry_at if attempt.problem else NOW


def _at_a_resync(facts: Facts, last: Attempt) -> float:
    """When a job that is repeated at each resync is due. An edit of the connection makes it due at once."""
    return NOW if facts.reconfigured_at > last.began else last.due_at(facts.resync_seconds)


def for_objects(facts: Facts) -> Due | None:
    return Due(_after_a_failure(facts.attempt(ListObjects)), ListObjects()) if facts.objects_in_doubt else None


def for_broker(facts: Facts) -> Due | None:
    """The Secrets are read again at each resync, and after a call fails, as they may have been replaced."""
    if not facts.goal.connection or facts.ledgers is None:
        return None
    last = facts.attempt(OpenBroker)
    moments = [_at_a_resync(facts, last)]
    moments += [failed.retry_at for failed in facts.reading.unread.values() if failed.ended > last.began]
    if facts.link_lost and not last.problem:
        moments.append(last.ended + _REOPEN_SECONDS)
    return Due(min(moments), OpenBroker())


def for_ledger(facts: Facts, next_ledger: Ledger | None) -> Due:
    """Read the ledgers, delete one that was taken over, or save `next_ledger`, which is None if nothing is new."""
    loading = facts.attempt(LoadLedgers)
    if facts.ledgers is None or facts.saving:  # what became of the last save is not known
        return Due(_after_a_failure(loading), LoadLedgers())
    upkeep = Due(_at_a_resync(facts, loading), LoadLedgers())
    if facts.ledger_to_take_over and not facts.ledger_lacks_rows:
        deleting = Due(_after_a_failure(facts.attempt(DeleteLedger)), DeleteLedger(facts.ledger_to_take_over))
        upkeep = first_of(deleting, upkeep)
    saving = facts.attempt(SaveLedger)
    # A reading that keeps failing takes turns with the saves, so that it does not shut them out.
    is_its_turn = loading.began < saving.began or not loading.problem
    if not next_ledger or (upkeep.at <= facts.now and is_its_turn):
        return upkeep
    moment = NOW if facts.edited_at > saving.began else _after_a_failure(saving)
    return first_of(Due(moment, SaveLedger(next_ledger)), upkeep)


def for_deletions(facts: Facts, gaps: Gaps, plan: Plan) -> Due | None:
    """A new deletion is examined at once, and every one again at each resync."""
    if facts.ledgers is None or facts.objects_in_doubt:
        return None
    ledger, deletions = facts.ledger, facts.deletions
    leaving = frozenset(key for key in facts.goal.absent if key in ledger.rows or key in facts.goal.claims)
    leaving -= gaps.departures.orphans.keys()
    reading_crds, confirming = facts.attempt(ReadCrds), facts.attempt(ConfirmDeletions)
    resync = Due(_at_a_resync(facts, reading_crds), ReadCrds(leaving))
    if resync.at <= facts.now:
        return resync
    if new := leaving - deletions.keys():
        return Due(NOW, ConfirmDeletions(new))
    choices = [resync]
    if undecided := frozenset(key for key in leaving if deletions[key].is_undecided):
        last = max(confirming, reading_crds, key=lambda attempt: attempt.ended)
        choices.append(Due(last.retry_at, ConfirmDeletions(undecided)))
    if held := leaving & _with_held_deletes(facts, gaps, plan):
        choices.append(Due(confirming.ended + _HELD_DELETION_SECONDS, ConfirmDeletions(held)))
    return first_of(*choices)


def _with_held_deletes(facts: Facts, gaps: Gaps, plan: Plan) -> set[Key]:
    """The objects that still exist, and one of whose deletes is held back."""
    held = (entry for entry in gaps.surplus if entry in plan.held and holds.is_held(plan.held[entry]))
    return {owner for entry in held for owner in facts.ledger.owners(entry) if facts.goal.of(owner).stored}


def listing_due(facts: Facts, service: str) -> float:
    """When all of a service, or the settings, are to be read again."""
    reading = facts.reading
    if service in reading.unread:
        return _at_a_resync(facts, reading.unread[service])
    retries = (failed.retry_at for name, failed in reading.unread.items() if service_for(name) == service)
    return min(_at_a_resync(facts, reading.listings.get(service, NEVER)), min(retries, default=math.inf))


def for_settings(facts: Facts, plan: Plan, needs: Collection[Need]) -> Due:
    """Managed settings are written once after each reading that shows others."""
    write, last_read = plan.settings, facts.reading.listed_at(SETTINGS)
    if write and may_write_settings(facts, plan) and not settings_needs(facts, plan):
        return Due(NOW, WriteSettings(write.oidc))
    if SETTINGS in needs or (write and facts.reconfigured_at > last_read):
        return Due(NOW, ReadSettings())
    return Due(listing_due(facts, SETTINGS), ReadSettings())


def may_write_settings(facts: Facts, plan: Plan) -> bool:
    """Whether the managed settings may go now. No other write may be changing the broker that they were judged by."""
    is_writing = plan.ready or any(running.job is Write for running in facts.running.values())
    untried = facts.attempt(WriteSettings).began < facts.reading.listed_at(SETTINGS)
    return bool(plan.settings and not plan.settings.held and untried and not is_writing)


def settings_ready_since(facts: Facts, plan: Plan) -> float | None:
    """Since when the managed settings have lacked nothing but their proof."""
    if not may_write_settings(facts, plan):
        return None
    return facts.now if facts.timers.settings_ready is None else facts.timers.settings_ready


def settings_needs(facts: Facts, plan: Plan) -> set[Need]:
    """What the proof of the managed settings has yet to read."""
    since = settings_ready_since(facts, plan)
    if since is None or not plan.settings:
        return set()
    return proofs.unread_since(facts.reading, plan.settings.needs, since)


def for_verdicts(facts: Facts, gaps: Gaps, checks: Checks) -> Due | None:
    """Work out the verdicts that are not known.

    A term's first revocations get a start, so that they are made even if judging fails and ends every term.
    """
    if "acls" not in facts.reading.listings:
        return None
    answers = facts.reading.answers
    unjudged: defaultdict[str, list[Check]] = defaultdict(list)
    for key, claims in facts.goal.claims.items():
        if key in facts.goal.assertions:
            phases = (check for claim in claims for check in checks[claim])
            unjudged[key.namespace] += [check for check in phases if not verdicts.is_judged(answers, check)]
    turns = [own for own in unjudged.values() if own]
    gives_way = gaps.surplus and facts.attempt(JudgeChecks) is NEVER
    moment = facts.reading.listings["acls"].ended + SLOW_SECONDS if gives_way else NOW
    return Due(moment, JudgeChecks(turns)) if turns else None
