"""A tenant can neither grant to nor deny its reservedPrincipals, by any route, even once it is stalled."""

import itertools

import pytest

from gbac.policy.entries import BrokerRole, Member
from gbac.resources.declarations import Declarations
from gbac.resources.objects import Key, Resource
from gbac.resources.review import review
from tests.manifests import acl, allow, binding, declare, deny, group_acl, manifest, role, user_acl, with_metadata

TENANTS = [
    {"namespaces": ["team-*"], "topics": ["{team}-"], "roles": ["{team}-"]}
    | {"reservedPrincipals": ["Group:everyone", "Group:sre*", "User:backup"]},
    {"namespaces": ["platform"], "unrestricted": True},
]
REDPANDA = {"brokers": ["127.0.0.1:1"], "adminUrls": ["http://127.0.0.1:1"]}
CONNECTION = manifest("ClusterConnection", "default", redpanda=REDPANDA, tenants=TENANTS)
KAFKA = manifest("ClusterConnection", "default", kafka={"brokers": ["127.0.0.1:1"]}, tenants=TENANTS)
ROLE = "RedpandaRole:a-ops"


def team(body):
    return with_metadata(body, namespace="team-a")


def platform(body):
    return with_metadata(body, namespace="platform")


def denied(principal):
    return acl(principal, "a-1", permission="deny")


OPS = team(role("a-ops", deny("a-1")))
SRE_JOINS = platform(binding("sre", "a-ops", "Group:sre", "Group:devs", kind="BrokerRole"))


def refusals(body, *existing):
    resource = Resource.parse(body)
    return review(declare(CONNECTION, *existing), resource.key, resource).refusals


def on_a_broker(*bodies, held, foreign=()):
    """`held` has what the ledger records for each object, by its name."""
    declared = Declarations(
        "default", lambda key: held.get(key.name, ()), lambda _: foreign, denies_on=lambda role: [denied(role)]
    )
    for resource in map(Resource.parse, bodies):
        declared.put(resource.key, resource)
    return declared


@pytest.mark.parametrize(
    ("body", "start"),
    [
        (group_acl("x", "everyone", allow("a-1")), 'spec.group: "Group:everyone"'),
        (group_acl("x", "sre", deny("a-1")), 'spec.group: "Group:sre"'),
        (group_acl("x", "sre-on-call", deny("a-1")), 'spec.group: "Group:sre-on-call"'),
        (user_acl("x", "backup", deny("a-1")), 'spec.user: "User:backup"'),
        (binding("x", "a-ops", "Group:devs", "Group:sre"), 'spec.subjects[1]: "Group:sre"'),
        (binding("x", "a-ops", "User:backup", kind="BrokerRole"), 'spec.subjects[0]: "User:backup"'),
    ],
)
def test_a_tenant_cannot_name_a_reserved_principal_but_the_platform_can(body, start):
    (refusal,) = refusals(team(body), OPS)
    assert refusal.startswith(f"{start} is among the reservedPrincipals of namespace team-a")
    assert not refusals(platform(body), OPS)


@pytest.mark.parametrize("body", [group_acl("x", "everyone-else", deny("a-1")), user_acl("x", "sre", deny("a-1"))])
def test_a_similar_name_is_not_reserved(body):
    assert not refusals(team(body))


def test_a_tenant_cannot_give_rules_to_a_role_that_has_a_reserved_member():
    (refusal,) = refusals(OPS, SRE_JOINS)
    assert refusal.startswith('spec.acls: this role\'s member "Group:sre" is among the reservedPrincipals')
    assert not refusals(team(role("a-ops")), SRE_JOINS)


@pytest.mark.parametrize("connection", [CONNECTION, KAFKA], ids=["redpanda", "kafka"])
def test_in_any_order_the_role_is_stalled_for_as_long_as_the_binding_is_there(connection):
    own = team(binding("own", "a-ops", "Group:devs"))
    for bodies in itertools.permutations([connection, OPS, SRE_JOINS, own]):
        declared = declare(*bodies)
        assert declared.compiled[Key.of(OPS)].problem.reason == "OutsideLimits"
        assert not any(map(declared.on_broker, declared.compiled))
        declared.put(Key.of(SRE_JOINS), None)
        assert declared.compiled == declare(connection, OPS, own).compiled


def test_a_binding_that_gives_nobody_the_role_does_not_stall_it():
    expiring = SRE_JOINS | {"spec": SRE_JOINS["spec"] | {"expiresAt": "2999-01-01T00:00:00Z"}}
    declared = declare(CONNECTION, OPS, expiring, with_metadata(SRE_JOINS, namespace="team-b"), team(SRE_JOINS))
    assert declared.compiled[Key.of(OPS)].problem
    assert Key.of(OPS) in declared.advance(1e11)
    assert not declared.compiled[Key.of(OPS)].problem


@pytest.mark.parametrize("body", [group_acl("x", "sre", deny("a-1")), group_acl("x", "sre", deny("not a name"))])
def test_a_stalled_object_keeps_its_denies_but_none_of_a_reserved_principal(body):
    declared = on_a_broker(CONNECTION, team(body), held={"x": [denied("Group:sre"), denied("Group:devs")]})
    assert declared.on_broker(Key.of(team(body))) == {denied("Group:devs")}


@pytest.mark.parametrize("body", [team(binding("sre", "a-ops", "Group:sre", "Group:devs")), SRE_JOINS])
def test_a_reserved_member_gets_no_copy_of_the_roles_denies(body):
    held = {"sre": [Member(ROLE, "Group:sre"), Member(ROLE, "Group:devs")]}
    assert on_a_broker(CONNECTION, OPS, body, held=held).on_broker(Key.of(body)) == {denied("Group:devs")}


def test_on_kafka_neither_the_role_nor_the_binding_keeps_a_reserved_members_copy():
    copies = [denied("Group:sre"), denied("Group:devs")]
    declared = on_a_broker(KAFKA, OPS, SRE_JOINS, held={"sre": copies, "a-ops": copies})
    assert declared.on_broker(Key.of(OPS)) == declared.on_broker(Key.of(SRE_JOINS)) == {denied("Group:devs")}


def test_the_platforms_binding_keeps_a_deny_that_was_not_the_tenants():
    own = acl("Group:sre", "pii", permission="deny")
    assert on_a_broker(KAFKA, OPS, SRE_JOINS, held={"sre": [own]}).on_broker(Key.of(SRE_JOINS)) == {own}


@pytest.mark.parametrize("body", [OPS, team(role("a-ops", deny("not a name")))], ids=["valid", "invalid"])
def test_a_role_keeps_no_deny_that_reaches_a_reserved_member(body):
    held = {"a-ops": [BrokerRole(ROLE), denied(ROLE)]}
    for member, kept in (("Group:sre", {BrokerRole(ROLE)}), ("Group:devs", {BrokerRole(ROLE), denied(ROLE)})):
        declared = on_a_broker(CONNECTION, body, held=held, foreign=[Member(ROLE, member)])
        assert declared.on_broker(Key.of(body)) == kept
    assert on_a_broker(CONNECTION, body, SRE_JOINS, held=held).on_broker(Key.of(body)) == {BrokerRole(ROLE)}
