"""The annotation by which an object that only denies gets past `allowed` checks, as it must in an incident."""

from collections.abc import Iterable, Mapping
from typing import Any

from gbac.policy.analysis import effects
from gbac.policy.entries import Entry
from gbac.policy.evaluator import Policy

LOCKOUT = "gbac.dev/lockout"


def lockout_reason(body: Mapping[str, Any]) -> str | None:
    """The annotation's value, if the object has it."""
    annotations = body["metadata"].get("annotations")
    if not isinstance(annotations, Mapping) or LOCKOUT not in annotations:
        return None
    return str(annotations[LOCKOUT] or "")


def lockout_fault(reason: str, entries: Iterable[Entry], policy: Policy, *, restricted: bool) -> str | None:
    """Why the annotation counts for nothing on an object with these entries, if it does not count."""
    if restricted:
        why = "this namespace has limits; use an unrestricted one"
    elif {acl.permission for acl in effects(entries, policy)} != {"deny"}:
        why = "a lockout has denies and nothing else; move any allow to another object"
    elif not reason.strip():
        why = "it is empty; write the reason for the lockout"
    else:
        return None
    return f"metadata.annotations[{LOCKOUT}] has no effect, as {why}"
