"""Rendering a Kustomization, and telling what it would do to manifests that are read without it."""

import contextlib
import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from gbac.documents import parse_documents
from gbac.text import InputError, name_of, printable, read_text

FILE_NAMES = ("kustomization.yaml", "kustomization.yml", "Kustomization")
RENDERED = " (rendered)"
_RENAMES = {"namespace": "sets the namespace", "namePrefix": "sets a name prefix", "nameSuffix": "sets a name suffix"}
_CHANGES = ("patches", "patchesStrategicMerge", "patchesJson6902", "components", "replacements", "transformers", "vars")
_PROGRAMS = {"kustomize": "build", "kubectl": "kustomize"}


class Rendered(NamedTuple):
    """What Kustomize makes of a folder."""

    folder: Path

    def __str__(self) -> str:
        return f"{self.folder}{RENDERED}"

    def text(self) -> str:
        """What Kustomize prints for the folder."""
        return _build(self._real_folder(), printable(str(self.folder)))

    def build(self) -> tuple[str, Path]:
        """The text with each object's origin, and the folder from which those origins are counted."""
        name, real = printable(str(self.folder)), self._real_folder()
        # Only a Kustomization can ask for origins, so one of ours includes the user's.
        with contextlib.suppress(InputError, OSError), tempfile.TemporaryDirectory() as scratch:
            outer = Path(os.path.realpath(scratch))
            fields = {"resources": [os.path.relpath(real, outer)], "buildMetadata": ["originAnnotations"]}
            (outer / FILE_NAMES[0]).write_text(json.dumps(fields, ensure_ascii=False), "utf-8")
            return _build(outer, name), outer
        # An old Kustomize records no origins, a Component cannot be included so, and a fault is clearer without ours.
        return self.text(), real

    def _real_folder(self) -> Path:
        if not file_in(self.folder):
            name = printable(str(self.folder))
            raise InputError(f"{name}: -k takes a folder with a kustomization.yaml; for plain manifests, use -f")
        return Path(os.path.realpath(self.folder))


def _build(folder: Path, name: str) -> str:
    """Run Kustomize. The `folder` is absolute, so that it cannot be taken for a flag or a URL."""
    if not (program := next(filter(shutil.which, _PROGRAMS), None)):
        raise InputError(f"{name}: -k needs kustomize or kubectl, and neither is on the PATH; install one")
    command = [program, _PROGRAMS[program], str(folder)]
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    except OSError as error:
        raise InputError(f"{name}: {program} cannot be run ({error.strerror}); install it again") from None
    if done.returncode:
        said = printable(" ".join(done.stderr.decode(errors="replace").split())[-2000:])
        raise InputError(f"{name}: {program} could not render this folder: {said}")
    return done.stdout.decode(errors="replace")


def file_in(folder: Path) -> Path | None:
    """The folder's Kustomization, if it has one."""
    return next((folder / name for name in FILE_NAMES if os.path.isfile(folder / name)), None)  # noqa: PTH113


class Kustomization:
    """One Kustomization's file. `renames` and `changes` say, in words, what it does to the objects that it includes."""

    def __init__(self, file: Path) -> None:
        self.file = file
        body = next(filter(None, parse_documents(read_text(file), name_of(file))), None)
        # Kustomize ignores the case of a field's name.
        self._fields: dict[str, Any] = {key.lower(): body[key] for key in body} if isinstance(body, dict) else {}
        self.renames = [effect for field, effect in _RENAMES.items() if self._fields.get(field.lower())]
        self.changes = [f"has {field}" for field in _CHANGES if self._fields.get(field.lower())]
        annotations = self._fields.get("commonannotations")
        if isinstance(annotations, dict) and any(key.startswith("gbac.dev/") for key in annotations):
            self.changes.append("sets an annotation of gbac.dev")

    def manifests(self, seen: set[str]) -> Iterator[Path]:
        """The local files that it includes, through other Kustomizations too. Each real path is added to `seen`."""
        lists = (self._fields.get(field) for field in ("resources", "bases", "components"))
        included = [item for items in lists if isinstance(items, list) for item in items]
        for item in included:
            path = self.file.parent / str(item).replace("\0", "")
            if (real := os.path.realpath(path)) not in seen:
                seen.add(real)
                if inner := file_in(path):
                    yield from Kustomization(inner).manifests(seen)
                elif os.path.isfile(path):  # noqa: PTH113 (Path raises on a long name)
                    yield path
