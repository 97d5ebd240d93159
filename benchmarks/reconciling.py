"""The operator, from a cold start to a change of leader, with its webhook on."""

import contextlib
import re
import statistics
import threading
import time
from pathlib import Path

from benchmarks import admission, floor, workload
from benchmarks.table import Row, duration, median_pair, medians
from gbac.controller.kube.client import object_path
from gbac.resources.objects import Key
from tests.testbed.cluster import Replica
from tests.testbed.processes import eventually, listening, say

NAMES = "start", "edit", "restart", "admission", "leader"
_RESYNC_SECONDS = 10
_RESYNCS = 3
_WRITES = 'gbac_broker_writes_total{action="%s",connection="default"}'


def rows(names, count, rounds, *, tenants=False, resync="60s"):
    """A shared machine's speed drifts, so the floor and the operator take turns, each on fresh servers."""
    bodies, floors, runs = workload.objects(count, tenants=tenants), [], []
    rounds = rounds if (compared := {"start", "edit"} & {*names}) else 1
    for turn in range(1, rounds + 1):
        say(f"Round {turn} of {rounds} with {count:,} objects")
        floors.append(floor.measure(bodies, names) if compared else {})
        runs.append(_measure(bodies, names, resync, last=turn == rounds))
        say(f"  the floor: {_figures(floors[-1])}\n  the operator: {_figures(runs[-1])}")
    return list(_rows(names, runs, floors))


def _figures(figures):
    return ", ".join(f"{name} {value:.3g}" for name, value in figures.items())


def _rows(names, runs, floors):
    def beside(name, baselines, baseline):
        rounds = zip(runs, baselines, strict=True)
        return median_pair((run[name], bare[baseline]) for run, bare in rounds if name in run)

    ours = medians(runs)
    if "start" in names:
        yield Row.of_times("cold start to every ACL on the broker", *beside("entries", floors, "entries"), 2)
        yield Row.of_times("cold start to every object Ready", *beside("ready", floors, "ready"), 1.7)
        yield Row.of_times("one revocation behind the status writes", *beside("busy revocation", runs, "revocation"), 5)
        yield Row("slowest probe or dry run of a cold start", duration(ours["slowest answer"]))
        yield Row("processor time of a resync with nothing to do", duration(ours["resync"]))
        yield Row("peak memory", f"{ours['memory']:.0f} MB", target="230 MB", used=ours["memory"] / 230)
    if "edit" in names:
        yield Row.of_times("one edit to its ACL on the broker", *beside("edit", floors, "edit"), 1.5)
    if "checked edit" in ours:
        yield Row.of_times("the same with 200 checks", *beside("checked edit", floors, "edit"), 1.5)
    if "restart" in names:
        yield Row.none("writes of a restart", ours["restart writes"])
    if "admission" in names:
        yield Row.within("admission, median", ours["admission median"], 0.01)
        yield Row.within("admission, 99th percentile", ours["admission tail"], 0.05)
        yield Row.none("changes that were too complex to judge", ours["admission too complex"])
        yield admission.dry_run_row(ours)
        yield Row("peak memory with 200 checks", f"{ours['checked memory']:.0f} MB")
    if "leader" in names:
        yield Row.within("shutdown to a new leader", ours["shutdown"], 3)
        yield Row.within("crash to a new leader", ours["crash"], 20)
        first_edits = ", ".join(duration(ours[f"{name} edit"]) for name in ("shutdown", "crash"))
        yield Row("shutdown, and crash, to the new leader's first edit", first_edits)


def _measure(bodies, names, resync, *, last):
    """What has no floor to take turns with is measured in the last round alone."""
    edits = workload.EDITS
    with workload.stocked(bodies, resync) as (world, admin):
        cluster = world.cluster
        figures = _cold_start(world, admin, bodies)
        if "edit" in names:
            figures["edit"] = workload.median_edit(cluster, admin, bodies[:edits], grant=True)
        if "start" in names:
            figures["revocation"] = workload.median_edit(cluster, admin, bodies[edits : edits + 11], grant=False)
            figures["resync"] = _idle_resync(world)
        figures["memory"] = _peak_memory(cluster.operator)
        if last and "restart" in names:
            say("Restarting")
            figures["restart writes"] = _writes_of_a_restart(world)
        if last and "admission" in names:
            say("Asking the webhook")
            figures |= admission.measure(world, bodies[4 * edits :])
            if "edit" in names:
                edited = bodies[2 * edits : 3 * edits]
                figures["checked edit"] = workload.median_edit(cluster, admin, edited, grant=True)
            figures["checked memory"] = _peak_memory(cluster.operator)
        if last and "leader" in names:
            say("Changing the leader")
            for name, grace, body in (("shutdown", 10, bodies[3 * edits]), ("crash", 0, bodies[3 * edits + 1])):
                figures[name], figures[f"{name} edit"] = _failover(cluster, admin, body, grace)
        return figures


