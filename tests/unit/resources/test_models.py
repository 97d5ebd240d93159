from pathlib import Path

import pytest

from gbac.resources import crds
from gbac.resources.objects import Resource
from scripts import generate
from tests import invalid
from tests.manifests import group_acl, kafka_connection

ROOT = Path(__file__).parents[3]
INVALID = invalid.BY_SCHEMA | invalid.BY_WEBHOOK


@pytest.mark.parametrize(("body", "remedy"), INVALID.values(), ids=INVALID)
def test_a_fault_names_its_field_and_remedy(body, remedy):
    (fault,) = Resource.parse(body).faults
    assert fault.startswith("spec")
    assert remedy in fault


def test_a_misspelt_operation_gets_a_suggestion():
    body = group_acl("x", "g", {"resource": {"type": "topic", "name": "t"}, "operations": ["READ"]})
    assert Resource.parse(body).faults == ("spec.acls[0].operations[0]: unknown value; did you mean Read?",)


def test_the_interval_is_read_in_all_its_units():
    assert Resource.parse(kafka_connection(resyncInterval="1h2m3s")).spec.resync_seconds == 3723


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


def test_the_source_root_does_not_shadow_the_standard_library():
    assert not (ROOT / "operator/__init__.py").exists()
