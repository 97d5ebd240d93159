"""Tenants by pattern, whom a name belongs to, and tenants whose prefixes overlap."""

import pytest

from gbac.resources import findings, safeguards
from gbac.resources.objects import Key, Resource
from gbac.resources.review import review
from tests.manifests import allow, declare, group_acl, kafka_connection, role, with_metadata

TEAMS = {"namespaces": ["team-*"], "topics": ["{team}."], "roles": ["{team}-"]}
PLATFORM = {"namespaces": ["platform"], "unrestricted": True}


def connection(*tenants):
    return kafka_connection(tenants=list(tenants))


def reads(namespace, topic, name="x"):
    return with_metadata(group_acl(name, "g", allow(topic)), namespace=namespace)


def judge(body, *existing):
    resource = Resource.parse(body)
    return review(declare(*existing), resource.key, resource)


def found(code, *bodies):
    return [one.message for one in findings.in_objects(declare(*bodies)) if one.code == code]


@pytest.mark.parametrize(
    ("pattern", "namespace", "topic", "admitted"),
    [
        ("team-*", "team-a", "a.orders", True),
        ("team-*", "team-a-b", "a-b.orders", True),
        ("team-*", "team-a", "b.orders", False),
        ("team-*", "team-a", "ab.orders", False),
        ("team-*", "my-team-a", "a.orders", False),
        ("*-prod", "a-prod", "a.orders", True),
        ("*-prod", "a-dev", "a.orders", False),
        ("*", "a", "a.orders", True),
        ("team*", "team", ".orders", False),
        ("ab*ba", "aba", ".orders", False),
    ],
)
def test_a_pattern_gives_each_namespace_its_own_prefix(pattern, namespace, topic, admitted):
    verdict = judge(reads(namespace, topic), connection(TEAMS | {"namespaces": [pattern]}))
    assert (not verdict.refusals) == admitted


def test_a_namespace_that_is_listed_by_name_takes_nothing_from_a_pattern():
    listed = connection(TEAMS, {"namespaces": ["team-a"], "topics": ["old-"]})
    assert judge(reads("team-a", "a.orders"), listed).refusals
    assert not judge(reads("team-a", "old-orders"), listed).refusals


def test_a_namespace_that_two_patterns_match_gets_the_prefixes_of_both():
    both = connection(TEAMS, {"namespaces": ["*-eu"], "topics": ["eu.{team}."]})
    assert not judge(reads("team-a-eu", "a-eu.orders"), both).refusals
    assert not judge(reads("team-a-eu", "eu.team-a.orders"), both).refusals


def test_a_namespace_of_a_pattern_is_restricted_like_any_other():
    declared, key = declare(connection(TEAMS, PLATFORM)), Key("GroupACL", "team-a", "x")
    assert not declared.may_orphan(key) and not declared.may_adopt(key)
    assert declared.limits(key).listed


@pytest.mark.parametrize(
    ("prefix", "namespace", "words"),
    [
        ("{team}.", "a", "has no * to fill {team}"),
        ("{team}", "team-*", "also gets the names of one called ab"),
        ("{namespace}.", "team-*", "only {team} is filled in"),
    ],
)
def test_a_prefix_that_does_not_do_what_it_seems_to_is_a_warning(prefix, namespace, words):
    (warning,) = found("doubtful-name", connection({"namespaces": [namespace], "topics": [prefix]}))
    assert words in warning


@pytest.mark.parametrize(
    ("body", "owner"),
    [
        (reads("team-a", "payments.settled"), "team-payments"),
        (reads("team-a", "old-orders"), "legacy"),
        (reads("default", "payments.settled"), "team-payments"),
        (with_metadata(role("data-eng-readers"), namespace="team-a"), "team-data or team-data-eng"),
        (reads("team-a", "Payments.settled"), None),
        (reads("team-a", "named.settled"), None),
        (reads("team-a", "*"), None),
    ],
)
def test_a_refusal_names_the_namespace_that_owns_the_name(body, owner):
    others = {"namespaces": ["legacy"], "topics": ["old-"]}, {"namespaces": ["team-named"]}, PLATFORM
    (refusal,) = judge(body, connection(TEAMS, *others)).refusals
    assert (f"This name belongs to namespace {owner}; ask that team" in refusal) == bool(owner)
    assert ("spec.tenants" in refusal) != bool(owner)


def tenant(namespaces, *topics):
    return {"namespaces": namespaces.split(), "topics": list(topics)}


