"""`gbac import`, and `gbac plan` against an rpk listing."""

import json
import random
import re
from pathlib import Path

import pytest
import yaml

from gbac.cli.adopt import adoption
from gbac.policy.entries import BrokerRole, Member
from tests import universe
from tests.listings import save_listing
from tests.manifests import (
    acl,
    allow,
    assertion,
    binding,
    check,
    declare,
    deny,
    group_acl,
    kafka_connection,
    role,
    with_metadata,
)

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


def state(*entries):
    return "--state", save_listing(Path("acls.json"), entries)


def save(*bodies):
    Path("in.yaml").write_text(yaml.safe_dump_all(bodies))
    return "-f", "in.yaml"


def entries_of(bodies):
    return {entry for compiled in declare(*bodies).compiled.values() for entry in compiled.entries}


def official(kind, name, *rules, cluster="prod", **spec):
    spec |= {"cluster": {"clusterRef": {"name": cluster}}}
    spec |= {"authorization": {"acls": [{"type": "allow"} | rule for rule in rules]}} if rules else {}
    metadata = {"name": name, "namespace": "data"}
    return {"apiVersion": "cluster.redpanda.com/v1alpha2", "kind": kind, "metadata": metadata, "spec": spec}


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


def test_the_official_operators_manifests(gbac):
    files = save(
        official("Group", "sales", allow("shop-"), deny("", "Alter", type="cluster")),
        official("Group", "sales", allow("*"), cluster="dev"),
        official("RedpandaRole", "readers", principals=["Group:sales", "ann"]),
        official("RedpandaRole", "own", allow("t"), internal=True),
        official("User", "etl", allow("t"), authentication={"password": {"value": "hunter2"}}),
        official("Topic", "t"),
        with_metadata(official("Group", "gone", allow("t")), deletionTimestamp="2026-01-01T00:00:00Z"),
    )
    assert '"data/dev", "data/prod"; choose one with --cluster' in gbac("import", *files).err
    done = gbac("import", *files, "--cluster", "data/prod")
    bodies, readers = list(yaml.safe_load_all(done.out)), "RedpandaRole:readers"
    assert entries_of(bodies) == {
        acl("Group:sales", "shop-"),
        acl("Group:sales", "kafka-cluster", "Alter", "deny", "cluster"),
        BrokerRole(readers),
        Member(readers, "Group:sales"),
        Member(readers, "User:ann"),
    }
    assert {body["metadata"]["namespace"] for body in bodies} == {"data"}
    for words in ("allow User:etl Read", "role RedpandaRole:__own", "readers leaves its ACLs to others", '"Topic"'):
        assert words in done.err
    assert "Group:gone is being deleted" in done.err
    assert "hunter2" not in done.out + done.err


@pytest.mark.parametrize(
    ("bodies", "remedy"),
    [
        ([official("Group", "g", allow("t", "read"))], "spec.authorization.acls[0].operations[0]: unknown value"),
        ([official("Group", "g", allow("t", hosts="::1"))], "acls[0].hosts: unknown field"),
        ([official("Gruop", "g", deny("t"))], "did you mean Group?"),
        ([official("Group", "g", deny("t")) | {"apiVersion": "v1alpha2"}], "apiVersion: write"),
        ([official("Group", "g", allow("t"))] * 2, "is also declared at in.yaml:"),
        ([group_acl("g", "g")], "has no Group or RedpandaRole"),
    ],
)
def test_a_faulty_manifest_imports_nothing(gbac, bodies, remedy):
    done = gbac("import", *save(*bodies))
    assert (done.status, done.out, done.err.startswith("error: in.yaml"), remedy in done.err) == (2, "", True, True)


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


