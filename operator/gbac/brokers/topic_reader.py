"""Reads a topic up to its present end. It joins no consumer group, so it needs only Read on the topic."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, Iterator
from typing import Any

from kafka import errors
from kafka.protocol.consumer import FetchRequest, ListOffsetsRequest
from kafka.protocol.metadata import MetadataRequest
from kafka.record import MemoryRecords

from gbac.brokers.base import BrokerError, Secrets
from gbac.brokers.kafka_connection import AUDIT_QUEUE_FULL, KafkaConnection, address_of
from gbac.resources.connection import KafkaTarget

Value = tuple[int, int, bytes]  # after its partition and offset
_EARLIEST, _LATEST = -2, -1
_FETCH_BYTES = 4 * 2**20
_BY_NAME = 12  # later versions of a fetch name the topic by its id
_MOST_EMPTY_FETCHES = 20


class NoSuchTopic(BrokerError):
    pass


def values(target: KafkaTarget, secrets: Secrets, topic: str) -> Iterator[Value]:
    """The value of each record, for a caller that has no event loop."""
    with asyncio.Runner() as runner:
        batches = _batches(target, secrets, topic)

        async def following() -> list[Value] | None:
            return await anext(batches, None)

        try:
            while (batch := runner.run(following())) is not None:
                yield from batch
        finally:
            runner.run(batches.aclose())


async def _batches(target: KafkaTarget, secrets: Secrets, topic: str) -> AsyncGenerator[list[Value]]:
    async with contextlib.AsyncExitStack() as opened:

        async def connect(addresses: list[str]) -> KafkaConnection:
            connection = await KafkaConnection.open(target, secrets, addresses)
            opened.push_async_callback(connection.close)
            return connection

        wanted = [MetadataRequest.MetadataRequestTopic(name=topic)]
        request = MetadataRequest(topics=wanted, allow_auto_topic_creation=False, min_version=4)
        metadata = await (await connect(target.brokers)).send(request)
        partitions = _checked(metadata.topics[0], topic).partitions
        nodes, leaders = {node.node_id: node for node in metadata.brokers}, {}
        for leader in {partition.leader_id for partition in partitions}:
            if not (node := nodes.get(leader)):
                raise BrokerError("BrokerFailed", f"a partition of {topic} has no leader; try again")
            leaders[leader] = await connect([address_of(node)])
        readers = [_Partition(leaders[it.leader_id], topic, it.partition_index) for it in partitions]
        # All ends come first, as the broker may well log our own reading.
        ends = [await reader.offset(_LATEST) for reader in readers]
        for reader, end in zip(readers, ends, strict=True):
            position, empty_fetches = await reader.offset(_EARLIEST), 0
            while position < end:
                batch, reached = await reader.fetch(position, end)
                empty_fetches = 0 if reached > position else empty_fetches + 1
                position = reached
                if empty_fetches == _MOST_EMPTY_FETCHES:
                    raise BrokerError("BrokerFailed", f"the broker sends no more of {topic}; try again")
                yield batch


class _Partition:
    def __init__(self, leader: KafkaConnection, topic: str, index: int) -> None:
        self._leader, self._topic, self._index = leader, topic, index

    async def offset(self, which: int) -> int:
        topic = ListOffsetsRequest.ListOffsetsTopic
        asked = topic(
            name=self._topic, partitions=[topic.ListOffsetsPartition(partition_index=self._index, timestamp=which)]
        )
        response = await self._leader.send(ListOffsetsRequest(replica_id=-1, topics=[asked], min_version=1))
        return int(_checked(response.topics[0].partitions[0], self._topic).offset)

    async def fetch(self, position: int, end: int) -> tuple[list[Value], int]:
        """Some values from `position` on, and the position after them."""
        topic = FetchRequest.FetchTopic
        part = topic.FetchPartition(partition=self._index, fetch_offset=position, partition_max_bytes=_FETCH_BYTES)
        asked = [topic(topic=self._topic, partitions=[part])]
        request = FetchRequest(max_wait_ms=500, min_bytes=1, topics=asked, min_version=4, max_version=_BY_NAME)
        found: list[Value] = []
        response = _checked(await self._leader.send(request), self._topic)
        answers = [partition for one in response.responses for partition in one.partitions]
        for answer in answers:
            if answer.error_code == errors.UnknownError.errno:
                cause = "Redpanda does that when its Enterprise license or trial has ended, to rpk too"
                raise BrokerError("LicenseLapsed", f"the broker sends nothing of {self._topic}. {cause}; add a license")
            if answer.error_code == errors.OffsetOutOfRangeError.errno:  # retention has just removed it
                return found, max(position, await self.offset(_EARLIEST))
            batches = MemoryRecords(_checked(answer, self._topic).records or b"")
            try:
                while batch := batches.next_batch():
                    if not batch.is_control_batch:
                        records = (it for it in batch if position <= it.offset < end)
                        found += [(self._index, it.offset, it.value or b"") for it in records]
                    position = max(position, batch.last_offset + 1)
            except errors.KafkaError as error:  # such as a compression whose library is not installed
                raise BrokerError("BrokerFailed", f"a record of {self._topic} cannot be decoded ({error})") from None
        return found, position


def _checked(part: Any, topic: str) -> Any:
    """The part of an answer, unless it has an error code. That is raised, with its remedy."""
    error = errors.for_code(part.error_code)
    if error is errors.NoError:
        return part
    if error is errors.TopicAuthorizationFailedError:
        raise BrokerError("NotAuthorized", f"the connection's user may not read {topic}; allow it Read on that topic")
    if error is errors.UnknownTopicOrPartitionError:
        raise NoSuchTopic("BrokerFailed", f"the broker has no topic {topic}")
    if error is errors.BrokerNotAvailableError:
        raise BrokerError("BrokerFailed", f"the broker does not serve {topic} now. {AUDIT_QUEUE_FULL}")
    raise BrokerError("BrokerFailed", f"the broker answered {error.message} about {topic}; try again")
