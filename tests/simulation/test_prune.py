"""Unmanaged grants: each that appears is news, and `prune` revokes them by its rules and no others."""

import asyncio
import json
from unittest import mock

import pytest

from gbac.controller.reconcile.deletions import Deletions
from tests.manifests import acl, allow, deny, group_acl, role
from tests.simulation.edits import TENANTS
from tests.simulation.scenario import (
    GRANT,
    PROMPTLY,
    RESYNC,
    edited,
    orphan,
    platform,
    restart,
    scenario,
    slip_in,
    start,
    within,
)

AFTER = 60
PRUNE = {"principals": ["Group:*"], "except": ["Group:g2"], "after": f"{AFTER}s", "limit": 3}
STRAY = acl("Group:g0", "p-0")
THEIRS = "RedpandaRole:theirs"


def by_hand(world, *entries):
    for _ in ("roles", "and then their members"):
        world.clusters[0].judge.someone_else("create", entries)
    assert world.clusters[0].entries.issuperset(entries)


def has(world, entry):
    return entry in world.clusters[0].entries


def status(world, connection):
    return world.get(connection)["status"]


def notices(world, connection):
    return {notice["reason"]: notice["message"] for notice in status(world, connection).get("notices") or ()}


def rows(world):
    return world.clusters[0].judge.ledger.to_prune


def news(world):
    return [event["message"] for event in world.api.stored["events"].values() if event["reason"] == "UnmanagedGrant"]


async def turn_on(world, *entries, bodies=(), **spec):
    """Start with these entries made by hand, and then set `prune`. Returns the connection."""
    world.add_cluster("redpanda")
    by_hand(world, *entries)
    connection = edited(await start(world, GRANT, *bodies, **spec), prune=PRUNE)
    await slip_in(world, connection)
    return connection


async def goes_after_a_whole_wait(world, entry=STRAY):
    return not await world.wait(lambda: not has(world, entry), AFTER - 1) and await world.wait(
        lambda: not has(world, entry), RESYNC + PROMPTLY
    )


async def stays(world, entry=STRAY):
    return not await world.wait(lambda: not has(world, entry), 3 * AFTER)


async def with_a_row(world, **spec):
    """STRAY is due and recorded, and the broker would not delete it. From now on it would."""
    connection = await turn_on(world, STRAY, **spec)
    world.clusters[0].refuses = lambda entry: entry == STRAY
    assert await world.wait(lambda: world.reason(connection) == "RevocationPending", AFTER + PROMPTLY, every=0.5)
    assert rows(world) == {STRAY}
    world.clusters[0].refuses = None
    return connection


@scenario
async def test_only_covered_grants_go_and_only_after_the_wait(world):
    fenced = "RedpandaRole:fenced"
    spared = [acl("Group:g2", "p-0"), acl("User:svc0", "p-0"), acl("Group:g1", "p-1", permission="deny")]
    spared += [(THEIRS,), acl(THEIRS, "a-0"), (fenced,), acl(fenced, "b-0", permission="deny"), (fenced, "Group:g1")]
    connection = await turn_on(world, STRAY, *spared, (THEIRS, "Group:g1"))
    assert await goes_after_a_whole_wait(world)
    await world.settle()
    assert world.clusters[0].entries == {*spared, acl("Group:g3", "p-1")}
    assert not rows(world)
    assert not status(world, connection).get("plannedSample")


@scenario
async def test_observe_shows_what_would_go_and_the_wait_begins_with_apply(world):
    connection = await turn_on(world, STRAY)
    await slip_in(world, edited(connection, mode="Observe"))
    assert await stays(world)
    assert status(world, connection)["plannedSample"] == ['delete allow Group:g0 Read on topic "p-0" (prune)']
    await slip_in(world, connection)
    assert await goes_after_a_whole_wait(world)


@scenario
async def test_past_the_limit_nothing_goes_even_in_waves(world):
    connection = await turn_on(world, STRAY, acl("Group:g0", "p-1"))
    await asyncio.sleep(RESYNC)
    by_hand(world, acl("Group:g1", "p-0"), acl("Group:g1", "p-1"))
    assert await stays(world)
    assert "4 ACLs and members are due" in notices(world, connection)["PruneHeld"]
    assert world.is_ready(connection)
    await slip_in(world, edited(connection, prune=PRUNE | {"limit": 4}))
    assert await goes_after_a_whole_wait(world)
    assert not notices(world, connection)


