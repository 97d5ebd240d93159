"""Policy that the broker accepts, but that probably does not do what was meant."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from gbac.policy.analysis import ANYONE, scope_of
from gbac.policy.entries import ROLE, WILDCARD, Acl, Entry, Member, Operation, is_allow, is_deny
from gbac.policy.evaluator import Policy
from gbac.resources import names, pruning
from gbac.resources.checks import HIDDEN
from gbac.resources.connection import ClusterConnection
from gbac.resources.declarations import Compiled, Declarations, is_object
from gbac.resources.models import Expiring, Role, RoleBinding, UserACL
from gbac.resources.objects import Key, Resource
from gbac.resources.owners import Overlap, overlaps
from gbac.resources.tenants import Tenancy

Ends = Mapping[str | Member, float]  # when an object, by its source, or a membership expires
_USES: dict[str, tuple[Operation, ...]] = {
    "topic": ("Read", "Write"),
    "group": ("Read",),
    "transactionalId": ("Write",),
}
_MOST_OVERLAPS = 5  # in admission, where the room for warnings is small
_DOUBTFUL = ("All", "Alter", "Describe")  # the operations that `_of_rule` is about


class Lint(NamedTuple):
    code: str
    message: str
    cause: tuple[Acl, str] | None = None  # the rule that the message leads up to, and its source

    def text(self, may_see: Callable[[str], bool] = lambda _: True) -> str:
        if not self.cause:
            return self.message
        acl, source = self.cause
        return f"{self.message} {acl} ({source})" if may_see(source) else f"{self.message} {HIDDEN}"


def of_object(resource: Resource, compiled: Compiled, policy: Policy, ends: Ends | None = None) -> Iterator[Lint]:
    """The lints of one object, which admission gives too. None depends on the order in which objects are applied."""
    spec = resource.spec
    yield from (Lint("doubtful-name", doubt) for doubt in names.doubts(spec))
    if isinstance(spec, ClusterConnection) and spec.cleartext_warning:
        yield Lint("cleartext-secret", spec.cleartext_warning)
    if isinstance(spec, ClusterConnection) and spec.prune and spec.open_by_default:
        yield Lint("prune-held", f"spec.prune: {pruning.OPEN_BY_DEFAULT}")
    if isinstance(spec, UserACL) and spec.user == WILDCARD and any(rule.type == "allow" for rule in spec.acls):
        yield Lint("allows-everyone", 'spec.user: "*" gives these allows to every user; name a user or a group instead')
    if isinstance(spec, Expiring) and compiled.expired:
        remedy = "remove it, or set a later expiresAt"
        yield Lint("expired", f"this object expired at {spec.expires_at}, so it grants nothing; {remedy}")
    binding_expires = isinstance(spec, RoleBinding) and spec.expires_at
    if binding_expires and any(map(is_deny, policy.acls_of_role(compiled.role or ""))):
        effect = "when this binding expires, its subjects lose the role's denies too"
        yield Lint("expiry-lifts-deny", f"{effect}; to keep them, move them to an object that does not expire")
    yield from _without_effect(compiled, policy, ends)


def _without_effect(compiled: Compiled, policy: Policy, ends: Ends | None) -> Iterator[Lint]:
    """The object's ACLs that a deny overrides, or that another ACL makes redundant."""
    for acl in sorted(entry for entry in compiled.entries if isinstance(entry, Acl)):
        if not (covering := _covering(acl, policy, compiled.source)):
            continue
        if is_allow(acl) and (denies := [(other, source) for other, source in covering if is_deny(other)]):
            yield Lint("overridden-allow", f"{acl} has no effect of its own; it is overridden by", min(denies))
            continue
        # The same ACL on the broker is about to be adopted, which is no mistake.
        alike = [
            (other, source)
            for other, source in covering
            if other.permission == acl.permission
            and (other != acl or is_object(source))
            and not (ends and _ends_sooner(ends, compiled.source, source, Member(other.principal, acl.principal)))
        ]
        if alike:
            yield Lint("redundant-rule", f"{acl} is redundant; it is covered by", min(alike))


def of_arrival(declared: Declarations, resource: Resource) -> list[Lint]:
    """What admission says of tenants that overlap: to a connection, and to a namespace that a pattern takes in."""
    found: Iterable[Overlap] = ()
    namespace, tenancy = resource.key.namespace, declared.tenancy
    if isinstance(resource.spec, ClusterConnection):
        found = overlaps(Tenancy(resource.spec.tenants or ()), declared.namespaces)
    elif tenancy and tenancy.patterns and namespace not in tenancy.names and namespace not in declared.namespaces:
        everywhere = overlaps(tenancy, [namespace, *declared.namespaces])
        found = (one for one in everywhere if namespace in (one.wide_namespace, one.narrow_namespace))
    return list(map(_of_overlap, itertools.islice(found, _MOST_OVERLAPS)))


