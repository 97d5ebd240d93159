"""One authenticated Kafka connection, for asyncio.

This uses kafka-python's messages and SASL mechanisms, and not its client. That client drops a refusal that arrives
together with the hang-up, fails a request while the broker throttles, and reconnects by itself, possibly to another
cluster.
"""

import asyncio
import logging
import math
import socket
import ssl
import time
from collections.abc import Awaitable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

from kafka import errors
from kafka.net.sasl import get_sasl_mechanism
from kafka.net.sasl.oauth import AbstractTokenProvider
from kafka.protocol.broker_version_data import BrokerVersionData
from kafka.protocol.metadata import ApiVersionsRequest, MetadataRequest
from kafka.protocol.parser import KafkaProtocol
from kafka.protocol.sasl import SaslAuthenticateRequest, SaslHandshakeRequest

from gbac.brokers.base import BrokerError, Secrets
from gbac.brokers.credentials import Login, TokenLogin, sasl_login, secret_text, tls_context
from gbac.brokers.serial import Serial
from gbac.resources.connection import KafkaTarget, Sasl
from gbac.text import printable

_CONNECT_SECONDS = 5
_REQUEST_SECONDS = 30
_LONGEST_THROTTLE_SECONDS = 120
_MOST_BYTES = 2**30  # a listing comes as one message
_SOFTWARE = {"client_software_name": "gbac-operator", "client_software_version": "1"}
_USER_KEYS = ("username", "password")
_FAULTS = (errors.KafkaError, OSError, EOFError, ValueError, LookupError, OverflowError)
AUDIT_QUEUE_FULL = (
    "Redpanda refuses requests in this way while its audit queue is full; check that it can write to its audit topic, "
    "or log less with audit_enabled_event_types"
)

# Its debug log holds the SASL password, and each error that it logs reaches us as an exception too.
logging.getLogger("kafka").setLevel(logging.CRITICAL)


class _Token(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, value: str) -> None:
        self._value = value

    def token(self) -> str:
        return self._value


def address_of(node: Any) -> str:
    """The `host:port` of a broker in an answer to Metadata."""
    return f"[{node.host}]:{node.port}" if ":" in node.host else f"{node.host}:{node.port}"


