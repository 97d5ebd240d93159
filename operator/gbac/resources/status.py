"""The status of each kind, in the shape that kstatus (Flux, kubectl wait) reads."""

from typing import Annotated, Literal

from pydantic import Field

from gbac.resources.schema import Model

Timestamp = Annotated[str, Field(json_schema_extra={"format": "date-time"})]


class Condition(Model):
    type: str
    """`Ready` is always there. `Reconciling` (being retried) and `Stalled` (needs an edit) appear only while true."""
    status: Literal["True", "False", "Unknown"]
    """Whether the condition is true."""
    reason: str
    """The cause, as one word."""
    message: str
    """The cause and its remedy."""
    observed_generation: int
    """The generation that the condition is about."""
    last_transition_time: Timestamp
    """When `status` last changed."""


class Status(Model):
    observed_generation: int = -1
    """The generation that the operator last judged, or -1 before it has seen the object."""
    conditions: list[Condition] | None = None
    """`Ready` is true when the broker was read and matches this object."""


class RoleStatus(Status):
    principal: str | None = None
    """The role as the broker's ACLs name it."""
    foreign_members: list[str] | None = None
    """The first few members that others added to the role. They stay."""


class CheckStatus(Model):
    name: str
    """The check's name."""
    holds: bool
    """Whether the check passes, by the ACLs and roles that the broker has."""
    message: str | None = None
    """If not: a request that gets the other answer, and the deciding rule."""


class AssertionStatus(Status):
    checks: list[CheckStatus] | None = None
    """Each check's verdict."""


class EntryCounts(Model):
    managed: int
    """How many the objects declare."""
    foreign: int
    """How many are unmanaged: someone else put them on the broker. Only `prune` deletes those."""
    to_create: int
    """How many of the declared ones the broker lacks."""
    to_delete: int
    """How many of the operator's own are still on the broker, though no object declares them any more."""


class LeftBehind(Model):
    cluster_id: str
    """A cluster that this connection used to reach."""
    entries: int
    """How many of the operator's ACLs, roles and role members are still there."""


class Notice(Model):
    reason: str
    """The cause, as one word."""
    message: str
    """The cause and its remedy."""


class ClusterOidc(Model):
    group_claim_path: str
    """The cluster's `oidc_group_claim_path`."""
    nested_group_behavior: str
    """The cluster's `nested_group_behavior`."""
    principal_mapping: str
    """The cluster's `oidc_principal_mapping`."""


class ConnectionStatus(Status):
    notices: list[Notice] | None = None
    """What keeps the cluster from storing or enforcing all of a policy."""
    oidc: ClusterOidc | None = None
    """How a self-managed Redpanda says that it reads tokens."""
    superusers: list[str] | None = None
    """A self-managed Redpanda's superusers, or those in `kafka.superusers`, whom no deny stops."""
    cluster_id: str | None = None
    """The id of the cluster that last answered."""
    ledger: str | None = None
    """The ledger, the operator's record of its own ACLs. Its ConfigMaps have this name, a dash and a number."""
    ledger_lost_at: Timestamp | None = None
    """When the ledger, or part of it, was last found missing and was rebuilt from the objects."""
    entries: EntryCounts | None = None
    """Counts of ACLs, roles and role members."""
    foreign_sample: list[str] | None = None
    """The first few unmanaged ACLs, roles and role members, which someone else put on the broker."""
    planned_sample: list[str] | None = None
    """The first few writes that are still to be made, in order."""
    left_behind: list[LeftBehind] | None = None
    """Other clusters that still have the operator's ACLs. It updates those when the connection points there again."""
