"""The shape of Redpanda's audit events (OCSF 1.0.0), for the reader of a log and the writer of simulated ones.

The types have the fields that carry meaning. A reader skips all others.
"""

import re
from typing import Annotated, Final, Literal, NotRequired, get_args

from pydantic import Field
from typing_extensions import TypedDict  # pydantic cannot read the standard library's before Python 3.12

from gbac.policy.entries import (
    GROUP,
    ROLE,
    USER,
    WILDCARD,
    Acl,
    Operation,
    PatternType,
    Permission,
    ResourceType,
)
from gbac.policy.hosts import listed_host

TOPIC = "_redpanda.audit_log"
LOGIN: Final = 3002
LIFECYCLE: Final = 6002
DECISION: Final = 6003
KAFKA, REGISTRY, ADMIN = "kafka rpc protocol", "Redpanda Schema Registry Service", "Redpanda Admin HTTP Server"
BY_ACLS = "aclAuthorization"  # the policy's name, unless the service decided by itself
DESCRIPTIONS = {"superuser": "superuser", "unenforced": "authorization disabled"}  # by the decision's basis
SUPERUSER = 2  # a user's type_id
NOWHERE = "0.0.0.0"  # a simulated event had no connection, so there is no address to give
_ANY_HOST = "{{any_host}}"
_PRINCIPAL_TYPES = {USER: "user", GROUP: "group", ROLE: "role"}
_PRINCIPAL_PREFIXES = {word: prefix for prefix, word in _PRINCIPAL_TYPES.items()}
_PRINCIPAL = re.compile(r"type \{(\w+)\} name \{(.*)\}|\{type (\w+) name (.*)\}", re.DOTALL)  # or as old releases do

# In milliseconds since 1970. A number outside these years, 1973 to 5138, is in another unit.
EARLIEST, LATEST = 10**11, 10**14
Time = Annotated[int, Field(ge=EARLIEST, lt=LATEST)]


class Named(TypedDict):
    name: str


class Typed(Named):
    type: str


class User(Named):
    type_id: NotRequired[int]
    groups: NotRequired[list[Typed]]  # of the type idp_group or role


class Client(TypedDict, total=False):
    ip: str
    port: Annotated[int, Field(ge=0, lt=2**16)]


class Node(TypedDict, total=False):
    uid: str


class Metadata(TypedDict, total=False):
    product: Node


class Policy(TypedDict, total=False):
    name: str
    desc: str


class Authorization(TypedDict):
    decision: Literal["authorized", "denied"]
    policy: NotRequired[Policy]


class Actor(TypedDict):
    user: User
    authorizations: Annotated[list[Authorization], Field(min_length=1)]


class Api(TypedDict):
    operation: str
    service: Named


class Binding(TypedDict):
    principal: str
    permission_type: str
    op: str
    host: str


class Pattern(Typed):
    pattern: str


class Matched(TypedDict):
    """The first ACL that matched. If none did, all is empty but `permission_type`."""

    acl_authorization: Binding
    resource: Pattern


class Unmapped(TypedDict, total=False):
    authorization_metadata: Matched
    simulated: bool
    groups: list[str]  # only in a simulated decision, which comes without a login


class Url(TypedDict, total=False):
    path: str  # with the query


class HttpRequest(TypedDict, total=False):
    url: Url


class _Event(TypedDict):
    time: Time
    count: NotRequired[Annotated[int, Field(ge=1, lt=2**63)]]  # of merged events
    end_time: NotRequired[Time]
    metadata: NotRequired[Metadata]
    src_endpoint: NotRequired[Client]


class LoginEvent(_Event):
    class_uid: Literal[3002]
    status_id: int  # 1 is success
    status_detail: NotRequired[str | None]
    service: Named
    user: User


class DecisionEvent(_Event):
    class_uid: Literal[6003]
    activity_id: NotRequired[int]
    actor: Actor
    api: Api
    http_request: NotRequired[HttpRequest | None]
    resources: NotRequired[list[Typed]]
    unmapped: NotRequired[Unmapped]


class LifecycleEvent(_Event):
    class_uid: Literal[6002]


Event = Annotated[LoginEvent | DecisionEvent | LifecycleEvent, Field(discriminator="class_uid")]


def snake(name: str) -> str:
    return re.sub(r"(?<=.)(?=[A-Z])", "_", name).lower()


RESOURCE_TYPES: dict[str, ResourceType] = {snake(kind): kind for kind in get_args(ResourceType)}
OPERATION_NAMES: dict[str, Operation] = {snake(it): it for it in get_args(Operation)} | {"remove": "Delete"}
_PATTERNS: dict[str, PatternType] = {it: it for it in get_args(PatternType)}
_PERMISSIONS: dict[str, Permission] = {it: it for it in get_args(Permission)}


def as_matched(acl: Acl) -> Matched:
    """An ACL as an event spells it."""
    prefix, colon, name = acl.principal.partition(":")
    return {
        "acl_authorization": {
            "host": _ANY_HOST if acl.host == WILDCARD else f"{{{acl.host}}}",
            "op": snake(acl.operation),
            "permission_type": acl.permission,
            "principal": f"type {{{_PRINCIPAL_TYPES[prefix + colon]}}} name {{{name}}}",
        },
        "resource": {"name": acl.name, "pattern": acl.pattern, "type": snake(acl.resource_type)},
    }


def matched_acl(matched: Matched) -> Acl | None:
    """The ACL that decided, or None if there was none or gbac does not know its words."""
    binding, resource = matched["acl_authorization"], matched["resource"]
    principal = _PRINCIPAL.fullmatch(binding["principal"])
    if not principal:
        return None
    kind, name = (part for part in principal.groups() if part is not None)
    try:
        return Acl(
            _PRINCIPAL_PREFIXES[kind] + name,
            _PERMISSIONS[binding["permission_type"]],
            OPERATION_NAMES[binding["op"]],
            RESOURCE_TYPES[resource["type"]],
            _PATTERNS[resource["pattern"]],
            resource["name"],
            WILDCARD if binding["host"] == _ANY_HOST else host_of(binding["host"].strip("{}")),
        )
    except KeyError:
        return None


def host_of(address: str) -> str:
    """A logged address as ACLs spell it. It is empty for a simulated event."""
    if address == NOWHERE:
        return ""
    try:
        return listed_host(address)
    except ValueError:
        return address


def groups_of(user: User) -> tuple[str, ...]:
    return tuple([group["name"] for group in user.get("groups", ()) if group["type"] != "role"])
