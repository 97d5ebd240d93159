"""With `grantDelay`, no order in which one commit's objects arrive opens access, and nothing that narrows it waits."""

import asyncio

import pytest

from tests.manifests import allow, binding, deny, group_acl, role
from tests.simulation.scenario import (
    BREACH,
    GRANT,
    KEEP_OUT,
    platform,
    revoked_promptly,
    scenario,
    slip_in,
    start,
    stays_out,
)

DELAY = 3


@pytest.mark.parametrize("target", ["redpanda", "kafka"])
@scenario
async def test_a_role_and_its_binding_that_arrive_before_the_deny_and_the_check_open_nothing(world, target):
    await start(world, target=target, grantDelay=f"{DELAY}s")
    await slip_in(world, platform(role("wide", allow("p-"))), platform(binding("members", "wide", "Group:g0")))
    await asyncio.sleep(0.3)
    assert not world.may_read("g0", "p-0")
    await slip_in(world, platform(group_acl("fence", "g0", deny("p-0"))), KEEP_OUT)
    await world.settle()
    assert world.may_read("g0", "p-1")


@scenario
async def test_replacing_an_assertion_releases_no_held_grant(world):
    await start(world, KEEP_OUT, BREACH, grantDelay=f"{DELAY}s")
    await asyncio.sleep(2 * DELAY)
    await world.delete(KEEP_OUT, webhook=False)
    await asyncio.sleep(0.3)
    await slip_in(world, KEEP_OUT)
    assert await stays_out(world)
    assert world.reason(BREACH) == "HeldByCheck"


@scenario
async def test_a_grant_that_waits_is_progressing(world):
    await start(world, grantDelay=f"{DELAY}s")
    await slip_in(world, GRANT)
    await asyncio.sleep(DELAY - 0.5)
    assert world.reason(GRANT) == "Progressing"
    assert await world.wait(lambda: world.is_ready(GRANT), 2)


@scenario
async def test_a_revocation_does_not_wait(world):
    connection = await start(world, GRANT)
    await slip_in(world, connection | {"spec": connection["spec"] | {"grantDelay": "30s"}})
    assert await revoked_promptly(world)
