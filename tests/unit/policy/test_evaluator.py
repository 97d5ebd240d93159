import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbac.policy import evaluator
from gbac.policy.entries import BrokerRole, Member, canonical_host
from gbac.policy.evaluator import Identity, Policy, Request
from gbac.policy.hosts import client_host
from gbac.policy.overlap import Overlaps, overlap
from tests import reference
from tests.manifests import acl
from tests.reference import EVERY_REQUEST, acls, policies
from tests.unit.policy.samples import READ

SAMPLE = EVERY_REQUEST[::7]


def sourced(entries):
    return [(entry, "test") for entry in entries]


def granted(policy, requests=SAMPLE):
    return {request for request in requests if policy.decide(request).allowed}


@settings(max_examples=60)
@given(policies, st.sets(st.just("a")))
def test_the_index_agrees_with_the_plain_evaluator(entries, superusers):
    expected = {request for request in EVERY_REQUEST if reference.allowed(entries, request, superusers)}
    assert granted(Policy(sourced(entries), superusers), EVERY_REQUEST) == expected


@settings(max_examples=60)
@given(policies, policies, policies)
def test_a_change_equals_a_rebuild_and_leaves_the_original_alone(kept, removed, added):
    before = Policy(sourced(kept + removed))
    was = granted(before)
    assert granted(before.changed(sourced(added), sourced(removed))) == granted(Policy(sourced(kept + added)))
    assert granted(before) == was


@given(policies, acls())
def test_an_allow_never_removes_access_and_a_deny_never_adds_any(entries, extra):
    before, after = granted(Policy(sourced(entries))), granted(Policy(sourced([*entries, extra])))
    assert before <= after if extra.permission == "allow" else after <= before


@given(policies)
def test_the_reported_entry_decides_by_itself(entries):
    policy = Policy(sourced(entries))
    roles = [entry for entry in entries if isinstance(entry, Member)]
    for request in SAMPLE:
        if match := policy.decide(request).match:
            assert match.acl in entries
            assert reference.allowed([*roles, match.acl._replace(permission="allow")], request)


@settings(max_examples=200)
@given(acls(), st.lists(acls(), max_size=8))
def test_the_overlap_index_misses_nothing(one, others):
    assert set(Overlaps(others).of(one)) == {other for other in others if overlap(one, other)}


@given(acls(("User:a", "User:z", "User:*", "Group:a")), acls(("User:a", "Group:b")))
def test_entries_that_match_one_request_overlap(a, b):
    policy = Policy([(a, "a"), (b, "b")])
    assert overlap(a, b) or all(len(policy.matches(request)) < 2 for request in EVERY_REQUEST)


def test_the_reason_names_the_rule_its_source_and_the_path():
    policy = Policy([(acl("RedpandaRole:r", "t-"), "Role ns/r"), (Member("RedpandaRole:r", "Group:g"), "Binding")])
    assert policy.decide(Request(Identity("u", ("g",)), "Describe", "topic", "t-1")).reason == (
        'allow RedpandaRole:r Read on topic prefix "t-" (Role ns/r), through Group:g -> RedpandaRole:r (Binding)'
    )


def test_the_reported_match_is_the_one_that_redpanda_meets_first():
    in_order = [
        acl("User:*", "t-a-1", "Write"),
        acl("Group:first", "t-a-1", "Describe"),
        acl("Group:first", "t-a-"),
        acl("Group:first", "t-"),
        acl("Group:first", "*"),
        acl("Group:first", "t-a-1"),
        acl("Group:second", "t-a-", "Describe"),
    ]
    request = Request(Identity("u", ("first", "second")), "Describe", "topic", "t-a-1")
    assert [match.acl for match in Policy(sourced(reversed(in_order))).matches(request)] == in_order


@pytest.mark.parametrize("permission", ["allow", "deny"])
def test_an_acl_for_every_user_is_met_along_with_the_users_own(permission):
    in_order = [acl("User:u", "t-a-"), acl("User:*", "t-"), acl("User:u", "*"), acl("User:*", "t-a-1")]
    in_order = [one._replace(permission=permission) for one in in_order]
    request = Request(Identity("u"), "Read", "topic", "t-a-1")
    assert [match.acl for match in Policy(sourced(in_order)).matches(request)] == in_order


