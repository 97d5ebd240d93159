"""What a log shows of each allow: the uses that are certain, and those that it cannot rule out.

The broker names only the first ACL that matched, so each request is held against the whole policy. Each use is noted
with its operation and with the user or group that held the allow, which tells one member of a role from another.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from gbac.audit import calls
from gbac.audit.alternatives import Alternatives
from gbac.audit.log import Log, Logged, Span
from gbac.audit.merges import hidden_requests, merge_key
from gbac.audit.unknown_groups import AnyGroup
from gbac.policy.entries import GROUP, ROLE, Acl, Operation, is_allow, is_deny
from gbac.policy.evaluator import Identity, Policy, Request
from gbac.policy.hosts import host_covers
from gbac.text import quoted

SOME_GROUP = GROUP  # as a holder: a group that the log does not show
Use = tuple[Operation, str]  # with the holder, a `User:` or `Group:` principal
_Held = tuple[Acl, str]  # an allow, with the holder


@dataclass(frozen=True)
class Evidence:
    span: Span = field(default_factory=Span)  # of the requests that the allow would let in
    uses: set[Use] = field(default_factory=set)
    doubts: dict[Use, str] = field(default_factory=dict)  # the uses that there may have been, each with the reason


def evidence_in(policy: Policy, log: Log) -> dict[Acl, Evidence]:
    collector = _Collector(policy, log)
    starts = []
    for logged, span in log.requests.items():
        if logged.is_failed_first_try:
            continue
        if logged.purpose is calls.ANY_TOPIC:
            starts.append(logged)
        else:
            collector.add(logged, span)
    for logged in starts:  # last, as they depend on who wrote
        collector.add_start(logged)
    return dict(collector.found)


class _Collector:
    def __init__(self, policy: Policy, log: Log) -> None:
        self.found: defaultdict[Acl, Evidence] = defaultdict(Evidence)
        self._policy = policy
        self._any_group, self._alternatives = AnyGroup(policy), Alternatives(policy, log)
        self._seen_merges: set[tuple[object, ...]] = set()
        self._writers: set[tuple[Identity, str]] = set()  # who wrote to a topic from which host, and still may

    def add(self, logged: Logged, span: Span) -> None:
        request, purpose = logged.request, logged.purpose
        if purpose.passing == "maybe ignored":
            self._add_doubts([request], logged, f"{quoted(request.who.user)} may not need it: {purpose.if_passed}")
            return
        let_in = self._add_uses([request], logged, span)
        if let_in and (request.operation, request.resource_type) == ("Write", "topic"):
            self._writers.add((request.who, request.host))
        if logged.in_call.alternative:
            self._add_alternatives(logged, span, let_in)
        if logged.outcome.merged and _needed_an_allow(logged) and merge_key(logged) not in self._seen_merges:
            self._seen_merges.add(merge_key(logged))
            reason = f"its use may be hidden in events of {quoted(request.who.user)} that the broker merged"
            self._add_doubts(hidden_requests(self._policy, logged), logged, reason)

    def _add_alternatives(self, logged: Logged, span: Span, let_in: bool) -> None:
        """An allow is used if it would pass the call by itself. It is in doubt if the call has no surer way."""
        if logged.purpose is calls.NO_TOPIC and let_in:
            return  # the producer found no topic that it may write
        for way in self._alternatives.of(logged):
            if not way.unknown_names and logged.purpose is not calls.NO_TOPIC:
                self._add_uses(way.requests, logged, span)
            elif not let_in and _needed_an_allow(logged):
                call = f"{logged.outcome.call} of {quoted(logged.request.who.user)}"
                self._add_doubts(way.requests, logged, f"it may be what lets in the call {call}")

    def add_start(self, logged: Logged) -> None:
        """A producer's start is no use of the topic. But a producer that wrote nothing must keep a way to start."""
        request = logged.request
        if not _needed_an_allow(logged) or (request.who, request.host) in self._writers:
            return
        ways = [request]
        if not self._holders(request, logged):
            ways += [other for way in self._alternatives.of(logged) for other in way.requests]
        self._add_doubts(ways, logged, f"{quoted(request.who.user)} wrote nothing, but {logged.purpose.if_passed}")

    def _add_uses(self, requests: list[Request], logged: Logged, span: Span) -> bool:
        """Note that these requests of one call were made, and say whether any allow would let one in."""
        used = set()
        for request in requests:
            for acl, holder in self._holders(request, logged):
                self.found[acl].uses.add((request.operation, holder))
                used.add(acl)
            for acl, holder in self._possible_holders(request, logged):
                reason = f"it may have let in {quoted(request.who.user)}, whose groups the log does not show"
                self.found[acl].doubts[request.operation, holder] = reason
        for acl in used:
            self.found[acl].span.add(span.count, span.first, span.last)
        return bool(used)

    def _add_doubts(self, requests: Iterable[Request], logged: Logged, reason: str) -> None:
        for request in requests:
            for acl, holder in (*self._holders(request, logged), *self._possible_holders(request, logged)):
                self.found[acl].doubts.setdefault((request.operation, holder), reason)

    def _holders(self, request: Request, logged: Logged) -> list[_Held]:
        """The allows that would let the request in."""
        matches, is_guess = self._policy.matches(request), logged.certainty == "guess"
        if not is_guess and any(is_deny(match.acl) for match in matches):
            return []
        held = []
        for match in matches:
            if is_allow(match.acl):
                holder = match.path[0]
                held.append((match.acl, SOME_GROUP if is_guess and holder.startswith(GROUP) else holder))
        named = logged.outcome.acl
        if named and is_allow(named) and named.principal.startswith(ROLE):
            # The user has this role, even if neither the log nor the policy says through which group.
            matched = {acl for acl, _ in held}
            of_role = self._policy.acls_for([named.principal], request.resource_type, request.name)
            held += [(acl, SOME_GROUP) for acl, _ in of_role if acl not in matched and _lets_in(acl, request)]
        return held

    def _possible_holders(self, request: Request, logged: Logged) -> list[_Held]:
        """The allows that would let the request in through a group that the log does not show."""
        if logged.certainty == "known" or not _needed_an_allow(logged):
            return []
        if logged.certainty == "unknown" and self._policy.decide(request).basis == "deny":
            return []
        return [(acl, SOME_GROUP) for acl in self._any_group.possible(request).allows]


def _needed_an_allow(logged: Logged) -> bool:
    """Whether the request passed, and would need an allow to pass with authorization on."""
    return logged.outcome.allowed and logged.outcome.basis != "superuser"


def _lets_in(acl: Acl, request: Request) -> bool:
    return is_allow(acl) and acl.covers(request.operation) and host_covers(acl.host, request.host)
