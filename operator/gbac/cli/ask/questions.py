"""Requests, as typed on the command line or listed in a batch."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import typer
from pydantic import Field, ValidationError

from gbac.cli.options import flag
from gbac.documents import parse_json
from gbac.policy.actions import ACTIONS, Need, needs
from gbac.policy.analysis import Scope
from gbac.policy.entries import FIXED_NAMES, OPERATIONS, WILDCARD
from gbac.policy.evaluator import Identity, Request
from gbac.resources.listing import AnyHost, AnyOperation, AnyResourceType, folded
from gbac.resources.schema import Model, faults
from gbac.text import InputError, did_you_mean, name_of, quoted, read_text


def _typed(name: str) -> str:
    """A name as it is typed on the command line, such as describe-configs."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", "-", name).lower()


OPERATION_WORDS = list(dict.fromkeys(_typed(operation) for known in OPERATIONS.values() for operation in known))
_RESOURCE_WORDS = [_typed(kind) if kind in FIXED_NAMES else f"{_typed(kind)}/" for kind in OPERATIONS]

OperationArgument = typer.Argument(
    metavar="OPERATION",
    help=f"An operation such as read or describe-configs, or a client action: {', '.join(ACTIONS)}.",
    autocompletion=lambda: [*OPERATION_WORDS, *ACTIONS],
)
ResourceArgument = typer.Argument(
    metavar="RESOURCE",
    help="TYPE/NAME, or cluster or registry alone. The types: topic, group, transactional-id, subject.",
    autocompletion=lambda: _RESOURCE_WORDS,
)


class _Question(Model):
    user: str = ""
    groups: list[str] = Field(default_factory=list)
    host: AnyHost = WILDCARD
    resource_type: AnyResourceType
    name: str | None = None
    operation: AnyOperation


def read_batch(path: Path) -> list[Request]:
    file, text = name_of(path), read_text(path)
    if re.match(r"\s*(\[|\{\n)", text):
        raise InputError(f"{file}: a batch has one whole request on each line, with no [brackets]; jq -c writes that")
    lines = enumerate(text.split("\n"), start=1)
    return [_request(parse_json(line, file, number), f"{file}:{number}: ") for number, line in lines if line.strip()]


def typed_request(operation: str, resource: str, host: str | None, also: tuple[str, ...] = ()) -> Request:
    """A request with no identity yet. `also` are the other words that the command takes for an operation."""
    if folded(operation) not in map(folded, ("All", *OPERATION_WORDS)):
        raise InputError(f"unknown operation {quoted(operation)}; {did_you_mean(operation, [*OPERATION_WORDS, *also])}")
    kind, slash, name = resource.partition("/")
    if not slash and kind.lower() not in FIXED_NAMES:
        raise InputError("write the resource as TYPE/NAME, as in topic/orders; only cluster and registry stand alone")
    return _request({"operation": operation, "resourceType": kind, "name": name or None, "host": host or WILDCARD}, "")


def names_in(request: Request) -> Scope:
    """The names that a request stands for, if a last * means any ending."""
    kind, stem = request.resource_type, request.name.removesuffix(WILDCARD)
    if kind == "topic" and (odd := re.search(r"[*?[{\\^$|]", stem)):
        raise InputError(
            f"no topic has {odd[0]} in its name; write one name, or a prefix and then *, as in topic/orders.*"
        )
    return Scope.asked(kind, "literal" if stem == request.name else "prefixed", stem)


def _request(fields: object, where: str) -> Request:
    try:
        asked = _Question.model_validate(fields)
    except ValidationError as error:
        raise InputError("\n".join(where + fault for fault in faults(error, model=_Question))) from None
    name = FIXED_NAMES.get(asked.resource_type, asked.name)
    if name is None:
        raise InputError(f"{where}name: say which one, as in {asked.resource_type}/orders")
    if asked.name not in (None, "", name):
        raise InputError(f"{where}name: there is only one {asked.resource_type}; leave the name out")
    if asked.operation == "All":
        raise InputError(f"{where}operation: no client asks for All; name one operation")
    host = "" if asked.host == WILDCARD else asked.host
    return Request(Identity(asked.user, tuple(asked.groups)), asked.operation, asked.resource_type, name, host)


@dataclass(frozen=True)
class Client:
    """What a client action involves beside its topic or subject."""

    consumer_group: Annotated[
        str | None, flag("NAME", "The group of a consumer, or of the offsets that a transaction commits.")
    ] = None
    transactional_id: Annotated[str | None, flag("ID", "Makes produce transactional.")] = None
    consumed_topic: Annotated[
        list[str] | None, flag("NAME", "A topic whose offsets the transaction commits. Repeatable.")
    ] = None
    via: Annotated[Literal["kafka", "http-proxy"], typer.Option(help="How the client produces or consumes.")] = "kafka"

    def needs(self, word: str, resource: str, host: str | None) -> tuple[str | None, list[Need]]:
        """The action that the word names, if it is no single operation, and its checks, with no identity yet."""
        action = ACTIONS.get(name := _typed(word))
        if action is None:
            request = typed_request(word, resource, host, tuple(ACTIONS))
            self._suit(word, streams=False)
            return None, [(request,)]
        self._suit(name, action.streams)
        main = typed_request(
            action.operation, resource if "/" in resource else f"{action.resource_type}/{resource}", host
        )
        if main.resource_type != action.resource_type:
            raise InputError(f"{name} takes a {action.resource_type}, as in {action.resource_type}/orders")
        return name, needs(action, main, self.consumer_group, self.transactional_id, self.consumed_topic or ())

    def cautions(self, action: str | None, main: Request) -> Iterator[str]:
        """Why the question may not be the one that matters to a real client."""
        if main.operation not in OPERATIONS[main.resource_type]:
            known = ", ".join(OPERATIONS[main.resource_type])
            yield f"no client needs {main.operation} on a {main.resource_type}; the broker asks only about {known}"
        if self.via == "http-proxy":
            yield (
                "HTTP Proxy logs in to the broker for the caller, so --host should be the proxy's address, "
                "and it may keep a user's earlier groups until it reconnects"
            )
        if action == "consume" and self.consumer_group is None:
            yield "this answer is for a consumer that joins no consumer group; most join one, so pass --consumer-group"
        if any(
            WILDCARD in name
            for name in (self.consumer_group, self.transactional_id, *(self.consumed_topic or ()))
            if name
        ):
            yield "a * in --consumer-group, --transactional-id or --consumed-topic is no wildcard; give one name"

    def _suit(self, name: str, streams: bool) -> None:
        """Refuse options that do not suit the action. They would make the answer look more complete than it is."""
        transactional = self.transactional_id is not None
        if self != Client() and not streams:
            raise InputError("--consumer-group, --transactional-id and --via go with produce or consume; ask about one")
        if transactional and (name != "produce" or self.via != "kafka"):
            raise InputError("--transactional-id goes with produce over the Kafka API; leave it out")
        commits = self.consumed_topic or (name == "produce" and self.consumer_group is not None)
        if commits and not (transactional and self.consumed_topic and self.consumer_group is not None):
            raise InputError(
                "a producer commits offsets only in a transaction; give --transactional-id, --consumer-group and "
                "--consumed-topic together"
            )
