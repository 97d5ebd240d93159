"""`gbac check`: all that admission would say of a repository, and more, offline."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import quote

import typer

from gbac.cli import options
from gbac.cli.output import Provenance
from gbac.cli.progress import progress
from gbac.cli.shapes import Json, finding_json
from gbac.cli.sources.files import by_connection, moment, read_state
from gbac.cli.sources.flags import Manifests, Sources
from gbac.cli.sources.loaded import Loaded
from gbac.resources import findings
from gbac.resources.findings import Finding, Level
from gbac.resources.folders import place_name
from gbac.resources.kustomize import RENDERED, file_in
from gbac.resources.loading import load_manifests
from gbac.resources.models import DEFAULT_CONNECTION
from gbac.text import InputError, counted

_MOST_SHOWN = {"error": 10, "warning": 5}


def check(
    manifests: Manifests,
    state: options.State = None,
    superuser: options.Superusers = None,
    strict: Annotated[bool, typer.Option("--strict", help="Fail on warnings too.")] = False,
    output: Annotated[Literal["text", "json", "sarif"], options.FORMAT] = "text",
) -> None:
    """Find errors, failing checks and likely mistakes.

    Exits 1 on an error. It needs no cluster.

    Example: gbac check -f examples/policy
    """
    if not (places := manifests.places):
        raise InputError("say what to check, as in: gbac check -f policy/")
    provenance = Provenance(list(map(place_name, places)))
    with progress("Reading the files"):
        resources = load_manifests(places, keep_invalid=True, exclude=manifests.exclude or (), warn=provenance.warn)
        policies = by_connection(resources, moment(manifests.at, provenance)).values()
        listing = read_state(state, policies, provenance) if state else {}
    found = list(findings.in_connections(resources))
    sources = Sources(manifests.files, manifests.kustomize, manifests.exclude, state=state, superuser=superuser)
    with progress("Checking"):
        for declared in policies:
            declared.policy.superusers |= frozenset(superuser or ())
            if listing:
                loaded = Loaded(declared=declared, warnings=provenance.warnings, other_moment=bool(manifests.at))
                loaded.add_listing(listing)
            name = declared.connection_key.name
            connection = None if name == DEFAULT_CONNECTION else name
            flags = replace(sources, connection=connection).as_flags()
            found += [*findings.in_objects(declared), *findings.in_checks(declared, flags, manifests.at)]
    found.sort(key=lambda one: (one.file, one.line))
    errors = sum(one.level == "error" for one in found)
    passed = not (found if strict else errors)
    checks = sum(len(claims) for declared in policies for claims in declared.claims.values())
    if output == "text":
        for line in _lines(found):
            print(line)
        totals = f"{counted(errors, 'error')}, {counted(len(found) - errors, 'warning')}"
        print(f"{counted(len(resources), 'object')} and {counted(checks, 'check')}: {totals}")
    elif output == "json":
        summary = {"passed": passed, "objects": len(resources), "checks": checks}
        print(json.dumps(summary | {"findings": list(map(finding_json, found))} | provenance.as_json()))
    else:
        print(json.dumps(_sarif(found), indent=2))
    raise typer.Exit(0 if passed else 1)


def _lines(found: list[Finding]) -> Iterator[str]:
    """The first few of each kind, errors first."""
    kinds: dict[tuple[Level, str], list[Finding]] = {}
    for finding in found:
        kinds.setdefault((finding.level, finding.code), []).append(finding)
    for level, code in sorted(kinds, key=lambda kind: kind[0] != "error"):
        alike = kinds[level, code]
        for one in alike[: _MOST_SHOWN[level]]:
            yield f"{one.file}:{one.line}: {level}: {one.key}: {one.message} [{code}]"
        if (more := len(alike) - _MOST_SHOWN[level]) > 0:
            yield f"... and {more} more of this kind, {len(alike)} in all; -o json lists every one [{code}]"


def _sarif(found: list[Finding]) -> Json:
    def place(finding: Finding) -> Json:
        file, line = str(finding.file), finding.line
        path = Path(file)
        if file.endswith(RENDERED):  # its lines are in no file
            path, line = file_in(Path(file.removesuffix(RENDERED))) or path, 1
        uri = path.as_uri() if path.is_absolute() else quote(path.as_posix())
        return {"physicalLocation": {"artifactLocation": {"uri": uri}, "region": {"startLine": line}}}

    results = [
        {
            "ruleId": finding.code,
            "level": finding.level,
            # In SARIF's plain text, square brackets begin a link.
            "message": {"text": re.sub(r"[][\\]", r"\\\g<0>", f"{finding.key}: {finding.message}")},
            "locations": [place(finding)],
        }
        for finding in found
    ]
    rules = [{"id": code} for code in sorted({finding.code for finding in found})]
    driver = {"name": "gbac", "version": version("gbac-operator"), "rules": rules}
    return {"version": "2.1.0", "runs": [{"tool": {"driver": driver}, "results": results}]}
