"""From the bytes of an audit log to requests with their groups."""

import base64
import csv
import gzip
import io
import itertools
import json
import random
import re
import sys
import tracemalloc
from pathlib import Path
from typing import get_args

import pytest

from gbac.audit import reader, records, writer
from gbac.audit.log import Span
from gbac.policy.entries import FIXED_NAMES, OPERATIONS, Operation
from gbac.policy.evaluator import Identity, Policy, Request
from tests.audit_events import ADMIN, REGISTRY, START, as_rpk, compact, decision, http, lines, login
from tests.manifests import acl

READERS = acl("Group:Données", "web-")
EVENTS = [login("ann", "Données", "b"), decision("ann", "fetch", "topic/web-a", READERS, count=3)]
REQUEST = Request(Identity("ann", ("Données", "b")), "Read", "topic", "web-a", "10.0.0.1")
WRAPPED = [as_rpk(event) for event in EVENTS]
INDENTED = "".join(json.dumps(record, indent=2) + "\n" for record in WRAPPED)
FORMS = {
    "bare": lines(EVENTS).encode(),
    "rpk": lines(WRAPPED).encode(),
    "rpk, indented": INDENTED.encode(),
    "rpk, with no line between": INDENTED.replace("}\n{", "}{").encode(),
    "gzip, joined": b"".join(gzip.compress(lines([event]).encode()) for event in EVENTS),
    "PowerShell": INDENTED.replace("\n", "\r\n").encode("utf-16"),
    "joined marks": b"".join(lines([event]).encode("utf-8-sig") for event in EVENTS),
    "jq": "\n\n".join(json.dumps(event, indent="\t") for event in EVENTS).encode(),
    "an array": json.dumps(EVENTS, indent=2).encode(),
    "an array on one line": json.dumps(WRAPPED).encode(),
    "one line": "".join(map(compact, EVENTS)).encode(),
    "a decoded value": lines({"topic": "t", "value": event} for event in EVENTS).encode(),
    "kcat": lines({"topic": "t", "key": None, "payload": compact(event)} for event in EVENTS).encode(),
    "Console": json.dumps([{"key": {"payload": None}, "value": {"payload": it}} for it in EVENTS], indent=4).encode(),
    "a shipper's field": lines({"time": "noon", "value": 1, "log": compact(it) + "\n"} for it in EVENTS).encode(),
    "a shipper around rpk": lines({"message": compact(record)} for record in WRAPPED).encode(),
    "a shipper's header": lines({"message": f"<14>broker-0 audit: {compact(it)}"} for it in EVENTS).encode(),
    "a header on each line": "".join(f"2027-01-03T18:13:20Z broker-0 {compact(it)}\n" for it in EVENTS).encode(),
    "kubectl's prefix": "".join(f"[pod/tail/rpk] {compact(record)}\n" for record in WRAPPED).encode(),
    "Kafka's consumer": "".join(f"CreateTime:1\tPartition:3\tnull\t{compact(it)}\n" for it in EVENTS).encode(),
    "two copies": lines({"message": compact(it), "event": {"original": it}} for it in EVENTS).encode(),
    "fields and the raw event": lines({"class_uid": "6003", "_raw": compact(it)} for it in EVENTS).encode(),
    "a search's hits": json.dumps({"hits": {"hits": [{"_source": it} for it in EVENTS]}}, indent=2).encode(),
    "numbers as text": re.sub(r":([0-9]+)", r':"\1"', lines(EVENTS)).encode(),
    "base64": lines({"value": base64.b64encode(compact(it).encode()).decode()} for it in EVENTS).encode(),
}


def read(*events, **period):
    return reader.read((("log", number, compact(event)) for number, event in enumerate(events, 1)), **period)


def read_bytes(tmp_path, data):
    (file := tmp_path / "log").write_bytes(data)
    return reader.read(records.in_file(file))


def skipped(log):
    return {reason: [place.rpartition(":")[2] for place in it.places] for reason, it in log.skipped.items()}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_request(tmp_path, form):
    log = read_bytes(tmp_path, FORMS[form])
    [(logged, span)] = log.requests.items()
    assert (logged.request, logged.outcome.acl, log.skipped) == (REQUEST, READERS, {})
    assert (span, list(log.events)) == (Span(3, START + 1000, START + 1400), ["authenticate", "consume"])


