"""The specs of the namespaced kinds. The docstrings are what `kubectl explain` prints."""

import contextlib
import re
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    TypeAdapter,
    ValidationError,
    WithJsonSchema,
    field_validator,
    model_validator,
)

from gbac.policy.entries import GROUP, USER, WILDCARD
from gbac.resources.rules import (
    OPERATIONS_SUIT_RESOURCE,
    Host,
    Name,
    ObjectName,
    Operations,
    PrincipalName,
    PrintableName,
    ResourcePattern,
    RoleName,
    Rules,
    matching,
)
from gbac.resources.schema import Model, Must, faults
from gbac.text import printable, timestamp

DEFAULT_CONNECTION = "default"
ROLE_NAMES: dict[str, TypeAdapter[str]] = {
    "Role": TypeAdapter(ObjectName, config={"defer_build": True}),
    "BrokerRole": TypeAdapter(RoleName, config={"defer_build": True}),
}


_MOMENT = r"[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9]{2}:[0-9]{2}:[0-9]{2}(\.[0-9]+)?(Z|[+-][0-9]{2}:[0-9]{2})"
_MOMENT_SPELLING = 'write a moment with its time zone, such as "2027-01-15T18:00:00Z" or "2027-01-15T19:00:00+01:00"'


def parse_moment(text: str) -> float:
    """In seconds since 1970. Raises ValueError with the right spelling."""
    with contextlib.suppress(ValueError):
        if re.fullmatch(_MOMENT, text):
            return datetime.fromisoformat(text).timestamp()
    raise ValueError(_MOMENT_SPELLING)


def _real_moment(text: str) -> str:
    parse_moment(text)  # the pattern alone lets 30 February through
    return text


Moment = Annotated[str, Field(max_length=40), matching(_MOMENT, _MOMENT_SPELLING), AfterValidator(_real_moment)]
_PRINCIPAL = r"(Group|User):(?!\*$).+"
BROKERS_OWN_USERS = ("__schema_registry", "__auditing")
_DENIES_STAY = Must(
    lambda it: not it.expires_at or all(rule.type == "allow" for rule in it.acls),
    "!has(self.expiresAt) || self.acls.all(rule, !has(rule.type) || rule.type == 'allow')",
    "an object with a deny cannot expire, as access would widen while nobody is watching; "
    "remove expiresAt, or move the deny to another object",
)


class Connected(Model):
    connection: Annotated[
        ObjectName, Must(None, "self == oldSelf", "the connection cannot change; create a new object instead")
    ] = DEFAULT_CONNECTION
    """The ClusterConnection that this object applies to. It cannot change."""


class Expiring(Connected):
    expires_at: Moment | None = None
    """The moment from which this object grants nothing, with its time zone: `2027-01-15T18:00:00Z`. The object stays,
    with the reason `Expired`. The broker knows nothing of this, so the access lasts while no operator runs."""


class GroupACL(Expiring):
    """Allows or denies access to everyone whose token carries one group."""

    constraints = (_DENIES_STAY,)

    group: PrincipalName
    """The group, byte for byte as the broker reads it from the token, without `Group:`."""
    acls: Rules
    """The group's rules."""

    @property
    def principal(self) -> str:
        return GROUP + self.group


class UserACL(Expiring):
    """Allows or denies access to one user, such as a service account or a certificate's subject."""

    constraints = (_DENIES_STAY,)

    user: Annotated[
        PrintableName,
        Must(
            lambda name: name not in BROKERS_OWN_USERS,
            f"!(self in {list(BROKERS_OWN_USERS)})",
            "this is one of the broker's own users; name another",
        ),
    ]
    """The user, byte for byte as the broker knows it, without `User:`. `*` is every user, and only a namespace without
    limits may name it."""
    acls: Rules
    """The user's rules."""

    @property
    def principal(self) -> str:
        return USER + self.user


class Role(Connected):
    """A named set of rules. RoleBindings give it to groups and users."""

    role_name: RoleName | None = None
    """The name on the broker, which only one Role may use. It defaults to `metadata.name`."""
    acls: Rules = Field(default_factory=list)
    """The role's rules."""


class RoleRef(Model):
    kind: Literal["Role", "BrokerRole"] = "Role"
    """`Role` is an object in this namespace; `BrokerRole` is any role, by its name on the broker."""
    name: Name
    """The Role's `metadata.name`, or the BrokerRole's name on the broker."""

    @model_validator(mode="after")
    def _name_suits_kind(self) -> Self:
        try:
            ROLE_NAMES[self.kind].validate_python(self.name)
        except ValidationError as error:
            raise ValueError(f"no {self.kind} can have this name: {faults(error)[0]}") from None
        return self


