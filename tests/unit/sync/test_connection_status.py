"""What a ClusterConnection says, and the figures for the metrics."""

from dataclasses import replace

import pytest

from gbac.policy.entries import BrokerRole, Member
from gbac.resources.problems import Problem
from gbac.sync.decide import decide
from gbac.sync.facts import Timers
from gbac.sync.parts import Memo
from gbac.sync.status.outcome import Outcome
from tests.manifests import (
    acl,
    allow,
    assertion,
    binding,
    check,
    deny,
    group_acl,
    kafka_connection,
    redpanda,
    role,
    with_metadata,
)
from tests.unit.sync.between import NOW, facts_between
from tests.unit.sync.harness import CONNECTION, applied
from tests.unit.sync.servers import DOWN, HANGS, UNSUPPORTED

GRANT, GRANTED = group_acl("grant", "g", allow("t")), acl("Group:g", "t")
ON_SUBJECT = group_acl("subject", "g", allow("s", type="subject"))
CONNECTED, PROGRESSING = ("Ready", "Connected"), ("Reconciling", "Progressing")
ITSELF = redpanda()


def notices(harness):
    return [notice["reason"] for notice in harness.status(ITSELF).fields["notices"] or ()]


def test_a_connection_that_works_describes_its_cluster():
    theirs = [acl("Group:x", letter) for letter in "abcdefghijk"]
    harness = applied(GRANT, unmanaged=[*theirs, BrokerRole("RedpandaRole:theirs")])
    harness.broker.settings.superusers, harness.broker.settings.caveat = ["b", "a"], "Mind this."
    harness.resync()
    entries = {"managed": 1, "foreign": 11, "toCreate": 0, "toDelete": 0}
    assert harness.status(ITSELF) == Outcome(
        "Ready",
        "Connected",
        "The operator is connected, and applies the policy. Mind this",
        {
            "clusterId": "cluster",
            "ledger": "gbac-ledger-e5a2eaa0802ec482",
            "leftBehind": None,
            "entries": entries,
            "foreignSample": list(map(str, theirs[:10])),
            "plannedSample": None,
            "notices": None,
            "superusers": ["a", "b"],
            "oidc": {"groupClaimPath": "$.groups", "nestedGroupBehavior": "none", "principalMapping": "$.sub"},
        },
    )
    report = harness.decision.report
    assert (report.entries, report.failing_checks, report.must_retry) == (entries, 0, False)


def test_a_connection_that_observes_lists_the_planned_writes_in_their_usual_order():
    harness = applied(role("old"), group_acl("a", "g", allow("old"), deny("old-deny")))
    harness.put(redpanda(mode="Observe"), role("new"), group_acl("a", "g", allow("new"), deny("new-deny")))
    harness.delete(role("old"))
    harness.run()
    fields = harness.status(ITSELF).fields
    assert (harness.says(ITSELF), "ledger" in fields) == (("Ready", "Observing"), False)
    assert (fields["entries"]["toCreate"], fields["entries"]["toDelete"]) == (3, 3)
    assert fields["plannedSample"] == [
        f"create {acl('Group:g', 'new-deny', permission='deny')}",
        f"delete {acl('Group:g', 'old')}",
        f"create {BrokerRole('RedpandaRole:new')}",
        f"create {acl('Group:g', 'new')}",
        f"delete {acl('Group:g', 'old-deny', permission='deny')}",
        f"delete {BrokerRole('RedpandaRole:old')}",
    ]


def test_counts_that_are_about_to_change_are_written_only_if_they_last():
    assert applied(GRANT, grantDelay="5s").status(ITSELF).passing
    assert not applied(GRANT).status(ITSELF).passing


def test_an_invalid_connection_is_stalled():
    assert applied(resyncInterval="bad").status(ITSELF).state == "Stalled"


def test_a_broker_that_cannot_be_opened_is_reported_at_once_unless_it_was_open_before():
    harness = applied(target=kafka_connection)
    harness.run(1)
    harness.broker.connected, harness.broker.faults = False, {"login": DOWN}
    harness.run()
    assert not harness.decision.report.statuses
    harness.run()
    assert harness.status(ITSELF) == Outcome("Reconciling", DOWN.reason, DOWN.message)
    harness.restart(login=DOWN)
    report = harness.decision.report
    assert (CONNECTION in report.statuses, report.entries, report.must_retry) == (True, None, True)


def test_a_ledger_that_is_damaged_stops_every_write_even_within_a_term():
    harness = applied()
    for config_map in harness.api.config_maps.values():
        config_map["data"]["ledger.json"], config_map["metadata"]["resourceVersion"] = "damaged", "0"
    harness.resync()
    harness.put(GRANT)
    harness.run()
    assert harness.says(ITSELF) == harness.says(GRANT) == ("Stalled", "LedgerDamaged") and not harness.broker.writes
    assert "writes nothing to the broker" in harness.status(ITSELF).message


