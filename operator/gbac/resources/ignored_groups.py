"""A Kafka whose authorizer stores `Group:` ACLs, but never applies them."""

from gbac.policy.entries import USER, Acl
from gbac.policy.evaluator import Policy
from gbac.policy.scopes import Scope

_KAFKAS_OWN = (
    "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
    "kafka.security.authorizer.AclAuthorizer",
    "kafka.security.auth.SimpleAclAuthorizer",
)
CAUSE = "the broker's authorizer.class.name is Kafka's own, which ignores every Group: ACL, allow or deny"
NOTICE = f"{CAUSE}; install a group-aware authorizer, or name users instead of groups"


def ignores_groups(authorizer: str) -> bool:
    """Whether this class is known to. Of any other nothing is known."""
    return authorizer in _KAFKAS_OWN


def as_enforced(policy: Policy, scope: Scope) -> Policy:
    """What such a broker makes of a policy within a scope: only the ACLs that reach users count."""
    enforced = Policy(superusers=policy.superusers)
    enforced.enforces_ranges = policy.enforces_ranges
    patterns = set(policy.patterns_over(*scope))
    if scope.pattern == "prefixed":
        patterns.update(policy.patterns_under(scope.resource_type, scope.name))
    for pattern in patterns:
        reach, _ = policy.reach(pattern)
        for (permission, operation, host), principals in reach.items():
            for principal in principals:
                if principal.startswith(USER):
                    enforced.add(Acl(principal, permission, operation, *pattern, host), "")
    return enforced
