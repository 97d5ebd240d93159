"""Run random worlds until enough faults have happened, and print the counts."""

import argparse
import collections
import functools
import gc
import hashlib
import os
import signal
import sys
import time

_WORLDS_OF_A_SEED = 1_000_000


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("--faults", type=int, default=2000, help="stop after the world that reaches this many")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--world", type=int, help="replay this world alone, and print all of its history")
    parser.add_argument("--without", default="", help="faults and features to leave out, separated by commas")
    parser.add_argument("--keep-going", action="store_true", help="go on to the next world after a broken promise")
    options = parser.parse_args()
    if os.environ.get("PYTHONHASHSEED") != "0":  # the order of a set decides the order of writes
        os.execve(sys.executable, sys.orig_argv, os.environ | {"PYTHONHASHSEED": "0"})

    from tests.simulation.rounds import live
    from tests.simulation.world import Broken, simulate

    gc.freeze()
    gc.set_threshold(20_000, 10, 20)  # as in the operator's own process
    script = functools.partial(live, without=options.without.split(","))
    counts, histories, began = collections.Counter(), hashlib.sha256(), time.process_time()
    replay = options.world is not None
    number, broken = options.world if replay else options.seed * _WORLDS_OF_A_SEED, 0
    interrupted = []

    def interrupt(*_):
        """End after the world under way, with the counts. A second interrupt ends the run at once."""
        interrupted.append(signal.signal(signal.SIGINT, signal.SIG_DFL))

    signal.signal(signal.SIGINT, interrupt)
    while counts["faults"] < options.faults and (options.keep_going or not broken) and not interrupted:
        counts["worlds"] += 1
        try:
            histories.update(repr(simulate(script, number, counts=counts, echo=print if replay else None)).encode())
        except Broken as error:
            broken += 1
            counts[f"BROKEN: {error.promise}"] += 1
            without = f" --without {options.without}" * bool(options.without)
            print(f"BROKEN: {error.promise}: {error.detail}" if replay else error)
            command = f".venv/bin/python -m tests.simulation --world {number}{without}"
            print(f"That was after {counts['faults']:,} faults. To replay it: {command}\n", flush=True)
        if replay:
            break
        number += 1
    seconds = time.process_time() - began
    for name, count in sorted(counts.items(), key=lambda item: (not item[0].startswith("fault: "), item[0])):
        print(f"{count:9,} {name.removeprefix('fault: ').replace('_', ' ')}")
    print(f"{counts['faults'] / seconds * 60:9,.0f} faults a minute of CPU time, in {seconds:.0f} s")
    print(f"{broken:9,} broken promises; the histories' digest is {histories.hexdigest()[:12]}")
    return bool(broken)


sys.exit(main())
