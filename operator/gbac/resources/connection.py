"""The ClusterConnection: how to reach one broker cluster, and how it reads tokens."""

import re
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from gbac.identity.urls import is_loopback, is_private
from gbac.policy.entries import USER
from gbac.resources.oidc import Oidc
from gbac.resources.rules import Name, ObjectName, matching
from gbac.resources.schema import Model, Must
from gbac.resources.tenants import Tenant

_SECONDS = {"s": 1, "m": 60, "h": 3600}
_MSK_ADDRESS = re.compile(r"\.kafka\.[a-z0-9-]+\.amazonaws\.com(\.cn)?\.?:", re.IGNORECASE)

Address = Annotated[
    str,
    Field(max_length=260),
    matching(r"([A-Za-z0-9._-]+|\[[0-9A-Fa-f:]+\]):[0-9]{1,5}", "write one host:port, with no scheme"),
]
Url = Annotated[
    Name,
    matching(r"https?://[\]\[A-Za-z0-9._:-]+(/[!-~]*)?", "write an https:// URL, and keep credentials in the Secret"),
]
Interval = Annotated[str, Field(max_length=20), matching(r"([1-9][0-9]{0,4}[hms])+", "write a time such as 60s or 5m")]
Delay = Annotated[str, Field(max_length=20), matching(r"([0-9]{1,5}[hms])+", "write a time such as 0s, 5s or 1m")]
_Principals = Annotated[
    str,
    Field(max_length=256),
    matching(
        r"[*]|(Group|User|RedpandaRole):[^*]*.",
        "write Group:name, User:name, RedpandaRole:name or *; only the last character may be a *",
    ),
]


class Tls(Model):
    secret_name: ObjectName | None = None
    """A Secret in the operator's namespace: `ca.crt` to trust a private CA, and `tls.crt` with `tls.key` for mutual
    TLS. Without `ca.crt`, the system's roots are trusted."""


class _Sasl(Model):
    mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"]
    """The SASL mechanism."""
    secret_name: ObjectName
    """A Secret in the operator's namespace, with `username` and `password`. For OAUTHBEARER it has `clientId` and
    `clientSecret`, or `token`."""
    token_url: Url | None = None
    """For OAUTHBEARER with client credentials: the identity provider's token endpoint."""
    scope: Name | None = None
    """For OAUTHBEARER with client credentials: the scope to ask for."""


Sasl = Annotated[
    _Sasl,
    Must(
        lambda it: it.mechanism == "OAUTHBEARER" or not (it.token_url or it.scope),
        "self.mechanism == 'OAUTHBEARER' || !(has(self.tokenUrl) || has(self.scope))",
        "tokenUrl and scope belong to OAUTHBEARER; remove them or change the mechanism",
    ),
]


class _Target(Model):
    allow_plain_http: bool = False
    """Lets credentials go to an `http://` URL that is not on loopback."""

    def _urls_given_credentials(self) -> list[str | None]:
        raise NotImplementedError

    @model_validator(mode="after")
    def _keep_credentials_off_plain_http(self) -> Self:
        for url in self._urls_given_credentials():
            if url and not self.allow_plain_http and not is_private(url):
                raise ValueError(f"{url} would get credentials in the clear; write https://, or set allowPlainHttp")
        return self


class KafkaTarget(_Target):
    brokers: Annotated[list[Address], Field(min_length=1, max_length=32)]
    """Brokers as `host:port`, tried in order. When one fails, the operator also tries the others that it named."""
    tls: Tls | None = None
    """Turns TLS on. `{}` trusts the system's roots."""
    sasl: Sasl | None = None
    """Turns SASL on. Redpanda's HTTP APIs get the same credentials."""

    def _urls_given_credentials(self) -> list[str | None]:
        return [self.sasl.token_url] if self.sasl else []


