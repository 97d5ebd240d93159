"""The job that writes to the broker: it sends a step in batches, and reads it back."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import zip_longest

from gbac.brokers.base import Broker, BrokerError
from gbac.controller import metrics
from gbac.controller.reconcile.known import Known
from gbac.controller.reconcile.reads import Reads
from gbac.policy.entries import Acl, Entry, ServiceName, service_of
from gbac.resources.problems import Problem
from gbac.sync.jobs import Write
from gbac.sync.reading import LATE_WRITE_SECONDS, Action

log = logging.getLogger(__name__)
_CONFIRM_SECONDS = 5
_ACL_FIELDS = "principal", "permission", "operation", "resourceType", "patternType", "name", "host"
_Batch = tuple[Action, Sequence[Entry]]


class Writes:
    def __init__(self, broker: Broker, known: Known, reads: Reads, fence: Callable[[], None]) -> None:
        """`fence` raises if this replica may no longer write."""
        self._broker, self._known, self._reads, self._fence = broker, known, reads, fence

    async def write(self, job: Write, is_still_wanted: Callable[[], bool]) -> None:
        """Send batches until the time is up or the goal changes, and then read back what was accepted.

        The first batch always goes, or edits that never pause would let nothing be written.
        """
        deadline = time.monotonic() + job.seconds
        accepted: dict[Entry, Action] = {}
        batches = self._batches(job)
        unserved = {action for action, entries in (("create", job.creates), ("delete", job.deletes)) if entries}
        for action, batch in batches:
            self._fence()
            try:
                accepted |= dict.fromkeys(await self._send(job.service, action, batch), action)
            except BrokerError as error:
                for unsent_action, unsent in batches:  # they would fail in the same way, each after its own wait
                    self._fail(unsent_action, dict.fromkeys(unsent, error))
            unserved.discard(action)
            if (time.monotonic() > deadline and not unserved) or not is_still_wanted():
                break
        if accepted:
            await self._confirm(job.service, accepted)

    def _batches(self, job: Write) -> Iterator[_Batch]:
        """Deletes and creates in turn, so that neither waits for a long run of the other."""
        service = self._broker.services.get(job.service)

        def cut(action: Action, entries: Sequence[Entry]) -> list[_Batch]:
            size = service.batch_sizes[action] if service else len(entries) + 1
            return [(action, entries[start : start + size]) for start in range(0, len(entries), size)]

        deletes, creates = cut("delete", job.deletes), cut("create", job.creates)
        for pair in zip_longest(creates, deletes) if job.creates_first else zip_longest(deletes, creates):
            yield from filter(None, pair)

    async def _send(self, name: ServiceName, action: Action, batch: Sequence[Entry]) -> list[Entry]:
        """Returns the entries that the broker accepted. Raises if the call fails as a whole."""
        known = self._known
        metrics.WRITES.labels(known.facts.goal.key.name, action).inc(len(batch))
        if action == "delete":
            self._log_pruning(batch)
        known.update(reading=known.reading.sending(action, batch, time.monotonic()))
        try:
            service = self._broker.service(name)
            errors = await (service.create(batch) if action == "create" else service.delete(batch))
        except BrokerError as error:
            self._take_answer(action, batch, dict.fromkeys(batch, error))
            raise
        self._take_answer(action, batch, errors)
        return [entry for entry in batch if entry not in errors]

    def _log_pruning(self, batch: Sequence[Entry]) -> None:
        """No manifest has these entries, so the log must. This comes first, as the process may die in the call."""
        facts = self._known.facts
        for entry in batch:
            if entry in facts.ledger.to_prune:
                fields = dict(zip(_ACL_FIELDS if isinstance(entry, Acl) else entry._fields, entry, strict=True))
                log.warning("pruning", extra={"connection": facts.goal.key.name, "entry": str(entry), "fields": fields})

    def _take_answer(self, action: Action, batch: Sequence[Entry], errors: Mapping[Entry, BrokerError]) -> None:
        known, now = self._known, time.monotonic()
        connection, ledger = known.facts.goal.key.name, known.facts.ledger
        for entry in batch:
            owners = [str(owner) for owner in ledger.owners(entry)[:10]]
            record = {"connection": connection, "action": action, "entry": str(entry), "objects": owners}
            log.info("broker write", extra=record | {"result": str(errors.get(entry, "accepted"))})
        # A broker may refuse to delete what it refused to create. A reading then shows whether the entry is there.
        unanswered = {entry for entry, error in errors.items() if not error.refused or error.reason == "Unsupported"}
        reading = known.reading.answered(action, [entry for entry in batch if entry not in unanswered])
        if action == "create":
            may_land = [entry for entry, error in errors.items() if not error.refused]
            reading = reading.doubting(may_land, now + LATE_WRITE_SECONDS)
        known.update(reading=reading)
        self._fail(action, errors)

    def _fail(self, action: Action, errors: Mapping[Entry, BrokerError]) -> None:
        problems = {
            entry: error.problem._replace(message=f"could not {action} {entry}: {error}")
            for entry, error in errors.items()
        }
        if problems:
            self._known.update(reading=self._known.reading.not_written(action, problems, time.monotonic()))

    async def _confirm(self, service: ServiceName, accepted: dict[Entry, Action]) -> None:
        """Read until the broker shows the writes, as a read can trail them. Outdated entries are read along."""
        known, deadline, pause = self._known, time.monotonic() + _CONFIRM_SECONDS, 0.005
        with self._reads.noting_failure(service):
            while accepted and time.monotonic() <= deadline:
                began, unsure = time.monotonic(), known.reading.unsure
                along = {one for one in known.reading.outdated if one not in unsure and service_of(one) == service}
                found = await self._reads.find(service, along.union(accepted))
                shown = (entry for entry, action in accepted.items() if (entry in found) == (action == "create"))
                settled = along.union(shown)
                self._reads.see(known.reading.looked_up(settled, found & settled, began))
                accepted = {
                    entry: action
                    for entry, action in accepted.items()
                    if entry not in settled and known.reading.is_readable(entry)
                }
                if accepted:
                    pause = min(2 * pause, 1)
                    await asyncio.sleep(pause)
        for action in set(accepted.values()):
            self._give_up_on(action, [entry for entry in accepted if accepted[entry] == action])

    def _give_up_on(self, action: Action, entries: list[Entry]) -> None:
        now = time.monotonic()
        whys = {
            one: Problem("WriteFailed", f"the broker agreed to {action} {one}, but has not", True) for one in entries
        }
        reading = self._known.reading.not_written(action, whys, now)
        if action == "create":
            reading = reading.doubting(entries, now + LATE_WRITE_SECONDS).lacking(entries, now)
        self._known.update(reading=reading)
