"""How changes, entries and requests read."""

import pytest

from gbac.policy.entries import BrokerRole, Member, tally
from gbac.policy.evaluator import Identity
from tests.manifests import acl
from tests.unit.policy.samples import HOST, OTHER_HOST, READ, denying
from tests.unit.policy.test_analysis import lines


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ([], [acl("User:*", "*")], ["everyone gains Read, Describe on every topic"]),
        (
            [acl("User:u", "t", "Describe", host=host) for host in (HOST, OTHER_HOST)],
            [],
            [f'User:u loses Describe on topic "t", from {HOST} and {OTHER_HOST}'],
        ),
        (
            [],
            [acl("User:u", "t", "Create"), *(denying("User:u", "t", "All", host=host) for host in (HOST, OTHER_HOST))],
            [f'User:u gains Create on topic "t", but not from {HOST} or {OTHER_HOST}'],
        ),
        (
            [],
            [acl("User:u", "t-", "Create"), *(denying("User:u", f"t-{number}", "All") for number in range(4))],
            ['User:u gains Create on topic prefix "t-", except topic "t-0", topic "t-1", topic "t-2" and topic "t-3"'],
        ),
        (
            [
                *(allows := [acl(f"Group:{number}", "t", "Create") for number in range(5)]),
                denying("User:u", "t", "All"),
            ],
            allows,
            ['User:u (if also Group:0, Group:1, Group:2 or 2 more) gains Create on topic "t"'],
        ),
    ],
)
def test_a_change_names_who_gains_what_with_its_exceptions(old, new, told):
    assert lines(set(old), set(new)) == told


def test_entries_are_counted_by_kind():
    entries = [acl("Group:g", "t"), acl("Group:g", "u"), BrokerRole("r"), Member("r", "Group:g")]
    assert [tally(entries), tally(entries[2:3]), tally([])] == [
        "2 ACLs and 1 role and 1 role member",
        "1 role",
        "nothing",
    ]


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (acl("User:u", "kafka-cluster", "Alter", type="cluster"), "allow User:u Alter on the cluster"),
        (acl("User:u", "t-", host=HOST), f'allow User:u Read on topic prefix "t-" from {HOST}'),
        (Identity(), "a user in no group"),
        (Identity("u", ("a", "b")), 'user "u" in "a", "b"'),
        (READ, 'Read on topic "t" for a user in "eng"'),
        (BrokerRole("RedpandaRole:r"), "role RedpandaRole:r"),
    ],
)
def test_entries_and_requests_read_as_plain_words(value, text):
    assert str(value) == text
