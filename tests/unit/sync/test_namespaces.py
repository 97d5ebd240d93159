"""In a namespace that is being deleted, denies and checks go last."""

import pytest

from gbac.resources.objects import Key
from tests.manifests import acl, allow, assertion, check, deny, group_acl
from tests.unit.sync.bench import applied, within

GRANT, GRANTED = group_acl("grant", "g", allow("t-")), acl("Group:g", "t-")
FENCE, FENCED = group_acl("fence", "g", deny("t-1")), acl("Group:g", "t-1", permission="deny")
GUARD = assertion("guard", check("out", ["g"], "u", "denied"))


def in_an_ending_namespace(*bodies):
    bench = applied(*bodies)
    bench.api.ending_namespaces = {"default"}
    return bench


def test_a_deny_and_a_check_wait_for_the_namespaces_last_grant():
    bench = in_an_ending_namespace(GRANT, FENCE, GUARD)
    bench.delete(FENCE, GUARD)
    bench.run()
    assert not bench.broker.writes and Key.of(GUARD) in bench.facts.goal.claims
    assert "denies go after the grants there" in bench.status(FENCE).message
    bench.delete(GRANT)
    bench.run()
    assert bench.broker.writes == [("delete", GRANTED), ("delete", FENCED)] and not bench.facts.goal.claims


@pytest.mark.parametrize("other", [within("other", GRANT), group_acl("more", "g", deny("v"))])
def test_they_wait_neither_for_another_namespace_nor_for_another_deny(other):
    bench = in_an_ending_namespace(other, FENCE, GUARD)
    bench.delete(FENCE, GUARD)
    bench.run()
    assert (bench.broker.writes, bench.facts.goal.claims) == ([("delete", FENCED)], {})


def test_in_a_namespace_that_stays_they_wait_for_nothing():
    bench = applied(GRANT, FENCE, GUARD)
    bench.delete(FENCE, GUARD)
    bench.run()
    assert (bench.broker.writes, bench.facts.goal.claims) == ([("delete", FENCED)], {})


def test_they_wait_while_the_namespace_cannot_be_read():
    bench = applied(GRANT, FENCE, GUARD)
    bench.api.faults = {"GET /api/v1/namespaces/default": 500}
    bench.delete(FENCE, GUARD)
    assert bench.run().held[FENCED].reason == "ApiServerFailed" and bench.facts.goal.claims
    bench.api.faults = {}
    bench.run(1)
    assert (bench.broker.writes, bench.facts.goal.claims) == ([("delete", FENCED)], {})


def test_a_check_waits_for_a_revocation_that_has_failed():
    bench = in_an_ending_namespace(GRANT, GUARD)
    bench.broker.refuse = {GRANTED}
    bench.delete(GRANT, GUARD)
    bench.run()
    assert bench.facts.goal.claims
    bench.broker.refuse = set()
    bench.resync()
    assert not bench.facts.goal.claims


def test_an_object_whose_write_is_held_goes_once_its_namespace_is_found_to_end():
    guard = within("other", assertion("guard", check("out", ["g"], "t-1", "denied")))
    bench = applied(FENCE, guard, unmanaged=[GRANTED])
    bench.delete(FENCE)
    bench.run()
    assert (bench.exists(FENCE), bench.says(FENCE)) == (True, ("Reconciling", "HeldByCheck"))
    bench.api.ending_namespaces = {"default"}
    bench.run(5)
    assert (bench.exists(FENCE), bench.says(FENCE)) == (False, ("Unmet", "RevocationDeferred"))
    assert ("default", "RevocationDeferred") in bench.api.events and FENCED in bench.ledger.holders
