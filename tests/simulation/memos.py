"""The operator's decision, with a check that its memo changes nothing."""

import itertools

from gbac.sync.decide import decide
from gbac.sync.parts import Memo

_EVERY = 10


def checked_decide():
    """A `decide` that makes every tenth decision again with an empty memo."""
    numbers = itertools.count()

    def checked(facts, memo):
        decision = decide(facts, memo)
        if next(numbers) % _EVERY == 0:
            assert _from_the_memo(decision) == _from_the_memo(decide(facts, Memo())), "the memo changed a decision"
        return decision

    return checked


def _from_the_memo(decision):
    """The rest of a decision follows from these."""
    return decision.gaps, dict(decision.report.statuses)
