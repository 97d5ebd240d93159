"""Which writes are held back for a check or behind a failed write, which are not, and what their owners are told."""

from unittest import mock

import pytest

from gbac.policy import analysis
from gbac.policy.entries import BrokerRole, Member
from gbac.resources.problems import Problem
from gbac.sync import guard
from gbac.sync.analyst import Analyst
from gbac.sync.attempts import PROGRESSING
from gbac.sync.stuck import Stuck
from gbac.text import timestamp
from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, role
from tests.unit.sync.between import REFUSED, facts_between, plan_between
from tests.unit.sync.harness import applied, on_both_targets, within
from tests.unit.sync.servers import DOWN, HANGS

OUT = assertion("guard", check("out", ["g"], "t-1", "denied"))
NO_PII = assertion("guard", check("no-pii", {"anyMemberOf": "temps"}, "pii-", "denied"))
GRANT, GRANTED = group_acl("grant", "g", allow("t-1")), acl("Group:g", "t-1")
WIDE, FENCE = acl("Group:g", "t-"), acl("Group:g", "t-1", permission="deny")
BOUND, JOINED = binding("b", "r", "Group:g"), Member("RedpandaRole:r", "Group:g")
OF_ROLE, ROLE_FENCE = acl("RedpandaRole:r", "t-1"), acl("RedpandaRole:r", "t-1", permission="deny")
TENANTS = [
    *({"namespaces": [name], "topics": ["t-"], "roles": ["r"]} for name in "ab"),
    {"namespaces": ["default"], "unrestricted": True},
]


# Checks


@pytest.mark.parametrize(
    ("old", "new", "held"),
    [
        ({FENCE}, {GRANTED}, {GRANTED}),
        ({FENCE, WIDE}, {WIDE, GRANTED}, {FENCE}),
        ({OF_ROLE}, {OF_ROLE, JOINED}, {JOINED}),
        ({JOINED}, {OF_ROLE, JOINED}, {OF_ROLE}),
        ({WIDE, ROLE_FENCE, JOINED}, {WIDE, ROLE_FENCE}, {JOINED}),
        ({WIDE, ROLE_FENCE, JOINED}, {WIDE, JOINED}, {ROLE_FENCE}),
        (set(), {GRANTED, WIDE, OF_ROLE, acl("Group:h", "t-1")}, {GRANTED, WIDE}),
        (set(), {OF_ROLE, JOINED}, {OF_ROLE, JOINED}),
    ],
)
def test_a_new_allow_is_to_blame_unless_an_old_one_would_let_the_request_in_too(old, new, held):
    assert plan_between(old, new, OUT).held.keys() == held


def test_a_write_that_is_held_back_names_the_check_and_a_request_that_would_break_it():
    assert plan_between(set(), {acl("Group:staff", "pii-1")}, NO_PII).held == {
        acl("Group:staff", "pii-1"): Problem(
            "HeldByCheck",
            'creating allow Group:staff Read on topic "pii-1" is held back, as it would break check "no-pii" of '
            'AccessAssertion default/guard: Read on topic "pii-1" for user "someone" in "staff", "temps" from '
            "127.0.0.1 would be allowed. To reproduce it: "
            "gbac can-i Read topic/pii-1 --user someone --host 127.0.0.1 --group staff --group temps",
            waiting=True,
        )
    }


@pytest.mark.parametrize(
    "body",
    [
        assertion("guard", check("out", ["g"], "t-1", "denied"), enforcement="Warn"),
        assertion("guard", check("in", ["g"], "t-2", "allowed")),
    ],
)
def test_neither_a_warning_nor_a_check_that_expects_access_holds_back_a_write_or_causes_a_reading(body):
    plan = plan_between({old := acl("Group:g", "t-2")}, {GRANTED}, body, read_at=0)
    assert (plan.step, plan.needs) == ({old, GRANTED}, set())


def test_an_allow_that_is_safe_only_behind_a_deny_from_a_range_is_held_back():
    everywhere = {FENCE._replace(host=host) for host in ("0.0.0.0/0", "::/0")}
    assert plan_between(everywhere, {*everywhere, GRANTED}, OUT).held.keys() == {GRANTED}


