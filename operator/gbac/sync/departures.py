"""What has become of the objects that are gone or being deleted, and which of their entries stay on the broker.

Such an object is one of four things:

- an *orphan*, if it was annotated so. Its entries stay, and leave the ledger;
- *deleted*, once the API server has shown that someone meant it. Its entries are revoked;
- *lost*, if it went with its CRD or in a restore. Its entries stay, and stay in the ledger;
- *unconfirmed*, until it is known which of the last two it is.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache

from gbac.policy.entries import ROLE, WILDCARD, BrokerRole, Entry, Member, is_deny, role_of
from gbac.resources.catalog import subjects_of
from gbac.resources.models import Role, RoleBinding
from gbac.resources.objects import CONNECTION, KINDS, Key, Resource
from gbac.resources.problems import Problem
from gbac.resources.rules import acls_of
from gbac.sync.attempts import PROGRESSING
from gbac.sync.facts import Facts
from gbac.sync.ledger import Ledger
from gbac.sync.shards import digest

EntryTest = Callable[[Entry], bool]
OBJECTS_LOST = Problem("ObjectsLost", "it went without anyone deleting it")
CRDS_DELETED = "CrdsDeleted"
# On Kafka a role's rule is copied to each member, and the copy is in the ledger for both of these.
_BOTH_SIDES = frozenset({"Role", "RoleBinding"})


@dataclass(frozen=True)
class Departures:
    orphans: Mapping[Key, Resource | None]  # each with its spec, unless it is known only from its note
    deleted: frozenset[Key]
    lost: Mapping[Key, Problem]
    unconfirmed: Mapping[Key, Problem]


def departures(facts: Facts, other_notes: Iterable[Key]) -> Departures:
    """Sort the absent objects. `other_notes` are the objects whose note in the ledger is not the one that they want."""
    goal = facts.goal
    marked = _marked_as_orphans(facts, other_notes)
    orphans = {key: resource for key, resource in marked.items() if goal.of(key).may_orphan}
    deleted: set[Key] = set()
    lost: dict[Key, Problem] = {}
    unconfirmed: dict[Key, Problem] = {}
    connection = goal.of(goal.key).stored
    given_up = connection and connection.revoke_lost and connection.revoke_lost == revoke_token(facts)
    for key in goal.absent - orphans.keys():
        if key not in facts.ledger.rows and key not in goal.claims:
            deleted.add(key)  # it leaves nothing, so it does not matter why it went
            continue
        deletion = facts.deletions.get(key)
        why = deletion.problem if deletion else PROGRESSING
        if key in marked and goal.of(key).may_orphan is None:  # no connection has said whether it may be an orphan
            unconfirmed[key] = PROGRESSING
        elif not why or (why == OBJECTS_LOST and given_up):
            deleted.add(key)
        elif why.waiting:
            unconfirmed[key] = why
        else:
            lost[key] = why
    return Departures(orphans, frozenset(deleted), lost, unconfirmed)


def _marked_as_orphans(facts: Facts, other_notes: Iterable[Key]) -> dict[Key, Resource | None]:
    """The absent objects that are annotated Orphan, each with its spec if it is still there.

    One that is gone is known by its note. That can be of an earlier object with the name of one that exists now.
    """
    marked: dict[Key, Resource | None] = {}
    for key in facts.goal.absent:
        stored = facts.goal.of(key).stored
        if stored and stored.orphan and KINDS[key.kind].has_entries:
            marked[key] = stored.resource
    for key in other_notes:
        stored, uid = facts.goal.of(key).stored, facts.ledger.note(key).orphan
        if uid and not (stored and stored.uid == uid):
            marked[key] = None
    return marked


def revoke_token(facts: Facts) -> str:
    """The value of the annotation that gives up the lost objects.

    It differs for each installation of the CRDs, so an annotation that is left does not give up later ones.
    """
    return digest(*(facts.crds.get(kind) or "" for kind in KINDS if kind != CONNECTION))


def staying(
    facts: Facts, ledger: Ledger, gone: Mapping[Key, Resource | None], among: Iterable[Entry]
) -> dict[Entry, set[Key]]:
    """The entries that would be wanted if the `gone` objects were back, each with the owners that would want it.

    `gone` has the spec of those whose spec is known. A revocation that such an object already owed stays owed.
    """
    if not gone:
        return {}
    roles = {role for key in gone if key.kind == "Role" for role in _roles_of(key, gone[key], ledger)}
    would_want = cache(lambda owner: _would_want(facts, ledger, gone, owner))
    found = {}
    for entry in among:
        owners = ledger.owners(entry)
        if any(owner in gone for owner in owners) or (isinstance(entry, Member) and entry.role in roles):
            wanting = {owner for owner in owners if would_want(owner)(entry)}
            if _are_enough(wanting, owners):
                found[entry] = wanting
    return found


def _are_enough(wanting: Iterable[Key], owners: Iterable[Key]) -> bool:
    """Whether an entry stays if these of its owners want it. A copy needs both a Role and a binding to want it."""
    wanting_kinds = {owner.kind for owner in wanting}
    if wanting_kinds - _BOTH_SIDES:
        return True
    sides = _BOTH_SIDES.intersection(owner.kind for owner in owners)
    return bool(sides) and sides <= wanting_kinds


def _roles_of(key: Key, resource: Resource | None, ledger: Ledger) -> Iterable[str]:
    """The role that a Role object defined, by its spec or else by its rows."""
    if resource and isinstance(resource.spec, Role):
        return [ROLE + (resource.spec.role_name or key.name)]
    return filter(None, map(role_of, ledger.entries(key)))


def _would_want(facts: Facts, ledger: Ledger, gone: Mapping[Key, Resource | None], owner: Key) -> EntryTest:
    """Says which of an owner's rows it would want, if the `gone` objects were back."""
    if owner in gone:
        resource = gone[owner]
        if resource and resource.valid:
            stated = stated_by(resource, facts.time_of_day)
            return lambda entry: is_deny(entry) or stated(entry)
        end = ledger.note(owner).expires_at
        return lambda _: end is None or end > facts.time_of_day
    declared = facts.goal.of(owner)
    # An object that is there would want more than now only if it lacks its other side: a binding its Role, or a Role
    # its binding.
    lacks_the_other = declared.problem.reason == "RoleNotFound" if declared.problem else owner.kind == "Role"
    if declared.stored and declared.live and not declared.expired and lacks_the_other:
        return stated_by(declared.stored.resource, facts.time_of_day)
    return lambda _: False


def stated_by(resource: Resource, time_of_day: float) -> EntryTest:
    """Says for which of its rows an object's spec, taken alone, still asks."""
    spec, end = resource.spec, resource.expires
    if end is not None and end <= time_of_day:
        return lambda _: False
    if isinstance(spec, RoleBinding):
        subjects = subjects_of(spec)
        return lambda entry: isinstance(entry, BrokerRole) or entry.principal in subjects
    acls = acls_of(spec.acls, "") if isinstance(spec, Role) else resource.acls
    acls |= {acl._replace(name=WILDCARD) for acl in acls if not acl.name}  # Cloud names the registry so
    if isinstance(spec, Role):
        rules = {acl[1:] for acl in acls}  # whoever has them: the role, or on Kafka a member
        return lambda entry: isinstance(entry, BrokerRole) or entry[1:] in rules
    return acls.__contains__
