"""Plant each known fault in a copy of the operator, and count the faults that random worlds need to find it."""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.simulation.sabotages import SABOTAGES

_SOURCE = Path(__file__).parents[2] / "operator"


def planted(sabotage):
    """The text of the sabotage's file, with the fault in it."""
    text = (_SOURCE / "gbac" / sabotage.file).read_text()
    if (count := text.count(sabotage.old)) != 1:
        found = f"operator/gbac/{sabotage.file} has {sabotage.old!r} {count} times, and not once"
        sys.exit(f'"{sabotage.name}" cannot be planted: {found}. Correct it in tests/simulation/sabotages.py')
    return text.replace(sabotage.old, sabotage.new)


def simulation(source, *arguments):
    command = [sys.executable, "-m", "tests.simulation", *arguments]
    environment = os.environ | {"PYTHONPATH": str(source)}
    run = subprocess.run(command, cwd=_SOURCE.parent, env=environment, capture_output=True, text=True, check=False)
    if "broken promises" not in run.stdout:
        sys.exit(f"The simulation did not run to its end:\n{run.stdout}{run.stderr}")
    return run.stdout


def hunt(sabotage, faults, seed):
    """Whether random worlds found the fault, and a line that says how."""
    with tempfile.TemporaryDirectory() as folder:
        source = shutil.copytree(_SOURCE, Path(folder, "operator"))
        (source / "gbac" / sabotage.file).write_text(planted(sabotage))
        output = simulation(source, "--faults", str(faults), "--seed", str(seed))
    count = re.search(r"^ *([\d,]+) faults$", output, re.MULTILINE)
    count = count[1] if count else "0"
    if not (broken := re.search(r"^BROKEN: (.+?): .*?--world (\d+)", output, re.MULTILINE | re.DOTALL)):
        return False, f"{count:>6}  NOT FOUND"
    promise, world = broken.groups()
    if "BROKEN" in simulation(_SOURCE, "--world", world):
        return False, f"{count:>6}  NOT JUDGED, as world {world} breaks a promise without this fault too"
    if promise not in sabotage.breaks:
        return False, f"{count:>6}  NOT JUDGED, as world {world} stopped for another reason: {promise}"
    return True, f"{count:>6}  {promise}, in world {world}"


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation.sabotage", description=__doc__)
    parser.add_argument("words", nargs="*", help="plant only the faults that have one of these in their names")
    parser.add_argument("--faults", type=int, default=5000, help="give up after the world that reaches this many")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    chosen = [one for one in SABOTAGES if not options.words or any(word in one.name for word in options.words)]
    if not chosen:
        parser.error("no fault has that in its name; see tests/simulation/sabotages.py")
    for sabotage in chosen:
        planted(sabotage)  # so that a text which has changed stops the run at its start

    width, missed = max(len(one.name) for one in chosen), 0
    print(f"{'Planted':{width}}  Faults  Broken promise")
    for sabotage in chosen:
        found, line = hunt(sabotage, options.faults, options.seed)
        missed += not found
        print(f"{sabotage.name:{width}}  {line}", flush=True)
    print(f"Random worlds found {len(chosen) - missed} of {len(chosen)}")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