@pytest.mark.parametrize(
    ("spelt", "warning"),
    [
        (1_799_000_001, "seconds"),
        (1_799_000_001.0, "seconds"),
        ("1799000001", "seconds"),
        (1_799_000_001_000_000, "microseconds"),
        (1_799_000_001_000_000_000, "nanoseconds"),
        (1_799_000_001_000.25, None),
        ("2027-01-03T19:13:21+01:00", None),
    ],
)
def test_a_time_in_another_unit_is_read_as_the_same_moment(audit, spelt, warning):
    done = audit("who topic/web-a --since 2027-01-01T00:00:00Z", [EVENTS[1] | {"time": spelt, "end_time": spelt}])
    assert [(it["first"], it["last"]) for it in done.answer["uses"]] == [("2027-01-03T18:13:21.000Z",) * 2]
    assert [f"in {warning} since 1970" in it for it in done.answer["warnings"]] == ([True] if warning else [])


def test_a_bad_event_in_a_list_costs_no_other(tmp_path):
    log = read_bytes(tmp_path, json.dumps([EVENTS[0], EVENTS[1] | {"actor": {}}, 17, EVENTS[1]]).encode())
    assert ([it.request for it in log.requests], sum(it.number for it in log.skipped.values())) == ([REQUEST], 2)


def test_an_export_as_csv_is_named(tmp_path):
    rows = io.StringIO()
    csv.writer(rows).writerows([(offset, compact(event)) for offset, event in enumerate(EVENTS)])
    log = read_bytes(tmp_path, rows.getvalue().encode())
    assert skipped(log) == {"a row of CSV; export the events as JSON": ["1", "2"]}


def test_a_line_with_several_faults_is_named_once(audit):
    (warning,) = audit("who topic/web-a", [[1, 2, 3], *EVENTS]).answer["warnings"]
    assert warning.count(":1") == 1 and "skipped 3 records" in warning


def test_standard_input_may_be_gzipped_and_stays_open(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(FORMS["rpk"]))))
    assert [it.request for it in reader.read(records.in_file(Path("-"))).requests] == [REQUEST]
    assert not sys.stdin.closed


def test_a_damaged_record_is_named_and_costs_no_other(tmp_path):
    good = EVENTS[1]
    damaged = [
        compact(good)[:200].encode(),
        compact(good).encode("latin-1"),
        b'{\n  "topic": "cut short",',
        compact(good | {"class_uid": 1001}).encode(),
        compact(good | {"time": "noon"}).encode(),
        compact(good | {"actor": {}}).encode(),
        compact(good | {"resources": []}).encode(),
        compact(good | {"api": good["api"] | {"operation": "teleport"}}).encode(),
        b'{"topic":"t","value_size":9}',
        b"17",
        b"[" * 100_000,
    ]
    log = read_bytes(tmp_path, b"".join(line + b"\n" + lines([good]).encode() for line in damaged))
    assert skipped(log) == {
        "not valid JSON, or cut short": ["1", "5", "22"],
        "not valid UTF-8": ["3"],
        "its class_uid is none of 3002, 6002 and 6003": ["8"],
        "time: neither a time since 1970 nor a date with its time zone": ["10"],
        "actor.user: field required": ["12"],
        "a decision of the Kafka API names no resource": ["14"],
        'gbac does not know what the broker checks for the call "teleport" on a resource of the type "topic"': ["16"],
        "rpk printed no event; leave out --meta-only": ["18"],
        "not an audit event, as it has no class_uid": ["20"],
    }
    assert log.events["consume"].count == 3 * len(damaged)


def test_what_precedes_the_cut_in_a_gzip_file_is_read(tmp_path):
    log = read_bytes(tmp_path, gzip.compress(FORMS["bare"] * 500)[:-200])
    assert log.events["consume"].count > 1000
    assert any("cut short or damaged" in reason for reason in log.skipped)


def test_the_list_of_faults_stays_short():
    log = read(*(decision("ann", f"call{n % 50}", "topic/t") for n in range(500)))
    assert (len(log.skipped), sum(it.number for it in log.skipped.values())) == (21, 500)
    assert {len(it.places) for it in log.skipped.values()} == {5}


@pytest.mark.parametrize(
    ("call", "resource", "activity", "operation"),
    [
        ("metadata", "topic/t", 3, "Describe"),
        ("metadata", "topic/t", 1, "Create"),
        ("delete_topics", "topic/t", 4, "Delete"),
        ("delete_topics", "topic/t", 3, "Describe"),
        ("offset_fetch", "topic/t", 3, "Describe"),
        ("offset_delete", "topic/t", 2, "Read"),
        ("txn_offset_commit", "transactional_id/x", 3, "Write"),
        ("init_producer_id", "cluster", 3, "IdempotentWrite"),
        ("ctx_post_subject", "subject/s", 2, "Read"),
    ],
)
def test_the_operation_comes_from_the_call_and_not_from_the_acl(call, resource, activity, operation):
    [logged] = read(decision("ann", call, resource, acl("User:ann", "*", "All"), activity=activity)).requests
    assert logged.request.operation == operation


