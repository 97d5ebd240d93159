"""`gbac import` of the manifests of Redpanda's operator and of Strimzi."""

import pytest
import yaml

from gbac.policy.entries import BrokerRole, Member
from tests.manifests import (
    acl,
    allow,
    deny,
    group_acl,
    with_metadata,
)
from tests.unit.cli.files import entries_of, save


def official(kind, name, *rules, cluster="prod", **spec):
    spec |= {"cluster": {"clusterRef": {"name": cluster}}}
    spec |= {"authorization": {"acls": [{"type": "allow"} | rule for rule in rules]}} if rules else {}
    metadata = {"name": name, "namespace": "data"}
    return {"apiVersion": "cluster.redpanda.com/v1alpha2", "kind": kind, "metadata": metadata, "spec": spec}


def test_groups_and_roles_of_redpandas_operator_are_imported_without_their_secrets(gbac):
    files = save(
        official("Group", "sales", allow("shop-"), deny("", "Alter", type="cluster")),
        official("Group", "sales", allow("*"), cluster="dev"),
        official("RedpandaRole", "readers", principals=["Group:sales", "ann"]),
        official("RedpandaRole", "own", allow("t"), internal=True),
        official("User", "etl", allow("t"), authentication={"password": {"value": "hunter2"}}),
        official("Topic", "t"),
        with_metadata(official("Group", "gone", allow("t")), deletionTimestamp="2026-01-01T00:00:00Z"),
    )
    assert '"data/dev", "data/prod"; choose one with --cluster' in gbac("import", *files).err
    done = gbac("import", *files, "--cluster", "data/prod")
    bodies, readers = list(yaml.safe_load_all(done.out)), "RedpandaRole:readers"
    assert entries_of(bodies) == {
        acl("Group:sales", "shop-"),
        acl("Group:sales", "kafka-cluster", "Alter", "deny", "cluster"),
        BrokerRole(readers),
        Member(readers, "Group:sales"),
        Member(readers, "User:ann"),
    }
    assert {body["metadata"]["namespace"] for body in bodies} == {"data"}
    for words in ("allow User:etl Read", "role RedpandaRole:__own", "readers leaves its ACLs to others", '"Topic"'):
        assert words in done.err
    assert "Group:gone is being deleted" in done.err
    assert "hunter2" not in done.out + done.err


@pytest.mark.parametrize(
    ("bodies", "remedy"),
    [
        ([official("Group", "g", allow("t", "read"))], "spec.authorization.acls[0].operations[0]: unknown value"),
        ([official("Group", "g", allow("t", hosts="::1"))], "acls[0].hosts: unknown field"),
        ([official("Gruop", "g", deny("t"))], "did you mean Group?"),
        ([official("Group", "g", deny("t")) | {"apiVersion": "v1alpha2"}], "apiVersion: write"),
        ([official("Group", "g", allow("t"))] * 2, "is also declared at in.yaml:"),
        ([group_acl("g", "g")], "has no Group or RedpandaRole"),
    ],
)
def test_a_faulty_manifest_imports_nothing(gbac, bodies, remedy):
    done = gbac("import", *save(*bodies))
    assert (done.status, done.out, done.err.startswith("error: in.yaml"), remedy in done.err) == (2, "", True, True)


def strimzi(name, login, *rules, cluster="main"):
    spec = {"authorization": {"type": "simple", "acls": list(rules)}, "quotas": {"producerByteRate": 1}}
    metadata = {"name": name, "labels": {"strimzi.io/cluster": cluster}}
    spec |= {"authentication": {"type": login}} if login else {}
    return {"apiVersion": "kafka.strimzi.io/v1beta2", "kind": "KafkaUser", "metadata": metadata, "spec": spec}


def test_a_kafka_user_is_imported_under_the_name_that_it_logs_in_with(gbac):
    prefix = {"resource": {"type": "topic", "name": "t-", "patternType": "prefix"}, "operation": "Write"}
    files = save(
        strimzi("a", "tls", prefix, deny("", "Alter", "Create", type="cluster", host="10.0.0.7")),
        strimzi("b", "tls-external", allow("t")),
        strimzi("c", "scram-sha-512", allow("*", type="transactionalId") | {"operations": ["All"]}),
        strimzi("d", None, allow("t")),
        strimzi("d", None, allow("u"), cluster="other"),
    )
    words = "import", *files, "--cluster", "default/main"
    assert entries_of(yaml.safe_load_all(gbac(*words, "--users").out)) == {
        acl("User:CN=a", "t-", "Write"),
        *(acl("User:CN=a", "kafka-cluster", it, "deny", "cluster", "10.0.0.7") for it in ("Alter", "Create")),
        acl("User:CN=b", "t"),
        acl("User:c", "*", "All", type="transactionalId"),
        acl("User:d", "t"),
    }
    assert (gbac(*words).status, "pass --users" in gbac(*words).err) == (1, True)


@pytest.mark.parametrize(
    ("body", "remedy"),
    [
        (strimzi("a", "tls", allow("t", operation="Read")), "exactly one of them"),
        (strimzi("a", "tls", {"resource": {"type": "cluster"}}), "exactly one of them"),
        (strimzi("a", "tls", allow("t-")), "did you mean prefix?"),
        (strimzi("a", "tsl", allow("t")), "authentication.type: unknown value"),
        (strimzi("a", "tls", deny("t")) | {"kind": "KafkaUsers"}, "did you mean KafkaUser?"),
        (strimzi("a", "tls", deny("t")) | {"apiVersion": "strimzi.io/v1"}, "write kafka.strimzi.io/"),
    ],
)
def test_a_faulty_kafka_user_imports_nothing(gbac, body, remedy):
    done = gbac("import", "--users", *save(body))
    assert (done.status, done.out, remedy in done.err) == (2, "", True)


def test_a_user_and_the_older_role_kind_of_redpandas_operator_are_imported(gbac):
    files = save(official("User", "etl", allow("t")), official("Role", "old", allow("u"), principals=["User:etl"]))
    old = "RedpandaRole:old"
    expected = {acl("User:etl", "t"), acl(old, "u"), BrokerRole(old), Member(old, "User:etl")}
    assert entries_of(yaml.safe_load_all(gbac("import", "--users", *files).out)) == expected
