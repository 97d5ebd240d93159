"""The status of an AccessAssertion. Its checks are judged by what the broker has, not by what is declared.

An old listing with our later writes on top may be a state that the broker never had. So once all checks pass, what they
rest on is read again, and only then does the assertion say ChecksHold.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

from gbac.policy.analysis import TooComplex
from gbac.policy.entries import ROLE
from gbac.policy.overlap import Overlaps
from gbac.resources.catalog import in_namespace
from gbac.resources.checks import Claim, Counterexample
from gbac.resources.models import AccessAssertion
from gbac.resources.objects import Key
from gbac.resources.problems import Problem
from gbac.sync import proofs, verdicts
from gbac.sync.attempts import PROGRESSING
from gbac.sync.checks import Check, Checks
from gbac.sync.facts import Facts
from gbac.sync.proofs import Need
from gbac.sync.reading import SETTINGS, service_for
from gbac.sync.status.outcome import Outcome, first_outcome
from gbac.sync.status.situation import Situation
from gbac.text import counted, quoted


@dataclass(frozen=True)
class _Case:
    key: Key
    situation: Situation

    @property
    def claims(self) -> Iterable[Claim]:
        return self.situation.facts.goal.claims.get(self.key, ())

    @property
    def passing_since(self) -> float | None:
        return self.situation.timers.passing.get(_revision(self.situation.facts, self.key))


def _with_checks(facts: Facts) -> list[Key]:
    return [key for key in facts.goal.claims if key in facts.goal.assertions]


def passing_since(facts: Facts, checks: Checks) -> dict[Hashable, float]:
    """The timer of each assertion begins when all its checks pass, and lasts until one fails."""
    answers, timers = facts.reading.answers, {}
    for key in _with_checks(facts):
        phases = [check for claim in facts.goal.claims[key] for check in checks[claim]]
        revision = _revision(facts, key)
        if revision in facts.timers.passing and not any(verdicts.fails(answers, check) for check in phases):
            timers[revision] = facts.timers.passing[revision]
        elif all(verdicts.passes(answers, check) for check in phases):
            timers[revision] = facts.now
    return timers


def confirmation_needs(facts: Facts, passing: Mapping[Hashable, float]) -> set[Need]:
    """What must be read before the assertions that pass can say so."""
    needs: set[Need] = set()
    for key in _with_checks(facts):
        if (since := passing.get(_revision(facts, key))) is not None:
            needs |= _unconfirmed(facts, key, since)
    return needs


def failing_checks(facts: Facts, checks: Checks) -> int:
    claims = (claim for key in _with_checks(facts) for claim in facts.goal.claims[key])
    return sum(any(verdicts.fails(facts.reading.answers, check) for check in checks[claim]) for claim in claims)


def of_assertion(key: Key, situation: Situation) -> Outcome:
    outcome = first_outcome((_at_fault, _in_trouble, _unknown, _unjudged, _judged), _Case(key, situation))
    return outcome if outcome.fields else replace(outcome, fields={"checks": None})


def _revision(facts: Facts, key: Key) -> Hashable:
    stored = facts.goal.of(key).stored
    return key, stored and stored.revision


def _needs(claims: Iterable[Claim]) -> set[Need]:
    return {"roles", *(proofs.for_scope(claim.scope) for claim in claims)}


def _unconfirmed(facts: Facts, key: Key, since: float) -> set[Need]:
    """What the assertion's checks rest on, and has not been read since they began to pass."""
    needs = _needs(facts.goal.claims[key])
    return {
        need
        for need in needs
        if proofs.read_at(facts.reading, need) < since and proofs.is_readable(facts.reading, need)
    }


def _at_fault(case: _Case) -> Outcome | None:
    if not (problem := case.situation.facts.goal.of(case.key).problem):
        return None
    enforced = any(not claim.unknown for claim in case.claims)
    keeps = ". The operator still enforces its checks" if enforced else ""
    return Outcome.of(problem._replace(message=problem.message + keeps))


