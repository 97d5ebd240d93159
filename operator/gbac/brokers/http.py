"""Calls to one JSON API, with failover between its addresses and respect for its rate limit."""

import asyncio
import json
import re
import ssl
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode, urljoin

import aiohttp
from yarl import URL

from gbac.brokers import network
from gbac.brokers.base import BrokerError, refusal
from gbac.brokers.credentials import Login
from gbac.identity.proxies import proxy_for
from gbac.identity.urls import is_private
from gbac.text import printable

_TIMEOUT = aiohttp.ClientTimeout(total=30, sock_connect=3, sock_read=15)
_MOST_ATTEMPTS = 12
_LONGEST_PAUSE_SECONDS = 120
# By address. It outlasts the Api, since a failed pass makes a new one.
_paused_until: dict[str, float] = {}


class Reply(NamedTuple):
    origin: str
    status: int
    body: Any
    worth_repeating: bool = False  # it was turned away for its rate or for a token that has since been replaced

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def code(self) -> object:
        return self.body.get("code") if isinstance(self.body, dict) else None

    @property
    def error(self) -> BrokerError:
        words = str(self.body.get("message", self.body) if isinstance(self.body, dict) else self.body or "")
        said = f" ({printable(words[:300])})" if words else ""
        if self.status == 401:
            return BrokerError("AuthenticationFailed", f"{self.origin} refused the credentials{said}; check the Secret")
        if self.status == 403 and "license" not in words.lower():
            message = f"{self.origin} does not let the operator's user do this{said}; check its privileges"
            return BrokerError("NotAuthorized", message)
        if 400 <= self.status < 500 and self.status not in (408, 429):
            return refusal(f"{self.origin} answered {self.status}: {words}")
        return BrokerError("BrokerFailed", printable(f"{self.origin} answered {self.status}: {words[:300]}"))

    @contextmanager
    def reading(self) -> Iterator[Any]:
        """The body of a success. One of another shape is an error, never an empty answer."""
        if not self.ok:
            raise self.error
        try:
            yield self.body
        except (LookupError, TypeError, ValueError, AttributeError):
            raise BrokerError(
                "BrokerFailed", f"{self.origin} gave an answer of an unknown shape; check the URL"
            ) from None


class Api:
    def __init__(
        self,
        urls: Sequence[str],
        login: Login | None,
        tls: ssl.SSLContext,
        allow_plain_http: bool,
        *,
        proxied: bool = False,
    ) -> None:
        """Only a `proxied` API obeys HTTPS_PROXY. The others stand beside a Kafka listener, which no proxy reaches."""
        self._proxy_for: Callable[[str], str | None] = proxy_for if proxied else lambda _: None
        self._urls = [url.rstrip("/") for url in urls]  # the first is in use; reads stay where the writes went
        self._login = login
        self._allow_plain_http = allow_plain_http
        self._in_flight = 0
        self._session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=tls), timeout=_TIMEOUT)

    async def close(self) -> None:
        await self._session.close()

    async def read(self, path: str, query: Mapping[str, str] | None = None, post: object = None) -> Reply:
        return await self._call("GET" if post is None else "POST", path, query, post, repeatable=True)

    async def write(self, method: str, path: str, body: object = None, query: Mapping[str, str] | None = None) -> Reply:
        """Make a call once. If it may have landed, it is not sent again: the operator must learn of the doubt."""
        return await self._call(method, path, query, body, repeatable=False)

    async def _call(
        self, method: str, path: str, query: Mapping[str, str] | None, body: object, repeatable: bool
    ) -> Reply:
        """Make a call, at the next address if one fails. One that may have run is sent again only if `repeatable`."""
        target = path + (f"?{urlencode(query, quote_via=quote)}" if query else "")
        failovers = len(self._urls) if repeatable else len(self._urls) - 1  # a read may return to the first address
        for _ in range(_MOST_ATTEMPTS + failovers):
            origin, proxied = self._urls[0], False
            try:
                proxied = bool(self._proxy_for(origin))
                reply = await self._follow(origin, method, origin + target, body)
            except network.FAULTS as error:
                unsent = isinstance(error, aiohttp.ClientConnectorError | aiohttp.ConnectionTimeoutError)
                self._try_last(origin)
                if not (failovers and (repeatable or unsent)):
                    raise _unreachable(origin, error, proxied) from None
                failovers -= 1
                continue
            if reply.status >= 500:
                self._try_last(origin)
                if repeatable and failovers:
                    failovers -= 1
                    continue
            if not reply.worth_repeating:
                return reply
        raise BrokerError("RateLimited", f"{origin} keeps asking for fewer requests; raise resyncInterval")

    def _try_last(self, origin: str) -> None:
        self._urls.sort(key=lambda url: url == origin)

    async def _follow(self, origin: str, method: str, url: str, body: object) -> Reply:
        """Make a request, and follow a node's redirect to the leader. aiohttp would drop the credentials."""
        for _ in range(5):
            reply, location = await self._request(origin, method, url, body)
            if reply.status != 307 or not location:
                break
            url = urljoin(url, location)
            if self._login and not self._allow_plain_http and not is_private(url):
                raise BrokerError("BrokerFailed", f"{origin} redirects to plain HTTP; name its leader in adminUrls")
        return reply

    async def _request(self, origin: str, method: str, url: str, body: object) -> tuple[Reply, str | None]:
        await asyncio.sleep(_paused_until.get(origin, 0) - time.monotonic())
        # The Admin API refuses a content type with a charset.
        headers = {} if body is None else {"Content-Type": "application/json"}
        if self._login:
            headers["Authorization"] = await self._login.header()
        data = None if body is None else json.dumps(body).encode()
        self._in_flight += 1
        try:
            request = self._session.request(
                method,
                URL(url, encoded=True),
                data=data,
                headers=headers,
                proxy=self._proxy_for(url),
                allow_redirects=False,
            )
            async with request as response:
                text = await response.text("utf-8", errors="replace")
        finally:
            self._in_flight -= 1
        if pause := self._pause_asked(response):
            _paused_until[origin] = time.monotonic() + min(pause, _LONGEST_PAUSE_SECONDS)
        if self._login and not response.ok:
            text = text.replace(headers["Authorization"].partition(" ")[2], "[credentials]")
        try:
            content = json.loads(text)
        except ValueError:
            content = text
        renewing = self._login and self._login.note(headers["Authorization"], accepted=response.status != 401)
        again = response.status == 429 or (response.status == 401 and bool(renewing))
        return Reply(origin, response.status, content, again), response.headers.get("Location")

    def _pause_asked(self, response: aiohttp.ClientResponse) -> float:
        """How many seconds the API wants us to wait, by Retry-After or by what is left of its rate limit."""
        limits = {name: int(value) for name, value in re.findall(r"(\w+)=(\d+)", response.headers.get("ratelimit", ""))}
        # On Cloud one address serves all three services, and the outage of one must not pause the others.
        if response.status < 500 and (seconds := network.retry_after(response.headers)) is not None:
            return seconds
        if response.status == 429 or limits.get("remaining", self._in_flight + 1) <= self._in_flight:
            return limits.get("reset") or 1
        return 0


def _unreachable(origin: str, error: Exception, proxied: bool) -> BrokerError:
    if isinstance(error, aiohttp.ClientSSLError | ssl.SSLError):
        detail = printable(str(getattr(error, "certificate_error", type(error).__name__)))
        return BrokerError("TlsFailed", f"TLS with {origin} failed ({detail}); check tls and its Secret")
    why = network.describe(error, "check the URL and tls", proxied=proxied)
    return BrokerError("BrokerUnreachable", f"cannot reach {origin} {why}")
