"""What each call needs, and which event types show it, as the four commands apply them."""

import json
import re
from pathlib import Path
from typing import get_args

import pytest

from gbac.audit.calls import EventType
from tests.audit_events import ADMIN, REGISTRY, decision, http, login
from tests.manifests import acl, allow, deny, group_acl
from tests.unit.audit.answers import picked, verdicts

ANN = login("ann", "web")
# Someone else's traffic, by the event type that it shows to be on.
TRAFFIC = {
    "produce": decision("root", "produce", "topic/z", "superuser"),
    "consume": decision("root", "fetch", "topic/z", "superuser"),
    "describe": decision("root", "metadata", "topic/z", "superuser"),
    "heartbeat": decision("root", "heartbeat", "group/z", "superuser"),
    "management": decision("root", "create_partitions", "topic/z", "superuser"),
    "schema_registry": decision("root", "post_subject", "subject/z", "superuser", service=REGISTRY),
}
EVERY_TYPE = list(TRAFFIC.values())


def web(*rules):
    return [group_acl("web", "web", *rules)]


def on_cluster(operation):
    return {"resource": {"type": "cluster"}, "operations": [operation]}


def passed(call, resource, operation, **more):
    kind, _, name = resource.partition("/")
    return decision("ann", call, resource, acl("Group:web", name or "kafka-cluster", operation, type=kind), **more)


START = passed("init_producer_id", "topic/pay", "Write")
PRODUCE = passed("produce", "topic/sales", "Write")
CREATE = passed("create_topics", "cluster", "Create", activity=1, about=["web-a", "web-b"])
CREATE_UNNAMED = passed("create_topics", "cluster", "Create", activity=1)
CONFIGS = passed("describe_configs", "cluster", "DescribeConfigs", activity=2)


def test_the_manual_turns_on_every_event_type_as_the_testbed_does():
    page = (Path(__file__).parents[3] / "docs/audit.md").read_text()
    setting = re.search(r"audit_enabled_event_types[\s\\]+'(.*)'", page)[1]
    assert set(json.loads(setting)) == set(get_args(EventType))


@pytest.mark.parametrize(
    ("rule", "needed"),
    [
        (allow("g", type="group"), {"consume", "heartbeat"}),
        (allow("g", "Describe", type="group"), {"consume", "describe"}),
        (allow("g", "All", type="group"), {"consume", "describe", "heartbeat", "management"}),
        (allow("t", "Create"), {"describe", "management"}),
        (allow("t", "Describe"), {"consume", "describe"}),
        (allow("t"), {"consume"}),
        (allow("x", "Write", type="transactionalId"), {"produce"}),
        (on_cluster("Create"), {"management"}),
        (on_cluster("Alter"), {"management"}),
    ],
)
def test_an_allow_is_unused_only_if_every_type_that_shows_its_use_is_in_the_log(audit, rule, needed):
    def judged(types):
        return audit("unused", [TRAFFIC[name] for name in types], web(rule)).answer["rules"][0]

    assert judged(needed)["verdict"] == "unused"
    for lacking in needed:
        found = judged(TRAFFIC.keys() - {lacking})
        assert (found["verdict"], f"add {lacking} to" in found["reason"]) == ("unknown", True)


def test_alter_on_the_cluster_may_serve_schema_registry_if_that_has_acls(audit):
    done = audit("unused", [TRAFFIC["management"]], web(on_cluster("Alter"), allow("s", type="subject")))
    assert verdicts(done)["Group:web Alter kafka-cluster"] == "unknown"


def test_a_producers_start_is_no_use_of_the_topic_that_it_names(audit):
    answer = audit("who topic/pay", [ANN, START, PRODUCE, decision("eve", "init_producer_id", "topic/pay")]).answer
    assert (answer["uses"], answer["maybeUses"], answer["refused"]) == ([], [], 0)
    done = audit("unused", [ANN, START, PRODUCE], web(allow("pay", "Write"), allow("sales", "Write")))
    assert verdicts(done) == {"Group:web Write pay": "unused", "Group:web Write sales": "used"}


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        ([allow("pay", "Write"), allow("sales", "Write")], ["unused", "unknown"]),
        ([allow("sales", "Write")], ["unknown"]),
        ([on_cluster("IdempotentWrite")], ["unknown"]),
    ],
)
def test_a_producer_that_wrote_nothing_keeps_a_way_to_start(audit, rules, expected):
    assert list(verdicts(audit("unused", [ANN, START], web(*rules))).values()) == expected


