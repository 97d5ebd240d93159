"""From a decision to the groups of its connection. No event links the two, so they are matched by address and time."""

import bisect
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

Groups = tuple[str, ...]
Certainty = Literal["known", "guess", "unknown"]
_Login = tuple[int, int, Groups]  # with its time and port


class Caller(NamedTuple):
    """With the client's port, this is a connection."""

    user: str
    service: str
    node: str
    address: str


class _Timeline:
    """The groups of some logins over time. It keeps only the logins that changed them."""

    __slots__ = "_groups", "_times"

    def __init__(self, logins: Iterable[_Login]) -> None:
        self._times: list[int] = []
        self._groups: list[Groups] = []
        for time, _, groups in sorted(logins):
            if not self._groups or self._groups[-1] != groups:
                self._times.append(time)
                self._groups.append(groups)

    @property
    def ever_changes(self) -> bool:
        return len(self._groups) > 1

    def at(self, time: int) -> Groups | None:
        """Those of the latest login by then, or None if there was none."""
        earlier = bisect.bisect_right(self._times, time)
        return self._groups[earlier - 1] if earlier else None


@dataclass(frozen=True)
class Timelines:
    by_port: dict[tuple[Caller, int], _Timeline] = field(default_factory=dict)
    by_address: dict[Caller, _Timeline] = field(default_factory=dict)
    by_user: dict[str, _Timeline] = field(default_factory=dict)

    def groups(self, caller: Caller, port: int, time: int) -> tuple[Groups, Certainty]:
        """Those of the latest login by then. The broker merges logins from one address, keeping only the first port."""
        for timeline in (self.by_port.get((caller, port)), self.by_address.get(caller)):
            if timeline and (groups := timeline.at(time)) is not None:
                return groups, "known"
        timeline = self.by_user.get(caller.user)
        if timeline and (groups := timeline.at(time)) is not None:
            return groups, "guess"  # two tokens of one user can have different groups
        return (), "unknown"


class Logins:
    """Takes successful logins in any order. Call `index` once it has them all."""

    def __init__(self) -> None:
        # HTTP logs in for each request, so a login is kept as three numbers: its time, port and groups.
        self._logins: defaultdict[Caller, array[int]] = defaultdict(lambda: array("q"))
        self._group_numbers: dict[Groups, int] = {}

    def add(self, caller: Caller, port: int, time: int, groups: Groups) -> None:
        number = self._group_numbers.setdefault(groups, len(self._group_numbers))
        self._logins[caller].extend((time, port, number))

    def index(self) -> Timelines:
        groups_by_number = list(self._group_numbers)

        def logins_of(caller: Caller) -> Iterator[_Login]:
            numbers = self._logins[caller]
            groups = (groups_by_number[number] for number in numbers[2::3])
            return zip(numbers[::3], numbers[1::3], groups, strict=True)

        found, callers_by_user = Timelines(), defaultdict(list)
        for caller in self._logins:
            callers_by_user[caller.user].append(caller)
            found.by_address[caller] = _Timeline(logins_of(caller))
            if found.by_address[caller].ever_changes:  # otherwise the port makes no difference
                logins_by_port = defaultdict(list)
                for time, port, groups in logins_of(caller):
                    logins_by_port[port].append((time, port, groups))
                for port, logins in logins_by_port.items():
                    found.by_port[caller, port] = _Timeline(logins)
        for user, callers in callers_by_user.items():
            found.by_user[user] = _Timeline(login for caller in callers for login in logins_of(caller))
        return found
