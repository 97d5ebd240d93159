"""An API server, clusters and replicas of the operator, with what a user can do to them and see of them."""

import asyncio
import base64
import collections
import contextlib
import logging
import random
import re
import traceback
from unittest import mock

from prometheus_client import REGISTRY
from prometheus_client.metrics import MetricWrapperBase

from gbac.resources.review import Verdict
from tests.manifests import check
from tests.simulation.access import asked, granted
from tests.simulation.api_server import HOME, PLURALS, ApiServer, Refused, address, is_deleting, merged
from tests.simulation.brokers import Cluster, Session
from tests.simulation.clock import PROCESS, Loop, operator_modules, virtual_time
from tests.simulation.judge import Judge
from tests.simulation.memos import checked_decide
from tests.simulation.promises import one_writer
from tests.simulation.replicas import Replica
from tests.simulation.statuses import LOSSES, ready_condition

_START = 1000  # a machine has been up for a while before the operator starts
_SETTLE_SECONDS = 200  # a lost Lease, a call that times out and two of the longest resyncs
_HISTORY_LINES = 40


class Injected(Exception):
    """Raised in the operator on purpose."""


class Broken(AssertionError):
    def __init__(self, promise, detail, history):
        super().__init__("\n".join([*history, f"BROKEN: {promise}: {detail}"]))
        self.promise, self.detail = promise, detail


def simulate(script, seed=0, *, counts=None, echo=None):
    """Run `script(world)` to its end, and return the history. Raises Broken."""
    random.seed(seed)  # for the operator's own jitter
    _forget_earlier_worlds()
    loop = Loop(random.Random(f"{seed} latency"))
    with contextlib.closing(loop), virtual_time(loop):
        loop.run_until_complete(asyncio.sleep(_START))
        world = World(loop, seed, collections.Counter() if counts is None else counts, echo)
        logger = logging.getLogger("gbac")
        with (
            mock.patch("gbac.brokers.connect.open_broker", world.open_broker),
            mock.patch("gbac.controller.reconcile.term.decide", checked_decide()),
            mock.patch.multiple(logger, handlers=[_Log(world)], propagate=False),
        ):
            loop.run_until_complete(world.run(script))
    return world.history


def _forget_earlier_worlds():
    for module in operator_modules():
        for value in vars(module).values():
            if isinstance(value, MetricWrapperBase) and value._labelnames:
                value.clear()
            elif hasattr(type(value), "cache_clear"):
                value.cache_clear()


class _Log(logging.Handler):
    def __init__(self, world):
        super().__init__(logging.WARNING)
        self._world = world

    def emit(self, record):
        if (process := PROCESS.get()) and not process.dead:
            self._world.note(f"{process.name} logs: {record.getMessage()[:200]}")
            if record.exc_info:
                self._world.raised(record.exc_info[1])
            elif record.levelno >= logging.ERROR and not self._world.injected:
                self._world.fail("the operator logged an error", record.getMessage())


