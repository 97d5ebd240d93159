"""In a namespace that is being deleted, denies and checks go last."""

import pytest

from gbac.resources.objects import Key
from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, role
from tests.unit.sync.harness import applied, within

GRANT, GRANTED = group_acl("grant", "g", allow("t-")), acl("Group:g", "t-")
FENCE, FENCED = group_acl("fence", "g", deny("t-1")), acl("Group:g", "t-1", permission="deny")
GUARD = assertion("guard", check("out", ["g"], "u", "denied"))


def in_an_ending_namespace(*bodies):
    harness = applied(*bodies)
    harness.api.ending_namespaces = {"default"}
    return harness


def test_a_deny_and_a_check_wait_for_the_namespaces_last_grant():
    harness = in_an_ending_namespace(GRANT, FENCE, GUARD)
    harness.delete(FENCE, GUARD)
    harness.run()
    assert not harness.broker.writes and Key.of(GUARD) in harness.facts.goal.claims
    assert "denies go after the grants there" in harness.status(FENCE).message
    harness.delete(GRANT)
    harness.run()
    assert harness.broker.writes == [("delete", GRANTED), ("delete", FENCED)] and not harness.facts.goal.claims


@pytest.mark.parametrize("other", [within("other", GRANT), group_acl("more", "g", deny("v"))])
def test_they_wait_neither_for_another_namespace_nor_for_another_deny(other):
    harness = in_an_ending_namespace(other, FENCE, GUARD)
    harness.delete(FENCE, GUARD)
    harness.run()
    assert (harness.broker.writes, harness.facts.goal.claims) == ([("delete", FENCED)], {})


def test_in_a_namespace_that_stays_they_wait_for_nothing():
    harness = applied(GRANT, FENCE, GUARD)
    harness.delete(FENCE, GUARD)
    harness.run()
    assert (harness.broker.writes, harness.facts.goal.claims) == ([("delete", FENCED)], {})


def test_they_wait_while_the_namespace_cannot_be_read():
    harness = applied(GRANT, FENCE, GUARD)
    harness.api.faults = {"GET /api/v1/namespaces/default": 500}
    harness.delete(FENCE, GUARD)
    assert harness.run().held[FENCED].reason == "ApiServerFailed" and harness.facts.goal.claims
    harness.api.faults = {}
    harness.run(1)
    assert (harness.broker.writes, harness.facts.goal.claims) == ([("delete", FENCED)], {})


def test_a_check_waits_for_a_revocation_that_has_failed():
    harness = in_an_ending_namespace(GRANT, GUARD)
    harness.broker.refuse = {GRANTED}
    harness.delete(GRANT, GUARD)
    harness.run()
    assert harness.facts.goal.claims
    harness.broker.refuse = set()
    harness.resync()
    assert not harness.facts.goal.claims


def test_an_object_whose_write_is_held_goes_once_its_namespace_is_found_to_end():
    guard = within("other", assertion("guard", check("out", ["g"], "t-1", "denied")))
    harness = applied(FENCE, guard, unmanaged=[GRANTED])
    harness.delete(FENCE)
    harness.run()
    assert (harness.exists(FENCE), harness.says(FENCE)) == (True, ("Reconciling", "HeldByCheck"))
    harness.api.ending_namespaces = {"default"}
    harness.run(5)
    assert (harness.exists(FENCE), harness.says(FENCE)) == (False, ("Unmet", "RevocationDeferred"))
    assert ("default", "RevocationDeferred") in harness.api.events and FENCED in harness.ledger.holders


@pytest.mark.parametrize(("rule", "leaves"), [(deny("t-1"), False), (allow("u"), True)])
def test_a_member_stays_in_a_role_that_denies_until_the_last_grant_has_gone(rule, leaves):
    harness = in_an_ending_namespace(GRANT, role("r", rule), bound := binding("b", "r", "Group:g"))
    harness.delete(bound)
    harness.run()
    assert (not harness.members) == leaves
