"""On Kafka, a binding and a restricted tenant's namespace make at most 50,000 copies of their Roles' rules."""

import pytest

from gbac.resources.declarations import Declarations
from gbac.resources.objects import Key, Resource
from gbac.resources.review import review
from tests.manifests import acl, allow, binding, declare, deny, kafka_connection, manifest, role, with_metadata

TENANTS = [{"namespaces": ["default"], "topics": ["t"], "roles": ["r"]}]


def rules(count, make=allow):
    return [make(f"t{number}") for number in range(count)]


def bound(count, name="b"):
    return binding(name, "r", *(f"Group:{name}{number}" for number in range(count)))


def reasons(declared):
    return {key.name: one.problem.reason for key, one in declared.compiled.items() if one.problem}


def refusals(declared, body):
    return review(declared, Key.of(body), Resource.parse(body)).refusals


@pytest.mark.parametrize(("subjects", "stalled"), [(500, {}), (501, {"b": "TooLarge"})])
def test_a_binding_past_the_limit_is_stalled_and_makes_no_copy(subjects, stalled):
    declared = declare(kafka_connection(), role("r", *rules(100)), body := bound(subjects))
    assert reasons(declared) == stalled
    assert len(declared.on_broker(Key.of(body))) == (0 if stalled else 50_000)


def test_a_broker_with_roles_has_no_limit():
    cloud = manifest("ClusterConnection", "default", cloud={"clusterId": "c", "secretName": "s"})
    assert not reasons(declare(cloud, role("r", *rules(100)), bound(501)))


def test_admission_refuses_the_binding_or_the_role_that_goes_past_the_limit():
    declared = declare(kafka_connection(), role("r", *rules(100)), bound(500))
    assert "this binding would make 50,100 ACLs. The limit is 50,000" in refusals(declared, bound(501))[0]
    assert "RoleBinding default/b would be too large" in refusals(declared, role("r", *rules(101)))[0]
    assert not reasons(declared)


@pytest.mark.parametrize(("spec", "stalled"), [({}, {}), ({"tenants": TENANTS}, {"a": "TooLarge"})])
def test_a_restricted_tenants_newer_binding_stalls_until_there_is_room(spec, stalled):
    older = with_metadata(bound(300), creationTimestamp="2020-01-01T00:00:00Z")
    declared = declare(kafka_connection(**spec), role("r", *rules(100)), bound(201, "a"), older)
    assert reasons(declared) == stalled
    affected = declared.put(Key.of(older), None)
    assert not reasons(declared)
    assert {key.name for key in affected} == {"b", "r", *stalled}


def kept(recorded, *role_rules):
    declared = Declarations("default", recorded=lambda _: recorded)
    for resource in map(Resource.parse, [kafka_connection(), role("r", *role_rules), bound(501)]):
        declared.put(resource.key, resource)
    return declared.on_broker(Key.of(bound(0)))


def test_a_binding_past_the_limit_keeps_what_is_still_declared_and_gains_only_denies():
    stays = {acl("Group:b0", "t0"), acl("Group:b1", "old", permission="deny")}
    dropped = {acl("Group:b0", "dropped"), acl("Group:left", "t0"), acl("Group:left", "t0", permission="deny")}
    assert kept(stays | dropped, *rules(100), deny("new")) == stays | {acl("Group:b0", "new", permission="deny")}


@pytest.mark.parametrize(("denies", "left"), [(3, 2000), (4, 0)])
def test_its_allows_go_if_their_new_denies_would_be_too_many(denies, left):
    recorded = {acl(f"Group:b{number}", "t0") for number in range(500)}
    assert len(kept(recorded, *rules(100), *rules(denies, deny))) == left
