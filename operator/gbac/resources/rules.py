"""Names and ACL rules, refusing what Redpanda would refuse or would store without ever matching."""

import json
import re
import sys
from typing import Annotated

from pydantic import Field

from gbac.policy.entries import (
    FIXED_NAMES,
    OPERATIONS,
    WILDCARD,
    Acl,
    Operation,
    PatternType,
    Permission,
    ResourceType,
    canonical_host,
)
from gbac.resources.schema import Model, Must

NAMESPACE_NAME = re.compile(r"[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?")


def matching(regex: str, message: str) -> Must:
    return Must(re.compile(regex).fullmatch, f"self.matches(r'^({regex})$')", message)


def is_brokers_own_role(name: str) -> bool:
    return name.startswith("__") or name == "schema_registry_internal"


def _is_host(host: str) -> bool:
    try:
        canonical_host(host)
    except ValueError:
        return False
    return True


# The API server prices CEL rules by the largest value they could meet, so every string and list has a limit.
Name = Annotated[str, Field(min_length=1, max_length=1024)]
ObjectName = Annotated[
    str,
    Field(max_length=253),
    matching(
        r"[a-z0-9]([-.a-z0-9]*[a-z0-9])?", "write the object's metadata.name: lower-case letters, digits, - and ."
    ),
]
PrintableName = Annotated[
    Name,
    matching(r"[^\x00-\x1f\x7f]*", "the broker refuses control characters in a name; remove the line break or tab"),
]
PrincipalName = Annotated[
    PrintableName,
    Must(lambda name: name != WILDCARD, "self != '*'", "groups and role members have no wildcard; name each one"),
]
RoleName = Annotated[
    str,
    Field(min_length=1, max_length=253),
    matching(r"[ -+\--<>-~]*", "the broker takes only printable ASCII in a role's name, without , or =; rename it"),
    Must(lambda name: name != WILDCARD, "self != '*'", "roles have no wildcard; name one role"),
    Must(
        lambda name: not is_brokers_own_role(name),
        "!self.startsWith('__') && self != 'schema_registry_internal'",
        "names that begin with __, and schema_registry_internal, are the broker's own roles; choose another name",
    ),
]
Host = Annotated[
    str,
    Field(max_length=255),
    Must(
        _is_host,
        "self == '*' || isIP(self)",
        'the broker matches one IP address or "*", not a range or a host name; write one rule for each address',
    ),
]
Operations = Annotated[list[Operation], Field(min_length=1, max_length=16)]


class _ResourcePattern(Model):
    type: ResourceType
    """The kind of resource. `group` is a consumer group; `subject` and `registry` belong to Schema Registry."""
    name: Name | None = None
    """The name or prefix. A literal `*` means every name. `cluster` and `registry` take none."""
    pattern_type: PatternType = "literal"
    """`literal` matches the whole name; `prefixed` matches every name that begins with it."""

    @property
    def broker_name(self) -> str:
        return self.name or FIXED_NAMES[self.type]


_LITERAL = "(!has(self.patternType) || self.patternType == 'literal')"
_TOPIC = r"[A-Za-z0-9._*-]{1,249}"
ResourcePattern = Annotated[
    _ResourcePattern,
    Must(
        lambda it: it.type not in FIXED_NAMES or (it.name is None and it.pattern_type == "literal"),
        f"!(self.type in ['cluster', 'registry']) || (!has(self.name) && {_LITERAL})",
        "there is only one cluster and one registry; remove name and patternType",
    ),
    Must(
        lambda it: it.type in FIXED_NAMES or it.name,
        "self.type in ['cluster', 'registry'] || has(self.name)",
        'name is required; for every name, write name: "*"',
    ),
    Must(
        lambda it: (it.name, it.pattern_type) != (WILDCARD, "prefixed"),
        f"!has(self.name) || self.name != '*' || {_LITERAL}",
        'a prefixed "*" is an ordinary character, not a wildcard; for every name, write patternType: literal',
    ),
    Must(
        lambda it: it.name in (None, WILDCARD) or WILDCARD not in it.name,
        "!has(self.name) || self.name == '*' || !self.name.contains('*')",
        "* is a wildcard only on its own; for orders-*, write name: orders- and patternType: prefixed",
    ),
    Must(
        lambda it: it.type != "topic" or (re.fullmatch(_TOPIC, it.name) and it.name not in (".", "..")),
        f"self.type != 'topic' || !has(self.name) || (self.name.matches('^{_TOPIC}$') && !(self.name in ['.', '..']))",
        "the broker refuses this topic name or prefix; write up to 249 of A-Z a-z 0-9 . _ - (but not . or .. alone)",
    ),
]


def _suiting(resource_type: ResourceType) -> Must:
    known = ["All", *OPERATIONS[resource_type]]
    return Must(
        lambda it: it.resource.type != resource_type or set(it.operations) <= set(known),
        f"self.resource.type != '{resource_type}' || self.operations.all(it, it in {json.dumps(known)})",
        f"the broker never checks that operation on type {resource_type}; write operations from {', '.join(known)}",
    )


OPERATIONS_SUIT_RESOURCE = [_suiting(resource_type) for resource_type in OPERATIONS]


class Rule(Model):
    type: Permission = "allow"
    """Whether to allow or deny. A deny from any source beats every allow."""
    resource: ResourcePattern
    """What the rule is about."""
    operations: Operations
    """What is allowed or denied. Allowing Read, Write, Delete or Alter also allows Describe, and allowing
    AlterConfigs also allows DescribeConfigs. A deny covers only the operations that it names."""
    host: Host = WILDCARD
    """The client's IP address, or `*` for any."""

    def acls(self, principal: str) -> list[Acl]:
        resource, host = self.resource, canonical_host(self.host)
        principal, name = sys.intern(principal), sys.intern(resource.broker_name)
        return [
            Acl(principal, self.type, operation, resource.type, resource.pattern_type, name, host)
            for operation in self.operations
        ]


Rules = Annotated[list[Annotated[Rule, *OPERATIONS_SUIT_RESOURCE]], Field(max_length=1000)]


def acls_of(rules: list[Rule], principal: str) -> frozenset[Acl]:
    # A set that is made from a dict takes no more room than it needs.
    return frozenset(dict.fromkeys(acl for rule in rules for acl in rule.acls(principal)))
