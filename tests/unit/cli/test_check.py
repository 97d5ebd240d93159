"""The errors and lints of `gbac check`, and how it prints them."""

import json
import shlex
from pathlib import Path

import pytest
import yaml

from gbac.resources.objects import Resource
from gbac.resources.review import review
from tests.listings import save_listing
from tests.manifests import (
    acl,
    allow,
    assertion,
    binding,
    check,
    declare,
    deny,
    group_acl,
    kafka_connection,
    role,
    user_acl,
    with_metadata,
)
from tests.unit.cli.files import findings, write

GROUP = allow("app", type="group")
SOON, LATER = "2099-01-01T00:00:00Z", "2099-06-01T00:00:00Z"
GUARD = check("out", {"anyMemberOf": "temps"}, "pii-", "denied")


def test_the_examples_pass_strictly_and_the_hook_runs(gbac):
    (hook,) = yaml.safe_load((Path(__file__).parents[3] / ".pre-commit-hooks.yaml").read_text())
    assert gbac("check", "-f", "examples/policy", "--strict").out == "5 objects and 2 checks: 0 errors, 0 warnings\n"
    write("p.yaml", group_acl("a", "*"))
    assert gbac(*hook["entry"].split()[1:], *hook["args"]).status == 1


LINTS = {
    "overridden-allow": [
        group_acl("a", "g", allow("t-1", "Write")),
        role("r", deny("t-", "All")),
        binding("b", "r", "Group:g"),
    ],
    "redundant-rule": [group_acl("a", "g", allow("t-", "Write"), allow("t-1", "Write"))],
    "role-without-members": [role("r", GROUP)],
    "role-without-rules": [role("r"), binding("b", "r", "Group:g")],
    "binding-to-nothing": [binding("b", "absent", "Group:g")],
    "no-consumer-group": [role("r", allow("t")), binding("b", "r", "Group:g")],
    "deny-describe": [group_acl("a", "g", deny("t", "Describe"))],
    "grants-everything": [group_acl("a", "g", allow("*", "All"), GROUP)],
    "doubtful-name": [group_acl("a", "g ")],
    "allows-everyone": [user_acl("a", "*", GROUP)],
    "expired": [user_acl("a", "u", GROUP, expiresAt="2020-01-01T00:00:00Z")],
    "expiry-lifts-deny": [role("r", deny("t")), binding("b", "r", "Group:g", expiresAt=SOON)],
    "check-will-fail": [
        group_acl("a", "g", allow("t", "Write"), expiresAt=SOON),
        assertion("in", check("c", ["g"], "t", "allowed", "Write")),
    ],
    "unknown-connection": [kafka_connection(), assertion("guard", GUARD, connection="other")],
    "cleartext-secret": [
        kafka_connection(kafka={"brokers": ["kafka.invalid:9092"], "sasl": {"mechanism": "PLAIN", "secretName": "s"}})
    ],
}


@pytest.mark.parametrize("code", LINTS)
def test_a_lint_fails_only_with_strict(gbac, code):
    status, found = findings(gbac, *LINTS[code])
    assert (status, [one["code"] for one in found]) == (0, [code])
    assert findings(gbac, *LINTS[code], flags=["--strict"])[0] == 1


@pytest.mark.parametrize("code", ["allows-everyone", "cleartext-secret", "expired", "expiry-lifts-deny"])
def test_admission_warns_in_the_same_words(gbac, code):
    *others, last = LINTS[code]
    resource, (finding,) = Resource.parse(last), findings(gbac, *LINTS[code])[1]
    assert finding["message"] in review(declare(*others), resource.key, resource).warnings


def test_a_rule_is_not_redundant_if_what_covers_it_expires_first(gbac):
    bodies = [
        group_acl("lasting", "g", allow("t-1", "Write")),
        group_acl("brief", "g", allow("t-1", "Write"), expiresAt=SOON),
        role("r", allow("t-", "Write")),
        binding("b", "r", "Group:g", expiresAt=LATER),
    ]
    assert [one["object"] for one in findings(gbac, *bodies)[1]] == ["GroupACL default/brief"]


def test_a_check_that_will_fail_gives_a_command_that_shows_it(gbac):
    (found,) = findings(gbac, *LINTS["check-will-fail"])[1]
    assert gbac(*shlex.split(found["message"].partition("To reproduce it: gbac ")[2])).status == 1
    assert [gbac("check", "-f", "p.yaml", *at).status for at in ([], ["--at", SOON])] == [0, 1]


