"""The operator goes on from what each earlier release stored, and stores what the last release can go on from."""

import asyncio
import json
from pathlib import Path

import pytest
import yaml

from gbac.policy.entries import Acl
from tests.manifests import acl, allow, binding, check, group_acl
from tests.simulation.api_server import PLURALS, address
from tests.simulation.ledger import TOMBSTONE, Shard
from tests.simulation.scenario import PROMPTLY, RESYNC, scenario, slip_in, stays_out, within

RELEASES = sorted(path.stem for path in Path(__file__).with_name("released").glob("*.yaml"))
BY_HAND, ORPHANED, TOMBSTONED = acl("Group:g3", "b-0"), acl("Group:g2", "a-1"), acl("Group:g3", "p-1")


def left_by(world, release):
    """Put back all that the release left, with its uids and statuses. Returns the objects by name."""
    left = yaml.safe_load((Path(__file__).with_name("released") / f"{release}.yaml").read_text())
    objects = {body["metadata"]["name"]: body for body in left["objects"]}
    cluster = world.add_cluster("kafka")
    cluster.id = objects["default"]["status"]["clusterId"]
    cluster.ids = {cluster.id}
    cluster.judge.someone_else("create", [Acl(*row) for row in left["acls"]])
    objects["default"]["spec"] |= world.connection(cluster, resyncInterval=f"{RESYNC}s")["spec"]
    for kind, uid in left["crds"].items():
        world.api.crd(PLURALS[kind])["metadata"]["uid"] = uid
    world.api.create("namespaces", "", {"metadata": {"name": "default"}, "status": {"phase": "Active"}})
    for body in objects.values():
        world.api.put_back(address(body)[0], body)
    for body in left["configMaps"]:
        world.api.put_back("configmaps", body)
    return objects


def stored(world):
    (config_map,) = world.api.stored["configmaps"].values()
    return config_map


async def take_over(world):
    world.add_replica()
    await asyncio.sleep(3 * RESYNC)


@pytest.mark.parametrize("release", RELEASES)
@scenario
async def test_a_takeover_writes_nothing_to_the_broker_and_changes_no_row_or_reason(world, release):
    objects = left_by(world, release)
    rows, reasons = Shard.read(stored(world)).rows, list(map(world.reason, objects.values()))
    sent = []
    world.clusters[0].at_next_write = lambda: sent.append("a write")
    await take_over(world)
    assert not sent
    assert Shard.read(stored(world)).rows == rows
    assert list(map(world.reason, objects.values())) == reasons
    assert world.metric("gbac_entries", connection="default", state="foreign") == 1
    assert not any(map(world.events, objects.values()))


@pytest.mark.parametrize("release", RELEASES)
@scenario
async def test_what_was_deleted_during_the_upgrade_is_revoked_and_so_is_a_write_that_lands_after_it(world, release):
    objects, cluster = left_by(world, release), world.clusters[0]
    for name, body in objects.items():
        if name == "orphan":
            await world.delete(body, webhook=False)
        elif name != "default":
            world.force_away(body)
    await take_over(world)
    assert cluster.entries == {BY_HAND, ORPHANED}
    cluster.judge.late_write("create", [TOMBSTONED])
    assert await world.wait(lambda: TOMBSTONED not in cluster.entries, RESYNC + PROMPTLY)


@scenario
async def test_the_notes_of_af8efbb_still_keep_an_orphan_and_the_checks_of_a_spoilt_assertion(world):
    objects = left_by(world, "af8efbb")
    world.force_away(objects["orphan"])
    world.patch(objects["keep-out"], {"spec": {"checks": [check("twice", ["g1"], "b-0", "denied")] * 2}})
    world.patch(objects["grant"], {"spec": {"acls": [allow("p-")]}})  # which drops the deny
    await take_over(world)
    assert ORPHANED in world.clusters[0].entries
    assert await stays_out(world)


@scenario
async def test_af8efbb_can_read_what_is_stored_after_a_takeover(world):
    """It refuses a ledger with a field or a row that it does not know, and passes over such a field in a note."""
    left_by(world, "af8efbb")
    before = stored(world)
    await take_over(world)
    more = binding("more", "readers", "Group:g2", expiresAt="2999-01-01T00:00:00Z")
    await slip_in(world, within("default", more), within("default", group_acl("new", "g1", allow("p-1"))))
    await asyncio.sleep(PROMPTLY)
    after = stored(world)
    for field in ("name", "labels"):
        assert after["metadata"][field] == before["metadata"][field]

    old, new = (json.loads(one["data"]["ledger.json"]) for one in (before, after))
    assert new | {"owners": None} == old | {"owners": None}
    assert new["owners"][TOMBSTONE] == old["owners"][TOMBSTONE]
    assert new["owners"]["GroupACL/default/new"] == [["Group:g1", "allow", "Read", "topic", "literal", "p-1", "*"]]
    copies = [["Group:g2", "allow", operation, "topic", "literal", "a-0", "*"] for operation in ("Read", "Write")]
    assert new["owners"]["RoleBinding/default/more"] == copies
    assert new["owners"]["Role/default/readers"] == sorted(old["owners"]["Role/default/readers"] + copies)

    old, new = ({key: json.loads(text) for key, text in Shard.read(one).notes.items()} for one in (before, after))
    assert new["ClusterConnection//default"].pop("settings").keys() == {"addresses"}
    del old["ClusterConnection//default"]["settings"]  # the broker here has another address
    for key, note in old.items():
        assert note.items() <= new[key].items()
