"""A replica that does not lead only reads, so that its webhook knows what others have put on the broker."""

import asyncio
import contextlib
import time

from gbac.controller.kube.client import Kube
from gbac.controller.kube.ledgers import Ledgers
from gbac.controller.reconcile.goals import GoalBuilder
from gbac.controller.reconcile.known import Known
from gbac.controller.reconcile.ledger import LedgerJobs
from gbac.controller.reconcile.reads import Reads
from gbac.controller.reconcile.session import BrokerSession
from gbac.resources.objects import Key
from gbac.resources.problems import Problem
from gbac.sync.attempts import NEVER
from gbac.sync.facts import Facts
from gbac.sync.jobs import LoadLedgers, OpenBroker
from gbac.sync.reading import SERVICES, Reading


class Follower:
    def __init__(self, kube: Kube, goals: GoalBuilder, reading: Reading) -> None:
        self._goals = goals
        self._known = Known(Facts(goals.goal(), reading.for_a_new_term()))
        self._session = BrokerSession(kube, self._known, lambda: asyncio.sleep(0))
        self._ledger = LedgerJobs(Ledgers(kube, goals.key.name), self._known)
        self._reconfigured = asyncio.Event()

    def edited(self, key: Key) -> None:
        if key == self._goals.key:
            self._reconfigured.set()

    async def run(self) -> None:
        """Read everything at each resync, for as long as an object names the connection."""
        attempt = NEVER
        try:
            while self._goals.declarations.resources:
                self._reconfigured.clear()
                self._goals.forget_what_is_gone()
                self._known.update(goal=self._goals.goal())
                began = time.monotonic()
                problem = await self._read() if self._known.facts.goal.connection else None
                attempt = attempt.then(began, time.monotonic(), problem)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(attempt.due_at(self._known.facts.resync_seconds) - time.monotonic()):
                        await self._reconfigured.wait()
        finally:
            await self._session.close()

    async def _read(self) -> Problem | None:
        """Read the ledger, the broker, and the ledger again. Returns what failed.

        The leader records an entry before it writes it, and forgets it after deleting it. So one of the two ledgers
        has each entry of ours that is in the listing between them.
        """
        known = self._known
        await self._ledger.load()
        if problem := known.facts.attempt(LoadLedgers).problem:
            return problem
        before = known.facts.saved
        await self._session.open()
        if not (broker := self._session.broker):
            self._goals.follow(before, known.reading)
            return known.facts.attempt(OpenBroker).problem
        self._goals.log_in_as(broker.login)
        reads = Reads(broker, known)
        async with asyncio.TaskGroup() as group:
            calls = {
                group.create_task(reads.inspect()),
                *(group.create_task(reads.list_service(one)) for one in SERVICES),
            }
            while calls:  # a service that hangs keeps no other from the webhook
                _, calls = await asyncio.wait(calls, return_when=asyncio.FIRST_COMPLETED)
                reading = known.reading
                await self._ledger.load()
                if not known.facts.attempt(LoadLedgers).problem:
                    self._goals.follow(known.facts.saved.with_rows_of(before), reading)
        failures = (*known.reading.unread.values(), known.facts.attempt(LoadLedgers))
        return next((failure.problem for failure in failures if failure.problem), None)
