"""Access that should be gone goes, whatever else is wrong."""

import asyncio
import contextlib
from unittest import mock

import pytest

from gbac.brokers.base import BrokerError
from gbac.policy import analysis
from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, role
from tests.simulation.api_server import HOME
from tests.simulation.clock import PROCESS
from tests.simulation.edits import TENANTS
from tests.simulation.scenario import (
    BREACH,
    GRANT,
    KEEP_OUT,
    PROMPTLY,
    RESYNC,
    edited,
    orphan,
    platform,
    restart,
    revoked_promptly,
    scenario,
    slip_in,
    start,
    within,
)


@contextlib.contextmanager
def small_budget(steps):
    """Stand for a far larger policy: an analysis runs out after this many steps, and two seconds."""
    spend, ran_out = analysis.Budget.spend, []

    def charge(budget, count):
        PROCESS.get().owed += 2 * min(count / steps, 1)
        try:
            spend(budget, count)
        except analysis.TooComplex:
            ran_out.append(budget)
            raise

    with mock.patch.object(analysis, "BUDGET", steps), mock.patch.object(analysis.Budget, "spend", charge):
        yield ran_out


def topics(group, count, *more):
    rules = [allow(f"a-bulk{number}") for number in range(count)]
    return within("team-a", group_acl(f"topics-{group}", group, *rules, *more))


@scenario
async def test_a_tenants_costly_checks_delay_no_revocation_and_are_not_tried_again(world):
    checks = [check(f"out-{number}", {"anyMemberOf": "g0"}, "a-", "denied") for number in range(20)]
    fence = within("team-a", group_acl("fence", "g0", deny("a-")))
    await start(world, GRANT, fence, within("team-a", assertion("costly", *checks)), topics("g1", 150), tenants=TENANTS)
    with small_budget(100) as ran_out:
        await slip_in(world, edited(fence, acls=[deny("a-"), deny("a-", "All")]), topics("g2", 150))
        await asyncio.sleep(1)
        assert await revoked_promptly(world)
        await asyncio.sleep(10 * RESYNC)
        assert ran_out, "the checks must cost more, or the budget be smaller"
        ran_out.clear()
        await asyncio.sleep(3 * RESYNC)
        assert not ran_out
    assert not [line for line in world.history if "no longer leading" in line]


@scenario
async def test_a_tenants_checks_do_not_use_up_the_review_of_the_platforms_deny(world):
    checks = [check(f"in-{number}", ["g1"], "a-", "allowed") for number in range(50)]
    theirs = [topics("g1", 100, allow("a-")), within("team-a", assertion("costly", *checks))]
    ours = within("zone", assertion("ours", check("g3-gets-in", ["g3"], "p-1", "allowed")))
    tenants = [*TENANTS, {"namespaces": ["zone"], "unrestricted": True}]
    await start(world, GRANT, *theirs, ours, tenants=tenants)
    with small_budget(500):
        verdict = await world.apply(platform(group_acl("shut-out", "g1", deny("*", "All"))))
        assert not verdict.refusals
        assert await world.wait(lambda: not world.may_read("g1", "a-0"), PROMPTLY)


@scenario
async def test_a_restricted_tenants_grant_is_revoked_after_the_ledger_was_lost(world):
    grant = within("team-a", group_acl("grant", "g0", allow("a-0")))
    await start(world, grant, tenants=TENANTS)
    world.replicas[0].kill()
    world.lose_ledger()
    world.replicas[0].start()
    await world.settle()
    await world.delete(grant)
    assert await world.wait(lambda: not world.may_read("g0", "a-0"), PROMPTLY)


@scenario
async def test_an_older_connection_that_is_pointed_at_a_cluster_in_use_stalls(world):
    cluster, other = world.add_cluster("redpanda"), world.add_cluster("redpanda", "older")
    await slip_in(world, world.connection(other), edited(BREACH, connection="older"))
    await asyncio.sleep(5)
    await start(world, GRANT, KEEP_OUT)
    await slip_in(world, moved := world.connection(cluster, "older"))
    assert await world.wait(lambda: world.reason(moved) == "DuplicateConnection", PROMPTLY)
    await restart(world)
    await asyncio.sleep(2 * RESYNC)
    assert not world.may_read("g0", "p-0")
    assert await revoked_promptly(world)


@scenario
async def test_a_binding_that_is_held_back_stops_nobody_leaving_a_role_with_the_same_deny(world):
    roles = [platform(role(f"p-r{number}", allow(f"p-{number}"), deny("*", "Delete"))) for number in range(2)]
    leaving = platform(binding("leaving", "p-r1", "Group:g1"))
    await start(world, KEEP_OUT, *roles, leaving)
    await slip_in(world, held := platform(binding("held", "p-r0", "Group:g0")))
    assert await world.wait(lambda: world.reason(held) == "HeldByCheck", PROMPTLY)
    await world.delete(leaving)
    assert await world.wait(lambda: not world.may_read("g1", "p-1"), PROMPTLY)


@scenario
async def test_a_member_who_is_replaced_leaves_though_the_broker_refuses_the_new_one(world):
    readers = platform(role("p-r0", allow("p-0"), deny("*", "Delete")))
    await start(world, readers, platform(binding("members", "p-r0", "Group:g0")))
    world.clusters[0].licensed = False
    world.clusters[0].refuses = lambda entry: "Group:g1" in entry
    await world.apply(platform(binding("members", "p-r0", "Group:g1")))
    assert await world.wait(lambda: not world.may_read("g0", "p-0"), PROMPTLY)


