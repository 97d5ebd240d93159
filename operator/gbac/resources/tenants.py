"""Limits on what each namespace may grant, deny, name, bind and assert."""

from collections.abc import Iterable
from typing import Annotated, NamedTuple

from pydantic import Field

from gbac.policy.entries import ResourceType
from gbac.resources.rules import matching
from gbac.resources.schema import Model, Must
from gbac.text import quoted
from gbac.tuples import unpacks_to

_Namespace = Annotated[
    str, Field(max_length=63), matching(r"[-a-z0-9]+", "write one namespace's name, with no pattern")
]
_Prefix = Annotated[str, Field(min_length=1, max_length=249), matching(r"[^*]*", "write the prefix alone, without *")]
Prefixes = Annotated[list[_Prefix], Field(max_length=50)]
_FIELDS = {"topic": "topics", "group": "consumerGroups", "transactionalId": "transactionalIds", "subject": "subjects"}


class Tenant(Model):
    constraints = (
        Must(
            lambda it: not it.unrestricted or not it.model_fields_set - {"namespaces", "unrestricted"},
            "!has(self.unrestricted) || !self.unrestricted || !(has(self.topics) || has(self.consumerGroups)"
            " || has(self.transactionalIds) || has(self.subjects) || has(self.roles))",
            "an unrestricted tenant has no prefixes; remove them, or remove unrestricted",
        ),
    )

    namespaces: Annotated[list[_Namespace], Field(min_length=1, max_length=100)]
    """The tenant's namespaces. One that is listed twice gets the prefixes of both."""
    unrestricted: bool = False
    """No limits. Only such a tenant can write `cluster` and `registry` rules, or checks enforced on all namespaces."""
    topics: Prefixes | None = None
    """Prefixes of the topics that it may name."""
    consumer_groups: Prefixes | None = None
    """Prefixes of the consumer groups that it may name."""
    transactional_ids: Prefixes | None = None
    """Prefixes of the transactional ids that it may name."""
    subjects: Prefixes | None = None
    """Prefixes of the Schema Registry subjects that it may name."""
    roles: Prefixes | None = None
    """Prefixes of the broker roles that it may define or give to someone."""


@unpacks_to(2)
class Limits(NamedTuple):
    namespace: str
    prefixes: dict[str, tuple[str, ...]]  # by the field of Tenant
    listed: bool = True  # whether it is a tenant at all

    @classmethod
    def by_namespace(cls, tenants: Iterable[Tenant]) -> dict[str, "Limits | None"]:
        """None for an unrestricted namespace."""
        found: dict[str, Limits | None] = {}
        for tenant in tenants:
            given = tenant.model_dump(by_alias=True, exclude={"namespaces", "unrestricted"}, exclude_none=True)
            for namespace in tenant.namespaces:
                limits = found[namespace] = None if tenant.unrestricted else found.get(namespace, cls(namespace, {}))
                for field, prefixes in given.items() if limits else ():
                    assert limits
                    limits.prefixes[field] = (*limits.prefixes.get(field, ()), *prefixes)
        return found

    def breach(self, kind: ResourceType | str, name: str) -> str | None:
        """Why the namespace may not name this resource or "role". No prefix holds a `*`, so that name is outside."""
        field = "roles" if kind == "role" else _FIELDS.get(kind)
        prefixes = self.prefixes.get(field or "", ())
        if name.startswith(prefixes):
            return None
        who, remedy = f"namespace {self.namespace}", "or ask for a change to spec.tenants of the ClusterConnection"
        if not self.listed:
            remedy = "Use a namespace that it lists, or add this one to its spec.tenants"
            return f"{who} is not a tenant of the ClusterConnection, so it cannot grant or check access. {remedy}"
        if prefixes:
            allowed = " or ".join(map(quoted, prefixes))
            return f"{who} may name only {field} that begin with {allowed}. Use such a name, {remedy}"
        if field:
            return f"{who} has no prefix for {field}, so it may name none. Remove this, {remedy}"
        return f"{who} has limits, so it cannot name the {kind}. Use an unrestricted namespace, {remedy}"
