"""How long each revocation has been owed, which a metric shows."""

from collections.abc import Hashable, Iterable

from gbac.policy.entries import Entry
from gbac.sync.departures import stated_by
from gbac.sync.facts import Facts
from gbac.sync.gaps import Gaps


def owed_since(facts: Facts, gaps: Gaps) -> dict[Hashable, float]:
    """Each revocation that is owed, with the time of the first decision that found it so."""
    owed: Iterable[Hashable] = gaps.surplus
    if facts.ledgers is None:  # a deletion is all that there is to go by
        owed = facts.goal.absent
    elif not facts.goal.connection:  # it is not known how the cluster stores roles
        owed = (entry for entry in gaps.surplus if not _is_still_stated(facts, entry))
    return {debt: facts.timers.owed.get(debt, facts.now) for debt in owed}


def _is_still_stated(facts: Facts, entry: Entry) -> bool:
    """Whether the spec of each of its owners still asks for the entry."""
    owners = [facts.goal.of(owner) for owner in facts.ledger.owners(entry)]
    return all(one.stored and one.live and stated_by(one.stored.resource, facts.time_of_day)(entry) for one in owners)