@scenario
async def test_revocations_go_on_when_a_quota_stops_the_ledger_growing(world):
    await start(world, GRANT)
    world.api.quota = len(world.api.stored["configmaps"])
    rules = [allow(f"a-bulk{number}".ljust(200, "0"), "Read", "Write") for number in range(300)]
    await slip_in(world, large := platform(group_acl("large", "g1", *rules)))
    await asyncio.sleep(PROMPTLY)
    assert not world.is_ready(large)
    assert await revoked_promptly(world)
    await world.delete(large)
    await world.settle()


@scenario
async def test_an_object_that_went_with_its_crd_holds_up_no_other(world):
    lost = platform(group_acl("lost", "g1", allow("a-0")))
    await start(world, GRANT, lost)
    world.delete_crd("GroupACL")
    assert await world.wait(lambda: not world.api.crd("groupacls"), RESYNC)
    world.api.install("GroupACL")
    await slip_in(world, GRANT, platform(group_acl("fence", "g2", deny("b-"))))
    assert await world.wait(lambda: acl("Group:g2", "b-", permission="deny") in world.clusters[0].entries, RESYNC)
    assert await revoked_promptly(world)
    assert world.may_read("g1", "a-0")


@pytest.mark.parametrize("target", ["redpanda", "kafka"])
@scenario
async def test_a_binding_deleted_before_its_role_was_orphaned_is_revoked(world, target):
    readers, members = orphan(platform(role("p-r0", allow("p-0")))), platform(binding("members", "p-r0", "Group:g0"))
    staying = platform(binding("staying", "p-r0", "Group:g1"))
    await start(world, readers, members, staying, target=target)
    world.clusters[0].trouble = dict.fromkeys(("acls", "roles", "registry"), "down")
    for body in (members, readers):
        await world.delete(body)
        await asyncio.sleep(PROMPTLY)
    world.clusters[0].trouble = {}
    await world.settle()
    assert not world.may_read("g0", "p-0")
    assert world.may_read("g1", "p-0")


@scenario
async def test_a_registry_that_hangs_delays_no_revocation_on_a_topic(world):
    await start(world, GRANT)
    world.clusters[0].trouble["registry"] = "hanging"
    await asyncio.sleep(RESYNC + 1)
    assert await revoked_promptly(world)


@scenario
async def test_a_write_that_waits_for_a_hanging_service_delays_no_revocation(world):
    await start(world, GRANT)
    world.clusters[0].trouble["roles"] = "hanging"
    await slip_in(world, platform(role("p-r0", allow("p-0"))))
    await asyncio.sleep(PROMPTLY)
    assert await revoked_promptly(world)


@scenario
async def test_a_role_with_a_deny_is_deleted_where_there_are_no_checks(world):
    readers, fence = platform(role("p-r0", allow("p-0"), deny("p-"))), platform(group_acl("fence", "g0", deny("p-0")))
    await start(world, readers, fence, target="cloud")
    for body in (fence, readers):
        await world.delete(body, webhook=False)
    await world.settle()
    assert not world.clusters[0].entries


@scenario
async def test_a_failed_revocation_is_tried_again_though_another_write_failed_and_landed(world):
    await start(world, GRANT, target="cloud")
    cluster = world.clusters[0]
    cluster.at_next_write, cluster.refuses = lambda: "unanswered", lambda entry: "Group:g3" in entry
    await slip_in(world, BREACH)
    await asyncio.sleep(0.1)
    assert not await revoked_promptly(world)
    cluster.refuses = None
    await world.settle()


@scenario
async def test_a_write_that_lands_after_a_change_of_leader_is_revoked_again(world):
    await start(world)
    world.clusters[0].at_next_write = lambda: "late"
    await slip_in(world, GRANT)
    assert await world.wait(lambda: world.is_ready(GRANT), PROMPTLY)
    await restart(world)
    await asyncio.sleep(1)
    assert await revoked_promptly(world)
    await world.settle()


@scenario
async def test_a_leader_that_was_frozen_in_a_pass_past_its_lease_goes_on(world):
    await start(world, GRANT, fence := platform(group_acl("fence", "g0", allow("a-"), deny("a-0"))))
    process = world.leader().process
    world.clusters[0].at_next_write = process.freeze
    await world.delete(fence)
    await asyncio.sleep(RESYNC)
    process.thaw()
    await world.settle()
    assert world.leader().process is process


@scenario
async def test_an_object_whose_acl_the_broker_will_neither_create_nor_delete_can_be_deleted(world):
    await start(world)
    world.clusters[0].licensed = False
    await slip_in(world, schemas := platform(group_acl("schemas", "g2", allow("a-0", type="subject"))))
    assert await world.wait(lambda: world.reason(schemas) == "LicenseLapsed", PROMPTLY)
    await world.delete(schemas)
    assert await world.wait(lambda: not world.get(schemas), PROMPTLY)


@scenario
async def test_a_secret_is_read_again_when_the_broker_stops_answering(world):
    await start(world, GRANT, target="cloud", resyncInterval="600s")
    old = world.replicas[0].operator.loops["default"].work._session.broker
    old.ask = mock.AsyncMock(side_effect=BrokerError("AuthenticationFailed", "the token was withdrawn"))
    secret = world.api.get("secrets", HOME, "default")
    world.api.update("secrets", secret, secret | {"data": secret["data"] | {"token": "bmV3"}})
    assert await revoked_promptly(world)
