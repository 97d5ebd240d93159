"""Answers from the kube context: as whom they are read, and what they say while no operator runs."""

import json
import os
import time

import yaml

from gbac.text import timestamp
from tests.integration.command import gbac
from tests.manifests import allow, binding, group_acl, role
from tests.testbed.cluster import NAMESPACE
from tests.testbed.processes import eventually

QUESTION = "can-i", "read", "topic/t", "--group", "g"


def test_gbac_reads_the_cluster_as_whom_kubectl_does(world, tmp_path):
    cluster = world.cluster
    world.apply(group_acl("a", "g", allow("t")))
    world.kubectl("create", "clusterrolebinding", "readers", "--clusterrole=gbac-reader", "--group=auditors")

    def kubeconfig(name, fields):
        config = yaml.safe_load((cluster.folder / "kubeconfig").read_text())
        config["users"] = [{"name": name, "user": config["users"][0]["user"] | fields}]
        config["contexts"] = [{"name": name, "context": {"cluster": "testbed", "user": name}}]
        (path := tmp_path / name).write_text(yaml.safe_dump(config | {"current-context": name}))
        return str(path)

    try:
        stranger = kubeconfig("stranger", {"as": "ann"})
        auditor = kubeconfig("auditor", {"as": "ann", "as-groups": ["x", "auditors"], "as-user-extra": {"a/b": ["c"]}})
        eventually(lambda: gbac(cluster, *QUESTION, "--kubeconfig", auditor).status == 0, "the binding")
        assert gbac(cluster, *QUESTION, "--kubeconfig", auditor).answer["warnings"] == []
        for flags in (
            ["--kubeconfig", stranger],
            ["--kubeconfig", stranger + os.pathsep + auditor],
            ["--kubeconfig", auditor, "--as-group", "x"],
            ["--as", "ann"],
        ):
            done = gbac(cluster, *QUESTION, *flags)
            assert (done.status, 'User "ann" cannot list' in done.err) == (2, True), flags
        assert gbac(cluster, *QUESTION, "--as", "ann", "--as-group", "auditors", "--as-group", "x").status == 0
        assert "--user" in gbac(cluster, *QUESTION[:3], "--as", "ann", "--as-group", "auditors").err
        assert "add --as" in gbac(cluster, *QUESTION, "--as-group", "auditors").err
        for command in ("import", "plan"):
            assert 'User "ann" cannot' in gbac(cluster, command, "--as", "ann").err
    finally:
        world.kubectl("delete", "clusterrolebinding", "readers")


def test_with_the_operator_down_an_answer_names_the_access_that_may_not_be_gone(world):
    def warnings(*flags):
        return gbac(world.cluster, *QUESTION, *flags).answer["warnings"]

    def named(found):
        return {name for name in ("confirmed", "visit", "shift", "leaving") if f"default/{name} " in str(found)}

    confirmed = group_acl("confirmed", "g", allow("old"), expiresAt="2020-01-01T00:00:00Z")
    ending = [group_acl("visit", "g", allow("t")), binding("shift", "r", "Group:g")]
    leaving = group_acl("leaving", "g", allow("u"))
    world.apply(confirmed, role("r", allow("t")), *ending, leaving)
    assert warnings() == []
    with world.operator_down():
        end = {"expiresAt": timestamp(time.time() - 1)}
        world.submit(*(body | {"spec": body["spec"] | end} for body in ending))
        world.delete(leaving, wait=False)
        # This spares the wait for the dead leader's Lease to run out.
        renewed = json.dumps({"spec": {"renewTime": "2020-01-01T00:00:00.000000Z"}})
        world.kubectl("patch", "lease", "gbac-operator", "-n", NAMESPACE, "--type=merge", "-p", renewed)
        for flags in ((), ("--broker",), ("--at", "2999-01-01T00:00:00Z")):
            found = warnings(*flags)
            assert (named(found), "no operator leads" in str(found)) == ({"visit", "shift", "leaving"}, True), flags
    eventually(lambda: warnings() == [], warnings, seconds=60)
