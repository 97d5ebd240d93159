import io
import json
import os
import pty
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import jwt
import pytest
import typer
import yaml

from gbac.cli import progress
from gbac.cli.main import app
from scripts.generate import commands
from tests.listings import save_listing
from tests.manifests import acl, binding, deny, kafka_connection, role

GBAC = Path(sys.executable).with_name("gbac")
POLICY = ("-f", "examples/policy")
CLICKS = "topic/analytics-clicks"
LAZY = {f"gbac.cli.{name}" for name in ("adopt.adoption", "adopt.operators", "review.rehearsal", "report.formats")}
ROW = {
    "principal": "RedpandaRole:r",
    "host": "::1",
    "resource_type": "TRANSACTIONAL_ID",
    "resource_name": "tx/",
    "resource_pattern_type": "PREFIXED",
    "operation": "WRITE",
    "permission": "ALLOW",
}


def test_a_yes_shows_the_rule_its_file_and_the_path(gbac):
    done = gbac("can-i", "write", CLICKS, "--group", "Data Platform", *POLICY, "-o", "json")
    rule = json.loads(done.out)["rule"]
    assert (done.status, rule["path"]) == (0, ["Group:Data Platform", "RedpandaRole:DataEngineers"])
    assert rule["source"] == "Role default/data-engineers, examples/policy/data-engineers-role.yaml:1"


def test_a_no_exits_1(gbac):
    done = gbac("can-i", "read", CLICKS, "--group", "engineering", "--group", "contractors", *POLICY)
    assert (done.status, done.out.split()[0]) == (1, "no")
    assert "deny Group:contractors All" in done.out


def test_a_batch_against_an_rpk_listing(gbac):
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


def test_a_refused_login_has_the_keys_of_any_other_answer(gbac):
    answers = []
    for claims in ('{"sub": "u"}', '{"groups": []}'):
        Path("claims").write_text(claims)
        answers.append(json.loads(gbac("can-i", "read", CLICKS, "--token", "claims", *POLICY, "-o", "json").out))
    assert ([answer["basis"] for answer in answers], answers[0].keys()) == (["default", "login"], answers[1].keys())


def test_standard_input_is_read_once_and_is_no_output(gbac, monkeypatch):
    assert "only once" in gbac("check", "-f", "-", "--state", "-").err
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b'{"matches": []}')))
    assert gbac("report", "--state", "-", "--out", "-").out.startswith("<!doctype html>")


def test_the_version_and_the_crds_as_json(gbac):
    assert gbac("--version").out == f"gbac {version('gbac-operator')}\n"
    assert len(json.loads(gbac("crds", "-o", "json").out)["items"]) == 6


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


def test_a_name_cannot_drive_the_terminal(gbac):
    Path("claims").write_text(json.dumps({"sub": "\x1b[2J", "groups": ["\x9b31m\u202e"]}))
    assert all(line.isprintable() for line in gbac("token", "claims").out.splitlines())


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


def test_a_broken_kubeconfig_is_not_quoted(gbac):
    Path("config").write_text("users: [{user: {token: hunter2: [")
    done = gbac("roles", "--kubeconfig", "config")
    assert (done.status, "not a usable kubeconfig" in done.err, "hunter2" in done.err) == (2, True, False)


def test_each_help_has_an_example_and_names_its_values(gbac):
    for name, _ in commands(typer.main.get_command(app)):
        text, _, flags = gbac(*name.split(), "--help").out.partition("Options:")
        assert ("Example" in text, re.findall(r"<(?:str|path|list|int|file)|--[A-Z]", flags)) == (True, []), name
    assert "...\n" not in gbac("--help").out.partition("Commands:")[2]


@pytest.mark.usefixtures("gbac")
def test_an_offline_answer_on_a_terminal_has_colour_and_imports_no_server_library():
    ours, theirs = pty.openpty()
    command = [GBAC, "can-i", "read", CLICKS, "--group", "Données", *POLICY]
    env = {"PYTHONPROFILEIMPORTTIME": "1", "PYTHONIOENCODING": "ascii"}
    imports = subprocess.run(command, stdout=theirs, stderr=subprocess.PIPE, text=True, env=env).stderr.split()
    os.close(theirs)
    with os.fdopen(ours, "rb", 0) as terminal:
        shown = terminal.read(4096)
    assert (shown[:5], b"Donn\\xe9es" in shown) == (b"\x1b[31m", True)
    assert {"kopf", "kubernetes", "kafka", "aiohttp", "cryptography", "yaml"} & set(imports) == {"yaml"}
    assert not LAZY & set(imports)


def test_import_plan_and_report_need_no_server_library_offline():
    script = f"import sys, {', '.join(LAZY)}; print(*sys.modules)"
    imports = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"kopf", "kubernetes", "kafka", "aiohttp"} & set(imports)


def test_slow_work_shows_its_progress_on_a_terminal_and_erases_it(monkeypatch):
    ours, theirs = pty.openpty()
    with os.fdopen(ours, "rb", 0) as screen, os.fdopen(theirs, "w") as terminal:
        monkeypatch.setattr(sys, "stderr", terminal)
        monkeypatch.setattr(progress, "TICK_SECONDS", 0.01)
        monkeypatch.setenv("TERM", "xterm")
        with progress.progress("Working", "abc") as letters:
            assert (next(letters), next(letters)) == ("a", "b")
            while b"Working: 1 of 3" not in screen.read(4096):
                continue
        print("done", file=terminal, flush=True)
        shown = b""
        while b"done" not in shown:
            shown += screen.read(4096)
    assert shown.rpartition(b"s)")[2].strip().endswith(b"\x1b[K\rdone")


def test_the_shell_completes_operations(gbac, monkeypatch):
    for name, value in {"_GBAC_COMPLETE": "complete_bash", "COMP_WORDS": "gbac can-i re", "COMP_CWORD": "2"}.items():
        monkeypatch.setenv(name, value)
    assert gbac().out.split() == ["read", "read-schema", "register-schema"]


def test_as_a_kubectl_plugin():
    usage = subprocess.run([GBAC.with_name("kubectl-gbac"), "roles", "-h"], capture_output=True, text=True).stdout
    assert usage.startswith("Usage: kubectl gbac roles")


@pytest.mark.parametrize(
    "command", ["who-can read topic/t -f", "can-i read topic/t -f", "check -f", "report -f", "diff examples/policy"]
)
def test_a_past_moment_is_said_to_be_judged_by_todays_policy(gbac, command):
    for moment, count in {"2020-01-01T00:00:00Z": 1, "2999-01-01T00:00:00Z": 0}.items():
        answer = json.loads(gbac(*command.split(), "examples/policy", "--at", moment, "-o", "json").out)
        assert sum("today's manifests" in warning for warning in answer["warnings"]) == count
