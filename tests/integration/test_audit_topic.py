"""Reading the audit topic as Redpanda serves it: compressed, or not at all."""

import contextlib
import uuid

import pytest
import yaml
from kafka import KafkaProducer
from kafka.protocol.consumer import FetchResponse
from kafka.protocol.metadata import MetadataResponse
from kafka.protocol.sasl import SaslAuthenticateResponse

from gbac.audit.events import TOPIC
from gbac.brokers import topic_reader
from gbac.resources.connection import KafkaTarget
from tests.integration.command import gbac
from tests.integration.test_contract import as_bytes
from tests.testbed import clients
from tests.testbed.cluster import secret
from tests.testbed.processes import eventually


def test_batches_that_the_broker_compressed_with_zstd_are_read(cluster, target):
    topic, sent = f"zstd-{uuid.uuid4()}", [b"a" * 1000, b"b" * 2**19]
    settings = {"num_partitions": 1, "replication_factor": 1, "configs": {"compression.type": "zstd"}}
    target.admin.client.create_topics({topic: settings})
    with contextlib.closing(KafkaProducer(**clients.as_admin(cluster.kafka), enable_idempotence=False)) as producer:
        for value in sent:
            producer.send(topic, value).get(timeout=30)
    read = topic_reader.values(KafkaTarget.model_validate(target.spec), as_bytes(target.secrets), topic)
    assert [value for _, _, value in read] == sent


def unlicensed(fetch):
    for partition in (partition for topic in fetch.responses for partition in topic.partitions):
        partition.error_code = -1


def queue_full(answer):
    answer.error_code = 8


@pytest.mark.parametrize(
    ("kind", "edit", "cause"),
    [
        (FetchResponse, unlicensed, "Enterprise license"),
        (FetchResponse, queue_full, "audit queue is full"),
        (SaslAuthenticateResponse, queue_full, "audit queue is full"),
    ],
)
def test_a_lapsed_license_and_a_full_audit_queue_are_named(cluster, target, tmp_path, kind, edit, cause):
    def lead_to_the_proxy(metadata):
        metadata.brokers[0].port = int(target.proxy.address.rpartition(":")[2])

    documents = cluster.connection(kafka=target.spec), secret("broker-admin", **target.secrets["broker-admin"])
    (file := tmp_path / "connection.yaml").write_text(yaml.dump_all(documents))
    eventually(lambda: TOPIC in target.admin.client.list_topics(), "the audit topic")
    target.proxy.edits = {MetadataResponse: lead_to_the_proxy, kind: edit}

    def refusal():  # nothing is fetched from a log that is still empty
        return (done := gbac(cluster, "audit", "who", "cluster", "--connection-file", file)).status == 2 and done.err

    said = eventually(refusal, "the command to fail")
    assert cause in said
    assert not [advice for advice in ("try again", "check the Secret", "save what") if advice in said]
