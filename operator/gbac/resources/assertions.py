"""The checks that are in force. One ends only when someone edits or deletes its assertion."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from pydantic import TypeAdapter, ValidationError

from gbac.policy.analysis import Crowd, Scope
from gbac.policy.entries import OPERATIONS, WILDCARD
from gbac.resources.checks import Claim
from gbac.resources.models import AccessAssertion
from gbac.resources.objects import Key, Resource
from gbac.resources.oidc import Oidc
from gbac.resources.rules import ResourcePattern

_PATTERN: TypeAdapter[ResourcePattern] = TypeAdapter(ResourcePattern)
_NO_SETTINGS = "the cluster's OIDC settings are not known, so it is not known which user and groups its claims give"


class KnownAssertion(NamedTuple):
    spec: AccessAssertion  # the last one that was valid
    everywhere: bool  # whether its namespace has been without limits while it had this spec

    def claims(self, key: Key, oidc: Oidc | None, *, restricted: bool, tenant: bool) -> list[Claim]:
        """Its checks. `tenant` says whether the connection lists the namespace.

        A restricted namespace's checks bind only its own changes, unless they date from before its limits. Even then,
        a listed tenant never vetoes another's deny.
        """
        claims = []
        for check in self.spec.checks:
            still_binds_all = self.everywhere and (check.expect == "denied" or not tenant)
            confined = restricted and not still_binds_all
            claim = Claim.of(key, check, oidc or Oidc(), enforced=self.spec.enforcement == "Deny", confined=confined)
            unknown = check.who.claims is not None and not oidc
            claims.append(claim._replace(crowd=Crowd(), unknown=_NO_SETTINGS) if unknown else claim)
        return claims


def unreadable_claims(resource: Resource, *, restricted: bool) -> list[Claim]:
    """For an assertion that was never seen valid: nothing may widen where one of its checks might apply."""
    key, raw = resource.key, resource.invalid_spec
    if not raw or raw.get("enforcement") == "Warn":
        return []
    namespace, why = key.namespace if restricted else None, "it is invalid; correct or delete it"
    return [
        Claim(str(key), Crowd(), scope, ("All",), WILDCARD, allowed=False, namespace=namespace, unknown=why)
        for scope in dict.fromkeys(_scopes(raw.get("checks")))
    ]


def _scopes(checks: object) -> Iterator[Scope]:
    """The names that an invalid assertion may mean to keep denied: all, where a check's resource is unreadable."""
    if not isinstance(checks, list):
        return
    for check in checks:
        if isinstance(check, Mapping) and check.get("expect") != "allowed":
            try:
                pattern = _PATTERN.validate_python(check.get("resource"))
                yield Scope.asked(pattern.type, pattern.pattern_type, pattern.broker_name)
            except ValidationError:
                yield from (Scope.of(kind, "literal", WILDCARD) for kind in OPERATIONS)
