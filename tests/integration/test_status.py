"""`gbac status`. Each thing that it can report is caused here on the real servers."""

import contextlib

import pytest

from gbac.cli.status import objects
from gbac.controller.kube.client import crd_path
from tests.integration.command import gbac
from tests.integration.targets import CloudTarget
from tests.integration.world import ref
from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, role, with_metadata
from tests.testbed.cluster import NAMESPACE, secret
from tests.testbed.processes import eventually

GRANT = group_acl("grant", "g", allow("status-orders"))


def status(world, *flags):
    """The answer, with the problems and the warnings each as messages by code and object."""
    done = gbac(world.cluster, "status", *flags)
    for level in ("problems", "warnings"):
        setattr(done, level, {(one["code"], one["object"]): one["message"] for one in done.answer[level]})
    assert done.status == 2 or done.status == bool(done.problems)
    return done


def not_checked(done):
    return " ".join(f"{about}: {why}" for (code, about), why in done.warnings.items() if code == "NotChecked")


def test_it_reports_objects_by_reason_failing_checks_and_unmanaged_acls(world):
    world.apply(GRANT)
    healthy = status(world)
    assert (healthy.problems, healthy.answer["complete"]) == ({}, True)
    assert {"an operator leads", "the webhook answers", "1 object, all Ready"} < set(healthy.answer["ok"])

    world.target.create([acl("Group:h", "t")])
    failing = check("h-stays-out", ["h"], "t", "denied")
    unready = {
        "RoleNotFound": [binding("lonely", "absent", "Group:g")],
        "ConnectionNotFound": [group_acl("astray", "g", allow("t"), connection="other")],
        "CheckFailed": [assertion("firm", failing), assertion("soft", failing, enforcement="Warn")],
    }
    for reason, bodies in unready.items():
        world.submit(*bodies)
        for body in bodies:
            world.wait(body, reason)
    eventually(lambda: world.get(world.connection)["status"]["entries"]["foreign"], "the unmanaged ACL")
    done = status(world)
    assert done.problems.keys() == {
        ("RoleNotFound", "RoleBinding default/lonely"),
        ("ConnectionNotFound", "GroupACL default/astray"),
        ("CheckFailed", "AccessAssertion default/firm"),
    }
    assert '"h-stays-out" fails' in done.warnings["CheckFailed", "AccessAssertion default/soft"]
    assert "gbac plan" in done.warnings["Unmanaged", "ClusterConnection default"]
    assert not status(world, "-n", "kube-public").problems
    misspelt = gbac(world.cluster, "status", "-n", "kube-pubilc")
    assert (misspelt.status, "has no namespace kube-pubilc" in misspelt.err) == (2, True)


def test_it_reports_a_connection_that_observes_has_moved_fails_or_is_absent(world):
    connection = "ClusterConnection default"
    world.apply(GRANT)
    with contextlib.closing(CloudTarget()) as cloud:
        world.submit(secret("cloud", **cloud.secrets["cloud"]))
        world.submit(moved := world.connection | {"spec": {"cloud": cloud.spec, "mode": "Observe"}})
        world.wait(moved, "Observing")
        world.wait(GRANT, "Observing")
        done = status(world, "--broker")
    assert not done.problems and done.answer["complete"]
    assert {("Observing", connection), ("Observing", "GroupACL default/grant")} < done.warnings.keys()
    assert "still has 1 of its ACLs" in done.warnings["LeftBehind", connection]

    world.connect("BrokerUnreachable", kafka=world.target.spec | {"brokers": ["127.0.0.1:1"]})
    done = status(world, "--broker")
    assert "check that the broker is up" in done.problems["BrokerUnreachable", connection]
    assert "cannot be read from here" in not_checked(done)

    world.delete(world.connection)
    assert ("NoConnection", "ClusterConnection") in status(world).problems


def test_with_the_operator_gone_it_does_not_believe_what_the_objects_say(world, monkeypatch):
    leaving, edited = group_acl("leaving", "g", allow("a")), group_acl("edited", "g", allow("b"))
    world.apply(GRANT, leaving, edited)
    world.cluster.stop_operator()
    try:
        done = status(world)
        assert done.problems.keys() == {("NoLeader", "the operator"), ("WebhookDown", "the webhook")}
        with world.webhook_off():
            world.submit(group_acl("edited", "g", allow("c")))
            world.kubectl("patch", *ref(GRANT), "--type=merge", "-p", 'spec: {expiresAt: "2020-01-01T00:00:00Z"}')
            world.delete(leaving, wait=False)
            monkeypatch.setattr(objects, "LATE_SECONDS", 0)
            assert status(world).problems.keys() == {
                ("NoLeader", "the operator"),
                ("WebhookMissing", "the webhook"),
                ("NotJudged", "GroupACL default/edited"),
                ("ExpiryLate", "GroupACL default/grant"),
                ("RevocationLate", "GroupACL default/leaving"),
            }
    finally:
        world.cluster.start_operator()
    eventually(lambda: not status(world).problems, "all to be well again")


