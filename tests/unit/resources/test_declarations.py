from hypothesis import given
from hypothesis import strategies as st

from gbac.policy.evaluator import Identity, Policy, Request
from gbac.resources.declarations import Declarations
from gbac.resources.hints import role_hints
from gbac.resources.objects import Key, Resource
from tests.manifests import acl, allow, binding, declare, deny, group_acl, kafka_connection, role, with_metadata
from tests.reference import one_of

names = one_of("a", "b")
rules = st.lists(st.builds(allow, one_of("t-", "t-1")) | st.builds(deny, one_of("t-", "t-1", "bad name")), max_size=2)
bodies = st.one_of(
    st.builds(lambda name, group, rules: group_acl(name, group, *rules), names, names, rules),
    st.builds(lambda name, title, rules: role(name, *rules, roleName=title), names, names, rules),
    st.builds(binding, names, names, one_of("Group:a", "Group:b", "User:a"), kind=one_of("Role", "BrokerRole")),
    st.just(kafka_connection()),
)
resources = st.builds(with_metadata, bodies, namespace=one_of("x", "x", "y")).map(Resource.parse)
changes = st.lists(st.tuples(resources, one_of(True, True, True, False)), min_size=4, max_size=16)
REQUESTS = [
    Request(Identity(user, groups), "Read", "topic", name)
    for user in "az"
    for groups in ((), ("a",), ("b",), ("a", "b"))
    for name in ("t-1", "t-2")
]


def answers(policy):
    return [policy.decide(request).allowed for request in REQUESTS]


@given(changes)
def test_one_change_at_a_time_equals_compiling_afresh(changes):
    declared, expanded = Declarations("default"), {}
    for resource, present in changes:
        before = dict(declared.compiled)
        predicted = answers(declared.trial(resource.key, resource if present else None).policy)
        assert declared.compiled == before
        expanded |= {key: declared.on_broker(key) for key in declared.put(resource.key, resource if present else None)}
        assert answers(declared.policy) == predicted
    fresh = Declarations("default")
    for key, resource in sorted(declared.resources.items()):
        fresh.put(key, resource)
    assert declared.compiled == fresh.compiled
    assert {key: acls for key, acls in expanded.items() if acls} == {
        key: acls for key in fresh.resources if (acls := fresh.on_broker(key))
    }
    # Copying roles to their members must change no decision.
    assert answers(Policy((entry, "") for entries in expanded.values() for entry in entries)) == answers(fresh.policy)


def test_the_older_role_keeps_a_contested_name():
    older = with_metadata(role("z", allow("old"), roleName="R"), creationTimestamp="2026-01-01T00:00:00Z")
    younger = with_metadata(role("a", allow("new"), roleName="R"), creationTimestamp="2026-01-02T00:00:00Z")
    declared = declare(
        kafka_connection(),
        younger,
        older,
        binding("b", "R", "Group:g", kind="BrokerRole"),
        binding("c", "a", "Group:h"),
    )
    assert declared.compiled[Key("Role", "default", "a")].problem.reason == "RoleNameTaken"
    assert declared.on_broker(Key("RoleBinding", "default", "b")) == {acl("Group:g", "old")}
    assert declared.on_broker(Key("RoleBinding", "default", "c")) == set()


def test_a_binding_cannot_reach_a_role_in_another_namespace():
    declared = declare(with_metadata(role("r", allow("t")), namespace="other"), binding("b", "r", "Group:g"))
    assert declared.compiled[Key("RoleBinding", "default", "b")].problem.reason == "RoleNotFound"


def test_the_nearest_of_many_roles_is_offered():
    roles = [role(f"team-{number}-readers") for number in range(300)]
    declared = declare(*roles, binding("first", "xeam-217-readers", "Group:g"))
    assert list(role_hints(declared).values()) == ['; did you mean "team-217-readers"?']


def test_the_bindings_of_a_deleted_role_ask_once_what_it_had():
    asked, readers = [], Resource.parse(role("readers"))
    declared = Declarations("default", lambda key: asked.append(key) or ())
    for resource in (readers, *(Resource.parse(binding(f"b{number}", "readers", "Group:g")) for number in range(5))):
        declared.put(resource.key, resource)
    declared.put(readers.key, None)
    assert asked.count(readers.key) == 1


def test_a_packed_object_has_the_same_spec_and_is_held_to_new_limits():
    body = group_acl("packed", "Données", allow("a-", host="::1"), deny("b", "Read", "Write"))
    declared, whole, packed = declare(kafka_connection()), Resource.parse(body), Resource.parse(body).pack()
    declared.put(packed.key, packed)
    assert declared.compiled == declare(kafka_connection(), body).compiled
    assert packed == whole and packed.spec is not whole.spec
    limited = Resource.parse(kafka_connection(tenants=[{"namespaces": ["default"], "topics": ["a-"]}]))
    declared.put(limited.key, limited)
    assert declared.compiled[whole.key].problem.message.startswith("spec.acls[1].resource")
