"""What a GroupACL, a Role or a binding says, while it is there and as it is deleted."""

import pytest

from gbac.policy.entries import BrokerRole, Member
from gbac.resources.objects import Key
from gbac.sync import plan
from gbac.sync.status.objects import OBSERVES, REMOVED
from gbac.sync.status.outcome import Outcome
from gbac.text import timestamp
from tests.manifests import acl, allow, binding, deny, group_acl, kafka_connection, redpanda, role
from tests.unit.sync.bench import annotated, applied
from tests.unit.sync.servers import DOWN, HANGS

GRANT, GRANTED = group_acl("grant", "g", allow("t")), acl("Group:g", "t")
ENDING = group_acl("grant", "g", allow("t"), expiresAt=timestamp(10))
OTHER, ON_SUBJECT = group_acl("other", "h", allow("u")), group_acl("subject", "g", allow("s", type="subject"))
ROLE, BOUND, JOINED = role("r", allow("t")), binding("b", "r", "Group:g"), Member("RedpandaRole:r", "Group:g")
TENANTS = [{"namespaces": ["default"], "topics": ["t"], "roles": ["r"]}]
IN_SYNC, PROGRESSING = ("Ready", "InSync"), ("Reconciling", "Progressing")
UNREACHABLE = "Reconciling", DOWN.reason


# In sync


def test_an_object_in_sync_counts_its_entries():
    bench = applied(GRANT, empty := group_acl("empty", "g"))
    assert bench.status(GRANT) == Outcome("Ready", "InSync", "The broker has this object's 1 ACL")
    assert bench.status(empty).message == "This object needs nothing on the broker"


def test_on_kafka_a_role_without_members_says_why_it_has_no_entries():
    assert applied(ROLE, target=kafka_connection).status(ROLE).message.startswith("Kafka has no roles")


def test_a_role_and_its_binding_name_the_principal_and_the_first_ten_members_that_others_added():
    theirs = [Member(JOINED.role, f"User:{letter}") for letter in "abcdefghijk"]
    bench = applied(ROLE, BOUND, other := role("other"), unmanaged=theirs)
    fields = {"principal": JOINED.role, "foreignMembers": [member.principal for member in theirs[:10]]}
    assert bench.status(ROLE).fields == bench.status(BOUND).fields == fields
    assert bench.status(other).fields == {"principal": "RedpandaRole:other", "foreignMembers": None}


def test_an_object_says_if_the_broker_does_not_enforce_its_acls():
    bench = applied(GRANT, ON_SUBJECT, ROLE)
    bench.broker.settings.unenforced = frozenset(["subject"])
    bench.resync()
    assert ["not enforce" in bench.status(body).message for body in (GRANT, ON_SUBJECT, ROLE)] == [False, True, False]
    assert bench.status(ON_SUBJECT).message.startswith("The broker has")


def test_a_tenant_is_told_of_what_it_may_not_adopt_but_not_of_a_role():
    bench = applied(GRANT, ROLE, unmanaged=[GRANTED, BrokerRole(JOINED.role)], tenants=TENANTS)
    assert "Someone else" not in bench.status(ROLE).message
    assert bench.says(GRANT) == IN_SYNC
    assert bench.status(GRANT).message.startswith("The broker has this object's 1 ACL. Someone else made 1 ACL among")


def test_an_edited_object_is_in_sync_only_by_a_reading_made_after_the_edit_and_no_other_is_touched():
    bench = applied(GRANT, OTHER)
    bench.broker.faults = {"acls": HANGS}
    bench.put(group_acl("grant", "g", allow("t"), allow("t")))
    bench.run()
    assert (bench.says(GRANT), bench.says(OTHER), bench.status(GRANT).passing) == (PROGRESSING, IN_SYNC, True)
    bench.broker.faults = {}
    bench.run()
    assert bench.says(GRANT) == IN_SYNC


def test_an_object_is_not_in_sync_while_its_adoption_is_being_saved():
    bench = applied(unmanaged=[GRANTED])
    bench.api.faults = {"PUT": HANGS}
    bench.put(GRANT)
    bench.run()
    assert (bench.says(GRANT), bench.status(GRANT).message) == (PROGRESSING, "the operator is working on it")
    bench.run(1.5)
    assert bench.status(GRANT).message == "the API server is slow to save the ledger"