class Subject(Model):
    constraints = (
        Must(
            lambda it: it.kind != "User" or it.name not in BROKERS_OWN_USERS,
            f"self.kind != 'User' || !(self.name in {list(BROKERS_OWN_USERS)})",
            "this is one of the broker's own users; remove it",
        ),
    )

    kind: Literal["Group", "User"]
    """Whether this is a group from the token, or one user."""
    name: PrincipalName
    """The name, byte for byte as the broker has it, without `Group:` or `User:`."""


class RoleBinding(Expiring):
    """Gives a role to groups and users."""

    role_ref: RoleRef
    """The role to give."""
    subjects: Annotated[list[Subject], Field(max_length=1000)]
    """Who gets it."""


class Who(Model):
    user: PrincipalName | None = None
    """The user's name. Without it, a user whom no rule names."""
    groups: Annotated[list[Name], Field(max_length=1100)] | None = None
    """All of the user's groups."""
    claims: Annotated[
        dict[str, Any] | None, WithJsonSchema({"type": "object", "x-kubernetes-preserve-unknown-fields": True})
    ] = None
    """A token's payload, read with the connection's OIDC settings, in place of `user` and `groups`."""

    any_member_of: PrincipalName | None = None
    """Every member of this group, whoever they are and whatever their other groups. Superusers are left out."""
    anyone_except: Annotated[list[Name], Field(max_length=200)] | None = None
    """Everyone who is none of these, each written `Group:name` or `User:name`. Superusers are left out."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        forms = [self.user if self.groups is None else self.groups, self.claims, self.any_member_of, self.anyone_except]
        if forms.count(None) != len(forms) - 1:
            raise ValueError(
                "write exactly one of: user and groups (either will do), claims, anyMemberOf, anyoneExcept"
            )
        return self

    @field_validator("anyone_except")
    @classmethod
    def _prefixed(cls, principals: list[str]) -> list[str]:
        if not all(re.fullmatch(_PRINCIPAL, principal) for principal in principals):
            raise ValueError("write each as Group:name or User:name, with no wildcard")
        return principals


class Waiver(Model):
    principal: Annotated[
        PrintableName,
        Must(
            lambda it: re.fullmatch(_PRINCIPAL, it),
            "self.matches('^(Group|User):.') && !(self in ['Group:*', 'User:*'])",
            "write Group:name or User:name, with no wildcard",
        ),
    ]
    """`Group:name` or `User:name`. The check leaves out that user, or every member of that group."""
    until: Moment
    """The moment at which the waiver ends, with its time zone: `2027-01-15T18:00:00Z`."""
    reason: Name | None = None
    """Why, such as an incident's number. `gbac diff` and `gbac report` show it."""

    @property
    def end(self) -> float:
        """In seconds since 1970."""
        return parse_moment(self.until)

    def __str__(self) -> str:
        text = f"{printable(self.principal)} until {timestamp(self.end)}"
        return f"{text} ({printable(self.reason)})" if self.reason else text


_ONLY_DENIED_IS_WAIVED = Must(
    lambda it: not it.waivers or it.expect == "denied",
    "!has(self.waivers) || size(self.waivers) == 0 || self.expect == 'denied'",
    "only a check that expects denied can have waivers; remove them",
)


class Check(Model):
    name: Annotated[str, Field(min_length=1, max_length=253)]
    """What refusals and status call this check."""
    who: Who
    """Whom the check is about."""
    resource: ResourcePattern
    """What the check is about. A prefix, or the literal `*`, stands for every such name, whether it exists or not."""
    operations: Operations
    """The check passes when every one of these gets the expected answer."""
    host: Host = WILDCARD
    """The client's IP address. With `*`, the check must pass from every host."""
    expect: Literal["allowed", "denied"]
    """The answer that must stay."""
    waivers: Annotated[list[Waiver], Field(max_length=20)] | None = None
    """Whom a `denied` check leaves out for a while. A waiver excuses only access that expires by its end."""


class AccessAssertion(Connected):
    """A list of checks: access that must stay allowed or denied. The webhook tries every change against them."""

    enforcement: Literal["Deny", "Warn"] = "Deny"
    """Whether a change that breaks a check is refused, or admitted with a warning."""
    checks: Annotated[
        list[Annotated[Check, *OPERATIONS_SUIT_RESOURCE, _ONLY_DENIED_IS_WAIVED]], Field(min_length=1, max_length=200)
    ]
    """The checks, each with its own name."""

    @field_validator("checks")
    @classmethod
    def _distinct_names(cls, checks: list[Check]) -> list[Check]:
        if len({check.name for check in checks}) < len(checks):
            raise ValueError("two checks share a name; give each its own")
        return checks
