"""What one pass decides from. It is a snapshot, so that the analysis can run beside the event loop."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from gbac.policy.entries import Acl, Entry, Member, role_of, service_of
from gbac.policy.evaluator import Policy
from gbac.resources.checks import Claim
from gbac.resources.declarations import Problem
from gbac.resources.objects import Key
from gbac.resources.oidc import Oidc
from gbac.sync.filters import AclFilter
from gbac.sync.ledger import TOMBSTONE
from gbac.sync.reading import PROGRESSING, SERVICES, SETTINGS, Answers
from gbac.sync.state import ClusterState

Need = AclFilter | str  # some ACLs, all of a service, the members of a role (its principal), or the settings


class Work(NamedTuple):
    missing: set[Entry]
    surplus: set[Entry]
    present: set[Entry]  # those of both that the broker has, or may have
    unsure: set[Entry]  # those of both that may have come or gone since the broker was read
    policy: Policy  # what the broker has; empty if nothing will be analysed
    claims: list[Claim]  # those that a write can be held back for
    on_role: Mapping[str, Collection[Entry]]  # what the broker has on each role that is written to
    fresh: Collection[Need]  # what was read in this pass
    asked: Collection[Need]  # what this pass tried to read
    failed: Mapping[Entry, Problem]  # the writes that cannot be made now
    unread: Mapping[str, Problem]  # by service or role
    unlisted: Collection[str]  # of these services only our own entries are known
    tenants: Mapping[Entry, str]  # of each write that only one restricted tenant wants
    joining: Collection[Member]  # the new members that only restricted tenants want
    lost: Collection[Entry]  # what stays on the roles that are written to, for the sake of an object that is gone
    stalled: Collection[Entry]  # the surplus of objects that are at fault
    answers: Answers
    oidc: Oidc | None  # managed settings that are due to be written
    rereadings: Collection[tuple[Claim, Claim]]  # each check that those change, before and after


def work_of(
    state: ClusterState,
    fresh: Collection[Need],
    asked: Collection[Need] = (),
    busy: Collection[str] = (),
    oidc: Oidc | None = None,
) -> Work:
    """`busy` are the services that have yet to answer an earlier call."""
    reading, declared, holders = state.reading, state.declared, state.ledger.holders
    missing = {entry for key in state.unsettled for entry in state.ours.missing_of(key)}
    surplus_by_key = {key: surplus for key in state.unsettled if (surplus := state.ours.surplus_of(key))}
    undecided = _undecided(state)
    surplus = set(undecided).union(*surplus_by_key.values())
    writes = missing | surplus
    unlisted = {*SERVICES, SETTINGS} - state.usable
    unread = dict.fromkeys(unlisted, PROGRESSING) | reading.unread
    # Without the ACLs it is not known what a change of a role would do.
    unwritable = dict.fromkeys(SERVICES, unread["acls"]) if "acls" in unlisted else dict.fromkeys(busy, PROGRESSING)
    unwritable |= unread
    failed = {
        entry: why
        for entry in writes
        if (
            why := undecided.get(entry)
            or reading.problem_of(entry)
            or state.failed.get(entry)
            or unwritable.get(service_of(entry))
            or (PROGRESSING if entry in reading.unsure or entry not in holders else None)
        )
    }
    types = {entry.resource_type if isinstance(entry, Acl) else None for entry in writes}
    in_force = state.claims() if writes or oidc else {}
    claims = [
        claim
        for owner, own in in_force.items()
        for claim in own
        if claim.crowd and claim.enforced and (not claim.allowed or owner == state.key)
        if None in types or claim.scope.resource_type in types
    ]
    after = state.claims(oidc) if oidc else {}
    rereadings = [
        (old, new)
        for owner in after
        for old, new in zip(in_force.get(owner) or after[owner], after[owner], strict=True)
        if old != new and new.enforced and not new.namespace
    ]
    restricted = {
        entry: min(owners).namespace
        for entry in (writes if declared.has_tenants else ())
        if (owners := [key for key in holders.get(entry, ()) if key.namespace]) and _one_tenant(state, owners)
    }
    members = (entry for entry in missing if isinstance(entry, Member))
    joining = [
        member
        for member in (members if declared.has_tenants else ())
        if all(declared.limits(key) for key in holders.get(member, ()) if key != TOMBSTONE)
    ]
    roles = {role for role in map(role_of, writes) if role}
    on_roles = (entry for role in roles for entry in reading.on_role.get(role, ()) if entry not in state.ours.demand)
    lost = {entry for entry in on_roles if any(map(state.absent.get, holders.get(entry, ())))} if state.absent else ()
    # A deny that is lifted is tried against the writes that are stuck, and one to a role can stick on a reading.
    analysed = claims or rereadings or (surplus and (failed or roles))
    answers = reading.answers()
    for claim in claims:
        answers.setdefault(claim, {})
    return Work(
        missing,
        surplus,
        present=writes & reading.present,
        unsure=writes & reading.unsure,
        policy=reading.policy.changed([], []) if analysed else Policy(),
        claims=claims,
        on_role={role: set(reading.on_role.get(role, ())) for role in roles},
        fresh=set(fresh),
        asked=set(asked),
        failed=failed,
        unread=unread,
        unlisted=unlisted,
        tenants=restricted,
        joining=joining,
        lost=lost,
        stalled={
            entry
            for key, entries in surplus_by_key.items()
            if key in declared.compiled and declared.compiled[key].problem
            for entry in entries
        },
        answers=answers,
        oidc=oidc,
        rereadings=rereadings,
    )


def _undecided(state: ClusterState) -> dict[Entry, Problem]:
    """The entries that stay only until a deletion is confirmed. They count as revocations that are stuck."""
    return {
        entry: why or PROGRESSING
        for key, why in state.absent.items()
        if not why or why.waiting
        for entry in set(state.ledger.entries(key)) - state.ours.surplus_of(key)
        if entry not in state.ours.demand
    }


def _one_tenant(state: ClusterState, owners: list[Key]) -> bool:
    return len({key.namespace for key in owners}) == 1 and bool(state.declared.limits(owners[0]))
