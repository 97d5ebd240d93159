"""However much one tenant asks for, another's expiry lands on time."""

import asyncio
import math
import time

import pytest

from tests.manifests import allow, binding, group_acl, role
from tests.simulation.clock import timestamp
from tests.simulation.edits import TENANTS
from tests.simulation.scenario import PROMPTLY, lands_promptly, scenario, slip_in, start, within

NEIGHBOUR = within("team-b", group_acl("neighbour", "g3", allow("b-0")))
# 600 ACLs for each member
WIDE = within("team-a", role("a-wide", *(allow(f"a-bulk{n}", "Read", "Write", "Describe") for n in range(200))))
CROWD = within("team-a", binding("members", "a-wide", "Group:g0", *(f"Group:other-{n}" for n in range(999))))


async def neighbours_expiry_lands(world, call_seconds=0):
    end = math.ceil(time.time()) + 2
    await slip_in(world, NEIGHBOUR | {"spec": NEIGHBOUR["spec"] | {"expiresAt": timestamp(end)}})
    await asyncio.sleep(end - time.time())
    await lands_promptly(world, "a neighbour's expiry", lambda: not world.may_read("g3", "b-0"), call_seconds)


@scenario
async def test_a_binding_that_is_too_large_makes_no_copies(world):
    await start(world, NEIGHBOUR, WIDE, target="kafka", tenants=TENANTS)
    await slip_in(world, CROWD)
    await neighbours_expiry_lands(world)
    await world.settle()
    assert world.reason(CROWD) == "TooLarge"
    assert not world.clusters[0].entries


@scenario
async def test_a_binding_that_grows_too_large_keeps_its_copies(world):
    await start(world, WIDE, within("team-a", binding("members", "a-wide", "Group:g0")), target="kafka")
    await slip_in(world, CROWD)
    await world.settle()
    assert world.reason(CROWD) == "TooLarge"
    assert len(world.clusters[0].entries) == 600


@scenario
async def test_an_expiry_overtakes_another_tenants_long_run_of_deletes(world):
    rules = [allow(f"a-bulk{number}", "Read", "Write", "Describe") for number in range(400)]
    large = within("team-a", group_acl("large", "g0", *rules))
    await start(world, NEIGHBOUR, large, target="cloud", tenants=TENANTS)
    world.clusters[0].delay["acls"] = seconds = 8 / 50  # a batch of eight, at 50 requests a second
    await world.delete(large)
    await neighbours_expiry_lands(world, seconds)
    assert len(world.clusters[0].entries) > 600


@pytest.mark.parametrize("end", ["expiry", "deletion"])
@scenario
async def test_a_revocation_is_reported_during_another_tenants_long_run_of_creates(world, end):
    await start(world, NEIGHBOUR, target="cloud", tenants=TENANTS)
    cluster = world.clusters[0]
    cluster.delay["acls"] = 0.2
    rules = (allow(f"a-bulk{number}", "Read", "Write", "Describe") for number in range(500))
    await slip_in(world, within("team-a", group_acl("bulk", "g0", *rules)))
    await asyncio.sleep(1)
    if end == "expiry":
        await neighbours_expiry_lands(world, call_seconds=0.2)
    else:
        await world.delete(NEIGHBOUR)
    assert await world.wait(lambda: not world.get(NEIGHBOUR) or world.reason(NEIGHBOUR) == "Expired", PROMPTLY)
    assert 0 < len(cluster.entries) < 500
