"""When the managed OIDC settings are written, and what is remembered of the cluster's settings."""

from dataclasses import replace

import pytest

from gbac.policy import analysis
from gbac.resources.objects import Resource
from gbac.resources.oidc import Oidc
from gbac.sync.decide import decide
from gbac.sync.facts import Running
from gbac.sync.jobs import LookUp, Write, WriteSettings
from gbac.sync.notes import KnownSettings, addresses_of
from gbac.sync.parts import Memo
from tests.manifests import acl, allow, assertion, check, group_acl, kafka_connection, manifest, redpanda
from tests.unit.sync.between import NOW, facts_between
from tests.unit.sync.harness import applied, within
from tests.unit.sync.servers import DOWN, HANGS

GRANT, GRANTED = group_acl("grant", "staff", allow("pii-1")), acl("Group:staff", "pii-1")
BY_CLAIMS = {"claims": {"sub": "u", "groups": ["g"], "roles": ["staff"]}}
BY_ROLES, BY_MAIL = {"groupClaimPath": "$.roles"}, {"principalMapping": "$.email"}
OUT = assertion("guard", check("c", BY_CLAIMS, "pii-1", "denied"))


def manage(harness, oidc=BY_ROLES, **spec):
    """Why these settings are held back, or None if they were written."""
    harness.put(redpanda(oidc=oidc | {"manage": True}, **spec))
    write = harness.run().settings
    assert (harness.broker.settings.oidc == Oidc(**oidc, manage=True)) == (not write)
    return write and write.held


def with_cluster_settings(oidc, *bodies):
    harness = applied(*bodies)
    harness.broker.settings.oidc = Oidc(**oidc)
    harness.resync()
    return harness


@pytest.mark.parametrize(
    ("oidc", "topic", "expect", "held"),
    [
        (BY_ROLES, "pii-1", "denied", 'writing the OIDC settings is held back, as it would break check "c"'),
        (BY_ROLES, "t", "allowed", "would be denied"),
        (BY_ROLES, "x", "denied", None),
        (BY_MAIL, "t", "allowed", "refuses the login"),
        (BY_MAIL, "pii-1", "denied", None),
    ],
)
def test_managed_settings_are_held_back_if_they_would_break_a_check(oidc, topic, expect, held):
    harness = applied(assertion("guard", check("c", BY_CLAIMS, topic, expect)), GRANT, group_acl("a", "g", allow("t")))
    why = manage(harness, oidc)
    assert bool(why) == bool(held)
    assert not held or held in why.message
    assert harness.says(redpanda()) == (("Reconciling", "HeldByCheck") if held else ("Ready", "Connected"))


def test_settings_that_the_cluster_has_already_are_not_written():
    harness = applied(OUT, GRANT, oidc={"manage": True})
    assert not harness.broker.settings.oidc.manage and not harness.decision.plan.settings


@pytest.mark.parametrize("topic", ["pii-1", "pii-"])
def test_settings_are_judged_by_every_rule_as_it_was_just_read(topic):
    harness = applied(assertion("guard", check("c", BY_CLAIMS, topic, "denied")))
    harness.run(30)
    harness.broker.entries.add(GRANTED)
    assert manage(harness).reason == "HeldByCheck"


def test_settings_wait_while_the_rules_cannot_be_read():
    harness = applied(OUT)
    harness.resync(acls=DOWN)
    assert manage(harness) == DOWN


def test_settings_wait_while_an_object_is_lost():
    harness = applied(GRANT)
    harness.lose(GRANT)
    harness.run()
    assert manage(harness).message.startswith("writing the OIDC settings could let someone in")


def test_settings_that_are_too_complex_to_try_wait(monkeypatch):
    harness = applied(OUT, GRANT)
    monkeypatch.setattr(analysis, "BUDGET", 0)
    assert "the analysis needs more than 0 steps" in manage(harness).message


def test_settings_that_let_someone_log_in_are_tried_for_all_that_they_would_have():
    guard = assertion("guard", check("c", {"claims": {"email": "u", "groups": ["staff"]}}, "pii-1", "denied"))
    harness = applied(guard, GRANT)
    assert harness.broker.entries == {GRANTED} and "refuses the login" in harness.status(guard).message
    assert "would be allowed" in manage(harness, BY_MAIL).message


def test_settings_are_held_back_if_someone_who_could_not_log_in_would_break_a_check():
    assert "would be allowed" in manage(with_cluster_settings(BY_MAIL, OUT, GRANT)).message


def test_settings_that_let_someone_log_in_who_is_to_be_allowed_are_written():
    assert not manage(with_cluster_settings(BY_MAIL, assertion("guard", check("c", BY_CLAIMS, "pii-1", "allowed"))))


def test_a_check_whose_login_the_settings_refuse_hides_no_later_one_and_holding_causes_no_reading():
    with_mail = {"claims": BY_CLAIMS["claims"] | {"email": "u"}}
    checks = check("a", BY_CLAIMS, "pii-1", "denied"), check("b", with_mail, "pii-1", "denied")
    harness = applied(assertion("guard", *checks), GRANT)
    assert 'check "b"' in manage(harness, BY_ROLES | BY_MAIL).message
    harness.broker.reads.clear()
    assert harness.run(20).settings.held and not harness.broker.reads


def test_settings_are_written_if_each_check_passes_or_failed_before():
    checks = [check(topic, BY_CLAIMS, topic, "denied") for topic in ("pii-1", "x")]
    assert not manage(applied(assertion("guard", *checks), unmanaged=[GRANTED, acl("Group:g", "pii-1")]))


