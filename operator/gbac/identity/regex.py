"""Regular expressions as Redpanda runs them: the ECMAScript of libc++'s `std::regex`, on UTF-8 bytes.

Python's engine does the matching. Each expression is translated for it first, since the two grammars accept different
things, and give different meanings to some that both accept. `_TOKEN` splits the expression. A token that matches one
character becomes the explicit set of its bytes, and each group becomes a named group, so that its captures can be
traced.
"""

import re
import string

_BYTES = frozenset(map(chr, range(256)))  # text here is Latin-1, so that a character is a byte
_ALNUM = string.ascii_letters + string.digits
_CLASSES = {
    "alnum": _ALNUM,
    "alpha": string.ascii_letters,
    "blank": " \t",
    "cntrl": "".join(map(chr, (*range(32), 127))),
    "digit": string.digits,
    "graph": _ALNUM + string.punctuation,
    "lower": string.ascii_lowercase,
    "print": _ALNUM + string.punctuation + " ",
    "punct": string.punctuation,
    "space": string.whitespace,
    "upper": string.ascii_uppercase,
    "xdigit": string.hexdigits,
    "d": string.digits,
    "s": string.whitespace,
    "w": _ALNUM + "_",
}
_CONTROLS = dict(zip("fnrtvb0", "\f\n\r\t\v\b\0", strict=True))
_NO_CHARACTER = "(?:(?!))"  # Python has no empty bracket expression
_ANCHORS = {"^": r"\A", "$": r"\Z", r"\b": r"\b", r"\B": r"\B", "|": "|"}
# In a replacement: $1 to $99, $& for the match, $` and $' for the text around it, and $$. A leading zero is dropped.
_REFERENCE = re.compile(r"\$(?:0(?=[0-9])([0-9])|([$&`']|[0-9]{1,2}))")
_ESCAPE = r"\\(?:x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|c[A-Za-z]|.?)"
_CHARACTER = rf"\[\.[^]]*\.\]|{_ESCAPE}|[^]]"
_IN_BRACKETS = rf"\[:(?P<named>.*?):\]|\[=(?P<alike>.*?)=\]|(?P<first>{_CHARACTER})(?:-(?P<last>{_CHARACTER}))?"
_TOKEN = re.compile(
    r"(?P<repeat>(?:[*+?]|\{[0-9]+(?:,[0-9]*)?\})\??)"  # a quantifier
    rf"|\[(?P<negated>\^?+)(?P<listed>(?:{_IN_BRACKETS})*+)\]"  # a bracket expression
    r"|\\(?P<back>[1-9][0-9]*)"  # a back reference
    r"|\((?:\?<?.)?"  # the opening of a group, of any kind
    rf"|{_ESCAPE}|.",
    re.DOTALL,
)


class Regex:
    """A compiled expression. Making one raises ValueError, with the reason, if the broker would refuse it."""

    def __init__(self, text: str) -> None:
        # Every group is given a name, `g` and its place among them, whether it captures or not.
        self._outer: list[int | None] = []  # of each group, the one around it
        self._captures: list[int] = []  # the groups that capture, in the order of their numbers
        try:
            self._pattern = re.compile(self._translate(_as_bytes(text)), re.ASCII)
        except re.error as error:
            raise ValueError(error.msg) from None
        except (OverflowError, RecursionError):
            raise ValueError("it is too large") from None

    def matches(self, text: str) -> int:
        """How many parts `replace` replaces, or 0 unless the expression can match the whole text."""
        text = _as_bytes(text)
        return len(self._pattern.findall(text)) if self._pattern.fullmatch(text) else 0

    def replace(self, text: str, replacement: str) -> str:
        """Every match is replaced, an empty one too. A backslash in the replacement is an ordinary character."""
        text, replacement = _as_bytes(text), _as_bytes(replacement)
        result, done = "", 0  # `done` is the end of the last match
        for match in self._pattern.finditer(text):
            if done == len(text) and not self._pattern.match(" ", 1):
                break  # with nothing left to search, libc++ sees no word boundary
            before, after = text[done : match.start()], text[match.end() :]
            values = {"$": "$", "&": match[0], "`": before, "'": after, "0": match[0]}
            values |= {str(number): self._captured(match, group) for number, group in enumerate(self._captures, 1)}
            result += before + _expanded(replacement, values)
            done = match.end()
        return (result + text[done:]).encode("latin-1").decode(errors="surrogateescape")

    def _captured(self, match: re.Match[str], group: int) -> str:
        """What a group captured. ECMAScript forgets that when a group around it repeats, and Python does not."""
        outer = self._outer[group]
        while outer is not None:
            if match.start(f"g{group}") < match.start(f"g{outer}"):
                return ""
            outer = self._outer[outer]
        return match[f"g{group}"] or ""

    def _translate(self, text: str) -> str:
        """The same expression in Python's grammar."""
        result, repeatable = "", False  # whether a quantifier may follow the last token
        opened: list[tuple[int, bool]] = []  # each group that is still open, and whether it is a lookahead
        for token in _TOKEN.finditer(text):
            word, follows_atom = token[0], repeatable
            repeatable = False
            if token["repeat"]:
                if not follows_atom:
                    raise ValueError(f"{word} follows nothing that can repeat; there are no possessive quantifiers")
                result += word
            elif word in _ANCHORS:
                result += _ANCHORS[word]
            elif word in ("(", "(?:", "(?=", "(?!"):
                group, lookahead = len(self._outer), word in ("(?=", "(?!")
                self._outer.append(opened[-1][0] if opened else None)
                if word == "(":
                    self._captures.append(group)
                opened.append((group, lookahead))
                result += f"(?P<g{group}>" + (word if lookahead else "(?:")
            elif word == ")" and opened:
                _, lookahead = opened.pop()
                result += "))"
                repeatable = not lookahead
            elif token["back"]:
                if len(token["back"]) > 9 or int(token["back"]) > len(self._captures):
                    raise ValueError(f"{word} refers to no earlier group")
                result += f"(?P=g{self._captures[int(token['back']) - 1]})"
                repeatable = True
            else:
                members = "".join(map(re.escape, sorted(_one_of(token))))
                result += f"[{members}]" if members else _NO_CHARACTER
                repeatable = True
        return result


