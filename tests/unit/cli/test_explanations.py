"""What `can-i`, `who-can` and `roles` say beside the verdict."""

import json
from pathlib import Path

import pytest
import yaml

from tests.manifests import allow, binding, deny, group_acl, kafka_connection, role, user_acl


def test_a_near_miss_in_a_binding_is_still_a_no(ask):
    policy = [role("r", allow("t")), binding("b", "r", "Group:/eng")]
    done = ask(policy, "can-i", "read", "topic/t", "--group", "eng", output="text")
    assert (done.status, "leading slash" in done.out, "RoleBinding default/b, p.yaml:" in done.out) == (1, True, True)
    assert "\x1b" not in done.out


@pytest.mark.parametrize(
    ("other", "warning"),
    [
        (group_acl("d", "G", deny("t")), "letter case"),
        (group_acl("d", "g", deny("t", host="127.0.0.2")), "no host was given"),
        (group_acl("d", "g", deny("t", "Describe")), "Describe is denied"),
    ],
)
def test_a_yes_warns_of_a_deny_nearby(ask, other, warning):
    done = ask([group_acl("a", "g", allow("t")), other], "can-i", "read", "topic/t", "--group", "g")
    assert (done.status, warning in done.err) == (0, True)


def test_a_deny_shows_what_it_overrode_and_offers_no_useless_grant(ask):
    policy = [group_acl("a", "a", allow("t")), group_acl("d", "d", deny("t"), deny("*"))]
    answer = ask(policy, "can-i", "read", "topic/t", "--group", "a", "--group", "d").answer
    assert ([rule["principal"] for rule in answer["overridden"]], len(answer["denies"])) == (["Group:a"], 2)
    assert (answer["missing"], answer["grant"]) == ([], None)


TRANSACTION = "produce topic/t --transactional-id x"
ACTIONS = {
    "produce topic/t --via http-proxy": (2, "Write t"),
    TRANSACTION: (4, "Write t, Write x"),
    f"{TRANSACTION} --consumer-group c --consumed-topic in": (8, "Write t, Write x, Read c, Read in"),
    "consume t --consumer-group c --host ::1": (4, "Read t, Read c"),
    "consume topic/t --via http-proxy": (2, "Read t"),
    "create-topic topic/t": (2, "Create t"),
    "delete-topic topic/t": (2, "Delete t"),
    "read-schema subject/a/b": (1, "Read a/b"),
    "register-schema subject/s": (1, "Write s"),
    "alter-configs registry": (1, "AlterConfigs "),
}


@pytest.mark.parametrize("action", ACTIONS)
def test_an_action_names_what_is_missing_and_its_manifest_grants_it(ask, action):
    who = ["--user", "1e3"] if "topic/" in action else ["--group", 'CN=ü, "x": #y\u202e']
    words, policy = ["can-i", *action.split(), *who], [group_acl("other", "other")]
    answer = ask(policy, *words).answer
    missing = ", ".join(f"{it['operation']} {it['name']}" for it in answer["missing"])
    assert (answer["allowed"], len(answer["checks"]), missing) == (False, *ACTIONS[action])
    assert answer["grant"].replace("\n", "").isprintable()
    assert ask([*policy, *yaml.safe_load_all(answer["grant"])], *words, output="text").status == 0


@pytest.mark.parametrize("name", ["*", "no such topic"])
def test_no_manifest_is_offered_that_means_something_else(ask, name):
    assert ask([group_acl("a", "a")], "can-i", "read", f"topic/{name}", "--group", "g").answer["grant"] is None


def test_create_on_the_cluster_is_enough_despite_a_deny_on_the_topic(ask):
    policy = [group_acl("a", "g", allow("", "Create", type="cluster"), deny("t", "Create"))]
    answer = ask(policy, "can-i", "create-topic", "t", "--group", "g").answer
    assert (answer["allowed"], len(answer["checks"])) == (True, 1)


@pytest.mark.parametrize("denied", [deny("t", "Describe"), deny("*", "Describe")])
def test_deleting_a_topic_needs_describe(ask, denied):
    policy = [group_acl("a", "g", allow("t", "Delete"), denied)]
    assert ask(policy, "can-i", "delete-topic", "t", "--group", "g").status == 1
    assert ask(policy, "who-can", "delete-topic", "t").answer["allowed"] == []


def test_only_on_kafka_does_all_on_the_cluster_delete_any_topic(ask):
    policy = [group_acl("a", "g", allow("", "All", type="cluster"), deny("t", "All"))]
    words = "can-i", "delete-topic", "t", "--group", "g"
    assert (ask(policy, *words).status, ask([*policy, kafka_connection()], *words).status) == (1, 0)
    assert "Group:g All on the cluster" in ask([*policy, kafka_connection()], "who-can", "delete-topic", "t").err


