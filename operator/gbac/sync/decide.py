"""From what is known to what is written: the writes in order, and each that is held back with its reason."""

from collections.abc import Iterator
from typing import NamedTuple

from gbac.policy.entries import Acl, BrokerRole, Entry, Member, service_of
from gbac.resources.declarations import Problem
from gbac.resources.oidc import Oidc
from gbac.sync import proofs
from gbac.sync.guard import WRITE_HELD, Guard
from gbac.sync.order import Step, order
from gbac.sync.reading import PROGRESSING
from gbac.sync.work import Need, Work


class Plan(NamedTuple):
    steps: Iterator[Step]  # each is worked out when it is asked for
    held: dict[Entry, Problem]
    services: set[str]  # those that the steps write to
    oidc: Oidc | None  # the settings to write
    oidc_held: Problem | None
    needs: set[Need]  # if the plan is `partial`, what the next pass must read
    partial: bool  # whether the next pass can decide more


def decide(work: Work) -> Plan:
    work = work._replace(failed=_held_for_lost_objects(work) | _held_for_the_registry(work) | dict(work.failed))
    guard = Guard(work)
    held = guard.holds()
    steps, behind = order(work.missing, work.surplus, held, work.on_role)
    for entry, first in behind.items():
        message = f"creating {entry} waits for {first}: {held[first].message}"
        held[entry] = PROGRESSING if held[first] is PROGRESSING else Problem(WRITE_HELD, message, waiting=True)
    for role in (entry for entry in work.surplus if isinstance(entry, BrokerRole) and entry not in held):
        if staying := held.keys() & work.on_role[role.role]:  # a role is deleted only once it is empty
            held[role] = held[min(staying)]
    services: set[str] = {service_of(entry) for entry in work.missing | work.surplus if entry not in held}
    # The settings are judged against a broker that this pass does not change.
    oidc_held = (PROGRESSING if services else guard.oidc_hold()) if work.oidc and work.rereadings else None
    unjudged = oidc_held is PROGRESSING and (bool(services) or proofs.untried(work, guard.needs))
    oidc = None if oidc_held else work.oidc
    return Plan(steps, held, services, oidc, oidc_held, guard.needs, bool(guard.postponed) or unjudged)


def _held_for_lost_objects(work: Work) -> dict[Entry, Problem]:
    """Without the Role, a tenant's limits cannot be judged. Without the binding, nobody knows which Role it meant."""
    with_rules = {entry.principal for entry in work.lost if isinstance(entry, Acl)}
    with_members = {entry.role for entry in work.lost if isinstance(entry, Member)}
    waiting: dict[Entry, str] = {one: "rules of a Role" for one in work.joining if one.role in with_rules}
    for entry in work.missing if with_members else ():
        if isinstance(entry, Acl) and entry.permission == "allow" and entry.principal in with_members:
            waiting[entry] = "members of a RoleBinding"
    remedy = "The ClusterConnection's status says what to do"
    return {
        entry: Problem(WRITE_HELD, f"creating {entry} waits, as the role has {what} that is gone. {remedy}", True)
        for entry, what in waiting.items()
    }


def _held_for_the_registry(work: Work) -> dict[Entry, Problem]:
    """While it cannot be read, a role may have rules there that are outside a tenant's limits, or that deny."""
    if not ((outage := work.unread.get("registry")) and outage.waiting):
        return {}
    unseen = work.stalled if "registry" in work.unlisted else ()
    return {entry: outage for entry in (*work.joining, *unseen) if isinstance(entry, Member)}
