"""The flags that name an audit log, and the reading of it."""

import dataclasses
import itertools
import re
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated

from gbac.audit import reader, records
from gbac.audit.events import TOPIC
from gbac.audit.log import Log
from gbac.cli.options import flag
from gbac.cli.output import Provenance
from gbac.cli.progress import progress
from gbac.cli.sources.flags import Sources
from gbac.cli.sources.loaded import Loaded, Reach
from gbac.resources.connection import ClusterConnection
from gbac.resources.loading import load_connection
from gbac.resources.models import parse_moment
from gbac.text import InputError, counted, name_of, printable

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_TIME = "a moment such as 2027-01-15T18:00:00Z, or a time ago such as 12h or 7d"


@dataclasses.dataclass(frozen=True)
class LogOptions:
    log: Annotated[
        list[Path] | None, flag("FILE", "The audit log: a file, gzipped or not, or - for standard input. Repeatable.")
    ] = None
    since: Annotated[str | None, flag("TIME", f"Leave out the events before this: {_TIME}.")] = None
    until: Annotated[str | None, flag("TIME", "Leave out the events after this.")] = None

    def with_policy(self, sources: Sources, *, needed: bool = True) -> tuple[Log, Loaded]:
        """Read the log and the policy. Without --log, the log comes from the broker.

        A policy that is not `needed` is read only if a flag names one.
        """
        self._period()  # a typo should not wait for the policy
        local = bool(sources.places or sources.state)
        if not (needed or local or sources.broker):
            loaded = sources.empty()
        elif local and not (self.log or sources.broker):
            # The connection only leads to the log. The broker's ACLs would bring back those that the files remove.
            loaded = sources.files_only().load()
        else:
            loaded = sources.load()
        return self.read_files(loaded) or self._read(_on_broker(sources, loaded), loaded), loaded

    def read_files(self, provenance: Provenance) -> Log | None:
        """What --log names, if anything. The files become sources, and records that were skipped become warnings."""
        if not self.log:
            return None
        paths = list({path.resolve(): path for path in self.log}.values())
        provenance.sources += (f"the audit log in {name_of(path)}" for path in paths)
        return self._read(itertools.chain.from_iterable(map(records.in_file, paths)), provenance)

    def _read(self, found: Iterable[records.Record], provenance: Provenance) -> Log:
        with progress("Reading the audit log", found) as counting:
            log = reader.read(counting, *self._period())
        faults = []
        for reason, (places, number) in log.skipped.items():
            where = ", ".join(dict.fromkeys(places)) + (" and more" if number > len(places) else "")
            faults.append(f"{where}: skipped {counted(number, 'record')}: {reason}")
        if faults and not (log.events or log.outside):
            remedy = "no audit event could be read; give what `rpk topic consume _redpanda.audit_log` prints"
            raise InputError("\n".join([*faults, remedy]))
        for fault in faults:
            provenance.warn(fault)
        for unit in sorted(log.other_units):
            provenance.warn(
                f"the audit log has times that look to be in {unit} since 1970, and gbac reads them so; "
                "the broker writes milliseconds, so something has rewritten its events"
            )
        if not log.events:
            why = "between --since and --until" if log.outside else "at all; check that audit_enabled is on"
            provenance.warn(f"the audit log has no event {why}")
        return log

    def _period(self) -> tuple[float, float]:
        since = 0 if self.since is None else _milliseconds("--since", self.since)
        until = float("inf") if self.until is None else _milliseconds("--until", self.until)
        if since > until:
            raise InputError("--since is later than --until; swap them")
        return since, until


def _milliseconds(option: str, text: str) -> float:
    if re.fullmatch(r"([0-9]{1,9}[smhd])+", text):
        seconds_ago = sum(int(count) * _SECONDS[unit] for count, unit in re.findall(r"(\d+)(\w)", text))
        return 1000 * (time.time() - seconds_ago)
    try:
        return round(1000 * parse_moment(text))
    except ValueError:
        raise InputError(f"{option}: write {_TIME}; a moment needs its time zone") from None


def _on_broker(sources: Sources, loaded: Loaded) -> Iterator[records.Record]:
    from gbac.brokers import topic_reader
    from gbac.brokers.base import BrokerError

    instead = f"save what `rpk topic consume {TOPIC} -o :end` prints, and give it with --log FILE"
    connection, secrets = _reach(sources, loaded)
    assert isinstance(connection.spec, ClusterConnection)
    if not (target := connection.spec.redpanda or connection.spec.kafka):
        raise InputError(f"a cloud connection has no Kafka address to read the audit log from; {instead}")
    loaded.sources.append("the audit log on the broker")
    try:
        for partition, offset, value in topic_reader.values(target, secrets, TOPIC):
            yield f"{TOPIC}/{partition}", offset, value
    except topic_reader.NoSuchTopic as error:
        raise InputError(f"{error}; turn on audit_enabled, which needs Redpanda Enterprise") from None
    except BrokerError as error:
        rpk_fails_too = error.reason in ("LicenseLapsed", "BrokerFailed")
        way_round = "" if rpk_fails_too else f". Or {instead}"
        raise InputError(f"the audit log cannot be read: {printable(str(error))}{way_round}") from None


def _reach(sources: Sources, loaded: Loaded) -> Reach:
    """The connection that leads to the log, with its Secrets."""
    if sources.connection_file:
        return load_connection(sources.connection_file, loaded.declared.connection_key.name)
    try:
        where = sources.kube()
    except InputError:
        ways = "a saved one with --log FILE, or its broker with --connection-file FILE or --kubeconfig FILE"
        raise InputError(f"there is no kubeconfig, and so no way to the audit log; give {ways}") from None
    import asyncio

    from gbac.cli.sources import context

    reach = asyncio.run(context.read(loaded, where, objects=False, broker=True))
    assert reach
    return reach
