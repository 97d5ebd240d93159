"""What an object would want if it had neither expired nor been deleted.

Its status must say if any of that stays on the broker, and a lost ledger is rebuilt with it.
"""

import math
from collections.abc import Callable, Iterable

from gbac.policy.entries import Entry
from gbac.resources.catalog import mention
from gbac.resources.declarations import Declarations
from gbac.resources.objects import Key, Resource, compile_order
from gbac.sync.stored import Stored


def former_entries(
    declarations: Declarations,
    foreign_on: Callable[[str], Iterable[Entry]],
    ended: Iterable[Stored],
    stored: Callable[[Key], Stored | None],
) -> dict[Key, frozenset[Entry]]:
    """They are compiled apart, with only the objects that they depend on. `stored` finds those that are going too."""
    resources = {one.resource.key: one.resource for one in ended}
    if not resources:
        return {}
    keys = list(resources)
    related = {key for resource in resources.values() for key in _related(declarations, resource)}
    for other in filter(None, map(stored, {declarations.connection_key, *related})):
        resources[other.resource.key] = other.resource
    before = Declarations(declarations.connection_key.name, foreign_on=foreign_on, now=-math.inf)
    for key in sorted(resources, key=compile_order):
        before.put(key, resources[key])
    return {key: before.on_broker(key) for key in keys}


def _related(declarations: Declarations, resource: Resource) -> Iterable[Key]:
    """A binding's Role, or the Role that has the same name. On Kafka, a Role's bindings too."""
    role = mention(resource)
    if isinstance(role, Key):
        yield role
    elif role:
        yield from filter(None, [declarations.holder(role)])
        if resource.key.kind == "Role" and not declarations.abilities.roles:
            yield from declarations.bindings_of(resource.key, role)