@scenario
async def test_more_rows_than_fit_one_config_map_are_pruned(world):
    connection = await turn_on(world, *(acl("Group:g0", f"p-bulk{number}") for number in range(1500)))
    await slip_in(world, edited(connection, prune=PRUNE | {"limit": 1500}))
    await world.settle()
    assert len(world.api.stored["configmaps"]) > 1
    assert (world.clusters[0].entries, rows(world)) == ({acl("Group:g3", "p-1")}, set())


@pytest.mark.parametrize("namespace", ["platform", "team-a"])
@scenario
async def test_the_wait_begins_again_when_an_object_declares_an_unmanaged_entry(world, namespace):
    await turn_on(world, STRAY, declared := acl("Group:g1", "a-0"), tenants=TENANTS)
    await asyncio.sleep(AFTER - 10)
    await slip_in(world, within(namespace, group_acl("late", "g1", allow("a-0"))))
    assert await goes_after_a_whole_wait(world)
    assert await stays(world, declared)


@scenario
async def test_a_tenant_cannot_put_pruning_off_for_ever(world):
    await turn_on(world, STRAY, acl("Group:g1", "a-0"), tenants=TENANTS)
    for name in ["a-0", "a-1"] * 4:
        await slip_in(world, within("team-a", group_acl("fickle", "g1", allow(name))))
        await asyncio.sleep(AFTER / 6)
    assert not has(world, STRAY)


@scenario
async def test_nothing_goes_while_an_object_is_lost(world):
    connection = await turn_on(world, STRAY)
    world.delete_crd("GroupACL")
    assert await stays(world)
    assert "objects are lost" in notices(world, connection)["PruneHeld"]
    world.api.install("GroupACL")
    await slip_in(world, GRANT)
    assert await goes_after_a_whole_wait(world)


@scenario
async def test_nothing_goes_while_it_is_not_known_whether_an_object_is_lost(world):
    await turn_on(world, STRAY)
    await asyncio.sleep(AFTER - 1)

    async def unanswered(*_):
        await asyncio.sleep(RESYNC)

    with mock.patch.object(Deletions, "confirm", unanswered):
        world.delete_crd("GroupACL")
        assert await stays(world)


@scenario
async def test_the_limit_counts_a_service_that_is_slow_to_be_listed(world):
    world.add_cluster("redpanda").delay["roles"] = 4
    by_hand(world, STRAY, (THEIRS,), (THEIRS, "Group:g1"))
    connection = await start(world, prune=PRUNE | {"after": "0s", "limit": 1})
    assert "PruneHeld" in notices(world, connection)
    assert has(world, STRAY)


@scenario
async def test_a_member_stays_while_its_role_could_have_a_deny(world):
    await turn_on(world, (THEIRS,), member := (THEIRS, "Group:g1"), STRAY)
    world.clusters[0].trouble["registry"] = "down"
    assert await stays(world, member)
    assert not has(world, STRAY)
    world.clusters[0].refuses = lambda entry: "deny" in entry
    await slip_in(world, platform(role("theirs", deny("p-0"), roleName="theirs")))
    world.clusters[0].trouble.clear()
    assert await stays(world, member)


@scenario
async def test_what_an_orphan_left_is_pruned(world):
    await turn_on(world, bodies=[left := orphan(platform(group_acl("left", "g0", allow("p-0"))))])
    await asyncio.sleep(AFTER)
    await world.delete(left)
    assert await goes_after_a_whole_wait(world)


@scenario
async def test_a_new_leader_releases_the_row_and_waits_again(world):
    await with_a_row(world)
    await restart(world)
    assert await world.wait(lambda: not rows(world), PROMPTLY, every=0.1)
    assert await goes_after_a_whole_wait(world)


@pytest.mark.parametrize("prune", [None, PRUNE | {"except": ["Group:g0"]}])
@pytest.mark.parametrize("unwritable", [set(), {"configmaps"}])
@scenario
async def test_a_row_deletes_nothing_once_prune_stops_covering_it(world, prune, unwritable):
    connection = await with_a_row(world)
    world.api.unwritable |= unwritable
    spec = {name: value for name, value in (connection["spec"] | {"prune": prune}).items() if value}
    await slip_in(world, connection | {"spec": spec})
    assert await stays(world)
    assert bool(rows(world)) == bool(unwritable)


