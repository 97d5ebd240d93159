"""The job that makes sure, before an absent object's entries are revoked or its checks end, that someone meant that.

Deleting a CRD deletes every object of its kind, a restore of etcd drops the newer ones, and a faulty listing can leave
them all out. Each would otherwise empty the broker of our entries, denies included.

So the job reads the kind's CRD. The object is lost if that is going, or is another than the ledger's objects were made
under. Otherwise it counts as deleted once the API server, asked by name, says that it is not there. The job reads the
namespace too, since denies go last in one that is being deleted.
"""

import asyncio
import logging
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace

from gbac.controller.kube.client import Kube, KubeError, crd_path
from gbac.controller.kube.store import Store
from gbac.controller.reconcile.known import Known
from gbac.resources.objects import CONNECTION, KINDS, Key
from gbac.resources.problems import Problem
from gbac.sync.departures import CRDS_DELETED, OBJECTS_LOST
from gbac.sync.facts import Deletion
from gbac.sync.jobs import ConfirmDeletions, ReadCrds
from gbac.sync.ownership import DIGESTED_KINDS
from gbac.sync.shards import digest

log = logging.getLogger(__name__)
_KINDS = [kind for kind in KINDS if kind != CONNECTION]
_AT_ONCE = 16
_Crds = Mapping[str, str | KubeError | None]  # by kind, its CRD's uid; None if it is going or gone


