"""A term: one leader's work on one cluster. It takes the facts, decides, starts jobs, reports, and waits for news.

To follow an object from its watch to its status:

1. Its kopf handler, in `handlers.py`, gives it to the store. `GoalBuilder` compiles it to entries, and the term wakes.
2. `sync.decide` asks for the ledger to be saved with those entries. When that job ends, it asks for them to be written.
3. When the broker shows them, it words the object's status. `Reporter` hands that to `StatusWriter`.

The loop itself waits for no server. Each worker has at most one job, and a job's end wakes the loop.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable, Coroutine
from dataclasses import replace
from typing import Any

from gbac.controller.kube.client import Kube, KubeError
from gbac.controller.kube.lease import Lease
from gbac.controller.kube.ledgers import Ledgers
from gbac.controller.kube.store import Store
from gbac.controller.reconcile import analysis
from gbac.controller.reconcile.deletions import Deletions
from gbac.controller.reconcile.goals import GoalBuilder
from gbac.controller.reconcile.known import Known
from gbac.controller.reconcile.ledger import LedgerJobs
from gbac.controller.reconcile.reads import Reads
from gbac.controller.reconcile.session import BrokerSession
from gbac.controller.reconcile.writes import Writes
from gbac.controller.status.reporter import Reporter
from gbac.resources.hints import connection_hint
from gbac.resources.objects import Key
from gbac.sync import jobs
from gbac.sync.decide import Decision, decide, tidied
from gbac.sync.facts import Facts, Running
from gbac.sync.parts import Memo
from gbac.sync.reading import SERVICES, SETTINGS, Reading
from gbac.sync.trouble import ledger_trouble

_OF_A_RESYNC = jobs.OpenBroker, jobs.LoadLedgers, jobs.ReadCrds, jobs.ListService, jobs.ReadSettings
_LONGEST_REST_SECONDS = 10


class LeaseLost(Exception):
    pass


class Term:
    def __init__(
        self,
        kube: Kube,
        store: Store,
        lease: Lease,
        goals: GoalBuilder,
        reading: Reading,
        reporter: Reporter,
        rival: Callable[[str], Key | None],
    ) -> None:
        """`reading` is what was last seen. `rival` gives the connection that serves a cluster, if that is another."""
        self._kube, self._store, self._lease, self._goals = kube, store, lease, goals
        self._reporter, self._rival = reporter, rival
        self._known = Known(Facts(goals.goal(), reading.for_a_new_term(), now=time.monotonic()))
        self._session = BrokerSession(kube, self._known, self._stop_calls)
        self._ledger = LedgerJobs(Ledgers(kube, goals.key.name), self._known)
        self._deletions = Deletions(kube, store, self._known)
        self._tasks: dict[str, asyncio.Task[None]] = {}  # by worker
        self._wake = asyncio.Event()
        self._hurry = asyncio.Event()  # the same, for news that a write may be waiting for
        self.serves: str | None = None  # the id of the cluster that this term writes to

    @property
    def facts(self) -> Facts:
        return self._known.facts

    @property
    def reaches(self) -> str | None:
        """The id of the cluster that is open."""
        return self._session.broker.cluster_id if self._session.broker else None

    @property
    def waiting_since(self) -> float:
        """When the last decision began, or the oldest job that has not ended."""
        return min([self.facts.now, *(running.since for running in self.facts.running.values())])

    def wake(self) -> None:
        self._wake.set()
        self._hurry.set()

    def edited(self, key: Key) -> None:
        """An object has changed."""
        now = time.monotonic()
        self._known.update(edited_at=now, reconfigured_at=now if key == self._goals.key else self.facts.reconfigured_at)
        if key in self._goals.declarations.resources:
            self._deletions.forget(key)
        self.wake()

    async def run(self) -> None:
        """Go on until neither the connection, nor an object that names it, nor a debt in its ledger is left."""
        memo = Memo()
        self._goals.recall_notes_again()
        try:
            async with asyncio.TaskGroup() as group:
                while True:
                    facts, broker = self._snapshot(), self._session.broker
                    decision = await asyncio.to_thread(decide, facts, memo)
                    self._take(facts, decision)
                    for worker, job in decision.jobs.items():
                        if broker is self._session.broker and not self._is_overtaken(job):
                            self._start(group, worker, job, facts, decision)
                    await asyncio.sleep(0)  # each job notes what it is about to change before the next snapshot
                    self._reporter.publish(facts, decision)
                    if self._is_over(facts):
                        return
                    if decision.plan.is_one_long_run:
                        await self._rest()
                    await _wait(self._wake, decision.wake_at - time.monotonic())
        finally:
            await self._session.close()

    def _snapshot(self) -> Facts:
        """Bring the facts up to date with the objects and the clock."""
        goals, known, broker = self._goals, self._known, self._session.broker
        self._wake.clear()
        self._hurry.clear()
        self._tasks = {worker: task for worker, task in self._tasks.items() if not task.done()}
        goals.advance(time.time())
        connection = goals.stored(goals.key)
        known.update(
            now=time.monotonic(),
            time_of_day=time.time(),
            running={worker: one for worker, one in known.facts.running.items() if worker in self._tasks},
            connection_status=connection.status if connection else {},
            connection_hint="" if connection else connection_hint(goals.key.name, goals.objects),
            absent_kinds=frozenset(self._store.absent_kinds),
            objects_in_doubt=self._store.in_doubt,
            link_lost=bool(broker and not broker.connected),
            rival=self._rival(broker.cluster_id) if broker else None,
        )
        if broker:
            self.serves = broker.cluster_id if known.facts.applies else None
            goals.log_in_as(broker.login)
        if known.facts.ledgers is not None:
            # The connection's last edit may have a ledger taken over, whose owners and checks the goal must know of.
            goals.follow(replace(known.facts, goal=goals.goal()).ledger, known.reading)
        goal = goals.goal()
        outdated = goal.outdated_since(known.facts.goal) if broker else ()
        known.update(goal=goal, reading=known.reading.outdating(outdated, known.facts.now))
        if jobs.DELETIONS not in self._tasks:
            self._deletions.start_afresh()
        return known.facts

    def _take(self, facts: Facts, decision: Decision) -> None:
        """Keep what the decision hands on to the next."""
        reading = self._known.reading.with_answers(decision.plan.answers, facts.reading)
        self._known.update(timers=decision.timers, reading=reading)
        self._known.facts = tidied(self._known.facts, decision)
        if ledger_trouble(facts) and not ledger_trouble(self.facts):
            self._wake.set()
        if decision.ended_assertions:
            self._goals.end_checks(key for key in decision.ended_assertions if key in self.facts.deletions)
            self._wake.set()

    def _is_overtaken(self, job: jobs.Job) -> bool:
        """Whether the job would widen access by checks that are out of date.

        A check binds from the moment that it is heard of, even if that was during the decision.
        """
        widens = isinstance(job, jobs.WriteSettings) or (isinstance(job, jobs.Write) and job.widens)
        return widens and (self._goals.checks_have_changed or self._store.in_doubt)

    def _is_over(self, facts: Facts) -> bool:
        if self._tasks or self._wake.is_set() or facts.ledgers is None:
            return False
        owes = any(ledger.rows for ledger in facts.ledgers.values())
        return not (owes or self._goals.declarations.resources or facts.goal.absent)

    async def _rest(self) -> None:
        """Leave the processor to the writes under way. Deciding on a long run is costly, so a resync's news waits."""
        if any(running.job in (jobs.Write, jobs.SaveLedger) for running in self.facts.running.values()):
            await _wait(self._hurry, _LONGEST_REST_SECONDS)

    # Jobs

    def _start(self, group: asyncio.TaskGroup, worker: str, job: jobs.Job, facts: Facts, decision: Decision) -> None:
        self._known.update(running={**self.facts.running, worker: Running(type(job), time.monotonic())})
        self._tasks[worker] = group.create_task(self._work(job, facts, decision))

    async def _work(self, job: jobs.Job, facts: Facts, decision: Decision) -> None:
        try:
            await self._call(job, facts, decision)
        finally:
            self._wake.set()
            if not isinstance(job, _OF_A_RESYNC):
                self._hurry.set()

    def _call(self, job: jobs.Job, facts: Facts, decision: Decision) -> Coroutine[Any, Any, None]:
        match job:
            case jobs.ListObjects():
                return self._list_objects()
            case jobs.OpenBroker():
                return self._session.open()
            case jobs.LoadLedgers():
                return self._ledger.load()
            case jobs.SaveLedger(ledger):
                if facts.ledger_is_lost and ledger.name == facts.saved.name:
                    self._reporter.ledger_lost()
                return self._ledger.save(ledger, self._fence)
            case jobs.DeleteLedger(ledger):
                return self._ledger.delete(ledger, self._fence)
            case jobs.ConfirmDeletions():
                return self._deletions.confirm(job)
            case jobs.JudgeChecks():
                return analysis.judge_checks(job, self._known, self.wake)
            case jobs.Analyse():
                return analysis.analyse(facts, decision, self._known)
        return self._call_the_broker(job, facts)

    async def _call_the_broker(self, job: jobs.Job, facts: Facts) -> None:
        if not (broker := self._session.broker):
            return
        reads = Reads(broker, self._known, lambda entries, seen: self._reporter.drift(self.facts, entries, seen=seen))
        match job:
            case jobs.ListService(service):
                await reads.list_service(service)
            case jobs.LookUp():
                await reads.look_up(job)
            case jobs.ReadSettings():
                await reads.inspect()
            case jobs.WriteSettings(oidc):
                self._fence()
                await reads.inspect(oidc)
            case jobs.Write():
                writes = Writes(broker, self._known, reads, self._fence)
                await writes.write(job, lambda: self._goals.still_asks_for(facts.goal) and not self._store.in_doubt)

    async def _list_objects(self) -> None:
        began, problem = time.monotonic(), None
        try:
            await self._store.catch_up(self._kube)
        except KubeError as error:
            problem = error.problem
        self._known.attempted(jobs.ListObjects, began, problem)

    async def _stop_calls(self) -> None:
        calls = [task for worker, task in self._tasks.items() if worker in (*SERVICES, SETTINGS)]
        for task in calls:
            task.cancel()
        if calls:
            await asyncio.wait(calls)

    def _fence(self) -> None:
        """Raise unless this replica holds the Lease. It is called before each write.

        A process that was frozen wakes in the middle of a job, before the Lease's timer can end the term.
        """
        if not self._lease.held:
            raise LeaseLost


async def _wait(event: asyncio.Event, seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
