"""Exact claims about everyone and every name.

Literals and prefixes cut the names into finitely many classes, and named addresses do the same to hosts, so one point
of each class settles all of it. At a point, access depends only on which principals are allowed and which are denied.
If anyone gains access there, so does someone with at most two principals beyond those that they must have: one that
allows, and one whose deny was lifted. Checks and diffs are both this one question: who gains?

The classes are walked as a tree. Rules add up on the way down, so under a prefix where nothing has opened, only a
pattern that opens something itself needs a look, and under one where the whole crowd is denied, none does.
"""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from gbac.policy.entries import (
    COVERED,
    GROUP,
    OPERATIONS,
    USER,
    WILDCARD,
    Acl,
    Entry,
    Member,
    Operation,
    Permission,
    ResourceType,
)
from gbac.policy.evaluator import Identity, Kind, Pattern, Policy, Reach, Request, applies_from
from gbac.policy.hosts import address_in, host_classes, is_range
from gbac.policy.index import covering
from gbac.policy.scopes import Scope as Scope
from gbac.policy.scopes import narrower, outermost, witness
from gbac.policy.scopes import scope_of as scope_of
from gbac.tuples import unpacks_to

ANYONE = USER + WILDCARD
BUDGET = 2_000_000  # steps, each about the time that it takes to look at one rule
_PRINCIPALS_A_STEP = 16  # whole sets are compared at once
_STEPS_A_POINT = 20
# Which ACLs from a range of addresses a broker ignores.
Ignored = tuple[Permission, ...]
EITHER_BROKER: tuple[Ignored, ...] = ((), ("allow", "deny"))


class TooComplex(Exception):
    pass


class Budget:
    def __init__(self, times: int = 1) -> None:
        self.left = self._whole = times * BUDGET

    def spend(self, steps: int) -> None:
        self.left -= steps
        if self.left < 0:
            remedy = "narrow the checks' prefixes, or split the change"
            raise TooComplex(f"the analysis needs more than {self._whole:,} steps; {remedy}")


@dataclass(frozen=True)
class Crowd:
    """Exactly one identity, or everyone who has the `required` principals and none of the `excluded`.

    The second kind leaves superusers out.
    """

    exactly: Identity | None = None
    required: frozenset[str] = frozenset()
    excluded: frozenset[str] = frozenset()


class Holders(NamedTuple):
    """The users and groups that are allowed and denied at one point, directly or through a role."""

    allows: Collection[str] = frozenset()
    denies: Collection[str] = frozenset()

    def admit(self, principals: Collection[str]) -> bool:
        return any(one in self.allows for one in principals) and not any(one in self.denies for one in principals)


NOBODY = Holders()
EVERYBODY = Holders(allows=frozenset({ANYONE}))


class Side(NamedTuple):
    """A policy as a crowd meets it, or a fixed answer for all."""

    policy: Policy | Holders
    crowd: Crowd = Crowd()


@unpacks_to(4)
class Gain(NamedTuple):
    scope: Scope  # the class of names
    request: Request  # one member of it; an empty user or host is one that nothing names
    principals: tuple[str, ...]  # what the identity needs, beyond being in the crowd
    hosts: Sequence[str]  # all that were tried for this name
    ignored: Ignored = ()


class Gainers(NamedTuple):
    """The smallest sets of principals with which a member of the crowd gains. `User:*` alone is all of the crowd."""

    alone: Set[str] = frozenset()
    lifted: Set[str] = frozenset()  # each of these gains along with any of `allowed`, but nobody is two users
    allowed: Set[str] = frozenset()


class Point(NamedTuple):
    """An operation and a class of hosts for which someone gains, within one class of names."""

    operation: Operation
    host: str
    hosts: Mapping[str, str | None]  # all the classes, each with the one around it
    ignored: Ignored
    gainers: Gainers


