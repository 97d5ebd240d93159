"""When an entry that has left the broker is reported as removed by someone else."""

import pytest

from gbac.policy.entries import Member
from gbac.resources.objects import Key
from tests.manifests import acl, allow, binding, deny, group_acl, role
from tests.unit.sync.bench import applied
from tests.unit.sync.servers import DOWN

GRANT, GRANTED = group_acl("grant", "g", allow("t")), acl("Group:g", "t")
ROLE, BOUND, JOINED = role("r", allow("t")), binding("b", "r", "Group:g"), Member("RedpandaRole:r", "Group:g")


def drifted(bench):
    return [name for name, reason in bench.api.events if reason == "DriftDetected"]


@pytest.mark.parametrize(("was_in_sync", "faults"), [(True, {}), (True, {"roles": DOWN}), (False, {})])
def test_after_a_restart_an_entry_has_drifted_only_if_its_object_was_in_sync(was_in_sync, faults):
    bench = applied(GRANT, unmanaged=[acl("Group:x", "x")])
    if not was_in_sync:
        bench.api.bodies[Key.of(GRANT)]["status"] = {}
    bench.broker.entries.clear()
    bench.restart(**faults)
    assert (drifted(bench), bench.broker.entries) == (["grant"] * was_in_sync, {GRANTED})
    bench.broker.entries.clear()
    bench.resync()
    assert drifted(bench) == ["grant"] * (was_in_sync + 1)


def test_only_an_entry_that_is_both_wanted_and_ours_can_drift():
    other = group_acl("other", "g", allow("u"))
    bench = applied(GRANT, other, unmanaged=[GRANTED], tenants=[{"namespaces": ["default"], "topics": ["t", "u"]}])
    bench.delete(other)
    bench.broker.entries.clear()
    bench.resync()
    assert not drifted(bench)


def test_an_entry_whose_delete_is_in_doubt_has_not_drifted():
    bench = applied(body := group_acl("a", "g", deny("t")))
    bench.broker.time_out = set(bench.broker.entries)
    bench.broker.after_write = lambda: bench.broker.faults.update(acls=DOWN)
    bench.remove(body)
    bench.run()
    bench.broker.after_write = lambda: None
    bench.put(body)
    bench.resync()
    assert bench.broker.entries and not drifted(bench)


def test_the_members_of_a_role_that_cannot_be_read_have_not_drifted():
    bench = applied(ROLE, BOUND)
    bench.resync(**{JOINED.role: DOWN})
    assert JOINED in bench.facts.reading.present and not drifted(bench)


def test_an_entry_with_a_tombstone_drifts_like_any_other():
    bench = applied(ROLE, BOUND)
    for change in (bench.delete, bench.put):
        change(BOUND)
        bench.run()
    bench.broker.entries.remove(JOINED)
    bench.restart()
    assert drifted(bench) == ["b"]
