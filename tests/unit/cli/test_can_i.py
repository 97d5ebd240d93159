"""The answers and exit codes of `gbac can-i`."""

import json
from pathlib import Path

import jwt
import pytest

POLICY = ("-f", "examples/policy")
CLICKS = "topic/analytics-clicks"


def test_a_yes_shows_the_rule_its_file_and_the_path(gbac):
    done = gbac("can-i", "write", CLICKS, "--group", "Data Platform", *POLICY, "-o", "json")
    rule = json.loads(done.out)["rule"]
    assert (done.status, rule["path"]) == (0, ["Group:Data Platform", "RedpandaRole:DataEngineers"])
    assert rule["source"] == "Role default/data-engineers, examples/policy/data-engineers-role.yaml:1"


def test_a_no_exits_1(gbac):
    done = gbac("can-i", "read", CLICKS, "--group", "engineering", "--group", "contractors", *POLICY)
    assert (done.status, done.out.split()[0]) == (1, "no")
    assert "deny Group:contractors All" in done.out


def test_a_refused_login_has_the_keys_of_any_other_answer(gbac):
    answers = []
    for claims in ('{"sub": "u"}', '{"groups": []}'):
        Path("claims").write_text(claims)
        answers.append(json.loads(gbac("can-i", "read", CLICKS, "--token", "claims", *POLICY, "-o", "json").out))
    assert ([answer["basis"] for answer in answers], answers[0].keys()) == (["default", "login"], answers[1].keys())


def test_a_token_gives_the_identity_and_is_never_printed(gbac):
    token = jwt.encode({"sub": "ann", "realm": {"roles": ["/org/engineering"]}}, "k" * 32)
    Path("token").write_text(f"Bearer {token}\n")
    flags = ("--claim-path", "$.realm.roles", "--nested", "suffix")
    shown, asked = (
        gbac("token", "token", *flags, "-o", "json"),
        gbac("can-i", "read", CLICKS, "--token", "token", *flags, *POLICY),
    )
    assert json.loads(shown.out).items() >= {"principal": "User:ann", "groups": ["engineering"]}.items()
    assert asked.status == 0
    Path("token").write_text(token[:-50])
    assert token[:12] not in str([shown, asked, broken := gbac("token", "token")])
    assert broken.status == 2


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (("raed", CLICKS, *POLICY), "did you mean read?"),
        (("prodcue", CLICKS, *POLICY), "did you mean produce?"),
        (("produce", "group/g", *POLICY), "takes a topic"),
        (("produce", CLICKS, "--consumer-group", "g", *POLICY), "only in a transaction"),
        (("read", CLICKS, "--consumer-group", "g", *POLICY), "produce or consume"),
        (("read", CLICKS, "--verify", *POLICY), "--token FILE"),
        (("read", CLICKS, "--context", "prod", *POLICY), "one or the other"),
        (("read", CLICKS, "--token", "-", "-f", "-"), "only once"),
        (("read", CLICKS), "no kubeconfig at"),
        (("read", CLICKS, "--connection-file", "examples/harmful-change.yaml"), "no ClusterConnection"),
        (("read", "topics/t", *POLICY), "did you mean topic?"),
        (("read", "orders", *POLICY), "TYPE/NAME"),
        (("read", "topic/", *POLICY), "topic/orders"),
        (("read", CLICKS, "--host", "localhost", *POLICY), "one IP address"),
        (("read", CLICKS, "-f", "absent"), "absent: cannot be read"),
        (("read", CLICKS, "--connection", "other", *POLICY), '--connection with "default"'),
    ],
)
def test_bad_input_exits_2_with_a_remedy(gbac, words, remedy):
    done = gbac("can-i", *words)
    assert (done.status, done.out) == (2, "")
    assert remedy in done.err
