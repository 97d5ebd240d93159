"""Which namespace an object belongs in: that of the team which owns what it names."""

from collections.abc import Sequence

from gbac.cli.create.rules import Rule
from gbac.policy.analysis import Scope
from gbac.resources.declarations import Declarations
from gbac.resources.objects import Key
from gbac.resources.owners import owners_of
from gbac.resources.tenants import FIELDS, Limits


def limits_of(declared: Declarations, namespace: str) -> Limits | None:
    return declared.limits(Key("GroupACL", namespace, ""))


def namespace_for(
    declared: Declarations,
    principal: str | None,
    resources: Sequence[Scope],
    *,
    role: str | None = None,
    preferred: str | None = None,
) -> str | None:
    """The best namespace that may grant all of these resources, and give this `role`.

    The grant is to the `principal`, or without one to a new Role. After the `preferred` namespace comes a tenant with
    limits, then one without. Of equals, the one with the closest rules on the first resource wins.
    """

    def may_grant(namespace: str) -> bool:
        if not (limits := limits_of(declared, namespace)):
            return True
        may_hold = not limits.reserves(principal) if principal else bool(limits.prefixes.get(FIELDS["role"]))
        may_give = role is None or limits.may_name("role", role)
        return may_hold and may_give and all(limits.may_name(kind, name) for kind, _, name in resources)

    if preferred and may_grant(preferred):
        return preferred
    first = resources[0]
    closeness, namespaces = _closeness(declared, first), set(declared.namespaces)
    if declared.tenancy:
        namespaces.update(declared.tenancy.names, owners_of(declared.tenancy, first.resource_type, first.name))

    def rank(namespace: str) -> tuple[bool, int, bool, str]:
        unrestricted = not limits_of(declared, namespace)
        return unrestricted, -closeness.get(namespace, -1), namespace not in declared.namespaces, namespace

    return min(filter(may_grant, namespaces or {"default"}), key=rank, default=None)


def by_owner(
    declared: Declarations, principal: str | None, rules: Sequence[Rule], preferred: str | None = None
) -> dict[str | None, list[Rule]]:
    """The rules of each namespace. Those that no namespace may grant are under None."""
    found: dict[str | None, list[Rule]] = {}
    for rule in rules:
        found.setdefault(namespace_for(declared, principal, [rule.names], preferred=preferred), []).append(rule)
    return found


def _closeness(declared: Declarations, resource: Scope) -> dict[str, int]:
    """For each namespace with rules on the resource, the length of the longest name or prefix that they have."""
    lengths: dict[str, int] = {}
    for acl, source in declared.policy.acls_on(resource.resource_type, resource.name):
        lengths[source] = max(len(acl.name), lengths.get(source, 0))
    found: dict[str, int] = {}
    for key, compiled in declared.compiled.items():
        if compiled.source in lengths:
            found[key.namespace] = max(lengths[compiled.source], found.get(key.namespace, 0))
    return found
