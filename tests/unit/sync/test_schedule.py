"""When each job other than a service's is begun, and begun again."""

from collections import Counter

import pytest

from gbac.sync.stored import TAKE_OVER_LEDGER
from tests.manifests import acl, allow, assertion, check, group_acl, redpanda, role
from tests.unit.sync.harness import annotated, applied
from tests.unit.sync.servers import DOWN, HANGS

GRANT, GRANTED = group_acl("grant", "g", allow("t")), acl("Group:g", "t")
RESYNC = {"OpenBroker": 1, "LoadLedgers": 1, "ReadCrds": 1, "ReadSettings": 1, "ListService": 3}


def begun(harness, seconds):
    """How many jobs of each kind begin within this time."""
    counts = Counter()
    harness.on_decision = lambda _, decision: counts.update(type(job).__name__ for job in decision.jobs.values())
    harness.run(seconds)
    return counts


def test_everything_is_read_once_at_each_resync_and_nothing_in_between():
    harness = applied(GRANT, role("r"), assertion("guard", check("c", ["g"], "u", "denied")), resyncInterval="21s")
    assert (begun(harness, 20.7), begun(harness, 0.2), begun(harness, 21)) == ({}, RESYNC, RESYNC)


def test_an_edit_of_the_connection_has_everything_read_at_once():
    harness = applied(GRANT)
    harness.put(redpanda(resyncInterval="2m"))
    assert begun(harness, 0.2) == RESYNC


@pytest.mark.parametrize(
    ("name", "job"), [("acls", "ListService"), ("RedpandaRole:r", "ListService"), ("settings", "ReadSettings")]
)
def test_what_cannot_be_read_is_tried_again_after_ever_longer_pauses_with_the_secrets_read_anew(name, job):
    harness = applied(role("r"))
    harness.resync(**{name: DOWN})
    counts = begun(harness, 2)  # after a quarter of a second, three quarters, and one and three quarters
    assert (counts[job], counts.keys()) == (3, {job, "OpenBroker"}) and counts["OpenBroker"] <= 3


def test_a_service_that_has_failed_for_long_is_tried_at_once_when_the_connection_is_edited():
    harness = applied()
    harness.resync(roles=DOWN)
    harness.run(20)
    harness.resync()
    assert not harness.facts.reading.unread


def test_a_link_that_is_lost_is_opened_again_but_not_without_a_pause():
    harness = applied()
    harness.broker.connected = False
    assert (begun(harness, 0.01), begun(harness, 0.1)["OpenBroker"]) == ({}, 1)
    harness.broker.connected, harness.broker.faults = False, {"login": DOWN}
    assert begun(harness, 2.1)["OpenBroker"] == 4


def test_a_failed_save_is_tried_again_after_a_pause_or_at_the_next_edit():
    harness = applied()
    harness.api.faults = {"PUT": 403}
    harness.put(GRANT)
    assert (begun(harness, 2)["SaveLedger"], begun(harness, 0.2)["SaveLedger"]) == (4, 0)
    harness.put(group_acl("other", "g", allow("u")))
    assert begun(harness, 0.2)["SaveLedger"] == 1


def test_after_a_save_whose_result_is_not_known_the_ledger_is_read_before_the_next():
    harness = applied()
    harness.api.faults = {"PUT": 500}
    harness.put(GRANT)
    counts = begun(harness, 2)
    assert (counts["SaveLedger"], counts["LoadLedgers"]) == (4, 4)


def test_a_ledger_that_cannot_be_read_again_is_still_saved():
    harness = applied()
    harness.api.faults = {"GET /api/v1/namespaces/home/configmaps": 500}
    harness.resync()
    harness.put(GRANT)
    assert begun(harness, 2)["LoadLedgers"] == 3 and harness.broker.entries == {GRANTED}


def test_before_its_ledger_is_read_a_new_process_does_nothing_else():
    harness = applied(GRANT)
    harness.remove(GRANT, watched=False)
    harness.api.faults = {"configmaps": 500}
    harness.restart()
    assert begun(harness, 2) == {"LoadLedgers": 3} and not harness.broker.writes


def test_while_the_objects_are_in_doubt_they_are_listed_and_nothing_is_written():
    harness = applied(GRANT)
    harness.api.faults = {"GET /apis/gbac.dev": 500}
    harness.operator.store.doubt(harness.facts.now)
    harness.remove(GRANT)
    assert begun(harness, 2) == {"ListObjects": 4}
    assert harness.says(redpanda()) == ("Reconciling", "ApiServerFailed")
    harness.api.faults = {}
    harness.run(2)
    assert not harness.broker.entries


def test_a_deletion_is_examined_once_and_again_only_while_that_fails():
    harness = applied(GRANT, other := group_acl("other", "g", allow("u")))
    harness.broker.refuse = {GRANTED}
    harness.delete(GRANT)
    assert begun(harness, 20)["ConfirmDeletions"] == 1
    harness.api.faults = {"customresourcedefinitions": 500}
    harness.delete(other)
    assert begun(harness, 2)["ConfirmDeletions"] == 4


def test_a_deletion_that_is_held_is_examined_every_five_seconds_while_its_object_is_there():
    fence = group_acl("fence", "g", allow("t") | {"type": "deny"})
    harness = applied(fence, assertion("guard", check("c", ["g"], "t", "denied")), unmanaged=[GRANTED])
    harness.delete(fence)
    assert begun(harness, 11)["ConfirmDeletions"] == 3
    harness.remove(fence)
    assert not begun(harness, 11)


def test_an_orphans_deletion_is_not_examined():
    harness = applied(GRANT)
    harness.delete(annotated(GRANT))
    assert "ConfirmDeletions" not in begun(harness, 1)


def test_a_ledger_that_was_taken_over_is_deleted_until_that_works_and_no_row_is_dropped_before():
    harness = applied(GRANT)
    harness.broker.id, harness.api.faults = "other", {"DELETE": 500}
    harness.put(annotated(redpanda(), TAKE_OVER_LEDGER, "cluster"), watched=False)
    harness.restart()
    harness.remove(GRANT)
    assert begun(harness, 2)["DeleteLedger"] == 3 and not harness.broker.entries and GRANTED in harness.ledger.holders
    assert "the ledger could not be taken over" in harness.status(redpanda()).message
    harness.api.faults = {}
    harness.run(2)
    assert (list(harness.facts.ledgers), harness.says(redpanda())) == (["other"], ("Ready", "Connected"))


def test_a_terms_first_revocations_get_a_start_on_the_verdicts():
    harness = applied(GRANT, assertion("guard", check("c", ["g"], "u", "denied")))
    harness.remove(GRANT, watched=False)
    harness.broker.refuse = {GRANTED}
    harness.restart()
    assert (harness.facts.reading.answers, begun(harness, 1.2), begun(harness, 0.2)["JudgeChecks"]) == ({}, {}, 1)


def test_no_check_is_judged_before_the_acls_are_listed():
    harness = applied(assertion("guard", check("c", ["g"], "u", "denied")))
    harness.restart(acls=HANGS)
    assert not harness.facts.reading.answers


def test_settings_that_the_cluster_does_not_take_are_written_once_for_each_reading():
    harness = applied()
    harness.broker.takes_settings = False
    harness.put(redpanda(oidc={"groupClaimPath": "$.roles", "manage": True}))
    assert (begun(harness, 50)["WriteSettings"], begun(harness, 20)["WriteSettings"]) == (1, 1)
