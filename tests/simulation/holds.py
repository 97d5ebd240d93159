"""Which writes have a true reason to be held. Only a write that widens access can have one."""

import functools
import math

from tests.simulation.access import asked, granted, is_allow, is_deny, is_member, reach, with_known_name
from tests.simulation.view import namespace_of


def held_writes(view, claim_path):
    pending = [("create", entry) for entry in view.missing] + [("delete", entry) for entry in view.surplus]
    widening = {entry for action, entry in pending if view.widens(action, entry)}
    if not widening or any("lost" in manifest.fate for manifest in view.doubtful):
        return widening
    roles = view.present | view.wanted
    held = {entry for entry in widening if is_member(entry) and entry[:1] not in roles}
    held |= _held_by_checks(view, widening, claim_path)
    # A member who cannot join or leave a role holds up what would let in a request that the role is to decide.
    members = [entry for entry in held if is_member(entry)]
    everything = view.present | view.wanted
    while members:
        decided = reach(members.pop(), everything)
        behind = {entry for entry in widening - held if _reach_for_any_member(entry, everything) & decided}
        members += filter(is_member, behind)
        held |= behind
    return held


def _reach_for_any_member(entry, entries):
    """A role's rule is for whoever may come to be in the role, though nobody is yet."""
    entry = with_known_name(entry)
    if not is_member(entry) and entry[0].startswith("RedpandaRole:"):
        entry = ("User:*", *entry[1:])
    return reach(entry, entries)


def _held_by_checks(view, widening, claim_path):
    if not (forbidden := list(_forbidden(view))):
        return set()
    # Every way in that the pending writes could open, alone or together.
    entries = (view.present | view.missing) - set(filter(is_deny, view.surplus))
    entries |= {with_known_name(entry) for entry in widening if is_allow(entry)}
    members = set(filter(is_member, widening))
    opened = granted(entries) | granted(entries - members) | granted(entries - (members & view.surplus))
    for member in members:
        opened |= granted((entries - members) | {member}) | granted(entries - {member})

    everything = set(map(with_known_name, view.present | view.missing))

    @functools.cache
    def breaks(number, entry, end):
        """A waiver counts only if it lasts until the entry's end."""
        if not (check := forbidden[number][1]):
            return True
        new = opened & ~view.granted_at(view.moments_of(check)[-1], view.present)
        return new & asked(check, claim_path, math.nextafter(end, 0)) & reach(entry, everything)

    held = set()
    for entry in widening:
        namespaces = {None, *map(namespace_of, view.owners(entry))}
        end = math.inf if entry in view.surplus else view.ends.get(entry, math.inf)  # a deny is lifted for good
        for number, (namespace, _) in enumerate(forbidden):
            if namespace in namespaces and breaks(number, with_known_name(entry), end):
                held.add(entry)
    return held


def _forbidden(view):
    """Each check, with the namespace whose writes it binds, or None for all."""
    for manifest in view.with_fate(None, "lost", "terminated"):
        if manifest.kind != "AccessAssertion":
            continue
        note = view.ledger.note(manifest.key)
        everywhere = note.get("everywhere") or not view.is_restricted(manifest.namespace)
        namespace = None if everywhere else manifest.namespace
        if manifest.invalid and not note:  # nobody knows what it forbids
            yield namespace, None
        for check in manifest.checks + view.ledger.checks(manifest.key):
            yield namespace, check
