"""Sets of names and hosts, and the example that stands for each."""

import pytest

from gbac.policy.analysis import Scope
from gbac.policy.hosts import address_in, host_classes
from gbac.policy.index import covering
from gbac.policy.overlap import overlap
from gbac.policy.scopes import TOPIC_CHARACTERS, narrower, outermost, witness
from tests.manifests import acl
from tests.unit.policy.samples import HOST, OTHER_HOST, denying
from tests.universe import policy


@pytest.mark.parametrize(
    ("scope", "used", "name"),
    [
        (("topic", "literal", "no spaces"), [], None),
        (("topic", "prefixed", "."), [], ".x"),
        (("topic", "prefixed", "t" * 249), [], "t" * 249),
        (("topic", "prefixed", "t" * 249), [("literal", "t" * 249)], None),
        (("topic", "prefixed", "t"), [("literal", "tx"), ("prefixed", "t0")], "t1"),
        (("group", "prefixed", "g"), [("literal", "gx"), ("prefixed", "g0")], "g1"),
        (("subject", "prefixed", ":.c"), [("prefixed", ":.cx:"), ("prefixed", ":.c0")], ":.c1:"),
        (("subject", "prefixed", ":.c"), [("literal", ":.cx:")], ":.c0:"),
        (("cluster", "literal", "kafka-cluster"), [], "kafka-cluster"),
        (("cluster", "literal", "other"), [], None),
    ],
)
def test_an_example_is_a_name_that_can_exist_and_that_no_narrower_rule_has(scope, used, name):
    entries = [acl("Group:g", name, type=scope[0])._replace(pattern=pattern) for pattern, name in used]
    assert witness(Scope(*scope), [policy(entries)]) == name


@pytest.mark.parametrize(("kind", "name"), [("group", "g\u4e00"), ("topic", "gxx")])
def test_an_example_is_found_though_every_usual_character_is_taken(kind, name):
    entries = [acl("Group:g", f"g{last}", type=kind) for last in TOPIC_CHARACTERS if kind == "topic" or last != "."]
    assert witness(Scope(kind, "prefixed", "g"), [policy(entries)]) == name


@pytest.mark.parametrize(("prefix", "name"), [("", ".x"), (".", "..x")])
def test_an_example_may_begin_with_dots_but_is_never_dots_alone(prefix, name):
    taken = [acl("Group:g", prefix + last)._replace(pattern="prefixed") for last in TOPIC_CHARACTERS if last != "."]
    assert witness(Scope("topic", "prefixed", prefix), [policy(taken)]) == name


@pytest.mark.parametrize(
    ("scope", "name"),
    [
        (("group", "literal", "a b"), "a b"),
        (("group", "prefixed", ":.:"), ":.:x"),
        (("subject", "literal", ":.:s"), None),
        (("subject", "prefixed", ":.:"), None),
    ],
)
def test_no_example_is_a_subject_that_the_broker_would_spell_otherwise(scope, name):
    assert witness(Scope(*scope), []) == name


@pytest.mark.parametrize(
    ("written", "checked"),
    [
        (("subject", "literal", ":.:s"), ("literal", "s")),
        (("subject", "prefixed", ":.:s"), ("prefixed", "s")),
        (("subject", "literal", "*"), ("prefixed", "")),
        (("group", "literal", ":.:s"), ("literal", ":.:s")),
        (("group", "literal", "*"), ("prefixed", "")),
    ],
)
def test_only_a_subject_is_checked_under_another_name_than_is_asked_for(written, checked):
    assert Scope.asked(*written)[1:] == checked


def test_a_name_lies_within_the_prefix_of_the_same_spelling_and_has_nothing_within_it():
    name, prefix = (Scope("topic", pattern, "t") for pattern in ("literal", "prefixed"))
    assert list(outermost([name, prefix])) == [prefix]
    assert narrower(name, [policy([acl("Group:g", "t-")])]) == []


def test_a_host_that_is_no_range_lies_in_no_other_and_is_its_own_example():
    classes = host_classes(["10.0.0.0/8", "(odd)", "broker/1"])
    assert classes == {"": None, "(odd)": "", "10.0.0.0/8": "", "broker/1": ""}
    assert address_in("broker/1", classes) == "broker/1" and address_in(HOST, [HOST]) == HOST


@pytest.mark.parametrize("pattern", [("literal", "*"), ("prefixed", "kafka"), ("literal", "kafka-cluster")])
def test_every_pattern_that_matches_the_cluster_is_the_cluster(pattern):
    assert Scope.of("cluster", *pattern) == ("cluster", "literal", "kafka-cluster")


@pytest.mark.parametrize(
    ("host", "others", "address"),
    [
        ("", [], HOST),
        ("", [OTHER_HOST, HOST], "127.0.0.3"),
        ("10.0.0.0/24", ["10.0.0.0/8"], "10.0.0.1"),
        ("10.0.0.0/31", ["10.0.0.1"], "10.0.0.0"),
        ("::/0", [], "0:0:0:0:0:0:0:1"),
    ],
)
def test_an_example_has_the_first_address_that_no_narrower_rule_has(host, others, address):
    assert address_in(host, others) == address


def test_the_names_under_a_prefix_leave_out_those_whose_rules_are_about_other_operations():
    rules = policy([acl("Group:g", "t-1"), acl("Group:g", "t-2", "Write"), denying("Group:g", "t-3")])
    asked = {"Write": ["t-2"], "Describe": ["t-1", "t-2"], "All": ["t-1", "t-2", "t-3"]}
    assert {one: rules.names_under("topic", "literal", "t-", covering([one])) for one in asked} == asked


@pytest.mark.parametrize(("other", "meets"), [("User:v", False), ("User:u", True), ("User:*", True), ("Group:g", True)])
def test_only_the_rules_of_two_named_users_never_meet(other, meets):
    assert overlap(acl("User:u", "t"), acl(other, "t")) == meets
