"""Manifests among all else that a repository has, and at another moment."""

import json
from pathlib import Path

import pytest
import yaml

from gbac.cli.sources.flags import Sources
from gbac.policy.entries import Member
from gbac.resources.loading import load_manifests
from gbac.resources.models import parse_moment
from tests.listings import save_listing
from tests.manifests import acl, allow, binding, group_acl, kafka_connection, role

POLICY = yaml.safe_dump(group_acl("a", "g", allow("t", "Write")))
SOON, LATER = "2099-01-01T00:00:00Z", "2099-06-01T00:00:00Z"


def repository(**files):
    for name, content in files.items():
        path = Path("repo", name.replace("__", "/") + ".yaml")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())


@pytest.mark.parametrize("content", ["a: 1\na: 2", "{{ if .x }}\na: [", "a: !Ref b", "é".encode("cp1252"), b"\0\1"])
def test_a_broken_file_stops_a_folder_only_if_it_may_be_ours(gbac, content):
    repository(policy=POLICY, other=content)
    done = gbac("check", "-f", "repo", "--strict")
    assert (done.status, "passed over repo/other.yaml" in done.err) == (0, True)
    assert gbac("check", "-f", "repo/policy.yaml", "-f", "repo/other.yaml").status == 2
    for encoding in ("utf-8", "utf-16-le"):
        repository(
            other=Path("repo/other.yaml").read_bytes().partition(b"\n#")[0] + b"\n#" + "GBAC.dev".encode(encoding)
        )
        assert gbac("check", "-f", "repo").status == 2


@pytest.mark.parametrize(
    "glob", ["chart", "chart/", "./repo/chart", "chart/**", "**/templates", "**/chart/*", "t*.yaml"]
)
def test_exclude_takes_a_name_or_a_path(gbac, glob):
    repository(policy=POLICY, chart__templates__template="apiVersion: gbac.dev/v1alpha1\n{{ end }}")
    assert len(load_manifests([Path("repo")], exclude=[glob])) == 1


@pytest.mark.parametrize("command", ["check -f repo", "roles -f repo", "diff repo repo"])
def test_each_command_takes_exclude(gbac, command):
    repository(policy=POLICY, template="apiVersion: gbac.dev/v1alpha1\n{{ end }}")
    assert [gbac(*command.split(), *flags).status for flags in ([], ["--exclude", "t*"])] == [2, 0]


def test_a_linked_folder_that_is_skipped_is_said(gbac):
    repository(policy=POLICY)
    Path("repo/shared").symlink_to("../examples/policy")
    assert "skipped repo/shared, which is a link" in gbac("check", "-f", "repo").err
    assert gbac("check", "-f", "repo", "--exclude", "shared").err == ""


def overlay(fields):
    base = {"base__policy": POLICY, "base__kustomization": "resources: [policy.yaml]"}
    repository(**base, prod__kustomization=f"resources: [../base]\n{fields}")


@pytest.mark.parametrize(
    "field", ["patches", "patchesJson6902", "patchesStrategicMerge", "components", "replacements", "transformers"]
)
def test_a_kustomization_that_changes_the_objects_is_refused(gbac, field):
    overlay(f"{field}: [x]")
    for command in ("check -f repo", "who-can write topic/t -f repo/prod", "diff repo/base repo"):
        done = gbac(*command.split())
        assert (done.status, f"has {field}" in done.err, "-k repo/prod" in done.err) == (2, True, True)


@pytest.mark.parametrize(("fields", "said"), [("namespace: a", "the namespace"), ("namePrefix: a", "a name prefix")])
def test_one_that_only_renames_gets_a_warning(gbac, fields, said):
    overlay(fields)
    done = gbac("check", "-f", "repo")
    assert (done.status, f"sets {said}" in done.err, "-k repo/prod" in done.err) == (0, True, True)


def test_the_example_repository_says_why_it_needs_rendering(gbac):
    done = gbac("check", "-f", "examples/repository")
    assert (done.status, "sets the namespace" in done.err, "-k examples/repository to" in done.err) == (2, True, True)


def test_one_that_only_lists_files_or_patches_other_things_is_no_obstacle(gbac):
    overlay("patches: []")
    repository(app__kustomization="resources: [pod.yaml, .]\npatches: [x]", app__pod="kind: Pod")
    done = gbac("check", "-f", "repo")
    assert (done.status, done.err) == (0, "")


def test_an_overlay_without_its_base_is_not_taken_for_the_whole_policy(gbac):
    overlay("")
    done = gbac("diff", "repo/prod", "repo/prod")
    assert (done.status, "such as repo/base/policy.yaml; use -k" in done.err) == (2, True)
    repository(prod__more=yaml.safe_dump(group_acl("b", "h")))
    assert "were not read" in gbac("check", "-f", "repo/prod").err
    assert gbac("check", "-f", "repo/prod", "-f", "repo/base").err == ""


def test_rendering_says_what_it_lacks(gbac, monkeypatch):
    overlay("")
    monkeypatch.setenv("PATH", "")
    assert "needs kustomize or kubectl" in gbac("check", "-k", "repo/prod").err
    assert "for plain manifests, use -f" in gbac("check", "-k", "repo").err


def test_access_ends_with_the_last_object_that_declares_it(gbac):
    bodies = [
        group_acl("a", "g", allow("brief"), allow("twice"), allow("lasting"), expiresAt=SOON),
        group_acl("b", "g", allow("twice"), expiresAt=LATER),
        group_acl("c", "g", allow("lasting")),
        role("r", allow("t")),
        binding("b", "r", "User:u", expiresAt=SOON),
    ]
    repository(policy=yaml.safe_dump_all(bodies))
    ends = {acl("Group:g", "brief"): SOON, acl("Group:g", "twice"): LATER, Member("RedpandaRole:r", "User:u"): SOON}
    assert Sources(files=[Path("repo")]).load().ends == {entry: parse_moment(end) for entry, end in ends.items()}


@pytest.mark.parametrize("written", [SOON, "2099-01-01T01:00:00.000+01:00", f"!!timestamp {SOON}"])
def test_an_unquoted_timestamp_is_read(gbac, written):
    repository(policy=f"{POLICY}  expiresAt: {written}\n")
    words = "can-i", "write", "topic/t", "--group", "g", "-f", "repo", "--at"
    assert [gbac(*words, at).status for at in ("2098-12-31T23:59:59Z", SOON)] == [0, 1]


@pytest.mark.parametrize("written", ["2099-01-01", "2099-01-01T00:00:00", "2099-01-01 00:00:00", "4h"])
def test_a_time_with_no_zone_is_refused_with_the_right_spelling(gbac, written):
    repository(policy=f"{POLICY}  expiresAt: {written}\n")
    for done in (gbac("roles", "-f", "repo"), gbac("roles", "-f", "examples/policy", "--at", written)):
        assert (done.status, 'with its time zone, such as "2027-01-15T18:00:00Z"' in done.err) == (2, True)


def test_an_expired_grant_counts_while_the_broker_has_it_but_not_at_another_moment(gbac):
    bodies = kafka_connection(), role("r", allow("t")), binding("b", "r", "Group:g", expiresAt="2020-01-01T00:00:00Z")
    repository(policy=yaml.safe_dump_all(bodies))
    words = "can-i", "read", "topic/t", "--group", "g", "-f", "repo", "-o", "json"
    state = "--state", save_listing(Path("state"), [acl("Group:g", "t")])
    now = json.loads(gbac(*words, *state).out)
    assert (now["allowed"], "has expired but is still on the broker" in now["warnings"][0]) == (True, True)
    assert gbac(*words, *state, "--at", SOON).status == 1