@pytest.mark.parametrize(
    ("events", "rules", "listed_in"),
    [
        ([START, PRODUCE], [allow("sales", "Write")], None),
        ([START, TRAFFIC["consume"]], [allow("z", "Write")], None),
        ([START], [on_cluster("IdempotentWrite")], None),
        ([START], [allow("sales", "Write")], "undecided"),  # the topic may not exist
        ([START], [allow("sales", "Write"), deny("*", "Write")], "differences"),
        ([START], [allow("sales")], "differences"),
        ([passed("init_producer_id", "cluster", "IdempotentWrite"), PRODUCE], [allow("sales", "Write")], None),
        (
            [decision("ann", "init_producer_id", "topic/sales", acl("Group:web", "*", "Write"), count=2)],
            [allow("sales", "Write")],
            None,
        ),
        ([decision("ann", "init_producer_id", "topic/pay")], [allow("pay", "Write")], None),
        ([CREATE], [allow("web-", "Create")], None),
        ([CREATE], [allow("web-a", "Create")], "differences"),
        ([CREATE], [allow("web-", "Create"), deny("web-b", "Create")], "differences"),
        ([CREATE_UNNAMED], [allow("web-", "Create")], "undecided"),
        ([CREATE_UNNAMED], [allow("*", "Create")], None),
        ([CREATE_UNNAMED], [allow("*", "Create"), deny("pay", "Create")], "undecided"),
        ([CREATE_UNNAMED], [allow("web-")], "differences"),
        ([passed("create_topics", "topic/web-a", "Create", activity=1)], [on_cluster("Create")], None),
        ([passed("metadata", "topic/web-a", "Create", activity=1)], [on_cluster("Create")], "differences"),
        ([decision("ann", "create_topics", "cluster", activity=1)], [on_cluster("Create")], None),
        ([decision("ann", "create_topics", "topic/web-a", activity=1)], [on_cluster("Create")], "differences"),
        ([passed("list_groups", "cluster", "Describe")], [allow("*", "Describe", type="group")], None),
        ([passed("list_groups", "group/g", "Describe")], [on_cluster("Describe")], None),
        ([passed("list_groups", "group/g", "Describe")], [allow("t")], "undecided"),
        ([passed("offset_for_leader_epoch", "cluster", "ClusterAction")], [allow("t")], "undecided"),
        ([CONFIGS], [allow("t", "DescribeConfigs")], "undecided"),
        ([CONFIGS], [on_cluster("DescribeConfigs")], None),
    ],
)
def test_a_replay_judges_the_call_by_every_way_to_pass_it(audit, events, rules, listed_in):
    done = audit("replay", [ANN, *events], web(*rules))
    lists = [key for key in ("differences", "undecided", "merged") if done.answer[key]]
    assert (lists, done.status) == ([listed_in] if listed_in else [], int(listed_in == "differences"))


def test_a_replay_names_the_topic_that_could_not_be_created(audit):
    [row] = audit("replay", [ANN, CREATE], web(allow("web-a", "Create"))).answer["differences"]
    assert 'Create on topic "web-b"' in row["reason"]


def test_a_replay_says_that_another_subject_may_serve_a_read_by_id(audit):
    events = [
        login("ann", "web", service=REGISTRY),
        passed("get_schemas_ids_id", "subject/s", "Read", service=REGISTRY),
    ]
    [row] = audit("replay", events, web(allow("t", type="subject"))).answer["differences"]
    assert "another subject" in row["reason"]


def test_unknown_groups_may_open_another_way(audit):
    policy = [group_acl("staff", "staff", allow("web-", "Create", "Write"))]
    for event in (START, CREATE, CREATE_UNNAMED):
        assert len(audit("replay", [event], policy).answer["undecided"]) == 1