# What keeps it from that


@pytest.mark.parametrize(
    ("name", "affected"), [("registry", [ON_SUBJECT]), ("RedpandaRole:r", [ROLE, BOUND]), ("acls", [GRANT, ROLE])]
)
def test_what_cannot_be_read_is_said_after_the_second_failure_by_the_objects_that_have_entries_there(name, affected):
    bodies = GRANT, ON_SUBJECT, ROLE, BOUND
    bench = applied(*bodies)
    bench.resync(**{name: DOWN})
    if ":" not in name:
        assert {bench.says(body) for body in bodies} == {IN_SYNC}
    bench.run()
    assert [bench.says(body) for body in bodies] == [UNREACHABLE if body in affected else IN_SYNC for body in bodies]
    bench.resync()
    assert {bench.says(body) for body in bodies} == {IN_SYNC}


@pytest.mark.parametrize(("name", "waiting"), [("registry", [ON_SUBJECT]), ("acls", [GRANT, ON_SUBJECT])])
def test_a_new_process_replaces_no_status_until_it_has_listed_what_that_rests_on(name, waiting):
    bench = applied(GRANT, ON_SUBJECT)
    bench.restart(**{name: HANGS})
    assert [body for body in (GRANT, ON_SUBJECT) if bench.status(body).provisional] == waiting
    assert bench.says(ON_SUBJECT) == PROGRESSING


def test_an_object_counts_its_pending_writes():
    bench = applied(GRANT, grantDelay="5s")
    assert bench.status(GRANT).message == "this object has 1 ACL to create, and nothing to delete"


def test_an_object_that_is_only_observed_says_what_would_be_written_and_adopts_nothing():
    bench = applied(GRANT, OTHER, mode="Observe", unmanaged=[acl("Group:h", "u")])
    message = f"{OBSERVES}; this object has 1 ACL to create, and nothing to delete"
    assert (bench.status(GRANT), bench.says(OTHER)) == (Outcome("Unmet", "Observing", message), IN_SYNC)


def test_a_failed_write_is_named_by_its_own_object_alone_before_the_writes_that_wait_for_it():
    bench = applied(OTHER)
    bench.broker.refuse = {fence := acl("Group:g", "t-1", permission="deny")}
    bench.put(body := group_acl("a", "g", allow("t-"), deny("t-1")))
    bench.run()
    assert bench.status(body) == Outcome("Stalled", "WriteRefused", f"could not create {fence}: no")
    assert bench.says(OTHER) == IN_SYNC


def test_a_write_that_is_being_tried_again_goes_on_naming_its_failure():
    bench, said = applied(), []
    bench.broker.drop = {GRANTED}
    bench.put(GRANT)
    bench.run()
    bench.on_decision = lambda *_: said.append(bench.says(GRANT))
    bench.run(2)
    assert set(said) == {UNREACHABLE}


@pytest.mark.parametrize(
    ("refused", "ending"),
    [(set(), "It grants nothing until then, and keeps the denies that it had"), ({GRANTED}, "is not revoked yet")],
)
def test_a_stalled_object_says_whether_it_still_grants(refused, ending):
    bench = applied(GRANT)
    bench.broker.refuse = refused
    bench.put(group_acl("grant", "g", allow("bad name")))
    bench.run()
    assert bench.status(GRANT).state == "Stalled" and bench.status(GRANT).message.endswith(ending)


def test_a_binding_whose_role_is_not_found_waits_and_is_given_a_hint():
    bench = applied(role("reader"), bound := binding("b", "raeder", "Group:g"))
    assert bench.says(bound) == ("Reconciling", "RoleNotFound")
    assert (
        bench.status(bound).message.endswith('did you mean "reader"?') and "grants" not in bench.status(bound).message
    )


@pytest.mark.parametrize(
    ("connection", "reason", "words"),
    [
        (redpanda(resyncInterval="bad"), "ConnectionInvalid", "waiting for ClusterConnection default to be corrected"),
        (kafka_connection("defualt"), "ConnectionNotFound", 'which does not exist; did you mean "defualt"?'),
    ],
)
def test_an_object_waits_for_its_connection(connection, reason, words):
    bench = applied(GRANT, target=lambda: connection)
    assert bench.says(GRANT) == ("Reconciling", reason) and words in bench.status(GRANT).message


