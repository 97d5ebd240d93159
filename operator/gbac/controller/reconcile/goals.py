"""Keeping one connection's goal up to date, one change at a time.

It wraps `Declarations`, which the webhook judges by too. This is the one cache that is kept by hand, so a resync
compares it with a rebuild. What an object wants can depend on the ledger and on the broker: a stalled object keeps its
denies, and other people's entries count in every decision. `follow` passes on what has changed in those two.
"""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TypeVar

from pydantic import ValidationError

from gbac.controller.reconcile.former import former_entries
from gbac.identity.claims import Claims
from gbac.policy.entries import Acl, BrokerRole, Entry, Member, is_deny, role_of
from gbac.resources.assertions import KnownAssertion
from gbac.resources.declarations import Compiled, Declarations
from gbac.resources.hints import role_hint
from gbac.resources.models import AccessAssertion
from gbac.resources.objects import DIRECT_KINDS, KINDS, Key, compile_order
from gbac.resources.oidc import Oidc
from gbac.sync.goal import Declared, Goal
from gbac.sync.ledger import TOMBSTONE, Ledger
from gbac.sync.notes import Note
from gbac.sync.parts import ByObject, with_owners
from gbac.sync.reading import Reading
from gbac.sync.stored import Stored

FOREIGN = "on the broker, made by someone else"
_T = TypeVar("_T")


