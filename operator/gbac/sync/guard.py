"""The reconciler's own check of a pass, for changes that admission judged apart or never saw.

No state on the way grants more than the first or the last one, so it is enough to judge where the pass would end.
A write that widens access goes only if it is shown to break no check, by a reading made in this pass. A revocation is
held back only for a request that it would let in.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator

from gbac.policy.analysis import NOBODY, Budget, Crowd, Scope, Side, TooComplex, effects, scope_of
from gbac.policy.entries import GROUP, OPERATIONS, ROLE, USER, WILDCARD, Acl, BrokerRole, Entry, Member, role_of
from gbac.policy.evaluator import Policy
from gbac.policy.overlap import Overlaps
from gbac.resources.checks import NO_LOGIN, Claim, Counterexample
from gbac.resources.declarations import Problem
from gbac.sync import proofs
from gbac.sync.order import order
from gbac.sync.reading import PROGRESSING, Question
from gbac.sync.trial import Trial, sourced
from gbac.sync.verdicts import passes
from gbac.sync.work import Need, Work

HELD = "HeldByCheck"
WRITE_HELD = "WriteHeld"
_Held = dict[Entry, Problem]
_FEW_MEMBERS = 20  # past this many, a role is taken to reach everyone
_MOST_ANSWERS = 1000  # remembered for one check


class Guard:
    def __init__(self, work: Work) -> None:
        self.needs: set[Need] = set()  # all that the writes' proofs rest on
        self.postponed: set[Entry] = set()  # held back only until the next pass, which reads or analyses more
        self._work = work
        self._before = work.policy
        if work.policy.unenforced:  # the rules must be sound by the time authorization is switched on
            self._before = work.policy.changed([], [])
            self._before.unenforced = frozenset()
        self._steps: Counter[str | None] = Counter()  # spent in this pass, by restricted tenant and by all others

    def holds(self) -> _Held:
        """The writes that must not be made now, with those that cannot be."""
        work, held = self._work, dict(self._work.failed)
        for entry, needs in proofs.for_roles(work):
            held |= self._unproven({entry}, needs) if entry not in held else {}
        while work.claims or (held and work.surplus):
            left_out = {*held, *(order(work.missing, work.surplus, held, work.on_role).held if held else ())}
            trial = Trial(self._before, work.missing - left_out, (work.surplus & work.present) - left_out)
            found: _Held = {}
            for claim in work.claims:
                found = self._try_check(trial, claim, found) | found
            found = found or self._try_roles(trial) or self._replaced(held)
            if not (found := found or self._try_order(trial, left_out, held)):
                break
            held |= found
        return held

    def oidc_hold(self) -> Problem | None:
        """Why the managed OIDC settings must not be written. They change who the bearer of some claims is."""
        for old, new in self._work.rereadings:
            if not new.crowd:
                if new.allowed and old.crowd:
                    return Problem(HELD, f"the OIDC settings are held back for {new.title}: {NO_LOGIN}", True)
                continue
            answers = self._work.answers.setdefault(new, {})
            if not answers.get(old):
                self.needs |= (needs := set(proofs.for_check(new, {new.scope}, self._before, every_rule=True)))
                if problem := proofs.lack(self._work, needs):
                    return problem
            before = Side(self._before, old.crowd) if old.crowd and not old.unknown else Side(NOBODY, new.crowd)
            try:
                if old not in answers:
                    answers[old] = next(new.new_failures(before, self._before, [new.scope], Budget()), None)
            except TooComplex as error:
                answers[old] = error
            if answers[old]:
                return self._problem("writing the OIDC settings", new, answers[old])
        return None

    def _try_check(self, trial: Trial, claim: Claim, found: Collection[Entry]) -> _Held:
        """Each restricted tenant's writes are tried apart, so that its policy spends nobody else's budget."""
        by_tenant: defaultdict[str | None, defaultdict[Acl, set[Entry]]] = defaultdict(lambda: defaultdict(set))
        for acl, entry in trial.bearing_on(claim, widening=not claim.allowed):
            tenant = self._work.tenants.get(entry)
            if claim.namespace in (None, tenant) and self._may_reach(claim, entry):
                by_tenant[tenant][acl].add(entry)
        held: _Held = {}
        for tenant, writes in by_tenant.items():
            # If all are held back already, the next round shows whether there is anything left to try.
            if (suspects := set().union(*writes.values())).difference(found):
                held |= self._try_writes(trial, claim, claim.touched_by(Overlaps(writes)), suspects, tenant)
        return held

    def _try_writes(
        self, trial: Trial, claim: Claim, scopes: set[Scope], suspects: set[Entry], tenant: str | None
    ) -> _Held:
        work = self._work
        if claim.unknown or (claim.allowed and "roles" in work.unlisted):
            why = claim.unknown or "the broker's roles have not been read"
            unproven = (entry for entry in suspects if claim.allowed or not self._revokes(entry))
            return {entry: self._problem(self._write(entry), claim, why) for entry in unproven}
        question = self._question(trial, claim, scopes, suspects)
        if not claim.allowed and not work.answers.get(claim, {}).get(question):
            every_rule = not (suspects.isdisjoint(trial.removed) and passes(work.answers, claim))
            # A deny that a role is about to get counts only for those who really are its members.
            narrowing = (one for _, one in trial.bearing_on(claim, widening=False) if one in trial.added)
            roles = set(filter(None, map(role_of, (*suspects, *narrowing))))
            needs = set(proofs.for_check(claim, scopes, self._before, every_rule=every_rule, roles=roles))
            if held := self._unproven(suspects, needs):
                return held
        culprits = self._analyse(trial, claim, scopes, suspects, tenant, question)
        return {
            entry: self._problem(self._write(entry), claim, why, entry) if why else PROGRESSING
            for entry, why in culprits.items()
        }

    def _try_roles(self, trial: Trial) -> _Held:
        """A member gets whatever rules the role has now, so those are read even if none is known to concern a check."""
        held: _Held = {}
        checked = {(one.namespace, one.scope.resource_type) for one in self._work.claims if not one.allowed}
        for member in (entry for entry in (*trial.added, *trial.removed) if isinstance(entry, Member)):
            types = {kind for namespace, kind in checked if namespace in (None, self._work.tenants.get(member))}
            held |= self._unproven({member}, set(proofs.for_role(member.role, types)))
        return held

    def _replaced(self, held: _Held) -> _Held:
        """The revocations that overlap a grant which is on its way. They follow it, so that access is unbroken."""
        work, postponed = self._work, self.postponed
        if not (postponed & work.missing and work.surplus):
            return {}
        on_roles = (one for on in work.on_role.values() for one in on)
        roles = Policy(sourced({*filter(role_of, work.missing), *on_roles}))
        waiting = {*postponed, *order(work.missing, work.surplus, postponed, work.on_role).held} & work.missing
        grants = Overlaps(acl for acl in effects(waiting, roles) if acl.permission == "allow")
        return {
            entry: PROGRESSING
            for entry in work.surplus.difference(held)
            if not isinstance(entry, BrokerRole)
            and any(any(grants.of(acl)) for acl in effects([entry], roles) if acl.permission == "allow")
        }

    def _try_order(self, trial: Trial, left_out: set[Entry], held: _Held) -> _Held:
        """A deny is lifted ahead of a write that is stuck, unless that lets in a request which the write would stop."""
        lifted = {acl for acl in effects(trial.removed, self._before) if acl.permission == "deny"}
        if not (lifted and left_out):
            return {}
        work, near = self._work, Overlaps(lifted)
        lifting = {entry for entry in trial.removed if not lifted.isdisjoint(effects([entry], self._before))}
        unsure = (left_out & work.unsure) - work.present
        landed = frozenset(one for one in unsure if not isinstance(one, Acl) or one.permission == "allow")
        first = self._before.changed(sourced(trial.added | landed), sourced(trial.removed - lifting))
        last = Trial(first, set(), lifting)
        coming = Policy(sourced(filter(role_of, work.missing)))
        found: _Held = {}
        for stuck in sorted(left_out):
            for claim in self._stopped_by(stuck, coming, near):
                scopes, suspects = claim.touched_by(near), {one for _, one in last.bearing_on(claim, widening=True)}
                question = self._question(trial, claim, scopes, {*suspects, landed})
                if suspects.difference(found):
                    culprits = self._analyse(last, claim, scopes, suspects, work.tenants.get(stuck), question)
                    for entry in culprits.keys() - found.keys():
                        found[entry] = self._behind(entry, stuck, held.get(stuck), culprits[entry])
        return found

    def _stopped_by(self, write: Entry, coming: Policy, near: Overlaps) -> Iterator[Claim]:
        """The access that a write would take away, where it overlaps those ACLs, as checks that expect `denied`."""
        permission = "deny" if write in self._work.missing else "allow"
        for acl in sorted(effects([write], self._before, coming)):
            if acl.permission != permission or not any(near.of(acl)):
                continue
            who = write.principal if isinstance(write, Member) else acl.principal
            reached = {*self._before.reached_by(who), *coming.reached_by(who)}
            everyone = USER + WILDCARD in reached or len(reached) > _FEW_MEMBERS
            operations = tuple(filter(acl.covers, OPERATIONS[acl.resource_type]))
            for crowd in [Crowd()] if everyone else [Crowd(required=frozenset({one})) for one in sorted(reached)]:
                yield Claim(self._write(write), crowd, scope_of(acl), operations, WILDCARD, allowed=False)

    def _unproven(self, suspects: set[Entry], needs: set[Need]) -> _Held:
        """Writes wait until what they rest on is read. If it cannot be, a revocation goes by the last reading."""
        self.needs |= needs
        if proofs.untried(self._work, needs):
            self.postponed |= suspects
            return dict.fromkeys(suspects, PROGRESSING)
        problem = proofs.lack(self._work, needs)
        return {entry: problem for entry in suspects if problem and not self._revokes(entry)}

    def _question(self, trial: Trial, claim: Claim, scopes: set[Scope], suspects: Collection[object]) -> Question:
        """All that an answer rests on, beside the broker's rules in these scopes and whom those reach."""
        writes = [
            (acl, entry, entry in trial.added)
            for scope in scopes
            for widening in (True, False)
            for acl, entry in trial.bearing_on(claim._replace(scope=scope), widening=widening)
        ]
        roles = {acl.principal for acl, _, _ in writes if role_of(acl)}
        members = (Member(role, principal) for role in roles for principal in self._before.reached_by(role))
        return Question(frozenset(scopes), frozenset([*writes, *suspects, frozenset(members)]))

    def _analyse(
        self,
        trial: Trial,
        claim: Claim,
        scopes: set[Scope],
        suspects: set[Entry],
        tenant: str | None,
        question: Question,
    ) -> dict[Entry, Counterexample | TooComplex | None]:
        """The writes to hold back, with the reason. None is for those that the pass has no budget left to try."""
        answers, budget = self._work.answers.setdefault(claim, {}), Budget()
        if question not in answers:
            if self._steps[tenant] > (whole := budget.left):
                self.postponed |= suspects
                return dict.fromkeys(suspects)
            # The check's verdict stays, since the event loop may be reading it.
            for old in list(answers) if len(answers) > _MOST_ANSWERS else ():
                if isinstance(old, Question):
                    answers.pop(old, None)
            try:
                answers[question] = trial.culprits(claim, scopes, suspects, budget)
            except TooComplex as error:
                answers[question] = dict.fromkeys(suspects, error.with_traceback(None))
            self._steps[tenant] += whole - budget.left
        return dict(answers[question])

    def _problem(
        self, write: str, claim: Claim, why: Counterexample | TooComplex | str, entry: Entry | None = None
    ) -> Problem:
        if not isinstance(why, Counterexample):
            return Problem(HELD, f"{write} is held back, as it cannot be tried against {claim.title}: {why}", True)
        answer = "denied" if claim.allowed else "allowed"
        message = f"{write} is held back, as it would break {claim.title}: {why.request} would be {answer}"
        return Problem(HELD, f"{message}{self._keeps(entry)}. To reproduce it: {why.command}", waiting=True)

    def _behind(
        self, entry: Entry, stuck: Entry, cause: Problem | None, why: Counterexample | TooComplex | None
    ) -> Problem:
        if not why or cause is PROGRESSING:
            return PROGRESSING
        risk = f"otherwise {why.request} would be allowed" if isinstance(why, Counterexample) else why
        message = f"{self._write(entry)} waits for {self._write(stuck)}, as {risk}{self._keeps(entry)}"
        return Problem(
            WRITE_HELD, f"{message}. That write is not made yet: {cause.message}" if cause else message, True
        )

    def _keeps(self, entry: Entry | None) -> str:
        return ". The member keeps the role's allows too" if entry and self._revokes(entry, for_certain=True) else ""

    def _revokes(self, entry: Entry, *, for_certain: bool = False) -> bool:
        """Whether this takes a member out of a role that grants something, or that is not known to deny anything."""
        if not (isinstance(entry, Member) and entry in self._work.surplus):
            return False
        permissions = {acl.permission for acl in self._work.on_role[entry.role] if isinstance(acl, Acl)}
        return "allow" in permissions or not (permissions or for_certain)

    def _may_reach(self, claim: Claim, entry: Entry) -> bool:
        if not claim.crowd or not (who := claim.crowd.exactly):
            return True
        principals = {USER + who.user, USER + WILDCARD, *(GROUP + group for group in who.groups)}
        reaches = isinstance(entry, BrokerRole) or entry.principal in principals or entry.principal.startswith(ROLE)
        return reaches and not (claim.allowed and who.user in self._before.superusers)

    def _write(self, entry: Entry) -> str:
        return f"{'creating' if entry in self._work.missing else 'deleting'} {entry}"
