"""An auditor's questions: every name with a prefix, all of one identity's access, and when it ends."""

import itertools
import json
import random
from pathlib import Path

import pytest

from gbac.policy.actions import ACTIONS, needs
from gbac.policy.analysis import Scope
from gbac.policy.evaluator import Identity, Request
from gbac.policy.who_can import Survey, alone
from tests import reference, universe
from tests.listings import save_listing
from tests.manifests import acl, allow, binding, deny, group_acl, manifest, role

SOON, LATER = "2998-01-01T00:00:00Z", "2999-01-01T00:00:00Z"


def user_acl(name, user, *rules, **more):
    return manifest("UserACL", name, user=user, acls=list(rules), **more)


@pytest.mark.parametrize("seed", range(25))
def test_who_can_is_exact_for_every_name_with_a_prefix(seed):
    entries = universe.entries(random.Random(seed), 16)
    for prefix, host, word in itertools.product(["", "p", "pq"], universe.HOSTS, ["read", "consume"]):
        main = Request(Identity(), "Read", "topic", f"{prefix}*", host)
        asked = needs(ACTIONS[word], main, None, None, ()) if word in ACTIONS else [(main,)]
        found = Survey(universe.policy(entries), asked, Scope("topic", "prefixed", prefix), {}).rows()
        for principal, name in itertools.product(universe.PEOPLE, (n for n in universe.NAMES if n.startswith(prefix))):
            own = [one for one in found if one.principal in (principal, "User:*")]
            at = Scope("topic", "literal", name)
            covering = [one for one in own if one.names.holds(at) and not any(it.holds(at) for it in one.apart_from)]
            said = {one.access for one in covering} & {"allowed", "denied"}
            truth = all(reference.allowed(entries, it._replace(who=alone(principal), name=name)) for (it,) in asked)
            assert (said == {"allowed"}) == truth, (principal, name, prefix)
            # A row of its own needs no look at the denies.
            assert truth or not any(one[:2] == ("allowed", principal) for one in covering)


SHOP = [
    group_acl("a", "a", allow("shop-"), deny("shop-keys-"), allow("c", type="group")),
    group_acl("b", "b", allow("shop-orders"), allow("ads-")),
    group_acl("d", "d", allow("shop-keys-1"), deny("*")),
    user_acl("u", "u", allow("*"), allow("c", type="group", host="127.0.0.7")),
]


def test_who_can_names_the_names(ask):
    answer = ask(SHOP, "who-can", "read", "topic/sh*").answer
    rows = [(it["principal"], it["names"]["name"], [one["name"] for one in it["except"]]) for it in answer["allowed"]]
    assert rows == [("Group:a", "shop-", ["shop-keys-"]), ("Group:b", "shop-orders", []), ("User:u", "sh", [])]
    assert [it["principal"] for it in answer["overridden"]] == ["Group:d"]
    shown = ask(SHOP, "who-can", "read", "topic/*", output="text").out
    assert ('topic prefix "shop-" except topic prefix "shop-keys-"' in shown, "every topic" in shown) == (True, True)


@pytest.mark.parametrize("name", ["*.orders", "shop-?", "shop\\..*", "**"])
def test_other_patterns_are_refused_and_not_taken_for_a_name(ask, name):
    assert ask(SHOP, "who-can", "read", f"topic/{name}").status == 2


def test_can_i_and_batches_take_a_star_as_it_is(ask):
    assert "ordinary character" in ask(SHOP, "can-i", "read", "topic/shop-*", "--group", "a").err
    Path("b").write_text(json.dumps({"groups": ["a"], "resourceType": "topic", "name": "*", "operation": "Read"}))
    assert ask(SHOP, "can-i", "--batch", "b").answer["allowed"] is False


def test_who_can_takes_client_actions(ask):
    answer = ask(SHOP, "who-can", "consume", "shop-orders", "--consumer-group", "c").answer
    assert [(it["principal"], it["host"]) for it in answer["allowed"]] == [("Group:a", "*"), ("User:u", "127.0.0.7")]
    assert [(it["principal"], it["missing"][0]["name"]) for it in answer["incomplete"]] == [("Group:b", "c")]


def test_what_everyone_has_is_completed_by_what_a_group_has(ask):
    policy = [user_acl("all", "*", allow("t")), group_acl("g", "g", allow("c", type="group"))]
    answer = ask(policy, "who-can", "consume", "t", "--consumer-group", "c").answer
    assert [[it["principal"] for it in answer[kind]] for kind in ("allowed", "incomplete")] == [["Group:g"], ["User:*"]]


