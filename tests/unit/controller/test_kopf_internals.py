"""Each private name of kopf still does what we need it for. The real kopf runs against a small API server."""

import asyncio
import contextlib
import json
import socket
from unittest import mock

import kopf
import pytest
import yaml
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from gbac.controller import kopf_internals
from gbac.controller.kube.client import Kube
from gbac.controller.kube.store import Store
from gbac.resources.objects import API_GROUP, API_VERSION, KINDS, VERSION
from tests.manifests import group_acl, with_metadata


def resource(kind, plural):
    namespaced = kind not in ("ClusterConnection", "Namespace")
    return {"name": plural, "singularName": "", "kind": kind, "namespaced": namespaced, "verbs": ["list", "watch"]}


ACLS = f"/apis/{API_VERSION}/groupacls"
GROUP = {"name": API_GROUP, "versions": [{"version": VERSION}], "preferredVersion": {"version": VERSION}}
DISCOVERY = {
    "/api": {"versions": ["v1"]},
    "/api/v1": {"resources": [resource("Namespace", "namespaces")]},
    "/apis": {"groups": [GROUP]},
}


def stored(version):
    body = group_acl("a", "g")
    return with_metadata(body, namespace="default", uid="uid", generation=1, resourceVersion=str(version))


class ApiServer:
    def __init__(self, *, installed):
        self.installed, self.version = installed, 10
        self.watched_from = asyncio.Queue()  # the version at which each watch of GroupACLs began
        self.answers_watches = asyncio.Event()
        self.answers_watches.set()
        self._events = None

    def send(self, kind, body):
        self._events.put_nowait({"type": kind, "object": body})

    async def answer(self, request):
        if request.path in DISCOVERY:
            return web.json_response(DISCOVERY[request.path])
        if not self.installed:  # `/apis` still names the group, as it does for a moment after the CRDs are deleted
            return web.json_response({"kind": "Status", "message": "not found"}, status=404)
        if request.path == f"/apis/{API_VERSION}":
            return web.json_response({"resources": [resource(name, kind.plural) for name, kind in KINDS.items()]})
        if "watch" not in request.query:
            return web.json_response({"items": [], "metadata": {"resourceVersion": str(self.version)}})
        stream, events = web.StreamResponse(), asyncio.Queue()
        if request.path == ACLS:
            self._events = events
            self.watched_from.put_nowait(int(request.query["resourceVersion"]))
            await self.answers_watches.wait()
        await stream.prepare(request)
        while True:
            await stream.write(json.dumps(await events.get()).encode() + b"\n")


class Running:
    """kopf, started as the operator starts it, with handlers that only take note."""

    def __init__(self, api, kube):
        self.api, self.kube, self.store = api, kube, Store(lambda old, new: None)
        self.heard, self.review = asyncio.Queue(), asyncio.Future()
        self.registry = kopf.OperatorRegistry()

        @kopf.on.login(registry=self.registry)
        async def login(**_):
            return kopf_internals.session(kube)

        @kopf.on.event(API_GROUP, VERSION, "groupacls", registry=self.registry)
        async def changed(event, **_):
            self.heard.put_nowait(event["type"])

        @kopf.on.validate(API_GROUP, VERSION, kopf.EVERYTHING, registry=self.registry)
        async def validate(**_):
            raise kopf.AdmissionError("judged")

    async def serve(self, review):
        self.review.set_result(review)
        yield {}
        await asyncio.Event().wait()

    async def ask(self, plural):
        """The webhook's answer to an update."""
        resource = {"group": API_GROUP, "version": VERSION, "resource": plural}
        request = {"uid": "1", "operation": "UPDATE", "resource": resource, "userInfo": {"username": "u"}}
        review = await self.review
        answer = await review({"request": request | {"object": stored(11), "oldObject": stored(10)}})
        return answer["response"]

    async def hear_an_event(self):
        await self.api.watched_from.get()
        self.api.send("ADDED", stored(11))
        assert await self.heard.get() == "ADDED"


