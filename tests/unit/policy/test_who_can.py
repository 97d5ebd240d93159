"""Who has access, from where and until when."""

import pytest
from hypothesis import given, settings

from gbac.policy.access import Access
from gbac.policy.actions import ACTIONS, needs
from gbac.policy.analysis import Scope
from gbac.policy.endings import NEVER
from gbac.policy.entries import Member
from gbac.policy.evaluator import Identity, Policy
from gbac.policy.who_can import Survey, alone, who_can
from tests import reference
from tests.manifests import acl
from tests.unit.policy.samples import HOST, OTHER_HOST, READ, denying
from tests.universe import policy


def consumers(*entries, name="t", host="", ends=None):
    """Who can consume with the consumer group `app`."""
    scope = Scope("topic", "prefixed" if name.endswith("-") else "literal", name)
    asked = needs(ACTIONS["consume"], READ._replace(name=name, host=host), "app", None, [])
    return Survey(policy(entries), asked, scope, ends or {}).rows()


def in_app(principal, **more):
    return acl(principal, "app", type="group", **more)


@pytest.mark.parametrize(
    ("entries", "host", "rows"),
    [
        ([acl("Group:g", "t"), in_app("Group:g", host=HOST)], "", [("allowed", "Group:g", HOST)]),
        ([acl("Group:g", "t"), in_app("User:*", host=HOST)], "", [("allowed", "Group:g", HOST)]),
        ([acl("Group:g", "t"), in_app("Group:g", host=HOST)], HOST, [("allowed", "Group:g", HOST)]),
        ([acl("Group:g", "t"), in_app("Group:g", host=HOST)], OTHER_HOST, [("incomplete", "Group:g", OTHER_HOST)]),
        ([acl("Group:g", "t", host=HOST), in_app("Group:g")], OTHER_HOST, []),
        ([acl("Group:g", "t", host=HOST), in_app("Group:g", host=OTHER_HOST)], "", [("incomplete", "Group:g", HOST)]),
        (
            [acl("Group:g", "t"), in_app("Group:g", host=HOST), denying("Group:g", "t", host=HOST)],
            "",
            [("denied", "Group:g", HOST), ("incomplete", "Group:g", "*")],
        ),
        ([acl("User:*", "t"), in_app("User:*"), in_app("Group:g")], "", [("allowed", "User:*", "*")]),
        (
            [acl("User:*", "t"), in_app("User:*", host=HOST), in_app("Group:g")],
            "",
            [("allowed", "Group:g", "*"), ("allowed", "User:*", HOST)],
        ),
        (
            [acl("User:*", "t"), in_app("Group:g"), in_app("Group:g", permission="deny")],
            "",
            [("denied", "Group:g", "*"), ("incomplete", "User:*", "*")],
        ),
        ([acl("Group:*", "t"), acl("RedpandaRole:r", "t"), Member("RedpandaRole:r", "User:*")], "", []),
    ],
)
def test_an_action_is_allowed_only_from_where_all_of_its_parts_are(entries, host, rows):
    assert [(row.access, row.principal, row.host) for row in consumers(*entries, host=host)] == rows


def test_a_row_names_what_denies_take_away_and_what_is_missing():
    fences = denying("Group:g", "t-a-"), denying("Group:g", "t-a-1"), denying("User:*", "t-b")
    rows = consumers(acl("Group:g", "t-"), acl("Group:g", "t-a-2"), *fences, name="t-")
    by_name = {row.names.name: row for row in rows if row.access != "denied"}
    wide, narrow = by_name["t-"], by_name["t-a-2"]
    assert (wide.access, [scope.name for scope in wide.apart_from], wide.deny) == ("incomplete", ["t-a-", "t-b"], None)
    assert [request[1:4] for request in wide.missing][:1] == [("Read", "group", "app")]
    assert (narrow.access, narrow.deny.acl, narrow.host) == ("overridden", fences[0], "*")


@pytest.mark.parametrize(("topic", "group", "end"), [(5, 7, 5), (7, 5, 5), (NEVER, NEVER, NEVER)])
def test_a_row_ends_with_the_first_part_of_the_action(topic, group, end):
    ends = {acl("Group:g", "t"): topic, in_app("Group:g"): group, denying("Group:h", "t"): 9}
    assert [(row.access, row.end) for row in consumers(*ends, ends=ends)] == [("allowed", end), ("denied", 9)]


