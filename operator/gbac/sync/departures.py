"""Which entries stay for the sake of objects that are gone: those that were orphaned, and those that were lost."""

from collections.abc import Callable, Iterable, Mapping

from gbac.policy.entries import ROLE, WILDCARD, Acl, BrokerRole, Entry, Member, role_of
from gbac.resources.declarations import Declarations
from gbac.resources.models import GroupACL, Role, RoleBinding, UserACL
from gbac.resources.objects import Key, Resource
from gbac.sync.ledger import Ledger

# On Kafka a role's rule is copied to each member, and the copy is in the ledger for both of these.
_BOTH_SIDES = frozenset({"Role", "RoleBinding"})


class Departures:
    def __init__(
        self,
        gone: Mapping[Key, Resource | None],
        ledger: Ledger,
        declared: Declarations,
        edited: Callable[[Key], bool] = lambda _: False,
    ) -> None:
        """`gone` has each object as it was last seen, or None if this replica never saw it.

        An object that was `edited` during the pass gives nothing up before the next.
        """
        self._edited = edited
        self._gone, self._ledger, self._declared = gone, ledger, declared
        self._roles = {role for key, last in gone.items() if key.kind == "Role" for role in self._names(key, last)}

    def entries(self) -> set[Entry]:
        """All that stay."""
        own = (entry for key in self._gone for entry in self._ledger.entries(key))
        members = (entry for entry in self._ledger.holders if isinstance(entry, Member)) if self._roles else ()
        return set(filter(self.keep, (*own, *members)))

    def keep(self, entry: Entry) -> bool:
        """Whether the entry would be declared if those objects were back. A revocation that is owed stays owed."""
        holders = self._ledger.holders.get(entry, ())
        of_gone_role = isinstance(entry, Member) and entry.role in self._roles
        if not (of_gone_role or any(holder in self._gone for holder in holders)):
            return False
        kinds = {holder.kind for holder in holders if self._wants(holder, entry)}
        sides = _BOTH_SIDES.intersection(holder.kind for holder in holders)
        return bool(kinds - _BOTH_SIDES) or bool(sides and sides <= kinds)

    def _wants(self, key: Key, entry: Entry) -> bool:
        denies = isinstance(entry, Acl) and entry.permission == "deny"
        if key in self._gone:
            last = self._gone[key]
            return denies or not (last and last.spec) or states(last, entry, self._declared.now)
        if self._edited(key) or not (resource := self._declared.resources.get(key)):
            return self._edited(key)
        # An object that is there would declare the entry now, unless what it lacks is the other side.
        problem = self._declared.compiled[key].problem
        lacks_the_other = problem.reason == "RoleNotFound" if problem else key.kind == "Role"
        # A Role cannot give a binding that is gone the deny that replaces this one.
        return lacks_the_other and ((denies and key.kind == "Role") or states(resource, entry, self._declared.now))

    def _names(self, key: Key, last: Resource | None) -> Iterable[str]:
        if last and isinstance(last.spec, Role):
            return [ROLE + (last.spec.role_name or key.name)]
        return filter(None, map(role_of, self._ledger.entries(key)))


def states(resource: Resource, entry: Entry, now: float) -> bool:
    """Whether an object's spec, taken alone, still asks for its part in an entry that the ledger has for it."""
    spec = resource.spec
    if (end := resource.expires) is not None and end <= now:
        return False
    if isinstance(entry, BrokerRole):
        return True
    if isinstance(spec, RoleBinding):
        return any(entry.principal == f"{subject.kind}:{subject.name}" for subject in spec.subjects)
    if not (isinstance(spec, GroupACL | UserACL | Role) and isinstance(entry, Acl)):
        return False
    principal = entry.principal if isinstance(spec, Role) else spec.principal
    # Cloud names the registry `*`.
    acls = (acl for rule in spec.acls if rule.resource.type == entry.resource_type for acl in rule.acls(principal))
    return any(entry in (acl, acl._replace(name=acl.name or WILDCARD)) for acl in acls)
