"""The objects of one connection: which there are, what each may name, and which refer to the same role."""

from collections import defaultdict

from gbac.policy.entries import ROLE, Entry, role_of
from gbac.resources.connection import Abilities, ClusterConnection
from gbac.resources.models import Role, RoleBinding
from gbac.resources.objects import CONNECTION, DIRECT_KINDS, KINDS, Key, Resource
from gbac.resources.tenants import Limits

UNREADABLE = Key("AccessAssertion", "", "")  # invalid assertions are indexed under this


class Catalog:
    def __init__(self, name: str) -> None:
        self.connection_key = Key(CONNECTION, "", name)
        self.resources: dict[Key, Resource] = {}
        self._limits: dict[str, Limits | None] | None = None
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
        return self._limits is not None

    def limits(self, key: Key) -> Limits | None:
        if self._limits is None or key.kind == CONNECTION:
            return None
        return self._limits.get(key.namespace, Limits(key.namespace, {}, listed=False))

    def counts(self, foreign: Entry) -> bool:
        """Kafka has no roles, so there a role's ACL reaches nobody, not even the members of our Role of that name."""
        return not role_of(foreign) or self.abilities.roles

    def may_see(self, reader: Key, source: str) -> bool:
        """A restricted tenant is told only of its own namespace's objects."""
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
        rivals = [key for key in rivals if not ((limits := self.limits(key)) and limits.breach("role", name))]
        return min(rivals, key=lambda key: (self.resources[key].created, key), default=None)

    def _index(self, key: Key, resource: Resource | None) -> set[Key]:
        """Replace an object. Returns those that must be compiled again."""
        rules, index = (self.abilities, self._limits), self._rivals if key.kind == "Role" else self._mentions
        old, new = mention(self.resources.pop(key, None)), mention(resource)
        if old:
            index[old].remove(key)
            if not index[old]:
                del index[old]
        if new:
            index[new].add(key)
        if resource:
            self.resources[key] = resource
        if key.kind == CONNECTION and (resource is None or self.connection):
            tenants = self.connection.tenants if self.connection else None
            self._limits = None if tenants is None else Limits.by_namespace(tenants)
        if rules != (self.abilities, self._limits):
            return {key, *self.resources}
        if key.kind != "Role":
            return {key}
        names = [name for name in (old, new) if name]
        roles = {key}.union(*(self._rivals.get(name, ()) for name in names))
        return roles.union(*(self._mentions.get(role, ()) for role in (*roles, *names)))


def is_object(source: str) -> bool:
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
