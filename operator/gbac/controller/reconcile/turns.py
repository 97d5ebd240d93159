"""What one pass leaves to the next, so that readings, writes and retries take turns and none of them starves."""

from collections.abc import Collection

from gbac.controller.reconcile.calls import Calls
from gbac.policy.entries import Entry, service_of
from gbac.sync.decide import Plan
from gbac.sync.state import ClusterState
from gbac.sync.work import Need, Work


class Turns:
    def __init__(self, state: ClusterState, calls: Calls) -> None:
        self.needs: Collection[Need] = ()  # what the last pass asked to have read
        self.finished = True  # whether it made all its writes, and left nothing to decide
        # The services for which it had a write, and that were being read. The write goes before the next reading.
        self.spare: set[str] = set()
        self.to_retry: Collection[Entry] = list(state.failed)  # the failed writes that a pass has gone on without
        self._state, self._calls = state, calls
        self._answered = True  # whether the last pass got its readings in time
        self._written = True  # whether it made all the writes that it planned
        self._spared: set[str] = set()  # the services that this pass did not read, for the sake of a write
        self._left_out: set[Entry] = set()  # the failed writes that this pass goes without

    @property
    def patient(self) -> bool:
        """Only a pass that would repeat the last one waits for a slow reading. Any other may have a revocation."""
        return not self._answered and self._written and not self._state.changed

    def looked_up(self, *, in_time: bool) -> None:
        self._answered = in_time

    def deciding(self, work: Work) -> None:
        self._left_out = set(self._state.failed)
        able = (work.missing | work.surplus) - self._state.reading.unsure - self._left_out
        self._spared, self.spare = self.spare, self._calls.reading.intersection(map(service_of, able))

    def end(self, plan: Plan | None, *, written: bool) -> None:
        if plan and self._state.failed.keys() <= self._left_out:  # or one that keeps failing would starve the rest
            self.to_retry = self._left_out
        self.finished = not (plan and (plan.partial or not written or self._spared - self.spare))
        self._written, self.spare = written, self.spare if plan else set()
        untried = self.needs if self._calls.busy else ()  # the guard does not look at the writes to a busy service
        self.needs = {*plan.needs, *untried} if plan and not (self.finished and self._answered) else ()
