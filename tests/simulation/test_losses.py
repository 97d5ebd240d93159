"""No promise is broken when objects, the ledger or a namespace go. The judge makes most of the assertions."""

import asyncio
import time

import pytest

from tests.manifests import acl, allow, binding, deny, group_acl, role, user_acl
from tests.simulation.clock import timestamp
from tests.simulation.edits import TENANTS
from tests.simulation.scenario import GRANT, PROMPTLY, RESYNC, edited, platform, scenario, slip_in, start, within
from tests.simulation.world import Broken

pytestmark = pytest.mark.xfail(raises=Broken, strict=True, reason="the operator does not have these rules yet")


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


@scenario
async def test_a_member_stays_in_a_lost_role_whose_deny_keeps_someone_out(world):
    fenced, members = platform(role("fenced", deny("p-0"))), platform(binding("members", "fenced", "Group:g0"))
    await start(world, fenced, members, platform(group_acl("wide", "g1", allow("p-"))))
    await lose(world, "Role", "gbacroles")
    await slip_in(world, platform(binding("members", "fenced", "Group:g1")))
    await asyncio.sleep(RESYNC)
    assert ("RedpandaRole:fenced", "Group:g0") in world.clusters[0].entries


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


@scenario
async def test_a_namespaces_deny_goes_after_its_grants(world):
    fence, grant = group_acl("fence", "g0", deny("a-0")), user_acl("grant", "svc0", allow("a-"))
    await start(world, within("team-a", fence), within("team-a", grant))
    await world.delete_namespace("team-a", ["GroupACL", "UserACL"], pause=PROMPTLY)
    await world.settle()
    assert not world.clusters[0].entries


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