class World:
    def __init__(self, loop, seed, counts, echo):
        self.loop, self.random, self.counts = loop, random.Random(seed), counts
        self.api = ApiServer()
        self.api.watchers.append(self._watch)
        self.clusters, self.replicas = [], []
        self.history = []
        self.webhook = True
        self.api_down = False
        self.ledger_delay = 0.0  # how many seconds each reply about ConfigMaps takes
        self.reply_loss = 0.0  # the share of the operator's writes to the API server whose reply is lost
        self.caller = None  # the process whose call the API server is serving
        # Since the world was last in step:
        self.injected = False
        self.unnoticed = False  # something happened that only a resync is sure to show
        self._in_step_at = 0  # a place in the history
        self._echo, self._broken, self._script = echo, None, None

    async def run(self, script):
        self.loop.set_exception_handler(lambda _, it: "handle" in it and self.raised(it["exception"]))
        self._script = asyncio.ensure_future(script(self))
        await asyncio.wait([self._script])
        history, self._echo = self._recent_history(), None
        for replica in self.replicas:
            replica.kill()
        while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=1)
        if self._broken:
            raise self._broken
        if error := self._script.exception():
            error.add_note("\n".join(history))
            raise error

    def note(self, text):
        if not self._script.done():
            self.history.append(line := f"{self.loop.time() - _START:8.3f} {text}")
            if self._echo:
                self._echo(line)

    def _recent_history(self):
        lines = self.history[self._in_step_at :]
        # What people and faults did says more than what the operator did about it.
        causes = [line for line in lines[: -_HISTORY_LINES // 2] if not re.match(r" *\S+ [AB]\d+ ", line)]
        return [line[:240] for line in causes[-_HISTORY_LINES // 2 :] + lines[-_HISTORY_LINES // 2 :]]

    def fail(self, promise, detail):
        if not self._broken and not self._script.done():
            self._broken = Broken(promise, detail, self._recent_history())
            self._script.cancel()

    def raised(self, error):
        text = "".join(traceback.format_exception(error, limit=-6))
        if Injected.__name__ not in text:
            self.fail("the operator raised an exception", f"{error!r}\n{text}")

    # Setting up

    def add_cluster(self, target, connection="default"):
        cluster = Cluster(target, len(self.clusters), connection)
        cluster.judge = Judge(self, cluster)
        self.clusters.append(cluster)
        return cluster

    def connection(self, cluster, name=None, **spec):
        """A ClusterConnection. Its Secret has its name, which is how a cluster knows who writes to it."""
        name = name or cluster.connection
        if not self.api.get("secrets", HOME, name):
            data = dict.fromkeys(("username", "password", "token"), base64.b64encode(b"admin").decode())
            self.api.create("secrets", HOME, {"metadata": {"name": name}, "data": data})
        host = cluster.address
        target = {"brokers": [host], "sasl": {"mechanism": "SCRAM-SHA-512", "secretName": name}}
        if cluster.target == "redpanda":
            target |= {"adminUrls": [f"http://{host}"], "schemaRegistryUrl": f"http://{host}"}
        elif cluster.target == "cloud":
            urls = dict.fromkeys(("tokenUrl", "controlPlaneUrl", "dataPlaneUrl"), f"http://{host}")
            target = {"clusterId": cluster.id, "secretName": name, **urls}
        body = {"apiVersion": "gbac.dev/v1alpha1", "kind": "ClusterConnection", "metadata": {"name": name}}
        return body | {"spec": {cluster.target: target, **spec}}

    async def open_broker(self, spec, secrets):
        where = spec.cloud.data_plane_url if spec.cloud else spec.target.brokers[0]
        return await Session(self.clusters[int(where[-1])], min(secrets)).open()

    def add_replica(self, skew=0.0):
        self.replicas.append(replica := Replica(self, "AB"[len(self.replicas)], skew))
        replica.start()
        return replica

    def loses_a_reply(self):
        return self.reply_loss and self.random.random() < self.reply_loss

    def note_trouble(self, seconds=0):
        """A call to the API server has failed, or is going to take this long."""
        for cluster in self.clusters:
            cluster.note_trouble(seconds)

    def sending_to_the_ledger(self, process):
        if complaint := not process.dead and one_writer(process, self.lease_holder()):
            self.fail("One writer", f"the ledger: {complaint}")

    def is_going(self, manifest):
        """Whether an object's namespace or CRD is being deleted."""
        return self.api.is_terminating(manifest.namespace) or is_deleting(self.api.crd(PLURALS[manifest.kind]))

    def _watch(self, plural, old, new):
        if plural == "events" and new:
            for cluster in self.clusters:
                cluster.judge.event_posted(new, self.caller)
        elif plural == "namespaces" and not new:
            for cluster in self.clusters:
                cluster.judge.versions.end_namespace(old["metadata"]["name"])
        elif plural == "configmaps":
            for cluster in self.clusters:
                cluster.judge.config_map_changed((new or old)["metadata"]["name"], new, self.caller)
        elif plural in PLURALS.values():
            body = new or old
            if self.caller and not new:
                self.note(f"{self.caller.name} releases {_title(body)}")
            elif self.caller and (ready := ready_condition(new)) and ready != ready_condition(old):
                self.note(f"{self.caller.name} reports {_title(body)}: {ready['reason']}: {ready['message'][:200]}")
            for cluster in self.clusters:
                if cluster.connection == _connection_of(body):
                    cluster.judge.object_changed(old, new, self.caller)

    # What a user does

    async def apply(self, body, user="admin", *, webhook=True, dry_run=False):
        """Create or update an object, as `kubectl apply` does. Returns the verdict."""
        plural, namespace, _ = where = address(body)

        def updated():
            old = self.api.get(*where)
            annotations = {"annotations": body["metadata"].get("annotations", {})}
            return old, old and old | {"spec": body["spec"], "metadata": old["metadata"] | annotations}

        old, new = updated()
        verdict = await self._admit(old, new or body, user, webhook, dry_run)
        if not verdict.refusals and not dry_run:
            old, new = updated()
            self.note(f"{user} applies {_title(body)}: {_summary(body)}")
            try:
                self.api.update(plural, old, new) if old else self.api.create(plural, namespace, body)
            except Refused as error:
                return Verdict([str(error)])
        return verdict

    async def delete(self, body, user="admin", *, webhook=True):
        old = self.get(body)
        verdict = await self._admit(old, None, user, webhook, False) if old else Verdict(["not found"])
        if not verdict.refusals:
            self.note(f"{user} deletes {_title(body)}")
            self.api.delete(*address(body))
        return verdict

    async def _admit(self, old, new, user, webhook, dry_run):
        self.counts["edits"] += 1
        if self.api_down:
            return Verdict(["the API server is down"])
        if not (webhook and self.webhook):
            return Verdict()
        ready = [replica for replica in self.replicas if replica.ready and not replica.cut_off]
        verdict = ready and await self.random.choice(ready).admit(old, new, user, dry_run)
        verdict = verdict or Verdict(["the webhook did not answer"])
        if verdict.refusals:
            self.counts["edits refused"] += 1
            self.note(f"{user} is refused {_title(new or old)}: {verdict.refusals[0][:100]}")
        return verdict

    def patch(self, body, patch):
        if old := self.get(body):
            self.note(f"admin patches {_title(body)}: {patch}")
            self.api.update(address(body)[0], old, merged(old, patch))

    def force_away(self, body):
        """Delete an object and take its finalizer off."""
        self.note(f"admin deletes {_title(body)}")
        self.api.delete(*address(body))
        self.patch(body, {"metadata": {"finalizers": None}})

    def lose_ledger(self, share=1.0):
        self.note("ConfigMaps of the ledger are deleted")
        self.unnoticed = True
        for namespace, name in list(self.api.stored["configmaps"]):
            if self.random.random() < share:
                self.api.delete("configmaps", namespace, name)

    def delete_crd(self, kind):
        self.note(f"the CRD of {kind} is deleted")
        for cluster in self.clusters:
            cluster.judge.versions.doubt_deletions(kind)
        self.api.delete("customresourcedefinitions", "", f"{PLURALS[kind]}.gbac.dev")

    async def delete_namespace(self, namespace, kinds=tuple(PLURALS), pause=0):
        """Delete its objects one kind after another, as Kubernetes does."""
        self.note(f"namespace {namespace} is deleted")
        self.api.delete("namespaces", "", namespace, empty=False)
        for kind in kinds:
            for where, name in list(self.api.stored[PLURALS[kind]]):
                if where == namespace:
                    self.note(f"Kubernetes deletes {kind} {namespace}/{name}")
                    self.api.delete(PLURALS[kind], namespace, name)
            await asyncio.sleep(pause)

    def restore_etcd(self, backup):
        """Go back to what `api.backup()` returned. A watch then waits for a resourceVersion that is yet to come."""
        self.note("etcd is restored")
        self.unnoticed, before = True, self.api.stored["configmaps"]
        for replica in self.replicas:
            replica.deaf_until = replica.newest_version
            replica.process.hearing.changed()
        self.api.restore(backup)
        after = self.api.stored["configmaps"]
        for cluster in self.clusters:
            for where in sorted({*before, *after}):
                cluster.judge.config_map_changed(where[1], after.get(where), None)
            cluster.judge.versions.restore(
                [it for it in self.api.objects() if _connection_of(it) == cluster.connection]
            )

    # What a user sees

    def get(self, body):
        return self.api.get(*address(body))

    def reason(self, body):
        return ready_condition(stored).get("reason") if (stored := self.get(body)) else None

    def is_ready(self, body):
        return ready_condition(self.get(body)).get("status") == "True"

    def events(self, body):
        events = self.api.stored["events"].values()
        about = body["kind"], body["metadata"]["name"]
        return [it["reason"] for it in events if (it["involvedObject"]["kind"], it["involvedObject"]["name"]) == about]

    def metric(self, name, **labels):
        """The replicas share one registry here, so ask only where there is one."""
        return REGISTRY.get_sample_value(name, labels)

    def may_read(self, group, topic):
        """Whether the first cluster lets in a member of this group alone."""
        request = asked(check("", [group], topic, "allowed"), "")
        assert request, "the judge does not know this group or topic"
        return bool(granted(self.clusters[0].entries) & request)

    def lease_holder(self):
        lease = self.api.get("leases", HOME, "gbac-operator")
        return lease and lease["spec"].get("holderIdentity")

    def leader(self):
        holder = self.lease_holder()
        return next((one for one in self.replicas if one.running and one.process.name == holder), None)

    async def wait(self, condition, seconds, every=4):
        """Whether the condition came true in that time. It looks often at first, and at least `every` so often."""
        deadline, pause = self.loop.time() + seconds, 0.05
        while not condition():
            if (left := deadline - self.loop.time()) <= 0:
                return False
            await asyncio.sleep(min(pause := min(2 * pause, every), left))
        return True

    async def settle(self, *, give_up=True):
        """Wait until each broker is in step with the manifests, and from then on hold it to those alone.

        Lost objects are given up, as the connection's status advises, unless `give_up` is false.
        """
        await self._come_into_step(give_up)
        if self.unnoticed:
            connections = self.api.stored["clusterconnections"].values()
            await asyncio.sleep(max(int(it["spec"]["resyncInterval"].removesuffix("s")) for it in connections))
            await self._come_into_step(give_up)
        for cluster in self.clusters:
            connection = self.api.get("clusterconnections", "", cluster.connection)
            cluster.judge.in_step(reported_loss=ready_condition(connection).get("reason") in LOSSES)
            self.counts["entries compared"] += len(cluster.entries)
        self.injected = self.unnoticed = False
        self._in_step_at = len(self.history)
        self.note("all is in step")

    async def _come_into_step(self, give_up):
        deadline, pause, quiet_from = self.loop.time() + _SETTLE_SECONDS, 0.5, None
        while True:
            await asyncio.sleep(1 if quiet_from else (pause := min(2 * pause, 8)))
            if give_up:
                self._follow_advice()
            if any(cluster.judge.is_about_to_expire() for cluster in self.clusters):
                continue
            complaint = next(filter(None, map(self._out_of_step, self.clusters)), None)
            if not complaint and quiet_from == len(self.history):
                return
            quiet_from = None if complaint else len(self.history)
            if self.loop.time() > deadline:
                self.fail("Convergence", complaint or "the operator never came to rest")

    def _out_of_step(self, cluster):
        if not (leader := self.leader()) or not leader.ready or cluster.in_flight:
            return "no replica leads"
        bodies = [it for it in self.api.objects() if _connection_of(it) == cluster.connection]
        complaint = cluster.judge.out_of_step(bodies)
        return complaint and f"cluster {cluster.number}: {complaint}"

    def _follow_advice(self):
        for cluster in self.clusters:
            body = self.api.get("clusterconnections", "", cluster.connection)
            if advice := body and re.search(r"(gbac\.dev/revoke-lost)=(\w+)", str(body["status"])):
                self.patch(body, {"metadata": {"annotations": dict([advice.groups()])}})
                cluster.judge.versions.give_up_lost()


def _connection_of(body):
    if body["kind"] == "ClusterConnection":
        return body["metadata"]["name"]
    return body["spec"].get("connection", "default")


def _title(body):
    return f"{body['kind']} {'/'.join(filter(None, address(body)[1:]))}"


def _summary(body):
    def words(value):
        if isinstance(value, dict):
            return " ".join(words(item) for key, item in value.items() if key != "patternType")
        if isinstance(value, list):
            return ", ".join(map(words, value[:5])) + f" and {len(value) - 5} more" * (len(value) > 5)
        return str(value)

    spec = body["spec"] | body["metadata"].get("annotations", {})
    return "; ".join(
        f"{key} {words(value)}" for key, value in spec.items() if key not in ("redpanda", "cloud", "kafka")
    )
