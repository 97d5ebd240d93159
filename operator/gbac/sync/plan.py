"""The plan: which writes go now, what must be read before others can, and why the rest are held back.

A write passes these in turn: it is not *stuck*, the guard does not hold it back, it has no other write to wait for,
`grantDelay` has passed, and it is proved.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

from gbac.policy.entries import Acl, BrokerRole, Entry, Member, is_deny
from gbac.resources.objects import Key
from gbac.sync import proofs
from gbac.sync.analyst import Analyst
from gbac.sync.answers import Answers
from gbac.sync.attempts import PROGRESSING
from gbac.sync.checks import Check, Checks
from gbac.sync.facts import SLOW_SECONDS, Facts
from gbac.sync.gaps import Gaps
from gbac.sync.guard import Guard, Held, Judgement, Work, revokes
from gbac.sync.proofs import Need
from gbac.sync.settings import SettingsWrite, settings_write
from gbac.sync.stuck import Stuck, stuck, widens

# A grant replaces a revocation only if they came together. Later ones could otherwise hold it up without end.
_TOGETHER_SECONDS = 2


@dataclass(frozen=True)
class Plan:
    step: set[Entry] = field(default_factory=set)  # the writes that can be sent now, in any order
    needs: set[Need] = field(default_factory=set)  # what the writes that lack only their proof need read
    held: Held = field(default_factory=dict)  # the writes that are stuck or held back. The rest wait for their turn
    settings: SettingsWrite | None = None
    unheld: Mapping[Entry, float] = field(default_factory=dict)  # the next timers
    ready: Mapping[Entry, float] = field(default_factory=dict)
    wake_at: float = math.inf
    answers: Answers = field(default_factory=dict)  # what the analysis has newly found
    needs_analysis: bool = False


def plan(facts: Facts, gaps: Gaps, checks: Checks, *, thorough: bool = False) -> Plan:
    """A plan that is not `thorough` leaves long analyses for later."""
    analyst = Analyst(facts.reading.answers, thorough=thorough)
    guard, blocked = Guard(_work(facts, gaps, checks), analyst), stuck(facts, gaps)
    judgement = guard.judge(blocked)
    held = judgement.held
    pending = (*gaps.missing, *gaps.surplus)
    timers, now = facts.timers, facts.now
    moving = (entry for entry in pending if held.get(entry, PROGRESSING) is PROGRESSING)
    unheld = {entry: timers.since(timers.unheld, entry, entry in gaps.missing, now) for entry in moving}
    delayed = _delayed(facts, gaps, unheld)

    def may_follow(entry: Entry, other: Entry) -> bool:
        if other not in unheld or (other in delayed and _is_never_delayed(facts, gaps, entry)):
            return False
        return isinstance(other, BrokerRole) or unheld[other] <= unheld[entry] + _TOGETHER_SECONDS

    in_order, needs = judgement.order.ready(may_follow, unheld), judgement.needs
    leavers = {one: unheld[one] + SLOW_SECONDS for one in gaps.surplus - in_order if _may_leave(one, held)}
    if overdue := {leaver for leaver, moment in leavers.items() if moment <= facts.now}:
        alone = _judged_alone(guard, overdue, pending, blocked)
        in_order |= alone.order.ready(may_follow)
        needs = needs + alone.needs

    ready = {
        entry: timers.since(timers.ready, entry, entry in gaps.missing, now) for entry in in_order - delayed.keys()
    }
    unproved, unread = set[Entry](), set[Need]()
    for entries, needed in needs:
        for entry, lacking in _lacking_proof(facts, gaps, {one: ready[one] for one in entries if one in ready}, needed):
            unproved.add(entry)
            unread |= lacking
    step = ready.keys() - unproved
    assert step.isdisjoint(held), "each write of the step was in the guard's last trial"
    patience = (ready[entry] + SLOW_SECONDS for entry in unproved if entry in gaps.surplus)
    moments = (moment for moment in (*delayed.values(), *leavers.values(), *patience) if moment > facts.now)
    settings = settings_write(facts, gaps, analyst)
    wake_at = min(moments, default=math.inf)
    return Plan(step, unread, held, settings, unheld, ready, wake_at, analyst.found, analyst.has_postponed)


def _work(facts: Facts, gaps: Gaps, checks: Checks) -> Work:
    writes = (*gaps.missing, *gaps.surplus)
    types = {entry.resource_type if isinstance(entry, Acl) else None for entry in writes}
    concerned = [
        check for check in _binding(facts, checks) if None in types or check.claim.scope.resource_type in types
    ]
    has_tenants = facts.goal.connection and facts.goal.connection.tenants is not None
    tenants = {entry: tenant for entry in writes if (tenant := _tenant_of(facts, entry))} if has_tenants else {}
    return Work(gaps.missing, gaps.surplus, facts.reading, concerned, tenants)


def _binding(facts: Facts, checks: Checks) -> Iterator[Check]:
    """The checks that hold writes back: the enforced ones that expect `denied`, and the operator's own access."""
    for owner, claims in facts.goal.claims.items():
        for claim in claims:
            if claim.crowd and claim.enforced and (not claim.allowed or owner == facts.goal.key):
                yield from checks[claim]


