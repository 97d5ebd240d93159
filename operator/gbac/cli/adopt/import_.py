"""`gbac import`: existing ACLs and roles as manifests."""

import itertools
import json
import os
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Literal

import typer

from gbac.cli import manifests, options
from gbac.cli.options import flag
from gbac.cli.output import emit, note, warn
from gbac.cli.progress import progress
from gbac.cli.shapes import entry_json
from gbac.cli.sources.flags import Sources
from gbac.cli.sources.loaded import Loaded
from gbac.policy.entries import GROUP, ROLE, USER, Acl, Entry
from gbac.resources.folders import place_name
from gbac.text import STDIN, InputError, counted, listed, name_of

_FOLDERS = {"Group": "groups", "User": "users", "RedpandaRole": "roles"}


@dataclass(frozen=True)
class _Origin(Sources):
    files: Annotated[
        list[Path] | None,
        flag(
            "PATH",
            "Manifests of the Redpanda operator or Strimzi. Beside another source, your gbac manifests, whose ACLs "
            "are left out. Repeatable.",
            "--filename",
            "-f",
        ),
    ] = None
    # Nothing is decided.
    superuser: None = field(default=None, init=False)
    at: None = field(default=None, init=False)

    @property
    def live(self) -> bool:
        return bool(self.broker or self.connection_file or self.context or self.kubeconfig or self.as_user)


def import_(
    sources: _Origin,
    users: Annotated[bool, typer.Option("--users", help="Import the ACLs of users too, as UserACLs.")] = False,
    everything: Annotated[bool, typer.Option("--all", help="Import what the operator already manages too.")] = False,
    principal: Annotated[
        list[str] | None,
        flag("KIND:NAME", "Only this Group:NAME, User:NAME or RedpandaRole:NAME; a last * is any ending. Repeatable."),
    ] = None,
    prefix: Annotated[list[str] | None, flag("TEXT", "Only resources whose names begin so. Repeatable.")] = None,
    namespace: Annotated[str | None, flag("NAME", "The objects' namespace.", "--namespace", "-n")] = None,
    cluster: Annotated[str | None, flag("NAME", "With -f: which cluster's to take, if they name several.")] = None,
    out: Annotated[Path | None, flag("FOLDER", "Write a file for each group, user and role into this folder.")] = None,
    force: Annotated[bool, typer.Option("--force", help="With --out: replace files that exist.")] = False,
    output: Annotated[Literal["yaml", "json"], options.FORMAT] = "yaml",
) -> None:
    """Turn existing ACLs and roles into manifests.

    It reads the context's broker, or one of --connection-file, --state and -f. It leaves out what the operator already
    manages. It lists what no manifest can express, and exits 1 if that is everything.

    \b
    Examples:
      gbac import --users --out policy/
      gbac import --state acls.json --principal 'Group:data-*' > data.yaml
    """
    from gbac.cli.adopt import managed, operators
    from gbac.cli.adopt.adoption import LABEL, Adoption

    if namespace is not None and not LABEL.fullmatch(namespace):
        raise InputError("--namespace: write up to 63 lower-case letters, digits and -")
    out = None if out == STDIN else out
    if force and not out:
        raise InputError("--force replaces files; give their folder with --out FOLDER")
    for word in principal or ():
        if not word.startswith((GROUP, ROLE, USER)):
            raise InputError(f"--principal: write one of {listed(kind + word for kind in (GROUP, USER, ROLE))}")
    if sources.state and sources.live:
        raise InputError("import from one source at a time: the broker or --state")

    ours, namespaces = managed.Managed(), {}
    if sources.places and not (sources.state or sources.live):
        loaded = sources.empty()
        loaded.sources += map(place_name, sources.places)
        with progress("Reading the files"):
            namespaces = operators.read(loaded, sources.places, sources.exclude or (), cluster)
    elif cluster:
        raise InputError("--cluster chooses among another operator's manifests; give only those, with -f PATH")
    else:
        loaded = _read_broker(sources)
        if not everything:
            ours = managed.find(sources, loaded)
    present = loaded.present or set()
    chosen = _choose(present, principal or [], prefix or [])
    if not chosen:
        why = "nothing matches the filters; check their spelling" if present else "there is no ACL or role to import"
        raise InputError(f"{loaded.source_list}: {why}")

    adoption = Adoption(loaded.declared, prefix or [], ours, users=users)
    files, unmanaged = {}, 0
    with progress("Making manifests", sorted(chosen)) as names:
        for name in names:
            entries = [entry for entry in chosen[name] if entry not in ours.entries]
            unmanaged += len(entries)
            if entries and (bodies := adoption.objects(name, entries, namespace or namespaces.get(name))):
                files[Path(_FOLDERS[name.partition(":")[0]], f"{bodies[0]['metadata']['name']}.yaml")] = bodies
    if out:
        _write({out / path: bodies for path, bodies in files.items()}, force)

    objects = [body for bodies in files.values() for body in bodies]
    taken = sum(map(len, chosen.values()))
    filtered_out, already_managed = len(present) - taken, taken - unmanaged
    left_out = sorted(adoption.left_out.items(), key=lambda item: (item[1], str(item[0])))
    if output == "json":
        listing = {"apiVersion": "v1", "kind": "List", "items": objects, "filteredOut": filtered_out}
        reasons = [entry_json(entry) | {"reason": why} for entry, why in left_out]
        print(json.dumps(listing | {"alreadyManaged": already_managed, "leftOut": reasons} | loaded.as_json()))
    elif not out:
        with progress("Writing manifests", files.values()) as each:
            text = "---\n".join(map(manifests.as_yaml, each))
        emit(text)
    for why, alike in itertools.groupby(left_out, key=lambda item: item[1]):
        warn(f"left out: {why}" + "".join(f"\n  {entry}" for entry, _ in alike))
    already = f", {already_managed} already managed (--all imports those too)" if already_managed else ""
    note(
        f"Imported {unmanaged - len(left_out)} of the ACLs, roles and members in {loaded.source_list} as "
        f"{counted(len(objects), 'object')}; {len(left_out)} left out, {filtered_out} filtered out{already}."
    )
    raise typer.Exit(0 if objects or already_managed else 1)


def _read_broker(sources: _Origin) -> Loaded:
    """Read the broker, or a listing of it. Any manifests only say what is already managed."""
    loaded = replace(sources, broker=not sources.state).gather(objects=False)
    del loaded.sources[: len(sources.places)]
    return loaded


def _choose(entries: Collection[Entry], principals: list[str], prefixes: list[str]) -> dict[str, list[Entry]]:
    """The entries of each principal that the filters take. A role that is taken comes with all of its members."""
    stems = tuple(word[:-1] for word in principals if word.endswith("*"))
    chosen: defaultdict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        name = entry.principal if isinstance(entry, Acl) else entry.role
        wanted = not principals or name in principals or name.startswith(stems)
        if wanted and not (prefixes and isinstance(entry, Acl) and not entry.name.startswith(tuple(prefixes))):
            chosen[name].append(entry)
    return {name: own for name, own in chosen.items() if not prefixes or any(isinstance(it, Acl) for it in own)}


def _write(files: dict[Path, list[manifests.Body]], force: bool) -> None:
    if existing := [path for path in files if not force and os.path.lexists(path)]:
        count = counted(len(existing), "file")
        raise InputError(f"{name_of(existing[0])}: exists; choose another folder, or pass --force to replace {count}")
    with progress("Writing manifests", files) as paths:
        for path in paths:
            emit(manifests.as_yaml(files[path]), path)