class GoalBuilder:
    def __init__(self, name: str, objects: Mapping[Key, Stored], time_of_day: float) -> None:
        """`objects` are those of every connection. Their owner calls `update` for each change of one."""
        self.objects = objects
        self.declarations = Declarations(
            name,
            self._denies_held,
            self._foreign_on,
            now=time_of_day,
            denies_on=self._denies_on,
            recorded=self._recorded,
        )
        self.key = self.declarations.connection_key
        self.ledger, self.reading = Ledger(name, ""), Reading()  # as last followed
        self.knows_the_broker = False  # whether this cluster's ACLs were ever listed
        self._goal = Goal(self.key)
        self._changed: set[Key] = set()  # the objects of which the goal is out of date
        self._foreign: set[Entry] = set()  # other people's entries, as the declared policy has them
        self._stalled: set[Key] = set()  # the Roles and bindings that keep something, or may
        self._recalled: ByObject[str] = ByObject()  # the notes that were taken in

    @classmethod
    def of(cls, name: str, objects: Mapping[Key, Stored], time_of_day: float) -> "GoalBuilder":
        """With all the objects that there are now."""
        builder = cls(name, objects, time_of_day)
        for key in sorted(filter(builder.stored, objects), key=compile_order):
            builder.update(key)
        return builder

    def stored(self, key: Key) -> Stored | None:
        """The object, if it names this connection."""
        stored = self.objects.get(key)
        return stored if stored and stored.resource.connection == self.key.name else None

    @property
    def last_goal(self) -> Goal:
        return self._goal

    def is_current(self, goal: Goal) -> bool:
        return goal is self._goal and not self._changed

    def still_asks_for(self, goal: Goal) -> bool:
        """Whether the writes that were decided for that goal still stand. The end of a deletion changes none."""
        latest = self._goal
        same = latest.wanted is goal.wanted and latest.notes is goal.notes and latest.claims is goal.claims
        return same and latest.connection is goal.connection and not self._changed

    @property
    def checks_have_changed(self) -> bool:
        """Whether an assertion or the connection has changed since the goal was last taken."""
        return any(not KINDS[key.kind].has_entries for key in self._changed)

    # What changes the goal

    def update(self, key: Key) -> None:
        """Take an object as it is now."""
        stored = self.stored(key)
        if stored and stored.has_said_expired and (end := stored.resource.expires) is not None:
            self.declarations.recall_expiry(key, end)
        self._changed |= self.declarations.put(key, stored.resource if stored and not stored.deleting else None)
        if key == self.key:  # its limits and its target bear on everything
            self._changed.update(self._goal.objects)
            self._count_foreign(self.reading.present)

    def advance(self, time_of_day: float) -> bool:
        """Let time pass. Returns whether an object has expired."""
        expired = self.declarations.advance(time_of_day)
        self._changed |= expired
        return bool(expired)

    def log_in_as(self, login: str | Claims | None) -> None:
        """Take the operator's own login on the broker, whose access it must keep."""
        self.declarations.learn(self.declarations.cluster_oidc, login)

    def end_checks(self, assertions: Iterable[Key]) -> None:
        for key in assertions:
            self.declarations.forget(key)
            self._changed.add(key)

    def forget_what_is_gone(self) -> None:
        """End the checks of absent assertions. For a follower: the ledger's notes bring them back when it leads."""
        self.end_checks(self.declarations.known_assertions.keys() - self.declarations.resources.keys())

    def recall_notes_again(self) -> None:
        """Have the next `follow` take in all of the ledger's notes, as a new leader must."""
        self._recalled = ByObject()

    def follow(self, ledger: Ledger, reading: Reading) -> None:
        """Take the ledger and the reading as they are now."""
        owners = {*ledger.rows.differences(self.ledger.rows), *ledger.notes.differences(self._recalled)}
        moved = {*ledger.holders.differences(self.ledger.holders), *reading.present.differences(self.reading.present)}
        is_same_cluster = reading.cluster_id == self.reading.cluster_id
        self.knows_the_broker = "acls" in reading.listings or (self.knows_the_broker and is_same_cluster)
        self.ledger, self.reading = ledger, reading
        for key in ledger.notes.differences(self._recalled):
            self._recall(key, ledger.note(key))
        self._recalled = ledger.notes
        self._follow_settings()
        foreign_roles_moved = any(map(role_of, self._count_foreign(moved)))
        if foreign_roles_moved:  # a tenant may bind a role only while all its rules are within the limits
            self._changed |= self.declarations.recompile(None)
        elif owners or any(map(role_of, moved)):
            stalled = (key for key in owners if self._goal.of(key).problem)
            self._changed |= self.declarations.recompile({*stalled, *self._stalled})
        self._changed.update(key for key in owners if not self._goal.of(key).live and key not in (TOMBSTONE, self.key))

    # The goal

    def goal(self) -> Goal:
        """The goal as it is now. It is the same value as last time if nothing has changed."""
        declarations = self.declarations
        self._changed |= declarations.advance(declarations.now)  # for the expiries that were recalled
        if self._changed:
            # What a stalled object keeps can depend on any Role, and on the ledger as it was before it stalled.
            self._changed |= declarations.recompile(self._changed | self._stalled)
            self._goal = self._with_objects(self._changed)
            self._changed = set()
        self._goal = self._with_checks(self._goal)
        return self._goal

    def _with_checks(self, goal: Goal) -> Goal:
        """The goal with the checks that are in force now."""
        declarations = self.declarations
        spec, cluster_oidc = declarations.connection, declarations.cluster_oidc
        managed = declarations.claims_in_force(spec.oidc) if spec and spec.oidc.manage and spec.mode == "Apply" else {}
        claims = declarations.claims_in_force(cluster_oidc if spec and spec.redpanda else declarations.oidc)
        if (claims, managed, cluster_oidc) == (goal.claims, goal.managed_claims, goal.cluster_oidc):
            return goal
        return replace(goal, claims=claims, managed_claims=managed, cluster_oidc=cluster_oidc)

    def _with_objects(self, keys: set[Key]) -> Goal:
        """The goal with these objects as they are now, and each of its indexes brought into step."""
        declarations, old = self.declarations, self._goal
        ended = [key for key in keys if self._has_ended(key)]
        former = former_entries(declarations, self._foreign_on, filter(None, map(self.stored, ended)), self.stored)
        new = {key: self._declared(key, former.get(key, frozenset())) for key in keys}
        new = {key: declared for key, declared in new.items() if declared != old.objects.get(key)}
        now = {key: declared or Declared() for key, declared in new.items()}  # one that has gone wants nothing
        gained = {key: one.entries - old.of(key).entries for key, one in now.items()}
        lost = {key: old.of(key).entries - one.entries for key, one in now.items() if key in old.objects}
        roles_gained = {key: [BrokerRole(one.role)] for key, one in now.items() if one.role}
        roles_lost = {key: [BrokerRole(role)] for key in now if (role := old.of(key).role)}
        self._stalled -= now.keys()
        self._stalled.update(key for key, one in now.items() if one.problem and key.kind not in DIRECT_KINDS)
        assertions = _updated(old.assertions, now, (key for key, one in now.items() if one.live and _is_assertion(key)))
        absent = (key for key, one in new.items() if one and not one.live and key != self.key)
        return replace(
            old,
            connection=declarations.connection,
            objects=old.objects.changed(new),
            wanted=with_owners(old.wanted, gained, lost),
            of_role=with_owners(old.of_role, roles_gained, roles_lost),
            notes=old.notes.changed({key: self._note(key) or None for key in keys}),
            absent=_updated(old.absent, now, absent),
            expired=_updated(old.expired, now, (key for key, one in now.items() if one.expired)),
            assertions=assertions,
            policy=declarations.policy.changed([], []) if assertions else Goal(self.key).policy,
            hints=self._hints() if any(key.kind not in DIRECT_KINDS for key in keys) else old.hints,
        )

    def _has_ended(self, key: Key) -> bool:
        stored = self.stored(key)
        return bool(stored and KINDS[key.kind].has_entries and (stored.deleting or key in self.declarations.expired))

    def _declared(self, key: Key, former: frozenset[Entry]) -> Declared | None:
        """None if nothing is left of the object."""
        declarations, stored = self.declarations, self.stored(key)
        is_remembered = key in self.ledger.rows or key in self.ledger.notes or key in declarations.known_assertions
        if not stored and (key == self.key or not is_remembered):
            return None
        compiled = declarations.compiled.get(key, Compiled())
        return Declared(
            stored=stored,
            entries=declarations.on_broker(key),
            former=former,
            problem=compiled.problem,
            role=compiled.role,
            expired=compiled.expired,
            restricted=bool(declarations.limits(key)),
            may_orphan=declarations.may_orphan(key) if declarations.limits_known else None,
        )

    def _note(self, key: Key) -> str:
        """What the ledger is to note of a live object."""
        stored = self.stored(key)
        if not stored or stored.deleting:
            return ""
        if known := self.declarations.known_assertions.get(key):
            spec = known.spec.model_dump(by_alias=True, exclude_unset=True)
            return Note(assertion=spec, everywhere=known.everywhere).text
        mark = stored.uid if stored.orphan and KINDS[key.kind].has_entries else None
        end = stored.resource.expires
        if not mark and end is None:
            return ""
        return Note(orphan=mark, expired=self.declarations.expired.get(key), expires_at=end).text

    def _hints(self) -> dict[Key, str]:
        declarations = self.declarations
        hints = {key: role_hint(declarations, declarations.resources[key]) for key in declarations.unbound}
        return {key: hint for key, hint in hints.items() if hint}

    # The ledger and the broker

    def _recall(self, key: Key, note: Note) -> None:
        if note.expired is not None and key in self.declarations.resources:
            self.declarations.recall_expiry(key, note.expired)
        if note.assertion:
            with contextlib.suppress(ValidationError):
                known = KnownAssertion(AccessAssertion.model_validate(note.assertion), note.everywhere)
                before = self.declarations.known_assertions.get(key)
                self.declarations.recall_assertion(key, known)
                if self.declarations.known_assertions[key] != before:
                    self._changed.add(key)

    def _follow_settings(self) -> None:
        settings, policy = self.reading.settings, self.reading.policy
        # Not validated: the broker may well hold a path that a manifest would be refused for.
        oidc = Oidc.model_construct(None, **settings.oidc) if settings and settings.oidc else None
        # Admission goes on judging by the rules, so that they are sound when authorization is switched on.
        self.declarations.follow_broker(
            oidc, policy.superusers, policy.enforces_ranges, ignores_groups=policy.ignores_groups
        )

    def _count_foreign(self, entries: Iterable[Entry]) -> list[Entry]:
        """Keep other people's entries in the declared policy. Returns those of these that came or went."""
        moved, policy = [], self.declarations.policy
        for entry in entries:
            is_foreign = entry not in self.ledger.holders and entry in self.reading.present
            counts = is_foreign and not isinstance(entry, BrokerRole) and self.declarations.counts(entry)
            if counts and entry not in self._foreign:
                self._foreign.add(entry)
                policy.add(entry, FOREIGN)
                moved.append(entry)
            elif not counts and entry in self._foreign:
                self._foreign.remove(entry)
                policy.remove(entry, FOREIGN)
                moved.append(entry)
        return moved

    def _foreign_on(self, role: str) -> set[Entry]:
        return self._foreign.intersection(self.reading.on_role(role)) if self._foreign else set()

    def _denies_on(self, role: str) -> list[Acl]:
        return self.reading.denies_on(role)

    def _recorded(self, key: Key) -> Iterable[Entry]:
        return self.ledger.entries(key)

    def _denies_held(self, key: Key) -> list[Entry]:
        """The rows by which an object may deny: a member does so only while it is in its role."""
        rows = self.ledger.entries(key)
        members = [entry for entry in rows if isinstance(entry, Member) and entry in self.reading.present]
        return [*members, *(entry for entry in rows if is_deny(entry) or isinstance(entry, BrokerRole))]


def _is_assertion(key: Key) -> bool:
    return key.kind == "AccessAssertion"


def _updated(old: frozenset[_T], changed: Iterable[_T], belonging: Iterable[_T]) -> frozenset[_T]:
    """The set after some items have `changed`, of which only those `belonging` are now in it."""
    return old.difference(changed).union(belonging)
