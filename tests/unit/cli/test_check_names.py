"""Names that are valid, and that `gbac check` doubts all the same."""

import pytest

from tests.manifests import (
    allow,
    assertion,
    binding,
    check,
    deny,
    group_acl,
    kafka_connection,
    role,
    user_acl,
    with_metadata,
)
from tests.unit.cli.files import findings

GROUP = allow("app", type="group")
GUARD = check("out", {"anyMemberOf": "temps"}, "pii-", "denied")


@pytest.mark.parametrize("name", [" g", "a  b", "a\xa0b", "g\u200b", "g\u3164", "g\ufe0f", "{{ .Values.g }}", "${G}"])
def test_a_doubtful_name_is_shown_wherever_it_stands(gbac, name):
    guard = assertion("guard", check("c", {"anyMemberOf": name}, "t", "denied"))
    _, found = findings(gbac, group_acl("a", name), role("r", GROUP), binding("b", "r", f"Group:{name}"), guard)
    assert [(one["code"], one["message"].isascii()) for one in found] == [("doubtful-name", True)] * 3


@pytest.mark.parametrize(
    ("name", "words"),
    [
        *(
            (name, "quotation marks")
            for name in ("\u201cg\u201d", '"g"', "'g'", "\u2018g\u2019", "`g`", 'g"', "\xabg\xbb")
        ),
        *((name, "not a list") for name in ("a, b", "a,b", "a;b", "[a]", "a\uff0cb")),
        *((name, "not rendered") for name in ("${ENV}.g", "{{ env }}", "$(ENV)-g", "$ENV-g", "%ENV%")),
    ],
)
def test_a_slip_is_found_in_every_kind_of_name(gbac, name, words):
    on_it = {"resource": {"type": "group", "name": name}}
    bodies = [
        group_acl("a", name),
        user_acl("a", name),
        group_acl("b", "g", *(deny(name, "All", type=kind) for kind in ("group", "transactionalId", "subject"))),
        assertion("a", check("c", ["g"], "t", "denied") | on_it),
    ]
    assert [words in one["message"] for one in findings(gbac, *bodies)[1]] == [True] * 6


def test_a_subject_that_the_registry_spells_otherwise_is_found(gbac):
    rules = (deny(name, type="subject") for name in (":.:pii", ":.:pii-", ":.dev", ":.dev-", ":.dev:pii"))
    found = findings(gbac, group_acl("a", "g", *rules))[1]
    assert [one["message"].rpartition(" ")[2] for one in found] == ['"pii"', '"pii-"', '":.dev:"']


def test_a_variable_is_found_in_roles_claims_and_tenants(gbac):
    tenants = [{"namespaces": ["default"], "unrestricted": True}, {"namespaces": ["a"], "topics": ["${T}"]}]
    claims = check("c", {"claims": {"sub": "u", "groups": ["${G}"]}}, "t", "denied")
    bodies = kafka_connection(tenants=tenants), role("r", GROUP, roleName="${R}"), assertion("a", claims)
    found = [one["message"] for one in findings(gbac, *bodies)[1] if one["code"] == "doubtful-name"]
    assert [one.partition(":")[0] for one in found] == ["spec.tenants[1]", "spec.roleName", "spec.checks[0].who.claims"]


@pytest.mark.parametrize(
    "name", ["CN=a,OU=b", "cn=Doe\\, Jo, dc=x", "O'Neil's team", 'The "A" team', "HOST$", "$Default"]
)
def test_a_real_name_draws_no_doubt(gbac, name):
    assert findings(gbac, group_acl("a", name), user_acl("a", name), user_acl("b", "*", deny("t"))) == (0, [])


@pytest.mark.parametrize("defined", [[kafka_connection(), kafka_connection("prod")], [group_acl("a", "g")]])
def test_a_mistyped_connection_gets_the_name_that_was_meant(gbac, defined):
    (found,) = findings(gbac, *defined, assertion("guard", GUARD, connection="defualt"))[1]
    assert found["message"].endswith('did you mean "default"?')
    assert 'did you mean "default"?' in gbac("roles", "-f", "p.yaml").err


def test_files_that_define_no_connection_may_name_any(gbac):
    assert findings(gbac, *(group_acl(it, "g", connection=it) for it in ("default", "default2", "prod"))) == (0, [])


@pytest.mark.parametrize(
    ("target", "hint"),
    [
        (role("raeders"), 'did you mean "raeders"?'),
        (role("x", roleName="Readers"), 'did you mean "x"?'),
        (with_metadata(role("readers"), namespace="other"), "did you mean Role other/readers?"),
    ],
)
def test_a_role_that_is_not_found_gets_the_nearest_name(gbac, target, hint):
    found = findings(gbac, target, binding("b", "readers", "Group:g"))[1]
    assert [hint in one["message"] for one in found if one["code"] == "binding-to-nothing"] == [True]
    assert hint in gbac("roles", "-f", "p.yaml").err


def test_a_decomposed_letter_is_doubtful(gbac):
    assert [len(findings(gbac, group_acl("a", name))[1]) for name in ("e\u0301", "\xe9")] == [1, 0]
