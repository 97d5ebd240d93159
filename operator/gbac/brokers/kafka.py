"""ACLs over the Kafka protocol."""

import asyncio
import functools
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from kafka import errors
from kafka.protocol.admin import CreateAclsRequest, DeleteAclsRequest, DescribeAclsRequest
from kafka.protocol.metadata import ApiVersionsRequest, MetadataRequest

from gbac.brokers.base import Broker, BrokerError, Secrets, Settings, refusal
from gbac.brokers.credentials import login_of
from gbac.brokers.kafka_connection import KafkaConnection
from gbac.policy.entries import Acl, Operation, PatternType, Permission, ResourceType
from gbac.resources.connection import KafkaTarget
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
_SOFTWARE = {"client_software_name": "gbac-operator", "client_software_version": "1"}
_NO_ID_YET = "redpanda.initializing"
_METADATA_VERSION_WITH_RANGES = 32  # 4.4-IV1. A cluster reaches it only once every broker is 4.4 or later.
_FEW_PRINCIPALS = 16  # beyond that, one whole listing is cheaper than one for each


class KafkaBroker(Broker):
    async def connect(self, target: KafkaTarget, secrets: Secrets) -> None:
        self._connection = await KafkaConnection.open(target, secrets)
        self.opened.push_async_callback(self._connection.close)
        given = (await self._connection.send(MetadataRequest(topics=[], min_version=2))).cluster_id
        self.cluster_id = "" if given in (None, _NO_ID_YET) else given
        self.login = await login_of(target, secrets)
        # Kafka compares hosts as text, so another spelling of an address is another entry.
        self.services = {"acls": KafkaAcls(self._connection, host=str)}

    async def inspect(self, enforce: Oidc | None = None) -> Settings:
        caveat = "Apache Kafka stores Group: ACLs, but enforces them only with a group-aware authorizer"
        try:
            features = (await self._connection.send(ApiVersionsRequest(**_SOFTWARE))).finalized_features or ()
        except BrokerError as error:
            return Settings(caveat=caveat, unread=error.problem)
        version = next((one.max_version_level for one in features if one.name == "metadata.version"), 0)
        return Settings(caveat=caveat, enforces_ranges=version >= _METADATA_VERSION_WITH_RANGES)

    async def topics(self) -> set[str]:
        metadata = await self._connection.send(MetadataRequest(topics=None, min_version=1))
        return {topic.name for topic in metadata.topics}

    @property
    def connected(self) -> bool:
        return self._connection.connected and bool(self.cluster_id)


class KafkaAcls:
    # With 50,000 entries stored, Kafka spends about 12 ms on each delete.
    batch_sizes: Mapping[str, int] = {"create": 1000, "delete": 100}

    def __init__(self, connection: KafkaConnection, host: Callable[[str], str]) -> None:
        self._connection = connection
        self._host = functools.cache(host)

    async def read(self, near: Collection[Acl] | None = None) -> set[Acl]:
        principals = {acl.principal for acl in near or ()}
        filters: Collection[str | None] = principals if 0 < len(principals) <= _FEW_PRINCIPALS else [None]
        found, *more = [await self._list(principal) for principal in filters]
        found.update(*more)
        return found

    async def candidates(self, wanted: AclFilter) -> set[Acl]:
        permission = _CODES[wanted.permission] if wanted.permission else _ANY
        return await self._list(wanted.principal, _CODES[wanted.resource_type], wanted.name, permission)

    async def _list(
        self, principal: str | None, kind: int = _ANY, name: str | None = None, permission: int = _ANY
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
        (response,) = await self._send(request, lambda answer: [answer])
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
        results = await self._send(CreateAclsRequest(creations=creations, min_version=1), lambda it: it.results)
        return {acl: why for acl, result in zip(acls, results, strict=True) if (why := _refusal(result))}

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
        results = await self._send(DeleteAclsRequest(filters=filters, min_version=1), lambda it: it.filter_results)
        return {
            acl: why
            for acl, result in zip(acls, results, strict=True)
            for part in (result, *result.matching_acls)
            if (why := _refusal(part))
        }

    async def _send(self, request: Any, results_of: Callable[[Any], Sequence[Any]]) -> Sequence[Any]:
        """A broker that is too busy has not acted on the request, so it can be sent again."""
        for pause in (0, *_BUSY_PAUSES):
            await asyncio.sleep(pause)
            results = results_of(await self._connection.send(request))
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
        raise BrokerError("BrokerFailed", f"the broker answered {error.message}{words}; see its log")
    return refusal(result.error_message or error.message)
