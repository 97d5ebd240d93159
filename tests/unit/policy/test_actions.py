"""What the broker checks for a client's action."""

import pytest

from gbac.policy.actions import ACTIONS, needs
from tests.unit.policy.samples import READ


@pytest.mark.parametrize(
    ("action", "more", "asked"),
    [
        ("delete-topic", ("app", "x", ["in"]), ["Delete topic t", "Describe topic t"]),
        ("create-topic", (None, None, []), ["Create cluster kafka-cluster", "Create topic t"]),
        ("consume", ("app", None, []), ["Read topic t", "Describe topic t", "Read group app", "Describe group app"]),
        (
            "produce",
            (None, "x", ["t"]),
            [
                "Write topic t",
                "Describe topic t",
                "Write transactionalId x",
                "Describe transactionalId x",
                "Read topic t",
            ],
        ),
    ],
)
def test_an_action_needs_each_request_that_the_broker_checks(action, more, asked):
    found = needs(ACTIONS[action], READ._replace(operation=ACTIONS[action].operation), *more)
    assert [" ".join(request[1:4]) for need in found for request in need] == asked


def test_a_transaction_is_written_to_even_by_a_consumer():
    assert needs(ACTIONS["consume"], READ, None, "x", [])[2][0][1:4] == ("Write", "transactionalId", "x")
