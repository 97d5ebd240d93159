"""`gbac` as a program: its help, its imports, the terminal and the shell."""

import json
import os
import pty
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
import typer

from gbac.cli import progress
from gbac.cli.main import app
from scripts.generate import commands

GBAC = Path(sys.executable).with_name("gbac")
POLICY = ("-f", "examples/policy")
CLICKS = "topic/analytics-clicks"
LAZY = {f"gbac.cli.{name}" for name in ("adopt.adoption", "adopt.operators", "review.rehearsal", "report.formats")}


def test_it_prints_its_version_and_its_crds(gbac):
    assert gbac("--version").out == f"gbac {version('gbac-operator')}\n"
    assert len(json.loads(gbac("crds", "-o", "json").out)["items"]) == 6


def test_a_name_cannot_drive_the_terminal(gbac):
    Path("claims").write_text(json.dumps({"sub": "\x1b[2J", "groups": ["\x9b31m\u202e"]}))
    assert all(line.isprintable() for line in gbac("token", "claims").out.splitlines())


def test_each_help_has_an_example_and_names_its_values(gbac):
    for name, _ in commands(typer.main.get_command(app)):
        text, _, flags = gbac(*name.split(), "--help").out.partition("Options:")
        assert ("Example" in text, re.findall(r"<(?:str|path|list|int|file)|--[A-Z]", flags)) == (True, []), name
    assert "...\n" not in gbac("--help").out.partition("Commands:")[2]


@pytest.mark.usefixtures("gbac")
def test_an_offline_answer_on_a_terminal_has_colour_and_imports_no_server_library():
    ours, theirs = pty.openpty()
    command = [GBAC, "can-i", "read", CLICKS, "--group", "Données", *POLICY]
    env = {"PYTHONPROFILEIMPORTTIME": "1", "PYTHONIOENCODING": "ascii"}
    imports = subprocess.run(command, stdout=theirs, stderr=subprocess.PIPE, text=True, env=env).stderr.split()
    os.close(theirs)
    with os.fdopen(ours, "rb", 0) as terminal:
        shown = terminal.read(4096)
    assert (shown[:5], b"Donn\\xe9es" in shown) == (b"\x1b[31m", True)
    assert {"kopf", "kubernetes", "kafka", "aiohttp", "cryptography", "yaml"} & set(imports) == {"yaml"}
    assert not LAZY & set(imports)


def test_import_plan_and_report_need_no_server_library_offline():
    script = f"import sys, {', '.join(LAZY)}; print(*sys.modules)"
    imports = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"kopf", "kubernetes", "kafka", "aiohttp"} & set(imports)


def test_slow_work_shows_its_progress_on_a_terminal_and_erases_it(monkeypatch):
    ours, theirs = pty.openpty()
    with os.fdopen(ours, "rb", 0) as screen, os.fdopen(theirs, "w") as terminal:
        monkeypatch.setattr(sys, "stderr", terminal)
        monkeypatch.setattr(progress, "TICK_SECONDS", 0.01)
        monkeypatch.setenv("TERM", "xterm")
        with progress.progress("Working", "abc") as letters:
            assert (next(letters), next(letters)) == ("a", "b")
            while b"Working: 1 of 3" not in screen.read(4096):
                continue
        print("done", file=terminal, flush=True)
        shown = b""
        while b"done" not in shown:
            shown += screen.read(4096)
    assert shown.rpartition(b"s)")[2].strip().endswith(b"\x1b[K\rdone")


def test_the_shell_completes_operations(gbac, monkeypatch):
    for name, value in {"_GBAC_COMPLETE": "complete_bash", "COMP_WORDS": "gbac can-i re", "COMP_CWORD": "2"}.items():
        monkeypatch.setenv(name, value)
    assert gbac().out.split() == ["read", "read-schema", "register-schema"]


def test_as_a_kubectl_plugin_its_help_names_kubectl():
    usage = subprocess.run([GBAC.with_name("kubectl-gbac"), "roles", "-h"], capture_output=True, text=True).stdout
    assert usage.startswith("Usage: kubectl gbac roles")
