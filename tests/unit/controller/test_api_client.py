"""How often the operator calls the API server, and what it makes of the answers. Most run on a virtual clock."""

import asyncio
import json
import time
from types import SimpleNamespace

import async_solipsism
import pytest
import yaml
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from gbac.controller import kopf_internals
from gbac.controller.kube import client
from gbac.controller.kube.client import Kube, KubeError
from gbac.controller.kube.lease import Lease
from gbac.controller.webhook.trust import Trust
from gbac.text import InputError
from tests.testbed.processes import free_ports

GROUP = "/apis/gbac.dev/v1alpha1"
ACLS = f"{GROUP}/groupacls"


class Scripted(Kube):
    """`answer` gives a status, a body and a Retry-After for a method, a target and the request's body."""

    def __init__(self, answer):
        super().__init__(None, "home")
        self.answer, self.calls = answer, []

    async def _request(self, method, target, body, seconds):
        self.calls.append(time.monotonic())
        status, reply, retry_after = self.answer(method, target, body)

        async def read():
            return json.dumps(reply).encode()

        return SimpleNamespace(status=status, headers={"Retry-After": retry_after}, read=read)


def storing():
    """An API server that keeps objects, and refuses a write from an old version."""
    objects = {}

    def answer(method, path, body):
        path = f"{path}/{body['metadata']['name']}" if method == "POST" else path
        if method != "GET":
            version = objects.get(path, {"metadata": {}})["metadata"].get("resourceVersion")
            if body["metadata"].get("resourceVersion") != version:
                return 409, {}, ""
            objects[path] = body | {"metadata": body["metadata"] | {"resourceVersion": (version or 0) + 1}}
        return (200, objects[path], "") if path in objects else (404, {}, "")

    return Scripted(answer), objects


@pytest.fixture
def run(monkeypatch):
    with asyncio.Runner(loop_factory=async_solipsism.EventLoop) as runner, monkeypatch.context() as patch:
        patch.setattr(time, "monotonic", runner.get_loop().time)
        yield runner.run


async def status_of(call):
    try:
        await call
    except KubeError as error:
        return error.status
    return 200


@pytest.mark.parametrize(("retry_after", "pause"), [("2", 2), ("", 1), ("0", 1), ("soon", 1)])
def test_a_429_is_asked_again_when_the_server_says(run, retry_after, pause):
    answers = [(200, {"done": True}, ""), (429, {}, retry_after), (429, {}, retry_after)]
    kube = Scripted(lambda *_: answers.pop())
    assert run(kube.call("PATCH", f"{ACLS}/a", {})) == {"done": True}
    assert kube.calls == [0, pause, 2 * pause]


def test_a_long_delay_fails_the_call_at_once_and_is_kept_by_later_calls_for_that_path_alone(run):
    kube = Scripted(lambda _, path, __: (429, {}, "20") if path == ACLS and not time.monotonic() else (200, {}, ""))

    async def scenario():
        statuses = [await status_of(kube.call("GET", path)) for path in (ACLS, ACLS, "/other")]
        await asyncio.sleep(18)
        return [*statuses, await status_of(kube.call("GET", ACLS))]

    assert run(scenario()) == [429, 429, 200, 200]
    assert kube.calls == [0, 0, 20]


def test_a_server_that_is_always_busy_takes_five_seconds_of_a_call(run):
    kube = Scripted(lambda *_: (429, {}, "1"))
    assert run(status_of(kube.call("GET", ACLS))) == 429
    assert kube.calls == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("path", "statuses", "ends"),
    [
        (ACLS, {0: 401, 59: 401}, False),
        (ACLS, {0: 401, 30: 503, 60: 403}, True),
        (ACLS, {0: 403, 30: 200, 60: 403}, False),
        (ACLS, {0: 403, 1000: 403}, False),
        (ACLS, {0: 404, 60: 404}, False),
        (f"{GROUP}/useracls", {0: 403, 60: 403}, False),  # it has no CRD
        (f"{client.LEASES}/namespaces/home/leases/a", {0: 403, 60: 403}, True),
        ("/api/v1/namespaces/home/secrets/a", {0: 403, 60: 403}, False),
    ],
)
def test_a_minute_of_refusals_is_for_good_if_the_operator_cannot_work_without_the_request(run, path, statuses, ends):
    served = 200, {"resources": [{"name": "groupacls"}]}, ""
    kube = Scripted(lambda _, target, __: served if target == GROUP else (statuses[time.monotonic()], {}, ""))

    async def scenario():
        for moment in statuses:
            await asyncio.sleep(moment - time.monotonic())
            await status_of(kube.call("GET", path))
        await asyncio.wait_for(kube.refusals.raise_when_lasting(), 1)

    with pytest.raises(InputError if ends else TimeoutError):
        run(scenario())


