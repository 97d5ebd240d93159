"""Self-managed Redpanda: ACLs over the Kafka protocol, roles through Admin API v2, and Schema Registry's ACLs."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from gbac.brokers import redpanda_settings
from gbac.brokers.base import BrokerError, Secrets, Settings, parsed_host
from gbac.brokers.credentials import sasl_login, tls_context
from gbac.brokers.http import Api, Reply
from gbac.brokers.kafka import KafkaAcls, KafkaBroker
from gbac.brokers.roles import RoleEntry, Roles, all_entries, for_each_role, role_is_absent
from gbac.brokers.spelling import Spelling
from gbac.policy.entries import GROUP, ROLE, USER, Acl, BrokerRole, Member
from gbac.resources.connection import KafkaTarget, RedpandaTarget
from gbac.resources.oidc import Oidc
from gbac.sync.filters import AclFilter

_SECURITY = "/redpanda.core.admin.v2.SecurityService"
_MEMBER_KINDS = {"user": USER, "group": GROUP}
_REGISTRY = Spelling(
    ("principal", None),
    ("permission", ""),
    ("operation", ""),
    ("resource_type", ""),
    ("pattern_type", ""),
    ("resource", None),
    ("host", None),
)


class RedpandaBroker(KafkaBroker):
    async def connect(self, target: KafkaTarget, secrets: Secrets) -> None:
        assert isinstance(target, RedpandaTarget)
        await super().connect(target, secrets)
        login, tls = sasl_login(target, secrets), tls_context(target.tls, secrets)
        self._admin = Api(target.admin_urls, login, tls, target.allow_plain_http)
        self.opened.push_async_callback(self._admin.close)
        self.services = {"acls": RedpandaAcls(self._cluster, parsed_host), "roles": AdminRoles(self._admin)}
        if target.schema_registry_url:
            registry = Api([target.schema_registry_url], login, tls, target.allow_plain_http)
            self.opened.push_async_callback(registry.close)
            self.services["registry"] = RegistryAcls(registry)

    async def inspect(self, enforce: Oidc | None = None) -> Settings:
        return await redpanda_settings.inspect(self._admin, enforce, has_registry="registry" in self.services)


class RedpandaAcls(KafkaAcls):
    # A request is one event in the audit log, whose queue takes 1 MiB at a time: about 1,700 ACLs.
    batch_sizes: Mapping[str, int] = {"create": 200, "delete": 100}

    async def create(self, acls: Sequence[Acl]) -> dict[Acl, BrokerError]:
        failed = await super().create(acls)
        # One ACL of a group or role gets its whole batch refused where the license or the version is lacking.
        lacking = [acl for acl, error in failed.items() if error.reason in ("LicenseLapsed", "BrokerTooOld")]
        users = [acl for acl in lacking if acl.principal.startswith(USER)]
        if users and users != lacking:  # so the users' own are sent again, alone
            return {acl: error for acl, error in failed.items() if acl not in users} | await super().create(users)
        return failed


class AdminRoles(Roles):
    """Roles through Admin API v2. Version 1 refuses groups as members, so there is no falling back to it."""

    batch_sizes: Mapping[str, int] = {"create": 100, "delete": 100}

    async def read(self, near: Collection[RoleEntry] | None = None) -> set[RoleEntry]:
        names = {entry.role.removeprefix(ROLE) for entry in near or ()}
        if len(names) == 1:
            return all_entries(await for_each_role(self._role, [*names]))
        with _of_version_2(await self._api.read(f"{_SECURITY}/ListRoles", post={})).reading() as body:
            return all_entries({role["name"]: _entries(role) for role in body["roles"]})

    async def _role(self, name: str) -> list[RoleEntry] | BrokerError:
        reply = await self._api.read(f"{_SECURITY}/GetRole", post={"name": name})
        if role_is_absent(reply):
            return []
        with _of_version_2(reply).reading() as body:
            return _entries(body["role"])

    async def _change_role(self, name: str, *, adding: bool) -> Reply:
        if adding:
            return await self._api.write("POST", f"{_SECURITY}/CreateRole", {"role": {"name": name, "members": []}})
        return await self._api.write("POST", f"{_SECURITY}/DeleteRole", {"name": name, "deleteAcls": False})

    async def _change_members(self, name: str, principals: list[str], *, adding: bool) -> Reply:
        members = []
        for principal in principals:
            kind, _, bare_name = principal.partition(":")
            members.append({kind.lower(): {"name": bare_name}})
        method = "AddRoleMembers" if adding else "RemoveRoleMembers"
        return await self._api.write("POST", f"{_SECURITY}/{method}", {"roleName": name, "members": members})


def _of_version_2(reply: Reply) -> Reply:
    """The reply, unless it shows that the broker lacks Admin API v2."""
    if reply.status in (404, 501):
        message = f"{reply.origin} has no Admin API v2 for roles; check adminUrls, and upgrade to Redpanda 26.1"
        raise BrokerError("BrokerTooOld", message, refused=True)
    return reply


def _entries(role: Mapping[str, Any]) -> list[RoleEntry] | BrokerError:
    name = ROLE + role["name"]
    try:
        principals = [_MEMBER_KINDS[kind] + who["name"] for member in role["members"] for kind, who in member.items()]
    except (LookupError, TypeError, AttributeError):
        return BrokerError("BrokerFailed", "it has a member that is neither a user nor a group; upgrade the operator")
    return [BrokerRole(name), *(Member(name, principal) for principal in principals)]


class RegistryAcls:
    batch_sizes: Mapping[str, int] = {"create": 200, "delete": 100}

    def __init__(self, api: Api) -> None:
        self._api = api

    async def read(self, near: Collection[Acl] | None = None) -> set[Acl]:
        principals = {acl.principal for acl in near or ()}
        return await self._list(principal=min(principals) if len(principals) == 1 else None)

    async def candidates(self, wanted: AclFilter) -> set[Acl]:
        # Its filter compares names for equality, and so cannot find the prefixes of one.
        return await self._list(**wanted._replace(name=None)._asdict())

    async def _list(self, **fields: str | None) -> set[Acl]:
        reply = await self._api.read("/security/acls", _REGISTRY.query(**fields))
        if reply.status == 404:
            raise BrokerError("Unsupported", f"{reply.origin} has no ACL API; check schemaRegistryUrl", refused=True)
        with reply.reading() as rows:
            return {acl for row in list.copy(rows) if (acl := _REGISTRY.decode(row))}

    async def create(self, acls: Sequence[Acl]) -> dict[Acl, BrokerError]:
        return await self._write("POST", acls)

    async def delete(self, acls: Sequence[Acl]) -> dict[Acl, BrokerError]:
        return await self._write("DELETE", acls)

    async def _write(self, method: str, acls: Sequence[Acl]) -> dict[Acl, BrokerError]:
        reply = await self._api.write(method, "/security/acls", [_REGISTRY.encode(acl) for acl in acls])
        if reply.status == 400 and (half := len(acls) // 2):
            # One bad item fails the whole request, and must not hold up the others.
            return await self._write(method, acls[:half]) | await self._write(method, acls[half:])
        return {} if reply.ok else dict.fromkeys(acls, reply.error)
