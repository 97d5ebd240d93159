"""When access that expires comes to its end. Times are seconds since 1970."""

import math
from collections.abc import Iterable, Mapping

from gbac.policy.actions import Need
from gbac.policy.entries import Entry, Member
from gbac.policy.evaluator import Match, Policy, Request

Ends = Mapping[Entry, float]  # of each ACL and membership that expires
NEVER = math.inf


def end_of_match(match: Match, ends: Ends) -> float:
    """An ACL stops reaching someone when it goes, or when they leave its role."""
    return min(ends.get(match.acl, NEVER), ends.get(Member(match.acl.principal, match.path[0]), NEVER))


def end_of_verdict(policy: Policy, request: Request, ends: Ends) -> float:
    """When the last allow that lets the request in goes, or the last deny that keeps it out."""
    if not ends or not (deciding := policy.decide(request).match):
        return NEVER
    alike = (match for match in policy.matches(request) if match.acl.permission == deciding.acl.permission)
    return max(end_of_match(match, ends) for match in alike)


def end_of_access(policy: Policy, needs: Iterable[Need], ends: Ends) -> float:
    """When the first of these needs is no longer met. All of them are met now."""
    end = NEVER
    for need in needs:
        ways = [request for request in need if policy.decide(request).allowed]
        end = min(end, max(end_of_verdict(policy, request, ends) for request in ways))
    return end
