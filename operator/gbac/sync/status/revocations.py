"""How long each revocation has been owed, which a metric shows."""

from collections.abc import Hashable, Iterable
from functools import cache

from gbac.resources.objects import Key
from gbac.sync.departures import EntryTest, stated_by
from gbac.sync.facts import Facts
from gbac.sync.gaps import Gaps


def owed_since(facts: Facts, gaps: Gaps) -> dict[Hashable, float]:
    """Each revocation that is owed, with the time of the first decision that found it so."""
    owed: Iterable[Hashable] = gaps.surplus
    if facts.ledgers is None:  # a deletion is all that there is to go by
        owed = facts.goal.absent
    elif not facts.goal.connection:  # it is not known how the cluster stores roles
        states = cache(lambda owner: _stated_by(facts, owner))
        owed = (entry for entry in gaps.surplus if not all(states(one)(entry) for one in facts.ledger.owners(entry)))
    return {debt: facts.timers.owed.get(debt, facts.now) for debt in owed}


def _stated_by(facts: Facts, owner: Key) -> EntryTest:
    """Says for which of its rows the owner's spec still asks."""
    declared = facts.goal.of(owner)
    if declared.stored and declared.live:
        return stated_by(declared.stored.resource, facts.time_of_day)
    return lambda _: False
