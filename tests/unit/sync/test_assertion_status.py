"""What an AccessAssertion says, and by which readings."""

import pytest

from gbac.policy import analysis
from gbac.sync.filters import AclFilter
from gbac.sync.status.outcome import Outcome
from tests.manifests import acl, allow, assertion, binding, check, group_acl, kafka_connection, redpanda, role
from tests.unit.sync.bench import applied, within
from tests.unit.sync.servers import DOWN, HANGS

GUARD = assertion("guard", check("out", ["g"], "t", "denied"))
GRANT, GRANTED = group_acl("grant", "g", allow("t")), acl("Group:g", "t")
HOLDS, FAILED, PROGRESSING = ("Ready", "ChecksHold"), ("Unmet", "CheckFailed"), ("Reconciling", "Progressing")


@pytest.mark.parametrize(
    ("who", "ending"),
    [(["g"], ""), ({"anyMemberOf": "g"}, " (superusers aside)"), ({"anyoneExcept": []}, " (superusers aside)")],
)
def test_checks_that_pass_are_listed(who, ending):
    bench = applied(assertion("guard", check("out", who, "t", "denied")))
    message = f"The broker's ACLs pass 1 of 1 check{ending}"
    assert bench.status(GUARD) == Outcome("Ready", "ChecksHold", message, {"checks": [{"name": "out", "holds": True}]})


def test_the_first_check_that_fails_is_explained_with_the_object_that_the_rule_came_from():
    checks = [check(name, ["g"], name, "denied") for name in ("s", "t", "u")]
    bench = applied(GRANT, unmanaged=[acl("Group:g", "u")])
    bench.put(assertion("guard", *checks))
    bench.run()
    outcome = bench.status(GUARD)
    results = outcome.fields["checks"]
    assert [(one["name"], one["holds"]) for one in results] == [("s", True), ("t", False), ("u", False)]
    assert outcome.message == f'The broker\'s ACLs pass 1 of 3 checks; "t" fails: {results[1]["message"]}'
    assert "GroupACL default/grant" in results[1]["message"] and "someone else" in results[2]["message"]
    assert (bench.says(GUARD), bench.decision.report.failing_checks) == (FAILED, 2)


def test_a_check_is_judged_by_the_broker_and_not_by_what_is_declared():
    bench = applied(GRANT)
    bench.broker.refuse = {GRANTED}
    bench.put(GUARD)
    bench.delete(GRANT)
    bench.run(2)
    assert bench.says(GUARD) == FAILED and "is allowed" in bench.status(GUARD).message


@pytest.mark.parametrize(("namespace", "is_named"), [("a", True), ("default", False)])
def test_a_tenant_is_shown_only_its_own_rules(namespace, is_named):
    tenants = [{"namespaces": ["a"], "topics": ["t"]}, {"namespaces": ["default"], "unrestricted": True}]
    bench = applied(within(namespace, GRANT), tenants=tenants)
    bench.put(guard := within("a", GUARD))
    bench.run()
    assert (bench.says(guard), "/grant" in bench.status(guard).message) == (FAILED, is_named)


def test_a_check_that_is_too_complex_fails(monkeypatch):
    monkeypatch.setattr(analysis, "BUDGET", 0)
    bench = applied(GUARD, unmanaged=[GRANTED])
    assert bench.says(GUARD) == FAILED and "it cannot be decided: the analysis needs" in bench.status(GUARD).message


@pytest.mark.parametrize("was_valid", [True, False])
def test_an_invalid_assertion_says_whether_its_checks_are_still_enforced(was_valid):
    bench = applied(*[GUARD] * was_valid)
    bench.put(assertion("guard", check("out", {}, "t", "denied")))
    bench.run()
    outcome = bench.status(GUARD)
    assert (outcome.state, outcome.fields) == ("Stalled", {"checks": None}) and outcome.message.startswith("spec.")
    assert outcome.message.endswith("still enforces its checks") == was_valid


def test_an_assertion_waits_for_its_connection():
    assert applied(GUARD, resyncInterval="bad").says(GUARD) == ("Reconciling", "ConnectionInvalid")


