"""`gbac create`: its options, and how it prints its result."""

import json
from typing import Annotated, Any, Literal

import typer
from pydantic import TypeAdapter, ValidationError

from gbac.cli import manifests, options
from gbac.cli.create import clients, rules
from gbac.cli.create.clients import Client, Kind
from gbac.cli.create.grant import Naming, Terms, grant
from gbac.cli.create.lockout import lockout
from gbac.cli.create.rules import Subject
from gbac.cli.create.trial import Result
from gbac.cli.options import flag
from gbac.cli.output import Provenance, emit, note
from gbac.cli.sources.flags import Sources
from gbac.cli.sources.loaded import Loaded
from gbac.policy.entries import GROUP, USER, WILDCARD
from gbac.resources.envelope import metadata_faults
from gbac.resources.rules import Name, PrincipalName
from gbac.resources.schema import faults
from gbac.text import InputError, quoted


def create(
    kind: Annotated[Kind, typer.Argument(metavar="KIND", help="The kind of client, or lockout.")],
    name: Annotated[str, typer.Argument(metavar="NAME", help="The name of the objects.")],
    *,
    user: Annotated[str | None, flag("NAME", "The user that the client logs in as.")] = None,
    group: Annotated[str | None, flag("NAME", "The group, from the token, that this is for.")] = None,
    client: Client,
    terms: Terms,
    reason: Annotated[str | None, flag("TEXT", "Why, such as an incident's number. It becomes an annotation.")] = None,
    namespace: Annotated[
        str | None, flag("NAME", "The namespace for all that it may grant or deny.", "--namespace", "-n")
    ] = None,
    all_connections: Annotated[
        bool, typer.Option("--all-connections", help="Lock out of every ClusterConnection.")
    ] = False,
    sources: Sources,
    output: Annotated[Literal["yaml", "json"], options.FORMAT] = "yaml",
) -> None:
    """Print the manifests for a client or a lockout.

    It changes nothing. Give one of --user, --group and --role. A name that ends in * is a prefix.

    With -f, -k or --context, it tries the manifests against that policy, and exits 1 if something would stop them. A
    lockout reads the current kube context by default.

    \b
    Examples:
      gbac create consumer invoicer --user invoicer --reads orders --consumer-group invoicer
      gbac create producer shop --user shop --writes orders --transactional-id 'shop-*'
      gbac create streams totals --user totals --application-id totals --reads orders --writes sums --exactly-once
      gbac create connect-worker etl --user etl --group-id etl --config-topic c --offset-topic o --status-topic s
      gbac create sink archive --user etl --connector archive --reads orders
      gbac create source stock --user etl --connector stock --writes stock
      gbac create viewer support --group support --topic 'orders.*' --for 4h
      gbac create topic-admin leads --role --topic 'orders.*'
      gbac create lockout leaked-key --user invoicer --reason INC-123
    """
    subject, naming = _subject(user, group, terms), _naming(name, namespace, reason)
    provenance: Provenance
    if kind == "lockout":
        if client.given() or terms != Terms() or not subject:
            raise InputError(
                "a lockout denies everything until you delete it; give only --user or --group, and --reason"
            )
        result, provenance = lockout(sources, naming, subject, all_connections=all_connections)
    else:
        if all_connections:
            raise InputError("--all-connections goes with lockout; for a grant, name one with --connection")
        terms.check()
        needed = clients.rules_for(kind, client)
        provenance = loaded = _named_policy(sources)
        for caution in clients.cautions(kind, client):
            loaded.warn(caution)
        result = grant(loaded, naming, subject, needed, terms)
    _print(result, provenance, output)
    raise typer.Exit(1 if result.obstacles else 0)


def _subject(user: str | None, group: str | None, terms: Terms) -> Subject | None:
    """The user or group that the options name, or None for a Role."""
    if [user is not None, group is not None, terms.role].count(True) != 1:
        raise InputError("say whom this is for, with exactly one of --user NAME, --group NAME and --role")
    if user is None and group is None:
        return None
    subject = Subject("User", user) if user is not None else Subject("Group", group or "")
    option = f"--{subject.kind.lower()}"
    if subject.name == WILDCARD:
        raise InputError(f"{option}: * is not one {subject.kind.lower()}; name one")
    if subject.name.startswith((USER, GROUP)):
        raise InputError(f"{option}: {quoted(subject.name)} would be taken as the whole name; write the name alone")
    _check(option, PrincipalName, subject.name)
    return subject


def _naming(name: str, namespace: str | None, reason: str | None) -> Naming:
    if fault := next(iter(metadata_faults({"name": name, "namespace": namespace or ""})), None):
        field, _, remedy = fault.partition(": ")
        raise InputError(f"{'NAME' if field == 'name' else '--namespace'}: {remedy}")
    if reason is not None:
        _check("--reason", Name, reason.strip())
    return Naming(name, namespace or None, reason)


def _check(option: str, model: Any, value: str) -> None:
    try:
        TypeAdapter(model).validate_python(value)
    except ValidationError as error:
        raise InputError(f"{option}: {faults(error)[0]}") from None


def _named_policy(sources: Sources) -> Loaded:
    """The policy that the options name, or an empty one. Unlike other commands, this has no default source."""
    unnamed = Sources(connection=sources.connection, at=sources.at, superuser=sources.superuser)
    return sources.empty() if sources == unnamed else sources.load()


def _print(result: Result, provenance: Provenance, output: str) -> None:
    if output == "json":
        listing = {"apiVersion": "v1", "kind": "List", "items": [manifest.body for manifest in result.objects]}
        print(json.dumps(listing | {"obstacles": result.obstacles, "waivers": result.waivers} | provenance.as_json()))
    else:
        emit(rules.as_yaml(result.objects))
    for obstacle in result.obstacles:
        note(f"obstacle: {obstacle}")
    for waiver in result.waivers:
        note(
            f"To allow this until it expires, add this waiver to check {quoted(waiver['check'])} of {waiver['object']}:"
        )
        fields = {field: value for field, value in waiver.items() if field not in ("object", "check")}
        note(manifests.as_yaml([{"waivers": [fields]}]).rstrip())
    if result.waivers:
        note("Then apply these manifests as they are. Those of a later run would outlast the waiver.")
