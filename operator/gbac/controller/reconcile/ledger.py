"""The jobs that read, save and delete ledgers."""

import time
from collections.abc import Callable, Mapping

from gbac.controller.kube.client import KubeError
from gbac.controller.kube.ledgers import Ledgers
from gbac.controller.reconcile.known import Known
from gbac.resources.problems import Problem
from gbac.sync.facts import Facts
from gbac.sync.jobs import DeleteLedger, LoadLedgers, SaveLedger
from gbac.sync.ledger import Ledger
from gbac.sync.reading import SERVICES
from gbac.sync.shards import LedgerError


class LedgerJobs:
    def __init__(self, ledgers: Ledgers, known: Known) -> None:
        self._ledgers, self._known = ledgers, known

    async def load(self) -> None:
        known, began, problem = self._known, time.monotonic(), None
        try:
            await self._ledgers.load()
        except LedgerError as error:
            problem = error.problem
        except KubeError as error:
            problem = _problem("read", error)
        else:
            found = self._ledgers.by_cluster
            known.update(ledgers=found, saving=None, remembered=_to_remember(known.facts, found))
            known.recall_settings()
        known.attempted(LoadLedgers, began, problem)

    async def save(self, ledger: Ledger, fence: Callable[[], None]) -> None:
        known, began, problem = self._known, time.monotonic(), None
        known.update(saving=ledger)
        if known.facts.ledger_to_take_over:
            known.doubt_rows(known.facts.ledger_to_take_over, SERVICES)
        try:
            await self._ledgers.save(ledger, fence)
        except KubeError as error:
            problem = _problem("saved", error)
            # A quota answers 403. After any other failure a write may have landed, or met someone else's.
            known.update(ledgers=self._ledgers.by_cluster, saving=None if error.status == 403 else ledger)
        else:
            remembered = {one: rows for one, rows in known.facts.remembered.items() if one != ledger.cluster_id}
            known.update(ledgers=self._ledgers.by_cluster, saving=None, remembered=remembered)
        known.attempted(SaveLedger, began, problem)

    async def delete(self, ledger: Ledger, fence: Callable[[], None]) -> None:
        began, problem = time.monotonic(), None
        try:
            await self._ledgers.delete(ledger, fence)
        except KubeError as error:
            problem = _problem("taken over", error)
        self._known.update(ledgers=self._ledgers.by_cluster)
        self._known.attempted(DeleteLedger, began, problem)


def _problem(done: str, error: KubeError) -> Problem:
    return Problem(error.reason, f"the ledger could not be {done}: {error}", waiting=True)


def _to_remember(facts: Facts, found: Mapping[str, Ledger]) -> Mapping[str, Ledger]:
    """The next `facts.remembered`. It gains the ledger as we had it, if what was `found` lacks any of that.

    Within a term nobody else should write the ledger, so its rows are then put back.
    """
    ours = facts.saved
    if not facts.applies or ours.cluster_id in facts.remembered or not ours.shards or ours.incomplete:
        return facts.remembered
    if facts.saving and facts.saving.name == ours.name:
        ours = ours.shared_with(facts.saving)  # our own unanswered save may have dropped the rest
    reading = facts.reading
    ours = ours.without(entry for entry in reading.deleted if reading.is_revoked(entry) and entry not in reading.doubts)
    now = found.get(ours.cluster_id)
    lacks_nothing = now and not now.incomplete and now.merged(ours) is now
    if lacks_nothing:
        return facts.remembered
    return {**facts.remembered, ours.cluster_id: ours}
