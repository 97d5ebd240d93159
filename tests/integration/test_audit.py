"""`gbac audit` on the log that the testbed's Kafka writes about real clients."""

import contextlib
import uuid

import yaml
from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from gbac.brokers import topic_reader
from gbac.resources.connection import KafkaTarget
from tests.integration.command import gbac
from tests.manifests import allow, deny, group_acl
from tests.testbed import clients
from tests.testbed.cluster import secret
from tests.testbed.demo import from_now
from tests.testbed.processes import eventually

TOPICS = ["audited-a", "audited-b", "audited-c"]
POLICY = [group_acl("web", "web", allow("audited-")), group_acl("temps", "temps", deny("audited-", "All"))]


def test_real_traffic_is_read_replayed_and_merged(world, tmp_path):
    cluster, since = world.cluster, f"--since={from_now(0)}"
    ann, tom = (f"{name}-{uuid.uuid4()}" for name in ("ann", "tom"))
    world.target.admin.create_topics(TOPICS)
    clients.produce(clients.as_admin(cluster.kafka), TOPICS[0], "hello")
    world.apply(*POLICY)

    def bearer(user, *groups):
        return clients.as_bearer(cluster.kafka, cluster.token(user, groups))

    assert not clients.is_authorized(clients.produce, bearer(tom, "web", "temps"), TOPICS[0], "x")
    with contextlib.closing(KafkaConsumer(**bearer(ann, "web", "staff"), auto_offset_reset="earliest")) as consumer:
        consumer.assign([TopicPartition(topic, 0) for topic in TOPICS])
        eventually(lambda: consumer.poll(200), "a record")

    def reads():
        uses = gbac(cluster, "audit", "who", "topic/audited-*", since).answer["uses"]
        return [use for use in uses if (use["user"], use["operation"]) == (ann, "Read")]

    found = eventually(reads, "the fetch to be logged")
    assert all(use["groups"] == ["web", "staff"] and not use["groupsGuessed"] for use in found)
    assert any(use["mayHideOtherNames"] for use in found)
    refusals = gbac(cluster, "audit", "denied", since).answer
    assert [it["user"] for it in refusals["maybeProbes"] if "deny Group:temps" in it["reason"]] == [tom]
    same = gbac(cluster, "audit", "replay", since)
    assert (same.status, same.answer["undecided"], same.answer["replayed"] > 0, same.answer["log"]["skipped"]) == (
        0,
        [],
        True,
        0,
    )

    # The broker still has the ACL that this change removes, and that must not hide the break.
    (change := tmp_path / "change.yaml").write_text(yaml.dump(POLICY[1]))
    login = secret("broker-admin", username="admin", password=cluster.kafka.password)
    (reach := tmp_path / "connection.yaml").write_text(yaml.dump_all([cluster.connection(), login]))
    broken = gbac(cluster, "audit", "replay", since, "-f", change, "--connection-file", reach)
    assert (broken.status, {it["user"] for it in broken.answer["differences"]}) == (1, {ann})

    login["stringData"]["username"] = "visitor"
    reach.write_text(yaml.dump_all([cluster.connection(), login]))
    refused = gbac(cluster, "audit", "who", "cluster", "--connection-file", reach)
    assert (refused.status, "allow it Read on that topic" in refused.err) == (2, True)


def test_a_consumer_that_joined_before_the_log_uses_its_group_in_heartbeats(world):
    cluster, topic, user = world.cluster, "steady", f"ida-{uuid.uuid4()}"
    world.target.admin.create_topics([topic])
    world.apply(group_acl("steady", "steady", allow(topic), allow("steady", type="group")))
    login = clients.as_bearer(cluster.kafka, cluster.token(user, ["steady"]))
    options = {"group_id": "steady", "enable_auto_commit": False, "heartbeat_interval_ms": 200}
    with contextlib.closing(KafkaConsumer(topic, **login, **options)) as consumer:
        eventually(lambda: consumer.poll(200) or consumer.assignment(), "the consumer to join")
        since = f"--since={from_now(2)}"

        def calls():
            consumer.poll(200)
            return [use["calls"] for use in gbac(cluster, "audit", "who", "group/steady", since).answer["uses"]]

        assert eventually(calls, "a heartbeat to be logged") == [["heartbeat"]]
        rules = gbac(cluster, "audit", "unused", since).answer["rules"]
    assert [it["verdict"] for it in rules if (it["resourceType"], it["name"]) == ("group", "steady")] == ["used"]


def test_a_topic_is_read_past_one_fetch_and_only_to_its_present_end(cluster, target, monkeypatch):
    monkeypatch.setattr(topic_reader, "_FETCH_BYTES", 500)
    topic, sent = f"read-whole-{uuid.uuid4()}", [str(number).encode() for number in range(300)]
    target.admin.client.create_topics({topic: {"num_partitions": 3, "replication_factor": 1}})
    options = {"enable_idempotence": False, "batch_size": 200, "compression_type": "gzip"}
    with contextlib.closing(KafkaProducer(**clients.as_admin(cluster.kafka), **options)) as producer:

        def send(values):
            for done in [producer.send(topic, value, partition=int(value) % 3) for value in values]:
                done.get(timeout=30)

        send(sent)
        spec = KafkaTarget.model_validate(cluster.connection()["spec"]["kafka"])
        secrets = {"broker-admin": {"username": b"admin", "password": cluster.kafka.password.encode()}}
        reading = topic_reader.values(spec, secrets, topic)
        first = next(reading)
        send([b"300", b"301", b"302"])
        assert sorted(value for _, _, value in [first, *reading]) == sorted(sent)
