"""What a GroupACL, a Role or a binding says, while it is there and as it is deleted."""

import pytest

from gbac.policy.entries import BrokerRole, Member
from gbac.resources.objects import Key
from gbac.sync import plan
from gbac.sync.status.objects import OBSERVES, REMOVED
from gbac.sync.status.outcome import Outcome
from gbac.text import timestamp
from tests.manifests import acl, allow, binding, deny, group_acl, kafka_connection, redpanda, role
from tests.unit.sync.harness import annotated, applied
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
    harness = applied(GRANT, empty := group_acl("empty", "g"))
    assert harness.status(GRANT) == Outcome("Ready", "InSync", "The broker has this object's 1 ACL")
    assert harness.status(empty).message == "This object needs nothing on the broker"


def test_on_kafka_a_role_without_members_says_why_it_has_no_entries():
    assert applied(ROLE, target=kafka_connection).status(ROLE).message.startswith("Kafka has no roles")


def test_a_role_and_its_binding_name_the_principal_and_the_first_ten_members_that_others_added():
    theirs = [Member(JOINED.role, f"User:{letter}") for letter in "abcdefghijk"]
    harness = applied(ROLE, BOUND, other := role("other"), unmanaged=theirs)
    fields = {"principal": JOINED.role, "foreignMembers": [member.principal for member in theirs[:10]]}
    assert harness.status(ROLE).fields == harness.status(BOUND).fields == fields
    assert harness.status(other).fields == {"principal": "RedpandaRole:other", "foreignMembers": None}


def test_an_object_says_if_the_broker_does_not_enforce_its_acls():
    harness = applied(GRANT, ON_SUBJECT, ROLE)
    harness.broker.settings.unenforced = frozenset(["subject"])
    harness.resync()
    assert ["not enforce" in harness.status(body).message for body in (GRANT, ON_SUBJECT, ROLE)] == [False, True, False]
    assert harness.status(ON_SUBJECT).message.startswith("The broker has")


def test_a_tenant_is_told_of_what_it_may_not_adopt_but_not_of_a_role():
    harness = applied(GRANT, ROLE, unmanaged=[GRANTED, BrokerRole(JOINED.role)], tenants=TENANTS)
    assert "Someone else" not in harness.status(ROLE).message
    assert harness.says(GRANT) == IN_SYNC
    assert harness.status(GRANT).message.startswith("The broker has this object's 1 ACL. Someone else made 1 ACL among")


def test_an_edited_object_is_in_sync_only_by_a_reading_made_after_the_edit_and_no_other_is_touched():
    harness = applied(GRANT, OTHER)
    harness.broker.faults = {"acls": HANGS}
    harness.put(group_acl("grant", "g", allow("t"), allow("t")))
    harness.run()
    assert (harness.says(GRANT), harness.says(OTHER), harness.status(GRANT).passing) == (PROGRESSING, IN_SYNC, True)
    harness.broker.faults = {}
    harness.run()
    assert harness.says(GRANT) == IN_SYNC


def test_an_object_is_not_in_sync_while_its_adoption_is_being_saved():
    harness = applied(unmanaged=[GRANTED])
    harness.api.faults = {"PUT": HANGS}
    harness.put(GRANT)
    harness.run()
    harness.run()  # a decision while the save is under way
    assert (harness.says(GRANT), harness.status(GRANT).message) == (PROGRESSING, "the operator is working on it")
    harness.run(1.5)
    assert harness.status(GRANT).message == "the API server is slow to save the ledger"


# What keeps it from that


@pytest.mark.parametrize(
    ("name", "affected"), [("registry", [ON_SUBJECT]), ("RedpandaRole:r", [ROLE, BOUND]), ("acls", [GRANT, ROLE])]
)
def test_what_cannot_be_read_is_said_after_the_second_failure_by_the_objects_that_have_entries_there(name, affected):
    bodies = GRANT, ON_SUBJECT, ROLE, BOUND
    harness = applied(*bodies)
    harness.resync(**{name: DOWN})
    if ":" not in name:
        assert {harness.says(body) for body in bodies} == {IN_SYNC}
    harness.run()
    assert [harness.says(body) for body in bodies] == [UNREACHABLE if body in affected else IN_SYNC for body in bodies]
    harness.resync()
    assert {harness.says(body) for body in bodies} == {IN_SYNC}


