"""The webhook's listener. kopf's own closes its port to take a new certificate, which would drop requests."""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable

import kopf
from aiohttp import web

from gbac.brokers.credentials import load_identity
from gbac.controller.kopf_internals import WebhookError
from gbac.controller.kube.client import KubeError
from gbac.text import InputError

log = logging.getLogger(__name__)
HANDLER_ID = "validate"  # also the path of its URL
_RELOAD_SECONDS = 1
_LARGEST_REQUEST = 8 * 2**20  # an update carries the object twice, and each may be over 1 MiB


class WebhookServer:
    def __init__(self, address: str, port: int, certificate: Callable[[bool], Awaitable[bytes]]) -> None:
        """`certificate` gives the current certificate and its key, in PEM. It is told if a client has connected."""
        self.listening = False
        self._address, self._port, self._certificate = address, port, certificate
        self._pem: bytes | None = None
        self._client_connected = False

    async def load_certificate(self) -> None:
        connected, self._client_connected = self._client_connected, False
        try:
            if (pem := await self._certificate(connected)) != self._pem:
                context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
                load_identity(context, pem.decode())
                self._context, self._pem = context, pem
        except KubeError as error:
            raise InputError(f"{error}; check access, or give --tls-cert and --tls-key") from None
        except (OSError, ValueError):
            raise InputError("--tls-cert must be a PEM certificate, and --tls-key its unencrypted PEM key") from None

    async def __call__(self, fn: kopf.WebhookFn) -> AsyncIterator[kopf.WebhookClientConfig]:
        """Serve until cancelled. kopf calls this with the function that runs its handlers."""

        async def review(request: web.Request) -> web.Response:
            try:
                return web.json_response(await fn(await request.json()))
            except (ValueError, LookupError, TypeError, AttributeError, WebhookError):
                raise web.HTTPBadRequest(text="expected an AdmissionReview for one of the operator's kinds") from None

        app = web.Application(client_max_size=_LARGEST_REQUEST)
        app.router.add_post(f"/{HANDLER_ID}", review)
        front = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        front.sni_callback = self._choose_certificate
        runner = web.AppRunner(app, shutdown_timeout=1)
        await runner.setup()
        try:
            await web.TCPSite(runner, self._address or None, self._port, ssl_context=front).start()
            self.listening = True
            yield {}  # kopf needs an address only for a configuration that it manages
            await self._keep_certificate()
        finally:
            self.listening = False
            await runner.cleanup()

    def _choose_certificate(self, connection: ssl.SSLSocket | ssl.SSLObject, *_: object) -> None:
        connection.context, self._client_connected = self._context, True

    async def _keep_certificate(self) -> None:
        last_fault = ""
        while True:
            await asyncio.sleep(_RELOAD_SECONDS)
            try:
                await self.load_certificate()
                last_fault = ""
            except InputError as error:
                if str(error) != last_fault:
                    log.warning("the webhook keeps the certificate that it has: %s", error)
                last_fault = str(error)