@pytest.mark.parametrize(
    ("name", "matters"),
    [("acls", True), ("roles", True), ("registry", False), ("RedpandaRole:r", True), ("RedpandaRole:other", False)],
)
def test_it_gives_no_verdict_while_something_that_its_checks_rest_on_cannot_be_read(name, matters):
    bench = applied(GUARD, role("r", allow("t")), role("other", allow("u")))
    bench.restart(**{name: DOWN})
    assert bench.says(GUARD) == (("Reconciling", DOWN.reason) if matters else HOLDS)
    assert not bench.status(GUARD).provisional


@pytest.mark.parametrize(("fault", "reason"), [(DOWN, DOWN.reason), (HANGS, "Progressing")])
def test_it_gives_no_verdict_while_the_clusters_settings_are_not_known(fault, reason):
    bench = applied(GUARD)
    bench.put(redpanda(port=9), watched=False)
    bench.restart(settings=fault)
    assert (bench.status(GUARD).reason, bench.status(GUARD).provisional) == (reason, fault == HANGS)


def test_a_failure_is_said_before_a_service_that_is_only_slow():
    bench = applied(GUARD)
    bench.restart(acls=HANGS, roles=DOWN)
    assert bench.status(GUARD).reason == DOWN.reason


@pytest.mark.parametrize(("kind", "service"), [("topic", "acls"), ("subject", "registry")])
def test_a_check_that_our_write_made_pass_holds_only_once_what_it_rests_on_is_read_again(kind, service):
    guard = assertion("guard", check("c", ["g"], "t", "denied") | {"resource": {"type": kind, "name": "t"}})
    grant = group_acl("grant", "g", allow("t", type=kind))
    bench = applied(guard)
    for _ in range(2):
        bench.broker.entries.add(acl("Group:g", "t", type=kind))
        bench.put(grant)
        bench.resync()
        assert bench.says(guard) == FAILED
        bench.broker.reads.clear()
        bench.broker.faults = {"roles": HANGS}
        bench.delete(grant)
        bench.run()
        assert (bench.says(guard), bench.status(guard).provisional) == (PROGRESSING, True)
        bench.broker.faults = {}
        bench.run()
        search = AclFilter(kind, "t" if service == "acls" else None)
        assert (bench.says(guard), set(bench.broker.reads)) == (HOLDS, {search, "roles"})


def test_a_check_that_holds_is_not_read_again_for_a_resync_or_for_later_writes():
    bench = applied(GUARD, role("r", allow("t")))
    bench.resync()
    bench.broker.reads.clear()
    bench.put(group_acl("fence", "g", allow("t") | {"type": "deny"}), group_acl("other", "g", allow("u")))
    bench.run()
    assert (bench.says(GUARD), bench.broker.reads) == (HOLDS, [])


def test_an_edited_assertion_is_read_for_again():
    bench = applied(GUARD)
    bench.broker.entries.add(GRANTED)
    bench.put(assertion("guard", check("out", ["g"], "t", "denied"), check("more", ["g"], "u", "denied")))
    bench.run()
    assert bench.says(GUARD) == FAILED


def test_a_verdict_that_has_fallen_replaces_the_last_and_one_that_a_new_process_lacks_does_not():
    bench, said = applied(GUARD, role("r", allow("t"))), set()
    bench.on_decision = lambda *_: said.add((bench.status(GUARD).message, bench.status(GUARD).provisional))
    bench.put(binding("b", "r", "Group:h"))
    bench.run()
    assert ("the operator is working out the checks", False) in said
    said.clear()
    bench.restart()
    assert all(provisional for message, provisional in said if not message.startswith("The broker's ACLs"))


@pytest.mark.parametrize("authorizer", ["", "example.GroupAwareAuthorizer"])
def test_on_kafka_checks_hold_only_with_a_proviso_while_the_authorizer_is_not_known(authorizer):
    bench = applied(GUARD, target=kafka_connection)
    bench.broker.settings.authorizer = authorizer
    bench.resync()
    message = bench.status(GUARD).message
    assert message.startswith("The broker's ACLs pass") and ("if its authorizer" in message) == (not authorizer)


def test_on_a_kafka_that_is_open_by_default_an_acl_on_every_name_bears_on_every_check():
    bench = applied(
        GUARD, target=kafka_connection, kafka={"brokers": ["127.0.0.1:1"], "allowEveryoneIfNoAclFound": True}
    )
    assert bench.says(GUARD) == FAILED
    bench.broker.entries.add(acl("User:other", "*", "Delete"))
    bench.run(60)
    assert bench.says(GUARD) == HOLDS
