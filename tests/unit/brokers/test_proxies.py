"""Only the choice of a proxy is tested here: nothing connects to these addresses."""

import pytest

from gbac.identity.proxies import proxy_for

PROXY = "http://proxy.test:3128"


@pytest.fixture
def environment(monkeypatch):
    for name in ("http_proxy", "https_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    return lambda **values: [monkeypatch.setenv(name, value) for name, value in values.items()]


@pytest.mark.parametrize(
    ("no_proxy", "direct", "proxied"),
    [
        ("", ["localhost", "127.0.0.2:8443", "[::1]"], ["a.test", "a.test.", "192.0.2.1"]),
        ("b.test, *", ["a.test", "192.0.2.1"], []),
        (" A.test ,,", ["a.test", "x.A.test:8443"], ["xa.test", "a.test.x"]),
        (".a.test,*.b.test", ["x.a.test", "x.y.b.test"], ["a.test", "b.test"]),
        ("a.test:443,b.test:8443,:443", ["a.test", "b.test:8443"], ["a.test:8443", "b.test", "c.test"]),
        ("192.0.2.9/25", ["192.0.2.1", "[::ffff:192.0.2.1]"], ["192.0.2.128", "a.test", "[2001:db8::1]"]),
        ("2001:db8::/48", ["[2001:db8::1]:6443"], ["[2001:db8:1::1]", "192.0.2.1"]),
        ("192.0.2.1,192.0.2.2:8443,.2.3", ["192.0.2.1:1", "192.0.2.2:8443"], ["192.0.2.2", "192.0.2.3"]),
        ("2001:db8:0::1,[2001:db8::2]:443", ["[2001:db8::1]", "[2001:db8::2]"], ["[2001:db8::2]:1"]),
        ("192.0.2.0/99,[,*test", [], ["192.0.2.0", "a.test"]),
    ],
)
def test_the_hosts_in_no_proxy_are_reached_directly(environment, no_proxy, direct, proxied):
    environment(HTTPS_PROXY=PROXY, NO_PROXY=no_proxy)
    found = {host: proxy_for(f"https://{host}/path") for host in direct + proxied}
    assert found == dict.fromkeys(direct) | dict.fromkeys(proxied, PROXY)


def test_each_scheme_has_its_own_variable_and_upper_case_comes_first(environment):
    environment(http_proxy="plain.test:80")
    assert (proxy_for("http://a.test"), proxy_for("https://a.test")) == ("http://plain.test:80", None)
    environment(HTTP_PROXY="", HTTPS_PROXY=PROXY, https_proxy="other.test", no_proxy="a.test:80")
    assert [proxy_for(url) for url in ("http://a.test", "https://a.test")] == [None, PROXY]
