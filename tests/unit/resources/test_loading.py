import json
import os
from pathlib import Path

import pytest
import yaml

from gbac import text, yaml_reader
from gbac.resources import loading
from gbac.resources.loading import load_connection, load_manifests
from gbac.text import InputError
from tests import saved
from tests.manifests import kafka_connection
from tests.saved import CLEAN, RBAC, encoded, with_group


def load(folder, content, name="p.yaml"):
    (folder / name).write_bytes(encoded(content))
    return [(resource.key, resource.spec) for resource in load_manifests([folder])]


@pytest.mark.parametrize("content", saved.SAME.values(), ids=saved.SAME)
def test_other_ways_to_save_it_give_the_same(tmp_path, content):
    assert load(tmp_path, content) == load(tmp_path, CLEAN) != []


FAULTS = saved.REFUSED | saved.AMBIGUOUS


@pytest.mark.parametrize(("content", "message"), FAULTS.values(), ids=FAULTS)
def test_a_fault_is_named_with_its_file_line_and_remedy(tmp_path, content, message):
    with pytest.raises(InputError, match=f"p.yaml:{message}"):
        load(tmp_path, content)


def test_a_json_string_keeps_what_yaml_would_fold_or_refuse(tmp_path):
    group = "a \x85 \u2028 \x9f \\ud83d\\udd11 \\"
    body = saved.BODY | {"spec": {"group": group, "acls": []}}
    assert load(tmp_path, json.dumps(body, ensure_ascii=False), "p.json")[0][1].group == group


def test_a_folder_gives_each_manifest_once_and_skips_the_rest(tmp_path):
    for index, name in enumerate(["a.yaml", "b.YML", "in/c.json", "d.txt", ".e.yaml", ".git/f.yaml"]):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(json.dumps(saved.BODY | {"metadata": {"name": f"n{index}"}}))
    (tmp_path / "link.yaml").symlink_to("a.yaml")
    (tmp_path / "others.yaml").write_text(f"{RBAC}---\n- op: add\n---\nreplicas: 1\n---\ntext\n")
    assert [one.key.name for one in load_manifests([tmp_path, tmp_path / "in"])] == ["n0", "n1", "n2"]


@pytest.mark.parametrize("content", ["", "# nothing", RBAC, "{apiVersion: v1, kind: List, items: []}", None])
@pytest.mark.parametrize("command", ["check -f examples/policy -f", "roles -f"])
def test_a_path_with_no_policy_is_an_error(gbac, content, command):
    Path("p").mkdir() if content is None else Path("p").write_text(content)
    done = gbac(*command.split(), "p")
    assert (done.status, "p: has no gbac.dev/v1alpha1 object" in done.err) == (2, True)


def test_the_faults_of_all_files_come_at_once(tmp_path):
    (tmp_path / "a.yaml").write_text("gbac.dev: [")
    with pytest.raises(InputError, match=r"a.yaml:2: .*\n.*p.yaml:5: "):
        load(tmp_path, with_group("no"))


def chain(step):
    return "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} {step.replace('@', f'*a{n}')}\n" for n in range(30))


PAST_LIMITS = {
    "brackets": ("[" * 200_000, "1: nested more than 64"),
    "JSON": ('{"a":\n' * 65 + "1" + "}" * 65, "65: nested more than 64"),
    "indentation": ("".join(f"{' ' * level}a:\n" for level in range(70)), "65: nested more than 64"),
    "nesting through aliases": (chain("[[[[@]]]]"), "17: nested more than 64"),
    "aliases": (chain("[@, @, @, @, @, @, @, @, @]"), "7: aliases add more than"),
    "merges": (chain("{<<: [@, @, @, @, @, @, @, @, @]}").replace("[x]", "{x: y}"), "6: aliases add more than"),
    "an alias of itself": ("&a [*a]", "1: an alias with no anchor"),
}


@pytest.mark.parametrize(("content", "message"), PAST_LIMITS.values(), ids=PAST_LIMITS)
def test_past_a_limit_the_refusal_names_it(tmp_path, content, message):
    with pytest.raises(InputError, match=f"p.yaml:{message}"):
        load(tmp_path, f"{content}\n# gbac.dev")


def test_a_file_is_read_no_further_than_its_limit(gbac):
    Path("t").touch()
    os.truncate("t", 2**32)
    assert "t: larger than 1 MiB" in gbac("token", "t").err


def test_the_manual_states_the_limits():
    manual = (Path(__file__).parents[3] / "docs/reference/input.md").read_text()
    limits = f"{text.MOST_MEBIBYTES} MiB", f"{yaml_reader.MOST_DEPTH} levels", f"{yaml_reader.ALIAS_FACTOR} times"
    assert [limit for limit in limits if limit not in manual] == []


