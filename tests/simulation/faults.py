"""What goes wrong. Each fault is a generator: it begins, yields while it lasts, and then puts right what it can."""

import asyncio
import contextlib
import functools
import inspect
import math
import time
import zlib
from typing import NamedTuple

from tests.manifests import acl, allow, assertion, check, group_acl
from tests.simulation.access import GROUPS
from tests.simulation.api_server import PLURALS, is_deleting
from tests.simulation.clock import timestamp
from tests.simulation.world import Injected


class Fault(NamedTuple):
    name: str
    during: object
    targets: tuple
    # Whether a plain revocation on a healthy cluster must still land: "all", "other clusters" or "none".
    spares: str
    alone: bool  # two of these at once would leave it open which connection or ledger is the right one


FAULTS = []


def fault(spares="none", *, targets=("redpanda", "cloud", "kafka"), alone=False, **variants):
    def register(function):
        for name, arguments in (variants or {function.__name__: {}}).items():
            during = functools.partial(contextlib.asynccontextmanager(function), **arguments)
            FAULTS.append(Fault(name, during, targets, spares, alone))
        return function

    return register


def _leader(world):
    return world.leader() or world.replicas[0]


async def _at_a_write(people, cluster, action):
    """Edit until the operator sends a write, and act while that is on its way."""
    cluster.at_next_write = action
    for _ in range(4):
        if cluster.at_next_write:
            await people.edit()
    cluster.at_next_write = None


# The replicas


@fault()
async def kill_the_leader(world, people, cluster):
    (replica := _leader(world)).kill()
    yield
    replica.start()


@fault("all")
async def kill_the_follower(world, people, cluster):
    replica = next(replica for replica in world.replicas if replica is not _leader(world))
    replica.kill()
    yield
    replica.start()


@fault()
async def kill_in_a_write(world, people, cluster):
    replica, fate = _leader(world), world.random.choice(["cut", "half", "unanswered", "late"])
    await _at_a_write(people, cluster, lambda: replica.kill() or fate)
    yield
    replica.start()


@fault()
async def hand_over(world, people, cluster):
    await (replica := _leader(world)).stop()
    yield
    replica.start()


@fault()
async def hand_over_at_an_expiry(world, people, cluster):
    """The next leader's clock may not have reached it yet."""
    body = people.grant(cluster, "brief", expiresAt=timestamp(math.ceil(time.time()) + 6))
    await world.apply(body, webhook=False)
    await world.wait(lambda: world.reason(body) == "Expired", 10, every=0.5)
    await (replica := _leader(world)).stop()
    yield
    replica.start()


@fault()
async def stop_both_replicas(world, people, cluster):
    for replica in world.replicas:
        await replica.stop()
    yield
    for replica in world.replicas:
        replica.start()


@fault()
async def freeze_the_leader(world, people, cluster):
    await people.edit()
    (process := _leader(world).process).freeze()
    await asyncio.sleep(world.random.choice([0, 8, 17]))
    yield
    process.thaw()


@fault()
async def freeze_in_a_call(world, people, cluster):
    """It wakes to the answer, and to the writes that follow from it, after the other replica has taken the Lease."""
    process, calls_to_go = _leader(world).process, world.random.randrange(8)

    def count_down():
        nonlocal calls_to_go
        if (calls_to_go := calls_to_go - 1) < 0:
            process.at_each_call = None
            process.freeze()
            world.loop.outside(20, process.thaw)

    process.at_each_call = count_down
    await world.apply(people.grant(cluster, "group-1"), webhook=False)
    await asyncio.sleep(1)
    process.at_each_call = None
    await world.wait(lambda: not process.freezes, 20)
    yield


@fault()
async def raise_an_exception(world, people, cluster):
    process = (_leader(world) if people.chance(0.8) else world.random.choice(world.replicas)).process
    # Each function is as likely as any other, however often it is called.
    functions_to_go, calls_to_go, seen = world.random.randrange(300), world.random.choice([0, 0, 1, 5]), {}

    def profiler(frame, event, _):
        nonlocal calls_to_go
        if event != "call" or not _is_the_operators(code := frame.f_code):
            return
        if seen.setdefault(code, len(seen)) == functions_to_go and (calls_to_go := calls_to_go - 1) < 0:
            process.profiler, world.injected = None, True
            world.counts["exceptions raised"] += 1
            world.note(f"an exception is raised in {code.co_qualname} of {process.name}")
            raise Injected

    process.profiler = profiler
    await people.edit(3)
    process.profiler = None
    yield


@functools.cache
def _is_the_operators(code):
    """A plain function of its own. Those of the schemas are left out, as they run once for all worlds."""
    resumable = code.co_flags & (inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR)
    ours = "/gbac/" in code.co_filename and not code.co_filename.endswith("schema.py")
    return ours and not resumable and "<" not in code.co_qualname


