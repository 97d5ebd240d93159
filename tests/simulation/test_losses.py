"""No promise is broken when objects, the ledger or a namespace go. The judge makes most of the assertions."""

import asyncio
import math
import time

import pytest

from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, role, user_acl
from tests.simulation.clock import timestamp
from tests.simulation.edits import TENANTS
from tests.simulation.scenario import (
    BREACH,
    GRANT,
    KEEP_OUT,
    PROMPTLY,
    RESYNC,
    edited,
    lands_promptly,
    platform,
    restart,
    scenario,
    slip_in,
    start,
    stays_out,
    within,
)


async def lose(world, kind, plural):
    world.delete_crd(kind)
    assert await world.wait(lambda: not world.api.crd(plural), RESYNC)


@scenario
async def test_an_expired_object_whose_grant_someone_else_made_says_that_it_stays(world):
    world.add_cluster("kafka").judge.someone_else("create", [acl("Group:g0", "a-0")])
    copy = within("team-a", group_acl("copy", "g0", allow("a-0"), expiresAt=timestamp(time.time() + 60)))
    await start(world, copy, tenants=TENANTS)
    await asyncio.sleep(60)
    await world.settle()
    assert world.reason(copy) == "StillGranted"


@scenario
async def test_a_deleted_object_whose_grant_someone_else_made_says_that_it_stays(world):
    world.add_cluster("kafka").judge.someone_else("create", [acl("Group:g0", "a-0")])
    await start(world, copy := within("team-a", group_acl("copy", "g0", allow("a-0"))), tenants=TENANTS)
    await world.delete(copy)
    await world.settle()
    assert "StillGranted" in world.events(copy)


@scenario
async def test_a_grant_from_before_kubernetes_was_rebuilt_without_the_ledger_is_said_to_stay(world):
    grant = within("team-a", group_acl("grant", "g0", allow("a-0")))
    connection = await start(world, grant, tenants=TENANTS)
    world.replicas[0].kill()
    world.lose_ledger()
    for body in (grant, connection):
        world.force_away(body)
    await slip_in(world, connection, grant)
    world.replicas[0].start()
    await world.settle()
    await world.delete(grant)
    await world.settle()
    assert world.may_read("g0", "a-0")
    assert "StillGranted" in world.events(grant)


@pytest.mark.parametrize("end", ["expiry", "deletion"])
@scenario
async def test_a_grant_from_before_its_connection_was_renamed_is_said_to_stay(world, end):
    grant = within("team-a", group_acl("grant", "g0", allow("a-0"), expiresAt=timestamp(time.time() + 120)))
    old = await start(world, grant, tenants=TENANTS)
    await world.delete(old)
    await world.delete(grant)
    assert await world.wait(lambda: not world.api.objects(), RESYNC)
    world.clusters[0].connection = "renamed"
    await slip_in(world, world.connection(world.clusters[0], resyncInterval=f"{RESYNC}s", tenants=TENANTS))
    await slip_in(world, grant := edited(grant, connection="renamed"))
    assert await world.wait(lambda: world.reason(grant) == "InSync", RESYNC)
    if end == "deletion":
        await world.delete(grant)
    await asyncio.sleep(120)
    assert world.may_read("g0", "a-0")
    assert "StillGranted" in world.events(grant)
    assert not {"Revoked", "Expired"}.intersection(world.events(grant))


@scenario
async def test_a_rebuilt_ledger_does_not_give_a_tenant_the_platforms_deny(world):
    fence = acl("Group:g0", "a-", permission="deny")
    world.add_cluster("kafka").judge.someone_else("create", [fence])
    await start(world, copy := within("team-a", group_acl("copy", "g0", deny("a-"))), tenants=TENANTS)
    world.replicas[0].kill()
    world.lose_ledger()
    world.replicas[0].start()
    await world.settle()
    await world.delete(copy)
    await world.settle()
    assert fence in world.clusters[0].entries


@scenario
async def test_a_grant_expires_though_its_object_was_lost(world):
    await start(world, edited(GRANT, expiresAt=timestamp(time.time() + 60)))
    await lose(world, "GroupACL", "groupacls")
    await asyncio.sleep(60)
    await world.settle(give_up=False)
    assert not world.may_read("g3", "p-1")


@pytest.mark.parametrize("restarted", [False, True])
@scenario
async def test_a_metric_shows_a_lost_objects_expiry_for_as_long_as_it_is_overdue(world, restarted):
    def overdue():
        return world.metric("gbac_oldest_revocation_seconds", connection="default")

    await start(world, edited(GRANT, expiresAt=timestamp(end := math.ceil(time.time()) + 60)))
    await lose(world, "GroupACL", "groupacls")
    if restarted:
        await restart(world)
    await asyncio.sleep(RESYNC)
    assert overdue() == 0
    world.clusters[0].trouble["acls"] = "down"
    await asyncio.sleep(end + 100 - time.time())
    assert 100 - PROMPTLY <= overdue() <= 100
    world.clusters[0].trouble.clear()
    assert await world.wait(lambda: overdue() == 0, RESYNC)
    assert not world.may_read("g3", "p-1")


