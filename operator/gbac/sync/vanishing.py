"""Entries that go again each time that the operator creates them, as when another writer fights it."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from gbac.policy.entries import Entry, tally
from gbac.resources.problems import Problem

_TIMES = 3
# The other writer has a period of its own, so an entry may well outlast a resync or two in between.
_QUIET_RESYNCS = 3
_CAUSES = (
    "Another program may manage the same ACLs, such as Strimzi's User Operator, Terraform, a shadow link or a second "
    "gbac-operator: tell it to leave these alone. Or the broker lists them under another name, as Confluent Cloud "
    "lists User:sa-... under a number"
)


@dataclass(frozen=True)
class Run:
    """How often in a row one entry has gone, and when it last did."""

    times: int
    last: float


Runs = Mapping[Entry, Run]


def extended(runs: Runs, gone: Iterable[Entry], now: float) -> Runs:
    longer = {entry: Run(runs[entry].times + 1 if entry in runs else 1, now) for entry in gone}
    return {**runs, **longer} if longer else runs


def unbroken(runs: Runs, stayed: Collection[Entry], now: float, resync_seconds: float) -> Runs:
    """Without the runs of those entries in a listing that last went some resyncs ago."""
    long_ago = now - _QUIET_RESYNCS * resync_seconds
    return {entry: run for entry, run in runs.items() if entry not in stayed or run.last > long_ago}


def notice(runs: Runs, wanted: Collection[Entry]) -> Problem | None:
    if not (entries := [entry for entry, run in runs.items() if run.times >= _TIMES and entry in wanted]):
        return None
    found = f"{tally(entries)} went missing {_TIMES} times in a row, though the operator wrote each again"
    return Problem("EntriesVanish", f"{found}, such as: {min(entries)}. {_CAUSES}")
