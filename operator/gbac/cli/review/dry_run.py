"""Repeating the operator's own decision until nothing is left to do, as if each job succeeded at once."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

from gbac.controller.reconcile.goals import GoalBuilder
from gbac.policy.entries import Entry
from gbac.resources.connection import ClusterConnection
from gbac.sync import jobs
from gbac.sync.attempts import Attempt
from gbac.sync.decide import Decision, decide
from gbac.sync.facts import Deletion, Facts
from gbac.sync.parts import Memo, Owners
from gbac.sync.plan import plan
from gbac.sync.reading import SETTINGS, Action, Reading

_TICK_SECONDS = 1e-6  # so little time passes that nothing is read again, or stops waiting
_ANY_CLUSTER = {"kafka": {"brokers": ["127.0.0.1:9092"]}}  # for manifests that have no connection
_LEFT_OUT = jobs.JudgeChecks, jobs.WriteSettings


@dataclass(frozen=True)
class Step:
    """Writes that may land in any order, once the steps before them are confirmed."""

    action: Action
    entries: list[Entry]


@dataclass
class DryRun:
    goals: GoalBuilder
    facts: Facts
    steps: list[Step] = field(default_factory=list)
    owners: dict[Entry, Owners] = field(default_factory=dict)  # of each entry that was written

    def run(self) -> Decision:
        """Returns the last decision, which has the writes that stay held."""
        memo = Memo()
        while True:
            self._follow()
            decision = decide(self.facts, memo)
            reading = self.facts.reading.with_answers(decision.plan.answers, self.facts.reading)
            self.facts = replace(self.facts, timers=decision.timers, reading=reading)
            self.goals.end_checks(decision.ended_assertions)
            useful = [job for job in decision.jobs.values() if not isinstance(job, _LEFT_OUT)]
            self._note_steps([job for job in useful if isinstance(job, jobs.Write)])
            decided_on = self.facts
            for job in useful:
                self._carry_out(job, decided_on, decision)
            if not (useful or decision.ended_assertions):
                return decision

    def _follow(self) -> None:
        """A plan shows what `mode: Apply` would do, and does not wait for `grantDelay` or for `prune.after`."""
        self.goals.follow(self.facts.ledger, self.facts.reading)
        goal = self.goals.goal()
        connection = goal.connection or ClusterConnection.model_validate(_ANY_CLUSTER)
        prune = connection.prune and connection.prune.model_copy(update={"after": "0s"})
        at_once = connection.model_copy(update={"mode": "Apply", "grant_delay": "0s", "prune": prune})
        goal = replace(goal, connection=at_once)
        self.facts = replace(self.facts, goal=goal, now=self.facts.now + _TICK_SECONDS)

    def _note_steps(self, writes: list[jobs.Write]) -> None:
        by_action: defaultdict[Action, list[Entry]] = defaultdict(list)
        for write in writes:
            by_action["delete"] += write.deletes
            by_action["create"] += write.creates
        for action, entries in by_action.items():
            self.owners |= {entry: self.facts.ledger.owners(entry) for entry in entries}
            if entries:
                self.steps.append(Step(action, sorted(entries)))

    def _carry_out(self, job: jobs.Job, decided_on: Facts, decision: Decision) -> None:
        facts, now = self.facts, self.facts.now
        facts = replace(facts, attempts={**facts.attempts, type(job): Attempt(now, now)})
        match job:
            case jobs.SaveLedger(ledger):
                facts = replace(facts, ledgers={ledger.cluster_id: ledger})
            case jobs.ConfirmDeletions(keys):
                facts = replace(facts, deletions={**facts.deletions, **dict.fromkeys(keys, Deletion())})
            case jobs.Analyse():
                answers = plan(decided_on, decision.gaps, decision.checks, thorough=True).answers
                facts = replace(facts, reading=facts.reading.with_answers(answers, decided_on.reading))
            case jobs.Write():
                facts = replace(facts, reading=_written(facts.reading, job, now))
            case jobs.ListService(service) | jobs.LookUp(service):
                facts = replace(facts, reading=_read_again(facts.reading, service, now))
            case jobs.ReadSettings():
                facts = replace(facts, reading=_read_again(facts.reading, SETTINGS, now))
        self.facts = facts


def _written(reading: Reading, job: jobs.Write, now: float) -> Reading:
    return reading.answered("delete", job.deletes).looked_up([*job.creates, *job.deletes], set(job.creates), now)


def _read_again(reading: Reading, service: str, now: float) -> Reading:
    return replace(reading, listings={**reading.listings, service: Attempt(now, now)})
