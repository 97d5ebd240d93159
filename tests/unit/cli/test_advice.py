"""What `can-i` advises after a refusal is safe to follow."""

import json
from pathlib import Path

import pytest
import yaml

from gbac.cli.ask.advice import advise
from gbac.policy.evaluator import Identity, Request
from gbac.policy.explanation import explain
from tests.manifests import (
    allow,
    assertion,
    binding,
    check,
    declare,
    deny,
    group_acl,
    kafka_connection,
    manifest,
    role,
    with_metadata,
)

PAST = "2001-02-03T04:05:06Z"
READ = "can-i", "read", "topic/shop-orders"
NOTHING = [group_acl("other", "other")]
TENANTS = kafka_connection(
    tenants=[
        {"namespaces": ["admin"], "unrestricted": True},
        {"namespaces": ["ads"], "topics": ["ads-"]},
        {"namespaces": ["shop"], "topics": ["shop-"], "roles": ["shop-"]},
    ]
)


def followed(ask, policy, *words):
    """The one object that is offered, once it is shown to grant the request and to break nothing."""
    (grant,) = yaml.safe_load_all(ask(policy, *words).answer["grant"])
    assert (ask([*policy, grant], *words).status, ask([*policy, grant], "check").status) == (0, 0)
    return grant


def remedy(ask, policy, *words):
    answer = ask(policy, *words).answer
    assert (answer["allowed"], answer["grant"]) == (False, None)
    return " | ".join([*answer["causes"], answer["remedy"]])


@pytest.mark.parametrize(
    ("groups", "said"), [(["Everyone", "shop"], '--group NAME: "Everyone", "shop"'), ([], "--user NAME")]
)
def test_no_group_of_a_token_is_chosen_for_the_user(ask, groups, said):
    Path("t").write_text(json.dumps({"sub": "ann", "groups": groups}))
    assert said in remedy(ask, NOTHING, *READ, "--token", "t")


def test_a_user_gets_a_user_acl_but_not_every_user(ask):
    grant = followed(ask, NOTHING, *READ, "--user", "CN=app,O=x")
    assert (grant["kind"], grant["spec"]["user"], grant["metadata"]["namespace"]) == (
        "UserACL",
        "CN=app,O=x",
        "default",
    )
    assert ask(NOTHING, *READ, "--user", "*").answer["grant"] is None


@pytest.mark.parametrize(
    ("words", "namespace"),
    [
        (READ, "shop"),
        (("can-i", "read", "topic/x"), "admin"),
        (("can-i", "consume", "shop-a", "--consumer-group=c"), "admin"),
    ],
)
def test_the_namespace_is_one_whose_tenant_may_grant_it(ask, words, namespace):
    assert followed(ask, [TENANTS], *words, "--group", "g")["metadata"]["namespace"] == namespace


def test_without_tenants_it_is_the_namespace_with_the_closest_rules(ask):
    policy = [
        with_metadata(group_acl("a", name, allow(topic)), namespace=name)
        for name, topic in (("a", "*"), ("b", "shop-"))
    ]
    assert followed(ask, policy, *READ, "--group", "g")["metadata"]["namespace"] == "b"


def test_where_nothing_could_be_applied_it_says_why(ask):
    tenants = kafka_connection(tenants=[{"namespaces": ["ads"], "topics": ["ads-"]}])
    assert "spec.tenants" in remedy(ask, [tenants], *READ, "--group", "g")
    assert "Schema Registry" in remedy(ask, [kafka_connection()], "can-i", "read-schema", "s", "--group", "g")


