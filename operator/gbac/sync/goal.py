"""The goal: what one connection's objects want, at one moment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from gbac.policy.entries import Entry
from gbac.policy.evaluator import Policy
from gbac.resources.checks import Claim
from gbac.resources.connection import ClusterConnection
from gbac.resources.objects import Key
from gbac.resources.oidc import Oidc
from gbac.resources.problems import Problem
from gbac.sync.parts import ByEntry, ByObject, Owners
from gbac.sync.stored import Stored

Claims = Mapping[Key, Sequence[Claim]]  # by assertion. The connection's key has the operator's own access


@dataclass(frozen=True, slots=True)
class Declared:
    """What one object wants."""

    stored: Stored | None = None  # None if it is gone, and only its rows, its note or its checks are left
    entries: frozenset[Entry] = frozenset()  # as the broker holds them
    former: frozenset[Entry] = frozenset()  # what it would want, if it had not expired or been deleted
    problem: Problem | None = None  # why it is stalled
    role: str | None = None  # the principal of the role that it defines or binds
    expired: bool = False
    restricted: bool = False  # whether its namespace has limits
    may_orphan: bool | None = None  # None until there has been a valid connection to say

    @property
    def live(self) -> bool:
        """Whether it exists, and is not being deleted."""
        return bool(self.stored and not self.stored.deleting)

    @property
    def expires(self) -> float | None:
        return self.stored.resource.expires if self.stored else None

    @property
    def may_adopt(self) -> bool:
        """Whether it may come to own an entry that someone else made.

        A restricted tenant could delete anyone's ACL that way, and a stalled object never declared what it keeps.
        """
        return not (self.restricted or self.problem)


_UNKNOWN = Declared()


@dataclass(frozen=True, eq=False)
class Goal:
    key: Key  # the connection's
    connection: ClusterConnection | None = None  # None if it is missing or invalid
    objects: ByObject[Declared] = field(default_factory=ByObject)
    wanted: ByEntry[Owners] = field(default_factory=ByEntry)  # each entry, with the objects that want it
    notes: ByObject[str] = field(default_factory=ByObject)  # what the ledger should note of the live objects
    absent: frozenset[Key] = frozenset()  # the objects that are gone or being deleted
    expired: frozenset[Key] = frozenset()
    assertions: frozenset[Key] = frozenset()  # the live ones, valid or not
    of_role: ByEntry[Owners] = field(default_factory=ByEntry)  # each role, with the objects that define or bind it
    claims: Claims = field(default_factory=dict)  # the checks in force, as the broker reads tokens now
    managed_claims: Claims = field(default_factory=dict)  # and as it would with the managed OIDC settings
    cluster_oidc: Oidc | None = None
    policy: Policy = field(default_factory=Policy)  # as declared. It says where a rule came from, for a check's status
    hints: Mapping[Key, str] = field(default_factory=dict)  # for the bindings whose Role is not found

    def of(self, key: Key) -> Declared:
        declared: Declared = self.objects.get(key, _UNKNOWN)
        return declared

    def owners(self, entry: Entry) -> Owners:
        owners: Owners = self.wanted.get(entry, ())
        return owners

    def ends(self) -> dict[Entry, float]:
        """When each entry is no longer wanted, of those that only objects with an `expiresAt` want."""
        expiries = {key: end for key in self.notes if (end := self.of(key).expires) is not None}
        ends = {}
        for entry in {entry for key in expiries for entry in self.of(key).entries}:
            # On Kafka a Role wants a copy of its rule for only as long as a binding does.
            owners = [owner for owner in self.owners(entry) if owner.kind != "Role"]
            if all(owner in expiries for owner in owners):
                ends[entry] = max(expiries[owner] for owner in owners)
        return ends

    def outdated_since(self, earlier: "Goal") -> set[Entry]:
        """The entries that must be read again before a status speaks of them: an edited object's, and new ones."""
        entries: set[Entry] = set()
        for key in self.objects.differences(earlier.objects):
            old, new = earlier.of(key), self.of(key)
            same_revision = old.stored and new.stored and old.stored.revision == new.stored.revision
            entries |= new.entries - old.entries if same_revision else new.entries
            entries |= new.former - old.former
        return entries
