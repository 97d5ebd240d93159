"""`gbac import` of a broker's ACLs."""

import json
import random
import re
from pathlib import Path

import pytest
import yaml

from gbac.cli.adopt import adoption
from gbac.policy.entries import BrokerRole, Member
from tests import universe
from tests.manifests import (
    acl,
    allow,
    binding,
    group_acl,
    role,
)
from tests.unit.cli.files import entries_of, save, state

AWKWARD = [
    "a b",
    "A B",
    "a-b",
    "a/b",
    "no",
    "0123",
    "1e3",
    "y",
    "開発",
    "営業",
    "../x",
    "x" * 999,
    "x" * 998,
    "a\u202eb",
]
READERS = "RedpandaRole:Readers"


def test_the_manifests_are_tidy_whatever_the_order_of_the_listing(gbac):
    entries = [
        acl("Group:sales", "orders", "Write"),
        acl("Group:sales", "orders"),
        acl("Group:sales", "kafka-cluster", "Describe", type="cluster"),
        acl("Group:sales", "pii-", "All", "deny", host="127.0.0.2"),
    ]
    expected = """\
apiVersion: gbac.dev/v1alpha1
kind: GroupACL
metadata: {name: sales}
spec:
  group: sales
  acls:
  - type: deny
    resource: {type: topic, name: pii-, patternType: prefixed}
    operations: [All]
    host: "127.0.0.2"
  - resource: {type: topic, name: orders}
    operations: [Read, Write]
  - resource: {type: cluster}
    operations: [Describe]
"""
    assert gbac("import", *state(*entries)).out == gbac("import", *state(*reversed(entries))).out == expected


@pytest.mark.parametrize("seed", range(5))
def test_each_entry_is_declared_or_listed_and_the_plan_is_empty(gbac, seed):
    entries = universe.entries(random.Random(seed), 40)
    done = gbac("import", *state(*entries), "--out", "policy")
    planned = gbac("plan", "-f", "policy", "--state", "acls.json", "-o", "json")
    answer = json.loads(planned.out)
    assert (done.status, planned.status, answer["writes"], answer["held"]) == (0, 0, [], [])
    users = {str(entry) for entry in entries if entry[0].startswith("User:")}
    assert {row["entry"] for row in answer["adopted"]} == set(map(str, entries)) - users
    assert {row["entry"] for row in answer["foreign"]} == users == set(re.findall("^  (.*)", done.err, re.MULTILINE))


def test_any_group_gets_a_legal_name_of_its_own_that_other_groups_do_not_change(gbac):
    entries = {acl(f"Group:{name}", name, type="group") for name in AWKWARD}
    text = gbac("import", *state(*entries)).out
    names = {body["spec"]["group"]: body["metadata"]["name"] for body in yaml.safe_load_all(text)}
    assert entries_of(yaml.safe_load_all(text)) == entries
    assert all(re.fullmatch(r"[a-z0-9]([-a-z0-9]{0,52}[a-z0-9])?(\.[0-9a-f]{8})?", name) for name in names.values())
    assert ("開発" in text, "\u202e" in text, '"1e3"' in text) == (True, False, True)

    def alone(*flags):
        done = gbac("import", "--state", "acls.json", "--principal", "Group:A B", *flags)
        return yaml.safe_load(done.out)["metadata"]["name"]

    assert len({names["A B"], alone(), alone("--prefix", "A"), alone("--connection", "other")}) == 3


def test_what_no_manifest_can_say_is_listed_with_its_reason(gbac):
    reasons = {
        acl("User:ann", "t"): "pass --users",
        acl("Group:*", "t"): "no wildcard",
        acl("Group:g", "orders-*"): "* is a wildcard only on its own",
        acl("Group:g", "t", "ClusterAction"): "never checks that operation",
        acl("Group:g", "*", type="registry"): "spells this host or name differently",
        Member(READERS, "User:*"): "no wildcard",
        BrokerRole("RedpandaRole:__internal"): "the broker's own roles",
    }
    fine = {acl("Group:g", "t"), Member(READERS, "Group:g"), BrokerRole(READERS)}
    answer = json.loads(gbac("import", *state(*reasons, *fine), "-o", "json").out)
    given = {row["entry"]: row["reason"] for row in answer["leftOut"]}
    assert entries_of(answer["items"]) == fine
    assert {entry for entry, words in reasons.items() if words in given.pop(str(entry))} == reasons.keys()
    assert not given
    assert gbac("import", *state(acl("User:ann", "t"))).status == 1


