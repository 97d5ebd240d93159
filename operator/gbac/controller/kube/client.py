"""Calls to the API server, as plain JSON. The client's typed models would add a second to start-up and 20 MB."""

import asyncio
import base64
import contextlib
import json
import os
import re
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from typing import Any, Self
from urllib.parse import urlencode

import aiohttp
from kubernetes.aio import config
from kubernetes.aio.client import ApiClient, Configuration
from multidict import CIMultiDict
from pydantic_core import from_json

from gbac.controller.kube.kubeconfig import ActingAs, impersonation, load
from gbac.controller.kube.limits import Refusals, Throttles
from gbac.identity.proxies import proxy_for
from gbac.resources.objects import API_VERSION, KINDS, Key
from gbac.resources.problems import Problem
from gbac.text import InputError

Json = dict[str, Any]
_GROUP = f"/apis/{API_VERSION}"
COLLECTIONS = {f"{_GROUP}/{kind.plural}" for kind in KINDS.values()}
_OF_A_KIND = re.compile(rf"{re.escape(_GROUP)}(?:/namespaces/[^/]+)?/([^/]+)")
LEASES = "/apis/coordination.k8s.io/v1"
_TIMEOUT_SECONDS = 30
_THROTTLED_SECONDS = 5  # the longest that one call waits for the API server to take it


class KubeError(Exception):
    def __init__(self, status: int, message: str, reason: str = "ApiServerFailed") -> None:
        super().__init__(message)
        self.reason = reason
        self.status = status

    @property
    def problem(self) -> Problem:
        return Problem(self.reason, str(self), waiting=True)


def object_path(key: Key) -> str:
    scope = f"/namespaces/{key.namespace}" if key.namespace else ""
    return f"{_GROUP}{scope}/{KINDS[key.kind].plural}/{key.name}".rstrip("/")


def crd_path(kind: str) -> str:
    return f"/apis/apiextensions.k8s.io/v1/customresourcedefinitions/{KINDS[kind].crd_name}"