class Deletions:
    def __init__(self, kube: Kube, store: Store, known: Known) -> None:
        self._kube, self._store, self._known = kube, store, known
        self._came_back: set[Key] = set()  # since the keys of the job under way were chosen
        self._listed_under: dict[str, str] = {}  # by kind, the new CRD whose objects have been listed

    def forget(self, key: Key) -> None:
        """Drop what was found of an object, since one of this name exists again."""
        self._came_back.add(key)
        if key in (deletions := self._known.facts.deletions):
            self._known.update(deletions={other: one for other, one in deletions.items() if other != key})

    def start_afresh(self) -> None:
        """Call this with each snapshot that is taken while no job is under way."""
        self._came_back = set()

    async def confirm(self, job: ConfirmDeletions) -> None:
        """Add a `Deletion` for each of the job's objects to the facts, and the uids of the CRDs that were read."""
        began, known = time.monotonic(), self._known
        kinds = set(_KINDS) if isinstance(job, ReadCrds) else {key.kind for key in job.keys}
        if any(map(self._goes_by_digest, kinds)):
            kinds.update(DIGESTED_KINDS)
        crds, namespaces = await asyncio.gather(self._read_crds(sorted(kinds)), self._read_namespaces(job.keys))
        found: dict[Key, Deletion] = {}
        uids: dict[str, str | None] = {}
        for kind, uid in crds.items():
            keys = {key for key in job.keys if key.kind == kind}
            try:
                whys = await self._examine(kind, keys, crds)
                uids[kind] = uid if isinstance(uid, str) else None
            except KubeError as error:
                why = Problem(error.reason, f"it is not known whether it was deleted on purpose: {error}", waiting=True)
                whys = dict.fromkeys(keys, why)
            for key, problem in whys.items():
                deletion = Deletion(problem, namespace_ends=namespaces.get(key.namespace, False), crd_ends=uid is None)
                found[key] = self._merged(key, deletion)
        deletions = {**known.facts.deletions, **{key: one for key, one in found.items() if key not in self._came_back}}
        known.update(deletions=deletions, crds={**known.facts.crds, **uids})
        failed = len(uids) < len(crds) or any(deletion.is_undecided for deletion in found.values())
        known.attempted(type(job), began, Problem("ApiServerFailed", "", waiting=True) if failed else None)

    def _merged(self, key: Key, new: Deletion) -> Deletion:
        """The new finding, with what the last one settled.

        An object that was found deleted stays so. Nor does a failure to ask again undo any other finding.
        """
        old = self._known.facts.deletions.get(key)
        if not old:
            return new
        was_deleted = not old.problem
        was_lost = old.problem and not old.problem.waiting
        is_unknown = new.problem and new.problem.waiting
        if was_deleted or (was_lost and is_unknown):
            new = replace(new, problem=old.problem)
        if new.namespace_ends is None:
            new = replace(new, namespace_ends=old.namespace_ends)
        return new

    async def _examine(self, kind: str, keys: set[Key], crds: _Crds) -> dict[Key, Problem | None]:
        """Why each object does not count as deleted on purpose. It may find others that are lost, too."""
        needed = DIGESTED_KINDS if self._goes_by_digest(kind) else [kind]
        for crd in map(crds.get, needed):
            if isinstance(crd, KubeError):
                raise crd
        if not isinstance(uid := crds[kind], str):
            message = f"the CRD {KINDS[kind].crd_name} was deleted. What its objects had on the broker stays there"
            return dict.fromkeys(keys, Problem(CRDS_DELETED, f"{message}; install the CRD and apply them again"))
        store, lost = self._store, set(filter(self._is_known_lost, keys))
        if self._is_new(kind, uid, crds) and self._listed_under.get(kind) != uid:
            await store.relist(self._kube)  # a watch that broke when the CRD went may have left its objects there
            facts = self._known.facts
            lost.update(
                key for key in (*facts.ledger.rows, *facts.ledger.notes, *facts.goal.claims) if key.kind == kind
            )
            self._listed_under[kind] = uid
        lost = {key for key in lost if key not in store.objects}  # one that is being deleted exists under this CRD
        unlisted = {key for key in keys - lost if key not in store.objects}
        whys: dict[Key, Problem | None] = {**dict.fromkeys(keys), **dict.fromkeys(lost, OBJECTS_LOST)}
        if overlooked := unlisted - await store.not_found(self._kube, unlisted):
            message = f"the API server left {min(overlooked)} out of a listing"
            log.warning(message)
            whys |= dict.fromkeys(overlooked, Problem("ListingIncomplete", message, waiting=True))
        return whys

    def _is_known_lost(self, key: Key) -> bool:
        facts = self._known.facts
        why = facts.deletions[key].problem if key in facts.deletions else None
        return bool(why and not why.waiting) or facts.ledger.note(key).lost or key in self._store.lost_in_a_restore

    def _noted_uid(self, kind: str) -> str | None:
        facts = self._known.facts
        return (facts.ledger.note(facts.goal.key).crds or {}).get(kind)

    def _goes_by_digest(self, kind: str) -> bool:
        """Whether the ledger knows this CRD only by a digest. The first release noted one for three CRDs together."""
        return kind in DIGESTED_KINDS and bool(self._known.facts.ledger.installation) and not self._noted_uid(kind)

    def _is_new(self, kind: str, uid: str, crds: _Crds) -> bool:
        """Whether the CRD is another than the one that the ledger's objects were made under."""
        facts = self._known.facts
        if self._goes_by_digest(kind):
            return facts.ledger.installation != digest(*(str(crds[one]) for one in DIGESTED_KINDS))
        return (self._noted_uid(kind) or facts.crds.get(kind, uid)) != uid

    async def _read_crds(self, kinds: list[str]) -> _Crds:
        return dict(zip(kinds, await asyncio.gather(*map(self._read_crd, kinds)), strict=True))

    async def _read_crd(self, kind: str) -> str | KubeError | None:
        try:
            crd = await self._kube.find(crd_path(kind))
        except KubeError as error:
            # An older release's RBAC does not let us ask for a newer CRD.
            return None if kind in self._store.absent_kinds else error
        return str(crd["metadata"]["uid"]) if crd and "deletionTimestamp" not in crd["metadata"] else None

    async def _read_namespaces(self, keys: Iterable[Key]) -> dict[str, bool | None]:
        names = sorted({key.namespace for key in keys})
        found: dict[str, bool | None] = {}
        for start in range(0, len(names), _AT_ONCE):
            batch = names[start : start + _AT_ONCE]
            found.update(zip(batch, await asyncio.gather(*map(self._namespace_ends, batch)), strict=True))
        return found

    async def _namespace_ends(self, name: str) -> bool | None:
        try:
            namespace = await self._kube.find(f"/api/v1/namespaces/{name}")
        except KubeError:
            return None
        return not namespace or "deletionTimestamp" in namespace["metadata"]
