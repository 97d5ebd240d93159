"""What the broker checks for each call of a client, and what the result of each check means.

An event names the call and the resource, but not the operation that was checked, nor whether the call needed that check
to pass. The table here says both, and every `gbac audit` command follows from it. Its source is Redpanda's handlers.
"""

import functools
from dataclasses import dataclass
from typing import Literal

from gbac.policy.entries import Operation, ResourceType

# The values of audit_enabled_event_types.
EventType = Literal[
    "produce", "consume", "describe", "heartbeat", "management", "schema_registry", "authenticate", "admin"
]
# A refusal is real if it fails the call, and a probe if it only limits what the client sees or how it gets through.
Refusal = Literal["real", "probe", "either"]
# A pass is a use of the resource, shows its name in a listing, is a probe that any name would pass, or may be ignored.
Pass = Literal["use", "listing", "probe", "maybe ignored"]


@dataclass(frozen=True)
class Purpose:
    """Why the broker makes a check, and so what each result means."""

    refusal: Refusal
    passing: Pass
    if_refused: str = ""  # what an answer says where the meaning is in doubt
    if_passed: str = ""  # and why the call might have worked without this pass


REQUIRED = Purpose("real", "use")
FIRST_TRY = Purpose("probe", "use")  # after a refusal, the broker tries the alternative
LISTING = Purpose("probe", "listing", if_passed="the call only listed names, and works without this one")
NAMED_OR_LISTED = Purpose("either", "use", "a client gets the same refusal when it names a topic as when it lists all")
EXTRA = Purpose("probe", "maybe ignored", if_passed="the call works without it, and only reports less")
MAYBE_IGNORED = Purpose(
    "either",
    "maybe ignored",
    "the call may have worked, as the broker ignores this check unless it is asked about brokers",
    "the broker ignores this check unless it is asked about brokers",
)
# A producer starts if it may write to any one topic that exists. The broker tries them all, and then IdempotentWrite.
ANY_TOPIC = Purpose("probe", "probe", if_passed="a producer needs one topic that it may write in order to start")
NO_TOPIC = Purpose("either", "use", "a producer asked to start, which Write on any topic that exists would also allow")
# A schema is mostly under one subject, and the log does not show the others. So this counts as required.
ANY_SUBJECT = Purpose("real", "use", if_passed="Read on another subject that has the same schema would also do")


@dataclass(frozen=True)
class Check:
    resource_type: ResourceType
    operation: Operation
    purpose: Purpose = REQUIRED
    incidental: bool = False  # whoever uses the operation also shows in other calls, bar rare tools


@dataclass(frozen=True)
class Either:
    """One of the two will do. The broker makes the second check only if the first fails."""

    first: Check
    second: Check


@dataclass(frozen=True)
class CallCheck:
    """One check in its place in a call."""

    call: str
    check: Check
    alternative: Check | None = None
    is_first_try: bool = False


