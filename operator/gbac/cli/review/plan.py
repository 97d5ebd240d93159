"""`gbac plan`: the writes that the operator would make."""

import json
from dataclasses import replace
from typing import Annotated

import typer

from gbac.cli import options
from gbac.cli.output import note
from gbac.cli.progress import progress
from gbac.cli.sources.flags import Sources
from gbac.text import InputError


def plan(
    sources: Sources,
    fail_on_unmanaged: Annotated[
        bool, typer.Option("--fail-on-unmanaged", help="Also exit 1 if the broker has an unmanaged ACL or member.")
    ] = False,
    output: options.Output = "text",
) -> None:
    """Show the writes the operator would make, in order.

    Exits 1 if any is due or held back.
    It compares the context's objects, or all those of -f, with the context's broker, --connection-file or --state.

    \b
    Examples:
      gbac plan -f policy/
      gbac plan -f policy/ --state acls.json
    """
    from gbac.cli.review.rehearsal import read_ledger, rehearse

    if sources.state and (sources.broker or sources.connection_file):
        raise InputError("plan against one listing: leave out --state, or the broker")
    if (sources.state or sources.connection_file) and not sources.places:
        raise InputError("say what to plan, as in: gbac plan -f policy/ --state acls.json")
    sources = replace(sources, broker=not sources.state)
    # Beside a connection file, the context is only where the ledger is.
    compared = replace(sources, context=None, kubeconfig=None) if sources.connection_file else sources
    loaded = compared.gather()
    ledger = read_ledger(sources, loaded)
    with progress("Planning"):
        result = rehearse(loaded, ledger)
    if output == "json":
        print(json.dumps(result.as_json() | loaded.as_json()))
    else:
        print(result.as_text())
        note(f"Sources: {loaded.source_list}")
    if result.writes or result.held or (fail_on_unmanaged and result.as_json()["foreign"]):
        raise typer.Exit(1)
    if fail_on_unmanaged and loaded.unread:
        raise InputError("part of the broker was not read, so there is no telling whether it has unmanaged ACLs")
