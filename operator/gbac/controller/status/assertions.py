"""What an assertion's status should say. Its checks are judged by what the broker has, not by what is declared."""

from collections.abc import Iterator

from gbac.controller.kube.client import Json
from gbac.controller.status.outcomes import Outcome
from gbac.policy.analysis import TooComplex
from gbac.policy.entries import ROLE
from gbac.policy.overlap import Overlaps
from gbac.resources.checks import Claim, Counterexample
from gbac.resources.declarations import Problem
from gbac.resources.objects import Key
from gbac.sync import verdicts
from gbac.sync.reading import PROGRESSING, SETTINGS, services_of
from gbac.sync.state import ClusterState
from gbac.text import counted, quoted


def of_assertion(key: Key, state: ClusterState) -> Outcome:
    checks, claims, answers = state.declared.assertions[key].checks, state.claims()[key], state.reading.answers()
    if unknown := min(_unknowns(claims, state), key=lambda why: why is PROGRESSING, default=None):
        return Outcome.of(unknown, checks=None)
    if not all(verdicts.judged(answers, claim) for claim in claims):
        return Outcome.of(PROGRESSING._replace(message="the operator is working out the checks"), checks=None)
    whys = [_explain(key, verdicts.verdict_of(answers, claim), state) for claim in claims]
    confirmed = [state.reading.confirm(claim, passes=not why) for claim, why in zip(claims, whys, strict=True)]
    results: list[Json] = [
        {"name": check.name, "holds": not why} | ({"message": why} if why else {})
        for check, why in zip(checks, whys, strict=True)
    ]
    failing = [result for result in results if not result["holds"]]
    summary = f"The broker's ACLs pass {len(checks) - len(failing)} of {counted(len(checks), 'check')}"
    if any(check.who.any_member_of or check.who.anyone_except is not None for check in checks):
        summary += " (superusers aside)"
    if failing:
        message = f"{summary}; {quoted(failing[0]['name'])} fails: {failing[0]['message']}"
        return Outcome("Unmet", "CheckFailed", message, {"checks": results})
    if not all(confirmed):
        return Outcome.of(PROGRESSING._replace(message="the operator is reading the broker again"), checks=None)
    return Outcome("Ready", "ChecksHold", summary, {"checks": results})


def _unknowns(claims: list[Claim], state: ClusterState) -> Iterator[Problem]:
    """What the checks rest on, and is not known."""
    reading = state.reading
    for service in sorted({service for claim in claims for service in services_of(claim)}):
        if service in reading.unread or service not in reading.listed:
            yield reading.unread.get(service, PROGRESSING)
    if not reading.settings:
        yield reading.unread.get(SETTINGS, PROGRESSING)
    for role, why in reading.unread.items():
        rules = Overlaps(reading.policy.acls_of_role(role)) if role.startswith(ROLE) else None
        if rules and any(any(claim.bearing(rules)) for claim in claims):
            yield why


def _explain(key: Key, verdict: verdicts.Verdict, state: ClusterState) -> str | None:
    if not isinstance(verdict, Counterexample):
        return f"it cannot be decided: {verdict}" if isinstance(verdict, TooComplex) else verdict
    # The declared policy knows which object and role an entry came from.
    if (decision := state.declared.policy.decide(verdict.request, verdict.ignored)).basis == verdict.decision.basis:
        verdict = verdict._replace(decision=decision)
    return verdict.explain(lambda source: state.declared.may_see(key, source))