class Kube:
    def __init__(self, client: ApiClient, namespace: str, impersonation: Iterable[tuple[str, str]] = ()) -> None:
        self._client = client
        self._impersonation = list(impersonation)
        self.home = f"/api/v1/namespaces/{namespace}"
        self.namespace = namespace
        self.refusals = Refusals()  # of the requests that the operator cannot work without
        self._throttles = Throttles()

    @classmethod
    async def connect(
        cls, namespace: str, kubeconfig: str | None = None, context: str | None = None, acting: ActingAs | None = None
    ) -> Self:
        settings, user = Configuration(), {}
        try:
            if "KUBERNETES_SERVICE_HOST" in os.environ and not (kubeconfig or context):
                config.load_incluster_config(client_configuration=settings)
            else:
                user = await load(settings, kubeconfig, context)
        except config.ConfigException as error:
            raise InputError(f"no Kubernetes cluster to talk to ({error}); check KUBECONFIG and the context") from None
        settings.disable_strict_ssl_verification = True  # or Python 3.13 refuses some CAs that kubectl takes
        # Left to itself, aiohttp reads the proxy variables and ~/.netrc in a thread for every request.
        settings.client_session_kwargs = {"trust_env": False, "read_bufsize": 2**16}  # and each stream may take 4 MB
        settings.proxy = settings.proxy or proxy_for(settings.host)
        headers = impersonation(user, acting or ActingAs())
        return cls(ApiClient(settings), namespace, headers)

    async def call(self, method: str, path: str, body: Json | None = None, **query: str | int) -> Json:
        response = await self.send(method, path, body, query)
        try:
            with _answering(method, path):
                reply: Json = from_json(await response.read())  # in half the time of the standard library
        except ValueError:
            raise KubeError(response.status, f"{method} {path}: the API server's answer is not JSON") from None
        return reply

    async def send(
        self, method: str, path: str, body: Json | None, query: Mapping[str, str | int], seconds: int = _TIMEOUT_SECONDS
    ) -> aiohttp.ClientResponse:
        """A reply that succeeded, with its body unread. `seconds` is the limit for both."""
        request = f"{'WATCH' if 'watch' in query else method} {path}"
        give_up = time.monotonic() + _THROTTLED_SECONDS
        while True:
            if delay := self._throttles.delay(request):
                if time.monotonic() + delay > give_up:
                    raise KubeError(429, f"{method} {path}: the API server is busy, and has asked us to wait")
                await asyncio.sleep(delay)
            with _answering(method, path):
                response = await self._request(method, f"{path}?{urlencode(query)}" if query else path, body, seconds)
                status = response.status
                fault = "" if status < 300 else f"{method} {path}: {await _message(response)}"
            if status != 429:
                break
            self._throttles.note(request, response.headers.get("Retry-After", ""))
        # Access is checked first, so a kind that is newer than both the CRDs and our role gets 403.
        if status == 403 and method == "GET" and await self._lacks_crd(path):
            status, fault = 404, f"{method} {path}: its CRD is not installed"
        if path in COLLECTIONS or path.startswith(LEASES):
            self.refusals.note(request, status, fault)
        if fault:
            raise KubeError(status, fault)
        return response

    async def _request(self, method: str, target: str, body: Json | None, seconds: int) -> aiohttp.ClientResponse:
        settings = self._client.configuration
        content_type = "application/merge-patch+json" if method == "PATCH" else "application/json"
        headers = CIMultiDict(self._impersonation)  # which has one header for each group
        headers.update({"Accept": "application/json", "Content-Type": content_type, "User-Agent": "gbac-operator"})
        if token := await settings.get_api_key_with_prefix("BearerToken"):  # it reads a pod's token again each minute
            headers["Authorization"] = token
        reply = await self._client.call_api(method, settings.host + target, headers, body, _request_timeout=seconds)
        response: aiohttp.ClientResponse = reply.response
        return response

    async def _lacks_crd(self, path: str) -> bool:
        """Every account may ask which kinds a group has."""
        if not (parts := _OF_A_KIND.match(path)):
            return False
        try:
            served = (await self.call("GET", _GROUP))["resources"]
        except KubeError as error:
            return error.status == 404
        return all(resource["name"] != parts[1] for resource in served)

    async def find(self, path: str) -> Json | None:
        try:
            return await self.call("GET", path)
        except KubeError as error:
            if error.status != 404:
                raise
            return None

    async def pages(self, path: str, size: int = 250, **query: str) -> AsyncIterator[Json]:
        """A consistent listing, a page at a time."""
        while True:
            page = await self.call("GET", path, None, limit=size, **query)
            yield page
            if not page["metadata"].get("continue"):
                return
            query["continue"] = page["metadata"]["continue"]

    async def objects(self, kind: str, if_absent: Callable[[], None] = lambda: None) -> list[Json]:
        """Those of one of our kinds, in every namespace. There are none while its CRD is absent."""
        try:
            return [body async for page in self.pages(object_path(Key(kind, "", ""))) for body in page["items"]]
        except KubeError as error:
            if error.status != 404:
                raise
            if_absent()
            return []

    async def secrets(self, names: Iterable[str]) -> dict[str, dict[str, bytes]]:
        found = {}
        for name in names:
            if not (secret := await self.find(f"{self.home}/secrets/{name}")):
                message = f"Secret {name} does not exist; create it in the namespace {self.namespace}"
                raise KubeError(404, message, "SecretNotFound")
            found[name] = {key: base64.b64decode(value) for key, value in secret.get("data", {}).items()}
        return found

    async def close(self) -> None:
        await self._client.close()


@contextlib.contextmanager
def _answering(method: str, path: str) -> Iterator[None]:
    try:
        yield
    except (aiohttp.ClientError, OSError) as error:  # their text may show a proxy's password
        raise KubeError(0, f"{method} {path}: the API server did not answer ({type(error).__name__})") from None


async def _message(response: aiohttp.ClientResponse) -> str:
    with contextlib.suppress(ValueError, LookupError, TypeError):
        return str(json.loads(await response.read())["message"])
    return f"the API server answered {response.status}"
