"""`gbac can-i --list`: all that one identity may do, and is denied."""

from typing import NamedTuple

from gbac.cli.ask.wording import names_of, operations_of, source_of, trimmed
from gbac.cli.output import path_of
from gbac.cli.shapes import Json, end_json, match_json, scope_json
from gbac.cli.sources.loaded import Loaded
from gbac.policy.access import Access, typical
from gbac.policy.analysis import Scope
from gbac.policy.endings import end_of_verdict
from gbac.policy.entries import OPERATIONS, WILDCARD, Operation
from gbac.policy.evaluator import Decision, Identity

HOW_TO_READ = (
    "To look up a name, use the rows for that exact name; if there are none, those for the longest matching prefix. "
    "All else is denied."
)


class Row(NamedTuple):
    scope: Scope
    operation: Operation
    host: str
    decision: Decision
    end: float


def rows(loaded: Loaded, who: Identity, host: str) -> list[Row]:
    """Each decision that is not the default. Without a host, a row for `*` stands for each that has no row."""
    policy, found = loaded.declared.policy, []
    for scope, verdicts in Access(policy).cells_of(who):
        if host:
            asked = [(operation, host) for operation in OPERATIONS[scope.resource_type]]
        else:
            asked = [(verdict.operation, verdict.host) for verdict in verdicts]
        for operation, address in asked:
            request = typical(who, operation, scope, address)
            if (decision := policy.decide(request)).basis != "default":
                found.append(Row(scope, operation, address, decision, end_of_verdict(policy, request, loaded.ends)))
    return sorted(found, key=lambda row: (row.scope.resource_type != "topic", row.scope.resource_type, row.scope.name))


def as_text(found: list[Row]) -> str:
    if not found:
        return "No rule applies, so everything is denied."
    merged: dict[tuple[Scope, str, str, str, str, str], list[Operation]] = {}
    for scope, operation, host, decision, end in found:
        match, access = decision.match, "allowed" if decision.allowed else "denied"
        through = path_of(match) if match else decision.reason
        key = scope, access, host, through, source_of(match) if match else "", end_json(end) or ""
        merged.setdefault(key, []).append(operation)
    lines = []
    for (scope, access, host, through, source, until), operations in merged.items():
        where = "" if host == WILDCARD else f" from {host}"
        lines.append((access, names_of(scope), operations_of(scope, operations) + where, until, through, source))
    return trimmed([("ACCESS", "RESOURCE", "OPERATIONS", "UNTIL", "THROUGH", "FROM"), *lines])


def as_json(found: list[Row], who: Identity) -> Json:
    access = [
        scope_json(scope)
        | {"operation": operation, "host": host, "allowed": decision.allowed, "basis": decision.basis}
        | {"rule": decision.match and match_json(decision.match), "expiresAt": end_json(end)}
        for scope, operation, host, decision, end in found
    ]
    return who._asdict() | {"access": access}
