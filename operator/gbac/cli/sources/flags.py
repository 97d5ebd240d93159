"""The flags that name a command's sources, and the reading of those that were named."""

import os
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Self

import typer

from gbac.cli import options
from gbac.cli.options import flag
from gbac.cli.output import Provenance
from gbac.cli.progress import progress
from gbac.cli.sources.files import add_manifests, add_state, moment
from gbac.cli.sources.loaded import KubeContext, Loaded, Reach, declared_entries
from gbac.policy.entries import is_deny
from gbac.resources.declarations import Declarations
from gbac.resources.folders import Place
from gbac.resources.kustomize import Rendered
from gbac.resources.loading import load_connection
from gbac.resources.models import DEFAULT_CONNECTION
from gbac.text import InputError, printable

_FLAGS = {"files": "-f", "kustomize": "-k", "as_user": "--as"}  # those that are not named as their field is


@dataclass(frozen=True)
class Manifests:
    files: options.Files = None
    kustomize: options.Kustomizations = None
    exclude: options.Exclude = None
    at: options.At = None

    @property
    def places(self) -> list[Place]:
        """All that -f and -k name."""
        if self.exclude and not self.files:
            raise InputError("--exclude skips files in the folders of -f; give such a folder, or leave it out")
        return [*(self.files or ()), *map(Rendered, self.kustomize or ())]


@dataclass(frozen=True)
class Sources(Manifests):
    state: options.State = None
    context: options.Context = None
    kubeconfig: options.Kubeconfig = None
    as_user: options.AsUser = None
    as_group: options.AsGroups = None
    connection: Annotated[str | None, flag("NAME", "The ClusterConnection to work with.  [default: default]")] = None
    broker: Annotated[bool, typer.Option("--broker", help="Read the broker of the kube context.")] = False
    connection_file: Annotated[
        Path | None, flag("FILE", "Read the broker with the ClusterConnection and Secrets in this file.")
    ] = None
    operator_namespace: options.OperatorNamespace = "gbac-system"
    superuser: options.Superusers = None

    def load(self) -> Loaded:
        loaded = self.gather()
        for role, problem in loaded.unread.items():
            if any(is_deny(acl) for acl in loaded.declared.policy.acls_of_role(role)):
                unknown = f"{role} has a deny, and its members cannot be read, so any yes could be wrong"
                raise InputError(printable(f"{unknown}: {problem.message}"))
        loaded.warn_of_unread_rules()
        lacking = declared_entries(loaded.declared) - (loaded.present or set()) if loaded.settings else ()
        if absent := [str(entry) for entry in lacking if loaded.was_read(entry)]:
            what = "what is declared but not on the broker"
            loaded.warn(f"the answer includes {what} ({len(absent)} in all), such as: {min(absent)}")
        return loaded

    def gather(self, *, objects: bool = True) -> Loaded:
        """For a command that compares the sources itself. Without `objects`, the context gives only its broker."""
        loaded = self.empty()
        from_context = not (self.places or self.state or self.connection_file)
        uses_context = from_context or (self.broker and not self.connection_file)
        if (self.context or self.kubeconfig) and not uses_context:
            raise InputError("files take the place of the kube context; leave out one or the other")
        if (self.as_user or self.as_group) and not (uses_context or self.connection_file):
            raise InputError(
                "--as and --as-group say who reads the kube context, and files take its place; "
                "to ask about a user of the broker, give --user or --group"
            )
        with progress("Reading the files"):
            if self.places:
                add_manifests(loaded, self.places, self.exclude or ())
            if self.state:
                add_state(loaded, self.state)
        if uses_context or self.connection_file:
            with progress("Reading the cluster"):
                self._add_live(loaded, objects and from_context)
        return loaded

    def empty(self) -> Loaded:
        provenance = Provenance()
        declared = Declarations(self.connection or DEFAULT_CONNECTION, now=moment(self.at, provenance))
        declared.policy.superusers = frozenset(self.superuser or ())
        return Loaded(declared=declared, warnings=provenance.warnings, other_moment=self.at is not None)

    def files_only(self) -> Self:
        """Without the flags that lead to a cluster."""
        return replace(self, connection_file=None, context=None, kubeconfig=None, as_user=None, as_group=None)

    def as_flags(self) -> list[str]:
        """The words that give another command the same sources."""
        words = []
        for field in fields(self):
            name, value = _FLAGS.get(field.name, "--" + field.name.replace("_", "-")), getattr(self, field.name)
            if value is True:
                words.append(name)
            elif value != field.default:
                values = value if isinstance(value, list) else [value]
                for one in values:
                    words += name, str(one)
        return words

    def _add_live(self, loaded: Loaded, objects: bool) -> None:
        # Each import here would slow the start of an offline command.
        import asyncio

        reach: Reach | None
        if self.connection_file:
            reach = load_connection(self.connection_file, loaded.declared.connection_key.name)
        else:
            where = self.kube()
            from gbac.cli.sources import context

            reach = asyncio.run(context.read(loaded, where, objects=objects, broker=self.broker))
        if reach:
            from gbac.cli.sources import broker

            asyncio.run(broker.read(loaded, *reach))

    def kube(self, *, files_would_do: bool = True) -> KubeContext:
        """As with kubectl, a kubeconfig comes before the service account of a pod."""
        named = self.kubeconfig or os.environ.get("KUBECONFIG")
        paths = str(named or Path.home() / ".kube/config")
        acting = self.as_user, tuple(self.as_group or ())
        if any(map(os.path.exists, paths.split(os.pathsep))):
            return KubeContext(paths, self.context, self.operator_namespace, *acting)
        if not (named or self.context) and "KUBERNETES_SERVICE_HOST" in os.environ:
            return KubeContext(None, None, self.operator_namespace, *acting)
        if not files_would_do:
            raise InputError(f"there is no kubeconfig at {printable(paths)}; give a cluster with --kubeconfig FILE")
        instead = "the broker with --connection-file FILE" if self.broker else "manifests with -f PATH"
        raise InputError(
            f"there is no kubeconfig at {printable(paths)}; give {instead}, a listing of ACLs with --state FILE, "
            "or a cluster with --kubeconfig FILE"
        )
