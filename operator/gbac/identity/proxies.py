"""Which proxy a request goes through. The variables are read as Go reads them, and so as kubectl does."""

import contextlib
import ipaddress
import os
import re
from urllib.parse import urlsplit

from gbac.identity.urls import is_loopback

_PORTS = {"http": 80, "https": 443}
_WITH_PORT = re.compile(r"(?:\[(.*)\]|([^:]*)):(\d*)")


def proxy_for(url: str) -> str | None:
    """The URL in HTTPS_PROXY or HTTP_PROXY, or None to connect directly. It may hold a password: never show it."""
    parts = urlsplit(url)
    if parts.scheme not in _PORTS or is_loopback(url) or not (proxy := _variable(f"{parts.scheme}_proxy")):
        return None
    host, port = parts.hostname or "", parts.port or _PORTS[parts.scheme]
    if any(_exempts(item.strip(), host, port) for item in _variable("no_proxy").lower().split(",")):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _variable(name: str) -> str:
    return os.environ.get(name.upper()) or os.environ.get(name, "")


def _exempts(item: str, host: str, port: int) -> bool:
    """Whether one item of NO_PROXY covers the host. Names are not resolved, so a range covers only addresses."""
    if item == "*":
        return True
    if split := _WITH_PORT.fullmatch(item):
        bracketed_host, plain_host, only_port = split.groups()
        if only_port not in ("", str(port)):
            return False
        item = bracketed_host or plain_host or ""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        # A leading dot, or `*.`, leaves out the domain itself.
        if item.startswith((".", "*.")):
            return host.endswith(item.removeprefix("*"))
        return bool(item) and f".{host}".endswith(f".{item}")
    with contextlib.suppress(ValueError):
        return (getattr(address, "ipv4_mapped", None) or address) in ipaddress.ip_network(item, strict=False)
    return False
