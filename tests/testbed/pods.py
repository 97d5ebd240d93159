"""A stand-in for the kubelet: the chart's pods as processes on this machine."""

import json
import re
import socket
import ssl
import sys
from pathlib import Path

import requests

from tests.testbed.processes import Server, free_ports, listening

ROOT = Path(__file__).parents[2]
NAMESPACE = "gbac-system"
DEPLOYMENT = f"/apis/apps/v1/namespaces/{NAMESPACE}/deployments/gbac-operator"


class Pod(Server):
    def __init__(self, cluster, name):
        super().__init__(cluster.folder, name)
        self.cluster = cluster

    def run(self, workload, *flags, server=None):
        """Run the image's entry point with a Deployment's or Job's arguments, environment and service account."""
        pod = self.cluster.read(workload)["spec"]["template"]["spec"]
        (container,), fields = pod["containers"], {"metadata.name": self.name}
        env = {
            one["name"]: fields[one["valueFrom"]["fieldRef"]["fieldPath"]] if "valueFrom" in one else one["value"]
            for one in container["env"]
        }
        arguments = [re.sub(r"\$\$|\$\((\w+)\)", lambda it: env.get(it[1], "$"), word) for word in container["args"]]
        account = f"/api/v1/namespaces/{NAMESPACE}/serviceaccounts/{pod['serviceAccountName']}"
        token = self.cluster.call("POST", f"{account}/token", {"spec": {"expirationSeconds": 365 * 86400}})
        kubeconfig = self.cluster.write_kubeconfig(f"{self.name}.kubeconfig", token.json()["status"]["token"], server)
        image = (ROOT / "Dockerfile").read_text()
        (entry_point,) = json.loads(re.search(r"^ENTRYPOINT (.*)", image, re.MULTILINE)[1])
        env |= dict(re.findall(r"\b(MALLOC_\w+)=(\w+)", image))
        # Inside a pod, as in some CI systems, the operator would otherwise take that pod's cluster.
        unset = ["env", "-u", "KUBERNETES_SERVICE_HOST", "-u", "KUBERNETES_SERVICE_PORT"]
        command = [*unset, Path(sys.executable).with_name(entry_point), *arguments, *flags]
        self.start(command, env | {"KUBECONFIG": str(kubeconfig)})


class Replica(Pod):
    """One process of the operator. The webhook's Service leads to the cluster's first."""

    def __init__(self, cluster, name, ports=None):
        super().__init__(cluster, name)
        self.ports = ports or free_ports("webhook", "metrics")

    def launch(self, server=None, flags=()):
        """`server` is another loopback URL for the API server."""
        # Pods have an address each. These share one, so all but the first need other ports than the chart's.
        own_ports = () if self is self.cluster.operator else ("webhook", "metrics")
        ports = (f"--{name}-port={self.ports[name]}" for name in own_ports)
        self.run(DEPLOYMENT, "--address=127.0.0.1", *ports, *flags, server=server)

    def get(self, path):
        with requests.Session() as session:
            session.trust_env = False
            return session.get(f"http://127.0.0.1:{self.ports['metrics']}{path}", timeout=60)

    def ready(self):
        return listening(self.ports["metrics"]) and self.get("/readyz").ok

    def metric(self, series):
        """The value of one series, written as on the metrics page, or None."""
        found = re.search(rf"^{re.escape(series)} (\S+)$", self.get("/metrics").text, re.MULTILINE)
        return found and float(found[1])

    def connect(self, trusted=None):
        """A socket to the webhook, verified as the API server would, or against the `trusted` certificates."""
        context = ssl.create_default_context(cadata=trusted or self.cluster.ca_bundle())
        plain = socket.create_connection(("127.0.0.1", self.ports["webhook"]))
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # as Go does; a request would wait 40 ms
        return context.wrap_socket(plain, server_hostname=f"gbac-operator.{NAMESPACE}.svc")
