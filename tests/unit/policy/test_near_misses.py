"""The rules that nearly matched a request."""

import pytest

from gbac.policy.entries import Member
from gbac.policy.evaluator import Identity, Policy, Request
from gbac.policy.explanation import explain
from gbac.policy.near_misses import near_misses
from tests.manifests import acl
from tests.unit.policy.samples import HOST, OTHER_HOST, READ, denying
from tests.universe import policy


@pytest.mark.parametrize(
    ("named", "held", "how"),
    [
        ("Group:Eng", "eng", "they differ in letter case"),
        ("Group:/eng", "eng", "they differ by a leading slash"),
        ("Group:eng", "/eng", "they differ by a leading slash"),
        ("Group:/Xeng", "xeng", "they differ by a leading slash and in letter case"),
        ("Group:Group:eng", "eng", "write the name without Group:"),
        ("Group:eng", "User:eng", "write the name without Group:"),
        ("Group:a:B", "a:b", "they differ in letter case"),
        ("Group:\uff45ng", "eng", "they differ in spaces or Unicode form"),
        (
            "Group:engX",
            "/org/engX/",
            "their paths differ, and the nested group behavior suffix keeps only what follows the last slash",
        ),
    ],
)
def test_a_near_miss_names_both_principals_and_how_they_differ(named, held, how):
    (miss,) = near_misses(policy([acl(named, "t")]), READ._replace(who=Identity("", (held,))), "allow")
    assert miss.differences == (f'it names "{named}", but this is "Group:{held}" ({how})',)


def test_the_closest_five_near_misses_come_first_and_three_slips_are_too_many():
    others = [acl("Group:eng", "t", operation) for operation in ("Alter", "Create", "Delete", "Write")]
    two, one = acl("Group:Eng", "T"), acl("Group:eng", "t", host=HOST)
    unrelated = acl("Group:Eng", "T", host=HOST), acl("Group:eng", "T", type="group"), denying("Group:eng", "T")
    found = near_misses(policy([*others, two, one, *unrelated]), READ._replace(host=OTHER_HOST), "allow")
    assert [miss.match.acl for miss in found] == [one, two, *others[:3]]
    assert found[0].differences == (f"it applies only from the host {HOST}, not from {OTHER_HOST}",)
    assert str(found[1]) == (
        'allow Group:Eng Read on topic "T" (test): it names "Group:Eng", but this is "Group:eng" '
        '(they differ in letter case); and "T" differs from "t" in letter case'
    )
    assert not near_misses(policy([denying("Group:eng", "t", "Write")]), READ, "deny")


def test_an_explanation_stops_at_the_first_alternative_that_is_allowed_and_goes_on_to_the_next_need():
    first, second, third = (READ._replace(name=name) for name in "tuv")
    entries = [acl("Group:eng", "t"), denying("Group:Eng", "t"), acl("Group:eng", "V")]
    allowed, refused = explain(policy(entries), [(first, second), (third,)]).checks
    assert (allowed.request, allowed.overridden, allowed.denies) == (first, [], [])
    assert [miss.match.acl for check in (allowed, refused) for miss in check.near_misses] == entries[1:]


def test_a_name_with_a_leading_slash_keeps_its_first_letter_in_a_near_miss():
    (miss,) = near_misses(policy([acl("Group:Xeng", "t")]), READ._replace(who=Identity("", ("/Xeng",))), "allow")
    assert miss.differences[0].endswith("(they differ by a leading slash)")


@pytest.mark.parametrize(
    ("entries", "name", "slips"),
    [
        ([acl("Group:eng", "T-")], "t-1", ['"T-" differs from "t-1" in letter case']),
        ([acl("Group:eng", ":.:t")], "t", []),
        ([acl("Group:/engX", "t")], "t", []),
        (
            [acl("RedpandaRole:r", "t", "Write"), *(Member("RedpandaRole:r", f"Group:{one}") for one in ("a", "eng"))],
            "t",
            ["it is for Write, not Read"],
        ),
    ],
)
def test_only_a_rule_that_could_have_been_meant_is_a_near_miss(entries, name, slips):
    assert [miss.differences[0] for miss in near_misses(policy(entries), READ._replace(name=name), "allow")] == slips


def test_groups_that_differ_before_a_colon_are_not_alike():
    assert not near_misses(policy([acl("Group:sales:eng", "t")]), READ, "allow")


def test_near_misses_are_not_listed_where_they_would_change_nothing():
    slips = [acl("Group:Eng", "t"), denying("Group:Eng", "t")]
    beaten = policy([*slips, acl("Group:eng", "t"), denying("Group:eng", "t")])
    for rules, request in ((beaten, READ), (policy(slips, ["root"]), READ._replace(who=Identity("root", ("eng",))))):
        assert explain(rules, [(request,)]).checks[0].near_misses == []


@pytest.mark.parametrize(
    ("rule", "difference"),
    [
        (acl("Group:Eng", "orders"), "letter case"),
        (acl("Group:/eng", "orders"), "leading slash"),
        (acl("Group:/org/eng", "orders"), "suffix"),
        (acl("Group:eng ", "orders"), "spaces"),
        (acl("User:eng", "orders"), "unrelated"),
        (acl("Group:eng", "Orders"), "letter case"),
        (acl("Group:eng", "ord"), "patternType: prefixed"),
        (acl("Group:eng", "ord*"), 'the prefix "ord"'),
        (acl("Group:eng", "orders", host="127.0.0.2"), "only from the host 127.0.0.2"),
        (acl("Group:eng", "orders", "Write"), "for Write, not Read"),
        (acl("Group:eng", "orders"), None),
        (acl("Group:sales", "orders"), None),
        (acl("Group:eng", "payments"), None),
        (acl("Group:Eng", "orders", "Write"), None),
    ],
)
def test_a_near_miss_says_how_the_rule_differs(rule, difference):
    found = near_misses(Policy([(rule, "")]), Request(Identity("", ("eng",)), "Read", "topic", "orders"), "allow")
    assert [difference in miss.differences[0] for miss in found] == ([True] if difference else [])


def test_a_rule_with_the_default_context_is_a_near_miss():
    policy = Policy([(acl("Group:eng", ":.:s", type="subject"), "")])
    (miss,) = near_misses(policy, Request(Identity("", ("eng",)), "Read", "subject", ":.:s"), "allow")
    assert "leave that out" in miss.differences[0]
