import random

import pytest

from tests import fuzz


@pytest.mark.filterwarnings("ignore:Possible (nested set|set difference)")
@pytest.mark.parametrize("name", fuzz.PARSERS)
def test_damaged_input_is_read_or_refused(tmp_path, name):
    rng, (_, good) = random.Random(0), fuzz.PARSERS[name]
    assert {fuzz.accepts(name, fuzz.damaged(rng.choice(good), rng), tmp_path / "f") for _ in range(100)} == {
        True,
        False,
    }


# What longer runs have found, and its like.
FOUND = {
    "a huge repetition": ("mapping", "$.sub/a{9999999999}/b/", False),
    "deep groups": ("mapping", f"$.sub/{'(' * 500}{')' * 500}/b/", False),
    "a huge index": ("JSONPath", "$.." + "9" * 5000, False),
    "a huge key": ("claim path", "$." + "9" * 5000, True),
}


@pytest.mark.parametrize(("name", "text", "accepted"), FOUND.values(), ids=FOUND)
def test_input_that_once_crashed_a_parser_is_read_or_refused(tmp_path, name, text, accepted):
    assert fuzz.accepts(name, text.encode(), tmp_path / "f") == accepted
