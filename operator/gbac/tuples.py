"""Giving a public named tuple another field, without breaking a program that unpacks it."""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T", bound=type)


def unpacks_to(count: int) -> Callable[[T], T]:
    """The fields after the first `count` are read by name alone, as those that `os.stat_result` has gained are."""

    def decorate(cls: Any) -> Any:
        every = tuple.__iter__
        cls.__iter__ = lambda self: itertools.islice(every(self), count)
        cls.__getnewargs__ = lambda self: tuple(every(self))
        cls._asdict = lambda self: dict(zip(cls._fields, every(self), strict=True))
        cls._replace = cls.__replace__ = lambda self, **changes: cls(**self._asdict() | changes)
        return cls

    return decorate
