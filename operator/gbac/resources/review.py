"""What admission says about one change: the policy is tried as it would be, and no broker is called.

A review first refuses an object that would be stalled. Then it tries each check that the change can bear on, and
refuses the change if an enforced one fails in a case in which it held before. A check that fails already therefore
never blocks a repair. Lints, and what will happen at an expiry, are only warnings.
"""

import math
from collections import ChainMap, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

from pydantic.alias_generators import to_camel

from gbac.policy.analysis import NOBODY, Budget, Scope, Side, TooComplex, effects, scope_of
from gbac.policy.diff import diff
from gbac.policy.entries import Entry, is_allow, is_deny
from gbac.policy.evaluator import Policy
from gbac.policy.overlap import Overlaps
from gbac.resources import lints, open_by_default, waivers
from gbac.resources.checks import NO_LOGIN, Claim
from gbac.resources.connection import ClusterConnection
from gbac.resources.declarations import Compiled, Declarations, in_namespace
from gbac.resources.hints import connection_hint, role_hint
from gbac.resources.lockouts import lockout_fault
from gbac.resources.objects import CONNECTION, Key, Resource
from gbac.resources.oidc import Oidc
from gbac.resources.tenants import Tenancy
from gbac.resources.waivers import Outlook
from gbac.text import counted, printable, quoted, timestamp


@dataclass
class Verdict:
    refusals: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def review(
    declared: Declarations, key: Key, resource: Resource | None, *, user: str = "", dry_run: bool = False
) -> Verdict:
    """Judge creating or updating an object, or deleting it when `resource` is None."""
    return Review(declared, key, resource).judge(user=user, dry_run=dry_run)


def review_orphaning(declared: Declarations, resource: Resource) -> Verdict:
    """Judge deleting an object whose entries are to stay. They then never expire, and so could outlast a waiver."""
    if resource.spec is None or resource.key not in declared.expiring_by(math.inf):
        return Verdict()
    lasting = replace(resource, spec=resource.spec.model_copy(update={"expires_at": None}))
    trial = Review(declared, resource.key, lasting)
    trial.judge(user="", dry_run=False)
    effect = "With the deletion policy Orphan, this object's access would stay on the broker for good"
    remedy = "Remove that annotation first, or let the object expire"
    broken = [claim for _, claim in trial.broken if claim.enforced]
    return Verdict(refusals=[f"{effect}, and outlast a waiver of {claim.title}. {remedy}." for claim in broken])


