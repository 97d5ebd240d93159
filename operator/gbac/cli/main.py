"""The `gbac` command. Exit codes: 0 yes or clean, 1 no, 2 bad input or failure."""

# Imports make many objects and no garbage. Sparing the collector from them saves a tenth of a second.
# ruff: noqa: E402
import gc

gc.disable()

import re
import sys
import traceback
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import typer

from gbac.cli import crds, options, output, run
from gbac.cli.adopt import import_
from gbac.cli.ask import can_i, roles, token, who_can
from gbac.cli.audit import denied, replay, unused, who
from gbac.cli.create.command import create
from gbac.cli.report.command import report
from gbac.cli.review import check, diff, plan
from gbac.cli.status.command import status
from gbac.text import InputError

gc.freeze()
gc.set_threshold(100_000)  # nor is a policy garbage before the exit. The operator sets its own
gc.enable()

_AS_PLUGIN = Path(sys.argv[0]).stem == "kubectl-gbac"

app = typer.Typer(
    help="Group-based access control for Redpanda: ask about a policy, or run the operator.",
    epilog="Example: gbac can-i read topic/orders --group engineering",
    no_args_is_help=True,
    pretty_exceptions_enable=False,  # they print local variables, such as a token
    rich_markup_mode=None,
    add_completion=not _AS_PLUGIN,  # a shell completes one-word commands
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: dict[str, Callable[..., None]] = {
    "can-i": can_i.can_i,
    "who-can": who_can.who_can,
    "roles": roles.roles,
    "token": token.token,
    "create": create,
    "check": check.check,
    "diff": diff.diff,
    "plan": plan.plan,
    "import": import_.import_,
    "report": report,
    "status": status,
    "crds": crds.crds,
    "run": run.run,
    "remove-finalizers": run.remove_finalizers,
}
for name, command in _COMMANDS.items():
    app.command(name)(options.grouped(command))
_audit = typer.Typer(
    help="Read the broker's audit log: who used their access.", no_args_is_help=True, rich_markup_mode=None
)
for subcommand in (who.who, denied.denied, replay.replay, unused.unused):
    _audit.command()(options.grouped(subcommand))
app.add_typer(_audit, name="audit")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"gbac {version('gbac-operator')}")
        raise typer.Exit


@app.callback()
def _own_options(
    _: Annotated[bool, typer.Option("--version", help="Show the version and exit.", callback=_print_version)] = False,
) -> None:
    pass


def main() -> None:
    try:
        output.prepare_streams()
        # Usage errors repeat the words that they are about.
        if any(re.search(r"eyJ[\w-]{8,}\.[\w-]*\.", word) for word in sys.argv[1:]):
            raise InputError("other users can see a token on the command line; give a file, or - for standard input")
        try:
            app(prog_name="kubectl gbac" if _AS_PLUGIN else "gbac")
        finally:
            sys.stdout.flush()  # at the exit, it would be too late to report a failure
    except (InputError, output.WriteError) as error:
        output.last_words("\n".join(f"error: {line}" for line in str(error).split("\n")))
        sys.exit(2)
    except Exception:
        # Python's own exit code for a crash is 1, which a script would take for "no".
        output.last_words(traceback.format_exc().rstrip())
        sys.exit(2)
