"""What the README and the docs show, for the tests that hold them to it."""

import re
import subprocess
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
_GUIDES = "onboard-a-team", "give-an-application-access", "give-access-for-four-hours", "offboard-a-team"
# The pages whose commands need the testbed. Those of one walk follow each other on one cluster.
WALKS = {
    "getting-started": [ROOT / "docs/getting-started.md"],
    "guides": [ROOT / f"docs/guides/{name}.md" for name in _GUIDES],
    "incident": [ROOT / "docs/guides/respond-to-an-incident.md"],
    "sharing": [ROOT / "docs/guides/share-a-topic.md"],
    "renaming": [ROOT / "docs/guides/rename-a-group-or-move-a-role.md"],
}
_FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
_STEP = re.compile(r"([^\n]*<<EOF\n.*?\nEOF|[^\n]*)\n(.*)", re.DOTALL)


def blocks(page, language):
    return [textwrap.dedent(text) for named, text in _FENCED.findall(page.read_text()) if named == language]


def prose(page):
    return _FENCED.sub("", page.read_text())


def commands(page):
    """Each command of the console blocks, with the output that is shown for it."""
    steps = (step for block in blocks(page, "console") for step in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:])
    return [_STEP.fullmatch(step).groups() for step in steps]


def in_a_shell(command, **options):
    """What a terminal would show."""
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.run(["bash", "-c", command], **output, **options).stdout
