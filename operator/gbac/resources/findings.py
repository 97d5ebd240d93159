"""What is wrong with a whole policy: all that admission would refuse, the lints, and the checks that fail."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

from gbac.policy.analysis import Budget, TooComplex, effects
from gbac.policy.entries import Member
from gbac.policy.evaluator import Policy, Request
from gbac.policy.overlap import Overlaps
from gbac.resources import lints, waivers
from gbac.resources.checks import NO_LOGIN, Claim, Counterexample
from gbac.resources.declarations import Declarations
from gbac.resources.deletion import deletion_fault
from gbac.resources.ends import ends_of
from gbac.resources.hints import role_hints
from gbac.resources.lockouts import lockout_fault
from gbac.resources.models import DEFAULT_CONNECTION
from gbac.resources.names import nearest
from gbac.resources.objects import CONNECTION, Key, Resource
from gbac.resources.waivers import Outlook
from gbac.text import listed, quoted, timestamp

Level = Literal["error", "warning"]


class Finding(NamedTuple):
    file: str | None  # None for an object of a cluster
    line: int | None
    key: Key
    level: Level
    code: str
    message: str
    counterexample: Request | None = None

    @classmethod
    def about(cls, resource: Resource, level: Level, code: str, message: str, line: int | None = None) -> "Finding":
        """Without a `line`, it is at the object's first."""
        file, _, first = resource.location.rpartition(":")
        return cls(file or None, line or (int(first) if file else None), resource.key, level, code, message)


class Failure(NamedTuple):
    message: str
    counterexample: Request | None = None


def in_objects(declared: Declarations) -> Iterator[Finding]:
    """What is wrong with each object, apart from the checks."""
    ends: dict[str | Member, float] = {one: end for one, end in ends_of(declared).items() if isinstance(one, Member)}
    ends |= {one.source: end for one in declared.resources.values() if (end := one.expires) is not None}
    hints = role_hints(declared)
    for key, compiled in declared.compiled.items():
        resource, problem = declared.resources[key], compiled.problem
        if problem and problem.waiting:
            yield Finding.about(resource, "warning", "binding-to-nothing", problem.message + hints.get(key, ""))
        elif problem:
            for fault, line in itertools.zip_longest(resource.faults or [problem.message], resource.fault_lines):
                yield Finding.about(resource, "error", "refused", fault, line)
        if refusal := deletion_fault(resource.deletion_policy, restricted=bool(declared.limits(key))):
            yield Finding.about(resource, "error", "refused", refusal)
        if not problem and (ignored := _lockout_fault(declared, resource)):
            yield Finding.about(resource, "warning", "lockout-ignored", ignored)
        for blank, line in resource.blanks:
            yield Finding.about(resource, "warning", "blank-field", blank, line)
        for lint in lints.of_object(resource, compiled, declared.policy, ends):
            yield Finding.about(resource, "warning", lint.code, lint.text())
    for key, lint in lints.of_repository(declared):
        yield Finding.about(declared.resources[key], "warning", lint.code, lint.text())


def in_connections(resources: Sequence[Resource]) -> Iterator[Finding]:
    """The objects of a connection that does not exist. They are never applied, and their checks see no others."""
    used = {resource.connection for resource in resources}
    defined = {resource.connection for resource in resources if resource.key.kind == CONNECTION}
    remedies = {name: _connection_remedy(name, defined, used) for name in used - defined}
    for resource in resources:
        if remedy := remedies.get(resource.connection):
            missing = f"the files define no {CONNECTION} {quoted(resource.connection)}"
            message = f"spec.connection: {missing}, and this object has no effect on any other; {remedy}"
            yield Finding.about(resource, "warning", "unknown-connection", message)


def _connection_remedy(name: str, defined: set[str], used: set[str]) -> str | None:
    """What to do about a connection that the files do not define, or None if it may well be defined elsewhere."""
    if defined:
        close = nearest(name, defined)
        return f"did you mean {quoted(close)}?" if close else f"add it, or write one of {listed(sorted(defined)[:5])}"
    # Where the files define none, only a misspelling of the usual name can be told.
    usual = DEFAULT_CONNECTION
    if usual in used and nearest(name, [usual]) and abs(len(name) - len(usual)) < 2 and not name.startswith(usual):
        return f"did you mean {quoted(usual)}?"
    return None


