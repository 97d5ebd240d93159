"""What surrounds a spec in a manifest: whether the object is ours, and what the API server asks of its metadata."""

import dataclasses
from typing import Annotated, Any

from pydantic import AfterValidator, Field, ValidationError
from pydantic.alias_generators import to_camel

from gbac.documents import line_of
from gbac.resources.blanks import blank_fields
from gbac.resources.objects import API_GROUP, API_VERSION, CONNECTION, KINDS, VERSION, Resource
from gbac.resources.rules import matching
from gbac.resources.schema import Model, faults
from gbac.text import did_you_mean
from gbac.yaml_reader import Fields

_LABEL = r"[a-z0-9]([-a-z0-9]*[a-z0-9])?"
_DOMAIN = rf"{_LABEL}(\.{_LABEL})*"
_WORD = r"[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?"
_ENDS = "with a letter or digit at each end"
_WORD_RULE = f"up to 63 of A-Z, a-z, 0-9, -, _ and ., {_ENDS}"
_KEY = rf"((?=.{{1,253}}/){_DOMAIN}/)?{_WORD}"
_KEY_RULE = f"write the key as {_WORD_RULE}, after an optional example.com/"
_Key = Annotated[str, matching(_KEY, _KEY_RULE)]
_LabelValue = Annotated[str, matching(f"({_WORD})?", f"write {_WORD_RULE}")]
_AnnotationKey = Annotated[str, matching(f"(?ai:{_KEY})", _KEY_RULE)]


def _within_size(annotations: dict[str, str | None]) -> dict[str, str | None]:
    if sum(len((key + (text or "")).encode()) for key, text in annotations.items()) > 2**18:
        raise ValueError("together these are larger than 256 KiB; shorten them")
    return annotations


class _Metadata(Model):
    name: Annotated[str, Field(max_length=253), matching(_DOMAIN, f"write a-z, 0-9, - and ., {_ENDS}")]
    namespace: Annotated[str, Field(max_length=63), matching(f"({_LABEL})?", f"write a-z, 0-9 and -, {_ENDS}")] = ""
    labels: dict[_Key, _LabelValue | None] | None = None
    annotations: Annotated[dict[_AnnotationKey, str | None], AfterValidator(_within_size)] | None = None
    finalizers: list[_Key] | None = None
    # These are the API server's and its controllers' to write.
    creation_timestamp: Any = None
    deletion_grace_period_seconds: Any = None
    deletion_timestamp: Any = None
    generate_name: Any = None
    generation: Any = None
    managed_fields: Any = None
    owner_references: Any = None
    resource_version: Any = None
    self_link: Any = None
    uid: Any = None


class _Envelope(Model):
    api_version: Any
    kind: Any
    metadata: _Metadata
    spec: Any
    status: Any = None


def is_ours(body: Fields) -> bool:
    """Whether an object is of our API group, or was probably meant to be.

    An object of ours under a misspelt apiVersion must not be skipped: it may hold a deny.
    """
    kind, group = str(body.get("kind")), str(body.get("apiVersion") or "").partition("/")[0]
    if group == API_GROUP or kind not in KINDS:
        return group.lower() == API_GROUP
    spec, fields = body.get("spec"), set(map(to_camel, KINDS[kind].spec.model_fields))
    our_fields = isinstance(spec, dict) and bool(spec) and spec.keys() <= fields
    return our_fields or group in ("", VERSION) or group.startswith("gbac")


def identity_fault(body: Fields) -> str | None:
    """Why the object cannot even be named."""
    if body.get("apiVersion") != API_VERSION:
        return f"apiVersion: write {API_VERSION}"
    if str(body.get("kind")) not in KINDS:
        return f"kind: {'unknown' if 'kind' in body else 'is required'}; {did_you_mean(str(body.get('kind')), KINDS)}"
    metadata = body.get("metadata")
    if not isinstance(metadata, dict) or metadata.get("name") in (None, ""):
        return "metadata.name: is required; add it, or check its spelling and indentation"
    for field in ("name", "namespace"):
        if not isinstance(metadata.get(field), str | None):
            return f"metadata.{field}: must be text; put it in quotes"
    return None


def metadata_faults(metadata: dict[str, Any]) -> list[str]:
    """What the API server would refuse in an object's metadata, each with its field."""
    try:
        _Metadata.model_validate(metadata)
    except ValidationError as error:
        return faults(error)
    return []


def parse_manifest(body: Fields, file: str) -> Resource:
    """The object, also with the faults that the API server finds before the webhook sees it, and the line of each."""
    resource = Resource.parse(body, f"{file}:{body.line}")
    if blanks := blank_fields(body):
        resource = dataclasses.replace(resource, blanks=tuple((blank, line_of(body, blank)) for blank in blanks))
    # The namespace of a cluster-scoped object is dropped unread.
    metadata = body["metadata"] | ({"namespace": ""} if body["kind"] == CONNECTION else {})
    found = list(resource.faults)
    try:
        _Envelope.model_validate(body | {"metadata": metadata})
    except ValidationError as error:
        found = faults(error, model=_Envelope) + found
    if not found:
        return resource
    lines = tuple(line_of(body, fault) for fault in found)
    return dataclasses.replace(resource, spec=None, faults=tuple(found), fault_lines=lines)
