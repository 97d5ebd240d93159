"""`gbac report`: who can do what, for an access review."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from gbac.cli.ask.wording import range_cautions
from gbac.cli.audit.rows import coverage
from gbac.cli.audit.source import LogOptions
from gbac.cli.options import flag
from gbac.cli.output import emit
from gbac.cli.progress import progress
from gbac.cli.sources.flags import Sources
from gbac.resources import open_by_default
from gbac.text import InputError, name_of

_BY_SUFFIX = {".html": "html", ".htm": "html", ".csv": "csv", ".json": "json"}
_FORMAT = typer.Option("--output", "-o", help="The format.  [default: as the name of --out ends, or else html]")


def report(
    sources: Sources,
    events: LogOptions,
    out: Annotated[Path | None, flag("FILE", "Write this file.  [default: standard output]")] = None,
    output: Annotated[Literal["html", "csv", "json"] | None, _FORMAT] = None,
) -> None:
    """Write who can do what, for an access review.

    It makes one self-contained page, or rows for a spreadsheet. With --log, the page marks which allows were used.

    \b
    Examples:
      gbac report -f examples/policy --out access.html
      gbac report --broker --out access.csv
    """
    from gbac.audit.usage import usage
    from gbac.cli.report import formats
    from gbac.cli.report.contents import Contents

    suffix = out.suffix.lower() if out else ""
    chosen = output or _BY_SUFFIX.get(suffix, "html")
    if events != LogOptions() and not events.log:
        raise InputError("--since and --until narrow an audit log; give one with --log FILE")
    if events.log and chosen == "csv":
        raise InputError("CSV has no column for use; with --log, write html or json, or run gbac audit unused")
    loaded = sources.load()
    policy = loaded.declared.policy
    if out and suffix and _BY_SUFFIX.get(suffix) != chosen:
        loaded.warn(f"{name_of(out)} gets {chosen.upper()}, whatever its name says; -o chooses html, csv or json")
    for caution in range_cautions(policy, (acl for acl, _ in policy.acls())):
        loaded.warn(caution)
    for caution in open_by_default.cautions(policy):
        loaded.warn(caution)
    log = events.read_files(loaded)
    with progress("Writing the report"):
        use, covered = (usage(policy, log), coverage(log)) if log else ({}, None)
        contents = Contents(loaded, use, covered, sources.as_flags())
        text = formats.FORMATS[chosen](contents)
    emit(text, out)
