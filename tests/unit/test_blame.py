"""Which writes are held back for a check, which are not, and what their owners are told."""

import pytest

from gbac.policy import analysis
from gbac.policy.entries import BrokerRole, Member
from gbac.resources.declarations import Problem
from gbac.resources.objects import Key
from gbac.sync import verdicts
from gbac.sync.decide import decide
from gbac.sync.filters import AclFilter
from gbac.sync.reading import PROGRESSING, SETTINGS
from gbac.sync.work import work_of
from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, role, with_metadata
from tests.unit.bench import DOWN, REFUSED, applied, redpanda, work_between

OUT = assertion("guard", check("out", ["g"], "t-1", "denied"))
GRANT, GRANTED = group_acl("grant", "g", allow("t-1")), acl("Group:g", "t-1")
WIDE, FENCE = acl("Group:g", "t-"), acl("Group:g", "t-1", permission="deny")
JOINED, OF_ROLE = Member("RedpandaRole:r", "Group:g"), acl("RedpandaRole:r", "t-1")
ROLE_FENCE = acl("RedpandaRole:r", "t-1", permission="deny")
TENANTS = [
    *({"namespaces": [name], "topics": ["t-"], "roles": ["r"]} for name in "ab"),
    {"namespaces": ["default"], "unrestricted": True},
]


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
    ],
)
def test_a_new_allow_is_to_blame_unless_an_old_one_would_let_the_request_in_too(old, new, held):
    assert decide(work_between(old, new, OUT)).held.keys() == held


@pytest.mark.parametrize(
    "guard",
    [
        assertion("guard", check("out", ["g"], "t-1", "denied"), enforcement="Warn"),
        assertion("guard", check("in", ["g"], "t-2", "allowed")),
    ],
)
def test_neither_a_warning_nor_a_check_that_expects_access_holds_back_a_write(guard):
    bench = applied(guard, group_acl("grant", "g", allow("t-2")))
    bench.put(GRANT)
    assert (bench.run().held, bench.stored, bench.reads) == ({}, {GRANTED}, [])


@pytest.mark.parametrize(
    ("who", "principal", "read"),
    [
        (["g"], "Group:h", False),
        (["g"], "User:u", False),
        ({"user": "u"}, "User:u", True),
        (["g"], "User:*", True),
    ],
)
def test_a_check_of_one_identity_is_tried_only_on_the_writes_that_can_reach_it(who, principal, read):
    guard, entry = assertion("guard", check("out", who, "t-1", "denied")), acl(principal, "t-1")
    plan = decide(work_between(set(), {entry}, guard)._replace(fresh=set()))
    assert (plan.held, plan.partial) == ({entry: PROGRESSING} if read else {}, read)
    assert plan.needs == ({AclFilter("topic", "t-1"), SETTINGS} if read else set())


def test_one_pass_asks_for_all_that_every_waiting_write_rests_on():
    checks = [check(name, {"anyMemberOf": "g"}, name, "denied") for name in ("t-1", "u-1")]
    old = {acl("Group:g", "t-1", "All"), acl("Group:g", "u-1", "All")}
    new = {GRANTED, acl("Group:g", "u-1")}
    plan = decide(work_between(old, new, assertion("guard", *checks))._replace(fresh=set()))
    assert plan.needs == {AclFilter("topic", "t-1"), AclFilter("topic", "u-1")}
    assert (plan.held, list(plan.steps)) == (dict.fromkeys(old | new, PROGRESSING), [])


@pytest.mark.parametrize(("checker", "read"), [("default", True), ("a", True), ("b", False)])
def test_a_roles_rules_are_read_for_a_tenants_member_only_if_a_check_covers_that_tenant(checker, read):
    bench = applied(with_metadata(OUT, namespace=checker), role("r"), tenants=TENANTS)
    bench.put(with_metadata(binding("b", "r", "Group:g", kind="BrokerRole"), namespace="a"))
    bench.run()
    assert (JOINED in bench.stored, bench.reads) == (True, [AclFilter("topic", principal="RedpandaRole:r")] * read)


def test_a_tenants_check_does_not_hold_back_what_another_namespace_wants_too():
    bench = applied(with_metadata(OUT, namespace="a"), tenants=TENANTS)
    bench.put(*(with_metadata(GRANT, namespace=name) for name in "ab"))
    assert (bench.run().held, bench.stored) == ({}, {GRANTED})