@pytest.mark.parametrize(
    ("tenants", "words"),
    [
        ([tenant("a", "pay"), tenant("b", "payments.")], 'a and b may both name topics that begin with "payments."'),
        ([tenant("a", "x."), tenant("b", "x.")], "list both in one tenant"),
        ([tenant("a", "x.", "x.a."), tenant("b", "x.b.")], 'the prefix "x." of a covers them'),
        ([tenant("a b", "x.", "x.y.")], None),
        ([tenant("a b", "x."), tenant("a", "x.")], None),
        ([tenant("a", "x."), tenant("a", "x.y.")], None),
        ([tenant("a", "a."), tenant("b", "b."), tenant("a b", "shared.")], None),
        ([tenant("a", "x."), {"namespaces": ["b"], "consumerGroups": ["x."]}], None),
        ([tenant("a", "x."), tenant("platform", "x."), PLATFORM], None),
        ([tenant("a", "payments."), TEAMS], None),
    ],
)
def test_tenants_whose_prefixes_overlap_are_a_warning_in_check_and_in_admission(tenants, words):
    warnings = found("overlapping-tenants", connection(*tenants))
    assert judge(connection(*tenants)).warnings == warnings
    assert [words in warning for warning in warnings] == ([True] if words else [])


def test_a_pattern_overlaps_once_a_namespace_uses_it():
    existing = connection(tenant("billing", "payments."), TEAMS), reads("team-a", "a.1")
    first = reads("team-payments", "payments.1")
    (warning,) = judge(first, *existing).warnings
    assert "namespaces billing and team-payments may both name topics" in warning
    assert found("overlapping-tenants", *existing, first) == [warning]
    assert not judge(reads("team-payments", "payments.2", "second"), *existing, first).warnings
    assert not judge(reads("team-b", "b.1"), *existing, first).warnings


def test_two_namespaces_of_one_pattern_can_overlap():
    (warning,) = found("overlapping-tenants", connection(TEAMS), reads("team-a", "a.1"), reads("team-a-b", "a-b.1"))
    assert 'namespaces team-a and team-a-b may both name roles that begin with "a-b-"' in warning


def test_two_hundred_namespaces_of_one_pattern_do_not_overlap():
    objects = (reads(f"team-t{number}", f"t{number}.1") for number in range(200))
    assert not found("overlapping-tenants", connection(TEAMS | {"consumerGroups": ["shared."]}), *objects)


GUARDED = TEAMS | {"reservedPrincipals": ["Group:sre*"]}


@pytest.mark.parametrize(
    ("old", "new", "texts"),
    [
        ([], [tenant("team-*", "{team}.")], ['team-{team} may now name topics that begin with "{team}."']),
        ([tenant("team-*", "{team}.")], [tenant("team-*", "{team}.public.")], []),
        ([tenant("team-*", "{team}.")], [tenant("team-*", "{team}")], ["team-{team} may now name"]),
        ([tenant("team-*", "x.")], [tenant("team-a*", "x.")], []),
        ([tenant("team-a*", "x.")], [tenant("team-*", "x.")], ["team-{team} may now name"]),
        ([tenant("team-a", "a."), TEAMS], [TEAMS], ['team-a may now name roles that begin with "a-"']),
        ([GUARDED], [TEAMS], ['team-{team} may now grant to and deny "Group:sre*"']),
        ([GUARDED], [TEAMS | {"reservedPrincipals": ["Group:sre"]}], ["team-{team} may now grant to"]),
        ([GUARDED], [TEAMS | {"reservedPrincipals": ["Group:s*"]}], []),
        ([GUARDED], [GUARDED, tenant("team-a", "a.")], ["team-a may now grant to"]),
        ([GUARDED], [], []),
    ],
)
def test_diff_lists_a_looser_pattern_once(old, new, texts):
    before, after = (declare(connection(*tenants), reads("team-a", "a.1")) for tenants in (old, new))
    edits = [edit.text for edit in safeguards.edits(before, after)]
    assert len(edits) == len(texts) and all(text in edit for text, edit in zip(texts, edits, strict=True)), edits


def test_can_i_offers_a_grant_in_the_owners_namespace_unless_the_group_is_reserved(ask):
    policy = [connection(GUARDED, PLATFORM), reads("team-a", "a.1")]
    assert "namespace: team-a" in ask(policy, "can-i", "read", "topic/a.2", "--group", "devs", output="text").out
    assert "namespace: platform" in ask(policy, "can-i", "read", "topic/a.2", "--group", "sre", output="text").out
