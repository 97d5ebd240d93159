"""Which job each of the broker's services is to begin. It does one at a time, and three sorts of work take turns.

*Narrowing* is denies and revocations. It goes ahead of other work, but at most four times in a row. *Widening* and
*reading* alternate. So no stream of one sort starves another.
"""

import functools
from collections import defaultdict
from collections.abc import Collection, Iterable
from itertools import chain
from operator import itemgetter

from gbac.policy.entries import BrokerRole, Entry, ServiceName, is_deny, service_of
from gbac.resources.objects import Key
from gbac.sync.facts import Facts, Turns
from gbac.sync.filters import AclFilter
from gbac.sync.gaps import Gaps
from gbac.sync.jobs import ListService, LookUp, Write
from gbac.sync.ownership import may_record
from gbac.sync.plan import Plan
from gbac.sync.proofs import Need
from gbac.sync.reading import service_for
from gbac.sync.schedule import NOW, Due, listing_due
from gbac.sync.shards import PRUNE
from gbac.sync.stuck import has_row, widens

_MOST_OVERTAKINGS = 4
_SENDING_SECONDS = 2  # the rest is then decided anew, so that a proof stays fresh and other work gets a turn
_LONG_RUN_SECONDS = 10  # for a run that has no proof, and that nothing else waits for
_MOST_SEARCHES = 20  # past this many, listing the whole service is quicker


def for_service(
    service: ServiceName, facts: Facts, gaps: Gaps, plan: Plan, needs: Collection[Need], *, hurried: bool
) -> tuple[Due | None, Turns]:
    """The job, and the turns once it has begun. A service is `hurried` if a write is about to be due."""
    last = facts.timers.turns.get(service, Turns())
    if facts.link_lost and service == "acls":
        return None, last
    writes = {entry for entry in plan.step if service_of(entry) == service}
    narrowing = {entry for entry in writes if _is_urgent(gaps, entry)}
    widening = writes - narrowing
    reading = _read(service, facts, gaps, [need for need in needs if service_for(need) == service], hurried)

    wants_to_read = reading.at <= facts.now
    if narrowing and not (widening or wants_to_read):
        return Due(NOW, _write(service, facts, gaps, plan, narrowing)), last
    if narrowing and last.overtaken < _MOST_OVERTAKINGS:
        return Due(NOW, _write(service, facts, gaps, plan, narrowing)), Turns(last.overtaken + 1, last.has_read)
    if widening and (last.has_read or not wants_to_read):
        return Due(NOW, _write(service, facts, gaps, plan, widening)), Turns(has_read=False)
    return reading, Turns(has_read=True)


def _is_urgent(gaps: Gaps, entry: Entry) -> bool:
    """Whether this write makes a deny, or takes a grant away."""
    if entry in gaps.missing:
        return is_deny(entry)
    return not is_deny(entry) and not isinstance(entry, BrokerRole)


def _read(service: ServiceName, facts: Facts, gaps: Gaps, needs: list[Need], hurried: bool) -> Due:
    reading = facts.reading
    listing_at = listing_due(facts, service)
    searches = frozenset(need for need in needs if isinstance(need, AclFilter))
    if len(searches) < len(needs) or len(searches) > _MOST_SEARCHES:
        listing_at = NOW
    if listing_at <= facts.now or service not in reading.listings or service in reading.unread:
        return Due(listing_at, ListService(service))
    entries = {
        one for one in (*reading.unsure, *reading.outdated) if service_of(one) == service and reading.is_readable(one)
    }
    if searches or (entries and not hurried) or any(_decides_a_write(facts, gaps, entry) for entry in entries):
        return Due(NOW, LookUp(service, frozenset(entries), searches))
    return Due(listing_at, ListService(service))


def _decides_a_write(facts: Facts, gaps: Gaps, entry: Entry) -> bool:
    """Whether a write or a row waits until this entry is read. Any other can be read with the next write."""
    owners = gaps.unrecorded.get(entry, ())
    return entry in facts.reading.unsure or not all(may_record(facts, owner, entry) for owner in owners)


def _write(service: ServiceName, facts: Facts, gaps: Gaps, plan: Plan, entries: set[Entry]) -> Write:
    creates, deletes = entries & gaps.missing, entries - gaps.missing
    assert all(has_row(facts, "create", one) for one in creates), "a create has a saved row of an owner that wants it"
    assert all(has_row(facts, "delete", entry) for entry in deletes), "a delete has a row"
    assert not any(entry in facts.goal.wanted for entry in deletes), "no object wants what is deleted"
    any_widens = any(widens(facts, gaps.action(entry), entry) for entry in entries)
    urgent = all(_is_urgent(gaps, entry) for entry in entries)
    in_turn = functools.partial(_in_turn, facts, objects_too=urgent)
    creates_first = bool(deletes) and _longest_wait(facts, plan, creates) > _longest_wait(facts, plan, deletes)
    seconds = _LONG_RUN_SECONDS if plan.is_one_long_run else _SENDING_SECONDS
    return Write(service, in_turn(creates), in_turn(deletes), any_widens, seconds, creates_first)


def _longest_wait(facts: Facts, plan: Plan, entries: Iterable[Entry]) -> float:
    return max((facts.now - plan.unheld[entry] for entry in entries), default=0)


def _in_turn(facts: Facts, entries: Iterable[Entry], *, objects_too: bool) -> list[Entry]:
    """One entry of each namespace, and then the next of each, so that nobody waits for another's long run.

    Within a namespace the latest change goes first, for the same reason. Denies and revocations also take turns by
    object. Grants do not, so that one object after another becomes Ready.
    """
    by_namespace: defaultdict[str, defaultdict[Key, list[Entry]]] = defaultdict(lambda: defaultdict(list))
    for entry in sorted(sorted(entries), key=lambda entry: -facts.timers.unheld.get(entry, facts.now)):
        owner = next(iter(facts.ledger.owners(entry)), PRUNE)
        by_namespace[owner.namespace][owner].append(entry)
    join = _interleaved if objects_too else chain.from_iterable
    return list(_interleaved([list(join(list(by_object.values()))) for by_object in by_namespace.values()]))


def _interleaved(lists: list[list[Entry]]) -> Iterable[Entry]:
    places = ((place, entry) for entries in lists for place, entry in enumerate(entries))
    return (entry for _, entry in sorted(places, key=itemgetter(0)))
