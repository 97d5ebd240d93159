"""A verdict on all that a client needs, with what stands in its way."""

from typing import NamedTuple

from gbac.policy.actions import Need
from gbac.policy.entries import IMPLIED_BY, is_allow, is_deny
from gbac.policy.evaluator import Decision, Match, Policy, Request
from gbac.policy.near_misses import NearMiss, near_misses


class Check(NamedTuple):
    """One request's decision, with the rules around it."""

    request: Request
    decision: Decision
    overridden: list[Match]  # the allows that a deny beats
    denies: list[Match]  # all of them: lifting only the deciding one may not be enough
    near_misses: list[NearMiss]  # allows if there is none, or denies if the request is allowed


class Explanation(NamedTuple):
    needs: list[list[Check]]  # for each need, its alternatives as far as the broker gets

    @property
    def checks(self) -> list[Check]:
        return [check for alternatives in self.needs for check in alternatives]

    @property
    def failed(self) -> list[Check]:
        """For each unmet need, the alternative to pursue: the narrowest that no deny blocks."""
        found = []
        for checks in self.needs:
            if not checks[-1].decision.allowed:
                unblocked = [check for check in checks if not check.denies]
                found.append((unblocked or checks)[-1])  # the broker tries the narrowest last
        return found

    @property
    def missing(self) -> list[Request]:
        """The fewest allows to add."""
        lacking = [check.request for check in self.failed if not check.overridden]
        return [
            request
            for request in lacking
            if not any(request._replace(operation=other) in lacking for other in IMPLIED_BY.get(request.operation, ()))
        ]


def explain(policy: Policy, needs: list[Need]) -> Explanation:
    """Decide each need as the broker does: its alternatives in turn, until one passes."""
    explanation = Explanation([])
    for need in needs:
        checks = []
        for request in need:
            checks.append(_check(policy, request))
            if checks[-1].decision.allowed:
                break
        explanation.needs.append(checks)
    return explanation


def _check(policy: Policy, request: Request) -> Check:
    decision = policy.decide(request)
    if decision.allowed:
        return Check(request, decision, [], [], near_misses(policy, request, "deny") if decision.match else [])
    matches = policy.matches(request)
    allows = [match for match in matches if is_allow(match.acl)]
    denies = [match for match in matches if is_deny(match.acl)]
    return Check(request, decision, allows, denies, [] if allows else near_misses(policy, request, "allow"))
