"""A program that unpacks a public tuple goes on working when the tuple gains a field."""

import copy

import pytest

from gbac.identity.keys import Issuer
from gbac.policy.analysis import Gain
from gbac.resources.checks import Claim, Counterexample
from gbac.resources.declarations import Compiled
from gbac.resources.tenants import Limits

RELEASED = {Gain: 4, Issuer: 2, Counterexample: 2, Claim: 8, Compiled: 4, Limits: 2}


@pytest.mark.parametrize(("kind", "count"), RELEASED.items())
def test_it_unpacks_to_the_fields_that_it_was_released_with_and_keeps_the_others(kind, count):
    whole = kind(*range(len(kind._fields)))
    assert [*whole] == [*range(count)]
    changed = copy.deepcopy(whole._replace(**{kind._fields[0]: "new"}))
    assert changed == ("new", *range(1, len(kind._fields)))