def effects(entries: Iterable[Entry], *policies: Policy) -> set[Acl]:
    """The ACLs whose reach changes when these entries come or go."""
    entries = list(entries)
    roles = {entry.role for entry in entries if isinstance(entry, Member)}
    through_roles = (acl for policy in policies for role in roles for acl in policy.acls_of_role(role))
    return {*(entry for entry in entries if isinstance(entry, Acl)), *through_roles}


def classes(scopes: Iterable[Scope], policies: list[Policy], budget: Budget) -> Iterator[tuple[Scope, str]]:
    """Each class of names within the scopes, with a name from it. A prefix comes before what lies under it."""
    for top in outermost(scopes):
        within = narrower(top, policies)
        budget.spend(1 + len(within))
        for scope in (top, *(Scope(top[0], "literal" if literal else "prefixed", name) for name, literal in within)):
            if (name := witness(scope, policies)) is not None:
                yield scope, name


def gains(
    before: Side,
    after: Side,
    scopes: Iterable[Scope],
    budget: Budget,
    operations: Sequence[Operation] = ("All",),
    host: str = WILDCARD,
    brokers: Sequence[Ignored] = EITHER_BROKER,
) -> Iterator[Gain]:
    """Every way in which someone in the crowd is denied before and allowed after. Swap the sides for losses."""
    for scope, name, points in Comparison(before, after, budget, operations, host, brokers).walk(scopes):
        for operation, address, hosts, ignored, (alone, lifted, allowed) in points:
            singles = (() if one == ANYONE else (one,) for one in _in_order(alone))
            pairs = ((first, second) for first in _in_order(lifted) for second in partners(first, _in_order(allowed)))
            for principals in itertools.chain(singles, pairs):
                budget.spend(_STEPS_A_POINT)
                who = after.crowd.exactly or identity_with({*after.crowd.required, *principals})
                yield Gain(scope, Request(who, operation, scope[0], name, address), principals, [*hosts], ignored)


def _in_order(principals: Set[str]) -> Iterator[str]:
    """Most callers stop at the first, so the rest are sorted only on demand."""
    if principals:
        yield min(principals)
        yield from sorted(principals)[1:]


def partners(principal: str, others: Iterable[str]) -> Iterable[str]:
    """Those that one person can have along with it."""
    return (other for other in others if not other.startswith(USER)) if principal.startswith(USER) else others


class _Level(NamedTuple):
    """The ACLs on one pattern."""

    before: Reach
    after: Reach
    opened: Reach  # whom an allow newly reaches, and whom a deny reaches no longer


class _State(IntEnum):
    """What holds at a class, and so which of the patterns under it need a look."""

    DENIED = 0  # the whole crowd is denied: none
    UNCHANGED = 1  # nothing has opened: those that open something
    LIFTED = 2  # a deny has let someone go, but nobody is allowed: those with an allow too
    GAINED = 3  # all


_NO_REACH: Reach = {}


