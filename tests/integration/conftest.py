import contextlib
import secrets

import pytest

from tests.integration.targets import TARGETS
from tests.integration.world import World
from tests.testbed import keys
from tests.testbed.broker import LISTENERS, Kafka
from tests.testbed.cluster import Cluster
from tests.testbed.processes import free_ports, interrupt_on_termination


def pytest_generate_tests(metafunc):
    if marker := metafunc.definition.get_closest_marker("targets"):
        metafunc.parametrize("target", marker.args or list(TARGETS), indirect=True)


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    interrupt_on_termination()
    with Cluster(tmp_path_factory.mktemp("cluster")).started() as cluster:
        yield cluster
        log = cluster.operator.log.read_text()
        assert not World(cluster, None).secrets_in(log)


@pytest.fixture(autouse=True)
def no_traceback(request):
    """An exception that an operator logged fails the test, however well the operator recovered from it."""
    if "cluster" not in request.fixturenames:
        yield
        return
    folder = request.getfixturevalue("cluster").operator.log.parent
    read = {log: log.stat().st_size for log in folder.glob("operator*.log")}
    yield
    for log in folder.glob("operator*.log"):
        lines = log.read_bytes()[read.get(log, 0) :].decode(errors="replace").splitlines()
        assert not [line for line in lines if "Traceback (most recent" in line or "differed from a rebuild" in line]


@pytest.fixture
def target(cluster, request):
    """An empty broker: Kafka, unless the test is marked with `targets`."""
    with contextlib.closing(TARGETS[getattr(request, "param", "kafka")](cluster)) as target:
        yield target


@pytest.fixture
def world(cluster, target):
    """A cluster with nothing in it but a `default` connection to the target."""
    world = World(cluster, target)
    world.clear()
    world.connect()
    yield world
    world.clear()


@pytest.fixture(scope="module")
def stock_kafka(tmp_path_factory):
    """Another Kafka, set up as Amazon MSK is: it has Kafka's own authorizer, and is open by default."""
    folder = tmp_path_factory.mktemp("stock-kafka")
    keys.make_keys(folder)
    overrides = {
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "allow.everyone.if.no.acl.found": "true",
    }
    kafka = Kafka(folder, free_ports(*LISTENERS), secrets.token_hex(16), overrides)
    try:
        kafka.launch()
        kafka.wait()
        yield kafka
    finally:
        kafka.stop()
