"""The part of a Kubernetes API server that the operator uses, in memory. A stored body is replaced, never changed."""

import itertools
import marshal
import re
import time

from tests.simulation.clock import timestamp

HOME = "gbac-system"
PLURALS = {
    "ClusterConnection": "clusterconnections",
    "GroupACL": "groupacls",
    "UserACL": "useracls",
    "Role": "gbacroles",
    "RoleBinding": "gbacrolebindings",
    "AccessAssertion": "accessassertions",
}
CRDS = "customresourcedefinitions"
_KINDS = {plural: kind for kind, plural in PLURALS.items()}
_BUILT_IN = (CRDS, "namespaces", "configmaps", "secrets", "leases", "events")
_PATH = re.compile(r"/(?:api|apis/[^/]+)/[^/]+(?:/namespaces/([^/]+)(?=/))?/([^/]+)(?:/([^/]+))?(/status)?")
_SERVERS_OWN = ("name", "namespace", "uid", "creationTimestamp", "deletionTimestamp", "generation", "resourceVersion")
_CONFIG_MAP_BYTES = 2**20


class Refused(Exception):
    def __init__(self, status, message):
        super().__init__(message)
        self.status = status


def merged(old, patch):
    """A JSON merge patch."""
    if not isinstance(patch, dict):
        return patch
    result = dict(old) if isinstance(old, dict) else {}
    for key, value in patch.items():
        if value is None:
            result.pop(key, None)
        else:
            result[key] = merged(result.get(key), value)
    return result


def is_deleting(body):
    return "deletionTimestamp" in body["metadata"]


def address(body):
    return PLURALS[body["kind"]], body["metadata"].get("namespace", ""), body["metadata"]["name"]


