"""What to say of a Kafka that lets anyone use a resource that no ACL matches.

The evaluator, the checks and the order of writes all take the default to be deny. On such a broker that is true of a
type of resource only once it is *closed*: some ACL, whoever it is for and whatever it says, matches all of its names.
"""

from collections.abc import Iterable, Iterator

from gbac.policy.entries import OPERATIONS, REGISTRY_TYPES, WILDCARD, Acl, ResourceType, describe_resource
from gbac.policy.evaluator import Policy, Request
from gbac.policy.scopes import Scope, outermost, scope_of

_KAFKA_TYPES = tuple(kind for kind in OPERATIONS if kind not in REGISTRY_TYPES)
_SETTING = "allow.everyone.if.no.acl.found (the connection's kafka.allowEveryoneIfNoAclFound)"
_MOST_NAMED = 3


def open_types(policy: Policy, among: Iterable[ResourceType] = _KAFKA_TYPES) -> list[ResourceType]:
    """The types of resource for which the broker's default is allow."""
    if not policy.open_by_default:
        return []
    asked = set(among)
    return [kind for kind in _KAFKA_TYPES if kind in asked and not _is_matched(policy, _all_of(kind))]


def notice(policy: Policy) -> str | None:
    """For the connection's status: what is open, how to close it, and who would be shut out."""
    if not (kinds := open_types(policy)):
        return None
    return (
        f"{_anyone_may_use(kinds)}, so no check that expects denied passes there. {_how_to_close(kinds)}. That shuts "
        "out every client that is no superuser and has no allow of its own, so grant those first"
        + (", the operator's user and the brokers' among them" if "cluster" in kinds else "")
    )


def why_not_denied(policy: Policy, kind: ResourceType) -> str | None:
    """Why a check that expects `denied` cannot pass, even though the ACLs refuse all that it asks about."""
    if not open_types(policy, [kind]):
        return None
    return f"{_anyone_may_use([kind])}, and revoking a last ACL lets everyone in. {_how_to_close([kind])}"


def asked_in(requests: Iterable[Request]) -> Iterator[Scope]:
    return (Scope(request.resource_type, "literal", request.name) for request in requests)


def cautions(policy: Policy, asked: Iterable[Scope] | None = None) -> Iterator[str]:
    """For an answer about these names, or about all."""
    if not policy.open_by_default:
        return
    scopes = set(asked or ())
    kinds = open_types(policy) if asked is None else open_types(policy, (scope.resource_type for scope in scopes))
    if not kinds:
        return
    caution = f"the answer takes the default to be deny, but {_anyone_may_use(kinds)}"
    single = (scope for scope in scopes if scope.resource_type in kinds and scope.pattern == "literal")
    if unmatched := [scope for scope in single if not _is_matched(policy, scope)]:
        caution += f". No ACL in these sources matches {_named(unmatched)}"
    yield caution


def first_and_last(before: Policy, after: Policy, changed: Iterable[Acl]) -> Iterator[str]:
    """On such a broker: warnings of a change that puts the first ACL on a resource, or takes the last one away."""
    scopes = {scope_of(acl) for acl in changed if acl.resource_type in _KAFKA_TYPES}
    was_matched = {scope for scope in scopes if _is_matched(before, scope)}
    is_matched = {scope for scope in scopes if _is_matched(after, scope)}
    if opened := was_matched - is_matched:
        yield (
            f"this removes the last ACL on {_named(opened)}. That lets everyone in wherever no narrower ACL matches, "
            f"as the broker has {_SETTING}. {_how_to_close(sorted({scope.resource_type for scope in opened}))}"
        )
    if closed := is_matched - was_matched:
        own = ", the operator's user and the brokers' included" if _all_of("cluster") in closed else ""
        yield (
            f"this is the first ACL on {_named(closed)}, which was open to everyone, as the broker has {_SETTING}. "
            f"It shuts out every client there that is no superuser and has no allow of its own{own}"
        )


def _all_of(kind: ResourceType) -> Scope:
    return Scope.of(kind, "literal", WILDCARD)


def _is_matched(policy: Policy, scope: Scope) -> bool:
    """Whether one ACL matches all of these names. A role's ACL is on Kafka only while the role has a member."""
    return any(policy.reach(pattern)[1] for pattern in policy.patterns_over(*scope))


def _anyone_may_use(kinds: list[ResourceType]) -> str:
    return f"the broker has {_SETTING}, so anyone may use a {' or '.join(kinds)} that no ACL matches"


def _how_to_close(kinds: list[ResourceType]) -> str:
    targets = " and one on ".join(_name_of(_all_of(kind)) for kind in kinds)
    return f"To end that, turn the setting off, or keep any one ACL on {targets}"


def _named(scopes: Iterable[Scope]) -> str:
    names = [_name_of(scope) for scope in outermost(scopes)]
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _name_of(scope: Scope) -> str:
    if not scope.name:
        return describe_resource(scope.resource_type, WILDCARD)
    return describe_resource(scope.resource_type, scope.name, scope.pattern)
