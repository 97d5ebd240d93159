"""Repositories of overlays, with the real Kustomize and no server."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.manifests import allow, assertion, check, group_acl
from tests.testbed import tools

CI = Path(__file__).parents[2] / "examples/repository/ci.sh"
PATCH = json.dumps([{"op": "add", "path": "/spec/acls/0", "value": allow("pii-")}])
OPENING = {"patches": [{"target": {"kind": "GroupACL", "name": "temps"}, "patch": PATCH}]}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a command in an empty repository, with kubectl on the PATH."""
    for folder in ("bin", "repo"):
        (tmp_path / folder).mkdir()
    (tmp_path / "bin/kubectl").symlink_to(tools.binary("kubectl"))
    monkeypatch.chdir(tmp_path / "repo")
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{Path(sys.executable).parent}:{os.environ['PATH']}")
    return lambda *words: subprocess.run(words, capture_output=True, text=True)


def save(name, *bodies):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(yaml.safe_dump_all(bodies, sort_keys=False))


def line_with(name, text):
    return next(number for number, line in enumerate(Path(name).read_text().splitlines(), 1) if text in line)


def test_a_rendered_object_is_placed_in_the_file_that_holds_it(run):
    faulty = group_acl("all-temps", "all", allow("ok"), allow("t", "Reed"))
    save("base/my groups.yaml", group_acl("other", "o"), group_acl("temps", "temps"), faulty)
    save("base/kustomization.yaml", {"resources": ["my groups.yaml"], "namePrefix": "all-"})
    save("prod/checks.yaml", assertion("guard", check("out", ["temps"], "pii-", "denied")))
    save("prod/kustomization.yaml", {"resources": ["../base", "checks.yaml"], "namespace": "prod", **OPENING})
    results = json.loads(run("gbac", "check", "-k", "prod", "-o", "sarif").stdout)["runs"][0]["results"]
    places = {it["ruleId"]: it["locations"][0]["physicalLocation"] for it in results}
    assert {code: (it["artifactLocation"]["uri"], it["region"]["startLine"]) for code, it in places.items()} == {
        "refused": ("base/my%20groups.yaml", line_with("base/my groups.yaml", "Reed")),
        "no-consumer-group": ("base/my%20groups.yaml", line_with("base/my groups.yaml", "name: temps") - 3),
        "check-failed": ("prod/checks.yaml", 1),
    }
    assert "GroupACL prod/all-temps, base/my groups.yaml:9)" in str(results)


def test_the_ci_step_reviews_each_overlay_that_is_there_before_or_after(run):
    save("base/policy.yaml", group_acl("temps", "temps"), assertion("guard", check("out", ["temps"], "pii-", "denied")))
    save("base/kustomization.yaml", {"resources": ["policy.yaml"]})
    save("envs/prod eu/kustomization.yaml", {"resources": ["../../base"]})
    save("envs/old/extra.yaml", group_acl("old", "leavers", allow("t")))
    Path("envs/old/kustomization.yml").write_text("resources: [extra.yaml, '../../base/']  # all of it\n")
    save("web/map.yaml", {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "m"}})
    save("web/kustomization.yaml", {"resources": ["map.yaml"]})
    tree = run("sh", "-c", "git init --quiet && git add . && git write-tree").stdout.strip()
    shutil.rmtree("envs/old")
    save("envs/new/extra.yaml", group_acl("new", "joiners", allow("t")))
    save("envs/new/kustomization.yaml", {"resources": ["extra.yaml"]})
    done = run(CI, tree)
    headings = [line for line in done.stdout.splitlines() if line.startswith("## ")]
    assert (done.returncode, headings) == (0, ["## envs/new", "## envs/old", "## envs/prod eu"]), done
    assert "Group:joiners" in done.stdout and "Group:leavers" in done.stdout
    save("envs/prod eu/kustomization.yaml", {"resources": ["../../base"], **OPENING})
    done = run(CI, tree, "envs/prod eu")
    assert (done.returncode, "base/policy.yaml:9: error" in done.stderr, "joiners" in done.stdout) == (1, True, False)
