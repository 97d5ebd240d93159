"""Making sure, before an absent object's entries are revoked or its checks end, that someone meant to delete it.

Deleting a CRD deletes every object of its kind, and a faulty listing can leave them all out. Either would otherwise
empty the broker of our entries, denies included. Such objects are lost: what they had stays, and all else goes on.
"""

import asyncio
import logging

from gbac.controller.kube.client import Kube, KubeError, crd_path
from gbac.controller.kube.store import REVOKE_LOST, Store
from gbac.resources.declarations import Problem
from gbac.resources.objects import CONNECTION, KINDS, Key
from gbac.sync.ledger import Ledger, digest
from gbac.sync.state import ClusterState
from gbac.text import counted

log = logging.getLogger(__name__)
CRDS_DELETED = "CrdsDeleted"
_LOST = Problem("ObjectsLost", "it went with its CRD")
_KINDS = [kind for kind in KINDS if kind != CONNECTION]
_IN_DIGEST = ("GroupACL", "Role", "RoleBinding")  # those that a ledger's `installation` is made of


class Absences:
    def __init__(self, kube: Kube, store: Store, state: ClusterState) -> None:
        self._kube, self._store, self._state = kube, store, state
        self._uids: dict[str, str | None] = {}  # of each kind's CRD as last seen; None if it is going or gone
        self._ledger: Ledger | None = None  # the one that `_compared` is about
        self._compared: dict[str, str] = {}  # the CRDs under which the store is known to be current

    async def examine(self, *, resync: bool, retry: bool) -> None:
        state = self._state
        if self._ledger is not state.ledger:  # it may be of other CRDs
            self._ledger, self._compared, resync = state.ledger, {}, True
        due = {key for key, why in state.absent.items() if not why or (why.waiting and retry) or resync}
        kinds = set(_KINDS) if resync else {key.kind for key in due}
        if state.ledger.installation and kinds.intersection(_IN_DIGEST) - state.memory.crds.keys():
            kinds.update(_IN_DIGEST)
        errors = dict(zip(kinds, await asyncio.gather(*map(self._read_crd, kinds)), strict=True))
        for kind in sorted(kinds):
            keys = {key for key in due if key.kind == kind}
            try:
                if error := errors[kind] or self._lacks_digest(kind, errors):
                    raise error
                await self._examine(kind, keys)
            except KubeError as error:
                why = Problem(error.reason, f"it is not known whether it was deleted on purpose: {error}", True)
                state.set_absent([key for key in keys if not self.is_lost(key)], why)
        if resync and not any(key.kind in _IN_DIGEST for key in state.absent) and (found := self._digest()):
            state.ledger.belong_to(found)

    def is_lost(self, key: Key) -> bool:
        return bool((why := self._state.absent.get(key)) and not why.waiting)

    @property
    def problem(self) -> Problem | None:
        """What the connection says of them."""
        absent = {key: why for key, why in self._state.absent.items() if why}
        if not (lost := list(filter(self.is_lost, absent))):
            return next(
                (why._replace(message=f"{key} is gone, but {why.message}") for key, why in absent.items()), None
            )
        if with_crd := [key for key in lost if absent[key].reason == CRDS_DELETED]:
            return absent[min(with_crd)]
        message = (
            f"the CRDs were installed anew, and {counted(len(lost), 'object')} did not come back, such as {min(lost)}. "
            "Their ACLs stay on the broker, and their checks stay in force. Apply them again, or to revoke what they "
            f"had, annotate this connection {REVOKE_LOST}={self._token()}"
        )
        return _LOST._replace(message=message)

    async def _read_crd(self, kind: str) -> KubeError | None:
        try:
            crd = await self._kube.find(crd_path(kind))
        except KubeError as error:
            if kind not in self._store.absent_kinds:  # an older release's RBAC does not let us ask for a newer CRD
                return error
            crd = None
        self._uids[kind] = crd["metadata"]["uid"] if crd and "deletionTimestamp" not in crd["metadata"] else None
        return None

    async def _examine(self, kind: str, keys: set[Key]) -> None:
        state, store = self._state, self._store
        if not (uid := self._uids[kind]):
            message = f"the CRD {KINDS[kind].crd_name} was deleted. What its objects had on the broker stays there"
            state.set_absent(keys, Problem(CRDS_DELETED, f"{message}; install the CRD and apply them again"))
            return
        lost = set(filter(self.is_lost, keys))
        if self._installed_anew(kind, uid) and self._compared.get(kind) != uid:
            # A watch that broke when the CRD went may have left its objects in the store.
            await store.relist(self._kube)
            state.release_orphans()
            state.absorb()
            lost = {key for key in state.absent if key.kind == kind}
            self._compared[kind] = uid
        # An object that is still being deleted exists under this CRD.
        lost = {key for key in lost if key not in store.objects}
        connection = state.stored(state.key)
        if connection and connection.revoke_lost == self._token():
            keys, lost = keys | lost, set()
        state.set_absent(lost, _LOST)
        unlisted = {key for key in keys - lost if key not in store.objects}
        if found := unlisted - await store.not_found(self._kube, unlisted):
            log.warning(message := f"the API server left {min(found)} out of a listing")
            state.set_absent(found, Problem("ListingIncomplete", message, waiting=True))
        state.confirm_deleted(keys - lost - found)
        if not any(key.kind == kind for key in state.absent):
            state.memory.note_crd(kind, uid)

    def _installed_anew(self, kind: str, uid: str) -> bool:
        if noted := self._state.memory.crds.get(kind):
            return noted != uid
        return kind in _IN_DIGEST and self._state.ledger.installation not in ("", self._digest())

    def _lacks_digest(self, kind: str, errors: dict[str, KubeError | None]) -> KubeError | None:
        """A ledger without notes has one digest for three CRDs, so each of them must have been read."""
        needed = kind in _IN_DIGEST and kind not in self._state.memory.crds and self._state.ledger.installation
        return next(filter(None, map(errors.get, _IN_DIGEST)), None) if needed else None

    def _digest(self) -> str | None:
        uids = [uid for kind in _IN_DIGEST if (uid := self._uids.get(kind))]
        return digest(*uids) if len(uids) == len(_IN_DIGEST) else None

    def _token(self) -> str:
        """It differs for each installation, so an annotation that was left on the connection revokes nothing later."""
        return digest(*(self._uids.get(kind) or "" for kind in _KINDS))
