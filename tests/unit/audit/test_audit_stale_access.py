"""Access that `gbac audit unused` finds to be stale, although the allow that gives it is used."""

import json

import pytest

from tests.audit_events import decision, login
from tests.manifests import acl, allow, binding, deny, group_acl, role
from tests.unit.audit.answers import picked

ANN = login("ann", "web")
READ, BY_ROLE = acl("Group:web", "web-"), acl("RedpandaRole:readers", "web-")
DESCRIBED = decision("ann", "metadata", "topic/web-a", READ)
OTHERS_FETCH = decision("root", "fetch", "topic/z", "superuser")
FETCH = decision("ann", "fetch", "topic/web-a", BY_ROLE)
BINDING = binding("readers", "readers", "Group:web", "Group:gone", "User:bob")
READERS = [role("readers", allow("web-")), BINDING]


@pytest.mark.parametrize(
    ("events", "found"),
    [
        ([OTHERS_FETCH], ["unused"]),
        ([decision("ann", "fetch", "topic/web-b", READ)], []),
        ([], ["unknown"]),  # the log would not show a fetch
        ([decision("old", "fetch", "topic/web-a", acl("User:old", "web-a"))], ["unknown"]),  # nor this user's groups
    ],
)
def test_a_read_that_only_served_describe_stays_used_and_is_pointed_out(audit, events, found):
    answer = audit("unused", [ANN, DESCRIBED, *events], [group_acl("web", "web", allow("web-"))]).answer
    assert picked(answer["rules"], "verdict") == [("used",)]
    assert picked(answer["widerThanUsed"], "operation", "usedFor", "verdict") == [
        ("Read", ["Describe"], verdict) for verdict in found
    ]


def test_all_is_wider_than_the_operations_that_it_served(audit):
    events = [ANN, DESCRIBED, decision("ann", "fetch", "topic/web-a", READ), decision("bob", "produce", "topic/z")]
    [found] = audit("unused", events, [group_acl("web", "web", allow("web-", "All"))]).answer["widerThanUsed"]
    assert (found["verdict"], found["usedFor"]) == ("unused", ["Describe", "Read"])
    assert "no logged request needed its Write" in found["reason"]


@pytest.mark.parametrize(
    ("events", "web", "gone", "bob"),
    [
        ([ANN, FETCH], "used", "unused", "unused"),
        ([login("ann", "web", "gone"), FETCH], "used", "used", "unused"),
        ([ANN, FETCH, login("cy", "gone")], "used", "unused", "unused"),
        ([ANN, FETCH, decision("bob", "fetch", "topic/web-a", BY_ROLE), login("bob")], "used", "unused", "used"),
        ([FETCH], "unknown", "unknown", "unused"),
        ([login("ann", "web", ip="10.0.0.2"), FETCH], "unknown", "unknown", "unused"),  # a guess
        ([ANN, decision("ann", "metadata", "topic/web-a", BY_ROLE)], "used", "unknown", "unknown"),
        (
            [ANN, FETCH, login("cy", "gone"), decision("cy", "fetch", "topic/z", acl("User:cy", "*"), count=2)],
            "used",
            "unknown",  # the merged event may hide a name of the role's
            "unused",
        ),
    ],
)
def test_each_member_of_a_role_is_judged_by_its_own_requests(audit, events, web, gone, bob):
    answer = audit("unused", events, READERS).answer
    assert picked(answer["rules"], "verdict") == [("used",)]
    assert dict(picked(answer["members"], "principal", "verdict")) == {
        "Group:web": web,
        "Group:gone": gone,
        "User:bob": bob,
    }


def test_a_member_uses_a_role_through_any_of_its_allows(audit):
    policy = [role("readers", allow("pay"), allow("web-")), BINDING]
    members = audit("unused", [ANN, FETCH], policy).answer["members"]
    assert ("readers", "Group:web", "used") in picked(members, "role", "principal", "verdict")


def test_leaving_a_role_with_a_deny_is_not_advised_lightly(audit):
    policy = [role("readers", allow("web-"), deny("pay")), BINDING]
    assert "lifts the role's denies" in audit("unused", [ANN, FETCH], policy).answer["members"][0]["reason"]
    assert audit("unused", [ANN, FETCH], [role("readers", deny("pay")), BINDING]).answer["members"] == []


def test_the_reports_json_has_both_findings(audit, gbac):
    policy = [*READERS, group_acl("web", "web", allow("web-", "Write"))]
    answer = audit("unused", [ANN, FETCH, DESCRIBED], policy).answer
    report = json.loads(gbac("report", "-f", "policy.yaml", "--log", "log", "-o", "json").out)
    for key in ("widerThanUsed", "members"):
        assert report[key] == answer[key] != []


def test_the_text_has_both_findings(audit):
    policy = [*READERS, group_acl("web", "web", allow("web-", "Write"))]
    text = audit("unused", [ANN, FETCH, DESCRIBED, decision("bob", "produce", "topic/z")], policy, "text").out
    assert "no logged request needed its Write" in text
    assert ("member Group:gone of" in text, "member Group:web of" in text) == (True, False)