@pytest.mark.parametrize(
    ("rules", "fits"),
    [
        ([allow("shop-orders")], True),
        ([allow("shop-orders", "Read", "Describe")], True),
        ([allow("shop-")], False),
        ([allow("shop-orders"), allow("shop-", type="group")], False),
        ([allow("shop-orders"), allow("shop-app", type="group")], False),
        ([allow("shop-orders", "Read", "DescribeConfigs")], False),
        ([allow("shop-orders"), allow("", "Describe", type="cluster")], False),
        ([allow("shop-orders", "Read", "Write")], False),
        ([allow("shop-orders", "All")], False),
        ([allow("*")], False),
        ([allow("shop-orders"), allow("pay")], False),
        ([allow("shop-orders"), deny("shop-keys")], False),
        ([allow("shop-orders", host="127.0.0.9")], False),
    ],
)
def test_a_role_is_preferred_only_if_it_gives_nothing_else(ask, rules, fits):
    policy = [with_metadata(role("shop-readers", *rules), namespace="admin"), TENANTS]
    grant = followed(ask, policy, *READ, "--group", "g")
    assert (grant["kind"], grant["metadata"]["namespace"]) == (
        ("RoleBinding", "admin") if fits else ("GroupACL", "shop")
    )


def test_a_deny_on_a_topic_is_not_bypassed_with_create_on_the_cluster(ask):
    policy = [group_acl("d", "g", deny("shop-", "Create"))]
    assert "narrow the deny" in remedy(ask, policy, "can-i", "create-topic", "shop-orders", "--group", "g")


@pytest.mark.parametrize("enforcement", ["Deny", "Warn"])
@pytest.mark.parametrize("who", [{"anyMemberOf": "temps"}, {"anyoneExcept": ["User:app"]}, ["g", "temps"], ["g"]])
def test_a_grant_that_would_break_a_check_is_not_offered(ask, who, enforcement):
    policy = [assertion("a", check("stay-out", who, "shop-", "denied"), enforcement=enforcement)]
    assert 'would break check "stay-out"' in remedy(ask, policy, *READ, "--group", "g")


def test_lifting_a_deny_is_not_advised_if_a_check_needs_it(ask):
    policy = [group_acl("d", "g", deny("shop-"))]
    assert "narrow the deny" in remedy(ask, policy, *READ, "--group", "g")
    policy.append(assertion("a", check("stay-out", {"anyMemberOf": "g"}, "shop-", "denied")))
    assert remedy(ask, policy, *READ, "--group", "g").startswith("no allow beats a deny; this refusal is intended")


@pytest.mark.parametrize(
    ("policy", "said"),
    [
        ([group_acl("a", "G", allow("shop-"))], "near miss"),
        ([binding("b", "typo", "Group:g")], "RoleBinding default/b, p.yaml:1 may have been meant to allow it"),
        ([group_acl("a", "g", allow("shop-"), expiresAt=PAST)], f"would allow it, but it expired at {PAST}"),
        ([manifest("UserACL", "a", user="u", acls=[allow("shop-")], expiresAt=PAST)], "UserACL default/a"),
        ([role("r", allow("shop-")), binding("b", "r", "User:u", expiresAt=PAST)], "RoleBinding default/b"),
    ],
)
def test_the_cause_is_named_in_place_of_a_grant(ask, policy, said):
    assert said in remedy(ask, policy, *READ, "--user", "u", "--group", "g")


def test_a_stalled_object_of_a_cluster_is_named():
    policy = [
        TENANTS,
        *(with_metadata(it, namespace="ads") for it in (role("r", allow("shop-")), binding("b", "r", "Group:g"))),
    ]
    declared = declare(*policy)
    explanation = explain(declared.policy, [(Request(Identity("", ("g",)), "Read", "topic", "shop-a"),)])
    advice = advise(declared, explanation, named=True)
    assert (advice.grant, "its role grants nothing: Role ads/r" in advice.causes[0]) == (None, True)


def test_an_expired_object_that_would_not_have_helped_is_no_cause(ask):
    policy = [group_acl("a", "g", allow("ads-"), expiresAt=PAST), group_acl("b", "h", allow("shop-"), expiresAt=PAST)]
    assert followed(ask, policy, *READ, "--group", "g")["kind"] == "GroupACL"


def test_a_grant_names_a_subject_as_the_broker_checks_it(ask):
    grant = followed(ask, NOTHING, "can-i", "read-schema", ":.:s", "--group", "g")
    assert grant["spec"]["acls"][0]["resource"]["name"] == "s"
