"""From records to a Log.

Events come in any order, so a decision's groups are known only once all logins are in. The reader therefore makes two
passes. The first numbers each distinct caller and decision, and writes each event to a temporary file as a row of six
numbers. The second gives each row its groups, and adds up equal rows. Memory grows with distinct requests and with
logins, and not with events.
"""

import struct
import tempfile
from collections import defaultdict
from collections.abc import Iterable
from typing import IO, Any

from gbac.audit import events
from gbac.audit.decisions import LoggedDecision, deciding_acl, decision_in, fingerprint
from gbac.audit.events import DecisionEvent, Event, LoginEvent
from gbac.audit.log import Log, Logged, OtherRefusal, Skipped, Span
from gbac.audit.logins import Caller, Certainty, Groups, Logins
from gbac.audit.records import Record
from gbac.audit.wrappers import EventFinder
from gbac.policy.evaluator import Identity, Request
from gbac.text import InputError

_ROW = struct.Struct("IIIqqq")  # caller, port, decision, first, last, count
_BLOCK = _ROW.size * 2**15
_MOST_PLACES = 5
_MOST_REASONS = 20
_MOST_CHARACTERS = 200  # of a refused call's path or reason
_NOTHING: Any = {}

_CallerFields = tuple[str, str, str, str]  # a plain tuple is faster to make than a Caller


def read(records: Iterable[Record], since: float = 0, until: float = float("inf")) -> Log:
    """The times are in milliseconds since 1970. A login before `since` still gives its groups to later requests."""
    try:
        with tempfile.SpooledTemporaryFile(_BLOCK) as rows_file:
            reader = _Reader(rows_file, since, until)
            reader.take(records)
            return reader.finish()
    except OSError as error:
        raise InputError(f"a temporary file failed ({error.strerror}); set TMPDIR to a folder with room") from None


