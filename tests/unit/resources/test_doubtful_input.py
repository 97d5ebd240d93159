"""Files that can be read, but not trusted as they stand, and the files of other tools."""

import json
from pathlib import Path

import pytest

from tests.manifests import acl, allow, binding, deny, group_acl, kafka_connection, role, user_acl
from tests.unit.resources.test_listings import ACLS, FIELDS, cells, kafka, read, table

BLANKS = {
    "spec.expiresAt": [
        user_acl("a", "u", allow("t", "Write"), expiresAt=None),
        role("r", allow("t", "Write")),
        binding("b", "r", "User:v"),
    ],
    "spec.connection": [user_acl("a", "u", allow("t", "Write"), connection=None)],
    "spec.acls[1].host": [group_acl("a", "g", allow("t", "Write"), allow("u", "Write", host=None))],
    "spec.acls[0].type": [group_acl("a", "g", allow("t", "Write") | {"type": None})],
    "spec.acls[0].resource.patternType": [
        group_acl("a", "g", deny("t") | {"resource": {"type": "topic", "name": "t", "patternType": None}})
    ],
    "spec.tenants": [kafka_connection(tenants=None)],
}


@pytest.mark.parametrize("field", BLANKS)
def test_a_field_left_blank_fails_a_strict_check(ask, field):
    done = ask(BLANKS[field], "check", "--strict")
    assert (done.status, ask(BLANKS[field], "check").status) == (1, 0)
    assert [(it["code"], it["message"].split(":")[0]) for it in done.answer["findings"]] == [("blank-field", field)]


@pytest.mark.parametrize("blank", ["", " ~", " null", "  # $END"])
def test_a_blank_expiry_is_found_at_its_line(gbac, blank):
    head = "apiVersion: gbac.dev/v1alpha1\nkind: RoleBinding\nmetadata: {name: b}\nspec:\n"
    rest = "  roleRef: {kind: BrokerRole, name: r}\n  subjects: [{kind: User, name: u}]\n"
    Path("p.yaml").write_text(f"{head}{rest}  expiresAt:{blank}\n")
    assert (
        "p.yaml:7: warning: RoleBinding default/b: spec.expiresAt: is blank, so the access never ends"
        in gbac("check", "-f", "p.yaml").out
    )


def rpk_json(*rows):
    return json.dumps({"matches": [dict(zip(FIELDS, row, strict=True)) for row in rows]})


@pytest.mark.parametrize(
    ("printed", "acls"),
    [
        (kafka, [acl("User:a", "pay")]),
        (kafka, [acl("User:a", "pay"), acl("User:b", "tax"), acl("User:b", "app", type="group")]),
        (kafka, [acl("User:a", "pay-"), acl("User:b", "app-", type="group")]),
        (kafka, [acl("User:a", "pay-roll"), acl("User:b", "pay-")]),
        (table, [acl("User:a", "pay"), acl("User:b", "pay")]),
        (rpk_json, [acl("User:a", "pay"), acl("User:b", "pay")]),
    ],
)
def test_a_listing_that_a_filter_could_have_printed_is_said_to_be_in_doubt(tmp_path, printed, acls):
    entries, (warning,) = read(tmp_path, printed(*map(cells, acls)))
    assert (entries, "may be filtered" in warning) == (acls, True)


@pytest.mark.parametrize("printed", [kafka, table, rpk_json])
@pytest.mark.parametrize(
    "damaged",
    [
        acl("User:Ren?e", "t"),
        acl("User:u", "??", type="group"),
        acl("Group:Ren\ufffde", "t"),
        *(acl("Group:" + "Renée".encode().decode(page), "t") for page in ("cp1252", "cp437", "cp850")),
    ],
)
def test_a_name_that_lost_its_letters_is_said(tmp_path, printed, damaged):
    (warning,) = read(tmp_path, printed(*map(cells, [*ACLS, damaged])))[1]
    assert "lost letters" in warning and "LC_ALL=C.UTF-8" in warning


