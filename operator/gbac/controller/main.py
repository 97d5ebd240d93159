"""The operator process: kopf watches the objects and serves the webhook. When any part of it ends, all of it does."""

import asyncio
import ctypes
import functools
import gc
import logging
import os
import platform
import threading
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import kopf
import uvloop

from gbac.controller import default_connection, kopf_tasks, logs, probes
from gbac.controller.kube import watches
from gbac.controller.kube.client import Json, Kube
from gbac.controller.operator import Operator
from gbac.controller.webhook.server import HANDLER_ID, WebhookServer
from gbac.controller.webhook.trust import Trust
from gbac.resources.objects import API_GROUP, CONNECTION, KINDS, VERSION
from gbac.text import InputError

_M_MMAP_THRESHOLD, _M_ARENA_MAX = -3, -8  # from malloc.h
log = logging.getLogger(__name__)
_EXIT_SECONDS = 6  # enough to give the Lease back


@dataclass(frozen=True)
class Options:
    namespace: str
    identity: str
    address: str
    webhook_port: int
    metrics_port: int
    tls_files: list[Path]  # a certificate and its key; without them the operator keeps its own
    default_connection: str
    verbose: bool


def _handlers(operator: Operator, kube: Kube, server: WebhookServer, hear: watches.Listener) -> kopf.OperatorRegistry:
    registry = kopf.OperatorRegistry()

    @kopf.on.login(registry=registry)
    async def login(**_: Any) -> kopf.AiohttpSession:
        return kopf.AiohttpSession(server=watches.SERVER, aiohttp_session=watches.session(kube, hear))

    @kopf.on.startup(registry=registry, errors=kopf.ErrorsMode.PERMANENT)
    async def start(**_: Any) -> None:
        try:
            await server.load_certificate()
            await operator.start()
        except InputError as error:
            raise kopf.PermanentError(str(error)) from None  # which kopf logs without a traceback

    async def watch(event: Any, **_: Any) -> None:
        hear(event["type"], event["object"])

    async def validate(old: Any, new: Any, userinfo: Any, dryrun: bool, warnings: list[str], **_: Any) -> None:
        verdict = await operator.admit(old, new, userinfo.get("username", ""), dryrun)
        warnings += verdict.warnings
        if verdict.refusals:
            raise kopf.AdmissionError("\n".join(verdict.refusals), code=403)

    for kind in KINDS.values():
        kopf.on.event(API_GROUP, VERSION, kind.plural, registry=registry)(watch)
        kopf.on.validate(API_GROUP, VERSION, kind.plural, id=HANDLER_ID, registry=registry)(validate)  # type: ignore[arg-type]
    return registry


async def _serve(options: Options) -> None:
    async def read_tls_files(_: bool) -> bytes:
        return b"\n".join(file.read_bytes() for file in options.tls_files)

    def hear(event_type: str | None, body: Json) -> None:
        operator.hear(event_type, body)
        if body["kind"] == CONNECTION:
            connection_changed.set()

    def alive() -> bool:
        return not operator.stopping.is_set() and operator.alive()

    def ready() -> bool:
        return not operator.stopping.is_set() and server.listening

    connection = options.default_connection and default_connection.parse(options.default_connection)
    connection_changed = asyncio.Event()
    kube = await Kube.connect(options.namespace)
    duties = [functools.partial(default_connection.keep, kube, connection, connection_changed)] if connection else []
    operator = Operator(kube, options.identity, duties)
    certificate = read_tls_files if options.tls_files else Trust(kube).certificate
    server = WebhookServer(options.address, options.webhook_port, certificate)
    try:
        async with probes.serving(options.address, options.metrics_port, alive, ready):
            tasks = await kopf_tasks.spawn(_handlers(operator, kube, server, hear), server, operator.stopping)
            await _end_together(operator, [*tasks, asyncio.create_task(kube.refusals.raise_when_lasting())])
    finally:
        await kube.close()


async def _end_together(operator: Operator, tasks: Collection[asyncio.Task[Any]]) -> None:
    """One of kopf's tasks ends on a signal, or once the operator is stopping. The others end only by failing."""
    ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    operator.stopping.set()
    fault = "a part of the operator failed; see the log above" if operator.crashed else ""
    for error in filter(None, (task.exception() for task in ended)):
        cause = error.__cause__ or error  # kopf wraps what a handler raises
        explained = isinstance(cause, InputError | kopf.PermanentError)
        fault = str(cause) if explained else f"a part of the operator failed: {cause!r}"
    if fault:
        log.critical("stopping: %s", fault)
    # A task or a broker's thread may never end. A signal would not do here, as PID 1 cannot kill itself.
    deadline = threading.Timer(_EXIT_SECONDS, os._exit, [2 if fault else 0])
    deadline.daemon = True
    deadline.start()
    for task in tasks:
        task.cancel()
    await operator.stop()
    await asyncio.gather(*tasks, return_exceptions=True)
    if fault:
        raise InputError(fault)


def run(options: Options) -> None:
    logs.configure(verbose=options.verbose)
    # Most objects here live long. At its default pace the collector would go through them all again and again.
    gc.freeze()
    gc.set_threshold(20_000, 10, 20)
    if platform.libc_ver()[0] == "glibc":
        # Left alone, it keeps a heap for each thread, and never gives back the large buffers of listings.
        for setting in (_M_ARENA_MAX, 1), (_M_MMAP_THRESHOLD, 512 * 1024):
            ctypes.CDLL(None).mallopt(*setting)
    uvloop.run(_serve(options))