def test_a_plan_orders_the_writes_and_shows_the_adopted_the_foreign_and_the_held(gbac):
    files = save(
        kafka_connection(),
        role("r", allow("shop-"), deny("shop-keys"), allow("old")),
        binding("b", "r", "Group:g"),
        group_acl("temps", "temps", allow("pii-")),
        assertion("a", check("no-pii", {"anyMemberOf": "temps"}, "pii-", "denied")),
    )
    done = gbac("plan", *files, *state(acl("Group:g", "old"), acl("User:u", "t")))
    lines = [re.sub(r" \(.*", "", line).strip() for line in done.out.splitlines() if line]
    assert (done.status, "first start" in done.err) == (1, True)
    assert 'as it would break check "no-pii"' in lines.pop(-2)
    assert lines[1::2] == [
        '? allow User:u Read on topic "t"',
        '= allow Group:g Read on topic "old"',
        '+ deny Group:g Read on topic "shop-keys"',
        '+ allow Group:g Read on topic prefix "shop-"',
        '! allow Group:temps Read on topic prefix "pii-"',
    ]
    assert lines[-1] == "Would create 2 ACLs, and delete nothing; 1 held back, 1 to adopt, 1 unmanaged."


def test_plan_fails_on_an_unmanaged_acl_only_if_told_to(gbac):
    files, declared = save(group_acl("g", "g", allow("t"))), acl("Group:g", "t")
    assert gbac("plan", *files, *state(declared), "--fail-on-unmanaged").status == 0
    listing = state(declared, acl("User:u", "*", "All"))
    assert gbac("plan", *files, *listing).status == 0
    for output in ("text", "json"):
        done = gbac("plan", *files, *listing, "--fail-on-unmanaged", "-o", output)
        assert (done.status, "User:u" in done.out) == (1, True)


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


def strimzi(name, login, *rules, cluster="main"):
    spec = {"authorization": {"type": "simple", "acls": list(rules)}, "quotas": {"producerByteRate": 1}}
    metadata = {"name": name, "labels": {"strimzi.io/cluster": cluster}}
    spec |= {"authentication": {"type": login}} if login else {}
    return {"apiVersion": "kafka.strimzi.io/v1beta2", "kind": "KafkaUser", "metadata": metadata, "spec": spec}


def test_strimzis_users(gbac):
    prefix = {"resource": {"type": "topic", "name": "t-", "patternType": "prefix"}, "operation": "Write"}
    files = save(
        strimzi("a", "tls", prefix, deny("", "Alter", "Create", type="cluster", host="10.0.0.7")),
        strimzi("b", "tls-external", allow("t")),
        strimzi("c", "scram-sha-512", allow("*", type="transactionalId") | {"operations": ["All"]}),
        strimzi("d", None, allow("t")),
        strimzi("d", None, allow("u"), cluster="other"),
    )
    words = "import", *files, "--cluster", "default/main"
    assert entries_of(yaml.safe_load_all(gbac(*words, "--users").out)) == {
        acl("User:CN=a", "t-", "Write"),
        *(acl("User:CN=a", "kafka-cluster", it, "deny", "cluster", "10.0.0.7") for it in ("Alter", "Create")),
        acl("User:CN=b", "t"),
        acl("User:c", "*", "All", type="transactionalId"),
        acl("User:d", "t"),
    }
    assert (gbac(*words).status, "pass --users" in gbac(*words).err) == (1, True)


@pytest.mark.parametrize(
    ("body", "remedy"),
    [
        (strimzi("a", "tls", allow("t", operation="Read")), "exactly one of them"),
        (strimzi("a", "tls", {"resource": {"type": "cluster"}}), "exactly one of them"),
        (strimzi("a", "tls", allow("t-")), "did you mean prefix?"),
        (strimzi("a", "tsl", allow("t")), "authentication.type: unknown value"),
        (strimzi("a", "tls", deny("t")) | {"kind": "KafkaUsers"}, "did you mean KafkaUser?"),
        (strimzi("a", "tls", deny("t")) | {"apiVersion": "strimzi.io/v1"}, "write kafka.strimzi.io/"),
    ],
)
def test_a_faulty_kafka_user_imports_nothing(gbac, body, remedy):
    done = gbac("import", "--users", *save(body))
    assert (done.status, done.out, remedy in done.err) == (2, "", True)


def test_the_redpanda_operators_user_and_older_role(gbac):
    files = save(official("User", "etl", allow("t")), official("Role", "old", allow("u"), principals=["User:etl"]))
    old = "RedpandaRole:old"
    expected = {acl("User:etl", "t"), acl(old, "u"), BrokerRole(old), Member(old, "User:etl")}
    assert entries_of(yaml.safe_load_all(gbac("import", "--users", *files).out)) == expected
