"""The text that `rpk security acl list` and `kafka-acls.sh --list` print. Neither quotes a name."""

import itertools
import re
from collections.abc import Iterator
from typing import Literal, NamedTuple

from gbac.text import InputError
from gbac.yaml_reader import NO_BREAK

# As rpk's JSON calls them, in the order of its table.
FIELDS = "principal", "host", "resource_type", "resource_name", "resource_pattern_type", "operation", "permission"
_TITLES = [field.upper().replace("_", "-") for field in FIELDS]
RPK_HEADER = re.compile(
    r"^[ \t]*" + r"[ \t]+".join(f"({title})" for title in _TITLES) + r"(?:[ \t]+ERROR)?[ \t]*$", re.M
)
KAFKA_HEADER = re.compile(r"^[ \t]*(?:Current ACLs for resource `ResourcePattern\(|ACLs for principal `)", re.M)
_TYPE = r"(?:TOPIC|GROUP|CLUSTER|TRANSACTIONAL_ID|SUBJECT|REGISTRY|DELEGATION_TOKEN|USER)"
_HOST_AND_TYPE = re.compile(rf"(?<=\s)(?=(\*|[0-9A-Fa-f.:/]+)\s+({_TYPE})(\s|$))")
# Each name is matched greedily, so the fixed fields are read from the right.
_KAFKA_RESOURCE = re.compile(
    r"Current ACLs for resource `ResourcePattern\(resourceType=(\w+), name=(.*), patternType=(\w+)\)`:"
)
_KAFKA_ACL = re.compile(r"\(principal=(.*), host=(\S*), operation=(\w+), permissionType=(\w+)\)")
_KAFKA_FILTER = re.compile(r"ACLs for principal `(.*)`")
_USE_JSON = "list again with --format json"


class Row(NamedTuple):
    line: int
    section: Literal["matches", "filters"]
    fields: dict[str, str]


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers."""
    numbered = enumerate((match[0] for match in re.finditer("^.*", text, re.M)), 1)
    return ((number, line) for number, line in numbered if line.strip(" \t`"))


def kafka_rows(text: str, file: str, doubts: list[str]) -> Iterator[Row]:
    """The ACLs that kafka-acls.sh prints: a line for each resource, and under it one for each ACL."""
    resource: dict[str, str] = {}
    without_acls = 0  # the line of a resource that no ACL has followed yet
    for number, indented in _lines(text):
        line = indented.strip()
        if resource and (acl := _KAFKA_ACL.fullmatch(line)):
            without_acls = 0
            fields = zip(("principal", "host", "operation", "permission"), acl.groups(), strict=True)
            yield Row(number, "matches", dict(fields, **resource))
        elif header := _KAFKA_RESOURCE.fullmatch(line):
            if without_acls:
                break
            resource, without_acls = dict(zip(FIELDS[2:5], header.groups(), strict=True)), number
        elif only := _KAFKA_FILTER.fullmatch(line):
            yield Row(number, "filters", {"principal": only[1]})
        elif resource or "principal=" in line:
            remedy = "save only what kafka-acls.sh --list prints, or read the broker with --connection-file"
            remedy = NO_BREAK if "\xa0" in line else remedy
            raise InputError(f"{file}:{number}: this line is neither a resource nor a whole ACL; {remedy}")
        else:
            _note_preamble(file, doubts)
    if without_acls:
        raise InputError(f"{file}:{without_acls}: this resource has no ACL below it, so lines are missing; list again")


def rpk_rows(text: str, file: str, doubts: list[str]) -> Iterator[Row]:
    """The rows of rpk's table, by the header's columns, or by their words where the columns were lost.

    rpk makes each column as wide as its longest cell. So room that no cell fills shows that something is missing.
    """
    section: Literal["matches", "filters"] = "matches"
    starts: list[int] = []  # of each column
    unused: dict[int, int] = {}  # by a column of names, how much of its width no row has filled
    for number, line in _lines(text):
        if header := RPK_HEADER.match(line):
            starts = [header.start(column + 1) for column in range(len(FIELDS))]
            unused = {at: starts[at + 1] - starts[at] - 2 - len(_TITLES[at]) for at in (0, 3)}
        elif line.strip() in ("FILTERS", "MATCHES"):
            section = "filters" if "FILTERS" in line else "matches"
        elif not line.strip("= \t"):
            continue
        elif not starts and not _HOST_AND_TYPE.search(line):
            _note_preamble(file, doubts)
        else:
            cells = _by_columns(line, starts)
            if not cells or (section == "matches" and not (re.fullmatch(_TYPE, cells[2]) and " " not in cells[1])):
                cells, unused = _from_the_right(line, f"{file}:{number}"), {}
            unused = {at: min(room, starts[at + 1] - starts[at] - 2 - len(cells[at])) for at, room in unused.items()}
            permission, _, message = cells.pop().partition(" ")
            fields = dict(zip(FIELDS, [*cells, permission], strict=True), message=message.strip())
            yield Row(number, "filters" if fields["message"] else section, fields)
    if section == "filters":
        raise InputError(f"{file}: ends after its filters, so the ACLs are missing; list again")
    if any(room > 0 for room in unused.values()):
        why = "so rows were removed, or a name ends in spaces that a table cannot show"
        doubts.append(f"a column of {file} is wider than all of its names, {why}; {_USE_JSON}")


def _note_preamble(file: str, doubts: list[str]) -> None:
    # The lines are not quoted, as a command may hold a password.
    if not doubts:
        doubts.append(f"{file} has other text above the ACLs, which was skipped; check that it is no error or filter")


def _by_columns(line: str, starts: list[int]) -> list[str] | None:
    """The cells of a row that still stands under its header, where no name can be taken for another field."""
    if not starts or line[: starts[0]].strip() or any(line[start - 2 : start] != "  " for start in starts[1:]):
        return None
    cells = [line[start:end].rstrip(" ") for start, end in itertools.pairwise([*starts, len(line)])]
    return None if any(cell[:1] == " " for at, cell in enumerate(cells) if at != 3) else cells


def _from_the_right(line: str, place: str) -> list[str]:
    """The cells of a row without columns. Names may have spaces, so it looks for the fields that have none."""
    rest, *last = line.strip().rsplit(maxsplit=3)
    splits = list(itertools.islice(_HOST_AND_TYPE.finditer(rest), 2))
    if len(splits) > 1:
        raise InputError(
            f"{place}: this row is ambiguous, as its columns are lost and a name looks like other fields; {_USE_JSON}"
        )
    if not splits or len(last) < 3:
        raise InputError(f"{place}: this is not a whole row of rpk's table; remove the line, or {_USE_JSON}")
    (split,) = splits
    return [rest[: split.start()].rstrip(), split[1], split[2], rest[split.end(2) :].strip(), *last]
