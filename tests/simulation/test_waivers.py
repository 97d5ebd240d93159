"""A waiver lets a grant past a check only if the grant ends with it."""

import asyncio
import time

import pytest

from tests.simulation.clock import timestamp
from tests.simulation.scenario import BREACH, edited, scenario, slip_in, start, stays_out, waived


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