# The API server


@fault()
async def stop_the_api_server(world, people, cluster):
    world.api_down = True
    await asyncio.sleep(world.random.choice([1, 5, 20]))
    world.api_down = False
    yield


@fault()
async def cut_the_leader_off(world, people, cluster):
    (replica := _leader(world)).cut_off = True
    await asyncio.sleep(world.random.choice([0, 8, 17]))
    yield
    replica.cut_off = False


@fault()
async def lose_api_replies(world, people, cluster):
    world.reply_loss = 0.3
    yield
    world.reply_loss = 0


@fault()
async def expire_the_watches(world, people, cluster):
    (replica := _leader(world)).muted = True
    yield
    replica.rewatch()
    world.unnoticed = True


@fault("all")
async def force_a_finalizer_off(world, people, cluster):
    if bodies := people.objects():
        world.force_away(world.random.choice(bodies))
    yield


@fault("all")
async def delete_a_namespace(world, people, cluster):
    pick = world.random
    kinds = pick.sample(list(PLURALS), len(PLURALS))
    await world.delete_namespace(pick.choice(["team-a", "team-b"]), kinds, pause=pick.choice([0, 0.3, 3]))
    yield


@fault(alone=True)
async def delete_a_crd(world, people, cluster):
    kind = world.random.choice([kind for kind in PLURALS if kind != "ClusterConnection"])
    backup = [body for body in world.api.stored[PLURALS[kind]].values() if not is_deleting(body)]
    world.delete_crd(kind)
    await people.edit(world.random.choice([0, 3]))
    yield
    if not await world.wait(lambda: not world.api.crd(PLURALS[kind]), 200):
        world.fail("Convergence", f"the deletion of the CRD of {kind} never ended")
        await asyncio.sleep(0)
    world.api.install(kind)
    for body in world.random.sample(backup, len(backup) // world.random.choice([1, 1, 2])):
        metadata = {
            key: value for key, value in body["metadata"].items() if key in ("name", "namespace", "annotations")
        }
        await world.apply(body | {"metadata": metadata}, "restore", webhook=False)


@fault(alone=True)
async def restore_etcd(world, people, cluster):
    backup, people.locked = world.api.backup(), True
    world.api.version += world.random.choice([0, 10_000])  # others write to etcd too
    await people.edit(world.random.randint(1, 4))
    await asyncio.sleep(world.random.choice([0, 3]))
    world.restore_etcd(backup)
    people.locked = False
    await people.edit(world.random.randint(0, 4))
    yield


# The ledger and the connections


@fault("all")
async def refuse_to_save_the_ledger(world, people, cluster):
    world.api.unwritable.add("configmaps")
    yield
    world.api.unwritable.clear()


@fault("all")
async def fill_the_quota(world, people, cluster):
    world.api.quota = 0
    yield
    world.api.quota = None


@fault("all")
async def slow_the_ledger(world, people, cluster):
    world.ledger_delay = world.random.choice([0.3, 2, 5])
    yield
    world.ledger_delay = 0


@fault(alone=True)
async def lose_the_ledger(world, people, cluster):
    world.lose_ledger(world.random.choice([1, 1, 0.5]))
    yield


@contextlib.asynccontextmanager
async def _connection_replaced(world, people, cluster, body):
    people.locked = True
    original = people.connection(cluster)
    await (world.apply(body, webhook=False) if body else world.delete(original, webhook=False))
    yield
    await world.apply(original, webhook=False)
    people.locked = False


@fault("other clusters", alone=True)
async def delete_the_connection(world, people, cluster):
    async with _connection_replaced(world, people, cluster, None):
        yield


@fault("other clusters", alone=True)
async def only_observe(world, people, cluster):
    body = people.connection(cluster)
    async with _connection_replaced(world, people, cluster, body | {"spec": body["spec"] | {"mode": "Observe"}}):
        yield


@fault("other clusters", alone=True)
async def connect_twice_to_a_cluster(world, people, cluster):
    """The other connection is pointed at this cluster. Where there is none of its target, a new one is."""
    other = next((one for one in world.clusters if one is not cluster and one.target == cluster.target), None)
    if other:
        spec = people.connection(cluster)["spec"] | world.connection(other, cluster.connection)["spec"]
        async with _connection_replaced(world, people, cluster, people.connection(cluster) | {"spec": spec}):
            yield
    else:
        await world.apply(twin := world.connection(cluster, "a-twin"), webhook=False)
        yield
        await world.delete(twin, webhook=False)


@fault("other clusters", targets=("redpanda", "kafka"), alone=True)
async def change_the_cluster_id(world, people, cluster):
    old, cluster.id = cluster.id, f"cluster-{cluster.number}-{cluster.restarts}"
    cluster.restarts += 1
    yield
    world.patch(people.connection(cluster), {"metadata": {"annotations": {"gbac.dev/take-over-ledger": old}}})
    await world.wait(lambda: world.get(people.connection(cluster))["status"].get("clusterId") == cluster.id, 100)


@fault("other clusters", targets=("redpanda",), alone=True)
async def withhold_the_cluster_id(world, people, cluster):
    real, cluster.id = cluster.id, ""
    cluster.restarts += 1
    yield
    cluster.id = real


# The brokers


async def _trouble(world, people, cluster, services, how):
    cluster.trouble |= dict.fromkeys(services, how)
    cluster.restarts += "acls" in services
    yield
    for service in services:
        cluster.trouble.pop(service, None)


fault(
    "other clusters",
    stop_the_broker={"services": ("acls", "roles", "registry"), "how": "down"},
    stop_the_acl_service={"services": ("acls",), "how": "down"},
    hang_the_acl_service={"services": ("acls",), "how": "hanging"},
)(_trouble)
fault(
    "all",
    targets=("redpanda", "cloud"),
    stop_the_role_service={"services": ("roles",), "how": "down"},
    hang_the_role_service={"services": ("roles",), "how": "hanging"},
    stop_the_registry={"services": ("registry",), "how": "down"},
    hang_the_registry={"services": ("registry",), "how": "hanging"},
)(_trouble)


async def _slow(world, people, cluster, service):
    cluster.delay[service] = world.random.choice([0.2, 1, 4, 10])
    yield
    cluster.delay.pop(service, None)


fault("all", slow_the_acl_service={"service": "acls"})(_slow)
fault(
    "all",
    targets=("redpanda", "cloud"),
    slow_the_role_service={"service": "roles"},
    slow_the_registry={"service": "registry"},
)(_slow)


@fault(
    "other clusters",
    cut_a_write={"fate": "cut"},
    cut_a_write_in_half={"fate": "half"},
    cut_a_reply={"fate": "unanswered"},
    land_a_write_late={"fate": "late"},
)
async def _interfere(world, people, cluster, fate):
    await _at_a_write(people, cluster, lambda: fate)
    yield


@fault("all")
async def refuse_writes(world, people, cluster):
    salt = world.random.random()
    cluster.refuses = lambda entry: "probe" not in entry[0] and zlib.crc32(f"{salt}{entry}".encode()) % 3 == 0
    yield
    cluster.refuses = None


@fault("all", targets=("redpanda",))
async def let_the_licence_lapse(world, people, cluster):
    cluster.licensed = False
    yield
    cluster.licensed = True


@fault("all")
async def add_entries_by_hand(world, people, cluster):
    for _ in range(2):
        people.add_by_hand(cluster)
    yield


@fault("all")
async def remove_entries_by_hand(world, people, cluster):
    people.remove_by_hand(cluster)
    await asyncio.sleep(world.random.choice([0, 4]))
    yield


@fault("all")
async def remove_a_deny_that_a_check_rests_on(world, people, cluster):
    """Someone makes it by hand, and takes it away once the operator has listed it. A grant under it follows."""
    group, topic = world.random.choice(GROUPS), world.random.choice(["p-0", "p-1"])
    fence = acl(f"Group:{group}", topic, "All", "deny")
    if fence not in cluster.judge.ledger.entries:
        cluster.judge.someone_else("create", [fence])
        checks = assertion("checks", check("fenced", [group], topic, "denied"))
        await world.apply(people.placed(checks, "platform", cluster), webhook=False)
        await asyncio.sleep(int(people.connection(cluster)["spec"]["resyncInterval"].removesuffix("s")))
        cluster.judge.someone_else("delete", [fence])
        await asyncio.sleep(4)
        await world.apply(people.placed(group_acl("group-0", group, allow(topic)), "platform", cluster), webhook=False)
    yield


@fault("all")
async def grant_under_a_waiver(world, people, cluster):
    """The grant may end before the waiver, with it, after it or never, and may be for another group."""
    pick, until = world.random, math.ceil(time.time()) + world.random.choice([8, 40, 300])
    (group, other), topic = pick.sample(GROUPS, 2), pick.choice(["p-0", "p-1"])
    who = pick.choice([[group], {"anyMemberOf": group}, {"anyoneExcept": [f"Group:{other}"]}])
    waivers = [{"principal": f"Group:{group}", "until": timestamp(until)}]
    checks = assertion("checks", check("waived", who, topic, "denied", waivers=waivers))
    await world.apply(people.placed(checks, "platform", cluster), webhook=False)
    await asyncio.sleep(pick.choice([0, 3]))
    expiry = pick.choice([{}, *({"expiresAt": timestamp(until + late)} for late in (-3, 0, 0, 1))])
    grant = group_acl("brief", pick.choice([group, group, other]), allow(topic), **expiry)
    await world.apply(people.placed(grant, "platform", cluster), webhook=False)
    yield