@pytest.fixture
def run(tmp_path, monkeypatch):
    watching = kopf_internals.watching
    monkeypatch.setattr(watching, "continuous_watch", watching.continuous_watch)  # so that it is put back
    monkeypatch.setattr(kopf_internals, "_ABSENT_SECONDS", 0.01)
    monkeypatch.setattr(kopf_internals, "_RETRY_SECONDS", 0.01)

    async def connect(port):
        config = {
            "clusters": [{"name": "c", "cluster": {"server": f"http://127.0.0.1:{port}"}}],
            "users": [{"name": "c", "user": {"token": "t"}}],
            "contexts": [{"name": "c", "context": {"cluster": "c", "user": "c"}}],
            "current-context": "c",
        }
        (tmp_path / "config").write_text(yaml.safe_dump(config))
        return await Kube.connect("home", str(tmp_path / "config"))

    async def scenario(script, installed):
        api = ApiServer(installed=installed)
        async with RawTestServer(api.answer) as server, contextlib.AsyncExitStack() as stack:
            stack.push_async_callback((kube := await connect(server.port)).close)
            running = Running(api, kube)
            kopf_internals.keep_watching(running.store)
            tasks = await kopf_internals.spawn(running.registry, kopf.Memo(), running.serve, asyncio.Event())
            tasks = [*tasks, work := asyncio.create_task(script(running))]
            ended, _ = await asyncio.wait(tasks, timeout=20, return_when=asyncio.FIRST_COMPLETED)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=1)
            assert ended == {work}, "a task of kopf ended, or the script did not"
            work.result()

    return lambda script, installed=True: asyncio.run(scenario(script, installed))


def test_a_kind_that_is_installed_after_the_start_is_watched_and_judged(run):
    async def script(running):
        await running.review
        running.api.installed = True
        await running.hear_an_event()
        assert (await running.ask("groupacls"))["status"]["message"] == "judged"

    run(script, installed=False)


def test_a_review_of_another_kind_raises_the_error_that_the_webhook_catches(run):
    async def script(running):
        with pytest.raises(kopf_internals.WebhookError):
            await running.ask("pods")

    run(script)


def test_a_watch_begins_again_with_a_listing_after_an_error_in_its_stream(run):
    async def script(running):
        assert await running.api.watched_from.get() == 10
        running.api.version = 20
        running.api.send("ERROR", {"kind": "Status", "code": 500})
        assert await running.api.watched_from.get() == 20

    run(script)


def test_a_listing_that_is_older_than_a_bookmark_shows_a_restore_and_the_watch_begins_again(run):
    async def script(running):
        await running.api.watched_from.get()
        running.api.send("BOOKMARK", {"metadata": {"resourceVersion": "500"}})
        running.api.send("ADDED", stored(501))  # which no handler here gives to the store
        await running.heard.get()
        running.api.version = 400
        await running.store.relist(running.kube)
        assert await running.api.watched_from.get() == 400

    run(script)


def test_a_restore_that_is_noticed_before_a_watch_has_its_answer_logs_no_error(run, caplog):
    async def script(running):
        running.api.answers_watches.clear()
        await running.api.watched_from.get()
        running.store.note_version("GroupACL", 500)
        running.api.version = 400
        await running.store.relist(running.kube)
        running.api.answers_watches.set()
        assert await running.api.watched_from.get() == 400

    run(script)
    assert not [record for record in caplog.records if record.name == "asyncio"]


def test_the_start_asks_dns_for_nothing(run, monkeypatch):
    monkeypatch.delenv("POD_ID", raising=False)
    with mock.patch.object(socket, "gethostbyaddr", side_effect=OSError) as look_up:
        run(Running.hear_an_event)
    assert not look_up.called


def test_kopf_remembers_nothing_of_an_object(run):
    async def script(running):
        await running.hear_an_event()
        await running.ask("groupacls")

    memories = kopf_internals.NoMemories()
    memories.recall = mock.AsyncMock(wraps=memories.recall)
    with mock.patch.object(kopf_internals, "NoMemories", lambda: memories):
        run(script)
    assert memories.recall.call_count == 2
    assert not list(memories.iter_all_memories())


def test_kopf_copies_no_object_to_work_out_a_diff(run):
    with mock.patch.object(kopf.DiffBaseStorage, "build", return_value={}) as build:
        run(Running.hear_an_event)
    assert not build.called
