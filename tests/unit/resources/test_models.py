"""What the models accept, and what they say of the rest."""

import pytest

from gbac.resources.objects import Resource
from tests import invalid
from tests.manifests import group_acl, kafka_connection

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
