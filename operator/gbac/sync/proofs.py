"""What must be read again from the broker before a write that widens access. That reading is the write's *proof*.

The guard judges by the reading that it has, and names what its answer rests on: the write's *needs*. A write is proved
once each of them has been read since the write became ready.
"""

from collections.abc import Collection, Iterable, Iterator

from gbac.policy.analysis import Scope
from gbac.policy.entries import REGISTRY_TYPES, Acl, Entry, ResourceType, role_of, service_of
from gbac.policy.evaluator import Policy
from gbac.policy.overlap import Overlaps
from gbac.resources.checks import Claim
from gbac.resources.problems import Problem
from gbac.sync.attempts import NEVER
from gbac.sync.filters import AclFilter
from gbac.sync.reading import SETTINGS, Reading, service_for

Need = AclFilter | str  # some ACLs, all of a service, the members of a role (its principal), or the settings


def for_scope(scope: Scope, *, every_rule: bool = True) -> AclFilter:
    """The filter that reads the rules which bear on a scope.

    It is often for the whole type: a broker cannot filter by "begins with", and a subject has several spellings.
    """
    if scope.pattern == "literal" and scope.resource_type not in REGISTRY_TYPES:
        return AclFilter(scope.resource_type, scope.name)
    return AclFilter(scope.resource_type, permission=None if every_rule else "deny")


def for_check(claim: Claim, scopes: Collection[Scope], policy: Policy, *, every_rule: bool) -> Iterator[Need]:
    """The rules in these parts of a check's scope, and the members of each role that has one.

    Without `every_rule` it is only the denies, which are few. A new allow under a check that passes rests on no more.
    """
    yield from (for_scope(scope, every_rule=every_rule) for scope in scopes)
    kind = claim.scope.resource_type
    if all(scope.pattern == "literal" for scope in scopes):
        rules = [acl for scope in scopes for acl, _ in policy.acls_on(kind, scope.name)]
    else:
        of_roles = Overlaps(acl for acl, _ in policy.acls() if acl.resource_type == kind and role_of(acl))
        rules = [acl for scope in scopes for acl in of_roles.near(*scope)]
    yield from {acl.principal for acl in rules if role_of(acl)}
    if claim.crowd and claim.crowd.exactly:  # it may be a superuser, or be worked out from claims
        yield SETTINGS


def for_role(role: str, types: Iterable[ResourceType]) -> Iterator[Need]:
    """A role's own rules on these types of resource."""
    return (AclFilter(kind, principal=role) for kind in types)


def why_unreadable(reading: Reading, needs: Iterable[Need]) -> Problem | None:
    """Why one of these cannot be read. Settings that cannot be read keep their last known value."""
    if not reading.unread:
        return None
    for need in sorted(needs, key=str):
        why = _failure(reading, need)
        if why and need != SETTINGS and why.reason != "Unsupported":  # a service that is not there holds no rules
            return why
    return None


def unread_since(reading: Reading, needs: Iterable[Need], moment: float) -> set[Need]:
    """Those that can be read, and have not been since that moment."""
    readable = (need for need in needs if is_readable(reading, need))
    return {need for need in readable if read_at(reading, need) < moment or _has_unsure(reading, need)}


def is_readable(reading: Reading, need: Need) -> bool:
    return not _failure(reading, need)


def _failure(reading: Reading, need: Need) -> Problem | None:
    attempt = reading.unread.get(service_for(need))
    if not attempt and isinstance(need, str):
        attempt = reading.unread.get(need)
    return attempt.problem if attempt else None


def read_at(reading: Reading, need: Need) -> float:
    """When the last call that read all of it began."""
    moments = [reading.listed_at(service_for(need))]
    if isinstance(need, AclFilter):
        moments += [reading.searches.get(search, NEVER.began) for search in (need, AclFilter(need.resource_type))]
    return max(moments)


def _has_unsure(reading: Reading, need: Need) -> bool:
    """Whether some part of it was written, and has not been read since."""
    return any(_is_part_of(need, entry) for entry in reading.unsure if reading.is_readable(entry))


def _is_part_of(need: Need, entry: Entry) -> bool:
    if isinstance(entry, Acl):
        return isinstance(need, AclFilter) and need.matches(entry)
    return need in (entry.role, service_of(entry))
