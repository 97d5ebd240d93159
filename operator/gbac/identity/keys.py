"""An issuer's signing keys, from its discovery document or a file."""

import base64
import http.client
import re
import urllib.error
import urllib.request
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import jwt

from gbac.documents import parse_json
from gbac.identity.providers import ENTRA_V1
from gbac.identity.proxies import proxy_for
from gbac.identity.urls import is_private
from gbac.text import InputError, name_of, printable, read_text
from gbac.tuples import unpacks_to

_DISCOVERY = "/.well-known/openid-configuration"
_TIMEOUT_SECONDS = 10
_MOST_BYTES = 2**20


@unpacks_to(2)
class Issuer(NamedTuple):
    name: str
    keys: list[jwt.PyJWK]
    or_with_slash: bool = False  # a discovery URL does not show whether the issuer's name ends in one


def from_file(name: str, path: Path) -> Issuer:
    """An issuer with the keys in a file. `name` is its own, or its discovery document's URL. Nothing is fetched."""
    keys = _usable(parse_json(read_text(path, mebibytes=1), name_of(path)), name_of(path))
    if "/.well-known/" not in name:
        return Issuer(name, keys)
    name = re.sub(r"/\.well-known/[^/]*", "", name.partition("?")[0]).rstrip("/")
    # Entra ID's documents name another issuer than the URL that they are served under.
    if entra := re.fullmatch(r"https://login\.microsoftonline\.com/([^/]+)(/v2\.0)?", name):
        tenant, is_v2 = entra.groups()
        if not re.fullmatch(r"[0-9a-f-]{36}", tenant):
            raise InputError("--issuer: with --jwks, write the tenant's id in the URL, as Entra ID's issuer has that")
        return Issuer(name if is_v2 else f"{ENTRA_V1}{tenant}/", keys)
    return Issuer(name, keys, or_with_slash=True)


def discover(url: str) -> Issuer:
    """Fetch an issuer's name and keys. `url` is the issuer, or its discovery document."""
    url = url if "/.well-known/" in url else url.rstrip("/") + _DISCOVERY
    match _fetch(url):
        case {"issuer": str(name), "jwks_uri": str(keys_url)}:
            return Issuer(name, _usable(_fetch(keys_url), printable(keys_url)))
    raise InputError(f"{printable(url)}: this is no discovery document, as it lacks issuer or jwks_uri; check --issuer")


def _usable(document: Any, where: str) -> list[jwt.PyJWK]:
    """The keys that the broker would use: RS256, for signing."""
    if not isinstance(document, dict) or not isinstance(document.get("keys"), list):
        raise InputError(f'{where}: not a key set; expected {{"keys": [...]}}, as served at the issuer\'s jwks_uri')
    usable = []
    for key in document["keys"]:
        if isinstance(key, dict) and (key.get("alg", "RS256"), key.get("use", "sig")) == ("RS256", "sig"):
            try:
                usable.append(jwt.PyJWK({part: key.get(part) for part in ("kty", "kid", "n", "e")}, "RS256"))
            except (jwt.PyJWTError, ValueError, TypeError):
                continue
    return usable


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_: Any) -> None:
        """Follow none, since a redirect could lead off HTTPS."""


def _request(url: str) -> urllib.request.Request:
    """A request through the right proxy. Left to itself, urllib reads NO_PROXY otherwise than the rest of gbac."""
    request = urllib.request.Request(url)
    if proxy := proxy_for(url):
        parts = urlsplit(proxy)
        credentials, _, address = parts.netloc.rpartition("@")
        if parts.scheme != "http" or parts.path.strip("/") or parts.query or parts.fragment:
            raise InputError("HTTPS_PROXY: write http://HOST:PORT, with any password percent-encoded; or use --jwks")
        request.set_proxy(address if parts.port else f"{address}:80", "http")
        if credentials:
            encoded = base64.b64encode(unquote(credentials).encode()).decode()
            request.add_header("Proxy-Authorization", f"Basic {encoded}")
    return request


def _fetch(url: str) -> Any:
    """The JSON at a URL. Every failure becomes an InputError with its remedy."""
    shown = printable(url)
    try:
        parts = urlsplit(url)
        if "@" in parts.netloc:
            raise InputError(
                "the issuer's URL has credentials in it; discovery documents and keys are public, so drop them"
            )
        if not is_private(url):
            raise InputError(f"{shown}: keys are fetched only over HTTPS, except on loopback; write an https:// URL")
        opener = urllib.request.build_opener(_NoRedirects, urllib.request.ProxyHandler({}))
        with opener.open(_request(url), timeout=_TIMEOUT_SECONDS) as reply:
            body = reply.read(_MOST_BYTES + 1)
    except InputError:
        raise
    except urllib.error.HTTPError as error:
        raise InputError(
            f"{shown}: the server answered {error.code}; give the issuer's exact URL, with no redirect"
        ) from None
    except (OSError, ValueError, http.client.HTTPException) as error:
        cause = printable(str(getattr(error, "reason", error)))
        suspects = "the URL and HTTPS_PROXY" if isinstance(error, OSError) and proxy_for(url) else "the URL"
        raise InputError(f"{shown}: {cause}; check {suspects}, and set SSL_CERT_FILE for a private CA") from None
    if len(body) > _MOST_BYTES:
        raise InputError(f"{shown}: the answer is over 1 MiB, too large for keys; check --issuer")
    return parse_json(body.decode(errors="replace"), shown)