class ApacheKafkaTarget(KafkaTarget):
    superusers: Annotated[list[Name], Field(max_length=100)] | None = None
    """The users in the brokers' `super.users`, with or without `User:`. No deny stops them. Kafka does not reveal that
    setting, and writing a name here does not change it."""
    allow_everyone_if_no_acl_found: bool | None = None
    """The brokers' `allow.everyone.if.no.acl.found`, which Kafka does not reveal either. If true, anyone may use a
    resource that no ACL matches. Left out, it is taken as true for the addresses of Amazon MSK, and otherwise false."""

    @model_validator(mode="before")
    @classmethod
    def _take_plain_target(cls, data: object) -> object:
        """A program may build a ClusterConnection from a `KafkaTarget`."""
        return data.model_dump(by_alias=True, exclude_unset=True) if type(data) is KafkaTarget else data

    @property
    def superuser_names(self) -> frozenset[str]:
        return frozenset(name.removeprefix(USER) for name in self.superusers or ())

    @property
    def open_by_default(self) -> bool:
        if self.allow_everyone_if_no_acl_found is not None:
            return self.allow_everyone_if_no_acl_found
        return any(_MSK_ADDRESS.search(address) for address in self.brokers)


class RedpandaTarget(KafkaTarget):
    admin_urls: Annotated[list[Url], Field(min_length=1, max_length=32)]
    """The Admin API. The next address is used when one fails."""
    schema_registry_url: Url | None = None
    """Schema Registry. `subject` and `registry` rules need it."""

    def _urls_given_credentials(self) -> list[str | None]:
        return [self.sasl.token_url, *self.admin_urls, self.schema_registry_url] if self.sasl else []


class CloudTarget(_Target):
    cluster_id: Annotated[str, Field(max_length=64), matching(r"[A-Za-z0-9_-]+", "write the id that Cloud shows")]
    """The id of a BYOC or Dedicated cluster."""
    secret_name: ObjectName
    """A Secret in the operator's namespace, with a service account's `clientId` and `clientSecret`, or `token`."""
    token_url: Url = "https://auth.prd.cloud.redpanda.com/oauth/token"
    """Where client credentials are exchanged for a token."""
    control_plane_url: Url = "https://api.redpanda.com"
    """Where the cluster's Data Plane URL is looked up."""
    data_plane_url: Url | None = None
    """The cluster's Data Plane API. With it, the control plane is not called."""

    def _urls_given_credentials(self) -> list[str | None]:
        return [self.token_url, self.control_plane_url, self.data_plane_url]


class Prune(Model):
    principals: Annotated[list[_Principals], Field(min_length=1, max_length=100)]
    """Whose unmanaged allows and role memberships are revoked: `Group:name`, `User:name`, or `RedpandaRole:name` for a
    role's allows. A last `*` stands for any ending, so `User:*` is each user, and `*` alone is every principal."""
    exceptions: Annotated[list[_Principals], Field(alias="except", max_length=100, default_factory=list)]
    """Principals to leave alone all the same, written in the same way. On Apache Kafka, list the brokers' own user
    here unless it is a superuser."""
    after: Delay = "10m"
    """How long the leader must have seen an ACL or member as unmanaged before it revokes it."""
    limit: Annotated[int, Field(ge=1, le=1_000_000)] = 100
    """Nothing is pruned while more ACLs and members than this are due, as when the objects have yet to be applied."""

    @property
    def after_seconds(self) -> int:
        return _seconds(self.after)


class Abilities(NamedTuple):
    """How targets differ in what they can hold."""

    roles: bool
    registry: bool
    cloud: bool


def _drop_default(schema: dict[str, Any]) -> None:
    del schema["default"]


