"""The effective access of every group and user, as the evaluator decides it.

A principal is judged only on the names and prefixes that its own rules name. On any other name the same rules apply
as on the narrowest of those around it, so the work follows the rules, not principals times resources.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from gbac.policy.analysis import ANYONE, Scope, scope_of
from gbac.policy.entries import GROUP, OPERATIONS, ROLE, USER, WILDCARD, Acl, Operation
from gbac.policy.evaluator import Identity, Policy, Request
from gbac.policy.who_can import alone

_UNNAMED = "\0"  # after a prefix, it makes a name that no longer rule matches


class Verdict(NamedTuple):
    """The evaluator's decision on one operation, from one host."""

    operation: Operation
    host: str  # `*` stands for each host that has no verdict of its own
    allowed: bool
    basis: str
    rule: tuple[Acl, str] | None  # with its source


class Cell(NamedTuple):
    """One principal's access to one name or prefix."""

    scope: Scope
    verdicts: tuple[Verdict, ...]  # all else is denied by default


def around(scope: Scope) -> Iterator[Scope]:
    """The prefixes that hold it, narrowest first. A name lies under the prefix that is spelt the same."""
    longest = len(scope.name) if scope.pattern == "literal" else len(scope.name) - 1
    for length in range(longest, -1, -1):
        yield Scope(scope.resource_type, "prefixed", scope.name[:length])


def typical(who: Identity, operation: Operation, scope: Scope, host: str) -> Request:
    """A request that only the rules on the scope, and around it, apply to."""
    name = scope.name + _UNNAMED if scope.pattern == "prefixed" else scope.name
    return Request(who, operation, scope.resource_type, name, "" if host == WILDCARD else host)


class Access:
    """`principals` has every user and group that the policy names, and `cells` gives the access of each."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._acls: defaultdict[str, dict[Scope, list[Acl]]] = defaultdict(dict)
        for acl, _ in policy.acls():
            self._acls[acl.principal].setdefault(scope_of(acl), []).append(acl)
        scopes = {scope for own in self._acls.values() for scope in own}
        # A scope, with those around it that any rule names.
        self._with_outer = functools.cache(lambda scope: [scope, *scopes.intersection(around(scope))])
        self._cells: dict[tuple[Scope, frozenset[str]], Cell] = {}
        members = (member for held in policy.members_by_role().values() for member, _ in held)
        named = {*self._acls, *members, *(USER + name for name in policy.superusers)}
        if policy.unenforced:
            named.add(ANYONE)
        self.principals = sorted(name for name in named if not name.startswith(ROLE) and name != GROUP + WILDCARD)

    def cells(self, principal: str) -> list[Cell]:
        return self.cells_of(alone(principal))

    def cells_of(self, who: Identity) -> list[Cell]:
        # No rule has a say for a superuser, or where authorization is off.
        exempt = OPERATIONS.keys() if who.user in self._policy.superusers else self._policy.unenforced
        cells = [self._judge(who, Scope.of(kind, "literal", WILDCARD), None) for kind in exempt]
        holders = self._holders_by_scope(who)
        for scope in holders:
            if scope.resource_type in exempt:
                continue
            applying = [(outer, holder) for outer in self._with_outer(scope) for holder in holders.get(outer, ())]
            # Those who meet the same rules, such as the members of a role, share one answer.
            key = scope, frozenset([holder for _, holder in applying])
            if key not in self._cells:
                acls = [acl for outer, holder in applying for acl in self._acls[holder][outer]]
                self._cells[key] = self._judge(who, scope, acls)
            cells.append(self._cells[key])
        return sorted(cells)

    def _holders_by_scope(self, who: Identity) -> dict[Scope, list[str]]:
        """Which of the identity's principals and roles have a rule on each scope."""
        own = {USER + who.user, *(GROUP + group for group in who.groups)} - {ANYONE}
        roles = {role for principal in own for role in self._policy.roles_of(principal)}
        holders: defaultdict[Scope, list[str]] = defaultdict(list)
        for holder in {ANYONE, *own, *roles}:
            for scope in self._acls.get(holder, ()):
                holders[scope].append(holder)
        return holders

    def _judge(self, who: Identity, scope: Scope, acls: list[Acl] | None) -> Cell:
        """Ask the evaluator about each operation and host that the ACLs bear on. With None, about every operation."""
        verdicts = []
        for operation in OPERATIONS[scope.resource_type]:
            hosts = {WILDCARD} if acls is None else {acl.host for acl in acls if acl.covers(operation)}
            from_other_hosts = "default"  # a host gets a verdict of its own only if its basis is another
            for host in sorted(hosts, key=lambda host: (host != WILDCARD, host)):
                decision = self._policy.decide(typical(who, operation, scope, host))
                if decision.basis != from_other_hosts:
                    rule = decision.match and (decision.match.acl, decision.match.source)
                    verdicts.append(Verdict(operation, host, decision.allowed, decision.basis, rule))
                if host == WILDCARD:
                    from_other_hosts = decision.basis
        return Cell(scope, tuple(verdicts))
