"""The operator on a real Kafka that is open by default, and has Kafka's own authorizer."""

import contextlib
import uuid

import pytest
import yaml

from tests.integration.command import gbac
from tests.manifests import acl, allow, assertion, check, deny, group_acl, user_acl
from tests.manual import ROOT, blocks
from tests.testbed import clients, keys
from tests.testbed.broker import ADMIN
from tests.testbed.cluster import secret
from tests.testbed.processes import eventually

SETTING = "allow.everyone.if.no.acl.found"


@pytest.fixture
def admin(stock_kafka):
    with contextlib.closing(clients.Admin(stock_kafka)) as admin:
        yield admin
        admin.delete(admin.acls())


@pytest.fixture
def topic(admin):
    admin.create_topics([name := f"orders-{uuid.uuid4()}"])
    return name


@pytest.fixture
def connect(admin, world, stock_kafka):
    def connect(user=ADMIN, **more):
        world.submit(secret("stock", username=user, password=stock_kafka.password))
        sasl = {"mechanism": "PLAIN", "secretName": "stock"}
        return world.connect(kafka={"brokers": [stock_kafka.addresses["PLAIN"]], "sasl": sasl, **more})

    return connect


def may_write(kafka, topic, user, *groups):
    login = clients.as_bearer(kafka, keys.sign_token(kafka.folder, user, groups))
    return clients.is_authorized(clients.produce, login, topic, "x")


def notices(world):
    return {one["reason"]: one["message"] for one in world.get(world.connection)["status"].get("notices", ())}


def warnings_of_status(world, code):
    warnings = gbac(world.cluster, "status", "--broker").answer["warnings"]
    return [warning["message"] for warning in warnings if warning["code"] == code]


def test_revoking_a_last_acl_lets_everyone_in_until_an_acl_closes_the_type(world, connect, stock_kafka, topic):
    def check_passes():
        return gbac(world.cluster, "report", "--broker").answer["checks"][0]["holds"]

    status = connect(allowEveryoneIfNoAclFound=True, superusers=[f"User:{ADMIN}"])
    assert status["superusers"] == [ADMIN]
    assert 'topic "*"' in notices(world)["OpenByDefault"]
    writer = user_acl("writer", "ann", allow(topic, "Write"))
    guard = assertion("guard", check("bob-stays-out", {"user": "bob"}, topic, "denied", "Write"))

    assert "first ACL" in world.cluster.apply(writer, guard).stderr
    world.wait(writer)
    assert not may_write(stock_kafka, topic, "bob")
    assert SETTING in world.wait(guard, "CheckFailed")["message"]
    assert not check_passes()

    assert "last ACL" in world.kubectl("delete", "useracl", "writer").stderr
    assert may_write(stock_kafka, topic, "bob")
    assert gbac(world.cluster, "can-i", "write", f"topic/{topic}", "--user", "bob").err.count(SETTING) == 1

    (shown,) = (block for block in blocks(ROOT / "docs/connections.md", "yaml") if "close-by-default" in block)
    world.apply(closer := yaml.safe_load(shown))
    world.wait(guard, "ChecksHold")
    assert not may_write(stock_kafka, topic, "bob")
    assert check_passes()
    eventually(lambda: "OpenByDefault" not in notices(world), "the notice to clear")

    world.delete(closer)
    world.wait(guard, "CheckFailed")


def test_a_check_that_rests_on_a_group_deny_fails(world, connect, stock_kafka, topic):
    connect()
    world.apply(user_acl("tom", "tom", allow(topic, "Write")), group_acl("temps", "temps", deny(topic, "All")))
    assert may_write(stock_kafka, topic, "tom", "temps")
    guard = assertion("guard", check("temps", {"anyMemberOf": "temps"}, topic, "denied", "Write"))
    assert "ignores every Group: ACL" in world.cluster.apply(guard).stderr
    assert "ignores every Group: ACL" in world.wait(guard, "CheckFailed")["message"]
    assert "authorizer.class.name" in notices(world)["GroupsNotEnforced"]
    for source in ([], ["--broker"]):
        report = gbac(world.cluster, "report", *source)
        assert not report.answer["checks"][0]["holds"] and "authorizer.class.name" in report.err
    assert len(warnings_of_status(world, "GroupsNotEnforced")) == 1


def test_a_check_says_what_it_assumes_until_the_authorizer_has_been_read_once(world, connect, admin, topic):
    alter, describe = (acl("User:visitor", "kafka-cluster", it, type="cluster") for it in ("Alter", "DescribeConfigs"))
    admin.create([alter])
    connect(user="visitor")
    world.apply(user_acl("tom", "tom", allow(topic, "Write")), group_acl("temps", "temps", deny(topic, "All")))
    world.submit(guard := assertion("guard", check("temps", {"anyMemberOf": "temps"}, topic, "denied", "Write")))
    assert "if its authorizer enforces Group: ACLs" in world.wait(guard, "ChecksHold")["message"]
    assert "GroupsNotEnforced" not in notices(world)

    admin.create([describe])
    world.wait(guard, "CheckFailed")

    admin.delete([describe])
    connect(user="visitor", superusers=[ADMIN])  # which opens the broker anew
    assert "GroupsNotEnforced" in notices(world)


def test_status_says_what_a_user_with_few_rights_cannot_see(world, connect, admin, topic):
    connect(user="visitor", allowEveryoneIfNoAclFound=True)
    world.apply(user_acl("writer", "ann", allow(topic, "Write")))  # which hides the topic from everyone else
    assert warnings_of_status(world, "NoSuchTopic") == []
    assert "may not describe those topics" in "".join(warnings_of_status(world, "NotChecked"))

    admin.create([acl("User:visitor", "kafka-cluster", "Alter", type="cluster")])  # which hides the settings
    assert "DescribeConfigs" not in "".join(warnings_of_status(world, "NotChecked"))
    world.apply(group_acl("temps", "temps", deny(topic, "All")))
    assert "allow it DescribeConfigs on the cluster" in "".join(warnings_of_status(world, "NotChecked"))