def test_a_member_who_waits_only_until_the_role_loses_an_allow_is_tried_against_the_checks():
    old, refused = acl("RedpandaRole:r", "t-1", "Write"), acl("Group:h", "t-1", "Write", permission="deny")
    new, failed = {OF_ROLE, JOINED, refused}, {refused: REFUSED}
    assert plan_between({old, OF_ROLE}, new, OUT, failed=failed).step == {old}
    assert plan_between({OF_ROLE}, new, OUT, failed=failed).held[JOINED].reason == "HeldByCheck"


def test_a_write_that_fails_for_many_hides_no_other():
    crowd = {Member("RedpandaRole:r", f"Group:g{number}") for number in range(120)}
    forbidden = {acl("RedpandaRole:r", "pii-1"), acl("Group:z", "pii-2")}
    assert plan_between(crowd, {*crowd, *forbidden, acl("Group:z", "x")}, NO_PII).held.keys() == forbidden


def test_a_write_is_tried_again_once_a_deny_comes_with_it():
    harness = applied(OUT, group_acl("wide", "g", allow("t-")))
    assert not harness.broker.entries
    harness.put(group_acl("fence", "g", deny("t-1")))
    harness.run()
    assert harness.broker.writes == [("create", FENCE), ("create", WIDE)]


def test_checks_bind_while_authorization_is_switched_off():
    harness = applied()
    harness.broker.settings.unenforced = frozenset(["topic"])
    harness.resync()
    harness.put(OUT, GRANT)
    assert harness.run().held.keys() == {GRANTED} and harness.facts.reading.policy.unenforced == {"topic"}


@pytest.mark.parametrize(("rules", "told"), [([allow("u"), deny("t-1")], True), ([deny("t-1")], False)])
def test_a_member_who_must_stay_is_told_of_the_allows_that_they_keep(rules, told):
    harness = applied(OUT, role("r", *rules), BOUND, unmanaged=[WIDE])
    harness.delete(BOUND)
    message = harness.run().held[JOINED].message
    assert message.startswith(f"deleting {JOINED} is held back") and ("keeps the role's allows" in message) == told


def test_a_member_who_must_stay_keeps_no_other_in_the_role():
    other = Member("RedpandaRole:r", "User:left")
    rules = {ROLE_FENCE, WIDE, acl("RedpandaRole:r", "money")}
    plan = plan_between({*rules, JOINED, other}, rules, OUT)
    assert (plan.step, plan.held.keys()) == ({other}, {JOINED})


def test_a_member_who_cannot_join_keeps_no_other_out():
    other, rules = Member("RedpandaRole:r", "User:etl"), {acl("RedpandaRole:r", "t-"), ROLE_FENCE}
    assert plan_between(rules, {*rules, JOINED, other}, failed={JOINED: REFUSED}).step == {other}


@pytest.mark.parametrize(
    ("checks", "more", "held"),
    [
        ([check("c", {}, "t-", "denied")], {}, {"t-1"}),
        ([check("c", {}, "bad name", "denied")], {}, {"t-1", "u"}),
        ([check("c", {}, "t-", "allowed")], {}, set()),
        ([check("c", {}, "t-", "denied")], {"enforcement": "Warn"}, set()),
    ],
)
def test_an_assertion_that_was_never_valid_holds_back_what_its_checks_might_be_about(checks, more, held):
    rules = {acl("RedpandaRole:r", "t-"), acl("RedpandaRole:r", "t-2", permission="deny")}
    new = {*rules, acl("Group:h", "t-1"), acl("Group:h", "u")}
    plan = plan_between({*rules, JOINED}, new, assertion("typo", *checks, **more))
    assert {entry.name for entry in plan.held} == held
    for entry, why in plan.held.items():
        assert why.message.startswith(f"creating {entry} is held back, as it cannot be tried against")


def test_a_write_that_is_too_complex_to_try_waits_and_says_so(monkeypatch):
    monkeypatch.setattr(analysis, "BUDGET", 0)
    assert plan_between(set(), {GRANTED}, OUT).held[GRANTED] == Problem(
        "HeldByCheck",
        f'creating {GRANTED} is held back, as it cannot be tried against check "out" of AccessAssertion default/guard: '
        "the analysis needs more than 0 steps; narrow the checks' prefixes, or split the change",
        waiting=True,
    )


# Waivers


def waived(until):
    waiver = {"principal": "Group:g", "until": timestamp(until), "reason": "INC-1"}
    return assertion("guard", check("out", {"anyoneExcept": []}, "t-1", "denied", waivers=[waiver]))


