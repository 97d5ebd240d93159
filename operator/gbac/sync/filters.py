"""Which ACLs to read from a broker when not all of them are needed."""

from typing import NamedTuple

from gbac.policy.entries import REGISTRY_TYPES, WILDCARD, Acl, Permission, ResourceType, ServiceName


class AclFilter(NamedTuple):
    """The ACLs of one resource type. With a `name`, those that apply to it: its own, its prefixes' and `*`."""

    resource_type: ResourceType
    name: str | None = None
    permission: Permission | None = None
    principal: str | None = None  # exactly this one: `User:*` is just another principal

    @property
    def service(self) -> ServiceName:
        return "registry" if self.resource_type in REGISTRY_TYPES else "acls"

    def matches(self, acl: Acl) -> bool:
        if acl.resource_type != self.resource_type:
            return False
        if self.permission not in (None, acl.permission) or self.principal not in (None, acl.principal):
            return False
        if self.name is None:
            return True
        return self.name.startswith(acl.name) if acl.pattern == "prefixed" else acl.name in (WILDCARD, self.name)
