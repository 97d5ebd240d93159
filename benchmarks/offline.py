"""The figures that need no server: decisions a second, the commands beside their baselines, and how they grow.

Times are processor time, of a whole process for a command, so that other work on the machine counts for little.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import yaml

from benchmarks import crowded, decisions
from benchmarks.table import Row, median_pair
from gbac.resources import findings
from gbac.resources.objects import Resource
from gbac.resources.review import review
from tests.manifests import allow, assertion, binding, check, declare, deny, group_acl, role
from tests.testbed.processes import say

CROWDED = "check", "report", "diff"
SINGLE = "decisions", "parsing", "topics"
GROWTH = tuple(f"growth-{command}" for command in ("check", "diff", "can-i", "who-can", "roles", "report"))
GBAC = Path(sys.executable).with_name("gbac")
# One document at a time, which is faster than keeping them all.
PARSE = "import sys, yaml\nfor _ in yaml.load_all(open(sys.argv[1], 'rb'), yaml.CSafeLoader): pass"
# A child's peak memory starts at its parent's, so a small process stands between the command and this one.
METER = """import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(status, used.ru_utime + used.ru_stime, used.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024))"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def manifests(objects, edited=False):
    """Objects of five entries each, a hundred to a team: 79 GroupACLs, 10 Roles, 10 bindings and an assertion.

    Each team's last GroupACL is for one group that all teams share. `edited` adds an operation to one object in 100.
    """
    for number in range(objects):
        team, place = divmod(number, 100)
        topics = f"team{team}-app{place}-"
        rules = [allow(topics, "Read", "Write"), allow(topics, type="group"), deny(f"{topics}raw")]
        if place < 10:
            yield role(f"r{number}", *rules)  # the role itself is the fifth entry
        elif place < 20:
            yield binding(f"b{number}", f"r{number - 10}", *(f"Group:m{number}-{n}" for n in range(5)))
        elif place < 99:
            shared = allow(f"shared{team}-{place}", "Read", *["Delete"] * (edited and place == 50))
            yield group_acl(f"g{number}", "platform" if place == 98 else f"g{number}", *rules, shared)
        else:
            read_only = check("read-only", {"anyoneExcept": ["Group:etl"]}, f"shared{team}-", "denied", "Write")
            yield assertion(f"team{team}", read_only)


def write(path, bodies):
    with path.open("w") as file:
        yaml.dump_all(bodies, file, Dumper=yaml.CSafeDumper, default_flow_style=None, sort_keys=False)
    return path


def cost(*command, status=0):
    printed = subprocess.check_output([sys.executable, "-c", METER, *map(os.fspath, command)], text=True).split()
    assert int(printed[0]) == status, f"{command} exited with {printed[0]}"
    return Cost(*map(float, printed[1:]))


def costs(commands, rounds):
    """For each round, each command's cost. They take turns, and a diff must find its changes."""
    return [
        {name: cost(*command, status=int(command[1] == "diff")) for name, command in commands.items()}
        for _ in range(rounds)
    ]


def beside(runs, name, baseline, figure="seconds"):
    """One figure of a command and of its baseline, both from the round with the median ratio."""
    return median_pair((getattr(run[name], figure), getattr(run[baseline], figure)) for run in runs)


def crowded_rows(names, objects, rounds):
    say(f"The commands on {objects:,} crowded objects")
    with tempfile.TemporaryDirectory() as folder:
        old, new = Path(folder, "old.yaml"), Path(folder, "new.yaml")
        write(old, crowded.objects(objects))
        write(new, crowded.objects(objects, narrowed=True))
        one_question = Path(folder, "question.jsonl")
        one_question.write_text('{"user": "u", "resourceType": "topic", "name": "t", "operation": "Read"}')
        commands = {"check": ("check", "-f", old), "report": ("report", "-f", old), "diff": ("diff", old, new)}
        commands = {"load": ("can-i", "--batch", one_question, "-f", old)} | {name: commands[name] for name in names}
        runs = costs({name: (GBAC, *words) for name, words in commands.items()}, rounds)
    measures = {  # with how often the command loads the files, and the target
        "check": ("crowded `gbac check`, against loading the files", 1, 2),
        "report": ("crowded `gbac report`, against loading the files", 1, 3),
        "diff": ("crowded `gbac diff`, against loading both sides", 2, 2),
    }
    rows = []
    for name in names:
        measure, loads, most = measures[name]
        ours, loading = beside(runs, name, "load")
        rows.append(Row.of_times(measure, ours, loads * loading, most))
    return rows


