"""Keeping one connection's ledgers in ConfigMaps."""

import asyncio
import contextlib
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from gbac.controller.kube.client import Kube, KubeError
from gbac.resources.objects import API_GROUP
from gbac.sync.ledger import Ledger, ledgers_of
from gbac.sync.shards import PRUNE, Shard, digest, read_shard

_LABEL = f"{API_GROUP}/ledger"
_ROWS, _NOTES, _PRUNE = "ledger.json", "notes.json", "prune.json"
_AT_ONCE = 4  # shards are large, and each request under way takes a connection with its buffers


async def other_connections(kube: Kube, known: Iterable[str]) -> set[str]:
    """The connections that have a ledger, beside those that are known."""
    names, digests = set(), ",".join(sorted(map(digest, known)))
    selector = f"{_LABEL},{_LABEL} notin ({digests})" if digests else _LABEL
    async for page in kube.pages(f"{kube.home}/configmaps", 2 * _AT_ONCE, labelSelector=selector):
        for item in page["items"]:
            with contextlib.suppress(ValueError, LookupError, TypeError):
                names.add(str(json.loads(item["data"][_ROWS])["connection"]))
    return names


class Ledgers:
    def __init__(self, kube: Kube, connection: str) -> None:
        self.by_cluster: Mapping[str, Ledger] = {}  # as the API server has acknowledged them
        self._kube, self._connection = kube, connection
        self._shards: dict[str, tuple[str, Shard]] = {}  # by name, with its ConfigMap's version

    async def load(self) -> None:
        """Read the ConfigMaps. Only those that are not as we left them are parsed."""
        shards, selector = {}, f"{_LABEL}={digest(self._connection)}"
        async for page in self._kube.pages(f"{self._kube.home}/configmaps", 2 * _AT_ONCE, labelSelector=selector):
            for item in page["items"]:
                name, version, data = (
                    item["metadata"]["name"],
                    item["metadata"]["resourceVersion"],
                    item.get("data", {}),
                )
                if name in self._shards and self._shards[name][0] == version:
                    shards[name] = self._shards[name]
                else:
                    documents = (data.get(key, "") for key in (_ROWS, _NOTES, _PRUNE))
                    shards[name] = version, read_shard(self._connection, name, *documents)
        self._shards = shards
        self._index()

    async def save(self, ledger: Ledger, fence: Callable[[], None]) -> None:
        """Every shard that can be written is, even if another cannot. `fence` raises if this replica may not write."""
        unsaved = [shard for shard in ledger.shards.values() if shard.number and self._saved(shard.name) is not shard]
        # Those that exist go first. After a failure no new one is tried, as a quota would refuse each.
        unsaved.sort(key=lambda shard: shard.name not in self._shards)
        errors: list[KubeError] = []
        for start in range(0, len(unsaved), _AT_ONCE):
            batch = [shard for shard in unsaved[start : start + _AT_ONCE] if shard.name in self._shards or not errors]
            fence()
            errors += filter(None, await asyncio.gather(*map(self._write, batch)))
        if first := self._first_shard(ledger, others_are_saved=not errors):
            fence()
            errors += filter(None, [await self._write(first)])
        if errors:
            self._index()
            # The caller takes a 403 to mean that nothing landed unseen, so any other error goes first.
            raise next((error for error in errors if error.status != 403), errors[0])
        self.by_cluster = {**self.by_cluster, ledger.cluster_id: ledger}

    async def delete(self, ledger: Ledger, fence: Callable[[], None]) -> None:
        try:
            for shard in ledger.shards.values():
                fence()
                try:
                    await self._kube.call("DELETE", f"{self._kube.home}/configmaps/{shard.name}")
                except KubeError as error:
                    if error.status != 404:
                        raise
                self._shards.pop(shard.name, None)
        finally:
            self._index()

    def _first_shard(self, ledger: Ledger, *, others_are_saved: bool) -> Shard | None:
        """The first shard, if it is to be written. It goes last, since it must count only shards that exist."""
        first = ledger.shards[0]
        saved = self._saved(first.name)
        if others_are_saved:
            return None if saved is first else first
        if not saved or (saved.rows, saved.notes) == (first.rows, first.notes):
            return None  # while it is missing, the ledger reads as incomplete, which it is
        return replace(first, count=saved.count)

    def _saved(self, name: str) -> Shard | None:
        return self._shards[name][1] if name in self._shards else None

    def _index(self) -> None:
        self.by_cluster = ledgers_of((shard for _, shard in self._shards.values()), self.by_cluster)

    async def _write(self, shard: Shard) -> KubeError | None:
        path = f"{self._kube.home}/configmaps"
        version = self._shards[shard.name][0] if shard.name in self._shards else None
        labels = {_LABEL: digest(self._connection), "app.kubernetes.io/managed-by": "gbac-operator"}
        # With the version, a write fails if anyone else wrote in between.
        metadata = {"name": shard.name, "labels": labels, "resourceVersion": version}
        data = {_ROWS: shard.rows_document(), _NOTES: shard.notes_document()}
        if PRUNE in shard.rows:
            data[_PRUNE] = shard.prune_document()
        body = {"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": data}
        try:
            if version:
                saved = await self._kube.call("PUT", f"{path}/{shard.name}", body)
            else:
                saved = await self._kube.call("POST", path, body)
        except KubeError as error:
            return error
        self._shards[shard.name] = saved["metadata"]["resourceVersion"], shard
        return None
