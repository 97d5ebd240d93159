"""The other ways in which a logged call could have passed, for the calls that need only one of several checks."""

import functools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from gbac.audit import calls
from gbac.audit.log import Log, Logged
from gbac.audit.merges import ANY_ENDING, sample_name
from gbac.policy.entries import FIXED_NAMES, GROUP, USER, WILDCARD, Acl, ResourceType, is_allow
from gbac.policy.evaluator import Policy, Request


@dataclass(frozen=True)
class Way:
    """Requests that let a call pass if they are all allowed."""

    requests: list[Request]
    # Set if the log does not show the names that matter. The requests are then samples of all that could.
    unknown_names: str = ""


class Alternatives:
    def __init__(self, policy: Policy, log: Log) -> None:
        self._policy, self._log = policy, log

    def of(self, logged: Logged) -> Iterator[Way]:
        other = logged.in_call.alternative
        if other is None:
            return
        request = logged.request._replace(operation=other.operation, resource_type=other.resource_type)
        if other.resource_type == "cluster":
            yield Way([request._replace(name=FIXED_NAMES["cluster"])])
        elif other.purpose is calls.ANY_TOPIC:
            yield from self._with_any_topic(request, logged)
        elif logged.outcome.topics:
            yield Way([request._replace(name=topic) for topic in logged.outcome.topics])
        else:
            yield Way(self._samples(request, logged), "the log does not show which the call was about")
        if logged.purpose is calls.ANY_TOPIC:
            yield from self._with_any_topic(logged.request, logged)

    def _with_any_topic(self, request: Request, logged: Logged) -> Iterator[Way]:
        if not logged.outcome.allowed:
            return  # the log does not show which topics existed at the time of a refusal
        own = self._acls_reaching(request)
        stems = tuple("" if acl.name == WILDCARD else acl.name for acl in own if is_allow(acl))
        for topic in self._existing_topics:
            if topic.startswith(stems):
                yield Way([request._replace(name=topic)])
        yield Way(self._samples(request, logged), "the log does not show whether one of those exists")

    def _samples(self, request: Request, logged: Logged) -> list[Request]:
        """The request for each set of names that the policy treats alike for this user."""
        acls = self._acls_reaching(request)
        if logged.certainty != "known":
            acls += self._acls_of_groups(request.resource_type)
        names = {sample_name(acl.pattern, acl.name) for acl in acls if acl.covers(request.operation)}
        return [request._replace(name=name) for name in sorted(names | {ANY_ENDING})]

    def _acls_reaching(self, request: Request) -> list[Acl]:
        """The user's ACLs on any resource of the request's type."""
        direct = [USER + request.who.user, *(GROUP + group for group in request.who.groups)]
        roles = [role for principal in direct for role in self._policy.roles_of(principal)]
        by_principal = self._acls[request.resource_type]
        return [acl for principal in (USER + WILDCARD, *direct, *roles) for acl in by_principal.get(principal, ())]

    def _acls_of_groups(self, kind: ResourceType) -> list[Acl]:
        by_principal = self._acls[kind]
        return [acl for principal, acls in by_principal.items() if not principal.startswith(USER) for acl in acls]

    @functools.cached_property
    def _acls(self) -> dict[ResourceType, dict[str, list[Acl]]]:
        found: dict[ResourceType, dict[str, list[Acl]]] = defaultdict(dict)
        for acl, _ in self._policy.acls():
            found[acl.resource_type].setdefault(acl.principal, []).append(acl)
        return found

    @functools.cached_property
    def _existing_topics(self) -> list[str]:
        """Those that clients read or wrote. A client can ask for the metadata of a topic that does not exist."""
        requests = (logged.request for logged in self._log.requests if logged.outcome.allowed)
        return sorted({it.name for it in requests if it.resource_type == "topic" and it.operation in ("Read", "Write")})
