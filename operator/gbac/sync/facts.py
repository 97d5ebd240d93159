"""The facts: all that a decision goes by."""

from collections.abc import Hashable, Mapping, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from gbac.policy.entries import Entry
from gbac.resources.objects import Key
from gbac.resources.problems import Problem
from gbac.sync.attempts import NEVER, PROGRESSING, Attempt
from gbac.sync.goal import Goal
from gbac.sync.ledger import Ledger
from gbac.sync.reading import Reading
from gbac.sync.shards import ledger_name

# A new Redpanda answers with this until it has an id, and the first release took it for one.
_PLACEHOLDER_ID = "redpanda.initializing"
SLOW_SECONDS = 1.5  # a job that takes longer is slow, and no revocation waits for it
_RESYNC_SECONDS = 60  # while there is no connection to say


@dataclass(frozen=True)
class Deletion:
    """What the API server has shown about an object that is gone, or is being deleted."""

    # Why it does not count as deleted on purpose. If that is `waiting`, it is not known yet; otherwise it is lost.
    problem: Problem | None = None
    namespace_ends: bool | None = False  # whether its namespace is being deleted; None if that could not be read
    crd_ends: bool = False

    @property
    def is_undecided(self) -> bool:
        return bool(self.problem and self.problem.waiting) or self.namespace_ends is None


@dataclass(frozen=True)
class Turns:
    """What one service did last; see `turns.py`."""

    overtaken: int = 0  # how often in a row narrowing has gone ahead of other work
    has_read: bool = False  # whether the last such work was a reading


@dataclass(frozen=True)
class Timers:
    """Since when things have been so, in this term. Each decision hands them on to the next."""

    owed: Mapping[Hashable, float] = field(default_factory=dict)  # each revocation has been due
    unheld: Mapping[Entry, float] = field(default_factory=dict)  # each write has been due, and neither held nor failed
    ready: Mapping[Entry, float] = field(default_factory=dict)  # and has had no other write to wait for
    settings_ready: float | None = None  # the same, for the managed OIDC settings
    passing: Mapping[Hashable, float] = field(default_factory=dict)  # all checks of an assertion's revision have passed
    prunable: Mapping[Entry, float] = field(default_factory=dict)  # `prune` has covered each, and has not been held
    declared: frozenset[Entry] = frozenset()  # the unmanaged entries for which those timers have begun again
    turns: Mapping[str, Turns] = field(default_factory=dict)  # by service
    creates: Set[Entry] = frozenset()  # the writes that the timers are about
    deletes: Set[Entry] = frozenset()
    run_length: int = 0  # the most writes that were unheld at once, since there were last none

    def turned(self, missing: Set[Entry], surplus: Set[Entry]) -> Set[Entry]:
        """The writes that were creates and are deletes now, or the reverse. Their timers begin again."""
        return (surplus & self.creates) | (missing & self.deletes)


@dataclass(frozen=True)
class Running:
    """A job that has not ended."""

    job: type
    since: float


@dataclass(frozen=True, eq=False)
class Facts:
    goal: Goal
    reading: Reading = field(default_factory=Reading)
    now: float = 0  # by the monotonic clock, as all other times here
    time_of_day: float = 0  # in seconds since 1970

    # The ledgers:
    ledgers: Mapping[str, Ledger] | None = None  # by cluster id, as the API server has acknowledged; None until read
    saving: Ledger | None = None  # a save that is under way, or whose result is not known
    remembered: Mapping[str, Ledger] = field(default_factory=dict)  # what they had, if someone else took rows out

    # Kubernetes:
    connection_status: Mapping[str, Any] = field(default_factory=dict)
    deletions: Mapping[Key, Deletion] = field(default_factory=dict)
    crds: Mapping[str, str | None] = field(default_factory=dict)  # by kind, its CRD's uid; None if it is going or gone
    absent_kinds: frozenset[str] = frozenset()  # those whose CRD is not installed
    objects_in_doubt: bool = False  # whether a watch may have lost changes since the objects were listed
    connection_hint: str = ""  # the name of a connection that may have been meant, if this one does not exist
    rival: Key | None = None  # another connection, if that one serves the cluster

    # The jobs:
    unconnected: Problem | None = PROGRESSING  # why no broker is open
    link_lost: bool = False  # whether the open broker has dropped its Kafka connection
    running: Mapping[str, Running] = field(default_factory=dict)  # by worker
    attempts: Mapping[type, Attempt] = field(default_factory=dict)  # the last of each kind of job
    edited_at: float = NEVER.began  # when an object last changed
    reconfigured_at: float = NEVER.began  # when the connection did
    timers: Timers = Timers()

    def attempt(self, job: type) -> Attempt:
        return self.attempts.get(job, NEVER)

    def is_slow(self, worker: str) -> bool:
        return worker in self.running and self.now >= self.running[worker].since + SLOW_SECONDS

    @property
    def applies(self) -> bool:
        """Whether the connection is meant to write to its cluster."""
        connection = self.goal.connection
        return bool(connection and connection.mode == "Apply" and not self.rival)

    @property
    def resync_seconds(self) -> float:
        return self.goal.connection.resync_seconds if self.goal.connection else _RESYNC_SECONDS

    @property
    def grant_delay(self) -> float:
        return self.goal.connection.grant_delay_seconds if self.goal.connection else 0

    @cached_property
    def saved(self) -> Ledger:
        """The ledger of the cluster which is reached, or else of the last one that was."""
        ledgers = self.ledgers or {}
        cluster_id = self.reading.cluster_id or self.connection_status.get("clusterId")
        if not cluster_id:
            cluster_id = max(ledgers, key=lambda one: len(ledgers[one].holders), default="")
        return ledgers.get(cluster_id) or Ledger(self.goal.key.name, cluster_id)

    @cached_property
    def ledger(self) -> Ledger:
        """All that is ours there: the saved ledger, with any rows that are to be put back or taken over."""
        ledger = self.saved
        if self.applies and ledger.cluster_id in self.remembered:
            ledger = ledger.merged(self.remembered[ledger.cluster_id])
        if self.ledger_to_take_over and not self.ledger_is_lost:
            ledger = ledger.merged(self.ledger_to_take_over)
        return ledger

    @property
    def other_ledgers(self) -> list[Ledger]:
        return [ledger for _, ledger in sorted((self.ledgers or {}).items()) if ledger is not self.saved]

    @cached_property
    def ledger_to_take_over(self) -> Ledger | None:
        """The ledger of an id that this cluster had before."""
        if self.unconnected or not self.applies:
            return None
        connection = self.goal.of(self.goal.key).stored
        cluster_id = connection and connection.take_over_ledger
        # The status has a new id at once, but names the new ledger only when that is saved.
        if not cluster_id and self.connection_status.get("ledger") == ledger_name(self.goal.key.name, _PLACEHOLDER_ID):
            cluster_id = _PLACEHOLDER_ID
        return next((ledger for ledger in self.other_ledgers if ledger.cluster_id == cluster_id), None)

    @cached_property
    def ledger_is_lost(self) -> bool:
        """Whether it is missing, in whole or in part, and must be rebuilt from the objects."""
        saved = self.saved
        vanished = not saved.shards and self.connection_status.get("ledger") == saved.name
        return (vanished or saved.incomplete) and saved.cluster_id not in self.remembered

    def is_unmanaged(self, entry: Entry) -> bool:
        return entry in self.reading.present and entry not in self.ledger.holders

    @property
    def ledger_lacks_rows(self) -> bool:
        """Whether some entries are ours without a row to say so, until the next save."""
        return self.ledger_is_lost or self.ledger is not self.saved
