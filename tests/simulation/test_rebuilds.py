"""The goal is a cache: an exception or a mismatch throws it away, and the ledger is enough to go on from."""

import asyncio
from dataclasses import replace
from unittest import mock

import pytest

from gbac.controller.reconcile.goals import GoalBuilder
from gbac.controller.reconcile.reads import Reads
from gbac.resources.objects import Key
from gbac.sync import verdicts
from gbac.sync.parts import with_owners
from tests.manifests import acl, allow, binding, role
from tests.simulation.scenario import (
    BREACH,
    GRANT,
    KEEP_OUT,
    PROMPTLY,
    RESYNC,
    platform,
    restart,
    revoked_promptly,
    scenario,
    slip_in,
    start,
    stays_out,
)
from tests.simulation.world import Injected

PLACEHOLDER = "redpanda.initializing"
STRAY = Key("GroupACL", "platform", "stray")


def rebuilds(world, cause):
    return world.metric("gbac_rebuilds_total", cause=cause) or 0


@pytest.mark.parametrize(("owner", "method"), [(GoalBuilder, "update"), (GoalBuilder, "follow"), (Reads, "see")])
@scenario
async def test_an_exception_leads_to_one_rebuild_and_the_revocation_lands(world, owner, method):
    await start(world, GRANT, KEEP_OUT, BREACH)
    real, world.injected = getattr(owner, method), True

    def once(*_, **__):
        setattr(owner, method, real)
        raise Injected

    with mock.patch.object(owner, method, once):
        assert await revoked_promptly(world)
        assert await stays_out(world)
    assert (rebuilds(world, "exception"), rebuilds(world, "mismatch")) == (1, 0)
    assert not world.get(GRANT)


@scenario
async def test_a_mismatch_leads_to_a_rebuild_that_revokes_what_was_overlooked(world):
    await start(world, GRANT)
    world.injected = True
    goals = world.replicas[0].operator.loops["default"].goals
    goals._goal = replace(goals._goal, wanted=with_owners(goals._goal.wanted, {STRAY: [acl("Group:g3", "p-1")]}, {}))
    await slip_in(world, GRANT | {"spec": GRANT["spec"] | {"group": "g2"}})
    with mock.patch.object(world.clusters[0].judge, "_judge_status"):
        assert await world.wait(lambda: not world.may_read("g3", "p-1"), RESYNC + PROMPTLY)
    await world.settle()
    assert (rebuilds(world, "exception"), rebuilds(world, "mismatch")) == (0, 1)


@pytest.mark.parametrize("cause", ["exception", "mismatch"])
@scenario
async def test_a_fault_that_outlasts_each_rebuild_does_not_keep_the_operator_listing(world, cause):
    await start(world, GRANT)
    world.injected = True
    fault = {
        "exception": mock.patch.object(verdicts, "judge", side_effect=Injected),
        "mismatch": mock.patch("gbac.controller.reconcile.comparison._compare", lambda _: "a part"),
    }
    with fault[cause]:
        await slip_in(world, KEEP_OUT)
        await asyncio.sleep(3 * RESYNC)
        assert 0 < rebuilds(world, cause) < 15
        await world.delete(GRANT)
        assert await world.wait(lambda: not world.may_read("g3", "p-1"), 3 * PROMPTLY)


@pytest.mark.parametrize("trouble", [None, "quota"])
@scenario
async def test_a_ledger_under_a_new_redpandas_placeholder_id_is_taken_over(world, trouble):
    cluster = world.add_cluster("redpanda")
    real, cluster.id = cluster.id, PLACEHOLDER  # the first release took that for an id
    connection = await start(world, GRANT, BREACH)
    await world.replicas[0].stop()
    world.force_away(BREACH)
    cluster.id, world.api.quota = real, 0 if trouble else None
    world.replicas[0].start()
    assert await world.wait(lambda: not world.may_read("g0", "p-0"), 2 * PROMPTLY)
    await asyncio.sleep(PROMPTLY)
    await world.replicas[0].stop()
    world.force_away(GRANT)
    world.api.quota = None
    world.replicas[0].start()
    assert await world.wait(lambda: not cluster.entries, RESYNC)
    await world.settle()
    assert "leftBehind" not in world.get(connection)["status"]
    assert len(world.api.stored["configmaps"]) == 1


@scenario
async def test_a_debt_is_counted_and_paid_after_a_restart_with_no_connection_and_no_objects(world):
    cluster = world.add_cluster("redpanda", "other")
    connection = await start(world, grant := GRANT | {"spec": GRANT["spec"] | {"connection": "other"}})
    for body in (connection, grant):
        await world.delete(body)
        await asyncio.sleep(PROMPTLY)
    assert not world.api.objects()
    await restart(world)
    await asyncio.sleep(150)
    assert world.metric("gbac_oldest_revocation_seconds", connection="other") >= 140
    await slip_in(world, connection)
    assert await world.wait(lambda: not cluster.entries, PROMPTLY)


@scenario
async def test_a_deny_that_a_binding_keeps_for_someone_elses_rule_on_a_role_is_no_mismatch(world):
    members = platform(binding("members", "readers", "Group:g0"))
    await start(world, platform(role("readers", allow("p-0"))), members)
    world.clusters[0].judge.someone_else("create", [acl("RedpandaRole:readers", "p-1", permission="deny")])
    await asyncio.sleep(RESYNC + PROMPTLY)
    await slip_in(world, platform(binding("members", "raeders", "Group:g0")))
    await asyncio.sleep(2 * RESYNC)
    assert acl("Group:g0", "p-1", permission="deny") in world.clusters[0].entries
    assert not rebuilds(world, "mismatch")
