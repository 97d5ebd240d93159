"""An Apache Kafka node that enforces the groups in a token, and an optional second broker."""

import base64
import contextlib
import re
import shutil
import subprocess
import uuid

from tests.testbed import jvm, keys
from tests.testbed.processes import Failure, Server, free_ports, listening
from tests.testbed.relay import Relay

ADMIN = "admin"
LISTENERS = {
    "PLAIN": "SASL_PLAINTEXT",
    "OIDC": "SASL_PLAINTEXT",
    "SASLTLS": "SASL_SSL",
    "MTLS": "SSL",
    "CONTROLLER": "SASL_PLAINTEXT",
}
_SECURITY = "org.apache.kafka.common.security"


class Kafka(Server):
    def __init__(self, folder, ports, password, overrides=None):
        """`overrides` are broker properties that replace the testbed's. One that is None is left out."""
        super().__init__(folder, "kafka")
        self._overrides = overrides or {}
        self.folder = folder
        self.password = password
        self.roles_file = folder / "roles.json"  # if it exists: each role's members
        self.addresses = {name: f"127.0.0.1:{ports[name]}" for name in LISTENERS}
        self._ports = ports

    def launch(self, *java_flags):
        properties, jwks = self.folder / "kafka.properties", (self.folder / "jwks.json").as_uri()
        java = [jvm.program("java"), "-Xmx1g", *jvm.QUICK_START, "-cp", jvm.kafka_classpath()]
        java += ["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-Djava.net.preferIPv4Stack=true"]
        java += [f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={jwks}"]
        if not (self.folder / "kafka-data").exists():
            settings = self._settings(jwks) | self._overrides
            lines = (f"{key}={value}\n" for key, value in settings.items() if value is not None)
            properties.write_text("".join(lines).encode("ascii", "backslashreplace").decode().replace("\\x", "\\u00"))
            cluster_id = self._cluster_id()
            command = ["kafka.tools.StorageTool", "format", "--config", properties, f"--cluster-id={cluster_id}"]
            command += [f"--add-scram=SCRAM-SHA-{bits}=[name={ADMIN},password={self.password}]" for bits in (256, 512)]
            done = subprocess.run([*java, *command], capture_output=True, text=True)
            if done.returncode:
                raise Failure(f"Kafka's storage was not formatted:\n{done.stdout}{done.stderr}")
        self.start([*java, *java_flags, "kafka.Kafka", properties])

    def wait(self):
        self.wait_until(lambda: listening(self._ports["PLAIN"]))

    @contextlib.contextmanager
    def second_broker(self):
        """Add a broker to this node's cluster. `with broker.controller_link.cut():` cuts it off from the controller."""
        folder = self.folder / f"broker-{uuid.uuid4().hex[:8]}"
        folder.mkdir()
        for name in ("ca.crt", "server.pem", "jwks.json"):
            shutil.copy(self.folder / name, folder)
        with contextlib.closing(Relay(self._ports["CONTROLLER"])) as link:
            broker = _SecondBroker(folder, self, link)
            try:
                broker.launch()
                broker.wait()
                yield broker
            finally:
                broker.stop()

    def _cluster_id(self):
        return base64.urlsafe_b64encode(b"g" + uuid.uuid4().bytes[1:]).decode().rstrip("=")

    def _settings(self, jwks):
        listeners = [f"{name}://{address}" for name, address in self.addresses.items()]
        # `visitor` can log in, but is no superuser.
        users = f'user_{ADMIN}="{self.password}" user_visitor="{self.password}"'
        plain = f'{_SECURITY}.plain.PlainLoginModule required username="{ADMIN}" password="{self.password}" {users};'
        settings = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{self.addresses['CONTROLLER']}",
            "controller.listener.names": "CONTROLLER",
            "inter.broker.listener.name": "PLAIN",
            "listeners": ",".join(listeners),
            "advertised.listeners": ",".join(listeners),
            "listener.security.protocol.map": ",".join(f"{name}:{protocol}" for name, protocol in LISTENERS.items()),
            "log.dirs": self.folder / "kafka-data",
            "num.network.threads": 1,
            "num.io.threads": 2,
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "auto.create.topics.enable": "false",
            "log.cleaner.dedupe.buffer.size": 2**21,
            # A killed broker may register again only once its session has run out.
            "broker.session.timeout.ms": 4000,
            "broker.heartbeat.interval.ms": 500,
            "authorizer.class.name": "GroupAuthorizer",
            "gbac.roles.file": self.roles_file,
            "principal.builder.class": "GroupPrincipalBuilder",
            "super.users": f"User:{ADMIN};User:client",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self.folder / "server.pem",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.folder / "ca.crt",
            "listener.name.mtls.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": "PLAIN",
            "sasl.mechanism.inter.broker.protocol": "PLAIN",
            "sasl.mechanism.controller.protocol": "PLAIN",
            "listener.name.oidc.sasl.enabled.mechanisms": "OAUTHBEARER",
            "listener.name.oidc.oauthbearer.sasl.jaas.config": (
                f"{_SECURITY}.oauthbearer.OAuthBearerLoginModule required;"
            ),
            "listener.name.oidc.oauthbearer.sasl.server.callback.handler.class": (
                f"{_SECURITY}.oauthbearer.OAuthBearerValidatorCallbackHandler"
            ),
            "sasl.oauthbearer.jwks.endpoint.url": jwks,
            "sasl.oauthbearer.expected.issuer": keys.ISSUER,
            "sasl.oauthbearer.expected.audience": keys.AUDIENCE,
        }
        for listener in ("plain", "sasltls"):
            settings[f"listener.name.{listener}.sasl.enabled.mechanisms"] = "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512"
            for bits in (256, 512):
                login = f"{_SECURITY}.scram.ScramLoginModule required;"
                settings[f"listener.name.{listener}.scram-sha-{bits}.sasl.jaas.config"] = login
        for listener in ("plain", "sasltls", "controller"):
            settings[f"listener.name.{listener}.plain.sasl.jaas.config"] = plain
        return settings


class _SecondBroker(Kafka):
    def __init__(self, folder, first, controller_link):
        super().__init__(folder, free_ports(*LISTENERS), first.password, first._overrides)
        self.roles_file = first.roles_file
        self.controller_link = controller_link
        self._first = first

    def _cluster_id(self):
        stored = (self._first.folder / "kafka-data/meta.properties").read_text()
        return re.search(r"^cluster\.id=(.*)", stored, re.MULTILINE)[1]

    def _settings(self, jwks):
        listeners = ",".join(f"{name}://{self.addresses[name]}" for name in LISTENERS if name != "CONTROLLER")
        return super()._settings(jwks) | {
            "process.roles": "broker",
            "node.id": 2,
            "controller.quorum.voters": f"1@{self.controller_link.address}",
            "listeners": listeners,
            "advertised.listeners": listeners,
        }