def _cold_start(world, admin, bodies):
    cluster, operator, total = world.cluster, world.cluster.operator, 5 * len(bodies)
    say("Starting the operator")
    operator.launch()
    started = time.perf_counter()
    eventually(lambda: listening(operator.ports["metrics"]), "the operator")
    with _slowest_answer(cluster) as slowest:
        eventually(lambda: (operator.metric(_WRITES % "create") or 0) >= total, "the writes", 900)
        eventually(lambda: len(admin.acls()) == total, "the entries", 900)
        figures = {"entries": time.perf_counter() - started}
        revocations = [workload.time_edit(cluster, admin, body, grant=False) for body in bodies[-5:]]
        figures["busy revocation"] = statistics.median(revocations)
        figures["ready"] = _all_ready(world, bodies) - started
    return figures | {"slowest answer": max(slowest)}


def _idle_resync(world):
    """The processor time of the whole process for each interval, once nothing changes. It lists the objects too."""
    process, connection = world.cluster.operator.process, object_path(Key.of(world.connection))

    def set_interval(interval):
        assert world.cluster.call("PATCH", connection, {"spec": {"resyncInterval": interval}}).ok

    before = world.cluster.read(connection)["spec"]["resyncInterval"]
    set_interval(f"{_RESYNC_SECONDS}s")
    time.sleep(2.5 * _RESYNC_SECONDS)  # the first resync after a change also compares the goal with a rebuild
    began = sum(process.cpu_times()[:2])
    time.sleep(_RESYNCS * _RESYNC_SECONDS)
    spent = sum(process.cpu_times()[:2]) - began
    set_interval(before)
    eventually(lambda: process.cpu_percent(1) < 10, "the operator to be idle", 300)
    return spent / _RESYNCS


def _all_ready(world, bodies):
    """When a listing began that shows every object Ready. Listing all the while would slow what it measures."""
    waiting = bodies
    while waiting:
        for body in waiting[:: -max(1, len(waiting) // 200)]:
            eventually(lambda body=body: workload.is_ready(world.get(body)), "Ready", 900)
        moment = time.perf_counter()
        waiting = [body for body in workload.listing(world.cluster) if not workload.is_ready(body)]
    return moment


@contextlib.contextmanager
def _slowest_answer(cluster):
    """Twice a second: the liveness probe, and once the replica is ready, a dry run through the API server."""
    times, done = [], threading.Event()
    probe = workload.objects(1)[0] | {"metadata": {"name": "probe"}}
    dry_run = object_path(Key.of(probe)).rpartition("/")[0] + "?dryRun=All"

    def timed(call, *arguments):
        started, reply = time.perf_counter(), call(*arguments)
        times.append(time.perf_counter() - started)
        return reply.ok

    def ask():
        while not done.wait(0.5):
            alive = timed(cluster.operator.get, "/healthz")
            if not alive or (
                timed(cluster.operator.get, "/readyz") and not timed(cluster.call, "POST", dry_run, probe)
            ):
                times.append(float("inf"))

    (thread := threading.Thread(target=ask)).start()
    try:
        yield times
    finally:
        done.set()
        thread.join()


def _peak_memory(replica):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{replica.process.pid}/status").read_text())[1]) * 1024 / 1e6


def _writes_of_a_restart(world):
    cluster = world.cluster
    cluster.stop_operator()
    before = world.api_writes()
    cluster.start_operator()
    eventually(lambda: cluster.operator.metric('gbac_passes_total{connection="default",result="ok"}'), "a pass", 300)
    time.sleep(5)  # status is written behind the pass
    to_broker = sum(cluster.operator.metric(_WRITES % action) or 0 for action in ("create", "delete"))
    return world.api_writes() - before + int(to_broker)


def _failover(cluster, admin, body, grace):
    """Seconds from the signal to the leader until the other leads, and until it has an edit on the broker."""
    leader, follower = Replica(cluster, "second"), cluster.operator
    try:
        cluster.stop_operator()
        leader.launch()
        leader.wait_until(lambda: leader.ready() and leader.metric("gbac_leader"))
        cluster.start_operator()
        for process in (leader.process, follower.process):
            eventually(lambda process=process: process.cpu_percent(1) < 10, "both replicas to be idle", 300)
        started = time.perf_counter()
        leader.process.terminate() if grace else leader.process.kill()
        eventually(lambda: follower.metric("gbac_leader"), "a new leader", 60)
        leading = time.perf_counter() - started
        workload.time_edit(cluster, admin, body, grant=True)
        return leading, time.perf_counter() - started
    finally:
        leader.stop()
