"""Keeping the `default` connection equal to the chart's values. Helm cannot create it before the webhook answers.

An annotation holds the digest of the spec that the operator wrote. An object whose spec has another digest was made or
edited by someone else, and is theirs: undoing their work could lift a tenant's limits.
"""

import asyncio
import contextlib
import hashlib
import logging

from gbac.controller.kube.client import Json, Kube, KubeError, object_path
from gbac.documents import parse_json
from gbac.resources.models import DEFAULT_CONNECTION
from gbac.resources.objects import API_GROUP, API_VERSION, CONNECTION, Key, Resource
from gbac.text import InputError

log = logging.getLogger(__name__)
ANNOTATION = f"{API_GROUP}/from-values"
_PATH = object_path(Key(CONNECTION, "", DEFAULT_CONNECTION))
_RETRY_SECONDS = 1
_POLL_SECONDS = 60  # in case the watch misses a change


def parse(text: str) -> Json:
    """The whole object, from its spec in JSON."""
    spec = parse_json(text, "--default-connection")
    body = {"apiVersion": API_VERSION, "kind": CONNECTION, "metadata": {"name": DEFAULT_CONNECTION}, "spec": spec}
    if faults := Resource.parse(body).faults:
        where = "--default-connection (`connection` in the chart's values)"
        raise InputError("\n".join(f"{where}: {fault}" for fault in faults))
    return body


async def keep(kube: Kube, wanted: Json, changed: asyncio.Event) -> None:
    """Write the connection whenever it differs, until cancelled. The watch sets `changed` when it hears of one."""
    last_fault = None
    while True:
        changed.clear()
        try:
            fault = await _write_if_ours(kube, wanted)
        except KubeError as error:  # as it will at first: our own webhook fails closed until a replica is ready
            fault = str(error)
            changed.set()
        if fault and fault != last_fault:
            log.warning("the default connection does not follow the chart's values: %s", fault)
        last_fault = fault
        await asyncio.sleep(_RETRY_SECONDS)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(changed.wait(), _POLL_SECONDS)


async def _write_if_ours(kube: Kube, wanted: Json) -> str | None:
    """Returns why the connection is left as it is, if it differs."""
    found, digest = await kube.find(_PATH), _digest(wanted)
    if found and _digest(found) == digest:
        return None
    metadata = (found or wanted)["metadata"]
    annotations = metadata.get("annotations", {})
    if found and annotations.get(ANNOTATION) != _digest(found):
        return "someone else made or edited it; delete it to have it made from the values"
    body = wanted | {"metadata": metadata | {"annotations": annotations | {ANNOTATION: digest}}}
    if found:
        await kube.call("PUT", _PATH, body)
    else:
        await kube.call("POST", _PATH.rpartition("/")[0], body)
    log.info("wrote the default connection from the chart's values")
    return None


def _digest(body: Json) -> str:
    """Defaults are left out, since the API server fills them in and a later version may add more."""
    spec = Resource.parse(body).spec
    return hashlib.sha256(spec.model_dump_json(exclude_defaults=True).encode() if spec else b"").hexdigest()[:16]