class Review:
    def __init__(
        self, declared: Declarations, key: Key, resource: Resource | None, connections: Iterable[Key] = ()
    ) -> None:
        """This takes all that it needs from `declared`, so that `judge` can run in another thread.

        `connections` are those that exist.
        """
        self._key, self._resource = key, resource
        self._before, self._trial = declared.policy.changed([], []), declared.trial(key, resource)
        self._compiled = {other: declared.compiled.get(other, Compiled()) for other in self._trial.compiled}
        self._claims, self._restricted = declared.claims, bool(declared.limits(key))
        self._excused = declared.connection.warn_only_for if declared.connection else []
        self._advice: list[str] = []  # warnings that are given only if nothing is refused
        self._hint = ""  # at the Role that a binding may have meant
        if resource:
            self._advice += _about_the_connection(declared, resource, connections)
            self._advice += [lint.message for lint in lints.of_arrival(declared, resource)]
            problem = self._trial.compiled[key].problem
            if problem and problem.reason == "RoleNotFound":
                self._hint = role_hint(declared, resource)
        # The later moment at which the checks are tried too: the object's expiry, or for an assertion, after all.
        self._end = math.inf if key.kind == "AccessAssertion" else resource and resource.expires
        self._expiring = self._expired_by_the_end(declared)
        self._now, self._lockout = declared.now, self._honoured_lockout()
        self._outlook_before, self._outlook_after = self._outlooks(declared)
        self.broken: list[tuple[Key, Claim]] = []  # after `judge`: each check that the change breaks, with its owner
        self._verdict = Verdict()
        self._passed: list[str] = []  # the verdicts of the checks that the change bears on, for a dry run
        # No namespace's checks spend another's budget, and the checks that cannot refuse spend none of those.
        self._budgets: defaultdict[str | None, Budget] = defaultdict(Budget)

    def _expired_by_the_end(self, declared: Declarations) -> list[tuple[Entry, str]]:
        """The entries that have gone by `_end`, with their sources. Without checks, nothing asks about them."""
        if not (self._end and self._trial.claims):
            return []
        keys = {self._key, *declared.expiring_by(self._end)}
        compiled = (self._trial.compiled.get(key) or declared.compiled[key] for key in keys)
        return [(entry, one.source) for one in compiled for entry in one.entries]

    def _honoured_lockout(self) -> str | None:
        """The reason for the lockout, if the object is one. An annotation that does not count gets a warning."""
        if not self._resource or (reason := self._resource.lockout) is None:
            return None
        entries = self._trial.compiled[self._key].entries
        if fault := lockout_fault(reason, entries, self._trial.policy, restricted=self._restricted):
            self._advice.append(fault)
            return None
        return reason

    def _outlooks(self, declared: Declarations) -> tuple[Outlook, Outlook]:
        """The policy before and after the change, each with what expires. Only a check with waivers asks about that."""
        trial = self._trial
        if not any(claim.waivers for claims in trial.claims.values() for claim in claims):
            return Outlook(self._before, ()), Outlook(trial.policy, ())
        ends = waivers.ends_by_object(declared)
        new_ends = ends | {self._key: self._resource.expires if self._resource else None}
        return (
            Outlook(self._before, waivers.expiring_entries(declared.compiled, ends)),
            Outlook(trial.policy, waivers.expiring_entries(ChainMap(trial.compiled, declared.compiled), new_ends)),
        )

    def judge(self, *, user: str, dry_run: bool, enough: float = math.inf) -> Verdict:
        """The verdict on the change, if `user` makes it. Once it breaks `enough` checks, the others are not tried."""
        verdict, resource = self._verdict, self._resource
        if resource and resource.faults:
            return Verdict(refusals=list(resource.faults))
        if resource is None and self._key.kind in (CONNECTION, "AccessAssertion"):
            return Verdict()  # nothing changes on the broker
        self._judge_objects()
        if not verdict.refusals:
            if self._key.kind == "AccessAssertion":
                self._try_new_checks()
            else:
                self._try_change(enough)
            self._try_expiry()
            self._try_default()
            self._add_advice(dry_run=dry_run)
        if user not in self._excused:
            return verdict
        excuse = f"Admitted only because {user} is in warnOnlyFor. The operator will write nothing unsafe."
        return Verdict(warnings=[f"{excuse} {_one_line(why)}" for why in verdict.refusals] + verdict.warnings)

    def _add_advice(self, *, dry_run: bool) -> None:
        """Add the lints, and for a dry run, the checks that passed and who gains and loses what."""
        warnings = self._verdict.warnings
        if self._resource:
            own = lints.of_object(self._resource, self._trial.compiled[self._key], self._trial.policy)
            warnings += [lint.text(self._may_see) for lint in own]
        warnings += self._advice
        if dry_run:
            warnings += self._passed
            if self._key.kind != "AccessAssertion":
                warnings += self._access_diff()  # last, as it is what gets cut when there are too many warnings

    def _may_see(self, source: str) -> bool:
        return not self._restricted or in_namespace(source, self._key.namespace)

    def _judge_objects(self) -> None:
        """Refuse an object that would be stalled, and say which other objects the change would stall."""
        verdict = self._verdict
        for other, compiled in sorted(self._trial.compiled.items()):
            if not (problem := compiled.problem):
                continue
            if other == self._key and problem.waiting:
                verdict.warnings.append(problem.message + self._hint)
            elif other == self._key:
                verdict.refusals.append(problem.message + self._hint)
            elif not self._compiled[other].problem:
                name = str(other) if self._may_see(str(other)) else "an object of another namespace"
                if problem.reason == "RoleNameTaken":
                    verdict.refusals.append(f"spec.roleName: {name} already defines this role; choose another name")
                elif problem.reason == "TooLarge":
                    verdict.refusals.append(f"With this change, {name} would be too large: {problem.message}")
                else:
                    effect = "be Stalled" if other.kind == "AccessAssertion" else "grant nothing"
                    verdict.warnings.append(f"With this change, {name} would {effect}: {problem.message}")

    def _try_new_checks(self) -> None:
        """Try an assertion's own checks. One that fails is admitted with a warning, so that a repair can follow."""
        claims, left = self._trial.claims.get(self._key, ()), Budget().left
        for tried, claim in enumerate(claims):
            if left < 0:  # or the request would time out, and its thread go on for minutes
                rest = "1 check was" if tried + 1 == len(claims) else f"{len(claims) - tried} checks were"
                self._verdict.warnings.append(f"{rest} not tried, for lack of time; the status will have the results")
                return
            budget = Budget()
            whole = budget.left
            try:
                failure = claim.crowd and waivers.failure(claim, self._outlook_after, self._now, budget)
                unenforced = None if failure else self._unenforced(claim, budget)
                left -= whole - budget.left
            except TooComplex as error:
                self._verdict.refusals.append(f"The operator cannot decide {claim.title}: {error}")
                return
            if failure:
                phase, found = failure
                why: str | None = phase.explain(found.explain(self._may_see))
            else:
                why = unenforced if claim.crowd else NO_LOGIN
            if why:
                self._verdict.warnings.append(f"{claim.title} does not pass yet: {why}")
            else:
                self._passed.append(f"{claim.title} passes")

    def _try_change(self, enough: float) -> None:
        """Try each check on the names where the change could break it."""
        trial, unaffected = self._trial, 0
        risks = _risks(trial.added, trial.removed, self._before, trial.policy)
        for owner, claims in trial.claims.items():
            for was, claim in zip(self._claims.get(owner) or claims, claims, strict=True):
                scopes = claim.touched_by(risks[claim.allowed]) if was.crowd == claim.crowd else {claim.scope}
                if waivers.in_force(claim, self._now):
                    # A later expiresAt adds no entry, but can make the object outlast a waiver.
                    own = _risks(trial.compiled[self._key].entries, [], trial.policy)
                    scopes |= claim.touched_by(own[False])
                if was.crowd and scopes:
                    if len(self._verdict.refusals) >= enough:
                        self._verdict.refusals.append("It may break more checks; gbac check tries them all.")
                        return
                    binds = claim.enforced and claim.namespace in (None, self._key.namespace)
                    self._try_claim(owner, was, claim._replace(enforced=binds), scopes)
                elif self._may_see(str(owner)) and owner.kind != CONNECTION:
                    unaffected += 1
        if unaffected:
            verb = {1: "does not affect", 2: "affects neither of"}.get(unaffected, "affects none of")
            self._passed.append(
                f"This change {verb} the {counted(unaffected, 'other check' if self._passed else 'check')}"
            )

    def _try_claim(self, owner: Key, was: Claim, claim: Claim, scopes: set[Scope]) -> None:
        """Refuse the change, or warn of it, if it breaks this check. `was` is the check before the change."""
        assert was.crowd
        budget = self._budgets[owner.namespace if claim.enforced else None]
        if not claim.enforced and budget.left < 0:
            return  # one warning of that is enough
        way_on = "give the connection another user" if owner.kind == CONNECTION else "change the check"
        lines = [f"This change would break {claim.title}."]
        locks_out = bool(self._lockout) and claim.allowed and claim.enforced and owner.kind != CONNECTION
        try:
            if not claim.crowd:
                lines.append(f"With the change, {NO_LOGIN}.")
            elif failure := self._new_failure(was, claim, scopes, budget):
                phase, found = failure
                lines.append(f"With the change, {phase.explain(found.example(self._may_see))}.")
                if phase.start:
                    way_on = "give the grant an expiresAt no later than that, or change the check"
                if claim.enforced and not locks_out:
                    lines.append(f"If you mean to do this, {way_on} first.")
                lines.append(f"To reproduce it: {found.command}")
                self.broken.append((owner, claim))
            elif why := self._may_see(str(owner)) and self._unenforced(claim, budget):
                self._verdict.warnings.append(f"With this change, {claim.title} does not pass: {why}")
                return
            else:
                if self._may_see(str(owner)):
                    self._passed.append(f"This change does not break {claim.title}")
                return
        except TooComplex as error:
            lines = [f"This change could not be tried against {claim.title}: {error}"]
        if locks_out:
            self._verdict.warnings.append(
                " ".join([f"Admitted as a lockout ({printable(self._lockout or '')}).", *lines])
            )
        elif claim.enforced:
            self._verdict.refusals.append("\n".join(lines))
        else:
            self._verdict.warnings.append(" ".join(lines))

    def _new_failure(self, was: Claim, claim: Claim, scopes: set[Scope], budget: Budget) -> waivers.Failure | None:
        """A case in which the check held before the change and fails after it, now or when a waiver ends."""
        for phase in waivers.phases(claim, self._now):
            earlier = was.at(phase.start or self._now)
            if earlier and earlier.crowd:
                before = Side(self._outlook_before.policy_in(phase), earlier.crowd)
            else:
                before = Side(NOBODY)  # the connection read its claims as someone who was waived
            after = self._outlook_after.policy_in(phase)
            if found := next(phase.claim.new_failures(before, after, scopes, budget), None):
                return phase, found
        return None

    def _unenforced(self, claim: Claim, budget: Budget) -> str | None:
        present = claim.at(self._now)
        return present.unenforced(self._trial.policy, budget) if present and present.crowd else None

    def _try_default(self) -> None:
        """On a broker that is open by default, even a revocation can let people in."""
        before, after = self._before, self._trial.policy
        if after.open_by_default:
            changed = effects(self._trial.added + self._trial.removed, before, after)
            self._verdict.warnings += open_by_default.first_and_last(before, after, changed)

    def _try_expiry(self) -> None:
        """What happens to the checks once this object has expired, or for an assertion, once all others have."""
        if not (self._expiring and self._end):
            return
        now, later = self._trial.policy, self._trial.policy.changed([], self._expiring)
        risks = _risks([], [entry for entry, _ in self._expiring], now, later)
        when = "Once the objects with expiresAt have expired" if self._end == math.inf else f"At {timestamp(self._end)}"
        own = self._trial.claims.get(self._key)
        for claim in own or (claim for claims in self._trial.claims.values() for claim in claims):
            if claim.crowd and (scopes := claim.touched_by(risks[claim.allowed])):
                try:
                    found = next(claim.new_failures(Side(now, claim.crowd), later, scopes, self._budgets[None]), None)
                except TooComplex:
                    return
                held = claim.enforced and not claim.allowed
                effect = (
                    f"the operator will hold back an expiry for {claim.title}" if held else f"{claim.title} will fail"
                )
                if found:
                    self._verdict.warnings.append(f"{when}, {effect}, since then {found.example(self._may_see)}")

    def _access_diff(self) -> list[str]:
        changed = effects(self._trial.added + self._trial.removed, self._before, self._trial.policy)
        try:
            changes = diff(self._before, self._trial.policy, set(map(scope_of, changed)), Budget())
        except TooComplex as error:
            return [f"Who gains and who loses access is not shown: {error}"]
        return [str(change) for change in changes] or ["nobody gains or loses access"]


