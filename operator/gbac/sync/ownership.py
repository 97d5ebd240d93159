"""Which entries the objects want, which are ours, and so which to create and to delete."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable

from gbac.policy.entries import Acl, BrokerRole, Entry, Member, service_of
from gbac.resources.objects import Key
from gbac.sync.ledger import TOMBSTONE, Ledger
from gbac.sync.reading import Reading

# Brokers have no fencing, so a create whose answer never came is taken to be able to land for this long.
LATE_WRITE_SECONDS = 300
# Someone else's change to a role, if it began before ours, writes back the member that we removed.
LOST_UPDATE_SECONDS = 10


class Ownership:
    def __init__(self, ledger: Ledger, reading: Reading) -> None:
        self.ledger = ledger
        self.wanted: dict[Key, frozenset[Entry]] = {}
        self.demand: Counter[Entry] = Counter()  # how many objects want each entry
        self._reading = reading
        self._kept: Callable[[Entry], bool] = lambda _: False
        self._deleted: set[Entry] = set()  # the broker has answered a request to delete these
        self._in_doubt: dict[Entry, float] = {}  # until when a late write could bring each back
        self._unanswered: set[Entry] = set()  # those of them whose create we sent ourselves

    def use(self, ledger: Ledger, reading: Reading) -> None:
        if reading is not self._reading:
            self._deleted, self._in_doubt, self._unanswered = set(), {}, set()
        self.ledger, self._reading = ledger, reading

    def want(self, key: Key, entries: frozenset[Entry]) -> None:
        for entry in self.wanted.pop(key, ()):
            self.demand[entry] -= 1
            if not self.demand[entry]:
                del self.demand[entry]
        self.demand.update(entries)
        if entries:
            self.wanted[key] = entries

    def keep(self, kept: Callable[[Entry], bool]) -> None:
        """Say which entries stay although nothing wants them."""
        self._kept = kept

    def missing_of(self, key: Key) -> set[Entry]:
        present, unsure = self._reading.present, self._reading.unsure
        return {entry for entry in self.wanted.get(key, ()) if entry not in present or entry in unsure}

    def surplus_of(self, key: Key) -> set[Entry]:
        """An object's entries that nothing wants any more, and that the broker has not confirmed to be gone.

        They are deleted even if the last listing lacked them, as it may be stale. A tombstone waits to be seen.
        """
        surplus = {entry for entry in self.ledger.entries(key) if not (self._stays(entry) or self._revoked(entry))}
        return surplus & self._reading.present if key == TOMBSTONE else surplus

    def pending_of(self, key: Key) -> set[Entry]:
        return self.missing_of(key) | self.surplus_of(key)

    def claimable(self, key: Key, *, adopts: bool) -> list[Entry]:
        """The entries that an object wants, and may have recorded as its own, but that are not recorded yet.

        A role is ours only if we create it. So is any entry, unless the object `adopts`.
        """
        reading, rows = self._reading, self.ledger.entries(key)
        return [
            entry
            for entry in self.wanted.get(key, ())
            if entry not in rows
            if entry in self.ledger.holders
            or (
                self._is_current(entry)
                and (entry not in reading.present or (adopts and not isinstance(entry, BrokerRole)))
            )
        ]

    def is_recorded(self, entry: Entry) -> bool:
        """Whether an object that wants the entry has a row for it."""
        return any(entry in self.wanted.get(holder, ()) for holder in self.ledger.holders.get(entry, ()))

    def tombstones_for(self, key: Key, now: float) -> list[Entry]:
        """The object's entries that a late write could bring back after they have left it."""
        if key == TOMBSTONE:
            return []
        self.doubt((entry for entry in self.surplus_of(key) if isinstance(entry, Member)), now, LOST_UPDATE_SECONDS)
        doubtful = (entry for entry in self.ledger.entries(key) if entry in self._in_doubt)
        # Once a second create has worked, only the ledger can tell the next leader that the first may yet land.
        due = (entry for entry in doubtful if entry in self._unanswered or not self._stays(entry))
        return [entry for entry in due if entry not in self.ledger.entries(TOMBSTONE)]

    def unanswered(self, creates: Collection[Entry], now: float) -> None:
        self.doubt(creates, now)
        self._unanswered.update(creates)

    def doubt(self, entries: Iterable[Entry], now: float, seconds: float = LATE_WRITE_SECONDS) -> None:
        self._in_doubt |= {entry: max(now + seconds, self._in_doubt.get(entry, 0)) for entry in entries}

    def end_doubts(self, service: str, now: float) -> None:
        """Call it with a listing, which shows whatever has landed by now."""
        doubts = self._in_doubt.items()
        self._in_doubt = {entry: until for entry, until in doubts if until > now or service_of(entry) != service}
        self._unanswered.intersection_update(self._in_doubt)

    def set_deleted(self, entries: Collection[Entry], *, deleted: bool) -> None:
        (self._deleted.update if deleted else self._deleted.difference_update)(entries)

    def drop_spent_rows(self, key: Key, *, absent: bool) -> list[Entry]:
        """Take out of the ledger what it no longer owes for this object. Returns the entries.

        An `absent` object hands a grant over to another that wants it, but not a deny, which the other may drop.
        """
        wanted = self._in_doubt if key == TOMBSTONE else self.wanted.get(key, frozenset())
        spent = [entry for entry in self.ledger.entries(key) if entry not in wanted and self._is_spent(key, entry)]
        if absent:
            spent = [
                entry
                for entry in spent
                if not (entry in self.demand and isinstance(entry, Acl) and entry.permission == "deny")
            ]
        for entry in spent:
            alone = key == TOMBSTONE or entry in self.demand
            for holder in [key] if alone else set(self.ledger.holders[entry]) - {TOMBSTONE}:
                self.ledger.forget(holder, [entry])
        self._deleted.difference_update(spent)
        return spent

    def _is_spent(self, key: Key, entry: Entry) -> bool:
        if entry in self.demand:  # this row is the entry's only record until the other object's is saved
            return self.is_recorded(entry)
        if key == TOMBSTONE:
            return entry not in self._reading.present or self._stays(entry)
        if self._kept(entry):
            return False
        covered = entry not in self._in_doubt or entry in self.ledger.entries(TOMBSTONE)
        return self._stays(entry) or (self._revoked(entry) and covered)

    def _revoked(self, entry: Entry) -> bool:
        return entry in self._deleted and entry not in self._reading.present and entry not in self._reading.unsure

    def _stays(self, entry: Entry) -> bool:
        if entry in self.demand or self._kept(entry):
            return True
        others = self._reading.on_role.get(entry.role, ()) if isinstance(entry, BrokerRole) else ()
        return any(self._stays(other) if other in self.ledger.holders else self._is_theirs(other) for other in others)

    def _is_theirs(self, entry: Entry) -> bool:
        """A role is given up for good, so not on an old reading, unless there will be no newer one."""
        return self._is_current(entry) or bool((why := self._reading.problem_of(entry)) and not why.waiting)

    def _is_current(self, entry: Entry) -> bool:
        reading = self._reading
        return service_of(entry) in reading.listed and not (entry in reading.unsure or reading.problem_of(entry))
