"""How Redpanda reads a user and groups from a token's claims.

Its paths look like JSONPath, but it turns each `.` into `/` and reads the result as a JSON Pointer (RFC 6901).
Everything else is an ordinary character of a key, and a key with a dot in it cannot be reached.
"""

import re
import string
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import jsonpath_ng
from jsonpath_ng.exceptions import JSONPathError

from gbac.identity.regex import Regex
from gbac.text import InputError, printable, quoted

Claims = Mapping[str, Any]
Nested = Literal["none", "suffix"]
PathSyntax = Literal["redpanda", "jsonpath"]

_MAPPING = re.compile(r"(?P<path>[^/]*)(/(?P<regex>(\\.|[^\\/])*)/(?P<replacement>(\\.|[^\\/])*)/(?P<case>[LU]?))?")
_ASCII_CASES = {
    "L": str.maketrans(string.ascii_uppercase, string.ascii_lowercase),
    "U": str.maketrans(string.ascii_lowercase, string.ascii_uppercase),
}


class ClaimPath:
    """A path to a claim, as Redpanda reads it."""

    def __init__(self, text: str) -> None:
        _refuse_cloud_mapping(text)
        if not text.startswith("$."):
            raise InputError(f"the broker refuses the path {quoted(text)}; begin it with `$.`, as in $.groups")
        if re.search(r"~(?![01])", text):
            raise InputError(f"the broker refuses the path {quoted(text)}; write ~0 for a tilde and ~1 for a slash")
        self.text = text
        self.keys = [key.replace("~1", "/").replace("~0", "~") for key in re.split(r"[./]", text[2:])]

    def find(self, claims: Claims) -> Any:
        value: Any = claims
        for key in self.keys:
            if isinstance(value, list) and re.fullmatch(r"0|[1-9][0-9]{0,8}", key) and int(key) < len(value):
                value = value[int(key)]
            elif isinstance(value, Mapping) and key in value:
                value = value[key]
            else:
                return None
        return value

    @staticmethod
    def spell(keys: Sequence[str]) -> str | None:
        """The path that leads through these keys, if there is one."""
        if any("." in key for key in keys):
            return None
        return "$." + ".".join(key.replace("~", "~0").replace("/", "~1") for key in keys)

    def misreading(self) -> str | None:
        """If standard JSONPath means something else by this path than the broker does, say what to write."""
        try:
            keys = _jsonpath_keys(jsonpath_ng.parse(self.text.replace("$.[", "$[")))
        except (JSONPathError, RecursionError, ValueError):
            # No standard reading: fine for a key such as `cognito:groups`, but brackets were meant as syntax.
            if not re.search(r"[\[\]]", self.text):
                return None
            keys = []
        has_jsonpath_syntax = re.search(r"""[\[\]*'"]|\.\.""", self.text)
        if keys == self.keys or not has_jsonpath_syntax:
            return None
        if any("." in key for key in keys):
            remedy = "it cannot reach a claim whose name has a dot, so rename the claim in the identity provider"
        elif keys:
            remedy = f"write {printable(str(self.spell(keys)))}"
        else:
            remedy = "name the list itself, as in $.realm_access.roles"
        return f"the broker reads {quoted(self.text)} as plain keys, not as JSONPath, and finds nothing; {remedy}"


class JsonPath:
    """The standard reading of a path, for brokers that use it. Filters and set operations are left out."""

    def __init__(self, text: str) -> None:
        _refuse_cloud_mapping(text)
        self.text = text
        try:
            self._path = jsonpath_ng.parse(text)
            root, *steps = _steps(self._path)
        except (JSONPathError, RecursionError, ValueError):
            root, steps = None, []
        known = jsonpath_ng.Fields | jsonpath_ng.Index | jsonpath_ng.Slice | jsonpath_ng.Wildcard
        if root != jsonpath_ng.Root() or not steps or not all(isinstance(step, known) for step in steps):
            raise InputError(
                f"{quoted(text)} is not a JSONPath of keys, indexes, * and ..; begin it with $, and put a key with "
                "punctuation in brackets, as in $['cognito:groups']"
            )
        outside_quotes = re.sub(r"'[^']*'|\"[^\"]*\"", "", text)
        self._selects_many = ".." in outside_quotes or not all(map(_selects_one, steps))

    def find(self, claims: Claims) -> Any:
        try:
            values = [match.value for match in self._path.find(claims)]
        except (LookupError, TypeError, ValueError, RecursionError):  # such as an index into an object
            return None
        if not values:
            return None
        if not self._selects_many:
            return values[0]
        return [item for value in values for item in (value if isinstance(value, list) else [value])]

    @staticmethod
    def spell(keys: Sequence[str]) -> str | None:
        return "$" + "".join("['" + re.sub(r"(['\\])", r"\\\1", key) + "']" for key in keys)

    def misreading(self) -> str | None:
        return None


