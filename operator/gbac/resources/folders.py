"""Finding Kubernetes objects in files, folders and Kustomizations, among all else that a repository has.

A folder holds many files that are not ours, and some do not parse. Such a file is passed over only if it never mentions
our API group, since it might otherwise hold a deny. A Kustomization in a folder is not rendered, but it is read, to
tell the user when the files differ from what Kustomize would apply.
"""

import fnmatch
import functools
import mmap
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from gbac.documents import line_of, parse_documents
from gbac.resources import kustomize
from gbac.resources.kustomize import Kustomization, Rendered
from gbac.resources.origins import Originals, origin_of
from gbac.resources.other_tools import other_tool_in, refuse_other_tool
from gbac.text import STDIN, InputError, counted, name_of, printable, read_text
from gbac.yaml_reader import Fields, Items

Place = Path | Rendered
_SUFFIXES = (".yaml", ".yml", ".json")
_MOST_ERRORS = 50
_LISTING = re.compile(r'\s*(\{\s*"(matches|filters)"|PRINCIPAL +HOST|FILTERS\n=|(Current )?ACLs for )')


def place_name(place: Place) -> str:
    return name_of(place) if isinstance(place, Path) else printable(str(place))


def emptiness(place: Place, otherwise: str) -> str:
    """The error for a place that has none of the wanted objects."""
    tool = other_tool_in(place) if isinstance(place, Path) and place != STDIN else None
    return tool or f"{place_name(place)}: {otherwise}"


def refusal(errors: list[str]) -> InputError:
    """One error that lists the first of these."""
    lines = errors[:_MOST_ERRORS]
    if len(errors) > _MOST_ERRORS:
        lines.append(f"and {len(errors) - _MOST_ERRORS:,} more; correct these first")
    return InputError("\n".join(lines))


def bodies_in(
    file: Place, wanted: Callable[[Fields], bool] = lambda _: True, *, in_folder: bool = False
) -> Iterator[Fields]:
    """The `wanted` objects of one file or rendering."""
    if isinstance(file, Rendered):
        yield from (body for _, body in _rendered_bodies(file, wanted))
        return
    name, text = name_of(file), read_text(file)
    if not in_folder and _LISTING.match(text):
        raise InputError(f"{name}: this looks like a listing of ACLs, not manifests; give it with --state")
    try:
        yield from _bodies(text, name, wanted)
    except InputError:
        if not in_folder:
            refuse_other_tool(text, name)
        raise


def _rendered_bodies(place: Rendered, wanted: Callable[[Fields], bool]) -> Iterator[tuple[str, Fields]]:
    """Each with the name and the lines of the file that holds it, or else with those of the rendered text."""
    text, root = place.build()

    @functools.cache
    def source(origin: Path) -> tuple[str, Originals]:
        name = name_of(origin if place.folder.is_absolute() else Path(os.path.relpath(origin)))
        try:
            return name, Originals(_bodies(read_text(origin), name, lambda _: True))
        except InputError:  # Kustomize reads some YAML that gbac refuses
            return name, Originals([])

    for body in _bodies(text, place_name(place), wanted):
        if origin := origin_of(body, root):
            name, originals = source(origin)
            originals.lend_lines(body)
            yield name, body
        else:
            yield place_name(place), body


def _bodies(text: str, name: str, wanted: Callable[[Fields], bool]) -> Iterator[Fields]:
    """The `wanted` objects of a text, with each List replaced by its items."""

    def unpacked(value: Any) -> Iterator[Fields]:
        if isinstance(value, Items) and any(isinstance(item, Fields) and wanted(item) for item in value):
            remedy = "put it under items, with kind: List"
            raise InputError(f"{name}:{value.lines[0]}: kubectl refuses a bare list; {remedy}")
        if not isinstance(value, Fields):
            return
        kind = str(value.get("kind"))
        is_list = kind == "List" or (kind.endswith("List") and "items" in value)
        if not is_list:
            if wanted(value):
                yield value
        elif "items" in value and isinstance(value["items"], Items | None):
            for item in value["items"] or ():
                yield from unpacked(item)
        else:
            raise InputError(f"{name}:{line_of(value, 'items')}: items: list the objects here, each after a -")

    for document in parse_documents(text, name):
        yield from unpacked(document)


