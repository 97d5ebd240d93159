"""The checks in force at one moment. A check that has waivers is tried in phases; see `resources/waivers.py`."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from gbac.policy.entries import Entry, is_grant
from gbac.policy.evaluator import Policy
from gbac.resources import waivers
from gbac.resources.checks import Claim
from gbac.sync.goal import Claims, Goal
from gbac.sync.reading import ON_BROKER


@dataclass(frozen=True)
class Check:
    """One phase of a check."""

    phase: waivers.Phase
    expired: frozenset[Entry] = frozenset()  # the grants that will have gone when it begins

    @property
    def claim(self) -> Claim:
        return self.phase.claim

    def applied_to(self, policy: Policy, present: Collection[Entry]) -> Policy:
        """The policy of the entries that are present, as it will be in this phase."""
        expiring = [(-math.inf, entry, ON_BROKER) for entry in self.expired if entry in present]
        return waivers.Outlook(policy, expiring).policy_in(self.phase)


Checks = Mapping[Claim, Sequence[Check]]


def checks_at(
    time_of_day: float, goal: Goal, surplus: Collection[Entry], is_unmanaged: Callable[[Entry], bool]
) -> Checks:
    """The phases of each check. A `surplus` grant goes now, and what is unmanaged never does."""
    claims = [claim for own in goal.claims.values() for claim in own]
    has_waivers = any(waivers.in_force(claim, time_of_day) for claim in claims)
    ends = goal.ends() if has_waivers else {}

    def check_of(phase: waivers.Phase) -> Check:
        if (start := phase.start) is None:
            return Check(phase)
        expired = (entry for entry, end in ends.items() if end <= start and not is_unmanaged(entry))
        return Check(phase, frozenset([*expired, *filter(is_grant, surplus)]))

    return {claim: list(map(check_of, waivers.phases(claim, time_of_day))) for claim in claims}


def next_waiver_end(claims: Claims, time_of_day: float) -> float:
    ends = (waiver.end for own in claims.values() for claim in own for waiver in claim.waivers)
    return min((end for end in ends if end > time_of_day), default=math.inf)
