"""What is read before access widens, and what waits when it cannot be."""

from dataclasses import replace
from unittest import mock

import pytest

from gbac.policy.entries import BrokerRole, Member
from gbac.sync import guard as guard_module
from gbac.sync.filters import AclFilter
from gbac.sync.reading import SETTINGS
from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, role
from tests.unit.sync.between import NOW, facts_between, plan_between, plan_for
from tests.unit.sync.harness import applied, within
from tests.unit.sync.servers import DOWN, HANGS

NO_PII = assertion("guard", check("no-pii", {"anyMemberOf": "temps"}, "pii-", "denied"))
FENCE = acl("Group:temps", "pii-", permission="deny")
GRANT, GRANTED = group_acl("grant", "staff", allow("pii-1")), acl("Group:staff", "pii-1")
BOUND, JOINED = binding("b", "r", "Group:staff"), Member("RedpandaRole:r", "Group:staff")


# What is read


@pytest.mark.parametrize(
    ("rule", "reads"),
    [
        (allow("other"), []),
        (allow("pii-1", "Write"), []),
        (deny("pii-1"), []),
        (allow("pii-1"), [AclFilter("topic", "pii-1")]),
        (allow("pii-eu-"), [AclFilter("topic", permission="deny")]),
    ],
)
def test_only_what_a_check_rests_on_is_read(rule, reads):
    harness = applied(NO_PII, unmanaged=[FENCE])
    harness.put(group_acl("grant", "staff", rule))
    assert (harness.run().held, harness.broker.reads, len(harness.broker.writes)) == ({}, reads, 1)


@pytest.mark.parametrize(
    ("who", "principal", "read"),
    [(["g"], "Group:h", False), (["g"], "User:u", False), ({"user": "u"}, "User:u", True), (["g"], "User:*", True)],
)
def test_a_check_of_one_identity_causes_a_reading_only_for_the_writes_that_can_reach_it(who, principal, read):
    fence, entry = acl("User:*", "t", permission="deny"), acl(principal, "t")
    plan = plan_between({fence}, {fence, entry}, assertion("guard", check("out", who, "t", "denied")), read_at=0)
    assert (plan.needs, plan.step) == (({AclFilter("topic", "t"), SETTINGS}, set()) if read else (set(), {entry}))


def test_one_decision_asks_for_all_that_every_waiting_write_rests_on():
    checks = [check(name, {"anyMemberOf": "g"}, name, "denied") for name in "tu"]
    old, new = ({acl("Group:g", name, operation) for name in "tu"} for operation in ("All", "Read"))
    plan = plan_between(old, new, assertion("guard", *checks), read_at=0)
    assert (plan.needs, plan.step) == ({AclFilter("topic", "t"), AclFilter("topic", "u")}, set())


@pytest.mark.parametrize(
    ("search", "began", "proves"),
    [
        (AclFilter("topic", "pii-1"), NOW, True),
        (AclFilter("topic"), NOW, True),
        (AclFilter("topic", "pii-2"), NOW, False),
        (AclFilter("topic"), NOW - 1, False),
    ],
)
def test_a_proof_is_a_reading_of_what_is_needed_or_of_more_that_began_once_the_write_was_ready(search, began, proves):
    facts = facts_between({FENCE}, {FENCE, GRANTED}, NO_PII, read_at=0)
    facts = replace(facts, reading=facts.reading.searched(search, {FENCE}, began))
    assert bool(plan_for(facts).step) == proves


@pytest.mark.parametrize(
    ("unsure", "proves"),
    [
        (acl("Group:x", "pii-"), False),
        (acl("Group:x", "other"), True),
        (Member("RedpandaRole:r", "Group:x"), False),
        (Member("RedpandaRole:other", "Group:x"), True),
    ],
)
def test_a_reading_proves_nothing_while_a_write_within_it_is_unsure(unsure, proves):
    kept = {FENCE, acl("RedpandaRole:r", "pii-1", permission="deny")}
    facts = facts_between(kept, {*kept, GRANTED}, NO_PII)
    facts = replace(facts, reading=facts.reading.sending("create", [unsure], NOW))
    assert bool(plan_for(facts).step) == proves


@pytest.mark.parametrize(("name", "roles"), [("pii-1", {"RedpandaRole:r"}), ("pii-eu-", set())])
def test_the_members_of_a_role_are_read_only_if_it_has_a_rule_for_the_names_and_the_type(name, roles):
    kept = {FENCE, acl("RedpandaRole:r", "pii-1", permission="deny")}
    kept.add(acl("RedpandaRole:groups", "pii-", permission="deny", type="group"))
    needs = plan_between(kept, {*kept, acl("Group:staff", name)}, NO_PII, read_at=0).needs
    assert {need for need in needs if isinstance(need, str)} == roles


