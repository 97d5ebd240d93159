"""A cluster of two real brokers, of which the one in use fails."""

import asyncio
import contextlib
import socket
import threading
import uuid

import pytest
from kafka.protocol.metadata import MetadataResponse

from gbac.brokers.base import BrokerError
from gbac.sync.filters import AclFilter
from tests.integration.proxy import KafkaProxy
from tests.integration.test_contract import Client, as_bytes
from tests.manifests import acl, allow, deny, user_acl
from tests.testbed.broker import ADMIN
from tests.testbed.clients import Admin
from tests.testbed.cluster import secret
from tests.testbed.processes import eventually


@pytest.fixture(scope="module")
def second(stock_kafka):
    with stock_kafka.second_broker() as broker:
        yield broker


@pytest.fixture
def connect(stock_kafka):
    secrets = as_bytes({"login": {"username": ADMIN, "password": stock_kafka.password}})
    sasl = {"mechanism": "PLAIN", "secretName": "login"}
    with asyncio.Runner() as runner, contextlib.ExitStack() as opened:

        def connect(*brokers):
            client = Client(runner.run, {"kafka": {"brokers": list(brokers), "sasl": sasl}}, secrets)
            opened.callback(lambda: runner.run(client.broker.close()))
            return client

        yield connect


@pytest.fixture
def proxy(stock_kafka):
    with contextlib.closing(KafkaProxy(stock_kafka.addresses["PLAIN"])) as proxy:
        yield proxy


@pytest.fixture
def entry():
    return acl("User:ann", f"topic-{uuid.uuid4()}", permission="deny")


def test_no_reading_comes_from_a_broker_that_is_cut_off_and_no_write_goes_there(stock_kafka, second, connect, entry):
    healthy, cut_off = stock_kafka.addresses["PLAIN"], second.addresses["PLAIN"]
    by_hand, other = connect(healthy), entry._replace(principal="User:bob")
    with_both, with_one, writer = connect(cut_off, healthy), connect(cut_off), connect(cut_off)
    by_hand.write("create", entry)
    eventually(lambda: entry in with_both.list(), "the second broker to have the deny")

    async def at_once():
        return await asyncio.gather(
            with_both.broker.list(),
            with_one.broker.search(AclFilter("topic", entry.name, principal="User:ann")),
            writer.broker.service("acls").create([other]),
        )

    with second.controller_link.cut():
        by_hand.write("delete", entry)
        listing, found, failed = by_hand.run(at_once())
        assert (entry in listing.entries, found, failed) == (False, set(), {})
        assert other in connect(healthy).list()


def test_the_operator_restores_a_deny_and_revokes_a_grant_though_its_broker_is_cut_off(
    world, stock_kafka, second, connect, entry
):
    grant, refusal = user_acl("grant", "bob", allow(entry.name)), user_acl("refusal", "ann", deny(entry.name))
    brokers = [second.addresses["PLAIN"], stock_kafka.addresses["PLAIN"]]
    world.submit(secret("stock", username=ADMIN, password=stock_kafka.password))
    world.connect(kafka={"brokers": brokers, "sasl": {"mechanism": "PLAIN", "secretName": "stock"}})
    world.apply(grant, refusal)
    with second.controller_link.cut():
        by_hand = connect(stock_kafka.addresses["PLAIN"])
        by_hand.write("delete", entry)
        world.delete(grant)
        both = [entry, acl("User:bob", entry.name)]
        eventually(lambda: by_hand.list(both) == {entry}, "the deny to be back, and the grant gone")
        world.wait(refusal, "InSync")


def test_a_broker_that_has_just_got_its_link_back_is_not_read_before_it_has_caught_up(
    stock_kafka, second, connect, entry
):
    client = connect(second.addresses["PLAIN"])
    with second.controller_link.cut():
        connect(stock_kafka.addresses["PLAIN"]).write("create", entry)
    assert entry in client.list()


def test_a_broker_that_names_no_controller_is_not_believed(proxy, connect, monkeypatch):
    """That is how an isolated Redpanda answers."""

    def isolated(metadata):
        metadata.controller_id, metadata.brokers = -1, []

    monkeypatch.setattr("gbac.brokers.kafka_cluster._CATCH_UP_SECONDS", 0.2)
    proxy.edits[MetadataResponse] = isolated
    client = connect(proxy.address)
    with pytest.raises(BrokerError, match="is not in touch with its controller") as caught:
        client.list()
    assert (caught.value.reason, client.broker.connected) == ("ControllerUnreachable", False)


def both_known(connect, proxy, stock_kafka):
    """A client that was given the proxy's address alone, once the cluster has both its brokers."""
    with contextlib.closing(Admin(stock_kafka)) as admin:
        eventually(lambda: len(admin.client.describe_cluster()["brokers"]) == 2, "both brokers to be active")
    return connect(proxy.address)


def test_after_a_write_that_timed_out_the_next_goes_to_a_broker_from_the_metadata(
    stock_kafka, second, proxy, connect, entry, monkeypatch
):
    client, released = both_known(connect, proxy, stock_kafka), threading.Event()
    proxy.before_write = released.wait
    with monkeypatch.context() as patch, pytest.raises(BrokerError, match="no answer in time"):
        patch.setattr("gbac.brokers.kafka_connection._REQUEST_SECONDS", 0.5)
        client.write("create", entry)
    assert client.broker.connected
    assert client.write("create", entry) == {}
    assert (entry in client.list(), len(proxy.writes)) == (True, 1)
    released.set()


@pytest.mark.parametrize("code", [0, 7], ids=["accepted", "timed-out"])
def test_a_broker_that_does_not_carry_out_a_write_is_left(stock_kafka, second, proxy, connect, entry, code):
    client = both_known(connect, proxy, stock_kafka)
    proxy.swallow_creates = code

    def written():
        with contextlib.suppress(BrokerError):
            client.write("create", entry)
        return client.list([entry])

    eventually(written, "the write to reach another broker", seconds=10)


def test_a_broker_of_another_cluster_is_never_taken_for_the_next(stock_kafka, proxy, connect):
    with contextlib.closing(KafkaProxy(stock_kafka.addresses["PLAIN"])) as stranger:
        stranger.cluster_id = "another"
        client = connect(proxy.address, stranger.address)
        proxy.close()
        proxy.cut()
        with pytest.raises(BrokerError):
            client.list()
        assert (client.broker.connected, stranger.listings) == (False, 0)


def test_each_address_of_a_name_has_its_own_time_limit(stock_kafka, connect, monkeypatch):
    port, resolve = int(stock_kafka.addresses["PLAIN"].rpartition(":")[2]), socket.getaddrinfo

    def silent_one_first(host, *more, **options):
        hosts = ["127.0.0.2", "127.0.0.1"] if host == "localhost" else [host]
        return [found for one in hosts for found in resolve(one, *more, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", silent_one_first)
    monkeypatch.setattr("gbac.brokers.kafka_connection._CONNECT_SECONDS", 2)
    with socket.create_server(("127.0.0.2", port)):
        assert connect(f"localhost:{port}").broker.connected
