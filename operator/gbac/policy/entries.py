"""The values that a broker stores. They are plain tuples, so a change of policy is two set differences."""

import ipaddress
import sys
from collections import Counter
from collections.abc import Iterable
from typing import Literal, NamedTuple, get_args

from gbac.text import counted, printable

ResourceType = Literal["topic", "group", "cluster", "transactionalId", "subject", "registry"]
# Redpanda keeps Kafka's ACLs, Schema Registry's ACLs and roles behind three APIs, and each can fail alone.
ServiceName = Literal["acls", "registry", "roles"]
PatternType = Literal["literal", "prefixed"]
Permission = Literal["allow", "deny"]
Operation = Literal[
    "All",
    "Read",
    "Write",
    "Create",
    "Delete",
    "Alter",
    "Describe",
    "ClusterAction",
    "DescribeConfigs",
    "AlterConfigs",
    "IdempotentWrite",
]

USER = "User:"
GROUP = "Group:"
ROLE = "RedpandaRole:"
WILDCARD = "*"
# A subject may be qualified with its context, as in `:.dev:orders`. The default context is named `.` alone.
ANY_CONTEXT = ":."
DEFAULT_CONTEXT = ":.:"

# A broker stores any operation on any type, but asks only about these.
OPERATIONS: dict[ResourceType, tuple[Operation, ...]] = {
    "topic": ("Read", "Write", "Create", "Delete", "Alter", "Describe", "DescribeConfigs", "AlterConfigs"),
    "group": ("Read", "Delete", "Describe"),
    "cluster": ("Create", "Alter", "Describe", "ClusterAction", "DescribeConfigs", "AlterConfigs", "IdempotentWrite"),
    "transactionalId": ("Write", "Describe"),
    "subject": ("Read", "Write", "Delete", "Describe", "DescribeConfigs", "AlterConfigs"),
    "registry": ("Read", "Delete", "Describe", "DescribeConfigs", "AlterConfigs"),
}
REGISTRY_TYPES: tuple[ResourceType, ...] = ("subject", "registry")
# There is one cluster and one registry, and the broker knows them by these names.
FIXED_NAMES: dict[ResourceType, str] = {"cluster": "kafka-cluster", "registry": ""}
# Only an allow implies. The order is the one in which Redpanda looks for a match.
IMPLIED_BY: dict[Operation, tuple[Operation, ...]] = {
    "Describe": ("Read", "Write", "Delete", "Alter"),
    "DescribeConfigs": ("AlterConfigs",),
}
# The operations that a rule applies to.
COVERED: dict[tuple[Permission, Operation], frozenset[Operation]] = {
    (permission, own): frozenset(
        other
        for other in get_args(Operation)
        if own in ("All", other) or (permission == "allow" and own in IMPLIED_BY.get(other, ()))
    )
    for permission in get_args(Permission)
    for own in get_args(Operation)
}


class Acl(NamedTuple):
    principal: str
    permission: Permission
    operation: Operation
    resource_type: ResourceType
    pattern: PatternType
    name: str
    host: str = WILDCARD

    def covers(self, operation: Operation) -> bool:
        return operation in COVERED[self.permission, self.operation]

    def __str__(self) -> str:
        principal, permission, operation, resource_type, pattern, name, host = self
        text = f"{permission} {principal} {operation} on {_resource(resource_type, name, pattern)}"
        return printable(text if host == WILDCARD else f"{text} from {host}")


class Member(NamedTuple):
    """A `User:` or `Group:` principal's place in a role. Both fields carry their prefix."""

    role: str
    principal: str

    def __str__(self) -> str:
        return printable(f"member {self.principal} of {self.role}")


class BrokerRole(NamedTuple):
    """That a role exists. It decides nothing by itself."""

    role: str

    def __str__(self) -> str:
        return printable(f"role {self.role}")


Entry = Acl | Member | BrokerRole


def tally(entries: Iterable[Entry]) -> str:
    """How many there are, in the manual's words: "3 ACLs and 1 role"."""
    counts = Counter(map(type, entries))
    nouns = {Acl: "ACL", BrokerRole: "role", Member: "role member"}
    return " and ".join(counted(counts[kind], noun) for kind, noun in nouns.items() if counts[kind]) or "nothing"


def interned(entry: Entry) -> Entry:
    """The same entry, sharing its strings with all others."""
    return tuple.__new__(type(entry), map(sys.intern, entry))


def role_of(entry: Entry) -> str | None:
    if isinstance(entry, Acl):
        return entry.principal if entry.principal.startswith(ROLE) else None
    return entry.role


def is_deny(entry: Entry) -> bool:
    return isinstance(entry, Acl) and entry.permission == "deny"


def is_allow(entry: Entry) -> bool:
    return isinstance(entry, Acl) and entry.permission == "allow"


def is_grant(entry: Entry) -> bool:
    """Whether this is an allow, or a role's member."""
    return is_allow(entry) or isinstance(entry, Member)


def service_of(entry: Entry) -> ServiceName:
    if isinstance(entry, Acl):
        return "registry" if entry.resource_type in REGISTRY_TYPES else "acls"
    return "roles"


def checked_name(resource_type: ResourceType, name: str) -> str:
    """The name that the broker holds against its ACLs: Schema Registry reads `:.:x` as `x`, and `:.dev` as `:.dev:`."""
    if resource_type != "subject" or not name.startswith(ANY_CONTEXT):
        return name
    context, _, subject = name.removeprefix(ANY_CONTEXT).partition(":")
    return f"{ANY_CONTEXT}{context}:{subject}" if context else subject


def describe_resource(resource_type: ResourceType, name: str, pattern: PatternType = "literal") -> str:
    return printable(_resource(resource_type, name, pattern))


def _resource(resource_type: ResourceType, name: str, pattern: PatternType) -> str:
    if pattern == "prefixed":
        return f'{resource_type} prefix "{name}"'
    return f"the {resource_type}" if FIXED_NAMES.get(resource_type) == name else f'{resource_type} "{name}"'


def canonical_host(host: str) -> str:
    """Give each address one spelling, or raise ValueError.

    Redpanda compares addresses, but Kafka compares text with Java's spelling, which never shortens IPv6 with `::`.
    Java's spelling therefore works on both.
    """
    if host == WILDCARD:
        return host
    address = ipaddress.ip_address(host)
    if isinstance(address, ipaddress.IPv4Address):
        return str(address)
    if address.scope_id or address.ipv4_mapped:
        raise ValueError("brokers differ on zones and IPv4-mapped addresses")
    return ":".join(f"{int(part, 16):x}" for part in address.exploded.split(":"))
