"""An ACL in the upper-case words of Redpanda's HTTP APIs, and back."""

import re
from collections.abc import Mapping
from typing import Any, get_args

from gbac.brokers.base import parsed_host
from gbac.policy.entries import Acl, Operation, PatternType, Permission, ResourceType

_WORDS = {
    re.sub(r"(?<=[a-z])(?=[A-Z])", "_", word).upper(): word
    for literal in (Operation, PatternType, Permission, ResourceType)
    for word in get_args(literal)
}
_SHOUTED = {word: shouted for shouted, word in _WORDS.items()}


class Spelling:
    def __init__(self, *fields: tuple[str, str | None]) -> None:
        """For each field of an Acl: its key, and the prefix of its enum, or None for free text."""
        self._fields = fields

    def encode(self, acl: Acl) -> dict[str, str]:
        """An ACL's fields. All seven are always given: in a delete, one that is left out matches everything."""
        pairs = zip(self._fields, acl, strict=True)
        return {key: value if prefix is None else prefix + _SHOUTED[value] for (key, prefix), value in pairs}

    def query(self, **fields: str | None) -> dict[str, str]:
        """A filter for a read, from some fields of an Acl. One that is None or empty matches everything."""
        return {
            key: value if prefix is None else prefix + _SHOUTED.get(value, value.upper())
            for name, (key, prefix) in zip(Acl._fields, self._fields, strict=True)
            if (value := fields.get(name))
        }

    def decode(self, row: Mapping[str, Any]) -> Acl | None:
        """The ACL in a row, or None for a kind of entry that bears on no decision of ours."""
        values = [
            row[key] if prefix is None else _WORDS.get(row[key].removeprefix(prefix)) for key, prefix in self._fields
        ]
        return None if None in values else Acl._make([*values[:-1], parsed_host(str(values[-1]))])
