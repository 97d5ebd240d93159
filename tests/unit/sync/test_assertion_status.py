"""What an AccessAssertion says, and by which readings."""

import pytest

from gbac.policy import analysis
from gbac.sync.filters import AclFilter
from gbac.sync.status.outcome import Outcome
from tests.manifests import acl, allow, assertion, binding, check, group_acl, kafka_connection, redpanda, role
from tests.unit.sync.harness import applied, within
from tests.unit.sync.servers import DOWN, HANGS

GUARD = assertion("guard", check("out", ["g"], "t", "denied"))
GRANT, GRANTED = group_acl("grant", "g", allow("t")), acl("Group:g", "t")
HOLDS, FAILED, PROGRESSING = ("Ready", "ChecksHold"), ("Unmet", "CheckFailed"), ("Reconciling", "Progressing")


@pytest.mark.parametrize(
    ("who", "ending"),
    [(["g"], ""), ({"anyMemberOf": "g"}, " (superusers aside)"), ({"anyoneExcept": []}, " (superusers aside)")],
)
def test_checks_that_pass_are_listed(who, ending):
    harness = applied(assertion("guard", check("out", who, "t", "denied")))
    message = f"The broker's ACLs pass 1 of 1 check{ending}"
    assert harness.status(GUARD) == Outcome(
        "Ready", "ChecksHold", message, {"checks": [{"name": "out", "holds": True}]}
    )


def test_the_first_check_that_fails_is_explained_with_the_object_that_the_rule_came_from():
    checks = [check(name, ["g"], name, "denied") for name in ("s", "t", "u")]
    harness = applied(GRANT, unmanaged=[acl("Group:g", "u")])
    harness.put(assertion("guard", *checks))
    harness.run()
    outcome = harness.status(GUARD)
    results = outcome.fields["checks"]
    assert [(one["name"], one["holds"]) for one in results] == [("s", True), ("t", False), ("u", False)]
    assert outcome.message == f'The broker\'s ACLs pass 1 of 3 checks; "t" fails: {results[1]["message"]}'
    assert "GroupACL default/grant" in results[1]["message"] and "someone else" in results[2]["message"]
    assert (harness.says(GUARD), harness.decision.report.failing_checks) == (FAILED, 2)


def test_a_check_is_judged_by_the_broker_and_not_by_what_is_declared():
    harness = applied(GRANT)
    harness.broker.refuse = {GRANTED}
    harness.put(GUARD)
    harness.delete(GRANT)
    harness.run(2)
    assert harness.says(GUARD) == FAILED and "is allowed" in harness.status(GUARD).message


@pytest.mark.parametrize(("namespace", "is_named"), [("a", True), ("default", False)])
def test_a_tenant_is_shown_only_its_own_rules(namespace, is_named):
    tenants = [{"namespaces": ["a"], "topics": ["t"]}, {"namespaces": ["default"], "unrestricted": True}]
    harness = applied(within(namespace, GRANT), tenants=tenants)
    harness.put(guard := within("a", GUARD))
    harness.run()
    assert (harness.says(guard), "/grant" in harness.status(guard).message) == (FAILED, is_named)


def test_a_check_that_is_too_complex_fails(monkeypatch):
    monkeypatch.setattr(analysis, "BUDGET", 0)
    harness = applied(GUARD, unmanaged=[GRANTED])
    assert harness.says(GUARD) == FAILED and "it cannot be decided: the analysis needs" in harness.status(GUARD).message


@pytest.mark.parametrize("was_valid", [True, False])
def test_an_invalid_assertion_says_whether_its_checks_are_still_enforced(was_valid):
    harness = applied(*[GUARD] * was_valid)
    harness.put(assertion("guard", check("out", {}, "t", "denied")))
    harness.run()
    outcome = harness.status(GUARD)
    assert (outcome.state, outcome.fields) == ("Stalled", {"checks": None}) and outcome.message.startswith("spec.")
    assert outcome.message.endswith("still enforces its checks") == was_valid


def test_an_assertion_waits_for_its_connection():
    assert applied(GUARD, resyncInterval="bad").says(GUARD) == ("Reconciling", "ConnectionInvalid")


