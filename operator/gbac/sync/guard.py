"""The operator's own check of the writes, for changes that admission judged apart or never saw.

No state on the way grants more than the first or the last one, so it is enough to judge where the writes would end.
That is a *trial*. If a check would newly fail there, the writes to blame are held back and the rest are tried again,
until a trial finds nothing.

A revocation is held back only for a request that it would let in: a member who leaves a role loses its denies too.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from gbac.policy.analysis import Crowd, Scope, TooComplex, effects, scope_of
from gbac.policy.entries import (
    GROUP,
    OPERATIONS,
    ROLE,
    USER,
    WILDCARD,
    Acl,
    BrokerRole,
    Entry,
    Member,
    is_deny,
    role_of,
)
from gbac.policy.evaluator import Policy
from gbac.policy.overlap import Overlaps
from gbac.resources.checks import Claim, Counterexample
from gbac.resources.problems import Problem
from gbac.sync import holds, proofs, verdicts
from gbac.sync.analyst import Analyst
from gbac.sync.attempts import PROGRESSING
from gbac.sync.checks import Check
from gbac.sync.order import Order
from gbac.sync.proofs import Need
from gbac.sync.reading import Reading, sourced
from gbac.sync.stuck import Stuck
from gbac.sync.trial import Trial

Held = dict[Entry, Problem]
Needs = list[tuple[Collection[Entry], set[Need]]]  # some writes, with what their proof must read
_FEW_MEMBERS = 20  # past this many, a role is taken to reach everyone


@dataclass(frozen=True)
class Work:
    """What the guard judges."""

    missing: set[Entry]
    surplus: set[Entry]
    reading: Reading
    checks: Sequence[Check]  # those that a write can be held back for
    tenant_of: Callable[[Entry], str | None]  # the restricted namespace that a write is for, if it is for no other


@dataclass(frozen=True)
class Judgement:
    held: Held  # each write that must not be made now, with those that are stuck. All others were in the last trial
    needs: Needs
    order: Order


def enforced(policy: Policy) -> Policy:
    """The policy as if the broker enforced all of it. The rules must be sound by the time that it does."""
    if not policy.unenforced:
        return policy
    switched_on = policy.changed([], [])
    switched_on.unenforced = frozenset()
    return switched_on


def revokes(reading: Reading, leaver: Entry) -> bool:
    """Whether this takes a member out of a role that grants something, or that is not known to deny anything."""
    if not isinstance(leaver, Member):
        return False
    permissions = {acl.permission for acl in reading.policy.acls_of_role(leaver.role)}
    return permissions != {"deny"}


class Guard:
    def __init__(self, work: Work, analyst: Analyst) -> None:
        self._work, self._analyst, self._reading = work, analyst, work.reading
        self._before = enforced(work.reading.policy)
        self._needs: Needs = []  # of the trial under way

    def judge(self, stuck: Stuck) -> Judgement:
        """Make trials, each without what the last one held back, until one finds nothing."""
        work, held = self._work, dict(stuck.writes)
        if len(held) == len(work.missing) + len(work.surplus):  # all are stuck, so there is nothing to order or to try
            return Judgement(held, [], Order((), (), (), self._reading.on_role))
        while True:
            self._needs = []
            order = Order(work.missing, work.surplus, held, self._reading.on_role)
            behind = {entry: holds.behind(entry, first, held[first]) for entry, first in order.behind().items()}
            found = self._try(held | behind, stuck.leavers)
            if not found:
                return Judgement(held | behind, self._needs, order)
            held |= found

    def _try(self, left_out: Held, leavers: Mapping[Entry, Problem]) -> Held:
        """One trial, of the writes that are not left out. Returns those to hold back."""
        work = self._work
        deleted = work.surplus.difference(left_out)
        if found := self._try_role_deletions(deleted, left_out):
            return found
        removed = {entry for entry in deleted if entry in self._reading.present}
        lifts_a_deny = any(map(is_deny, effects(removed, self._before)))
        if not work.checks and not (lifts_a_deny and (left_out or leavers)):
            return {}
        trial = Trial(self._before, work.missing.difference(left_out), removed)
        for check in work.checks:
            found = self._try_check(trial, check, found) | found
            # In a later phase a member that has gone keeps its role's denies, so its leaving must be tried by itself.
            if leaving := {entry for entry in removed & check.expired if isinstance(entry, Member)}:
                found = self._try_check(trial, replace(check, expired=check.expired - leaving), found) | found
        return (
            found or self._try_members(trial) or self._try_leavers(trial, leavers) or self._try_lifts(trial, left_out)
        )

    def _try_role_deletions(self, deleted: Iterable[Entry], left_out: Held) -> Held:
        """A role is deleted only once it is empty, and only if nobody has put anything on it since."""
        held: Held = {}
        for role in (entry for entry in deleted if isinstance(entry, BrokerRole)):
            if staying := left_out.keys() & self._reading.on_role(role.role):
                held[role] = left_out[min(staying)]
            else:
                held |= self._rest_on([role], {role.role, *proofs.for_role(role.role, OPERATIONS)})
        return held

    def _try_check(self, whole: Trial, check: Check, found: Collection[Entry]) -> Held:
        """The writes that one check holds back. `found` are those that other checks already do.

        Each restricted tenant's writes are tried apart, so that its policy spends nobody else's budget.
        """
        claim, trial = check.claim, whole
        if not any(whole.bearing_on(claim, widening=not claim.allowed)):
            return {}
        if check.expired:
            before = check.applied_to(self._before, self._reading.present)
            trial = Trial(before, whole.added - check.expired, whole.removed - check.expired)
        by_tenant: defaultdict[str | None, defaultdict[Acl, set[Entry]]] = defaultdict(lambda: defaultdict(set))
        for acl, entry in trial.bearing_on(claim, widening=not claim.allowed):
            tenant = self._work.tenant_of(entry)
            if claim.namespace in (None, tenant) and self._may_reach(claim, entry):
                by_tenant[tenant][acl].add(entry)
        held: Held = {}
        for tenant, writes in by_tenant.items():
            suspects = set[Entry]().union(*writes.values())
            # If all are held back already, the next trial shows whether there is anything left to try.
            if suspects.difference(found):
                held |= self._try_suspects(trial, check, claim.touched_by(Overlaps(writes)), suspects, tenant)
        return held

    def _try_suspects(
        self, trial: Trial, check: Check, scopes: set[Scope], suspects: set[Entry], tenant: str | None
    ) -> Held:
        """Of the writes that bear on a check, those that would break it, or that cannot be tried or proved."""
        claim = check.claim
        unknown = claim.unknown
        if claim.allowed and "roles" not in self._reading.listings:
            unknown = "the broker's roles have not been read"
            if "roles" not in self._reading.unread:
                return dict.fromkeys(suspects, PROGRESSING)
        if unknown:
            untried = (entry for entry in suspects if claim.allowed or not self._revokes(entry))
            return {entry: holds.untried(self._describe(entry), claim, unknown) for entry in untried}
        if culprits := self._culprits(trial, claim, scopes, suspects, tenant, [check.expired]):
            return {
                entry: holds.by_check(self._describe(entry), check, why, self._keeps_allows(entry))
                for entry, why in culprits.items()
            }
        if claim.allowed:
            return {}
        only_adds = suspects.isdisjoint(trial.removed) and verdicts.passes(self._reading.answers, check)
        needs = set(proofs.for_check(claim, scopes, self._before, every_rule=not only_adds))
        # A deny that a role is about to get counts only for those who really are its members.
        new_denies = (entry for _, entry in trial.bearing_on(claim, widening=False) if entry in trial.added)
        return self._rest_on(suspects, needs.union(filter(None, map(role_of, (*suspects, *new_denies)))))

    def _try_members(self, trial: Trial) -> Held:
        """A member gets whatever rules the role has now, so those are read even if none is known to concern a check."""
        held: Held = {}
        claims = [check.claim for check in self._work.checks if not check.claim.allowed]
        checked = {(claim.namespace, claim.scope.resource_type) for claim in claims}
        for member in (entry for entry in (*trial.added, *trial.removed) if isinstance(entry, Member)):
            types = {kind for namespace, kind in checked if namespace in (None, self._work.tenant_of(member))}
            held |= self._rest_on([member], set(proofs.for_role(member.role, types)))
        return held

    def _try_leavers(self, trial: Trial, leavers: Mapping[Entry, Problem]) -> Held:
        """When in doubt, a member leaves a role that denies only if that lets in no request at all."""
        held: Held = {}
        for leaver in sorted(trial.removed.intersection(leavers)):
            assert isinstance(leaver, Member)
            for deny in sorted(self._reading.denies_on(leaver.role)):
                for claim in self._as_claims(self._describe(leaver), deny, leaver.principal, trial.coming):
                    suspects = {one for _, one in trial.bearing_on(claim, widening=True) if one in trial.removed}
                    for entry in self._culprits(trial, claim, {claim.scope}, suspects, self._work.tenant_of(leaver)):
                        held[entry] = leavers.get(entry, leavers[leaver])
            if held:
                return held  # the others may let in nothing without these
        return held

    def _try_lifts(self, trial: Trial, left_out: Held) -> Held:
        """A deny is lifted ahead of a write that is stuck, unless that lets in a request which the write would stop."""
        lifted = {acl for acl in effects(trial.removed, self._before) if is_deny(acl)}
        if not (lifted and left_out):
            return {}
        lifting = {entry for entry in trial.removed if not lifted.isdisjoint(effects([entry], self._before))}
        # A grant whose create has had no answer may have landed.
        unsure = (entry for entry in self._reading.unsure if entry in left_out and entry not in self._reading.present)
        landed = frozenset(entry for entry in unsure if not is_deny(entry))
        first = self._before.changed(sourced(trial.added | landed), sourced(trial.removed - lifting))
        last = Trial(first, set(), lifting)  # the lifts alone, after all else has been written
        coming, near = Policy(sourced(filter(role_of, self._work.missing))), Overlaps(lifted)
        held: Held = {}
        for stuck in sorted(left_out):
            for claim in self._stopped_by(stuck, coming, near):
                suspects = {entry for _, entry in last.bearing_on(claim, widening=True)}
                if not suspects.difference(held):
                    continue
                scopes, tenant = claim.touched_by(near), self._work.tenant_of(stuck)
                about = [landed, trial.question(claim, scopes, ())]
                for entry, why in self._culprits(last, claim, scopes, suspects, tenant, about).items():
                    both = self._describe(entry), self._describe(stuck)
                    held.setdefault(entry, holds.ahead_of(*both, left_out[stuck], why, self._keeps_allows(entry)))
        return held

    def _stopped_by(self, write: Entry, coming: Policy, near: Overlaps) -> Iterator[Claim]:
        """The access that a write would take away, where it overlaps those ACLs, as checks that expect `denied`."""
        permission = "deny" if write in self._work.missing else "allow"
        for acl in sorted(effects([write], self._before, coming)):
            if acl.permission == permission and any(near.of(acl)):
                assert not isinstance(write, BrokerRole)  # which has no effects
                yield from self._as_claims(self._describe(write), acl, write.principal, coming)

    def _as_claims(self, title: str, acl: Acl, principal: str, coming: Policy) -> Iterator[Claim]:
        """Checks that whoever this principal reaches is denied all that the ACL is about."""
        reached = {*self._before.reached_by(principal), *coming.reached_by(principal)}
        crowds = [Crowd(required=frozenset({one})) for one in sorted(reached)]
        if USER + WILDCARD in reached or len(reached) > _FEW_MEMBERS:
            crowds = [Crowd()]
        operations = tuple(filter(acl.covers, OPERATIONS[acl.resource_type]))
        return (Claim(title, crowd, scope_of(acl), operations, WILDCARD, allowed=False) for crowd in crowds)

    def _culprits(
        self,
        trial: Trial,
        claim: Claim,
        scopes: set[Scope],
        suspects: set[Entry],
        tenant: str | None,
        about: Iterable[object] = (),
    ) -> Mapping[Entry, Counterexample | TooComplex | None]:
        """The suspects to hold back, each with the reason. None is for those that are yet to be analysed."""
        question = trial.question(claim, scopes, [*suspects, *about])
        answer = self._analyst.answer(
            claim, question, tenant, functools.partial(trial.culprits, claim, scopes, suspects)
        )
        return answer if isinstance(answer, dict) else dict.fromkeys(suspects, answer)

    def _rest_on(self, entries: Collection[Entry], needs: set[Need]) -> Held:
        """Note what these writes' proof must read. If that cannot be read, only a revocation goes without it."""
        if needs:
            self._needs.append((entries, needs))
        problem = proofs.why_unreadable(self._reading, needs)
        return {entry: problem for entry in entries if problem and not self._revokes(entry)}

    def _revokes(self, entry: Entry) -> bool:
        return entry in self._work.surplus and revokes(self._reading, entry)

    def _keeps_allows(self, entry: Entry) -> bool:
        """Whether holding this back leaves a member with a role's allows."""
        return self._revokes(entry) and any(self._reading.policy.acls_of_role(entry[0]))

    def _may_reach(self, claim: Claim, entry: Entry) -> bool:
        """False if the check is about one identity, which this write cannot concern."""
        if not claim.crowd or not (who := claim.crowd.exactly):
            return True
        if claim.allowed and who.user in self._before.superusers:
            return False
        principals = {USER + who.user, USER + WILDCARD, *(GROUP + group for group in who.groups)}
        return isinstance(entry, BrokerRole) or entry.principal in principals or entry.principal.startswith(ROLE)

    def _describe(self, entry: Entry) -> str:
        return f"{'creating' if entry in self._work.missing else 'deleting'} {entry}"
