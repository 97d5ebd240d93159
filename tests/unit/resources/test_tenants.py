import pytest

from gbac.resources.objects import Key, Resource
from gbac.resources.review import review
from gbac.resources.tenants import Limits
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
    redpanda,
    role,
    with_metadata,
)

TENANTS = [
    {"namespaces": ["a"], "topics": ["a-"], "consumerGroups": ["a-"], "roles": ["a-"]},
    {"namespaces": ["b"], "topics": ["b-"], "roles": ["b-"]},
    {"namespaces": ["platform"], "unrestricted": True},
]


def connection(**spec):
    target = {
        "brokers": ["127.0.0.1:1"],
        "adminUrls": ["http://127.0.0.1:1"],
        "schemaRegistryUrl": "http://127.0.0.1:1",
    }
    return manifest("ClusterConnection", "default", redpanda=target, **{"tenants": TENANTS} | spec)


def within(namespace, body):
    return with_metadata(body, namespace=namespace)


def judge(existing, body, **options):
    resource = Resource.parse(body)
    return review(declare(connection(), *existing), resource.key, resource, **options)


OTHERS = [within("b", role("b-role", allow("b-"))), within("platform", role("wide", allow("pii"), roleName="a-wide"))]
WAYS_ROUND = {
    "another prefix": group_acl("x", "g", allow("b-")),
    "a shorter prefix": group_acl(
        "x", "g", {**allow("a"), "resource": {"type": "topic", "name": "a", "patternType": "prefixed"}}
    ),
    "the prefix inside another name": group_acl("x", "g", allow("b-a-1")),
    "the prefix of another type": group_acl("x", "g", allow("a-1", "Write", type="transactionalId")),
    "every user": manifest("UserACL", "x", user="*", acls=[allow("a-1")]),
    "the prefix inside a role's name": role("x", roleName="b-a-role"),
    "every name": group_acl("x", "g", allow("*")),
    "a deny elsewhere": group_acl("x", "g", deny("b-")),
    "the cluster": group_acl("x", "g", allow("", "Alter", type="cluster")),
    "the registry": group_acl("x", "g", allow("", type="registry")),
    "a type with no prefixes": group_acl("x", "g", allow("a-", type="subject")),
    "another team's role name": role("x", roleName="b-role"),
    "a default role name": role("x"),
    "another team's role": binding("x", "b-role", "Group:g", kind="BrokerRole"),
    "a wider role with a name of its own": binding("x", "a-wide", "Group:g", kind="BrokerRole"),
    "a check elsewhere": assertion("x", check("c", ["g"], "b-", "denied")),
}


@pytest.mark.parametrize("body", WAYS_ROUND.values(), ids=WAYS_ROUND)
def test_there_is_no_way_round(body):
    (refusal,) = judge(OTHERS, within("a", body)).refusals
    assert "namespace a" in refusal
    declared = declare(connection(), *OTHERS, within("a", body))
    key = Resource.parse(within("a", body)).key
    assert not declared.on_broker(key)
    assert all(claim.namespace == key.namespace for claim in declared.claims.get(key, ()))


def test_within_its_limits_a_tenant_is_free_and_an_unlisted_namespace_is_not():
    own = role("x", allow("a-"), deny("a-1"), allow("a-app", type="group"), roleName="a-role")
    assert not judge(OTHERS, within("a", own)).refusals
    assert not judge([within("a", own)], within("a", binding("x", "a-role", "Group:g", kind="BrokerRole"))).refusals
    assert "namespace unlisted is not a tenant" in judge([], within("unlisted", own)).refusals[0]


def test_a_namespace_that_is_listed_twice_gets_what_both_give():
    more = [{"namespaces": ["a", "b"], "topics": ["c-"], "subjects": ["s-"], "transactionalIds": ["x-"]}]
    rules = allow("a-1"), allow("c-1"), allow("s-1", type="subject"), allow("x-1", "Write", type="transactionalId")
    for name, tenants, refused in (
        ("a", TENANTS + more, False),
        ("b", TENANTS + more, True),
        ("b", [*more, {"namespaces": ["b"], "unrestricted": True}, *TENANTS], False),
    ):
        assert bool(judge([connection(tenants=tenants)], within(name, group_acl("x", "g", *rules))).refusals) == refused


def test_a_refusal_says_what_the_namespace_may_name():
    remedy = "or ask for a change to spec.tenants of the ClusterConnection"
    for rule, words in [
        (allow("x"), f'may name only topics that begin with "b-". Use such a name, {remedy}'),
        (allow("x", type="group"), f"has no prefix for consumerGroups, so it may name none. Remove this, {remedy}"),
        (
            allow("", type="registry"),
            f"has limits, so it cannot name the registry. Use an unrestricted namespace, {remedy}",
        ),
    ]:
        refusals = judge([], within("b", group_acl("x", "g", rule))).refusals
        assert refusals == [f"spec.acls[0].resource: namespace b {words}"]


def test_an_older_role_cannot_take_a_name_outside_its_limits():
    thief = with_metadata(role("x", roleName="b-role"), namespace="a", creationTimestamp="2020-01-01T00:00:00Z")
    assert not declare(connection(), *OTHERS, thief).compiled["Role", "b", "b-role"].problem


def test_tightening_says_first_what_it_withdraws():
    verdict = judge([within("a", group_acl("x", "g", allow("a-1")))], connection(tenants=TENANTS[1:]), dry_run=True)
    assert verdict.warnings[0].startswith("With this change, GroupACL a/x would grant nothing")
    assert 'Group:g loses Read, Describe on topic "a-1"' in verdict.warnings


