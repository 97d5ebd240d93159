"""The order of writes: which of them can go now.

No state between two policies may grant what neither grants, or withdraw what both grant. Among ACLs that overlap,
that takes: denies in, allows in, allows out, denies out. A change of a role's members acts as all of that role's ACLs
at once. Writes that overlap nothing wait for nothing.

One write *needs* another if going first could let in a request. It *follows* another if going first could only shut one
out for a moment. Where the two conflict, it does not follow.

A create that needs a stuck write is held back behind it. A delete is not: the guard holds it back if it really would
let in a request.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from gbac.policy.entries import USER, Acl, BrokerRole, Entry, Member, Permission, is_allow, role_of
from gbac.policy.overlap import Overlaps
from gbac.sync.reading import Action

_Effect = tuple[Action, Permission]
_DENY_IN: _Effect = "create", "deny"
_ALLOW_IN: _Effect = "create", "allow"
_ALLOW_OUT: _Effect = "delete", "allow"
_DENY_OUT: _Effect = "delete", "deny"
_NEEDS = (_ALLOW_IN, _DENY_IN), (_DENY_OUT, _DENY_IN), (_DENY_OUT, _ALLOW_OUT)  # where the two overlap
_FEW_USERS = 20
OnRole = Callable[[str], Collection[Entry]]  # the ACLs and members that a role has now


@dataclass(eq=False, slots=True)
class _Write:
    """One ACL, one role, or the members that join or leave one role together."""

    action: Action
    first: Entry
    entries: Sequence[Entry]
    stuck: bool

    @property
    def role(self) -> str:
        """The role that it changes, if any."""
        return role_of(self.first) or ""


@dataclass(frozen=True)
class _Index:
    """The writes that have one effect, by the ACLs through which they have it."""

    acls: Overlaps
    writes: Mapping[Acl, list[_Write]]


class Order:
    def __init__(
        self, missing: Collection[Entry], surplus: Collection[Entry], stuck: Collection[Entry], on_role: OnRole
    ) -> None:
        """For the creation of `missing` and the deletion of `surplus`, of which the `stuck` cannot be made now."""
        self._on_role = on_role
        self._writes = [*_grouped("create", missing, stuck), *_grouped("delete", surplus, stuck)]
        self._of_role: defaultdict[str, list[_Write]] = defaultdict(list)
        for write in sorted((write for write in self._writes if write.role), key=lambda write: write.first):
            self._of_role[write.role].append(write)
        self._indexes: dict[_Effect, _Index] = {}
        self._blamed = self._find_blame() if stuck else {}

    def behind(self) -> dict[Entry, Entry]:
        """Each create that needs a stuck write, with that write."""
        held = (write for write in self._blamed if not write.stuck)
        return {entry: self._blamed[write] for write in held for entry in write.entries}

    def ready(self, may_follow: Callable[[Entry, Entry], bool], on_their_way: Collection[Entry] = ()) -> set[Entry]:
        """The writes that can go now, in any order.

        `may_follow` says whether one write is to follow another. Of the stuck writes, a delete waits only for those
        that it needs and that are `on_their_way`.
        """

        def needed(write: _Write) -> Iterator[_Write]:
            return (other for other in self._needs(write) if other not in self._blamed or other.first in on_their_way)

        def awaited(write: _Write) -> Iterator[_Write]:
            yield from needed(write)
            for other in self._follows(write):
                if all(may_follow(entry, other.first) for entry in write.entries):
                    yield other

        free = [write for write in self._writes if write not in self._blamed and not self._is_in_use(write)]
        waits_for = {write: other for write in filter(self._can_wait, free) if (other := next(awaited(write), None))}
        may_wait_in_vain = [write for write, other in waits_for.items() if other in waits_for]
        going = {*free}.difference(waits_for).union(_out_of_a_circle(may_wait_in_vain, needed, awaited))
        return {entry for write in going for entry in write.entries}

    def _find_blame(self) -> dict[_Write, Entry]:
        """The writes that cannot go, each with the stuck entry to blame."""
        blamed = {write: write.first for write in self._writes if write.stuck}
        others = [
            write for write in self._writes if write.action == "create" and not write.stuck and self._can_wait(write)
        ]
        while True:
            causes = ((write, next(filter(blamed.__contains__, self._needs(write)), None)) for write in others)
            found = {write: blamed[cause] for write, cause in causes if cause}
            if not found:
                return blamed
            blamed |= found
            others = [write for write in others if write not in found]

    def _can_wait(self, write: _Write) -> bool:
        """False for most of a long run of new ACLs, which saves looking further."""
        if write.action == "delete" or write.role:
            return True
        return is_allow(write.first) and bool(self._index(_DENY_IN).writes)

    def _is_in_use(self, write: _Write) -> bool:
        """A role is deleted only once it is empty."""
        return write.action == "delete" and isinstance(write.first, BrokerRole) and bool(self._on_role(write.role))

    def _needs(self, write: _Write) -> Iterator[_Write]:
        """The writes without which this one could let in a request."""
        for effect, other_effect in _NEEDS:
            yield from self._overlapping(write, effect, other_effect)
        if write.action == "create" and isinstance(write.first, Member):
            # Nobody may get a role's old allows on joining it, or lack its new denies.
            yield from self._changes_of(write.first.role, _ALLOW_OUT, _DENY_IN)
        elif self._is_rule(write, _ALLOW_IN):
            # Nor get its new allows before leaving it.
            yield from self._leavers_of(write.role)

    def _follows(self, write: _Write) -> Iterator[_Write]:
        """The writes without which this one could shut a request out for a moment, or fail for lack of its role."""
        for grant in self._overlapping(write, _ALLOW_OUT, _ALLOW_IN):
            if self._is_new_and_empty(grant.role):
                continue  # it replaces nobody's access
            yield grant
            if isinstance(grant.first, Acl):  # a role's new allow grants nothing until the members have joined
                yield from self._joiners_of(grant.first.principal)
        role = write.role
        if not role or write.action == "delete" or isinstance(write.first, BrokerRole):
            return
        yield from (other for other in self._of_role[role] if isinstance(other.first, BrokerRole))
        if isinstance(write.first, Member):
            yield from self._changes_of(role, _DENY_OUT)
        elif self._is_rule(write, _DENY_IN):
            yield from self._leavers_of(role)

    def _is_new_and_empty(self, role: str) -> bool:
        """Whether the role has yet to be created, and nobody is to join it."""
        writes = self._of_role.get(role, ())
        is_new = any(one.action == "create" and isinstance(one.first, BrokerRole) for one in writes)
        return is_new and not self._joiners_of(role)

    def _is_rule(self, write: _Write, effect: _Effect) -> bool:
        return isinstance(write.first, Acl) and (write.action, write.first.permission) == effect

    def _changes_of(self, role: str, *effects: _Effect) -> list[_Write]:
        return [one for one in self._of_role.get(role, ()) if any(self._is_rule(one, effect) for effect in effects)]

    def _leavers_of(self, role: str) -> list[_Write]:
        return [one for one in self._of_role.get(role, ()) if one.action == "delete" and isinstance(one.first, Member)]

    def _joiners_of(self, role: str) -> list[_Write]:
        return [one for one in self._of_role.get(role, ()) if one.action == "create" and isinstance(one.first, Member)]

    def _acls(self, write: _Write, effect: _Effect) -> list[Acl]:
        """The ACLs through which a write has this effect."""
        entry, (action, permission) = write.first, effect
        if write.action != action or isinstance(entry, BrokerRole):
            return []
        if isinstance(entry, Acl):
            return [entry] if entry.permission == permission else []
        rules = set(self._on_role(entry.role))
        if effect == _DENY_IN:
            # Those who join are to get the denies that the role will have.
            rules.update(one.first for one in self._changes_of(entry.role, _DENY_IN))
            rules.difference_update(one.first for one in self._changes_of(entry.role, _DENY_OUT) if not one.stuck)
        acls = [acl for acl in rules if isinstance(acl, Acl) and acl.permission == permission]
        members = [member.principal for member in write.entries if isinstance(member, Member)]
        if len(members) <= _FEW_USERS and all(principal.startswith(USER) for principal in members):
            # Anyone may be in a group, but a change for these users meets no ACL of another user.
            return [acl._replace(principal=user) for acl in acls for user in members]
        return acls

    def _overlapping(self, write: _Write, effect: _Effect, other_effect: _Effect) -> Iterator[_Write]:
        """The other writes whose `other_effect` meets this one's `effect`."""
        for acl in self._acls(write, effect):
            index = self._index(other_effect)
            for theirs in index.acls.of(acl):
                yield from (other for other in index.writes[theirs] if not _is_same_change(write, other))

    def _index(self, effect: _Effect) -> _Index:
        if effect not in self._indexes:
            by_acl: defaultdict[Acl, list[_Write]] = defaultdict(list)
            for write in self._writes:
                if self._is_rule(write, effect) or isinstance(write.first, Member):
                    for acl in self._acls(write, effect):
                        by_acl[acl].append(write)
            self._indexes[effect] = _Index(Overlaps(sorted(by_acl)), by_acl)
        return self._indexes[effect]


