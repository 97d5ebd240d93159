"""Who may do what, by a plain scan that shares no code with the operator.

An entry is a tuple: an ACL's seven fields, a role and a member, or a role alone. Worlds draw their names from the
lists below, so `REQUESTS` has one of each sort that they can tell apart. A set of requests is an integer, a bit each.
"""

import functools
import itertools
import math
import operator
from collections import defaultdict

from tests.simulation.clock import moment_of

GROUPS = ("g0", "g1", "g2", "g3")
USERS = ("svc0", "svc1")
AREAS = ("a-", "b-", "p-")
HOST = "127.0.0.1"
PROBE = "probe"  # the group and the topic of the grant whose revocation is timed. A check on every topic covers it

_MEMBERSHIPS = [groups for size in range(len(GROUPS) + 1) for groups in itertools.combinations(GROUPS, size)]
_MEMBERSHIPS += [(PROBE, *groups) for groups in _MEMBERSHIPS if len(groups) < 2]
IDENTITIES = [
    frozenset({f"User:{user}", "User:*", *(f"Group:{group}" for group in groups)})
    for user in ("anyone", *USERS)
    for groups in _MEMBERSHIPS
]
_NAMES = ["other", PROBE, *(area + end for area in AREAS for end in ("0", "1", "bulk0", "other"))]
_ACTIONS = list(itertools.product(("topic", "subject"), _NAMES, ("Read", "Write", "Describe"), (HOST, "127.0.0.2")))
_EVERY_ACTION = (1 << len(_ACTIONS)) - 1
REQUESTS = list(itertools.product(IDENTITIES, _ACTIONS))


def is_allow(entry):
    return len(entry) == 7 and entry[1] == "allow"


def is_deny(entry):
    return len(entry) == 7 and entry[1] == "deny"


def is_member(entry):
    return len(entry) == 2


def is_role(entry):
    return len(entry) == 1


def is_grant(entry):
    return is_allow(entry) or is_member(entry)


@functools.cache
def _actions(permission, operation, resource_type, pattern, name, host):
    implied = "Describe" if permission == "allow" and operation in ("Read", "Write") else None
    return sum(
        1 << bit
        for bit, (its_type, its_name, its_operation, its_host) in enumerate(_ACTIONS)
        if its_type == resource_type
        and (its_name.startswith(name) if pattern == "prefixed" else name in ("*", its_name))
        and (operation == "All" or its_operation in (operation, implied))
        and host in ("*", its_host)
    )


def _requests(actions, by=lambda identity: True):
    return sum(actions << at * len(_ACTIONS) for at, identity in enumerate(IDENTITIES) if by(identity))


def granted(entries):
    """The requests that these entries allow."""
    allows, denies, members = defaultdict(int), defaultdict(int), []
    for entry in entries:
        if len(entry) == 7:
            (allows if entry[1] == "allow" else denies)[entry[0]] |= _actions(*entry[1:])
        elif is_member(entry):
            members.append(entry)
    for role, member in members:
        allows[member] |= allows[role]
        denies[member] |= denies[role]
    requests = 0
    for identity in reversed(IDENTITIES):
        allowed = denied = 0
        for principal in identity:
            allowed |= allows[principal]
            denied |= denies[principal]
        requests = requests << len(_ACTIONS) | allowed & ~denied
    return requests


def actions_of(principal, permission, entries):
    """What these entries allow a principal, or deny it, leaving its roles aside."""
    acls = (entry for entry in entries if len(entry) == 7 and entry[:2] == (principal, permission))
    return functools.reduce(operator.or_, (_actions(*acl[1:]) for acl in acls), 0)


def reach(entry, entries):
    """The requests whose answer an entry can change, where these entries give the roles their rules and members."""
    if is_role(entry):
        return 0
    if is_member(entry):
        role, member = entry
        actions = actions_of(role, "allow", entries) | actions_of(role, "deny", entries)
        return _requests(actions, lambda identity: member in identity)
    principals = {entry[0], *(one[1] for one in entries if is_member(one) and one[0] == entry[0])}
    return _requests(_actions(*entry[1:]), principals.intersection)


def with_known_name(entry):
    """The entry, with a name that `REQUESTS` lacks replaced by one that the same prefixes cover."""
    if len(entry) < 7 or entry[4] == "prefixed" or entry[5] in ("*", *_NAMES):
        return entry
    area = next(filter(entry[5].startswith, AREAS), "")
    return (*entry[:5], f"{area}other", entry[6])


def waiver_ends(check):
    return [moment_of(waiver["until"]) for waiver in check.get("waivers", ())]


def asked(check, claim_path, moment=math.inf):
    """The requests that a check is about at a moment, on a broker that finds a token's groups at this path."""
    waived = {waiver["principal"] for waiver in check.get("waivers", ()) if moment_of(waiver["until"]) > moment}
    requests = _asked_without_waivers(check, claim_path)
    return requests & _requests(_EVERY_ACTION, waived.isdisjoint) if waived else requests


def _asked_without_waivers(check, claim_path):
    who, resource, actions = check["who"], check["resource"], 0
    for operation in check["operations"]:
        pattern = resource["type"], resource.get("patternType", "literal"), resource["name"]
        actions |= _actions("deny", operation, *pattern, check.get("host", "*"))
    if "anyMemberOf" in who:
        return _requests(actions, lambda identity: f"Group:{who['anyMemberOf']}" in identity)
    if "anyoneExcept" in who:
        return _requests(actions, lambda identity: identity.isdisjoint(who["anyoneExcept"]))
    groups = who["claims"].get(claim_path.removeprefix("$."), ()) if "claims" in who else who.get("groups", ())
    exactly = {f"User:{who.get('user', 'anyone')}", "User:*", *(f"Group:{group}" for group in groups)}
    return _requests(actions, lambda identity: identity == exactly)


def failures(check, requests, claim_path, moment=math.inf):
    """The requests on which a check fails, if these are the ones allowed."""
    return asked(check, claim_path, moment) & (requests if check["expect"] == "denied" else ~requests)


def example(requests):
    identity, (resource_type, name, operation, host) = REQUESTS[requests.bit_length() - 1]
    return f"{operation} on {resource_type} {name} from {host} for {'+'.join(sorted(identity - {'User:*'}))}"


def spelt(entries, most=4):
    def words(entry):
        if len(entry) < 7:
            return " has ".join(entry)
        principal, permission, operation, resource_type, _, name, host = entry
        return f"{permission} {principal} {operation} {resource_type} {name}" + f" from {host}" * (host != "*")

    rest = f" and {len(entries) - most} more" * (len(entries) > most)
    return ", ".join(map(words, sorted(entries)[:most])) + rest