class KafkaConnection:
    first_metadata: Any  # as `metadata` gave it when the connection was made
    _reader: asyncio.StreamReader
    _writer: asyncio.StreamWriter | None = None

    def __init__(
        self, address: str, tls: ssl.SSLContext | None, login: Login | None, sasl: Sasl | None, secrets: Secrets
    ) -> None:
        self.address = address
        host, _, port = address.rpartition(":")
        self._host, self._port = host.strip("[]"), int(port)
        self._tls, self._login, self._sasl, self._secrets = tls, login, sasl, secrets
        self._protocol = KafkaProtocol(client_id="gbac-operator", receive_message_max_bytes=_MOST_BYTES)
        self._requests = Serial()  # a broker answers one request of a connection at a time anyway
        self._throttled_until, self._log_in_again_at = 0.0, math.inf

    @classmethod
    async def open(cls, target: KafkaTarget, secrets: Secrets, addresses: Sequence[str]) -> Self:
        """Connect to the first of these brokers that answers.

        Each IP address of a name has its own time limit, since a Service may also list pods that are down.
        """
        tls = tls_context(target.tls, secrets) if target.tls else None
        login, failures = sasl_login(target, secrets), []
        for address in addresses:
            try:
                ips = await cls(address, tls, login, target.sasl, secrets)._resolve()
            except BrokerError as error:
                failures.append(error)
                continue
            for ip in ips:
                self = cls(address, tls, login, target.sasl, secrets)
                credentials = await self._credentials()
                try:
                    await self._in_time(self._connect(ip, credentials), _CONNECT_SECONDS)
                    return self
                except BrokerError as error:
                    failures.append(error)
        # A broker that answered and refused says more than one that is down.
        raise min(failures, key=lambda error: error.reason == "BrokerUnreachable")

    @property
    def connected(self) -> bool:
        return bool(self._writer and not self._writer.is_closing() and not self._reader.at_eof())

    def offers(self, request: Any) -> bool:
        """Whether the broker knows this class of request."""
        return request.API_KEY in self._versions.api_versions

    async def metadata(self, seconds: float = math.inf) -> Any:
        """The cluster's id, brokers and controller, as this broker knows them."""
        return await self.send(MetadataRequest(topics=[], min_version=2), seconds)

    async def features(self, seconds: float = math.inf) -> Any:
        """The answer to ApiVersions, which has the cluster's features as this broker knows them."""
        return await self.send(ApiVersionsRequest(**_SOFTWARE), seconds)

    async def send(self, request: Any, seconds: float = math.inf) -> Any:
        """Send a request, and return the answer. `seconds` shortens the time limit, which starts at its turn."""
        seconds = min(seconds, _REQUEST_SECONDS)
        async with self._requests.turn() as run:
            await asyncio.sleep(self._throttled_until - time.monotonic())
            if time.monotonic() >= self._log_in_again_at:
                await run(self._in_time(self._log_in(await self._credentials()), seconds))
            return await run(self._in_time(self._exchange(request), seconds))

    async def close(self) -> None:
        self._hang_up()

    def _hang_up(self) -> None:
        if self._writer:
            self._writer.transport.abort()

    async def _in_time(self, call: Awaitable[Any], seconds: float) -> Any:
        with self._closed_on_failure():
            async with asyncio.timeout(seconds):
                return await call

    @contextmanager
    def _closed_on_failure(self) -> Iterator[None]:
        """Hang up on any error. An answer that was not read to its end would be taken for the next request's."""
        try:
            yield
        except BaseException as error:
            self._hang_up()
            if isinstance(error, _FAULTS):
                raise self._explain(error) from None
            raise

    async def _resolve(self) -> list[str]:
        lookup = asyncio.get_running_loop().getaddrinfo(self._host, self._port, type=socket.SOCK_STREAM)
        found = await self._in_time(lookup, _CONNECT_SECONDS)
        return list(dict.fromkeys(socket_address[0] for *_, socket_address in found))

    async def _connect(self, ip: str, credentials: dict[str, Any]) -> None:
        self._reader, self._writer = await asyncio.open_connection(
            ip, self._port, ssl=self._tls, server_hostname=self._host.rstrip(".") if self._tls else None
        )
        self._writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        offered = (await self._exchange(ApiVersionsRequest(version=0))).api_keys
        self._versions = BrokerVersionData(
            api_versions={api.api_key: (api.min_version, api.max_version) for api in offered}
        )
        if credentials:
            await self._log_in(credentials)
        self.first_metadata = await self._exchange(MetadataRequest(topics=[], min_version=2))

    async def _credentials(self) -> dict[str, Any]:
        if not (sasl := self._sasl):
            return {}
        if isinstance(self._login, TokenLogin):
            return {"sasl_oauth_token_provider": _Token(await self._login.token())}
        return {f"sasl_plain_{key}": secret_text(self._secrets, sasl.secret_name, key) for key in _USER_KEYS}

    async def _log_in(self, credentials: dict[str, Any]) -> None:
        assert self._sasl
        name = self._sasl.mechanism
        answer = await self._exchange(SaslHandshakeRequest(mechanism=name, version=1))
        if answer.error_code:
            offered = printable(", ".join(answer.mechanisms) or "no SASL")
            message = f"{self.address} offers {offered} and not {name}; check sasl.mechanism and the port"
            raise BrokerError("AuthenticationFailed", message)
        mechanism = get_sasl_mechanism(name)(sasl_mechanism=name, **credentials)
        while not mechanism.is_done():
            answer = await self._exchange(SaslAuthenticateRequest(auth_bytes=mechanism.auth_bytes()))
            if answer.error_code:
                break
            mechanism.receive(answer.auth_bytes)
        if answer.error_code == errors.BrokerNotAvailableError.errno:  # it says nothing of the credentials
            raise BrokerError("BrokerFailed", f"{self.address} takes no login now. {AUDIT_QUEUE_FULL}")
        if not mechanism.is_authenticated():
            words = answer.error_message or errors.for_code(answer.error_code).message
            token = credentials.get("sasl_oauth_token_provider")
            words = words.replace(token.token() if token else credentials["sasl_plain_password"], "[credentials]")
            message = f"refused the credentials ({printable(words[:300])}); check the Secret in sasl.secretName"
            raise BrokerError("AuthenticationFailed", f"{self.address} {message}")
        # A broker hangs up on any request but a new login once the session is over, and on two logins in a second.
        seconds = answer.session_lifetime_ms / 1000
        self._log_in_again_at = time.monotonic() + max(0.85 * seconds, 1) if seconds > 0 else math.inf

    async def _exchange(self, request: Any) -> Any:
        if not (self._writer and self.connected):
            raise EOFError
        if request.API_VERSION is None:
            request.API_VERSION = self._versions.api_version(request)
        self._protocol.send_request(request)
        self._writer.write(self._protocol.send_bytes())
        decode = self._protocol.receive_bytes
        size = await self._reader.readexactly(4)
        decode(size)  # refuses a size past the limit
        body = await self._reader.readexactly(int.from_bytes(size))
        # Decoding a whole listing takes seconds, for which the event loop must not stand still.
        ((_, answer),) = await asyncio.to_thread(decode, body) if len(body) > 2**16 else decode(body)
        throttle = min(getattr(answer, "throttle_time_ms", 0) / 1000, _LONGEST_THROTTLE_SECONDS)
        self._throttled_until = time.monotonic() + throttle
        return answer

    def _explain(self, error: Exception) -> BrokerError:
        hung_up = isinstance(error, EOFError | ConnectionResetError)
        detail = "it closed the connection" if hung_up else printable(str(error)) or "no answer in time"
        if isinstance(error, ssl.SSLError) or (hung_up and self._tls and not self._writer):
            return BrokerError("TlsFailed", f"TLS with {self.address} failed ({detail}); check tls and its Secret")
        remedy = "check that the broker is up, and that tls and sasl match its listener"
        return BrokerError("BrokerUnreachable", f"cannot reach {self.address} ({detail}); {remedy}")
