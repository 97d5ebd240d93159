"""Admission and the status offer the nearest name for a Role or a connection that is not found."""

import asyncio

from tests.manifests import allow, binding, role
from tests.simulation.edits import TENANTS
from tests.simulation.scenario import GRANT, PROMPTLY, edited, platform, scenario, slip_in, start, within
from tests.simulation.statuses import ready_condition


async def answers(world, body):
    """What admission says of an object, and what its status then does."""
    verdict = await world.apply(body)
    await asyncio.sleep(PROMPTLY)
    return " ".join(verdict.warnings), ready_condition(world.get(body))["message"]


@scenario
async def test_the_nearest_role_is_offered_unless_many_bindings_lack_theirs(world):
    await start(world, *(platform(role(name, allow("p-0"))) for name in ("readers", "writers")))
    for said in await answers(world, platform(binding("mistyped", "raeders", "Group:g0"))):
        assert 'did you mean "readers"?' in said
    await slip_in(world, *(platform(binding(f"early-{number}", "later", "Group:g0")) for number in range(20)))
    await asyncio.sleep(PROMPTLY)
    for said in await answers(world, platform(binding("one-more", "raeders", "Group:g0"))):
        assert "does not exist yet" in said
        assert "did you mean" not in said


@scenario
async def test_a_restricted_tenant_is_offered_no_role_of_another_namespace(world):
    await start(world, platform(role("a-readers", allow("p-0"))), within("team-b", role("b-readers")), tenants=TENANTS)
    for said in await answers(world, within("team-a", binding("members", "a-readers", "Group:g0"))):
        assert "did you mean" not in said
    for said in await answers(world, platform(binding("members", "b-readers", "Group:g0"))):
        assert "Or Role team-b/b-readers?" in said


@scenario
async def test_the_nearest_connection_is_offered(world):
    await start(world)
    for said in await answers(world, edited(GRANT, connection="defualt")):
        assert 'did you mean "default"?' in said
