"""All that `ClusterState` keeps up one change at a time is a cache. This compares it with a rebuild."""

from collections import Counter
from collections.abc import Iterable, Iterator

from gbac.policy.entries import BrokerRole, Entry, role_of
from gbac.policy.evaluator import Policy
from gbac.resources.objects import compile_order
from gbac.sync.reading import ON_BROKER
from gbac.sync.state import FOREIGN, ClusterState

_Found = Iterator[str | None]


def differences(state: ClusterState) -> _Found:
    """Names each part that differs. It yields None often, so that the caller can pause.

    The state must have absorbed all changes, and must not change meanwhile. It builds one part at a time.
    """
    yield from _of_objects(state)
    yield from _of_broker(state)
    rows, holders = state.ledger.rows, state.ledger.holders
    for key, entries in rows.items():
        yield None if all(key in holders.get(entry, ()) for entry in entries) else "the index of the ledger"
    if sum(map(len, rows.values())) != sum(map(len, holders.values())) or not all(holders.values()):
        yield "the index of the ledger"


def _of_objects(state: ClusterState) -> _Found:
    declared = state.declared
    fresh = state.blank_declarations(state.key.name, declared.now)
    for key, end in declared.expired.items():
        fresh.recall_expiry(key, end)
    # An invalid connection leaves the limits of the last valid one in force, so then there is nothing to rebuild from.
    if state.key in declared.resources and not declared.connection:
        return
    for key in sorted(state.objects, key=compile_order):
        if stored := state.stored(key, live=True):
            fresh.put(key, stored.resource)
        yield None
    yield from _fill(fresh.policy, filter(fresh.counts, list(state.foreign)), FOREIGN)
    fresh.recompile(None)
    if fresh.resources != declared.resources or fresh.compiled != declared.compiled:
        yield "the compiled objects"
    demand: Counter[Entry] = Counter()
    for key in fresh.resources:
        demand.update(wanted := fresh.on_broker(key))
        yield "the entries that an object wants" if wanted != state.ours.wanted.get(key, frozenset()) else None
    if demand.items() != state.ours.demand.items():
        yield "the count of objects that want each entry"
    if not declared.policy.same_as(fresh.policy):
        yield "the declared policy"


def _of_broker(state: ClusterState) -> _Found:
    reading, policy = state.reading, Policy()
    yield from _fill(policy, list(reading.present), ON_BROKER)
    if not reading.policy.same_as(policy):
        yield "the broker's policy"
    ruling = [entry for entry in reading.present if not isinstance(entry, BrokerRole)]
    if state.foreign != {entry for entry in ruling if entry not in state.ledger.holders}:
        yield "the foreign entries"
    on_roles = {(role, entry) for role, entries in reading.on_role.items() for entry in entries}
    if on_roles != {(role, entry) for entry in ruling if (role := role_of(entry))}:
        yield "the index of roles"


def _fill(policy: Policy, entries: Iterable[Entry], source: str) -> Iterator[None]:
    for entry in entries:
        policy.add(entry, source)
        yield None
