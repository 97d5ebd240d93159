"""Every object of our kinds, in memory.

Watch events keep it current, but a watch that breaks loses deletes. So a LIST is the authority, and an event counts
only if it is newer than the last one. An object that a LIST leaves out is asked for by name before it is dropped.

Versions go back only when etcd is restored from a backup. All that was known is then void, and so are the watches: each
would wait for a version that is yet to come.
"""

import asyncio
import functools
import json
import logging
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from gbac.controller.kube.client import Kube, KubeError, object_path
from gbac.resources.deletion import deletion_policy
from gbac.resources.objects import API_GROUP, KINDS, Key, Resource
from gbac.sync.stored import REVOKE_LOST, TAKE_OVER_LEDGER, Stored

FINALIZER = f"{API_GROUP}/revoke"
_AT_ONCE = 16
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Listing:
    """The objects of one kind."""

    kind: str
    objects: dict[Key, Stored]
    version: int
    went_back: bool = False  # whether it is older than what was known before it began
    spared: set[Key] = field(default_factory=set)  # those that it left out, and that exist


class Store:
    def __init__(
        self, on_change: Callable[[Stored | None, Stored | None], None], on_doubt: Callable[[], None] = lambda: None
    ) -> None:
        self.objects: dict[Key, Stored] = {}
        self.absent_kinds: set[str] = set()  # those whose CRD is not installed
        self.lost_in_a_restore: set[Key] = set()
        self.restored = asyncio.Event()  # set when a restore is noticed, and then replaced
        self._on_change, self._on_doubt = on_change, on_doubt
        self._listed_at = dict.fromkeys(KINDS, 0)  # the version of each kind's last listing
        self._newest = dict.fromkeys(KINDS, 0)  # the latest version that anything has told of
        self._deleted_at: dict[Key, int] = {}  # since the last LIST, so that no slower reply revives them
        self._heard_of: set[Key] = set()  # from the watch
        self._listing = asyncio.Lock()
        self._listed_since = self._doubted_since = 0.0  # when the last listing began, and the last doubt arose

    def hear(self, event_type: str | None, body: Mapping[str, Any]) -> None:
        """Take a watch event. Those without a type replay a listing, as a watch starts or starts again."""
        key = Key.of(body)
        old = self.objects.get(key)
        self.note(body, deleted=event_type == "DELETED")
        if event_type is None:
            new = self.objects.get(key)
            # A replay comes in the order of the names and lacks deletes, so it can show a policy that never was.
            if key in self._heard_of or (new and (not old or new.generation != old.generation)):
                self.doubt(time.monotonic())
        if stored := self.objects.get(key):
            self._heard_of.add(stored.resource.key)

    def doubt(self, since: float) -> None:
        """Have `catch_up` list the objects, unless a listing began after this moment."""
        self._doubted_since = max(self._doubted_since, since)
        self._on_doubt()

    @property
    def in_doubt(self) -> bool:
        """Whether a watch may have lost changes since the objects were listed."""
        return self._listed_since < self._doubted_since

    async def catch_up(self, kube: Kube) -> None:
        if self.in_doubt:
            await self.relist(kube, since=self._doubted_since)

    def note(self, body: Mapping[str, Any], *, deleted: bool = False) -> None:
        """Take an object as it was at its version."""
        key, version = Key.of(body), _version(body)
        old = self.objects.get(key)
        self.note_version(key.kind, version)
        if version <= max(self._listed_at[key.kind], self._deleted_at.get(key, 0)):
            return
        # A deletion can come with the version of the object's last change.
        if old and (version < old.version or (version == old.version and not deleted)):
            return
        if deleted:
            self._deleted_at[key] = version
        self._put(key, None if deleted else self._parse(body))

    def note_version(self, kind: str, version: int) -> None:
        """The API server has got this far, so a listing that is older shows a restore."""
        self._newest[kind] = max(self._newest[kind], version)

    async def relist(self, kube: Kube, since: float | None = None) -> None:
        """List every kind, unless a listing has begun `since` that moment."""
        async with self._listing:
            if since is None or self._listed_since < since:
                began = time.monotonic()
                # All at once, so that no decision sees one kind caught up and another not. Connections go first, since
                # their limits say how the others are to be taken.
                listings = [await self._list(kube, kind) for kind in KINDS]
                restored = any(listing.went_back for listing in listings)
                if restored:  # an object may have reached the same version again, with other content
                    listings = [await self._list(kube, kind, trust_versions=False) for kind in KINDS]
                for listing in listings:
                    self._replace(listing, restored=restored)
                self._listed_since = began
                if restored:
                    log.warning("the API server's objects have gone back in time, as after a restore of etcd")
                    self.restored.set()
                    self.restored = asyncio.Event()

    async def _list(self, kube: Kube, kind: str, *, trust_versions: bool = True) -> _Listing:
        listed: dict[Key, Stored] = {}
        before = {key: stored.version for key, stored in self.objects.items() if key.kind == kind}
        newest = max(self._newest[kind], self._listed_at[kind])
        try:
            async for page in kube.pages(object_path(Key(kind, "", ""))):
                parsed = (self._parse(body, trust_version=trust_versions) for body in page["items"])
                listed |= {stored.resource.key: stored for stored in parsed}
                version = _version(page)
        except KubeError as error:
            if error.status != 404:
                raise
            self.absent_kinds.add(kind)
            versions = (stored.version for key, stored in self.objects.items() if key.kind == kind)
            return _Listing(kind, {}, max([self._listed_at[kind], *versions]))
        self.absent_kinds.discard(kind)
        went_back = version < newest or any(one.version < before.get(key, 0) for key, one in listed.items())
        left_out = {key for key in self.objects if key.kind == kind and key not in listed}
        return _Listing(kind, listed, version, went_back, left_out - await self.not_found(kube, left_out))

    async def not_found(self, kube: Kube, keys: Iterable[Key]) -> set[Key]:
        """Ask for each object by name. One that exists after all is taken into the store, as it is now."""
        gone, asked = set(), list(keys)
        for start in range(0, len(asked), _AT_ONCE):
            batch = asked[start : start + _AT_ONCE]
            before = list(map(self.objects.get, batch))
            replies = await asyncio.gather(*(kube.find(object_path(key)) for key in batch))
            for key, old, body in zip(batch, before, replies, strict=True):
                if not body:
                    gone.add(key)
                elif self.objects.get(key) is old and _version(body) > self._deleted_at.get(key, 0):
                    self._put(key, self._parse(body))
        return gone

    def _replace(self, listing: _Listing, *, restored: bool) -> None:
        """Take a listing, except where a watch has told of something newer. After a restore, nothing is newer."""
        kind, version = listing.kind, listing.version
        self._listed_at[kind] = version
        if restored:
            self._newest[kind] = version
        self._deleted_at = {
            key: at for key, at in self._deleted_at.items() if key.kind != kind or (at > version and not restored)
        }
        known = {key for key in self.objects if key.kind == kind}
        for key in (known - listing.spared) | listing.objects.keys():
            old, new = self.objects.get(key), listing.objects.get(key)
            if restored and old and not new and not old.deleting:
                self.lost_in_a_restore.add(key)
            if key not in self._deleted_at and (restored or not old or old.version <= version):
                self._put(key, new)

    def _put(self, key: Key, new: Stored | None) -> None:
        old = self.objects.get(key)
        if new is old:
            return
        if new:
            self.objects[new.resource.key] = new
            self.lost_in_a_restore.discard(key)
        else:
            del self.objects[key]
            self._heard_of.discard(key)
        self._on_change(old, new)

    def _parse(self, body: Mapping[str, Any], *, trust_version: bool = True) -> Stored:
        metadata, old = body["metadata"], self.objects.get(Key.of(body))
        uid, version, generation = metadata["uid"], _version(body), metadata["generation"]
        if old and trust_version and (old.uid, old.version) == (uid, version):
            return old
        annotations = metadata.get("annotations") or {}
        spec_hash = hash(repr(body.get("spec")))
        same_spec = old and (old.uid, old.spec_hash) == (uid, spec_hash)
        finalizers, status = _shared(json.dumps([metadata.get("finalizers", []), body.get("status", {})]))
        return Stored(
            resource=old.resource if old and same_spec else Resource.parse(body).pack(),
            uid=uid,
            version=version,
            generation=generation,
            spec_hash=spec_hash,
            deleting="deletionTimestamp" in metadata,
            orphan=deletion_policy(body) == "Orphan",
            revoke_lost=annotations.get(REVOKE_LOST),
            take_over_ledger=annotations.get(TAKE_OVER_LEDGER),
            finalizers=finalizers,
            status=status,
        )


def _version(body: Mapping[str, Any]) -> int:
    return int(body["metadata"]["resourceVersion"])


@functools.lru_cache(maxsize=1024)
def _shared(text: str) -> Any:
    """Objects that were applied together have one and the same status."""
    return _interned(json.loads(text))


def _interned(value: Any) -> Any:
    """Most objects have the same words in their status, and need not each keep a copy."""
    if isinstance(value, dict):
        return {sys.intern(key): _interned(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_interned(item) for item in value]
    return sys.intern(value) if isinstance(value, str) else value
