"""An API server and a broker in memory. They answer at once, and fail on demand."""

import asyncio
import itertools

from gbac.brokers.base import Broker, BrokerError, Listing, PartlyRead, Settings, refusal
from gbac.controller.kube.client import Kube, KubeError, crd_path, object_path
from gbac.policy.entries import Acl, service_of
from gbac.resources.objects import KINDS, Key
from gbac.resources.oidc import Oidc
from gbac.resources.problems import Problem
from gbac.sync.reading import SETTINGS

DOWN = Problem("BrokerUnreachable", "no answer", waiting=True)
UNSUPPORTED = Problem("Unsupported", "no ACL API")
HANGS = "hangs"


async def _until_it_answers(server, name):
    while server.faults.get(name) == HANGS:  # noqa: ASYNC110, as a test ends the wait by changing a dictionary
        await asyncio.sleep(0.1)


class Api(Kube):
    def __init__(self):
        super().__init__(None, "home")
        self.bodies = {}  # of our objects, by key
        self.config_maps = {}  # by name
        self.crds = dict.fromkeys(KINDS, "first")  # the uid of each, or None if it is being deleted
        self.ending_namespaces = set()
        self.events = []  # the object's name and the reason
        self.saves = []  # the names of the ConfigMaps that were written
        self.quota = None  # the most ConfigMaps that there may be
        self.faults = {}  # HANGS or a status, by a word of the request, such as "PUT" or "customresourcedefinitions"
        self.watch = None  # hears of each change of an object
        self._versions = itertools.count(1)

    def store(self, body, *, gone=False, watched=True):
        body = body | {"metadata": body["metadata"] | {"resourceVersion": str(next(self._versions))}}
        self.bodies[Key.of(body)] = body
        if gone:
            del self.bodies[Key.of(body)]
        if watched and self.watch:
            self.watch("DELETED" if gone else "MODIFIED", body)
        return body

    async def call(self, method, path, body=None, **query):
        for word in [word for word in self.faults if word in f"{method} {path}"]:
            await _until_it_answers(self, word)
            if word in self.faults:
                raise KubeError(self.faults[word], "it failed")
        if "/configmaps" in path:
            return self._config_maps(method, path.rpartition("/")[2], body, query)
        if path.endswith("/events"):
            self.events.append((body["involvedObject"]["name"], body["reason"]))
            return body
        if path.startswith("/api/v1/namespaces/"):
            is_ending = path.rpartition("/")[2] in self.ending_namespaces
            return {"metadata": {"deletionTimestamp": "now"} if is_ending else {}}
        for kind, uid in self.crds.items():
            if path == crd_path(kind):
                return {"metadata": {"uid": uid} if uid else {"deletionTimestamp": "now"}}
            if path == object_path(Key(kind, "", "")):
                return self._listing(one for key, one in self.bodies.items() if key.kind == kind)
        for key, stored in self.bodies.items():
            if object_path(key) == path.removesuffix("/status"):
                return self._patch(stored, body) if method == "PATCH" else stored
        raise KubeError(404, "not found")

    def _listing(self, items):
        return {"metadata": {"resourceVersion": str(next(self._versions))}, "items": list(items)}

    def _patch(self, stored, patch):
        if patch["metadata"]["resourceVersion"] != stored["metadata"]["resourceVersion"]:
            raise KubeError(409, "conflict")
        status = stored["status"] | patch.get("status", {})
        metadata = stored["metadata"] | patch["metadata"]
        new = stored | {"metadata": metadata, "status": {name: one for name, one in status.items() if one is not None}}
        return self.store(new, gone="deletionTimestamp" in metadata and not metadata.get("finalizers"))

    def _config_maps(self, method, name, body, query):
        if method == "GET":
            label, _, value = query["labelSelector"].partition("=")
            maps = self.config_maps.values()
            return self._listing(one for one in maps if not value or one["metadata"]["labels"][label] == value)
        if method == "DELETE":
            return self.config_maps.pop(name)
        name, version = body["metadata"]["name"], body["metadata"]["resourceVersion"]
        if version != (self.config_maps[name]["metadata"]["resourceVersion"] if name in self.config_maps else None):
            raise KubeError(409, "conflict")
        if method == "POST" and self.quota is not None and len(self.config_maps) >= self.quota:
            raise KubeError(403, "exceeded quota")
        self.saves.append(name)
        self.config_maps[name] = body | {"metadata": body["metadata"] | {"resourceVersion": str(next(self._versions))}}
        return self.config_maps[name]


class Cluster:
    def __init__(self, entries=()):
        self.id = "cluster"
        self.entries = set(entries)
        self.settings = Settings(oidc=Oidc())
        self.takes_settings = True
        self.login = None
        self.connected = True
        self.faults = {}  # HANGS or a problem, by service, by role, for SETTINGS or for "login"
        self.refuse = set()  # the entries whose writes are refused
        self.time_out = set()  # those whose writes land with no answer
        self.drop = set()  # and those whose writes neither land nor get one
        self.writes = []  # each action and entry
        self.reads = []  # each filter that was searched, and each service that was listed
        self.after_write = lambda: None

    async def open(self, spec, secrets):
        await self.answer("login")
        self.connected = True
        return _Broker(self, spec)

    async def answer(self, name):
        await _until_it_answers(self, name)
        if why := self.faults.get(name):
            raise BrokerError(why.reason, why.message, refused=not why.waiting)


class _Broker(Broker):
    def __init__(self, cluster, spec):
        super().__init__()
        self._cluster, self.cluster_id, self.login = cluster, cluster.id, cluster.login
        names = ["acls"]
        if spec.redpanda:
            names += ["roles", "registry"] if spec.redpanda.schema_registry_url else ["roles"]
        self.services = {name: _Service(cluster, name) for name in names}

    @property
    def connected(self):
        return self._cluster.connected

    async def search(self, wanted):
        await self._cluster.answer(wanted.service)
        self._cluster.reads.append(wanted)
        return {entry for entry in self._cluster.entries if isinstance(entry, Acl) and wanted.matches(entry)}

    async def inspect(self, enforce=None):
        cluster = self._cluster
        try:
            await cluster.answer(SETTINGS)
        except BrokerError as error:
            return Settings(unread=error.problem)
        cluster.reads.append(SETTINGS)
        if enforce and cluster.takes_settings:
            cluster.settings.oidc = enforce
        return cluster.settings


class _Service:
    def __init__(self, cluster, name):
        self._cluster, self._name = cluster, name
        self.batch_sizes = {"create": 100, "delete": 100}

    async def read(self, near=None):
        cluster = self._cluster
        await cluster.answer(self._name)
        if near is None:
            cluster.reads.append(self._name)
        found = {entry for entry in cluster.entries if service_of(entry) == self._name}
        if self._name == "roles" and (unread := {name: why for name, why in cluster.faults.items() if ":" in name}):
            raise PartlyRead(Listing({entry for entry in found if entry.role not in unread}, unread))
        return found

    async def create(self, entries):
        return await self._write("create", entries, self._cluster.entries.add)

    async def delete(self, entries):
        return await self._write("delete", entries, self._cluster.entries.discard)

    async def _write(self, action, entries, apply):
        cluster, errors = self._cluster, {}
        await cluster.answer(self._name)
        for entry in entries:
            cluster.writes.append((action, entry))
            if entry in cluster.refuse:
                errors[entry] = refusal("no")
                continue
            if entry in cluster.time_out | cluster.drop:
                errors[entry] = BrokerError(DOWN.reason, DOWN.message)
            if entry not in cluster.drop:
                apply(entry)
                cluster.after_write()
        return errors
