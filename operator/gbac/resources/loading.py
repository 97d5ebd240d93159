"""Reading our manifests."""

import base64
from collections.abc import Callable, Iterable
from pathlib import Path

from gbac.documents import line_of
from gbac.resources.connection import ClusterConnection
from gbac.resources.envelope import identity_fault, is_ours, parse_manifest
from gbac.resources.folders import Finder, Place, bodies_in, emptiness, place_name, refusal
from gbac.resources.objects import API_GROUP, API_VERSION, CONNECTION, Key, Resource
from gbac.text import InputError, name_of, quoted
from gbac.yaml_reader import Fields


def load_manifests(
    paths: Iterable[Place],
    *,
    keep_invalid: bool = False,
    may_be_empty: bool = False,
    exclude: Iterable[str] = (),
    warn: Callable[[str], None] = lambda _: None,
) -> list[Resource]:
    """Every gbac.dev object in these files, folders and Kustomizations. Other kinds are skipped."""
    resources: dict[Key, Resource] = {}
    finder = Finder(is_ours, [API_GROUP], exclude, warn)
    errors = finder.errors
    for file, body in finder.objects(paths):
        if fault := identity_fault(body):
            errors.append(f"{file}:{line_of(body, fault)}: {fault}")
            continue
        resource = parse_manifest(body, file)
        if not keep_invalid:
            errors += _faults_of(resource, file)
        if (first := resources.setdefault(resource.key, resource)) is not resource:
            remedy = "rename or remove one. If Kustomize patches or renames them, use -k DIR"
            if resource.location == first.location:
                remedy = "two Kustomizations include this file, so give one at a time"
            errors.append(f"{resource.location}: repeats {first.source}; {remedy}")
    for place in finder.empty:
        if may_be_empty:
            warn(f"{place_name(place)} has no {API_VERSION} object, so it counts as an empty policy")
        else:
            errors.append(emptiness(place, f"has no {API_VERSION} object; check the path and each apiVersion"))
    if errors:
        raise refusal(errors)
    return list(resources.values())


def files_at(path: Path) -> list[Path]:
    """The files that `load_manifests` would read for this file or folder."""
    files, _ = Finder(is_ours, [API_GROUP], (), lambda _: None).files(path)
    return [file for file in files.values() if isinstance(file, Path)]


def _faults_of(resource: Resource, file: str) -> list[str]:
    located = zip(resource.fault_lines, resource.faults, strict=True)
    return [f"{file}:{line}: {resource.key}: {fault}" for line, fault in located]


def load_connection(path: Path, name: str) -> tuple[Resource, dict[str, dict[str, bytes]]]:
    """One ClusterConnection and the contents of the Secrets that it names, from one file."""
    file, bodies = name_of(path), list(bodies_in(path, lambda body: "kind" in body))

    def find(kind: str, name: str) -> Fields:
        named = (body for body in bodies if isinstance(body.get("metadata"), dict))
        found = [body for body in named if (body.get("kind"), body["metadata"].get("name")) == (kind, name)]
        if not found:
            choice = ", or choose another with --connection" if kind == CONNECTION else ""
            raise InputError(f"{file}: has no {kind} named {quoted(name)}; add it{choice}")
        if len(found) > 1:
            raise InputError(f"{file}:{found[1].line}: repeats the {kind} of line {found[0].line}; remove one")
        return found[0]

    body = find(CONNECTION, name)
    if fault := identity_fault(body):
        raise InputError(f"{file}:{line_of(body, fault)}: {fault}")
    connection = parse_manifest(body, file)
    if not isinstance(connection.spec, ClusterConnection):
        raise refusal(_faults_of(connection, file))
    return connection, {secret: _contents(find("Secret", secret), file) for secret in connection.spec.secret_names}


def _contents(secret: Fields, file: str) -> dict[str, bytes]:
    try:
        data = {
            key: base64.b64decode("".join(text.split()), validate=True)
            for key, text in (secret.get("data") or {}).items()
        }
        return data | {key: text.encode() for key, text in (secret.get("stringData") or {}).items()}
    except (AttributeError, TypeError, ValueError):
        remedy = "each value of this Secret must be base64 under data, or quoted text under stringData"
        raise InputError(f"{file}:{secret.line}: {remedy}") from None
