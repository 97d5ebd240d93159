"""`gbac diff`: who gains and who loses what between two sets of manifests."""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

import typer

from gbac.cli import options
from gbac.cli.output import Provenance, fenced
from gbac.cli.progress import progress
from gbac.cli.review import timeline
from gbac.cli.review.timeline import Period
from gbac.cli.shapes import Json, identified_request_json
from gbac.cli.sources.files import by_connection, moment, read_state
from gbac.cli.sources.loaded import add_foreign, declared_entries, expired_entries
from gbac.policy.analysis import Scope, TooComplex, scope_of
from gbac.policy.entries import Acl
from gbac.resources import open_by_default, safeguards
from gbac.resources.declarations import Declarations
from gbac.resources.findings import in_connections
from gbac.resources.folders import Place, place_name
from gbac.resources.kustomize import Rendered, file_in
from gbac.resources.loading import load_manifests
from gbac.resources.models import DEFAULT_CONNECTION
from gbac.text import STDIN, InputError, counted, timestamp


def diff(
    old: Annotated[
        Path, typer.Argument(metavar="OLD", help="The manifests before: a file, a folder, or - for standard input.")
    ],
    new: Annotated[Path, typer.Argument(metavar="NEW", help="The manifests after.")],
    kustomize: Annotated[
        bool, typer.Option("--kustomize", "-k", help="Render each side that has a Kustomization.")
    ] = False,
    exclude: options.Exclude = None,
    at: options.At = None,
    state: options.State = None,
    no_new_access: Annotated[bool, typer.Option("--no-new-access", help="Exit 1 only if someone gains.")] = False,
    no_weaker_checks: Annotated[
        bool, typer.Option("--no-weaker-checks", help="Exit 1 only if a check or another safeguard is weakened.")
    ] = False,
    output: Annotated[Literal["text", "json", "markdown"], options.FORMAT] = "text",
) -> None:
    """Show weakened checks, and who gains and loses what.

    Exits 1 if it lists anything. With both --no-new-access and --no-weaker-checks, either finding exits 1.

    \b
    Examples:
      gbac diff main/policy policy --no-new-access
      gbac diff -k main/overlays/prod overlays/prod
    """
    places: list[Place] = [Rendered(it) if kustomize and it != STDIN and file_in(it) else it for it in (old, new)]
    if kustomize and places == [old, new]:
        raise InputError("-k renders a folder with a kustomization.yaml, and neither side is one; leave -k out")
    provenance = Provenance(list(map(place_name, places)))
    now = moment(at, provenance)
    with progress("Reading the files"):
        sides = [load_manifests([it], may_be_empty=True, exclude=exclude or (), warn=provenance.warn) for it in places]
        names = sorted({resource.connection for resources in sides for resource in resources})
        before, after = (by_connection(resources, now, names) for resources in sides)
        if state and names:
            listing = read_state(state, [*before.values(), *after.values()], provenance)
            # The listing has what OLD put there too. Taken for unmanaged, a deny that NEW drops would seem to stay.
            ours = declared_entries(before[names[0]]) | expired_entries(before[names[0]])
            for side in (before, after):
                add_foreign(side[names[0]], listing, ours)
    for finding in itertools.islice(in_connections(sides[1]), 1):
        provenance.warn(f"in NEW, {finding.key}: {finding.message}")
    for name in names:
        for caveat in _caveats(before[name], after[name]):
            provenance.warn(caveat)
    with progress("Comparing"):
        edits = [(name, edit) for name in names for edit in safeguards.edits(before[name], after[name])]
        try:
            changes = [(name, period) for name in names for period in timeline.changes(before[name], after[name])]
        except TooComplex as error:
            raise InputError(str(error)) from None
    gained = sum(period.change.direction == "gains" for _, period in changes)
    weakened = any(edit.weakens for _, edit in edits)
    if output == "json":
        answer: Json = {"newAccess": bool(gained), "changes": [_as_json(*change) for change in changes]}
        answer |= {"weakerChecks": weakened, "safeguards": [_edit_json(*edit) for edit in edits]}
        print(json.dumps(answer | provenance.as_json()))
    else:
        _print_lines(edits, changes, gained, markdown=output == "markdown")
    if no_new_access or no_weaker_checks:
        failed = (no_new_access and gained > 0) or (no_weaker_checks and weakened)
    else:
        failed = bool(changes or edits)
    raise typer.Exit(1 if failed else 0)


def _print_lines(
    edits: list[tuple[str, safeguards.Edit]], changes: list[tuple[str, Period]], gained: int, *, markdown: bool
) -> None:
    """Each edit and change comes with the name of its connection."""
    if changes:
        summary = f"{counted(gained, 'gain')}, {counted(len(changes) - gained, 'loss')}"
    else:
        summary = "nobody gains or loses access yet" if edits else "nobody gains or loses access"
    edit_lines = [f"! {edit.text}" for _, edit in edits]
    change_lines = [_line(*change) for change in changes]
    if not markdown:
        print("\n".join([*edit_lines, *(change_lines or [summary])]))
        return
    if edit_lines:
        print(f"**Changes to checks and other safeguards:** {len(edit_lines)}{_fenced(edit_lines)}\n")
    print(f"**Access changes:** {summary}{_fenced(change_lines)}")


def _caveats(before: Declarations, after: Declarations) -> Iterator[str]:
    for side, label in ((before, "OLD"), (after, "NEW")):
        for compiled in side.compiled.values():
            if compiled.problem:
                yield f"in {label}, {compiled.source} grants nothing: {compiled.problem.message}"
    for key, resource in before.resources.items():
        if resource.deletion_policy == "Orphan" and key not in after.resources and not before.limits(key):
            yield f"{resource.source} is shown as revoked, but it is annotated Orphan, so its ACLs stay in force"
    if after.policy.open_by_default:
        changed = [entry for entry in declared_entries(before) ^ declared_entries(after) if isinstance(entry, Acl)]
        yield from open_by_default.first_and_last(before.policy, after.policy, changed)
        yield from open_by_default.cautions(after.policy, map(scope_of, changed))


def _fenced(lines: list[str]) -> str:
    return "\n\n" + fenced("\n".join(lines)) if lines else ""


def _text(period: Period) -> str:
    times = (("starting", period.start), ("until", period.end))
    return f"{period.change}" + "".join(f", {word} {timestamp(time)}" for word, time in times if time)


def _line(connection: str, period: Period) -> str:
    where = "" if connection == DEFAULT_CONNECTION else f" (connection {connection})"
    return f"{'+' if period.change.direction == 'gains' else '-'} {_text(period)}{where}"


def _edit_json(connection: str, edit: safeguards.Edit) -> Json:
    return {
        "connection": connection,
        "object": str(edit.key),
        "kind": edit.kind,
        "weakens": edit.weakens,
        "text": edit.text,
    }


def _as_json(connection: str, period: Period) -> Json:
    def scope(it: Scope) -> dict[str, str]:
        return {"resourceType": it.resource_type, "patternType": it.pattern, "name": it.name}

    change = period.change
    return {
        "connection": connection,
        "direction": change.direction,
        "principal": change.principal,
        "togetherWith": change.together_with,
        "operations": change.operations,
        **scope(change.scope),
        "exceptResources": [scope(it) for it in change.except_scopes],
        "onlyHosts": change.only_hosts,
        "exceptHosts": change.except_hosts,
        "example": identified_request_json(change.example),
        "starts": period.start and timestamp(period.start),
        "ends": period.end and timestamp(period.end),
        "text": _text(period),
    }
