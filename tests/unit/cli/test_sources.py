"""Where the commands get a policy from, and what they say of it."""

import io
import json
import re
import sys
from pathlib import Path

import pytest
import yaml

from tests.listings import save_listing
from tests.manifests import acl, binding, deny, kafka_connection, role

CLICKS = "topic/analytics-clicks"
ROW = {
    "principal": "RedpandaRole:r",
    "host": "::1",
    "resource_type": "TRANSACTIONAL_ID",
    "resource_name": "tx/",
    "resource_pattern_type": "PREFIXED",
    "operation": "WRITE",
    "permission": "ALLOW",
}


def test_a_batch_is_answered_from_an_rpk_listing(gbac):
    Path("state.json").write_text(json.dumps({"matches": [ROW], "roles": [{"name": "r", "members": ["Group:g"]}]}))
    asked = {
        "groups": ["g"],
        "host": "0::1",
        "resourceType": "transactionalId",
        "name": "tx/1",
        "operation": "Describe",
    }
    lines = [asked, asked | {"host": "::2"}, asked | {"groups": [], "user": "root"}]
    Path("batch").write_text("\n\n".join(map(json.dumps, lines)))
    done = gbac("can-i", "--state", "state.json", "--batch", "batch", "--superuser", "root", "-o", "json")
    answers = [json.loads(line)["basis"] for line in done.out.splitlines()]
    assert (done.status, answers) == (0, ["allow", "default", "superuser"])


def test_an_incomplete_listing_is_refused(gbac):
    Path("state.json").write_text(json.dumps({"matches": [], "filters": [{"message": "timed out"}]}))
    done = gbac("can-i", "describe", "cluster", "--state", "state.json")
    assert (done.status, "incomplete" in done.err) == (2, True)


def test_a_listing_without_role_members_is_flagged(gbac):
    Path("state.json").write_text(json.dumps({"matches": [ROW]}))
    assert 'no members for 1 role, such as "r"' in gbac("roles", "--state", "state.json").err


def test_a_listing_counts_as_the_broker_would(gbac):
    bodies = kafka_connection(), role("r", deny("u")), binding("b", "r", "Group:g")
    Path("p.yaml").write_text(yaml.safe_dump_all(bodies))
    listing = save_listing(Path("s"), [acl("RedpandaRole:r", "t"), acl("Group:g", "u", permission="deny")])

    def ask(topic):
        words = "can-i", "read", topic, "--group", "g", "-f", "p.yaml", "--state", listing, "-o", "json"
        return json.loads(gbac(*words).out)

    assert ask("topic/t")["basis"] == "default"  # on Kafka, a role's ACL reaches nobody
    assert [deny["source"].split(",")[0] for deny in ask("topic/u")["denies"]] == ["Role default/r"]


@pytest.mark.parametrize(
    "command",
    [
        f"can-i read {CLICKS} -f examples/policy",
        f"can-i read {CLICKS} --token claims",
        f"who-can read {CLICKS}",
        "roles",
        "token claims",
        "check -f examples/policy",
        "diff examples/policy examples/policy",
        "plan -f examples/policy",
        "import",
        "report",
    ],
)
def test_each_json_answer_has_its_sources_and_all_of_its_warnings(gbac, command):
    Path("state.json").write_text(json.dumps({"matches": [ROW]}))
    Path("claims").write_text('{"groups": []}')
    done = gbac(*command.split(), "--state", "state.json", "-o", "json")
    answer = json.loads(done.out)
    assert (answer["sources"][-1], "no members for 1 role" in answer["warnings"][0]) == ("state.json", True)
    assert answer["warnings"] == re.findall("^warning: (.*)", done.err, re.MULTILINE)


def test_standard_input_is_read_once_and_is_no_output(gbac, monkeypatch):
    assert "only once" in gbac("check", "-f", "-", "--state", "-").err
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b'{"matches": []}')))
    assert gbac("report", "--state", "-", "--out", "-").out.startswith("<!doctype html>")


def test_a_broken_kubeconfig_is_not_quoted(gbac):
    Path("config").write_text("users: [{user: {token: hunter2: [")
    done = gbac("roles", "--kubeconfig", "config")
    assert (done.status, "not a usable kubeconfig" in done.err, "hunter2" in done.err) == (2, True, False)


@pytest.mark.parametrize(
    "command", ["who-can read topic/t -f", "can-i read topic/t -f", "check -f", "report -f", "diff examples/policy"]
)
def test_a_past_moment_is_said_to_be_judged_by_todays_policy(gbac, command):
    for moment, count in {"2020-01-01T00:00:00Z": 1, "2999-01-01T00:00:00Z": 0}.items():
        answer = json.loads(gbac(*command.split(), "examples/policy", "--at", moment, "-o", "json").out)
        assert sum("today's manifests" in warning for warning in answer["warnings"]) == count
