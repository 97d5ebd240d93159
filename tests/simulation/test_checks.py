"""Checks and limits do not lapse."""

import asyncio
from unittest import mock

from gbac.sync.status import report
from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, role
from tests.simulation.edits import TENANTS
from tests.simulation.meaning import INVALID_OPERATION
from tests.simulation.scenario import (
    BREACH,
    KEEP_OUT,
    PROMPTLY,
    RESYNC,
    edited,
    platform,
    restart,
    scenario,
    slip_in,
    start,
    stays_out,
    within,
)

BY_TOKEN = platform(
    assertion("by-token", check("out", {"claims": {"sub": "anyone", "teams": ["g0"]}}, "p-0", "denied"))
)


async def hold_back_a_grant(world, checks=KEEP_OUT, **spec):
    connection = await start(world, checks, **spec)
    await slip_in(world, BREACH)
    assert await world.wait(lambda: world.reason(BREACH) == "HeldByCheck", PROMPTLY)
    return connection


@scenario
async def test_the_clusters_oidc_settings_outlast_an_outage_of_the_admin_api_and_a_restart(world):
    (cluster := world.add_cluster("redpanda")).judge.set_claim_path("$.teams")
    await hold_back_a_grant(world, BY_TOKEN)
    cluster.trouble["roles"] = "down"
    assert await stays_out(world)
    await restart(world)
    assert await stays_out(world)


@scenario
async def test_a_stalled_binding_gains_no_allow_outside_its_tenants_limits(world):
    shared = platform(role("a-r0", allow("a-0"), deny("a-1")))
    members = within("team-a", binding("members", "a-r0", "Group:g0", kind="BrokerRole"))
    await start(world, shared, members, platform(group_acl("wide", "g0", allow("a-1"))), tenants=TENANTS)
    await slip_in(world, edited(shared, acls=[allow("a-0"), deny("a-1"), allow("p-0")]))
    assert await stays_out(world)
    assert not world.may_read("g0", "a-1")


@scenario
async def test_a_stalled_binding_gains_no_allow_from_another_namespaces_role_of_the_same_name(world):
    ours = within("team-a", role("shared", allow("a-0"), deny("a-1")))
    wide = platform(group_acl("wide", "g0", allow("a-1")))
    await start(world, ours, within("team-a", binding("members", "shared", "Group:g0")), wide)
    await slip_in(world, platform(role("shared", allow("p-0"))), edited(ours, acls=[allow("a-0", INVALID_OPERATION)]))
    assert await stays_out(world)
    assert not world.may_read("g0", "a-1")


@scenario
async def test_switching_tenants_on_does_not_end_the_checks_of_a_namespace_that_is_left_out(world):
    connection = await hold_back_a_grant(world, within("security", KEEP_OUT))
    await world.apply(edited(connection, tenants=TENANTS))  # refusing this would do too
    assert await stays_out(world)
    await restart(world)
    assert await stays_out(world)


@scenario
async def test_deleting_the_crd_of_assertions_releases_no_write(world):
    await hold_back_a_grant(world)
    world.delete_crd("AccessAssertion")
    assert await stays_out(world)
    await restart(world)
    assert await stays_out(world)


@scenario
async def test_a_restart_while_an_assertion_is_invalid_releases_no_write(world):
    await hold_back_a_grant(world)
    await slip_in(world, edited(KEEP_OUT, checks=[check("twice", ["g1"], "a-0", "denied")] * 2))
    await asyncio.sleep(PROMPTLY)
    await restart(world)
    assert await stays_out(world)


@scenario
async def test_a_grant_is_held_back_once_the_unmanaged_deny_that_made_it_safe_is_gone(world):
    judge, theirs = world.add_cluster("kafka").judge, [acl("Group:g0", "p-", permission="deny")]
    judge.someone_else("create", theirs)
    await start(world, KEEP_OUT, resyncInterval="1h")
    judge.someone_else("delete", theirs)
    await asyncio.sleep(PROMPTLY)
    await slip_in(world, BREACH)
    assert await stays_out(world)


