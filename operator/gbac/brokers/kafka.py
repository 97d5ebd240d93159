"""ACLs over the Kafka protocol."""

import asyncio
import functools
import sys
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from kafka import errors
from kafka.protocol.admin import CreateAclsRequest, DeleteAclsRequest, DescribeAclsRequest, DescribeConfigsRequest
from kafka.protocol.metadata import MetadataRequest

from gbac.brokers.base import Broker, BrokerError, Secrets, Settings, refusal
from gbac.brokers.credentials import login_of
from gbac.brokers.kafka_cluster import KafkaCluster
from gbac.brokers.kafka_connection import AUDIT_QUEUE_FULL, KafkaConnection
from gbac.policy.entries import Acl, Operation, PatternType, Permission, ResourceType
from gbac.resources.connection import ApacheKafkaTarget, KafkaTarget
from gbac.resources.oidc import Oidc
from gbac.sync.filters import AclFilter
from gbac.text import printable

_ANY, _MATCH = 1, 2
_TYPES: dict[int, ResourceType] = {2: "topic", 3: "group", 4: "cluster", 5: "transactionalId"}
_PATTERNS: dict[int, PatternType] = {3: "literal", 4: "prefixed"}
_PERMISSIONS: dict[int, Permission] = {2: "deny", 3: "allow"}
_OPERATIONS: dict[int, Operation] = {
    2: "All",
    3: "Read",
    4: "Write",
    5: "Create",
    6: "Delete",
    7: "Alter",
    8: "Describe",
    9: "ClusterAction",
    10: "DescribeConfigs",
    11: "AlterConfigs",
    12: "IdempotentWrite",
}
_CODES: dict[str, int] = {
    name: code for names in (_TYPES, _PATTERNS, _PERMISSIONS, _OPERATIONS) for code, name in names.items()
}
_REFUSALS = (
    errors.InvalidRequestError,
    errors.InvalidConfigurationError,
    errors.PolicyViolationError,
    errors.UnsupportedVersionError,
)
# Redpanda gives the first when its audit queue is full, which it empties twice a second.
_BUSY = (errors.BrokerNotAvailableError.errno, errors.ThrottlingQuotaExceededError.errno)
_BUSY_PAUSES = (0.25, 0.5, 1)
_BROKER_CONFIG = 4
_AUTHORIZER = "authorizer.class.name"
_CONFIRM_SECONDS = 2  # how long a broker may take to show a write that it accepted
_METADATA_VERSION_WITH_RANGES = 32  # 4.4-IV1. A cluster reaches it only once every broker is 4.4 or later.
_FEW_PRINCIPALS = 16  # beyond that, one whole listing is cheaper than one for each


class KafkaBroker(Broker):
    async def connect(self, target: KafkaTarget, secrets: Secrets) -> None:
        self._cluster = await KafkaCluster.open(target, secrets)
        self.opened.push_async_callback(self._cluster.close)
        self.cluster_id = self._cluster.id
        self.login = await login_of(target, secrets)
        self._superusers = sorted(target.superuser_names) if isinstance(target, ApacheKafkaTarget) else []
        self._authorizer: tuple[KafkaConnection | None, str] = None, ""
        # Kafka compares hosts as text, so another spelling of an address is another entry.
        self.services = {"acls": KafkaAcls(self._cluster, host=str)}

    async def inspect(self, enforce: Oidc | None = None) -> Settings:
        caveat = "Apache Kafka stores Group: ACLs, but enforces them only with a group-aware authorizer"
        try:
            async with self._cluster.broker(reads_copy=False) as connection:
                features = (await connection.features()).finalized_features or ()
                authorizer = await self._authorizer_of(connection)
        except BrokerError as error:
            return Settings(caveat=caveat, unread=error.problem)
        version = next((one.max_version_level for one in features if one.name == "metadata.version"), 0)
        return Settings(
            superusers=self._superusers or None,
            caveat=caveat,
            enforces_ranges=version >= _METADATA_VERSION_WITH_RANGES,
            authorizer=authorizer,
        )

    async def _authorizer_of(self, connection: KafkaConnection) -> str:
        """The broker's `authorizer.class.name`, or nothing if it does not tell. Only a restart can change it."""
        asked, name = self._authorizer
        if name and asked is connection:
            return name
        # A broker describes only its own settings, and does not say which of the nodes it is.
        nodes = (await connection.metadata()).brokers
        resources = [
            DescribeConfigsRequest.DescribeConfigsResource(
                resource_type=_BROKER_CONFIG,
                resource_name=str(node.node_id),
                configuration_keys=[_AUTHORIZER],
            )
            for node in nodes
        ]
        results = (await connection.send(DescribeConfigsRequest(resources=resources))).results
        configs = (config for result in results for config in result.configs)
        name = next((config.value for config in configs if config.name == _AUTHORIZER and config.value), "")
        self._authorizer = connection, name
        return name

    async def topics(self) -> set[str]:
        async with self._cluster.broker(reads_copy=True) as connection:
            metadata = await connection.send(MetadataRequest(topics=None, min_version=1))
        return {topic.name for topic in metadata.topics}

    @property
    def connected(self) -> bool:
        return self._cluster.connected and bool(self.cluster_id)