@pytest.mark.parametrize(("ends", "lands"), [([100], True), ([101], False), ([None], False), ([50, 101], False)])
@pytest.mark.parametrize("through_a_role", [True, False])
@on_both_targets
def test_a_waiver_excuses_only_a_grant_that_ends_with_it(ends, lands, through_a_role, target):
    harness = applied(waived(100), role("r", allow("t-1")), target=target)
    for number, end in enumerate(ends):
        spec = {"expiresAt": timestamp(end)} if end else {}
        direct = group_acl(f"a{number}", "g", allow("t-1"), **spec)
        harness.put(binding(f"b{number}", "r", "Group:g", **spec) if through_a_role else direct)
    held = harness.run().held
    assert harness.access == ({GRANTED} if lands else set())
    assert all("access outlasts the waiver" in why.message for why in held.values())
    assert harness.says(waived(100)) == ("Ready", "ChecksHold")


def test_a_member_stays_in_a_role_whose_deny_covers_a_grant_that_outlasts_the_waiver():
    harness = applied(waived(100), role("r", deny("t-1")), BOUND, GRANT)
    assert harness.broker.entries >= {JOINED, GRANTED}
    harness.delete(BOUND)
    assert harness.run().held[JOINED].reason == "HeldByCheck"


def test_what_someone_else_made_does_not_end_with_a_tenants_object():
    body = within("a", group_acl("a", "g", allow("t-1"), expiresAt=timestamp(100)))
    harness = applied(waived(100), body, unmanaged=[GRANTED], tenants=TENANTS)
    assert "access outlasts the waiver" in harness.status(waived(100)).message


def test_a_decision_is_due_when_a_waiver_ends():
    harness = applied(waived(100))
    for now, wait in ((98, 2), (100, 5)):
        harness.time_of_day = now
        harness.run()
        assert harness.decision.wake_at == pytest.approx(harness.facts.now + wait)


# Tenants


def test_a_tenants_check_does_not_hold_back_what_another_namespace_wants_too():
    harness = applied(within("a", OUT), tenants=TENANTS)
    harness.put(within("a", GRANT), within("b", GRANT))
    assert (harness.run().held, harness.broker.entries) == ({}, {GRANTED})


def with_a_tenants_allow_and_a_lifted_deny(guard, *unmanaged):
    """The writes that are held. With a delay, both are judged before either can go."""
    fence = group_acl("fence", "g", deny("t-1"))
    harness = applied(guard, fence, unmanaged=unmanaged, tenants=TENANTS, grantDelay="5s")
    harness.delete(fence)
    harness.put(within("a", GRANT))
    return harness.run().held.keys()


def test_a_tenants_check_holds_back_its_own_allow_and_not_the_deny_that_another_lifts():
    assert with_a_tenants_allow_and_a_lifted_deny(within("a", OUT), WIDE) == {GRANTED}


def test_a_deny_stays_while_a_tenant_adds_an_allow_that_only_it_makes_safe():
    assert FENCE in with_a_tenants_allow_and_a_lifted_deny(OUT)


@pytest.mark.parametrize("tenant", ["lifts a deny", "joins a role"])
def test_when_two_writes_break_a_tenants_check_together_only_the_tenants_is_held_back(tenant):
    fences = [within("a", group_acl("fence", "g", deny("t-1")))] * ("deny" in tenant)
    harness = applied(within("a", OUT), role("r"), *fences, tenants=TENANTS)
    harness.put(role("r", allow("t-1")))
    harness.put(within("default" if fences else "a", binding("b", "r", "Group:g", kind="BrokerRole")))
    harness.delete(*fences)
    assert list(harness.run().held) == [FENCE if fences else JOINED]


# The operator's own access

ALTER = allow("", "Alter", type="cluster")


def logged_in(login, *bodies, **faults):
    harness = applied(*bodies)
    harness.broker.login = login
    harness.restart(**faults)
    return harness


def test_a_deny_that_would_lock_the_operator_out_is_held_back_and_not_an_allow_that_goes_with_it():
    spare = group_acl("spare", "more", ALTER)
    harness = logged_in({"sub": "gbac", "groups": ["ops", "more"]}, group_acl("a", "ops", ALTER), spare)
    harness.delete(spare)
    harness.put(group_acl("fence", "ops", ALTER | {"type": "deny"}))
    assert [entry.permission for entry in harness.run().held] == ["deny"]


