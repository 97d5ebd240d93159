"""Everyone whom the rules on one resource reach, or on every name with a prefix.

It starts from the ACLs on the resource, and follows each to the users and groups that it reaches. For each allow, it
then asks the evaluator whether that user or group, on its own, is really let in: a deny may override the allow, for all
names or for some, and a client's action may need more than this one resource.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Literal, NamedTuple

from gbac.policy.actions import Need
from gbac.policy.analysis import ANYONE, Budget, Scope, classes, scope_of
from gbac.policy.endings import NEVER, Ends, end_of_access, end_of_match
from gbac.policy.entries import GROUP, ROLE, USER, WILDCARD, Acl, is_allow, is_deny
from gbac.policy.evaluator import Identity, Match, Policy, Request
from gbac.policy.hosts import host_covers
from gbac.policy.scopes import outermost


class AccessRow(NamedTuple):
    """What one ACL means for one user in no group, or for a member of one group alone."""

    access: Literal["allowed", "incomplete", "overridden", "denied"]
    principal: str
    match: Match
    names: Scope  # the part of what was asked that the ACL is about
    host: str
    end: float = NEVER
    apart_from: tuple[Scope, ...] = ()  # the parts of `names` that a deny takes away
    missing: tuple[Request, ...] = ()  # what an incomplete client action lacks
    deny: Match | None = None  # what overrides it


class Audience(NamedTuple):
    allowed: list[Match]  # for that user, or a member of that group alone
    overridden: list[tuple[Match, Match]]  # an allow, and the deny that always beats it
    denies: list[Match]  # each takes access from whomever it reaches, whatever their other groups


def alone(principal: str) -> Identity:
    """That user in no group, or a member of that group and no other. `User:*` is a user whom no rule names."""
    if principal.startswith(GROUP):
        return Identity(groups=(principal.removeprefix(GROUP),))
    return Identity("" if principal == USER + WILDCARD else principal.removeprefix(USER))


def reach(acl: Acl, source: str, members: Mapping[str, list[tuple[str, str]]]) -> list[Match]:
    """Each way in which a rule gets to a user or group."""
    if not acl.principal.startswith(ROLE):
        return [] if acl.principal == GROUP + WILDCARD else [Match(acl, source, (acl.principal,), None)]
    held = members.get(acl.principal, ())
    # A member named * is no wildcard.
    return [Match(acl, source, (name, acl.principal), binding) for name, binding in held if name != USER + WILDCARD]


def who_can(policy: Policy, request: Request) -> Audience:
    """The request's own identity is ignored. Without a host, the rules for every host are listed."""
    found = Survey(policy, [(request,)], Scope(request.resource_type, "literal", request.name), {}).rows()
    return Audience(
        [one.match for one in found if one.access == "allowed"],
        [(one.match, one.deny) for one in found if one.deny],
        [one.match for one in found if one.access == "denied"],
    )


