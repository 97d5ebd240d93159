"""Redpanda Cloud, through its Data Plane API. It has no batch call, so a batch here is the requests in flight."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar
from urllib.parse import quote

from gbac.brokers.base import Broker, BrokerError, Secrets, refusal
from gbac.brokers.credentials import Login, tls_context, token_login
from gbac.brokers.http import Api, Reply
from gbac.brokers.roles import RoleEntry, Roles, all_entries, for_each_role, role_is_absent
from gbac.brokers.spelling import Spelling
from gbac.identity.urls import is_private
from gbac.policy.entries import OPERATIONS, REGISTRY_TYPES, ROLE, Acl, BrokerRole, Member, ResourceType
from gbac.resources.connection import CloudTarget
from gbac.sync.filters import AclFilter
from gbac.text import quoted

_In = TypeVar("_In")
_Out = TypeVar("_Out")
_IN_FLIGHT = 8
_AUDIENCE = "cloudv2-production.redpanda.cloud"
_SPELLING = Spelling(
    ("principal", None),
    ("permission_type", "PERMISSION_TYPE_"),
    ("operation", "OPERATION_"),
    ("resource_type", "RESOURCE_TYPE_"),
    ("resource_pattern_type", "RESOURCE_PATTERN_TYPE_"),
    ("resource_name", None),
    ("host", None),
)


class CloudBroker(Broker):
    async def connect(self, target: CloudTarget, secrets: Secrets) -> None:
        login = token_login(secrets, target.secret_name, target.token_url, {"audience": _AUDIENCE}, in_form=True)
        url = target.data_plane_url or await _find_data_plane(
            self._api(target.control_plane_url, login, target), target
        )
        self._data_plane = api = self._api(url, login, target)
        self.cluster_id = target.cluster_id
        self.services = {
            "acls": CloudAcls(api, [kind for kind in OPERATIONS if kind not in REGISTRY_TYPES]),
            "roles": CloudRoles(api),
            "registry": CloudAcls(api, REGISTRY_TYPES),
        }

    async def topics(self) -> set[str]:
        if (names := await _pages(self._data_plane, "/v1/topics", "topics", "name")) is None:
            return await super().topics()
        return names

    def _api(self, url: str, login: Login, target: CloudTarget) -> Api:
        api = Api([url], login, tls_context(None, {}), target.allow_plain_http, proxied=True)
        self.opened.push_async_callback(api.close)
        return api


async def _find_data_plane(control_plane: Api, target: CloudTarget) -> str:
    reply = await control_plane.read(f"/v1/clusters/{target.cluster_id}")
    if reply.status == 404:
        raise BrokerError("ClusterNotFound", f"{reply.origin} has no cluster {target.cluster_id}; check clusterId")
    with reply.reading() as body:
        url = str((body["cluster"].get("dataplane_api") or {}).get("url") or "")
    if not url or not (target.allow_plain_http or is_private(url)):
        raise BrokerError(
            "ClusterNotFound", "the cluster has no HTTPS Data Plane URL; let it start, or set dataPlaneUrl"
        )
    return url


async def _each(call: Callable[[_In], Awaitable[_Out]], items: Iterable[_In]) -> list[_Out]:
    """Make the calls a few at a time. If one fails, those beside it still finish before that is raised."""
    results: list[_Out] = []
    items = list(items)
    for start in range(0, len(items), _IN_FLIGHT):
        calls = [asyncio.ensure_future(call(item)) for item in items[start : start + _IN_FLIGHT]]
        await asyncio.gather(*calls, return_exceptions=True)
        results += [done.result() for done in calls]
    return results


class CloudAcls:
    batch_sizes: Mapping[str, int] = {"create": _IN_FLIGHT, "delete": _IN_FLIGHT}

    def __init__(self, api: Api, types: Sequence[ResourceType]) -> None:
        self._api = api
        self._types = types

    async def read(self, near: Collection[Acl] | None = None) -> set[Acl]:
        # Always by type: a listing of any type leaves out the registry's ACLs without a word when it is unavailable.
        filters = {(acl.resource_type, acl.principal) for acl in near or ()}
        if near is None or len(filters) > len(self._types):
            filters = {(kind, "") for kind in ({kind for kind, _ in filters} or self._types)}
        return set().union(*await _each(lambda one: self._list(resource_type=one[0], principal=one[1]), filters))

    async def candidates(self, wanted: AclFilter) -> set[Acl]:
        # The registry's side takes MATCH for any pattern with exactly this name, and would leave out the prefixes.
        name = None if wanted.resource_type in REGISTRY_TYPES else wanted.name
        return await self._list(**wanted._replace(name=name)._asdict(), pattern=name and "match")

    async def _list(self, **fields: str | None) -> set[Acl]:
        query = {f"filter.{key}": value for key, value in _SPELLING.query(**fields).items()}
        reply = await self._api.read("/v1/acls", query)
        if reply.code == "FAILED_PRECONDITION":
            message = "this cluster offers no Schema Registry ACLs; remove the subject and registry rules"
            raise BrokerError("Unsupported", message, refused=True)
        with reply.reading() as body:
            rows = (resource | row for resource in body["resources"] for row in resource["acls"])
            return {acl for row in rows if (acl := _SPELLING.decode(row))}

    async def create(self, acls: Sequence[Acl]) -> dict[Acl, BrokerError]:
        return await self._write(self._create, acls)

    async def delete(self, acls: Sequence[Acl]) -> dict[Acl, BrokerError]:
        return await self._write(self._delete, acls)

    async def _write(
        self, call: Callable[[Acl], Awaitable[BrokerError | None]], acls: Sequence[Acl]
    ) -> dict[Acl, BrokerError]:
        return {acl: error for acl, error in zip(acls, await _each(call, acls), strict=True) if error}

    async def _create(self, acl: Acl) -> BrokerError | None:
        reply = await self._api.write("POST", "/v1/acls", _SPELLING.encode(acl))
        return None if reply.ok else reply.error

    async def _delete(self, acl: Acl) -> BrokerError | None:
        if not acl.name:
            return refusal("Cloud would read the empty name as every name; delete this ACL by hand")
        query = {f"filter.{name}": value for name, value in _SPELLING.encode(acl).items()}
        reply = await self._api.write("DELETE", "/v1/acls", query=query)
        if not reply.ok:
            return reply.error
        with reply.reading() as body:
            errors = [match["error"] for match in body["matching_acls"] if (match.get("error") or {}).get("code")]
        return Reply(reply.origin, 500, errors[0]).error if errors else None


class CloudRoles(Roles):
    batch_sizes: Mapping[str, int] = {"create": 2 * _IN_FLIGHT, "delete": 2 * _IN_FLIGHT}

    async def read(self, near: Collection[RoleEntry] | None = None) -> set[RoleEntry]:
        names = await self._names() if near is None else {entry.role.removeprefix(ROLE) for entry in near}
        return all_entries(await for_each_role(self._role, sorted(names), _IN_FLIGHT))

    async def _names(self) -> set[str]:
        if (names := await _pages(self._api, "/v1/roles", "roles", "name")) is None:
            raise BrokerError("Unsupported", "this cluster has no roles; use BYOC or Dedicated", refused=True)
        return names

    async def _role(self, name: str) -> set[RoleEntry]:
        members = await _pages(self._api, f"{_path(name)}/members", "members", "principal", role=name)
        if members is not None:
            return {BrokerRole(ROLE + name), *(Member(ROLE + name, one) for one in members)}
        if "%" in name and name in await self._names():
            raise _misread(name)
        return set()

    async def _change_role(self, name: str, *, adding: bool) -> Reply:
        if adding:
            return await self._api.write("POST", "/v1/roles", {"name": name})
        return await self._api.write("DELETE", await self._checked_path(name), query={"delete_acls": "false"})

    async def _change_members(self, name: str, principals: list[str], *, adding: bool) -> Reply:
        body = {"create": False, "add" if adding else "remove": [{"principal": one} for one in principals]}
        return await self._api.write("PUT", await self._checked_path(name), body)

    async def _checked_path(self, name: str) -> str:
        """A role's path. A proxy could undo our escaping, so a read must first show that it reaches this role."""
        if "%" in name:
            await self._role(name)
        return _path(name)


