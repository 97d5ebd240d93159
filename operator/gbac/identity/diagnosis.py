"""Why a token gives other groups than its bearer expects, and what to do about it."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

from gbac.identity import providers
from gbac.identity.claims import Claims, GroupPath, Nested, groups_in
from gbac.text import hidden_difference, listed, printable, quoted

_DENIES_LOST = "the user has no groups, so the denies of their groups are lost too"
_GROUP_KEY = re.compile(r"group|role|member_?of|team", re.IGNORECASE)
_DN = re.compile(r"\b(cn|ou|uid)=[^,]*,\s*(cn|ou|dc|o)=", re.IGNORECASE)
_SHAPES = {dict: "an object", list: "a list", bool: "a boolean", int: "a number", float: "a number", type(None): "null"}
_MOST_HINTS = 5
_MOST_NAMES = 20
_MOST_LEVELS = 4  # of nested claims to search


def diagnose(claims: Claims, path: GroupPath, nested: Nested) -> list[str]:
    """Sentences on why the token gives no groups, or on what is odd about those that it gives."""
    if other_api := providers.other_api(claims):
        return [other_api]
    if groups_in(claims, path, "none"):
        return list(_surprises(claims, path, nested))
    if cause := providers.overage(claims):
        return [
            f"Entra ID group overage: {cause}. The broker fetches nothing: {_DENIES_LOST}. "
            "Have Entra ID send only the groups assigned to the application, or use app roles with the path $.roles"
        ]
    places = list(_places(claims))
    for keys in places:
        if path.text == ".".join(("$", *keys)) and not path.spell(keys):
            return [f"the claim is there, but {_unreachable(claims, keys)}. Until then, {_DENIES_LOST}"]
    likely = [keys for keys in places if _GROUP_KEY.search(keys[-1])]
    likely.sort(key=lambda keys: "group" not in keys[-1].lower())  # before roles and teams
    return [_why_none(path.find(claims), path), *(_hint(claims, keys, path) for keys in likely[:_MOST_HINTS])]


def _why_none(value: Any, path: GroupPath) -> str:
    """Why the broker finds no group in the value at the claim path."""
    claim = f"the claim at {quoted(path.text)}"
    if value is None and "context.userinfo" in path.text:
        return (
            f"{claim} is missing: context.userinfo belongs to the single sign-on mapping in the Redpanda Cloud UI; "
            "name the claim as it stands in the access token, as in $.groups"
        )
    if value is None:
        return path.misreading() or (
            f"{claim} is missing or null: {_DENIES_LOST}; correct the claim path, or have the identity provider "
            "put the claim in the access token, not only in the ID token"
        )
    if value == []:
        return f"{claim} is an empty list; check the user's groups, and the claim's filter, in the identity provider"
    if isinstance(value, list):
        index, item = next((index, item) for index, item in enumerate(value) if not isinstance(item, str))
        fault = f"item {index} of {claim} is {_SHAPES[type(item)]}, not a string, and the broker drops the whole list"
    else:
        fault = f"{claim} is {_SHAPES[type(value)]}, which the broker ignores"
    return f"{fault}: {_DENIES_LOST}; have the identity provider send a list of strings only"


def _places(claims: Claims, above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """The keys that lead to each claim that could be read as groups."""
    for key, value in claims.items():
        names = value if isinstance(value, list) else [value]
        if isinstance(value, Mapping) and len(above) < _MOST_LEVELS:
            yield from _places(value, (*above, key))
        elif value and all(isinstance(name, str) for name in names):
            yield (*above, key)


def _hint(claims: Claims, keys: tuple[str, ...], path: GroupPath) -> str:
    guess = f"the groups may be in {quoted(keys[-1])} instead"
    if spelt := path.spell(keys):
        return f"{guess}; the claim path for that is {printable(spelt)}"
    return f"{guess}, but {_unreachable(claims, keys)}"


def _unreachable(claims: Claims, keys: tuple[str, ...]) -> str:
    dotted = next(key for key in keys if "." in key)
    return (
        f"no claim path can reach a name with a dot, such as {quoted(dotted)}; {providers.without_dots(claims, dotted)}"
    )


def _run_together(value: str | list[str], groups: tuple[str, ...]) -> str | None:
    """If the claim looks like several names in one string, and the broker does not get them all apart, say so."""
    if isinstance(value, list) and len(value) > 1:
        return None
    text = (value if isinstance(value, str) else value[0]).strip()
    bracketed = text[:1] + text[-1:] in ("[]", "{}", "()")
    # Names have spaces too, so spaces count as separators only in a string that has no other.
    spaced = (bracketed or isinstance(value, str)) and not re.search(r"[,;|\n]", text)
    pieces = re.split(r"[ \t]" if spaced else r"[,;|\n]", text[1:-1] if bracketed else text)
    meant = [piece.strip().strip("\"'") for piece in pieces]
    found = {group.strip() for group in groups}
    lost = [name for name in meant if name and name not in found]
    if _DN.search(text) or not lost:
        return None
    if bracketed:
        fault = "the claim is a list written inside a string, so the names keep its brackets and quotes, and"
    elif len(groups) == 1:
        fault = f"the broker reads the claim as one group, {quoted(groups[0])}. If it was meant as several groups,"
    else:
        fault = "the broker splits the claim at commas only, and keeps any quotes, so"
    names = listed(lost[:_MOST_NAMES])
    if len(lost) > _MOST_NAMES:
        names += f" and {len(lost) - _MOST_NAMES} more"
    return f"{fault} the allows and denies of {names} are lost; have the identity provider send a real list"


def _surprises(claims: Claims, path: GroupPath, nested: Nested) -> Iterator[str]:
    """What is odd about the groups that the broker finds."""
    value = path.find(claims)
    whole = groups_in(claims, path, "none")
    final = groups_in(claims, path, nested)  # after the broker has cut nested names down
    if isinstance(value, str) and _DN.search(value):
        yield (
            f"the claim is one string with an LDAP DN, which the broker splits at its commas into {len(whole)} groups, "
            "so no rule for the DN applies, not even a deny; have the identity provider send a list, even of one"
        )
    if run_together := _run_together(value, whole):
        yield run_together
    if "" in final:
        yield (
            "one group's name is empty and matches no rule; look for an empty claim, a stray comma or, "
            "with the nested group behavior suffix, a trailing slash"
        )
    odd = [name for name in final if hidden_difference(name)]
    for name in odd[:_MOST_HINTS]:
        yield (
            f"the group {quoted(name)} has {hidden_difference(name)}, so a rule for the name that it looks like does "
            "not apply, not even a deny; rename the group, or copy its name from -o json"
        )
    origins = defaultdict(set)
    for name, cut in zip(whole, final, strict=True):
        origins[cut].add(name)
    for cut, names in origins.items():
        if cut and len(names) > 1:
            yield (
                f"the nested group behavior suffix merges {listed(sorted(names))} into the one group {quoted(cut)}, "
                "so each gets the others' access; rename one, or use none and write whole paths in the rules"
            )