class Survey:
    """Who meets all of the `needs` for some name in the scope. The first need's last request stands for those names."""

    def __init__(self, policy: Policy, needs: list[Need], scope: Scope, ends: Ends) -> None:
        self._policy, self._needs, self._scope, self._ends = policy, needs, scope, ends
        self._main = needs[0][-1]
        members = policy.members_by_role()
        self._matches = {
            request: [match for held in self._acls(request) for match in reach(*held, members)]
            for need in needs
            for request in need
        }
        # By user or group: its denies with the names that each takes, and the hosts of its allows on other resources.
        self._denies: defaultdict[str, dict[Match, Scope]] = defaultdict(dict)
        self._other_hosts: defaultdict[str, set[str]] = defaultdict(set)
        for request, matches in self._matches.items():
            for match in matches:
                if is_deny(match.acl):
                    self._denies[match.path[0]][match] = self._names(match.acl, request)
                elif request not in needs[0] and not self._is_asked(request):
                    self._other_hosts[match.path[0]].add(match.acl.host)

    def rows(self) -> list[AccessRow]:
        found = [
            AccessRow("denied", principal, match, names, match.acl.host, end_of_match(match, self._ends))
            for principal, denies in self._denies.items()
            for match, names in denies.items()
        ]
        for request in self._needs[0]:
            for match in self._matches[request]:
                if is_allow(match.acl):
                    found += self._of_allow(match, request)
        return sorted(found, key=lambda row: (row.principal, row.match.path))

    def _is_asked(self, request: Request) -> bool:
        """Whether it is about the resource that was asked for, and not another that the action needs."""
        return (request.resource_type, request.name) == (self._main.resource_type, self._main.name)

    def _acls(self, request: Request) -> Iterator[tuple[Acl, str]]:
        """The ACLs that bear on the request, whoever holds them."""
        near = self._policy.acls_on(request.resource_type, request.name)
        if self._scope.pattern == "prefixed" and self._is_asked(request):
            every = ((held, scope_of(held[0])) for held in self._policy.acls())
            near = (held for held, scope in every if scope.holds(self._scope) or self._scope.holds(scope))
        for acl, source in near:
            if acl.covers(request.operation) and (not request.host or host_covers(acl.host, request.host)):
                yield acl, source

    def _names(self, acl: Acl, request: Request) -> Scope:
        """The part of what was asked that the ACL is about."""
        return scope_of(acl) if self._is_asked(request) and self._scope.holds(scope_of(acl)) else self._scope

    def _of_allow(self, match: Match, request: Request) -> list[AccessRow]:
        """The rows for the holder of an allow. What every user has may also be completed by what only some have."""
        holder = match.path[0]
        found = self._of_principal(holder, match, request)
        if holder == ANYONE and any(row.access == "incomplete" or row.host != WILDCARD for row in found):
            for other in self._other_hosts.keys() - {ANYONE}:
                found += [row for row in self._of_principal(other, match, request) if row.access == "allowed"]
        return found

    def _of_principal(self, principal: str, match: Match, request: Request) -> list[AccessRow]:
        """What an allow gives one user or group. An action that lacks something may still work from narrower hosts."""
        host = request.host or match.acl.host
        row = self._from_host(principal, match, request, host)
        if row is None:
            return []
        if request.host or not row.missing:
            return [row]
        others = self._other_hosts.get(principal, set()).union(self._other_hosts.get(ANYONE, ()))
        narrower = sorted(other for other in others if other != host and host_covers(host, other))
        tried = (self._from_host(principal, match, request, other) for other in narrower)
        return [one for one in tried if one and one.access == "allowed"] or [row]

    def _from_host(self, principal: str, match: Match, request: Request, host: str) -> AccessRow | None:
        """What an allow gives one user or group from one host. None, if no name can exist that the allow is about."""
        who, names = alone(principal), self._names(match.acl, request)
        whole_action = [request, *(need[0] for need in self._needs[1:])]
        refused: dict[Scope, Match] = {}  # the parts of the names that a deny takes away
        usable = None  # the requests for the first other part, and those of them that no allow covers
        for part, name in self._parts(principal, names):
            asked = [
                one._replace(who=who, host=host.removeprefix(WILDCARD), name=name if self._is_asked(one) else one.name)
                for one in whole_action
            ]
            failed = {one: decision for one in asked if not (decision := self._policy.decide(one)).allowed}
            denies = [decision.match for decision in failed.values() if decision.match]
            if denies:
                refused[part] = denies[0]
            elif not usable:
                # The allow that is missing would bring Describe with it.
                usable = asked, tuple(one for one in failed if one.operation != "Describe")

        row = AccessRow("allowed", principal, match, names, host, end_of_match(match, self._ends))
        if not usable:
            return row._replace(access="overridden", deny=next(iter(refused.values()))) if refused else None
        asked, missing = usable
        row = row._replace(apart_from=tuple(outermost(refused)))
        if missing:
            return row._replace(access="incomplete", missing=missing)
        end_of_the_rest = end_of_access(self._policy, ((one,) for one in asked[1:]), self._ends)
        return row._replace(end=min(row.end, end_of_the_rest))

    def _parts(self, principal: str, names: Scope) -> Iterable[tuple[Scope, str]]:
        """The classes into which this principal's denies cut the names, each with one of its names."""
        if self._scope.pattern == "literal":
            return [(names, self._main.name)]
        denies = (self._denies.get(one, {}) for one in {principal, ANYONE})
        return _classes(names, frozenset(part for some in denies for part in some.values() if names.holds(part)))


@functools.lru_cache(maxsize=10_000)
def _classes(names: Scope, cuts: frozenset[Scope]) -> list[tuple[Scope, str]]:
    """The classes into which some scopes cut the names. The analysis takes a policy, so each becomes an ACL."""
    denies = ((Acl(ANYONE, "deny", "All", *cut), "") for cut in cuts - {names})
    return list(classes([names], [Policy(denies)], Budget()))
