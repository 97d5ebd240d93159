import asyncio
from types import SimpleNamespace

import aiohttp

from gbac.controller import operator, probes
from tests.manifests import kafka_connection, with_metadata
from tests.testbed.processes import free_ports


class HangingKube:
    """An API server that never answers."""

    namespace = home = "home"

    def __init__(self):
        self.asked = asyncio.Event()

    async def secrets(self, names):
        self.asked.set()
        await asyncio.Event().wait()

    async def pages(self, *_, **__):
        yield await self.secrets(())


def test_a_job_that_never_ends_fails_the_liveness_probe(monkeypatch):
    async def scenario():
        kube, port = HangingKube(), free_ports("probes")["probes"]
        replica = operator.Operator(kube, "one")
        replica.store.note(with_metadata(kafka_connection(), uid="1", resourceVersion="1", generation=1))
        replica.loops["default"].begin(SimpleNamespace(held=True))
        loop = asyncio.create_task(replica.loops["default"].run())
        await kube.asked.wait()
        async with probes.serving("127.0.0.1", port, replica.alive, lambda: True), aiohttp.ClientSession() as http:
            for patience, status in ((600, 200), (0, 503)):
                monkeypatch.setattr(operator, "_STUCK_SECONDS", patience)
                assert (await http.get(f"http://127.0.0.1:{port}/healthz")).status == status
        loop.cancel()

    asyncio.run(scenario())
