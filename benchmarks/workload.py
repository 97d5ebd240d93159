"""The objects that the operator is measured with, and the calls that a run and its floor share."""

import asyncio
import contextlib
import ssl
import statistics
import tempfile
import time
from pathlib import Path

import aiohttp
from kafka.admin import (
    ACLFilter,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePatternFilter,
    ResourceType,
)

from gbac.controller.kube.client import object_path
from gbac.resources.objects import Key
from tests.integration.world import World
from tests.manifests import acl, allow, deny, group_acl, with_metadata
from tests.testbed.clients import Admin
from tests.testbed.cluster import Cluster
from tests.testbed.processes import say

TEAMS = 100
EDITS = 31
# What the connection has when the objects are in tenants' namespaces, of which each team has two.
_WITH_TENANTS = {
    "prune": {"principals": ["Group:*"]},
    "tenants": [
        {"namespaces": ["default"], "unrestricted": True},
        {
            "namespaces": ["team*-dev", "team*-prod"],
            "topics": ["team{team}-", "shared{team}-"],
            "consumerGroups": ["team{team}-"],
            "reservedPrincipals": ["Group:everyone", "Group:sre*"],
        },
    ],
}


def rules(team, name):
    """Five entries."""
    own = f"team{team}-{name}-"
    return [allow(own, "Read", "Write"), allow(own, type="group"), allow(f"shared{team}-{name}"), deny(f"{own}raw")]


def objects(count, *, tenants=False):
    bodies = [group_acl(f"g{n}", f"g{n}", *rules(n % TEAMS, f"g{n}")) for n in range(count)]
    if not tenants:
        return bodies
    namespaces = [f"team{team}-{stage}" for stage in ("dev", "prod") for team in range(TEAMS)]
    return [with_metadata(body, namespace=namespaces[n % len(namespaces)]) for n, body in enumerate(bodies)]


def team_of(body, default):
    """The only team whose topics this object may name, if it is a tenant's."""
    namespace = body["metadata"].get("namespace")
    return int(namespace.removeprefix("team").partition("-")[0]) if namespace else default


def entries(body):
    principal = f"Group:{body['spec']['group']}"
    return [
        acl(principal, rule["resource"]["name"], operation, rule.get("type", "allow"), rule["resource"]["type"])
        for rule in body["spec"]["acls"]
        for operation in rule["operations"]
    ]


@contextlib.contextmanager
def stocked(bodies, resync="60s"):
    """Fresh servers that hold these objects, with the operator stopped and the broker empty."""
    with tempfile.TemporaryDirectory() as folder, Cluster(Path(folder)).started() as cluster:
        world = World(cluster, None)
        namespaces = {Key.of(body).namespace for body in bodies} - {"default"}
        send(cluster, [("POST", "/api/v1/namespaces", {"metadata": {"name": name}}) for name in namespaces])
        world.apply(cluster.connection(resyncInterval=resync, **(_WITH_TENANTS if namespaces else {})))
        cluster.install(verbose=False)
        say(f"Storing {len(bodies):,} objects")
        with world.webhook_off():
            cluster.stop_operator()
            send(cluster, [("POST", object_path(Key.of(body)).rpartition("/")[0], body) for body in bodies])
        with contextlib.closing(Admin(cluster.kafka)) as admin:
            yield world, admin


def send(cluster, calls):
    """Make these calls to the API server over 16 connections."""

    async def work(session, queue):
        for method, path, body in queue:
            kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
            async with session.request(method, path, json=body, headers={"Content-Type": kind}) as reply:
                text = await reply.read()
                assert reply.ok, text

    async def run():
        tls = aiohttp.TCPConnector(ssl=ssl.create_default_context(cafile=cluster.folder / "ca.crt"))
        login, queue = {"Authorization": f"Bearer {cluster.admin_token}"}, iter(calls)
        async with aiohttp.ClientSession(cluster.url, connector=tls, headers=login) as session:
            await asyncio.gather(*(work(session, queue) for _ in range(16)))

    asyncio.run(run())


def is_ready(body):
    return body["status"].get("conditions", [{}])[0].get("status") == "True"


def listing(cluster):
    items, token = [], ""
    while token is not None:
        page = cluster.call("GET", f"{object_path(Key('GroupACL', '', ''))}?limit=500&continue={token}").json()
        items, token = items + page["items"], page["metadata"].get("continue") or None
    return items


def time_edit(cluster, admin, body, *, grant, then=lambda entry: None):
    """Seconds from a patch that adds or drops one entry until the broker shows it."""
    held = body["spec"]["acls"]
    rule = allow(f"team{team_of(body, 0)}-edit-{body['metadata']['name']}") if grant else held[2]
    spec = {"acls": [*held, rule] if grant else [other for other in held if other != rule]}
    entry = acl(f"Group:{body['spec']['group']}", rule["resource"]["name"])
    pattern = ResourcePatternFilter(ResourceType.TOPIC, entry.name, ACLResourcePatternType.LITERAL)
    exactly = ACLFilter(entry.principal, "*", ACLOperation.READ, ACLPermissionType.ALLOW, pattern)
    started = time.perf_counter()
    cluster.call("PATCH", object_path(Key.of(body)), {"spec": spec}).raise_for_status()
    then(entry)
    while bool(admin.client.describe_acls(exactly)[0]) != grant:
        assert time.perf_counter() < started + 120, f"the broker never showed {entry}"
        time.sleep(0.005)
    return time.perf_counter() - started


def median_edit(cluster, admin, bodies, **how):
    times = []
    for body in bodies:
        times.append(time_edit(cluster, admin, body, **how))
        time.sleep(0.2)  # so that each edit meets an idle operator
    return statistics.median(times)
