"""The ACL listings that rpk and kafka-acls.sh print, and the spellings that they share with typed requests."""

import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, ValidationError

from gbac.documents import MOST_LOCATED, line_of, parse_documents, parse_json
from gbac.policy.entries import (
    GROUP,
    ROLE,
    USER,
    Acl,
    BrokerRole,
    Entry,
    Member,
    Operation,
    PatternType,
    Permission,
    ResourceType,
    interned,
)
from gbac.policy.hosts import client_host, listed_host
from gbac.resources import listing_doubts, printed_acls
from gbac.resources.other_tools import FROM_THE_BROKER, READABLE, refuse_other_tool
from gbac.resources.schema import faults
from gbac.text import InputError, counted, name_of, quoted, read_text
from gbac.yaml_reader import NO_BREAK

ROLES_EXAMPLE = '"roles": [{"name": "r", "members": ["Group:g"]}]'
# A listing at both limits takes about 650 MB to load.
MOST_MEBIBYTES, MOST_ACLS = 128, 500_000
_LIST = "`rpk security acl list --print-filters --format json`"
_COLOURS = re.compile(r"\x1b\[[0-9;]*[mK]")  # as a terminal or grep leaves them
_MEMBERS = f"and add each role's members to that as {ROLES_EXAMPLE}"
# What else people give, by a sign near its start: what it is, and what to do.
_OTHER_FORMATS = {
    r'"permissions"\s*:|"principal_type"|^PERMISSIONS\n=|^PRINCIPALS \(\d': (
        "the output of `rpk security role describe`, which is about one role",
        f"save {_LIST}, {_MEMBERS}",
    ),
    r'\A\s*\{\s*"roles"\s*:': ("a list of roles, with no ACLs", f"save {_LIST}, {_MEMBERS}"),
    r'"deletions"\s*:|^DELETIONS\n=': ("the output of `rpk security acl delete`", f"save {_LIST}"),
    r"\bapiVersion\b": ("manifests of kinds that gbac does not read", FROM_THE_BROKER),
    r"permission for operations:": (
        "the output of kafka-acls.sh before Kafka 2.4",
        "use a newer one, or --connection-file",
    ),
    r'"class_uid|_redpanda\.audit_log': ("an audit log", "give it to `gbac audit` with --log"),
    r'\A\s*(Bearer )?eyJ|"(sub|access_token)"\s*:': ("a token", "give it to `gbac token`, or with --token"),
    r'"(resources|aclResources|acls)"\s*:': ("an answer of an HTTP API", f"save {_LIST}, or use --broker"),
    r"^(matches|filters):": ("rpk's listing in YAML", f"save {_LIST}"),
    r'\A\s*[\[{][\s{]*"(principal|host|operation)"': (
        "ACLs without the object around them",
        'write {"matches": [...]}',
    ),
    r"\A(?!\s*[\[{])(?s:.*)\xa0": ("a listing that was copied from a page", NO_BREAK),
    r"\s(LITERAL|PREFIXED) +[A-Z_]+ +(ALLOW|DENY)\b": ("rpk's table with its header lost or changed", f"save {_LIST}"),
    r"(?i:\A.*\bprincipal\b.*[,;|\t])": ("a spreadsheet, or another tool's table", f"save {_LIST}, or use --broker"),
}
# Kafka has these, but no manifest or question can name them.
_UNKNOWN_TO_US = {"DELEGATION_TOKEN", "USER", "CREATE_TOKENS", "DESCRIBE_TOKENS", "TWO_PHASE_COMMIT"}


def folded(word: str) -> str:
    """The same for `DESCRIBE_CONFIGS`, `describe-configs` and `DescribeConfigs`."""
    return word.replace("-", "").replace("_", "").lower()


def _any_spelling(literal: Any) -> BeforeValidator:
    known = {folded(value): value for value in get_args(literal)}
    return BeforeValidator(lambda word: known.get(folded(str(word)), word))


def _host(read: Callable[[str], str], forms: str) -> AfterValidator:
    def check(host: str) -> str:
        try:
            return read(host)
        except ValueError:
            raise ValueError(f'write {forms} or "*"') from None

    return AfterValidator(check)


def _principal(*prefixes: str) -> AfterValidator:
    def check(principal: str) -> str:
        if not principal.startswith(prefixes) or principal in prefixes:
            raise ValueError(f"write {' or '.join(prefixes)} and then a name")
        return principal

    return AfterValidator(check)