@pytest.mark.parametrize(("group", "revoked"), [("others", True), ("operators", False)])
@pytest.mark.parametrize("fault", [DOWN, HANGS])
def test_without_the_roles_only_what_may_reach_the_operator_is_held(group, revoked, fault):
    harness = logged_in({"sub": "gbac", "groups": ["operators"]}, grant := group_acl("g", group, ALTER), roles=fault)
    harness.delete(grant)
    reasons = [why.reason for why in harness.run().held.values()]
    assert (not harness.broker.entries) == revoked
    assert reasons == ([] if revoked else ["HeldByCheck" if fault is DOWN else "Progressing"])


def test_the_operator_keeps_its_own_access_and_nothing_else_is_held_back_for_it():
    harness = logged_in("gbac", role("r", ALTER), binding("b", "r", "User:gbac"), other := group_acl("a", "g", ALTER))
    harness.stop()
    harness.put(role("r"))
    harness.delete(other)
    for faults, reason in (({"roles": DOWN}, "roles have not been read"), ({}, "would be denied")):
        ((entry, why),) = (held for held in harness.restart(**faults).held.items() if held[1] != DOWN)
        assert entry.principal == "RedpandaRole:r" and reason in why.message
    harness.broker.settings.superusers = ["gbac"]
    assert not harness.resync().held


# Failed writes


def test_a_deny_that_waits_for_a_revocation_names_it_and_its_failure():
    assert plan_between({WIDE, FENCE}, set(), failed={WIDE: REFUSED}).held[FENCE] == Problem(
        "WriteHeld",
        f'deleting {FENCE} waits for deleting {WIDE}, as otherwise Read on topic "t-1" for user "someone" in "g" '
        "from 127.0.0.1 would be allowed. That write is not made yet: no",
        waiting=True,
    )


@pytest.mark.parametrize(
    ("why", "told"),
    [
        (REFUSED, Problem("WriteHeld", f"creating {WIDE} waits for {FENCE}: no", waiting=True)),
        (PROGRESSING, PROGRESSING),
    ],
)
def test_an_allow_behind_a_deny_is_reported_only_once_the_deny_has_failed(why, told):
    plan = plan_between(set(), {WIDE, FENCE, other := acl("Group:g", "u")}, failed={FENCE: why})
    assert (plan.held, plan.step) == ({FENCE: why, WIDE: told}, {other})


def test_a_deny_behind_a_revocation_that_is_on_its_way_is_not_reported():
    assert plan_between({WIDE, FENCE}, set(), failed={WIDE: PROGRESSING}).held[FENCE] == PROGRESSING


def test_a_deny_that_is_too_complex_to_try_waits_for_the_revocation_that_failed(monkeypatch):
    monkeypatch.setattr(analysis, "BUDGET", 0)
    why = plan_between({WIDE, FENCE}, set(), failed={WIDE: REFUSED}).held[FENCE]
    assert f"waits for deleting {WIDE}, as the analysis needs more than 0 steps" in why.message


@pytest.mark.parametrize(("grant", "rules"), [(GRANTED, set()), (JOINED, {OF_ROLE})])
def test_a_grant_that_waits_for_a_refused_deny_is_not_blamed_on_the_check(grant, rules):
    assert plan_between(rules, {*rules, FENCE, grant}, OUT, failed={FENCE: REFUSED}).held[grant].reason == "WriteHeld"


def test_a_role_that_cannot_go_before_its_member_says_why():
    the_role = BrokerRole("RedpandaRole:r")
    assert plan_between({the_role, JOINED}, set(), failed={JOINED: REFUSED}).held == {
        JOINED: REFUSED,
        the_role: REFUSED,
    }


@pytest.mark.parametrize("deciding", [True, False])
def test_a_member_waits_for_a_failed_join_only_if_leaving_would_let_in_a_request(deciding):
    leaving, joining = (Member(f"RedpandaRole:{name}", "Group:g") for name in ("old", "new"))
    rules = {acl("Group:g", "t", "All" if deciding else "Read")}
    for member in (leaving, joining):
        rules |= {acl(member.role, member.role[-3:]), acl(member.role, "*", "Delete", "deny")}
    plan = plan_between({*rules, leaving}, {*rules, joining}, failed={joining: REFUSED})
    assert (leaving not in plan.step) == deciding
    assert not deciding or plan.held[leaving].message == (
        "deleting member Group:g of RedpandaRole:old waits for creating member Group:g of RedpandaRole:new, "
        'as otherwise Delete on topic "t" for user "someone" in "g" from 127.0.0.1 would be allowed. '
        "The member keeps the role's allows too. That write is not made yet: no"
    )