@pytest.mark.parametrize(("name", "waiting"), [("registry", [ON_SUBJECT]), ("acls", [GRANT, ON_SUBJECT])])
def test_a_new_process_replaces_no_status_until_it_has_listed_what_that_rests_on(name, waiting):
    harness = applied(GRANT, ON_SUBJECT)
    harness.restart(**{name: HANGS})
    assert [body for body in (GRANT, ON_SUBJECT) if harness.status(body).provisional] == waiting
    assert harness.says(ON_SUBJECT) == PROGRESSING


def test_an_object_says_when_it_waits_for_grant_delay():
    harness = applied(GRANT, grantDelay="5s")
    assert harness.status(GRANT).message == "a write that widens access waits for the connection's grantDelay"


def test_an_object_that_is_only_observed_says_what_would_be_written_and_adopts_nothing():
    harness = applied(GRANT, OTHER, mode="Observe", unmanaged=[acl("Group:h", "u")])
    message = f"{OBSERVES}; this object has 1 ACL to create, and nothing to delete"
    assert (harness.status(GRANT), harness.says(OTHER)) == (Outcome("Unmet", "Observing", message), IN_SYNC)


def test_a_failed_write_is_named_by_its_own_object_alone_before_the_writes_that_wait_for_it():
    harness = applied(OTHER)
    harness.broker.refuse = {fence := acl("Group:g", "t-1", permission="deny")}
    harness.put(body := group_acl("a", "g", allow("t-"), deny("t-1")))
    harness.run()
    assert harness.status(body) == Outcome("Stalled", "WriteRefused", f"could not create {fence}: no")
    assert harness.says(OTHER) == IN_SYNC


def test_a_write_that_is_being_tried_again_goes_on_naming_its_failure():
    harness, said = applied(), []
    harness.broker.drop = {GRANTED}
    harness.put(GRANT)
    harness.run()
    harness.on_decision = lambda *_: said.append(harness.says(GRANT))
    harness.run(2)
    assert set(said) == {UNREACHABLE}


@pytest.mark.parametrize(
    ("refused", "ending"),
    [(set(), "It grants nothing until then, and keeps the denies that it had"), ({GRANTED}, "is not revoked yet")],
)
def test_a_stalled_object_says_whether_it_still_grants(refused, ending):
    harness = applied(GRANT)
    harness.broker.refuse = refused
    harness.put(group_acl("grant", "g", allow("bad name")))
    harness.run()
    assert harness.status(GRANT).state == "Stalled" and harness.status(GRANT).message.endswith(ending)


def test_a_binding_whose_role_is_not_found_waits_and_is_given_a_hint():
    harness = applied(role("reader"), bound := binding("b", "raeder", "Group:g"))
    assert harness.says(bound) == ("Reconciling", "RoleNotFound")
    assert (
        harness.status(bound).message.endswith('did you mean "reader"?')
        and "grants" not in harness.status(bound).message
    )


@pytest.mark.parametrize(
    ("connection", "reason", "words"),
    [
        (redpanda(resyncInterval="bad"), "ConnectionInvalid", "waiting for ClusterConnection default to be corrected"),
        (kafka_connection("defualt"), "ConnectionNotFound", 'which does not exist; did you mean "defualt"?'),
    ],
)
def test_an_object_waits_for_its_connection(connection, reason, words):
    harness = applied(GRANT, target=lambda: connection)
    assert harness.says(GRANT) == ("Reconciling", reason) and words in harness.status(GRANT).message


@pytest.mark.parametrize(("count", "is_silent"), [(3, False), (4, True)])
def test_statuses_wait_for_a_long_run_of_writes_but_only_for_half_a_minute(monkeypatch, count, is_silent):
    monkeypatch.setattr(plan, "_LONG_RUN", 3)
    harness = applied(group_acl("a", "g", *(allow(f"t{number}") for number in range(count))), grantDelay="50s")
    for seconds, expected in ((29, 1 if is_silent else 2), (1, 2)):
        harness.run(seconds)
        harness.run()
        assert len(harness.decision.report.statuses) == expected


# Expiry


def expired(**how):
    harness = applied(ENDING, **how)
    harness.time_of_day = 10
    return harness


def test_an_object_says_expired_only_once_its_entries_are_gone():
    harness = expired()
    harness.broker.refuse = {GRANTED}
    harness.run()
    assert harness.says(ENDING) == ("Stalled", "WriteRefused")
    harness.broker.refuse = set()
    harness.resync()
    assert harness.status(ENDING) == Outcome("Ready", "Expired", f"This object has expired. {REMOVED}")


