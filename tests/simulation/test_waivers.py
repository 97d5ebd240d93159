"""A waiver lets a grant past a check only if the grant ends with it."""

import asyncio
import time

import pytest

from tests.manifests import binding, deny, group_acl, role
from tests.simulation.clock import timestamp
from tests.simulation.scenario import BREACH, edited, platform, scenario, slip_in, start, stays_out, waived


@scenario
async def test_a_grant_that_ends_with_its_waiver_is_written_and_the_check_holds(world):
    until = timestamp(time.time() + 600)
    await start(world, checks := waived("Group:g0", until), edited(BREACH, expiresAt=until))
    assert world.may_read("g0", "p-0")
    assert world.reason(checks) == "ChecksHold"
    await asyncio.sleep(600)
    await world.settle()
    assert not world.may_read("g0", "p-0")


@pytest.mark.parametrize(("principal", "seconds"), [("Group:g0", None), ("Group:g0", 601), ("Group:g1", 600)])
@scenario
async def test_a_grant_that_the_waiver_does_not_cover_is_held(world, principal, seconds):
    now = time.time()
    await start(world, waived(principal, timestamp(now + 600)))
    await slip_in(world, edited(BREACH, expiresAt=timestamp(now + seconds)) if seconds else BREACH)
    assert await stays_out(world)
    await world.settle()
    assert world.reason(BREACH) == "HeldByCheck"


@pytest.mark.parametrize("through_a_role", [False, True])
@scenario
async def test_a_deny_stays_over_a_grant_that_outlasts_the_waiver(world, through_a_role):
    fence = [platform(group_acl("fence", "g0", deny("p-0")))]
    if through_a_role:
        fence = [platform(binding("fenced", "p-r0", "Group:g0")), platform(role("p-r0", deny("p-0")))]
    await start(world, waived("Group:g0", timestamp(time.time() + 600)), BREACH, *fence)
    await world.delete(fence[0], webhook=False)
    assert await stays_out(world)
    assert world.reason(fence[0]) == "HeldByCheck"
