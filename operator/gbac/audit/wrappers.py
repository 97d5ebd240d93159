"""Finds the events in one record.

The broker writes bare events. rpk, kcat, Console and log shippers each put one in a field of their own, as an object,
as text or in base64, and some rewrite its time. So no field's name is trusted: an event is whatever has a `class_uid`.
"""

import base64
import json
import re
from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal
from typing import Any

from pydantic import TypeAdapter, ValidationError

from gbac.audit.events import EARLIEST, LATEST, Event
from gbac.text import InputError

# An event, or why one could not be read. A reason never quotes the record, which can have a request's headers.
Found = Event | InputError

_MARK = "class_uid"
_CSV_MARK = f'""{_MARK}""'  # CSV doubles each quote
_HEADER = re.compile(r'[^{"]*[^{"\[\s]\s*(?=\{)')  # what syslog, kubectl or Kafka's consumer puts before a line's JSON
_BASE64_OBJECT = "eyJ"  # how {" begins in base64
_DECODER = json.JSONDecoder()
_SEPARATORS = re.compile(r"[\s,\ufeff]*")
_NUMBER = re.compile(r"[0-9]{1,20}(\.[0-9]*)?(e\+?[0-9]{1,2})?")
_MILLISECONDS_IN = {
    "milliseconds": Decimal(1),
    "seconds": Decimal(1000),
    "microseconds": Decimal("0.001"),
    "nanoseconds": Decimal("0.000001"),
}
_NO_EVENT = "not an audit event, as it has no class_uid"
_NOT_JSON = "its event is not valid JSON, or is cut short"


class EventFinder:
    def __init__(self) -> None:
        self._validate = TypeAdapter[Event](Event).validator.validate_json
        self.other_units: set[str] = set()  # in which times were given, beside milliseconds

    def in_record(self, record: str | bytes) -> list[Found]:
        found: list[Found] = []
        try:
            text = _as_utf8(record)
            if event := self._bare(text):
                return [event]
            if _CSV_MARK in text:
                return [InputError("a row of CSV; export the events as JSON")]
            if _MARK in text and (header := _HEADER.match(text)):
                text = text[header.end() :]
            for value in _values(text):
                items = value if isinstance(value, list) else [value]
                for item in items:
                    found += self._in_value(item) or [InputError(_NO_EVENT)]
        except UnicodeError:
            found.append(InputError("not valid UTF-8"))
        except (ValueError, RecursionError):
            found.append(InputError("not valid JSON, or cut short"))
        return found

    def _bare(self, text: str) -> Event | None:
        """The event, if the text is one just as the broker wrote it. That is the usual case, and the fastest."""
        if f'"{_MARK}"' not in text:  # within a wrapper's string the quotes are escaped
            return None
        try:
            event: Event = self._validate(text)
        except ValidationError:
            return None
        return event

    def _in_value(self, value: object) -> list[Found]:
        if isinstance(value, str):
            return self._in_string(value)
        if isinstance(value, dict):
            return self._in_object(value)
        if isinstance(value, list):
            return [found for item in value for found in self._in_value(item)]
        return []

    def _in_string(self, text: str) -> list[Found]:
        if text.startswith(_BASE64_OBJECT):
            try:
                text = base64.b64decode(text, validate=True).decode()
            except ValueError:
                return []
        if _MARK not in text or "{" not in text:
            return []
        if event := self._bare(text):
            return [event]
        try:
            values = list(_values(text[text.index("{") :]))  # a shipper may put a header first
        except ValueError:
            return [InputError(_NOT_JSON)]
        return self._in_value(values)

    def _in_object(self, fields: dict[str, Any]) -> list[Found]:
        """The object itself, or else the first field that holds a sound event. Shippers often keep two copies."""
        faults: list[Found] = []
        if _MARK in fields:
            itself = self._as_event(fields)
            if not isinstance(itself, InputError):
                return [itself]
            faults = [itself]
        elif "value_size" in fields:
            faults = [InputError("rpk printed no event; leave out --meta-only")]
        for value in fields.values():
            found = self._in_value(value)
            for one in found:
                if not isinstance(one, InputError):
                    return found
            faults = faults or found
        return faults

    def _as_event(self, fields: dict[str, Any]) -> Found:
        try:
            mended: dict[str, int] = {
                key: self._milliseconds(key, fields[key]) for key in ("time", "end_time") if key in fields
            }
            if re.fullmatch("[0-9]{4}", str(fields[_MARK])):  # pydantic takes any other number as text by itself
                mended[_MARK] = int(fields[_MARK])
            event: Event = self._validate(json.dumps(fields | mended))
        except ValidationError as error:
            return InputError(_reason(error))
        except InputError as error:
            return error
        return event

    def _milliseconds(self, key: str, time: object) -> int:
        """A time in milliseconds since 1970. A number's size tells its unit, as the units are a thousandfold apart."""
        if _NUMBER.fullmatch(text := str(time)):
            for unit, factor in _MILLISECONDS_IN.items():
                if EARLIEST <= (milliseconds := int(Decimal(text) * factor)) < LATEST:
                    if unit != "milliseconds":
                        self.other_units.add(unit)
                    return milliseconds
            raise InputError(f"{key}: not a plausible time since 1970, in any unit from seconds to nanoseconds")
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            moment = None
        if not (moment and moment.tzinfo):
            raise InputError(f"{key}: neither a time since 1970 nor a date with its time zone")
        return round(1000 * moment.timestamp())


def _as_utf8(record: str | bytes) -> str:
    """The record as text. It raises UnicodeError for bytes that are not UTF-8, for which pydantic names no cause."""
    if isinstance(record, bytes):
        return record.decode()
    if not record.isascii():
        record.encode()  # the file's reader turned such bytes into surrogates
    return record


def _values(text: str) -> Iterator[object]:
    """Each of the JSON values that stand in a row in the text. There must be at least one."""
    position = 0
    while True:
        value, position = _DECODER.raw_decode(text, position)
        yield value
        if separators := _SEPARATORS.match(text, position):
            position = separators.end()
        if position == len(text):
            return


def _reason(error: ValidationError) -> str:
    fault = error.errors()[0]
    if fault["type"] == "union_tag_invalid":
        return "its class_uid is none of 3002, 6002 and 6003"
    if fault["type"] in ("json_invalid", "string_unicode"):
        return _NOT_JSON
    field = ".".join(map(str, fault["loc"][1:]))  # the first part is the class_uid
    return f"{field}: {fault['msg'][0].lower()}{fault['msg'][1:]}"
