"""`gbac audit replay`: the logged requests that a policy decides otherwise than the broker did."""

from typing import Annotated, Literal

import typer

from gbac.audit import replay as analysis
from gbac.cli import options
from gbac.cli.audit.rows import Row, answer, coverage, logged_reason, rows
from gbac.cli.audit.source import LogOptions
from gbac.cli.output import fenced
from gbac.cli.progress import progress
from gbac.cli.shapes import Json
from gbac.cli.sources.flags import Sources
from gbac.text import counted

_MOST_IN_MARKDOWN = 40  # rows of a section: a comment on a pull request has a size limit


def replay(
    events: LogOptions,
    sources: Sources,
    output: Annotated[Literal["text", "json", "markdown"], options.FORMAT] = "text",
) -> None:
    """Decide each logged request again, to see whom a policy would break.

    Exits 1 if the policy decides any request otherwise than the broker did.

    Example: gbac audit replay --log examples/audit-log.jsonl -f examples/policy
    """
    log, loaded = events.with_policy(sources)
    if sources.places and loaded.present is not None:
        loaded.warn(
            "an ACL that the files no longer declare still counts while the broker or --state has it; "
            "to see whom its removal breaks, replay with the files alone"
        )
    with progress("Replaying"):
        result = analysis.replay(loaded.declared.policy, log)
    differences = rows(log.requests, result.differences)
    undecided = rows(log.requests, result.undecided)
    merged = rows(log.requests, result.merged)
    refused = [row for row in differences if row.logged.outcome.allowed]
    let_in = [row for row in differences if not row.logged.outcome.allowed]
    sections = [
        ("Let in then, and refused by this policy", "-", refused),
        ("Refused then, and let in by this policy", "+", let_in),
        ("Undecided, as the log does not show enough", "?", undecided),
        ("Still let in, but merged with requests for names that the log does not show", "?", merged),
    ]
    sections = [(title, sign, found) for title, sign, found in sections if found]
    summary = _summary(result, refused, let_in, undecided)

    def as_json() -> Json:
        return {
            "differences": [row.as_json() | {"allowed": not row.logged.outcome.allowed} for row in differences],
            "undecided": [row.as_json() for row in undecided],
            "merged": [row.as_json() for row in merged],
            "replayed": result.replayed,
            "notReplayed": result.without_acls,
        }

    def text() -> str:
        return "\n\n".join([*(f"{title}:\n{_lines(sign, found)}" for title, sign, found in sections), summary])

    if output == "markdown":
        parts = [f"**Replay of the audit log:** {summary}"]
        for title, sign, found in sections:
            parts += [f"{title}:", fenced(_lines(sign, found[:_MOST_IN_MARKDOWN]))]
            if (more := len(found) - _MOST_IN_MARKDOWN) > 0:
                parts.append(f"And {more:,} more; `-o text` lists them all.")
        print("\n\n".join([*parts, coverage(log)]))
    else:
        answer(output, log, loaded, as_json, text)
    raise typer.Exit(1 if differences else 0)


def _summary(result: analysis.Replay, refused: list[Row], let_in: list[Row], undecided: list[Row]) -> str:
    def total(found: list[Row]) -> int:
        return sum(row.span.count for row in found)

    users = f" (from {counted(len({row.request.who.user for row in refused}), 'user')})" if refused else ""
    text = (
        f"Of {counted(result.replayed, 'request')}, this policy would newly refuse {total(refused)}{users} "
        f"and newly let in {total(let_in)}."
        if result.replayed
        else "The log shows no request to replay."
    )
    if undecided:
        text += f" It leaves {total(undecided)} undecided."
    if result.without_acls:
        text += f" Not replayed: {result.without_acls} by superusers or with authorization off."
    return text


def _lines(sign: str, found: list[Row]) -> str:
    return "\n".join(
        f"{sign} {row}\n    then: {logged_reason(row.logged.outcome)}\n    now:  {row.reason}" for row in found
    )
