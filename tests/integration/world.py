"""What a test does to the cluster, and what it sees there."""

import contextlib
import json
import re

from gbac.controller.kube.client import object_path
from gbac.resources.objects import KINDS, Key
from tests.manifests import group_acl, manifest, with_metadata
from tests.testbed.broker import ADMIN
from tests.testbed.cluster import NAMESPACE, WEBHOOK, secret
from tests.testbed.processes import eventually

CONFIG_MAPS = f"/api/v1/namespaces/{NAMESPACE}/configmaps"


def ref(body):
    """The words that name an object to kubectl."""
    metadata = body["metadata"]
    return f"{body['kind']}.v1alpha1.gbac.dev/{metadata['name']}", "-n", metadata.get("namespace", "default")


def _path(body):
    if body["kind"] == "Secret":
        return f"/api/v1/namespaces/{NAMESPACE}/secrets/{body['metadata']['name']}"
    return object_path(Key.of(body))


class World:
    def __init__(self, cluster, target):
        self.cluster, self.target = cluster, target
        self.kubectl = cluster.kubectl
        self.connection = cluster.connection()

    def connect(self, reason="Connected", **spec):
        spec = {self.target.name: self.target.spec, "resyncInterval": "1s"} | spec
        self.connection = manifest("ClusterConnection", "default", **spec)
        self.submit(*(secret(name, **values) for name, values in self.target.secrets.items()), self.connection)
        return self.wait(self.connection, reason)

    def set_password(self, password):
        self.submit(secret("broker-admin", username=ADMIN, password=password))

    def submit(self, *bodies):
        """Create or replace, as kubectl apply would, at a small part of its cost in processor time."""
        for body in bodies:
            path = _path(body)
            applied = {"kubectl.kubernetes.io/last-applied-configuration": json.dumps(body)}
            body = with_metadata(body, annotations=body["metadata"].get("annotations", {}) | applied)
            while True:
                if (old := self.cluster.call("GET", path)).status_code == 404:
                    reply = self.cluster.call("POST", path.rpartition("/")[0], body)
                else:
                    reply = self.cluster.call(
                        "PUT", path, body | {"metadata": old.json()["metadata"] | body["metadata"]}
                    )
                if reply.status_code != 409:
                    break
            assert reply.ok, reply.text

    def apply(self, *bodies):
        self.submit(*bodies)
        for body in bodies:
            self.wait(body)

    def refusal(self, *bodies):
        done = self.cluster.apply(*bodies, check=False)
        assert done.returncode, "it was admitted"
        return done.stderr

    def delete(self, body, *, wait=True):
        reply = self.cluster.call("DELETE", _path(body))
        assert reply.ok, reply.text
        eventually(lambda: not wait or not self.get(body), lambda: f"the deletion of {self.get(body)}")

    def force_delete(self, body):
        self.kubectl("patch", *ref(body), "--type=merge", "-p", '{"metadata": {"finalizers": null}}')
        self.delete(body)

    def get(self, body):
        reply = self.cluster.call("GET", object_path(Key.of(body)))
        return None if reply.status_code == 404 else reply.json()

    def items(self, path):
        return self.cluster.call("GET", path).json()["items"]

    def wait(self, body, reason=None):
        """Wait for Ready, or for this reason, at the current generation. Returns the status, with `message` added."""
        seen = {}

        def reached():
            seen.update(self.get(body))
            assert not self.secrets_in(json.dumps(seen["status"]))
            ready, *others = seen["status"].get("conditions", [{}])
            if ready.get("observedGeneration") != seen["metadata"]["generation"]:
                return None
            assert len(others) <= (ready["status"] != "True")
            if ready["reason"] == reason if reason else ready["status"] == "True":
                return seen["status"] | {"message": ready["message"], "flags": [other["type"] for other in others]}
            return None

        return eventually(reached, lambda: f"{reason or 'Ready'} in {seen['status']}", seconds=60)

    def secrets_in(self, text):
        return [words for words in (self.cluster.kafka.password, "cloud-s3cret", "cloud-token-") if words in text]

    def grants(self):
        """The broker's ACLs, with those of a role given to each member, so that all targets can be compared alike."""
        acls, roles = (
            self.target.acls(),
            {f"RedpandaRole:{name}": members for name, members in self.target.roles.items()},
        )
        return {acl._replace(principal=one) for acl in acls for one in roles.get(acl.principal, [acl.principal])}

    def expect(self, *acls):
        eventually(lambda: self.grants() == set(acls), lambda: f"{sorted(acls)}, not {sorted(self.grants())}")

    def wait_for_event(self, body, reason):
        path = f"/api/v1/events?fieldSelector=involvedObject.name={body['metadata']['name']},reason={reason}"
        return eventually(lambda: self.items(path), reason)[0]["message"]

    def wait_for_resyncs(self, count=2):
        """The second listing shows that the pass which took the first is over."""
        goal = self.target.listings + count
        eventually(lambda: self.target.listings >= goal, "resyncs")

    def ledger(self):
        shards = self.items(f"{CONFIG_MAPS}?labelSelector=gbac.dev/ledger")
        return {item["metadata"]["name"]: item["data"]["ledger.json"] for item in shards}

    def api_writes(self):
        """The API server's own count of writes to our kinds, ConfigMaps and Events."""
        metrics = self.cluster.call("GET", "/metrics").text
        counts = re.findall(r"^apiserver_request_total\{(.*)\} (\d+)$", metrics, re.MULTILINE)
        ours = r'dry_run="",.*(group="gbac.dev"|resource="(configmaps|events)").*verb="(POST|PUT|PATCH|APPLY|DELETE)"'
        return sum(int(count) for labels, count in counts if re.search(ours, labels))

    @contextlib.contextmanager
    def webhook_off(self):
        def admits_unasked():
            probe = group_acl("probe", "g")
            reply = self.cluster.call("POST", _path(probe).rpartition("/")[0] + "?dryRun=All", probe)
            return reply.ok and "Warning" not in reply.headers

        configuration = self.cluster.webhook_configuration()
        self.cluster.call("DELETE", WEBHOOK).raise_for_status()
        try:
            eventually(admits_unasked, "the API server to forget the webhook")
            yield
        finally:
            self.cluster.call("POST", WEBHOOK.rpartition("/")[0], configuration).raise_for_status()
            if self.cluster.operator.process:
                eventually(lambda: not admits_unasked(), "the API server to use the webhook")

    @contextlib.contextmanager
    def operator_down(self):
        """Kill it. The webhook fails closed, so it is off meanwhile."""
        with self.webhook_off():
            self.cluster.operator.stop()
            try:
                yield
            finally:
                self.cluster.start_operator()

    def clear(self):
        # Without checks or connections, nothing refuses or delays the other deletions.
        for kind in dict.fromkeys(["AccessAssertion", *KINDS]):
            path = object_path(Key(kind, "", ""))
            for item in self.items(path):
                self._delete_once_admitted(Key.of(item))
            eventually(lambda path=path: not self.items(path), f"each {kind} to go")
        for path in (CONFIG_MAPS, "/api/v1/namespaces/default/events"):
            self.cluster.call("DELETE", path).raise_for_status()

    def _delete_once_admitted(self, key):
        """An object whose deletion was held back may have gone by itself since it was listed."""
        answers = []

        def is_deleted():
            answers.append(self.cluster.call("DELETE", object_path(key)))
            return answers[-1].ok or answers[-1].status_code == 404

        eventually(is_deleted, lambda: f"the deletion of {key}: {answers[-1].text}")