def lifts(fence, kept, refused):
    """Whether a deny goes while the creation of another entry is refused."""
    return fence in plan_between({*kept, fence}, {*kept, refused}, failed={refused: REFUSED}).step


def members(count):
    return {Member("RedpandaRole:r", f"Group:m{number}") for number in range(count)}


@pytest.mark.parametrize("count", [0, 1, 25])
def test_a_deny_is_lifted_past_a_failed_one_on_a_role_only_if_the_role_has_no_members(count):
    assert lifts(FENCE, {GRANTED, *members(count)}, ROLE_FENCE) == (not count)


def test_a_refused_allow_keeps_no_deny():
    assert lifts(FENCE, {GRANTED}, WIDE)


@pytest.mark.parametrize(("operation", "lifted"), [("Write", True), ("Read", False)])
def test_a_refused_deny_keeps_another_only_for_its_own_operations(operation, lifted):
    assert lifts(FENCE._replace(operation="All"), {GRANTED}, acl("Group:h", "t-", operation, "deny")) == lifted


def test_a_refused_deny_keeps_another_though_the_allow_is_from_one_host():
    assert not lifts(FENCE, {GRANTED._replace(host="127.0.0.9")}, acl("Group:h", "t-", permission="deny"))


@pytest.mark.parametrize(("count", "lifted"), [(20, True), (21, False)])
def test_a_refused_deny_of_a_large_role_is_taken_to_be_for_everyone(count, lifted):
    assert lifts(FENCE, {GRANTED, ROLE_FENCE._replace(name="*"), *members(count)}, ROLE_FENCE) == lifted


def test_a_deny_that_moves_into_a_role_stays_while_the_join_is_refused():
    plan = plan_between({GRANTED, FENCE}, {GRANTED, JOINED, ROLE_FENCE}, failed={JOINED: REFUSED})
    assert plan.held[FENCE].reason == "WriteHeld"


@pytest.mark.parametrize(("grant", "entry", "of_role"), [(GRANT, GRANTED, "other"), (BOUND, JOINED, "t-1")])
def test_a_deny_stays_while_a_grant_that_may_have_landed_behind_it_cannot_be_revoked(grant, entry, of_role):
    fence = group_acl("fence", "g", deny("t-1"))
    harness = applied(fence, role("r", allow(of_role)))
    service = "roles" if entry is JOINED else "acls"
    harness.broker.time_out = {entry}
    harness.broker.after_write = lambda: harness.broker.faults.update({service: DOWN})
    harness.put(grant)
    harness.run()
    harness.delete(grant, fence)
    assert harness.run().held.keys() == {entry, FENCE} and harness.broker.writes == [("create", entry)]


def test_many_denies_that_wait_for_failed_ones_are_found_in_one_trial():
    allows = {acl("Group:g", f"t{at}-") for at in range(10)}
    old, new = ({acl("Group:g", f"t{at}-1", operation, "deny") for at in range(10)} for operation in ("Read", "All"))
    with mock.patch.object(guard, "Order", wraps=guard.Order) as order:
        held = plan_between(allows | old, allows | new, failed=dict.fromkeys(new, REFUSED)).held
    assert (held.keys(), order.call_count) == (old | new, 2)


def test_a_member_who_leaves_in_doubt_holds_back_a_deny_that_lets_in_a_request_together_with_that():
    facts = facts_between({WIDE, FENCE, ROLE_FENCE, JOINED}, {WIDE, ROLE_FENCE})
    work = guard.Work(set(), {FENCE, JOINED}, facts.reading, [], lambda _: None)
    judgement = guard.Guard(work, Analyst({}, thorough=True)).judge(Stuck({}, {JOINED: DOWN}))
    assert judgement.held == {FENCE: DOWN, JOINED: DOWN}


def test_a_tenants_new_allow_is_to_blame_where_the_deny_that_goes_is_anothers():
    fence = group_acl("fence", "g", deny("t-1"))
    harness = applied(OUT, fence, unmanaged=[WIDE], tenants=TENANTS, grantDelay="5s")
    harness.delete(fence)
    harness.put(within("a", GRANT))
    assert harness.run().held.keys() == {FENCE, GRANTED}