@pytest.mark.parametrize(("checker", "read"), [("default", True), ("a", True), ("b", False)])
def test_a_roles_rules_are_read_for_a_tenants_member_only_if_a_check_covers_that_tenant(checker, read):
    tenants = [{"namespaces": [name], "topics": ["pii-"], "roles": ["r"]} for name in "ab"]
    tenants.append({"namespaces": ["default"], "unrestricted": True})
    harness = applied(within(checker, NO_PII), role("r"), tenants=tenants)
    harness.put(within("a", binding("b", "r", "Group:staff", kind="BrokerRole")))
    harness.run()
    assert (harness.members, harness.broker.reads) == (
        {"Group:staff"},
        [AclFilter("topic", principal=JOINED.role)] * read,
    )


def test_deleting_a_role_reads_only_the_roles_and_what_is_on_this_one():
    harness = applied(role("r"))
    harness.delete(role("r"))
    harness.run()
    assert {getattr(need, "principal", need) for need in harness.broker.reads} == {"RedpandaRole:r", "roles"}


# What has changed since the last listing


def test_a_grant_is_held_back_if_the_deny_that_made_it_safe_has_just_gone_and_causes_no_more_readings():
    harness = applied(NO_PII, unmanaged=[FENCE])
    harness.broker.entries.clear()
    harness.put(GRANT)
    assert harness.run().held[GRANTED].reason == "HeldByCheck"
    harness.broker.reads.clear()
    assert (list(harness.run(20).held), harness.broker.reads) == ([GRANTED], [])
    harness.broker.entries.add(FENCE)
    harness.resync()
    assert GRANTED in harness.broker.entries


def test_a_deny_stays_if_someone_has_just_added_an_allow_behind_it():
    harness = applied(NO_PII, fence := group_acl("fence", "temps", deny("pii-")))
    harness.broker.entries.add(GRANTED)
    harness.delete(fence)
    assert (list(harness.run().held), harness.broker.reads) == ([FENCE], [AclFilter("topic")])


def test_a_check_that_failed_through_an_allow_that_has_just_gone_holds_back_a_new_one():
    harness = applied(NO_PII, unmanaged=[acl("Group:temps", "pii-eu-")])
    harness.broker.entries.clear()
    harness.put(group_acl("grant", "staff", allow("pii-eu-")))
    assert harness.run().held and not harness.broker.entries


def test_nobody_joins_a_role_that_has_just_been_given_a_forbidden_allow():
    harness = applied(NO_PII, role("r"))
    harness.broker.entries.add(acl("RedpandaRole:r", "pii-1"))
    harness.put(BOUND)
    assert harness.run().held[JOINED].reason == "HeldByCheck"


@pytest.mark.parametrize("name", ["pii-1", "pii-eu-"])
def test_a_role_gets_no_allow_if_someone_has_just_joined_it_but_does_once_they_have_left(name):
    harness = applied(NO_PII, role("r"))
    harness.broker.entries.add(JOINED)
    harness.put(role("r", allow(name)))
    assert list(harness.run().held) == [acl("RedpandaRole:r", name)]
    harness.broker.entries.remove(JOINED)
    assert not harness.resync().held


# What cannot be read


@pytest.mark.parametrize("name", ["pii-1", "pii-eu-"])
@pytest.mark.parametrize("unread", ["roles", "RedpandaRole:r", "RedpandaRole:other", "registry", SETTINGS])
def test_a_grant_waits_only_for_the_roles_that_have_a_rule_for_it(name, unread):
    harness = applied(NO_PII, role("r", deny("pii-")), role("other", deny("x")), binding("b", "r", "Group:temps"))
    harness.resync(**{unread: DOWN})
    harness.put(group_acl("grant", "staff", allow(name)))
    waits = unread in ("roles", "RedpandaRole:r")
    assert harness.run().held == ({acl("Group:staff", name): DOWN} if waits else {})
    assert (not harness.broker.writes) == waits


def test_a_grant_on_a_prefix_waits_for_a_role_that_has_a_rule_under_it():
    harness = applied(NO_PII, role("r", deny("pii-eu-1")), unmanaged=[FENCE])
    harness.resync(**{"RedpandaRole:r": DOWN})
    harness.put(group_acl("grant", "staff", allow("pii-eu-")))
    assert harness.run().held == {acl("Group:staff", "pii-eu-"): DOWN}


def test_a_grant_goes_ahead_without_the_roles_if_none_has_a_rule_for_it():
    harness = applied(NO_PII, role("other", deny("x")), unmanaged=[FENCE])
    harness.resync(roles=DOWN)
    harness.put(GRANT)
    harness.run()
    assert GRANTED in harness.broker.entries


