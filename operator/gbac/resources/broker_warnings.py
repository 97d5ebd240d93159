"""What to say of a broker's settings that a sound policy can live with. These notices leave a connection Ready."""

from collections.abc import Iterator

from gbac.resources import ignored_groups
from gbac.resources.problems import Problem

_SHADOWING = (
    "enable_shadow_linking is on. A shadow link copies ACLs but never deletes one, so a revoked grant would work again "
    "after a failover; switch off the link's copying of ACLs and roles, and give each cluster a connection of its own"
)


def broker_warnings(authorizer: str, *, shadowing: bool) -> Iterator[Problem]:
    if ignored_groups.ignores_groups(authorizer):
        yield Problem("GroupsNotEnforced", ignored_groups.NOTICE)
    if shadowing:
        yield Problem("ShadowingOn", _SHADOWING)