@scenario
async def test_a_member_stays_in_a_lost_role_whose_deny_keeps_someone_out(world):
    fenced, members = platform(role("fenced", deny("p-0"))), platform(binding("members", "fenced", "Group:g0"))
    await start(world, fenced, members, platform(group_acl("wide", "g1", allow("p-"))))
    await lose(world, "Role", "gbacroles")
    await slip_in(world, platform(binding("members", "fenced", "Group:g1")))
    await asyncio.sleep(RESYNC)
    assert ("RedpandaRole:fenced", "Group:g0") in world.clusters[0].entries


@scenario
async def test_while_an_object_is_lost_a_grant_is_held_and_a_member_leaves_who_gains_nothing_by_it(world):
    fenced, members = platform(role("fenced", deny("p-0"))), platform(binding("members", "fenced", "Group:g0"))
    await start(world, fenced, members, platform(user_acl("lost", "svc0", allow("a-0"))))
    await lose(world, "UserACL", "useracls")
    await asyncio.sleep(PROMPTLY)
    await slip_in(world, GRANT)
    await world.delete(members)
    await lands_promptly(world, "a member's leaving", lambda: not world.get(members))
    await world.settle(give_up=False)
    assert world.reason(GRANT) == "WriteHeld"


@scenario
async def test_a_lost_object_keeps_an_acl_that_it_shared(world):
    kept, other = (platform(user_acl(name, "svc0", allow("p-0"))) for name in ("kept", "other"))
    await start(world, kept, other)
    await lose(world, "UserACL", "useracls")
    world.api.install("UserACL")
    await slip_in(world, other)
    await asyncio.sleep(RESYNC)
    await world.delete(other)
    await asyncio.sleep(RESYNC)
    assert acl("User:svc0", "p-0") in world.clusters[0].entries


@pytest.mark.parametrize("spec", [{}, {"tenants": TENANTS}], ids=["unrestricted", "restricted"])
@pytest.mark.parametrize("first", [["AccessAssertion", "GroupACL"], ["GroupACL", "AccessAssertion"]], ids=" ".join)
@scenario
async def test_a_namespaces_deny_and_check_go_after_its_grants(world, first, spec):
    fence, grant = group_acl("fence", "g0", deny("a-0")), user_acl("grant", "svc0", allow("a-"))
    checks = assertion("checks", check("fenced", {"anyMemberOf": "g0"}, "a-0", "denied"))
    await start(world, *(within("team-a", body) for body in (fence, grant, checks)), **spec)
    await world.delete_namespace("team-a", [*first, "UserACL"], pause=PROMPTLY)
    await world.settle()
    assert not world.clusters[0].entries
    assert not world.api.get("namespaces", "", "team-a")


@scenario
async def test_a_namespaces_check_outlives_its_leader_while_the_grants_stay(world):
    grant = within("team-a", user_acl("grant", "svc0", allow("a-1")))
    await start(world, grant, within("team-a", KEEP_OUT), BREACH, skews=(0, 0))
    await world.delete_namespace("team-a", ["AccessAssertion"], pause=PROMPTLY)
    await world.leader().stop()
    assert await stays_out(world)
    await world.delete_namespace("team-a")
    await world.settle()
    assert world.may_read("g0", "p-0")


@scenario
async def test_an_object_that_reaches_its_old_generation_after_a_restore_gets_its_new_acls(world):
    await start(world, GRANT)
    backup = world.api.backup()
    await slip_in(world, edited(GRANT, group="g2"))
    await world.settle()
    world.restore_etcd(backup)
    await slip_in(world, edited(GRANT, group="g1"))
    await world.settle()
    assert world.may_read("g1", "p-1")


@scenario
async def test_the_watches_hear_again_after_a_restore(world):
    await start(world, GRANT)
    backup = world.api.backup()
    world.api.version += 10_000  # others write to etcd too
    await slip_in(world, BREACH)
    await world.settle()
    world.restore_etcd(backup)
    await world.settle()
    await slip_in(world, edited(GRANT, acls=[]))
    await lands_promptly(world, "a revocation", lambda: not world.may_read("g3", "p-1"))


@scenario
async def test_what_an_object_dropped_just_before_its_crd_went_is_still_revoked(world):
    await start(world, GRANT)
    await world.replicas[0].stop()
    await slip_in(world, edited(GRANT, acls=[allow("p-0")]))
    world.delete_crd("GroupACL")
    world.replicas[0].start()
    assert await world.wait(lambda: not world.api.crd("groupacls"), RESYNC)
    assert not world.may_read("g3", "p-1")


@scenario
async def test_a_deny_that_never_reached_the_broker_keeps_no_object_from_going_while_another_is_lost(world):
    await start(world, platform(role("lost", allow("p-0"))))
    world.clusters[0].licensed = False
    await slip_in(world, refused := platform(group_acl("refused", "g2", deny("p-1"))))
    assert await world.wait(lambda: world.reason(refused) == "LicenseLapsed", PROMPTLY)
    world.delete_crd("Role")
    await asyncio.sleep(PROMPTLY)
    await world.delete(refused, webhook=False)
    assert await world.wait(lambda: not world.get(refused), PROMPTLY)