def test_the_access_of_a_principal_has_a_verdict_for_each_host_that_differs():
    entries = [acl("RedpandaRole:r", "t-", "Describe"), Member("RedpandaRole:r", "Group:g"), acl("Group:*", "t")]
    entries += [denying("Group:g", "t-1", "Describe", host=HOST), acl("Group:g", "t-1", "Describe", host=OTHER_HOST)]
    access = Access(policy(entries, ["root"]))
    assert access.principals == ["Group:g", "User:root"]
    everywhere = ("Describe", "*", True, "allow", (entries[0], "test"))
    assert access.cells("Group:g") == [
        (("topic", "literal", "t-1"), (everywhere, ("Describe", HOST, False, "deny", (entries[3], "test")))),
        (("topic", "prefixed", "t-"), (everywhere,)),
    ]
    assert {one[1:] for cell in access.cells("User:root") for one in cell.verdicts} == {("*", True, "superuser", None)}


def test_the_access_of_a_principal_says_nothing_of_a_host_that_changes_nothing():
    entries = [acl("Group:g", "t", "Create", host=host) for host in ("*", "(odd)", HOST)]
    (cell,) = Access(policy(entries)).cells("Group:g")
    assert [verdict.host for verdict in cell.verdicts] == ["*"]


def test_a_row_lacks_no_describe_that_the_missing_allow_would_imply():
    (row,) = consumers(acl("Group:g", "t"))
    assert [request[1:4] for request in row.missing] == [("Read", "group", "app")]


def test_an_allow_for_names_that_cannot_exist_has_no_row():
    assert consumers(acl("Group:g", "t-no spaces"), name="t-") == []


@pytest.mark.parametrize(
    ("other", "row"), [("10.0.0.1", ("allowed", "10.0.0.1")), (HOST, ("incomplete", "10.0.0.0/8"))]
)
def test_an_allow_from_a_range_is_completed_only_from_within_it(other, row):
    rows = consumers(
        acl("Group:g", "t", host="10.0.0.0/8"), in_app("Group:g", host=other), acl("User:*", "t", host=HOST)
    )
    assert [(one.access, one.host) for one in rows if one.match.path == ("Group:g",)] == [row]


def test_who_can_sorts_by_principal_and_pairs_each_beaten_allow_with_its_deny():
    beaten, fence, direct = acl("Group:c", "t"), denying("Group:c", "t"), acl("Group:a", "t")
    of_role = acl("RedpandaRole:r", "*")
    entries = [beaten, fence, direct, of_role, *(Member("RedpandaRole:r", f"Group:{name}") for name in "ab")]
    allowed, overridden, denies = who_can(policy(entries), READ)
    assert [(match.path[0], match.acl) for match in allowed] == [
        ("Group:a", direct),
        ("Group:a", of_role),
        ("Group:b", of_role),
    ]
    assert ([(one.acl, other.acl) for one, other in overridden], [one.acl for one in denies]) == (
        [(beaten, fence)],
        [fence],
    )
    rows = consumers(acl("Group:a", "t"), denying("Group:b", "t"))
    assert [(row.principal, row.access) for row in rows] == [("Group:a", "incomplete"), ("Group:b", "denied")]


def test_a_principal_alone_has_nothing_else():
    assert list(map(alone, ["User:*", "User:u", "Group:g"])) == [Identity(), Identity("u"), Identity("", ("g",))]


def test_a_row_ends_with_the_right_to_describe_where_the_operation_does_not_imply_it():
    describes = acl("Group:g", "t", "Describe")
    asked = [(READ._replace(operation="AlterConfigs"),), (READ._replace(operation="Describe"),)]
    held = policy([acl("Group:g", "t", "AlterConfigs"), describes])
    assert [row.end for row in Survey(held, asked, Scope("topic", "literal", "t"), {describes: 5}).rows()] == [5]


@settings(max_examples=40)
@given(reference.policies)
def test_who_can_predicts_every_decision(entries):
    policy = Policy((entry, "") for entry in entries)
    for request in reference.EVERY_REQUEST[::17]:
        audience = who_can(policy, request)
        me = {"User:*", f"User:{request.who.user}", *(f"Group:{group}" for group in request.who.groups)}
        granted, denied = (any(match.path[0] in me for match in it) for it in (audience.allowed, audience.denies))
        assert (granted and not denied) == reference.allowed(entries, request)
