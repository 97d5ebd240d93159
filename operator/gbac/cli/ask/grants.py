"""The manifests that could allow what a user or group is missing: a binding to a role that fits, or new rules."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from gbac.cli import manifests
from gbac.policy.entries import COVERED, GROUP, ROLE, WILDCARD, Acl, checked_name
from gbac.policy.evaluator import Request
from gbac.resources.declarations import Declarations
from gbac.resources.objects import Key

_MOST_ROLES = 3  # each costs a trial against the checks


class Grant(NamedTuple):
    body: manifests.Body
    acls: list[Acl]  # all that it gives
    role: str | None = None


def candidates(declared: Declarations, principal: str, missing: list[Request]) -> Iterator[Grant]:
    """The best first. Each is in a namespace whose tenant may name its resources."""
    kind, _, name = principal.partition(":")
    connection = declared.connection_key.name

    def body(of_kind: str, namespace: str, about: str, **spec: Any) -> manifests.Body:
        # The digest keeps `kubectl apply` from replacing an object that has other rules.
        words = re.findall(r"[a-z0-9]+", f"{name} {about}".lower()[:50])
        words.append(hashlib.sha256(ascii((connection, principal, spec)).encode()).hexdigest()[:6])
        return manifests.body(of_kind, {"name": "-".join(words), "namespace": namespace}, connection, **spec)

    wanted = [
        Acl(
            principal,
            "allow",
            it.operation,
            it.resource_type,
            "literal",
            checked_name(it.resource_type, it.name),
            it.host or WILDCARD,
        )
        for it in missing
    ]
    if roles := _roles_that_fit(declared, wanted):
        defined = {compiled.role: key for key, compiled in declared.compiled.items() if key.kind == "Role"}
    for role in roles:
        acls, short, key = declared.policy.acls_of_role(role), role.removeprefix(ROLE), defined.get(role)
        reference = {"name": key.name} if key else {"kind": "BrokerRole", "name": short}
        if namespace := key.namespace if key else _namespace(declared, principal, acls, short):
            subjects = [{"kind": kind, "name": name}]
            yield Grant(body("RoleBinding", namespace, short, roleRef=reference, subjects=subjects), acls, short)
    if namespace := _namespace(declared, principal, wanted):
        holder = {"group" if principal.startswith(GROUP) else "user": name}
        yield Grant(body(f"{kind}ACL", namespace, missing[0].name, **holder, acls=manifests.rules(wanted)), wanted)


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


def _namespace(declared: Declarations, principal: str, acls: list[Acl], role: str | None = None) -> str | None:
    """A tenant with limits comes before one without, and then a namespace that has rules on the same resource."""
    near = declared.policy.acls_on(acls[0].resource_type, acls[0].name)
    sources = {source: len(acl.name) for acl, source in sorted(near, key=lambda held: len(held[0].name))}
    closeness = dict.fromkeys((key.namespace for key in declared.compiled if key.namespace), -1) or {"default": -1}
    for key, compiled in declared.compiled.items():
        if compiled.source in sources:
            closeness[key.namespace] = max(closeness[key.namespace], sources[compiled.source])
    named = [*((acl.resource_type, acl.name) for acl in acls), *([("role", role)] if role else [])]
    ranked = []
    for namespace in {*closeness, *(declared.tenancy.names if declared.tenancy else ())}:
        limits = declared.limits(Key("GroupACL", namespace, ""))
        if not limits or (all(limits.may_name(*one) for one in named) and not limits.reserves(principal)):
            ranked.append((not limits, -closeness.get(namespace, -2), namespace))
    return min(ranked)[-1] if ranked else None
