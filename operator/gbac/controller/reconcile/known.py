"""Where jobs put their results."""

import time
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from gbac.policy.entries import service_of
from gbac.resources.problems import Problem
from gbac.sync.facts import Facts
from gbac.sync.ledger import TOMBSTONE, Ledger
from gbac.sync.notes import addresses_of
from gbac.sync.reading import LATE_WRITE_SECONDS, Reading


class Known:
    """The latest facts. Jobs overlap, so each takes them anew after an `await`, and replaces its own part."""

    def __init__(self, facts: Facts) -> None:
        self.facts = facts

    @property
    def reading(self) -> Reading:
        return self.facts.reading

    def update(self, **changes: Any) -> None:
        self.facts = replace(self.facts, **changes)

    def attempted(self, job: type, began: float, problem: Problem | None = None) -> None:
        """Note how a job went."""
        attempt = self.facts.attempt(job).then(began, time.monotonic(), problem)
        self.update(attempts={**self.facts.attempts, job: attempt})

    def doubt_rows(self, ledger: Ledger, services: Collection[str]) -> None:
        """Watch for late writes of the rows that the broker lacks. Whoever saved them may have had one under way."""
        lacking = (entry for entry in ledger.holders if entry not in self.reading.present)
        doubtful = (entry for entry in (*lacking, *ledger.entries(TOMBSTONE)) if service_of(entry) in services)
        self.update(reading=self.reading.doubting(doubtful, time.monotonic() + LATE_WRITE_SECONDS))

    def recall_settings(self) -> None:
        """Until they are read, the cluster's settings are as last known, unless the connection has other addresses."""
        facts, connection = self.facts, self.facts.goal.connection
        settings = facts.reading.settings or facts.saved.note(facts.goal.key).settings
        if settings and connection and settings.addresses != addresses_of(connection):
            settings = None
        self.update(reading=facts.reading.with_settings(settings and settings.as_declared_by(connection)))
