"""`make bench`: each measure beside its baseline, as Markdown tables. A figure is the median of the rounds."""

import argparse
import sys
from pathlib import Path

from benchmarks import admission, audit, offline, reconciling
from benchmarks.table import chart, table
from tests.testbed.processes import Failure, interrupt_on_termination

# Each table's title, the names by which its rows are asked for, and what measures them.
TABLES = [
    ("The operator", reconciling.NAMES, reconciling.rows),
    ("Admission on the crowded policy", ["crowded-admission"], admission.crowded_rows),
    ("Commands on the crowded policy", offline.CROWDED, offline.crowded_rows),
    ("The evaluator and the files", offline.SINGLE, offline.single_rows),
    ("Growth", offline.GROWTH, offline.growth_rows),
    ("Audit log", ["audit"], lambda _, objects, rounds: audit.rows(100 * objects, rounds)),
]


def main():
    known = [name for _, names, _ in TABLES for name in names]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(known)}; or growth (default: all)")
    parser.add_argument("--objects", type=int, default=10_000, help="at least 200; growth goes to ten times as many")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--tenants", action="store_true", help="for the operator: 200 tenants' namespaces, and prune")
    parser.add_argument("--resync", default="60s", help="for the operator: the connection's resyncInterval")
    parser.add_argument("--chart", type=Path, metavar="SVG", help="draw each measure as a share of its target")
    arguments, rows = parser.parse_args(), []
    if unknown := set(arguments.names) - {*known, "growth"}:
        parser.error(f"there is no measure {min(unknown)}; choose from {', '.join(known)}")
    if arguments.objects < 200 or arguments.rounds < 1:
        parser.error("it takes at least 200 objects and one round")
    wanted = {*(arguments.names or known), *(offline.GROWTH if "growth" in arguments.names else ())}
    for title, names, measure in TABLES:
        if asked := [name for name in names if name in wanted]:
            options = {}
            if measure is reconciling.rows:
                options = {"tenants": arguments.tenants, "resync": arguments.resync}
            rows += (measured := measure(asked, arguments.objects, arguments.rounds, **options))
            print(table(title, measured), flush=True)
    if arguments.chart:
        arguments.chart.write_text(chart(rows))


interrupt_on_termination()
try:
    main()
except Failure as failure:
    sys.exit(str(failure))
