"""Reading a token as people paste it. No message here quotes the token."""

import base64
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl

from gbac.documents import parse_json
from gbac.identity.claims import Claims
from gbac.text import InputError, listed, name_of, printable, read_text

# The member of an OAuth response, also as the Azure and AWS command lines spell it, or of a redirect's fragment.
_IN_RESPONSE = re.compile(r"""access_?token(?:["']:["']|=)([^"'&]*)""", re.IGNORECASE)
_NO_ACCESS_TOKEN = {"id_token", "refresh_token"}
# The fields of a provider's refusal: those of OAuth, of Okta, and of AWS.
_ERRORS = {"error": "error_description", "errorCode": "errorSummary", "__type": "message"}
# How a line begins in a shell script, PowerShell, or a file of settings. A padded JWT has equals signs too.
_VARIABLE = re.compile(
    r"^[ \t]*(?:export +|set +|\$env:|\$)?(?!eyJ)([A-Za-z_][\w.-]{0,39})[ \t]*(?::|=(?![=.]|$))", re.MULTILINE
)
_JWT_START = re.compile(r"\W*([Bb]earer\W*)?e[yw][\w-]{8}")
_NO_VALUE = re.compile(r"""(\w{0,39}[A-Z]=["']*)?(null|undefined)?""")  # jq prints null for an absent field
_QUOTES = "\"'`\u2018\u2019\u201c\u201d"
_WRAPPING = re.compile(rf"^[{_QUOTES}]*(authorization:)?[{_QUOTES}]*(bearer)?[{_QUOTES}]*", re.IGNORECASE)


@dataclass(frozen=True)
class Token:
    claims: Claims = field(repr=False)
    header: Claims | None = field(default=None, repr=False)  # None for bare claims
    signed: bytes = field(default=b"", repr=False)
    signature: bytes = field(default=b"", repr=False)


def read_token(path: Path) -> Token:
    """A JWT, unverified, on its own, in a variable or in an OAuth response; or a JSON object of bare claims."""
    if re.search(r"[\w+=-]{20}", path.name) and not os.path.exists(path):  # noqa: PTH110 (Path raises on a long name)
        raise InputError("no such token file, and the name may be a token itself; give a file, or - for standard input")
    text, file = read_text(path, mebibytes=1), name_of(path)
    text = _assigned(text, file) or text
    # A terminal or an email may have wrapped the token over several lines.
    unwrapped = "".join(char for char in text.replace("\\\n", "") if char.isprintable() and char != " ")
    bare_claims = '"sub":' in unwrapped and '"token_type":' not in unwrapped  # a claim may be named access_token too
    if not bare_claims and (response := _IN_RESPONSE.search(unwrapped)):
        return _decode(response[1], file)
    if unwrapped.startswith("<"):
        raise InputError(f"{file}: this is a web page, not a token; check the URL that it was fetched from")
    if "{" not in unwrapped:
        _refuse_error(dict(parse_qsl(re.split(r"[?#]", text.strip())[-1])), file)
        return _decode(unwrapped, file)
    claims = parse_json(text, file)
    if not isinstance(claims, dict):
        raise InputError(f"{file}: expected one JSON object of claims; remove what surrounds it")
    _refuse_error(claims, file)
    if "sub" not in claims and claims.keys() & _NO_ACCESS_TOKEN:
        raise InputError(
            f"{file}: this OAuth response has no access_token, the token that a client sends to the broker"
        )
    return Token(claims)


def _assigned(text: str, file: str) -> str | None:
    """The JWT that lines such as `export TOKEN=...` give to a variable."""
    without_comments = re.sub(r"(?m)(^|[ \t])#.*", "", text)
    _, *parts = _VARIABLE.split(without_comments)  # names and values, in turn
    tokens = {
        name: value.partition("&")[0]
        for name, value in zip(parts[::2], parts[1::2], strict=True)
        if _JWT_START.match(value) and "refresh" not in name.lower()
    }
    if access_tokens := {name: value for name, value in tokens.items() if "access" in name.lower()}:
        tokens = access_tokens
    if len(tokens) > 1:
        raise InputError(f"{file}: has several tokens, in {listed(tokens)}; give a file with only one")
    return next(iter(tokens.values()), None)


def _refuse_error(response: Claims, file: str) -> None:
    """Raise InputError, with the provider's words, if this is its refusal to issue a token."""
    for code, description in _ERRORS.items():
        if "sub" not in response and (error := response.get(code)):
            parts = error.values() if isinstance(error, dict) else (error, response.get(description))
            said = ": ".join(str(part) for part in parts if isinstance(part, str | int))
            # A provider may quote the token or the secret that it refused. Its codes have no digits, or are short.
            said = re.sub(r"[\w.~+/=-]{20,}", lambda word: "..." if re.search(r"\d", word[0]) else word[0], said)
            shown = printable(" ".join(said.split())[:300])
            raise InputError(f"{file}: has no access_token, as the identity provider refused the request: {shown}")


def _decode(pasted: str, file: str) -> Token:
    """The token in a JWT that may still have quotes or `Bearer` around it."""
    bare = _WRAPPING.sub("", pasted).rstrip(_QUOTES + ",;%")  # zsh ends an unfinished line with %
    parts = bare.split(".")
    if _NO_VALUE.fullmatch(bare):
        raise InputError(f"{file}: has no token; check the command that was to fetch it")
    if not parts[0].startswith(("ey", "ew")):  # how base64 begins a JSON object
        raise InputError(
            f"{file}: this is no JWT. If it is an opaque token, the broker cannot read it either; have the identity "
            "provider issue a JWT, which usually takes asking for the broker's audience"
        )
    if len(parts) == 5 and "enc" in _object(parts[0], file):
        raise InputError(
            f"{file}: the token is encrypted (JWE), and the broker reads only signed ones; turn off token encryption "
            "in the identity provider, or ask for the broker's audience"
        )
    if len(parts) != 3:
        raise InputError(f"{file}: a JWT has 3 parts between dots, and this has {len(parts)}; copy one whole token")
    header, payload, signature = parts
    signed = f"{header}.{payload}".encode()
    return Token(_object(payload, file), _object(header, file), signed, _bytes(signature, file))


def _bytes(part: str, file: str) -> bytes:
    unpadded = part.rstrip("=")
    padding = "=" * (-len(unpadded) % 4)
    try:
        return base64.b64decode(unpadded + padding, b"-_", validate=True)
    except ValueError:
        raise InputError(f"{file}: the JWT is damaged: a part is not base64url; copy the whole token again") from None


def _object(part: str, file: str) -> Claims:
    try:
        text = _bytes(part, file).decode()
    except UnicodeDecodeError:
        text = ""
    if not text.lstrip().startswith("{"):
        raise InputError(f"{file}: the JWT is damaged: a part is no JSON object; copy the whole token again")
    value: Claims = parse_json(text, f"{file}, decoded")
    return value