@pytest.mark.parametrize(("count", "is_silent"), [(3, False), (4, True)])
def test_statuses_wait_for_a_long_run_of_writes_but_only_for_half_a_minute(monkeypatch, count, is_silent):
    monkeypatch.setattr(plan, "_LONG_RUN", 3)
    bench = applied(group_acl("a", "g", *(allow(f"t{number}") for number in range(count))), grantDelay="50s")
    for seconds, expected in ((29, 1 if is_silent else 2), (1, 2)):
        bench.run(seconds)
        bench.run()
        assert len(bench.decision.report.statuses) == expected


# Expiry


def expired(**how):
    bench = applied(ENDING, **how)
    bench.time_of_day = 10
    return bench


def test_an_object_says_expired_only_once_its_entries_are_gone():
    bench = expired()
    bench.broker.refuse = {GRANTED}
    bench.run()
    assert bench.says(ENDING) == ("Stalled", "WriteRefused")
    bench.broker.refuse = set()
    bench.resync()
    assert bench.status(ENDING) == Outcome("Ready", "Expired", f"This object has expired. {REMOVED}")


@pytest.mark.parametrize("how", ["has expired", "is deleted"])
def test_an_object_whose_grant_stays_as_unmanaged_names_it(how):
    bench = applied(unmanaged=[GRANTED], tenants=TENANTS)
    bench.put(ENDING)
    bench.run()
    bench.time_of_day = 10 if how == "has expired" else 0
    bench.delete(*[ENDING] * (how == "is deleted"))
    bench.run()
    assert (bench.says(ENDING), bench.exists(ENDING)) == (("Stalled", "StillGranted"), how == "has expired")
    assert bench.status(ENDING).message.startswith(f"this object {how}, but the broker still has 1 ACL")
    assert str(GRANTED) in bench.status(ENDING).message and ("grant", "StillGranted") in bench.api.events


def test_an_unmanaged_grant_that_another_object_wants_is_not_named():
    bench = expired(unmanaged=[GRANTED], tenants=TENANTS)
    bench.put(group_acl("twin", "g", allow("t")))
    bench.run()
    assert bench.says(ENDING) == ("Ready", "Expired")


def test_an_object_that_has_no_row_says_expired_only_by_a_new_reading():
    bench = expired(mode="Observe")
    bench.broker.faults = {"acls": HANGS}
    bench.run()
    assert bench.says(ENDING) == PROGRESSING


def test_an_object_does_not_say_expired_while_its_entry_is_owed_under_an_earlier_owners_row():
    bench = applied(earlier := group_acl("earlier", "g", allow("t")))
    bench.api.faults, bench.broker.refuse = {"PUT": 403}, {GRANTED}
    bench.put(ENDING)
    bench.remove(earlier)
    bench.run()
    bench.time_of_day = 10
    bench.run()
    assert bench.says(ENDING) == ("Stalled", "WriteRefused")


# Deletion


def deleted(bench, body=GRANT):
    bench.delete(body)
    bench.run()
    assert bench.exists(body) != bench.status(body).release
    return bench.status(body)


def test_an_object_goes_once_its_entries_and_its_rows_have():
    bench, rows = applied(GRANT), []
    bench.on_decision = lambda facts, _: rows.extend(facts.saved.rows if bench.status(GRANT).release else ())
    assert (deleted(bench), rows) == (Outcome("Ready", "Revoked", REMOVED, release=True), [])


def test_an_object_whose_entries_are_gone_does_not_wait_for_a_ledger_that_cannot_be_saved():
    bench = applied(GRANT)
    bench.api.faults = {"PUT": 403}
    assert deleted(bench).reason == "Revoked"


def test_an_unmanaged_deny_that_stays_is_only_mentioned():
    bench = applied(
        body := group_acl("a", "g", deny("t")), unmanaged=[GRANTED._replace(permission="deny")], tenants=TENANTS
    )
    outcome = deleted(bench, body)
    assert outcome.reason == "Revoked" and outcome.message.endswith("made 1 ACL among its denies, which stay")


def test_an_orphan_says_that_it_left_its_acls():
    outcome = deleted(applied(GRANT), annotated(GRANT))
    assert outcome == Outcome("Ready", "Orphaned", "Left this object's ACLs on the broker", release=True)


