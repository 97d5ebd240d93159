"""The policy in a kube context."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator

import yaml

from gbac.cli.sources.loaded import KubeContext, Loaded, Reach, connection_first
from gbac.cli.sources.unconfirmed import ready_reason, unconfirmed_ends, why_nobody_leads
from gbac.controller.kube.client import Json, Kube, KubeError
from gbac.controller.kube.kubeconfig import ActingAs
from gbac.controller.kube.ledgers import Ledgers
from gbac.policy.entries import OPERATIONS, REGISTRY_TYPES
from gbac.resources.connection import ClusterConnection
from gbac.resources.declarations import Declarations
from gbac.resources.names import nearest
from gbac.resources.objects import CONNECTION, KINDS, Key, Resource
from gbac.resources.oidc import Oidc
from gbac.sync.ledger import Ledger
from gbac.text import InputError, counted, listed, printable, quoted

_REMEDIES = {
    0: "check the context, or ask about files with -f PATH",
    401: "log in to the cluster again",
    403: "ask for that access, or use -f PATH or --connection-file",
    404: "check that the operator is installed in this context, and --operator-namespace",
}


@contextlib.asynccontextmanager
async def opened(where: KubeContext) -> AsyncIterator[Kube]:
    try:
        acting = ActingAs(where.as_user, where.as_groups)
        kube = await Kube.connect(where.operator_namespace, where.kubeconfig, where.name, acting)
    except InputError:
        raise
    except (yaml.YAMLError, OSError, ValueError, TypeError, LookupError, AttributeError) as error:
        # Their messages may quote a line of the file, such as a token.
        fault = f"not a usable kubeconfig ({type(error).__name__}); see what kubectl says of it"
        raise InputError(f"{printable(str(where.kubeconfig))}: {fault}") from None
    try:
        yield kube
    except KubeError as error:
        raise InputError(f"{printable(str(error))}; {_REMEDIES.get(error.status, 'try again')}") from None
    finally:
        await kube.close()


async def read(loaded: Loaded, where: KubeContext, *, objects: bool, broker: bool) -> Reach | None:
    """Add the context's `objects` if they are wanted, and return the way to its `broker` if that is."""
    async with opened(where) as kube:
        body = await _connection(kube, loaded.declared.connection_key)
        connection = Resource.parse(body)
        if objects:
            await _warn_unless_led(loaded, kube)
            await _add_objects(loaded, kube, connection, by_status=not broker)
            loaded.sources.append(f"kube context {quoted(where.name)}" if where.name else "the kube context")
        if not broker:
            _take_status(loaded, body.get("status", {}))
            return None
        if not isinstance(connection.spec, ClusterConnection):
            raise InputError(f"{connection.source}: {'; '.join(connection.faults)}")
        return connection, await kube.secrets(connection.spec.secret_names)


async def declarations(loaded: Loaded, where: KubeContext) -> Declarations:
    """Every object of the connection as it stands, even one that is at fault or being deleted."""
    declared = Declarations(loaded.declared.connection_key.name)
    async with opened(where) as kube:
        bodies = [await _connection(kube, declared.connection_key), *await _namespaced(loaded, kube)]
    for resource in connection_first(map(Resource.parse, bodies)):
        if resource.connection == declared.connection_key.name:
            declared.put(resource.key, resource)
    return declared


async def ledger(loaded: Loaded, where: KubeContext) -> Ledger | None:
    """The operator's record of what it owns on the cluster that was read, if it has one."""
    async with opened(where) as kube:
        await (ledgers := Ledgers(kube, loaded.declared.connection_key.name)).load()
        return ledgers.by_cluster.get(loaded.cluster_id)


async def connection_names(where: KubeContext) -> list[str]:
    async with opened(where) as kube:
        return sorted(Key.of(body).name for body in await kube.objects(CONNECTION))


async def _connection(kube: Kube, key: Key) -> Json:
    bodies = {Key.of(body): body for body in await kube.objects(CONNECTION)}
    if key not in bodies:
        names = [other.name for other in bodies]
        others = listed([close] if (close := nearest(key.name, names)) else names)
        remedy = f"pass --connection with {others}" if others else "create one, or ask about files with -f PATH"
        raise InputError(f"the context has no {key}; {remedy}")
    return bodies[key]


async def _namespaced(loaded: Loaded, kube: Kube) -> list[Json]:
    async def of(kind: str) -> list[Json]:
        absent = f"the cluster has no CRD for {kind}, and so no such objects; `gbac crds` prints it"
        return await kube.objects(kind, lambda: loaded.warn(absent))

    listings = await asyncio.gather(*(of(kind) for kind in KINDS if kind != CONNECTION))
    return [body for listing in listings for body in listing]


async def _warn_unless_led(loaded: Loaded, kube: Kube) -> None:
    try:
        if why := await why_nobody_leads(kube):
            loaded.warn(f"no operator leads, so no change, expiry or deletion reaches the broker: {why}")
    except KubeError as error:
        loaded.warn(f"cannot tell whether an operator is running to revoke what has ended: {printable(str(error))}")


async def _add_objects(loaded: Loaded, kube: Kube, connection: Resource, *, by_status: bool) -> None:
    """`by_status`: only their status tells whether the broker has their entries."""
    parsed = ((body, Resource.parse(body)) for body in await _namespaced(loaded, kube))
    objects = [(body, resource) for body, resource in parsed if resource.connection == connection.connection]
    effect = "the answer leaves that access out, so add --broker to count it" if by_status else "see its status"
    for end in unconfirmed_ends(objects, min(time.time(), loaded.declared.now)):
        loaded.warn(f"{end}; {effect}")
    staying = [(body, resource) for body, resource in objects if "deletionTimestamp" not in body["metadata"]]
    loaded.declare([connection, *(resource for _, resource in staying)], lenient=True)
    unconfirmed = []
    for body, resource in staying:
        compiled = loaded.declared.compiled[resource.key]
        if KINDS[resource.key.kind].has_entries and not (ready_reason(body) or compiled.problem or compiled.expired):
            unconfirmed.append(resource.key)
    if by_status and unconfirmed:
        count = counted(len(unconfirmed), "object")
        loaded.warn(f"the answer includes {count} not yet confirmed on the broker, such as {unconfirmed[0]}")


def _take_status(loaded: Loaded, status: Json) -> None:
    """What the operator last read from the broker."""
    policy, notices = loaded.declared.policy, {it["reason"]: it["message"] for it in status.get("notices", ())}
    policy.superusers |= set(status.get("superusers", ()))
    policy.unenforced = frozenset(
        kind
        for kind in OPERATIONS
        if ("RegistryNotEnforcing" if kind in REGISTRY_TYPES else "AuthorizationOff") in notices
    )
    if "oidc" in status:
        # Not validated: the broker may well hold a path that a manifest would be refused for.
        loaded.declared.learn(Oidc.model_construct(**status["oidc"]), None)
    policy.ignores_groups = "GroupsNotEnforced" in notices
    notices.pop("OpenByDefault", None)  # each command says that of the resources that it is about
    for message in notices.values():
        loaded.warn(printable(message))
    if foreign := status.get("entries", {}).get("foreign"):
        loaded.warn(
            f"the answer leaves out {counted(foreign, 'unmanaged ACL')} that others put on the broker; add --broker"
        )
