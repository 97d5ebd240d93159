"""How long the webhook takes to answer, with 200 checks loaded."""

import http.client
import json
import random
import statistics
import time

from benchmarks import crowded, workload
from benchmarks.table import Row, duration, medians
from benchmarks.workload import TEAMS, rules
from gbac.resources.objects import KINDS, Key
from tests.manifests import allow, assertion, binding, check, deny, group_acl, role, with_metadata
from tests.testbed.processes import eventually, say

_REQUESTS, _CROWDED_REQUESTS, _DRY_RUNS = 1000, 300, 100


def measure(world, bodies):
    """Each team gets a Role, a binding, and two checks about everyone and every name under one of its prefixes."""
    teams = range(TEAMS)
    roles = [role(f"r{team}", *rules(team, "role")) for team in teams]
    bindings = [binding(f"b{team}", f"r{team}", *(f"Group:m{team}-{n}" for n in range(5))) for team in teams]
    contractors = group_acl("contractors", "contractors", *(deny(f"team{team}-", "All") for team in teams))
    world.apply(contractors, *roles, *bindings, *map(_checks, teams))
    changes = list(_changes([bodies, bodies, roles, bindings]))
    return _ask(world.cluster, changes) | _ask(world.cluster, changes[:_DRY_RUNS], dry_run=True)


def crowded_rows(_, count, rounds):
    """The rounds share one operator, which has finished its cold start."""
    bodies = list(crowded.objects(count))
    changes = list(crowded.edits(bodies, _CROWDED_REQUESTS))
    with workload.stocked(bodies) as (world, _):
        say("Starting the operator")
        (operator := world.cluster.operator).launch()
        eventually(operator.ready, "the operator", 300)
        for body in (bodies[2], bodies[-1]):  # the checks must pass on the broker
            eventually(lambda body=body: workload.is_ready(world.get(body)), "Ready", 900)
        eventually(lambda: operator.process.cpu_percent(2) < 10, "the operator to be idle", 900)
        say("Asking the webhook")
        ours = medians([_ask(world.cluster, changes) for _ in range(rounds)])
        ours |= _ask(world.cluster, changes[:_DRY_RUNS], dry_run=True)
    return [
        Row("crowded admission, median", duration(ours["admission median"])),
        Row.within("crowded admission, 99th percentile", ours["admission tail"], 0.1),
        Row.none("changes that were too complex to judge", ours["admission too complex"]),
        dry_run_row(ours),
    ]


def dry_run_row(figures):
    times = duration(figures["dry run median"]), duration(figures["dry run tail"])
    return Row("dry run with its diff: median, 99th percentile", ", ".join(times))


def _ask(cluster, changes, *, dry_run=False):
    """Send each change over one TLS connection, and check its verdict."""
    webhook, times, too_complex = http.client.HTTPConnection("127.0.0.1"), [], 0
    webhook.sock = cluster.operator.connect()
    for old, new, harmless in changes:
        request, started = _review(old, new, dry_run), time.perf_counter()
        webhook.request("POST", "/validate", request)
        answer = json.load(webhook.getresponse())["response"]
        times.append(time.perf_counter() - started)
        too_complex += (gave_up := "the analysis needs more than" in json.dumps(answer))
        assert gave_up or answer["allowed"] == harmless, answer
    webhook.close()
    name, tail = "dry run" if dry_run else "admission", statistics.quantiles(times, n=100, method="inclusive")[98]
    return {f"{name} median": statistics.median(times), f"{name} tail": tail, f"{name} too complex": too_complex}


def _checks(team):
    out = check("out", {"anyMemberOf": "contractors"}, f"team{team}-", "denied", "All")
    read_only = check("read-only", {"anyoneExcept": ["Group:etl"]}, f"shared{team}-", "denied", "Write")
    return assertion(f"team{team}", out, read_only)


def _changes(pools):
    """Edits that swap a subject, or a rule for one on a team's whole prefix. One in ten of those breaks a check."""
    rng = random.Random(0)
    for number in range(_REQUESTS):
        old = rng.choice(rng.choice(pools))
        spec, team = dict(old["spec"]), workload.team_of(old, default=rng.randrange(TEAMS))
        harmful = number % 10 == 0 and "acls" in spec
        if "acls" in spec:
            rule = allow(f"shared{team}-new", "Write") if harmful else allow(f"team{team}-")
            spec["acls"] = [*spec["acls"][1:], rule]
        else:
            spec["subjects"] = [*spec["subjects"][1:], {"kind": "Group", "name": "new"}]
        yield old, old | {"spec": spec}, not harmful


def _review(old, new, dry_run):
    resource = {"group": "gbac.dev", "version": "v1alpha1", "resource": KINDS[new["kind"]].plural}
    namespace = Key.of(new).namespace
    old, new = (with_metadata(body, namespace=namespace, uid=body["metadata"]["name"]) for body in (old, new))
    request = {"uid": "1", "resource": resource, "operation": "UPDATE", "userInfo": {"username": "bench"}}
    return json.dumps({"request": request | {"object": new, "oldObject": old, "dryRun": dry_run}})
