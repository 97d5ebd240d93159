"""Making Git the only source: a cluster that was filled by hand is imported, reviewed and pruned."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor

from gbac.policy.entries import Acl
from tests.integration.command import gbac
from tests.manifests import acl
from tests.testbed import clients
from tests.testbed.processes import eventually

TOPIC = "pruned-orders"
DECLARED = acl("Group:sales", TOPIC, "Write")
DROPPED = acl("Group:contractors", "*", "All")
UNSPELLABLE = Acl("Group:sales", "allow", "Read", "topic", "literal", "orders-*", "127.0.0.2")
SPARED = {acl("Group:legacy-etl", TOPIC, "Write"), acl("User:backup", TOPIC), acl("Group:temps", TOPIC, "All", "deny")}
PRUNE = {"principals": ["Group:*"], "except": ["Group:legacy-*"], "after": "1s"}


def test_hand_made_acls_are_imported_reviewed_and_pruned_while_a_client_keeps_its_access(world, target, tmp_path):
    cluster, policy, seeded = world.cluster, tmp_path / "policy", {DECLARED, DROPPED, UNSPELLABLE, *SPARED}
    target.admin.create_topics([TOPIC])
    target.create(seeded)
    logins = {
        group: clients.as_bearer(cluster.kafka, cluster.token("ann", [group]))
        for group in ("sales", "contractors", "legacy-etl")
    }

    def may_write(group):
        return clients.is_authorized(clients.produce, logins[group], TOPIC, "x")

    def events():
        found = world.items("/api/v1/events?fieldSelector=reason=UnmanagedGrant")
        return [event["message"] for event in found]

    assert may_write("contractors")
    eventually(lambda: any(str(UNSPELLABLE) in message for message in events()), "an Event with the whole ACL")
    world.connect("Observing", mode="Observe")

    # The review keeps one of the imported objects.
    imported = gbac(cluster, "import", "--out", policy).answer
    (kept,) = (body for body in imported["items"] if body["spec"]["group"] == "sales")
    world.apply(kept)

    asked = world.connection | {"spec": world.connection["spec"] | {"prune": PRUNE}}
    (dry_run := tmp_path / "connection.json").write_text(json.dumps(asked))
    warnings = cluster.kubectl("apply", "--dry-run=server", "-f", dry_run, check=False).stderr
    assert "would revoke 2 ACLs in the mode Apply" in warnings
    assert f"prune: {DROPPED}" in warnings
    observed = world.connect("Observing", mode="Observe", prune=PRUNE)
    assert observed["plannedSample"] == [f"delete {entry} (prune)" for entry in (DROPPED, UNSPELLABLE)]
    plan = gbac(cluster, "plan")
    assert (plan.status, [row["prune"] for row in plan.answer["writes"]]) == (1, [True, True])
    assert (target.writes, target.acls()) == ([], seeded)

    done = threading.Event()

    def keep_writing():
        answers = [may_write("sales")]
        while not done.is_set():
            answers.append(may_write("sales"))
        return [*answers, may_write("sales")]

    with ThreadPoolExecutor(1) as pool:
        answers = pool.submit(keep_writing)
        try:
            held = world.connect(prune=PRUNE | {"limit": 1})
            assert "PruneHeld" in [notice["reason"] for notice in held["notices"]]
            assert target.acls() == seeded
            world.connect(prune=PRUNE)
            world.expect(DECLARED, *SPARED)
        finally:
            done.set()
    assert all(answers.result())
    assert (may_write("contractors"), may_write("legacy-etl")) == (False, True)
    assert gbac(cluster, "plan").status == 0

    # The log is enough to make them again.
    world.connect()
    lines = [line for line in cluster.operator.log.read_text().splitlines() if '"message": "pruning"' in line]
    logged = [json.loads(line)["fields"] for line in lines]
    names = "principal", "permission", "operation", "resourceType", "patternType", "name", "host"
    target.create({Acl(*(fields[name] for name in names)) for fields in logged})
    assert target.acls() == seeded
    assert may_write("contractors")