# By event type and call, with spaces between calls that need the same. The first to make a check is the typical one.
_NEEDS: dict[EventType, dict[str, list[Check | Either]]] = {
    "produce": {
        "init_producer_id": [
            Check("transactionalId", "Write"),
            Either(Check("topic", "Write", ANY_TOPIC), Check("cluster", "IdempotentWrite", NO_TOPIC)),
        ],
        "produce add_partitions_to_txn": [Check("topic", "Write"), Check("transactionalId", "Write")],
        "end_txn": [Check("transactionalId", "Write")],
    },
    "management": {
        "create_topics": [Either(Check("cluster", "Create", FIRST_TRY), Check("topic", "Create"))],
        "delete_topics": [Check("topic", "Delete"), Check("topic", "Describe", incidental=True)],
        "delete_records": [Check("topic", "Delete")],
        "create_partitions": [Check("topic", "Alter")],
        "alter_configs incremental_alter_configs": [Check("topic", "AlterConfigs"), Check("cluster", "AlterConfigs")],
        "alter_client_quotas": [Check("cluster", "AlterConfigs")],
        "delete_groups": [Check("group", "Delete")],
        "offset_delete": [Check("group", "Delete"), Check("topic", "Read", incidental=True)],
        "create_acls delete_acls alter_partition_reassignments alter_user_scram_credentials": [
            Check("cluster", "Alter")
        ],
    },
    "describe": {
        "describe_acls describe_cluster describe_log_dirs describe_redpanda_roles describe_user_scram_credentials "
        "list_partition_reassignments": [Check("cluster", "Describe")],
        "metadata": [
            Check("topic", "Describe", NAMED_OR_LISTED),
            Check("topic", "Create"),  # of a topic that is created by asking for it
            Check("cluster", "Describe", EXTRA),
        ],
        "find_coordinator": [Check("group", "Describe"), Check("transactionalId", "Describe")],
        "describe_groups": [Check("group", "Describe")],
        "list_groups": [Either(Check("cluster", "Describe", LISTING), Check("group", "Describe", LISTING))],
        "describe_configs": [Check("topic", "DescribeConfigs"), Check("cluster", "DescribeConfigs", MAYBE_IGNORED)],
        "describe_client_quotas": [Check("cluster", "DescribeConfigs")],
        "describe_producers": [Check("topic", "Read", incidental=True)],
        "describe_transactions": [Check("transactionalId", "Describe")],
        "list_transactions": [Check("transactionalId", "Describe", LISTING)],
        "offset_for_leader_epoch": [Either(Check("cluster", "ClusterAction", FIRST_TRY), Check("topic", "Describe"))],
    },
    "consume": {
        "fetch": [Check("topic", "Read")],
        "list_offsets": [Check("topic", "Describe")],
        "join_group sync_group leave_group": [Check("group", "Read")],
        "offset_commit": [Check("group", "Read"), Check("topic", "Read")],
        "offset_fetch": [Check("group", "Describe"), Check("topic", "Describe", NAMED_OR_LISTED)],
        "add_offsets_to_txn": [Check("group", "Read"), Check("transactionalId", "Write", incidental=True)],
        "txn_offset_commit": [
            Check("group", "Read"),
            Check("topic", "Read"),
            Check("transactionalId", "Write", incidental=True),
        ],
    },
    # A member that joined before the log began, and commits nothing, uses its consumer group only here.
    "heartbeat": {"heartbeat": [Check("group", "Read")]},
    # Most routes have a twin that begins with ctx_, which the reader takes off.
    "schema_registry": {
        "get_subject_versions_version get_subject_versions_version_schema post_subject compatibility_subject_version": [
            Check("subject", "Read")
        ],
        "get_schemas_ids_id get_schemas_ids_id_schema": [Check("subject", "Read", ANY_SUBJECT)],
        "post_subject_versions": [Check("subject", "Write")],
        "get_subject_versions": [Check("subject", "Describe")],
        "delete_subject delete_subject_version": [Check("subject", "Delete")],
        "get_schemas_ids_id_versions get_schemas_ids_id_subjects get_subject_versions_version_referenced_by "
        "get_subject_versions_version_referenced_by_deprecated": [Check("registry", "Describe")],
        "get_subjects": [Check("subject", "Describe", LISTING)],
        "get_contexts": [Check("subject", "Describe", LISTING), Check("registry", "Describe", LISTING)],
        "delete_context": [Check("registry", "Delete")],
        "get_config get_mode": [Check("registry", "DescribeConfigs")],
        "put_config put_mode delete_config delete_mode": [Check("registry", "AlterConfigs")],
        "get_config_subject get_mode_subject": [
            Check("subject", "DescribeConfigs"),
            Check("registry", "DescribeConfigs"),
        ],
        "put_config_subject put_mode_subject delete_config_subject delete_mode_subject": [
            Check("subject", "AlterConfigs"),
            Check("registry", "AlterConfigs"),
        ],
        "get_security_acls": [Check("cluster", "Describe")],
        "post_security_acls delete_security_acls": [Check("cluster", "Alter")],
        "get_schemas_types schema_registry_status_ready": [],
    },
}


def _checks_by_call() -> dict[str, list[CallCheck]]:
    found: dict[str, list[CallCheck]] = {}
    for needs_by_calls in _NEEDS.values():
        for names, needs in needs_by_calls.items():
            for call in names.split():
                found[call] = []
                for need in needs:
                    if isinstance(need, Either):
                        found[call].append(CallCheck(call, need.first, need.second, is_first_try=True))
                        found[call].append(CallCheck(call, need.second, need.first))
                    else:
                        found[call].append(CallCheck(call, need))
    return found


_CHECKS = _checks_by_call()
EVENT_TYPES = {call: event_type for event_type, calls in _NEEDS.items() for names in calls for call in names.split()}


def activity_of(operation: Operation) -> int:
    """OCSF's number for create, read, update or delete. Redpanda counts Describe as an update."""
    return {"Create": 1, "Read": 2, "DescribeConfigs": 2, "Delete": 4}.get(operation, 3)


def checks_nothing(call: str) -> bool:
    """Whether the call is open to all. Its event names a resource all the same."""
    return _CHECKS.get(call) == []


def checked_by(call: str, kind: ResourceType, activity: int) -> Operation | None:
    """The operation behind an event. Where a call checks two on one type of resource, the activity tells them apart."""
    operations = [made.check.operation for made in _CHECKS.get(call, ()) if made.check.resource_type == kind]
    if len(operations) == 1:
        return operations[0]
    return next((operation for operation in operations if activity_of(operation) == activity), None)


@functools.cache
def check_in(call: str, kind: ResourceType, operation: Operation) -> CallCheck:
    """The table's entry for a logged check. A simulated event may have a check that no call makes: that is required."""
    for made in _CHECKS.get(call, ()):
        if (made.check.resource_type, made.check.operation) == (kind, operation):
            return made
    return CallCheck(call, Check(kind, operation))


@functools.cache
def _uses(kind: ResourceType, operation: Operation) -> list[CallCheck]:
    """The checks in which clients ordinarily use an operation."""
    return [
        made
        for checks in _CHECKS.values()
        for made in checks
        if (made.check.resource_type, made.check.operation) == (kind, operation)
        and not made.check.incidental
        and made.check.purpose.passing != "probe"
    ]


def typical_call(kind: ResourceType, operation: Operation) -> str | None:
    return next((made.call for made in _uses(kind, operation)), None)


def types_that_show(kind: ResourceType, operation: Operation) -> set[EventType]:
    """The event types that must all be on, since a client's use of the operation may show in any one of them alone."""
    return {EVENT_TYPES[made.call] for made in _uses(kind, operation)}