def test_a_tenants_orphan_says_that_it_was_revoked():
    assert deleted(applied(GRANT, tenants=TENANTS), annotated(GRANT)).reason == "Revoked"


def test_an_orphan_waits_while_the_ledger_cannot_be_read():
    bench = applied(GRANT)
    bench.api.faults = {"configmaps": 500}
    bench.restart()
    assert (deleted(bench, annotated(GRANT)).reason, bench.exists(GRANT)) == ("ApiServerFailed", True)


@pytest.mark.parametrize(
    ("obstacle", "reason"),
    [
        (lambda bench: bench.broker.refuse.add(GRANTED), "WriteRefused"),
        (lambda bench: bench.restart(acls=DOWN), DOWN.reason),
        (lambda bench: bench.restart(login=DOWN), DOWN.reason),
        (lambda bench: bench.put(redpanda(resyncInterval="bad")), "ConnectionInvalid"),
        (lambda bench: bench.api.faults.update(customresourcedefinitions=500), "ApiServerFailed"),
    ],
)
def test_a_deletion_that_can_still_be_finished_waits_and_names_the_way_out_even_in_an_ending_namespace(
    obstacle, reason
):
    bench = applied(GRANT)
    bench.api.ending_namespaces = {"default"}
    obstacle(bench)
    outcome = deleted(bench)
    assert (outcome.reason, outcome.release) == (reason, False)
    assert outcome.message.startswith("deletion waits for the broker: ") and outcome.message.endswith("=Orphan")


@pytest.mark.parametrize(
    ("obstacle", "words"),
    [
        (lambda bench: bench.put(redpanda(mode="Observe")), OBSERVES),
        (lambda bench: bench.remove(redpanda()), "which does not exist"),
        (lambda bench: bench.api.crds.update(GroupACL=None), "the CRD groupacls.gbac.dev was deleted"),
    ],
)
def test_a_deletion_that_could_never_be_finished_goes_and_leaves_its_debt_in_the_ledger(obstacle, words):
    bench = applied(GRANT)
    obstacle(bench)
    outcome = deleted(bench)
    assert (outcome.state, outcome.reason, outcome.release) == ("Unmet", "RevocationDeferred", True)
    assert outcome.message.startswith("Nothing was revoked yet") and words in outcome.message
    assert bench.ledger.owners(GRANTED) == (Key.of(GRANT),)


def test_a_deletion_names_the_cluster_that_still_has_its_acls():
    bench = applied(GRANT, OTHER)
    bench.broker.id = "other"
    bench.restart()
    bench.put(new := group_acl("new", "g", allow("v")))
    bench.run()
    outcome = deleted(bench)
    assert (outcome.state, outcome.reason, outcome.release) == ("Unmet", "RevocationDeferred", True)
    assert "Its ACLs on cluster cluster," in outcome.message and deleted(bench, new).reason == "Revoked"


def test_a_deletion_waits_while_a_lost_ledger_is_not_rebuilt():
    bench = applied(GRANT)
    bench.api.config_maps.clear()
    bench.api.quota = 0
    bench.restart()
    assert (deleted(bench).reason, bench.exists(GRANT)) == ("ApiServerFailed", True)


# What is owed


def test_a_revocation_is_owed_from_when_it_was_first_due_until_it_is_made():
    bench = applied(GRANT)
    bench.broker.refuse = {GRANTED}
    bench.delete(GRANT)
    bench.run(20)
    assert bench.decision.timers.owed == {GRANTED: pytest.approx(bench.facts.now - 20, abs=5)}
    bench.broker.refuse = set()
    bench.resync()
    assert not bench.decision.timers.owed


def test_without_the_ledger_a_deletion_is_what_is_owed():
    bench = applied(GRANT, OTHER)
    bench.api.faults = {"configmaps": 500}
    bench.delete(GRANT, watched=False)
    bench.restart()
    assert list(bench.decision.timers.owed) == [Key.of(GRANT)]


def test_without_a_connection_the_copies_that_a_role_and_its_binding_still_state_are_not_owed():
    bench = applied(ROLE, binding("b", "r", "Group:g", "Group:h"), OTHER, target=kafka_connection)
    bench.remove(kafka_connection(), OTHER)
    bench.put(BOUND)
    bench.run()
    assert bench.decision.timers.owed.keys() == {acl("Group:h", "t"), acl("Group:h", "u")}
