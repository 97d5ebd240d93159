"""`gbac status`: whether all is well, in one screen."""

import json
from typing import Annotated

import typer

from gbac.cli import options
from gbac.cli.options import flag
from gbac.cli.progress import progress
from gbac.cli.sources.flags import Sources
from gbac.resources.rules import NAMESPACE_NAME
from gbac.text import InputError


def status(
    namespace: Annotated[
        str | None, flag("NAME", "Look only at this namespace's objects.  [default: all]", "--namespace", "-n")
    ] = None,
    broker: Annotated[bool, typer.Option("--broker", help="Also read each connection's broker.")] = False,
    context: options.Context = None,
    kubeconfig: options.Kubeconfig = None,
    as_user: options.AsUser = None,
    as_group: options.AsGroups = None,
    operator_namespace: options.OperatorNamespace = "gbac-system",
    output: options.Output = "text",
) -> None:
    """Say whether all is well, and if not, what to do.

    Exits 1 on a problem. It looks at the CRDs, the leader, the webhook, each connection and each object.

    Example: gbac status --broker
    """
    # Each import here would slow the start of an offline command.
    import asyncio

    from gbac.cli.status.survey import survey

    if namespace is not None and not NAMESPACE_NAME.fullmatch(namespace):
        raise InputError("--namespace: write a namespace's name, with lower-case letters, digits and -")
    sources = Sources(
        context=context,
        kubeconfig=kubeconfig,
        as_user=as_user,
        as_group=as_group,
        operator_namespace=operator_namespace,
    )
    where = sources.kube(files_would_do=False)
    with progress("Reading the cluster"):
        health = asyncio.run(survey(where, namespace, broker=broker))
    print(json.dumps(health.as_json()) if output == "json" else health.as_text())
    if not (health.problems or health.saw_objects):
        raise InputError("no object could be listed, so there is no telling whether all is well")
    raise typer.Exit(1 if health.problems else 0)
