"""The objects that deny one group or user everything, and what they cannot stop."""

import dataclasses
from collections.abc import Iterator

from gbac.cli.create import placement, rules, trial
from gbac.cli.create.grant import Naming
from gbac.cli.create.rules import Rule, Subject
from gbac.cli.create.trial import Result
from gbac.cli.output import Provenance
from gbac.cli.sources.flags import Sources
from gbac.cli.sources.loaded import Loaded
from gbac.policy.analysis import Scope
from gbac.policy.entries import FIXED_NAMES, OPERATIONS, REGISTRY_TYPES, WILDCARD, Acl, Member
from gbac.resources.declarations import Declarations
from gbac.resources.folders import place_name
from gbac.resources.loading import load_manifests
from gbac.resources.lockouts import LOCKOUT
from gbac.resources.models import DEFAULT_CONNECTION
from gbac.resources.names import nearest
from gbac.text import InputError, listed, quoted


def lockout(sources: Sources, naming: Naming, subject: Subject, *, all_connections: bool) -> tuple[Result, Provenance]:
    result, provenance = Result(), Provenance()
    policies = _every_policy(sources) if all_connections else [_one_policy(sources)]
    for loaded in policies:
        connection = loaded.declared.connection_key.name
        name = naming.name
        if all_connections and connection != DEFAULT_CONNECTION:
            name += f"-{connection}"
        _lock_out(result, loaded, Naming(name, naming.namespace, naming.reason or naming.name), subject)
        provenance.warnings += loaded.warnings
        provenance.sources += [source for source in loaded.sources if source not in provenance.sources]
    return result, provenance


def _lock_out(result: Result, loaded: Loaded, naming: Naming, subject: Subject) -> None:
    declared = loaded.declared
    has_registry = declared.connection and declared.abilities.registry
    denies = [
        Rule(Scope(kind, "literal", FIXED_NAMES.get(kind, WILDCARD)), ("All",), permission="deny")
        for kind in OPERATIONS
        if has_registry or kind not in REGISTRY_TYPES
    ]
    namespace = naming.namespace
    if declared.tenancy and not namespace:
        namespace = placement.namespace_for(declared, subject.principal, [rule.names for rule in denies])
        if not namespace:
            remedy = f"add one to spec.tenants of {declared.connection_key}"
            result.obstacles.append(f"a lockout needs an unrestricted namespace, and there is none; {remedy}")
            return
    _require_free_name(declared, namespace, naming.name, subject)
    if meant := _likely_meant(declared, subject):
        loaded.warn(f"no rule names {subject.kind.lower()} {quoted(subject.name)}; did you mean {meant}?")
    metadata = naming.metadata(namespace, LOCKOUT)
    trial.add(result, loaded, rules.of_subject(subject, metadata, declared.connection_key.name, denies))
    result.obstacles += _why_it_fails(declared, subject)
    for caution in _cautions(declared, subject):
        loaded.warn(caution)


def _require_free_name(declared: Declarations, namespace: str | None, name: str, subject: Subject) -> None:
    """Refuse to replace any object but this same lockout, since deleting the lockout would not bring that one back.

    An object that names no namespace goes to whichever one kubectl is set to.
    """
    for key, old in declared.resources.items():
        if (key.kind, key.name) == (f"{subject.kind}ACL", name) and namespace in (None, key.namespace):
            is_same = old.lockout is not None and {acl.principal for acl in old.acls} == {subject.principal}
            if not is_same:
                raise InputError(f"this lockout could replace {old.source}; give another NAME")


def _likely_meant(declared: Declarations, subject: Subject) -> str | None:
    """The option for a similar user or group that the policy names, if it does not name this one."""
    named = {entry.principal for entry, _ in declared.policy.entries() if isinstance(entry, Acl | Member)}
    if subject.principal in named:
        return None
    options = {}
    for principal in sorted(named):
        kind, _, name = principal.partition(":")
        if kind in ("User", "Group"):
            options[name] = f"--{kind.lower()} {quoted(name)}"
    close = nearest(subject.name, options)
    return options[close] if close else None


