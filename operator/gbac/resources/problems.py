"""The reason that a status gives when something is not as declared."""

from typing import NamedTuple


class Problem(NamedTuple):
    """Why something is not as declared. Unless it is `waiting` for something else, a person must act."""

    reason: str
    message: str
    waiting: bool = False
