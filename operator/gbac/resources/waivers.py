"""Trying a `denied` check that has waivers.

A waiver leaves one principal out of a check until some moment, and it excuses only access that ends by then. So such a
check is tried in phases. The first is now, without whoever is waived. Each later one begins when a waiver ends, takes
that principal back in, and leaves out the grants that have expired by then. A check with no waiver has one phase.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from gbac.policy.analysis import Budget
from gbac.policy.entries import Entry, Member, is_deny
from gbac.policy.evaluator import Policy
from gbac.resources.checks import Claim, Counterexample
from gbac.resources.compiling import Compiled
from gbac.resources.declarations import Declarations
from gbac.resources.models import Waiver
from gbac.resources.objects import Key
from gbac.text import timestamp

Expiring = tuple[float, Entry, str]  # when an entry goes, and its source


@dataclass(frozen=True)
class Phase:
    claim: Claim  # without whoever is still waived
    start: float | None = None  # the end of a waiver, or None for now

    def explain(self, failure: str) -> str:
        """A failure in this phase, with the reason why no waiver excuses it."""
        if self.start is None:
            return failure
        return f"access outlasts the waiver that ends at {timestamp(self.start)}: {failure}"


def in_force(claim: Claim, now: float) -> list[Waiver]:
    """The check's waivers that have not ended, the first to end first."""
    return sorted((waiver for waiver in claim.waivers if waiver.end > now), key=lambda waiver: waiver.end)


def phases(claim: Claim, now: float) -> list[Phase]:
    """Those in which the check is about anyone."""
    found = []
    if present := claim.at(now):
        found.append(Phase(present))
    previous = present
    for waiver in in_force(claim, now):
        later = claim.at(waiver.end)
        if later and later != previous:
            found.append(Phase(later, waiver.end))
        previous = later
    return found


class Outlook:
    """A policy now, and once some of its grants have expired."""

    def __init__(self, policy: Policy, expiring: Iterable[Expiring]) -> None:
        self._now, self._expiring = policy, list(expiring)
        self._later: dict[float, Policy] = {}

    @classmethod
    def of(cls, declared: Declarations) -> "Outlook":
        return cls(declared.policy, expiring_entries(declared.compiled, ends_by_object(declared)))

    def policy_in(self, phase: Phase) -> Policy:
        if (moment := phase.start) is None:
            return self._now
        if moment not in self._later:
            self._later[moment] = self._without(
                [(entry, source) for end, entry, source in self._expiring if end <= moment]
            )
        return self._later[moment]

    def _without(self, expired: list[tuple[Entry, str]]) -> Policy:
        """A member that has left a role keeps its denies here. An expiry that lifts a deny is judged by itself."""
        denies = [
            (acl._replace(principal=entry.principal), source)
            for entry, source in expired
            if isinstance(entry, Member)
            for acl in self._now.acls_of_role(entry.role)
            if is_deny(acl)
        ]
        return self._now.changed(denies, expired)


Failure = tuple[Phase, Counterexample]


def failure(claim: Claim, outlook: Outlook, now: float, budget: Budget) -> Failure | None:
    """The first phase in which the check fails, with an example."""
    for phase in phases(claim, now):
        if found := phase.claim.failure(outlook.policy_in(phase), budget):
            return phase, found
    return None


def ends_by_object(declared: Declarations) -> dict[Key, float | None]:
    """The `expiresAt` of each object that has yet to expire."""
    return {key: declared.resources[key].expires for key in declared.expiring_by(math.inf)}


def expiring_entries(compiled: Mapping[Key, Compiled], ends: Mapping[Key, float | None]) -> list[Expiring]:
    return [
        (end, entry, compiled[key].source)
        for key, end in ends.items()
        if end is not None
        for entry in compiled[key].entries
    ]
