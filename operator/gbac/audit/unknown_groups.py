"""What a policy could do to a request, given groups that the log does not show."""

import functools
from typing import NamedTuple

from gbac.policy.entries import GROUP, Acl, Operation, ResourceType, is_deny
from gbac.policy.evaluator import Identity, Policy, Request


class Possible(NamedTuple):
    allows: set[Acl]  # each would let it in for a member of some group
    deny: Acl | None  # one that would refuse it


class AnyGroup:
    """Asks each question for someone who is in every group that an ACL on the resource reaches."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._possible = functools.cache(self._work_out)

    def possible(self, request: Request) -> Possible:
        return self._possible(request.operation, request.resource_type, request.name, request.host)

    def _work_out(self, operation: Operation, kind: ResourceType, name: str, host: str) -> Possible:
        principals = {acl.principal for acl, _ in self._policy.acls_on(kind, name)}
        groups = {it for principal in principals for it in self._policy.reached_by(principal) if it.startswith(GROUP)}
        in_all = Identity("", tuple(sorted(group.removeprefix(GROUP) for group in groups)))
        matches = self._policy.matches(Request(in_all, operation, kind, name, host))
        by_group = [(match.path[0], match.acl) for match in matches if match.path[0] in groups]
        denies = {group: acl for group, acl in by_group if is_deny(acl)}
        allows = {acl for group, acl in by_group if group not in denies}
        return Possible(allows, next(iter(denies.values()), None))
