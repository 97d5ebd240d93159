"""Proves claims about every user and every name, without trying them all.

Checks and diffs both come down to one question: who is refused on one side and let in on the other? Such a person
*gains*. For a diff, the sides are the old policy and the new. For a check, one side is a fixed answer, such as
"nobody".

Three facts make the question finite:

1. The literals and prefixes in use cut all names into *classes*, and every name of a class meets the same rules. Named
   addresses do the same to hosts. So one *point* of each class, with one operation and one host, settles all of it.
2. At a point, access depends only on which users and groups an allow reaches, and which a deny reaches.
3. If anyone gains at a point, then so does someone with at most two principals beyond those that they must have: one
   that an allow reaches, and one whose deny was lifted.

`Comparison` walks the classes as a tree, from each prefix to the patterns under it. Rules add up on the way down, so
most of the tree can be skipped. Under a prefix where nothing has opened, only a pattern that opens something itself
needs a look. Under one where everyone in question is denied, none does.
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
    """The analysis ran out of its budget, so there is no answer."""


class Budget:
    """Limits the work of an analysis. It counts steps and not seconds, so that an answer is the same on any machine."""

    def __init__(self, times: int = 1) -> None:
        self.left = self._whole = times * BUDGET

    def spend(self, steps: int) -> None:
        self.left -= steps
        if self.left < 0:
            remedy = "narrow the checks' prefixes, or split the change"
            raise TooComplex(f"the analysis needs more than {self._whole:,} steps; {remedy}")


@dataclass(frozen=True)
class Crowd:
    """The people whom a question is about.

    That is exactly one identity, or else everyone who has the `required` principals and none of the `excluded`. The
    second kind leaves superusers out.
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
    """One way in which someone is refused on the first side and let in on the second."""

    scope: Scope  # the class of names
    request: Request  # one member of it; an empty user or host is one that nothing names
    principals: tuple[str, ...]  # what the identity needs, beyond being in the crowd
    hosts: Sequence[str]  # all that were tried for this name
    ignored: Ignored = ()


class Gainers(NamedTuple):
    """The smallest sets of principals with which a member of the crowd gains. `User:*` alone is all of the crowd."""

    alone: Set[str] = frozenset()  # each of these is enough
    # Someone also gains with one principal from each of these two, unless both are users.
    lifted: Set[str] = frozenset()  # a deny reaches them no longer
    allowed: Set[str] = frozenset()  # an allow reaches them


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
        under = [Scope(top.resource_type, "literal" if literal else "prefixed", stem) for stem, literal in within]
        for scope in (top, *under):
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
        for point in points:
            for principals in _principal_sets(point.gainers):
                budget.spend(_STEPS_A_POINT)
                who = after.crowd.exactly or identity_with({*after.crowd.required, *principals})
                request = Request(who, point.operation, scope.resource_type, name, point.host)
                yield Gain(scope, request, principals, list(point.hosts), point.ignored)


def _principal_sets(gainers: Gainers) -> Iterator[tuple[str, ...]]:
    """Each set of principals that gains: first the single ones, then the pairs."""
    for principal in _in_order(gainers.alone):
        yield () if principal == ANYONE else (principal,)
    for lifted in _in_order(gainers.lifted):
        for allowed in partners(lifted, _in_order(gainers.allowed)):
            yield lifted, allowed


def _in_order(principals: Set[str]) -> Iterator[str]:
    """The principals, sorted. Most callers stop at the first, so the rest are sorted only on demand."""
    if principals:
        yield min(principals)
        yield from sorted(principals)[1:]


def partners(principal: str, others: Iterable[str]) -> Iterable[str]:
    """Those of the others that one person can have along with this principal. Nobody is two users."""
    if principal.startswith(USER):
        return (other for other in others if not other.startswith(USER))
    return others


class _Level(NamedTuple):
    """Whom the ACLs on one pattern reach, on each side."""

    before: Reach
    after: Reach
    opened: Reach  # whom an allow newly reaches, and whom a deny reaches no longer


