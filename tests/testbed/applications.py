"""Real Java applications, each with the `gbac create` commands that are meant to be enough for it.

An application makes all its names from its own, and logs in as users of its own, so several can run side by side.
"""

import contextlib
import secrets
import shlex
import subprocess
import sys

import requests
import yaml
from kafka import KafkaConsumer, TopicPartition
from kafka.admin import UserScramCredentialUpsertion

from tests.testbed import clients, jvm
from tests.testbed.processes import Failure, eventually, free_ports, running

PATIENCE = 180  # seconds; several virtual machines may be starting at once


def created(arguments):
    """The objects that `gbac create` prints."""
    gbac = [sys.executable, "-c", "from gbac.cli.main import main; main()"]
    return list(yaml.safe_load_all(subprocess.check_output([*gbac, "create", *shlex.split(arguments)])))


class Application:
    commands = ()  # what follows `gbac create`, where {name} is the application's and {once} may be --exactly-once
    users = ("{name}",)
    topics = ("{name}.in", "{name}.out")  # those that exist beforehand. The first holds one record
    has_transactions = False  # whether `exactly_once` makes a difference

    def __init__(self, kafka, folder, *, exactly_once=True):
        self.kafka, self.exactly_once = kafka, exactly_once
        self.name = f"{type(self).__name__.lower()}{secrets.token_hex(3)}"
        self.folder = folder / self.name
        self.folder.mkdir()
        self.log = self.folder / "log"
        self._password = secrets.token_hex(8)
        self._process = None

    def manifests(self):
        values = {"name": self.name, "once": "--exactly-once" if self.exactly_once else ""}
        return [body for command in self.commands for body in created(command.format(**values))]

    def prepare(self, admin):
        """What an administrator provides beside the ACLs: the users, the topics and some input."""
        users = [user.format(name=self.name) for user in self.users]
        logins = [UserScramCredentialUpsertion(user, "SCRAM-SHA-256", self._password) for user in users]
        assert not any(admin.client.alter_user_scram_credentials(logins).values())
        topics = [topic.format(name=self.name) for topic in self.topics]
        admin.create_topics(topics)
        clients.produce(clients.as_admin(self.kafka), topics[0], "word")

    @contextlib.contextmanager
    def started(self):
        java = [jvm.program("java"), "-Xmx256m", *jvm.QUICK_START, "-cp", jvm.applications_classpath()]
        java += ["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-Djava.net.preferIPv4Stack=true"]
        settings = self.folder / "client.properties"
        values = self.login(self.name) | self.settings()
        settings.write_text("".join(f"{key}={value}\n" for key, value in values.items()))
        with running([*java, *self.arguments(settings)], self.log) as self._process:
            yield self

    def wait(self):
        """Return once it has done its job."""

        def done():
            if self._process.poll():
                raise Failure(f"{self.name} failed:", self.log)
            self.drive()
            return self.has_worked()

        eventually(done, lambda: Failure(f"{self.name}:", self.log), seconds=PATIENCE)

    def login(self, user):
        module = "org.apache.kafka.common.security.scram.ScramLoginModule"
        return {
            "bootstrap.servers": self.kafka.addresses["PLAIN"],
            "security.protocol": "SASL_PLAINTEXT",
            "sasl.mechanism": "SCRAM-SHA-256",
            "sasl.jaas.config": f'{module} required username="{user}" password="{self._password}";',
        }

    def settings(self):
        return {}

    def arguments(self, settings):
        raise NotImplementedError

    def drive(self):
        """Try to give it its job, if it does not begin by itself."""

    def has_worked(self):
        return self._process.poll() == 0

    @contextlib.contextmanager
    def _reading(self, topic):
        options = {"auto_offset_reset": "earliest", "isolation_level": "read_committed", "fetch_max_wait_ms": 50}
        with contextlib.closing(KafkaConsumer(**clients.as_admin(self.kafka), **options)) as consumer:
            consumer.assign([TopicPartition(topic, 0)])
            yield consumer

    def _has_output(self, value):
        with self._reading(f"{self.name}.out") as consumer:
            return any(record.value.decode() == value for batch in consumer.poll(1000).values() for record in batch)


class Consumer(Application):
    commands = ("consumer {name} --user {name} --reads {name}.in --consumer-group {name}",)

    def settings(self):
        return {"group.id": self.name, "auto.offset.reset": "earliest"}

    def arguments(self, settings):
        return "Applications", "consumer", settings, f"{self.name}.in"


class Producer(Application):
    has_transactions = True

    @property
    def commands(self):
        transactions = "--transactional-id {name}" if self.exactly_once else ""
        return ("producer {name} --user {name} --writes {name}.out " + transactions,)

    def settings(self):
        return {"transactional.id": self.name} if self.exactly_once else {}

    def arguments(self, settings):
        return "Applications", "producer", settings, f"{self.name}.out"

    def has_worked(self):
        return super().has_worked() and self._has_output("sent")


