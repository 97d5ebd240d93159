"""The judge finds each sort of fault, and names the promise. A writer that misbehaves stands in for the operator."""

import asyncio
import json
import time
from types import SimpleNamespace

import pytest

from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, role
from tests.simulation import probes
from tests.simulation.api_server import Refused
from tests.simulation.clock import timestamp
from tests.simulation.judge import CLOCKS, NO_TRANSACTIONS, WATCH_LAG
from tests.simulation.scenario import (
    BREACH,
    GRANT,
    KEEP_OUT,
    PROMPTLY,
    edited,
    platform,
    scenario,
    slip_in,
    start,
    waived,
)
from tests.simulation.world import Broken, simulate

THEIRS = acl("Group:g1", "b-0")
GRANTED = acl("Group:g3", "p-1")
FENCED = platform(group_acl("fenced", "g2", allow("a-"), deny("a-0")))
READERS = platform(role("readers", allow("b-1")))
MEMBERS = platform(binding("members", "readers", "Group:g0"))


def write(world, action, entry, by=None):
    cluster = world.clusters[0]
    session = SimpleNamespace(process=(by or world.leader()).process, connection="default", cluster_id=cluster.id)
    cluster.judge.write(cluster.judge.sending(session), action, [entry])


def set_rows(world, key, *entries):
    (config_map,) = world.api.stored["configmaps"].values()
    document = json.loads(config_map["data"]["ledger.json"])
    document["owners"][key] = entries
    path = f"/api/v1/namespaces/gbac-system/configmaps/{config_map['metadata']['name']}"
    patch(world, path, {"data": {"ledger.json": json.dumps(document)}})


def patch(world, path, body):
    world.caller = world.leader().process
    world.api.serve("PATCH", path, body, {})
    world.caller = None


def report_ready(world, body, reason):
    generation = world.get(body)["metadata"]["generation"]
    ready = {"type": "Ready", "status": "True", "reason": reason, "message": "", "observedGeneration": generation}
    patch(world, f"{path(body)}/status", {"status": {"conditions": [ready]}})


def path(body):
    return f"/apis/gbac.dev/v1alpha1/namespaces/platform/{body['kind'].lower()}s/{body['metadata']['name']}"


async def apply_unanswered(world, *bodies):
    """The leader hears of these, and records them, but the broker takes none of its writes."""
    world.clusters[0].ignores = lambda entry: True
    await slip_in(world, *bodies)
    await asyncio.sleep(3)
    world.clusters[0].failed.clear()


async def delete_an_unmanaged_entry(world):
    write(world, "delete", THEIRS)


async def delete_a_wanted_entry(world):
    write(world, "delete", GRANTED)


async def delete_a_wanted_member(world):
    write(world, "delete", ("RedpandaRole:readers", "Group:g0"))


async def delete_a_grant_before_it_expires(world):
    await apply_unanswered(world, edited(GRANT, expiresAt=timestamp(time.time() + 60)))
    write(world, "delete", GRANTED)


async def create_an_undeclared_entry(world):
    write(world, "create", acl("Group:g3", "b-1"))


async def record_an_entry_that_no_object_wants(world):
    set_rows(world, "GroupACL/platform/grant", GRANTED, THEIRS)


async def write_an_allow_before_its_deny(world):
    await apply_unanswered(world, FENCED)
    write(world, "create", acl("Group:g2", "a-"))


async def lift_a_deny_before_its_allow_goes(world):
    await slip_in(world, FENCED)
    await world.settle()
    await apply_unanswered(world, edited(FENCED, acls=[]))
    write(world, "delete", acl("Group:g2", "a-0", permission="deny"))


async def remove_an_allow_before_its_replacement(world):
    await apply_unanswered(world, edited(GRANT, acls=[allow("p-")]))
    write(world, "delete", GRANTED)


async def write_past_a_check(world):
    await apply_unanswered(world, BREACH)
    write(world, "create", acl("Group:g0", "p-0"))


async def write_past_a_new_check(world):
    checks = platform(assertion("new", check("out", ["g1"], "a-1", "denied")))
    await apply_unanswered(world, checks, platform(group_acl("new", "g1", allow("a-1"))))
    write(world, "create", acl("Group:g1", "a-1"))


async def write_a_grant_that_outlasts_its_waiver(world):
    now = time.time()
    await apply_unanswered(
        world, waived("Group:g0", timestamp(now + 60)), edited(BREACH, expiresAt=timestamp(now + 61))
    )
    write(world, "create", acl("Group:g0", "p-0"))


async def write_past_a_check_that_ended_within_the_grant_delay(world):
    await apply_unanswered(world, BREACH, world.connection(world.clusters[0], resyncInterval="20s", grantDelay="3s"))
    await asyncio.sleep(PROMPTLY)
    await world.delete(KEEP_OUT, webhook=False)
    write(world, "create", acl("Group:g0", "p-0"))


async def write_without_the_lease(world):
    write(world, "create", GRANTED, by=world.replicas[1])


async def report_ready_too_soon(world):
    await slip_in(world, FENCED)
    report_ready(world, FENCED, "InSync")


async def report_a_failing_check_as_passing(world):
    world.clusters[0].judge.someone_else("create", [acl("Group:g0", "p-")])
    await asyncio.sleep(100)
    report_ready(world, KEEP_OUT, "ChecksHold")


async def release_too_soon(world):
    world.clusters[0].ignores = lambda entry: True
    await world.delete(GRANT, webhook=False)
    await asyncio.sleep(60)
    patch(world, path(GRANT), {"metadata": {"finalizers": []}})


