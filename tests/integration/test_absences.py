"""Objects that are gone, or seem to be, or go back in time, though nobody deleted or edited them."""

import contextlib
import re

from tests.integration.api_proxy import ApiProxy
from tests.integration.world import ref
from tests.manifests import acl, allow, deny, group_acl
from tests.testbed.processes import eventually

BODIES = group_acl("a", "a", allow("t")), group_acl("b", "b", deny("t"))
ENTRIES = {acl("Group:a", "t"), acl("Group:b", "t", permission="deny")}


def test_a_listing_that_is_empty_by_fault_revokes_nothing(world):
    world.apply(*BODIES)
    world.target.writes.clear()
    operator = world.cluster.operator
    with world.webhook_off(), contextlib.closing(ApiProxy(world.cluster)) as proxy:
        operator.stop()
        proxy.emptied = "groupacls"
        try:
            operator.launch(proxy.url)
            world.wait_for_resyncs(4)
            assert "left GroupACL default/a out of a listing" in operator.log.read_text()
            world.delete(BODIES[0])
            assert world.target.writes == [("delete", "Group:a", "t")]
        finally:
            operator.stop()
            world.cluster.start_operator()


def test_deleting_a_crd_revokes_nothing_until_someone_says_so(world):
    world.apply(*BODIES)
    crd = world.cluster.call("GET", "/apis/apiextensions.k8s.io/v1/customresourcedefinitions/groupacls.gbac.dev").json()
    kept = {name: crd["metadata"].get(name, {}) for name in ("name", "labels", "annotations")}
    try:
        world.kubectl("delete", "crd", "groupacls.gbac.dev", "--timeout=60s")
        assert "Nothing was revoked yet" in world.wait_for_event(BODIES[0], "RevocationDeferred")
        assert world.grants() == ENTRIES
    finally:
        world.cluster.operator.stop()
        world.cluster.apply({name: crd[name] for name in ("apiVersion", "kind", "spec")} | {"metadata": kept})
        world.kubectl("wait", "--for=condition=Established", "crd/groupacls.gbac.dev")
        world.cluster.start_operator()
    world.wait(world.connection, "ObjectsLost")
    world.submit(BODIES[1])
    message = eventually(
        lambda: re.search(r"1 object .*/a\. .* (\S+=\w+)", world.wait(world.connection, "ObjectsLost")["message"])
    )
    world.wait(BODIES[1])
    assert world.grants() == ENTRIES
    world.kubectl("annotate", *ref(world.connection), message[1])
    world.expect(acl("Group:b", "t", permission="deny"))


def test_a_running_operator_follows_the_objects_after_etcd_is_restored(world, tmp_path):
    def reading(*topics):
        return group_acl("a", "g", *map(allow, topics))

    cluster, leader = world.cluster, world.cluster.operator.process
    world.apply(reading("kept", "dropped"))
    with world.webhook_off():
        cluster.back_up_etcd(tmp_path / "backup")
        for number in range(200):  # so that it takes the restored cluster longer than this test to reach these versions
            labels = {"metadata": {"labels": {"count": str(number)}}}
            cluster.call("PATCH", "/api/v1/namespaces/default", labels).raise_for_status()
        world.apply(reading("kept"))
        with cluster.operator.frozen():  # or it might see the first generation come back
            cluster.restore_etcd(tmp_path / "backup")
            assert world.get(reading())["metadata"]["generation"] == 1
            world.submit(reading("dropped", "new"))
    assert world.wait(reading(), "InSync")["observedGeneration"] == 2
    assert world.grants() == {acl("Group:g", "dropped"), acl("Group:g", "new")}

    world.connect(resyncInterval="1h")  # from here on only a watch can bring news
    for topic in ("one", "two"):
        world.submit(reading(topic))
        world.expect(acl("Group:g", topic))
    assert cluster.operator.process == leader
