"""Options that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from gbac.text import STDIN, InputError


def flag(value: str, text: str, *names: str, **checks: Any) -> Any:
    """An option that takes a `value`, such as FILE. One that is named like its value must give its `names`."""
    return typer.Option(*names, metavar=value, help=text, **checks)


FORMAT = typer.Option("--output", "-o", help="How to print the result.")
Output = Annotated[Literal["text", "json"], FORMAT]
AuditOutput = Annotated[
    Literal["text", "json", "ocsf"],
    typer.Option("--output", "-o", help="How to print the result; ocsf simulates the broker's audit event."),
]
Files = Annotated[
    list[Path] | None,
    flag("PATH", "Manifests: a file, a folder, or - for standard input. Repeatable.", "--filename", "-f"),
]
Kustomizations = Annotated[
    list[Path] | None,
    flag("DIR", "Manifests as Kustomize renders this folder. Repeatable.", "--kustomize", "-k"),
]
Exclude = Annotated[list[str] | None, flag("GLOB", "Skip the files and folders that match. Repeatable.")]
At = Annotated[str | None, flag("TIME", "Answer for this moment, such as 2027-01-15T18:00:00Z.  [default: now]")]
Context = Annotated[str | None, flag("NAME", "The kube context.  [default: the current one]")]
Kubeconfig = Annotated[Path | None, flag("FILE", "The kubeconfig.  [default: as kubectl finds it]")]
AsUser = Annotated[str | None, flag("NAME", "Read the kube context as this Kubernetes user.", "--as")]
AsGroups = Annotated[list[str] | None, flag("NAME", "With --as: a Kubernetes group to act as. Repeatable.")]
OperatorNamespace = Annotated[str, flag("NAME", "Where the operator's Secrets and ledger are.")]
State = Annotated[Path | None, flag("FILE", "The ACLs that `rpk security acl list` or `kafka-acls.sh --list` printed.")]
Superusers = Annotated[list[str] | None, flag("NAME", "A superuser of the broker, without User:. Repeatable.")]


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass of options as one parameter. Typer sees the fields."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: it.annotation for name, it in own.items() if dataclasses.is_dataclass(it.annotation)
    }
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def run(**values: Any) -> None:
        inputs = (value for name, value in values.items() if name != "out")
        if sum(value.count(STDIN) if isinstance(value, list) else value == STDIN for value in inputs) > 1:
            raise InputError("standard input can be read only once; give the others as files")
        built = {name: group(**{field: values.pop(field) for field in fields[name]}) for name, group in groups.items()}
        command(**values, **built)

    flat = [field for name, it in own.items() for field in fields.get(name, {name: it}).values()]
    run.__signature__ = inspect.Signature([it.replace(kind=it.KEYWORD_ONLY) for it in flat])  # type: ignore[attr-defined]
    run.__annotations__ = {it.name: it.annotation for it in flat}
    return run
