"""A Kafka that lets anyone use a resource that no ACL matches. Nothing here connects to a broker."""

from pathlib import Path

import pytest
import yaml

from gbac.resources import safeguards
from gbac.resources.connection import ClusterConnection, KafkaTarget
from gbac.resources.objects import Resource
from gbac.resources.review import review
from tests.manifests import allow, assertion, binding, check, declare, deny, kafka_connection, role, user_acl

MSK = "b-1.demo.abc123.c2.kafka.eu-west-1.amazonaws.com:9096"


@pytest.mark.parametrize(
    ("address", "declared", "expected"),
    [
        (MSK, None, True),
        (MSK.upper(), None, True),
        ("b-1-public.demo.abc123.c2.kafka.cn-north-1.amazonaws.com.cn:9196", None, True),
        (MSK, False, False),
        ("127.0.0.1:1", True, True),
        ("127.0.0.1:1", None, False),
        ("kafka.elb.eu-west-1.amazonaws.com:9092", None, False),
        ("b-1.kafka.eu-west-1.amazonaws.com.example:9092", None, False),
    ],
)
def test_the_declared_default_beats_what_the_address_suggests(address, declared, expected):
    target = {"brokers": ["127.0.0.1:2", address], "allowEveryoneIfNoAclFound": declared}
    assert ClusterConnection.model_validate({"kafka": target}).open_by_default is expected


def test_a_connection_can_still_be_built_from_a_plain_target():
    spec = ClusterConnection(kafka=KafkaTarget(brokers=["127.0.0.1:1"], allowPlainHttp=True))
    assert (spec.kafka.brokers, spec.kafka.allow_plain_http, spec.open_by_default) == (["127.0.0.1:1"], True, False)


OPEN = kafka_connection(kafka={"brokers": ["127.0.0.1:1"], "allowEveryoneIfNoAclFound": True})
SETTING = "allow.everyone.if.no.acl.found"
READER = user_acl("reader", "ann", allow("orders"))
CLOSER = user_acl("closer", "admin", allow("*", "Describe"))
GUARD = assertion("guard", check("bob-stays-out", {"user": "bob"}, "orders", "denied"))


def warnings_of(bodies, changed, *, deleted=False):
    resource = Resource.parse(changed)
    verdict = review(declare(*bodies), resource.key, None if deleted else resource, dry_run=True)
    assert verdict.refusals == []
    return "\n".join(verdict.warnings)


@pytest.mark.parametrize(
    ("others", "passes"),
    [
        ([], False),
        ([CLOSER], True),
        ([user_acl("closer", "nobody", deny("*", "Delete", host="10.0.0.1"))], True),
        ([user_acl("closer", "admin", allow("*", type="group"))], False),
        ([user_acl("closer", "admin", allow("orders-"))], False),
        ([role("closer", allow("*"))], False),
        ([role("closer", allow("*")), binding("closer", "closer", "User:admin")], True),
    ],
)
def test_a_denied_check_passes_only_once_the_broker_has_an_acl_on_every_name(ask, others, passes):
    done = ask([OPEN, READER, GUARD, *others], "check")
    assert (done.status, SETTING in done.out) == (0 if passes else 1, not passes)


def test_an_allowed_check_still_passes(ask):
    assert ask([OPEN, READER, assertion("a", check("c", {"user": "ann"}, "orders", "allowed"))], "check").status == 0


@pytest.mark.parametrize(
    "words",
    [
        ("can-i", "read", "topic/orders", "--user", "bob"),
        ("can-i", "--list", "--user", "bob"),
        ("can-i", "--batch", "batch.jsonl"),
        ("who-can", "read", "topic/orders"),
        ("who-can", "read", "topic/orders*"),
        ("report",),
    ],
)
def test_each_answer_warns_until_its_types_are_closed(ask, words):
    Path("batch.jsonl").write_text('{"user": "bob", "resourceType": "topic", "name": "x", "operation": "Read"}')
    rules = [allow("*", "Describe", type=kind) for kind in ("topic", "group", "transactionalId")]
    all_closed = user_acl("closer", "admin", *rules, allow("", "Describe", type="cluster"))
    assert SETTING in ask([OPEN, READER], *words).err
    assert SETTING not in ask([OPEN, READER, all_closed], *words).err
    assert SETTING not in ask([kafka_connection(), READER], *words).err


