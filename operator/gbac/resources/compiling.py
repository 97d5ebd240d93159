"""From an object to its entries, or to the reason why it grants nothing.

An object that is invalid, unsupported or outside its tenant's limits is *stalled*. It loses its allows, but keeps the
denies that it already has on the broker, so that a mistake never lets anyone in. The same goes for a binding whose Role
is stalled or missing. Most of this module works out which denies those are.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from gbac.policy.entries import REGISTRY_TYPES, ROLE, WILDCARD, Acl, BrokerRole, Entry, Member
from gbac.policy.evaluator import Policy
from gbac.resources.catalog import Catalog, mention, subjects_of
from gbac.resources.copies import copies_kept
from gbac.resources.models import AccessAssertion, GroupACL, Role, RoleBinding, UserACL
from gbac.resources.objects import DIRECT_KINDS, Key, Resource
from gbac.resources.owners import owners_of
from gbac.resources.problems import Problem as Problem
from gbac.resources.rules import ResourcePattern, acls_of
from gbac.resources.tenants import Limits
from gbac.text import quoted
from gbac.tuples import unpacks_to


@unpacks_to(4)
class Compiled(NamedTuple):
    """What one object stands for."""

    source: str = ""
    entries: frozenset[Entry] = frozenset()
    problem: Problem | None = None
    role: str | None = None  # the principal of the role that the object defines or binds
    expired: bool = False


class OnBroker(NamedTuple):
    """The questions that compiling asks about what is already on the broker."""

    denies_held: Callable[[Key], Iterable[Entry]]  # by which an object denies, and which it keeps while at fault
    foreign_on: Callable[[str], Iterable[Entry]]  # what others put on a role
    denies_on: Callable[[str], Iterable[Acl]]  # a role's denies


class Compiler:
    """Compiles objects for one change only, since it remembers what the many bindings of one Role ask about it."""

    def __init__(
        self,
        catalog: Catalog,
        policy: Policy,
        broker: OnBroker,
        has_expired: Callable[[Resource], bool] = lambda _: False,
        too_large: Callable[[Key], str | None] = lambda _: None,
        recorded: Callable[[Key], Iterable[Entry]] = lambda _: (),
    ) -> None:
        self._catalog, self._policy, self._broker = catalog, policy, broker
        self._has_expired, self._too_large, self._recorded = has_expired, too_large, recorded
        self._faults: dict[Key, Problem | None] = {}
        self._deleted: dict[Key, set[object]] = {}

    def compile(self, resource: Resource) -> Compiled:
        if fault := self._fault(resource):
            return Compiled(resource.source, self._denies_kept(resource, self._kept(resource)), fault)
        if resource.key.kind in DIRECT_KINDS:
            return Compiled(resource.source, self._as_stored(resource.acls))
        if isinstance(resource.spec, RoleBinding):
            return self._compile_binding(resource, resource.spec)
        if isinstance(resource.spec, Role):
            role = str(mention(resource))
            acls = self._as_stored(acls_of(resource.spec.acls, role))
            return Compiled(resource.source, acls | {BrokerRole(role)}, role=role)
        return Compiled(resource.source)

    def _as_stored(self, acls: frozenset[Acl]) -> frozenset[Acl]:
        """The ACLs, with `*` for the registry's empty name on Cloud, where a delete reads that as every name."""
        if not self._catalog.abilities.cloud or all(acl.name for acl in acls):
            return acls
        return frozenset(acl if acl.name else acl._replace(name=WILDCARD) for acl in acls)

    def _compile_binding(self, resource: Resource, spec: RoleBinding) -> Compiled:
        target = mention(resource)
        assert target is not None
        holder = target if isinstance(target, Key) else self._catalog.holder(target)
        role = self._catalog.resources.get(holder) if holder else None
        problem = None
        if role and self._fault_of_role(role):
            problem = Problem("RoleStalled", f"waiting for {holder}, which is stalled; see its status", waiting=True)
            denies = self._denies_kept(resource, self._kept(resource))
            return Compiled(resource.source, denies - self._reserved_copies(role, denies), problem)
        if holder and not role:
            message = f"waiting for {holder}, which does not exist yet on connection {quoted(resource.connection)}"
            problem = Problem("RoleNotFound", message, waiting=True)
        elif not role and not self._catalog.abilities.roles:
            message = f"Kafka has no roles of its own; waiting for a Role with roleName {quoted(spec.role_ref.name)}"
            problem = Problem("RoleNotFound", message, waiting=True)
        if problem:
            # A mistyped reference lifts no deny. Deleting the Role does.
            deleted = self._denies_of_deleted(holder) if holder else set()
            kept = (entry for entry in self._kept(resource) if self._has_role(entry) and entry[1:] not in deleted)
            return Compiled(resource.source, self._denies_kept(resource, kept), problem)
        principal = str(mention(role) or target)
        if role and isinstance(role.spec, Role) and (why := self._too_large(resource.key)):
            rules = acls_of(role.spec.acls, principal)
            copies = copies_kept(self._recorded(resource.key), rules, subjects_of(spec))
            return Compiled(resource.source, copies, Problem("TooLarge", why))
        members = frozenset(Member(principal, subject) for subject in subjects_of(spec))
        return Compiled(resource.source, members, role=principal)

    def _fault_of_role(self, role: Resource) -> Problem | None:
        if role.key not in self._faults:
            self._faults[role.key] = self._fault(role)
        return self._faults[role.key]

    def _denies_of_deleted(self, role: Key) -> set[object]:
        """The denies that a deleted Role had, each without its principal, so that a copy of one matches too."""
        if role not in self._deleted:
            self._deleted[role] = {entry[1:] for entry in self._broker.denies_held(role)}
        return self._deleted[role]

    def _kept(self, resource: Resource) -> list[Entry]:
        """What a stalled object keeps. A binding that can be read still lets go of the subjects that it dropped."""
        held = list(self._broker.denies_held(resource.key))
        if not held or not isinstance(resource.spec, RoleBinding):
            return held
        subjects = subjects_of(resource.spec)
        return [entry for entry in held if not isinstance(entry, BrokerRole) and entry.principal in subjects]

    def _denies_kept(self, resource: Resource, kept: Iterable[Entry]) -> frozenset[Entry]:
        """What a stalled object keeps, less the denies that reach a principal which its tenant may not deny.

        That holds whatever stalled it, or a tenant could keep such a deny by making the object invalid.
        """
        denies = self._as_denies(kept)
        limits = self._catalog.limits(resource.key)
        if not limits or not limits.reserved:
            return denies
        reaching = {
            principal
            for principal in {entry.principal for entry in denies if isinstance(entry, Acl)}
            if limits.reserves(principal) or self._reserved_member(principal, limits)
        }
        return frozenset(entry for entry in denies if not (isinstance(entry, Acl) and entry.principal in reaching))

    def _reserved_copies(self, role: Resource, denies: Iterable[Entry]) -> set[Acl]:
        """Of a binding's copies of denies, those by which the Role's tenant would go on denying a reserved member."""
        if not (limits := self._catalog.limits(role.key)):
            return set()
        acls = (entry for entry in denies if isinstance(entry, Acl))
        return {acl for acl in acls if limits.reserves(acl.principal) and limits.may_name(acl.resource_type, acl.name)}

    def _reserved_member(self, role: str, limits: Limits) -> str | None:
        """A member of the role that these limits reserve, whether another namespace or someone else added it."""
        if not limits.reserved or not role.startswith(ROLE):
            return None
        members = {entry.principal for entry in self._broker.foreign_on(role) if isinstance(entry, Member)}
        for key, subjects in self._catalog.bindings_of(role).items():
            binding = self._catalog.resources[key]
            if any(map(limits.reserves, subjects)) and not self._has_expired(binding) and not self._fault(binding):
                members |= subjects
        return min(filter(limits.reserves, members), default=None)

    def _as_denies(self, kept: Iterable[Entry]) -> frozenset[Entry]:
        """The entries, with each member replaced by its own copies of the role's denies.

        If it stayed in the role, it would gain each allow that is added later.
        """
        entries: set[Entry] = set()
        for entry in kept:
            if isinstance(entry, Member):
                entries.update(acl._replace(principal=entry.principal) for acl in self._broker.denies_on(entry.role))
            else:
                entries.add(entry)
        return frozenset(entries)

    def _has_role(self, entry: Entry) -> bool:
        """Whether a Role still stands behind this membership, or behind this copy of one of its ACLs."""
        if not isinstance(entry, Acl):
            return bool(self._catalog.holder(entry.role))
        near = self._policy.acls_on(entry.resource_type, entry.name)
        return any(acl[1:] == entry[1:] and self._catalog.holder(acl.principal) for acl, _ in near)

    def _fault(self, resource: Resource) -> Problem | None:
        """The first reason why the object is stalled, if there is one."""
        if not resource.valid:
            return Problem("InvalidSpec", "; ".join(resource.faults))
        if why := self._unsupported(resource):
            return Problem("Unsupported", why)
        limits = self._catalog.limits(resource.key)
        if limits and (why := self._breach(resource, limits) or self._reserved_breach(resource, limits)):
            return Problem("OutsideLimits", why)
        if resource.key.kind == "Role" and (why := self._name_taken(resource)):
            return Problem("RoleNameTaken", why)
        return None

    def _unsupported(self, resource: Resource) -> str | None:
        """What the object asks for that this kind of broker cannot store."""
        abilities = self._catalog.abilities
        if not abilities.registry and (field := _first_on_registry(resource)):
            remedy = "set its schemaRegistryUrl" if abilities.roles else "Kafka has none, so remove this"
            return f"{field}.type: the connection has no Schema Registry ACLs; {remedy}"
        if abilities.cloud and isinstance(role := mention(resource), str) and len(role) > len(ROLE) + 128:
            return "Redpanda Cloud takes at most 128 characters in a role's name; shorten it"
        return None

    def _name_taken(self, role: Resource) -> str | None:
        name = str(mention(role))
        holder = self._catalog.holder(name)
        if holder == role.key:
            return None
        rival = holder if self._catalog.may_see(role.key, str(holder)) else "a Role in another namespace"
        taken = f"{rival} already defines the broker role {quoted(name.removeprefix(ROLE))}"
        remedy = "choose another name, or use that role in a RoleBinding with roleRef.kind: BrokerRole"
        return f"spec.roleName: {taken}; {remedy}"

    def _breach(self, resource: Resource, limits: Limits) -> str | None:
        """The first resource or role that the object names outside its tenant's prefixes, with the remedy."""
        for field, pattern in _patterns(resource):
            if why := self._outside(limits, pattern.type, pattern.broker_name):
                return f"{field}: {why}"
        if isinstance(resource.spec, UserACL) and resource.spec.user == WILDCARD:
            return f"spec.user: namespace {limits.namespace} has limits, so it cannot name every user; name one user"
        if not isinstance(role := mention(resource), str):
            return None
        field = "spec.roleName" if resource.key.kind == "Role" else "spec.roleRef.name"
        if why := self._outside(limits, "role", role.removeprefix(ROLE)):
            return f"{field}: {why}"
        # A name within the limits is not enough: the role may carry what someone else gave it.
        holder = self._catalog.holder(role)
        carried = [(it.type, it.broker_name) for _, it in _patterns(self._catalog.resources[holder])] if holder else []
        carried += [(acl.resource_type, acl.name) for acl in self._broker.foreign_on(role) if isinstance(acl, Acl)]
        if not all(limits.may_name(*pattern) for pattern in carried):
            return f"{field}: this role has rules outside the limits of namespace {limits.namespace}; use another"
        return None

    def _outside(self, limits: Limits, kind: str, name: str) -> str | None:
        if limits.may_name(kind, name):
            return None
        assert self._catalog.tenancy
        return limits.breach(kind, name, owners_of(self._catalog.tenancy, kind, name))

    def _reserved_breach(self, resource: Resource, limits: Limits) -> str | None:
        """The first reserved principal that the object reaches, with the remedy."""
        if not limits.reserved:
            return None
        reserved = f"is among the reservedPrincipals of namespace {limits.namespace}, which may neither grant to it"
        for field, principal in _principals(resource):
            if limits.reserves(principal):
                remedy = "Name someone else, or ask for this in an unrestricted namespace"
                return f"{field}: {quoted(principal)} {reserved} nor deny it. {remedy}"
        gives_rules = isinstance(resource.spec, Role) and resource.spec.acls
        if gives_rules and (member := self._reserved_member(str(mention(resource)), limits)):
            remedy = "Use another roleName, or ask whoever added that member to remove it"
            return f"spec.acls: this role's member {quoted(member)} {reserved} nor deny it. {remedy}"
        return None


def _principals(resource: Resource) -> list[tuple[str, str]]:
    """Each group and user that an object gives rules or a role to, with its field."""
    match resource.spec:
        case GroupACL(principal=principal):
            return [("spec.group", principal)]
        case UserACL(principal=principal):
            return [("spec.user", principal)]
        case RoleBinding(subjects=subjects):
            return [(f"spec.subjects[{at}]", f"{one.kind}:{one.name}") for at, one in enumerate(subjects)]
    return []


def _first_on_registry(resource: Resource) -> str | None:
    """The field of the first rule or check that is about Schema Registry."""
    if resource.key.kind in DIRECT_KINDS and not any(acl.resource_type in REGISTRY_TYPES for acl in resource.acls):
        return None  # this spares a packed spec from being parsed
    return next((field for field, pattern in _patterns(resource) if pattern.type in REGISTRY_TYPES), None)


def _patterns(resource: Resource) -> list[tuple[str, ResourcePattern]]:
    """Each resource that an object's rules or checks name, with its field."""
    field = "checks" if isinstance(resource.spec, AccessAssertion) else "acls"
    return [
        (f"spec.{field}[{at}].resource", item.resource) for at, item in enumerate(getattr(resource.spec, field, ()))
    ]