def _in_trouble(case: _Case) -> Outcome | None:
    return Outcome.of(case.situation.trouble) if case.situation.trouble else None


def _unknown(case: _Case) -> Outcome | None:
    unknowns = list(_unknowns(case))
    if fault := next((why for why in unknowns if why is not PROGRESSING), None):
        return Outcome.of(fault)
    return replace(Outcome.of(PROGRESSING), provisional=True) if unknowns else None


def _unknowns(case: _Case) -> Iterator[Problem]:
    """What the checks rest on, and is not known."""
    reading, unread = case.situation.facts.reading, case.situation.unread()
    for service in sorted(set(map(service_for, _needs(case.claims)))):
        if service in reading.unread or service not in reading.listings:
            yield unread.get(service, PROGRESSING)
    if not reading.settings:
        yield unread.get(SETTINGS, PROGRESSING)
    for role in (name for name in unread if name.startswith(ROLE)):
        rules = Overlaps(reading.policy.acls_of_role(role))
        if any(any(claim.bearing(rules)) for claim in case.claims):
            yield unread[role]


def _unjudged(case: _Case) -> Outcome | None:
    answers, checks = case.situation.facts.reading.answers, case.situation.checks
    if all(verdicts.is_judged(answers, check) for claim in case.claims for check in checks[claim]):
        return None
    return _progressing("the operator is working out the checks", provisional=case.passing_since is None)


def _judged(case: _Case) -> Outcome:
    facts = case.situation.facts
    stored = facts.goal.of(case.key).stored
    spec = stored.resource.spec if stored else None
    assert isinstance(spec, AccessAssertion)
    whys = [_why_it_fails(case, case.situation.checks[claim]) for claim in case.claims]
    results = [
        {"name": check.name, "holds": False, "message": why} if why else {"name": check.name, "holds": True}
        for check, why in zip(spec.checks, whys, strict=True)
    ]
    failing = [(check.name, why) for check, why in zip(spec.checks, whys, strict=True) if why]
    summary = f"The broker's ACLs pass {len(whys) - len(failing)} of {counted(len(whys), 'check')}"
    if any(check.who.any_member_of or check.who.anyone_except is not None for check in spec.checks):
        summary += " (superusers aside)"
    if failing:
        name, why = failing[0]
        return Outcome("Unmet", "CheckFailed", f"{summary}; {quoted(name)} fails: {why}", {"checks": results})
    if case.passing_since is None or _unconfirmed(facts, case.key, case.passing_since):
        return _progressing("the operator is reading the broker again", provisional=True)
    connection, settings = facts.goal.connection, facts.reading.settings
    if connection and connection.kafka and not (settings and settings.authorizer):
        summary += ", if its authorizer enforces Group: ACLs. To have that checked, allow the operator DescribeConfigs"
    return Outcome("Ready", "ChecksHold", summary, {"checks": results})


def _progressing(message: str, *, provisional: bool) -> Outcome:
    return replace(Outcome.of(PROGRESSING._replace(message=message)), provisional=provisional)


def _why_it_fails(case: _Case, phases: Iterable[Check]) -> str | None:
    goal, answers = case.situation.facts.goal, case.situation.facts.reading.answers
    failing = next((check for check in phases if verdicts.fails(answers, check)), None)
    if not failing:
        return None
    verdict = verdicts.verdict_of(answers, failing)
    if not isinstance(verdict, Counterexample):
        return f"it cannot be decided: {verdict}" if isinstance(verdict, TooComplex) else verdict
    # The declared policy knows which object and role an entry came from.
    decision = goal.policy.decide(verdict.request, verdict.ignored)
    if decision.basis == verdict.decision.basis:
        verdict = verdict._replace(decision=decision)
    restricted = goal.of(case.key).restricted
    return failing.phase.explain(
        verdict.explain(lambda source: not restricted or in_namespace(source, case.key.namespace))
    )
