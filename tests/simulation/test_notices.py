"""What a connection's notices and an assertion's status say of a broker that may not bear the policy out."""

import asyncio
from dataclasses import replace
from unittest import mock

from gbac.resources.problems import Problem
from tests.manifests import acl, allow, assertion, check, deny, group_acl, user_acl
from tests.simulation.brokers import Session
from tests.simulation.scenario import (
    GRANT,
    KEEP_OUT,
    PROMPTLY,
    RESYNC,
    edited,
    platform,
    restart,
    scenario,
    slip_in,
    start,
)

GRANTED = acl("Group:g3", "p-1")
KAFKAS_OWN = "org.apache.kafka.metadata.authorizer.StandardAuthorizer"


def notices(world, connection):
    return {one["reason"]: one["message"] for one in world.get(connection)["status"].get("notices", ())}


def declaring(connection, **fields):
    return edited(connection, kafka=connection["spec"]["kafka"] | fields)


def saying(**settings):
    """The broker says this of itself too."""
    inspect = Session.inspect

    async def changed(session, enforce=None):
        return replace(await inspect(session, enforce), **settings)

    return mock.patch.object(Session, "inspect", changed)


def unjudged_statuses(world):
    """The judge knows only brokers that deny by default and enforce groups."""
    return mock.patch.object(world.clusters[0].judge, "_judge_status")


async def says(world, body, reason):
    return await world.wait(lambda: world.reason(body) == reason, PROMPTLY)


async def remove_by_hand(world, entry):
    """And wait until the operator has put it back."""
    world.clusters[0].judge.someone_else("delete", [entry])
    assert await world.wait(lambda: entry in world.clusters[0].entries, RESYNC + PROMPTLY)
    await asyncio.sleep(PROMPTLY)


@scenario
async def test_a_verdict_follows_the_connection_and_an_acl_that_concerns_nobody_in_the_check(world):
    connection = await start(world, KEEP_OUT, target="kafka")
    closer = platform(user_acl("closer", "nobody", allow("*", "Alter")))
    with unjudged_statuses(world):
        await slip_in(world, declaring(connection, allowEveryoneIfNoAclFound=True))
        assert await says(world, KEEP_OUT, "CheckFailed")
        await slip_in(world, closer)
        assert await says(world, KEEP_OUT, "ChecksHold")
        await world.delete(closer)
        assert await says(world, KEEP_OUT, "CheckFailed")
        assert "OpenByDefault" in notices(world, connection)
        await slip_in(world, connection)
        assert await says(world, KEEP_OUT, "ChecksHold")
        await asyncio.sleep(PROMPTLY)
        assert not notices(world, connection)


@scenario
async def test_what_a_connection_declares_counts_while_the_settings_cannot_be_read(world):
    guard = platform(assertion("guard", check("root", {"user": "root"}, "p-0", "denied")))
    connection = await start(world, guard, target="kafka")
    with unjudged_statuses(world), saying(unread=Problem("BrokerFailed", "no answer", waiting=True)):
        await slip_in(world, declaring(connection, superusers=["root"]))
        assert await says(world, guard, "CheckFailed")
        await slip_in(world, connection)
        assert await says(world, guard, "ChecksHold")


@scenario
async def test_an_authorizer_that_was_read_once_outlasts_a_restart(world):
    policy = platform(user_acl("all", "*", allow("p-0"))), platform(group_acl("fence", "g0", deny("p-0")))
    connection = await start(world, *policy, KEEP_OUT, target="kafka")
    with unjudged_statuses(world):
        with saying(authorizer=KAFKAS_OWN):
            await asyncio.sleep(RESYNC + PROMPTLY)
        await restart(world)
        await asyncio.sleep(2 * RESYNC)
        assert world.reason(KEEP_OUT) == "CheckFailed"
        assert "GroupsNotEnforced" in notices(world, connection)
        with saying(authorizer="com.example.GroupAuthorizer"):
            await asyncio.sleep(RESYNC + PROMPTLY)
        assert world.reason(KEEP_OUT) == "ChecksHold"
        assert not notices(world, connection)


@scenario
async def test_shadowing_is_still_said_after_a_restart_while_the_settings_cannot_be_read(world):
    with saying(shadowing=True):
        connection = await start(world, GRANT)
    assert world.is_ready(connection) and "ShadowingOn" in notices(world, connection)
    world.clusters[0].trouble["roles"] = "down"
    await restart(world)
    await asyncio.sleep(RESYNC)
    assert notices(world, connection).keys() == {"BrokerUnreachable", "ShadowingOn"}


@scenario
async def test_an_acl_that_goes_at_every_other_resync_gets_a_notice_until_it_stays(world):
    """Strimzi's User Operator runs every two minutes, and the usual resync is one."""
    connection = await start(world, GRANT, target="kafka")
    for _ in range(3):
        await asyncio.sleep(RESYNC)
        assert not notices(world, connection)
        await remove_by_hand(world, GRANTED)
    assert str(GRANTED) in notices(world, connection)["EntriesVanish"]
    assert world.is_ready(connection)
    assert await world.wait(lambda: not notices(world, connection), 5 * RESYNC)


@scenario
async def test_removals_that_are_far_apart_or_of_different_acls_get_no_notice(world):
    others = [acl("Group:g2", f"p-{number}") for number in range(3)]
    rules = (allow(one.name) for one in others)
    connection = await start(world, GRANT, platform(group_acl("others", "g2", *rules)), target="kafka")
    for other in others:
        await remove_by_hand(world, other)
    assert not notices(world, connection)
    for _ in range(3):
        await asyncio.sleep(4 * RESYNC)
        await remove_by_hand(world, GRANTED)
    assert not notices(world, connection)


@scenario
async def test_an_acl_that_the_broker_accepts_and_never_lists_gets_the_notice_too(world):
    """So it would look on Confluent Cloud, which lists the user under another name."""
    connection = await start(world, target="kafka")
    world.clusters[0].ignores = GRANTED.__eq__
    await slip_in(world, GRANT)
    await asyncio.sleep(3 * RESYNC)
    assert "Confluent Cloud" in notices(world, connection)["EntriesVanish"]
    await world.delete(GRANT)
    assert await world.wait(lambda: not notices(world, connection), RESYNC)
