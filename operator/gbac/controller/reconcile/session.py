"""One connection's open broker, and the job that opens it."""

import time
from collections.abc import Awaitable, Callable
from dataclasses import replace

from gbac.brokers import connect
from gbac.brokers.base import Broker, BrokerError, Secrets
from gbac.controller.kube.client import Kube, KubeError
from gbac.controller.reconcile.known import Known
from gbac.resources.problems import Problem
from gbac.sync.attempts import PROGRESSING
from gbac.sync.jobs import OpenBroker
from gbac.sync.ledger import TOMBSTONE

_NO_ID = "the cluster has no id yet, so the operator cannot tell which ledger is its own, and writes nothing"


class OtherCluster(Exception):
    """The connection reaches another cluster than it did. All that was known is void."""

    def __init__(self, cluster_id: str) -> None:
        super().__init__(cluster_id)
        self.cluster_id = cluster_id


class BrokerSession:
    def __init__(self, kube: Kube, known: Known, stop_calls: Callable[[], Awaitable[None]]) -> None:
        """`stop_calls` cancels the jobs that use the broker."""
        self.broker: Broker | None = None
        self._kube, self._known, self._stop_calls = kube, known, stop_calls
        self._secrets: Secrets = {}  # that it was opened with

    async def open(self) -> None:
        """Keep the broker that is open, unless it has lost its link or a Secret has changed."""
        spec, began, problem = self._known.facts.goal.connection, time.monotonic(), None
        assert spec
        is_void = False  # whether the open broker must not be used, even if no other can be opened
        try:
            secrets = await self._kube.secrets(spec.secret_names)
            if not (self.broker and self.broker.connected and secrets == self._secrets):
                # Redpanda's HTTP APIs may work without its Kafka listener.
                is_void = secrets != self._secrets or not spec.redpanda
                await self._use(await connect.open_broker(spec, secrets))
                self._secrets = secrets
        except (BrokerError, KubeError) as error:
            problem = Problem(error.reason, str(error), waiting=True)
            if is_void or error.reason == "SecretNotFound" or not self.broker:
                await self.close()
                self._known.update(unconnected=problem)
            elif not self.broker.connected:
                self._known.update(reading=self._known.reading.not_read({"acls": problem}, time.monotonic()))
        self._known.attempted(OpenBroker, began, problem)

    async def close(self) -> None:
        broker, self.broker = self.broker, None
        if broker:
            self._known.update(unconnected=PROGRESSING)
            try:
                await self._stop_calls()
            finally:
                await broker.close()

    async def _use(self, opened: Broker) -> None:
        known = self._known
        try:
            await self.close()
            if not opened.cluster_id:
                raise BrokerError("ClusterIdUnknown", _NO_ID)
            if known.facts.saved.cluster_id not in ("", opened.cluster_id):
                raise OtherCluster(opened.cluster_id)
        except BaseException:
            await opened.close()
            raise
        self.broker = opened
        known.update(unconnected=None, reading=replace(known.reading, cluster_id=opened.cluster_id))
        recorded = (entry for entry, owners in known.facts.ledger.holders.items() if owners != (TOMBSTONE,))
        known.update(reading=known.reading.reopened(recorded))
