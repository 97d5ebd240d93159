"""The objects that give one client its rules: one for each namespace that owns some of the resources."""

import re
from dataclasses import dataclass
from typing import Annotated

import typer

from gbac.cli import manifests
from gbac.cli.create import neighbours, placement, rules, trial
from gbac.cli.create.rules import Rule, Subject
from gbac.cli.create.trial import Result
from gbac.cli.options import flag
from gbac.cli.sources.loaded import Loaded
from gbac.resources.declarations import Declarations
from gbac.resources.tenants import FIELDS
from gbac.text import InputError, quoted, timestamp

REASON = "gbac.dev/reason"
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


@dataclass(frozen=True)
class Terms:
    """The options that only a grant takes."""

    role: Annotated[bool, typer.Option("--role", help="Write a Role, for RoleBindings to give out.")] = False
    duration: Annotated[str | None, flag("TIME", "End the access after this long: 4h, 90m, 2d.", "--for")] = None
    with_check: Annotated[
        bool, typer.Option("--with-check", help="Add an AccessAssertion that the client keeps what it needs.")
    ] = False

    def check(self) -> None:
        if self.role and self.duration is not None:
            raise InputError("a Role cannot expire; use --for with --user or --group, or give the binding an expiresAt")
        if self.role and self.with_check:
            raise InputError("a check is about a user or a group, not a Role; use --with-check with --user or --group")
        if self.duration is not None and not re.fullmatch(r"([1-9][0-9]{0,4}[smhd]){1,4}", self.duration):
            raise InputError(f"--for: {quoted(self.duration)} is no length of time; write one such as 4h, 90m or 2d")

    def expires_at(self, now: float) -> str | None:
        if self.duration is None:
            return None
        parts = re.findall(r"([0-9]+)([a-z])", self.duration)
        return timestamp(now + sum(int(count) * _SECONDS[unit] for count, unit in parts))


@dataclass(frozen=True)
class Naming:
    """The options that go into each object's metadata."""

    name: str
    namespace: str | None
    reason: str | None

    def metadata(self, namespace: str | None, annotation: str = REASON) -> manifests.Body:
        metadata: manifests.Body = {"name": self.name}
        if namespace:
            metadata["namespace"] = namespace
        if self.reason:
            metadata["annotations"] = {annotation: self.reason}
        return metadata


def grant(loaded: Loaded, naming: Naming, subject: Subject | None, needed: list[Rule], terms: Terms) -> Result:
    """Without a subject, the rules go into Roles."""
    declared, result = loaded.declared, Result()
    connection, principal = declared.connection_key.name, subject.principal if subject else None
    for warning in neighbours.overreach(declared, principal, needed):
        loaded.warn(warning)
    placed = _placed(loaded, result, naming.namespace, principal, needed)
    if not subject:
        for namespace, role_name in _role_names(declared, naming.name, list(placed)).items():
            trial.add(
                result, loaded, rules.of_role(role_name, naming.metadata(namespace), connection, placed[namespace])
            )
        return result
    end = terms.expires_at(declared.now)
    broken = []
    for namespace, own in placed.items():
        broken += trial.add(result, loaded, rules.of_subject(subject, naming.metadata(namespace), connection, own, end))
    if end:
        waiver = {"principal": principal, "until": end} | ({"reason": naming.reason} if naming.reason else {})
        result.waivers = [{"object": str(key), "check": name} | waiver for key, name in dict.fromkeys(broken)]
    result.obstacles += filter(None, (trial.deny_in_the_way(declared, subject, rule) for rule in needed))
    if terms.with_check:
        for namespace, own in placed.items():
            trial.add(result, loaded, rules.assertion(subject, naming.metadata(namespace), connection, own))
    return result


def _placed(
    loaded: Loaded, result: Result, preferred: str | None, principal: str | None, needed: list[Rule]
) -> dict[str | None, list[Rule]]:
    """The rules of each object, by its namespace. Without tenants there is one, and it need name no namespace."""
    declared = loaded.declared
    if not declared.tenancy:
        return {preferred: needed}
    placed = placement.by_owner(declared, principal, needed, preferred)
    for rule in placed.pop(None, ()):
        remedy = f"ask for a change to spec.tenants of {declared.connection_key}"
        result.obstacles.append(f"no tenant may grant {rule}, and none is unrestricted, so it is left out; {remedy}")
    for namespace, own in placed.items():
        if not namespace or namespace == preferred:
            continue
        what = "; ".join(map(str, own))
        if not placement.limits_of(declared, namespace):
            loaded.warn(
                f"no tenant with limits may grant this, so it is in the unrestricted namespace {namespace}: {what}"
            )
        elif namespace not in declared.namespaces and namespace not in declared.tenancy.names:
            loaded.warn(f"a pattern of spec.tenants gives this to namespace {namespace}, which may not exist: {what}")
    return placed


def _role_names(declared: Declarations, name: str, namespaces: list[str | None]) -> dict[str | None, str]:
    """A name on the broker for each namespace's Role. They differ, and each is within its namespace's limits."""
    names: dict[str | None, str] = {}
    for namespace in namespaces:
        limits, role_name = placement.limits_of(declared, namespace or ""), name
        if limits and not limits.may_name("role", name):
            role_name = limits.prefixes[FIELDS["role"]][0] + name
        names[namespace] = f"{role_name}-{namespace}" if role_name in names.values() else role_name
    return names
