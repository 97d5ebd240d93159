"""Large policies: the last word stays true past the size of the evaluator's index, and no neighbour has to wait."""

import time

from tests.integration.replicas import LEASE
from tests.manifests import acl, allow, assertion, binding, check, group_acl, role, with_metadata
from tests.testbed import clients
from tests.testbed.processes import eventually

MANY = group_acl("many", "bulk", *(allow(f"t{number:03}") for number in range(300)))


def test_a_check_sees_the_neighbour_of_a_grant_that_was_deleted(world):
    world.target.admin.create_topics(["m-pii"])
    world.apply(MANY, old := group_acl("old", "x", allow("m-old")), group_acl("pii", "temps", allow("m-pii")))
    world.delete(old)
    world.submit(guard := assertion("guard", check("out", ["temps"], "m-", "denied")))
    assert '"m-pii"' in world.wait(guard, "CheckFailed")["message"]
    login = clients.as_bearer(world.cluster.kafka, world.cluster.token("u", ["temps"]))
    with clients.KafkaAdminClient(**login) as client:
        assert "m-pii" in client.list_topics()


def test_a_deletion_that_this_replica_did_not_admit_is_revoked_after_a_restart(world):
    world.apply(MANY, last := group_acl("last", "g", allow("zz-")))
    world.cluster.stop_operator()
    world.cluster.start_operator()
    with world.webhook_off():
        world.delete(last)
    world.wait_for_event(last, "Revoked")
    assert acl("Group:g", "zz-") not in world.grants()


def test_a_binding_over_the_limit_of_copies_and_one_just_under_it_keep_no_expiry_waiting(world):
    def bind(name, groups):
        body = binding(name, "wide", *(f"Group:{name}-{number}" for number in range(groups)))
        world.submit(body)
        return body

    def expire(name):
        now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        world.submit(neighbour(name, expiresAt=now))
        world.wait(neighbour(name), "Expired")

    def neighbour(name, **more):
        return with_metadata(group_acl(name, name, allow("t"), **more), namespace="kube-public")

    def lease():
        return {key: value for key, value in world.cluster.read(LEASE)["spec"].items() if key != "renewTime"}

    world.apply(neighbour("one"), neighbour("two"))
    world.apply(role("wide", *(allow(f"t{number}", "Read", "Write", "Describe") for number in range(200))))
    writes, held = world.target.writes, lease()
    with world.webhook_off():
        writes.clear()
        over = bind("over", 1000)
        expire("one")
        world.wait(over, "TooLarge")
        assert writes == [("delete", "Group:one", "t")]

        writes.clear()
        bind("under", groups := 83)  # 49,800 copies
        eventually(lambda: writes, "the first copies", seconds=60)
        expire("two")
        assert writes.index(("delete", "Group:two", "t")) < groups * 600 / 2
        assert lease() == held
        world.delete(world.connection)  # so that the copies need be neither finished nor revoked
