"""Why a cluster's objects may say that access is gone while the broker still gives it.

The broker knows nothing of expiry or deletion. An operator has to revoke the access, and then says so in the status.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from gbac.controller.kube import lease
from gbac.controller.kube.client import LEASES, Json, Kube
from gbac.resources.objects import KINDS, Key, Resource
from gbac.text import printable, timestamp


@dataclass(frozen=True)
class UnconfirmedEnd:
    """An object that has expired or was deleted, and whose access may still be on the broker."""

    key: Key
    cause: Literal["expiry", "deletion"]
    since: float

    def __str__(self) -> str:
        what = f"expired at {timestamp(self.since)}" if self.cause == "expiry" else "is being deleted"
        return f"{self.key} {what}, but the broker has not confirmed that its access is gone"


def ready_reason(body: Json) -> str | None:
    """The reason why an object is Ready, if it is so at its present generation."""
    ready = {"type": "Ready", "status": "True", "observedGeneration": body["metadata"]["generation"]}
    conditions = body.get("status", {}).get("conditions", ())
    return next((condition["reason"] for condition in conditions if ready.items() <= condition.items()), None)


def unconfirmed_ends(objects: Iterable[tuple[Json, Resource]], now: float) -> list[UnconfirmedEnd]:
    """Each object comes as the API server sent it, and parsed."""
    found = []
    for body, resource in objects:
        if not KINDS[resource.key.kind].has_entries or ready_reason(body) == "Expired":
            continue
        if deleted := body["metadata"].get("deletionTimestamp"):
            found.append(UnconfirmedEnd(resource.key, "deletion", datetime.fromisoformat(deleted).timestamp()))
        elif (end := resource.expires) is not None and end <= now:
            found.append(UnconfirmedEnd(resource.key, "expiry", end))
    return found


async def why_nobody_leads(kube: Kube) -> str | None:
    """None if an operator holds the Lease. Raises KubeError if the Lease may not be read.

    It compares this machine's clock with the leader's, and a leader that died counts until its Lease runs out.
    """
    if not (found := await kube.find(f"{LEASES}/namespaces/{kube.namespace}/leases/{lease.NAME}")):
        return f"namespace {printable(kube.namespace)} has no Lease (see --operator-namespace)"
    spec = found.get("spec", {})
    if not (spec.get("holderIdentity") and spec.get("renewTime")):
        return "the last one gave up its Lease"
    renewed = datetime.fromisoformat(spec["renewTime"]).timestamp()
    if time.time() > renewed + spec.get("leaseDurationSeconds", 0):
        return f"its Lease was last renewed at {timestamp(renewed)}"
    return None