def _of_overlap(overlap: Overlap) -> Lint:
    return Lint("overlapping-tenants", f"the connection's tenants overlap: {overlap}")


def _ends_sooner(ends: Ends, own: str, *others: str | Member) -> bool:
    return min(ends.get(other, math.inf) for other in others) < ends.get(own, math.inf)


def _covering(acl: Acl, policy: Policy, own_source: str = "") -> list[tuple[Acl, str]]:
    """The ACLs that apply wherever this one does, except itself."""
    principals = {ANYONE} if acl.principal == ANYONE else {acl.principal, ANYONE, *policy.roles_of(acl.principal)}
    operations, hosts, scope = ("All", acl.operation), (WILDCARD, acl.host), scope_of(acl)
    return [
        (other, source)
        for other, source in policy.acls_for(principals, acl.resource_type, scope.name)
        if other.operation in operations
        and other.host in hosts
        and (source != own_source or other != acl)
        and scope_of(other).holds(scope)
    ]


def of_repository(declared: Declarations) -> Iterator[tuple[Key, Lint]]:
    """What can be told only from all the objects together."""
    if declared.tenancy:
        for overlap in overlaps(declared.tenancy, declared.namespaces):
            yield declared.connection_key, _of_overlap(overlap)

    policy = declared.policy
    with_rules = set()
    may_read: defaultdict[str, set[str]] = defaultdict(set)  # principals, by resource type
    for acl, _ in policy.acls():
        with_rules.add(acl.principal)
        if _allows_read(acl):
            may_read[acl.resource_type].add(acl.principal)

    for key, compiled in declared.compiled.items():
        spec = declared.resources[key].spec
        if compiled.problem or compiled.expired:
            continue
        if isinstance(spec, Role) and not policy.reached_by(str(compiled.role)):
            yield key, Lint("role-without-members", "nobody has this role; add a RoleBinding, or remove it")
        if isinstance(spec, Role) and compiled.role not in with_rules:
            yield key, Lint("role-without-rules", "this role has no rules; add acls, or remove it")
        if isinstance(spec, RoleBinding) and not spec.subjects:
            yield key, Lint("binding-to-nothing", "this binding has no subjects; add some, or remove it")
        acls = sorted(one for one in compiled.entries if isinstance(one, Acl) and one.operation in _DOUBTFUL)
        for reader in _readers(compiled.entries, may_read["topic"]):
            if may_read["group"].isdisjoint((reader, ANYONE, *policy.roles_of(reader))):
                message = f"{reader} may read topics but no consumer group, so a consumer that joins one is refused"
                yield key, Lint("no-consumer-group", f"{message}; allow Read on a resource of type group")
        yield from ((key, lint) for acl in acls for lint in _of_rule(acl, policy))


def _readers(entries: frozenset[Entry], may_read_topics: set[str]) -> list[str]:
    """The groups and users to which an object gives Read on a topic."""
    direct = {
        one.principal for one in entries if isinstance(one, Acl) and one.resource_type == "topic" and _allows_read(one)
    }
    bound = {one.principal for one in entries if isinstance(one, Member) and one.role in may_read_topics}
    return sorted(principal for principal in direct | bound if not principal.startswith(ROLE))


def _allows_read(acl: Acl) -> bool:
    return is_allow(acl) and acl.covers("Read")


def _of_rule(acl: Acl, policy: Policy) -> Iterator[Lint]:
    def denied(operation: Operation) -> bool:
        return any(is_deny(other) for other, _ in _covering(acl._replace(operation=operation), policy))

    uses = _USES.get(acl.resource_type, ())
    if (acl.permission, acl.operation) == ("deny", "Describe") and (left := [use for use in uses if not denied(use)]):
        effect = f"stops real clients, which ask for metadata first, yet does not deny {' or '.join(left)}"
        yield Lint("deny-describe", f"{acl} {effect}; deny All, or the operations that you mean")
    if is_allow(acl) and acl.resource_type == "cluster" and acl.covers("Alter"):
        yield Lint("grants-everything", f"{acl} allows writing ACLs, so whoever has it can grant themselves everything")
    elif (acl.permission, acl.operation, acl.name) == ("allow", "All", WILDCARD):
        yield Lint("grants-everything", f"{acl} grants everything on every name; name a prefix and the operations")