def _tenant_of(facts: Facts, entry: Entry) -> str | None:
    """The restricted namespace that a write is for, unless it is for any other too."""
    owners = [owner for owner in facts.goal.owners(entry) or facts.ledger.owners(entry) if owner.namespace]
    if len({owner.namespace for owner in owners}) == 1 and facts.goal.of(owners[0]).restricted:
        return owners[0].namespace
    return None


def _delayed(facts: Facts, gaps: Gaps, unheld: Mapping[Entry, float]) -> dict[Entry, float]:
    """The writes that wait for `grantDelay`, each with the end of its wait. A member's leaving never does."""
    delayed = {}
    for entry, since in unheld.items() if facts.grant_delay else ():
        action = gaps.action(entry)
        is_leaving = action == "delete" and isinstance(entry, Member)
        if facts.now < since + facts.grant_delay and widens(facts, action, entry) and not is_leaving:
            delayed[entry] = since + facts.grant_delay
    return delayed


def _is_never_delayed(facts: Facts, gaps: Gaps, entry: Entry) -> bool:
    """Whether this is a deny, a member's leaving or an expiry. Any other revocation follows a grant that is delayed."""
    if entry in gaps.missing:
        return is_deny(entry)
    return isinstance(entry, Member) or any(_has_expired(facts, owner) for owner in facts.ledger.owners(entry))


def _has_expired(facts: Facts, key: Key) -> bool:
    noted_end = None if facts.goal.of(key).live else facts.ledger.note(key).expires_at
    return key in facts.goal.expired or (noted_end is not None and noted_end <= facts.time_of_day)


def _may_leave(entry: Entry, held: Held) -> bool:
    return isinstance(entry, Member) and entry not in held


def _judged_alone(guard: Guard, leavers: Collection[Entry], pending: Collection[Entry], blocked: Stuck) -> Judgement:
    """A member who has waited long for other writes leaves ahead of them, unless that lets in a request."""
    others = {entry: PROGRESSING for entry in pending if entry not in leavers}
    return guard.judge(Stuck(others, blocked.leavers))


def _lacking_proof(
    facts: Facts, gaps: Gaps, ready: Mapping[Entry, float], needs: set[Need]
) -> Iterator[tuple[Entry, set[Need]]]:
    """The writes whose needs are not all read, with what is not. A revocation waits only a moment for that."""
    unread = {since: proofs.unread_since(facts.reading, needs, since) for since in set(ready.values())}
    for entry, since in ready.items():
        has_waited = facts.now >= since + SLOW_SECONDS and entry in gaps.surplus and revokes(facts.reading, entry)
        if unread[since] and not has_waited:
            yield entry, unread[since]
