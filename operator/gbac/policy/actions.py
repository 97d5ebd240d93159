"""What clients need: the table of their steps, and the checks that a broker makes for one whole action.

`gbac create` writes a rule for each step of a client, and `gbac can-i` asks about the same steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gbac.policy.entries import FIXED_NAMES, Operation, ResourceType
from gbac.policy.evaluator import Policy, Request

Need = tuple[Request, ...]  # any one of these will do, and the broker tries them in this order


@dataclass(frozen=True)
class Step:
    """One thing that a client does with one resource, and the least that it must be allowed for that."""

    resource_type: ResourceType
    operations: tuple[Operation, ...]
    purpose: str

    @property
    def checked(self) -> tuple[Operation, ...]:
        """With Describe, if the client looks the resource up first. An allow implies it, but a deny can take it."""
        looks_up = self.resource_type in ("topic", "group", "transactionalId") and self.operations != ("Create",)
        return (*self.operations, "Describe") if looks_up and "Describe" not in self.operations else self.operations


READ_TOPIC = Step("topic", ("Read",), "Fetch records.")
WRITE_TOPIC = Step("topic", ("Write",), "Send records.")
JOIN_GROUP = Step("group", ("Read",), "Join the consumer group, and commit offsets.")
RUN_TRANSACTIONS = Step("transactionalId", ("Write",), "Begin and commit transactions.")
CREATE_TOPIC = Step("topic", ("Create",), "Create topics.")
DELETE_TOPIC = Step("topic", ("Delete",), "Delete topics, or their records.")
CHANGE_TOPIC = Step("topic", ("Alter", "AlterConfigs"), "Add partitions, and change settings.")
VIEW_TOPIC = Step("topic", ("Describe", "DescribeConfigs"), "See partitions, offsets and settings, but no records.")
VIEW_GROUP = Step("group", ("Describe",), "See the consumer group's members and offsets.")
KEEP_STREAMS_STATE = Step(
    "topic",
    ("Read", "Write", "Create", "Delete"),
    "Create and use the repartition and changelog topics. Delete trims records that have been processed.",
)
JOIN_WORKERS = Step("group", ("Read",), "Join the group in which the workers share out their tasks.")
KEEP_CONFIGS = Step(
    "topic", ("Read", "Write", "Create"), "Keep the connectors' settings. Create is for the first start."
)
KEEP_OFFSETS = Step("topic", ("Read", "Write", "Create"), "Keep the sources' offsets. Create is for the first start.")
KEEP_STATUS = Step("topic", ("Read", "Write", "Create"), "Keep the connectors' states. Create is for the first start.")
READ_SCHEMA = Step("subject", ("Read",), "Look up schemas.")
REGISTER_SCHEMA = Step("subject", ("Write",), "Register schemas.")
VIEW_SCHEMA_SETTINGS = Step("subject", ("DescribeConfigs",), "See compatibility settings.")
CHANGE_SCHEMA = Step("subject", ("Delete", "AlterConfigs"), "Delete schemas, and set their compatibility.")
VIEW_REGISTRY = Step("registry", ("Describe", "DescribeConfigs"), "See Schema Registry's own settings.")


class Action(NamedTuple):
    resource_type: ResourceType
    operation: Operation
    streams: bool = False  # a producer or consumer: it may use a group or transactions, and HTTP Proxy offers it


_MAIN_STEPS = {
    "produce": WRITE_TOPIC,
    "consume": READ_TOPIC,
    "create-topic": CREATE_TOPIC,
    "delete-topic": DELETE_TOPIC,
    "read-schema": READ_SCHEMA,
    "register-schema": REGISTER_SCHEMA,
}
ACTIONS = {
    name: Action(step.resource_type, step.operations[0], streams=step in (WRITE_TOPIC, READ_TOPIC))
    for name, step in _MAIN_STEPS.items()
}


def needs(
    action: Action, main: Request, consumer_group: str | None, transactional_id: str | None, consumed: Sequence[str]
) -> list[Need]:
    """`main` is the action's own request. A transaction that commits offsets names a group and the consumed topics."""
    if action.operation == "Create":
        return [(_on_the_cluster(main), main)]
    steps = [(Step(action.resource_type, (action.operation,), ""), main.name)]
    if action.streams:
        if transactional_id is not None:
            steps.append((RUN_TRANSACTIONS, transactional_id))
        if consumer_group is not None:
            steps.append((JOIN_GROUP, consumer_group))
        steps += [(READ_TOPIC, topic) for topic in consumed]
    requests = (
        main._replace(operation=operation, resource_type=step.resource_type, name=name)
        for step, name in steps
        for operation in step.checked
    )
    return [(request,) for request in dict.fromkeys(requests)]


def deletion_needs_on_kafka(policy: Policy, usual: list[Need]) -> list[Need]:
    """Apache Kafka, unlike Redpanda, asks nothing about the topic of someone who has Delete on the cluster."""
    shortcut = _on_the_cluster(usual[0][-1])
    return [(shortcut, usual[0][-1])] if policy.decide(shortcut).allowed else usual


def _on_the_cluster(request: Request) -> Request:
    return request._replace(resource_type="cluster", name=FIXED_NAMES["cluster"])
