"""What one decision event says, apart from who asked and when."""

from dataclasses import dataclass
from typing import Any

from gbac.audit import calls, events
from gbac.audit.events import DecisionEvent
from gbac.audit.log import Basis, Outcome
from gbac.policy.entries import FIXED_NAMES, GROUP, WILDCARD, Acl, Operation, ResourceType
from gbac.text import InputError, quoted

Access = tuple[Operation, ResourceType, str]
_NOTHING: Any = {}


@dataclass(frozen=True)
class LoggedDecision:
    event_type: str
    checked: list[Access]  # one as a rule, many in a listing, and none in a call that is about no resource
    outcome: Outcome
    has_all_groups: bool  # whether the outcome's groups are all that the user has


def fingerprint(event: DecisionEvent) -> tuple[object, ...]:
    """All the fields that `decision_in` reads. Most events repeat an earlier one's, and need not be read again."""
    actor, api, unmapped = event["actor"], event["api"], event.get("unmapped", _NOTHING)
    user, authorization = actor["user"], actor["authorizations"][0]
    fields: list[object] = [api["operation"], api["service"]["name"], event.get("activity_id"), user.get("type_id")]
    fields += event.get("count", 1) > 1, authorization["decision"], unmapped.get("simulated")
    fields += authorization.get("policy", _NOTHING).items()
    for resource in event.get("resources", ()):
        fields += resource.values()
    fields.append(None)  # parts the resources from the groups
    for group in user.get("groups", ()):
        fields += group.values()
    if matched := unmapped.get("authorization_metadata"):
        fields += *matched["acl_authorization"].values(), *matched["resource"].values()
    fields += unmapped.get("groups", ())
    return tuple(fields)


def deciding_acl(event: DecisionEvent) -> Acl | None:
    matched = event.get("unmapped", {}).get("authorization_metadata")
    return events.matched_acl(matched) if matched else None


def decision_in(event: DecisionEvent) -> LoggedDecision:
    """Raises InputError if gbac cannot tell what was checked."""
    service, call = event["api"]["service"]["name"], event["api"]["operation"].removeprefix("ctx_")
    authorization, resources = event["actor"]["authorizations"][0], event.get("resources", [])
    allowed, acl = authorization["decision"] == "authorized", deciding_acl(event)
    by_http = service in (events.ADMIN, events.REGISTRY)
    if not (by_http or resources):
        raise InputError("a decision of the Kafka API names no resource")

    # Schema Registry's listings name every subject and every group. Otherwise all but the last resource is context.
    is_listing = by_http and authorization.get("policy", {}).get("name", events.BY_ACLS) != events.BY_ACLS
    if calls.checks_nothing(call):
        checked = []
    elif is_listing:
        checked = [_access(event, call, resource) for resource in resources]
    else:
        checked = [_access(event, call, resource) for resource in resources[-1:]]
    on_cluster = any(kind == "cluster" for _, kind, _ in checked)
    topics = tuple(it["name"] for it in resources if it["type"] == "topic") if on_cluster else ()

    merged = not by_http and not on_cluster and event.get("count", 1) > 1 and _covers_several(acl)
    outcome = Outcome(call, allowed, _basis(event, acl), acl, _groups(event, acl), merged, topics)
    has_all_groups = is_listing or "groups" in event.get("unmapped", {})
    return LoggedDecision(_event_type(service, call, checked), checked, outcome, has_all_groups)


def _access(event: DecisionEvent, call: str, resource: events.Typed) -> Access:
    kind = events.RESOURCE_TYPES.get(resource["type"])
    operation = calls.checked_by(call, kind, event.get("activity_id", 0)) if kind else None
    if not operation and event.get("unmapped", {}).get("simulated"):
        operation = events.OPERATION_NAMES.get(call)  # of a check that no call makes
    if not (kind and operation):
        what = f"{quoted(call[:80])} on a resource of the type {quoted(resource['type'][:80])}"
        raise InputError(f"gbac does not know what the broker checks for the call {what}")
    return operation, kind, FIXED_NAMES.get(kind, resource["name"])


def _covers_several(acl: Acl | None) -> bool:
    """Whether decisions on different names can be merged. They are if they matched the same ACL, or none."""
    return acl is None or acl.pattern == "prefixed" or acl.name == WILDCARD


def _basis(event: DecisionEvent, acl: Acl | None) -> Basis:
    authorization = event["actor"]["authorizations"][0]
    description = authorization.get("policy", {}).get("desc")
    if description == events.DESCRIPTIONS["unenforced"]:
        return "unenforced"
    passed_without_acl = authorization["decision"] == "authorized" and not acl
    is_superuser = event["actor"]["user"].get("type_id") == events.SUPERUSER
    if description == events.DESCRIPTIONS["superuser"] or (is_superuser and passed_without_acl):
        return "superuser"
    return "acls"


def _groups(event: DecisionEvent, acl: Acl | None) -> tuple[str, ...]:
    """The groups that the event itself names."""
    groups = tuple(event.get("unmapped", {}).get("groups", events.groups_of(event["actor"]["user"])))
    if not groups and acl and acl.principal.startswith(GROUP):
        return (acl.principal.removeprefix(GROUP),)
    return groups


def _event_type(service: str, call: str, checked: list[Access]) -> str:
    if checked and checked[0][1:] == ("topic", events.TOPIC):
        return "audit topic"  # logged whatever types are on
    if service == events.ADMIN:
        return "admin"
    if service == events.REGISTRY:
        return "schema_registry"
    return calls.EVENT_TYPES.get(call, "other")
