"""Electing one writer. The kubernetes library's election lets a leader go on working while its renewal hangs.

No clocks are compared. A leader stops `_WRITE_SECONDS` after it last began a renewal that worked, and another replica
starts only once it has seen the Lease unchanged for `_LEASE_SECONDS`. The gap lets writes under way land.
"""

import asyncio
import contextlib
import logging
import socket
import time
import uuid
from collections.abc import Callable, Coroutine
from datetime import UTC, datetime
from typing import Any

from gbac.controller.kube.client import LEASES, Json, Kube, KubeError

log = logging.getLogger(__name__)
NAME = "gbac-operator"
_LEASE_SECONDS = 15
_WRITE_SECONDS = 10
_RENEW_SECONDS = 3
_POLL_SECONDS = 2
_RETRY_SECONDS = 0.5
_CALL_SECONDS = 4


class Lease:
    def __init__(self, kube: Kube, identity: str = "") -> None:
        self.identity = identity or f"{socket.gethostname()}-{uuid.uuid4().hex[:8]}"
        self.since = 0.0  # when the present term began
        self._kube = kube
        self._path = f"{LEASES}/namespaces/{kube.namespace}/leases"
        self._until = 0.0
        self._seen: Json = {}
        self._seen_at = 0.0
        self._failing = False

    @property
    def held(self) -> bool:
        return time.monotonic() < self._until

    async def run(self, lead: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Run `lead` in each term, and cancel it when the term ends."""
        while True:
            while not self.held and not await self.attempt():
                runs_out_in = self._seen_at + _LEASE_SECONDS - time.monotonic()
                await asyncio.sleep(runs_out_in if 0 < runs_out_in < _POLL_SECONDS else _POLL_SECONDS)
            log.info("leading", extra={"identity": self.identity})
            async with asyncio.TaskGroup() as tasks:
                term = tasks.create_task(lead())
                while self.held:
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(self._until - time.monotonic()):
                            await asyncio.sleep(_RETRY_SECONDS if self._failing else _RENEW_SECONDS)
                            await self.attempt(renewing=True)
                term.cancel()
            log.warning("no longer leading: the Lease could not be renewed", extra={"identity": self.identity})

    async def attempt(self, *, renewing: bool = False) -> bool:
        """Take or renew the Lease, if it is free or ours."""
        began = time.monotonic()
        try:
            async with asyncio.timeout(_CALL_SECONDS):
                taken = (renewing and await self._renew_unread()) or await self._take(await self._read())
        except (KubeError, TimeoutError) as error:
            if not self._failing and getattr(error, "status", 0) != 409:
                log.warning("the Lease could not be read or written: %s", str(error) or "timed out")
            self._failing = True
            return False
        self._failing = False
        if taken and not renewing:
            self.since = time.monotonic()
        # A term that lapsed stays over, since another replica may have led meanwhile.
        has_lapsed = renewing and not self.held
        self._until = began + _WRITE_SECONDS if taken and not has_lapsed else 0
        return self.held

    async def release(self) -> None:
        """Let another replica start at once. All writing must have stopped."""
        self._until = 0
        with contextlib.suppress(KubeError, TimeoutError):
            async with asyncio.timeout(_CALL_SECONDS):
                if (lease := await self._read()).get("spec", {}).get("holderIdentity") == self.identity:
                    lease["spec"]["holderIdentity"] = ""
                    await self._kube.call("PUT", f"{self._path}/{NAME}", lease)

    async def _read(self) -> Json:
        return await self._kube.find(f"{self._path}/{NAME}") or {}

    async def _renew_unread(self) -> bool:
        """Renew without reading first, as the Lease is nearly always as we left it. False if it is not."""
        try:
            return await self._take(self._seen)
        except KubeError as error:
            if error.status not in (404, 409):
                raise
            return False

    async def _take(self, lease: Json) -> bool:
        # Deleting the Lease does not stop its holder, so what was last seen of it still has to run out.
        if lease and lease != self._seen:
            self._seen, self._seen_at = lease, time.monotonic()
        spec = self._seen.get("spec", {})
        holder = spec.get("holderIdentity")
        if holder and holder != self.identity and time.monotonic() < self._seen_at + _LEASE_SECONDS:
            return False
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        spec = spec | {"holderIdentity": self.identity, "renewTime": now, "leaseDurationSeconds": _LEASE_SECONDS}
        if holder != self.identity:
            spec |= {"acquireTime": now, "leaseTransitions": spec.get("leaseTransitions", -1) + 1}
        # The version in the metadata makes the write fail if anyone else wrote in between.
        body = {"metadata": lease.get("metadata", {"name": NAME}), "spec": spec}
        if lease:
            self._seen = await self._kube.call("PUT", f"{self._path}/{NAME}", body)
        else:
            self._seen = await self._kube.call("POST", self._path, body)
        return True