class ApiServer:
    def __init__(self):
        self.stored = {plural: {} for plural in (*_KINDS, *_BUILT_IN)}  # by namespace and name
        self.watchers = []  # each is called with the plural, the old body and the new
        self.version = 1
        self.quota = None  # the most ConfigMaps that there may be
        self.unwritable = set()  # plurals
        self._uids = itertools.count(1)
        self._continued = {}
        for kind in PLURALS:
            self.install(kind)

    def install(self, kind):
        self.create(CRDS, "", {"metadata": {"name": f"{PLURALS[kind]}.gbac.dev"}})

    def crd(self, plural):
        return self.get(CRDS, "", f"{plural}.gbac.dev")

    def get(self, plural, namespace, name):
        return self.stored[plural].get((namespace, name))

    def objects(self):
        return [body for plural in _KINDS for body in self.stored[plural].values()]

    def serve(self, method, path, body, query):
        """Answer one of the operator's calls."""
        namespace, plural, name, status = _PATH.fullmatch(path).groups("")
        if plural in _KINDS and not self.crd(plural):
            raise Refused(404, "the server could not find the requested resource")
        if method != "GET" and plural in self.unwritable:
            raise Refused(403, f"{plural} is forbidden")
        if method == "POST" and namespace not in ("default", HOME) and not self.get("namespaces", "", namespace):
            raise Refused(404, f'namespaces "{namespace}" not found')  # only people's objects bring theirs
        if method == "POST":
            return self.create(plural, namespace, merged({}, body))
        if not name:
            return self._list(plural, namespace, query)
        if not (old := self.get(plural, namespace, name)):
            raise Refused(404, f'{plural} "{name}" not found')
        if method == "GET":
            return old
        expected = (body or {}).get("preconditions" if method == "DELETE" else "metadata") or {}
        if any(expected.get(field) not in (None, old["metadata"][field]) for field in ("resourceVersion", "uid")):
            raise Refused(409, "the object has been modified; please apply your changes to the latest version")
        if method == "DELETE":
            self.delete(plural, namespace, name)
            return {"kind": "Status", "status": "Success"}
        new = merged(old if method == "PATCH" else {}, body)
        return self._save(plural, old, old | {"status": new["status"]}) if status else self.update(plural, old, new)

    def create(self, plural, namespace, body):
        uid = f"uid-{next(self._uids)}"
        name = body["metadata"].get("name") or body["metadata"]["generateName"] + uid
        if self.get(plural, namespace, name):
            raise Refused(409, f'{plural} "{name}" already exists')
        if self.is_terminating(namespace):
            raise Refused(403, f"namespace {namespace} is being terminated")
        if plural == "configmaps" and self.quota is not None and len(self.stored[plural]) >= self.quota:
            raise Refused(403, "exceeded quota: count/configmaps")
        metadata = body["metadata"] | {"name": name, "uid": uid, "creationTimestamp": timestamp(time.time())}
        if namespace:
            metadata["namespace"] = namespace
            if not self.get("namespaces", "", namespace):
                self.create("namespaces", "", {"metadata": {"name": namespace}, "status": {"phase": "Active"}})
        if plural in _KINDS:
            if not (crd := self.crd(plural)) or is_deleting(crd):
                raise Refused(405, "create is not allowed while the CRD is absent or terminating")
            body, metadata["generation"] = body | {"status": {"observedGeneration": -1}}, 1
        return self._save(plural, None, body | {"metadata": metadata})

    def update(self, plural, old, new):
        metadata = new["metadata"] | {key: value for key, value in old["metadata"].items() if key in _SERVERS_OWN}
        if is_deleting(old) and set(metadata.get("finalizers", ())) - set(old["metadata"].get("finalizers", ())):
            raise Refused(422, "no new finalizers can be added if the object is being deleted")
        if not metadata.get("finalizers"):
            metadata.pop("finalizers", None)
        if plural in _KINDS:
            new = new | {"status": old["status"]}
            metadata["generation"] += new["spec"] != old["spec"]
        new = new | {"metadata": metadata}
        if is_deleting(old) and "finalizers" not in metadata:
            self._remove(plural, old)
            return new
        return self._save(plural, old, new)

    def delete(self, plural, namespace, name, *, empty=True):
        """Unless it is to `empty` a namespace, that stays terminating until the caller has deleted its objects."""
        old = self.get(plural, namespace, name)
        if not old or is_deleting(old):
            return
        if not old["metadata"].get("finalizers") and plural not in (CRDS, "namespaces"):
            self._remove(plural, old)
            return
        marks = {"deletionTimestamp": timestamp(time.time()), "generation": old["metadata"].get("generation", 0) + 1}
        phase = {"status": {"phase": "Terminating"}} if plural == "namespaces" else {}
        self._save(plural, old, merged(old, {"metadata": marks} | phase))
        if plural == CRDS or empty:
            for inner, body in self._contents(plural, name):
                self.delete(inner, body["metadata"].get("namespace", ""), body["metadata"]["name"])
        self._finish_deletions()

    def is_terminating(self, namespace):
        home = self.get("namespaces", "", namespace)
        return bool(home) and is_deleting(home)

    def backup(self):
        return self.version, {plural: dict(bodies) for plural, bodies in self.stored.items()}

    def restore(self, backup):
        """Go back to a backup of etcd, with its resourceVersions. No watch is told, and the Lease keeps its holder."""
        self.version, stored = backup
        leases, self.stored = self.stored["leases"], {plural: dict(bodies) for plural, bodies in stored.items()}
        for lease in leases.values():
            self._save("leases", None, lease)

    def put_back(self, plural, body):
        """Store a body as another cluster had it, with its uid and its status."""
        self._save(plural, None, body)

    def _contents(self, plural, name):
        """The objects that go with a CRD or a namespace."""
        if plural == CRDS:
            return [(inner, body) for inner in [name.partition(".")[0]] for body in self.stored[inner].values()]
        within = self.objects() if plural == "namespaces" else ()
        return [(PLURALS[body["kind"]], body) for body in within if body["metadata"].get("namespace") == name]

    def _finish_deletions(self):
        for plural in (CRDS, "namespaces"):
            for (_, name), body in list(self.stored[plural].items()):
                if is_deleting(body) and not self._contents(plural, name):
                    self._remove(plural, body)

    def _save(self, plural, old, new):
        if new == old:
            return old
        if plural == "configmaps" and sum(len(text) for text in new.get("data", {}).values()) > _CONFIG_MAP_BYTES:
            raise Refused(422, "Too long: may not be more than 1048576 bytes")
        self.version += 1
        new = merged(new, {"metadata": {"resourceVersion": str(self.version)}})
        self.stored[plural][new["metadata"].get("namespace", ""), new["metadata"]["name"]] = new
        self._tell(plural, old, new)
        return new

    def _remove(self, plural, old):
        self.version += 1
        del self.stored[plural][old["metadata"].get("namespace", ""), old["metadata"]["name"]]
        self._tell(plural, merged(old, {"metadata": {"resourceVersion": str(self.version)}}), None)
        if plural in _KINDS:
            self._finish_deletions()

    def _tell(self, plural, old, new):
        for watcher in list(self.watchers):
            watcher(plural, old, new)

    def _list(self, plural, namespace, query):
        if token := query.get("continue"):
            version, items = self._continued.pop(token)
        else:
            terms = re.findall(r"(?:[^,(]|\(.*?\))+", query.get("labelSelector", ""))
            version, items = self.version, []
            for (where, _), body in sorted(self.stored[plural].items()):
                labels = body["metadata"].get("labels", {})
                if namespace in ("", where) and all(_selects(term, labels) for term in terms):
                    items.append(body)
        size, metadata = int(query.get("limit") or len(items)), {"resourceVersion": str(version)}
        if items[size:]:
            metadata["continue"] = f"after-{next(self._uids)}"
            self._continued[metadata["continue"]] = version, items[size:]
        return {"metadata": metadata, "items": items[:size]}


def _selects(term, labels):
    key, operator, values = re.fullmatch(r" *([\w./-]+) *(!=|=|notin|in|) *\(?(.*?)\)?", term).groups()
    if not operator:
        return key in labels
    return (labels.get(key) in re.split(", *", values)) == (operator in ("=", "in"))


def copied(body):
    """Far quicker than a deep copy."""
    return marshal.loads(marshal.dumps(body, 2))
