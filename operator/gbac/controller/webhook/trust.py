"""Keeping the API server's trust in the webhook, with nothing else installed.

The replicas share an authority through a Secret, and each signs a certificate of its own with it. One that is old,
damaged or deleted is replaced in three steps: the new one joins the webhook's bundle, the replicas change over, and the
old one leaves the bundle. Each replica counts its own rounds between the steps, so no clocks are compared. Every write
names the version that it read, so none needs the Lease.

Rounds are a second apart during such a change. At other times they are rare, unless a client connects: the API server
keeps its connections open, so a new one may mean that its bundle has changed.
"""

import base64
import logging
import time

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from gbac.controller.kube.client import Json, Kube, KubeError
from gbac.controller.webhook.authority import Authority

log = logging.getLogger(__name__)
SECRET = "gbac-operator-ca"
CONFIGURATION = "/apis/admissionregistration.k8s.io/v1/validatingwebhookconfigurations/gbac-operator"
_Bundle = set[x509.Certificate]
_KEY = "ca.pem"
_ROUNDS_BEFORE_USE = 5  # for every API server to read the new bundle
_ROUNDS_OF_OVERLAP = 60  # for every replica to change over
_QUIET_SECONDS = 20  # well within the overlap


class Trust:
    def __init__(self, kube: Kube) -> None:
        self._kube = kube
        self._newest: Authority | None = None
        self._rounds = 0  # since the newest joined the bundle
        self._in_use: Authority | None = None
        self._issued = b""
        self._quiet_until = 0.0

    async def certificate(self, client_connected: bool = True) -> bytes:
        """Do one round if it is due, and return the certificate and key to serve."""
        if not client_connected and time.monotonic() < self._quiet_until:
            return self._issued
        self._quiet_until = 0
        while True:
            try:
                await self._round()
            except KubeError as error:
                if error.status != 409:  # another replica wrote first
                    raise
            else:
                return self._issued

    async def _round(self) -> None:
        # In this order, the bundle cannot hold an authority that is newer than the Secret's.
        configuration = await self._kube.find(CONFIGURATION)
        newest = await self._read_or_replace()
        rounds = self._rounds + 1 if newest == self._newest else 0
        bundle = {newest.certificate}
        if configuration and configuration.get("webhooks"):
            needed = {newest.certificate, (self._in_use or newest).certificate}
            bundle = await self._inject(configuration, needed, keep_others=rounds < _ROUNDS_OF_OVERLAP)
        self._newest, self._rounds = newest, rounds
        if not self._in_use or (self._in_use != newest and rounds >= _ROUNDS_BEFORE_USE):
            self._in_use, self._issued = newest, newest.issue(f"gbac-operator.{self._kube.namespace}.svc")
        if self._in_use == newest and bundle == {newest.certificate}:
            self._quiet_until = time.monotonic() + _QUIET_SECONDS

    async def _read_or_replace(self) -> Authority:
        path = f"{self._kube.home}/secrets"
        secret = await self._kube.find(f"{path}/{SECRET}")
        if secret and (authority := Authority.parse(base64.b64decode(secret.get("data", {}).get(_KEY, "")))):
            return authority
        authority = Authority.create()
        metadata = {"name": SECRET, "labels": {"app.kubernetes.io/managed-by": "gbac-operator"}}
        body = (secret or {"metadata": metadata}) | {"data": {_KEY: base64.b64encode(authority.pem()).decode()}}
        if secret:
            await self._kube.call("PUT", f"{path}/{SECRET}", body)
        else:
            await self._kube.call("POST", path, body)
        log.info("made a new certificate authority for the webhook")
        return authority

    async def _inject(self, configuration: Json, needed: _Bundle, *, keep_others: bool) -> _Bundle:
        """Have the webhook's bundle hold the `needed` authorities. Returns all that it then holds."""
        client = configuration["webhooks"][0]["clientConfig"]
        try:
            present = set(x509.load_pem_x509_certificates(base64.b64decode(client.get("caBundle", ""))))
        except ValueError:
            present = set()
        wanted = needed | present if keep_others else needed
        if wanted != present:
            client["caBundle"] = base64.b64encode(b"".join(one.public_bytes(Encoding.PEM) for one in wanted)).decode()
            await self._kube.call("PUT", CONFIGURATION, configuration)
        return wanted