def test_create_on_the_cluster_counts_for_every_topic(ask):
    policy = [
        group_acl("a", "a", allow("", "Create", type="cluster"), deny("t", "Create")),
        group_acl("b", "b", allow("t", "Create")),
    ]
    answer = ask(policy, "who-can", "create-topic", "t*").answer
    assert [(it["principal"], it["names"]["patternType"], it["except"]) for it in answer["allowed"]] == [
        ("Group:a", "prefixed", []),
        ("Group:b", "literal", []),
    ]


def test_the_list_of_one_identity_joins_its_groups(ask):
    def rows(*words):
        access = ask(SHOP, "can-i", "--list", *words).answer["access"]
        return {(it["name"], it["host"]): it["allowed"] for it in access if it["operation"] == "Read"}

    assert rows("--group=a", "--group=b") == {
        (name, "*"): name != "shop-keys-" for name in ("ads-", "shop-", "shop-keys-", "shop-orders", "c")
    }
    assert set(rows("--group=b", "--group=d").values()) == {False}
    assert rows("--user=u") == {("*", "*"): True, ("c", "127.0.0.7"): True}
    assert rows("--user=u", "--host=127.0.0.8") == {("*", "127.0.0.8"): True}
    assert "All" in ask(SHOP, "can-i", "--list", "--user=r", "--superuser=r", output="text").out
    assert ask(SHOP, "can-i", "--list", "read", "topic/t").status == 2
    assert "gbac can-i --list --group 'a b'" in ask(SHOP, "roles", "--principal", "Group:a b", output="text").err


ENDING = [
    role("r", allow("t")),
    binding("b", "r", "Group:g", expiresAt=LATER),
    group_acl("a", "g", allow("t"), allow("c", type="group"), expiresAt=SOON),
    group_acl("h", "h", allow("t")),
    role("no", deny("t")),
    binding("no", "no", "Group:barred", expiresAt=SOON),
]


@pytest.mark.parametrize(
    ("words", "allowed", "end"),
    [
        ("read topic/t --group g", True, LATER),
        ("consume t --consumer-group c --group g", True, SOON),
        ("read topic/t --group g --group h", True, None),
        ("read topic/t --group h --group barred", False, SOON),
        (f"read topic/t --group g --at {LATER}", False, None),
    ],
)
def test_access_ends_with_the_last_rule_that_gives_it(ask, words, allowed, end):
    answer = ask(ENDING, "can-i", *words.split()).answer
    assert (answer["allowed"], answer["expiresAt"]) == (allowed, end)


@pytest.mark.parametrize(
    "words", ["can-i read topic/t --group g", "can-i --list --group g", "who-can read topic/t", "roles", "roles r"]
)
@pytest.mark.parametrize("output", ["text", "json"])
def test_each_answer_shows_the_end(ask, words, output):
    assert LATER in ask(ENDING, *words.split(), output=output).out


def test_the_expiry_of_a_token_stands_under_the_verdict(ask):
    Path("t").write_text(json.dumps({"sub": "ann", "groups": ["h"], "exp": 10**9}))
    done = ask(ENDING, "can-i", "read", "topic/t", "--token", "t", output="text")
    verdict, beside, *_ = done.out.splitlines()
    assert (done.status, verdict, "expired at 2001-09-09" in beside) == (0, "yes", True)


@pytest.mark.parametrize(
    ("who", "host", "otherwise"),
    [("a", "10.1.1.1", "no"), ("d", "10.1.1.1", "yes"), ("a", "11.1.1.1", None), ("both", "10.1.1.1", None)],
)
def test_an_answer_that_turns_on_a_range_says_so(gbac, who, host, otherwise):
    ranged = [
        acl(f"Group:{group}", "t", permission=kind, host="10.0.0.0/8")
        for group, kind in (("a", "allow"), ("d", "deny"), ("both", "allow"))
    ]
    state = save_listing(Path("s"), [*ranged, acl("Group:d", "t"), acl("Group:both", "t")])
    Path("b").write_text(
        json.dumps({"groups": [who], "host": host, "resourceType": "topic", "name": "t", "operation": "Read"})
    )
    for words in (("read", "topic/t", "--group", who, "--host", host), ("--batch", "b")):
        warned = gbac("can-i", *words, "--state", state).err
        assert (
            f"If it ignores the range, the answer is {otherwise}" in warned if otherwise else "Kafka 4.4" not in warned
        )
    assert "Kafka 4.4" in gbac("who-can", "read", "topic/t", "--state", state).err
