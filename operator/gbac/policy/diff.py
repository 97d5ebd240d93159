"""Who gains and who loses what between two policies, in as few lines as say all of it.

The analysis yields the classes of names from the top down, with the points at which someone gains. Those points become
*effects*, such as "Read, but not from this host". A line begins at the class where a principal first has an effect, and
lists as exceptions the classes under it where the effect ends. Last, lines that differ only in operation are joined.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Literal, NamedTuple

from gbac.policy.analysis import (
    ANYONE,
    Budget,
    Comparison,
    Crowd,
    Gainers,
    Point,
    Scope,
    Side,
    concrete,
    identity_with,
    partners,
)
from gbac.policy.entries import OPERATIONS, USER, Operation, describe_resource
from gbac.policy.evaluator import Policy, Request
from gbac.text import printable

_MOST_NAMED = 3
_STEPS_A_LINE = 50


class Change(NamedTuple):
    """One line of a diff."""

    direction: Literal["gains", "loses"]
    principal: str  # `User:*` is everyone
    together_with: tuple[str, ...]  # if any: only those who also have one of these principals
    operations: tuple[Operation, ...]
    scope: Scope
    except_scopes: tuple[Scope, ...]
    only_hosts: tuple[str, ...]
    except_hosts: tuple[str, ...]
    example: Request

    def __str__(self) -> str:
        who = "everyone" if self.principal == "User:*" else printable(self.principal)
        if self.together_with:
            who += f" (if also {printable(_some(self.together_with, 'or'))})"
        text = f"{who} {self.direction} {', '.join(self.operations)} on {describe_scope(self.scope)}"
        if self.except_scopes:
            text += f", except {_some([*map(describe_scope, self.except_scopes)], 'and')}"
        if self.only_hosts:
            text += f", from {_some(self.only_hosts, 'and')}"
        if self.except_hosts:
            text += f", but not from {_some(self.except_hosts, 'or')}"
        return text


class _Effect(NamedTuple):
    """What happens to some principals in one class of names."""

    together_with: tuple[str, ...]
    operation: Operation
    only_hosts: tuple[str, ...]
    except_hosts: tuple[str, ...]


@dataclass(frozen=True)
class _Line:
    """Where one principal has one effect: in a class and all under it, but for the exceptions."""

    example_name: str
    exceptions: list[Scope]


def describe_scope(scope: Scope) -> str:
    if (scope.pattern, scope.name) == ("prefixed", ""):
        return f"every {scope.resource_type}"
    return describe_resource(scope.resource_type, scope.name, scope.pattern)


def _some(names: Sequence[str], word: str) -> str:
    """The first few names, as in "a, b, c and 7 more"."""
    if len(names) > _MOST_NAMED + 1:
        names = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED} more"]
    if len(names) == 1:
        return names[0]
    return f"{', '.join(names[:-1])} {word} {names[-1]}"


def diff(old: Policy, new: Policy, scopes: Collection[Scope], budget: Budget) -> list[Change]:
    """The changes within `scopes`, which must hold every entry that differs. Superusers are left out."""
    return [*_changes("gains", old, new, scopes, budget), *_changes("loses", new, old, scopes, budget)]


def _changes(
    direction: Literal["gains", "loses"], without: Policy, having: Policy, scopes: Collection[Scope], budget: Budget
) -> list[Change]:
    """What the policy `having` lets in, and the policy `without` does not."""
    joined: dict[object, Change] = {}  # by all but their operations
    for (principal, effect, scope), line in _lines(without, having, scopes, budget).items():
        together_with, operation, only_hosts, except_hosts = effect
        exceptions = tuple(line.exceptions)
        key = principal, together_with, only_hosts, except_hosts, scope, exceptions
        if key in joined:
            operations = sorted([*joined[key].operations, operation], key=OPERATIONS[scope.resource_type].index)
            joined[key] = joined[key]._replace(operations=tuple(operations))
        else:
            who = identity_with({principal, *together_with[:1]} - {ANYONE})
            host = only_hosts[0] if only_hosts else ""
            request = Request(who, operation, scope.resource_type, line.example_name, host)
            example = concrete(request, Crowd(), without, having)
            joined[key] = Change(
                direction, principal, together_with, (operation,), scope, exceptions, only_hosts, except_hosts, example
            )
    return sorted(joined.values())


def _lines(
    without: Policy, having: Policy, scopes: Collection[Scope], budget: Budget
) -> dict[tuple[str, _Effect, Scope], _Line]:
    """A line for each principal and effect, at each class where it differs from the prefix above."""
    lines: dict[tuple[str, _Effect, Scope], _Line] = {}
    above: list[tuple[Scope, dict[_Effect, set[str]]]] = []  # the classes around the present one, outermost first

    def beginning(principal: str, effect: _Effect) -> Scope:
        """The class from which an inherited effect has held without a break."""
        start = len(above) - 1
        while start and principal in above[start - 1][1].get(effect, ()):
            start -= 1
        return above[start][0]

    for scope, name, points in Comparison(Side(without), Side(having), budget).walk(scopes):
        while above and not above[-1][0].holds(scope):
            above.pop()
        inherited = above[-1][1] if above else {}
        here = _effects(points, budget)
        for effect, principals in inherited.items():
            for principal in principals.difference(here.get(effect, ())):  # the effect ends here
                budget.spend(len(above))
                lines[principal, effect, beginning(principal, effect)].exceptions.append(scope)
        for effect, principals in here.items():
            for principal in principals.difference(inherited.get(effect, ())):  # the effect begins here
                budget.spend(_STEPS_A_LINE)
                lines[principal, effect, scope] = _Line(name, [])
        above.append((scope, here))
    return lines


def _effects(points: list[Point], budget: Budget) -> dict[_Effect, set[str]]:
    """The principals that have each effect in one class of names."""
    # By operation and the principals that are needed as well, then by host.
    found: defaultdict[tuple[Operation, tuple[str, ...]], dict[str, Set[str]]] = defaultdict(dict)
    for point in points:
        budget.spend(len(point.gainers.lifted) + len(point.gainers.allowed) // 4)
        for together_with, principals in _by_partners(point.gainers):
            by_host = found[point.operation, together_with]
            by_host[point.host] = by_host[point.host] | principals if point.host in by_host else principals
    host_classes = {point.operation: point.hosts for point in points}
    effects: defaultdict[_Effect, set[str]] = defaultdict(set)
    for (operation, together_with), by_host in found.items():
        for hosts, alike in _by_hosts(by_host, budget).items():
            for only_hosts, except_hosts in _host_lines(hosts, host_classes[operation]):
                effects[_Effect(together_with, operation, only_hosts, except_hosts)].update(alike)
    return effects


def _by_partners(gainers: Gainers) -> Iterator[tuple[tuple[str, ...], Set[str]]]:
    """The principals that gain, each set with those of which they need one as well."""
    yield (), gainers.alone
    users = {principal for principal in gainers.lifted if principal.startswith(USER)}
    allowed = sorted(gainers.allowed)
    for alike in (users, gainers.lifted - users):  # all users can have the same partners, and so can all groups
        if alike and (together_with := tuple(partners(min(alike), allowed))):
            yield together_with, alike


def _by_hosts(by_host: Mapping[str, Set[str]], budget: Budget) -> Mapping[frozenset[str], Iterable[str]]:
    """The principals that gain from exactly these classes of hosts."""
    if len(by_host) == 1:
        return {frozenset(by_host): principals for principals in by_host.values() if principals}
    hosts_of: defaultdict[str, list[str]] = defaultdict(list)
    for host, principals in by_host.items():
        budget.spend(len(principals))
        for principal in principals:
            hosts_of[principal].append(host)
    alike: defaultdict[frozenset[str], list[str]] = defaultdict(list)
    for principal, hosts in hosts_of.items():
        alike[frozenset(hosts)].append(principal)
    return alike


def _host_lines(
    hosts: Set[str], classes: Mapping[str, str | None]
) -> Iterator[tuple[tuple[str, ...], tuple[str, ...]]]:
    """Some classes of hosts, as pairs of "from" and "but not from". A class within an exception begins a new pair.

    `classes` has every class, with the one around it. The empty name is the class of all other addresses.
    """

    def outermost(host: str) -> str:
        """The widest of `hosts` around this one, with none of the others between them."""
        while (outer := classes[host]) in hosts:
            host = str(outer)
        return host

    exceptions: dict[str, list[str]] = {outermost(host): [] for host in sorted(hosts)}
    for host, outer in classes.items():
        if host not in hosts and outer in hosts:
            exceptions[outermost(str(outer))].append(host)
    without_exception = sorted(host for host, excepted in exceptions.items() if host and not excepted)
    if without_exception:
        yield tuple(without_exception), ()
    for host, excepted in exceptions.items():
        if not host:
            yield (), tuple(excepted)
        elif excepted:
            yield (host,), tuple(excepted)