@pytest.mark.parametrize(
    ("named", "asked", "near"),
    [
        ("CN=reader", "reader", True),
        ("reader", "CN=reader,OU=Apps,O=Acme", True),
        ("CN=reader", "CN=reader,O=Acme", True),
        ("CN=reader, O=Acme", "CN=reader,O=Acme", True),
        ("O=Acme,CN=reader", "CN=reader,O=Acme", True),
        ("/CN=reader/O=Acme", "CN=reader,O=Acme", True),
        ("C = SE, CN = Reader", "reader", True),
        ("CN=Ek\\, Zoe,O=Acme", "Ek, Zoe", True),
        ('CN="Ek, Zoe",O=Acme', "CN=Ek\\, Zoe,O=Acme", True),
        ("reader@ACME.EXAMPLE", "reader", True),
        ("reader", "reader@acme.example", True),
        ("reader@one.example", "reader@two.example", False),
        ("CN=reader2", "reader", False),
        ("CN=writer,OU=reader", "reader", False),
        ("CN=writer,O=Acme", "CN=reader,O=Acme", False),
    ],
)
def test_a_longer_or_shorter_form_of_a_name_is_a_near_miss(ask, named, asked, near):
    for make, option in ((user_acl, "--user"), (group_acl, "--group")):
        answer = ask([make("a", named, allow("t"))], "can-i", "read", "topic/t", option, asked).answer
        assert (bool(answer["nearMisses"]), answer["grant"] is None) == (near, near)


def test_the_connection_says_how_tokens_are_read(ask):
    Path("t").write_text(json.dumps({"sub": "ann", "a.b": [{"name": "/x/g"}]}))
    oidc = {"pathSyntax": "jsonpath", "groupClaimPath": "$['a.b'][*].name", "nestedGroupBehavior": "suffix"}
    policy = [kafka_connection(oidc=oidc), group_acl("a", "g", allow("t"))]
    assert ask(policy, "token", "t").answer["groups"] == ["g"]
    assert ask(policy, "can-i", "read", "topic/t", "--token", "t").status == 0
    assert ask(policy, "can-i", "read", "topic/t", "--token", "t", "--nested", "none").status == 1


POLICY = [
    group_acl("a", "a", allow("t")),
    group_acl("d", "d", deny("t")),
    role("r", allow("t"), roleName="Readers"),
    role("empty"),
    binding("b", "r", "Group:d", "User:u"),
]


@pytest.mark.parametrize(
    ("who", "status", "groups"),
    [
        ("--group=a", 1, [{"type": "idp_group", "name": "a"}]),
        ("--group=d", 2, [{"type": "idp_group", "name": "d"}]),
        ("--user=u", 1, [{"type": "role", "name": "Readers"}]),
        ("--user=z", 2, None),
    ],
)
def test_the_audit_event_names_only_the_deciding_group_or_role(ask, who, status, groups):
    event = ask(POLICY, "can-i", "read", "topic/t", "--group=z", who, output="ocsf").answer
    assert (event["type_uid"], event["status_id"], event["actor"]["user"].get("groups")) == (600302, status, groups)
    assert event["metadata"]["labels"] == ["simulated"]


def test_who_can_lists_the_allowed_the_denied_and_the_superusers(ask):
    answer = ask(POLICY, "who-can", "read", "topic/t", "--superuser", "root").answer
    assert [it["path"] for it in answer["allowed"]] == [["Group:a"], ["User:u", "RedpandaRole:Readers"]]
    assert [it["principal"] for it in answer["overridden"] + answer["denied"]] == ["Group:d", "Group:d"]
    assert answer["superusers"] == ["root"]
    assert "User:u -> RedpandaRole:Readers" in ask(POLICY, "who-can", "read", "topic/t", output="text").out


def test_roles_lists_by_name_or_member_and_suggests_for_a_typo(ask):
    def names(*words):
        return [role["name"] for role in ask(POLICY, "roles", *words).answer["roles"]]

    assert (names(), names("--principal", "Group:d"), names("--principal", "User:d")) == (
        ["Readers", "empty"],
        ["Readers"],
        [],
    )
    shown = ask(POLICY, "roles", "Readers", output="text").out
    assert ("User:u" in shown, 'Read on topic "t"' in shown) == (True, True)
    assert "did you mean Readers?" in ask(POLICY, "roles", "reader").err
    assert '"Group:d" or "User:d"' in ask(POLICY, "roles", "--principal", "d").err