def test_a_tenants_check_binds_only_its_own_namespace():
    mine = [
        within("a", assertion("keep", check("c", ["g"], "a-1", "allowed"))),
        within("a", group_acl("x", "g", allow("a-"))),
    ]
    block = group_acl("block", "g", deny("a-1"))
    assert judge(mine, within("a", block)).refusals
    assert not judge(mine, within("platform", block)).refusals


def test_a_tenant_is_not_shown_other_peoples_rules():
    theirs = [
        within("platform", group_acl("secret-name", "g", allow("*"))),
        within("platform", assertion("guard", check("c", ["g"], "a-1", "denied"))),
    ]
    block = within("a", group_acl("x", "g", deny("a-1")))
    verdict = judge([*theirs, block], within("a", group_acl("x", "g", allow("a-2"))))
    assert "a rule from outside this namespace" in verdict.refusals[0]
    assert "secret-name" not in str(verdict)


@pytest.mark.parametrize(
    ("way", "start"),
    [
        ("another prefix", "spec.acls[0].resource: namespace a may name only topics"),
        ("a check elsewhere", "spec.checks[0].resource: namespace a may name only topics"),
        ("every user", "spec.user: namespace a has limits"),
        ("another team's role name", "spec.roleName: namespace a may name only roles"),
        ("another team's role", "spec.roleRef.name: namespace a may name only roles"),
        ("a wider role with a name of its own", "spec.roleRef.name: this role has rules outside"),
    ],
)
def test_a_refusal_names_the_field(way, start):
    assert judge(OTHERS, within("a", WAYS_ROUND[way])).refusals[0].startswith(start)


def test_a_refusal_of_a_namespace_that_is_no_tenant_or_of_a_name_that_is_taken_has_a_remedy():
    assert Limits("a", {}, listed=False).breach("topic", "t").endswith("or add this one to its spec.tenants")
    first, second = (within("a", role(name, roleName="a-role")) for name in ("first", "second"))
    message = declare(connection(), first, second).compiled["Role", "a", "second"].problem.message
    assert message.startswith("spec.roleName: Role a/first already") and "; choose another name" in message


def test_an_invalid_object_is_reported_as_that_and_not_as_outside_the_limits():
    body = within("a", group_acl("x", "g", allow("bad name")))
    assert declare(connection(), body).compiled[Key.of(body)].problem.reason == "InvalidSpec"


def test_a_tenant_is_shown_its_own_rule_that_came_from_a_file():
    declared = declare(connection())
    sources = "GroupACL a/x, my file.yaml:1", "GroupACL b/x, a/file.yaml:1"
    assert [declared.may_see(Key("Role", "a", "r"), source) for source in sources] == [True, False]


def test_a_refusal_lists_every_prefix():
    limits = Limits("a", {"topics": ("a-", "b-")})
    assert 'begin with "a-" or "b-". ' in limits.breach("topic", "c-a-")


@pytest.mark.parametrize(("namespace", "rival"), [("a", "a Role in another namespace"), ("c", "Role platform/first")])
def test_only_an_unrestricted_tenant_is_told_who_has_a_roles_name(namespace, rival):
    tenants = [*TENANTS, {"namespaces": ["c"], "unrestricted": True}]
    first, second = (
        with_metadata(role(name, roleName="a-role"), namespace=home, creationTimestamp=f"{year}-01-01T00:00:00Z")
        for name, home, year in (("first", "platform", 2020), ("second", namespace, 2021))
    )
    problem = declare(connection(tenants=tenants), first, second).compiled["Role", namespace, "second"].problem
    assert problem.reason == "RoleNameTaken"
    assert problem.message.startswith(f'spec.roleName: {rival} already defines the broker role "a-role"; ')


def test_only_an_unrestricted_namespace_may_orphan_even_after_the_connection_is_gone():
    declared = declare(connection())
    declared.put(declared.connection_key, None)
    may = [declared.may_orphan(Key("GroupACL", name, "x")) for name in ("a", "unlisted", "platform")]
    assert may == [False, False, True]


CLOUD = {"clusterId": "c", "secretName": "s"} | dict.fromkeys(["tokenUrl", "controlPlaneUrl"], "https://127.0.0.1:1")


@pytest.mark.parametrize(
    ("target", "body", "start"),
    [
        (
            kafka_connection(),
            role("r", allow("s", type="subject")),
            "spec.acls[0].resource.type: the connection has no",
        ),
        (redpanda(registry=False), role("r", allow("", type="registry")), "spec.acls[0].resource.type: the connection"),
        (redpanda(), role("r", roleName="r" * 129), None),
        (manifest("ClusterConnection", "default", cloud=CLOUD), role("r", roleName="r" * 128), None),
        (
            manifest("ClusterConnection", "default", cloud=CLOUD),
            role("r", roleName="r" * 129),
            "Redpanda Cloud",
        ),
    ],
)
def test_the_target_has_limits_of_its_own(target, body, start):
    declared = declare(target, body)
    problem = declared.compiled[Key.of(body)].problem
    assert declared.connection and bool(problem) == bool(start)
    assert not problem or (problem.reason == "Unsupported" and problem.message.startswith(start))
    assert not problem or ("Kafka has none" in problem.message) == ("kafka" in target["spec"])
