"""`gbac audit denied`: the requests that the broker refused, each with its reason."""

import textwrap
from collections import defaultdict
from dataclasses import asdict
from typing import Annotated

import typer

from gbac.audit.calls import Refusal
from gbac.audit.log import Logged, OtherRefusal, Span
from gbac.cli import options
from gbac.cli.ask.answers import Answer, answer_to
from gbac.cli.audit.rows import Row, answer, logged_reason, moment, rows, rows_table, span_json
from gbac.cli.audit.source import LogOptions
from gbac.cli.output import table
from gbac.cli.progress import progress
from gbac.cli.shapes import Json
from gbac.cli.sources.flags import Sources
from gbac.cli.sources.loaded import Loaded
from gbac.text import counted, printable

_EITHER = "These may be real or probes:"
_OTHERS = "These are about no resource, so no ACL of the policy decided them:"


def denied(
    events: LogOptions,
    sources: Sources,
    probes: Annotated[bool, typer.Option("--probes", help="Also list the routine probes of clients.")] = False,
    output: options.Output = "text",
) -> None:
    """List the requests that the broker refused, and why.

    It leaves out probes: refusals that a client provokes just by listing what it may see.

    Example: gbac audit denied --log examples/audit-log.jsonl -f examples/policy
    """
    log, loaded = events.with_policy(sources)
    refused: defaultdict[Refusal, dict[Logged, str]] = defaultdict(dict)
    for logged in log.requests:
        if not logged.outcome.allowed:
            refused[logged.purpose.refusal][logged] = _reason(logged, loaded)
    real, either, routine = (rows(log.requests, refused[kind]) for kind in ("real", "either", "probe"))
    others = sorted(log.other_refusals.items())
    left_out = 0 if probes else sum(row.span.count for row in routine)
    with progress("Explaining", real) as taken:
        explained = [(row, _explained(row, loaded)) for row in taken]

    def as_json() -> Json:
        return {
            "denials": [row.as_json() | {"explanation": why and why.as_json()} for row, why in explained],
            "maybeProbes": [row.as_json() for row in either],
            "probes": [row.as_json() for row in routine] if probes else None,
            "probesLeftOut": left_out,
            "otherRefusals": [asdict(refusal) | span_json(span) for refusal, span in others],
        }

    def text() -> str:
        parts = [_as_text(row, why) for row, why in explained]
        if others:
            parts.append(f"{_OTHERS}\n{_others_table(others)}")
        if not parts:
            apart = ", apart from what may be probes" if either or routine else ""
            parts.append(f"The log shows no refusal{apart}.")
        if either:
            parts.append(f"{_EITHER}\n{rows_table(either, 'REASON')}")
        if left_out:
            parts.append(f"Left out: {counted(left_out, 'probe')}. --probes lists them.")
        elif routine:
            parts.append(f"Probes, which need no grant:\n{rows_table(routine, 'REASON')}")
        return "\n\n".join(parts)

    answer(output, log, loaded, as_json, text)


def _reason(logged: Logged, loaded: Loaded) -> str:
    """Why it was refused. Where the policy agrees with the broker, its reason says where the deny is declared."""
    outcome, purpose = logged.outcome, logged.purpose
    if purpose.refusal == "probe":
        return logged_reason(outcome)
    if purpose.refusal == "either":
        return f"{logged_reason(outcome)}; {purpose.if_refused}"
    decision = loaded.declared.policy.decide(logged.request)
    if outcome.basis == "acls" and decision.allowed:
        hint = "it has changed since, or lacks an ACL" if logged.certainty == "known" else "the groups may be others"
        return f"{logged_reason(outcome)}, though this policy allows it: {hint}"
    return decision.reason if decision.match and decision.match.acl == outcome.acl else logged_reason(outcome)


def _others_table(others: list[tuple[OtherRefusal, Span]]) -> str:
    lines = [["USER", "HOST", "SERVICE", "CALL", "COUNT", "LAST", "REASON"]]
    for refusal, span in others:
        cells = [refusal.user, refusal.host, refusal.service, refusal.call, f"{span.count:,}", moment(span.last)]
        lines.append([printable(cell) or "-" for cell in (*cells, refusal.reason)])
    return table(lines)


def _explained(row: Row, loaded: Loaded) -> Answer | None:
    """What `can-i` says of the request, if ACLs decided it."""
    if row.logged.outcome.basis != "acls":
        return None
    return answer_to(loaded, [(row.request,)], named=row.logged.certainty == "known" and not row.request.who.groups)


def _as_text(row: Row, why: Answer | None) -> str:
    lines = [f"The broker refused it: {row.reason}."]
    if row.may_hide_other_names:
        lines.append("It merged similar refusals, so the count may include other names.")
    if why:
        rests = "" if row.logged.certainty == "known" else ", for the groups shown, which may not be all"
        lines.append(f"gbac can-i says{rests}: {why.as_text()}")
    return f"{row}\n" + textwrap.indent("\n".join(lines), "  ")
