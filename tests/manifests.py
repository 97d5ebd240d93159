"""Short ways to write objects and entries in tests."""

from gbac.policy.entries import Acl
from gbac.resources.declarations import Declarations
from gbac.resources.objects import Resource


def manifest(kind, name, **spec):
    return {"apiVersion": "gbac.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}


def pattern(name, type="topic"):
    """A name that ends in a dash is a prefix."""
    return {"type": type} | ({"name": name} if name else {}) | ({"patternType": "prefixed"} if name[-1:] == "-" else {})


def allow(name, *operations, type="topic", **more):
    return {"resource": pattern(name, type), "operations": list(operations or ["Read"]), **more}


def deny(name, *operations, **more):
    return allow(name, *operations, **more) | {"type": "deny"}


def group_acl(name, group, *rules, **more):
    return manifest("GroupACL", name, group=group, acls=list(rules), **more)


def user_acl(name, user, *rules, **more):
    return manifest("UserACL", name, user=user, acls=list(rules), **more)


def role(name, *rules, **more):
    return manifest("Role", name, acls=list(rules), **more)


def binding(name, role, *principals, kind="Role", **more):
    subjects = [dict(zip(("kind", "name"), principal.split(":", 1), strict=True)) for principal in principals]
    return manifest("RoleBinding", name, roleRef={"kind": kind, "name": role}, subjects=subjects, **more)


def check(name, groups, topic, expect, operation="Read", **more):
    who = {"groups": groups} if isinstance(groups, list) else groups
    return {"name": name, "who": who, "resource": pattern(topic), "operations": [operation], "expect": expect, **more}


def assertion(name, *checks, **more):
    return manifest("AccessAssertion", name, checks=list(checks), **more)


def kafka_connection(name="default", **spec):
    return manifest("ClusterConnection", name, **{"kafka": {"brokers": ["127.0.0.1:1"]}} | spec)


def with_metadata(body, **metadata):
    return body | {"metadata": body["metadata"] | metadata}


def acl(principal, name, operation="Read", permission="allow", type="topic", host="*"):
    return Acl(principal, permission, operation, type, "prefixed" if name.endswith("-") else "literal", name, host)


def declare(*bodies):
    declared = Declarations("default")
    for resource in map(Resource.parse, bodies):
        declared.put(resource.key, resource)
    return declared


def redpanda(registry=True, port=1, **spec):
    target = {"brokers": [f"127.0.0.1:{port}"], "adminUrls": ["http://127.0.0.1:2"]}
    target |= {"schemaRegistryUrl": "http://127.0.0.1:3"} if registry else {}
    return manifest("ClusterConnection", "default", redpanda=target, **spec)