@pytest.mark.parametrize("how", ["has expired", "is deleted"])
def test_an_object_whose_grant_stays_as_unmanaged_names_it(how):
    harness = applied(unmanaged=[GRANTED], tenants=TENANTS)
    harness.put(ENDING)
    harness.run()
    harness.time_of_day = 10 if how == "has expired" else 0
    harness.delete(*[ENDING] * (how == "is deleted"))
    harness.run()
    assert (harness.says(ENDING), harness.exists(ENDING)) == (("Stalled", "StillGranted"), how == "has expired")
    assert harness.status(ENDING).message.startswith(f"this object {how}, but the broker still has 1 ACL")
    assert str(GRANTED) in harness.status(ENDING).message and ("grant", "StillGranted") in harness.api.events


def test_an_unmanaged_grant_that_another_object_wants_is_not_named():
    harness = expired(unmanaged=[GRANTED], tenants=TENANTS)
    harness.put(group_acl("twin", "g", allow("t")))
    harness.run()
    assert harness.says(ENDING) == ("Ready", "Expired")


def test_an_object_that_has_no_row_says_expired_only_by_a_new_reading():
    harness = expired(mode="Observe")
    harness.broker.faults = {"acls": HANGS}
    harness.run()
    assert harness.says(ENDING) == PROGRESSING


def test_an_object_does_not_say_expired_while_its_entry_is_owed_under_an_earlier_owners_row():
    harness = applied(earlier := group_acl("earlier", "g", allow("t")))
    harness.api.faults, harness.broker.refuse = {"PUT": 403}, {GRANTED}
    harness.put(ENDING)
    harness.remove(earlier)
    harness.run()
    harness.time_of_day = 10
    harness.run()
    assert harness.says(ENDING) == ("Stalled", "WriteRefused")


# Deletion


def deleted(harness, body=GRANT):
    harness.delete(body)
    harness.run()
    assert harness.exists(body) != harness.status(body).release
    return harness.status(body)


def test_an_object_goes_once_its_entries_and_its_rows_have():
    harness, rows = applied(GRANT), []
    harness.on_decision = lambda facts, _: rows.extend(facts.saved.rows if harness.status(GRANT).release else ())
    assert (deleted(harness), rows) == (Outcome("Ready", "Revoked", REMOVED, release=True), [])


def test_an_object_whose_entries_are_gone_does_not_wait_for_a_ledger_that_cannot_be_saved():
    harness = applied(GRANT)
    harness.api.faults = {"PUT": 403}
    assert deleted(harness).reason == "Revoked"


def test_an_unmanaged_deny_that_stays_is_only_mentioned():
    harness = applied(
        body := group_acl("a", "g", deny("t")), unmanaged=[GRANTED._replace(permission="deny")], tenants=TENANTS
    )
    outcome = deleted(harness, body)
    assert outcome.reason == "Revoked" and outcome.message.endswith("made 1 ACL among its denies, which stay")


def test_an_orphan_says_that_it_left_its_acls():
    outcome = deleted(applied(GRANT), annotated(GRANT))
    assert outcome == Outcome("Ready", "Orphaned", "Left this object's ACLs on the broker", release=True)


def test_a_tenants_orphan_says_that_it_was_revoked():
    assert deleted(applied(GRANT, tenants=TENANTS), annotated(GRANT)).reason == "Revoked"


def test_an_orphan_waits_while_the_ledger_cannot_be_read():
    harness = applied(GRANT)
    harness.api.faults = {"configmaps": 500}
    harness.restart()
    assert (deleted(harness, annotated(GRANT)).reason, harness.exists(GRANT)) == ("ApiServerFailed", True)


@pytest.mark.parametrize(
    ("obstacle", "reason"),
    [
        (lambda harness: harness.broker.refuse.add(GRANTED), "WriteRefused"),
        (lambda harness: harness.restart(acls=DOWN), DOWN.reason),
        (lambda harness: harness.restart(login=DOWN), DOWN.reason),
        (lambda harness: harness.put(redpanda(resyncInterval="bad")), "ConnectionInvalid"),
        (lambda harness: harness.api.faults.update(customresourcedefinitions=500), "ApiServerFailed"),
    ],
)
def test_a_deletion_that_can_still_be_finished_waits_and_names_the_way_out_even_in_an_ending_namespace(
    obstacle, reason
):
    harness = applied(GRANT)
    harness.api.ending_namespaces = {"default"}
    obstacle(harness)
    outcome = deleted(harness)
    assert (outcome.reason, outcome.release) == (reason, False)
    assert outcome.message.startswith("deletion waits for the broker: ") and outcome.message.endswith("=Orphan")


