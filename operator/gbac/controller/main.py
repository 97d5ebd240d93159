"""The operator process: kopf watches the objects and serves the webhook. When any part of it ends, all of it does."""

import asyncio
import functools
import gc
import logging
import os
import threading
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import kopf
import uvloop

from gbac.controller import default_connection, handlers, kopf_internals, logs, probes
from gbac.controller.kube.client import Kube
from gbac.controller.operator import Operator
from gbac.controller.webhook.server import WebhookServer
from gbac.controller.webhook.trust import Trust
from gbac.text import InputError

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


async def _serve(options: Options) -> None:
    async def read_tls_files(_: bool) -> bytes:
        return b"\n".join(file.read_bytes() for file in options.tls_files)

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
    memo = kopf.Memo(operator=operator, kube=kube, webhook=server, connection_changed=connection_changed)
    kopf_internals.keep_watching(operator.store)
    try:
        async with probes.serving(options.address, options.metrics_port, alive, ready):
            tasks = await kopf_internals.spawn(handlers.registry, memo, server, operator.stopping)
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
    uvloop.run(_serve(options))
