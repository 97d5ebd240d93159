"""Rules that were probably meant for a request, and do not apply to it. They never change a decision."""

import re
import unicodedata
from typing import NamedTuple

from gbac.policy.entries import DEFAULT_CONTEXT, FIXED_NAMES, GROUP, USER, WILDCARD, Acl, Permission, checked_name
from gbac.policy.evaluator import Match, Policy, Request
from gbac.policy.hosts import host_covers
from gbac.policy.who_can import reach
from gbac.text import quoted

_MOST = 5
# In a certificate's subject or an LDAP name, as Java, OpenSSL or a directory spells it.
_COMMON_NAME = re.compile(r'(?:^|[,/+])\s*CN\s*=\s*(?:"([^"]*)"|((?:\\.|[^,/+\\])*))', re.IGNORECASE)


class NearMiss(NamedTuple):
    match: Match
    differences: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.match}: {'; and '.join(self.differences)}"


def near_misses(policy: Policy, request: Request, permission: Permission) -> list[NearMiss]:
    """The closest rules of one permission: those that miss by the operation alone, or by one or two slips."""
    who, members = request.who, policy.members_by_role()
    mine = {USER + WILDCARD, USER + who.user, *(GROUP + group for group in who.groups)}
    lookalikes = {_loosely(principal): principal for principal in sorted(mine - {USER})}
    found = []
    for acl, source in policy.acls():
        if (acl.permission, acl.resource_type) != (permission, request.resource_type):
            continue
        if (slips := _name_slips(acl, checked_name(request.resource_type, request.name))) is None:
            continue
        if not host_covers(acl.host, request.host):
            asked = f"not from {request.host}" if request.host else "and no host was given"
            slips.append(f"it applies only from the host {acl.host}, {asked}")
        for match in reach(acl, source, members):
            holder, differences = match.path[0], slips
            if holder not in mine:
                held = lookalikes.get(_loosely(holder))
                if held is None or _in_other_domains(holder, held):
                    continue
                differences = [_principal_slip(holder, held), *slips]
            if not acl.covers(request.operation):
                if permission == "allow" and not differences:
                    found.append(NearMiss(match, (f"it is for {acl.operation}, not {request.operation}",)))
            elif 0 < len(differences) <= 2:
                found.append(NearMiss(match, tuple(differences)))
    found.sort(key=lambda miss: (not miss.match.acl.covers(request.operation), len(miss.differences)))
    return found[:_MOST]


def _name_slips(acl: Acl, name: str) -> list[str] | None:
    """How the rule's name misses this one. The list is empty if it matches, and None if it is about another."""

    def reaches(rule: str, name: str) -> bool:
        return name.startswith(rule) if acl.pattern == "prefixed" else rule in (WILDCARD, name)

    if reaches(acl.name, name):
        return []
    if acl.resource_type == "subject" and reaches(acl.name.removeprefix(DEFAULT_CONTEXT), name):
        return [f"the broker drops {DEFAULT_CONTEXT} from a subject before it looks for rules, so leave that out"]
    if reaches(acl.name.casefold(), name.casefold()):
        return [f"{quoted(acl.name)} differs from {quoted(name)} in letter case"]
    stem = acl.name.removesuffix(WILDCARD)
    if acl.resource_type in FIXED_NAMES or not name.startswith(stem):
        return None
    if stem != acl.name:
        return [f"* is a wildcard only as a whole literal name; write the prefix {quoted(stem)}, or the literal *"]
    return [f"it is literal, so it covers only {quoted(acl.name)} itself; patternType: prefixed would match"]


def _loosely(principal: str) -> str:
    """What is left of a name without its type, path, domain, case, outer spaces and Unicode form."""
    name = principal.partition(":")[2].removeprefix(GROUP).removeprefix(USER)
    name = _common_name(name) or name.rstrip("/").rpartition("/")[2]
    return unicodedata.normalize("NFKC", name.partition("@")[0] or name).casefold().strip()


def _common_name(name: str) -> str | None:
    found = _COMMON_NAME.search(name) if "=" in name else None
    return (found[1] or found[2] or "").replace("\\", "") if found else None


def _in_other_domains(one: str, other: str) -> bool:
    """Two addresses that share only what precedes the @ are two people."""
    domains = [re.search(r"@([\w.-]+)", name.casefold()) for name in (one, other)]
    return bool(domains[0] and domains[1] and domains[0][1] != domains[1][1])


def _principal_slip(named: str, held: str) -> str:
    (kind, _, ours), (their_kind, _, theirs) = named.partition(":"), held.partition(":")
    if kind != their_kind:
        how = "a user and a group of one name are unrelated"
    elif ours.casefold() == theirs.casefold():
        how = "they differ in letter case"
    elif ours.lstrip("/").casefold() == theirs.lstrip("/").casefold():
        how = "they differ by a leading slash"
        if ours.lstrip("/") != theirs.lstrip("/"):
            how += " and in letter case"
    elif theirs.startswith((GROUP, USER)) or ours.startswith((GROUP, USER)):
        how = f"write the name without {kind}:"
    elif _common_name(ours) or _common_name(theirs):
        how = "the common name is alike, but the broker compares the whole subject, unless it is set to shorten it"
    elif ("@" in ours) != ("@" in theirs):
        how = "only one has a domain or realm"
    elif "/" in ours + theirs:
        how = "their paths differ, and the nested group behavior suffix keeps only what follows the last slash"
    else:
        how = "they differ in spaces or Unicode form"
    return f"it names {quoted(named)}, but this is {quoted(held)} ({how})"
