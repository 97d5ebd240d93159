"""The flags of `gbac run`."""

import pytest


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--tls-cert=examples/harmful-change.yaml", "give both --tls-cert and --tls-key"),
        ("--default-connection={", "--default-connection:1: not valid JSON"),
        ('--default-connection={"kafka": {"brokers": ["x"]}}', "values): spec.kafka.brokers[0]: write one host:port"),
    ],
)
def test_a_wrong_flag_stops_the_operator_before_it_connects(gbac, flag, words):
    done = gbac("run", flag)
    assert done.status == 2 and words in done.err
