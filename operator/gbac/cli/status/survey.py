"""Looking at each part of a cluster in turn."""

import contextlib
import time

from gbac.cli.sources.context import opened
from gbac.cli.sources.loaded import KubeContext
from gbac.cli.status import installation
from gbac.cli.status.broker import check_broker
from gbac.cli.status.health import Health
from gbac.cli.status.objects import Listed, check_connection, check_objects
from gbac.controller.kube.client import Kube, KubeError, object_path
from gbac.resources.objects import CONNECTION, Key, Resource
from gbac.text import InputError


async def survey(where: KubeContext, namespace: str | None, *, broker: bool) -> Health:
    """With a `namespace`, the objects of all others are left out."""
    health = Health()
    async with opened(where) as kube:
        if namespace:
            await _refuse_if_absent(kube, namespace)
        kinds = await installation.check_crds(kube, health)
        await installation.check_leader(kube, health)
        if "GroupACL" in kinds:
            await installation.check_webhook(kube, health, namespace or "default")

        connections = await _list(kube, health, [CONNECTION]) if CONNECTION in kinds else None
        if connections == []:
            remedy = "create one, or set the chart's value connection"
            health.problem("NoConnection", CONNECTION, f"there is none, so no broker gets the policy; {remedy}")
        for connection in connections or ():
            check_connection(connection, health)

        now = time.time()  # before the listing, so that a slow one makes nothing late
        namespaced = [kind for kind in kinds if kind != CONNECTION]
        objects = await _list(kube, health, namespaced, namespace)
        if objects is not None:
            health.saw_objects = True
            check_objects(objects, health, now)

        if broker:
            for connection in connections or ():
                own = [one for one in objects or () if one.resource.connection == connection.key.name]
                await check_broker(kube, health, connection, own)
    return health


async def _refuse_if_absent(kube: Kube, namespace: str) -> None:
    """A misspelt namespace has no objects, and so would look healthy. Not everyone may ask whether one exists."""
    with contextlib.suppress(KubeError):
        if not await kube.find(f"/api/v1/namespaces/{namespace}"):
            raise InputError(f"--namespace: the cluster has no namespace {namespace}; check its spelling")


async def _list(kube: Kube, health: Health, kinds: list[str], namespace: str | None = None) -> list[Listed] | None:
    """The objects of those kinds that can be listed, or None if no kind can."""
    found: list[Listed] = []
    unread: dict[str, KubeError] = {}
    for kind in kinds:
        try:
            async for page in kube.pages(object_path(Key(kind, namespace or "", ""))):
                found += (Listed(body, Resource.parse(body)) for body in page["items"])
        except KubeError as error:
            unread[kind] = error
    if unread:
        right = "list them, as the ClusterRole gbac-reader gives"
        if not namespace and CONNECTION not in unread:
            right += ", or name your namespace with -n"
        why = installation.why_unread(next(iter(unread.values())), right)
        health.not_checked(f"every {', '.join(unread)}", why)
    return None if len(unread) == len(kinds) else found