def test_text_shows_errors_first_and_a_few_of_each_kind(gbac):
    bodies = [*(group_acl(f"w{n}", f"g{n} ") for n in range(8)), *(group_acl(f"e{n}", "*") for n in range(12))]
    assert len(findings(gbac, *bodies)[1]) == 20
    assert len(json.loads(gbac("check", "-f", "p.yaml", "-o", "sarif").out)["runs"][0]["results"]) == 20
    lines = gbac("check", "-f", "p.yaml").out.splitlines()
    assert [line.rpartition(" ")[2] for line in lines] == ["[refused]"] * 11 + ["[doubtful-name]"] * 6 + ["warnings"]
    assert ("2 more of this kind, 12 in all" in lines[10], "3 more of this kind, 8 in all" in lines[16]) == (True, True)


def test_a_restricted_tenant_cannot_orphan(gbac):
    orphan = with_metadata(group_acl("a", "g"), annotations={"gbac.dev/deletion-policy": "Orphan"})
    limits = kafka_connection(tenants=[{"namespaces": ["default"]}])
    assert [findings(gbac, orphan, *more)[0] for more in ([], [limits])] == [0, 1]


def test_ordinary_policy_draws_no_lint(gbac):
    rules = allow("t-", "Read", "Describe"), deny("t-1"), deny("t-2", "Read", "Write", "Describe"), GROUP
    assert findings(gbac, group_acl("a", "Données 数据", *rules)) == (0, [])


def test_all_refusals_come_at_once_with_their_places(gbac):
    bodies = group_acl("a", "*", allow("t-*")), role("r", roleName="R"), role("s", roleName="R")
    status, found = findings(gbac, *bodies)
    errors = [(one["object"], one["line"]) for one in found if one["level"] == "error"]
    lines = ["", *Path("p.yaml").read_text().split("\n")]
    assert (status, [(name, lines[line].strip()) for name, line in errors]) == (
        1,
        [
            ("GroupACL default/a", "resource:"),
            ("GroupACL default/a", "group: '*'"),
            ("Role default/s", "apiVersion: gbac.dev/v1alpha1"),
        ],
    )


def test_a_counterexample_reproduces_with_the_command_that_it_gives(gbac):
    grant = group_acl("a", "it's a group", allow("pii-x-"), GROUP)
    status, (found,) = findings(gbac, grant, assertion("guard", GUARD))
    assert (status, found["counterexample"]["groups"]) == (1, ["it's a group", "temps"])
    assert gbac(*shlex.split(found["message"].partition("To reproduce it: gbac ")[2])).status == 0
    assert findings(gbac, grant, assertion("guard", GUARD, enforcement="Warn"))[0] == 0


@pytest.mark.parametrize(
    ("bodies", "flags"),
    [
        ([assertion("a", GUARD, connection="eu"), group_acl("b", "temps", allow("pii-"), connection="eu")], []),
        ([assertion("a", GUARD)], ["--state", "my acls.json"]),
        ([assertion("a", check("out", {"user": "root"}, "pii-", "denied"))], ["--superuser", "root"]),
        (
            [
                assertion("a", check("in", {"user": "u"}, "t", "allowed")),
                user_acl("b", "u", allow("t"), expiresAt=SOON),
            ],
            ["--at", LATER],
        ),
    ],
)
def test_the_command_of_a_failing_check_has_every_source_of_the_check(gbac, ask, bodies, flags):
    save_listing(Path("my acls.json"), [acl("Group:temps", "pii-x")])
    (found,) = [one for one in ask(bodies, "check", *flags).answer["findings"] if one["code"] == "check-failed"]
    example, _, command = found["message"].partition("To reproduce it: gbac ")
    assert gbac(*shlex.split(command)).status == (0 if " is allowed" in example else 1)


def test_other_peoples_entries_count(gbac):
    row = {"principal": "User:*", "host": "*", "resource_type": "TOPIC", "resource_name": "*", "operation": "ALL"}
    Path("state").write_text(
        json.dumps({"matches": [row | {"resource_pattern_type": "LITERAL", "permission": "ALLOW"}]})
    )
    assert [findings(gbac, assertion("guard", GUARD), flags=flags)[0] for flags in ([], ["--state", "state"])] == [0, 1]


def test_sarif_places_each_result(gbac):
    (run,) = json.loads(
        gbac("check", "-f", write("my policy.yaml", group_acl("a", "g", allow("t-*"))), "-o", "sarif").out
    )["runs"]
    (result,) = run["results"]
    place = {"artifactLocation": {"uri": "my%20policy.yaml"}, "region": {"startLine": 9}}
    assert (result["ruleId"], result["level"], result["locations"]) == (
        "refused",
        "error",
        [{"physicalLocation": place}],
    )
    assert run["tool"]["driver"]["rules"] == [{"id": "refused"}]
