"""In a namespace that is being deleted, denies and checks go last.

Kubernetes deletes a namespace's objects one kind after another. So a deny waits until no object that grants is left
there. From then on those grants are revocations like any other, which the order of writes puts first.
"""

from collections.abc import Collection, Mapping

from gbac.policy.entries import Entry, is_grant
from gbac.resources.objects import Key
from gbac.resources.problems import Problem
from gbac.sync.facts import Facts
from gbac.sync.gaps import Gaps
from gbac.sync.goal import Goal
from gbac.sync.holds import is_held


def namespaces_with_objects(goal: Goal, namespaces: Collection[str]) -> set[str]:
    """Those of these namespaces in which an object still wants a grant."""
    if not namespaces:
        return set()
    keys = (key for key in goal.objects if key.namespace in namespaces)
    return {key.namespace for key in keys if any(map(is_grant, goal.of(key).entries))}


def ended_assertions(facts: Facts, gaps: Gaps, held: Mapping[Entry, Problem]) -> set[Key]:
    """The deleted assertions whose checks end now. `held` has the writes that may never be made."""
    deleted = {key for key in gaps.departures.deleted if key in facts.goal.claims}
    waiting = {key for key in deleted if facts.deletions[key].namespace_ends is not False}
    if not waiting:
        return deleted
    granting = namespaces_with_objects(facts.goal, {key.namespace for key in waiting})
    for entry in gaps.surplus:
        if is_grant(entry) and not (entry in held and is_held(held[entry])):
            granting.update(owner.namespace for owner in facts.ledger.owners(entry))
    return deleted - {key for key in waiting if key.namespace in granting}
