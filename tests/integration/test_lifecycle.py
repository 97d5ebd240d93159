"""From kubectl to the broker: what is granted, revoked and left alone."""

import json

import pytest

from tests.integration.world import ref
from tests.manifests import acl, allow, binding, deny, group_acl, role, with_metadata
from tests.testbed import clients
from tests.testbed.processes import eventually

pytestmark = pytest.mark.targets
ORPHAN = {"gbac.dev/deletion-policy": "Orphan"}


def test_group_names_reach_the_broker_byte_for_byte(world):
    names = [
        "Data Engineers",
        "data engineers",
        "/org/a/b",
        "Équipe 数据 🚀",
        "E\u0301quipe",
        "CN=Ops\\, EU,OU=Groups,DC=corp",
    ]
    world.apply(*(group_acl(f"g{index}", name, allow("names")) for index, name in enumerate(names)))
    assert world.grants() == {acl(f"Group:{name}", "names") for name in names}
    if world.target.name == "cloud":
        return  # no client can log in to the stand-in
    world.target.admin.create_topics(["names"])
    for name, allowed in {**dict.fromkeys(names, True), "DATA ENGINEERS": False, "Équipe": False}.items():
        with clients.KafkaAdminClient(
            **clients.as_bearer(world.cluster.kafka, world.cluster.token("u", [name]))
        ) as client:
            assert ("names" in client.list_topics()) == allowed


def test_every_kind_of_rule_arrives(world):
    rules = [
        allow("", "Describe", type="cluster"),
        allow("app-", "Read", "Delete", type="group"),
        allow("*", "All", type="transactionalId"),
        deny("t", "Write", host="::1"),
    ]
    world.apply(group_acl("a", "g", *rules))
    assert world.grants() == {
        acl("Group:g", "kafka-cluster", "Describe", type="cluster"),
        acl("Group:g", "app-", "Read", type="group"),
        acl("Group:g", "app-", "Delete", type="group"),
        acl("Group:g", "*", "All", type="transactionalId"),
        acl("Group:g", "t", "Write", "deny", host="0:0:0:0:0:0:0:1"),
    }


BEFORE = [
    group_acl("trimmed", "a", allow("stays"), allow("goes")),
    group_acl("moved", "old", allow("t")),
    role("renamed", allow("r"), roleName="Old"),
    binding("dropped", "renamed", "Group:stays", "Group:goes", "User:goes"),
    binding("by-name", "Old", "Group:by-name", kind="BrokerRole"),
]
AFTER = [
    group_acl("trimmed", "a", allow("stays")),
    group_acl("moved", "new", allow("t")),
    role("renamed", allow("r"), roleName="New"),
    binding("dropped", "renamed", "Group:stays"),
]
REMAINING = [acl("Group:a", "stays"), acl("Group:new", "t"), acl("Group:stays", "r")]
WRITES = [
    ("create", "Group:new", "t"),
    ("delete", "Group:a", "goes"),
    ("delete", "Group:by-name", "r"),
    ("delete", "Group:goes", "r"),
    ("delete", "Group:old", "t"),
    ("delete", "User:goes", "r"),
]
# Where the broker has roles, the renamed one is filled and the old one is emptied.
WRITES_WITH_ROLES = [
    *(write for write in WRITES if write[2] != "r"),
    ("create", "RedpandaRole:New", "r"),
    ("create", "Group:stays", "New"),
    ("delete", "RedpandaRole:Old", "r"),
    *(("delete", member, "Old") for member in ("Group:stays", "Group:goes", "User:goes")),
]


def expect_the_edit(world, *more):
    writes = sorted([*(WRITES if world.target.name == "kafka" else WRITES_WITH_ROLES), *more])
    eventually(lambda: sorted(world.target.writes) == writes, lambda: f"{writes}, not {sorted(world.target.writes)}")
    world.expect(*REMAINING)