AnyHost = Annotated[str, _host(client_host, "one IP address")]
ListedHost = Annotated[str, _host(listed_host, "one IP address, a range such as 10.0.0.0/8,")]
AnyOperation = Annotated[Operation, _any_spelling(Operation)]
AnyResourceType = Annotated[ResourceType, _any_spelling(ResourceType)]


class _Row(BaseModel, defer_build=True):  # in the order of Acl
    principal: Annotated[str, _principal(USER, GROUP, ROLE)]
    permission: Annotated[Permission, _any_spelling(Permission)]
    operation: AnyOperation
    resource_type: AnyResourceType
    resource_pattern_type: Annotated[PatternType, _any_spelling(PatternType)]
    resource_name: str
    host: ListedHost


class _KafkaRow(_Row):
    """Kafka stores any text in these, and compares it as text."""

    principal: str
    host: str


class _Filter(BaseModel, defer_build=True):
    principal: str = ""
    host: str = ""
    resource_type: str = ""
    resource_name: str = ""
    resource_pattern_type: str = ""
    operation: str = ""
    permission: str = ""
    message: str = ""

    @property
    def terms(self) -> dict[str, str]:
        """Those that narrow the listing."""
        every = {"resource_pattern_type": ("ANY", "MATCH"), "principal": (), "resource_name": ()}
        given = ((field, getattr(self, field)) for field in printed_acls.FIELDS)
        return {field: value for field, value in given if value and value.upper() not in every.get(field, ("ANY",))}

    @property
    def of_registry(self) -> bool:
        return self.resource_type.upper() in ("SUBJECT", "REGISTRY") or "sr ACLs" in self.message


class _Listing(BaseModel, defer_build=True, extra="forbid"):  # a misspelt `roles` would hide denies
    class Role(BaseModel, defer_build=True):
        name: str
        members: Annotated[list[Annotated[str, _principal(USER, GROUP)]], Field(fail_fast=True)] | None

    matches: list[Any] | None  # validated one at a time, which takes a third of the memory
    roles: list[Role] = Field(default_factory=list, fail_fast=True, max_length=MOST_ACLS)
    filters: Annotated[list[_Filter], Field(fail_fast=True, max_length=10_000)] | None = None


def load_listing(path: Path, warn: Callable[[str], None] = lambda _: None) -> dict[Entry, str]:
    """Each ACL of a listing, and each role and member of any `roles` in its JSON, with its place."""
    reader = _Reader(name_of(path), read_text(path, MOST_MEBIBYTES))
    entries: dict[Entry, str] = {}
    for entry, place in reader.entries():
        entries.setdefault(interned(entry), place)
        if len(entries) > MOST_ACLS:
            raise reader.too_large()
    for doubt in [*reader.doubts, *_judge_filters(reader.file, reader.filters)]:
        warn(doubt)
    if reader.skipped:
        warn(
            f"{reader.file}: skipped {counted(reader.skipped, 'ACL')} on delegation tokens, users or two-phase commits"
        )
    acls = [entry for entry in entries if isinstance(entry, Acl)]
    doubts = [*listing_doubts.lost_letters(reader.file, acls), *listing_doubts.no_break_spaces(reader.file, acls)]
    if not (reader.filters or reader.was_completed):
        doubts += listing_doubts.unstated_filter(reader.file, acls, by_kafka=reader.by_kafka)
    for doubt in doubts:
        warn(doubt)
    return entries


