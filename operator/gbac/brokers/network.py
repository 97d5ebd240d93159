"""What calls to an API and to a token endpoint share: how long to wait when told to, and what went wrong."""

import contextlib
import time
from collections.abc import Mapping
from email.utils import parsedate_to_datetime

import aiohttp

# A ValueError is for a URL, ours or the proxy's, that cannot be parsed.
FAULTS = (aiohttp.ClientError, OSError, ValueError)


def retry_after(headers: Mapping[str, str]) -> float | None:
    """The seconds that the header asks for, as a number or as a date."""
    value = headers.get("Retry-After", "").strip()
    with contextlib.suppress(ValueError, OverflowError):
        return float(value) if value.isdecimal() else max(0, parsedate_to_datetime(value).timestamp() - time.time())
    return None


def describe(error: Exception, remedy: str, *, proxied: bool) -> str:
    """The cause and the remedy. The error's own text is left out, as it may hold the proxy's password."""
    cause = type(error).__name__
    if isinstance(error, aiohttp.ClientHttpProxyError):
        cause = f"the proxy answered {error.status}"
    if proxied:
        remedy += ", and HTTPS_PROXY, HTTP_PROXY and NO_PROXY"
    return f"({cause}); {remedy}"
