"""Sets of names. The literals and prefixes in use cut a scope into classes, within which all names fare alike."""

import itertools
import re
import string
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from gbac.policy.entries import (
    ANY_CONTEXT,
    DEFAULT_CONTEXT,
    FIXED_NAMES,
    WILDCARD,
    Acl,
    PatternType,
    ResourceType,
    checked_name,
)
from gbac.policy.evaluator import Policy
from gbac.policy.index import EVERY_OPERATION

TOPIC_CHARACTERS = "x" + string.digits + string.ascii_letters.replace("x", "") + "._-"
_NO_TOPICS = ".", ".."  # though longer names may begin with them
_FIRST_CJK = 0x4E00  # from here on there are more letters than any policy has rules
_TOPIC = re.compile(r"(?!\.\.?$)[A-Za-z0-9._-]{1,249}")


class Scope(NamedTuple):
    """One name, or all that begin with it. Every name is the empty prefix."""

    resource_type: ResourceType
    pattern: PatternType
    name: str

    @classmethod
    def of(cls, resource_type: ResourceType, pattern: PatternType, name: str) -> "Scope":
        """The names that an ACL matches."""
        if (pattern, name) == ("literal", WILDCARD):
            pattern, name = "prefixed", ""
        scope = cls(resource_type, pattern, name)
        if resource_type in FIXED_NAMES:
            only_name = cls(resource_type, "literal", FIXED_NAMES[resource_type])
            if scope.holds(only_name):
                return only_name
        return scope

    @classmethod
    def asked(cls, resource_type: ResourceType, pattern: PatternType, name: str) -> "Scope":
        """The names that the broker checks when clients ask for these.

        For the subject prefix `:.:` it is too wide by the subjects of other contexts, which begin with `:.`.
        """
        if resource_type != "subject" or name == WILDCARD:
            return cls.of(resource_type, pattern, name)
        if pattern == "literal":
            return cls(resource_type, pattern, checked_name(resource_type, name))
        # Any subject of the default context can be asked for by a name that begins with `:.:`.
        return cls(resource_type, pattern, "" if ANY_CONTEXT.startswith(name) else name.removeprefix(DEFAULT_CONTEXT))

    def holds(self, other: "Scope") -> bool:
        """Whether every name of the other is one of its own."""
        if self.pattern == "literal" or self.resource_type != other.resource_type:
            return self == other
        return other.name.startswith(self.name)


def scope_of(acl: Acl) -> Scope:
    return Scope.of(acl.resource_type, acl.pattern, acl.name)


def outermost(scopes: Iterable[Scope]) -> Iterator[Scope]:
    """Those that lie in no other, in order."""
    last = None
    for scope in sorted(scopes, key=lambda it: (it.resource_type, it.name, it.pattern == "literal")):
        if last is None or not last.holds(scope):
            last = scope
            yield scope


def narrower(scope: Scope, policies: Sequence[Policy], saying: int = EVERY_OPERATION) -> list[tuple[str, bool]]:
    """The names of the patterns within it, and whether each is literal. A prefix comes before what lies under it."""
    if scope.pattern != "prefixed":
        return []
    found: list[tuple[str, bool]] = []
    for policy in policies:
        prefixes = policy.names_under(scope.resource_type, "prefixed", scope.name, saying)
        literals = policy.names_under(scope.resource_type, "literal", scope.name, saying)
        found += [(name, False) for name in prefixes if name != scope.name]
        found += [(name, True) for name in literals if name != WILDCARD]
    return sorted(dict.fromkeys(found))


def witness(scope: Scope, policies: Sequence[Policy], saying: int = EVERY_OPERATION) -> str | None:
    """A name that is in this scope and in none of the narrower ones, if the broker can be asked about such a name."""
    kind = scope.resource_type

    def in_use(pattern: PatternType, name: str) -> bool:
        return any(policy.has_pattern((kind, pattern, name), saying) for policy in policies)

    if kind in FIXED_NAMES:
        return scope.name if scope == (kind, "literal", FIXED_NAMES[kind]) else None
    if scope.pattern == "literal":
        possible = _TOPIC.fullmatch(scope.name) if kind == "topic" else checked_name(kind, scope.name) == scope.name
        return scope.name if possible else None
    if kind == "topic":
        return _free_topic(scope.name, in_use)
    if kind == "subject" and scope.name.startswith(DEFAULT_CONTEXT):
        return None  # the broker takes that beginning off before it checks a name
    return _free_name(kind, scope.name, in_use)


def _free_name(kind: ResourceType, prefix: str, in_use: Callable[[PatternType, str], bool]) -> str:
    """The prefix with one more character, such that no pattern in use names it. Any character will do here."""
    characters = itertools.chain(TOPIC_CHARACTERS.replace(".", ""), map(chr, itertools.count(_FIRST_CJK)))
    while True:
        longer = prefix + next(characters)
        name = checked_name(kind, longer)  # a bare context gains a colon
        if not (in_use("prefixed", longer) or in_use("prefixed", name) or in_use("literal", name)):
            return name


def _free_topic(prefix: str, in_use: Callable[[PatternType, str], bool]) -> str | None:
    """The shortest legal topic under the prefix that no narrower pattern matches. Rules may have taken them all."""
    stems = deque([prefix])
    while stems:
        stem = stems.popleft()
        for character in TOPIC_CHARACTERS:
            name = stem + character
            if name not in _NO_TOPICS and not _TOPIC.fullmatch(name):
                break  # the stem is too long or has an illegal character, so no ending helps
            if in_use("prefixed", name):
                continue
            if name not in _NO_TOPICS and not in_use("literal", name):
                return name
            stems.append(name)
    return prefix if _TOPIC.fullmatch(prefix) and not in_use("literal", prefix) else None
