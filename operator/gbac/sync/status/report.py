"""All that a decision has to say: each object's status, and the figures for the metrics."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from gbac.resources.objects import KINDS, Key
from gbac.sync.attempts import PROGRESSING
from gbac.sync.goal import Declared, Goal
from gbac.sync.parts import ByObject, Memo
from gbac.sync.reading import SERVICES
from gbac.sync.status.assertions import failing_checks, of_assertion
from gbac.sync.status.connection import entry_counts, of_connection
from gbac.sync.status.deletions import of_deletion
from gbac.sync.status.details import details_by_object
from gbac.sync.status.objects import Case, Conditions, Details, of_object
from gbac.sync.status.outcome import Outcome
from gbac.sync.status.situation import Situation
from gbac.sync.stored import Stored
from gbac.sync.trouble import ledger_trouble

Status = tuple[Stored, Outcome]  # with the object as it was judged
_LONGEST_SILENCE_SECONDS = 30


@dataclass(frozen=True)
class Report:
    statuses: ByObject[Status] = field(default_factory=ByObject)  # of an object that is left out, there is no news
    entries: Mapping[str, int] | None = None  # how many are in each state, if that is known
    failing_checks: int | None = None
    must_retry: bool = False  # whether something has failed


def report(situation: Situation, memo: Memo) -> Report:
    facts, goal = situation.facts, situation.facts.goal
    if situation.trouble is PROGRESSING:
        return Report()
    statuses: dict[Key, Status] = {}
    connection = goal.of(goal.key)
    if connection.stored and connection.live:
        statuses[goal.key] = connection.stored, of_connection(situation)
    if _is_too_busy(situation):
        return Report(ByObject[Status]().changed(statuses))
    conditions = _conditions(situation)
    # The few objects with details are worded anew. All others' statuses come from the memo, below.
    for key, details in details_by_object(situation).items():
        declared = goal.of(key)
        if declared.stored and KINDS[key.kind].has_entries:
            case = Case(key, declared, conditions, details)
            statuses[key] = declared.stored, of_object(case) if declared.live else of_deletion(case, situation)
    for key in goal.assertions:
        if stored := goal.of(key).stored:
            statuses[key] = stored, of_assertion(key, situation)
    parts = {number: memo.call(number, _settled, part, conditions) for number, part in goal.objects.parts.items()}
    everything = ByObject[Status]({number: part for number, part in parts.items() if part}).changed(statuses)
    must_retry = bool(situation.trouble or facts.reading.unread or facts.reading.failed or ledger_trouble(facts))
    if situation.trouble or "acls" not in facts.reading.listings:
        return Report(everything, must_retry=must_retry)
    return Report(everything, entry_counts(situation), failing_checks(facts, situation.checks), must_retry)


def _is_too_busy(situation: Situation) -> bool:
    """Whether the objects' statuses wait for a long run. They would slow it, and most would say Progressing."""
    if not situation.plan.is_one_long_run or _owes_word_of_an_end(situation.facts.goal):
        return False
    return situation.facts.now < min(situation.timers.unheld.values()) + _LONGEST_SILENCE_SECONDS


def _owes_word_of_an_end(goal: Goal) -> bool:
    """Whether an object is being deleted, or has expired and does not say so yet. It waits for no other's writes."""
    ended = (goal.of(key).stored for key in (*goal.absent, *goal.expired))
    return any(stored and (stored.deleting or not stored.has_said_expired) for stored in ended)


def _conditions(situation: Situation) -> Conditions:
    reading = situation.facts.reading
    unread = situation.unread()
    unlisted = frozenset(SERVICES).difference(reading.listings, unread)
    return Conditions(situation.trouble, situation.will_write, unread, unlisted, reading.policy.unenforced)


def _settled(objects: Mapping[Key, Declared], conditions: Conditions) -> dict[Key, Status]:
    """The statuses of these objects, if they have no details."""
    none = Details()
    return {
        key: (declared.stored, of_object(Case(key, declared, conditions, none)))
        for key, declared in objects.items()
        if declared.stored and declared.live and KINDS[key.kind].has_entries
    }