class _Reader:
    def __init__(self, file: str, text: str) -> None:
        self.file, self._text = file, _COLOURS.sub("", text)
        self.filters: list[_Filter] = []
        self.doubts: list[str] = []
        self.skipped = 0
        self.by_kafka = False
        self.was_completed = False  # whether someone added roles to what rpk printed

    def entries(self) -> Iterator[tuple[Entry, str]]:
        if printed_acls.KAFKA_HEADER.search(self._text) and "permission for operations:" not in self._text[:4096]:
            self.by_kafka = True
            return self._printed(printed_acls.kafka_rows(self._text, self.file, self.doubts), _KafkaRow)
        if printed_acls.RPK_HEADER.search(self._text) and not re.search(
            r"^(PERMISSIONS|DELETIONS)\n=", self._text, re.M
        ):
            return self._printed(printed_acls.rpk_rows(self._text, self.file, self.doubts), _Row)
        if '"matches"' not in self._text:
            self._refuse_other_formats()
        return self._json()

    def too_large(self) -> InputError:
        return InputError(f"{self.file}: has more than {MOST_ACLS:,} ACLs and members; list a part, or use --broker")

    def _refuse_other_formats(self) -> None:
        refuse_other_tool(self._text, self.file)
        if READABLE.search(self._text):
            raise InputError(f"{self.file}: this looks like Kubernetes manifests; give them with -f")
        for sign, (what, remedy) in _OTHER_FORMATS.items():
            if re.search(sign, self._text[:4096], re.M):
                raise InputError(f"{self.file}: this looks like {what}; {remedy}")
        if self._text.strip() and "{" not in self._text[:4096]:
            raise InputError(f"{self.file}: this is no listing of ACLs; save {_LIST}, or `kafka-acls.sh --list`")

    def _acls(self, fields: Any, model: type[_Row]) -> list[Acl]:
        if (
            isinstance(fields, dict)
            and {str(fields.get("resource_type")), str(fields.get("operation"))} & _UNKNOWN_TO_US
        ):
            self.skipped += 1
            return []
        return [Acl(*vars(model.model_validate(fields)).values())]

    def _printed(self, rows: Iterator[printed_acls.Row], model: type[_Row]) -> Iterator[tuple[Entry, str]]:
        for line, section, fields in rows:
            try:
                if section == "matches":
                    yield from ((acl, f"{self.file}:{line}") for acl in self._acls(fields, model))
                elif len(self.filters) < 10_000:
                    self.filters.append(_Filter(**fields))
            except ValidationError as error:
                raise InputError(f"{self.file}:{line}: {faults(error)[0]}") from None

    def _json(self) -> Iterator[tuple[Entry, str]]:
        if sum(map(self._text.count, "{[,")) > 10 * MOST_ACLS:  # each value takes far more memory than its text
            raise self.too_large()
        root, field = parse_json(self._text, self.file), ""
        try:
            # Each unknown key would become a fault, and a few are enough.
            listing = _Listing.model_validate(
                dict(itertools.islice(root.items(), 9)) if isinstance(root, dict) else root
            )
            self.filters, self.was_completed = listing.filters or [], "roles" in listing.model_fields_set
            for index, row in enumerate(listing.matches or ()):
                field = f"matches[{index}]"
                yield from ((acl, f"{self.file}, {field}") for acl in self._acls(row, _Row))
        except ValidationError as error:
            raise self._fault(faults(error, field, _Listing)) from None
        for index, role in enumerate(listing.roles):
            members = (Member(ROLE + role.name, member) for member in role.members or ())
            place = f"{self.file}, roles[{index}]"
            yield BrokerRole(ROLE + role.name), place
            yield from ((member, place) for member in members)

    def _fault(self, found: list[str]) -> InputError:
        root = len(self._text) < MOST_LOCATED and next(parse_documents(self._text, self.file))
        located = [f"{self.file}{f':{line_of(root, fault)}' if root else ''}: {fault}" for fault in found]
        return InputError(
            "\n".join([*located, f"{self.file}: expected what {_LIST} prints, and optionally {ROLES_EXAMPLE}"])
        )


def _judge_filters(file: str, filters: list[_Filter]) -> Iterator[str]:
    """A filter that failed is an error. One that narrowed the listing gets a warning."""
    for failed in sorted((one for one in filters if one.message), key=lambda one: one.of_registry):
        remedy = "if the cluster has no Schema Registry, list again with rpk's --subsystem kafka"
        said = f"rpk says that the listing is incomplete ({quoted(failed.message)})"
        raise InputError(f"{file}: {said}; {remedy if failed.of_registry else 'correct that, and list again'}")
    if _cover_all_of_kafka([one.terms for one in filters if not one.of_registry]):
        filters = [one for one in filters if one.of_registry]
        if not all(one.resource_name for one in filters):
            return
    if filters:
        shown = dict.fromkeys(
            " and ".join(f"{key} {quoted(value)}" for key, value in one.terms.items()) for one in filters
        )
        named = "; or ".join(itertools.islice(filter(None, shown), 3))
        yield f"{file} was filtered to {named}, so it may lack allows and denies; list again with no filter"


def _cover_all_of_kafka(filters: list[dict[str, str]]) -> bool:
    """Whether these filters add up to every ACL, as one for allows and one for denies do."""
    kinds = "TOPIC", "GROUP", "CLUSTER", "TRANSACTIONAL_ID"
    for kind, permission, pattern in itertools.product(kinds, ("ALLOW", "DENY"), ("LITERAL", "PREFIXED")):
        case = {"resource_type": kind, "permission": permission, "resource_pattern_type": pattern}
        if not any(all(case.get(field) == value.upper() for field, value in terms.items()) for terms in filters):
            return False
    return True