class Finder:
    """Finds the objects that are `wanted`. A file that names none of their API `groups` is taken to have none."""

    def __init__(
        self,
        wanted: Callable[[Fields], bool],
        groups: Sequence[str],
        exclude: Iterable[str],
        warn: Callable[[str], None],
    ) -> None:
        self.errors: list[str] = []
        self.empty: list[Place] = []
        self._wanted, self._groups, self._warn = wanted, groups, warn
        # The zero bytes are those of UTF-16 and UTF-32.
        self._mention = re.compile("|".join("\0*".join(map(re.escape, group)) for group in groups).encode(), re.I)
        globs = [glob.removeprefix("./").rstrip("/") for glob in exclude]
        self._exclude = {*globs, *(glob.replace("**/", "") for glob in globs)}
        self._has_objects: dict[str, bool] = {}  # by real path, so that a file that is named twice is read once
        self._passed_over: list[str] = []

    def objects(self, places: Iterable[Place]) -> Iterator[tuple[str, Fields]]:
        """The wanted objects, each with the name of its file. It also fills `errors` and `empty`."""
        listed = {place: self.files(place) for place in places}
        given = {real for files, _ in listed.values() for real in files}
        for place, (files, kustomizations) in listed.items():
            incomplete = self._judge(kustomizations, given)
            for real, file in files.items():
                if real not in self._has_objects:
                    yield from self._read(file, real, in_folder=file != place)
            if any(self._has_objects[real] for real in files):
                self._warn_of_first(incomplete, "Kustomization")
            elif incomplete:
                self.errors.append(incomplete[0])
            else:
                self.empty.append(place)
        self._warn_of_first(self._passed_over, "file")

    def _read(self, file: Place, real: str, *, in_folder: bool) -> Iterator[tuple[str, Fields]]:
        name, self._has_objects[real] = place_name(file), False
        try:
            if isinstance(file, Rendered):
                found = _rendered_bodies(file, self._wanted)
            else:
                found = ((name, body) for body in bodies_in(file, self._wanted, in_folder=in_folder))
            for named in found:
                self._has_objects[real] = True
                yield named
        except InputError as error:
            if in_folder and isinstance(file, Path) and not (self._has_objects[real] or self._may_have_objects(file)):
                groups = " or ".join(self._groups)
                self._passed_over.append(f"passed over {name}, which does not parse and never mentions {groups}")
            else:
                self._has_objects[real] = True
                self.errors.append(str(error))

    def _may_have_objects(self, file: Path) -> bool:
        """Whether the file mentions one of the API groups, or cannot be read."""
        try:
            with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
                return bool(self._mention.search(data))
        except OSError:
            return True
        except ValueError:  # it is empty
            return False

    def files(self, place: Place) -> tuple[dict[str, Place], list[Path]]:
        """The manifests by their real paths, and the Kustomizations among them."""
        if isinstance(place, Rendered):
            return {str(Rendered(Path(os.path.realpath(place.folder)))): place}, []
        if place == STDIN or not os.path.isdir(place):  # noqa: PTH112 (Path raises on a long name)
            return {os.path.realpath(place): place}, [place] if place.name in kustomize.FILE_NAMES else []

        def refuse(error: OSError) -> None:
            raise InputError(f"{printable(error.filename)}: cannot be listed ({error.strerror}); check its permissions")

        files = []
        for parent, folders, names in os.walk(place, onerror=refuse):
            folders[:] = sorted(name for name in folders if self._included(Path(parent, name), place))
            for link in filter(Path.is_symlink, (Path(parent, name) for name in folders)):
                self._warn(f"skipped {name_of(link)}, which is a link to a folder; give it with -f, or --exclude it")
            names = [name for name in names if name.lower().endswith(_SUFFIXES) or name in kustomize.FILE_NAMES]
            files += [path for name in names if self._included(path := Path(parent, name), place)]
        files.sort(key=lambda file: file.parts)
        return {os.path.realpath(it): it for it in files}, [it for it in files if it.name in kustomize.FILE_NAMES]

    def _included(self, path: Path, top: Path) -> bool:
        """Whether a file or folder under `top` is neither hidden nor excluded."""
        if path.name.startswith("."):
            return False
        if not self._exclude:
            return True
        spellings = path.name, path.relative_to(top).as_posix(), path.as_posix()
        return not any(fnmatch.filter(spellings, glob) for glob in self._exclude)

    def _judge(self, files: list[Path], given: set[str]) -> list[str]:
        """Refuse or warn of Kustomizations that act on our objects. Returns what to say of those that add others."""
        refused: list[str] = []
        renaming: list[str] = []
        incomplete = []
        outermost: dict[str, Path] = {}  # rendering only an inner one would leave out the checks around it
        for file in sorted(files, key=lambda file: len(file.parts)):
            whole = outermost.get(os.path.realpath(file.parent), file.parent)
            name, remedy = name_of(file), f"use -k {name_of(whole)} to read what Kustomize makes of them"
            seen: set[str] = set()
            beside = (path for path in file.parent.iterdir() if os.path.realpath(path) in given)
            try:
                one = Kustomization(file)
                included = list(one.manifests(seen))
            except InputError as error:
                if any(map(self._may_have_objects, beside)):
                    refused.append(str(error))
                continue
            outermost |= {real: whole for real in seen if real not in outermost}
            if (effects := one.renames + one.changes) and any(map(self._may_have_objects, [*included, *beside])):
                said = f"{name}: this Kustomization {' and '.join(effects)}, so the files differ from what is applied"
                if one.changes:
                    refused.append(f"{said}; {remedy}")
                else:
                    renaming.append(f"{said}; {remedy}")
            outside = (path for path in included if os.path.realpath(path) not in given)
            if other := next(filter(self._may_have_objects, outside), None):
                missing = printable(os.path.normpath(other))
                incomplete.append(
                    f"{name}: this Kustomization includes files that were not read, such as {missing}; {remedy}"
                )
        if refused:
            raise refusal(refused)
        self._warn_of_first(renaming, "Kustomization")
        return incomplete

    def _warn_of_first(self, warnings: list[str], noun: str) -> None:
        if len(warnings) == 1:
            self._warn(warnings[0])
        elif warnings:
            self._warn(f"{warnings[0]} (likewise {counted(len(warnings) - 1, f'more {noun}')})")
