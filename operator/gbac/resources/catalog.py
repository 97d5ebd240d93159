"""The objects of one connection: which there are, what each may name, and which refer to the same role."""

from collections import Counter, defaultdict

from gbac.policy.entries import ROLE, Entry, role_of
from gbac.resources.connection import Abilities, ClusterConnection
from gbac.resources.models import Role, RoleBinding
from gbac.resources.objects import CONNECTION, DIRECT_KINDS, KINDS, Key, Resource
from gbac.resources.principals import any_matches
from gbac.resources.tenants import Limits, Tenancy

UNREADABLE = Key("AccessAssertion", "", "")  # invalid assertions are indexed under this


class Catalog:
    def __init__(self, name: str) -> None:
        self.connection_key = Key(CONNECTION, "", name)
        self.resources: dict[Key, Resource] = {}
        self.tenancy: Tenancy | None = None  # None while no namespace has limits
        self.namespaces: Counter[str] = Counter()  # how many objects each has, if any
        self._rivals: defaultdict[str | Key, set[Key]] = defaultdict(set)  # Roles, by the name that they want
        self._mentions: defaultdict[str | Key, set[Key]] = defaultdict(set)  # bindings, by the role that they refer to

    @property
    def connection(self) -> ClusterConnection | None:
        resource = self.resources.get(self.connection_key)
        return resource.spec if resource and isinstance(resource.spec, ClusterConnection) else None

    @property
    def abilities(self) -> Abilities:
        """Without a connection, those of a self-managed Redpanda."""
        return self.connection.abilities if self.connection else Abilities(roles=True, registry=True, cloud=False)

    @property
    def has_tenants(self) -> bool:
        return self.tenancy is not None

    def limits(self, key: Key) -> Limits | None:
        """The limits of an object's namespace, or None if it is unrestricted."""
        if self.tenancy is None or key.kind == CONNECTION:
            return None
        return self.tenancy.limits(key.namespace)

    def counts(self, foreign: Entry) -> bool:
        """Whether an entry that someone else made has any effect.

        Kafka has no roles, so there a role's ACL reaches nobody, not even the members of our Role of that name.
        """
        return not role_of(foreign) or self.abilities.roles

    def may_see(self, reader: Key, source: str) -> bool:
        """Whether an object's messages may name this source. A restricted tenant is told only of its own namespace."""
        return not self.limits(reader) or in_namespace(source, reader.namespace)

    def bindings_of(self, *roles: str | Key) -> dict[Key, set[str]]:
        """The bindings that refer to a role by its principal or its key, with their subjects."""
        resources = (self.resources[key] for role in roles for key in self._mentions.get(role, ()))
        return {one.key: subjects_of(one.spec) for one in resources if isinstance(one.spec, RoleBinding)}

    def holder(self, role: str) -> Key | None:
        """The Role object that defines a broker role."""
        rivals = list(self._rivals.get(role, ()))
        # A Role cannot take a name outside its limits from the one that may hold it, however old it is.
        name = role.removeprefix(ROLE)
        rivals = [key for key in rivals if not ((limits := self.limits(key)) and not limits.may_name("role", name))]
        return min(rivals, key=lambda key: (self.resources[key].created, key), default=None)

    def _index(self, key: Key, resource: Resource | None) -> set[Key]:
        """Replace an object. Returns those that must be compiled again."""
        settings_before = self.abilities, self.tenancy
        previous = self.resources.get(key)
        if previous:
            self._remove(key, previous)
        if resource:
            self._add(key, resource)
        if key.kind == CONNECTION and (resource is None or self.connection):
            tenants = self.connection.tenants if self.connection else None
            self.tenancy = None if tenants is None else Tenancy(tenants)
        if settings_before != (self.abilities, self.tenancy):
            return {key, *self.resources}
        return self._affected(key, previous, resource)

    def _add(self, key: Key, resource: Resource) -> None:
        self.resources[key] = resource
        if key.namespace:
            self.namespaces[key.namespace] += 1
        if role := mention(resource):
            self._by_role(key)[role].add(key)

    def _remove(self, key: Key, resource: Resource) -> None:
        del self.resources[key]
        if key.namespace:
            self.namespaces[key.namespace] -= 1
            if not self.namespaces[key.namespace]:
                del self.namespaces[key.namespace]
        if role := mention(resource):
            index = self._by_role(key)
            index[role].remove(key)
            if not index[role]:
                del index[role]

    def _by_role(self, key: Key) -> defaultdict[str | Key, set[Key]]:
        return self._rivals if key.kind == "Role" else self._mentions

    def _affected(self, key: Key, previous: Resource | None, resource: Resource | None) -> set[Key]:
        """The changed object and, if it bears on a role, that role's Roles and all their bindings."""
        roles = {key}
        if self._binds_reserved(previous) or self._binds_reserved(resource):
            # That bears on the Role. An invalid one has no known name, but may keep denies on this role.
            roles.update(other for other, one in self.resources.items() if other.kind == "Role" and not one.valid)
        elif key.kind != "Role":
            return {key}
        names = [name for name in (mention(previous), mention(resource)) if name]
        roles.update(*(self._rivals.get(name, ()) for name in names))
        return roles.union(*(self._mentions.get(role, ()) for role in (*roles, *names)))

    def _binds_reserved(self, resource: Resource | None) -> bool:
        """Whether this is a binding that can put a principal which some tenant reserves in that tenant's role."""
        if not (self.tenancy and self.tenancy.reserved and resource and resource.key.kind == "RoleBinding"):
            return False
        if not isinstance(spec := resource.spec, RoleBinding) or spec.role_ref.kind != "BrokerRole":
            return False
        return any(any_matches(self.tenancy.reserved, subject) for subject in subjects_of(spec))


def is_object(source: str) -> bool:
    """Whether an entry's source is one of our objects, and not the broker or a listing."""
    return source.partition(" ")[0] in KINDS


def in_namespace(source: str, namespace: str) -> bool:
    return source.partition(" ")[2].startswith(f"{namespace}/")


def subjects_of(binding: RoleBinding) -> set[str]:
    return {f"{subject.kind}:{subject.name}" for subject in binding.subjects}


def mention(resource: Resource | None) -> str | Key | None:
    """The role that an object defines or binds: its principal, or the key of its Role."""
    match resource:
        case Resource() if resource.key.kind in DIRECT_KINDS:
            return None
        case Resource(spec=Role(role_name=name)):
            return ROLE + (name or resource.key.name)
        case Resource(spec=RoleBinding(role_ref=reference)) if reference.kind == "Role":
            return Key("Role", resource.key.namespace, reference.name)
        case Resource(spec=RoleBinding(role_ref=reference)):
            return ROLE + reference.name
    return UNREADABLE if resource and resource.invalid_spec else None
