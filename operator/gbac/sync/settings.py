"""Whether the managed OIDC settings may be written. They change who the bearer of some claims is."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field

from gbac.policy.analysis import NOBODY, Budget, Side, TooComplex
from gbac.policy.evaluator import Policy
from gbac.resources.checks import NO_LOGIN, Claim, Counterexample
from gbac.resources.oidc import Oidc
from gbac.resources.problems import Problem
from gbac.resources.waivers import Phase
from gbac.sync import holds, proofs
from gbac.sync.analyst import Analyst
from gbac.sync.checks import Check
from gbac.sync.facts import Facts
from gbac.sync.gaps import Gaps
from gbac.sync.guard import enforced
from gbac.sync.notes import oidc_properties
from gbac.sync.proofs import Need
from gbac.sync.reading import SETTINGS
from gbac.sync.stuck import lost_objects

_WRITE = "writing the OIDC settings"


@dataclass(frozen=True)
class SettingsWrite:
    oidc: Oidc
    held: Problem | None = None
    needs: set[Need] = field(default_factory=set)


def settings_write(facts: Facts, gaps: Gaps, analyst: Analyst) -> SettingsWrite | None:
    """None unless the connection manages settings that the cluster is known to lack."""
    connection, reading = facts.goal.connection, facts.reading
    if not (connection and connection.oidc.manage and SETTINGS in reading.listings and SETTINGS not in reading.unread):
        return None
    oidc = connection.oidc
    if reading.settings and reading.settings.oidc == oidc_properties(oidc):
        return None
    if lost := lost_objects(facts, gaps):
        return SettingsWrite(oidc, holds.for_a_loss(_WRITE, lost[0].kind))
    policy, needs = enforced(reading.policy), set[Need]()
    for old, new in _changed_checks(facts):
        if held := _hold(old, new, policy, analyst):
            return SettingsWrite(oidc, held)
        needs.update(proofs.for_check(new, {new.scope}, policy, every_rule=True))
    return SettingsWrite(oidc, proofs.why_unreadable(reading, needs), needs - {SETTINGS})


def _changed_checks(facts: Facts) -> Iterator[tuple[Claim, Claim]]:
    """Each enforced check that the settings change, as it is and as it would be."""
    goal = facts.goal
    for owner, after in goal.managed_claims.items():
        for old, new in zip(goal.claims.get(owner) or after, after, strict=True):
            if old != new and new.enforced and not new.namespace:
                yield old, new


def _hold(old: Claim, new: Claim, policy: Policy, analyst: Analyst) -> Problem | None:
    """Why one check holds the settings back, if it does."""
    if not new.crowd:  # with the new settings, its claims could not log in
        message = f"the OIDC settings are held back for {new.title}: {NO_LOGIN}"
        return Problem(holds.HELD_BY_CHECK, message, waiting=True) if new.allowed and old.crowd else None
    answer = analyst.answer(new, old, None, functools.partial(_first_failure, old, new, policy))
    if answer is None or isinstance(answer, TooComplex):
        return holds.by_check(_WRITE, Check(Phase(new)), answer)
    return holds.by_check(_WRITE, Check(Phase(new)), answer[0]) if answer else None


def _first_failure(old: Claim, new: Claim, policy: Policy, budget: Budget) -> list[Counterexample]:
    """A case in which the check would newly fail. It is a list, since to the analyst None means "not answered"."""
    assert new.crowd
    before = Side(policy, old.crowd) if old.crowd and not old.unknown else Side(NOBODY, new.crowd)
    failure = next(new.new_failures(before, policy, [new.scope], budget), None)
    return [failure] if failure else []
