"""When an entry that has left the broker is reported as removed by someone else."""

import pytest

from gbac.policy.entries import Member
from gbac.resources.objects import Key
from tests.manifests import acl, allow, binding, deny, group_acl, role
from tests.unit.sync.harness import applied
from tests.unit.sync.servers import DOWN

GRANT, GRANTED = group_acl("grant", "g", allow("t")), acl("Group:g", "t")
ROLE, BOUND, JOINED = role("r", allow("t")), binding("b", "r", "Group:g"), Member("RedpandaRole:r", "Group:g")


def drifted(harness):
    return [name for name, reason in harness.api.events if reason == "DriftDetected"]


@pytest.mark.parametrize(("was_in_sync", "faults"), [(True, {}), (True, {"roles": DOWN}), (False, {})])
def test_after_a_restart_an_entry_has_drifted_only_if_its_object_was_in_sync(was_in_sync, faults):
    harness = applied(GRANT, unmanaged=[acl("Group:x", "x")])
    if not was_in_sync:
        harness.api.bodies[Key.of(GRANT)]["status"] = {}
    harness.broker.entries.clear()
    harness.restart(**faults)
    assert (drifted(harness), harness.broker.entries) == (["grant"] * was_in_sync, {GRANTED})
    harness.broker.entries.clear()
    harness.resync()
    assert drifted(harness) == ["grant"] * (was_in_sync + 1)


def test_only_an_entry_that_is_both_wanted_and_ours_can_drift():
    other = group_acl("other", "g", allow("u"))
    harness = applied(GRANT, other, unmanaged=[GRANTED], tenants=[{"namespaces": ["default"], "topics": ["t", "u"]}])
    harness.delete(other)
    harness.broker.entries.clear()
    harness.resync()
    assert not drifted(harness)


def test_an_entry_whose_delete_is_in_doubt_has_not_drifted():
    harness = applied(body := group_acl("a", "g", deny("t")))
    harness.broker.time_out = set(harness.broker.entries)
    harness.broker.after_write = lambda: harness.broker.faults.update(acls=DOWN)
    harness.remove(body)
    harness.run()
    harness.broker.after_write = lambda: None
    harness.put(body)
    harness.resync()
    assert harness.broker.entries and not drifted(harness)


def test_the_members_of_a_role_that_cannot_be_read_have_not_drifted():
    harness = applied(ROLE, BOUND)
    harness.resync(**{JOINED.role: DOWN})
    assert JOINED in harness.facts.reading.present and not drifted(harness)


def test_an_entry_with_a_tombstone_drifts_like_any_other():
    harness = applied(ROLE, BOUND)
    for change in (harness.delete, harness.put):
        change(BOUND)
        harness.run()
    harness.broker.entries.remove(JOINED)
    harness.restart()
    assert drifted(harness) == ["b"]
