"""Plant each known fault in a copy of the operator, and count the faults that random worlds need to find it."""

import argparse
import contextlib
import functools
import os
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from tests.simulation.sabotages import SABOTAGES

_SOURCE = Path(__file__).parents[2] / "operator"
_COMPLAINT_WIDTH = 140


def planted(sabotage):
    """The text of the sabotage's file, with the fault in it."""
    text = (_SOURCE / "gbac" / sabotage.file).read_text()
    if (count := text.count(sabotage.old)) != 1:
        found = f"operator/gbac/{sabotage.file} has {sabotage.old!r} {count} times, and not once"
        sys.exit(f'"{sabotage.name}" cannot be planted: {found}. Correct it in tests/simulation/sabotages.py')
    return text.replace(sabotage.old, sabotage.new)


@dataclass(frozen=True)
class Break:
    complaint: str
    faults: int
    world: str


def breaks(source, *arguments):
    """Run the simulation on this source, and yield each broken promise as it is found."""
    command = [sys.executable, "-m", "tests.simulation", *arguments]
    environment = os.environ | {"PYTHONPATH": str(source)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=_SOURCE.parent, env=environment, **pipes) as run:
        try:
            output = ""
            for line in run.stdout:
                output += line
                if end := re.match(r"That was after ([\d,]+) faults\..* --world (\d+)", line):
                    complaint = re.search(r"^BROKEN: (.*)", output, re.MULTILINE)[1]
                    yield Break(complaint, int(end[1].replace(",", "")), end[2])
                    output = ""
            if "broken promises" not in output:
                sys.exit(f"The simulation did not run to its end:\n{output}")
        finally:
            run.kill()


@functools.cache
def breaks_anyway(world):
    return bool(list(breaks(_SOURCE, "--world", world)))


def hunt(sabotage, faults, seed):
    """The first break that the fault causes, or None.

    A world does not count if the judge complains of something else, or if it breaks a promise without the fault too.
    """
    with tempfile.TemporaryDirectory() as folder:
        source = shutil.copytree(_SOURCE, Path(folder, "operator"))
        (source / "gbac" / sabotage.file).write_text(planted(sabotage))
        with contextlib.closing(breaks(source, "--faults", str(faults), "--seed", str(seed), "--keep-going")) as found:
            suspects = (one for one in found if re.match(sabotage.complaint, one.complaint) and one.faults <= faults)
            return next((one for one in suspects if not breaks_anyway(one.world)), None)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation.sabotage", description=__doc__)
    parser.add_argument("words", nargs="*", help="plant only the faults that have one of these in their names")
    parser.add_argument("--faults", type=int, default=5000, help="give up after this many")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    chosen = [one for one in SABOTAGES if not options.words or any(word in one.name for word in options.words)]
    if not chosen:
        parser.error("no fault has that in its name; see tests/simulation/sabotages.py")
    for sabotage in chosen:
        planted(sabotage)  # so that a text which has changed stops the run at its start

    width, missed = max(len(one.name) for one in chosen), 0
    print(f"{'Planted':{width}}  Faults  World    Broken promise")
    for sabotage in chosen:
        if found := hunt(sabotage, options.faults, options.seed):
            line = f"{found.faults:6,}  {found.world}  {found.complaint[:_COMPLAINT_WIDTH]}"
        else:
            line, missed = f"{'':6}  NOT FOUND", missed + 1
        print(f"{sabotage.name:{width}}  {line}", flush=True)
    print(f"Random worlds found {len(chosen) - missed} of {len(chosen)}")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