@pytest.mark.parametrize(
    ("name", "matters"),
    [("acls", True), ("roles", True), ("registry", False), ("RedpandaRole:r", True), ("RedpandaRole:other", False)],
)
def test_it_gives_no_verdict_while_something_that_its_checks_rest_on_cannot_be_read(name, matters):
    harness = applied(GUARD, role("r", allow("t")), role("other", allow("u")))
    harness.restart(**{name: DOWN})
    assert harness.says(GUARD) == (("Reconciling", DOWN.reason) if matters else HOLDS)
    assert not harness.status(GUARD).provisional


@pytest.mark.parametrize(("fault", "reason"), [(DOWN, DOWN.reason), (HANGS, "Progressing")])
def test_it_gives_no_verdict_while_the_clusters_settings_are_not_known(fault, reason):
    harness = applied(GUARD)
    harness.put(redpanda(port=9), watched=False)
    harness.restart(settings=fault)
    assert (harness.status(GUARD).reason, harness.status(GUARD).provisional) == (reason, fault == HANGS)


def test_a_failure_is_said_before_a_service_that_is_only_slow():
    harness = applied(GUARD)
    harness.restart(acls=HANGS, roles=DOWN)
    assert harness.status(GUARD).reason == DOWN.reason


@pytest.mark.parametrize(("kind", "service"), [("topic", "acls"), ("subject", "registry")])
def test_a_check_that_our_write_made_pass_holds_only_once_what_it_rests_on_is_read_again(kind, service):
    guard = assertion("guard", check("c", ["g"], "t", "denied") | {"resource": {"type": kind, "name": "t"}})
    grant = group_acl("grant", "g", allow("t", type=kind))
    harness = applied(guard)
    for _ in range(2):
        harness.broker.entries.add(acl("Group:g", "t", type=kind))
        harness.put(grant)
        harness.resync()
        assert harness.says(guard) == FAILED
        harness.broker.reads.clear()
        harness.broker.faults = {"roles": HANGS}
        harness.delete(grant)
        harness.run()
        assert (harness.says(guard), harness.status(guard).provisional) == (PROGRESSING, True)
        harness.broker.faults = {}
        harness.run()
        search = AclFilter(kind, "t" if service == "acls" else None)
        assert (harness.says(guard), set(harness.broker.reads)) == (HOLDS, {search, "roles"})


def test_a_check_that_holds_is_not_read_again_for_a_resync_or_for_later_writes():
    harness = applied(GUARD, role("r", allow("t")))
    harness.resync()
    harness.broker.reads.clear()
    harness.put(group_acl("fence", "g", allow("t") | {"type": "deny"}), group_acl("other", "g", allow("u")))
    harness.run()
    assert (harness.says(GUARD), harness.broker.reads) == (HOLDS, [])


def test_an_edited_assertion_is_read_for_again():
    harness = applied(GUARD)
    harness.broker.entries.add(GRANTED)
    harness.put(assertion("guard", check("out", ["g"], "t", "denied"), check("more", ["g"], "u", "denied")))
    harness.run()
    assert harness.says(GUARD) == FAILED


def test_a_verdict_that_has_fallen_replaces_the_last_and_one_that_a_new_process_lacks_does_not():
    harness, said = applied(GUARD, role("r", allow("t"))), set()
    harness.on_decision = lambda *_: said.add((harness.status(GUARD).message, harness.status(GUARD).provisional))
    harness.put(binding("b", "r", "Group:h"))
    harness.run()
    assert ("the operator is working out the checks", False) in said
    said.clear()
    harness.restart()
    assert all(provisional for message, provisional in said if not message.startswith("The broker's ACLs"))


@pytest.mark.parametrize("authorizer", ["", "example.GroupAwareAuthorizer"])
def test_on_kafka_checks_hold_only_with_a_proviso_while_the_authorizer_is_not_known(authorizer):
    harness = applied(GUARD, target=kafka_connection)
    harness.broker.settings.authorizer = authorizer
    harness.resync()
    message = harness.status(GUARD).message
    assert message.startswith("The broker's ACLs pass") and ("if its authorizer" in message) == (not authorizer)


def test_on_a_kafka_that_is_open_by_default_an_acl_on_every_name_bears_on_every_check():
    harness = applied(
        GUARD, target=kafka_connection, kafka={"brokers": ["127.0.0.1:1"], "allowEveryoneIfNoAclFound": True}
    )
    assert harness.says(GUARD) == FAILED
    harness.broker.entries.add(acl("User:other", "*", "Delete"))
    harness.run(60)
    assert harness.says(GUARD) == HOLDS
