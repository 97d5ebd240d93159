"""A service that is slow, or a long run of other work, holds up neither a revocation nor, for ever, a grant."""

import asyncio
import contextlib
import itertools

import pytest

from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, role
from tests.simulation.scenario import (
    BREACH,
    GRANT,
    KEEP_OUT,
    PROMPTLY,
    RESYNC,
    edited,
    platform,
    revoked_promptly,
    scenario,
    slip_in,
    start,
    stays_out,
)

READERS = platform(role("p-r0", allow("p-0")))
MEMBERS = platform(binding("members", "p-r0", "Group:g1"))


def slow(world, **delay):
    world.clusters[0].delay = delay


@contextlib.contextmanager
def stream(world, every, make):
    """Someone applies one object after another."""

    async def run():
        for number in itertools.count():
            await slip_in(world, platform(make(number)))
            await asyncio.sleep(every)

    task = asyncio.ensure_future(run())
    yield
    task.cancel()


def a_grant(number):
    return group_acl(f"more-{number}", "g2", allow(f"a-bulk{number}"))


def a_deny(number):
    return group_acl(f"more-{number}", "g2", deny(f"a-bulk{number}"))


def a_role(number):
    return role(f"more-{number}", allow(f"a-bulk{number}"))


def a_grant_under_the_check(number):
    return group_acl(f"more-{number}", f"other-{number}", allow("p-0"))


@pytest.mark.parametrize(("service", "seconds"), [("acls", 4), ("acls", 20), ("roles", 4), ("roles", 20)])
@scenario
async def test_a_slow_service_is_read_proved_and_written_to(world, service, seconds):
    await start(world, KEEP_OUT, READERS)
    slow(world, **{service: seconds})
    await slip_in(world, GRANT, MEMBERS, BREACH)
    assert await world.wait(lambda: world.is_ready(GRANT) and world.is_ready(MEMBERS), 20 * seconds)
    assert await world.wait(lambda: world.reason(BREACH) == "HeldByCheck", 10 * seconds)
    for body in (GRANT, MEMBERS):
        await world.delete(body)
    assert await world.wait(lambda: not (world.get(GRANT) or world.get(MEMBERS)), 15 * seconds)
    assert await stays_out(world)


@pytest.mark.parametrize(("target", "seconds"), [("redpanda", 4), ("cloud", 7), ("kafka", 12), ("redpanda", 20)])
@scenario
async def test_a_leader_that_takes_over_while_every_service_is_slow_revokes_and_grants(world, target, seconds):
    await start(world, KEEP_OUT, READERS, GRANT, target=target, skews=(0, 0))
    slow(world, acls=seconds, roles=seconds + 1, registry=seconds + 2)
    await world.leader().stop()
    await world.delete(GRANT)
    await slip_in(world, MEMBERS, BREACH)
    assert await world.wait(lambda: not world.may_read("g3", "p-1"), 10 + 5 * seconds)
    assert await world.wait(lambda: world.is_ready(MEMBERS) and world.reason(BREACH) == "HeldByCheck", 25 * seconds)


@pytest.mark.parametrize("seconds", [4, 20])
@scenario
async def test_slow_proofs_for_one_grant_after_another_starve_no_revocation(world, seconds):
    everyone = platform(assertion("keep-out", check("g0-stays-out", {"anyMemberOf": "g0"}, "p-0", "denied")))
    await start(world, everyone, platform(group_acl("fence", "g0", deny("p-0"))), GRANT, resyncInterval="60s")
    slow(world, acls=seconds)
    with stream(world, seconds / 2, a_grant_under_the_check):
        await asyncio.sleep(3 * seconds)
        await world.delete(GRANT)
        assert await world.wait(lambda: not world.may_read("g3", "p-1"), 4 * seconds)
        assert await world.wait(lambda: not world.get(GRANT), 4 * seconds)


@pytest.mark.parametrize("service", ["roles", "registry"])
@scenario
async def test_a_slow_service_delays_no_revocation_on_another(world, service):
    await start(world, KEEP_OUT, GRANT, READERS)
    slow(world, **{service: 10})
    await slip_in(world, MEMBERS, platform(group_acl("schemas", "g2", allow("a-0", type="subject"))))
    await asyncio.sleep(RESYNC)
    assert await revoked_promptly(world)


@pytest.mark.parametrize("make", [a_grant, a_deny, a_role])
@scenario
async def test_edits_that_never_pause_starve_neither_a_revocation_nor_a_grant(world, make):
    await start(world, GRANT)
    slow(world, acls=0.2, roles=0.2)
    with stream(world, 0.1, make):
        await asyncio.sleep(1)
        assert await revoked_promptly(world)
        await slip_in(world, BREACH)
        assert await world.wait(lambda: world.may_read("g0", "p-0"), PROMPTLY)


@pytest.mark.parametrize("make", [a_grant, a_deny, a_role])
@scenario
async def test_a_revocation_overtakes_a_long_run_of_other_writes(world, make):
    await start(world, GRANT, target="cloud")
    slow(world, acls=1, roles=1)
    await slip_in(world, *(platform(make(number)) for number in range(120)))
    await asyncio.sleep(PROMPTLY)
    assert await revoked_promptly(world)
    assert len(world.clusters[0].entries) < 100


