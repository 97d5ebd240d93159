"""Noticing the grants that appear on the broker, and that no object declares."""

from collections.abc import Mapping
from typing import Any

from gbac.policy.entries import Entry, tally
from gbac.sync.facts import Facts
from gbac.sync.gaps import Gaps
from gbac.sync.trouble import trouble

_MOST_EVENTS = 10  # for what appears together. One more counts the rest


class UnmanagedGrants:
    def __init__(self) -> None:
        self._known: Mapping[int, list[Entry]] | None = None  # by part, as of the last call
        self._first_status: Mapping[str, Any] | None = None  # the connection's, as the last term left it

    def news(self, facts: Facts, gaps: Gaps) -> list[str]:
        """The messages of the Events to post.

        A new term knows only the status that the last one left. If that still fits, nothing is news; else all is.
        """
        if self._first_status is None:
            self._first_status = facts.connection_status
        if not facts.reading.has_tried_all or facts.ledger_lacks_rows or trouble(facts):
            return []
        known, self._known = self._known, gaps.undeclared
        if known is None and _describes(self._first_status, gaps):
            return []
        appeared: list[Entry] = []
        for number, entries in gaps.undeclared.items():
            before = (known or {}).get(number, [])
            if entries is not before:
                appeared += set(entries).difference(before)
        appeared.sort()
        messages = [f"the broker has a grant that no object declares: {entry}" for entry in appeared[:_MOST_EVENTS]]
        if rest := appeared[_MOST_EVENTS:]:
            messages.append(f"the broker has more grants that no object declares ({tally(rest)}); gbac plan lists them")
        return messages


def _describes(status: Mapping[str, Any], gaps: Gaps) -> bool:
    count, sample = status.get("entries", {}).get("foreign"), status.get("foreignSample", [])
    return (count, sample) == (gaps.unmanaged.count, list(map(str, gaps.unmanaged.sample)))
