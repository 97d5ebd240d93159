"""The manifests that could allow what a user or group is missing: a binding to a role that fits, or new rules."""

import hashlib
import re
from collections.abc import Iterator
from typing import NamedTuple

from gbac.cli import manifests
from gbac.cli.create import placement, rules
from gbac.cli.create.rules import Manifest, Rule, Subject
from gbac.policy.analysis import Scope
from gbac.policy.entries import COVERED, ROLE, WILDCARD, Acl, checked_name
from gbac.policy.evaluator import Request
from gbac.resources.declarations import Declarations

_MOST_ROLES = 3  # each costs a trial against the checks


class Grant(NamedTuple):
    objects: list[Manifest]
    acls: list[Acl]  # all that they give
    role: str | None = None


def candidates(declared: Declarations, subject: Subject, missing: list[Request]) -> Iterator[Grant]:
    """The best first. Each object is in a namespace whose tenant may name its resources."""
    connection, needed = declared.connection_key.name, rules.merged(map(_rule_for, missing))
    wanted = [acl for rule in needed for acl in rule.acls(subject.principal)]

    def metadata(namespace: str | None, about: str, contents: object) -> manifests.Body:
        # The digest keeps `kubectl apply` from replacing an object that has other rules.
        words = re.findall(r"[a-z0-9]+", f"{subject.name} {about}".lower()[:50])
        words.append(hashlib.sha256(ascii((connection, subject.principal, contents)).encode()).hexdigest()[:6])
        return {"name": "-".join(words), "namespace": namespace}

    for role in _roles_that_fit(declared, wanted):
        name = role.removeprefix(ROLE)
        namespace: str | None
        if key := declared.holder(role):
            reference, namespace = {"name": key.name}, key.namespace
        else:
            reference = {"kind": "BrokerRole", "name": name}
            namespace = placement.namespace_for(declared, subject.principal, [rule.names for rule in needed], role=name)
        if namespace:
            spec = {"roleRef": reference, "subjects": [{"kind": subject.kind, "name": subject.name}]}
            binding = manifests.body("RoleBinding", metadata(namespace, name, spec), connection, **spec)
            yield Grant([Manifest(binding)], declared.policy.acls_of_role(role), name)
    placed = _placed(declared, subject, needed)
    if None not in placed:
        objects = []
        for namespace, own in placed.items():
            written = manifests.rules([acl for rule in own for acl in rule.acls(subject.principal)])
            named = metadata(namespace, own[0].names.name, {subject.kind.lower(): subject.name, "acls": written})
            objects.append(rules.of_subject(subject, named, connection, own))
        yield Grant(objects, wanted)


def _rule_for(request: Request) -> Rule:
    names = Scope(request.resource_type, "literal", checked_name(request.resource_type, request.name))
    return Rule(names, (request.operation,), host=request.host or WILDCARD)


def _placed(declared: Declarations, subject: Subject, needed: list[Rule]) -> dict[str | None, list[Rule]]:
    """With the teams that own the resources, if each has an owner. Otherwise they all go into one object."""
    placed = placement.by_owner(declared, subject.principal, needed)
    if all(namespace and placement.limits_of(declared, namespace) for namespace in placed):
        return placed
    return {placement.namespace_for(declared, subject.principal, [rule.names for rule in needed]): needed}


def _roles_that_fit(declared: Declarations, wanted: list[Acl]) -> list[str]:
    """The roles that give all that is wanted and nothing else."""
    policy, first = declared.policy, wanted[0]
    near = {acl.principal for acl, _ in policy.acls_on(first.resource_type, first.name)}
    fitting = [role for role in near if role.startswith(ROLE) and _gives(policy.acls_of_role(role)) == _gives(wanted)]
    return sorted(fitting)[:_MOST_ROLES]


def _gives(acls: list[Acl]) -> set[Acl]:
    """One ACL for each operation that these cover, whomever they are for."""
    return {
        acl._replace(principal="", operation=operation)
        for acl in acls
        for operation in COVERED[acl.permission, acl.operation]
    }
