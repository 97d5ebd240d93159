"""Who gains and who loses what between two policies, now and after each moment at which an object expires.

It compares the policies now, takes out the entries that expire first, and compares them again, until none is left. A
change that several comparisons in a row find is one period.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gbac.policy.analysis import Budget, Scope, effects, scope_of
from gbac.policy.diff import Change, diff
from gbac.policy.entries import Entry
from gbac.policy.evaluator import Policy
from gbac.policy.overlap import Overlaps
from gbac.resources.declarations import Declarations
from gbac.resources.ends import ends_of

_Expiring = tuple[float, int, Entry, str]  # the moment, the side, and an entry with its source


class Period(NamedTuple):
    change: Change
    start: float | None = None  # None for now
    end: float | None = None


def changes(old: Declarations, new: Declarations) -> list[Period]:
    policies = old.policy, new.policy
    redated = {entry for entry, _ in ends_of(old).items() ^ ends_of(new).items()}
    changed = effects((_entries(old) ^ _entries(new)) | redated, *policies)
    outermost, overlaps = _outermost(map(scope_of, changed)), Overlaps(changed)
    # Each part of the names is followed through its own moments, so that many expiries do not multiply.
    expiring: defaultdict[Scope, set[_Expiring]] = defaultdict(set)
    for side, declared in enumerate((old, new)):
        for key, compiled in declared.compiled.items():
            if (end := declared.resources[key].expires) is not None:
                for entry in compiled.entries:
                    touched = {scope_of(other) for acl in effects([entry], *policies) for other in overlaps.of(acl)}
                    for scope in touched:
                        expiring[outermost[scope]].add((end, side, entry, compiled.source))
    parts: defaultdict[Scope | None, set[Scope]] = defaultdict(set)
    for scope, outer in outermost.items():
        parts[outer if outer in expiring else None].add(scope)
    budget = Budget(times=100)  # nobody is kept waiting here as in admission
    found = (
        one
        for outer, scopes in parts.items()
        for one in _periods(policies, scopes, expiring[outer] if outer else (), budget)
    )
    return sorted(found, key=lambda one: (one.change, one.start or 0))


def _entries(declared: Declarations) -> set[Entry]:
    return {entry for compiled in declared.compiled.values() for entry in compiled.entries}


def _outermost(scopes: Iterable[Scope]) -> dict[Scope, Scope]:
    """For each scope, the widest of them that holds it."""
    found, outer = {}, None
    for scope in sorted(set(scopes), key=lambda it: (it.resource_type, it.name, it.pattern == "literal")):
        if not (outer and outer.holds(scope)):
            outer = scope
        found[scope] = outer
    return found


def _periods(
    policies: tuple[Policy, Policy], scopes: set[Scope], expiring: Iterable[_Expiring], budget: Budget
) -> Iterator[Period]:
    """The changes within some scopes. It takes what expires out of the policies, and puts it back at the end."""
    leaving: dict[float | None, list[_Expiring]] = {None: []}  # by moment, in order; None is now
    for one in sorted(expiring, key=lambda one: one[0]):
        leaving.setdefault(one[0], []).append(one)
    running: dict[object, Period] = {}
    for moment, gone in leaving.items():
        for _, side, entry, source in gone:
            policies[side].remove(entry, source)
        current = {change[:-1]: change for change in diff(*policies, scopes, budget)}  # the example may differ
        yield from (period._replace(end=moment) for key, period in running.items() if key not in current)
        running = {key: running.get(key) or Period(change, moment) for key, change in current.items()}
    for _, side, entry, source in itertools.chain.from_iterable(leaving.values()):
        policies[side].add(entry, source)
    yield from running.values()
