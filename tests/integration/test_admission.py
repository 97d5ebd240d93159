"""What the API server and the webhook say to real kubectl."""

import json

from tests import invalid
from tests.integration.world import ref
from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, role, with_metadata
from tests.testbed.cluster import WEBHOOK
from tests.testbed.processes import eventually

GUARD = assertion("guard", check("temps-stay-out", ["temps", "staff"], "pii", "denied"))
GRANT, BLOCK = group_acl("grant", "staff", allow("pii")), group_acl("block", "temps", deny("pii"))


def test_the_crds_alone_refuse_what_the_broker_would_refuse_or_ignore(world):
    with world.webhook_off():
        for name, (body, remedy) in invalid.BY_SCHEMA.items():
            assert remedy in world.refusal(body), name


def test_the_webhook_refuses_the_rest(world):
    world.apply(role("holder", roleName="R"))
    in_context = {
        "subject on Kafka": (group_acl("x", "g", allow("s", type="subject")), "no Schema Registry ACLs"),
        "taken name": (role("x", roleName="R"), "Role default/holder already defines"),
        "annotation": (with_metadata(role("x"), annotations={"gbac.dev/deletion-policy": "orphan"}), "write Orphan"),
    }
    for name, (body, remedy) in (invalid.BY_WEBHOOK | in_context).items():
        refusal = world.refusal(body)
        assert ("validate.gbac.dev" in refusal, remedy in refusal) == (True, True), name


def test_the_connection_of_an_object_cannot_change(world):
    world.apply(GRANT)
    assert "cannot change" in world.refusal(group_acl("grant", "staff", connection="other"))


def test_a_create_update_or_delete_that_breaks_a_check_is_refused(world):
    world.apply(role("r", allow("pii")), GUARD)
    refusal = world.refusal(binding("b", "r", "Group:staff"))
    assert 'check "temps-stay-out" of AccessAssertion default/guard' in refusal
    assert 'allow RedpandaRole:r Read on topic "pii" (Role default/r), through Group:staff' in refusal
    world.apply(BLOCK)
    world.apply(GRANT)
    assert "(GroupACL default/grant)" in world.refusal(group_acl("block", "temps", deny("pii", "Write")))
    assert "temps-stay-out" in world.kubectl("delete", *ref(BLOCK), check=False).stderr
    assert world.grants() == {acl("Group:staff", "pii"), acl("Group:temps", "pii", permission="deny")}
    as_controller = ("--as=system:serviceaccount:kube-system:namespace-controller", "--as-group=system:masters")
    world.kubectl("delete", *ref(BLOCK), "--dry-run=server", *as_controller)


def test_entries_made_by_hand_count_in_status_and_admission(world):
    world.apply(BLOCK, GUARD)
    world.target.create([acl("User:*", "*")])
    world.wait_for_resyncs()
    assert "made by someone else" in world.kubectl("delete", *ref(BLOCK), check=False).stderr
    soft = assertion("soft", check("staff-stay-out", ["staff"], "pii", "denied"), enforcement="Warn")
    assert "does not pass yet" in world.cluster.apply(soft).stderr
    (verdict,) = world.wait(soft, "CheckFailed")["checks"]
    assert (verdict["holds"], "allow User:* Read" in verdict["message"]) == (False, True)
    world.target.delete([acl("User:*", "*")])
    assert world.wait(soft)["checks"] == [{"name": "staff-stay-out", "holds": True}]
    assert "Warning: This change would break" in world.cluster.apply(GRANT).stderr


def test_an_assertion_is_judged_by_the_broker_not_by_the_manifests(world):
    world.connect("Observing", mode="Observe")
    world.cluster.apply(GRANT, body := assertion("in", check("in", ["staff"], "pii", "allowed")))
    world.wait(GRANT, "Observing")
    world.wait(body, "CheckFailed")
    world.connect()
    world.wait(body)


def test_a_missing_connection_is_a_warning(world):
    body = group_acl("a", "g", connection="later")
    assert "Warning: ClusterConnection later does not exist yet" in world.cluster.apply(body).stderr
    world.wait(body, "ConnectionNotFound")


def test_it_fails_closed_but_lets_labels_through(world):
    world.apply(GRANT)
    world.cluster.stop_operator()
    try:
        assert "failed calling webhook" in world.refusal(BLOCK)
        world.kubectl("label", *ref(GRANT), "team=a")
    finally:
        world.cluster.start_operator()


def test_a_wrong_path_does_not_switch_validation_off(world):
    def lead_to(path):
        configuration = world.cluster.read(WEBHOOK)
        configuration["webhooks"][0]["clientConfig"]["service"]["path"] = path
        world.cluster.call("PUT", WEBHOOK, configuration).raise_for_status()

    def admitted():
        return world.cluster.apply(GRANT, flags=["--dry-run=server"], check=False).returncode == 0

    lead_to("/validation")
    try:
        eventually(lambda: not admitted(), "a refusal")
    finally:
        lead_to("/validate")
        eventually(admitted, "the right path to be used again")


def test_a_grant_that_only_a_waiver_allows_cannot_be_orphaned(world):
    end = "2999-01-01T00:00:00Z"
    waived = check(
        "on-call-stays-out", ["on-call"], "pii", "denied", waivers=[{"principal": "Group:on-call", "until": end}]
    )
    world.apply(assertion("guard", waived))
    needs_it, other = (group_acl(name, "on-call", allow(name), expiresAt=end) for name in ("pii", "logs"))
    world.apply(
        *(with_metadata(body, annotations={"gbac.dev/deletion-policy": "Orphan"}) for body in (needs_it, other))
    )

    refused = world.kubectl("delete", *ref(needs_it), check=False)
    assert refused.returncode and 'outlast a waiver of check "on-call-stays-out"' in refused.stderr
    world.delete(other)

    world.kubectl("annotate", *ref(needs_it), "gbac.dev/deletion-policy-")
    world.delete(needs_it)
    assert world.grants() == {acl("Group:on-call", "logs")}


def test_an_update_of_a_very_large_object_is_judged(world):
    def large(group):
        return group_acl(
            "large", group, *(allow(f"{n}".ljust(600, "x"), type="group") for n in range(1000)), connection="x"
        )

    world.kubectl("create", "-f", "-", stdin=json.dumps(large("a")))
    world.wait(large("a"), "ConnectionNotFound")
    assert "does not exist yet" in world.kubectl("replace", "-f", "-", stdin=json.dumps(large("b"))).stderr


def test_kubectl_finds_and_explains_our_kinds_and_role_still_means_rbac(world):
    world.apply(GRANT, role("r"))
    assert "rbac.authorization.k8s.io" in world.kubectl("explain", "role").stdout
    assert "every name that begins" in world.kubectl("explain", "gbacrole.spec.acls.resource.patternType").stdout
    rows = [line.split()[:4] for line in world.kubectl("get", "gbac").stdout.splitlines()]
    assert ["groupacl.gbac.dev/grant", "staff", "True", "InSync"] in rows
    assert ["role.gbac.dev/r", "RedpandaRole:r", "True", "InSync"] in rows