class _LastWrite:
    """Notices a broker that accepts writes, and then does not show them."""

    def __init__(self) -> None:
        self._expected: dict[Acl, bool] = {}  # whether each ACL should be present
        self._unshown_since: float | None = None

    def accepted(self, acls: Iterable[Acl], *, present: bool) -> None:
        self._expected = dict.fromkeys(acls, present)

    def is_overdue(self, near: Collection[Acl] | None, found: set[Acl]) -> bool:
        """Given what a read found: whether reads have lacked the write for too long. It says so once."""
        covered = self._expected.keys() if near is None else self._expected.keys() & near
        if not covered:
            return False
        if all((acl in found) == self._expected[acl] for acl in covered):
            self._expected, self._unshown_since = {}, None
            return False
        self._unshown_since = self._unshown_since or time.monotonic()
        if time.monotonic() - self._unshown_since < _CONFIRM_SECONDS:
            return False
        self._expected, self._unshown_since = {}, None
        return True


class KafkaAcls:
    # With 50,000 entries stored, Kafka spends about 12 ms on each delete.
    batch_sizes: Mapping[str, int] = {"create": 1000, "delete": 100}

    def __init__(self, cluster: KafkaCluster, host: Callable[[str], str]) -> None:
        self._cluster = cluster
        self._host = functools.cache(host)
        self._last_write = _LastWrite()

    async def read(self, near: Collection[Acl] | None = None) -> set[Acl]:
        principals = {acl.principal for acl in near or ()}
        filters: Collection[str | None] = principals if 0 < len(principals) <= _FEW_PRINCIPALS else [None]
        async with self._cluster.broker(reads_copy=True) as connection:
            found, *more = [await self._list(connection, principal) for principal in filters]
        found.update(*more)
        if self._last_write.is_overdue(near, found):
            await self._cluster.leave(connection)
        return found

    async def candidates(self, wanted: AclFilter) -> set[Acl]:
        permission = _CODES[wanted.permission] if wanted.permission else _ANY
        async with self._cluster.broker(reads_copy=True) as connection:
            return await self._list(connection, wanted.principal, _CODES[wanted.resource_type], wanted.name, permission)

    async def _list(
        self,
        connection: KafkaConnection,
        principal: str | None,
        kind: int = _ANY,
        name: str | None = None,
        permission: int = _ANY,
    ) -> set[Acl]:
        request = DescribeAclsRequest(
            resource_type_filter=kind,
            resource_name_filter=name or None,
            pattern_type_filter=_MATCH if name else _ANY,
            principal_filter=principal,
            host_filter=None,
            operation=_ANY,
            permission_type=permission,
            min_version=1,  # version 0 has no prefixes
        )
        (response,) = await _send(connection, request, lambda answer: [answer])
        if error := _refusal(response):
            raise error
        resources = response.resources  # emptied as it is read, since it takes three times the memory of the result
        # What is left out, such as delegation tokens, bears on no decision that we make.
        return {
            Acl(
                sys.intern(acl.principal),
                _PERMISSIONS[acl.permission_type],
                _OPERATIONS[acl.operation],
                _TYPES[resource.resource_type],
                _PATTERNS[resource.pattern_type],
                sys.intern(resource.resource_name),
                self._host(acl.host),
            )
            for resource in (resources.pop() for _ in range(len(resources)))
            for acl in resource.acls
            if resource.resource_type in _TYPES and acl.operation in _OPERATIONS
        }

    async def create(self, acls: Sequence[Acl]) -> dict[Acl, BrokerError]:
        creations = [
            CreateAclsRequest.AclCreation(
                resource_type=_CODES[acl.resource_type],
                resource_name=acl.name,
                resource_pattern_type=_CODES[acl.pattern],
                principal=acl.principal,
                host=acl.host,
                operation=_CODES[acl.operation],
                permission_type=_CODES[acl.permission],
            )
            for acl in acls
        ]
        request = CreateAclsRequest(creations=creations, min_version=1)
        async with self._cluster.broker(reads_copy=False) as connection:
            results = await _send(connection, request, lambda answer: answer.results)
            refused = {acl: why for acl, result in zip(acls, results, strict=True) if (why := _refusal(result))}
        self._last_write.accepted((acl for acl in acls if acl not in refused), present=True)
        return refused

    async def delete(self, acls: Sequence[Acl]) -> dict[Acl, BrokerError]:
        # A field left out would match everything. With all seven, a filter matches one entry at most.
        filters = [
            DeleteAclsRequest.DeleteAclsFilter(
                resource_type_filter=_CODES[acl.resource_type],
                resource_name_filter=acl.name,
                pattern_type_filter=_CODES[acl.pattern],
                principal_filter=acl.principal,
                host_filter=acl.host,
                operation=_CODES[acl.operation],
                permission_type=_CODES[acl.permission],
            )
            for acl in acls
        ]
        request = DeleteAclsRequest(filters=filters, min_version=1)
        async with self._cluster.broker(reads_copy=False) as connection:
            results = await _send(connection, request, lambda answer: answer.filter_results)
            refused = {
                acl: why
                for acl, result in zip(acls, results, strict=True)
                for part in (result, *result.matching_acls)
                if (why := _refusal(part))
            }
        self._last_write.accepted((acl for acl in acls if acl not in refused), present=False)
        return refused