class Comparison:
    """Two sides, compared for some operations and hosts.

    Unless the broker is known to enforce ranges of addresses, a gain counts if it comes about on any of `brokers`.
    """

    def __init__(
        self,
        before: Side,
        after: Side,
        budget: Budget,
        operations: Sequence[Operation] = ("All",),
        host: str = WILDCARD,
        brokers: Sequence[Ignored] = EITHER_BROKER,
    ) -> None:
        self._sides, self._budget, self._operations, self._host = (before, after), budget, operations, host
        self._policies = [side.policy for side in self._sides if isinstance(side.policy, Policy)]
        self._brokers = [()] if all(policy.enforces_ranges for policy in self._policies) else brokers
        self._rules = {rule for rule, covered in COVERED.items() if "All" in operations or covered & {*operations}}
        self._saying = covering(operations)
        self._common = {ANYONE, *after.crowd.required}  # the principals that all of the crowd have
        superusers = (USER + name for policy in self._policies for name in policy.superusers)
        self._barred = {ANYONE, *after.crowd.excluded, *superusers}
        self._outer: dict[Pattern, _Level] = {}

    def walk(self, scopes: Iterable[Scope]) -> Iterator[tuple[Scope, str, list[Point]]]:
        """Each class with a gain, and each right under one such, with a name from it. A prefix comes first."""
        for top in outermost(scopes):
            yield from self._walk(top)

    def _walk(self, top: Scope) -> Iterator[tuple[Scope, str, list[Point]]]:
        kind = top.resource_type
        before, after = (_Reader(side, kind, self._budget) for side in self._sides)
        levels = [self._level(before.everywhere, after.everywhere)]
        for pattern in sorted({pattern for policy in self._policies for pattern in policy.patterns_over(*top)}):
            if pattern not in self._outer:
                self._outer[pattern] = self._level(before.reach(pattern), after.reach(pattern))
            levels.append(self._outer[pattern])
        state, name, points = self._judge(top, levels)
        if name is not None:
            yield top, name, points
        above = [(top.name, levels, state)]
        within = narrower(top, self._policies, self._saying) if state != _State.DENIED else []
        self._budget.spend(len(within))
        for stem, literal in within:
            while not stem.startswith(above[-1][0]):
                above.pop()
            _, levels, state = above[-1]
            if state == _State.DENIED:
                continue
            pattern = kind, "literal" if literal else "prefixed", stem
            level = self._level(before.reach(pattern), after.reach(pattern))
            if level.opened or state == _State.GAINED or (state == _State.LIFTED and self._allows(level.after)):
                state, name, points = self._judge(scope := Scope(*pattern), [*levels, level])
                if name is not None:
                    yield scope, name, points
            if not literal:
                above.append((stem, [*levels, level], state))

    def _allows(self, reach: Reach) -> bool:
        return any(rule[0] == "allow" and rule[:2] in self._rules for rule in reach)

    def _level(self, before: Reach, after: Reach) -> _Level:
        opened: dict[Kind, Set[str]] = {}
        for permission, more, fewer in (("allow", after, before), ("deny", before, after)) if before != after else ():
            for rule, reached in more.items():
                if rule[0] == permission and rule[:2] in self._rules:
                    new = reached - fewer[rule] if rule in fewer else reached
                    opened |= {rule: new} if new else {}
        return _Level(before, after, opened)

    def _judge(self, scope: Scope, levels: list[_Level]) -> tuple[_State, str | None, list[Point]]:
        states, points = [_State.DENIED], []
        rules = {rule for level in levels for rule in (*level.before, *level.after)}
        opened = {operation for level in levels for rule in level.opened for operation in COVERED[rule[:2]]}
        for operation in OPERATIONS[scope.resource_type] if "All" in self._operations else self._operations:
            if operation not in opened and len(self._common) == 1:  # a required group is often denied, which saves more
                states.append(_State.UNCHANGED)
                continue
            named = {host for permission, own, host in rules if operation in COVERED[permission, own]}
            hosts = host_classes(named) if self._host == WILDCARD else {self._host: None}
            for host, ignored in itertools.product(hosts, self._brokers if any(map(is_range, named)) else [()]):
                self._budget.spend(_STEPS_A_POINT + len(rules))
                applying = [
                    rule
                    for rule in rules
                    if operation in COVERED[rule[:2]] and applies_from(rule[0], rule[2], host, ignored)
                ]
                state, gainers = self._gainers(levels, applying)
                states.append(state)
                if gainers.alone or (gainers.lifted and gainers.allowed):
                    points.append(Point(operation, host, hosts, ignored, gainers))
        self._budget.spend(_STEPS_A_POINT)
        name = witness(scope, self._policies, self._saying)
        # A class without a name is not reported, so those under it must be.
        return _State.GAINED if points or name is None else max(states), name, points

    def _gainers(self, levels: list[_Level], rules: list[Kind]) -> tuple[_State, Gainers]:
        """The state if nobody gains, and who does. Until someone is about to, it works on the differences alone."""
        allows, denies = ([rule for rule in rules if rule[0] == permission] for permission in ("allow", "deny"))
        before, after, opened = zip(*levels, strict=True)
        denied = [reach[rule] for rule in denies for reach in after if rule in reach]

        def has_crowd(reaches: Iterable[Reach], rules: list[Kind]) -> bool:
            return any(not self._common.isdisjoint(it[rule]) for rule in rules for it in reaches if rule in it)

        def usable(reaches: Iterable[Reach], rules: list[Kind]) -> set[str]:
            found: set[str] = set().union(*(reach[rule] for rule in rules for reach in reaches if rule in reach))
            self._budget.spend(len(found) // _PRINCIPALS_A_STEP)
            return _without(found, [self._barred, *denied])

        if has_crowd(after, denies):
            return _State.DENIED, Gainers()
        is_allowed, was_allowed = has_crowd(after, allows), has_crowd(before, allows)
        was_denied = has_crowd(before, denies)
        if is_allowed and (was_denied or not was_allowed):
            return _State.GAINED, Gainers({ANYONE})
        if was_denied:
            return _State.LIFTED, Gainers(usable(after, allows))
        lifted = usable(opened, denies)
        if is_allowed:
            return _State.UNCHANGED, Gainers(lifted)
        new = set() if was_allowed else usable(opened, allows)
        new = _without(new, (reach[rule] for rule in allows for reach in before if rule in reach))
        if not lifted:
            return _State.UNCHANGED, Gainers(new)
        allowed = usable(after, allows)
        alone = new | (lifted & allowed)
        return _State.LIFTED, Gainers(alone, lifted - alone, _without(allowed, [alone]))


def _without(principals: set[str], others: Iterable[Set[str]]) -> set[str]:
    """It uses the set up. An intersection takes the time of the smaller set."""
    for other in others if principals else ():
        principals -= principals & other
    return principals


class _Reader:
    """One side's ACLs on one resource type, as its crowd meets them. One identity is `User:*` to the analysis."""

    def __init__(self, side: Side, resource_type: ResourceType, budget: Budget) -> None:
        policy, who = side.policy, side.crowd.exactly
        if isinstance(policy, Policy) and (
            resource_type in policy.unenforced or (who and who.user in policy.superusers)
        ):
            policy = EVERYBODY
        self._budget, self._policy = budget, policy if isinstance(policy, Policy) else None
        self._principals = {ANYONE, USER + who.user, *(GROUP + group for group in who.groups)} if who else None
        self.everywhere = _NO_REACH
        if isinstance(policy, Holders):
            self.everywhere = {
                ("allow", "All", WILDCARD): {*policy.allows},
                ("deny", "All", WILDCARD): {*policy.denies},
            }

    def reach(self, pattern: Pattern) -> Reach:
        if self._policy is None:
            return _NO_REACH
        reach, size = self._policy.reach(pattern)
        self._budget.spend(len(reach) + size // _PRINCIPALS_A_STEP)
        if self._principals is None:
            return reach
        return {rule: {ANYONE} for rule, reached in reach.items() if not self._principals.isdisjoint(reached)}


def identity_with(principals: Collection[str]) -> Identity:
    user = next((one.removeprefix(USER) for one in principals if one.startswith(USER)), "")
    return Identity(user, tuple(sorted(one.removeprefix(GROUP) for one in principals if one.startswith(GROUP))))


def concrete(request: Request, crowd: Crowd, *policies: Policy) -> Request:
    """The same request with a real user and address in place of those that nothing names."""
    who, operation, kind, name, host = request
    reaches = [policy.reach(it)[0] for policy in policies for it in policy.patterns_over(kind, "literal", name)]

    def is_free(user: str) -> bool:
        named = (crowd.excluded, *(reached for reach in reaches for reached in reach.values()))
        return not any(USER + user in some for some in named) and not any(user in it.superusers for it in policies)

    user = who.user or next(filter(is_free, (f"someone{number or ''}" for number in itertools.count())))
    hosts = {rule[2] for reach in reaches for rule in reach if operation in COVERED[rule[:2]]}
    if crowd.exactly and hosts != {WILDCARD}:
        hosts &= {host for policy in policies for host in policy.hosts(who, kind, name)}
    return request._replace(who=who._replace(user=user), host=address_in(host, hosts))
