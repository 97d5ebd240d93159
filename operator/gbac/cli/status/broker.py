"""What only the broker shows: its settings, rules that match no topic, and Ready objects whose ACLs are gone."""

import bisect
from collections.abc import Callable, Iterator, Sequence

from gbac.brokers.base import BrokerError, Listing, Settings
from gbac.brokers.connect import open_broker
from gbac.cli.sources.loaded import Loaded, connection_first
from gbac.cli.status.health import Health
from gbac.cli.status.installation import why_unread
from gbac.cli.status.objects import Listed
from gbac.controller.kube.client import Kube, KubeError
from gbac.policy.entries import FIXED_NAMES, GROUP, WILDCARD, Acl, PatternType, describe_resource
from gbac.policy.evaluator import Identity, Policy, Request
from gbac.resources.connection import ClusterConnection
from gbac.resources.declarations import Declarations
from gbac.resources.names import nearest
from gbac.resources.objects import Key
from gbac.text import counted, quoted

_MOST_HINTS = 100  # each looks at every topic


async def check_broker(kube: Kube, health: Health, connection: Listed, objects: Sequence[Listed]) -> None:
    """Read one connection's broker, and compare it with that connection's `objects`."""
    spec, about = connection.resource.spec, f"the broker of {connection.key}"
    if not isinstance(spec, ClusterConnection):
        health.not_checked(about, "the connection is invalid; correct it first")
        return
    try:
        broker = await open_broker(spec, await kube.secrets(spec.secret_names))
        try:
            listing, settings, topics = await broker.list(), await broker.inspect(), await broker.topics()
        finally:
            await broker.close()
    except KubeError as error:
        health.not_checked(about, why_unread(error, f"get secrets in {kube.namespace}"))
        return
    except BrokerError as error:
        health.not_checked(about, f"it cannot be read from here: {error}")
        return
    health.ok(f"{about} answers, and shows {counted(len(topics), 'topic')}")
    for name, problem in listing.unread.items():
        health.not_checked(f"{name} on {about}", problem.message)
    _report_settings(health, connection, settings)
    has_groups = any(isinstance(entry, Acl) and entry.principal.startswith(GROUP) for entry in listing.entries)
    if spec.kafka and has_groups and not (settings.authorizer or settings.unread):
        why = "the connection's user is not shown authorizer.class.name; allow it DescribeConfigs on the cluster"
        health.not_checked(f"whether {about} ignores Group: ACLs", why)

    declared = Declarations(connection.key.name)
    staying = [one for one in objects if not one.deleting]
    for resource in connection_first(one.resource for one in (connection, *staying)):
        declared.put(resource.key, resource)
    loaded = Loaded(declared=declared, present=listing.entries, unread=listing.unread)
    _report_missing(health, loaded, [one.key for one in staying if one.ready])

    login = broker.login
    user: Identity | None = None
    if isinstance(login, str):
        user = Identity(login)
    elif login:
        user = (settings.oidc or spec.oidc).identity(login)
    _report_unmatched(health, declared, sorted(topics), _visibility(user, spec, listing, settings))


def _report_settings(health: Health, connection: Listed, settings: Settings) -> None:
    """Warn of the settings, where the connection's status does not already."""
    if settings.unread:
        health.not_checked(f"the settings on the broker of {connection.key}", settings.unread.message)
    reported = {notice["reason"] for notice in connection.status.get("notices", ())}
    for warning in settings.warnings:
        if warning.reason not in reported:
            health.warning(warning.reason, connection.key, warning.message)


def _report_missing(health: Health, loaded: Loaded, ready: list[Key]) -> None:
    for key in ready:
        absent = loaded.declared.on_broker(key) - (loaded.present or set())
        if missing := sorted(str(entry) for entry in absent if loaded.was_read(entry)):
            remedy = "a leader restores it at the next resync; find out who removed it"
            health.problem("MissingOnBroker", key, f"it says Ready, but the broker lacks {missing[0]}; {remedy}")


def _visibility(
    user: Identity | None, spec: ClusterConnection, listing: Listing, settings: Settings
) -> Callable[[str], bool]:
    """Whether the broker would list a topic of some name. It silently leaves out those that a user may not describe."""
    if user is None:
        return lambda _: True
    policy = Policy((entry, "") for entry in listing.entries)
    policy.superusers, policy.unenforced = frozenset(settings.superusers or ()), settings.unenforced
    hosts = {"", *(entry.host for entry in listing.entries if isinstance(entry, Acl) and entry.host != WILDCARD)}
    on_cluster = (Request(user, "Describe", "cluster", FIXED_NAMES["cluster"], host) for host in hosts)
    # On Kafka the default may have let it in, or an ACL of the name to which the broker maps its certificate.
    explained = spec.kafka and (spec.open_by_default or not spec.kafka.sasl)
    if not explained and not any(policy.decide(request).allowed for request in on_cluster):
        return lambda _: True  # it has read the ACLs though none lets it, so it is a superuser
    return lambda name: policy.decide(Request(user, "Describe", "topic", name)).allowed


def _report_unmatched(
    health: Health, declared: Declarations, topics: list[str], is_visible: Callable[[str], bool]
) -> None:
    """Warn of each rule that matches no topic, unless the broker may be hiding one. `topics` are sorted."""
    hints: dict[tuple[PatternType, str], str] = {}
    hidden = 0
    for key, pattern, name in _topic_rules(declared):
        at = bisect.bisect_left(topics, name)
        first = topics[at] if at < len(topics) else ""
        if first == name or (pattern == "prefixed" and first.startswith(name)):
            continue
        if not is_visible(name):
            hidden += 1
            continue
        if (pattern, name) not in hints and len(hints) < _MOST_HINTS:
            hints[pattern, name] = _hint(pattern, name, topics)
        remedy = hints.get((pattern, name)) or "correct the name or remove the rule, unless the topic is yet to be made"
        unmatched = describe_resource("topic", name, pattern)
        health.warning("NoSuchTopic", key, f"its rule on {unmatched} matches no topic; {remedy}")
    if hidden:
        why = "the connection's user may not describe those topics; allow it Describe on every topic"
        if declared.connection and declared.connection.kafka:
            why += ", or name it in kafka.superusers if it is one"
        health.not_checked(f"the topics of {counted(hidden, 'rule')} on {declared.connection_key}", why)


def _topic_rules(declared: Declarations) -> Iterator[tuple[Key, PatternType, str]]:
    for key, compiled in sorted(declared.compiled.items()):
        acls = (entry for entry in compiled.entries if isinstance(entry, Acl) and entry.resource_type == "topic")
        for pattern, name in sorted({(acl.pattern, acl.name) for acl in acls if acl.name != WILDCARD}):
            yield key, pattern, name


def _hint(pattern: PatternType, name: str, topics: list[str]) -> str:
    """Name the nearest topic. A prefix is compared with as much of each topic's name as it is long."""
    by_start = {topic[: len(name)] if pattern == "prefixed" else topic: topic for topic in reversed(topics)}
    close = nearest(name, by_start)
    return f"the nearest is {quoted(by_start[close])}" if close else ""
