from gbac.policy import analysis
from gbac.resources.checks import Claim
from gbac.resources.objects import Resource
from gbac.resources.review import Review, Verdict, review
from tests.manifests import acl, allow, assertion, binding, check, declare, deny, group_acl, kafka_connection, role

STAY_OUT = assertion("guard", check("out", ["temps", "staff"], "pii", "denied"))


def judge(existing, body, *, delete=False):
    resource = Resource.parse(body)
    return review(declare(kafka_connection(), *existing), resource.key, None if delete else resource)


def test_a_refusal_names_the_check_and_the_deciding_rule():
    assert judge([STAY_OUT, role("r", allow("pii"))], binding("b", "r", "Group:staff")).refusals == [
        'This change would break check "out" of AccessAssertion default/guard.\n'
        'With the change, Read on topic "pii" for user "someone" in "temps", "staff" from 127.0.0.1 is allowed: '
        'allow RedpandaRole:r Read on topic "pii" (Role default/r), through Group:staff -> RedpandaRole:r '
        "(RoleBinding default/b).\nIf you mean to do this, change the check first.\nTo reproduce it: "
        "gbac can-i Read topic/pii --user someone --host 127.0.0.1 --group temps --group staff"
    ]


def test_deleting_a_deny_is_refused():
    block = group_acl("block", "temps", deny("pii"))
    assert judge([STAY_OUT, block, group_acl("a", "staff", allow("pii"))], block, delete=True).refusals
    assert judge([STAY_OUT, block], block, delete=True) == Verdict()


def test_warn_admits_with_a_warning():
    soft = assertion("guard", check("out", ["staff"], "pii", "denied"), enforcement="Warn")
    verdict = judge([soft], group_acl("a", "staff", allow("pii")))
    assert not verdict.refusals
    assert "would break" in verdict.warnings[0]


def test_a_check_without_a_host_covers_every_host():
    assert "from 127.0.0.7" in judge([STAY_OUT], group_acl("a", "staff", allow("pii", host="127.0.0.7"))).refusals[0]


def test_a_failing_check_blocks_only_new_cases():
    grant, block = group_acl("a", "staff", allow("pii")), group_acl("block", "temps", deny("pii", host="127.0.0.7"))
    assert not judge([STAY_OUT, grant, block], group_acl("b", "temps", allow("pii"))).refusals
    assert "from 127.0.0.7" in judge([STAY_OUT, grant, block], block, delete=True).refusals[0]


def test_a_new_check_that_does_not_hold_is_admitted_with_a_warning():
    verdict = judge([], assertion("in", check("in", ["staff"], "t", "allowed")))
    assert not verdict.refusals
    assert "does not pass yet" in verdict.warnings[0]


def test_all_stands_for_each_operation():
    guard = assertion("guard", check("out", ["staff"], "pii", "denied", "All"))
    assert "AlterConfigs" in judge([guard], group_acl("a", "staff", allow("pii", "AlterConfigs"))).refusals[0]


def test_other_peoples_entries_count():
    block = group_acl("block", "temps", deny("pii"))
    declared = declare(kafka_connection(), STAY_OUT, block)
    declared.policy.add(acl("User:*", "*"), "someone")
    assert "(someone)" in review(declared, Resource.parse(block).key, None).refusals[0]


def test_a_new_claim_path_is_tried_against_checks_with_claims():
    guard = assertion("guard", check("in", {"claims": {"sub": "u", "groups": ["staff"]}}, "t", "allowed"))
    existing = [guard, group_acl("a", "staff", allow("t"))]
    assert "in no group" in judge(existing, kafka_connection(oidc={"groupClaimPath": "$.roles"})).refusals[0]


def test_a_role_cannot_take_a_name_that_another_holds():
    for name in ("a", "z"):
        assert "already defines" in judge([role("m", roleName="R")], role(name, roleName="R")).refusals[0]


def test_doubtful_names_draw_a_warning():
    for name, words in {"eng*": "not a wildcard", "Group:eng": "name alone", "eng\u200b": "\\u200b"}.items():
        assert words in judge([], group_acl("a", name)).warnings[0]


def test_past_the_budget_a_change_is_refused_but_a_repair_is_not(monkeypatch):
    monkeypatch.setattr(analysis, "BUDGET", 0)
    assert "could not be tried against" in judge([STAY_OUT], group_acl("a", "other", allow("pii"))).refusals[0]
    assert judge([STAY_OUT], group_acl("a", "temps", deny("pii"))) == Verdict()


def test_a_new_assertions_checks_share_a_budget_and_the_rest_are_left_to_its_status(monkeypatch):
    monkeypatch.setattr(analysis, "BUDGET", 100)
    monkeypatch.setattr(Claim, "failure", lambda claim, policy, budget: budget.spend(60))
    verdict = judge([], assertion("many", *(check(f"c{number}", ["g"], "t", "denied") for number in range(5))))
    assert verdict == Verdict(warnings=["3 checks were not tried, for lack of time; the status will have the results"])


def test_warn_only_for_excuses_what_depends_on_other_objects_and_nothing_else():
    declared = declare(kafka_connection(warnOnlyFor=["flux"]), STAY_OUT)
    harmful, invalid = Resource.parse(group_acl("a", "staff", allow("pii"))), Resource.parse(group_acl("a", "*"))
    cases = [(harmful, "flux"), (harmful, "other"), (invalid, "flux")]
    assert [bool(review(declared, it.key, it, user=user).refusals) for it, user in cases] == [False, True, True]


def test_once_enough_checks_break_the_others_are_not_tried():
    checks = [check(f"c{number}", ["temps"], "pii", "denied") for number in range(5)]
    declared, grant = declare(assertion("guard", *checks)), Resource.parse(group_acl("grant", "temps", allow("pii")))
    assert len(review(declared, grant.key, grant).refusals) == 5
    *broken, last = Review(declared, grant.key, grant).judge(user="", dry_run=False, enough=2).refusals
    assert len(broken) == 2 and "may break more checks" in last
