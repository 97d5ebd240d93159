"""What is to stay stays, and what goes wrong is reported, while an operator, a connection, a CRD or an id is absent."""

import asyncio

from tests.manifests import acl, allow, deny, group_acl
from tests.simulation.api_server import PLURALS
from tests.simulation.edits import TENANTS
from tests.simulation.scenario import (
    GRANT,
    PROMPTLY,
    RESYNC,
    orphan,
    platform,
    restart,
    revoked_promptly,
    scenario,
    slip_in,
    start,
    within,
)

FENCE = orphan(platform(group_acl("fence", "g0", deny("p-"))))
DENY = acl("Group:g0", "p-", permission="deny")


@scenario
async def test_an_orphan_that_goes_while_no_operator_runs_leaves_its_denies(world):
    await start(world, FENCE)
    await world.replicas[0].stop()
    world.force_away(FENCE)
    world.replicas[0].start()
    await asyncio.sleep(2 * RESYNC)
    assert DENY in world.clusters[0].entries


@scenario
async def test_an_orphan_that_goes_before_a_restarted_operator_has_a_connection_leaves_its_denies(world):
    connection = await start(world, FENCE)
    await world.delete(connection)
    await restart(world)
    await asyncio.sleep(PROMPTLY)
    await world.delete(FENCE)
    await asyncio.sleep(PROMPTLY)
    await slip_in(world, connection)
    await world.settle()
    assert DENY in world.clusters[0].entries


async def drift_is_reported(world, counted_before):
    assert await world.wait(lambda: "DriftDetected" in world.events(GRANT), 2 * RESYNC)
    await world.settle()
    assert world.metric("gbac_drifted_entries_total", connection="default") == counted_before + 1


@scenario
async def test_drift_during_a_restart_is_reported_and_counted(world):
    await start(world, GRANT)
    await world.replicas[0].stop()
    world.clusters[0].judge.someone_else("delete", [acl("Group:g3", "p-1")])
    world.replicas[0].start()
    await drift_is_reported(world, 0)


@scenario
async def test_drift_during_a_change_of_leader_is_reported_and_counted(world):
    await start(world, GRANT, skews=(0, 0), resyncInterval="5s")
    world.leader().kill()
    world.clusters[0].judge.someone_else("delete", [acl("Group:g3", "p-1")])
    await drift_is_reported(world, 0)


@scenario
async def test_the_oldest_revocation_goes_on_counting_without_a_connection(world):
    await world.delete(await start(world, GRANT))
    await asyncio.sleep(PROMPTLY)
    await world.delete(GRANT)
    await asyncio.sleep(100)
    assert world.may_read("g3", "p-1")
    assert (world.metric("gbac_oldest_revocation_seconds", connection="default") or 0) >= 90
    assert world.metric("gbac_connection_ready", connection="default") == 0


@scenario
async def test_deleting_every_crd_ends_and_neither_crashes_a_replica_nor_revokes(world):
    grants = [platform(group_acl(f"grant-{number}", "g0", allow(f"a-bulk{number}"))) for number in range(30)]
    connection = await start(world, *grants, skews=(0, 0))
    entries = set(world.clusters[0].entries)
    for kind in PLURALS:
        world.delete_crd(kind)
    assert await world.wait(lambda: not any(map(world.api.crd, PLURALS.values())), 3 * RESYNC)
    await asyncio.sleep(70)
    assert [replica.starts for replica in world.replicas] == [1, 1]
    for kind in PLURALS:
        world.api.install(kind)
    await slip_in(world, connection, *grants)
    await world.settle()
    assert world.clusters[0].entries == entries


@scenario
async def test_the_operator_starts_and_revokes_while_a_crd_is_absent(world):
    world.delete_crd("UserACL")
    await slip_in(world, world.connection(world.add_cluster("kafka")), GRANT)
    replica = world.add_replica()
    assert await world.wait(lambda: world.reason(GRANT) == "InSync", RESYNC)
    assert await revoked_promptly(world)
    assert replica.starts == 1


@scenario
async def test_nothing_is_written_until_a_new_cluster_has_its_id(world):
    cluster = world.add_cluster("redpanda")
    real, cluster.id = cluster.id, ""
    await slip_in(world, connection := world.connection(cluster), GRANT)
    world.add_replica()
    await asyncio.sleep(3 * RESYNC)
    assert not cluster.entries
    assert world.reason(connection) and not world.is_ready(connection)
    cluster.id = real
    await world.settle()
    assert await revoked_promptly(world)


@scenario
async def test_the_ledger_of_a_clusters_earlier_id_can_be_taken_over(world):
    tenants = within("team-a", group_acl("grant", "g0", allow("a-0")))
    connection, cluster = await start(world, GRANT, tenants, tenants=TENANTS), world.clusters[0]
    await world.replicas[0].stop()
    world.force_away(GRANT)
    old, cluster.id = cluster.id, "renamed"
    world.replicas[0].start()
    await asyncio.sleep(2 * RESYNC)
    assert world.may_read("g3", "p-1")
    assert [left["clusterId"] for left in world.get(connection)["status"]["leftBehind"]] == [old]
    world.patch(connection, {"metadata": {"annotations": {"gbac.dev/take-over-ledger": old}}})
    await world.settle()
    assert "leftBehind" not in world.get(connection)["status"]
    await world.delete(tenants)
    assert await world.wait(lambda: not cluster.entries, PROMPTLY)


@scenario
async def test_an_object_that_follows_an_orphan_of_its_name_is_revoked_by_the_next_leader(world):
    await start(world, orphan(GRANT), skews=(0, 0))
    await asyncio.sleep(RESYNC)
    await world.delete(GRANT)
    assert await world.wait(lambda: not world.get(GRANT), PROMPTLY)
    await slip_in(world, GRANT)
    await asyncio.sleep(2 * RESYNC)
    world.leader().kill()
    await world.delete(GRANT)
    assert await world.wait(lambda: not world.get(GRANT), 2 * RESYNC)
    assert not world.may_read("g3", "p-1")


@scenario
async def test_an_orphan_leaves_its_denies_when_its_ledger_is_taken_over(world):
    connection, cluster = await start(world, FENCE), world.clusters[0]
    await world.replicas[0].stop()
    await world.delete(FENCE, webhook=False)
    old, cluster.id = cluster.id, "renamed"
    world.patch(connection, {"metadata": {"annotations": {"gbac.dev/take-over-ledger": old}}})
    world.replicas[0].start()
    await world.settle()
    assert DENY in cluster.entries


@scenario
async def test_a_create_that_lands_late_is_revoked_after_its_ledger_is_taken_over(world):
    connection, cluster = await start(world), world.clusters[0]
    cluster.at_next_write = lambda: "late"
    await slip_in(world, GRANT)
    assert await world.wait(lambda: world.may_read("g3", "p-1"), PROMPTLY)
    assert await revoked_promptly(world)
    await world.replicas[0].stop()
    old, cluster.id = cluster.id, "renamed"
    world.replicas[0].start()
    await asyncio.sleep(PROMPTLY)
    world.patch(connection, {"metadata": {"annotations": {"gbac.dev/take-over-ledger": old}}})
    assert await world.wait(lambda: world.may_read("g3", "p-1"), RESYNC)
    await world.settle()
    assert not world.may_read("g3", "p-1")