def test_it_reports_a_crd_that_is_old_or_missing_and_the_connections_notice(world):
    path, about = crd_path("UserACL"), "CRD useracls.gbac.dev"
    crd = world.cluster.read(path)
    metadata = {name: crd["metadata"].get(name, {}) for name in ("name", "labels", "annotations")}
    try:
        field = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/user"
        world.kubectl("patch", "crd", "useracls.gbac.dev", "--type=json", "-p", f"[{{op: remove, path: {field}}}]")
        assert "spec.user" in status(world).warnings["CrdOutdated", about]
        world.kubectl("delete", "crd", "useracls.gbac.dev")
        eventually(lambda: "CrdMissing" in str(world.get(world.connection)["status"]), "the notice")
        done = status(world)
        assert "gbac crds" in done.problems["CrdMissing", about]
        assert ("CrdMissing", "ClusterConnection default") in done.warnings
    finally:
        restored = {name: crd[name] for name in ("apiVersion", "kind", "spec")} | {"metadata": metadata}
        world.cluster.call("DELETE", path)
        eventually(lambda: world.cluster.call("POST", path.rpartition("/")[0], restored).ok, "the CRD")
        world.kubectl("wait", "--for=condition=Established", "crd/useracls.gbac.dev")
        eventually(lambda: "CrdMissing" not in str(world.get(world.connection)["status"]), "the notice to go")


def test_the_broker_shows_rules_that_match_no_topic_and_acls_that_are_gone(world):
    world.target.admin.create_topics(["status-orders", "status-refunds-eu"])
    world.connect(resyncInterval="1h")
    typos = role("typos", allow("status-ordres"), deny("status-refnuds-"), allow("status-refunds-"), allow("*"))
    world.apply(GRANT, typos)
    world.target.delete([acl("Group:g", "status-orders")])
    done = status(world, "--broker")
    assert done.problems.keys() == {("MissingOnBroker", "GroupACL default/grant")}
    assert [one["message"] for one in done.answer["warnings"] if one["code"] == "NoSuchTopic"] == [
        'its rule on topic "status-ordres" matches no topic; the nearest is "status-orders"',
        'its rule on topic prefix "status-refnuds-" matches no topic; the nearest is "status-refunds-eu"',
    ]

    alter = acl("User:visitor", "kafka-cluster", "Alter", type="cluster")
    world.target.create([alter, acl("User:visitor", "status-ordres", "Describe")])
    world.submit(secret("broker-admin", username="visitor", password=world.cluster.kafka.password))
    done = status(world, "--broker")
    assert "the topics of 3 rules" in not_checked(done)
    assert [one["code"] for one in done.answer["warnings"]].count("NoSuchTopic") == 1


@pytest.mark.targets("redpanda")
def test_the_broker_shows_shadowing_and_what_cannot_be_read_there(world):
    world.apply(GRANT)
    world.target.state.config["enable_shadow_linking"] = True
    eventually(lambda: "ShadowingOn" in str(world.wait(world.connection).get("notices")), "the notice")
    assert "never deletes" in status(world, "--broker").warnings["ShadowingOn", "ClusterConnection default"]
    assert "never deletes" in gbac(world.cluster, "who-can", "read", "topic/t", "--broker").err

    assert gbac(world.cluster, "plan", "--fail-on-unmanaged").status == 0
    world.target.registry.close()
    partly = gbac(world.cluster, "plan", "--fail-on-unmanaged")
    assert (partly.status, "no telling" in partly.err) == (2, True)

    world.target.state.authorization = "someone else's"
    done = status(world, "--broker")
    for part in ("roles", "registry", "the settings"):
        assert ("NotChecked", f"{part} on the broker of ClusterConnection default") in done.warnings
    assert "MissingOnBroker" not in str(done.problems)


def test_the_broker_of_an_invalid_connection_is_not_checked(world):
    with world.webhook_off():
        world.connect("InvalidSpec", oidc={"groupClaimPath": "groups"})
    done = status(world, "--broker")
    assert "spec.oidc.groupClaimPath" in done.problems["InvalidSpec", "ClusterConnection default"]
    assert "correct it first" in not_checked(done)


def test_where_it_lacks_the_right_to_look_it_says_so(world):
    world.apply(with_metadata(GRANT, namespace="kube-public"))
    world.kubectl("create", "clusterrolebinding", "status", "--clusterrole=gbac-reader", "--user=reader")
    world.kubectl("-n", "kube-public", "create", "rolebinding", "status", "--clusterrole=gbac-author", "--user=author")
    try:
        author = eventually(lambda: (it := status(world, "--as=author", "-n", "kube-public")).status == 0 and it)
        assert {"the webhook answers", "1 object, all Ready"} < set(author.answer["ok"])
        assert f"get leases in {NAMESPACE}" in not_checked(author) and "every ClusterConnection" in not_checked(author)

        reader = status(world, "--as=reader", "--broker")
        assert (reader.status, reader.answer["complete"]) == (0, False)
        for right in ("get customresourcedefinitions", "create groupacls", "get secrets"):
            assert f"ask for the right to {right}" in not_checked(reader)

        stranger = status(world, "--as=stranger")
        assert (stranger.status, stranger.problems, "with -n" in not_checked(stranger)) == (2, {}, True)
    finally:
        world.kubectl("delete", "clusterrolebinding", "status")
        world.kubectl("-n", "kube-public", "delete", "rolebinding", "status")
