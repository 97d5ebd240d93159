"""The rules that each kind of client needs, from the names that it uses."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields
from typing import Annotated, Literal

import typer
from pydantic import TypeAdapter, ValidationError

from gbac.cli.create.rules import Rule, merged
from gbac.cli.options import flag
from gbac.policy import actions
from gbac.policy.actions import Step
from gbac.policy.analysis import Scope
from gbac.policy.entries import FIXED_NAMES, WILDCARD, PatternType, ResourceType
from gbac.resources.rules import ResourcePattern
from gbac.resources.schema import faults
from gbac.text import InputError, quoted

Kind = Literal[
    "consumer", "producer", "streams", "connect-worker", "sink", "source", "viewer", "topic-admin", "lockout"
]
_PATTERN: TypeAdapter[ResourcePattern] = TypeAdapter(ResourcePattern)


@dataclass(frozen=True)
class Client:
    """The options that say what a client uses."""

    reads: Annotated[list[str] | None, flag("TOPIC", "A topic that it consumes. Repeatable.")] = None
    writes: Annotated[list[str] | None, flag("TOPIC", "A topic that it produces to. Repeatable.")] = None
    topic: Annotated[list[str] | None, flag("NAME", "A topic that it views or administers. Repeatable.")] = None
    consumer_group: Annotated[str | None, flag("NAME", "The group that a consumer joins, or a viewer sees.")] = None
    transactional_id: Annotated[str | None, flag("ID", "A producer's transactional.id.")] = None
    application_id: Annotated[str | None, flag("ID", "A Streams application's application.id.")] = None
    group_id: Annotated[str | None, flag("ID", "The Connect workers' group.id.")] = None
    config_topic: Annotated[str | None, flag("TOPIC", "The workers' config.storage.topic.")] = None
    offset_topic: Annotated[str | None, flag("TOPIC", "The workers' offset.storage.topic, or a source's own.")] = None
    status_topic: Annotated[str | None, flag("TOPIC", "The workers' status.storage.topic.")] = None
    connector: Annotated[str | None, flag("NAME", "The connector's name.")] = None
    exactly_once: Annotated[bool, typer.Option("--exactly-once", help="It processes each record once.")] = False
    schemas: Annotated[bool, typer.Option("--schemas", help="It uses Schema Registry for its topics.")] = False

    def given(self) -> list[str]:
        """The options that were given, by field."""
        return [field.name for field in fields(self) if getattr(self, field.name) != field.default]


def rules_for(kind: Kind, client: Client) -> list[Rule]:
    preset = PRESETS[kind]
    for field in client.given():
        if field not in (*preset.required, *preset.optional, "schemas"):
            takes = ", ".join(map(option, (*preset.required, *preset.optional)))
            raise InputError(f"{option(field)} does not go with {kind}, which takes {takes}; leave it out")
    _require(client, preset.required, kind)
    return merged(preset.rules(client))


def cautions(kind: Kind, client: Client) -> Iterator[str]:
    if kind == "consumer" and client.consumer_group is None:
        yield "this is for a consumer that joins no consumer group; most join one, so pass --consumer-group"
    if kind == "connect-worker" and client.schemas:
        yield "--schemas adds nothing for a worker, whose own topics have none; give it for each sink and source"


def option(field: str) -> str:
    return "--" + field.replace("_", "-")


def _require(client: Client, required: Iterable[str], what: str) -> None:
    if lacking := [field for field in required if field not in client.given()]:
        raise InputError(f"{what} needs {', '.join(map(option, lacking))}; see gbac create --help")


def _consumer(client: Client) -> Iterator[Rule]:
    yield from _reading(client)
    yield from _named(actions.JOIN_GROUP, client, "consumer_group")


def _producer(client: Client) -> Iterator[Rule]:
    yield from _writing(client)
    yield from _named(actions.RUN_TRANSACTIONS, client, "transactional_id")


def _streams(client: Client) -> Iterator[Rule]:
    """Streams names its group after the application, and begins its topics and transactional ids with that and a -."""
    application = _exact(client, "application_id", "topic")
    yield from _reading(client)
    yield from _writing(client)
    yield _rule(actions.JOIN_GROUP, "literal", application)
    yield _rule(actions.KEEP_STREAMS_STATE, "prefixed", f"{application}-", private=True)
    if client.exactly_once:
        yield _rule(actions.RUN_TRANSACTIONS, "prefixed", f"{application}-", private=True)
    if client.schemas:
        for step in (actions.READ_SCHEMA, actions.REGISTER_SCHEMA):
            yield _rule(step, "prefixed", f"{application}-", private=True)


def _connect_worker(client: Client) -> Iterator[Rule]:
    group = _exact(client, "group_id", "group")
    yield _rule(actions.JOIN_WORKERS, "literal", group)
    yield from _named(actions.KEEP_CONFIGS, client, "config_topic")
    yield from _named(actions.KEEP_OFFSETS, client, "offset_topic")
    yield from _named(actions.KEEP_STATUS, client, "status_topic")
    if client.exactly_once:
        yield _rule(actions.RUN_TRANSACTIONS, "literal", f"connect-cluster-{group}")


def _sink(client: Client) -> Iterator[Rule]:
    yield from _reading(client)
    yield _rule(actions.JOIN_GROUP, "literal", f"connect-{_exact(client, 'connector', 'group')}")


def _source(client: Client) -> Iterator[Rule]:
    """With exactly once, each task commits its records and its offsets in one transaction, under its own login."""
    yield from _writing(client)
    if client.exactly_once:
        _require(client, ("connector", "group_id", "offset_topic"), "a source with --exactly-once")
        tasks = f"{_exact(client, 'group_id', 'group')}-{_exact(client, 'connector', 'group')}-"
        yield _rule(actions.RUN_TRANSACTIONS, "prefixed", tasks, private=True)
    elif client.group_id is not None:
        raise InputError("a source needs --group-id only with --exactly-once; add that, or leave it out")
    yield from _named(actions.KEEP_OFFSETS, client, "offset_topic")


def _viewer(client: Client) -> Iterator[Rule]:
    yield from _on_topics([actions.VIEW_TOPIC], [actions.READ_SCHEMA, actions.VIEW_SCHEMA_SETTINGS], client, "topic")
    yield from _named(actions.VIEW_GROUP, client, "consumer_group")
    if client.schemas:
        yield _rule(actions.VIEW_REGISTRY, "literal", FIXED_NAMES["registry"])


def _topic_admin(client: Client) -> Iterator[Rule]:
    steps = [actions.CREATE_TOPIC, actions.CHANGE_TOPIC, actions.DELETE_TOPIC]
    yield from _on_topics(steps, [actions.CHANGE_SCHEMA], client, "topic")


def _reading(client: Client) -> Iterator[Rule]:
    return _on_topics([actions.READ_TOPIC], [actions.READ_SCHEMA], client, "reads")


def _writing(client: Client) -> Iterator[Rule]:
    """A serializer looks a schema up before it registers one."""
    return _on_topics([actions.WRITE_TOPIC], [actions.READ_SCHEMA, actions.REGISTER_SCHEMA], client, "writes")


def _on_topics(steps: list[Step], schema_steps: list[Step], client: Client, field: str) -> Iterator[Rule]:
    """The rules on an option's topics. With --schemas also on their subjects, named TOPIC-key and TOPIC-value."""
    for typed in getattr(client, field) or ():
        pattern, name = _pattern(field, "topic", typed)
        yield from (_rule(step, pattern, name) for step in steps)
        if client.schemas:
            subjects = [name] if typed.endswith(WILDCARD) else [f"{name}-key", f"{name}-value"]
            yield from (_rule(step, pattern, subject) for subject in subjects for step in schema_steps)