def test_what_one_object_cannot_hold_is_shared_out_or_listed(gbac, monkeypatch):
    monkeypatch.setattr(adoption, "_MOST", 2)
    entries = {acl(principal, name) for principal in ("Group:g", READERS) for name in "abc"}
    entries |= {
        acl(READERS, "z", permission="deny"),
        BrokerRole(READERS),
        *(Member(READERS, f"User:{u}") for u in "uvw"),
    }
    answer = json.loads(gbac("import", *state(*entries), "-o", "json").out)
    assert [body["kind"] for body in answer["items"]] == ["GroupACL"] * 2 + ["Role"] + ["RoleBinding"] * 2
    assert entries - entries_of(answer["items"]) == {acl(READERS, "b"), acl(READERS, "c")}
    assert len(answer["leftOut"]) == 2


def test_filters_choose_principals_and_prefixes(gbac):
    ours = [acl("Group:data-a", "pii-"), acl(READERS, "pii-x"), Member(READERS, "Group:g"), BrokerRole(READERS)]
    others = [acl("Group:data-a", "t"), acl("Group:data", "pii-"), Member("RedpandaRole:data", "Group:data-a")]
    filters = "--principal", "Group:data-*", "--principal", "RedpandaRole:*", "--prefix", "pii"
    answer = json.loads(gbac("import", *state(*ours, *others), *filters, "-o", "json").out)
    assert (entries_of(answer["items"]), answer["filteredOut"]) == (set(ours), 4)


def test_no_file_is_written_if_one_would_be_replaced_unasked(gbac):
    words = "import", *state(acl("Group:a", "t"), acl("Group:b", "t")), "--out", "."
    Path("groups").mkdir()
    (mine := Path("groups/b.yaml")).write_text("mine")
    refused = gbac(*words)
    assert (refused.status, "--force" in refused.err) == (2, True)
    assert (list(Path("groups").iterdir()), mine.read_text()) == ([mine], "mine")
    assert (gbac(*words, "--force").status, "GroupACL" in mine.read_text()) == (0, True)


def test_a_dash_is_standard_output_and_no_folder(gbac):
    done = gbac("import", *state(acl("Group:a", "t")), "--out", "-")
    assert ("kind: GroupACL" in done.out, Path("-").exists()) == (True, False)


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (("import", "--principal", "g"), '"Group:g"'),
        (("import", "--prefix", "none"), "nothing matches"),
        (("import", "--namespace", "Data"), "lower-case"),
        (("import", "--broker"), "one source at a time"),
        (("import", "--out", "acls.json"), "cannot be written"),
        (("import", "--force"), "--out FOLDER"),
        (("import", "--superuser", "root"), "No such option"),
        (("plan",), "say what to plan"),
        (("plan", "-f", "examples/policy", "--broker"), "one listing"),
    ],
)
def test_bad_flags_exit_2_with_a_remedy(gbac, words, remedy):
    done = gbac(*words, *state(acl("Group:g", "t")))
    assert (done.status, done.out, remedy in done.err) == (2, "", True)


@pytest.mark.parametrize("seed", range(3))
def test_with_users_nothing_is_left_out(gbac, seed):
    entries = {*universe.entries(random.Random(seed), 40), acl("User:CN=a, O=b", "t"), acl("User:*", "t")}
    answer = json.loads(gbac("import", *state(*entries), "--users", "--out", "policy", "-o", "json").out)
    assert (answer["leftOut"], entries_of(answer["items"]) >= entries) == ([], True)
    planned = json.loads(gbac("plan", "-f", "policy", "--state", "acls.json", "-o", "json").out)
    assert (planned["writes"], planned["foreign"], any(Path("policy/users").iterdir())) == ([], [], True)


def test_what_is_already_managed_is_left_out_and_no_object_is_replaced(gbac):
    ours = [
        group_acl("sales", "sales", allow("a")),
        group_acl("ended", "oncall", allow("a"), expiresAt="2020-01-01T00:00:00Z"),
        role("readers", allow("a"), roleName="Readers"),
        binding("readers", "readers", "Group:sales"),
    ]
    managed = {*entries_of(ours), acl("Group:oncall", "a")}
    fresh = {acl("Group:sales", "b"), Member(READERS, "User:u")}
    words = "import", *state(*managed, *fresh, acl(READERS, "b")), *save(*ours), "-o", "json"
    done = gbac(*words)
    answer = json.loads(done.out)
    assert (entries_of(answer["items"]), answer["alreadyManaged"], "5 already managed" in done.err) == (fresh, 5, True)
    assert entries_of([*ours, *answer["items"]]) == entries_of(ours) | fresh
    assert ["Role default/readers already defines" in row["reason"] for row in answer["leftOut"]] == [True]
    assert entries_of(json.loads(gbac(*words, "--all").out)["items"]) == {*managed, *fresh, acl(READERS, "b")}
    done = gbac("import", *state(*managed), *save(*ours))
    assert (done.status, done.out) == (0, "")
