"""Where a connection's secrets travel."""

import asyncio
import contextlib
import re
import ssl

import pytest
import trustme

from gbac.brokers.base import BrokerError
from gbac.brokers.connect import open_broker
from gbac.resources.connection import ClusterConnection
from tests.manual import PAGES
from tests.standins import cloud
from tests.standins.tunnel import Tunnel


@pytest.mark.parametrize("kind", ["kafka", "redpanda"])
@pytest.mark.parametrize(
    ("mechanism", "brokers", "tls", "named"),
    [
        ("PLAIN", ["localhost:9092", "kafka.test:9092"], None, "kafka.test:9092"),
        ("OAUTHBEARER", ["[2001:db8::1]:9092"], None, "[2001:db8::1]:9092"),
        ("PLAIN", ["localhost.test:9092"], None, "localhost.test:9092"),
        ("PLAIN", ["[1]:9092"], None, "[1]:9092"),
        ("PLAIN", ["kafka.test:9092"], {}, None),
        ("PLAIN", ["LOCALHOST:9092", "127.0.0.2:9092", "[::1]:9092"], None, None),
        ("SCRAM-SHA-512", ["kafka.test:9092"], None, None),
        (None, ["kafka.test:9092"], None, None),
    ],
)
def test_a_secret_that_crosses_the_network_in_the_clear_is_warned_of(kind, mechanism, brokers, tls, named):
    """Nothing connects to these addresses."""
    target = {"brokers": brokers, "tls": tls, "sasl": mechanism and {"mechanism": mechanism, "secretName": "s"}}
    admin = {"adminUrls": ["https://localhost:9644"]} if kind == "redpanda" else {}
    warning = ClusterConnection.model_validate({kind: target | admin}).cleartext_warning
    assert (named in warning and mechanism in warning) if named else warning is None


@pytest.fixture
def behind_a_proxy(monkeypatch, tmp_path):
    """Cloud over HTTPS, at a loopback address that the choice of a proxy takes for a remote one."""
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.crt")
    monkeypatch.setattr("gbac.identity.proxies.is_loopback", lambda _: False)
    with contextlib.closing(cloud.Cloud(tls)) as server, contextlib.closing(Tunnel(server.url)) as tunnel:
        for name, value in {"SSL_CERT_FILE": tmp_path / "ca.crt", "HTTPS_PROXY": tunnel.url, "NO_PROXY": ","}.items():
            monkeypatch.setenv(name, str(value))
        yield server, tunnel


def read(server, **secret):
    urls = {"tokenUrl": f"{server.url}/oauth/token", "controlPlaneUrl": server.url}
    spec = ClusterConnection.model_validate({"cloud": {"clusterId": cloud.CLUSTER_ID, "secretName": "s", **urls}})

    async def call():
        broker = await open_broker(spec, {"s": {key: value.encode() for key, value in secret.items()}})
        try:
            return await broker.read("roles")
        finally:
            await broker.close()

    return asyncio.run(call())


@pytest.mark.parametrize(("no_proxy", "tunnels"), [("other.test", 3), ("127.0.0.0/8", 0)])
def test_the_token_endpoint_and_both_of_clouds_apis_go_through_the_proxy(
    behind_a_proxy, monkeypatch, no_proxy, tunnels
):
    server, tunnel = behind_a_proxy
    monkeypatch.setenv("NO_PROXY", no_proxy)
    assert read(server, **cloud.CLIENT) == (set(), {})
    assert tunnel.opened == tunnels


@pytest.mark.parametrize("secret", [cloud.CLIENT, {"token": "static"}])
def test_a_proxy_that_refuses_is_named_without_its_password(behind_a_proxy, monkeypatch, secret):
    server, tunnel = behind_a_proxy
    monkeypatch.setenv("HTTPS_PROXY", tunnel.url.replace("pr0xy", "wr0ng"))
    with pytest.raises(BrokerError, match=r"the proxy answered 407.*HTTPS_PROXY") as caught:
        read(server, **secret)
    assert "wr0ng" not in str(caught.value)


def test_the_manual_names_redpandas_pods_as_its_chart_does():
    """A shorter name neither resolves from the operator's namespace, nor is in the chart's certificate."""
    pods = {name for page in PAGES for name in re.findall(r"redpanda-\d+\.[\w.-]+", page.read_text())}
    assert pods
    assert [name for name in pods if not re.fullmatch(r"redpanda-\d+\.redpanda\.redpanda\.svc", name)] == []
