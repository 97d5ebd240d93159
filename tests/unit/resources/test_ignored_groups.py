"""Checks on a Kafka whose own authorizer ignores the ACLs of groups."""

import pytest

from gbac.resources.findings import in_checks
from tests.manifests import allow, assertion, binding, check, declare, deny, group_acl, kafka_connection, role, user_acl

TEMPS = {"anyMemberOf": "temps"}
TEMPS_DENIED = group_acl("temps", "temps", deny("pii-"))


@pytest.mark.parametrize(
    ("objects", "who", "expect", "holds"),
    [
        ([TEMPS_DENIED, user_acl("all", "*", allow("*"))], TEMPS, "denied", False),
        ([TEMPS_DENIED, user_acl("ann", "ann", allow("pii-keys"))], TEMPS, "denied", False),
        ([TEMPS_DENIED, role("r", allow("pii-")), binding("b", "r", "User:ann")], TEMPS, "denied", False),
        ([TEMPS_DENIED, group_acl("staff", "staff", allow("pii-"))], TEMPS, "denied", True),
        ([user_acl("all", "*", allow("*")), user_acl("tom", "tom", deny("pii-"))], {"user": "tom"}, "denied", True),
        ([group_acl("staff", "staff", allow("pii-"))], ["staff"], "allowed", False),
        ([user_acl("ann", "ann", allow("pii-"))], {"user": "ann", "groups": ["staff"]}, "allowed", True),
    ],
)
def test_a_check_that_rests_on_a_groups_acl_fails(objects, who, expect, holds):
    declared = declare(kafka_connection(), *objects, assertion("a", check("c", who, "pii-", expect)))
    assert list(in_checks(declared)) == []
    declared.policy.ignores_groups = True
    assert ["ignores every Group: ACL" in one.message for one in in_checks(declared)] == ([] if holds else [True])
