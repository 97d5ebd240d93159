"""Fields that were written with no value, as an unset variable leaves them. Kubernetes takes them as absent."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

_LAST_APPLIED = "kubectl.kubernetes.io/last-applied-configuration"
_RESOURCE = {"patternType": "the name is no prefix"}
# What each field's absence means, where that changes who has access. A table within a table is for what a field holds.
_EFFECTS: dict[str, Any] = {
    "expiresAt": "the access never ends",
    "connection": "the object applies to the connection named default",
    "roleName": "the role takes the object's name",
    "tenants": "no namespace has limits",
    "prune": {"except": "no principal is spared"},
    "acls": {"type": "the rule is an allow", "host": "the rule applies to every host", "resource": _RESOURCE},
    "checks": {"resource": _RESOURCE, "who": {"user": "the check is about a user whom no rule names"}},
}


def blank_fields(body: Mapping[str, Any]) -> list[str]:
    """A warning for each, which begins with its field."""
    return list(_blank_in(body.get("spec"), _EFFECTS, "spec"))


def newly_applied_blanks(old: Mapping[str, Any] | None, new: Mapping[str, Any]) -> list[str]:
    """The same for the webhook. The API server drops blank fields first, but `kubectl apply` notes what it sent."""
    sent = _last_applied(new)
    if not sent or "null" not in sent or (old and sent == _last_applied(old)):
        return []
    try:
        body = json.loads(sent)
    except (ValueError, RecursionError):
        return []
    return blank_fields(body) if isinstance(body, dict) else []


def _last_applied(body: Mapping[str, Any]) -> str | None:
    annotations: dict[str, str] = body["metadata"].get("annotations") or {}
    return annotations.get(_LAST_APPLIED)


def _blank_in(value: object, effects: dict[str, Any], path: str) -> Iterator[str]:
    if not isinstance(value, dict):
        return
    for field, effect in effects.items():
        if field not in value:
            continue
        held = value[field]
        if isinstance(effect, str):
            if held is None:
                yield f"{path}.{field}: is blank, so {effect}; give it a value, or remove the field if you mean that"
        elif isinstance(held, list):
            for index, item in enumerate(held):
                yield from _blank_in(item, effect, f"{path}.{field}[{index}]")
        else:
            yield from _blank_in(held, effect, f"{path}.{field}")