def test_a_change_of_membership_counts_for_someone_who_asked_before():
    policy, member = Policy([(acl("RedpandaRole:r", "t"), "r")]), (Member("RedpandaRole:r", "Group:g"), "b")
    request, answers = Request(Identity("u", ("g",)), "Read", "topic", "t"), []
    for change in (policy.add, policy.remove, policy.add):
        answers.append(policy.decide(request).allowed)
        change(*member)
    assert answers == [False, True, False]


def test_each_role_of_a_group_is_met_after_the_group_and_before_the_next():
    in_order = [acl("Group:a", "t-1"), acl("RedpandaRole:r", "*"), acl("RedpandaRole:s", "t-"), acl("Group:b", "t-")]
    members = [Member(f"RedpandaRole:{name}", "Group:a") for name in "rs"]
    request = Request(Identity("u", ("a", "b")), "Read", "topic", "t-1")
    assert [match.acl for match in Policy(sourced([*reversed(in_order), *members])).matches(request)] == in_order


def test_a_policy_lists_each_kind_of_entry_and_refuses_to_remove_what_it_lacks():
    entries = sourced([acl("RedpandaRole:r", "t"), Member("RedpandaRole:r", "Group:g"), BrokerRole("RedpandaRole:r")])
    policy = Policy(entries)
    with pytest.raises(ValueError, match="is not in the policy"):
        policy.remove(Member("RedpandaRole:r", "Group:other"), "test")
    assert list(policy.entries()) == entries


def test_the_hosts_of_a_subject_are_those_of_the_name_that_the_broker_checks():
    policy = Policy(sourced([acl("Group:g", "s", type="subject", host="127.0.0.1")]))
    assert policy.hosts(Identity("u", ("g",)), "subject", ":.:s") == {"127.0.0.1"}


def test_what_a_policy_remembers_of_patterns_is_limited(monkeypatch):
    monkeypatch.setattr(evaluator, "_MOST_REACHED", 52)  # two patterns that reach one group each
    policy = Policy(sourced(acl("Group:g", name) for name in "abcdefg"))
    patterns = [("topic", "literal", name) for name in "abcdefg"]
    for first, *others, last in (patterns[:4], patterns[3:]):
        known = policy.reach(first)
        for pattern in others:
            policy.reach(pattern)
        assert policy.reach(first) is known
        policy.reach(last)
    assert policy.reach(first) is not known and policy.reach(first) == known


def test_a_policy_doubts_a_range_until_it_is_told_that_the_broker_enforces_ranges():
    policy = Policy(sourced([rule := acl("Group:g", "t", host="127.0.0.0/8")]))
    request = Request(Identity("u", ("g",)), "Read", "topic", "t", "127.0.0.1")
    assert [match.acl for match in policy.doubtful_ranges(request)] == [rule]
    policy.enforces_ranges = True
    assert not policy.doubtful_ranges(request)


def test_rules_for_different_operations_do_not_overlap():
    assert not overlap(acl("Group:g", "t", "Read", "deny"), acl("Group:g", "t", "Write"))


def test_the_rules_near_a_name_leave_out_longer_names_and_other_types():
    near = {acl("Group:g", name) for name in ("*", "t-", "t-1")}
    index = Overlaps(
        [*near, acl("Group:g", "t-12"), acl("Group:g", "u"), acl("Group:g", "t-1", type="transactionalId")]
    )
    assert set(index.near("topic", "literal", "t-1")) == near
    assert set(index.near("topic", "prefixed", "t-1")) == {*near, acl("Group:g", "t-12")}


@pytest.mark.parametrize("host", ["fe80::1%eth0", "::ffff:127.0.0.1", "::ffff:127.0.0.1%eth0"])
def test_an_address_that_brokers_read_differently_is_refused(host):
    with pytest.raises(ValueError, match="brokers differ"):
        (client_host if "%" in host else canonical_host)(host)


def test_an_address_has_one_spelling_and_it_is_javas():
    assert canonical_host("::1") == canonical_host("0000:0::0001") == "0:0:0:0:0:0:0:1"


def test_a_user_without_a_name_is_no_superuser():
    assert Policy(superusers=[""]).decide(READ).basis == "default"
