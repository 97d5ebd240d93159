"""The CRDs and the editor's schema, which `make generate` writes."""

import json
from pathlib import Path

import jsonschema
import pytest
import yaml

from gbac.resources import crds
from scripts import generate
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


def test_the_crds_and_schemas_are_current():
    assert [file for file, text in generate.files().items() if file.read_text() != text] == [], "run make generate"


def test_every_field_has_a_description():
    def undescribed(schema, path):
        for name, field in schema.get("properties", {}).items():
            if not field.get("description") and name not in ("apiVersion", "kind", "metadata"):
                yield f"{path}.{name}"
            yield from undescribed(field.get("items", field), f"{path}.{name}")

    for crd in crds.definitions():
        schema = crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
        assert list(undescribed(schema, crd["metadata"]["name"])) == []


def test_the_api_server_fills_in_no_field_that_an_earlier_release_would_refuse():
    """An upgrade replaces the CRDs first. The old leader would find its connection invalid, and stop revoking."""
    known_to_every_release = {"connection", "mode", "resyncInterval", "enforcement"}
    for crd in crds.definitions():
        fields = crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]["properties"]
        assert {name for name, field in fields.items() if "default" in field} <= known_to_every_release
