"""The choice of a broker to talk to, among those of one cluster.

Any broker takes ACL calls, but each answers a read from its own copy of the ACLs. A broker that is cut off from the
cluster's controller goes on doing so from a copy that no longer changes, and holds each write until its link is back.
So a broker must show that it is in touch before each call. One that cannot, or that fails a call, is left for the next.
"""

import asyncio
import random
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, Self

from kafka import errors
from kafka.protocol.admin import DescribeQuorumRequest

from gbac.brokers.base import BrokerError, Secrets
from gbac.brokers.kafka_connection import KafkaConnection, address_of
from gbac.resources.connection import KafkaTarget

_CATCH_UP_SECONDS = 5
_MOST_LEARNT = 8  # advertised addresses to keep. When the controller itself is down, each costs the time above
_NO_ID_YET = "redpanda.initializing"
# With any other reason, such as a missing permission, the next broker would say the same.
_ABOUT_ONE_BROKER = ("BrokerUnreachable", "BrokerFailed", "TlsFailed")


class KafkaCluster:
    def __init__(self, target: KafkaTarget, secrets: Secrets, connection: KafkaConnection) -> None:
        self.id = _cluster_id(connection)  # empty while the cluster has none
        self._target, self._secrets, self._connection = target, secrets, connection
        self._learnt: list[str] = []  # addresses from the brokers' metadata
        self._failed_at: dict[str, float] = {}  # by address
        self._closed = False
        self._choosing = asyncio.Lock()
        self._learn(connection.first_metadata)

    @classmethod
    async def open(cls, target: KafkaTarget, secrets: Secrets) -> Self:
        """Connect to the first of the target's brokers that answers. Its cluster is the only one that will be used."""
        return cls(target, secrets, await KafkaConnection.open(target, secrets, target.brokers))

    @property
    def connected(self) -> bool:
        """Whether a call can still succeed, on the present broker or on another."""
        return self._connection.connected or self._has_others

    @property
    def _addresses(self) -> list[str]:
        """Those that never failed come first, and then the one whose failure is the oldest."""
        known = dict.fromkeys([*self._target.brokers, *self._learnt])
        return sorted(known, key=lambda address: self._failed_at.get(address, 0))

    @property
    def _has_others(self) -> bool:
        return not self._closed and len(self._addresses) > 1

    async def close(self) -> None:
        self._closed = True
        await self._connection.close()

    @asynccontextmanager
    async def broker(self, *, reads_copy: bool) -> AsyncIterator[KafkaConnection]:
        """Gives a connection to a broker that is in touch with its controller.

        Unless the call `reads_copy`, that is not tested on a lone broker, as there is no better one to choose.
        """
        async with self._choosing:
            if reads_copy or self._has_others:
                await self._choose()
            connection = self._connection
        try:
            yield connection
        except BrokerError as error:
            if error.reason in _ABOUT_ONE_BROKER:
                await self.leave(connection)
            raise

    async def leave(self, connection: KafkaConnection) -> None:
        """Have the next call go to another broker, if there is one."""
        if self._has_others:
            self._failed_at[connection.address] = time.monotonic()
            await connection.close()

    async def _choose(self) -> None:
        """Stay with the present broker if it is in touch, and else move to the first that is. If none is, close."""
        failures: dict[str, BrokerError] = {}
        if self._connection.connected or not self._has_others:
            try:
                await self._catch_up()
                return
            except BrokerError as error:
                failures[self._connection.address] = error
                await self.leave(self._connection)
        for address in self._addresses:
            if self._closed or address in failures:
                continue
            try:
                await self._move_to(address)
                await self._catch_up()
                return
            except BrokerError as error:
                failures[address] = error
                self._failed_at[address] = time.monotonic()
                await self._connection.close()
        await self.close()
        raise next(iter(failures.values()))

    async def _move_to(self, address: str) -> None:
        """Connect to this broker, or raise if it is not of the same cluster."""
        connection = await KafkaConnection.open(self._target, self._secrets, [address])
        if _cluster_id(connection) == self.id:
            self._connection = connection
            return
        await connection.close()
        if address in self._target.brokers:
            await self.close()  # the target now means another cluster, and the caller must learn that by opening it
        raise BrokerError("BrokerUnreachable", f"{address} belongs to another cluster than before; check brokers")

    def _learn(self, metadata: Any) -> None:
        """Keep some of the addresses that the brokers advertise, to fall back on."""
        # A cluster's only broker is the one that answered, whatever address it gives itself.
        if len(metadata.brokers) > 1:
            addresses = [address_of(node) for node in metadata.brokers]
            self._learnt = random.sample(addresses, min(len(addresses), _MOST_LEARNT))

    async def _catch_up(self) -> None:
        """Wait until the present broker has all that its controller has now, or raise."""
        connection = self._connection
        seconds = _CATCH_UP_SECONDS if self._has_others else 3 * _CATCH_UP_SECONDS  # a slow broker beats none
        needed = None  # the controller's offset, which is asked for only until it is known
        deadline = None  # counted from the first answer
        pause = 0.002
        while True:
            if needed is None:
                needed = await self._controllers_offset(seconds)
            if needed is not None and await _has_applied(connection, needed, seconds):
                return
            deadline = deadline or time.monotonic() + seconds
            if time.monotonic() > deadline:
                raise _out_of_touch(connection)
            pause = min(2 * pause, 0.25)
            await asyncio.sleep(pause)

    async def _controllers_offset(self, seconds: float) -> int | None:
        """The offset of the controller's last change: 0 if the cluster does not tell, and None with no controller.

        An isolated Redpanda names no controller. A Kafka broker's metadata hides that it is cut off, but it has to
        pass DescribeQuorum on to the controller.
        """
        connection = self._connection
        metadata = await connection.metadata(seconds)
        self._learn(metadata)
        if metadata.controller_id < 0:
            return None
        if not connection.offers(DescribeQuorumRequest):
            return 0
        topic = DescribeQuorumRequest.TopicData
        log = topic(topic_name="__cluster_metadata", partitions=[topic.PartitionData(partition_index=0)])
        try:
            answer = await connection.send(DescribeQuorumRequest(topics=[log]), seconds)
        except BrokerError as error:
            raise _out_of_touch(connection) from error
        result = answer if answer.error_code else answer.topics[0].partitions[0]
        if result.error_code:  # a vendor may forbid the call
            return None if errors.for_code(result.error_code).retriable else 0
        return int(result.high_watermark) - 1


async def _has_applied(connection: KafkaConnection, offset: int, seconds: float) -> bool:
    """Whether the broker has applied that change. Kafka gives its last offset as the epoch of its features."""
    if offset <= 0:
        return True
    applied = (await connection.features(seconds)).finalized_features_epoch
    return bool(applied >= offset or applied < 0)  # below zero, it does not tell


def _cluster_id(connection: KafkaConnection) -> str:
    given = connection.first_metadata.cluster_id
    return "" if given in (None, _NO_ID_YET) else str(given)


def _out_of_touch(connection: KafkaConnection) -> BrokerError:
    cause = f"{connection.address} is not in touch with its controller, so its ACLs may be out of date"
    return BrokerError("ControllerUnreachable", f"{cause}; check the cluster's controllers, and that broker's log")