def _risks(added: Iterable[Entry], removed: Iterable[Entry], *policies: Policy) -> dict[bool, Overlaps]:
    """The ACLs of a change that could break a check, by whether the check expects `allowed`.

    Only narrowing access breaks an `allowed` check, and only widening it a `denied` one. So a repair costs no analysis.
    """
    coming, going = list(effects(added, *policies)), list(effects(removed, *policies))
    narrowing = [*filter(is_deny, coming), *filter(is_allow, going)]
    widening = [*filter(is_allow, coming), *filter(is_deny, going)]
    return {True: Overlaps(narrowing), False: Overlaps(widening)}


def _one_line(text: str) -> str:
    return text.replace("\n", " ")


def _about_the_connection(declared: Declarations, resource: Resource, connections: Iterable[Key]) -> Iterator[str]:
    if resource.key.kind != CONNECTION and declared.connection_key not in declared.resources:
        hint = connection_hint(resource.connection, connections)
        yield f"{declared.connection_key} does not exist yet; nothing is applied until it does{hint}"
    if not isinstance(spec := resource.spec, ClusterConnection):
        return
    if spec.tenants is not None:
        yield from _newly_restricted_checks(declared, Tenancy(spec.tenants))
    if spec.oidc.manage:
        yield from _oidc_changes(declared.cluster_oidc, spec.oidc)


def _newly_restricted_checks(declared: Declarations, tenancy: Tenancy) -> Iterator[str]:
    for key in sorted(declared.assertions):
        if not declared.limits(key) and tenancy.limits(key.namespace):
            until = "After its next edit they will apply only to changes in that namespace, unless that is unrestricted"
            yield f"The checks of {key} still protect against changes in every namespace. {until}"


def _oidc_changes(old: Oidc | None, new: Oidc) -> Iterator[str]:
    changes = {"group_claim_path": "groups", "nested_group_behavior": "groups", "principal_mapping": "name"}
    for name, what in changes.items():
        was, value = getattr(old, name, None), getattr(new, name)
        if value != was:
            origin = quoted(was) if was else "a value that has not been read yet"
            effect = f"this can change everyone's {what} at their next login, and so their allows and denies"
            yield f"spec.oidc.{to_camel(name)} is written to the cluster, from {origin} to {quoted(value)}; {effect}"
