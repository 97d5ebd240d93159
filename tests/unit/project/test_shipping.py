"""The parts of an installation that need no server."""

import json
from datetime import timedelta
from pathlib import Path

import jsonschema
import pytest
import yaml

from gbac.controller.webhook.authority import Authority
from tests.manifests import allow, group_acl, kafka_connection, manifest

ROOT = Path(__file__).parents[3]
SCHEMA = jsonschema.Draft7Validator(json.loads((ROOT / "schemas/gbac.dev.json").read_text()))


def test_the_editors_schema_takes_every_example():
    examples = {file: list(yaml.safe_load_all(file.read_text())) for file in ROOT.glob("examples/**/*.yaml")}
    assert len(examples) > 20
    patches = {
        file.parent / patch["path"]
        for file, bodies in examples.items()
        if file.name == "kustomization.yaml"
        for patch in bodies[0].get("patches", [])
    }
    mistakes = [
        f"{file}: {error.message}"
        for file, bodies in examples.items()
        for body in bodies
        for error in SCHEMA.iter_errors(body)
        # A patch holds only what it changes. What Kustomize builds from it is checked in test_gitops.py.
        if not (file in patches and error.validator == "required")
    ]
    assert mistakes == []


@pytest.mark.parametrize(
    ("body", "path"),
    [
        (group_acl("a", "g", allow("t", "READ")), "$.spec.acls[0].operations[0]"),
        (group_acl("a", "g", allow("t", hosts="*")), "$.spec.acls[0]"),
        (kafka_connection(mode="Dry"), "$.spec.mode"),
        (manifest("GroupAcl", "a"), "$.kind"),
    ],
)
def test_the_editors_schema_points_at_a_mistake(body, path):
    assert [error.json_path for error in SCHEMA.iter_errors(body)] == [path]


def test_only_a_whole_ca_with_a_month_to_live_is_kept():
    good, other = Authority.create(timedelta(days=31)), Authority.create()
    assert Authority.parse(good.pem()) == good
    mismatched = Authority(good.certificate, other.key).pem()
    for pem in (b"", good.pem()[:-60], mismatched, Authority.create(timedelta(days=29)).pem()):
        assert Authority.parse(pem) is None


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--tls-cert=examples/harmful-change.yaml", "give both --tls-cert and --tls-key"),
        ("--default-connection={", "--default-connection:1: not valid JSON"),
        ('--default-connection={"kafka": {"brokers": ["x"]}}', "values): spec.kafka.brokers[0]: write one host:port"),
    ],
)
def test_a_wrong_flag_stops_the_operator_before_it_connects(gbac, flag, words):
    done = gbac("run", flag)
    assert done.status == 2 and words in done.err
