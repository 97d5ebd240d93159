"""All that is known of one connection: what is declared, what is ours, what the broker has, and what is unknown.

Work is tracked by object, so an edit costs in proportion to the edit. Only a listing looks at everything.
"""

import math
from collections.abc import Collection, Iterable, Mapping

from gbac.identity.claims import Claims
from gbac.policy.entries import Acl, BrokerRole, Entry, Member, role_of, service_of
from gbac.resources.checks import Claim
from gbac.resources.declarations import Declarations, Problem
from gbac.resources.objects import Key, compile_order
from gbac.resources.oidc import Oidc
from gbac.sync.departures import Departures
from gbac.sync.ledger import TOMBSTONE, Ledger
from gbac.sync.memory import Memory
from gbac.sync.notes import KnownSettings, addresses_of
from gbac.sync.order import Action
from gbac.sync.ownership import Ownership
from gbac.sync.reading import SETTINGS, Reading
from gbac.sync.stored import Stored

FOREIGN = "on the broker, made by someone else"


class ClusterState:
    def __init__(self, connection: str, objects: Mapping[Key, Stored], now: float) -> None:
        """`objects` is kept current by its owner, who calls `update` for each change. `now` is the time of day."""
        self.objects = objects
        self.declared = self.blank_declarations(connection, now)
        self.key = self.declared.connection_key
        self.reading = Reading()
        self.ours = Ownership(Ledger(connection, ""), self.reading)
        self.memory = Memory(self.declared)
        self.ledgers: Mapping[str, Ledger] = {}  # by cluster id, all that are saved
        self.changed: set[Key] = set()  # since the last `absorb`
        self.unsettled: set[Key] = set()  # what the next pass must work on and report
        # Objects that are gone count as before until `confirm_deleted`. Each has the reason why that has not come.
        self.absent: dict[Key, Problem | None] = {}
        self.failed: dict[Entry, Problem] = {}  # writes that are not tried again until `retry`
        self.foreign: set[Entry] = set()
        self.usable: set[str] = set()  # the services whose listing the objects have been compiled against
        self.revision = 0  # goes up with each change of an object or of the broker
        self._counted: set[Entry] = set()  # the foreign entries that are in the declared policy
        self._deleted: set[Key] = set()
        self._seen_live: set[Key] = set()  # since the last `absorb`; until the next, they may still count as absent
        self._claimed: dict[Key, list[Entry]] = {}  # rows that are not saved yet
        self._unsaved: set[Entry] = set()  # the writes that failed for lack of a row
        self._released: set[Key] = set()  # the orphans whose rows are out of the ledger, which is not saved yet
        self._vanished: dict[Entry, bool] = {}  # and whether this replica had seen it on the broker
        self._stale = False  # whether the objects that depend on the broker must be compiled again

    @property
    def ledger(self) -> Ledger:
        return self.ours.ledger

    @property
    def absorbed(self) -> bool:
        return not (self.changed or self._stale or self.declared.next_expiry <= self.declared.now)

    def blank_declarations(self, connection: str, now: float) -> Declarations:
        return Declarations(connection, self._denies_held, self._foreign_on, now=now, denies_on=self._denies_on)

    def stored(self, key: Key, *, live: bool = False) -> Stored | None:
        """The object, if it names this connection. A `live` one is not being deleted."""
        stored = self.objects.get(key)
        ours = stored and stored.resource.connection == self.key.name
        return stored if stored and ours and not (live and stored.deleting) else None

    # The objects

    def update(self, seen: Stored) -> None:
        """Take a change of an object. If the object is gone, `seen` is how it was last."""
        key, live = seen.resource.key, self.stored(seen.resource.key, live=True)
        self.changed |= self.declared.put(key, live.resource if live else None)
        self.memory.see(seen, leaving=not live or live.uid != seen.uid)
        self.revision += 1
        if live:
            self._seen_live.add(key)
        if key == self.key:
            self._learn(self.reading.settings)
            for entry in list(self.foreign):  # whether a role's count depends on the target
                self._classify(entry)

    def advance(self, now: float) -> bool:
        """Let the time of day pass. Returns whether an object expired."""
        self.changed |= (expired := self.declared.advance(now))
        self.revision += bool(expired)
        return bool(expired)

    def absorb(self) -> None:
        """Take the changes so far as the goal of the pass."""
        declared, ours = self.declared, self.ours
        self.changed |= declared.advance(declared.now)  # for the expiries that were recalled
        self.changed |= declared.recompile(None if self._stale else self.changed)
        for key in self.changed:
            wanted = declared.on_broker(key)
            for entry in wanted.symmetric_difference(ours.wanted.get(key, ())) if self.failed else ():
                self.failed.pop(entry, None)
            ours.want(key, wanted)
            # An old listing is not trusted on whether an entry is there to adopt, or whether it would be ours.
            new = (entry for entry in wanted if entry not in self.ledger.holders)
            wary = not declared.may_adopt(key)
            self.reading.set_unsure(
                entry for entry in new if wary or entry in self.reading.present or isinstance(entry, BrokerRole)
            )
            if key in self._seen_live:
                self._deleted.discard(key)
                self.absent.pop(key, None)
            if key in self._deleted:
                declared.forget(key)  # a ledger that was read again may have brought its note back
            elif key not in declared.resources and (key in self.ledger.rows or key in declared.known_assertions):
                self.absent.setdefault(key, None)
        self.unsettled |= self.changed
        self.changed, self._stale, self.usable = set(), False, set(self.reading.listed)
        self._seen_live = set()
        self._keep_absent()

    def set_absent(self, keys: Iterable[Key], why: Problem) -> None:
        news = {key for key in keys if self.absent.get(key, why) != why}
        self.absent |= dict.fromkeys(news, why)
        self.unsettled |= news

    def confirm_deleted(self, keys: Iterable[Key]) -> None:
        """Someone meant to delete these absent objects, so their entries go and their checks end."""
        deleted = (self.absent.keys() & keys) - self._seen_live
        if any(map(self.absent.get, deleted)):  # others may have kept entries for their sake, and been settled since
            self.unsettle_all()
        for key in deleted:
            del self.absent[key]
            self._deleted.add(key)
            self.declared.forget(key)
            self.unsettled.add(key)
        self._keep_absent()

    def release_orphans(self) -> None:
        """Give up the entries of orphans without deleting them. It must come right before `absorb`."""
        orphans = self.memory.orphans
        if not (orphans and self.declared.limits_known):
            return
        for key in [key for key in orphans if not self.declared.may_orphan(key)]:
            self.memory.drop_orphan(key, self.stored(key, live=True))
        for ledger in {**self.ledgers, self.ledger.cluster_id: self.ledger}.values():  # ours may not be saved yet
            for entry in Departures(orphans, ledger, self.declared).entries():
                for holder in ledger.holders[entry]:
                    live = holder in self.declared.resources and holder not in orphans
                    if not (live and entry in self.declared.on_broker(holder)):
                        ledger.forget(holder, [entry])
                self._classify(entry)
        self._released = set(orphans)
        self.unsettled |= orphans.keys()

    def recompile(self) -> bool:
        """Returns whether what an object at fault keeps has changed, as it may with any other object or row."""
        self.changed |= self.declared.recompile(None)
        return bool(self.changed)

    def resync(self) -> None:
        """Look at every object again, and keep answers only for the checks that still exist."""
        self._reconsider(True)
        self.reading.answers(keep={claim for claims in self.claims().values() for claim in claims})

    def unsettle_all(self) -> None:
        self.unsettled |= {self.key, *self.declared.resources, *self.ledger.rows, *self.ledger.noted}

    def settle(self, keys: Iterable[Key]) -> None:
        """These objects need no further pass until something changes."""
        for key in keys if self.usable == self.reading.listed else ():  # a listing may have come during the pass
            self.unsettled.discard(key)
            if key not in self.ledger.rows:
                self._deleted.discard(key)
                if key not in self.declared.known_assertions:
                    self.absent.pop(key, None)

    def leave_to_leader(self) -> None:
        """On a replica that does not lead: keep of an object that is gone only what the ledger still has a use for."""
        for key in [*self.absent, *self.memory.orphans]:
            if (successor := self.stored(key)) and key in self.memory.orphans:
                self.memory.see(successor, leaving=successor.deleting)
            if key not in self.ledger.rows and key not in self.ledger.noted:
                self.declared.forget(key)
                self.memory.drop_orphan(key, self.stored(key, live=True))
                self.absent.pop(key, None)
        self.unsettled, self._vanished = set(), {}
        self.reading.answers(keep=())

    def claims(self, oidc: Oidc | None = None) -> dict[Key, list[Claim]]:
        """The checks as the broker would answer them now, or with other OIDC settings."""
        spec = self.declared.connection
        known = self.declared.cluster_oidc if spec and spec.redpanda else self.declared.oidc
        return self.declared.claims_in_force(oidc or known)

    # The ledger

    def attach(self, ledger: Ledger, ledgers: Mapping[str, Ledger]) -> bool:
        """Go by this ledger. Returns whether it is another than before."""
        self.ledgers = ledgers
        if ledger is self.ledger:
            return False
        if ledger.name != self.ledger.name:
            self._mark(set(self.reading.present), present=False)
            self.reading, self.failed, self._vanished, self.usable = Reading(), {}, {}, set()
        self.ours.use(ledger, self.reading)
        self._claimed, self._released = {}, set()
        self._recall()
        return True

    def take_over(self, other: Ledger) -> None:
        self.ledger.merge(other)
        self._recall()

    def rebuild_ledger(self) -> None:
        """After it was lost: own all that the objects had on the broker, even those that are going or have expired."""
        before = Declarations(self.key.name, now=-math.inf)
        for stored in filter(None, map(self.stored, sorted(self.objects, key=compile_order))):
            if stored.reason != "Expired":
                before.put(stored.resource.key, stored.resource)
        for key in before.resources:
            self.ledger.record(key, (entry for entry in before.on_broker(key) if not isinstance(entry, BrokerRole)))
        self.ledger.set_incomplete(False)
        self._recall()

    def claim(self, now: float) -> None:
        """Record all that this pass may write. The ledger must be saved before the broker is touched."""
        for key in sorted(self.unsettled):
            new = self.ours.claimable(key, adopts=self.declared.may_adopt(key))
            for owner, entries in ((key, new), (TOMBSTONE, self.ours.tombstones_for(key, now))):
                if entries:
                    self.ledger.record(owner, entries)
                    self._claimed.setdefault(owner, []).extend(entries)
            for entry in self.foreign.intersection(new):
                self._classify(entry)

    def write_notes(self) -> None:
        for key in {self.key, *self.unsettled}:
            self.ledger.note(key, self.memory.note_for(key, self.reading.settings, released=key in self._released))

    def ledger_saved(self, problem: Problem | None) -> None:
        """If saving failed, the writes whose rows were not saved must wait. All others go ahead."""
        claimed, self._claimed = self._claimed, {}
        if problem:
            self.ledger.withdraw(claimed, lambda entry: entry in self.reading.present or self.ours.is_recorded(entry))
        for key in () if problem else self._released:
            self.memory.drop_orphan(key, self.stored(key, live=True))
        self._released = set()
        for entry in (entry for entries in claimed.values() for entry in entries) if problem or self._unsaved else ():
            if problem and entry in self.ours.demand and not self.ours.is_recorded(entry):
                self.failed[entry] = problem
                self._unsaved.add(entry)
                self._classify(entry)
            elif entry in self._unsaved:
                self._unsaved.remove(entry)
                self.failed.pop(entry, None)
        if not problem:
            self._unsaved = set()

    def drop_spent_rows(self) -> None:
        for key in self.unsettled:
            for entry in self.ours.drop_spent_rows(key, absent=key in self.absent):
                self._classify(entry)

    # The broker

    def distrust(self, login: str | Claims | None) -> None:
        """Until each service is listed again, the ledger is the best that is known of our entries there."""
        self.reading.distrust()
        self.usable = set()
        self.declared.learn(self.declared.cluster_oidc, login)
        rows = (entry for key, entries in self.ledger.rows.items() if key != TOMBSTONE for entry in entries)
        assumed = set(rows) - self.reading.present
        self._mark(assumed, present=True)
        self.reading.set_unsure(assumed)
        self._stale = True

    def see_all(self, service: str, found: set[Entry], unread: dict[str, Problem], now: float) -> None:
        """Take a listing of one service. `unread` has the roles that it lacks."""
        reading, first = self.reading, service not in self.reading.listed
        self._reconsider(reading.set_read(service, unread))
        rows = self.ledger.holders if first else ()
        asked = {entry for entry in (*reading.present, *reading.unsure, *rows) if service_of(entry) == service}
        asked = {entry for entry in asked if not reading.problem_of(entry)} if unread else asked
        self.ours.end_doubts(service, now)
        if first:
            # Whoever wrote the ledger may have had a create under way for any row that is not on the broker.
            lacking = (asked - found).intersection(rows)
            self.ours.doubt([*lacking, *asked.intersection(self.ledger.entries(TOMBSTONE))], now)
            self._vanished |= dict.fromkeys(lacking, False)
        self.see(asked, found)

    def see_failure(self, problems: dict[str, Problem]) -> None:
        """These services or roles could not be read."""
        self._reconsider(self.reading.set_unread(problems))

    def see(self, asked: Collection[Entry], found: set[Entry]) -> None:
        """Take what the broker has of the entries that it was asked about."""
        gone = self.reading.present.intersection(asked) - found
        unexpected = {entry for entry in (*gone, *found - self.reading.present) if entry not in self.reading.unsure}
        self._mark(gone, present=False)
        self._mark(found, present=True)
        self.reading.set_unsure([*asked, *found], unsure=False)
        self._vanished |= dict.fromkeys(unexpected & gone, True)
        self._reconsider(bool(unexpected))

    def see_settings(self, settings: KnownSettings | Problem) -> None:
        if isinstance(settings, Problem):
            self.see_failure({SETTINGS: settings})
        else:
            self._reconsider(self.reading.set_read(SETTINGS, {}) or settings != self.reading.settings)
            self._learn(settings)

    def sending(self, entries: Collection[Entry]) -> None:
        self.reading.set_unsure(entries)
        self.ours.set_deleted(entries, deleted=False)

    def sent(self, action: Action, answered: Collection[Entry]) -> None:
        self.reading.count_write()
        self.ours.set_deleted(answered, deleted=action == "delete")

    def fail(self, problems: Mapping[Entry, Problem], may_land: Collection[Entry], now: float) -> None:
        """`may_land` are the creates that had no clear answer."""
        self.failed |= problems
        self.ours.unanswered(may_land, now)

    def retry(self, entries: Iterable[Entry], *, refused_too: bool) -> None:
        for entry in entries:
            if (why := self.failed.get(entry)) and (why.waiting or refused_too):
                del self.failed[entry]

    def take_drift(self) -> set[Entry]:
        """The entries of ours that someone else has removed since this was last asked."""

        def was_ready(entry: Entry) -> bool:
            owners = [self.stored(key) for key in self.ledger.holders[entry] if entry in self.ours.wanted.get(key, ())]
            return bool(owners) and all(stored and stored.reason == "InSync" for stored in owners)

        due = {entry: seen for entry, seen in self._vanished.items() if service_of(entry) in self.usable}
        self._vanished = {entry: seen for entry, seen in self._vanished.items() if entry not in due}
        ours = (entry for entry in due if entry in self.ours.demand and entry in self.ledger.holders)
        return {entry for entry in ours if due[entry] or was_ready(entry)}

    def _recall(self) -> None:
        settings = self.memory.recall(self.ledger, self.objects)
        self._learn(self.reading.settings or settings)
        for entry in self.reading.present:
            self._classify(entry)
        self.changed |= {key for key in (*self.ledger.rows, *self.ledger.noted) if key not in self.declared.resources}
        self.changed.discard(TOMBSTONE)
        self._reconsider(True)

    def _reconsider(self, news: bool) -> None:
        """Something happened that no object asked for, and that may bear on any of them."""
        if news:
            self._stale = True
            self.unsettle_all()

    def _learn(self, settings: KnownSettings | None) -> None:
        if settings and (spec := self.declared.connection) and settings.addresses != addresses_of(spec):
            settings = None
        self.reading.learn(settings)
        # Not validated: the broker may well hold a path that a manifest would be refused for.
        oidc = Oidc.model_construct(None, **settings.oidc) if settings and settings.oidc else None
        # Admission goes on judging by the rules, so that they are sound when authorization is switched on.
        self.declared.follow_broker(oidc, self.reading.policy.superusers, self.reading.policy.enforces_ranges)

    def _keep_absent(self) -> None:
        gone = dict.fromkeys(self.absent)
        self.ours.keep(Departures(gone, self.ledger, self.declared, lambda key: key in self.changed).keep)

    def _mark(self, entries: Iterable[Entry], *, present: bool) -> None:
        for entry in self.reading.mark(entries, present=present):
            self.revision += 1
            self._classify(entry)

    def _classify(self, entry: Entry) -> None:
        """Keep other people's entries in the declared policy, since they count in every decision."""
        ours = entry in self.ledger.holders or isinstance(entry, BrokerRole)
        foreign = entry in self.reading.present and not ours
        if foreign != (entry in self.foreign):
            (self.foreign.add if foreign else self.foreign.remove)(entry)
            self._stale |= bool(role_of(entry))
        counts = foreign and self.declared.counts(entry)
        if counts != (entry in self._counted):
            (self._counted.add if counts else self._counted.remove)(entry)
            (self.declared.policy.add if counts else self.declared.policy.remove)(entry, FOREIGN)

    def _foreign_on(self, role: str) -> set[Entry]:
        return self.foreign.intersection(self.reading.on_role.get(role, ())) if self.declared.abilities.roles else set()

    def _denies_on(self, role: str) -> list[Acl]:
        return self.reading.role_acls(role, "deny")

    def _denies_held(self, key: Key) -> list[Entry]:
        def denies(entry: Entry) -> bool:
            if isinstance(entry, Member):
                return entry in self.reading.present
            return isinstance(entry, BrokerRole) or entry.permission == "deny"

        return list(filter(denies, self.ledger.entries(key)))