def test_the_last_resource_is_the_one_that_was_checked():
    event = decision("ann", "create_acls", "cluster")
    event["resources"].insert(0, {"name": "create acl", "type": "acl_binding", "data": {"resource_name": "t"}})
    assert [it.request[1:4] for it in read(event).requests] == [("Alter", "cluster", "kafka-cluster")]


def test_an_old_release_spells_the_acl_otherwise():
    event = decision("bob", "delete_topics", "topic/t", by := acl("User:bob", "t", "Delete"), activity=4)
    event["unmapped"]["authorization_metadata"]["acl_authorization"] |= {
        "principal": "{type user name bob}",
        "op": "remove",
    }
    assert [it.outcome.acl for it in read(event).requests] == [by]


def test_a_listing_names_every_subject_and_group_and_the_admin_api_none():
    log = read(http("ann", ["a", "b"], "get_subjects", ["s", "t"]), http("ann", [], "GET", service=ADMIN))
    assert {(it.request.who.groups, it.request.name, it.certainty) for it in log.requests} == {
        (("a", "b"), name, "known") for name in "st"
    }
    assert {name: span.count for name, span in log.events.items()} == {"admin": 1, "schema_registry": 1}


@pytest.mark.parametrize(
    ("where", "groups", "certainty"),
    [
        ({"at": 25, "port": 1}, ("first",), "known"),
        ({"at": 30, "port": 1}, ("again",), "known"),
        ({"at": 35, "port": 2}, (), "known"),
        ({"at": 25, "port": 9}, (), "known"),  # its login was merged with one of the address's
        ({"at": 35, "port": 1, "node": 1}, ("again",), "guess"),
        ({"at": 15, "port": 1, "ip": "10.0.0.2"}, ("first",), "guess"),
        ({"at": 15, "port": 1, "service": REGISTRY}, ("first",), "guess"),
        ({"at": 9, "port": 1}, (), "unknown"),
    ],
)
def test_a_request_gets_the_groups_of_its_login_in_any_order(where, groups, certainty):
    events = [
        login("ann", "first", at=10, port=1),
        login("ann", at=20, port=2),
        login("ann", "refused", at=22, port=1, ok=False),
        login("ann", "again", at=30, port=1),
        login("bob", "other", at=1, port=1),
        decision("ann", "fetch", "topic/t", **where),
    ]
    for order in (events, events[::-1]):
        assert [(it.request.who.groups, it.certainty) for it in read(*order).requests] == [(groups, certainty)]


def test_a_login_that_lacks_the_deciding_group_is_not_believed():
    [logged] = read(login("ann", "b"), EVENTS[1]).requests
    assert (logged.request.who.groups, logged.certainty) == (("Données",), "unknown")


def test_a_login_before_the_period_still_gives_its_groups():
    later = [decision("ann", "fetch", f"topic/web-{at}", READERS, at=at) for at in (5, 9)]
    log = read(*EVENTS, *later, since=START + 1200, until=START + 5000)
    assert {(it.request.name, it.certainty) for it in log.requests} == {("web-a", "known"), ("web-5", "known")}
    assert log.outside == 2


def test_memory_does_not_grow_with_events_and_counts_stay_exact(monkeypatch):
    monkeypatch.setattr(reader, "_BLOCK", reader._ROW.size * 64)
    template = compact(decision("ann", "fetch", "topic/t", at=0, port=11111))

    def peak(count):
        times = random.Random(0).sample(range(count), count)
        texts = (template.replace(str(START), str(START + n)).replace("11111", str(n + 1)) for n in times)
        logins = map(compact, [login("ann", "early"), login("ann", "late", at=0.1)])
        tracemalloc.start()
        log = reader.read(("log", 1, text) for text in itertools.chain(texts, logins))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        counts = {it.request.who.groups: span.count for it, span in log.requests.items()}
        assert counts == {("early",): 100, ("late",): count - 100}
        return most

    peak(200)  # the first run imports and caches
    assert peak(4000) < peak(400) + 20_000


def test_what_can_i_prints_is_read_back_to_the_same_request():
    rules = [acl("Group:a} name {b", "t-", "All", type=kind, host="2001:db8:0:0:0:0:0:1") for kind in OPERATIONS]
    policy, who = Policy((rule, "") for rule in rules), Identity("ann", ("z", "a} name {b"))
    for kind, operation, host in itertools.product(OPERATIONS, get_args(Operation)[1:], ["", rules[0].host]):
        request = Request(who, operation, kind, FIXED_NAMES.get(kind, "t-1"), host)
        made = policy.decide(request)
        [logged] = read(writer.api_activity(request, made)).requests
        assert (logged.request, logged.certainty) == (request, "known")
        assert (logged.outcome.allowed, logged.outcome.acl) == (made.allowed, made.match and made.match.acl)
