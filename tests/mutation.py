"""Try a seeded sample of mutmut's mutants against the unit tests that run their lines. See docs/simulation.md.

`mutmut run` takes no sample, and would import `operator/gbac` as `operator.gbac`, so only its mutants are used. Each is
tried in a fork of this process, where it replaces one function's code. No source file is written to.
"""

import argparse
import ast
import difflib
import gc
import hashlib
import importlib
import json
import os
import signal
import sys
import time
import traceback
from collections import Counter
from functools import reduce
from pathlib import Path
from random import Random
from types import FunctionType
from typing import NamedTuple

import libcst
import pytest
from _pytest.runner import runtestprotocol
from mutmut.configuration import config
from mutmut.mutation.file_mutation import Mutation, create_mutations, deep_replace

from tests import universe

GOAL = 0.95
CACHE = Path(".local/mutation")
FILES = sorted(file for path in config().source_paths for file in (path.rglob("*.py") if path.is_dir() else [path]))
# Of these files, only the functions that enforce a tenant's limits.
PARTS = {
    "catalog.py": {"limits", "may_see", "in_namespace", "holder"},
    "compiling.py": {
        "_fault",
        "_breach",
        "_outside",
        "_patterns",
        "_principals",
        "_reserved_breach",
        "_reserved_copies",
        "_reserved_member",
    },
    "declarations.py": {"may_adopt", "may_orphan"},
}
KILLED, SURVIVED = 10, 11  # a fork's exit status


class Mutant(NamedTuple):
    file: Path
    tree: libcst.Module
    change: Mutation

    def lines(self):
        """Those of the innermost statement around the change."""
        statements = (node for node in ast.walk(ast.parse(self.file.read_text())) if isinstance(node, ast.stmt))
        spans = (range(node.lineno, node.end_lineno + 1) for node in statements)
        return min((span for span in spans if self.change.source_span.start_line in span), key=len)

    @property
    def function(self):
        return self.change.contained_by_top_level_function

    def source(self):
        return self.tree.code_for_node(deep_replace(self.function, self.change.original_node, self.change.mutated_node))

    def diff(self):
        old, new = self.tree.code_for_node(self.function).splitlines(), self.source().splitlines()
        return "\n".join(line for line in [*difflib.unified_diff(old, new, n=0)][2:] if line[0] != "@")

    def install(self):
        classes = (one for one in self.tree.body if isinstance(one, libcst.ClassDef) and self.function in one.body.body)
        replace(self.file, [one.name.value for one in classes], ast.parse(self.source()).body[0])


class Probes(ast.NodeTransformer):
    """Makes each statement note its line in `_ran`. A tracer such as coverage.py slows the property tests too much."""

    def visit(self, node):
        node = self.generic_visit(node)
        return [*ast.parse(f"_ran[{node.lineno}] = True").body, node] if isinstance(node, ast.stmt) else node


def module_of(file):
    return importlib.import_module(".".join(file.with_suffix("").parts[1:]))


def replace(file, classes, function):
    """Change the function in place, so that whoever has imported it gets the new code too."""
    old = reduce(getattr, [*classes, function.name], module := module_of(file))
    if not isinstance(old := getattr(old, "__func__", old), FunctionType):
        return  # mutmut leaves properties and cached functions alone
    # The new code must fit the old closure, even if the mutant no longer calls `super()`.
    function.body += ast.parse("\n".join(old.__code__.co_freevars)).body
    holder, names = ast.parse("class Holder: pass"), dict(vars(module))
    holder.body[0].body = [function]
    exec(compile(holder, file, "exec"), names)
    new = getattr(new := getattr(names["Holder"], function.name), "__func__", new)
    old.__code__, old.__defaults__, old.__kwdefaults__ = new.__code__, new.__defaults__, new.__kwdefaults__


def mutants_of(file):
    defined = {node.name for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.FunctionDef)}
    if gone := PARTS.get(file.name, set()) - defined:
        pytest.exit(f"{file} no longer has {', '.join(sorted(gone))}; bring PARTS up to date", 2)
    tree, changes, *_ = create_mutations(str(file), file.read_text())
    for change in changes:
        function, node = change.contained_by_top_level_function, change.original_node
        is_wording = isinstance(node, libcst.SimpleString) and " " in node.value
        is_chosen = isinstance(function, libcst.FunctionDef) and (
            file.name not in PARTS or function.name.value in PARTS[file.name]
        )
        if is_chosen and not is_wording:
            yield Mutant(file, tree, change)


def in_a_fork(work):
    """The exit status, or the negative of the signal that ended it."""
    sys.stdout.flush()
    if pid := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    try:
        os._exit(work())
    except BaseException:
        traceback.print_exc()
        os._exit(1)


