"""An AccessAssertion's checks, and the operator's own access, as claims that the analysis can settle."""

import dataclasses
import shlex
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from gbac.policy import analysis
from gbac.policy.analysis import EITHER_BROKER, EVERYBODY, NOBODY, Budget, Crowd, Ignored, Scope, Side
from gbac.policy.entries import (
    ANY_CONTEXT,
    DEFAULT_CONTEXT,
    FIXED_NAMES,
    GROUP,
    USER,
    WILDCARD,
    Acl,
    Operation,
    canonical_host,
)
from gbac.policy.evaluator import Decision, Identity, Policy, Request
from gbac.policy.overlap import Overlaps
from gbac.resources import ignored_groups, open_by_default
from gbac.resources.models import Check, Waiver
from gbac.resources.objects import Key
from gbac.resources.oidc import Oidc
from gbac.text import printable, quoted
from gbac.tuples import unpacks_to

HIDDEN = "a rule from outside this namespace"
NO_LOGIN = "its claims give no user under the connection's principalMapping, so the broker refuses the login"


@unpacks_to(2)
class Counterexample(NamedTuple):
    """A request for which a check fails, with the policy's decision on it."""

    request: Request
    decision: Decision
    ignored: Ignored = ()  # the ACLs from a range of addresses that the decision leaves out

    def explain(self, may_see: Callable[[str], bool] = lambda _: True, flags: Iterable[str] = ()) -> str:
        """The example, and the command that shows it, with any `flags` that name the policy's sources.

        `may_see` says whether the reader may be shown a rule from that source.
        """
        return f"{self.example(may_see)}. To reproduce it: {can_i_command(self.request, flags)}"

    def example(self, may_see: Callable[[str], bool]) -> str:
        match, answer = self.decision.match, "allowed" if self.decision.allowed else "denied"
        hidden = match and not all(map(may_see, filter(None, (match.source, match.bound_by))))
        reason = HIDDEN if hidden else self.decision.reason
        if self.ignored:
            reason += ". The broker is not known to enforce ACLs from a range of addresses, so no check relies on one"
        return f"{self.request} is {answer}: {reason}"

    @property
    def command(self) -> str:
        return can_i_command(self.request)


def can_i_command(request: Request, flags: Iterable[str] = ()) -> str:
    """The command that asks about a request, with more `flags`, as it is typed in a shell."""
    resource = request.resource_type + ("" if request.resource_type in FIXED_NAMES else f"/{request.name}")
    words = ["gbac", "can-i", request.operation, resource, "--user", request.who.user, "--host", request.host]
    words += [word for group in request.who.groups for word in ("--group", group)]
    return " ".join(map(_for_a_shell, [*words, *flags]))


def _for_a_shell(word: str) -> str:
    """A character that cannot be shown is spelt as bash and zsh read it."""
    if printable(word) == word:
        return shlex.quote(word)
    spelt = ""
    for char in word:
        as_it_is = printable(char) == char and char not in "'\\"
        spelt += char if as_it_is else "".join(f"\\x{byte:02x}" for byte in char.encode(errors="replace"))
    return f"$'{spelt}'"


