"""From the contents of Secrets to TLS contexts and tokens. No message here quotes a Secret's value."""

import asyncio
import base64
import contextlib
import json
import os
import re
import ssl
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote_plus

import aiohttp
import jwt
from cryptography import x509

from gbac.brokers import network
from gbac.brokers.base import BrokerError, Secrets
from gbac.identity.claims import Claims
from gbac.identity.proxies import proxy_for
from gbac.resources.connection import KafkaTarget, Tls

_TOKEN_ERRORS = ("invalid_client", "invalid_grant", "invalid_request", "invalid_scope", "unauthorized_client")
_SHORT_WAIT_SECONDS = 5  # a longer one fails the call, so that the status can say why


def secret_text(secrets: Secrets, name: str, key: str) -> str:
    try:
        # `echo` and editors add a line break that is no part of the value.
        text = secrets[name].get(key, b"").decode().rstrip("\r\n")
    except UnicodeDecodeError:
        raise BrokerError("SecretInvalid", f"key {key} of Secret {name} is not UTF-8 text; store it again") from None
    if not text:
        raise BrokerError("SecretInvalid", f"Secret {name} has no value for the key {key}; add it")
    return text


def tls_context(tls: Tls | None, secrets: Secrets) -> ssl.SSLContext:
    name = tls.secret_name if tls else None
    if name is None:
        return _client_context(None)
    keys = secrets[name].keys()
    if not keys & {"ca.crt", "tls.crt", "tls.key"}:
        raise BrokerError("SecretInvalid", f"Secret {name} has none of the keys ca.crt, tls.crt and tls.key; add them")
    try:
        context = _client_context(secret_text(secrets, name, "ca.crt") if "ca.crt" in keys else None)
        if keys & {"tls.crt", "tls.key"}:
            load_identity(context, "\n".join(secret_text(secrets, name, key) for key in ("tls.crt", "tls.key")))
    except (ssl.SSLError, ValueError, TypeError):
        remedy = "ca.crt and tls.crt must be PEM certificates, and tls.key the unencrypted PEM key of tls.crt"
        raise BrokerError("SecretInvalid", f"Secret {name} cannot be used for TLS; {remedy}") from None
    return context


def _client_context(authorities: str | None) -> ssl.SSLContext:
    context = ssl.create_default_context(cadata=authorities)
    # From 3.13 Python refuses a CA that lacks optional extensions, as one from a plain `openssl req -x509` does.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def load_identity(context: ssl.SSLContext, pem: str) -> None:
    """Give the context a certificate and its key. `ssl` reads only files, so on Linux one is made in memory."""
    if hasattr(os, "memfd_create"):
        with os.fdopen(os.memfd_create("tls"), "w") as memory:
            memory.write(pem)
            memory.flush()
            context.load_cert_chain(f"/proc/self/fd/{memory.fileno()}", password="")
        return
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "tls.pem")).write_text(pem)
        context.load_cert_chain(path, password="")


class Login:
    """Credentials for an HTTP API that never change."""

    def __init__(self, header: str) -> None:
        self._header = header

    async def header(self) -> str:
        return self._header

    def note(self, header: str, *, accepted: bool) -> bool:
        """Learn how a request with this header fared. Returns whether it is worth sending again."""
        return False


class TokenLogin(Login):
    async def token(self) -> str:
        return (await self.header()).removeprefix("Bearer ")


