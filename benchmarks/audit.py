"""`gbac audit` beside parsing the log's JSON alone."""

import random
import sys
import tempfile
from pathlib import Path

from benchmarks.offline import GBAC, beside, costs, write
from benchmarks.table import Row
from tests.audit_events import as_rpk, compact, decision, login
from tests.manifests import acl, allow, group_acl

TEAMS, USERS, TOPICS = 100, 1_000, 10  # the topics are each team's
# rpk prints each event as a string inside a record, which takes a second parse.
PARSE = """import json, sys
for line in open(sys.argv[1], encoding="utf-8"):
    record = json.loads(line)
    if "value" in record: json.loads(record["value"])"""


def events(count):
    """One event in 20 is a login, which begins a new connection. One in 50 is a refusal, and one in 5 is merged."""
    rng, ports = random.Random(0), {}
    for number in range(count):
        user = rng.randrange(USERS)
        team, name, kind = f"team{user % TEAMS}", f"user{user}", rng.random()
        where = {"at": number / 2, "ip": f"10.1.{user // 250}.{user % 250}", "node": user % 3}
        topic = f"topic/{team}-{rng.randrange(TOPICS)}"
        if kind < 0.05 or user not in ports:
            ports[user] = rng.randrange(32768, 61000)
            yield login(name, team, "staff", f"site{user % 7}", port=ports[user], **where)
        elif kind < 0.07:
            yield decision(name, "create_partitions", topic, port=ports[user], **where)
        else:
            call, operation = rng.choice([("fetch", "Read"), ("produce", "Write"), ("metadata", "Read")])
            by = acl(f"Group:{team}", f"{team}-", operation)
            yield decision(name, call, topic, by, port=ports[user], count=1 + 2 * (kind > 0.8), **where)


def rows(count, rounds):
    with tempfile.TemporaryDirectory() as name:
        bare, wrapped, half = (Path(name, f"{form}.jsonl") for form in ("bare", "rpk", "half"))
        with bare.open("w") as whole, wrapped.open("w") as records, half.open("w") as start:
            for offset, event in enumerate(events(count)):
                whole.write(line := compact(event) + "\n")
                start.write(line * (offset < count // 2))
                records.write(compact(as_rpk(event, offset)) + "\n")
        teams = [f"team{number}" for number in range(TEAMS)]
        grants = (group_acl(team, team, allow(f"{team}-", "Read", "Write"), allow(f"old-{team}")) for team in teams)
        policy = "-f", write(Path(name, "policy.yaml"), grants)
        commands = {
            "parse": (sys.executable, "-c", PARSE, bare),
            "who": (GBAC, "audit", "who", "topic/team1-*", "-ojson", "--log", bare),
            **{
                word: (GBAC, "audit", word, *policy, "-ojson", "--log", bare) for word in ("denied", "replay", "unused")
            },
            "parse rpk": (sys.executable, "-c", PARSE, wrapped),
            "replay rpk": (GBAC, "audit", "replay", *policy, "-ojson", "--log", wrapped),
            "replay half": (GBAC, "audit", "replay", *policy, "-ojson", "--log", half),
        }
        runs = costs(commands, rounds)
    memory, memory_on_half = beside(runs, "replay", "replay half", "megabytes")
    return [
        *(
            Row.of_times(f"`gbac audit {word}` on {count:,} events", *beside(runs, word, "parse"), 3)
            for word in ("who", "denied", "replay", "unused")
        ),
        Row.of_times("the replay, of rpk's records", *beside(runs, "replay rpk", "parse rpk"), 3),
        Row("the replay's peak memory", f"{memory:.0f} MB", f"on half the events: {memory_on_half:.0f} MB"),
    ]