async def _send(connection: KafkaConnection, request: Any, results_of: Callable[[Any], Sequence[Any]]) -> Sequence[Any]:
    """Send a request, and return its results. A broker that is too busy has not acted on it, so it is sent again."""
    for pause in (0, *_BUSY_PAUSES):
        await asyncio.sleep(pause)
        results = results_of(await connection.send(request))
        if not any(result.error_code in _BUSY for result in results):
            break
    return results


def _refusal(result: Any) -> BrokerError | None:
    """Why the broker refused one entry. An error that is not about the entry is raised."""
    error = errors.for_code(result.error_code)
    if error is errors.NoError:
        return None
    if error is errors.ClusterAuthorizationFailedError:
        raise BrokerError("NotAuthorized", "the operator's user may not manage ACLs; allow it Alter on the cluster")
    if error is errors.SecurityDisabledError:
        raise BrokerError("AuthorizerDisabled", "the broker has no authorizer; set its authorizer.class.name")
    if error not in _REFUSALS:
        words = f" ({printable(result.error_message[:300])})" if result.error_message else ""
        remedy = f". {AUDIT_QUEUE_FULL}" if error is errors.BrokerNotAvailableError else "; see its log"
        raise BrokerError("BrokerFailed", f"the broker answered {error.message}{words}{remedy}")
    return refusal(result.error_message or error.message)