@scenario
async def test_managed_oidc_settings_that_would_break_a_check_are_held_back(world):
    oidc = {"manage": True, "groupClaimPath": "$.groups"}
    connection = await start(world, BY_TOKEN, BREACH, oidc=oidc, warnOnlyFor=["flux"])
    verdict = await world.apply(edited(connection, oidc=oidc | {"groupClaimPath": "$.teams"}), "flux")
    assert verdict.warnings and not verdict.refusals
    assert not await world.wait(lambda: world.clusters[0].claim_path != "$.groups", 60)
    assert not world.is_ready(connection)
    await world.delete(BREACH)
    await world.settle()
    assert world.clusters[0].claim_path == "$.teams"


@scenario
async def test_the_webhook_judges_a_new_spec_of_an_object_that_is_being_deleted(world):
    grant = within("team-a", group_acl("grant", "g0", allow("a-0")))
    await start(world, grant, tenants=TENANTS)
    world.clusters[0].trouble["acls"] = "down"
    await world.delete(grant)
    await asyncio.sleep(1)
    assert world.get(grant)
    assert (await world.apply(edited(grant, acls=[allow("p-0")]))).refusals


@scenario
async def test_the_verdicts_of_many_namespaces_are_not_each_followed_by_a_report_on_all(world):
    checks = [within(f"zone-{number}", KEEP_OUT) for number in range(100)]
    await start(world, *checks)
    with mock.patch.object(report, "of_assertion", wraps=report.of_assertion) as worded:
        await restart(world)
        await asyncio.sleep(PROMPTLY)
    assert all(map(world.is_ready, checks))
    assert len(checks) < worded.call_count < 25 * len(checks)


@scenario
async def test_a_deny_stays_while_the_allow_under_it_waits_for_a_grant_to_be_proven(world):
    await start(world, KEEP_OUT, platform(group_acl("moved", "g1", allow("p-1"), deny("p-1"))))
    await slip_in(world, platform(group_acl("moved", "g0", allow("p-"))))
    assert await stays_out(world, "g1", "p-1")
    assert not any(entry[0] == "Group:g1" for entry in world.clusters[0].entries)


@scenario
async def test_a_check_that_the_operators_own_write_mends_passes_only_after_a_reading(world):
    await start(world, BREACH)
    await slip_in(world, KEEP_OUT)
    assert await world.wait(lambda: world.reason(KEEP_OUT) == "CheckFailed", PROMPTLY)
    world.clusters[0].judge.someone_else("create", [by_hand := acl("Group:g0", "p-0", "All")])
    await world.delete(BREACH)
    assert not await world.wait(lambda: world.reason(KEEP_OUT) == "ChecksHold", RESYNC)
    world.clusters[0].judge.someone_else("delete", [by_hand])
    assert await world.wait(lambda: world.reason(KEEP_OUT) == "ChecksHold", RESYNC + PROMPTLY)


@scenario
async def test_a_check_that_comes_to_pass_costs_no_listing_of_the_acls(world):
    await start(world, BREACH, resyncInterval="600s")
    await slip_in(world, KEEP_OUT)
    assert await world.wait(lambda: world.reason(KEEP_OUT) == "CheckFailed", PROMPTLY)
    listings = world.clusters[0].listings[world.leader().process, "acls"]
    before = len(listings)
    await world.delete(BREACH)
    assert await world.wait(lambda: world.reason(KEEP_OUT) == "ChecksHold", PROMPTLY)
    await slip_in(world, platform(group_acl("deny", "g0", deny("p-0"))))
    await world.settle()
    assert (world.reason(KEEP_OUT), len(listings)) == ("ChecksHold", before)


@scenario
async def test_a_deletion_that_is_held_back_does_not_keep_its_crd_from_going(world):
    await start(world, KEEP_OUT, shield := platform(group_acl("shield", "g0", deny("p-0"))))
    world.clusters[0].judge.someone_else("create", [acl("Group:g0", "p-0")])
    await world.delete(shield, webhook=False)
    assert await world.wait(lambda: world.reason(shield) == "HeldByCheck", PROMPTLY)
    world.delete_crd("GroupACL")
    assert await world.wait(lambda: not world.api.crd("groupacls"), RESYNC + PROMPTLY)
    assert await stays_out(world)