@pytest.mark.parametrize("how", ["only warns", "is a tenant's", "has no claims"])
def test_settings_are_not_held_back_for_a_check_that(how):
    tenants = [{"namespaces": ["a"], "topics": ["pii-"]}, {"namespaces": ["default"], "unrestricted": True}]
    who = ["staff"] if how == "has no claims" else BY_CLAIMS
    guard = assertion("guard", check("c", who, "pii-1", "denied"), enforcement="Warn" if "warns" in how else "Deny")
    harness = applied(within("a", guard) if "tenant" in how else guard, tenants=tenants, unmanaged=[GRANTED])
    assert not manage(harness, tenants=tenants)


def test_settings_wait_for_a_write_that_is_under_way():
    harness = applied(OUT)
    harness.broker.after_write = lambda: harness.broker.faults.update(acls=HANGS)
    harness.put(group_acl("other", "h", allow("u")))
    harness.run()
    harness.put(redpanda(oidc=BY_ROLES | {"manage": True}))
    assert not harness.run().settings.held and not harness.broker.settings.oidc.manage
    harness.broker.faults.clear()
    assert not harness.run().settings and harness.broker.settings.oidc.manage


def test_a_grant_and_settings_that_break_a_check_together_do_not_both_land():
    harness = applied(OUT)
    harness.put(redpanda(oidc=BY_ROLES | {"manage": True}), GRANT, group_acl("a", "g", allow("pii-")))
    plan = harness.run()
    assert bool(plan.settings) == (GRANTED in harness.broker.entries) and harness.says(OUT) == ("Ready", "ChecksHold")
    harness.delete(GRANT)
    plan = harness.run()
    assert (plan.settings, plan.held, harness.broker.entries) == (None, {}, {acl("Group:g", "pii-")})


def test_on_kafka_a_check_reads_its_claims_by_the_connections_settings():
    harness = applied(OUT, GRANT, target=kafka_connection, oidc=BY_ROLES)
    assert "would be allowed" in harness.run().held[GRANTED].message


# What is remembered


def test_the_clusters_settings_outlast_a_restart_whole_until_the_addresses_change():
    harness = applied()
    settings = harness.broker.settings
    settings.oidc, settings.superusers = Oidc(**BY_ROLES), ["root"]
    settings.unenforced, settings.enforces_ranges = ["subject"], True
    harness.resync()
    harness.put(OUT, GRANT, group_acl("other", "h", allow("u")))
    assert "would be allowed" in harness.restart(settings=DOWN).held[GRANTED].message
    policy, declared = harness.facts.reading.policy, harness.goals.declarations.policy
    assert (policy.superusers, policy.unenforced, policy.enforces_ranges) == ({"root"}, {"subject"}, True)
    assert (declared.superusers, declared.enforces_ranges) == ({"root"}, True)
    harness.put(redpanda(resyncInterval="2m"))
    assert "would be allowed" in harness.run().held[GRANTED].message
    harness.put(redpanda(port=9))
    assert "OIDC settings are not known" in harness.run().held[GRANTED].message
    assert harness.broker.entries == {acl("Group:h", "u")} and not harness.facts.reading.policy.superusers


@pytest.mark.parametrize(
    "new",
    [{"brokers": ["127.0.0.1:9"]}, {"adminUrls": ["http://127.0.0.1:9"]}, {"schemaRegistryUrl": "http://127.0.0.1:9"}],
)
def test_any_new_address_voids_the_settings(new):
    body = redpanda()
    moved = body | {"spec": {"redpanda": body["spec"]["redpanda"] | new}}
    assert addresses_of(Resource.parse(moved).spec) != addresses_of(Resource.parse(body).spec)


@pytest.mark.parametrize(("change", "same"), [({"secretName": "other"}, True), ({"clusterId": "other"}, False)])
def test_on_cloud_the_settings_belong_to_the_cluster_and_not_to_the_login(change, same):
    def addresses(**more):
        urls = dict.fromkeys(["tokenUrl", "controlPlaneUrl"], "https://127.0.0.1:1")
        body = manifest("ClusterConnection", "default", cloud={"clusterId": "c", "secretName": "s"} | urls | more)
        return addresses_of(Resource.parse(body).spec)

    assert (addresses(**change) == addresses()) == same


def test_the_known_settings_have_only_what_a_cluster_reports():
    settings = [KnownSettings.of(None, Oidc(manage=manage), [], [], False) for manage in (True, False)]
    assert settings[0] == settings[1] and KnownSettings.of(None, None, [], [], False).oidc is None


def test_on_kafka_the_superusers_are_those_that_the_connection_declares_now():
    harness = applied(target=kafka_connection)
    harness.broker.faults = {"settings": DOWN}
    harness.put(kafka_connection(kafka={"brokers": ["127.0.0.1:1"], "superusers": ["User:root"]}))
    harness.run()
    assert harness.facts.reading.policy.superusers == {"root"}


@pytest.mark.parametrize(
    ("new", "running", "is_written"),
    [(set(), {}, True), ({GRANTED}, {}, False), (set(), {"acls": Write}, False), (set(), {"acls": LookUp}, True)],
)
def test_settings_wait_for_a_write_that_is_ready_or_running_and_for_no_reading(new, running, is_written):
    facts = facts_between(set(), new, redpanda(oidc=BY_ROLES | {"manage": True}))
    facts = replace(facts, running={worker: Running(job, NOW) for worker, job in running.items()})
    job = WriteSettings(Oidc(**BY_ROLES, manage=True)) if is_written else None
    assert decide(facts, Memo()).jobs.get("settings") == job
