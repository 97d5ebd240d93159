"""A Kafka that lets anyone use a resource that no ACL matches. Nothing here connects to a broker."""

import pytest

from gbac.resources.connection import ClusterConnection, KafkaTarget

MSK = "b-1.demo.abc123.c2.kafka.eu-west-1.amazonaws.com:9096"


@pytest.mark.parametrize(
    ("address", "declared", "expected"),
    [
        (MSK, None, True),
        (MSK.upper(), None, True),
        ("b-1-public.demo.abc123.c2.kafka.cn-north-1.amazonaws.com.cn:9196", None, True),
        (MSK, False, False),
        ("127.0.0.1:1", True, True),
        ("127.0.0.1:1", None, False),
        ("kafka.elb.eu-west-1.amazonaws.com:9092", None, False),
        ("b-1.kafka.eu-west-1.amazonaws.com.example:9092", None, False),
    ],
)
def test_the_declared_default_beats_what_the_address_suggests(address, declared, expected):
    target = {"brokers": ["127.0.0.1:2", address], "allowEveryoneIfNoAclFound": declared}
    assert ClusterConnection.model_validate({"kafka": target}).open_by_default is expected


def test_a_connection_can_still_be_built_from_a_plain_target():
    spec = ClusterConnection(kafka=KafkaTarget(brokers=["127.0.0.1:1"], allowPlainHttp=True))
    assert (spec.kafka.brokers, spec.kafka.allow_plain_http, spec.open_by_default) == (["127.0.0.1:1"], True, False)