class Streams(Application):
    commands = ("streams {name} --user {name} --application-id {name} --reads {name}.in --writes {name}.out {once}",)
    has_transactions = True

    def settings(self):
        return {
            "application.id": self.name,
            "processing.guarantee": "exactly_once_v2" if self.exactly_once else "at_least_once",
            "state.dir": self.folder / "state",
            "commit.interval.ms": 100,
            "repartition.purge.interval.ms": 100,
            "transaction.timeout.ms": 60_000,
        }

    def arguments(self, settings):
        return "Applications", "streams", settings, f"{self.name}.in", f"{self.name}.out"

    def has_worked(self):
        """It has counted the word, and trimmed it from the repartition topic."""
        if not self._has_output("word=1"):
            return False
        with self._reading(f"{self.name}-words-repartition") as consumer:
            return all(consumer.beginning_offsets(list(consumer.assignment())).values())


class Connect(Application):
    """A distributed worker. A source copies a file to a topic, and a sink copies that to another file."""

    users = ("{name}", "{name}-source", "{name}-sink")
    has_transactions = True

    def __init__(self, kafka, folder, *, exactly_once=True):
        super().__init__(kafka, folder, exactly_once=exactly_once)
        self._url = f"http://127.0.0.1:{free_ports('rest')['rest']}"
        self._uncreated = self._connectors()
        (self.folder / "input").write_text("a line\n")
        topics = "--config-topic {name}.configs --offset-topic {name}.offsets --status-topic {name}.status"
        transactions = "--exactly-once --group-id {name} --offset-topic {name}.own-offsets" if exactly_once else ""
        self.commands = (
            "connect-worker {name} --user {name} --group-id {name} {once} " + topics,
            "source {name}-source --user {name}-source --connector {name}-source --writes {name}.out " + transactions,
            "sink {name}-sink --user {name}-sink --connector {name}-sink --reads {name}.out",
        )

    def settings(self):
        converter = "org.apache.kafka.connect.storage.StringConverter"
        settings = {
            "group.id": self.name,
            "listeners": self._url,
            "rest.advertised.host.name": "127.0.0.1",
            "key.converter": converter,
            "value.converter": converter,
            "plugin.discovery": "service_load",
            "connector.client.config.override.policy": "All",
            "exactly.once.source.support": "enabled" if self.exactly_once else "disabled",
            "consumer.isolation.level": "read_committed",
            "offset.flush.interval.ms": 200,
            "offset.storage.partitions": 1,
            "status.storage.partitions": 1,
        }
        for use, topic in (("config", "configs"), ("offset", "offsets"), ("status", "status")):
            settings |= {f"{use}.storage.topic": f"{self.name}.{topic}", f"{use}.storage.replication.factor": 1}
        return settings

    def arguments(self, settings):
        return "org.apache.kafka.connect.cli.ConnectDistributed", settings

    def _connectors(self):
        def own_login(user):
            overridden = {key: value for key, value in self.login(user).items() if key != "bootstrap.servers"}
            kinds = "producer", "consumer", "admin"
            return {f"{kind}.override.{key}": value for kind in kinds for key, value in overridden.items()}

        source = {"connector.class": "FileStreamSource", "file": f"{self.folder}/input", "topic": f"{self.name}.out"}
        if self.exactly_once:
            source |= {"exactly.once.support": "required", "offsets.storage.topic": f"{self.name}.own-offsets"}
        sink = {"connector.class": "FileStreamSink", "file": f"{self.folder}/output", "topics": f"{self.name}.out"}
        named = {f"{self.name}-source": source, f"{self.name}-sink": sink}
        return {name: config | own_login(name) for name, config in named.items()}

    def drive(self):
        """Try to create the connectors that the worker has not taken yet."""
        with contextlib.suppress(requests.RequestException), requests.Session() as session:
            session.trust_env = False
            for name, config in list(self._uncreated.items()):
                session.put(f"{self._url}/connectors/{name}/config", json=config, timeout=10).raise_for_status()
                del self._uncreated[name]

    def has_worked(self):
        output = self.folder / "output"
        return output.exists() and output.read_text() == "a line\n"


class Viewer(Application):
    commands = ("viewer {name} --user {name} --topic {name}.* --consumer-group {name}",)

    def arguments(self, settings):
        return "Applications", "viewer", settings, f"{self.name}.in", self.name


class TopicAdmin(Application):
    commands = ("topic-admin {name} --user {name} --topic {name}.*",)

    def arguments(self, settings):
        return "Applications", "topic-admin", settings, f"{self.name}.new"


APPLICATIONS = Connect, Streams, Consumer, Producer, Viewer, TopicAdmin