GroupPath = ClaimPath | JsonPath
SYNTAXES: dict[PathSyntax, type[GroupPath]] = {"redpanda": ClaimPath, "jsonpath": JsonPath}


def _refuse_cloud_mapping(path: str) -> None:
    if path.startswith(("${", "$.{")):
        raise InputError(
            f"{quoted(path)} is no claim path: that spelling belongs to the single sign-on mapping in the Redpanda "
            "Cloud UI. Name the claim as it stands in the access token, as in $.groups"
        )


def _steps(node: jsonpath_ng.JSONPath) -> list[jsonpath_ng.JSONPath]:
    if isinstance(node, jsonpath_ng.Child | jsonpath_ng.Descendants):
        return _steps(node.left) + _steps(node.right)
    return [node]


def _selects_one(step: jsonpath_ng.JSONPath) -> bool:
    return len(getattr(step, "fields", None) or getattr(step, "indices", ())) == 1


def _jsonpath_keys(node: jsonpath_ng.JSONPath) -> list[str]:
    """The keys that a JSONPath names, less the selectors that pick from a list."""
    return [key for step in _steps(node) for key in getattr(step, "fields", ()) if key != "*"]


def groups_in(claims: Claims, path: GroupPath, nested: Nested) -> tuple[str, ...]:
    """The groups that the broker finds: a list of strings, or one string that it splits at commas."""
    value = path.find(claims)
    if isinstance(value, str):
        names = [piece.strip(string.whitespace) for piece in value.split(",")]
    elif isinstance(value, list) and all(isinstance(item, str) for item in value):
        names = value
    else:
        names = []
    return tuple(name.rpartition("/")[2] if nested == "suffix" else name for name in names)


class PrincipalMapping:
    """`$.path`, or `$.path/regex/replacement/` with an optional `L` or `U` for the case of the result."""

    def __init__(self, text: str) -> None:
        parts = _MAPPING.fullmatch(text)
        if not parts:
            raise InputError(
                f"the broker refuses the mapping {quoted(text)}; write $.claim or $.claim/regex/replacement/, "
                "optionally followed by L or U"
            )
        self.path = ClaimPath(parts["path"])
        self._replacement = parts["replacement"] or ""
        self._case = _ASCII_CASES.get(parts["case"], {})
        try:
            self._regex = None if parts["regex"] is None else Regex(parts["regex"])
        except ValueError as error:
            raise InputError(
                f"the broker refuses the regular expression in {quoted(text)}: {printable(str(error))}"
            ) from None

    def user_in(self, claims: Claims) -> str | None:
        """The user's name, or None when the broker would refuse the login."""
        value = self.path.find(claims)
        if not isinstance(value, str) or not value:
            return None
        if self._regex is None:
            return value
        if not self._regex.matches(value):
            return None
        return self._regex.replace(value, self._replacement).translate(self._case) or None

    def surprises(self, claims: Claims) -> Iterator[str]:
        """Why the user's name may not be the one that the mapping's author meant."""
        if not (self._regex and self.user_in(claims)):
            return
        fixed_text = re.sub(r"\$(&|\d\d?)", "", self._replacement)  # what is not copied from the match
        if fixed_text and self._regex.matches(self.path.find(claims)) > 1:
            yield (
                "the mapping's regular expression matches the claim more than once, and the broker writes the "
                "replacement for each match; begin the expression with ^ and end it with $"
            )
        if "\\" in self._replacement:
            yield "the broker keeps each backslash of the mapping's replacement in the user's name, even that of \\/"
