"""The order of writes.

No state between two policies may grant what neither grants, or withdraw what both grant. Among ACLs that overlap,
that takes: denies in, allows in, allows out, denies out. A change of a role's members acts as all of that role's ACLs
at once, and where the two promises then conflict, the first wins. Writes that overlap nothing are free to go sooner,
so a revocation does not queue behind unrelated grants.

A create waits for a write that failed. A delete does not: the guard holds it back if it would let in a request.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Literal, NamedTuple

from gbac.policy.entries import Acl, BrokerRole, Entry, Permission, role_of
from gbac.policy.overlap import Overlaps

Action = Literal["create", "delete"]
_Effect = tuple[Action, Permission]
_DENY_IN: _Effect = "create", "deny"
_ALLOW_IN: _Effect = "create", "allow"
_ALLOW_OUT: _Effect = "delete", "allow"
_DENY_OUT: _Effect = "delete", "deny"
# What must be done first, where it overlaps, so that nothing is granted that neither policy grants.
_NEEDS = {_ALLOW_IN: (_DENY_IN,), _DENY_OUT: (_DENY_IN, _ALLOW_OUT)}


class Step(NamedTuple):
    """Writes that may land in any order, once the steps before them are confirmed."""

    action: Action
    entries: list[Entry]


class Order(NamedTuple):
    steps: Iterator[Step]  # each is worked out when it is asked for
    held: dict[Entry, Entry]  # a write that would widen access, and the failed write that it waits for


class _Write(NamedTuple):
    """One ACL, or all the members that join or leave one role."""

    action: Action
    subject: Acl | str
    failed: bool = False  # members whose write failed go apart, so that they hold up no others


def order(
    missing: Collection[Entry],
    surplus: Collection[Entry],
    failed: Collection[Entry] = (),
    on_role: Mapping[str, Collection[Entry]] | None = None,
) -> Order:
    """Order the creation of `missing` and the deletion of `surplus`, leaving out the writes that `failed`.

    `on_role` has the ACLs and members that each role has now. An allow that failed holds nothing back: revoking on
    time matters more than unbroken access.
    """
    planner = _Planner(missing, surplus, failed, on_role or {})
    steps = planner.steps()
    # What a role's writes wait for changes with each step, and the guard must know which of them will be made.
    if failed and any(map(role_of, (*missing, *surplus))):
        steps = iter(list(steps))
    return Order(steps, planner.held)


class _Planner:
    def __init__(
        self,
        missing: Collection[Entry],
        surplus: Collection[Entry],
        failed: Collection[Entry],
        on_role: Mapping[str, Collection[Entry]],
    ) -> None:
        self._failed = failed
        self._roles: dict[Action, list[Entry]] = {"create": [], "delete": []}
        self._pending: defaultdict[_Write, list[Entry]] = defaultdict(list)
        self._on_role: dict[str, set[Entry]] = {}
        self._changes: defaultdict[str, list[_Write]] = defaultdict(list)  # of each role's ACLs
        self._indexes: dict[_Effect, tuple[Overlaps, Mapping[Acl, list[_Write]]]] = {}
        writes: dict[Action, Collection[Entry]] = {"create": missing, "delete": surplus}
        for action, entries in writes.items():
            for entry in sorted(entries):
                if (role := role_of(entry)) and role not in self._on_role:
                    self._on_role[role] = set(on_role.get(role, ()))
                if isinstance(entry, BrokerRole):
                    self._roles[action] += [entry] * (entry not in failed)
                    continue
                write = _Write(action, entry if isinstance(entry, Acl) else entry.role, entry in failed)
                self._pending[write].append(entry)
                if role and isinstance(entry, Acl):
                    self._changes[role].append(write)
        self.held: dict[Entry, Entry] = {}
        self._stuck = self._hold()

    def steps(self) -> Iterator[Step]:
        unmade = set(map(role_of, self._roles["create"]))
        while True:
            if not (writes := self._narrowing(unmade)) and unmade:
                yield Step("create", self._roles["create"])
                unmade = set()
                continue
            if not (writes := writes or self._next()):
                break
            step = Step(writes[0].action, [entry for write in writes for entry in self._pending.pop(write)])
            yield step
            self._indexes.clear()
            for entry in step.entries:
                if role := role_of(entry):
                    (self._on_role[role].add if step.action == "create" else self._on_role[role].discard)(entry)
            self._stuck = self._hold()
        if empty := [entry for entry in self._roles["delete"] if not self._on_role[str(role_of(entry))]]:
            yield Step("delete", empty)

    def _hold(self) -> dict[_Write, Entry]:
        """The writes that cannot go, each with the failed entry to blame."""
        if not self._failed:
            return {}
        stuck = {write: entries[0] for write, entries in self._pending.items() if write.failed}
        while found := {
            write: stuck[blocker]
            for write in self._pending
            if write.action == "create"
            and write not in stuck
            and (blocker := next((other for other in self._needs(write) if other in stuck), None))
        }:
            stuck |= found
        self.held = {entry: stuck[write] for write in stuck if not write.failed for entry in self._pending[write]}
        return stuck

    def _ready(self, action: Action, suits: Callable[[_Write], object] = lambda _: True) -> list[_Write]:
        open_ = (write for write in self._pending if write.action == action and write not in self._stuck)
        return [write for write in open_ if suits(write) and not any(self._awaits(write))]

    def _narrowing(self, unmade: Collection[str | None]) -> list[_Write]:
        """The denies or the revocations that can go now, whichever are fewer: neither waits behind a long run."""

        def denies(write: _Write) -> object:
            return role_of(self._pending[write][0]) not in unmade and self._acls(write, _DENY_IN)

        def revokes(write: _Write) -> object:
            replacing = self._overlapping(write, _ALLOW_OUT, _ALLOW_IN)
            return self._acls(write, _ALLOW_OUT) and all(other in self._stuck for other in replacing)

        return min(filter(None, (self._ready("create", denies), self._ready("delete", revokes))), key=len, default=[])

    def _next(self) -> list[_Write]:
        ready, open_ = self._ready, [write for write in self._pending if write not in self._stuck]

        def is_needed() -> Callable[[_Write], bool]:
            return {other for write in open_ if write.action == "create" for other in self._needs(write)}.__contains__

        def toward_deleting() -> list[_Write]:
            return ready("create", self._replaces) or ready("delete", is_needed()) or ready("delete")

        return (
            (any(write.action == "delete" for write in open_) and toward_deleting())
            or ready("create")
            or self._in_a_circle(open_)
        )

    def _replaces(self, write: _Write) -> bool:
        """Whether this write must come before an allow goes, for access to be unbroken."""
        own = [write, *(self._changes[write.subject] if isinstance(write.subject, str) else ())]
        return any(any(self._overlapping(one, _ALLOW_IN, _ALLOW_OUT)) for one in own if one.action == "create")

    def _in_a_circle(self, writes: list[_Write]) -> list[_Write]:
        """Roles that each deny what the other allows have no safe order, so one of them goes first."""
        trail = writes[:1]
        while trail and trail[-1] not in trail[:-1]:
            trail.append(next(self._awaits(trail[-1])))
        return trail[-1:]

    def _awaits(self, write: _Write) -> Iterator[_Write]:
        return (other for other in self._needs(write) if other not in self._stuck)

    def _needs(self, write: _Write) -> Iterator[_Write]:
        for effect, others in _NEEDS.items():
            for other in others:
                yield from self._overlapping(write, effect, other)
        # Nobody may get a role's old allows on joining it, or its new ones before leaving it.
        if write.action == "create" and isinstance(write.subject, str):
            changes = (one for one in self._changes[write.subject] if one in self._pending)
            yield from (one for one in changes if self._acls(one, _ALLOW_OUT) or self._acls(one, _DENY_IN))
        elif isinstance(write.subject, Acl) and self._acls(write, _ALLOW_IN):
            yield from self._pending.keys() & [_Write("delete", write.subject.principal, it) for it in (False, True)]

    def _acls(self, write: _Write, effect: _Effect) -> list[Acl]:
        """The ACLs through which a write has this effect."""
        action, permission = effect
        if write.action != action:
            return []
        acls: Iterable[object] = [write.subject]
        if isinstance(write.subject, str):
            # Those who join are also to get the denies that the role has yet to be given.
            coming = (
                one.subject for one in self._changes[write.subject] if effect == _DENY_IN and one.action == action
            )
            acls = {*self._on_role[write.subject], *coming}
        return [acl for acl in acls if isinstance(acl, Acl) and acl.permission == permission]

    def _overlapping(self, write: _Write, effect: _Effect, other_effect: _Effect) -> Iterator[_Write]:
        """The other pending writes whose `other_effect` meets this one's `effect`."""
        for acl in self._acls(write, effect):
            if other_effect not in self._indexes:
                causes: defaultdict[Acl, list[_Write]] = defaultdict(list)
                for other in self._pending:
                    for theirs in self._acls(other, other_effect):
                        causes[theirs].append(other)
                self._indexes[other_effect] = Overlaps(causes), causes
            index, by_acl = self._indexes[other_effect]
            yield from (other for theirs in index.of(acl) for other in by_acl[theirs] if other[:2] != write[:2])
