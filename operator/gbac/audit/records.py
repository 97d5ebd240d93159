"""Splits a saved log into records: JSON values on one line each, or indented over several."""

import contextlib
import functools
import gzip
import io
import sys
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, cast

from gbac.text import STDIN, InputError, encoding_of, name_of

# A file and a line, or a partition and an offset. Then the JSON, or why it could not be had.
Record = tuple[str, int, str | bytes | InputError]
_MOST_CHARACTERS = 2**24  # of one record; the broker's own limit is far lower
_BETWEEN_RECORDS = " \t\n,\ufeff"


def in_file(path: Path) -> Iterator[Record]:
    file = name_of(path)
    try:
        with contextlib.nullcontext(sys.stdin.buffer) if path == STDIN else path.open("rb") as source:
            stream = io.BufferedReader(cast(io.RawIOBase, source))
            try:
                yield from _split(file, _lines(stream))
            finally:
                stream.detach()
    except OSError as error:
        raise InputError(f"{file}: cannot be read ({error.strerror}); check the path") from None


def _lines(stream: "io.BufferedReader[Any]") -> Iterator[str | InputError]:
    try:
        data = gzip.GzipFile(fileobj=stream) if stream.peek(2).startswith(b"\x1f\x8b") else stream
        encoding = encoding_of(data.peek(4))
        # A byte that is not UTF-8 then spoils its own record only.
        text = io.TextIOWrapper(data, encoding, "surrogateescape" if encoding == "utf-8" else "replace")
        try:
            yield from iter(functools.partial(text.readline, _MOST_CHARACTERS), "")
        finally:
            text.detach()
    except (EOFError, zlib.error, gzip.BadGzipFile):
        yield InputError("the gzip data is cut short or damaged, and nothing after this could be read")


def _split(file: str, lines: Iterable[str | InputError]) -> Iterator[Record]:
    """An indented record goes from a lone `{` to the next line that is indented no further and begins with a brace.

    Going by the indentation, and not by parsing, keeps a damaged record from spoiling the next.
    """
    parts: list[str] = []  # of the indented record that is being collected
    start, size, indent = 0, 0, 0
    for number, line in enumerate(lines, start=1):
        if isinstance(line, InputError):
            yield file, number, line
            continue
        text = line.strip(_BETWEEN_RECORDS)
        if parts:
            ends_record = text[:1] in ("{", "}") and line.index(text[0]) <= indent
            if not ends_record and size < _MOST_CHARACTERS:
                parts.append(line)
                size += len(line)
                continue
            closing = "}" if text.startswith("}") else ""
            yield file, start, "".join(parts) + closing
            parts = []
            text = text.removeprefix(closing).lstrip(_BETWEEN_RECORDS)  # the next record may begin on this line
        if text == "{":
            parts, start, size = [text], number, 0
            indent = len(line) - len(line.lstrip(" \t"))
        elif text not in ("", "[", "]"):
            yield file, number, text
    if parts:
        yield file, start, "".join(parts)