@pytest.mark.parametrize(("rules", "leaves"), [([allow("x")], True), ([], True), ([deny("x")], False)])
@pytest.mark.parametrize("fault", [DOWN, HANGS])
def test_without_a_fresh_reading_only_a_revocation_goes_ahead(rules, leaves, fault):
    harness = applied(NO_PII, role("r", *rules), BOUND)
    harness.resync(acls=fault)
    harness.delete(BOUND)
    harness.run()
    assert (not harness.members) == (leaves and fault is DOWN)
    harness.run(1.4)
    assert (not harness.members) == leaves


def test_without_a_fresh_reading_nobody_joins_a_role_though_another_leaves_it():
    harness = applied(NO_PII, role("r", allow("x")), binding("b", "r", "Group:left"))
    harness.resync(acls=DOWN)
    harness.put(BOUND)
    assert (harness.run().held, harness.members) == ({JOINED: DOWN}, set())


def test_a_deny_is_not_lifted_on_the_word_of_a_roles_new_deny_while_its_members_cannot_be_read():
    guard = assertion("guard", check("out", ["staff"], "pii-1", "denied"))
    fence, kept = acl("Group:staff", "pii-1", permission="deny"), {GRANTED, JOINED}
    facts = facts_between({*kept, fence}, {*kept, fence._replace(principal=JOINED.role)}, guard)
    assert plan_for(replace(facts, reading=facts.reading.not_read({"roles": DOWN}, NOW))).held == {fence: DOWN}


# What waits for a write that lacks its proof


def test_a_revocation_goes_before_any_reading_unless_a_grant_that_replaces_it_is_on_its_way():
    other = acl("Group:staff", "other")
    plan = plan_between({FENCE, other, GRANTED}, {FENCE, acl("Group:staff", "pii-")}, NO_PII, read_at=0)
    assert plan.step == {other} and plan.needs


def test_a_member_stays_in_a_role_that_grants_what_a_waiting_grant_is_to_replace():
    kept = {FENCE, acl("RedpandaRole:r", "pii-1")}
    facts = facts_between({*kept, JOINED}, {*kept, GRANTED}, NO_PII, read_at=0)
    facts = replace(facts, reading=facts.reading.searched(AclFilter("topic", principal=JOINED.role), kept, NOW))
    assert not plan_for(facts).step


@pytest.mark.parametrize("old", ["direct", "role"])
@pytest.mark.parametrize("new", ["direct", "role", "a role that has the rule"])
def test_access_is_unbroken_while_the_grant_that_replaces_another_waits_for_a_reading(old, new):
    def way(how, name, topic):
        through_a_role = [role(name, allow(topic)), binding(name, name, "Group:staff")]
        return [group_acl(name, "staff", allow(topic))] if how == "direct" else through_a_role

    before, after = way(old, "old", "pii-1"), way(new, "new", "pii-")
    harness, states = applied(NO_PII, *before, *after[: new.startswith("a ")], unmanaged=[FENCE]), []
    harness.broker.after_write = lambda: states.append(harness.access - {FENCE})
    harness.delete(before[-1])
    harness.put(*after)
    assert not harness.run().held and all(states) and states[-1] == {acl("Group:staff", "pii-")}


def test_access_is_unbroken_while_its_replacement_waits_for_a_join_that_waits_for_a_reading():
    harness = applied(NO_PII, role("block", deny("x")), old := group_acl("old", "g", allow("x")))
    harness.delete(old)
    harness.put(binding("b", "block", "Group:other"), group_acl("new", "g", allow("x", "All")))
    harness.run()
    assert [action for action, _ in harness.broker.writes] == ["create", "create", "delete"]


# Several writes at once


def test_no_role_is_deleted_while_what_is_on_it_cannot_be_read():
    roles = {BrokerRole(f"RedpandaRole:{name}") for name in "abc"}
    facts = facts_between(roles, set())
    with mock.patch.object(guard_module, "Order", wraps=guard_module.Order) as order:
        plan = plan_for(replace(facts, reading=facts.reading.not_read({"registry": DOWN}, NOW)))
    assert (plan.held, order.call_count) == (dict.fromkeys(roles, DOWN), 2)


def test_a_write_that_two_checks_concern_waits_for_what_both_rest_on():
    checks = [check(name, {"anyMemberOf": "g"}, name, "denied") for name in ("t-1", "t-2")]
    fence = acl("User:*", "t-", permission="deny")
    plan = plan_between({fence}, {fence, acl("Group:g", "t-")}, assertion("guard", *checks), read_at=0)
    assert plan.needs == {AclFilter("topic", "t-1"), AclFilter("topic", "t-2")}