@scenario
async def test_a_write_that_the_broker_accepts_and_never_shows_is_not_ready_and_holds_up_no_other(world):
    await start(world, GRANT, leaving := platform(group_acl("leaving", "g2", allow("a-0"))))
    world.clusters[0].ignores = {acl("Group:g0", "p-0"), acl("Group:g2", "a-0")}.__contains__
    await slip_in(world, BREACH)
    await world.delete(leaving)
    assert await world.wait(lambda: world.reason(BREACH) == world.reason(leaving) == "WriteFailed", RESYNC)
    await asyncio.sleep(RESYNC)
    await world.delete(GRANT)
    assert await world.wait(lambda: not world.get(GRANT), 3 * PROMPTLY)
    world.clusters[0].ignores = None
    await world.settle()


@scenario
async def test_a_revocation_goes_on_while_the_ledgers_calls_hang(world):
    await start(world, GRANT)
    world.ledger_delay = 30
    await slip_in(world, BREACH)
    await asyncio.sleep(RESYNC + 7)
    assert not world.may_read("g0", "p-0")
    assert await revoked_promptly(world)
    world.ledger_delay = 0
    await world.settle()


@scenario
async def test_a_slow_ledger_is_saved_in_the_end(world):
    await start(world, GRANT)
    world.ledger_delay = 4
    assert await revoked_promptly(world)
    await slip_in(world, BREACH)
    assert await world.wait(lambda: world.is_ready(BREACH), 3 * RESYNC)


@pytest.mark.parametrize("seconds", [4, 5, 6, 7, 9])
@scenario
async def test_a_registry_that_is_listed_in_the_middle_of_a_pass_leaves_nothing_unreported(world, seconds):
    cluster, subject = world.add_cluster("redpanda"), acl("Group:g2", "a-0", type="subject")
    cluster.judge.someone_else("create", [subject])
    slow(world, acls=2, registry=seconds)
    schemas = platform(group_acl("schemas", "g2", allow("a-0", type="subject")))
    await slip_in(world, world.connection(cluster, resyncInterval="600s"), schemas, GRANT)
    world.add_replica()
    assert await world.wait(lambda: world.is_ready(schemas), 2 * RESYNC)


@pytest.mark.parametrize("target", ["redpanda", "kafka"])
@scenario
async def test_a_broker_that_hangs_from_the_start_is_reported(world, target):
    (cluster := world.add_cluster(target)).trouble["acls"] = "hanging"
    await slip_in(world, connection := world.connection(cluster), GRANT)
    world.add_replica()
    assert await world.wait(lambda: world.reason(connection) == world.reason(GRANT) == "BrokerUnreachable", 2 * RESYNC)
    cluster.trouble, cluster.delay = {}, {"acls": 4}
    assert await world.wait(lambda: world.is_ready(GRANT), 5 * RESYNC)


@pytest.mark.parametrize("seconds", [4, 10])
@scenario
async def test_a_member_leaves_a_slow_role_under_a_check_though_edits_never_pause(world, seconds):
    await start(world, KEEP_OUT, platform(role("p-r0", allow("p-1"), deny("p-0"))), MEMBERS, resyncInterval="60s")
    slow(world, acls=seconds, roles=seconds)
    with stream(world, 2, a_grant):
        await asyncio.sleep(seconds)
        await world.delete(MEMBERS)
        assert await world.wait(lambda: not world.may_read("g1", "p-1"), 10 * seconds)


@scenario
async def test_a_slow_broker_is_listed_for_drift_though_edits_never_pause(world):
    await start(world, GRANT)
    slow(world, acls=4)
    with stream(world, 2, a_grant):
        world.clusters[0].judge.someone_else("delete", [acl("Group:g3", "p-1")])
        assert await world.wait(lambda: world.may_read("g3", "p-1"), 3 * RESYNC)


@scenario
async def test_a_ledger_that_is_slow_from_the_start_is_read_and_its_debts_paid(world):
    await start(world, GRANT)
    await world.replicas[0].stop()
    world.force_away(GRANT)
    await slip_in(world, BREACH)
    world.ledger_delay = 8
    world.replicas[0].start()
    assert await world.wait(lambda: not world.may_read("g3", "p-1"), RESYNC)
    assert await world.wait(lambda: world.is_ready(BREACH), 4 * RESYNC)


@scenario
async def test_a_slow_ledger_is_saved_though_a_deletion_stays_held_back(world):
    fence = platform(group_acl("fence", "g0", deny("p-0")))
    await start(world, KEEP_OUT, BREACH, fence)
    await world.delete(fence, webhook=False)
    assert await world.wait(lambda: world.reason(fence) == "HeldByCheck", PROMPTLY)
    world.ledger_delay = 5
    await slip_in(world, GRANT)
    assert await world.wait(lambda: world.is_ready(GRANT), 4 * RESYNC)


@scenario
async def test_managed_oidc_settings_reach_a_slow_admin_api(world):
    connection = await start(world, KEEP_OUT, oidc={"manage": True, "groupClaimPath": "$.groups"})
    slow(world, roles=5)
    await slip_in(world, edited(connection, oidc={"manage": True, "groupClaimPath": "$.teams"}))
    assert await world.wait(lambda: world.clusters[0].claim_path == "$.teams", 3 * RESYNC)