def _superusers(declared: Declarations) -> frozenset[str]:
    kafka = declared.connection and declared.connection.kafka
    return declared.policy.superusers | (kafka.superuser_names if kafka else frozenset())


def _why_it_fails(declared: Declarations, subject: Subject) -> Iterator[str]:
    key = declared.connection_key
    if subject.kind == "User" and subject.name in _superusers(declared):
        remedy = "take it out of the broker's superusers, or revoke its credentials"
        yield f"user {quoted(subject.name)} is a superuser of {key}, and no deny stops one; {remedy}"
    if declared.connection and declared.connection.mode == "Observe":
        yield f"{key} only observes, so the operator will not write these denies; set its mode to Apply"
    if "topic" in declared.policy.unenforced:
        yield f"the broker of {key} has authorization switched off, so no deny stops anyone; switch it on"


def _cautions(declared: Declarations, subject: Subject) -> Iterator[str]:
    key, connection, superusers = declared.connection_key, declared.connection, _superusers(declared)
    if not connection:
        remedy = "to deny that too, name a policy that has the connection, with --context or -f"
        effect = "this denies Kafka's four types of resource, and Schema Registry stays open"
        yield f"it is not known what {key} can hold, so {effect}; {remedy}"
    elif connection.redpanda and not connection.abilities.registry:
        yield f"{key} has no schemaRegistryUrl, so Schema Registry stays open if the cluster has one"
    elif connection.open_by_default:
        effect = "a deny on every name closes every resource to all who have no allow for it"
        yield f"{key} lets anyone use a resource that no ACL matches, so {effect}"
    if subject.kind == "Group" and connection and connection.kafka:
        yield f"{key} is an Apache Kafka, which enforces a group's denies only with a group-aware authorizer"
    if not superusers:
        yield f"no deny stops a superuser, and those of {key} are not known; look in the broker's settings"
    elif subject.kind == "Group":
        yield f"no deny stops a superuser, even one in this group; those of {key} are {listed(sorted(superusers))}"


def _one_policy(sources: Sources) -> Loaded:
    """The policy that the options name, or else that of the current kube context.

    A context that nobody named may be out of reach. That must not keep a lockout from being written.
    """
    if sources.places or sources.state or sources.connection_file:
        return sources.gather()
    try:
        names = _connections_in_context(sources)
    except InputError as error:
        if sources.context or sources.kubeconfig or sources.broker:
            raise
        loaded = sources.empty()
        loaded.warn(f"no policy was read: {error}")
        return loaded
    loaded = sources.gather()
    if others := [name for name in names if name != loaded.declared.connection_key.name]:
        loaded.warn(f"this leaves the other connections open ({listed(others)}); add --all-connections")
    return loaded


def _every_policy(sources: Sources) -> list[Loaded]:
    """The policy of each connection, for --all-connections."""
    if sources.connection or sources.state or sources.connection_file or (sources.places and sources.broker):
        raise InputError("--all-connections takes the connections from the kube context, or from -f and -k alone")
    if not sources.places:
        names = _connections_in_context(sources) or [DEFAULT_CONNECTION]
        return [dataclasses.replace(sources, connection=name).gather() for name in names]
    read = Provenance(list(map(place_name, sources.places)))
    resources = load_manifests(sources.places, exclude=sources.exclude or (), warn=read.warn)
    policies = []
    for name in sorted({resource.connection for resource in resources}):
        loaded = dataclasses.replace(sources, connection=name).empty()
        loaded.declare([resource for resource in resources if resource.connection == name], lenient=True)
        loaded.sources += read.sources
        policies.append(loaded)
    policies[0].warnings += read.warnings
    return policies


def _connections_in_context(sources: Sources) -> list[str]:
    where = sources.kube()
    # These imports would slow the start of an offline command.
    import asyncio

    from gbac.cli.sources import context

    return asyncio.run(context.connection_names(where))
