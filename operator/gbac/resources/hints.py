"""What to add to the message that a Role or a connection is not found."""

import heapq
from collections.abc import Iterable

from gbac.policy.entries import ROLE
from gbac.resources.declarations import Declarations
from gbac.resources.models import RoleBinding
from gbac.resources.names import nearest
from gbac.resources.objects import CONNECTION, Key, Resource
from gbac.text import quoted

_MOST_HINTS = 20  # each looks at every Role


def connection_hint(name: str, objects: Iterable[Key]) -> str:
    close = nearest(name, (key.name for key in objects if key.kind == CONNECTION and key.name != name))
    return f"; did you mean {quoted(close)}?" if close else ""


def role_hint(declared: Declarations, binding: Resource) -> str:
    """What a binding whose Role is not found may have meant.

    There is no hint while many bindings lack their Role. They were then applied first, not all mistyped.
    """
    return _of_binding(declared, binding) if len(declared.unbound) <= _MOST_HINTS else ""


def role_hints(declared: Declarations) -> dict[Key, str]:
    """For the first few bindings whose Role is not found."""
    first = heapq.nsmallest(_MOST_HINTS, declared.unbound)
    return {key: hint for key in first if (hint := _of_binding(declared, declared.resources[key]))}


def _of_binding(declared: Declarations, binding: Resource) -> str:
    assert isinstance(binding.spec, RoleBinding)
    wanted, home, restricted = binding.spec.role_ref, binding.key.namespace, declared.limits(binding.key)
    roles = [key for key in declared.resources if key.kind == "Role" and (key.namespace == home or not restricted)]
    on_broker = {role.removeprefix(ROLE): key for key in roles if (role := declared.compiled[key].role)}
    if wanted.kind == "BrokerRole":
        choices = {name: name for name in on_broker}
    else:
        choices = {name: key.name for name, key in on_broker.items() if key.namespace == home}
        choices |= {key.name: key.name for key in roles if key.namespace == home}
    hint = f"; did you mean {quoted(choices[close])}?" if (close := nearest(wanted.name, choices)) else ""
    if elsewhere := min((key for key in roles if key.name == wanted.name and key.namespace != home), default=None):
        hint += f"{' Or' if hint else '; did you mean'} {elsewhere}? A binding finds a Role only in its own namespace"
    return hint
