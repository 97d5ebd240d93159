"""Audit events as Redpanda's source writes them. They share no code with the reader, so they can judge it."""

import json

START = 1_799_000_000_000  # 2027-01-03T18:13:20Z
KAFKA, REGISTRY, ADMIN = "kafka rpc protocol", "Redpanda Schema Registry Service", "Redpanda Admin HTTP Server"
_KINDS = {"User": "user", "Group": "group", "RedpandaRole": "role"}
_WORDS = {"transactionalId": "transactional_id", "DescribeConfigs": "describe_configs"}
_WORDS |= {"AlterConfigs": "alter_configs", "IdempotentWrite": "idempotent_write", "ClusterAction": "cluster_action"}
_READS = ("fetch", "join_group", "sync_group", "offset_commit", "heartbeat")


def _event(class_uid, activity, ok, at=0, ip="10.0.0.1", port=40000, node=0, service=KAFKA, count=1):
    product = {"name": "Redpanda", "uid": str(node), "vendor_name": "Redpanda Data, Inc.", "version": "v26.1.1"}
    time = START + round(1000 * at)
    return {
        "category_uid": class_uid // 1000,
        "class_uid": class_uid,
        **({"count": count, "start_time": time, "end_time": time + 400} if count > 1 else {}),
        "metadata": {"product": product, "version": "1.0.0"},
        "severity_id": 1,
        "time": time,
        "type_uid": 100 * class_uid + activity,
        "activity_id": activity,
        "dst_endpoint": {"ip": "10.0.1.1", "port": 9093, "svc_name": service},
        "src_endpoint": {"ip": ip, "name": "app", "port": port},
        "status_id": 1 if ok else 2,
    }


def login(user, *groups, ok=True, **where):
    """`at` is in seconds after START."""
    shown = {"groups": [{"type": "idp_group", "name": name} for name in groups]} if groups else {}
    return _event(3002, 1, ok, **where) | {
        "auth_protocol_id": 6,
        "is_cleartext": False,
        "is_mfa": False,
        "service": {"name": where.get("service", KAFKA)},
        "user": {"name": user, "type_id": 1, "uid": user, **shown},
    }


def decision(user, call, resource, by=None, *, activity=None, about=(), at=1, **where):
    """`by` is the ACL that matched, None for a refusal without one, or the words for a request that none decided.

    `about` has the topics that the event lists as context.
    """
    kind, _, name = resource.partition("/")
    acl = None if isinstance(by, str) else by
    ok = acl.permission == "allow" if acl else bool(by)
    binding = {"host": "", "op": "", "permission_type": "AUTHORIZED" if ok else "DENIED", "principal": ""}
    pattern, description, shown = {"name": "", "pattern": "", "type": ""}, by or "", {}
    if acl:
        prefix, _, holder = acl.principal.partition(":")
        binding = {
            "host": "{{any_host}}" if acl.host == "*" else f"{{{acl.host}}}",
            "op": _WORDS.get(acl.operation, acl.operation.lower()),
            "permission_type": acl.permission,
            "principal": f"type {{{_KINDS[prefix]}}} name {{{holder}}}",
        }
        pattern = {"name": acl.name, "pattern": acl.pattern, "type": _WORDS.get(acl.resource_type, acl.resource_type)}
        description = (
            "acl: {{principal {principal} host {host} op {op} perm {permission_type}}}, "
            "resource: type {{{type}}} name {{{name}}} pattern {{{pattern}}}"
        ).format(**binding, **pattern)
        if prefix != "User":
            shown = {"groups": [{"type": "idp_group" if prefix == "Group" else "role", "name": holder}]}
    policy = {"desc": description, "name": "aclAuthorization"}
    return _event(6003, activity or (2 if call in _READS else 3), ok, at, **where) | {
        "actor": {
            "authorizations": [{"decision": "authorized" if ok else "denied", "policy": policy}],
            "user": {"name": user, "type_id": 2 if by == "superuser" else 1, **shown},
        },
        "api": {"operation": call, "service": {"name": where.get("service", KAFKA)}},
        "resources": [
            *({"name": topic, "type": "topic"} for topic in about),
            {"name": name or "kafka-cluster", "type": kind},
        ],
        "unmapped": {"authorization_metadata": {"acl_authorization": binding, "resource": pattern}},
    }


def http(user, groups, call, subjects=None, *, ok=True, service=REGISTRY, path="/", why="", at=1):
    """A decision that a service made by itself: a listing of Schema Registry's, or any of the Admin API's."""
    policy = {"desc": why, "name": service}
    return _event(6003, 2, ok, at, service=service) | {
        "actor": {
            "authorizations": [{"decision": "authorized" if ok else "denied", "policy": policy}],
            "user": {"name": user, "type_id": 1, "groups": [{"type": "idp_group", "name": name} for name in groups]},
        },
        "api": {"operation": call, "service": {"name": service}},
        "http_request": {"url": {"path": path}},
        **({"resources": [{"name": name, "type": "subject"} for name in subjects]} if subjects else {}),
        "unmapped": {},
    }


def compact(value):
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False)


def as_rpk(event, offset=0):
    where = {"timestamp": event["time"], "partition": offset % 12, "offset": offset // 12}
    return {"topic": "_redpanda.audit_log", "value": compact(event), **where}


def lines(events):
    return "".join(f"{compact(event)}\n" for event in events)