def single_rows(names, objects, rounds):
    measures = {"decisions": _decisions, "parsing": _parsing, "topics": _topics}
    return [row for name in names for row in measures[name](objects, rounds)]


def _decisions(objects, rounds):
    rates = decisions.rates(objects, rounds=2 * rounds + 1)
    ours = rates.pop("gbac")
    others = ", ".join(f"{name} {rate:,.0f}" for name, rate in rates.items())
    measure, ratio = f"decisions a second with reasons, 20 groups, {objects:,} ACLs", ours / max(rates.values())
    yield Row(measure, f"{ours:,.0f}", others, f"{ratio:.1f}", "at least 10", 10 / ratio)


def _parsing(objects, rounds):
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder, "policy.yaml"), manifests(objects))
        commands = {"libyaml": (sys.executable, "-c", PARSE, path), "check": (GBAC, "check", "--strict", "-f", path)}
        runs = costs(commands, rounds)
    yield Row.of_times("`gbac check`, against parsing with libyaml", *beside(runs, "check", "libyaml"), 2.5)


def _topics(_, rounds):
    """Each round has a fresh policy, which remembers nothing."""
    one_deny = Resource.parse(group_acl("late", "late", deny(crowded.ROOT)))
    questions = {
        "6,000 topics, 200 groups: 20 checks that pass": lambda declared: not list(findings.in_checks(declared)),
        "the same: refusing a deny that breaks them": lambda declared: (
            sum("would break" in why for why in review(declared, one_deny.key, one_deny).refusals) == 20
        ),
    }
    for measure, is_right in questions.items():
        times = []
        for _ in range(rounds):
            declared, started = declare(*crowded.many_topics()), time.process_time()
            assert is_right(declared), measure
            times.append(time.process_time() - started)
        yield Row.within(measure, statistics.median(times), 1)


def growth_rows(names, objects, rounds):
    names, sizes, commands = [name.removeprefix("growth-") for name in names], (objects, 10 * objects), {}
    say(f"The commands on {sizes[0]:,} and {sizes[1]:,} objects")
    with tempfile.TemporaryDirectory() as folder:
        for size in sizes:
            old, new = write(Path(folder, f"old-{size}.yaml"), manifests(size)), Path(folder, f"new-{size}.yaml")
            if "diff" in names:
                write(new, manifests(size, edited=True))
            question = "read", "topic/team0-app20-orders", "-f", old, "-o", "json"
            words = {
                "check": ("--strict", "-f", old),
                "diff": (old, new),
                "can-i": (*question, "--group", "g20"),
                "who-can": question,
                "roles": ("-f", old, "-o", "json"),
                "report": ("-f", old),
            }
            commands |= {(name, size): (GBAC, name, *words[name]) for name in names}
        runs = costs(dict(sorted(commands.items())), rounds)
    return [_growth_row(name, runs, *sizes) for name in names]


def _growth_row(command, runs, small, large):
    seconds, seconds_before = beside(runs, (command, large), (command, small))
    megabytes, megabytes_before = beside(runs, (command, large), (command, small), "megabytes")
    ratios = seconds / seconds_before, megabytes / megabytes_before
    return Row(
        f"`gbac {command}` on {large:,} objects",
        f"{seconds:.1f} s, {megabytes:.0f} MB",
        f"on {small:,}: {seconds_before:.1f} s, {megabytes_before:.0f} MB",
        ", ".join(f"{ratio:.1f}" for ratio in ratios),
        "at most 11",
        max(ratios) / 11,
    )