def test_of_two_connections_to_one_cluster_the_one_that_serves_it_goes_on():
    harness = applied()
    second = with_metadata(ITSELF, name="second")
    harness.put(second, body := group_acl("grant", "g", allow("t"), connection="second"))
    harness.run()
    assert (
        harness.says(second) == harness.says(body) == ("Stalled", "DuplicateConnection") and not harness.broker.writes
    )
    assert harness.status(second).message.startswith("ClusterConnection default already serves the cluster")
    assert (harness.says(ITSELF), harness.status(second).fields) == (CONNECTED, {"clusterId": "cluster"})


def test_a_connection_that_has_a_rival_stops_naming_its_ledger():
    harness = applied()
    facts = replace(
        harness.facts, rival=CONNECTION._replace(name="second"), connection_status=harness.status(ITSELF).fields
    )
    assert decide(facts, Memo()).report.statuses[CONNECTION][1].fields == {"clusterId": "cluster", "ledger": None}


@pytest.mark.parametrize(
    ("name", "bodies", "waits"),
    [("acls", [], True), ("settings", [], True), ("registry", [GRANT], False), ("registry", [ON_SUBJECT], True)],
)
def test_it_speaks_only_by_readings_of_what_it_uses_that_were_made_since_its_last_edit(name, bodies, waits):
    harness = applied(*bodies)
    harness.resync(**{name: HANGS})
    assert (harness.says(ITSELF), harness.status(ITSELF).provisional) == (PROGRESSING if waits else CONNECTED, waits)


@pytest.mark.parametrize(
    ("name", "bodies", "matters"),
    [
        ("roles", [], True),
        ("registry", [GRANT], False),
        ("registry", [ON_SUBJECT], True),
        ("RedpandaRole:r", [role("other")], False),
        ("RedpandaRole:r", [role("r")], True),
    ],
)
def test_what_cannot_be_read_is_a_notice_and_matters_only_if_the_policy_has_entries_there(name, bodies, matters):
    harness = applied(*bodies)
    harness.restart(**{name: DOWN})
    assert (harness.says(ITSELF), notices(harness)) == (
        ("Reconciling", DOWN.reason) if matters else CONNECTED,
        [DOWN.reason],
    )
    assert harness.decision.report.must_retry


@pytest.mark.parametrize("bodies", [[GRANT], [ON_SUBJECT]])
def test_a_registry_that_does_not_enforce_or_has_no_acl_api_matters_only_if_it_is_used(bodies):
    harness = applied(*bodies)
    harness.restart(registry=UNSUPPORTED)
    assert harness.says(ITSELF) == (CONNECTED if bodies == [GRANT] else ("Unmet", "Unsupported"))
    harness.broker.settings.notices = [Problem("RegistryNotEnforcing", "it is open")]
    harness.resync()
    assert harness.says(ITSELF) == (CONNECTED if bodies == [GRANT] else ("Unmet", "RegistryNotEnforcing"))
    assert notices(harness) == ["RegistryNotEnforcing"]


def test_what_is_wrong_with_the_cluster_is_unmet_and_the_first_twenty_notices_are_listed():
    harness = applied()
    harness.broker.settings.notices = [Problem("LicenseLapsed", str(number)) for number in range(21)]
    harness.resync()
    assert harness.says(ITSELF) == ("Unmet", "LicenseLapsed")
    assert harness.status(ITSELF).fields["notices"] == [
        {"reason": "LicenseLapsed", "message": str(n)} for n in range(20)
    ]


def test_a_missing_crd_and_a_secret_in_the_clear_are_remarks():
    sasl = {"mechanism": "PLAIN", "secretName": "login"}
    remote = kafka_connection(kafka={"brokers": ["kafka.invalid:9092"], "sasl": sasl})
    facts = replace(facts_between(set(), set(), remote), absent_kinds=frozenset(["UserACL"]))
    _, outcome = decide(facts, Memo()).report.statuses[CONNECTION]
    cleartext, missing = outcome.fields["notices"]
    assert (outcome.state, cleartext["reason"], missing["reason"]) == ("Ready", "CleartextSecret", "CrdMissing")
    assert outcome.message.endswith(cleartext["message"])
    assert missing["message"].startswith("the CRD of UserACL") and "gbac crds" in missing["message"]


def test_a_ledger_that_cannot_be_saved_is_reported_until_nothing_needs_saving():
    harness = applied()
    harness.api.faults = {"PUT": 403}
    harness.put(GRANT)
    harness.run()
    assert harness.says(ITSELF) == ("Reconciling", "ApiServerFailed") and harness.decision.report.must_retry
    harness.remove(GRANT)
    harness.run()
    assert harness.says(ITSELF) == CONNECTED


def test_lost_objects_are_counted_and_the_first_is_named_with_the_way_to_give_them_up():
    harness = applied(GRANT, ON_SUBJECT)
    harness.lose(GRANT, ON_SUBJECT)
    harness.run()
    message = harness.status(ITSELF).message
    assert harness.says(ITSELF) == ("Stalled", "ObjectsLost")
    assert message.startswith("2 objects went with") and "GroupACL default/grant" in message
    assert message.rpartition("revoke-lost=")[2].isalnum()