def test_a_kind_has_no_objects_only_if_its_crd_is_absent(run):
    kube = Scripted(
        lambda _, path, __: (200, {"resources": [{"name": "groupacls"}]}, "") if path == GROUP else (403, {}, "")
    )
    assert run(kube.objects("UserACL")) == run(Scripted(lambda *_: (404, "", "")).objects("GroupACL")) == []
    assert run(status_of(kube.objects("GroupACL"))) == 403


def test_two_idle_replicas_make_about_one_call_a_second_for_the_lease_and_the_certificate(run):
    kube, _ = storing()
    leases, trusts = [Lease(kube, name) for name in "ab"], [Trust(kube), Trust(kube)]

    async def scenario():
        tasks = [asyncio.create_task(lease.run(asyncio.Event().wait)) for lease in leases]
        for _ in range(600):
            for trust in trusts:
                await trust.certificate(client_connected=False)
            await asyncio.sleep(1)
            assert [lease.held for lease in leases] == [True, False]
        for task in tasks:
            task.cancel()

    run(scenario())
    assert 500 < len(kube.calls) < 660


@pytest.mark.parametrize("holder", ["a", "b"])
def test_a_renewal_notices_that_someone_else_wrote_the_lease(run, holder):
    kube, objects = storing()
    lease = Lease(kube, "a")
    assert run(lease.attempt())
    (stored,) = objects.values()
    stored["metadata"]["resourceVersion"] += 1
    stored["spec"]["holderIdentity"] = holder
    assert run(lease.attempt(renewing=True)) == (holder == "a")


def served_by(handler, folder, work, kubeconfig=lambda url: {"server": url}):
    async def scenario():
        async with RawTestServer(handler) as server:
            config = {
                "clusters": [{"name": "c", "cluster": kubeconfig(f"http://127.0.0.1:{server.port}")}],
                "users": [{"name": "c", "user": {"token": "t"}}],
                "contexts": [{"name": "c", "context": {"cluster": "c", "user": "c"}}],
                "current-context": "c",
            }
            (folder / "config").write_text(yaml.safe_dump(config))
            kube = await Kube.connect("home", str(folder / "config"))
            async with kopf_internals.session(kube).aiohttp_session as session:
                result = await work(kube, session)
            await kube.close()
            return result

    return asyncio.run(scenario())


@pytest.mark.parametrize("proxy_from", ["environment", "kubeconfig", "nowhere"])
def test_calls_and_watches_take_the_same_proxy(tmp_path, monkeypatch, proxy_from):
    closed = f"http://127.0.0.1:{free_ports('closed')['closed']}"
    for name in ("HTTP_PROXY", "http_proxy"):
        monkeypatch.setenv(name, closed)
    for name in ("NO_PROXY", "no_proxy"):
        monkeypatch.setenv(name, "127.0.0.0/8")

    def kubeconfig(url):
        if proxy_from == "environment":  # which never gives a proxy for loopback
            monkeypatch.setattr(client, "proxy_for", {closed: url}.get)
        return {"environment": {"server": closed}, "kubeconfig": {"server": closed, "proxy-url": url}}.get(
            proxy_from, {"server": url}
        )

    async def handler(request):
        return web.json_response({"items": [], "token": request.headers["Authorization"]})

    async def work(kube, session):
        return [await kube.call("GET", ACLS), await (await session.get(f"https://localhost{ACLS}")).json()]

    replies = served_by(handler, tmp_path, work, kubeconfig)
    assert [reply["token"] for reply in replies] == ["Bearer t"] * 2
