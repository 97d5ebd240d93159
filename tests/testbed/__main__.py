"""What the Makefile's targets run."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

from tests.testbed import golang, jvm, tools
from tests.testbed.cluster import ROOT, Cluster
from tests.testbed.demo import demo
from tests.testbed.processes import Failure, interrupt_on_termination, say

LOCAL = ROOT / ".local"


def run_demo():
    with tempfile.TemporaryDirectory(prefix="gbac-demo-") as folder, Cluster(Path(folder)).started() as cluster:
        demo(cluster)


def build():
    """Everything that the tests need, with its progress shown."""
    tools.browser()
    tools.prepare()
    for name in tools.PACKAGE_OF:
        tools.binary(name)
    for name in tools.CLUSTER:
        tools.binary(name, oldest=True)
    tools.promtool()
    jvm.applications_classpath()
    jvm.keycloak()
    golang.helpers()


def is_up():
    return LOCAL.exists() and all(server.process for server in (Cluster(LOCAL).api, Cluster(LOCAL).etcd))


def up():
    if is_up():
        say("The cluster is already up, with its objects as they were. For an empty one: make down up")
        if not (kafka := Cluster(LOCAL).kafka).process:
            kafka.launch()
            kafka.wait()
        start_operator()
    else:
        tools.prepare()
        down()
        cluster = Cluster(LOCAL)
        try:
            cluster.start()
        except BaseException:
            cluster.stop()
            raise
    say("Ready. Next: source .local/env && kubectl apply -f examples/policy")


def down():
    if LOCAL.exists():
        Cluster(LOCAL).stop()
        shutil.rmtree(LOCAL)


def start_operator():
    if not is_up():
        raise Failure("No cluster is running: run make up.")
    cluster = Cluster(LOCAL)
    try:
        cluster.start_operator()
    except BaseException:
        cluster.operator.stop()
        raise


def stop_operator():
    if LOCAL.exists():
        Cluster(LOCAL).stop_operator()


COMMANDS = {
    "build": build,
    "demo": run_demo,
    "up": up,
    "down": down,
    "start-operator": start_operator,
    "stop-operator": stop_operator,
}


def leave(message, status):
    """All is cleaned up, but a download may still run, and would crash in an interpreter that is shutting down."""
    sys.stdout.flush()
    say(message)
    os._exit(status)


interrupt_on_termination()
try:
    COMMANDS[sys.argv[1]]()
except Failure as failure:
    leave(failure, 1)
except KeyboardInterrupt:
    leave("Interrupted.", 130)
