"""Names that the broker takes, but that are probably mistyped. A deny or a check on one is silently off."""

import difflib
import heapq
import re
from collections.abc import Iterable, Iterator

from gbac.policy.entries import DEFAULT_CONTEXT, GROUP, USER, WILDCARD, checked_name
from gbac.resources.connection import ClusterConnection
from gbac.resources.models import AccessAssertion, GroupACL, Role, RoleBinding, UserACL
from gbac.resources.rules import Rule
from gbac.resources.schema import Model
from gbac.resources.tenants import TEAM, Tenant
from gbac.text import TEMPLATE, UNRENDERED, hidden_difference, quoted

_MOST_COMPARED = 100
_PLAIN = re.compile(r"[A-Za-z0-9._/-]*")
_VARIABLE = re.compile(rf"{TEMPLATE.pattern}|\$\(|\$[A-Z_]{{2}}|^\$[a-z_]+$|%[A-Z_]{{3,}}%")
_PLACEHOLDER = re.compile(r"\{ *\w+ *\}")
_QUOTE = "\"'`\u201c\u201d\u201e\u2018\u2019\u201a\xab\xbb\u2039\u203a\u300c\u300d"
_QUOTED = re.compile(rf"[{_QUOTE}].*|[^{_QUOTE}]*[{_QUOTE}]")
_LIST = re.compile("[,;\uff0c\u3001]|^\\[.*\\]$")
_DISTINGUISHED_NAME = re.compile(r"[A-Za-z0-9.]+ ?=")


def nearest(name: str, choices: Iterable[str]) -> str | None:
    """The choice that a name is most likely a misspelling of, if any is close."""
    name, by_lower = name[:100].lower(), {choice.lower(): choice for choice in sorted(choices)}
    # A slip leaves the rest of a name as it was, and that is far quicker to measure than likeness.
    likely = heapq.nlargest(_MOST_COMPARED, by_lower, key=lambda choice: _shared_ends(name, choice))
    return next((by_lower[close] for close in difflib.get_close_matches(name, likely, n=1)), None)


def _shared_ends(one: str, other: str) -> int:
    """How many characters two names have in common at their start, and how many at their end, together."""
    return _shared_start(one, other) + _shared_start(one[::-1], other[::-1])


def _shared_start(one: str, other: str) -> int:
    for place, (ours, theirs) in enumerate(zip(one, other, strict=False)):
        if ours != theirs:
            return place
    return min(len(one), len(other))


def doubts(spec: Model | None) -> Iterator[str]:
    """A warning for each doubtful name in a spec, which begins with its field."""
    for field, name, is_principal in _names(spec):
        if not _PLAIN.fullmatch(name):
            yield from (f"{field}: {doubt}" for doubt in _doubts(name, is_principal))
    if isinstance(spec, ClusterConnection):
        for at, tenant in enumerate(spec.tenants or ()):
            yield from (f"spec.tenants[{at}]: {doubt}" for doubt in _doubts_of_prefixes(tenant))
    for at, rule in enumerate(_rules(spec)):
        name = rule.resource.broker_name
        checked = checked_name(rule.resource.type, name)
        if checked != name and (rule.resource.pattern_type == "literal" or name.startswith(DEFAULT_CONTEXT)):
            effect = f"Schema Registry reads {quoted(name)} as {quoted(checked)}, so this rule matches nothing"
            yield f"spec.acls[{at}].resource.name: {effect}; write {quoted(checked or WILDCARD)}"


def _doubts_of_prefixes(tenant: Tenant) -> Iterator[str]:
    for prefix in dict.fromkeys(_texts(tenant.prefixes)):
        if TEAM in prefix and tenant.names:
            effect = f"{quoted(prefix)} is taken as it stands for {tenant.names[0]}, which has no * to fill {TEAM}"
            yield f"{effect}; give that namespace a tenant of its own"
        elif prefix.endswith(TEAM):
            yield f"with {quoted(prefix)}, a team called a also gets the names of one called ab; end it with a dot"
        elif _PLACEHOLDER.search(prefix.replace(TEAM, "")) and not _VARIABLE.search(prefix):
            yield f"only {TEAM} is filled in, so the rest of {quoted(prefix)} is taken as it stands"


def _doubts(name: str, is_principal: bool) -> Iterator[str]:
    if is_principal and WILDCARD in name:
        yield f"the * in {quoted(name)} is an ordinary character, not a wildcard; name each one"
    if is_principal and name.startswith((GROUP, USER)):
        yield f"the prefix in {quoted(name)} is taken as part of the name; write the name alone"
    if difference := hidden_difference(name):
        yield f"{quoted(name)} has {difference}; retype it, unless the real name has it too"
    if _VARIABLE.search(name):
        yield f"{quoted(name)} is taken as it stands; perhaps {UNRENDERED}"
    elif _LIST.search(name) and not _DISTINGUISHED_NAME.match(name):
        yield f"{quoted(name)} is one name, not a list; if you mean several, write each one separately"
    if _QUOTED.fullmatch(name):
        yield f"the quotation marks in {quoted(name)} are taken as part of the name; remove them"


def _names(spec: Model | None) -> Iterator[tuple[str, str, bool]]:
    """Each name with its field, and whether it is a group's or a user's."""
    match spec:
        case GroupACL():
            yield "spec.group", spec.group, True
        case UserACL():
            yield "spec.user", spec.user, spec.user != WILDCARD
        case Role():
            yield "spec.roleName", spec.role_name or "", False
        case RoleBinding():
            yield "spec.roleRef.name", spec.role_ref.name, False
            yield from ((f"spec.subjects[{at}].name", one.name, True) for at, one in enumerate(spec.subjects))
        case AccessAssertion():
            for at, check in enumerate(spec.checks):
                who = check.who
                excepted = (principal.partition(":")[2] for principal in who.anyone_except or ())
                for name in filter(None, (who.user, who.any_member_of, *(who.groups or ()), *excepted)):
                    yield f"spec.checks[{at}].who", name, True
                for waiver in check.waivers or ():
                    yield f"spec.checks[{at}].waivers", waiver.principal.partition(":")[2], True
                for text in filter(_VARIABLE.search, _texts(who.claims)):
                    yield f"spec.checks[{at}].who.claims", text, False
                yield f"spec.checks[{at}].resource.name", check.resource.name or "", False
        case ClusterConnection():
            yield from ((f"spec.warnOnlyFor[{at}]", name, False) for at, name in enumerate(spec.warn_only_for))
            for at, tenant in enumerate(spec.tenants or ()):
                yield from ((f"spec.tenants[{at}]", prefix, False) for prefix in _texts(tenant.prefixes))
                for principal in tenant.reserved_principals or ():
                    yield f"spec.tenants[{at}].reservedPrincipals", _name_in(principal), True
    for at, rule in enumerate(_rules(spec)):
        if rule.resource.type != "topic":  # a topic's name cannot have such characters
            yield f"spec.acls[{at}].resource.name", rule.resource.name or "", False


def _rules(spec: Model | None) -> list[Rule]:
    return spec.acls if isinstance(spec, GroupACL | UserACL | Role) else []


def _name_in(pattern: str) -> str:
    """A pattern of principals, without its type and its last `*`."""
    return pattern.partition(":")[2].removesuffix(WILDCARD)


def _texts(value: object) -> Iterator[str]:
    """Each string within a JSON value."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict):
        yield from _texts(list(value.values()))
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item)