@scenario
async def test_the_wait_begins_again_when_the_ledger_is_lost(world):
    await turn_on(world, STRAY)
    await asyncio.sleep(AFTER - RESYNC - 5)
    world.lose_ledger()
    assert await goes_after_a_whole_wait(world)
    assert world.may_read("g3", "p-1")


@scenario
async def test_nothing_goes_without_a_saved_row(world):
    connection = await turn_on(world, STRAY)
    world.api.unwritable.add("configmaps")
    assert await stays(world)
    assert not world.is_ready(connection)


@scenario
async def test_an_earlier_release_finds_no_row_of_prune(world):
    """It reads ledger.json and notes.json, and would delete an entry that it found there."""
    await with_a_row(world)
    (data,) = (one["data"] for one in world.api.stored["configmaps"].values())
    assert list(json.loads(data["ledger.json"])["owners"]) == ["GroupACL/platform/grant"]
    assert "Group:g0" not in data["ledger.json"] + data["notes.json"]


@scenario
async def test_a_tenant_cannot_adopt_an_entry_by_way_of_its_row(world):
    connection = await turn_on(world, theirs := acl("Group:g1", "a-0"), tenants=TENANTS)
    world.clusters[0].refuses = lambda entry: entry == theirs
    assert await world.wait(lambda: rows(world), AFTER + PROMPTLY)
    await slip_in(world, copy := within("team-a", group_acl("copy", "g1", allow("a-0"))))
    await world.settle()
    world.clusters[0].refuses = None
    await slip_in(world, edited(connection, prune=PRUNE | {"principals": ["User:*"]}))
    await world.delete(copy)
    assert await stays(world, theirs)


@scenario
async def test_a_member_that_is_put_back_gets_a_whole_wait(world):
    await turn_on(world, (THEIRS,), member := (THEIRS, "Group:g1"))
    assert await world.wait(lambda: not has(world, member), AFTER + PROMPTLY, every=0.1)
    await asyncio.sleep(1)
    await restart(world)
    by_hand(world, member)
    assert await goes_after_a_whole_wait(world, member)


@scenario
async def test_each_unmanaged_grant_that_appears_gets_one_event(world):
    await start(world, GRANT)
    assert not news(world)
    by_hand(world, STRAY, acl("Group:g1", "p-0", permission="deny"))
    await asyncio.sleep(3 * RESYNC)
    await restart(world)
    await asyncio.sleep(RESYNC)
    assert news(world) == ['the broker has a grant that no object declares: allow Group:g0 Read on topic "p-0"']
    world.clusters[0].judge.someone_else("delete", [STRAY])
    by_hand(world, acl("Group:g1", "p-1"))
    await asyncio.sleep(2 * RESYNC)
    assert len(news(world)) == 2


@scenario
async def test_grants_that_appeared_while_nobody_led_are_news_and_many_are_counted(world):
    await start(world, GRANT)
    await world.replicas[0].stop()
    by_hand(world, *(acl("Group:g0", f"p-bulk{number}") for number in range(16)))
    world.replicas[0].start()
    await asyncio.sleep(RESYNC)
    assert len(news(world)) == 11
    assert any("(6 ACLs)" in message for message in news(world))


@scenario
async def test_a_dry_run_of_the_connection_shows_what_would_go(world):
    world.add_cluster("redpanda")
    by_hand(world, STRAY, acl("Group:g2", "p-0"), acl("Group:g1", "a-0"))
    declared = within("team-a", group_acl("copy", "g1", allow("a-0")))
    connection = await start(world, GRANT, declared, tenants=TENANTS)
    verdict = await world.apply(edited(connection, prune=PRUNE), dry_run=True)
    assert [warning for warning in verdict.warnings if "prune" in warning] == [
        "Of what is unmanaged now, spec.prune would revoke 1 ACL after 60s",
        'prune: allow Group:g0 Read on topic "p-0"',
    ]
    elsewhere = edited(connection, prune=PRUNE, redpanda=connection["spec"]["redpanda"] | {"brokers": ["127.0.0.1:1"]})
    assert "cannot say what spec.prune would revoke" in (await world.apply(elsewhere, dry_run=True)).warnings[0]
    assert await stays(world)