def _expanded(replacement: str, values: dict[str, str]) -> str:
    """The replacement with each reference filled in. One to a group that does not exist gives nothing."""
    return _REFERENCE.sub(lambda reference: values.get(reference[1] or reference[2], ""), replacement)


def _as_bytes(text: str) -> str:
    """The text with one character for each of its UTF-8 bytes."""
    return text.encode(errors="surrogatepass").decode("latin-1")


def _one_of(token: re.Match[str]) -> frozenset[str]:
    """The bytes that a token of one character's width matches."""
    word = token[0]
    if token["listed"] is not None:
        return _BYTES - _listed(token["listed"]) if token["negated"] else _listed(token["listed"])
    if word.startswith("("):
        raise ValueError(f"it does not know {word}; there are no inline flags, named groups or lookbehinds")
    if word in "[]{})":
        counts = ", or write a count as {2}, {2,} or {0,4}" if word == "{" else ""
        raise ValueError(f"{word} is out of place; put a backslash before it{counts}")
    if word == ".":
        return _BYTES - {"\r", "\n"}
    return _listed(word) if word.startswith("\\") else frozenset(word)


def _listed(text: str) -> frozenset[str]:
    """The bytes that the inside of a bracket expression names."""
    members: set[str] = set()
    all_but: set[str] = set()  # libc++ joins \D, \S and \W before it negates them
    for item in re.finditer(_IN_BRACKETS, text, re.DOTALL):
        first, last = item["first"] or f"[.{item['alike']}.]", item["last"]
        if item["named"] is not None:
            if item["named"].lower() not in _CLASSES:
                raise ValueError(f"there is no class {item[0]}")
            members.update(_CLASSES[item["named"].lower()])
        elif first in (r"\d", r"\s", r"\w") and not last:
            members.update(_CLASSES[first[1]])
        elif first in (r"\D", r"\S", r"\W") and not last:
            all_but.update(_CLASSES[first[1].lower()])
        else:
            members.update(map(chr, range(_byte(first), _byte(last or first) + 1)))
    if all_but:
        members |= _BYTES - all_but
    return frozenset(members)


def _byte(word: str) -> int:
    """The byte that a character, an escape or a `[.x.]` stands for."""
    if len(word) == 1 and word != "\\":
        return ord(word)
    if word.startswith("["):
        if len(word) != len("[.x.]"):
            raise ValueError(f"write the character itself in place of {word}")
        return ord(word[2])
    if len(word) > 2 and word[1] == "c":  # a control character, as in \cJ
        return ord(word[2]) % 32
    if len(word) > 2:  # \x41 or \u0041
        return int(word[2:], 16) % 256
    if word[1:] in tuple("dswDSW"):
        raise ValueError(f"{word} cannot be the end of a range; put the - last in the brackets")
    if word[1:] in _CLASSES["w"] and word[1:] not in _CONTROLS:
        remedy = "; write ^ and $" if word[1:] in ("A", "Z", "z") else ""
        raise ValueError(f"it does not know the escape {word}{remedy}")
    return ord(_CONTROLS.get(word[1], word[1]))
