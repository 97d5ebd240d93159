"""One object as the API server has it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from gbac.resources.objects import API_GROUP, Resource

REVOKE_LOST = f"{API_GROUP}/revoke-lost"
TAKE_OVER_LEDGER = f"{API_GROUP}/take-over-ledger"


@dataclass(frozen=True, slots=True)
class Stored:
    resource: Resource
    uid: str = ""
    version: int = 0
    generation: int = 0
    spec_hash: int = 0  # after a restore of etcd, the same generation can have another spec
    deleting: bool = False
    orphan: bool = False
    revoke_lost: str | None = None
    take_over_ledger: str | None = None
    finalizers: Sequence[str] = ()
    status: Mapping[str, Any] = field(default_factory=dict)

    @property
    def reason(self) -> str | None:
        """What its status says of the present generation."""
        conditions = self.status.get("conditions") or ()
        return next((one["reason"] for one in conditions if one["observedGeneration"] == self.generation), None)

    @property
    def has_said_expired(self) -> bool:
        return self.reason == "Expired"

    @property
    def revision(self) -> object:
        """What a status is about. It changes with each edit of the spec, and when the object is deleted."""
        return self.uid, self.generation, self.spec_hash

    @property
    def intent(self) -> object:
        """All that a decision acts on."""
        return self.revision, self.deleting, self.orphan, self.revoke_lost, self.take_over_ledger
