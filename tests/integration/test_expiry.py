"""Service accounts, and access that ends by itself, on each target."""

import time

import pytest

from gbac.text import timestamp
from tests.manifests import acl, allow, assertion, binding, check, deny, group_acl, manifest, role


@pytest.mark.targets
def test_each_kind_ends_at_its_moment_with_no_resync_and_is_not_renewed(world):
    world.connect(resyncInterval="1h")
    world.apply(role("r", allow("by-role")), group_acl("lasting", "g", allow("shared")))
    subject = "CN=payments,OU=Apps\\, EU,O=Example Ltd"
    bodies = [
        group_acl("group", "g", allow("shared"), allow("own")),
        manifest("UserACL", "user", user=subject, acls=[allow("t")]),
        binding("binding", "r", "Group:on-call"),
    ]
    world.apply(*bodies)
    assert acl(f"User:{subject}", "t") in world.grants()
    end = timestamp(time.time() + 2)
    world.submit(*(bodies := [body | {"spec": body["spec"] | {"expiresAt": end}} for body in bodies]))
    for body in bodies:
        assert world.wait(body, "Expired")["conditions"][0]["status"] == "True"
    assert world.grants() == {acl("Group:g", "shared")}
    world.wait_for_event(bodies[0], "Expired")
    assert end in world.kubectl("get", "useracls").stdout


def test_admission_says_what_an_expiry_will_do(world):
    later = {"expiresAt": "2999-01-01T00:00:00Z"}
    world.submit(assertion("needed", check("reads", ["g"], "t", "allowed")))
    warnings = world.cluster.apply(group_acl("a", "g", allow("t"), **later)).stderr
    assert 'At 2999-01-01T00:00:00Z, check "reads" of AccessAssertion default/needed will fail' in warnings
    assert "cannot expire" in world.refusal(group_acl("b", "g", deny("u"), **later))
    assert "2027-01-15T18:00:00Z" in world.refusal(group_acl("b", "g", allow("u"), expiresAt="2999-01-01T00:00:00"))


def test_admission_warns_of_an_expiry_that_kubectl_sent_blank(world):
    warning = "spec.expiresAt: is blank, so the access never ends"
    assert warning in world.cluster.apply(group_acl("a", "g", allow("t"), expiresAt=None)).stderr
    patch = "patch", "groupacl", "a", "--type=merge", "-p", '{"spec": {"expiresAt": "2999-01-01T00:00:00Z"}}'
    assert warning not in world.kubectl(*patch).stderr
    assert warning not in world.cluster.apply(group_acl("a", "g", allow("t"), expiresAt="2998-01-01T00:00:00Z")).stderr
    assert warning in world.cluster.apply(group_acl("a", "g", allow("t"), expiresAt=None)).stderr