def test_a_write_that_waits_names_the_other_and_its_failure():
    bench = applied(body := group_acl("a", "g", allow("t-"), deny("t-1")))
    bench.refuse = {WIDE}
    bench.put(body, present=False)
    assert bench.run().held[FENCE] == Problem(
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
    assert decide(work_between(set(), {WIDE, FENCE}, failed={FENCE: why})).held == {FENCE: why, WIDE: told}


def test_a_deny_behind_a_revocation_that_is_on_its_way_is_not_reported():
    assert decide(work_between({WIDE, FENCE}, set(), failed={WIDE: PROGRESSING})).held[FENCE] == PROGRESSING


@pytest.mark.parametrize(("rules", "told"), [([allow("u"), deny("t-1")], True), ([deny("t-1")], False)])
def test_a_member_who_must_stay_is_told_of_the_allows_that_they_keep(rules, told):
    bench = applied(OUT, role("r", *rules), bound := binding("b", "r", "Group:g"), foreign=[WIDE])
    bench.put(bound, present=False)
    message = bench.run().held[JOINED].message
    assert message.startswith(f"deleting {JOINED} is held back") and ("keeps the role's allows" in message) == told


def test_a_write_that_is_too_complex_to_try_waits_and_says_so(monkeypatch):
    monkeypatch.setattr(analysis, "BUDGET", 0)
    assert decide(work_between(set(), {GRANTED}, OUT)).held[GRANTED] == Problem(
        "HeldByCheck",
        f'creating {GRANTED} is held back, as it cannot be tried against check "out" of AccessAssertion default/guard: '
        "the analysis needs more than 0 steps; narrow the checks' prefixes, or split the change",
        waiting=True,
    )


def test_a_write_is_tried_again_once_a_deny_comes_with_it():
    bench = applied(OUT, group_acl("wide", "g", allow("t-")))
    assert not bench.stored
    bench.put(group_acl("fence", "g", deny("t-1")))
    bench.run()
    assert bench.writes == [("create", FENCE), ("create", WIDE)]


BY_ROLES = assertion("guard", check("c", {"claims": {"sub": "u", "roles": ["g"]}}, "t-1", "denied"))
MANAGED = redpanda(oidc={"groupClaimPath": "$.roles", "manage": True})


def test_settings_that_are_held_back_say_so():
    bench = applied(BY_ROLES, GRANT)
    bench.put(MANAGED)
    why = bench.run().oidc_held
    assert why.message.startswith('writing the OIDC settings is held back, as it would break check "c"') and why.waiting


def test_settings_are_judged_by_rules_that_were_just_read():
    bench = applied(BY_ROLES)
    bench.put(MANAGED)
    bench.stored.add(GRANTED)
    assert bench.run().oidc_held.reason == "HeldByCheck"


def test_settings_wait_while_the_rules_cannot_be_read():
    bench = applied(BY_ROLES)
    bench.resync(acls=DOWN)
    bench.put(MANAGED)
    plan = bench.run()
    assert (plan.oidc, plan.oidc_held) == (None, DOWN)


def test_settings_that_are_too_complex_to_try_wait(monkeypatch):
    bench = applied(BY_ROLES, GRANT)
    monkeypatch.setattr(analysis, "BUDGET", 0)
    bench.put(MANAGED)
    assert "the analysis needs more than 0 steps" in bench.run().oidc_held.message


def test_settings_that_let_someone_log_in_are_tried_for_all_that_they_would_have():
    who = {"claims": {"email": "u", "groups": ["g"]}}
    bench = applied(guard := assertion("guard", check("c", who, "t-1", "denied")), GRANT)
    assert bench.stored == {GRANTED} and "refuses the login" in bench.judge(guard)[0]
    bench.put(redpanda(oidc={"principalMapping": "$.email", "manage": True}))
    assert "would be allowed" in bench.run().oidc_held.message


def test_settings_wait_for_the_other_writes_of_the_pass():
    bench = applied(BY_ROLES)
    bench.put(MANAGED, group_acl("other", "h", allow("u")))
    state = bench.state
    state.absorb()
    state.claim(0)
    plan = decide(work_of(state, ["acls", "roles", SETTINGS], oidc=state.declared.connection.oidc))
    assert (plan.oidc, plan.oidc_held, plan.partial) == (None, PROGRESSING, True)


def test_a_namespaces_turn_takes_as_many_checks_as_fit_into_one_budget(monkeypatch):
    guard = assertion("guard", *(check(f"c{number}", ["g"], "t-1", "denied") for number in range(5)))
    bench = applied(guard, foreign=[GRANTED])
    claims, policy = bench.state.claims()[Key.of(guard)], bench.state.reading.policy
    claims[0].failure(policy, budget := analysis.Budget())
    monkeypatch.setattr(analysis, "BUDGET", 2 * (analysis.BUDGET - budget.left))
    verdicts.judge(claims, policy, answers := {})
    assert list(answers) == claims[:3]


def test_a_new_member_is_tried_against_the_rules_that_the_role_is_about_to_get():
    assert decide(work_between(set(), {OF_ROLE, JOINED}, OUT)).held.keys() == {OF_ROLE, JOINED}


def test_an_allow_that_is_safe_only_behind_a_deny_from_a_range_is_held_back():
    everywhere = {FENCE._replace(host=host) for host in ("0.0.0.0/0", "::/0")}
    assert decide(work_between(everywhere, {*everywhere, GRANTED}, OUT)).held.keys() == {GRANTED}


def test_a_deny_that_is_too_complex_to_try_waits_for_the_revocation_that_failed(monkeypatch):
    monkeypatch.setattr(analysis, "BUDGET", 0)
    why = decide(work_between({WIDE, FENCE}, set(), failed={WIDE: REFUSED})).held[FENCE]
    assert f"waits for deleting {WIDE}, as the analysis needs more than 0 steps" in why.message


def test_settings_are_judged_by_every_rule_under_a_prefix():
    bench = applied(assertion("guard", check("c", {"claims": {"sub": "u", "roles": ["g"]}}, "t-", "denied")))
    bench.put(MANAGED)
    bench.stored.add(GRANTED)
    assert bench.run().oidc_held.reason == "HeldByCheck"


def test_a_member_leaves_a_role_only_after_the_grant_that_replaces_it():
    bench = applied(OUT, role("r", allow("t-2")), bound := binding("b", "r", "Group:g"), foreign=[FENCE])
    bench.put(bound, present=False)
    bench.put(group_acl("wide", "g", allow("t-")))
    bench.run()
    assert bench.writes == [("create", WIDE), ("delete", JOINED)]


def test_settings_that_would_refuse_a_login_wait_for_the_check_to_change():
    bench = applied(assertion("guard", check("c", {"claims": {"sub": "u", "groups": ["g"]}}, "t-1", "allowed")), GRANT)
    bench.put(redpanda(oidc={"principalMapping": "$.email", "manage": True}))
    assert bench.run().oidc_held.waiting


def test_a_tenants_check_holds_back_its_own_allow_and_not_the_deny_that_another_lifts():
    lifted, wide = group_acl("fence", "g", deny("t-1")), group_acl("wide", "g", allow("t-"))
    bench = applied(with_metadata(OUT, namespace="a"), lifted, wide, tenants=TENANTS)
    bench.put(lifted, present=False)
    bench.put(with_metadata(GRANT, namespace="a"))
    state = bench.state
    state.absorb()
    state.confirm_deleted([Key.of(lifted)])
    state.see([GRANTED], set())
    state.claim(0)
    assert decide(work_of(state, ["acls", "roles", SETTINGS])).held.keys() == {GRANTED}


def test_a_member_who_waits_only_until_the_role_loses_an_allow_is_tried_against_the_checks():
    old, refused = acl("RedpandaRole:r", "t-1", "Write"), acl("Group:h", "t-1", "Write", permission="deny")
    work = work_between({old, OF_ROLE}, {OF_ROLE, JOINED, refused}, OUT, failed={refused: REFUSED})
    steps, held, *_ = decide(work)
    assert (list(steps), held[JOINED].reason) == ([("delete", [old])], "HeldByCheck")


def test_a_role_that_cannot_go_before_its_member_says_why():
    bench = applied(body := role("r"), bound := binding("b", "r", "Group:g"))
    bench.refuse = {JOINED}
    bench.put(body, bound, present=False)
    assert bench.run().held == {JOINED: REFUSED, BrokerRole("RedpandaRole:r"): REFUSED}