def passes(test, following):
    test.repr_failure = lambda *_: "failed"  # a traceback takes longer to format than most tests to run
    return not any(report.failed for report in runtestprotocol(test, log=False, nextitem=following))


def trace(tests):
    """The seconds and lines of each test that passes. They are kept until its file or the source changes."""
    source = b"".join(map(Path.read_bytes, FILES))
    paths = dict.fromkeys(test.path for test in tests)
    saved = {path: CACHE / hashlib.sha256(source + path.read_bytes()).hexdigest() for path in paths}

    def trace_the_rest():
        for file in FILES:
            for top in ast.parse(file.read_text()).body:
                classes, members = ([top.name], top.body) if isinstance(top, ast.ClassDef) else ([], [top])
                for function in (member for member in members if isinstance(member, ast.FunctionDef)):
                    replace(file, classes, Probes().generic_visit(function))
        for path in (path for path in paths if not saved[path].exists()):
            saved[path].write_text(json.dumps(dict(traced([test for test in tests if test.path == path]))))
        return 0

    CACHE.mkdir(parents=True, exist_ok=True)
    if in_a_fork(trace_the_rest):
        pytest.exit("the tests cannot be traced", 2)
    return {name: found for path in saved.values() for name, found in json.loads(path.read_text()).items()}


def traced(tests):
    for test, following in zip(tests, [*tests[1:], None], strict=True):
        ran = {str(file): {} for file in FILES}
        for file in FILES:
            module_of(file)._ran = ran[str(file)]
        start = time.process_time()
        if passes(test, following):
            yield test.nodeid, {"seconds": time.process_time() - start, **{file: [*ran[file]] for file in ran}}


def try_against(mutant, tests, traces):
    mutant.install()
    for test, following in zip(tests, [*tests[1:], None], strict=True):
        signal.setitimer(signal.ITIMER_PROF, 3 + 5 * traces[test.nodeid]["seconds"])  # ends an endless loop
        if not passes(test, following):
            return KILLED
    return SURVIVED


def outcome(mutant, tests, traces):
    lines = set(mutant.lines())
    if not (covering := [test for test in tests if lines.intersection(traces[test.nodeid][str(mutant.file)])]):
        return "not run by any test"
    # The quickest go first, and the tests take turns by function, so that one's many cases do not delay the others.
    turns, cost = Counter(), {}
    for test in sorted(covering, key=lambda test: traces[test.nodeid]["seconds"]):
        turns[test.originalname] += traces[test.nodeid]["seconds"]
        cost[test] = turns[test.originalname]
    status = in_a_fork(lambda: try_against(mutant, sorted(cost, key=cost.get), traces))
    if status not in (KILLED, SURVIVED, -signal.SIGPROF):
        pytest.exit(f"the fork for this mutant of {mutant.file} ended with status {status}:\n{mutant.diff()}", 2)
    return {KILLED: "killed", SURVIVED: "survived", -signal.SIGPROF: "killed by the time limit"}[status]


class Run(NamedTuple):
    """A pytest plugin."""

    options: argparse.Namespace

    def pytest_runtestloop(self, session):
        if session.testsfailed:
            pytest.exit("the tests cannot be collected", 2)
        options, counts = self.options, Counter()
        universe.changes()  # slow, and the same for every mutant
        gc.freeze()  # or each fork copies all memory at its first collection
        traces = trace(session.items)
        tests = [test for test in session.items if test.nodeid in traces]
        for test in (test for test in session.items if test.nodeid not in traces):
            print(f"{test.nodeid} fails without a mutant, so it is left out")
        mutants = [mutant for file in FILES if options.within in str(file) for mutant in mutants_of(file)]
        gc.freeze()
        Random(options.seed).shuffle(mutants)
        sample = mutants[: options.mutants]
        for number, mutant in enumerate(sample, 1):
            counts[result := outcome(mutant, tests, traces)] += 1
            if result.startswith("killed"):
                print(".", end="", flush=True)
            else:
                print(
                    f"\n{number}. {mutant.file}:{mutant.change.source_span.start_line} {result}\n{mutant.diff()}",
                    flush=True,
                )
        share = (counts["killed"] + counts["killed by the time limit"]) / len(sample)
        print(f"\n{len(sample)} of {len(mutants)} mutants, seed {options.seed}:")
        print(", ".join(f"{count} {result}" for result, count in counts.most_common()))
        print(f"{share:.1%} were killed, and the goal is {GOAL:.0%}.")
        pytest.exit("the sample is done", int(share < GOAL))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m tests.mutation", description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--mutants", type=int, default=200, help="the size of the sample")
    parser.add_argument("--within", default="", help="mutate only the files with this in their path")
    arguments = ["-q", "--assert=plain", "--capture=sys", *config().pytest_add_cli_args_test_selection]
    sys.exit(pytest.main(arguments, [Run(parser.parse_args())]))