class _Reader:
    def __init__(self, rows_file: IO[bytes], since: float, until: float) -> None:
        self._log, self._logins = Log(), Logins()
        self._since, self._until = since, until
        self._rows_file, self._unwritten_rows = rows_file, bytearray()
        self._event_types: defaultdict[str, Span] = defaultdict(Span)
        self._caller_numbers: dict[_CallerFields, int] = {}
        self._decision_numbers: dict[tuple[object, ...], int] = {}  # by fingerprint
        self._decisions: list[LoggedDecision] = []

    def take(self, records: Iterable[Record]) -> None:
        """The first pass."""
        finder = EventFinder()
        for source, number, text in records:
            if isinstance(text, InputError):
                self._skip(f"{source}:{number}", str(text))
                continue
            for found in finder.in_record(text):
                try:
                    if isinstance(found, InputError):
                        raise found
                    self._add(found)
                except InputError as error:
                    self._skip(f"{source}:{number}", str(error))
        self._log.other_units = finder.other_units

    def _add(self, event: Event) -> None:
        first, count = event["time"], event.get("count", 1)
        last = max(first, event.get("end_time", 0))
        if event["class_uid"] == events.LOGIN and event["status_id"] == 1:
            caller, port = _connection(event, event["user"]["name"], event["service"]["name"])
            self._logins.add(Caller(*caller), port, first, events.groups_of(event["user"]))
        if last < self._since or first > self._until:
            self._log.outside += count
        elif event["class_uid"] == events.DECISION:
            self._add_decision(event, count, first, last)
        elif event["class_uid"] == events.LOGIN:
            self._event_types["authenticate"].add(count, first, last)
            if event["status_id"] != 1:
                self._log.other_refusals.setdefault(_refused_login(event), Span()).add(count, first, last)
        else:
            self._event_types["lifecycle"].add(count, first, last)

    def _add_decision(self, event: DecisionEvent, count: int, first: int, last: int) -> None:
        number = self._number_of(event)
        decision = self._decisions[number]
        if not (decision.checked or decision.outcome.allowed):
            self._log.other_refusals.setdefault(_refused_call(event), Span()).add(count, first, last)
        caller, port = _connection(event, event["actor"]["user"]["name"], event["api"]["service"]["name"])
        caller_number = self._caller_numbers.setdefault(caller, len(self._caller_numbers))
        self._unwritten_rows += _ROW.pack(caller_number, port, number, first, last, count)
        if len(self._unwritten_rows) >= _BLOCK:
            self._write_rows()

    def _number_of(self, event: DecisionEvent) -> int:
        """The place of the event's decision in `_decisions`, to which it is added if it is new."""
        fields = fingerprint(event)
        number = self._decision_numbers.get(fields)
        if number is None:
            try:
                self._decisions.append(decision_in(event))
            except InputError:
                if acl := deciding_acl(event):
                    self._log.named.add(acl)
                raise
            number = self._decision_numbers[fields] = len(self._decisions) - 1
        return number

    def _skip(self, place: str, reason: str) -> None:
        if reason not in self._log.skipped and len(self._log.skipped) >= _MOST_REASONS:
            reason = "other faults"
        places, number = self._log.skipped.get(reason, ([], 0))
        self._log.skipped[reason] = Skipped([*places, place][:_MOST_PLACES], number + 1)

    def _write_rows(self) -> None:
        self._rows_file.write(self._unwritten_rows)
        self._unwritten_rows.clear()

    def finish(self) -> Log:
        """The second pass."""
        callers = [Caller(*fields) for fields in self._caller_numbers]
        hosts = {address: events.host_of(address) for address in {caller.address for caller in callers}}
        spans = self._spans_with_groups(callers)
        requests: defaultdict[Logged, Span] = defaultdict(Span)
        while spans:  # emptied as it goes, so that both are never whole in memory
            (caller_number, number, of_login), span = spans.popitem()
            caller, decision = callers[caller_number], self._decisions[number]
            groups, certainty = _groups_in(decision, *of_login)
            self._event_types[decision.event_type].add(span.count, span.first, span.last)
            for access in decision.checked:
                request = Request(Identity(caller.user, groups), *access, hosts[caller.address])
                requests[Logged(request, certainty, decision.outcome)].add(span.count, span.first, span.last)
        self._log.requests = dict(requests)
        self._log.events = dict(sorted(self._event_types.items()))
        return self._log

    def _spans_with_groups(self, callers: list[Caller]) -> dict[tuple[int, int, tuple[Groups, Certainty]], Span]:
        """The rows, added up by caller, decision and the groups of the latest login."""
        self._write_rows()
        self._rows_file.seek(0)
        groups_at = self._logins.index().groups
        spans: defaultdict[tuple[int, int, tuple[Groups, Certainty]], Span] = defaultdict(Span)
        while block := self._rows_file.read(_BLOCK):
            for caller, port, number, first, last, count in _ROW.iter_unpack(block):
                spans[caller, number, groups_at(callers[caller], port, first)].add(count, first, last)
        return spans


def _connection(event: LoginEvent | DecisionEvent, user: str, service: str) -> tuple[_CallerFields, int]:
    client, node = event.get("src_endpoint", _NOTHING), event.get("metadata", _NOTHING).get("product", _NOTHING)
    return (user, service, node.get("uid", ""), client.get("ip", "")), client.get("port", 0)


def _groups_in(decision: LoggedDecision, of_login: Groups, certainty: Certainty) -> tuple[Groups, Certainty]:
    """The user's groups at a decision. A login that lacks the deciding group was another connection's."""
    named = decision.outcome.groups
    if decision.has_all_groups:
        return named, "known"
    if certainty == "unknown" or not set(named).issubset(of_login):
        return named, "unknown"
    return of_login, certainty


def _refused_login(event: LoginEvent) -> OtherRefusal:
    reason = (event.get("status_detail") or "")[:_MOST_CHARACTERS]
    return OtherRefusal(event["user"]["name"], event["service"]["name"], "login", reason, _host(event))


def _refused_call(event: DecisionEvent) -> OtherRefusal:
    url = (event.get("http_request") or {}).get("url", {})
    path = url.get("path", "").partition("?")[0][:_MOST_CHARACTERS]  # a query can hold a secret
    call = f"{event['api']['operation']} {path}".rstrip()
    reason = event["actor"]["authorizations"][0].get("policy", {}).get("desc", "")[:_MOST_CHARACTERS]
    return OtherRefusal(event["actor"]["user"]["name"], event["api"]["service"]["name"], call, reason, _host(event))


def _host(event: LoginEvent | DecisionEvent) -> str:
    return events.host_of(event.get("src_endpoint", _NOTHING).get("ip", ""))
