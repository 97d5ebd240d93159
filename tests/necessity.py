"""Show that each ACL which `gbac create` prints for a real application is needed. `make necessity` runs this.

An application first has to work with all of its ACLs. It then starts afresh once for each of them, without that
ACL, and the broker must log a refusal of exactly the operation that was taken away. The broker has Kafka's own
authorizer.
"""

import contextlib
import re
import secrets
import sys
import tempfile
from pathlib import Path

from gbac.resources.objects import Resource
from tests.testbed import clients, keys
from tests.testbed.applications import APPLICATIONS
from tests.testbed.broker import LISTENERS, Kafka
from tests.testbed.processes import Failure, eventually, free_ports, interrupt_on_termination

PATIENCE = 90  # seconds for a refusal to come
_REFUSAL = re.compile(r"Principal = (\S+) is Denied operation = (\w+) .* on resource = (\w+):LITERAL:(\S+) for request")


@contextlib.contextmanager
def broker_that_logs_refusals(folder):
    keys.make_keys(folder)
    overrides = {"authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer"}
    kafka = Kafka(folder, free_ports(*LISTENERS), secrets.token_hex(16), overrides)
    try:
        kafka.launch("-Dorg.slf4j.simpleLogger.log.kafka.authorizer.logger=info")
        kafka.wait()
        yield kafka
    finally:
        kafka.stop()


def acls_of(application):
    """In an order that does not depend on the application's name."""
    acls = (acl for body in application.manifests() for acl in Resource.parse(body).acls)
    return sorted(acls, key=lambda acl: without_name(acl, application))


def without_name(acl, application):
    return str(acl).replace(application.name, "NAME")


def was_refused(kafka, acl):
    """Whether the broker has refused a request that this ACL would have allowed."""
    for principal, operation, resource_type, name in set(_REFUSAL.findall(kafka.log.read_text())):
        asked = principal, clients.pascal(operation), resource_type.replace("_", "").lower()
        named = name.startswith(acl.name) if acl.pattern == "prefixed" else name == acl.name
        if named and asked == (acl.principal, acl.operation, acl.resource_type.lower()):
            return True
    return False


@contextlib.contextmanager
def started_with(acls, application, admin):
    application.prepare(admin)
    admin.create(acls)
    with application.started():
        yield


def preliminaries(acl):
    """What a client needs to get as far as the request that this ACL allows.

    It looks the resource up first, and an idempotent producer gets its id only if it may write to some topic.
    """
    if acl.operation == "Describe":
        return []
    return [acl._replace(operation="Describe"), acl._replace(name="unrelated")]


def is_needed(acl, others, application, admin):
    def refused():
        application.drive()
        return was_refused(application.kafka, acl)

    with started_with(others + preliminaries(acl), application, admin):
        try:
            return eventually(refused, seconds=PATIENCE)
        except Failure:
            return False


def try_application(kind, exactly_once, kafka, admin, folder):
    """Print a line for each ACL, and return whether each is needed."""
    whole = kind(kafka, folder, exactly_once=exactly_once)
    acls = acls_of(whole)
    with started_with(acls, whole, admin):
        whole.wait()
    print(f"{kind.__name__}{', exactly once,' if exactly_once else ''} works with all of its ACLs", flush=True)
    results = []
    for place in range(len(acls)):
        application = kind(kafka, folder, exactly_once=exactly_once)
        others = acls_of(application)
        acl = others.pop(place)
        results.append(is_needed(acl, others, application, admin))
        print(f"  {'needed' if results[-1] else 'NOT NEEDED'}: {without_name(acl, application)}", flush=True)
    return results


def main():
    interrupt_on_termination()
    results = []
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gbac-necessity-")))
        kafka = stack.enter_context(broker_that_logs_refusals(folder))
        admin = stack.enter_context(contextlib.closing(clients.Admin(kafka)))
        for kind in APPLICATIONS:
            for exactly_once in (False, True) if kind.has_transactions else (False,):
                results += try_application(kind, exactly_once, kafka, admin, folder)
    print(f"{sum(results)} of {len(results)} ACLs are needed.")
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