def test_a_name_with_a_no_break_space_is_said(tmp_path):
    pasted = acl("Group:Data\xa0Engineers", "t")
    (warning,) = read(tmp_path, table(*map(cells, [*ACLS, pasted])))[1]
    assert "no-break space" in warning


OTHER_TOOLS = [
    ("Jikkou", "a.yaml", 'apiVersion: "kafka.jikkou.io/v1"\nkind: KafkaPrincipalRole\nmetadata: {name: r}\n'),
    ("Terraform", "a.tf", '# ACLs\n\nvariable "x" {\n  default = {\n    "a" = "b"\n  }\n  # c\n  d = [e]\n}\n'),
    ("Terraform", "a.tf", 'resource kafka_acl reader {\n  acl_operation = "Read"\n}\n'),
    ("Terraform", "a.tf", "# licence\n" * 900 + "locals {\n  readers = []\n}\n"),
    ("Terraform", "a.tf.json", '{"resource": {"redpanda_acl": {"a": {"host": "*"}}}}'),
    ("Terraform", "plan.json", '{"format_version": "1.2", "terraform_version": "1.9.0"}'),
    ("JulieOps", "a.yaml", "context: shop\nprojects:\n  - name: p\n    consumers: [{principal: 'User:a'}]\n"),
    ("kafka-gitops", "a.yaml", "services:\n  s:\n    type: application\n    consumes: [t]\n"),
    ("Confluent", "a.yaml", "apiVersion: platform.confluent.io/v1beta1\nkind: ConfluentRolebinding\n"),
    ("Crossplane", "a.yaml", "apiVersion: acl.kafka.crossplane.io/v1alpha1\nkind: AccessControlList\n"),
    ("Ansible", "a.yaml", "- name: grant\n  kafka_acl:\n    acl_principal: 'User:a'\n"),
    ("script", "a.sh", "#!/bin/sh\nkafka-acls.sh --bootstrap-server b \\\n  --add --topic t\n"),
]


@pytest.mark.parametrize(("tool", "name", "text"), OTHER_TOOLS, ids=[tool for tool, *_ in OTHER_TOOLS])
def test_another_tools_file_is_named_whichever_way_it_is_given(gbac, tool, name, text):
    Path("repo").mkdir()
    (file := Path("repo", name)).write_text(text)
    for words in (f"import -f {file}", f"import --state {file}", f"check -f {file}", "import -f repo", "check -f repo"):
        done = gbac(*words.split())
        assert (done.status, tool in done.err, "gbac import --broker" in done.err) == (2, True, True), done.err


def test_the_manifests_of_an_unknown_tool_are_not_sent_from_one_flag_to_the_other(gbac):
    Path("a.yaml").write_text("apiVersion: acls.example.com/v1\nkind: Grant\nmetadata: {name: a}\n")
    by_file, by_state = (gbac("import", flag, "a.yaml").err for flag in ("-f", "--state"))
    assert "from the broker" in by_file and '"Grant"' in by_file
    assert "from the broker" in by_state and "with -f" not in by_state


def test_another_tools_object_beside_ours_is_only_skipped(gbac):
    ours = json.dumps(user_acl("a", "u", allow("t", "Write")))
    Path("p.yaml").write_text(f"{OTHER_TOOLS[0][2]}---\n{ours}\n")
    assert gbac("check", "-f", "p.yaml").status == 0
    Path("p.yaml").write_text(f"{OTHER_TOOLS[0][2]}---\n{ours[:-1]}\n")
    assert "Jikkou" not in gbac("check", "-f", "p.yaml").err


@pytest.mark.parametrize("command", ["can-i read topic/t --user u", "who-can read topic/t", "roles", "report"])
def test_an_answer_says_that_it_lacks_the_rules_of_a_role_that_was_not_read(ask, command):
    bound = binding("b", "theirs", "User:u", kind="BrokerRole")
    assert '"theirs", were not read' in ask([bound], *command.split()).err
    assert "were not read" not in ask([bound, role("theirs", allow("t"))], *command.split()).err
