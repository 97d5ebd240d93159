"""The manual says what the product does."""

import ast
import json
import re
import shlex
import sys
from pathlib import Path
from typing import get_args

import jsonschema
import pytest
import yaml
from prometheus_client.metrics import MetricWrapperBase

from gbac.controller import metrics
from gbac.policy.entries import Operation
from gbac.resources.loading import load_manifests
from gbac.resources.objects import KINDS, Resource
from tests.manifests import allow, deny, group_acl, kafka_connection
from tests.manual import PAGES, ROOT, WALKS, blocks, commands, in_a_shell, prose

NEED_A_BROKER = {"gbac import --out policy/", "gbac plan -f policy/"}
OFFLINE = [page for page in PAGES if commands(page) and not any(page in walk for walk in WALKS.values())]
PII = {"resource": {"type": "topic", "name": "pii.", "patternType": "prefixed"}, "operations": ["Read"]}
STAFF, ETL = group_acl("staff", "staff", PII), group_acl("etl", "etl", allow("orders", "Write", host="10.0.0.7"))
# The files that the pages make up.
FILES = {
    "policy.yaml": "apiVersion: gbac.dev/v1alpha1\nkind: GroupACL\nmetadata: {name: norway}\n"
    "spec:\n  group: no\n  acls: []",
    "old/policy.yaml": yaml.dump_all([STAFF, group_acl("temps", "temps", PII | {"type": "deny"}), ETL]),
    "new/policy.yaml": yaml.dump_all([STAFF, group_acl("temps", "temps", deny("pii.keys"))]),
}
STATUS = (ROOT / "docs/reference/status.md").read_text()


@pytest.mark.parametrize("page", OFFLINE, ids=lambda page: page.stem)
def test_each_command_prints_what_the_page_shows(gbac, monkeypatch, page):
    for name, text in FILES.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.setattr(sys, "stderr", sys.stdout)
    for command, shown in commands(page):
        program, *words = shlex.split(command)
        if command not in NEED_A_BROKER:
            assert (gbac(*words).out if program == "gbac" else in_a_shell(command)) == shown, command


def test_the_python_example_prints_what_is_shown(monkeypatch, capsys):
    page = ROOT / "docs/reference/python.md"
    monkeypatch.chdir(ROOT)
    exec(*blocks(page, "python"), {})
    assert [capsys.readouterr().out] == blocks(page, "text")


def test_every_manifest_loads_and_so_do_parts_of_a_connection_and_the_charts_values(tmp_path):
    values = json.loads((ROOT / "charts/gbac-operator/values.schema.json").read_text())
    tried = set()
    for block in (block for page in PAGES for block in blocks(page, "yaml")):
        first = next(yaml.safe_load_all(block), None) or {}
        if "gbac.dev/v" in block:
            (file := tmp_path / "shown.yaml").write_text(block)
            tried |= {resource.key.kind for resource in load_manifests([file])}
        elif first.keys() & values["properties"]["connection"]["properties"].keys():
            assert Resource.parse(kafka_connection(**first)).faults == (), block
            tried.add("part")
        elif first.keys() & values["properties"].keys():
            jsonschema.validate(first, values)
            tried.add("values")
    assert tried == {*KINDS, "part", "values"}


def links(page):
    """Each relative link, as a file and an anchor."""
    found = re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose(page))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_resolves(page):
    assert [(file, at) for file, at in links(page) if not file.exists() or (at and at not in anchors(file))] == []


def test_the_readme_links_every_page():
    readme = ROOT / "README.md"
    assert set(PAGES) - {readme, *(file for file, _ in links(readme))} == set()


def test_the_reference_has_every_reason():
    """Reasons are plain strings, so every PascalCase one counts unless it is known to be something else."""
    source = ROOT / "operator/gbac"
    files = [file for layer in ("controller", "sync", "brokers") for file in source.glob(f"{layer}/**/*.py")]
    nodes = [
        node
        for file in [*files, *(source / f"resources/{name}.py" for name in ("declarations", "compiling"))]
        for node in ast.walk(ast.parse(file.read_text()))
    ]
    words = {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}
    others = {
        *KINDS,
        *get_args(Operation),
        *(node.name for node in nodes if isinstance(node, ast.ClassDef)),  # in annotations
        *(
            "Apply",
            "Observe",
            "Deny",
            "Orphan",
            "Unmet",
            "Tombstone",
            "Prune",
            "ConfigMap",
            "True",
            "Normal",
            "Warning",
        ),
        *("Accept", "Authorization", "BearerToken", "Location", "AddRoleMembers", "RemoveRoleMembers"),
    }
    reasons = {word for word in words - others if re.fullmatch(r"([A-Z][a-z]+)+", word)}
    assert reasons > {"InSync", "HeldByCheck", "TlsFailed", "OutsideLimits"}
    assert reasons - set(re.findall(r"`(\w+)`", STATUS)) == set()


def test_the_reference_has_every_metric_and_no_other():
    ours = [one.describe()[0] for one in vars(metrics).values() if isinstance(one, MetricWrapperBase)]
    names = {one.name + "_total" * (one.type == "counter") for one in ours}
    assert set(re.findall(r"`(gbac_\w+)`", STATUS)) == names
