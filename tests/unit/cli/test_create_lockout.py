"""`gbac create lockout` denies all that it can, and says what it cannot stop."""

import pytest

from tests.manifests import (
    allow,
    binding,
    deny,
    group_acl,
    kafka_connection,
    manifest,
    role,
    user_acl,
    with_metadata,
)
from tests.unit.cli.creating import SHOP, TENANTS, by_namespace

REDPANDA = {"brokers": ["127.0.0.1:1"], "adminUrls": ["http://127.0.0.1:1"], "schemaRegistryUrl": "http://127.0.0.1:1"}


def test_a_lockout_without_a_policy_denies_the_four_kafka_types(create):
    done = create("lockout --group g --reason INC-1")
    assert by_namespace(done) == {None: "All topic *; All group *; All cluster; All transactionalId *"}
    assert {rule["type"] for rule in done.objects[0]["spec"]["acls"]} == {"deny"}
    assert done.objects[0]["metadata"]["annotations"] == {"gbac.dev/lockout": "INC-1"}
    assert (done.status, "Schema Registry stays open" in done.err) == (0, True)


def test_a_lockout_denies_all_that_each_connection_can_hold(create, ask):
    policy = [TENANTS, manifest("ClusterConnection", "rp", redpanda=REDPANDA)]
    done = create("lockout --user u --all-connections", *policy)
    found = [
        (body["metadata"]["name"], body["metadata"].get("namespace"), len(body["spec"]["acls"]))
        for body in done.objects
    ]
    assert (done.status, found) == (0, [("app", "platform", 4), ("app-rp", None, 6)])
    assert ask([*policy, *done.objects], "check", "--strict").status == 0


def test_a_lockout_passes_allowed_checks(create):
    client = create("consumer --user u --reads t --consumer-group g --with-check").objects
    done = create("lockout --user u", *(with_metadata(body, name="client") for body in client))
    assert (done.status, "Admitted as a lockout" in done.err) == (0, True)


@pytest.mark.parametrize(
    ("words", "policy", "status", "said"),
    [
        ("--user u --superuser u", kafka_connection(), 1, 'user "u" is a superuser'),
        (
            "--user u",
            kafka_connection(kafka={"brokers": ["127.0.0.1:1"], "superusers": ["User:u"]}),
            1,
            "is a superuser",
        ),
        ("--group u --superuser u", kafka_connection(), 0, "even one in this group"),
        ("--user u", kafka_connection(), 0, "are not known"),
        ("--user u", kafka_connection(mode="Observe"), 1, "only observes"),
        ("--user u -n shop", TENANTS, 1, "may name only"),
        ("--user u", kafka_connection(tenants=[SHOP]), 1, "needs an unrestricted namespace"),
        (
            "--user u",
            kafka_connection(kafka={"brokers": ["127.0.0.1:1"], "allowEveryoneIfNoAclFound": True}),
            0,
            "closes every resource",
        ),
    ],
)
def test_a_lockout_says_what_it_cannot_stop(create, words, policy, status, said):
    done = create(f"lockout {words}", policy)
    assert (done.status, said in done.err) == (status, True), done.err


@pytest.mark.parametrize(
    ("old", "words"),
    [
        (user_acl("app", "u", allow("t")), ""),
        (with_metadata(user_acl("app", "u", allow("t")), namespace="shop"), ""),
        (with_metadata(user_acl("app", "u", allow("t")), namespace="shop"), "-n shop"),
        (with_metadata(user_acl("app", "another", deny("*", "All")), annotations={"gbac.dev/lockout": "INC-1"}), ""),
    ],
)
def test_a_lockout_takes_the_place_of_no_other_object(create, old, words):
    """Or a pipe to kubectl would lose a grant for good, or let someone else back in."""
    done = create(f"lockout --user u {words}", old)
    assert (done.status, done.out, "give another NAME" in done.err) == (2, "", True), done.err


def test_a_lockout_can_be_printed_again_to_delete_it(create):
    first = create("lockout --user u", TENANTS)
    again = create("lockout --user u", TENANTS, *first.objects)
    assert (again.status, again.out) == (0, first.out)
    assert create("lockout --user u -n other", user_acl("app", "u", allow("t"))).status == 0


@pytest.mark.parametrize(
    ("words", "meant"),
    [
        ("--user invoiser", '--user "invoicer"'),
        ("--user sales", '--group "sales"'),
        ("--group Auditors", '--group "auditors"'),
        ("--user invoicer", None),
        ("--group auditors", None),
        ("--user zoe", None),
    ],
)
def test_a_lockout_of_a_misspelt_name_is_warned_of(create, words, meant):
    policy = user_acl("a", "invoicer", allow("t")), group_acl("b", "sales", allow("t")), role("r", allow("t"))
    done = create(f"lockout {words}", *policy, binding("b", "r", "Group:auditors"))
    assert f"did you mean {meant}?" in done.err if meant else "did you mean" not in done.err
