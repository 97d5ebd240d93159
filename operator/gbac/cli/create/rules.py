"""The rules of a grant, and the manifests that hold them. The advice of `gbac can-i` is written here too."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from gbac.cli import manifests
from gbac.policy.analysis import Scope
from gbac.policy.entries import WILDCARD, Acl, Operation, Permission, describe_resource


@dataclass(frozen=True)
class Subject:
    """A user or a group."""

    kind: Literal["User", "Group"]
    name: str

    @property
    def principal(self) -> str:
        return f"{self.kind}:{self.name}"


@dataclass(frozen=True)
class Rule:
    names: Scope  # as a manifest has them: every name is the literal *
    operations: tuple[Operation, ...]
    purposes: tuple[str, ...] = ()
    checked: tuple[Operation, ...] = ()  # all that the broker asks about, with the operations that these imply
    private: bool = False  # whether it is a prefix under which only this client should have names
    host: str = WILDCARD
    permission: Permission = "allow"

    def acls(self, principal: str) -> list[Acl]:
        return [Acl(principal, self.permission, operation, *self.names, self.host) for operation in self.operations]

    def __str__(self) -> str:
        resource_type, pattern, name = self.names
        return f"{', '.join(self.operations)} on {describe_resource(resource_type, name, pattern)}"


def merged(rules: Iterable[Rule]) -> list[Rule]:
    """One rule for each resource, in the order of their first mention."""
    found: dict[Scope, Rule] = {}
    for rule in rules:
        first = found.get(rule.names, rule)
        found[rule.names] = dataclasses.replace(
            first,
            operations=tuple(dict.fromkeys(first.operations + rule.operations)),
            purposes=tuple(dict.fromkeys(first.purposes + rule.purposes)),
            checked=tuple(dict.fromkeys(first.checked + rule.checked)),
            private=first.private or rule.private,
        )
    return list(found.values())


@dataclass(frozen=True)
class Manifest:
    body: manifests.Body
    comments: tuple[str, ...] = ()  # one for each of its rules

    def as_yaml(self) -> str:
        lines, comments = [], list(self.comments)
        for line in manifests.as_yaml([self.body]).splitlines(keepends=True):
            # Each name is on one line, and the rules are the only list at this depth.
            if comments and line.startswith("  - ") and (comment := comments.pop(0)):
                lines.append(f"  # {comment}\n")
            lines.append(line)
        return "".join(lines)


def as_yaml(objects: Iterable[Manifest]) -> str:
    return "---\n".join(manifest.as_yaml() for manifest in objects)


def of_subject(
    subject: Subject, metadata: manifests.Body, connection: str, rules: list[Rule], expires_at: str | None = None
) -> Manifest:
    """A UserACL or a GroupACL."""
    spec = {subject.kind.lower(): subject.name}
    if expires_at:
        spec["expiresAt"] = expires_at
    return _with_rules(f"{subject.kind}ACL", metadata, connection, rules, spec)


def of_role(role_name: str, metadata: manifests.Body, connection: str, rules: list[Rule]) -> Manifest:
    spec = {} if role_name == metadata["name"] else {"roleName": role_name}
    return _with_rules("Role", metadata, connection, rules, spec)


def _with_rules(
    kind: str, metadata: manifests.Body, connection: str, rules: list[Rule], spec: dict[str, str]
) -> Manifest:
    body = manifests.body(kind, metadata, connection, **spec, acls=[_written(rule) for rule in rules])
    return Manifest(body, tuple(" ".join(rule.purposes) for rule in rules))


def assertion(subject: Subject, metadata: manifests.Body, connection: str, rules: list[Rule]) -> Manifest:
    """An AccessAssertion that the subject keeps what these rules give it."""
    checks = []
    for number, rule in enumerate(rules, start=1):
        resource_type, _, name = rule.names
        checks.append(
            {
                "name": f"{number}-keeps-{resource_type}-{name[:200]}".rstrip("-"),
                "who": {"user": subject.name} if subject.kind == "User" else {"groups": [subject.name]},
                "resource": _written(rule)["resource"],
                "operations": list(rule.checked),
                "expect": "allowed",
            }
        )
    return Manifest(manifests.body("AccessAssertion", metadata, connection, checks=checks))


def _written(rule: Rule) -> manifests.Body:
    [written] = manifests.rules(rule.acls(""))
    return written