class ClusterConnection(Model):
    """How to reach one broker cluster. Objects that name no connection use the one called `default`."""

    constraints = (
        Must(
            lambda it: [it.redpanda, it.cloud, it.kafka].count(None) == 2,
            "[has(self.redpanda), has(self.cloud), has(self.kafka)].exists_one(given, given)",
            "write exactly one of redpanda, cloud and kafka",
        ),
        Must(
            lambda it: it.redpanda or not it.oidc.manage,
            "has(self.redpanda) || !has(self.oidc) || !self.oidc.manage",
            "only a self-managed Redpanda's OIDC settings can be written; set manage: false",
        ),
    )

    redpanda: RedpandaTarget | None = None
    """A self-managed Redpanda, 26.1 or later."""
    cloud: CloudTarget | None = None
    """A Redpanda Cloud cluster."""
    kafka: ApacheKafkaTarget | None = None
    """An Apache Kafka cluster. Roles become ACLs of each member. Kafka enforces `Group:` ACLs only with a
    group-aware authorizer."""
    oidc: Oidc = Field(default_factory=Oidc)
    """How the broker reads tokens. A `redpanda` cluster's own settings are used instead, unless `manage` is set."""
    mode: Literal["Apply", "Observe"] = "Apply"
    """With `Observe`, the operator reports what it would do, and writes nothing to the broker."""
    tenants: Annotated[list[Tenant], Field(max_length=200)] | None = None
    """What each namespace may do. Without this there are no limits; with it, an unlisted namespace may do nothing."""
    warn_only_for: Annotated[list[Name], Field(max_length=100, default_factory=list)]
    """Kubernetes user names, such as Flux's service account, that get a warning in place of each refusal that depends
    on another object. The operator still writes nothing unsafe to the broker."""
    resync_interval: Interval = "60s"
    """How often the operator reads its Secrets and the whole broker again, and restores ACLs that someone removed."""
    # The CRD has no default, or the API server would add this field to connections that an older operator still serves.
    grant_delay: Annotated[Delay, Field(json_schema_extra=_drop_default)] = "0s"
    """How long each write that widens access waits. With a few seconds, the denies and checks of one commit arrive
    before its grants are written, in whichever order they are applied. The default is `0s`."""
    prune: Prune | None = None
    """Makes the manifests the only source of some principals' access, by revoking what others gave them on the broker.
    It never removes a deny, a member of a role that has one, or the operator's own access. Without this, nothing
    unmanaged is ever deleted."""

    @property
    def target(self) -> KafkaTarget | CloudTarget:
        target = self.redpanda or self.cloud or self.kafka
        assert target
        return target

    @property
    def abilities(self) -> Abilities:
        registry = self.cloud or (self.redpanda and self.redpanda.schema_registry_url)
        return Abilities(roles=not self.kafka, registry=bool(registry), cloud=bool(self.cloud))

    @property
    def open_by_default(self) -> bool:
        """Whether the cluster lets anyone use a resource that no ACL matches."""
        return bool(self.kafka and self.kafka.open_by_default)

    @property
    def cleartext_warning(self) -> str | None:
        """Said if the Kafka login sends its secret over a network without TLS. SCRAM never sends the password."""
        target = self.redpanda or self.kafka
        if not target or target.tls or not target.sasl or target.sasl.mechanism not in ("PLAIN", "OAUTHBEARER"):
            return None
        if not (remote := [address for address in target.brokers if not is_loopback(f"//{address}")]):
            return None
        how = f"with {target.sasl.mechanism} and no tls"
        return f"{how}, the operator sends its secret to {remote[0]} in the clear; add tls, or use SCRAM"

    @property
    def secret_names(self) -> set[str]:
        target = self.target
        parts = [target] if isinstance(target, CloudTarget) else [target.tls, target.sasl]
        return {part.secret_name for part in parts if part and part.secret_name}

    @property
    def resync_seconds(self) -> int:
        return _seconds(self.resync_interval)

    @property
    def grant_delay_seconds(self) -> int:
        return _seconds(self.grant_delay)


def _seconds(duration: str) -> int:
    return sum(int(count) * _SECONDS[unit] for count, unit in re.findall(r"(\d+)(\w)", duration))
