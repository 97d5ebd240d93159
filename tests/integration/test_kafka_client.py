"""Our client of the Kafka protocol, against a real broker and against what Redpanda does differently."""

# ruff: noqa: F811
import asyncio
import socket
import threading
import time

import pytest

from gbac.brokers.base import BrokerError
from gbac.sync.filters import AclFilter
from tests.integration.test_awkward_apis import TOPIC, connect, on_redpanda, reason_of  # noqa: F401
from tests.manifests import acl
from tests.standins.server import Answer, Server
from tests.testbed.keys import sign_token
from tests.testbed.processes import eventually

on_both = pytest.mark.targets("kafka", "redpanda")


def test_a_wrong_secret_is_always_reported_as_such_in_the_brokers_words(target, connect, cluster):
    target.secrets["broker-admin"] |= {"password": "mistaken", "token": "mis.tak.en"}
    target.secrets["tls"] = {"ca.crt": (cluster.folder / "ca.crt").read_text()}
    for listener, mechanism, words in [
        ("PLAIN", "PLAIN", "Invalid username or password"),
        ("PLAIN", "SCRAM-SHA-512", "invalid credentials"),
        ("SASLTLS", "SCRAM-SHA-256", "invalid credentials"),
        ("OIDC", "OAUTHBEARER", "invalid_token"),
    ] * 3:
        with pytest.raises(BrokerError) as caught:
            connect(
                brokers=[cluster.kafka.addresses[listener]],
                sasl={"mechanism": mechanism, "secretName": "broker-admin"},
                tls={"secretName": "tls"} if listener == "SASLTLS" else None,
            )
        assert (caught.value.reason, words in str(caught.value)) == ("AuthenticationFailed", True), caught.value


def test_a_listener_of_another_kind_is_a_clear_error(target, connect, cluster):
    assert reason_of(lambda: connect(brokers=[cluster.kafka.addresses["PLAIN"]], tls={})) == "TlsFailed"
    assert reason_of(lambda: connect(brokers=[cluster.kafka.addresses["SASLTLS"]])) == "BrokerUnreachable"
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        assert reason_of(lambda: connect(brokers=[f"127.0.0.1:{unused.getsockname()[1]}"])) == "BrokerUnreachable"


def test_the_connection_outlasts_its_first_token(target, connect, cluster):
    class Endpoint(Server):
        def handle(self, _):
            token = sign_token(cluster.folder, "admin", seconds=4)
            expiries.append(time.time() + 4)
            return Answer(200, {"access_token": token, "expires_in": 2})

    expiries, endpoint = [], Endpoint()
    target.secrets["client"] = {"clientId": "a", "clientSecret": "b"}
    sasl = {"mechanism": "OAUTHBEARER", "secretName": "client", "tokenUrl": endpoint.url}
    try:
        client = connect(brokers=[cluster.kafka.addresses["OIDC"]], sasl=sasl)
        eventually(lambda: time.time() > expiries[0], "the first token to expire")
        assert (client.write("create", TOPIC), len(expiries)) == ({}, 2)
    finally:
        endpoint.close()


def test_a_throttled_reply_is_waited_out(target, connect):
    client, target.proxy.throttle_ms = connect(), 400
    began = time.monotonic()
    assert [client.write("create", TOPIC) for _ in range(2)] == [{}, {}]
    assert time.monotonic() - began >= 0.4


@on_both
def test_a_cluster_that_is_starting_has_no_id(target, connect):
    for given, taken in {"redpanda.initializing": "", "": "", "redpanda.1234": "redpanda.1234"}.items():
        target.proxy.cluster_id = given
        broker = connect().broker
        assert (broker.cluster_id, broker.connected) == (taken, bool(taken))


@on_redpanda
def test_batches_suit_the_audit_queue_and_its_refusal_is_tried_again(target, connect):
    client, target.proxy.audit_queue_full = connect(), 1
    assert max(client.broker.service("acls").batch_sizes.values()) <= 200
    assert client.write("create", TOPIC) == {}
    target.proxy.audit_queue_full = 100
    with pytest.raises(BrokerError, match="the audit queue is full") as caught:
        client.write("create", TOPIC)
    assert caught.value.problem.waiting


@on_redpanda
def test_a_users_acl_needs_no_license_even_in_a_batch_with_a_groups(target, connect):
    target.proxy.refusal = "A Redpanda Enterprise Edition license is required to create a role"
    failed = connect().write("create", TOPIC, denied := acl("User:u", "t", permission="deny"))
    assert {entry: error.reason for entry, error in failed.items()} == {TOPIC: "LicenseLapsed"}
    eventually(lambda: target.acls() == {denied}, "the user's deny")


def test_a_search_reads_only_what_it_needs(target, connect):
    target.create([TOPIC, *(acl("Group:g", f"other-{n}") for n in range(400))])
    client, before = connect(), target.proxy.reply_bytes
    assert client.run(client.broker.search(AclFilter("topic", "t"))) == {TOPIC}
    assert client.run(client.broker.search(AclFilter("topic", principal="Group:h"))) == set()
    assert target.proxy.reply_bytes - before < 4000  # one listing is three times that


def test_a_listing_that_is_too_large_to_decode_on_the_event_loop_comes_whole(target, connect, cluster):
    target.create(entries := {acl("Group:" + "g" * 5000, f"t{n}") for n in range(50)})
    target.secrets["tls"] = {"ca.crt": (cluster.folder / "ca.crt").read_text()}
    secure = connect(brokers=[cluster.kafka.addresses["SASLTLS"]], tls={"secretName": "tls"})
    assert secure.list() == connect().list() == entries


def test_a_broker_that_stops_answering_is_given_up(target, connect, monkeypatch):
    client, released = connect(), threading.Event()
    target.proxy.before_reply = released.wait
    monkeypatch.setattr("gbac.brokers.kafka_connection._REQUEST_SECONDS", 0.05)
    with pytest.raises(BrokerError, match="no answer in time"):
        client.list()
    released.set()
    assert not client.broker.connected


def test_a_cancelled_write_is_sent_only_if_its_turn_had_come(target, connect):
    client, released = connect(), threading.Event()
    target.proxy.before_reply, acls = released.wait, client.broker.service("acls")

    async def cancel_two_of_ten():
        writes = [asyncio.ensure_future(acls.create([acl("Group:g", str(n))])) for n in range(10)]
        await asyncio.to_thread(eventually, lambda: target.writes, "the first write")
        for write in writes[:2]:
            write.cancel()
        released.set()
        return await asyncio.gather(*writes[2:])

    assert client.run(cancel_two_of_ten()) == [{}] * 8
    assert "".join(name for _, _, name in target.writes) == "023456789"


def test_a_dropped_connection_is_noticed_and_never_comes_back(target, connect):
    client = connect()
    target.proxy.cut()
    eventually(lambda: client.run(asyncio.sleep(0.01)) or not client.broker.connected, "the drop to be noticed")
    assert reason_of(client.list) == "BrokerUnreachable"
    assert client.run(client.broker.inspect()).unread.reason == "BrokerUnreachable"


@pytest.mark.targets()
def test_topics_are_listed_by_name(target, connect):
    names = {f"listed-{number}" for number in range(5)}
    if target.name == "cloud":
        target.server.topics = names
    else:
        target.admin.create_topics(names)
    client = connect()
    assert names <= client.run(client.broker.topics())