@pytest.mark.parametrize(
    ("obstacle", "says", "words"),
    [
        (lambda harness: harness.api.crds.update(GroupACL=None), ("Stalled", "CrdsDeleted"), "install the CRD"),
        (
            lambda harness: harness.api.faults.update(customresource=500),
            ("Reconciling", "ApiServerFailed"),
            "is gone, but",
        ),
        (lambda harness: harness.api.faults.update(customresource=HANGS), CONNECTED, ""),
        (
            lambda harness: harness.broker.refuse.add(GRANTED),
            ("Reconciling", "RevocationPending"),
            f"{GRANTED} is still",
        ),
    ],
)
def test_it_speaks_for_an_object_that_is_gone_and_whose_grant_is_not(obstacle, says, words):
    harness = applied(GRANT)
    obstacle(harness)
    harness.remove(GRANT)
    harness.run()
    assert harness.says(ITSELF) == says and words in harness.status(ITSELF).message


@pytest.mark.parametrize(("rule", "change"), [(allow("t"), "delete"), (deny("t"), "remove")])
def test_it_does_not_speak_for_an_object_that_is_there_to_do_so_or_for_a_deny(rule, change):
    harness = applied(body := group_acl("a", "g", rule))
    harness.broker.refuse = set(harness.broker.entries)
    getattr(harness, change)(body)
    harness.run()
    assert harness.says(ITSELF) == CONNECTED and harness.decision.report.must_retry


def test_a_member_that_cannot_be_revoked_is_a_grant_too():
    harness = applied(role("r"), bound := binding("b", "r", "Group:g"))
    harness.broker.refuse = {Member("RedpandaRole:r", "Group:g")}
    harness.remove(bound)
    harness.run()
    assert harness.status(ITSELF).reason == "RevocationPending"


def test_it_is_not_ready_while_it_writes_the_managed_settings():
    harness, said = applied(), []
    harness.on_decision = lambda *_: said.append(harness.status(ITSELF).message)
    harness.broker.settings.oidc = None
    harness.put(redpanda(oidc={"manage": True}), watched=False)
    harness.restart()
    assert "the operator is writing the OIDC settings" in said and harness.says(ITSELF) == CONNECTED


@pytest.mark.parametrize(
    ("waited", "run_length", "delay", "sent"),
    [(2, 5, "0s", 3), (1.9, 5, "0s", None), (2, 2, "0s", None), (3, 3, "1s", 1), (2, 3, "1s", None)],
)
def test_a_long_run_of_writes_shows_its_progress(waited, run_length, delay, sent):
    left = {acl("Group:g", "t"), acl("Group:g", "u")}
    facts = facts_between(set(), left, redpanda(grantDelay=delay))
    timers = Timers(unheld=dict.fromkeys(left, NOW - waited), creates=left, run_length=run_length)
    _, outcome = decide(replace(facts, timers=timers), Memo()).report.statuses[CONNECTION]
    assert (outcome.state, outcome.reason) == (PROGRESSING if sent else CONNECTED)
    assert not sent or outcome.message == f"the operator has sent {sent} of {run_length} writes to the broker"


def test_an_entry_that_goes_three_times_in_a_row_is_a_remark_until_it_has_stayed_for_three_resyncs():
    harness, seen = applied(GRANT, ON_SUBJECT), []
    for _ in range(3):
        harness.broker.entries.remove(GRANTED)
        harness.resync()
        seen.append(notices(harness))
    assert seen == [[], [], ["EntriesVanish"]] and harness.says(ITSELF) == CONNECTED
    message = harness.status(ITSELF).fields["notices"][0]["message"]
    assert message.startswith("1 ACL went missing 3 times") and str(GRANTED) in message
    harness.run(130)
    assert notices(harness) == ["EntriesVanish"]
    harness.run(60)
    assert not notices(harness)


@pytest.mark.parametrize(
    ("settings", "kafka", "notice"),
    [
        ({"shadowing": True}, {}, "ShadowingOn"),
        ({"authorizer": "org.apache.kafka.metadata.authorizer.StandardAuthorizer"}, {}, "GroupsNotEnforced"),
        ({}, {"allowEveryoneIfNoAclFound": True}, "OpenByDefault"),
    ],
)
def test_what_the_broker_would_not_bear_out_is_a_remark_that_a_check_heeds(settings, kafka, notice):
    guard = assertion("guard", check("out", ["g"], "t", "denied"), check("other", ["g"], "u", "denied"))
    fence = group_acl("fence", "g", deny("t"))
    harness = applied(guard, fence, unmanaged=[acl("User:*", "t")], target=kafka_connection)
    harness.broker.settings = replace(harness.broker.settings, **settings)
    harness.put(kafka_connection(kafka={"brokers": ["127.0.0.1:1"], **kafka}))
    harness.restart()
    assert (harness.says(ITSELF), notices(harness)) == (CONNECTED, [notice])
    assert harness.status(guard).reason == ("ChecksHold" if notice == "ShadowingOn" else "CheckFailed")
