"""etcd, kube-apiserver, Kafka and the operator, with all their state in one folder."""

import base64
import contextlib
import functools
import json
import os
import secrets
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import requests
import yaml

from gbac.resources.objects import API_VERSION, KINDS
from tests.testbed import keys, tools
from tests.testbed.broker import ADMIN, LISTENERS, Kafka
from tests.testbed.pods import NAMESPACE, ROOT, Replica
from tests.testbed.processes import Failure, Server, free_ports, listening, say

CHART = ROOT / "charts/gbac-operator"
WEBHOOK = "/apis/admissionregistration.k8s.io/v1/validatingwebhookconfigurations/gbac-operator"


def secret(name, **values):
    metadata = {"name": name, "namespace": NAMESPACE}
    return {"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": values}


class Cluster:
    def __init__(self, folder, *, oldest=False):
        """`oldest` runs the oldest Kubernetes and Helm that the chart supports."""
        self._binary = functools.partial(tools.binary, oldest=oldest)
        self.folder = folder.resolve()
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        state = self.folder / "state.json"
        if not state.exists():
            ports = free_ports("etcd", "etcd-peer", "api", "webhook", "metrics", *LISTENERS)
            state.write_text(json.dumps([ports, secrets.token_hex(16), secrets.token_hex(16)]))
        self.ports, self.admin_token, password = json.loads(state.read_text())
        self.url = f"https://127.0.0.1:{self.ports['api']}"
        self.metrics_url = f"http://127.0.0.1:{self.ports['metrics']}/metrics"
        self.etcd, self.api = Server(self.folder, "etcd"), Server(self.folder, "apiserver")
        self.operator = Replica(self, "operator", self.ports)
        self.kafka = Kafka(self.folder, self.ports, password)
        self._session = requests.Session()
        self._session.trust_env = False
        self._session.verify = str(self.folder / "ca.crt")
        self._session.headers["Authorization"] = f"Bearer {self.admin_token}"

    @contextlib.contextmanager
    def started(self):
        try:
            self.start()
            yield self
        finally:
            self.stop()

    def start(self):
        """Start everything, with a `default` connection. The caller stops it again if this fails."""
        tools.prepare()
        say("Starting etcd, kube-apiserver, Kafka and the operator on loopback")
        keys.make_keys(self.folder)
        self.start_kubernetes()
        self.kafka.launch()
        self.wait_for_api()
        self.install()
        self.start_operator()
        self.kafka.wait()
        self.apply(secret("broker-admin", username=ADMIN, password=self.kafka.password), self.connection())
        self.kubectl("wait", "--for=condition=Ready", "clusterconnection/default", "--timeout=90s")

    def stop(self):
        for server in (self.operator, self.kafka, self.api, self.etcd):
            server.stop()

    def connection(self, name="default", **spec):
        sasl = {"mechanism": "PLAIN", "secretName": "broker-admin"}
        spec = {"kafka": {"brokers": [self.kafka.addresses["PLAIN"]], "sasl": sasl}, "resyncInterval": "5s"} | spec
        return {
            "apiVersion": "gbac.dev/v1alpha1",
            "kind": "ClusterConnection",
            "metadata": {"name": name},
            "spec": spec,
        }

    def kubectl(self, *words, **options):
        return self._tool("kubectl", *words, **options)

    def helm(self, *words, **options):
        return self._tool("helm", "--namespace", NAMESPACE, *words, **options)

    def _tool(self, name, *words, stdin=None, check=True):
        command = [self.folder / "bin" / name, "--kubeconfig", self.folder / "kubeconfig", *words]
        env = os.environ | {"KUBECACHEDIR": str(self.folder / "kube-cache")}
        done = subprocess.run(command, input=stdin, capture_output=True, text=True, env=env)
        if check and done.returncode:
            raise Failure(f"{name} {shlex.join(map(str, words))} failed: {done.stderr}")
        return done

    def call(self, method, path, body=None):
        """A bare request to the API server, for polling, where starting kubectl each time would be too slow."""
        headers = {"Content-Type": "application/merge-patch+json"} if method == "PATCH" else None
        return self._session.request(method, self.url + path, json=body, headers=headers, timeout=60)

    def read(self, path):
        reply = self.call("GET", path)
        reply.raise_for_status()
        return reply.json()

    def apply(self, *objects, flags=(), check=True):
        stdin = json.dumps({"apiVersion": "v1", "kind": "List", "items": objects})
        return self.kubectl("apply", "-f", "-", *flags, stdin=stdin, check=check)

    def token(self, user, groups=()):
        return keys.sign_token(self.folder, user, groups)

    def launch_etcd(self):
        folder = self.folder
        client, peer = (f"http://127.0.0.1:{self.ports[name]}" for name in ("etcd", "etcd-peer"))
        etcd = {
            "data-dir": folder / "etcd-data",
            "listen-client-urls": client,
            "advertise-client-urls": client,
            "listen-peer-urls": peer,
            "initial-advertise-peer-urls": peer,
            "initial-cluster": f"default={peer}",
            "unsafe-no-fsync": "true",
            "log-level": "warn",
        }
        self.etcd.start([self._binary("etcd"), *_flags(etcd)])

    def back_up_etcd(self, backup):
        """Copy its files as they are at one moment, as a snapshot of its volume would."""
        with self.etcd.frozen():
            shutil.copytree(self.folder / "etcd-data", backup)

    def restore_etcd(self, backup):
        self.api.stop()
        self.etcd.stop()
        shutil.rmtree(self.folder / "etcd-data")
        shutil.move(backup, self.folder / "etcd-data")
        self.launch_etcd()
        self.launch_api()
        self.wait_for_api()

    def start_kubernetes(self):
        folder = self.folder
        self.launch_etcd()
        (folder / "tokens.csv").write_text(f"{self.admin_token},admin,admin,system:masters\n")
        self.write_kubeconfig("kubeconfig", self.admin_token)
        (folder / "bin").mkdir()
        for name in ("kubectl", "helm"):
            (folder / "bin" / name).symlink_to(self._binary(name))
        self.launch_api()

    def launch_api(self):
        folder = self.folder
        api = {
            "etcd-servers": f"http://127.0.0.1:{self.ports['etcd']}",
            "bind-address": "127.0.0.1",
            "advertise-address": "127.0.0.1",
            "secure-port": self.ports["api"],
            "endpoint-reconciler-type": "none",
            "service-cluster-ip-range": "127.0.1.0/24",  # so that no Service makes it dial off this machine
            "tls-cert-file": folder / "server.crt",
            "tls-private-key-file": folder / "server.key",
            "token-auth-file": folder / "tokens.csv",
            "authorization-mode": "RBAC",
            "service-account-issuer": self.url,
            "service-account-key-file": folder / "service-accounts.key",
            "service-account-signing-key-file": folder / "service-accounts.key",
        }
        self.api.start([self._binary("kube-apiserver"), *_flags(api)], {"GOGC": "200"})

    def wait_for_api(self):
        self.api.wait_until(lambda: listening(self.ports["api"]) and self.call("GET", "/readyz").ok)

    @contextlib.contextmanager
    def controller_manager(self, controller="namespace-controller"):
        """Run one part of kube-controller-manager: by default, the one that empties deleted namespaces."""
        server = Server(self.folder, "controller-manager")
        flags = {
            "kubeconfig": self.folder / "kubeconfig",
            "secure-port": 0,
            "leader-elect": "false",
            "controllers": controller,
            "use-service-account-credentials": "true",
        }
        try:
            server.start([self._binary("kube-controller-manager"), *_flags(flags)])
            yield
        finally:
            server.stop()

    def install(self, chart=CHART, **values):
        """Install or upgrade the chart. A running operator is left as it is."""
        ports = {name: {"port": self.ports[name]} for name in ("webhook", "metrics")}
        words = "upgrade", "--install", "--create-namespace", "gbac-operator", chart, "--values=-"
        done = self.helm(*words, stdin=json.dumps(ports | {"verbose": True} | values))
        # No pod can run here, so the Service leads to a process on this machine.
        path = f"/api/v1/namespaces/{NAMESPACE}/services/gbac-operator"
        service = self.read(path)
        service["spec"] |= {"type": "ExternalName", "externalName": "localhost"}
        self.call("PUT", path, service).raise_for_status()
        self.api.wait_until(lambda: all(self.call("GET", f"/apis/{API_VERSION}/{k.plural}").ok for k in KINDS.values()))
        return done

    def ca_bundle(self):
        return base64.b64decode(self.read(WEBHOOK)["webhooks"][0]["clientConfig"].get("caBundle", "")).decode()

    def webhook_configuration(self):
        """The chart's, with the operator's CA, in a form that can be applied again."""
        configuration = self.read(WEBHOOK)
        metadata = configuration["metadata"]
        return configuration | {"metadata": {key: metadata[key] for key in ("name", "labels", "annotations")}}

    def start_operator(self):
        """Return once the webhook answers."""
        if not self.operator.process:
            self.operator.launch()
        self.operator.wait_until(self.webhook_answers)
        self.write_env()

    def stop_operator(self):
        self.operator.stop(grace=10)

    def webhook_answers(self):
        path = "/apis/gbac.dev/v1alpha1/clusterconnections?dryRun=All"
        return listening(self.ports["webhook"]) and self.call("POST", path, self.connection("webhook-probe")).ok

    def environment(self):
        return {
            "KUBECONFIG": self.folder / "kubeconfig",
            "KUBECACHEDIR": self.folder / "kube-cache",
            "KAFKA_BOOTSTRAP": self.kafka.addresses["PLAIN"],
            "KAFKA_USER": ADMIN,
            "KAFKA_PASSWORD": self.kafka.password,
            "KAFKA_OIDC_BOOTSTRAP": self.kafka.addresses["OIDC"],
            "OIDC_ISSUER": keys.ISSUER,
            "OIDC_SIGNING_KEY": self.folder / "oidc.key",
            "OPERATOR_PID": getattr(self.operator.process, "pid", ""),
            "OPERATOR_METRICS": self.metrics_url,
            "KAFKA_PID": getattr(self.kafka.process, "pid", ""),
        }

    def search_path(self):
        return f"{self.folder / 'bin'}{os.pathsep}{Path(sys.executable).parent}"

    def write_env(self):
        lines = [f"export {name}={shlex.quote(str(value))}\n" for name, value in self.environment().items()]
        (self.folder / "env").write_text("".join(lines) + f'export PATH={shlex.quote(self.search_path())}:"$PATH"\n')

    def write_kubeconfig(self, name, token, server=None):
        cluster = {"server": server or self.url, "certificate-authority": str(self.folder / "ca.crt")}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "testbed", "cluster": cluster}],
            "users": [{"name": "testbed", "user": {"token": token}}],
            "contexts": [{"name": "testbed", "context": {"cluster": "testbed", "user": "testbed"}}],
            "current-context": "testbed",
        }
        (path := self.folder / name).write_text(yaml.safe_dump(config))
        path.chmod(0o600)
        return path


def _flags(values):
    return [f"--{name}={value}" for name, value in values.items()]