class _State(IntEnum):
    """What holds at a class, and so which of the patterns under it need a look. A later state needs more."""

    DENIED = 0  # the whole crowd is denied, so none does
    UNCHANGED = 1  # nothing has opened, so only those that open something do
    LIFTED = 2  # a deny has let someone go, but nobody is allowed, so those with an allow do too
    GAINED = 3  # someone gains, so all do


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
        self._sides = before, after
        self._budget, self._operations, self._host = budget, operations, host
        self._policies = [side.policy for side in self._sides if isinstance(side.policy, Policy)]
        self._brokers = [()] if all(policy.enforces_ranges for policy in self._policies) else brokers
        # The permissions and operations of the ACLs that bear on the question: as pairs, and as the index's bits.
        self._relevant = {pair for pair, covered in COVERED.items() if "All" in operations or covered & {*operations}}
        self._relevant_bits = covering(operations)
        self._common = {ANYONE, *after.crowd.required}  # the principals that all of the crowd have
        superusers = (USER + name for policy in self._policies for name in policy.superusers)
        self._barred = {ANYONE, *after.crowd.excluded, *superusers}  # those that a gainer cannot add to the common ones
        self._outer_levels: dict[Pattern, _Level] = {}  # of the patterns above a scope, which scopes often share

    def walk(self, scopes: Iterable[Scope]) -> Iterator[tuple[Scope, str, list[Point]]]:
        """The classes that were looked at, each with a name from it and its points of gain. A prefix comes first.

        They include each class with a gain, and each class right under one, where the gain may end.
        """
        for top in outermost(scopes):
            yield from self._walk(top)

    def _walk(self, top: Scope) -> Iterator[tuple[Scope, str, list[Point]]]:
        kind = top.resource_type
        before, after = (_SideAcls(side, kind, self._budget) for side in self._sides)
        levels = self._levels_down_to(top, before, after)
        state, name, points = self._judge(top, levels)
        if name is not None:
            yield top, name, points
        if state == _State.DENIED:
            return

        # The patterns come sorted, so a stack can hold the prefixes above each, with their levels and state.
        above: list[tuple[str, list[_Level], _State]] = [(top.name, levels, state)]
        within = narrower(top, self._policies, self._relevant_bits)
        self._budget.spend(len(within))
        for stem, is_literal in within:
            while not stem.startswith(above[-1][0]):
                above.pop()
            _, levels, state = above[-1]
            if state == _State.DENIED:
                continue
            pattern: Pattern = kind, "literal" if is_literal else "prefixed", stem
            level = self._level(before.reach(pattern), after.reach(pattern))
            if level.opened or state == _State.GAINED or (state == _State.LIFTED and self._has_allow(level.after)):
                scope = Scope(*pattern)
                state, name, points = self._judge(scope, [*levels, level])
                if name is not None:
                    yield scope, name, points
            if not is_literal:
                above.append((stem, [*levels, level], state))

    def _levels_down_to(self, top: Scope, before: "_SideAcls", after: "_SideAcls") -> list[_Level]:
        """The levels of all the patterns that match every name of a scope."""
        levels = [self._level(before.everywhere, after.everywhere)]
        for pattern in sorted({pattern for policy in self._policies for pattern in policy.patterns_over(*top)}):
            if pattern not in self._outer_levels:
                self._outer_levels[pattern] = self._level(before.reach(pattern), after.reach(pattern))
            levels.append(self._outer_levels[pattern])
        return levels

    def _has_allow(self, reach: Reach) -> bool:
        return any(permission == "allow" and (permission, own) in self._relevant for permission, own, _ in reach)

    def _level(self, before: Reach, after: Reach) -> _Level:
        if before == after:
            return _Level(before, after, _NO_REACH)
        newly_allowed = self._reached_only_in(after, before, "allow")
        no_longer_denied = self._reached_only_in(before, after, "deny")
        return _Level(before, after, newly_allowed | no_longer_denied)

    def _reached_only_in(self, one: Reach, other: Reach, permission: Permission) -> dict[Kind, Set[str]]:
        """Whom the relevant ACLs of this permission reach on one side, and not on the other."""
        found = {}
        for rule, reached in one.items():
            if rule[0] == permission and rule[:2] in self._relevant:
                only_here = reached - other[rule] if rule in other else reached
                if only_here:
                    found[rule] = only_here
        return found

    def _judge(self, scope: Scope, levels: list[_Level]) -> tuple[_State, str | None, list[Point]]:
        """The state of one class of names, a name from it if it has any, and the points at which someone gains."""
        state, points = _State.DENIED, []
        rules = {rule for level in levels for rule in (*level.before, *level.after)}
        opened = {operation for level in levels for rule in level.opened for operation in COVERED[rule[:2]]}
        # Nobody gains where nothing has opened. But a required group is often denied, and finding that saves more.
        may_be_denied = len(self._common) > 1
        for operation in OPERATIONS[scope.resource_type] if "All" in self._operations else self._operations:
            if operation not in opened and not may_be_denied:
                state = max(state, _State.UNCHANGED)
                continue
            covering_rules = [rule for rule in rules if operation in COVERED[rule[:2]]]
            named_hosts = {host for _, _, host in covering_rules}
            hosts = host_classes(named_hosts) if self._host == WILDCARD else {self._host: None}
            brokers = self._brokers if any(map(is_range, named_hosts)) else [()]
            for host, ignored in itertools.product(hosts, brokers):
                self._budget.spend(_STEPS_A_POINT + len(rules))
                applying = [rule for rule in covering_rules if applies_from(rule[0], rule[2], host, ignored)]
                state_here, gainers = self._gainers(levels, applying)
                state = max(state, state_here)
                if gainers.alone or (gainers.lifted and gainers.allowed):
                    points.append(Point(operation, host, hosts, ignored, gainers))
        self._budget.spend(_STEPS_A_POINT)
        name = witness(scope, self._policies, self._relevant_bits)
        if points or name is None:  # a class without a name is not reported, so those under it must be
            state = _State.GAINED
        return state, name, points

    def _gainers(self, levels: list[_Level], rules: list[Kind]) -> tuple[_State, Gainers]:
        """Who gains at the point where these rules apply, and the point's state in case nobody does.

        It first asks what the crowd gets through its common principals, and then what one or two more would change. An
        ACL can reach thousands of groups, so it looks only at what has opened for as long as it can.
        """
        allows = [rule for rule in rules if rule[0] == "allow"]
        denies = [rule for rule in rules if rule[0] == "deny"]
        before, after, opened = zip(*levels, strict=True)
        denied = _reached(after, denies)

        def reaches_crowd(reached: list[Set[str]]) -> bool:
            return not all(map(self._common.isdisjoint, reached))

        def candidates(reached: list[Set[str]]) -> set[str]:
            """Those of the principals that a member of the crowd can have without being denied afterwards."""
            found: set[str] = set().union(*reached)
            self._budget.spend(len(found) // _PRINCIPALS_A_STEP)
            return _without(found, [self._barred, *denied])

        if reaches_crowd(denied):
            return _State.DENIED, Gainers()
        allowed_before, allowed_after = _reached(before, allows), _reached(after, allows)
        was_allowed, is_allowed = reaches_crowd(allowed_before), reaches_crowd(allowed_after)
        was_denied = reaches_crowd(_reached(before, denies))
        if is_allowed and (was_denied or not was_allowed):  # the whole crowd gains
            return _State.GAINED, Gainers({ANYONE})
        if was_denied:  # all were refused, so anyone with an allow gains
            return _State.LIFTED, Gainers(candidates(allowed_after))
        lifted = candidates(_reached(opened, denies))
        if is_allowed:  # all had an allow already, so only a lifted deny can make a gain
            return _State.UNCHANGED, Gainers(lifted)

        # The crowd has no allow in common, so a gainer needs a principal that has one.
        newly_allowed = set() if was_allowed else _without(candidates(_reached(opened, allows)), allowed_before)
        if not lifted:
            return _State.UNCHANGED, Gainers(newly_allowed)
        allowed = candidates(allowed_after)
        alone = newly_allowed | (lifted & allowed)
        return _State.LIFTED, Gainers(alone, lifted - alone, _without(allowed, [alone]))


def _reached(reaches: Sequence[Reach], rules: list[Kind]) -> list[Set[str]]:
    """The principals that each of these rules reaches, on each level that has it."""
    return [reach[rule] for rule in rules for reach in reaches if rule in reach]


def _without(principals: set[str], others: Iterable[Set[str]]) -> set[str]:
    """Take the others out of `principals`, in place, and return it."""
    if principals:
        for other in others:
            principals -= principals & other  # an intersection takes the time of the smaller set
    return principals


class _SideAcls:
    """One side's ACLs on one resource type, as its crowd meets them.

    If the crowd is exactly one identity, each ACL that reaches that identity is shown as reaching `User:*`. The rest of
    the analysis then needs no second case.
    """

    def __init__(self, side: Side, resource_type: ResourceType, budget: Budget) -> None:
        self._budget = budget
        self._policy: Policy | None = None  # None for a side with a fixed answer
        self._principals: set[str] | None = None  # of the one identity
        self.everywhere = _NO_REACH  # the fixed answer, as ACLs on every name

        who = side.crowd.exactly
        if who:
            self._principals = {ANYONE, USER + who.user, *(GROUP + group for group in who.groups)}
        if isinstance(side.policy, Holders):
            self.everywhere = _as_reach(side.policy)
        elif resource_type in side.policy.unenforced or (who and who.user in side.policy.superusers):
            self.everywhere = _as_reach(EVERYBODY)
        else:
            self._policy = side.policy

    def reach(self, pattern: Pattern) -> Reach:
        if self._policy is None:
            return _NO_REACH
        reach, size = self._policy.reach(pattern)
        self._budget.spend(len(reach) + size // _PRINCIPALS_A_STEP)
        if self._principals is None:
            return reach
        return {rule: {ANYONE} for rule, reached in reach.items() if not self._principals.isdisjoint(reached)}


def _as_reach(holders: Holders) -> Reach:
    return {("allow", "All", WILDCARD): set(holders.allows), ("deny", "All", WILDCARD): set(holders.denies)}


def identity_with(principals: Collection[str]) -> Identity:
    """Someone with just these `User:` and `Group:` principals."""
    user = next((one.removeprefix(USER) for one in principals if one.startswith(USER)), "")
    return Identity(user, tuple(sorted(one.removeprefix(GROUP) for one in principals if one.startswith(GROUP))))


def concrete(request: Request, crowd: Crowd, *policies: Policy) -> Request:
    """The same request with a real user and address in place of those that nothing names."""
    who, operation, kind, name, host = request
    reaches = [policy.reach(it)[0] for policy in policies for it in policy.patterns_over(kind, "literal", name)]

    def is_free(user: str) -> bool:
        if USER + user in crowd.excluded or any(user in policy.superusers for policy in policies):
            return False
        return not any(USER + user in reached for reach in reaches for reached in reach.values())

    made_up_users = (f"someone{number or ''}" for number in itertools.count())
    user = who.user or next(filter(is_free, made_up_users))
    hosts = {rule[2] for reach in reaches for rule in reach if operation in COVERED[rule[:2]]}
    if crowd.exactly and hosts != {WILDCARD}:  # other people's hosts need not be avoided
        hosts &= {host for policy in policies for host in policy.hosts(who, kind, name)}
    return request._replace(who=who._replace(user=user), host=address_in(host, hosts))