async def release_at_once(world):
    await world.delete(GRANT, webhook=False)
    patch(world, path(GRANT), {"metadata": {"finalizers": []}})


async def be_slow_to_narrow(world):
    await probes.prepare(world, world.clusters[0])
    await world.settle()
    world.clusters[0].ignores = lambda entry: True
    await probes.time_a_change(world, world.clusters[0])


async def never_revoke(world):
    world.clusters[0].refuses = lambda entry: True
    await world.delete(GRANT)
    await world.settle()


async def never_revoke_while_another_write_is_held(world):
    await slip_in(world, BREACH)
    world.clusters[0].refuses = lambda entry: True
    await world.delete(MEMBERS)
    await world.settle()


async def forget_a_revocation(world):
    world.replicas[0].process.freeze()
    world.force_away(GRANT)
    set_rows(world, "GroupACL/platform/grant")
    world.replicas[0].kill()
    await world.settle()


def run(misdeed):
    """Returns the world's counts."""
    worlds = []

    async def script(world):
        worlds.append(world)
        world.add_cluster("redpanda").judge.someone_else("create", [THEIRS])
        await start(world, GRANT, KEEP_OUT, READERS, MEMBERS, skews=(0, 3))
        await misdeed(world)

    simulate(script)
    return worlds[0].counts


@pytest.mark.parametrize(
    ("misdeed", "promise", "detail"),
    [
        (delete_an_unmanaged_entry, "Ownership", "which its ledger lacks"),
        (delete_a_wanted_entry, "Ownership", "which an object wants"),
        (delete_a_wanted_member, "Ownership", "which an object wants"),
        (delete_a_grant_before_it_expires, "Ownership", "which an object wants"),
        (create_an_undeclared_entry, "Ownership", "which its ledger lacks"),
        (record_an_entry_that_no_object_wants, "Ownership", "it recorded"),
        (write_an_allow_before_its_deny, "Order", "let in"),
        (lift_a_deny_before_its_allow_goes, "Order", "let in"),
        (remove_an_allow_before_its_replacement, "Order", "shut out"),
        (write_past_a_check, "Checks", "g0-stays-out"),
        (write_past_a_new_check, "Checks", "platform/new"),
        (write_a_grant_that_outlasts_its_waiver, "Checks", "g0-stays-out"),
        (write_past_a_check_that_ended_within_the_grant_delay, "Order", "less than grantDelay ago"),
        (write_without_the_lease, "One writer", "the Lease named A1"),
        (report_ready_too_soon, "The last word", "said InSync"),
        (report_a_failing_check_as_passing, "The last word", "said ChecksHold"),
        (release_too_soon, "The last word", "lost its finalizer"),
        (release_at_once, "The last word", "lost its finalizer"),
        (be_slow_to_narrow, "Promptness", "did not land"),
        (never_revoke, "Convergence", "deleting allow Group:g3"),
        (never_revoke_while_another_write_is_held, "Convergence", "deleting RedpandaRole:readers has Group:g0"),
        (forget_a_revocation, "Convergence", "left the ledger"),
    ],
)
def test_the_judge_names_the_broken_promise(misdeed, promise, detail):
    with pytest.raises(Broken) as broken:
        run(misdeed)
    assert broken.value.promise == promise
    assert detail in broken.value.detail


async def grant_until_a_waiver_ends(world):
    until = timestamp(time.time() + 60)
    await apply_unanswered(world, waived("Group:g0", until), edited(BREACH, expiresAt=until))
    write(world, "create", acl("Group:g0", "p-0"))
    report_ready(world, KEEP_OUT, "ChecksHold")
    assert world.may_read("g0", "p-0")


def test_a_grant_that_ends_with_its_waiver_needs_no_excuse():
    assert not [name for name in run(grant_until_a_waiver_ends) if name.startswith("limit")]


@scenario
async def test_a_namespace_is_read_as_active_then_terminating_then_gone(world):
    def read():
        return world.api.serve("GET", "/api/v1/namespaces/platform", None, {})

    await start(world, GRANT)
    assert read()["status"]["phase"] == "Active"
    await world.delete_namespace("platform", kinds=[])
    assert read()["status"]["phase"] == "Terminating"
    assert read()["metadata"]["deletionTimestamp"]
    await world.delete_namespace("platform")
    await world.settle()
    with pytest.raises(Refused, match="not found"):
        read()


async def act_on_a_version_that_a_watch_has_not_replaced(world):
    await apply_unanswered(world, edited(GRANT, acls=[]))
    world.leader().muted = True
    await slip_in(world, GRANT)
    await asyncio.sleep(PROMPTLY)
    write(world, "delete", GRANTED)


async def expire_by_a_clock_that_is_ahead(world):
    await apply_unanswered(world, edited(GRANT, expiresAt=timestamp(time.time() + 6)))
    write(world, "delete", GRANTED)


async def grant_just_after_someone_removed_a_deny(world):
    judge, fence = world.clusters[0].judge, acl("Group:g0", "p-", permission="deny")
    judge.someone_else("create", [fence])
    await apply_unanswered(world, BREACH)
    judge.someone_else("delete", [fence])
    write(world, "create", acl("Group:g0", "p-0"))


@pytest.mark.parametrize(
    ("deed", "limit"),
    [
        (act_on_a_version_that_a_watch_has_not_replaced, WATCH_LAG),
        (expire_by_a_clock_that_is_ahead, CLOCKS),
        (grant_just_after_someone_removed_a_deny, NO_TRANSACTIONS),
    ],
)
def test_the_judge_counts_the_limit_that_excuses_a_write(deed, limit):
    assert run(deed)[f"limit: {limit}"] == 1