@pytest.mark.parametrize(
    ("obstacle", "words"),
    [
        (lambda harness: harness.put(redpanda(mode="Observe")), OBSERVES),
        (lambda harness: harness.remove(redpanda()), "which does not exist"),
        (lambda harness: harness.api.crds.update(GroupACL=None), "the CRD groupacls.gbac.dev was deleted"),
    ],
)
def test_a_deletion_that_could_never_be_finished_goes_and_leaves_its_debt_in_the_ledger(obstacle, words):
    harness = applied(GRANT)
    obstacle(harness)
    outcome = deleted(harness)
    assert (outcome.state, outcome.reason, outcome.release) == ("Unmet", "RevocationDeferred", True)
    assert outcome.message.startswith("Nothing was revoked yet") and words in outcome.message
    assert harness.ledger.owners(GRANTED) == (Key.of(GRANT),)


def test_a_deletion_names_the_cluster_that_still_has_its_acls():
    harness = applied(GRANT, OTHER)
    harness.broker.id = "other"
    harness.restart()
    harness.put(new := group_acl("new", "g", allow("v")))
    harness.run()
    outcome = deleted(harness)
    assert (outcome.state, outcome.reason, outcome.release) == ("Unmet", "RevocationDeferred", True)
    assert "Its ACLs on cluster cluster," in outcome.message and deleted(harness, new).reason == "Revoked"


def test_a_deletion_waits_while_a_lost_ledger_is_not_rebuilt():
    harness = applied(GRANT)
    harness.api.config_maps.clear()
    harness.api.quota = 0
    harness.restart()
    assert (deleted(harness).reason, harness.exists(GRANT)) == ("ApiServerFailed", True)


# What is owed


def test_a_revocation_is_owed_from_when_it_was_first_due_until_it_is_made():
    harness = applied(GRANT)
    harness.broker.refuse = {GRANTED}
    harness.delete(GRANT)
    harness.run(20)
    assert harness.decision.timers.owed == {GRANTED: pytest.approx(harness.facts.now - 20, abs=5)}
    harness.broker.refuse = set()
    harness.resync()
    assert not harness.decision.timers.owed


def test_without_the_ledger_a_deletion_is_what_is_owed():
    harness = applied(GRANT, OTHER)
    harness.api.faults = {"configmaps": 500}
    harness.delete(GRANT, watched=False)
    harness.restart()
    assert list(harness.decision.timers.owed) == [Key.of(GRANT)]


def test_without_a_connection_the_copies_that_a_role_and_its_binding_still_state_are_not_owed():
    harness = applied(ROLE, binding("b", "r", "Group:g", "Group:h"), OTHER, target=kafka_connection)
    harness.remove(kafka_connection(), OTHER)
    harness.put(BOUND)
    harness.run()
    assert harness.decision.timers.owed.keys() == {acl("Group:h", "t"), acl("Group:h", "u")}


def test_an_orphan_whose_note_is_saved_still_waits_for_a_release_that_is_on_its_way():
    harness = applied(annotated(GRANT))
    harness.api.faults = {"PUT": HANGS}
    assert not deleted(harness, annotated(GRANT)).release
    harness.run(2)
    assert harness.exists(GRANT)


def test_a_deletion_that_owes_no_write_still_waits_until_it_is_confirmed():
    harness = applied(GRANT, group_acl("twin", "g", allow("t")))
    harness.api.faults = {"customresourcedefinitions": 500, "PUT": 403}
    assert (deleted(harness).reason, harness.exists(GRANT)) == ("ApiServerFailed", True)


def test_a_binding_with_too_many_copies_says_that_it_keeps_what_it_had():
    rules = [allow(f"t{number}") for number in range(200)]
    bound = binding("b", "r", *(f"Group:g{number}" for number in range(251)))
    outcome = applied(role("r", *rules), bound, target=kafka_connection).status(bound)
    assert outcome.reason == "TooLarge" and outcome.message.endswith("gains no allow")