def _named(step: Step, client: Client, field: str) -> Iterator[Rule]:
    """The rule for the name in an option, if that was given."""
    if (typed := getattr(client, field)) is not None:
        yield _rule(step, *_pattern(field, step.resource_type, typed))


def _exact(client: Client, field: str, resource_type: ResourceType) -> str:
    """The name in an option from which the client makes other names, and which so can be no prefix."""
    typed: str = getattr(client, field)
    if WILDCARD in typed:
        raise InputError(f"{option(field)}: {quoted(typed)} has a *; write the one name that the client is set to")
    return _pattern(field, resource_type, typed)[1]


def _pattern(field: str, resource_type: ResourceType, typed: str) -> tuple[PatternType, str]:
    """Check what was typed for an option, and give its pattern and name. One that ends in * is a prefix."""
    pattern: PatternType = "prefixed" if typed.endswith(WILDCARD) and typed != WILDCARD else "literal"
    name = typed.removesuffix(WILDCARD) if pattern == "prefixed" else typed
    if WILDCARD in name and typed != WILDCARD:
        raise InputError(f"{option(field)}: {quoted(typed)}: a * can only end a name, as in 'orders.*'")
    try:
        _PATTERN.validate_python({"type": resource_type, "name": name, "patternType": pattern})
    except ValidationError as error:
        raise InputError(f"{option(field)}: {quoted(typed)}: {faults(error)[0].removeprefix('name: ')}") from None
    return pattern, name


def _rule(step: Step, pattern: PatternType, name: str, *, private: bool = False) -> Rule:
    return Rule(Scope(step.resource_type, pattern, name), step.operations, (step.purpose,), step.checked, private)


@dataclass(frozen=True)
class Preset:
    rules: Callable[[Client], Iterator[Rule]]
    required: tuple[str, ...]  # fields of Client
    optional: tuple[str, ...] = ()


PRESETS: dict[Kind, Preset] = {
    "consumer": Preset(_consumer, ("reads",), ("consumer_group",)),
    "producer": Preset(_producer, ("writes",), ("transactional_id",)),
    "streams": Preset(_streams, ("application_id", "reads"), ("writes", "exactly_once")),
    "connect-worker": Preset(
        _connect_worker, ("group_id", "config_topic", "offset_topic", "status_topic"), ("exactly_once",)
    ),
    "sink": Preset(_sink, ("connector", "reads")),
    "source": Preset(_source, ("writes",), ("connector", "exactly_once", "group_id", "offset_topic")),
    "viewer": Preset(_viewer, ("topic",), ("consumer_group",)),
    "topic-admin": Preset(_topic_admin, ("topic",)),
}