def test_the_default_stays_deny_and_the_warning_names_a_resource_with_no_acl(ask):
    done = ask([OPEN, READER, CLOSER], "can-i", "consume", "topic/orders", "--consumer-group", "app", "--user", "ann")
    (warning,) = (one for one in done.answer["warnings"] if SETTING in one)
    assert (done.status, "use a group that" in warning, 'matches group "app"' in warning) == (1, True, True)


def test_diff_says_that_revoking_a_last_acl_lets_everyone_in(gbac):
    def warned(old, new):
        for name, bodies in {"old.yaml": old, "new.yaml": new}.items():
            Path(name).write_text(yaml.dump_all(bodies))
        return gbac("diff", "old.yaml", "new.yaml").err

    assert 'removes the last ACL on topic "orders"' in warned([OPEN, READER], [OPEN])
    assert 'first ACL on topic "orders"' in warned([OPEN], [OPEN, READER])
    assert warned([OPEN, CLOSER, READER], [OPEN, CLOSER]) == ""


def test_admission_warns_of_a_first_acl_and_of_a_last_one():
    second = user_acl("second", "bob", allow("orders", "Write"))
    assert 'first ACL on topic "orders"' in warnings_of([OPEN], READER)
    assert 'last ACL on topic "orders"' in warnings_of([OPEN, READER], READER, deleted=True)
    assert 'last ACL on topic "*"' in warnings_of([OPEN, READER, CLOSER], CLOSER, deleted=True)
    assert SETTING not in warnings_of([OPEN, READER], second)
    assert SETTING not in warnings_of([OPEN, READER, second], second, deleted=True)
    assert SETTING not in warnings_of([OPEN, CLOSER], READER)
    assert SETTING not in warnings_of([kafka_connection()], READER)


def test_a_roles_acl_comes_and_goes_with_its_only_member():
    readers, bound = role("readers", allow("orders")), binding("ann", "readers", "User:ann")
    assert SETTING not in warnings_of([OPEN], readers)
    assert "first ACL" in warnings_of([OPEN, readers], bound)
    assert "last ACL" in warnings_of([OPEN, readers, bound], bound, deleted=True)


def test_a_first_acl_on_the_cluster_may_shut_out_the_operator_and_many_names_are_counted():
    assert "operator's user" in warnings_of([OPEN], user_acl("a", "ann", allow("", "Describe", type="cluster")))
    assert "and 2 more" in warnings_of([OPEN], user_acl("a", "ann", *map(allow, "abcde")))


def test_admission_never_says_that_a_denied_check_passes():
    assert "does not pass yet" in warnings_of([OPEN, READER], GUARD)
    assert "does not break" not in warnings_of([OPEN, GUARD], READER)


def test_declared_superusers_pass_every_deny_until_they_are_taken_off_the_list(ask):
    connection = kafka_connection(kafka={"brokers": ["127.0.0.1:1"], "superusers": ["User:bob", "CN=x"]})
    assert ask([connection], "who-can", "read", "topic/t", "--superuser", "eve").answer["superusers"] == [
        "CN=x",
        "bob",
        "eve",
    ]
    assert ask([connection, GUARD], "check").status == 1
    assert declare(connection, kafka_connection()).policy.superusers == set()


@pytest.mark.parametrize("change", [{"superusers": ["bob"]}, {"allowEveryoneIfNoAclFound": False}])
def test_a_declaration_that_makes_checks_easier_to_pass_is_a_weaker_safeguard(change):
    changed = kafka_connection(kafka=OPEN["spec"]["kafka"] | change)
    (edit,) = safeguards.edits(declare(OPEN), declare(changed))
    assert (edit.weakens, next(iter(change)) in edit.text) == (True, True)
