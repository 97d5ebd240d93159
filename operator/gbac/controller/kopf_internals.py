"""Starting kopf with only the parts that we use. Every private name of kopf that the operator needs is in this file.

kopf's indices, peering, change handlers and managed webhooks are left unused. An index starts in quadratic time and
keeps objects that were deleted during a watch gap, and the others write to every object or to the cluster.

Because of these names, pyproject.toml allows one minor version of kopf.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Collection
from typing import Any

import aiohttp
import kopf
from kopf._cogs.clients import watching
from kopf._cogs.clients.errors import APINotFoundError
from kopf._cogs.structs.references import Insights
from kopf._core.engines.admission import WebhookError as WebhookError
from kopf._core.engines.peering import Identity
from kopf._core.reactor.inventory import ResourceMemories, ResourceMemory

from gbac.controller.kube.client import COLLECTIONS, Kube, KubeError
from gbac.controller.kube.store import Store
from gbac.resources.objects import API_GROUP, CONNECTION, KINDS, VERSION

log = logging.getLogger(__name__)
_SERVER = "https://localhost"  # never dialled: only the path and the query of a request are used
_WATCH_SECONDS = 300
_RETRY_SECONDS = 1
_ABSENT_SECONDS = 3
_kopfs_watch = watching.continuous_watch


async def spawn(
    registry: kopf.OperatorRegistry, memo: kopf.Memo, server: kopf.WebhookServerProtocol, stopping: asyncio.Event
) -> Collection[asyncio.Task[Any]]:
    """Start kopf's tasks. The caller must end them, as kopf's own way waits for ever after some failures."""
    return await kopf.spawn_tasks(
        registry=registry,
        memo=memo,
        settings=_settings(server),
        memories=NoMemories(),
        insights=Insights(webhook_resources=EveryKind(), watched_resources=EveryKind()),
        identity=Identity("gbac-operator"),  # or it asks DNS for the host's name
        clusterwide=True,
        standalone=True,
        stop_flag=stopping,
    )


def session(kube: Kube) -> kopf.AiohttpSession:
    """An HTTP session that sends kopf's requests through `Kube`. kopf gets each reply as it came."""

    async def send(request: aiohttp.ClientRequest, _: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
        path, query = request.url.path, request.url.query
        try:
            return await kube.send("GET", path, None, query, seconds=_WATCH_SECONDS + 30 if "watch" in query else 60)
        except KubeError as error:
            if path in COLLECTIONS:
                raise  # for `keep_watching`
            if error.status == 404:  # kopf asks about a group that has just gone, and expects its own error
                raise APINotFoundError(status=404, headers={}) from None
            await asyncio.sleep(_RETRY_SECONDS)
            raise aiohttp.ClientConnectionError from None  # which it tries again

    return kopf.AiohttpSession(server=_SERVER, aiohttp_session=aiohttp.ClientSession(middlewares=[send]))


def keep_watching(store: Store) -> None:
    """Have each of kopf's watches begin again with a listing after any failure, and after a restore of etcd.

    Left to itself, kopf stops on an absent CRD, a short outage or an error in the stream, and hangs on a 401. After a
    restore it waits for a version that is yet to come. It has no setting for any of these.
    """
    faults: dict[str, str] = {}  # by resource, so that each is logged once

    async def watch(*, resource: kopf.Resource, operator_pause_waiter: object, **how: Any) -> AsyncIterator[Any]:
        stop = Stopper(store.restored.wait())
        try:
            async for event in _kopfs_watch(resource=resource, operator_pause_waiter=stop, **how):
                if faults.pop(resource.plural, None):
                    log.info("a watch has resumed: %s", resource.plural)
                if isinstance(event, dict) and event["type"] == "BOOKMARK":  # kopf passes these to no handler
                    store.note_version(str(resource.kind), int(event["object"]["metadata"]["resourceVersion"]))
                yield event
        except (KubeError, watching.WatchingError) as error:
            is_absent = isinstance(error, KubeError) and error.status == 404
            fault = f"the CRD for {resource.plural} is not installed" if is_absent else str(error)
            if faults.get(resource.plural) != fault:
                log.warning("a watch is waiting: %s", fault)
            faults[resource.plural] = fault
            await asyncio.sleep(_ABSENT_SECONDS if is_absent else _RETRY_SECONDS)
        finally:
            stop.cancel()

    watching.continuous_watch = watch


def _settings(server: kopf.WebhookServerProtocol) -> kopf.OperatorSettings:
    settings = kopf.OperatorSettings()
    settings.admission.server = server
    settings.persistence.diffbase_storage = NoHistory([])
    settings.persistence.progress_storage = kopf.MultiProgressStorage([])
    settings.posting.enabled = False
    settings.process.ultimate_exiting_timeout = None
    settings.scanning.disabled = True  # it would need access to all CRDs and namespaces
    settings.queueing.idle_timeout = 0.1  # an idle worker for each object costs 10 KB
    settings.watching.chunk_size = 250
    settings.watching.server_timeout = _WATCH_SECONDS
    # The session has the time limits, and the pauses between attempts.
    settings.networking.request_timeout = None
    settings.networking.error_backoffs = [0] * 10
    return settings


class Stopper(asyncio.Task[Any]):
    """Ends a watch. kopf's callback for one that has no answer yet only fails an assertion, so it is left out.

    kopf then closes that watch as soon as its answer comes.
    """

    def add_done_callback(self, fn: Any, /, **how: Any) -> None:
        if getattr(fn, "__name__", "") != "request_cancel_callback":
            super().add_done_callback(fn, **how)


class EveryKind(set[kopf.Resource]):
    """kopf serves only the kinds that it finds at its start. This makes it serve those that are installed later too."""

    def __init__(self) -> None:
        verbs = frozenset({"list", "watch"})
        super().__init__(
            kopf.Resource(API_GROUP, VERSION, kind.plural, name, namespaced=name != CONNECTION, verbs=verbs)
            for name, kind in KINDS.items()
        )

    def difference_update(self, *_: object) -> None:
        pass


class NoHistory(kopf.MultiDiffBaseStorage):
    """By default kopf copies each event's object several times, to work out a diff that only change handlers use."""

    def build(self, **_: Any) -> kopf.BodyEssence:
        return {}


class NoMemories(ResourceMemories):
    """It also keeps 2 KB on each object for daemons and retries, and for good if it misses the deletion."""

    async def recall(self, raw_body: kopf.RawBody, **how: Any) -> ResourceMemory:
        how["ephemeral"] = True
        return await super().recall(raw_body, **how)
