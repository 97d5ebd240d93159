"""From an object that Kustomize rendered back to the file and the lines that declare it."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from gbac.documents import parse_documents
from gbac.yaml_reader import Fields, Items

_ORIGIN = "config.kubernetes.io/origin"


def origin_of(rendered: Fields, root: Path) -> Path | None:
    """The local file that Kustomize says an object came from. `root` is the real path of what it built."""
    note = _mapping(_metadata(rendered), "annotations").get(_ORIGIN)
    origin = next(parse_documents(note, _ORIGIN), None) if isinstance(note, str) else None
    if not isinstance(origin, dict) or "repo" in origin or "path" not in origin:
        return None
    return Path(os.path.normpath(root / str(origin["path"])))


class Originals:
    """The objects of one file, as they were written."""

    def __init__(self, bodies: Iterable[Fields]) -> None:
        self._by_name: dict[str, list[Fields]] = {}
        for body in bodies:
            self._by_name.setdefault(_name(body), []).append(body)
        self._lengths = {len(name) for name in self._by_name}

    def lend_lines(self, rendered: Fields) -> None:
        """Give a rendered object the lines of its original, or line 1 if that cannot be told."""
        name = _name(rendered)
        # Kustomize may have put a prefix and a suffix around the name.
        parts = {name[start : start + length] for length in self._lengths for start in range(len(name))}
        named = (body for part in sorted(parts) for body in self._by_name.get(part, ()))
        candidates = [body for body in named if body.get("kind") == rendered.get("kind")]
        original = max(candidates, key=lambda candidate: _likeness(candidate, rendered), default=None)
        _copy_lines(rendered, original, 1)


def _likeness(original: Fields, rendered: Fields) -> tuple[int, int, bool]:
    """A patch may have changed the spec, so this counts the fields that are still the same."""
    spec = _mapping(rendered, "spec")
    kept = sum(spec.get(field) == value for field, value in _mapping(original, "spec").items())
    same_namespace = _metadata(original).get("namespace") == _metadata(rendered).get("namespace")
    return kept, len(_name(original)), same_namespace


def _name(body: Fields) -> str:
    return str(_metadata(body).get("name"))


def _metadata(body: Fields) -> dict[str, Any]:
    return _mapping(body, "metadata")


def _mapping(fields: dict[str, Any], key: str) -> dict[str, Any]:
    value = fields.get(key)
    return value if isinstance(value, dict) else {}


def _copy_lines(value: Any, original: Any, line: int) -> None:
    """What the original lacks, because a patch added it, gets the `line` of what holds it."""
    if isinstance(value, Fields):
        known = original if isinstance(original, Fields) else None
        value.line = known.line if known else line
        for key, held in value.items():
            value.lines[key] = known.lines.get(key, value.line) if known else line
            _copy_lines(held, known.get(key) if known else None, value.lines[key])
    elif isinstance(value, Items):
        for index, item in enumerate(value):
            place = _place_in(original, item, index) if isinstance(original, Items) else None
            value.lines[index] = line if place is None else original.lines[place]
            _copy_lines(item, None if place is None else original[place], value.lines[index])


def _place_in(original: Items, item: Any, index: int) -> int | None:
    if original[index : index + 1] == [item]:
        return index
    return original.index(item) if item in original else None