def test_a_creation_that_the_clusters_acl_let_in_is_a_use_of_its_topics(audit):
    assert picked(audit("who topic/web-b", [ANN, CREATE]).answer["uses"], "user", "operation") == [("ann", "Create")]
    policy = web(allow("web-", "Create"), allow("pay", "Create"))
    expected = {"Group:web Create web-": "used", "Group:web Create pay": "unused"}
    assert verdicts(audit("unused", [ANN, CREATE, *EVERY_TYPE], policy)) == expected
    assert set(verdicts(audit("unused", [ANN, CREATE_UNNAMED, *EVERY_TYPE], policy)).values()) == {"unknown"}


def test_a_check_that_the_broker_may_ignore_proves_neither_a_need_nor_a_use(audit):
    policy = web(on_cluster("DescribeConfigs"))
    refused = audit("denied", [ANN, decision("ann", "describe_configs", "cluster", activity=2)], web(allow("t")))
    assert (refused.answer["denials"], len(refused.answer["maybeProbes"])) == ([], 1)
    assert "may have worked" in refused.answer["maybeProbes"][0]["reason"]
    assert list(verdicts(audit("unused", [ANN, CONFIGS], policy)).values()) == ["unknown"]
    answer = audit("who cluster", [ANN, CONFIGS]).answer
    assert (answer["uses"], len(answer["maybeUses"])) == ([], 1)


def test_a_listing_uses_the_allow_but_not_the_resource(audit):
    events = [ANN, passed("list_groups", "group/g", "Describe")]
    assert list(verdicts(audit("unused", events, web(allow("g", "Describe", type="group")))).values()) == ["used"]
    answer = audit("who group/g", events).answer
    assert (answer["uses"], picked(answer["maybeUses"], "user")) == ([], [("ann",)])
    assert "only listed" in audit("who group/g", events, output="text").out


def test_a_producer_that_could_not_start_is_shown_but_gets_no_advice(audit):
    answer = audit("denied", [ANN, decision("ann", "init_producer_id", "cluster")], web(allow("t"))).answer
    assert (answer["denials"], picked(answer["maybeProbes"], "operation")) == ([], [("IdempotentWrite",)])


def test_refusals_that_are_about_no_resource_are_listed(audit):
    admin = http("ann", ["web"], "GET", ok=False, service=ADMIN, path="/v1/brokers?key=hush", why="superusers only")
    events = [
        admin,
        admin,
        http("ann", ["web"], "GET", service=ADMIN, path="/v1/status"),
        http("bob", [], "get_schemas_ids_id", ok=False, path="/schemas/ids/7"),
        login("eve", ok=False) | {"status_detail": "bad password"},
    ]
    found = audit("denied", events, web(allow("t"))).answer["otherRefusals"]
    assert picked(found, "user", "call", "reason", "count") == [
        ("ann", "GET /v1/brokers", "superusers only", 2),
        ("bob", "get_schemas_ids_id /schemas/ids/7", "", 1),
        ("eve", "login", "bad password", 1),
    ]
    text = audit("denied", events, web(allow("t")), "text").out
    assert ("no refusal" in text, "GET /v1/brokers" in text, "hush" in text) == (False, True, False)


@pytest.mark.parametrize(
    ("call", "by", "operation"),
    [
        ("get_schemas_types", "authorization disabled", None),
        ("ctx_get_schemas_types", "authorization disabled", None),
        ("schema_registry_status_ready", "authorization disabled", None),
        ("get_subject_versions_version_referenced_by_deprecated", None, "Describe"),
        ("ctx_get_subject_versions_version_referenced_by_deprecated", None, "Describe"),
        ("ctx_delete_config", None, "AlterConfigs"),
        ("ctx_delete_mode", None, "AlterConfigs"),
    ],
)
def test_every_route_of_schema_registry_is_read(audit, call, by, operation):
    events = [ANN, decision("ann", call, "registry", by, service=REGISTRY)]
    answer = audit("denied", events, web(allow("t"))).answer
    assert (answer["log"]["skipped"], picked(answer["denials"], "operation")) == (
        0,
        [(operation,)] if operation else [],
    )
    assert audit("who registry", events).answer["uses"] == []
