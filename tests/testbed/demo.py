"""A walk through the product. Every line of output is real, and a step that goes otherwise ends the demo."""

import contextlib
import itertools
import os
import subprocess
import textwrap
from datetime import UTC, datetime, timedelta

from kafka import KafkaConsumer, TopicPartition
from kafka.errors import GroupAuthorizationFailedError, TopicAuthorizationFailedError
from rich.console import Console

from gbac.policy.entries import Acl
from tests.testbed import clients
from tests.testbed.cluster import ROOT
from tests.testbed.processes import Failure, eventually

TOPIC = "analytics-clicks"
POLICY = "examples/policy"
ON_CALL = """\
apiVersion: gbac.dev/v1alpha1
kind: GroupACL
metadata:
  name: on-call
spec:
  group: on-call
  expiresAt: "{end}"
  acls:
    - resource: {{type: topic, name: analytics-clicks}}
      operations: [Read]
"""


def files(*names, folder=POLICY):
    return " ".join(f"-f {folder}/{name}.yaml" for name in names)


def from_now(seconds):
    moment = datetime.now(UTC) + timedelta(seconds=seconds)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


class Demo:
    def __init__(self, cluster):
        self.cluster = cluster
        self.console = Console(markup=False, highlight=False, soft_wrap=True, emoji=False)
        self.numbers = itertools.count(1)

    def step(self, title):
        self.console.print(f"\n{next(self.numbers)}. {title}", style="bold")

    def show(self, text, style=None):
        self.console.print(textwrap.indent(text.rstrip(), "   "), style=style)

    def run(self, command, status=0, saying="", *, stdin=None, until_it_does=False):
        self.show(f"$ {command}" + (f" <<END\n{stdin}END" if stdin else ""), "cyan")
        env = os.environ | {name: str(value) for name, value in self.cluster.environment().items()}
        env["PATH"] = self.cluster.search_path() + os.pathsep + env["PATH"]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "env": env, "cwd": ROOT}

        def attempt():
            done = subprocess.run(command, shell=True, input=stdin, **options)
            return None if until_it_does and done.returncode == status and saying not in done.stdout else done

        done = eventually(attempt, repr(saying))
        self.show(done.stdout)
        if done.returncode != status or saying not in done.stdout:
            raise Failure(f"Expected exit status {status} and {saying!r}, but the status was {done.returncode}.")

    def apply(self, *names, folder=POLICY):
        self.run(f"kubectl apply {files(*names, folder=folder)}")
        self.run(f"kubectl wait --for=condition=Ready {files(*names, folder=folder)}")

    def client(self, user, groups, action, *, allowed):
        self.show(f"> {user}, with a signed token for the groups {groups}, {action} {TOPIC}", "cyan")
        login = clients.as_bearer(self.cluster.kafka, self.cluster.token(user, groups))
        try:
            if action == "consumes":
                self.show(f"let in: read {clients.consume(login, TOPIC, f'analytics-{user}')!r}", "green")
            else:
                clients.produce(login, TOPIC, f"a click from {user}")
                self.show("let in: the broker stored the record", "green")
            let_in = True
        except (GroupAuthorizationFailedError, TopicAuthorizationFailedError) as error:
            self.show(f"refused: {type(error).__name__}", "red")
            let_in = False
        if let_in != allowed:
            raise Failure(f"Expected the broker to {'let in' if allowed else 'refuse'} {user}.")

    def walk(self, admin):
        admin.create_topics([TOPIC])
        clients.produce(clients.as_admin(self.cluster.kafka), TOPIC, "the first click")

        self.step("The operator is connected to a real Kafka. With no policy, the default is deny.")
        self.run("kubectl get clusterconnections", saying="Connected")
        self.client("developer", ["engineering"], "consumes", allowed=False)

        self.step("A GroupACL gives engineering Describe on the cluster and Read on the prefix analytics-.")
        self.run(f"cat {POLICY}/engineering.yaml")
        self.apply("engineering")
        self.client("developer", ["engineering"], "consumes", allowed=True)
        self.client("developer", ["engineering"], "produces to", allowed=False)

        self.step("The role DataEngineers is bound to the group Data Platform.")
        self.apply("data-engineers-role", "data-engineers-binding")
        self.client("pipeline", ["Data Platform"], "produces to", allowed=True)
        self.client("pipeline", ["Data Platform"], "consumes", allowed=True)
        self.run(f"gbac can-i write topic/{TOPIC} --group 'Data Platform' -f {POLICY}", saying="DataEngineers")

        self.step("A deny on contractors beats both the group's allow and the role's.")
        everything = ["engineering", "Data Platform", "contractors"]
        self.client("freelancer", everything, "consumes", allowed=True)
        self.apply("contractors")
        self.client("freelancer", everything, "consumes", allowed=False)
        self.run(f"gbac can-i read topic/{TOPIC} --group engineering --group contractors -f {POLICY}", 1, "deny")

        self.step("An AccessAssertion says that no contractor may ever get in. The webhook refuses to undo that.")
        self.apply("checks")
        self.run("kubectl apply -f examples/harmful-change.yaml", 1, "To reproduce it: gbac can-i")
        self.client("freelancer", everything, "consumes", allowed=False)

        self.step("A dry run says who would gain and who would lose what.")
        self.run("kubectl apply --dry-run=server -f examples/harmless-change.yaml", saying="Group:analysts gains")

        self.step("Someone removes the deny from the broker by hand. It comes back.")
        deny = Acl("Group:contractors", "deny", "All", "topic", "prefixed", "analytics-")
        self.show(f"> the broker's admin deletes the ACL: {deny}", "cyan")
        admin.delete([deny], wait=False)
        events = "events --for groupacl/contractors --types Warning"
        eventually(lambda: "DriftDetected" in self.cluster.kubectl(*events.split()).stdout, "the drift to be seen")
        eventually(lambda: deny in admin.acls(), "the deny to come back")
        self.run(f"kubectl {events}", saying="DriftDetected")
        self.client("freelancer", everything, "consumes", allowed=False)

        self.audit()

        self.step("Deleting the binding does lock it out. kubectl returns once the broker has confirmed that.")
        self.run(f"kubectl delete -f {POLICY}/data-engineers-binding.yaml")
        self.client("pipeline", ["Data Platform"], "consumes", allowed=False)

        self.step("A UserACL lets in a service account, which has no groups.")
        self.client("click-collector", [], "produces to", allowed=False)
        self.apply("service-account", folder="examples")
        self.client("click-collector", [], "produces to", allowed=True)

        self.lockout()
        self.on_call()
        self.run("kubectl get gbac", saying="Expired")

        self.console.print("\nEvery step went as described. For a cluster of your own to try: make up", style="bold")

    def audit(self):
        self.step("The broker's audit log says who used their access. A plug-in writes it here, in Redpanda's shape.")
        since = f"--since {from_now(0)}"
        self.client("developer", ["engineering"], "consumes", allowed=True)
        self.client("pipeline", ["Data Platform"], "consumes", allowed=True)
        self.client("pipeline", ["Data Platform"], "produces to", allowed=True)
        # The broker writes its log twice a second.
        self.run(f"gbac audit who topic/{TOPIC} {since}", saying=f'Write on topic "{TOPIC}"', until_it_does=True)

        self.step("Nobody needed engineering's Describe on the cluster.")
        self.run(f"gbac audit unused {since}", saying="unused   allow Group:engineering Describe on the cluster")

        self.step("Whom would it break to drop the role's binding? A replay of the log without it names the pipeline.")
        broken = f'- user "pipeline" (groups: "Data Platform"): Read on topic "{TOPIC}"'
        self.run(f"gbac audit replay {since} -f {POLICY} --exclude '*-binding.yaml'", 1, broken)

    @contextlib.contextmanager
    def reader(self, user, groups):
        """A consumer that has read all of the topic, and stays connected."""
        self.show(f"> {user}, with a signed token for the groups {groups}, keeps reading {TOPIC}", "cyan")
        login = clients.as_bearer(self.cluster.kafka, self.cluster.token(user, groups))
        with contextlib.closing(KafkaConsumer(**login, auto_offset_reset="earliest", fetch_max_wait_ms=50)) as consumer:
            consumer.assign([TopicPartition(TOPIC, 0)])
            [records] = eventually(lambda: consumer.poll(200), f"a record from {TOPIC}").values()
            self.show(f"let in: read {len(records)} records", "green")
            yield consumer

    def lockout(self):
        self.step("In an incident, a lockout stops a consumer while it reads. A check that protects it only warns.")
        with self.reader("developer", ["engineering"]) as consumer:
            create = "gbac create lockout inc-123 --group engineering --reason INC-123"
            self.run(f"{create} | kubectl apply -f -", saying="Admitted as a lockout")
            self.run("kubectl wait --for=condition=Ready groupacl/inc-123")
            eventually(lambda: not clients.is_authorized(consumer.poll, 100), "the broker to refuse the consumer")
            self.show("refused: TopicAuthorizationFailedError", "red")
            clients.produce(clients.as_admin(self.cluster.kafka), TOPIC, "a click during the lockout")

            self.step("Deleting the lockout lets the same consumer go on where it stopped.")
            self.run("kubectl delete groupacl/inc-123")

            def next_batch():
                with contextlib.suppress(TopicAuthorizationFailedError):  # the answer to an earlier fetch
                    return consumer.poll(200)

            [[record]] = eventually(next_batch, "the consumer to be let back in").values()
            self.show(f"let in: read {record.value.decode()!r}", "green")

    def on_call(self):
        self.step("An on-call grant ends by itself, even for a consumer that is connected and reading.")
        self.run("kubectl apply -f -", stdin=ON_CALL.format(end=from_now(4 * 3600)))
        self.run("kubectl wait --for=condition=Ready groupacl/on-call")
        with self.reader("responder", ["on-call"]) as consumer:
            self.show("Four hours is too long for a demo, so the end moves to two seconds from now.")
            end = from_now(2)
            self.run(f"""kubectl patch groupacl/on-call --type=merge -p '{{"spec": {{"expiresAt": "{end}"}}}}'""")
            eventually(lambda: not clients.is_authorized(consumer.poll, 100), "the broker to refuse the consumer")
            late = (datetime.now(UTC) - datetime.fromisoformat(end)).total_seconds()
        if late < 0:
            raise Failure(f"Expected the grant to last until {end}.")
        self.show(f"refused: TopicAuthorizationFailedError, {late:.1f} s after the end", "red")
        reason = '{.status.conditions[?(@.type=="Ready")].reason}'
        self.run(f"kubectl wait groupacl/on-call --for='jsonpath={reason}=Expired'")


def demo(cluster):
    with contextlib.closing(clients.Admin(cluster.kafka)) as admin:
        Demo(cluster).walk(admin)
