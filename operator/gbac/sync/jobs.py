"""The jobs that a decision can ask for. A job does I/O, replaces one value of the facts, and decides nothing.

Each job belongs to a *worker*, which does one at a time. Each service of the broker is a worker, so a service that
hangs stops only itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from gbac.policy.entries import Entry, ServiceName
from gbac.resources.objects import Key
from gbac.resources.oidc import Oidc
from gbac.sync.checks import Check
from gbac.sync.filters import AclFilter
from gbac.sync.ledger import Ledger

# The workers, beside the services and `reading.SETTINGS`:
OBJECTS = "objects"
BROKER = "broker"
LEDGER = "ledger"
DELETIONS = "deletions"
VERDICTS = "verdicts"
ANALYSIS = "analysis"


@dataclass(frozen=True)
class ListObjects:
    """List the objects again, since a watch may have lost changes."""


@dataclass(frozen=True)
class OpenBroker:
    """Read the connection's Secrets, and open the broker unless it is open with those."""


@dataclass(frozen=True)
class LoadLedgers:
    """Read the ledgers' ConfigMaps."""


@dataclass(frozen=True)
class SaveLedger:
    """Write the shards that differ from the saved ones."""

    ledger: Ledger


@dataclass(frozen=True)
class DeleteLedger:
    """Delete a ledger whose rows are saved in another."""

    ledger: Ledger


@dataclass(frozen=True)
class ConfirmDeletions:
    """Ask the API server whether someone meant to delete these objects."""

    keys: frozenset[Key]


@dataclass(frozen=True)
class ReadCrds(ConfirmDeletions):
    """The same at a resync, when every CRD is read."""


@dataclass(frozen=True)
class ListService:
    """Read all the entries of a service."""

    service: ServiceName


@dataclass(frozen=True)
class LookUp:
    """Read some of a service: these entries, and the ACLs that these filters match."""

    service: ServiceName
    entries: frozenset[Entry]
    searches: frozenset[AclFilter]


@dataclass(frozen=True)
class Write:
    """A step: writes that may land in any order. They are sent in batches, in this order, and then read back."""

    service: ServiceName
    creates: Sequence[Entry]
    deletes: Sequence[Entry]
    widens: bool  # whether any of them can let a request in
    seconds: float = 2  # no batch is begun after this long
    creates_first: bool = False  # whether a create has waited longer than any delete


@dataclass(frozen=True)
class ReadSettings:
    """Read the cluster's settings."""


@dataclass(frozen=True)
class WriteSettings:
    """Write the managed OIDC settings, and read all settings back."""

    oidc: Oidc


@dataclass(frozen=True)
class JudgeChecks:
    """Give each namespace a turn at working out the verdicts of its checks."""

    by_namespace: Sequence[Sequence[Check]]


@dataclass(frozen=True)
class Analyse:
    """Answer the guard's questions that take too long for a decision to wait."""


Job = (
    ListObjects
    | OpenBroker
    | LoadLedgers
    | SaveLedger
    | DeleteLedger
    | ConfirmDeletions
    | ListService
    | LookUp
    | Write
    | ReadSettings
    | WriteSettings
    | JudgeChecks
    | Analyse
)
