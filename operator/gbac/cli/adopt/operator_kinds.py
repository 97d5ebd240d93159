"""The objects of the Redpanda operator and of Strimzi, and what each puts on a broker."""

from collections.abc import Iterator
from typing import Any, Literal, Self

from pydantic import AliasPath, BaseModel, Field, model_validator

from gbac.policy.entries import (
    FIXED_NAMES,
    GROUP,
    ROLE,
    USER,
    WILDCARD,
    Acl,
    BrokerRole,
    Entry,
    Member,
    Operation,
    PatternType,
    Permission,
    ResourceType,
)
from gbac.resources.listing import ListedHost
from gbac.resources.schema import Model

REDPANDA, STRIMZI = "cluster.redpanda.com", "kafka.strimzi.io"
_PRINCIPALS = {"Group": GROUP, "RedpandaRole": ROLE, "Role": ROLE, "User": USER}


class _Metadata(BaseModel):
    name: str = Field(min_length=1)
    namespace: str | None = None
    deleted: Any = Field(None, alias="deletionTimestamp")
    strimzi_cluster: str = Field("", validation_alias=AliasPath("labels", "strimzi.io/cluster"))


class _Object(Model):
    api_version: str
    kind: str
    metadata: _Metadata
    status: Any = None

    def _cluster(self, name: str, namespace: str = "") -> str:
        return name and f"{namespace or self.metadata.namespace or 'default'}/{name}"


class _Resource(Model):
    type: ResourceType
    name: str = ""
    pattern_type: PatternType = "literal"


class _Rule(Model):
    type: Permission
    resource: _Resource
    operations: list[Operation]
    host: ListedHost = WILDCARD


class _Authorization(Model):
    type: Literal["simple"] = "simple"
    acls: list[_Rule] | None = None


class _Cluster(BaseModel):
    name: str = Field("", validation_alias=AliasPath("clusterRef", "name"))
    namespace: str = Field("", validation_alias=AliasPath("clusterRef", "namespace"))
    brokers: list[str] = Field([], validation_alias=AliasPath("staticConfiguration", "kafka", "brokers"))


class _Spec(Model):
    cluster: _Cluster = Field(default_factory=_Cluster)
    authorization: _Authorization | None = None
    principals: list[str] | None = None
    internal: bool = False
    # A User's password and Secret, which are never read.
    authentication: Any = None
    template: Any = None


class RedpandaObject(_Object):
    spec: _Spec

    @property
    def principal(self) -> str:
        name = f"__{self.metadata.name}" if self.spec.internal else self.metadata.name
        return _PRINCIPALS[self.kind] + name

    @property
    def cluster(self) -> str:
        named = self.spec.cluster
        return self._cluster(named.name, named.namespace) or ",".join(sorted(named.brokers))

    @property
    def left_to_others(self) -> list[str]:
        """What the broker may have of this principal, although the manifest lacks it."""
        left = []
        if self.kind != "Group" and not self.spec.authorization:
            left.append("ACLs")
        if self.principal.startswith(ROLE) and not self.spec.principals:
            left.append("members")
        return left

    def entries(self) -> Iterator[Entry]:
        for rule in (self.spec.authorization and self.spec.authorization.acls) or ():
            on = rule.resource
            name = on.name or FIXED_NAMES.get(on.type, "")
            for operation in rule.operations:
                yield Acl(self.principal, rule.type, operation, on.type, on.pattern_type, name, rule.host)
        if self.principal.startswith(ROLE):
            yield BrokerRole(self.principal)
            for member in self.spec.principals or ():
                yield Member(self.principal, member if member.startswith((USER, GROUP)) else USER + member)


class _StrimziResource(Model):
    type: Literal["topic", "group", "cluster", "transactionalId"]
    name: str = ""
    pattern_type: Literal["literal", "prefix"] = "literal"


class _StrimziRule(Model):
    type: Permission = "allow"
    resource: _StrimziResource
    operation: Operation | None = None
    operations: list[Operation] | None = None
    host: str = WILDCARD  # Kafka compares it as text, so its spelling is kept

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.operation is None) == (self.operations is None):
            raise ValueError("Strimzi takes either operation or operations; write exactly one of them")
        return self


class _StrimziAuthorization(Model):
    type: Literal["simple"] = "simple"
    acls: list[_StrimziRule] | None = None


class _StrimziAuthentication(BaseModel):
    type: Literal["tls", "tls-external", "scram-sha-512"]


class _StrimziSpec(Model):
    authentication: _StrimziAuthentication | None = None
    authorization: _StrimziAuthorization | None = None
    quotas: Any = None
    template: Any = None


class KafkaUser(_Object):
    spec: _StrimziSpec = Field(default_factory=_StrimziSpec)

    @property
    def principal(self) -> str:
        by_certificate = self.spec.authentication and self.spec.authentication.type.startswith("tls")
        return f"{USER}{'CN=' if by_certificate else ''}{self.metadata.name}"

    @property
    def cluster(self) -> str:
        return self._cluster(self.metadata.strimzi_cluster)

    @property
    def left_to_others(self) -> list[str]:
        return []

    def entries(self) -> Iterator[Entry]:
        for rule in (self.spec.authorization and self.spec.authorization.acls) or ():
            on = rule.resource
            pattern: PatternType = "prefixed" if on.pattern_type == "prefix" and on.type != "cluster" else "literal"
            name = FIXED_NAMES.get(on.type, on.name)
            operations = [rule.operation] if rule.operation else rule.operations or []
            for operation in operations:
                yield Acl(self.principal, rule.type, operation, on.type, pattern, name, rule.host)


OperatorObject = RedpandaObject | KafkaUser
KINDS: dict[str, dict[str, type[OperatorObject]]] = {
    REDPANDA: dict.fromkeys(_PRINCIPALS, RedpandaObject),
    STRIMZI: {"KafkaUser": KafkaUser},
}
