"""What a connection's `prune` revokes, and when. `resources/pruning.py` says which entries it covers.

An entry is *undeclared* if the broker has it, the ledger does not, and no object wants it. One that `prune` covers
waits for `after`, and is then *due*: it gets a row, and is deleted like any other surplus.

The row alone deletes nothing. Each decision works out anew what is due, by timers that last for one term, and releases
every other row. Until it is gone, the entry stays unmanaged for all other purposes. So no tenant can adopt it by way of
the row, and it leaves no tombstone that would delete it again when someone puts it back.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from gbac.policy.entries import BrokerRole, Entry, Member, is_deny
from gbac.policy.evaluator import Identity, Policy
from gbac.resources import pruning
from gbac.resources.checks import Claim
from gbac.resources.connection import ClusterConnection
from gbac.resources.problems import Problem
from gbac.sync.facts import Facts
from gbac.sync.goal import Goal
from gbac.sync.parts import Memo
from gbac.sync.reading import SERVICES, Reading

PRUNE_HELD = "PruneHeld"


@dataclass(frozen=True)
class Pruning:
    covered: Sequence[Entry] = ()  # all that would go
    held: Problem | None = None  # why none does
    due: frozenset[Entry] = frozenset()
    wake_at: float = math.inf
    # The next timers:
    since: Mapping[Entry, float] = field(default_factory=dict)
    declared: frozenset[Entry] = frozenset()


def to_prune(
    facts: Facts, undeclared: Mapping[int, list[Entry]], unrecorded: Iterable[Entry], memo: Memo, *, objects_lost: bool
) -> Pruning:
    """`undeclared` is by part. `unrecorded` has the entries that an object wants and has no row for."""
    connection, reading, timers = facts.goal.connection, facts.reading, facts.timers
    if not (connection and connection.prune) or facts.ledgers is None:
        return Pruning()
    covered: list[Entry] = []
    operator = operator_of(facts.goal.claims.get(facts.goal.key, ()))
    for number, entries in undeclared.items():
        covered += memo.call(number, _covered, connection, entries, reading.policy, operator)
    # What still waits counts towards the limit too, or a whole cluster could go in waves that each stay below it.
    if why := pruning.why_held(connection, len(covered), objects_lost=objects_lost):
        return Pruning(covered, Problem(PRUNE_HELD, why))
    if not facts.applies or facts.ledger_lacks_rows:
        return Pruning(covered)

    # While objects keep arriving for what the broker has, more may be on their way. Each entry counts once.
    declared = frozenset(
        entry
        for entry in (*timers.declared, *unrecorded)
        if facts.is_unmanaged(entry) and not isinstance(entry, BrokerRole)
    )
    running = timers.prunable if declared <= timers.declared else {}
    since = {
        entry: running.get(entry, facts.now)
        for entry in covered
        if (entry in running or reading.is_readable(entry)) and not _awaits_a_deny(facts.goal, entry)
    }
    ends = {entry: began + connection.prune.after_seconds for entry, began in since.items()}
    due = frozenset(entry for entry, end in ends.items() if end <= facts.now and _is_known(reading, entry))
    wake_at = min((end for end in ends.values() if end > facts.now), default=math.inf)
    return Pruning(covered, None, due, wake_at, since, declared)


def operator_of(own_access: Sequence[Claim]) -> Identity | None:
    """Whom the connection logs in as, if that is known. `own_access` are the claims under the connection's key."""
    crowd = own_access[0].crowd if own_access else None
    return crowd.exactly if crowd else None


def _covered(
    connection: ClusterConnection, entries: Collection[Entry], policy: Policy, operator: Identity | None
) -> list[Entry]:
    return [entry for entry in entries if pruning.covers(connection, entry, policy, operator)]


def _awaits_a_deny(goal: Goal, entry: Entry) -> bool:
    """Whether this is a member of a role that an object gives a deny, which the broker does not have yet."""
    return isinstance(entry, Member) and any(map(is_deny, goal.wanted.of_principal(entry.role)))


def _is_known(reading: Reading, entry: Entry) -> bool:
    """Each service is tried first, so that the count is whole. For a member each is read, as any could hold a deny."""
    if isinstance(entry, Member) and any(service in reading.unread for service in SERVICES):
        return False
    return reading.has_tried_all and reading.is_readable(entry)
