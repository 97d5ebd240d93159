"""Logged requests as the rows of an answer, and what every answer says of the log."""

import json
from collections import defaultdict
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import NamedTuple

from gbac.audit.log import Log, Logged, Outcome, Span
from gbac.cli.output import Provenance, note, table
from gbac.cli.shapes import Json
from gbac.policy.entries import describe_resource
from gbac.policy.evaluator import Identity, Request
from gbac.text import counted, listed, printable, quoted


class Row(NamedTuple):
    """One user's requests of one kind, from all hosts and by all calls."""

    all_logged: list[Logged]
    reason: str
    span: Span

    @property
    def logged(self) -> Logged:
        return self.all_logged[0]

    @property
    def request(self) -> Request:
        return self.logged.request

    @property
    def groups(self) -> str:
        shown = listed(self.request.who.groups)
        if self.logged.certainty == "unknown":
            return f"{shown} and unknown others" if shown else "unknown"
        shown = shown or "none"
        return f"{shown} (a guess)" if self.logged.certainty == "guess" else shown

    @property
    def may_hide_other_names(self) -> bool:
        return any(logged.outcome.merged for logged in self.all_logged)

    @property
    def access(self) -> str:
        return f"{self.request.operation} on {describe_resource(self.request.resource_type, self.request.name)}"

    def __str__(self) -> str:
        often = f"{counted(self.span.count, 'time')}, last at {moment(self.span.last)}"
        return f"user {quoted(self.request.who.user)} (groups: {self.groups}): {self.access}, {often}"

    def as_json(self) -> Json:
        (who, operation, resource_type, name, _), certainty, outcome = self.logged
        return {
            "user": who.user,
            "groups": None if certainty == "unknown" else who.groups,
            "groupsGuessed": certainty == "guess",
            "operation": operation,
            "resourceType": resource_type,
            "name": name,
            **span_json(self.span),
            "hosts": sorted({it.request.host for it in self.all_logged} - {""}),
            "calls": sorted({it.outcome.call for it in self.all_logged}),
            "logged": {
                "allowed": outcome.allowed,
                "reasons": sorted({logged_reason(it.outcome) for it in self.all_logged}),
            },
            "mayHideOtherNames": self.may_hide_other_names,
            "reason": self.reason,
        }


def rows(spans: Mapping[Logged, Span], reasons: Mapping[Logged, str]) -> list[Row]:
    """The requests that have a reason, gathered into sorted rows. What the broker let in comes first."""
    grouped: defaultdict[tuple[bool, Identity, str, str, str, str, str], list[Logged]] = defaultdict(list)
    for logged, reason in reasons.items():
        (who, operation, kind, name, _), certainty, outcome = logged
        grouped[not outcome.allowed, who, kind, name, operation, certainty, reason].append(logged)
    return [
        Row(sorted(found, key=lambda it: it.request.host), reason, Span.total(spans[logged] for logged in found))
        for (*_, reason), found in sorted(grouped.items())
    ]


def rows_table(found: list[Row], last_title: str) -> str:
    cells = [
        (
            printable(row.request.who.user),
            row.groups,
            f"{row.access} *" if row.may_hide_other_names else row.access,
            f"{row.span.count:,}",
            moment(row.span.first),
            moment(row.span.last),
            row.reason,
        )
        for row in found
    ]
    text = table([("USER", "GROUPS", "REQUEST", "COUNT", "FIRST", "LAST", last_title), *cells])
    if any(row.may_hide_other_names for row in found):
        text += "\n* The broker merged these with similar requests, so the count may include other names."
    return text


def logged_reason(outcome: Outcome) -> str:
    """The broker's own reason for its decision."""
    if outcome.acl:
        return str(outcome.acl)
    if outcome.basis == "superuser":
        return "the user is a superuser" if outcome.allowed else "only a superuser may do this"
    if outcome.basis == "unenforced":
        return "the broker had authorization switched off"
    return "the log names no ACL" if outcome.allowed else "no ACL allowed it"


def moment(milliseconds: int, precision: str = "seconds") -> str:
    return datetime.fromtimestamp(milliseconds / 1000, UTC).isoformat(timespec=precision).replace("+00:00", "Z")


def span_json(span: Span | None) -> Json:
    if not (span and span.count):
        return {"count": 0, "first": None, "last": None}
    return {"count": span.count, "first": moment(span.first, "milliseconds"), "last": moment(span.last, "milliseconds")}


def coverage_json(log: Log) -> Json:
    return span_json(Span.total(log.events.values())) | {
        "eventTypes": {name: span_json(span) for name, span in log.events.items()},
        "outsidePeriod": log.outside,
        "skipped": sum(it.number for it in log.skipped.values()),
    }


def coverage(log: Log) -> str:
    """What period and which types of event an answer rests on."""
    total, skipped = Span.total(log.events.values()), sum(it.number for it in log.skipped.values())
    if not total.count:
        return "The log has no event."
    types = ", ".join(f"{name} {span.count:,}" for name, span in log.events.items())
    text = f"The log has {counted(total.count, 'event')} from {moment(total.first)} to {moment(total.last)}: {types}."
    if lacking := [name for name in ("produce", "consume") if name not in log.events]:
        text += (
            f" It has no {' or '.join(lacking)} event; the broker logs those only if audit_enabled_event_types says so."
        )
    if skipped:
        text += f" {counted(skipped, 'record')} could not be read."
    return text


def answer(output: str, log: Log, provenance: Provenance, as_json: Callable[[], Json], text: Callable[[], str]) -> None:
    """Print a command's answer in the chosen format, and then what it rests on."""
    if output == "json":
        print(json.dumps(as_json() | {"log": coverage_json(log)} | provenance.as_json()))
    else:
        print(f"{text()}\n\n{coverage(log)}")
        note(f"Sources: {provenance.source_list}")
