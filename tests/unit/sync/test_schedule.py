"""When each job other than a service's is begun, and begun again."""

from collections import Counter

import pytest

from gbac.sync.stored import TAKE_OVER_LEDGER
from tests.manifests import acl, allow, assertion, check, group_acl, redpanda, role
from tests.unit.sync.bench import annotated, applied
from tests.unit.sync.servers import DOWN, HANGS

GRANT, GRANTED = group_acl("grant", "g", allow("t")), acl("Group:g", "t")
RESYNC = {"OpenBroker": 1, "LoadLedgers": 1, "ReadCrds": 1, "ReadSettings": 1, "ListService": 3}


def begun(bench, seconds):
    """How many jobs of each kind begin within this time."""
    counts = Counter()
    bench.on_decision = lambda _, decision: counts.update(type(job).__name__ for job in decision.jobs.values())
    bench.run(seconds)
    return counts


def test_everything_is_read_once_at_each_resync_and_nothing_in_between():
    bench = applied(GRANT, role("r"), assertion("guard", check("c", ["g"], "u", "denied")), resyncInterval="21s")
    assert (begun(bench, 20.7), begun(bench, 0.2), begun(bench, 21)) == ({}, RESYNC, RESYNC)


def test_an_edit_of_the_connection_has_everything_read_at_once():
    bench = applied(GRANT)
    bench.put(redpanda(resyncInterval="2m"))
    assert begun(bench, 0.2) == RESYNC


@pytest.mark.parametrize(
    ("name", "job"), [("acls", "ListService"), ("RedpandaRole:r", "ListService"), ("settings", "ReadSettings")]
)
def test_what_cannot_be_read_is_tried_again_after_ever_longer_pauses_with_the_secrets_read_anew(name, job):
    bench = applied(role("r"))
    bench.resync(**{name: DOWN})
    counts = begun(bench, 2)  # after a quarter of a second, three quarters, and one and three quarters
    assert (counts[job], counts.keys()) == (3, {job, "OpenBroker"}) and counts["OpenBroker"] <= 3


def test_a_service_that_has_failed_for_long_is_tried_at_once_when_the_connection_is_edited():
    bench = applied()
    bench.resync(roles=DOWN)
    bench.run(20)
    bench.resync()
    assert not bench.facts.reading.unread


def test_a_link_that_is_lost_is_opened_again_but_not_without_a_pause():
    bench = applied()
    bench.broker.connected = False
    assert (begun(bench, 0.01), begun(bench, 0.1)["OpenBroker"]) == ({}, 1)
    bench.broker.connected, bench.broker.faults = False, {"login": DOWN}
    assert begun(bench, 2.1)["OpenBroker"] == 4


def test_a_failed_save_is_tried_again_after_a_pause_or_at_the_next_edit():
    bench = applied()
    bench.api.faults = {"PUT": 403}
    bench.put(GRANT)
    assert (begun(bench, 2)["SaveLedger"], begun(bench, 0.2)["SaveLedger"]) == (4, 0)
    bench.put(group_acl("other", "g", allow("u")))
    assert begun(bench, 0.2)["SaveLedger"] == 1


def test_after_a_save_whose_result_is_not_known_the_ledger_is_read_before_the_next():
    bench = applied()
    bench.api.faults = {"PUT": 500}
    bench.put(GRANT)
    counts = begun(bench, 2)
    assert (counts["SaveLedger"], counts["LoadLedgers"]) == (4, 4)


def test_a_ledger_that_cannot_be_read_again_is_still_saved():
    bench = applied()
    bench.api.faults = {"GET /api/v1/namespaces/home/configmaps": 500}
    bench.resync()
    bench.put(GRANT)
    assert begun(bench, 2)["LoadLedgers"] == 3 and bench.broker.entries == {GRANTED}


def test_before_its_ledger_is_read_a_new_process_does_nothing_else():
    bench = applied(GRANT)
    bench.remove(GRANT, watched=False)
    bench.api.faults = {"configmaps": 500}
    bench.restart()
    assert begun(bench, 2) == {"LoadLedgers": 3} and not bench.broker.writes


def test_while_the_objects_are_in_doubt_they_are_listed_and_nothing_is_written():
    bench = applied(GRANT)
    bench.api.faults = {"GET /apis/gbac.dev": 500}
    bench.operator.store.doubt(bench.facts.now)
    bench.remove(GRANT)
    assert begun(bench, 2) == {"ListObjects": 4}
    assert bench.says(redpanda()) == ("Reconciling", "ApiServerFailed")
    bench.api.faults = {}
    bench.run(2)
    assert not bench.broker.entries


def test_a_deletion_is_examined_once_and_again_only_while_that_fails():
    bench = applied(GRANT, other := group_acl("other", "g", allow("u")))
    bench.broker.refuse = {GRANTED}
    bench.delete(GRANT)
    assert begun(bench, 20)["ConfirmDeletions"] == 1
    bench.api.faults = {"customresourcedefinitions": 500}
    bench.delete(other)
    assert begun(bench, 2)["ConfirmDeletions"] == 4


def test_a_deletion_that_is_held_is_examined_every_five_seconds_while_its_object_is_there():
    fence = group_acl("fence", "g", allow("t") | {"type": "deny"})
    bench = applied(fence, assertion("guard", check("c", ["g"], "t", "denied")), unmanaged=[GRANTED])
    bench.delete(fence)
    assert begun(bench, 11)["ConfirmDeletions"] == 3
    bench.remove(fence)
    assert not begun(bench, 11)


def test_an_orphans_deletion_is_not_examined():
    bench = applied(GRANT)
    bench.delete(annotated(GRANT))
    assert "ConfirmDeletions" not in begun(bench, 1)


def test_a_ledger_that_was_taken_over_is_deleted_until_that_works_and_no_row_is_dropped_before():
    bench = applied(GRANT)
    bench.broker.id, bench.api.faults = "other", {"DELETE": 500}
    bench.put(annotated(redpanda(), TAKE_OVER_LEDGER, "cluster"), watched=False)
    bench.restart()
    bench.remove(GRANT)
    assert begun(bench, 2)["DeleteLedger"] == 3 and not bench.broker.entries and GRANTED in bench.ledger.holders
    assert "the ledger could not be taken over" in bench.status(redpanda()).message
    bench.api.faults = {}
    bench.run(2)
    assert (list(bench.facts.ledgers), bench.says(redpanda())) == (["other"], ("Ready", "Connected"))


def test_a_terms_first_revocations_get_a_start_on_the_verdicts():
    bench = applied(GRANT, assertion("guard", check("c", ["g"], "u", "denied")))
    bench.remove(GRANT, watched=False)
    bench.broker.refuse = {GRANTED}
    bench.restart()
    assert (bench.facts.reading.answers, begun(bench, 1.2), begun(bench, 0.2)["JudgeChecks"]) == ({}, {}, 1)


def test_no_check_is_judged_before_the_acls_are_listed():
    bench = applied(assertion("guard", check("c", ["g"], "u", "denied")))
    bench.restart(acls=HANGS)
    assert not bench.facts.reading.answers


def test_settings_that_the_cluster_does_not_take_are_written_once_for_each_reading():
    bench = applied()
    bench.broker.takes_settings = False
    bench.put(redpanda(oidc={"groupClaimPath": "$.roles", "manage": True}))
    assert (begun(bench, 50)["WriteSettings"], begun(bench, 20)["WriteSettings"]) == (1, 1)