@unpacks_to(8)
class Claim(NamedTuple):
    """One check, in the analysis's terms: that a crowd is always allowed, or always denied, on some names."""

    title: str
    crowd: Crowd | None  # None when the broker would refuse the login
    scope: Scope
    operations: Sequence[Operation]
    host: str
    allowed: bool
    enforced: bool = True
    namespace: str | None = None  # if set, it binds only changes in this namespace
    default_context: bool = False  # if set, it leaves out the subjects of other contexts
    unknown: str = ""  # if set, why it is not known what the check asks
    waivers: tuple[Waiver, ...] = ()  # only `at` heeds them, and `waivers.phases` says how to try such a check

    @classmethod
    def of(cls, key: Key, check: Check, oidc: Oidc, *, enforced: bool = True, confined: bool = False) -> "Claim":
        """A check of the assertion with this key. A `confined` one binds only changes in its own namespace."""
        crowd, resource = _crowd_of(check, oidc), check.resource
        scope = Scope.asked(resource.type, resource.pattern_type, resource.broker_name)
        title, allowed = f"check {quoted(check.name)} of {key}", check.expect == "allowed"
        namespace = key.namespace if confined else None
        host = canonical_host(check.host)
        default_context = scope == ("subject", "prefixed", "") and resource.name == DEFAULT_CONTEXT
        claim = cls(title, crowd, scope, tuple(check.operations), host, allowed, enforced, namespace, default_context)
        return claim._replace(waivers=tuple(check.waivers)) if check.waivers else claim

    @classmethod
    def of_operator(cls, identity: Identity) -> "Claim":
        scope = Scope.of("cluster", "literal", WILDCARD)
        return cls("the operator's own access", Crowd(identity), scope, ("Alter", "Describe"), WILDCARD, allowed=True)

    def at(self, moment: float) -> "Claim | None":
        """The check without whoever is waived at that moment, or None if that leaves nobody."""
        waived = {waiver.principal for waiver in self.waivers if waiver.end > moment}
        if not waived or not self.crowd or self.unknown:
            return self
        who = self.crowd.exactly
        shared = {USER + who.user, *(GROUP + group for group in who.groups)} if who else self.crowd.required
        if not waived.isdisjoint(shared):
            return None
        if who:
            return self
        return self._replace(crowd=dataclasses.replace(self.crowd, excluded=self.crowd.excluded | waived))

    def bearing(self, acls: Overlaps) -> Iterator[Acl]:
        """Those of the ACLs that can change an answer that the check is about."""
        for acl in acls.near(*self.scope):
            scope = analysis.scope_of(acl)
            asked = "All" in self.operations or any(map(acl.covers, self.operations))
            if asked and (scope.holds(self.scope) or self.scope.holds(scope)):
                yield acl

    def touched_by(self, acls: Overlaps) -> set[Scope]:
        """The parts of its scope in which these ACLs can change an answer."""
        scopes = set(map(analysis.scope_of, self.bearing(acls)))
        return {self.scope} if any(scope.holds(self.scope) for scope in scopes) else scopes

    def failure(self, policy: Policy, budget: Budget) -> Counterexample | None:
        """A case in which the check fails under the policy, or None if it holds."""
        assert self.crowd
        perfect = Side(EVERYBODY if self.allowed else NOBODY, self.crowd)
        return next(self.new_failures(perfect, policy, [self.scope], budget), None)

    def unenforced(self, policy: Policy, budget: Budget) -> str | None:
        """Why the broker may not bear out a check that the policy passes."""
        if not self.allowed and (why := open_by_default.why_not_denied(policy, self.scope.resource_type)):
            return why
        if policy.ignores_groups and (found := self.failure(ignored_groups.as_enforced(policy, self.scope), budget)):
            return f"{found.request} is {'denied' if self.allowed else 'allowed'}, as {ignored_groups.CAUSE}"
        return None

    def new_failures(
        self, before: Side, policy: Policy, scopes: Iterable[Scope], budget: Budget
    ) -> Iterator[Counterexample]:
        """The cases in which it held `before` and fails under the policy."""
        assert self.crowd
        sides = before, Side(policy, self.crowd)
        # A `denied` check breaks where someone gains. An `allowed` one breaks where someone would by going back.
        denying, allowing = reversed(sides) if self.allowed else sides
        both = [side.policy for side in sides if isinstance(side.policy, Policy)]
        # In doubt, a check rests on no ACL from a range, and reckons with each one that would make it fail.
        worst: Ignored = ("allow",) if self.allowed else ("deny",)
        brokers = (*EITHER_BROKER, worst)
        for gain in analysis.gains(denying, allowing, scopes, budget, self.operations, self.host, brokers):
            if self.default_context and gain.request.name.startswith(ANY_CONTEXT):
                continue
            request = gain.request._replace(who=self.crowd.exactly or gain.request.who)
            request = analysis.concrete(request, self.crowd, *both)
            decision = policy.decide(request, gain.ignored)
            yield Counterexample(request, decision, gain.ignored)


def _crowd_of(check: Check, oidc: Oidc) -> Crowd | None:
    """Whom a check is about, or None if the broker would refuse a login with its claims."""
    who = check.who
    if who.any_member_of is not None:
        return Crowd(required=frozenset({GROUP + who.any_member_of}))
    if who.anyone_except is not None:
        return Crowd(excluded=frozenset(who.anyone_except))
    if who.claims is not None:
        identity = oidc.identity(who.claims)
        return Crowd(identity) if identity else None
    return Crowd(Identity(who.user or "", tuple(who.groups or ())))
