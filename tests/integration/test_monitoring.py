"""The chart's alerts and dashboard, judged by promtool and by a Prometheus that scrapes the operator."""

import json
import re
import subprocess

import pytest
import requests
import yaml
from prometheus_client import REGISTRY

import gbac.controller.metrics  # noqa: F401
from tests.manifests import acl, allow, group_acl
from tests.testbed import tools
from tests.testbed.cluster import CHART
from tests.testbed.processes import Server, eventually, free_ports, listening

ALERTS = CHART / "files/alerts.yaml"
RULES = {rule["alert"]: rule for rule in yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]}
PANELS = json.loads((CHART / "files/dashboard.json").read_text())["panels"]
QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"]]
A, B = 'connection="a"', 'connection="b"'
# An alert, its series with one sample a minute, and at some minutes the labels that it fires with, or None.
CASES = [
    ("GbacNoLeader", {"gbac_leader": "1x4 stale"}, {9: None, 11: ""}),  # the operator is gone
    ("GbacNoLeader", {'gbac_leader{pod="a"}': "0x20", 'gbac_leader{pod="b"}': "0x9 1x10"}, {4: None, 6: "", 11: None}),
    (
        "GbacRevocationWaiting",
        {f"gbac_oldest_revocation_seconds{{{A}}}": "0+60x7 0", f"gbac_oldest_revocation_seconds{{{B}}}": "0x8"},
        {5: None, 6: A, 8: None},
    ),
    ("GbacCheckFailing", {f"gbac_failing_checks{{{A}}}": "0 2x9 0"}, {5: None, 7: A, 11: None}),
    (
        "GbacConnectionNotReady",
        {f"gbac_connection_ready{{{A}}}": "1 0x14 1", f"gbac_connection_ready{{{B}}}": "1x16"},
        {10: None, 12: A, 16: None},
    ),
    (
        "GbacPassesFailing",
        {
            f'gbac_passes_total{{{A},result="retry"}}': "0+1x20 20x10",
            f'gbac_passes_total{{{B},result="retry"}}': "0 1x30",
            f'gbac_passes_total{{{B},result="ok"}}': "0+1x30",
        },
        {14: None, 18: A, 27: None},
    ),
    ("GbacDrift", {f"gbac_drifted_entries_total{{{A}}}": "0x19 1x20"}, {1: None, 19: None, 21: A, 37: None}),
    ("GbacDrift", {f"gbac_drifted_entries_total{{{A}}}": "_x5 1x20"}, {4: None, 6: A, 22: None}),  # it starts at 1
    (
        "GbacUnmanagedAccess",
        {
            f'gbac_entries{{{A},state="foreign"}}': "3x19 4x20",
            f'gbac_entries{{{B},state="foreign"}}': "_x5 9x9 2x25",  # it is first read, and then some are removed
            f'gbac_entries{{{B},state="managed"}}': "0+1x40",
        },
        {6: None, 19: None, 21: A, 33: A, 37: None},
    ),
    (
        "GbacUnmanagedAccess",  # it appeared while nobody led
        {
            f'gbac_entries{{{A},state="foreign",pod="a"}}': "0x5 stale",
            f'gbac_entries{{{A},state="foreign",pod="b"}}': "_x8 1x20",
        },
        {7: None, 9: A, 22: None},
    ),
    (
        "GbacStateRebuilt",
        {'gbac_rebuilds_total{cause="exception"}': "_x5 1x50", 'gbac_rebuilds_total{cause="mismatch"}': "0x29 1x25"},
        {4: None, 6: 'cause="exception"', 22: None, 31: 'cause="mismatch"', 47: None},
    ),
    (
        "GbacAdmissionSlow",
        {
            'gbac_admission_seconds_bucket{le="1.0"}': "0+10x10 100x20",
            'gbac_admission_seconds_bucket{le="5.0"}': "0+10x31",
            'gbac_admission_seconds_bucket{le="+Inf"}': "0+10x31",
        },
        {19: None, 25: ""},
    ),
]


def expectation(alert, minute, labels):
    fired = []
    if labels is not None:
        labels, rule = dict(re.findall(r'(\w+)="(.*?)"', labels)), RULES[alert]
        summary = re.sub(r"{{ \$labels\.(\w+) }}", lambda name: labels[name[1]], rule["annotations"]["summary"])
        fired = [{"exp_labels": labels | rule["labels"], "exp_annotations": {"summary": summary}}]
    return {"alertname": alert, "eval_time": f"{minute}m", "exp_alerts": fired}


def test_each_alert_fires_when_it_should_and_not_before_or_after(tmp_path):
    assert {alert for alert, *_ in CASES} == RULES.keys()
    tests = [
        {
            "interval": "1m",
            "input_series": [{"series": name, "values": values} for name, values in series.items()],
            "alert_rule_test": [expectation(alert, *moment) for moment in moments.items()],
        }
        for alert, series, moments in CASES
    ]
    (file := tmp_path / "tests.yaml").write_text(yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": tests}))
    done = subprocess.run([tools.promtool(), "test", "rules", file], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("query", [*QUERIES, *(rule["expr"] for rule in RULES.values())])
def test_a_query_names_only_metrics_and_labels_that_exist(query):
    (name,) = set(re.findall(r"gbac_\w+", query))
    labels = re.findall(r"\w+", " ".join(re.findall(r"by \((.*?)\)", query) + re.findall(r'(\w+)="', query)))
    assert set(labels) - {"le"} <= set(REGISTRY._names_to_collectors[name]._labelnames)


@pytest.fixture
def prometheus(world, tmp_path):
    """A function that gives the result of a query."""
    port, server, session = free_ports("http")["http"], Server(tmp_path, "prometheus"), requests.Session()
    session.trust_env = False
    operator = {"job_name": "gbac", "static_configs": [{"targets": [f"127.0.0.1:{world.cluster.ports['metrics']}"]}]}
    intervals = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config = {"global": intervals, "rule_files": [str(ALERTS)], "scrape_configs": [operator]}
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    flags = f"--config.file={tmp_path}/config.yaml", f"--storage.tsdb.path={tmp_path}/data"

    def ask(query):
        reply = session.get(f"http://127.0.0.1:{port}/api/v1/query", params={"query": query}, timeout=60)
        assert reply.ok, reply.text
        return reply.json()["data"]["result"]

    try:
        server.start([tools.binary("prometheus"), *flags, f"--web.listen-address=127.0.0.1:{port}"])
        server.wait_until(lambda: listening(port) and session.get(f"http://127.0.0.1:{port}/-/ready", timeout=60).ok)
        yield ask
    finally:
        server.stop()


def test_prometheus_fills_every_panel_from_the_operator_and_alerts_on_changes_by_hand(world, prometheus):
    def alerts():
        return {series["metric"]["alertname"] for series in prometheus("ALERTS")}

    world.apply(group_acl("a", "g", allow("t")))
    world.target.delete([acl("Group:g", "t")], wait=False)
    eventually(lambda: "GbacDrift" in alerts() and "GbacNoLeader" not in alerts(), lambda: f"drift in {alerts()}")
    assert "GbacUnmanagedAccess" not in alerts()
    world.target.create([acl("User:eve", "*", "All")])
    eventually(lambda: "GbacUnmanagedAccess" in alerts(), lambda: f"the unmanaged ACL in {alerts()}")
    for query in QUERIES:
        eventually(lambda query=query: prometheus(query), query)
