"""The plan: which writes go now, what must be read before others can, and why the rest are held back.

A write passes these in turn: it is not *stuck*, the guard does not hold it back, it has no other write to wait for,
`grantDelay` has passed, and it is proved.
"""

import functools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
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
from gbac.sync.guard import Guard, Held, Needs, Work, revokes
from gbac.sync.proofs import Need
from gbac.sync.settings import SettingsWrite, settings_write
from gbac.sync.stuck import Stuck, stuck, widens

# A grant replaces a revocation only if they came together. Later ones could otherwise hold it up without end.
_TOGETHER_SECONDS = 2
_LONG_RUN = 1000


@dataclass(frozen=True)
class Plan:
    step: set[Entry] = field(default_factory=set)  # the writes that can be sent now, in any order
    needs: set[Need] = field(default_factory=set)  # what the writes that lack only their proof need read
    held: Held = field(default_factory=dict)  # the writes that are stuck or held back. The rest wait for their turn
    settings: SettingsWrite | None = None
    delayed: Collection[Entry] = ()  # the writes that wait for `grantDelay`
    # The next timers. A write is *unheld* while it is on its way, and *ready* once it lacks only its proof or its turn.
    unheld: Mapping[Entry, float] = field(default_factory=dict)
    ready: Mapping[Entry, float] = field(default_factory=dict)
    wake_at: float = math.inf
    answers: Answers = field(default_factory=dict)  # what the analysis has newly found
    needs_analysis: bool = False
    is_one_long_run: bool = False  # whether all there is to do is many creates that came together, and need no proof


def plan(facts: Facts, gaps: Gaps, checks: Checks, *, thorough: bool = False) -> Plan:
    """A plan that is not `thorough` leaves long analyses for later."""
    analyst, blocked = Analyst(facts.reading.answers, thorough=thorough), stuck(facts, gaps)
    guard = Guard(_work(facts, gaps, checks), analyst)
    judgement = guard.judge(blocked)
    held = judgement.held
    on_their_way = (entry for entry in gaps.writes if held.get(entry, PROGRESSING) is PROGRESSING)
    unheld = _timers(facts, gaps, facts.timers.unheld, on_their_way)
    delayed = _delayed(facts, gaps, unheld)
    may_follow = functools.partial(_may_follow, facts, gaps, unheld, delayed)
    in_order, needs = judgement.order.ready(may_follow, on_their_way=unheld), judgement.needs

    # A member who has waited long for other writes leaves ahead of them, unless that lets in a request.
    waiting = (entry for entry in gaps.surplus - in_order if gaps.is_leaving(entry) and entry not in held)
    overdue_at = {entry: unheld[entry] + SLOW_SECONDS for entry in waiting}
    if overdue := {entry for entry, moment in overdue_at.items() if moment <= facts.now}:
        alone = guard.judge(Stuck(dict.fromkeys(gaps.writes - overdue, PROGRESSING), blocked.leavers))
        in_order, needs = in_order | alone.order.ready(may_follow), needs + alone.needs

    ready = _timers(facts, gaps, facts.timers.ready, in_order - delayed.keys())
    unproved = _unproved(facts, gaps, ready, needs)
    step = ready.keys() - unproved.keys()
    assert step.isdisjoint(held), "each write of the step was in the guard's last trial"
    moments = [*delayed.values(), *overdue_at.values()]
    moments += [ready[entry] + SLOW_SECONDS for entry in unproved if gaps.is_leaving(entry)]
    settings = settings_write(facts, gaps, analyst)
    return Plan(
        step=step,
        needs=set[Need]().union(*unproved.values()),
        held=held,
        settings=settings,
        delayed=delayed,
        unheld=unheld,
        ready=ready,
        wake_at=min((moment for moment in moments if moment > facts.now), default=math.inf),
        answers=analyst.found,
        needs_analysis=analyst.has_postponed,
        is_one_long_run=len(unheld) > _LONG_RUN and not (gaps.surplus or needs) and len(set(unheld.values())) == 1,
    )


def _timers(facts: Facts, gaps: Gaps, before: Mapping[Entry, float], writes: Iterable[Entry]) -> dict[Entry, float]:
    """A timer for each write. It goes on from the last decision, unless a create has become a delete or the reverse."""
    turned = facts.timers.turned(gaps.missing, gaps.surplus)
    return {entry: facts.now if entry in turned else before.get(entry, facts.now) for entry in writes}


def _may_follow(
    facts: Facts, gaps: Gaps, unheld: Mapping[Entry, float], delayed: Collection[Entry], write: Entry, other: Entry
) -> bool:
    """Whether a write waits for another, so that access is unbroken. That one must be on its way."""
    if other not in unheld or (other in delayed and _is_never_delayed(facts, gaps, write)):
        return False
    return isinstance(other, BrokerRole) or unheld[other] <= unheld[write] + _TOGETHER_SECONDS


def _work(facts: Facts, gaps: Gaps, checks: Checks) -> Work:
    """A check concerns the writes of its type of resource, and every write to a role's members."""
    concerned = list(_binding(facts, checks))
    if all(isinstance(entry, Acl) for entry in gaps.writes):
        types = {entry.resource_type for entry in gaps.writes if isinstance(entry, Acl)}
        concerned = [check for check in concerned if check.claim.scope.resource_type in types]
    return Work(gaps.missing, gaps.surplus, facts.reading, concerned, functools.partial(_tenant_of, facts))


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
    if not (delay := facts.grant_delay):
        return {}
    delayed = {}
    for entry, since in unheld.items():
        if facts.now < since + delay and widens(facts, gaps.action(entry), entry) and not gaps.is_leaving(entry):
            delayed[entry] = since + delay
    return delayed


def _is_never_delayed(facts: Facts, gaps: Gaps, entry: Entry) -> bool:
    """Whether this is a deny, a member's leaving or an expiry. Any other revocation follows a grant that is delayed."""
    if entry in gaps.missing:
        return is_deny(entry)
    return isinstance(entry, Member) or any(_has_expired(facts, owner) for owner in facts.ledger.owners(entry))


def _has_expired(facts: Facts, key: Key) -> bool:
    noted_end = None if facts.goal.of(key).live else facts.ledger.note(key).expires_at
    return key in facts.goal.expired or (noted_end is not None and noted_end <= facts.time_of_day)


def _unproved(facts: Facts, gaps: Gaps, ready: Mapping[Entry, float], needs: Needs) -> dict[Entry, set[Need]]:
    """The ready writes that lack their proof, with what is not read. A revocation waits only a moment for that."""
    unproved: dict[Entry, set[Need]] = {}
    for entries, needed in needs:
        waiting = [entry for entry in entries if entry in ready and not _has_waited(facts, gaps, entry, ready[entry])]
        unread = {since: proofs.unread_since(facts.reading, needed, since) for since in {ready[one] for one in waiting}}
        for entry in waiting:
            if lacking := unread[ready[entry]]:
                unproved[entry] = unproved[entry] | lacking if entry in unproved else lacking
    return unproved


def _has_waited(facts: Facts, gaps: Gaps, write: Entry, since: float) -> bool:
    return gaps.is_leaving(write) and revokes(facts.reading, write) and facts.now >= since + SLOW_SECONDS
