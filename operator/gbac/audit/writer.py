"""Simulated audit events, for trying out alert rules."""

import time
from typing import Any

from gbac.audit import calls, events
from gbac.audit.events import snake
from gbac.policy.entries import GROUP, REGISTRY_TYPES
from gbac.policy.evaluator import Decision, Request

Json = dict[str, Any]
_LOG_ON = 1  # an activity_id
_OIDC = 6


def authentication(user: events.User, subject: str | None, refusal: str | None, verified: bool, host: str) -> Json:
    """The event of a login with a token."""
    event: events.LoginEvent = {
        "class_uid": events.LOGIN,
        "time": _now(),
        "status_id": 2 if refusal else 1,
        "service": {"name": events.KAFKA},
        "user": user,
    }
    return _completed(event, _LOG_ON, not refusal, host, events.KAFKA) | {
        "auth_protocol_id": _OIDC,
        "is_cleartext": False,
        "is_mfa": False,
        "user": {**user, **({"uid": subject} if subject else {})},
        "unmapped": {"simulated": True, "verified": verified},
        **({"status_detail": refusal} if refusal else {}),
    }


def api_activity(request: Request, decision: Decision) -> Json:
    """The event of one check."""
    who, operation, kind, name, host = request
    match = decision.match
    service = events.REGISTRY if kind in REGISTRY_TYPES else events.KAFKA
    user: events.User = {"name": who.user, "type_id": events.SUPERUSER if decision.basis == "superuser" else 1}
    # Only the group or role that the deciding ACL names is logged.
    if match and (match.bound_by or match.acl.principal.startswith(GROUP)):
        user["groups"] = [{"type": "role" if match.bound_by else "idp_group", "name": match.path[-1].partition(":")[2]}]
    description, matched = _grounds(decision)
    policy: events.Policy = {"desc": description, "name": events.BY_ACLS}
    event: events.DecisionEvent = {
        "class_uid": events.DECISION,
        "time": _now(),
        "actor": {
            "authorizations": [{"decision": "authorized" if decision.allowed else "denied", "policy": policy}],
            "user": user,
        },
        "api": {"operation": calls.typical_call(kind, operation) or snake(operation), "service": {"name": service}},
        "resources": [{"name": name, "type": snake(kind)}],
        "unmapped": {"authorization_metadata": matched, "simulated": True, "groups": list(who.groups)},
    }
    completed = _completed(event, calls.activity_of(operation), decision.allowed, host, service)
    return completed | {"cloud": {"provider": ""}}


def _now() -> int:
    return time.time_ns() // 10**6


def _completed(
    event: events.LoginEvent | events.DecisionEvent, activity: int, success: bool, host: str, service: str
) -> Json:
    """The event with the fields that OCSF requires of every class."""
    product = {"name": "Redpanda", "uid": "0", "vendor_name": "Redpanda Data, Inc.", "version": "simulated by gbac"}
    return {
        "category_uid": event["class_uid"] // 1000,
        "type_uid": event["class_uid"] * 100 + activity,
        "activity_id": activity,
        "metadata": {"product": product, "version": "1.0.0", "labels": ["simulated"]},
        "severity_id": 1,
        "dst_endpoint": {"ip": events.NOWHERE, "port": 0, "svc_name": service},
        "src_endpoint": {"ip": host or events.NOWHERE, "port": 0},
        "status_id": 1 if success else 2,
        **event,
    }


def _grounds(decision: Decision) -> tuple[str, events.Matched]:
    """The deciding ACL twice, as the broker logs it: in words and in parts."""
    if decision.match:
        matched = events.as_matched(decision.match.acl)
        acl = "principal {principal} host {host} op {op} perm {permission_type}".format(**matched["acl_authorization"])
        resource = "type {{{type}}} name {{{name}}} pattern {{{pattern}}}".format(**matched["resource"])
        return f"acl: {{{acl}}}, resource: {resource}", matched
    result = "AUTHORIZED" if decision.allowed else "DENIED"
    return events.DESCRIPTIONS.get(decision.basis, "no matches"), {
        "acl_authorization": {"host": "", "op": "", "permission_type": result, "principal": ""},
        "resource": {"name": "", "pattern": "", "type": ""},
    }
