"""What `gbac create` prints works on real servers. `make necessity` shows that none of it is spare."""

import contextlib

from gbac.policy.entries import Acl
from tests.testbed import clients
from tests.testbed.applications import APPLICATIONS, created


def test_each_application_works_with_its_manifests(world, tmp_path):
    applications = [kind(world.cluster.kafka, tmp_path) for kind in APPLICATIONS]
    with contextlib.closing(clients.Admin(world.cluster.kafka)) as admin, contextlib.ExitStack() as stack:
        for application in applications:
            application.prepare(admin)
            world.apply(*application.manifests())
            stack.enter_context(application.started())
        for application in applications:
            application.wait()


def test_a_lockout_takes_over_the_denies_that_were_made_by_hand(world):
    """The incident guide relies on this for a lockout that began while the operator was down."""
    names = {"topic": "*", "group": "*", "transactionalId": "*", "cluster": "kafka-cluster"}
    denies = [Acl("User:leaked", "deny", "All", kind, "literal", name) for kind, name in names.items()]
    with contextlib.closing(clients.Admin(world.cluster.kafka)) as admin:
        admin.create(denies)
    [lockout] = created(f"lockout inc-1 --user leaked --kubeconfig {world.cluster.folder}/kubeconfig")
    world.apply(lockout)
    world.expect(*denies)
    world.delete(lockout)
    world.expect()
