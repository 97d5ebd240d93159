"""What a log shows: each distinct request, how often and when it was made, and what the log itself covers."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from gbac.audit import calls
from gbac.audit.logins import Certainty
from gbac.policy.entries import Acl
from gbac.policy.evaluator import Request


@dataclass(slots=True)
class Span:
    """How many events, and when, in milliseconds since 1970."""

    count: int = 0
    first: int = 2**63
    last: int = 0

    def add(self, count: int, first: int, last: int) -> None:
        self.count += count
        if first < self.first:
            self.first = first
        if last > self.last:
            self.last = last

    @classmethod
    def total(cls, spans: Iterable["Span"]) -> "Span":
        total = cls()
        for span in spans:
            total.add(span.count, span.first, span.last)
        return total


Basis = Literal["acls", "superuser", "unenforced"]


class Outcome(NamedTuple):
    """What the broker says of its decision."""

    call: str
    allowed: bool
    basis: Basis
    acl: Acl | None  # the first that matched
    groups: tuple[str, ...]  # those that the event itself names: mostly that ACL's, or none
    merged: bool  # the event stands for several, which may have been about other names
    topics: tuple[str, ...] = ()  # those that the call was about, where the check itself is on the cluster

    @property
    def merged_prefix(self) -> str | None:
        """What the other names of a merged event would begin with, or None if it is not merged."""
        if not self.merged:
            return None
        return self.acl.name if self.acl and self.acl.pattern == "prefixed" else ""


class Logged(NamedTuple):
    """One check that the broker made, with its result."""

    request: Request  # where the groups are unknown, it has only those of the outcome
    certainty: Certainty  # of the groups
    outcome: Outcome

    @property
    def in_call(self) -> calls.CallCheck:
        return calls.check_in(self.outcome.call, self.request.resource_type, self.request.operation)

    @property
    def purpose(self) -> calls.Purpose:
        return self.in_call.check.purpose

    @property
    def is_failed_first_try(self) -> bool:
        """Whether the broker refused this and went on to another check, whose event has the call's result."""
        return not self.outcome.allowed and self.in_call.is_first_try


@dataclass(frozen=True, order=True)
class OtherRefusal:
    """A refusal that names no resource, such as a failed login or a call of the Admin API."""

    user: str
    service: str
    call: str
    reason: str  # in the broker's words, if it gave any
    host: str


class Skipped(NamedTuple):
    """Records that could not be read, for one reason."""

    places: list[str]  # of the first few
    number: int


@dataclass
class Log:
    requests: dict[Logged, Span] = field(default_factory=dict)
    other_refusals: dict[OtherRefusal, Span] = field(default_factory=dict)
    events: dict[str, Span] = field(default_factory=dict)  # by event type
    skipped: dict[str, Skipped] = field(default_factory=dict)  # by reason
    named: set[Acl] = field(default_factory=set)  # by the broker, in decisions on calls that we do not know
    outside: int = 0  # events before or after the period that was asked for
    other_units: set[str] = field(default_factory=set)  # in which times were given, beside milliseconds