class _ClientCredentials(TokenLogin):
    """A token from the OAuth client-credentials grant, kept for most of its life, as Redpanda Cloud rations them."""

    def __init__(self, url: str, form: dict[str, str], headers: dict[str, str], tls: ssl.SSLContext) -> None:
        super().__init__("")
        self.tls = tls
        self._url, self._form, self._headers = url, {"grant_type": "client_credentials", **form}, headers
        self._renew_at = self._expires_at = self._rationed_until = 0.0
        self._has_worked = False
        self._lock = asyncio.Lock()

    async def header(self) -> str:
        async with self._lock:
            if (now := time.monotonic()) >= self._renew_at:
                try:
                    token, lifetime = await self._request()
                except BrokerError:
                    if time.monotonic() >= self._expires_at:
                        raise
                    self._renew_at = min(time.monotonic() + 30, self._expires_at)  # the last token is still good
                else:
                    self._header, self._has_worked = f"Bearer {token}", False
                    self._renew_at, self._expires_at = now + 0.8 * lifetime, now + lifetime
        return self._header

    def note(self, header: str, *, accepted: bool) -> bool:
        if header != self._header:
            return True
        # A token that worked until now has expired. Replacing one that never worked would only use up the ration.
        if not accepted and self._has_worked:
            self._renew_at = self._expires_at = 0
        self._has_worked = accepted
        return not self._renew_at

    async def _request(self) -> tuple[str, float]:
        for _ in range(3):
            if (wait := self._rationed_until - time.monotonic()) > _SHORT_WAIT_SECONDS:
                break
            await asyncio.sleep(wait)
            if grant := await self._ask():
                return grant
        raise BrokerError("TokenRationed", f"{self._url} gives no more tokens for now; the operator waits as told")

    async def _ask(self) -> tuple[str, float] | None:
        """The token and its life in seconds, or None if the endpoint asks us to wait."""
        proxy = None
        try:
            proxy = proxy_for(self._url)
            # The headers go with the request: a session would show its own to the proxy too.
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(10)) as session,
                session.post(
                    self._url, data=self._form, headers=self._headers, ssl=self.tls, proxy=proxy, allow_redirects=False
                ) as response,
            ):
                body = await response.text(errors="replace")
            if response.status == 429 or (response.status == 503 and "Retry-After" in response.headers):
                self._rationed_until = time.monotonic() + min(_wait_asked(response.headers), 24 * 3600)
                return None
            if response.status != 200:
                code = next((f" ({code})" for code in _TOKEN_ERRORS if code in body), "")
                message = f"{self._url} answered {response.status}{code}; check clientId, clientSecret and scope"
                raise BrokerError("TokenRequestFailed", message)
            reply = json.loads(body)
            return str(reply["access_token"]), float(reply.get("expires_in", 3600))
        except (*network.FAULTS, LookupError, TypeError) as error:
            why = network.describe(error, "check tokenUrl", proxied=bool(proxy))
            raise BrokerError("TokenRequestFailed", f"{self._url} gave no token {why}") from None


def _wait_asked(headers: Mapping[str, str]) -> float:
    if (seconds := network.retry_after(headers)) is not None:
        return seconds
    # Redpanda Cloud names each quota with what remains of it and the seconds until it is reset.
    used_up = re.findall(r"\br=0;t=(\d+)", headers.get("Auth0-Organization-Quota-Limit", ""))
    return max(map(float, used_up), default=60)


# By endpoint and credentials, so that a token outlasts a reconnection.
_grants: dict[tuple[str, ...], _ClientCredentials] = {}


def token_login(
    secrets: Secrets, name: str, url: str | None, form: dict[str, str], tls: Tls | None = None, in_form: bool = False
) -> TokenLogin:
    """The Secret's own `token`, or its client credentials: sent `in_form`, or as Basic, which RFC 6749 requires."""
    if "token" in secrets[name]:
        token = secret_text(secrets, name, "token")
        if not re.fullmatch(r"[!-~]+", token):
            raise BrokerError("SecretInvalid", f"key token of Secret {name} must contain the token alone, on one line")
        return TokenLogin(f"Bearer {token}")
    if url is None:
        raise BrokerError("SecretInvalid", f"Secret {name} has no key token; add it, or set tokenUrl")
    client = {"client_id": secret_text(secrets, name, "clientId")}
    client["client_secret"] = secret_text(secrets, name, "clientSecret")
    headers = {} if in_form else {"Authorization": aiohttp.encode_basic_auth(*map(quote_plus, client.values()))}
    context = tls_context(tls, secrets)
    context.load_default_certs()  # the identity provider need not share the broker's private CA
    fresh = _ClientCredentials(url, form | client if in_form else form, headers, context)
    grant = _grants.setdefault((url, *client.values(), *form.values()), fresh)
    grant.tls = context
    return grant


def sasl_login(target: KafkaTarget, secrets: Secrets) -> Login | None:
    if (sasl := target.sasl) is None:
        return None
    if sasl.mechanism == "OAUTHBEARER":
        form = {"scope": sasl.scope} if sasl.scope else {}
        return token_login(secrets, sasl.secret_name, sasl.token_url, form, target.tls)
    pair = ":".join(secret_text(secrets, sasl.secret_name, key) for key in ("username", "password"))
    return Login(f"Basic {base64.b64encode(pair.encode()).decode()}")


async def login_of(target: KafkaTarget, secrets: Secrets) -> str | Claims | None:
    """Whom the broker takes the operator for: a user's name, a token's claims, or a certificate's subject."""
    if isinstance(login := sasl_login(target, secrets), TokenLogin):
        with contextlib.suppress(jwt.PyJWTError):
            return jwt.decode(await login.token(), options={"verify_signature": False})
    elif target.sasl:
        return secret_text(secrets, target.sasl.secret_name, "username")
    elif target.tls and (pem := secrets.get(target.tls.secret_name or "", {}).get("tls.crt")):
        return x509.load_pem_x509_certificate(pem).subject.rfc4514_string()
    return None