def in_checks(declared: Declarations, source_flags: Sequence[str] = (), at: str | None = None) -> Iterator[Finding]:
    """The checks that fail now or once objects have expired, and the waivers that have ended.

    A failure comes with a `gbac can-i` command, which gets the `source_flags`, and `at` as its --at.
    """
    explain = functools.partial(Counterexample.explain, flags=[*source_flags, "--at", at] if at else source_flags)
    outlook, unlocked = Outlook.of(declared), without_lockouts(declared)
    passing = []
    for key, claims in declared.claims.items():
        resource = declared.resources[key]
        for claim in claims:
            for waiver in claim.waivers:
                if waiver.end <= declared.now:
                    message = f"{claim.title} has a waiver that has ended, for {waiver}; remove it"
                    yield Finding.about(resource, "warning", "waiver-ended", message)
            if not (failure := failure_with_waivers(claim, outlook, declared.now, explain)):
                passing.append((key, claim))
                continue
            level: Level = "error" if claim.enforced else "warning"
            fails = "fails"
            if unlocked and claim.allowed and key.kind != CONNECTION and not failure_of(claim, unlocked):
                level, fails = "warning", "fails for as long as a lockout stands"
            finding = Finding.about(resource, level, "check-failed", f"{claim.title} {fails}: {failure.message}")
            yield finding._replace(counterexample=failure.counterexample)
    yield from _after_expiry(declared, passing, source_flags)


def _lockout_fault(declared: Declarations, resource: Resource) -> str | None:
    if resource.lockout is None:
        return None
    entries, restricted = declared.compiled[resource.key].entries, bool(declared.limits(resource.key))
    return lockout_fault(resource.lockout, entries, declared.policy, restricted=restricted)


def lockouts_in(declared: Declarations) -> list[Resource]:
    """The objects whose lockout annotation counts."""
    annotated = (resource for resource in declared.resources.values() if resource.lockout is not None)
    return [resource for resource in annotated if not _lockout_fault(declared, resource)]


def without_lockouts(declared: Declarations) -> Policy | None:
    """The policy as it would be without them, or None if there are none."""
    compiled = [declared.compiled[resource.key] for resource in lockouts_in(declared)]
    if not compiled:
        return None
    return declared.policy.changed([], [(entry, one.source) for one in compiled for entry in one.entries])


def _after_expiry(
    declared: Declarations, passing: list[tuple[Key, Claim]], source_flags: Sequence[str]
) -> Iterator[Finding]:
    """The checks that pass only until objects expire."""
    expiring = [(end, declared.compiled[key]) for key, one in declared.resources.items() if (end := one.expires)]
    leaving = [(end, entry, compiled.source) for end, compiled in expiring for entry in compiled.entries]
    if not (leaving and passing):
        return
    at_stake = Overlaps(effects((entry for _, entry, _ in leaving), declared.policy))
    later = declared.policy.changed([], [(entry, source) for _, entry, source in leaving])
    last_end = timestamp(max(end for end, _, _ in leaving))
    explain = functools.partial(Counterexample.explain, flags=[*source_flags, "--at", last_end])
    for key, claim in passing:
        if claim.touched_by(at_stake) and (failure := failure_of(claim, later, explain)):
            message = f"{claim.title} will fail once the objects with expiresAt have expired: {failure.message}"
            yield Finding.about(declared.resources[key], "warning", "check-will-fail", message)


def failure_of(
    claim: Claim, policy: Policy, explain: Callable[[Counterexample], str] = Counterexample.explain
) -> Failure | None:
    """Why a check does not pass under a policy, or None if it does."""
    if not claim.crowd:
        return Failure(NO_LOGIN)
    try:
        if found := claim.failure(policy, Budget()):
            return Failure(explain(found), found.request)
        why = claim.unenforced(policy, Budget())
    except TooComplex as error:
        return Failure(f"it cannot be decided: {error}")
    return Failure(why) if why else None


def failure_with_waivers(
    claim: Claim, outlook: Outlook, now: float, explain: Callable[[Counterexample], str] = Counterexample.explain
) -> Failure | None:
    """As `failure_of`, but access that ends with a waiver is excused."""
    for phase in waivers.phases(claim, now):
        if failure := failure_of(phase.claim, outlook.policy_in(phase), explain):
            return failure._replace(message=phase.explain(failure.message))
    return None
