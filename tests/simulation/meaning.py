"""What one connection's manifests ask of its broker, as the manual says it. It shares no code with the operator."""

import copy
import functools
import math
import time
from typing import NamedTuple

from tests.simulation.access import waiver_ends
from tests.simulation.clock import moment_of

INVALID_OPERATION = "Fly"
ORPHAN = {"gbac.dev/deletion-policy": "Orphan"}
BEFORE_ANY_EXPIRY = -math.inf
_MOST_COPIES = 50_000
_LIMITS = {"topic": "topics", "subject": "subjects", "role": "roles"}


class Manifest:
    """One version of an object.

    Its `fate` is None while it is in force. After that it is "deleted", "orphaned", "lost", or "terminated" if it was
    deleted with its namespace.
    """

    def __init__(self, body):
        metadata = body["metadata"]
        self.kind, self.spec, self.uid = body["kind"], body["spec"], metadata["uid"]
        self.namespace, self.name = metadata.get("namespace", ""), metadata["name"]
        self.key = key_of(body)
        self.created, self.edited, self.fate = metadata["creationTimestamp"], time.monotonic(), None
        self.orphan = is_orphan(body)
        self.said_expired = False  # once a status has, no clock can take that back
        self.checks = denied_checks(self.spec)  # for an invalid assertion, those that it had before
        end = self.spec.get("expiresAt")
        self.expires = moment_of(end) if end else math.inf
        self.ends = [self.expires, *(end for check in self.spec.get("checks", ()) for end in waiver_ends(check))]
        items = self.spec.get("acls") or self.spec.get("checks") or ()
        self.resources = {(item["resource"]["type"], item["resource"]["name"]) for item in items}
        names = [check["name"] for check in self.spec.get("checks", ())]
        self.invalid = len(set(names)) < len(names) or any(INVALID_OPERATION in item["operations"] for item in items)
        self.invalid |= self.spec.get("roleRef", {}).get("name") == ""
        self.role_name = self.spec.get("roleName", self.name) if self.kind == "Role" else None
        self.subjects = [f"{subject['kind']}:{subject['name']}" for subject in self.spec.get("subjects", ())]
        self.acls = functools.cache(self._acls)

    def ended(self, fate):
        gone = copy.copy(self)
        gone.fate, gone.edited = fate, time.monotonic()
        return gone

    def _acls(self, principal):
        return frozenset(
            (principal, rule.get("type", "allow"), operation, *_pattern(rule["resource"]), rule.get("host", "*"))
            for rule in self.spec["acls"]
            for operation in rule["operations"]
        )

    def __str__(self):
        return f"{self.kind} {self.namespace}/{self.name}"


def key_of(body):
    """The name under which the ledger has an object's rows."""
    return f"{body['kind']}/{body['metadata'].get('namespace', '')}/{body['metadata']['name']}"


def is_orphan(body):
    return ORPHAN.items() <= body["metadata"].get("annotations", {}).items()


def denied_checks(spec):
    enforced = spec.get("enforcement", "Deny") == "Deny"
    return [check for check in spec.get("checks", ()) if enforced and check["expect"] == "denied"]


def _pattern(resource):
    return resource["type"], resource.get("patternType", "literal"), resource["name"]


class Meaning(NamedTuple):
    """The `state` is "valid", "expired", "unbound" for a binding with no Role, "too large", or else "stalled".

    A binding that is too large has no copies among its entries, but its Role's ACLs with no principal.
    """

    manifest: Manifest
    state: str
    entries: frozenset = frozenset()


def limits(connection, namespace):
    """The namespace's prefixes, or None if it is unrestricted."""
    if "tenants" not in connection:
        return None
    tenant = next((tenant for tenant in connection["tenants"] if namespace in tenant["namespaces"]), {})
    return None if tenant.get("unrestricted") else tenant


class Policy:
    """The manifests at one moment. `unmanaged` has the ACLs that others put on roles."""

    def __init__(self, connection, manifests, moment, unmanaged=()):
        self.connection, self._moment, self._unmanaged = connection, moment, unmanaged
        self._manifests = manifests
        self._roles = {(one.namespace, one.name): one for one in manifests if one.kind == "Role"}
        self._holders = {}  # the oldest Role that may have each name
        for role in sorted(self._roles.values(), key=lambda role: (role.created, role.namespace, role.name)):
            if not role.invalid and self._within_limits(role, [("role", role.role_name)]):
                self._holders.setdefault(role.role_name, role)
        self.meanings = {manifest.key: Meaning(manifest, *self._mean(manifest)) for manifest in manifests}

    def including(self, manifests, moment=None):
        """The policy if these objects were in force too."""
        by_key = {manifest.key: manifest for manifest in (*self._manifests, *manifests)}
        moment = self._moment if moment is None else moment
        return Policy(self.connection, list(by_key.values()), moment, self._unmanaged)

    def _within_limits(self, manifest, resources):
        prefixes = limits(self.connection, manifest.namespace)
        return prefixes is None or all(
            name.startswith(tuple(prefixes.get(_LIMITS[kind], ()))) for kind, name in resources
        )

    def _may_use(self, manifest, role_name):
        carried = {(acl[3], acl[5]) for acl in self._unmanaged if acl[0] == f"RedpandaRole:{role_name}"}
        holder = self._holders.get(role_name)
        return self._within_limits(manifest, [("role", role_name), *carried, *(holder.resources if holder else ())])

    def _is_sound(self, manifest):
        if manifest.invalid or not self._within_limits(manifest, manifest.resources):
            return False
        if "kafka" in self.connection and any(kind == "subject" for kind, _ in manifest.resources):
            return False
        if manifest.kind == "UserACL" and manifest.spec["user"] == "*":
            return limits(self.connection, manifest.namespace) is None
        name = manifest.role_name
        return not name or (self._holders.get(name) is manifest and self._may_use(manifest, name))

    def _has_expired(self, manifest):
        return self._moment != BEFORE_ANY_EXPIRY and (manifest.said_expired or manifest.expires <= self._moment)

    def _mean(self, manifest):
        spec = manifest.spec
        if not manifest.invalid and self._has_expired(manifest):
            return ("expired",)
        if not self._is_sound(manifest):
            return ("stalled",)
        match manifest.kind:
            case "GroupACL":
                return "valid", manifest.acls(f"Group:{spec['group']}")
            case "UserACL":
                return "valid", manifest.acls(f"User:{spec['user']}")
            case "Role" if "kafka" not in self.connection:
                principal = f"RedpandaRole:{manifest.role_name}"
                return "valid", manifest.acls(principal) | {(principal,)}
            case "RoleBinding":
                return self._mean_binding(manifest, spec["roleRef"])
        return ("valid",)

    def _mean_binding(self, binding, reference):
        name = reference["name"]
        if reference["kind"] == "Role":
            if not (role := self._roles.get((binding.namespace, name))):
                return ("unbound",)
            name = role.role_name
        elif not self._may_use(binding, name):
            return ("stalled",)
        else:
            role = self._holders.get(name)
        if role and not self._is_sound(role):
            return ("stalled",)
        if "kafka" not in self.connection:
            return "valid", frozenset((f"RedpandaRole:{name}", subject) for subject in binding.subjects)
        # Kafka has no roles, so each member gets a copy of the Role's ACLs.
        if not role:
            return ("unbound",)
        if len(role.acls("")) * len(binding.subjects) > _MOST_COPIES:
            return "too large", role.acls("")
        return "valid", frozenset().union(*map(role.acls, binding.subjects))
