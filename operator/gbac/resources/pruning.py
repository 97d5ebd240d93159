"""Which unmanaged entries a connection's `prune` revokes, and when it must revoke none.

Pruning only ever narrows access. So it leaves alone each deny, and each membership of a role that has one.
"""

from gbac.policy.analysis import ANYONE
from gbac.policy.entries import GROUP, ROLE, USER, WILDCARD, Acl, BrokerRole, Entry, Member, is_allow, is_deny, role_of
from gbac.policy.evaluator import Identity, Policy
from gbac.policy.scopes import Scope, scope_of
from gbac.resources.connection import ClusterConnection
from gbac.resources.models import BROKERS_OWN_USERS
from gbac.resources.principals import any_matches
from gbac.resources.rules import is_brokers_own_role

_CLUSTER = Scope.of("cluster", "literal", WILDCARD)
OPEN_BY_DEFAULT = (
    "nothing is pruned on a cluster that is open by default, since revoking a last ACL would let everyone in; "
    "turn off the brokers' allow.everyone.if.no.acl.found, and set kafka.allowEveryoneIfNoAclFound: false"
)


def covers(connection: ClusterConnection, entry: Entry, policy: Policy, operator: Identity | None) -> bool:
    """Whether the connection's `prune` revokes this entry, given that it is unmanaged and has been so for `after`.

    `policy` is all that the broker has, with its superusers. The answer for a member is only a guess while a service
    that could hold a deny of its role is unread. `operator` is whom the connection logs in as, if that is known.
    """
    prune = connection.prune
    if not prune or isinstance(entry, BrokerRole) or is_deny(entry) or _is_brokers_own(entry):
        return False
    if not any_matches(prune.principals, entry.principal) or any_matches(prune.exceptions, entry.principal):
        return False
    acls = [entry] if isinstance(entry, Acl) else policy.acls_of_role(entry.role)
    if any(map(is_deny, acls)):
        return False
    if connection.cloud:  # there the operator's rights come from Cloud's own roles, not from ACLs
        return True
    if operator and entry.principal == USER + operator.user:
        return False
    return not (any(map(_lets_manage_acls, acls)) and _may_rely_on(entry.principal, connection, policy, operator))


def why_held(connection: ClusterConnection, due: int, *, objects_lost: bool) -> str | None:
    """The message of the notice `PruneHeld`, or None if the entries that are `due` may go."""
    if not connection.prune:
        return None
    if connection.open_by_default:
        return OPEN_BY_DEFAULT
    if objects_lost:
        return "nothing is pruned while objects are lost, since they may declare what looks unmanaged; apply them again"
    if due > connection.prune.limit:
        return (
            f"nothing is pruned while {due:,} ACLs and members are due, which is more than prune.limit "
            f"({connection.prune.limit:,}); see them with `gbac plan`, then apply their objects or raise the limit"
        )
    return None


def _is_brokers_own(entry: Acl | Member) -> bool:
    """Whether it is of one of Redpanda's internal users or roles, which no manifest may declare."""
    if (role := role_of(entry)) and is_brokers_own_role(role.removeprefix(ROLE)):
        return True
    return entry.principal.startswith(USER) and entry.principal.removeprefix(USER) in BROKERS_OWN_USERS


def _lets_manage_acls(acl: Acl) -> bool:
    return is_allow(acl) and acl.covers("Alter") and scope_of(acl) == _CLUSTER


def _may_rely_on(principal: str, connection: ClusterConnection, policy: Policy, operator: Identity | None) -> bool:
    """Whether the operator may owe its right to manage ACLs to another principal than its own user."""
    if not operator:
        return True
    user = USER + operator.user
    own = (acl for acl, _ in policy.acls_for({user}, "cluster", _CLUSTER.name) if acl.host == WILDCARD)
    if operator.user in policy.superusers or any(map(_lets_manage_acls, own)):
        return False
    target = connection.redpanda or connection.kafka
    if not (target and target.sasl):  # the broker may have mapped a certificate's subject to any user's name
        return not principal.startswith(GROUP)
    direct = [user, *(GROUP + group for group in operator.groups)]
    return principal in {ANYONE, *direct, *(role for member in direct for role in policy.roles_of(member))}
