"""Each logged request, decided again by a policy.

A request is judged by every way in which its call can pass. The verdict is in doubt where it turns on something that
the log does not show: the user's groups, the names that the call was about, or whether the client needed the check.
"""

import functools
from dataclasses import dataclass, field, replace

from gbac.audit.alternatives import Alternatives, Way
from gbac.audit.log import Log, Logged
from gbac.audit.merges import ANY_ENDING, hidden_requests, merge_key
from gbac.audit.unknown_groups import AnyGroup
from gbac.policy.entries import describe_resource
from gbac.policy.evaluator import Decision, Policy, Request


@dataclass(frozen=True)
class Replay:
    """Each request comes with the reason why it is listed."""

    differences: dict[Logged, str] = field(default_factory=dict)
    undecided: dict[Logged, str] = field(default_factory=dict)
    merged: dict[Logged, str] = field(default_factory=dict)  # still let in, but a name that it may hide is not
    replayed: int = 0
    without_acls: int = 0  # requests that no ACL decided: a superuser's, or with authorization off


@dataclass(frozen=True)
class _Verdict:
    request: Request
    decision: Decision
    doubt: str | None  # what could turn the decision

    @property
    def rank(self) -> int:
        """From 0 for a sure refusal to 3 for a sure pass. Alternatives rank as their best, and needs as their worst."""
        if self.decision.allowed:
            return 2 if self.doubt else 3
        return 1 if self.doubt else 0

    @property
    def surely_allowed(self) -> bool:
        return self.decision.allowed and not self.doubt


def replay(policy: Policy, log: Log) -> Replay:
    judge, result = _Judge(policy, log), Replay()
    replayed, without_acls = 0, 0
    hidden_refusals: dict[tuple[object, ...], str | None] = {}
    for logged, span in log.requests.items():
        outcome = logged.outcome
        if outcome.basis != "acls":
            without_acls += span.count
            continue
        replayed += span.count
        if logged.is_failed_first_try:
            continue
        verdict = judge.of_call(logged)
        differs = verdict.decision.allowed != outcome.allowed
        # A difference that rests on a guess is still the likeliest answer, and its groups are marked as a guess.
        if verdict.doubt and not (differs and logged.certainty == "guess"):
            result.undecided[logged] = verdict.doubt
        elif differs and _may_not_matter(logged):
            result.undecided[logged] = _reason(logged, verdict)
        elif differs:
            result.differences[logged] = _reason(logged, verdict)
        elif outcome.allowed and outcome.merged and logged.purpose.passing == "use":
            if (key := merge_key(logged)) not in hidden_refusals:
                hidden_refusals[key] = judge.hidden_refusal(logged)
            if refusal := hidden_refusals[key]:
                result.merged[logged] = refusal
    return replace(result, replayed=replayed, without_acls=without_acls)


def _may_not_matter(logged: Logged) -> bool:
    """Whether the client may fare as it did, although this check comes out otherwise."""
    passing = logged.purpose.passing
    return passing == "maybe ignored" or (passing == "listing" and logged.outcome.allowed)


def _reason(logged: Logged, verdict: _Verdict) -> str:
    """The policy's reason for a verdict that differs from the broker's."""
    reason = verdict.decision.reason
    if verdict.request != logged.request:
        _, operation, kind, name, _ = verdict.request
        reason = f"for {operation} on {describe_resource(kind, name)}, {reason}"
    if logged.purpose.if_passed and (logged.outcome.allowed or _may_not_matter(logged)):
        reason += f" ({logged.purpose.if_passed})"
    return reason


class _Judge:
    def __init__(self, policy: Policy, log: Log) -> None:
        self._policy = policy
        self._decide = functools.lru_cache(2**12)(policy.decide)
        self._any_group, self._alternatives = AnyGroup(policy), Alternatives(policy, log)

    def of_call(self, logged: Logged) -> _Verdict:
        """The verdict on the best way to pass the call."""
        best = self._of_request(logged.request, logged)
        if best.surely_allowed:
            return best
        for way in self._alternatives.of(logged):
            verdict = self._of_way(way, logged)
            # Of two refusals, the one for a topic that the call named says more than the one for the cluster.
            if verdict.rank > best.rank or (verdict.rank == best.rank and logged.outcome.topics):
                best = verdict
            if best.surely_allowed:
                break
        return best

    def _of_way(self, way: Way, logged: Logged) -> _Verdict:
        verdicts = [self._of_request(request, logged) for request in way.requests]
        worst = min(verdicts, key=lambda verdict: verdict.rank)
        if not way.unknown_names or worst.decision.allowed:
            return worst
        best = max(verdicts, key=lambda verdict: verdict.rank)
        if not best.decision.allowed:
            return best
        some = f"{best.request.operation} on only some {best.request.resource_type}s"
        return replace(best, doubt=f"this policy allows {some}, and {way.unknown_names}")

    def _of_request(self, request: Request, logged: Logged) -> _Verdict:
        doubt = None if logged.certainty == "known" else self._doubt_of_groups(request, logged)
        return _Verdict(request, self._decide(request), doubt)

    def _doubt_of_groups(self, request: Request, logged: Logged) -> str | None:
        """How groups beside the one that the event names could turn the verdict."""
        basis = self._decide(request._replace(who=request.who._replace(groups=logged.outcome.groups))).basis
        allows, deny = self._any_group.possible(request)
        if basis == "allow" and deny:
            return f"it is refused if this reaches the user: {deny}"
        if basis == "default" and allows:
            return f"it is let in only if an allow such as this reaches the user: {min(allows)}"
        return None

    def hidden_refusal(self, logged: Logged) -> str | None:
        """Says which name the policy refuses, of those that a merged event may hide."""
        for hidden in hidden_requests(self._policy, logged):
            verdict = self.of_call(logged._replace(request=hidden))
            if not verdict.surely_allowed:
                return f"the policy {'may refuse' if verdict.doubt else 'refuses'} {_names_of(hidden)}"
        return None


def _names_of(hidden: Request) -> str:
    if hidden.name.endswith(ANY_ENDING):
        prefix = hidden.name.removesuffix(ANY_ENDING)
        return f"other names under {describe_resource(hidden.resource_type, prefix, 'prefixed')}"
    return describe_resource(hidden.resource_type, hidden.name)