ROW = {"principal": "Group:g", "host": "*", "resource_type": "TOPIC", "resource_name": "t"}
ROW |= {"resource_pattern_type": "LITERAL", "operation": "READ", "permission": "ALLOW"}
STATE = json.dumps({"matches": [ROW], "roles": []}, indent=2)
BATCH = '{"groups": ["g"], "resourceType": "topic", "name": "t", "operation": "read", "host": null}\n' * 2
CLAIMS = json.dumps({"sub": "u", "groups": ["g"]}, indent=2)
READERS = {
    "state": ("can-i read topic/t --group g --state f", STATE),
    "batch": ("can-i --batch f -f examples/policy", BATCH),
    "token": ("token f", CLAIMS),
}


@pytest.mark.parametrize(("command", "content"), READERS.values(), ids=READERS)
def test_state_batches_and_tokens_are_read_as_powershell_saves_them(gbac, command, content):
    answers = []
    for data in (content.encode(), *(content.replace("\n", "\r\n").encode(name) for name in ("utf-16", "utf-8-sig"))):
        Path("f").write_bytes(data)
        answers.append(gbac(*command.split()))
    assert (answers[0].status, answers[1:]) == (0, answers[:1] * 2)


@pytest.mark.parametrize(
    ("reader", "old", "new", "message"),
    [
        ("state", '"READ"', '"REED"', "f:9: matches[0].operation: unknown value; did you mean Read?"),
        ("state", '"roles"', '"role"', "f:13: role: unknown field; check its spelling and indentation: did you mean"),
        ("state", '"ALLOW"', '"DENY",\n"permission": "ALLOW"', 'f:11: "permission" is given twice'),
        ("state", "[]", "[" * 64 + "]" * 64, "f:13: nested more than 64"),
        ("batch", "}\n{", '}\n{"group": "g", ', "f:2: group: unknown field; check its spelling and indentation: did"),
        ("batch", "}\n{", '}\n{"name": "u", ', 'f:2: "name" is given twice'),
        ("state", STATE, "\n", "f: is empty"),
        (
            "state",
            STATE,
            f"```json\n{STATE}\n```",
            "f:1: not valid JSON (Expecting value at column 1); remove the lines",
        ),
        ("state", '"roles"', '// ours\n"roles"', "; remove the comment"),
        ("token", ' "u"', '\xa0"u"', "; replace the no-break spaces"),
        ("batch", BATCH, "[{}]", "one whole request on each line"),
        ("batch", BATCH, json.dumps({"name": "t"}, indent=1), "one whole request on each line"),
        ("token", '"u"', "[" * 5000 + "]" * 5000, "f:2: nested more than 64"),
        ("token", '"u"', "u", "f:2: not valid JSON"),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_in_state_a_batch_or_a_token_has_its_line(gbac, reader, old, new, message):
    command, content = READERS[reader]
    Path("f").write_text(content.replace(old, new))
    done = gbac(*command.split())
    assert (done.status, message in done.err) == (2, True), done.err


def connection_with(folder, secret):
    kafka = {"brokers": ["127.0.0.1:1"], "sasl": {"mechanism": "PLAIN", "secretName": "s"}}
    (file := folder / "c.yaml").write_text(
        f"{yaml.safe_dump(kafka_connection(kafka=kafka))}---\nkind: Secret\n{secret}"
    )
    return load_connection(file, "default")


def test_a_connection_file_gives_its_secrets(tmp_path):
    _, secrets = connection_with(tmp_path, "metadata: {name: s}\ndata: {a: YQ==, b: YQ==}\nstringData: {b: b}")
    assert secrets == {"s": {"a": b"a", "b": b"b"}}


@pytest.mark.parametrize(
    ("secret", "message"),
    [
        ("metadata: {name: s}\n---\nkind: Secret\nmetadata: {name: s}", "c.yaml:16: repeats the Secret of line 13"),
        ("metadata: {name: other}", 'no Secret named "s"'),
        ("metadata: {name: s}\ndata: {password: hunter2}", "base64"),
        ("metadata: {name: s}\nstringData:\n  password: !hunter2", "put it in quotes"),
        ("metadata: {name: s}\nstringData:\n  password: *hunter2", "in quotes"),
        ("metadata: {name: s}\nstringData:\n  password: @hunter2", "in quotes"),
        ("metadata: {name: s}\nstringData:\n  password: hunter2: x", "c.yaml:16: "),
    ],
)
def test_a_fault_in_a_secret_does_not_quote_it(tmp_path, secret, message):
    with pytest.raises(InputError, match=message) as raised:
        connection_with(tmp_path, secret)
    assert "hunter2" not in str(raised.value)


def test_a_program_can_list_a_folders_files_and_read_the_objects_of_one(tmp_path):
    (tmp_path / "notes.txt").write_text("")
    (file := tmp_path / "a.yaml").write_text("kind: Secret\n---\nkind: List\nitems: [{kind: Role}]")
    assert loading.files_at(tmp_path) == loading.files_at(path=file) == [file]
    assert [body["kind"] for body in loading.bodies_in(file=file)] == ["Secret", "Role"]
