"""What the operator already manages. A second object for it would keep the access when the first is deleted."""

from collections.abc import Iterable, Mapping

from gbac.cli.output import note
from gbac.cli.sources.flags import Sources
from gbac.cli.sources.loaded import Loaded, declared_entries, expired_entries
from gbac.policy.entries import BrokerRole, Entry, role_of
from gbac.resources.declarations import Declarations
from gbac.resources.objects import Key
from gbac.sync.shards import LedgerError
from gbac.text import InputError


class Managed:
    def __init__(self) -> None:
        self.entries: set[Entry] = set()
        self.roles: dict[str, Key] = {}  # the Role of each role's principal
        self.keys: set[Key] = set()

    def add_objects(self, declared: Declarations) -> None:
        self.entries |= declared_entries(declared) | expired_entries(declared)
        self.roles |= {one.role: key for key, one in declared.compiled.items() if key.kind == "Role" and one.role}
        self.keys |= declared.resources.keys()

    def add_ledger(self, holders: Mapping[Entry, Iterable[Key]]) -> None:
        """What is about to be revoked counts too, or the import would grant it again."""
        for entry, keys in holders.items():
            self.entries.add(entry)
            self.keys.update(keys)
            if (role := role_of(entry)) and (holder := next((key for key in keys if key.kind == "Role"), None)):
                self.roles[role] = holder
        self.entries.update(map(BrokerRole, self.roles))


def find(sources: Sources, loaded: Loaded) -> Managed:
    """From the manifests of -f, and from the kube context: its ledger, and its objects if the broker is its own."""
    managed = Managed()
    managed.add_objects(loaded.declared)
    if sources.state:
        if not sources.places:
            note("A listing does not show what the operator already manages. To leave that out, add -f MANIFESTS.")
        return managed
    # Each import here would slow the start of an offline command.
    import asyncio

    from gbac.cli.sources import context

    try:
        where = sources.kube()
    except InputError:
        return managed  # with no Kubernetes there is no operator
    try:
        if not sources.connection_file:
            managed.add_objects(asyncio.run(context.declarations(loaded, where)))
        if ledger := asyncio.run(context.ledger(loaded, where)):
            managed.add_ledger(ledger.holders)
    except (InputError, LedgerError) as error:
        unknown = f"cannot tell what the operator already manages ({str(error).partition('; ')[0]})"
        if not sources.connection_file:
            raise InputError(f"{unknown}; correct that, or pass --all to import it too") from None
        loaded.warn(f"{unknown}, so that may be imported again; give its manifests with -f")
    return managed