def test_an_edit_revokes_exactly_what_it_drops(world):
    world.apply(*BEFORE)
    world.target.writes.clear()
    world.apply(*reversed(AFTER))
    expect_the_edit(world)


def test_edits_and_deletes_made_while_the_operator_is_down_are_revoked(world):
    waiting, forced = group_acl("waiting", "w", allow("t")), group_acl("forced", "f", allow("t"))
    world.apply(*BEFORE, waiting, forced)
    world.submit(dangling := binding("dangling", "nothing", "Group:g"))  # it has a finalizer, but no entry
    world.wait(dangling, "RoleNotFound")
    world.target.writes.clear()
    with world.operator_down():
        world.submit(*AFTER)
        world.delete(waiting, wait=False)
        world.delete(dangling, wait=False)
        world.force_delete(forced)
        assert world.get(waiting)
    eventually(lambda: not (world.get(waiting) or world.get(dangling)), "the finalizers to go")
    expect_the_edit(world, ("delete", "Group:w", "t"), ("delete", "Group:f", "t"))


def test_a_first_start_deletes_nobody_elses_entries(world):
    foreign = {acl(f"{kind}:p{n}", f"t{n}") for n in range(100) for kind in ("User", "Group", "RedpandaRole")}
    # Each differs from the declared entry in one field alone.
    declared = acl("Group:g", "t-")
    near = {"operation": "All", "permission": "deny", "pattern": "literal", "host": "127.0.0.1", "name": "*"}
    foreign |= {declared._replace(**{field: value}) for field, value in near.items()}
    foreign |= {declared._replace(resource_type="group"), declared._replace(principal="User:g")}
    body = group_acl("a", "g", allow("t-"))
    world.delete(world.connection)
    with world.operator_down():
        world.kubectl("delete", "configmaps", "-n", "gbac-system", "--all")
        world.target.create(foreign)
        world.submit(world.connection, body)
    world.wait(body)
    assert world.grants() == foreign | {declared}
    status = world.wait(world.connection)
    assert status["entries"] == {"managed": 1, "foreign": len(foreign), "toCreate": 0, "toDelete": 0}
    assert "ledgerLostAt" not in status
    assert ("group-aware authorizer" in status["message"]) == (world.target.name == "kafka")
    world.delete(body)
    assert world.grants() == foreign


def test_an_entry_that_exists_is_adopted_without_a_write(world):
    world.target.create([acl("Group:g", "t")])
    world.wait_for_resyncs()
    world.apply(body := group_acl("a", "g", allow("t")))
    assert world.target.writes == []
    world.delete(body)
    assert world.grants() == set()


def test_adoption_does_not_trust_an_old_listing(world):
    world.target.create([acl("Group:g", "t")])
    world.wait_for_resyncs()  # the status of an edit does not wait for a listing
    assert world.connect(resyncInterval="1h")["entries"]["foreign"] == 1
    world.target.delete([acl("Group:g", "t")])
    listings = world.target.listings
    world.apply(group_acl("a", "g", allow("t")))
    assert world.grants() == {acl("Group:g", "t")}
    assert world.target.listings == listings


def test_a_shared_entry_stays_until_both_objects_are_gone(world):
    direct, bound = group_acl("a", "g", allow("t")), binding("b", "r", "Group:g")
    world.apply(direct, role("r", allow("t")), bound)
    world.delete(direct)
    assert world.grants() == {acl("Group:g", "t")}
    world.delete(bound)
    assert world.grants() == set()
    assert [write[0] for write in world.target.writes if write[1:] == ("Group:g", "t")] == ["create", "delete"]


def test_a_binding_may_come_before_its_role(world):
    early = binding("early", "late", "Group:g")
    assert "Warning: waiting for Role default/late" in world.cluster.apply(early).stderr
    status = world.wait(early, "RoleNotFound")
    assert ("Role default/late" in status["message"], status["flags"]) == (True, ["Reconciling"])
    world.apply(late := role("late", allow("t")))
    assert world.wait(early)["principal"] == "RedpandaRole:late"
    assert world.grants() == {acl("Group:g", "t")}
    world.delete(late)
    assert world.grants() == set()