_Waits = Callable[[_Write], Iterator[_Write]]


def _grouped(action: Action, entries: Collection[Entry], stuck: Collection[Entry]) -> list[_Write]:
    """Members that are stuck go apart, so that they hold up no others."""
    writes = [_Write(action, entry, (entry,), entry in stuck) for entry in entries if not isinstance(entry, Member)]
    members: defaultdict[tuple[str, bool], list[Entry]] = defaultdict(list)
    for member in sorted(entry for entry in entries if isinstance(entry, Member)):
        members[member.role, member in stuck].append(member)
    return writes + [_Write(action, group[0], group, is_stuck) for (_, is_stuck), group in members.items()]


def _is_same_change(one: _Write, other: _Write) -> bool:
    """Whether both put members in the same role, or take them out of it."""
    if isinstance(one.first, Member) and isinstance(other.first, Member):
        return (one.action, one.first.role) == (other.action, other.first.role)
    return one is other


def _out_of_a_circle(waiting: list[_Write], needed: _Waits, awaited: _Waits) -> list[_Write]:
    """Of the writes that wait only for each other, those that are to go all the same."""
    circle = dict.fromkeys(waiting)
    # A write that waits for one outside the circle will move in time, and so is outside too.
    while moving := [write for write in circle if any(other not in circle for other in awaited(write))]:
        for write in moving:
            del circle[write]
    # Following gives way first, and best by a write that another one needs.
    only_following = [write for write in circle if not any(needed(write))]
    in_demand = {other for write in circle for other in needed(write)}
    if only_following:
        return [write for write in only_following if write in in_demand] or only_following
    # Roles that each deny what the other allows have no safe order, so one of them goes first. Going from
    # each write to one that it needs ends at a write that was passed before, and that one is on the circle itself.
    trail = list(circle)[:1]
    while trail and trail[-1] not in trail[:-1]:
        trail.append(next(needed(trail[-1])))
    return trail[-1:]