async def _pages(api: Api, path: str, key: str, field: str, role: str = "") -> set[str] | None:
    """One field of every item on every page, or None if there is no such list."""
    found: set[str] = set()
    tokens = [""]
    while True:
        reply = await api.read(path, {"page_size": "1000", "page_token": tokens[-1]})
        if role_is_absent(reply) or (reply.code == "UNIMPLEMENTED" and not role):
            return None
        with reply.reading() as body:
            if "%" in role and body["role_name"] != role:
                raise _misread(role)
            found.update(item[field] for item in body[key])
            token: Any = body["next_page_token"]
        if not token:
            return found
        if token in tokens:
            raise BrokerError("BrokerFailed", f"{reply.origin} gives the same page again, so the list is not whole")
        tokens.append(token)


def _path(role: str) -> str:
    # Cloud's gateway decodes a path twice, so that `team%2541` reaches teamA, unless an ordinary character is escaped.
    if "%" in role:
        return "/v1/roles/" + "".join(f"%{byte:02X}" for byte in role.encode())
    return "/v1/roles/" + quote(role, safe="").replace(".", "%2E")


def _misread(role: str) -> BrokerError:
    message = f"Redpanda Cloud takes {quoted(role)} for another role's name; use a name without %"
    return BrokerError("WriteRefused", message, refused=True)