def test_overlapping_writes_go_in_the_safe_order(world):
    world.apply(group_acl("a", "g", allow("t-a-"), deny("t-a-1-")))
    world.target.writes.clear()
    world.apply(group_acl("a", "g", allow("t-"), deny("t-a-1-x")))
    assert [(action, name) for action, _, name in world.target.writes] == [
        ("create", "t-a-1-x"),
        ("create", "t-"),
        ("delete", "t-a-"),
        ("delete", "t-a-1-"),
    ]


def test_drift_is_repaired_and_reported(world):
    world.apply(body := group_acl("a", "g", deny("t")))
    world.target.delete(world.grants(), wait=False)
    assert 'deny Group:g Read on topic "t"' in world.wait_for_event(body, "DriftDetected")
    world.expect(acl("Group:g", "t", permission="deny"))


def test_orphaned_entries_stay_and_become_foreign(world):
    bodies = [group_acl("a", "g", allow("t")), role("r", allow("r")), binding("b", "r", "Group:g")]
    world.apply(*(with_metadata(body, annotations=ORPHAN) for body in bodies))
    for body in bodies:
        world.delete(body)
    world.wait_for_resyncs()
    assert world.grants() == {acl("Group:g", "t"), acl("Group:g", "r")}
    assert [json.loads(text)["owners"] for text in world.ledger().values()] == [{}]


def test_an_invalid_object_grants_nothing_and_keeps_its_denies_across_a_restart(world):
    rules = allow("t-"), deny("t-1")
    world.apply(role("elder", roleName="Taken"), role("blocking", deny("t-1")), binding("c", "blocking", "Group:g"))
    world.apply(role("r", *rules), bound := binding("b", "r", "Group:h"))
    broken = [role("r", roleName="Taken"), binding("c", "Not Valid", "Group:g")]
    with world.webhook_off():
        world.submit(*broken)
    denies = {acl(f"Group:{group}", "t-1", permission="deny") for group in "gh"}
    world.expect(*denies)
    assert [world.wait(*case)["flags"] for case in zip(broken, ("RoleNameTaken", "InvalidSpec"), strict=True)] == [
        ["Stalled"]
    ] * 2
    world.wait(bound, "RoleStalled")
    world.cluster.operator.stop()
    world.cluster.start_operator()
    world.apply(other := group_acl("other", "o", allow("t")))
    assert world.grants() == denies | {acl("Group:o", "t")}
    for body in (other, *broken):
        world.delete(body)
    world.expect()


def test_status_and_finalizer_come_back_when_removed(world):
    world.apply(body := group_acl("a", "g", allow("t")))
    world.kubectl("patch", *ref(body), "--subresource=status", "--type=merge", "-p", '{"status": {"conditions": null}}')
    world.kubectl("patch", *ref(body), "--type=merge", "-p", '{"metadata": {"finalizers": null}}')
    assert world.wait(body)["message"] == "The broker has this object's 1 ACL"
    eventually(lambda: world.get(body)["metadata"].get("finalizers") == ["gbac.dev/revoke"], "the finalizer")


def test_an_idle_or_restarted_operator_writes_nothing(world):
    waiting = binding("waiting", "absent", "Group:g")
    world.apply(*BEFORE)
    world.submit(waiting)
    world.wait_for_event(waiting, "RoleNotFound")
    world.wait_for_resyncs()
    before = world.api_writes(), list(world.target.writes)
    world.wait_for_resyncs()
    world.cluster.stop_operator()
    world.cluster.start_operator()
    world.wait_for_resyncs()
    assert (world.api_writes(), world.target.writes) == before
    world.apply(group_acl("new", "g", allow("t")))
    assert world.api_writes() > before[0]
