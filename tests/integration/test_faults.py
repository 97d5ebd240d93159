"""A broker that is down, a write that lands late, and a ledger that is gone."""

import json

import pytest

from gbac.resources.objects import Key
from gbac.sync.ledger import Ledger
from gbac.sync.shards import digest
from tests.integration.world import CONFIG_MAPS, ref
from tests.manifests import acl, allow, group_acl
from tests.testbed.clients import Admin
from tests.testbed.cluster import NAMESPACE
from tests.testbed.processes import eventually


def write_shard(world, name, text):
    metadata = {"name": name, "namespace": NAMESPACE, "labels": {"gbac.dev/ledger": digest("default")}}
    world.cluster.apply({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": {"ledger.json": text}})


@pytest.mark.parametrize("reason", ["BrokerUnreachable", "AuthenticationFailed"])
def test_status_names_the_cause_a_delete_waits_and_all_recovers(world, reason):
    kafka = world.cluster.kafka
    steady, doomed, orphan, new = (group_acl(name, name, allow("t")) for name in ("steady", "doomed", "orphan", "new"))
    world.apply(steady, doomed, orphan)
    if reason == "BrokerUnreachable":
        world.target.admin.close()
        kafka.stop()
    else:
        world.set_password("not-the-password")
    try:
        assert world.target.proxy.address in world.wait(world.connection, reason)["message"]
        world.submit(new)
        for body in (doomed, orphan):
            world.delete(body, wait=False)
        assert [world.wait(body, reason)["flags"] for body in (steady, new)] == [["Reconciling"]] * 2
        assert "deletion waits for the broker" in world.wait(doomed, reason)["message"]
        world.kubectl("annotate", *ref(orphan), "gbac.dev/deletion-policy=Orphan")
        eventually(lambda: not world.get(orphan), "the orphan to be released without the broker")
        assert world.get(doomed)
    finally:
        world.set_password(kafka.password)
        if not kafka.process:
            kafka.launch()
            kafka.wait()
            world.target.admin = Admin(kafka)
    for body in (world.connection, steady, new):
        world.wait(body)
    eventually(lambda: not world.get(doomed), "the deletion to finish")
    assert world.grants() == {acl(f"Group:{name}", "t") for name in ("steady", "orphan", "new")}
    assert "not-the-password" not in world.cluster.operator.log.read_text() + world.kubectl("get", "events").stdout


def test_a_create_that_lands_after_its_revocation_is_revoked_again(world):
    world.target.proxy.trap_next_create = True
    world.apply(body := group_acl("a", "g", allow("t")))
    world.delete(body)
    world.target.writes.clear()
    world.target.proxy.trapped()
    eventually(lambda: world.target.writes == [("delete", "Group:g", "t")], "the late entry to be deleted")
    world.expect()


def test_a_writer_that_keeps_deleting_an_acl_gets_a_notice(world):
    world.apply(group_acl("a", "g", allow("t")))
    for _ in range(3):
        assert "notices" not in world.wait(world.connection)
        world.target.writes.clear()
        world.target.delete([acl("Group:g", "t")], wait=False)
        eventually(lambda: world.target.writes, "the operator to put it back")
        world.expect(acl("Group:g", "t"))
    (notice,) = eventually(lambda: world.wait(world.connection).get("notices"), "a notice")
    assert notice["reason"] == "EntriesVanish" and "Strimzi" in notice["message"]


def test_a_lost_ledger_deletes_nothing_and_is_reported(world):
    world.apply(group_acl("a", "g", allow("stays"), allow("dropped")))
    with world.operator_down():
        world.kubectl("delete", "configmaps", "-n", NAMESPACE, "--all")
        world.submit(body := group_acl("a", "g", allow("stays")))
    world.wait(body)
    world.wait_for_event(world.connection, "LedgerLost")
    eventually(lambda: "ledgerLostAt" in world.wait(world.connection), "the loss in the status")
    world.delete(body)
    assert world.grants() == {acl("Group:g", "dropped")}


def test_a_ledger_without_notes_is_taken_over_with_no_write_and_all_in_it_can_be_revoked(world):
    """That is how the first release left it."""
    world.apply(stays := group_acl("stays", "g", allow("t")), gone := group_acl("gone", "h", allow("t")))
    world.target.writes.clear()
    with world.operator_down():
        for name, text in world.ledger().items():
            world.cluster.call("DELETE", f"{CONFIG_MAPS}/{name}").raise_for_status()
            write_shard(world, name, text)
        world.force_delete(gone)
    world.expect(acl("Group:g", "t"))
    assert world.target.writes == [("delete", "Group:h", "t")]
    world.delete(stays)
    assert not world.grants()


def test_a_ledger_deleted_under_a_running_operator_is_written_again(world):
    world.connect(resyncInterval="1h")
    world.apply(group_acl("a", "g", allow("old")))
    world.kubectl("delete", "configmaps", "-n", NAMESPACE, "--all")
    world.apply(group_acl("a", "g", allow("new")))
    assert world.grants() == {acl("Group:g", "new")}
    assert '"new"' in "".join(world.ledger().values())


@pytest.mark.parametrize(("text", "reason"), [("{", "LedgerDamaged"), ('{"format": 2}', "LedgerTooNew")])
def test_an_unreadable_ledger_stops_all_writes(world, text, reason):
    world.apply(group_acl("a", "g", allow("old")))
    ((name, good),) = world.ledger().items()
    write_shard(world, name, text)
    assert name in world.wait(world.connection, reason)["message"]
    world.submit(body := group_acl("a", "g", allow("new")))
    world.wait(body, reason)
    assert (world.grants(), world.ledger()) == ({acl("Group:g", "old")}, {name: text})
    write_shard(world, name, good)
    world.expect(acl("Group:g", "new"))


def test_the_ledger_of_another_cluster_prunes_nothing_here_and_is_reported(world):
    world.target.create([acl("Group:g", "t")])
    other = Ledger("default", "the-first-cluster").changed({Key("GroupACL", "default", "gone"): [acl("Group:g", "t")]})
    write_shard(world, other.shards[0].name, other.shards[0].rows_document())
    left = eventually(lambda: world.wait(world.connection).get("leftBehind"), "leftBehind")
    assert left == [{"clusterId": "the-first-cluster", "entries": 1}]
    assert world.grants() == {acl("Group:g", "t")}


def test_deleting_the_connection_revokes_nothing_and_the_debt_is_kept(world):
    world.apply(group_acl("stays", "stays", allow("t")), body := group_acl("a", "g", allow("t")))
    world.delete(world.connection)
    world.wait(body, "ConnectionNotFound")
    world.delete(body)
    assert "Nothing was revoked yet" in world.wait_for_event(body, "RevocationDeferred")
    assert len(world.grants()) == 2
    assert "GroupACL/default/a" in json.loads(*world.ledger().values())["owners"]
    world.connect()
    world.expect(acl("Group:stays", "t"))
