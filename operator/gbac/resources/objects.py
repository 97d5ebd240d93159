"""The six kinds, and one object of any of them as parsed from a manifest or the API server."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from pydantic import ValidationError

from gbac.policy.entries import Acl
from gbac.resources import models, status
from gbac.resources.connection import ClusterConnection
from gbac.resources.deletion import deletion_policy
from gbac.resources.lockouts import lockout_reason
from gbac.resources.rules import acls_of
from gbac.resources.schema import Model, faults
from gbac.text import printable

API_GROUP = "gbac.dev"
VERSION = "v1alpha1"
API_VERSION = f"{API_GROUP}/{VERSION}"
CONNECTION = "ClusterConnection"
DIRECT_KINDS = "GroupACL", "UserACL"  # they grant without a role
_EXPIRES = {"Expires": ".spec.expiresAt"}


class Kind(NamedTuple):
    plural: str
    spec: type[Model]
    status: type[status.Status]
    columns: Mapping[str, str]  # what `kubectl get` shows before Ready
    has_entries: bool = True

    @property
    def crd_name(self) -> str:
        return f"{self.plural}.{API_GROUP}"


# Role and RoleBinding take other resource names than RBAC's, so that `kubectl get role` keeps its meaning.
KINDS = {
    CONNECTION: Kind(
        "clusterconnections",
        ClusterConnection,
        status.ConnectionStatus,
        {"Mode": ".spec.mode", "Cluster": ".status.clusterId"},
        has_entries=False,
    ),
    "GroupACL": Kind("groupacls", models.GroupACL, status.Status, {"Group": ".spec.group"} | _EXPIRES),
    "UserACL": Kind("useracls", models.UserACL, status.Status, {"User": ".spec.user"} | _EXPIRES),
    "Role": Kind("gbacroles", models.Role, status.RoleStatus, {"Principal": ".status.principal"}),
    "RoleBinding": Kind(
        "gbacrolebindings", models.RoleBinding, status.RoleStatus, {"Principal": ".status.principal"} | _EXPIRES
    ),
    "AccessAssertion": Kind(
        "accessassertions",
        models.AccessAssertion,
        status.AssertionStatus,
        {"Enforcement": ".spec.enforcement"},
        has_entries=False,
    ),
}


class Key(NamedTuple):
    kind: str
    namespace: str
    name: str

    @classmethod
    def of(cls, body: Mapping[str, Any]) -> "Key":
        namespace = "" if body["kind"] == CONNECTION else body["metadata"].get("namespace") or "default"
        return cls(body["kind"], namespace, body["metadata"].get("name", ""))

    def __str__(self) -> str:
        return printable(
            f"{self.kind} {self.namespace}/{self.name}" if self.namespace else f"{self.kind} {self.name}"
        ).strip()


def compile_order(key: Key) -> tuple[bool, bool]:
    """A sort key: the connection first and bindings last, so that nothing has to be compiled twice."""
    return key.kind != CONNECTION, key.kind == "RoleBinding"


@dataclass(frozen=True, slots=True)
class Resource:
    """One object, valid or not."""

    key: Key
    connection: str
    spec: Model | None  # None when the object is invalid
    faults: tuple[str, ...]
    created: str  # the older of two rivals for a role's name, or for a cluster, wins
    location: str  # `file:line`, if it came from a file
    deletion_policy: str = "Delete"
    fault_lines: tuple[int, ...] = ()  # of each fault, in that file
    invalid_spec: Mapping[str, Any] | None = field(default=None, compare=False)  # of an assertion, as it was written
    lockout: str | None = field(default=None, compare=False)  # the value of that annotation
    blanks: tuple[tuple[str, int], ...] = ()  # a warning of each field that its file left blank, and the line
    _packed: tuple[str, frozenset[Acl]] | None = field(default=None, init=False, compare=False, repr=False)

    @property
    def valid(self) -> bool:
        return bool(self._packed) or self.spec is not None

    @property
    def acls(self) -> frozenset[Acl]:
        """Those of a valid GroupACL or UserACL."""
        if self._packed:
            return self._packed[1]
        spec = self.spec
        return acls_of(spec.acls, spec.principal) if isinstance(spec, models.GroupACL | models.UserACL) else frozenset()

    def pack(self) -> Self:
        """Keep the most common kinds of spec as JSON, in a sixth of the memory. Reading `spec` parses it again.

        Compiling reads only their ACLs, which every rebuild then shares.
        """
        if self.spec and (acls := self.acls) and self.expires is None:
            object.__setattr__(self, "_packed", (self.spec.model_dump_json(by_alias=True, exclude_unset=True), acls))
            object.__delattr__(self, "spec")
        return self

    if not TYPE_CHECKING:  # or mypy would take any name for a field

        def __getattr__(self, name: str) -> object:
            return _unpack(self.key.kind, self._packed[0]) if name == "spec" else object.__getattribute__(self, name)

    @property
    def source(self) -> str:
        """What a decision's reason calls it."""
        return f"{self.key}, {self.location}" if self.location else str(self.key)

    @property
    def expires(self) -> float | None:
        """Its `expiresAt`, in seconds since 1970."""
        spec = None if self._packed else self.spec
        return models.parse_moment(spec.expires_at) if isinstance(spec, models.Expiring) and spec.expires_at else None

    @classmethod
    def parse(cls, body: Mapping[str, Any], location: str = "") -> "Resource":
        key, raw = Key.of(body), body.get("spec")
        named = raw.get("connection") if isinstance(raw, Mapping) else None
        connection = key.name if key.kind == CONNECTION else str(named or models.DEFAULT_CONNECTION)
        try:
            spec, found = KINDS[key.kind].spec.model_validate({} if raw is None else raw), []
        except ValidationError as error:
            spec, found = None, faults(error, "spec", KINDS[key.kind].spec)
        created = str(body["metadata"].get("creationTimestamp") or "never")  # sorts after every date
        policy = deletion_policy(body) if KINDS[key.kind].has_entries else "Delete"
        unread = raw if found and key.kind == "AccessAssertion" and isinstance(raw, Mapping) else None
        lockout = lockout_reason(body)
        return cls(key, connection, spec, tuple(found), created, location, policy, invalid_spec=unread, lockout=lockout)


@functools.lru_cache(maxsize=4)
def _unpack(kind: str, packed: str) -> Model:
    return KINDS[kind].spec.model_validate_json(packed)
