"""The broker as it would be after some writes, and which of them are to blame if a check would newly fail there."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property

from gbac.policy.analysis import Budget, Scope, Side, effects
from gbac.policy.entries import Acl, Entry, Member, role_of
from gbac.policy.evaluator import Policy
from gbac.policy.overlap import Overlaps
from gbac.resources.checks import Claim, Counterexample
from gbac.sync.answers import Question
from gbac.sync.reading import sourced

# One write can fail for every group at every name. Past this many for each, the rest is tried again without them.
_ENOUGH_FAILURES = 50


class Trial:
    def __init__(self, before: Policy, added: set[Entry], removed: set[Entry]) -> None:
        self.before, self.added, self.removed = before, added, removed
        self.coming = Policy(sourced(filter(role_of, added)))  # what the roles gain
        # Each write, under the ACLs through which it lets someone in (True) or shuts them out (False).
        self._writes: dict[bool, defaultdict[Acl, list[Entry]]] = {True: defaultdict(list), False: defaultdict(list)}
        for entry in (*added, *removed):
            for acl in effects([entry], before, self.coming):
                lets_in = entry in added if acl.permission == "allow" else entry not in added
                self._writes[lets_in][acl].append(entry)
        self._near = {widens: Overlaps(acls) for widens, acls in self._writes.items()}

    @cached_property
    def after(self) -> Policy:
        return self.before.changed(sourced(self.added), sourced(self.removed))

    def bearing_on(self, claim: Claim, *, widening: bool) -> Iterator[tuple[Acl, Entry]]:
        """The writes that widen, or that narrow, access within the check, each with the ACL by which it does."""
        return ((acl, entry) for acl in claim.bearing(self._near[widening]) for entry in self._writes[widening][acl])

    def question(self, claim: Claim, scopes: Collection[Scope], about: Iterable[object]) -> Question:
        """All that an answer rests on, beside the broker's rules in these scopes and whom those reach."""
        writes = [
            (acl, entry, entry in self.added)
            for scope in scopes
            for widening in (True, False)
            for acl, entry in self.bearing_on(claim._replace(scope=scope), widening=widening)
        ]
        roles = {acl.principal for acl, _, _ in writes if role_of(acl)}
        members = (Member(role, principal) for role in roles for principal in self.before.reached_by(role))
        return Question(frozenset(scopes), frozenset([*writes, *about, frozenset(members)]))

    def culprits(
        self, claim: Claim, scopes: Iterable[Scope], suspects: Collection[Entry], budget: Budget
    ) -> dict[Entry, Counterexample]:
        """The suspects through which the check would newly fail, each with an example.

        If each rule that decides the example is new, those are to blame. Otherwise it is the removal of the rules that
        used to overrule them. If that blames nobody, or a write that is no suspect, both are.
        """
        assert claim.crowd
        found: dict[Entry, Counterexample] = {}
        deciding, lifted = ("deny", "allow") if claim.allowed else ("allow", "deny")
        failures = claim.new_failures(Side(self.before, claim.crowd), self.after, scopes, budget)
        for count, failure in enumerate(failures):
            new = [self.added & route for route in _routes(self.after, failure, deciding)]
            old = [self.removed & route for route in _routes(self.before, failure, lifted)]
            blamed = set().union(*new) if new and all(new) else set().union(*old)
            if not blamed or not all(entry in suspects for entry in blamed):
                blamed = set().union(*new, *old)
            for entry in filter(suspects.__contains__, blamed):
                found.setdefault(entry, failure)
            if found and (len(found) == len(suspects) or count >= _ENOUGH_FAILURES * len(found)):
                break
        return found


def _routes(policy: Policy, failure: Counterexample, permission: str) -> list[set[Entry]]:
    """For each rule that applies: the rule, and the membership through which it does."""
    matches = (
        match for match in policy.matches(failure.request, failure.ignored) if match.acl.permission == permission
    )
    return [{match.acl, *([Member(match.path[1], match.path[0])] if match.bound_by else ())} for match in matches]
