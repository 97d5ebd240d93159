"""The objects of one connection, compiled to entries and kept up to date one change at a time.

`put` takes one object. The `Catalog` says which others that bears on, such as a Role's bindings, and only those are
compiled again. The difference in their entries goes into `policy`. `trial` does the same work and then undoes it, which
is how the webhook judges a change.

Two things outlast an object's spec. An assertion's last valid checks stay until `forget`, and an expiry that has passed
stays so even if the clock goes back.
"""

import math
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from gbac.identity.claims import Claims
from gbac.policy.entries import Acl, Entry, Member
from gbac.policy.evaluator import Identity, Policy
from gbac.resources.assertions import KnownAssertion, unreadable_claims
from gbac.resources.catalog import UNREADABLE, Catalog
from gbac.resources.catalog import in_namespace as in_namespace
from gbac.resources.catalog import is_object as is_object
from gbac.resources.checks import Claim
from gbac.resources.compiling import Compiled as Compiled
from gbac.resources.compiling import Compiler, OnBroker
from gbac.resources.compiling import Problem as Problem
from gbac.resources.connection import ClusterConnection
from gbac.resources.copies import CopyCounts
from gbac.resources.models import AccessAssertion
from gbac.resources.objects import CONNECTION, DIRECT_KINDS, Key, Resource
from gbac.resources.oidc import Oidc
from gbac.resources.tenants import Tenancy

_Sourced = list[tuple[Entry, str]]


class Trial(NamedTuple):
    """How things would stand after a change."""

    policy: Policy
    compiled: dict[Key, Compiled]  # of every object that the change bears on
    claims: dict[Key, list[Claim]]
    added: list[Entry]
    removed: list[Entry]


class Declarations(Catalog):
    def __init__(
        self,
        name: str,
        denies_held: Callable[[Key], Iterable[Entry]] = lambda _: (),
        foreign_on: Callable[[str], Iterable[Entry]] = lambda _: (),
        *,
        now: float | None = None,
        denies_on: Callable[[str], Iterable[Acl]] = lambda _: (),
        recorded: Callable[[Key], Iterable[Entry]] = lambda _: (),
    ) -> None:
        """`OnBroker` describes the first three functions. `recorded` gives all that the ledger has for an object.

        An object grants nothing if it expires by `now`, which is in seconds since 1970 and defaults to the present.
        """
        super().__init__(name)
        self.now = time.time() if now is None else now
        self.policy = Policy()
        self.compiled: dict[Key, Compiled] = {}
        self.unbound: set[Key] = set()  # the bindings whose Role is not found
        self.assertions: dict[Key, AccessAssertion] = {}
        self.known_assertions: dict[Key, KnownAssertion] = {}  # with those that are gone, until `forget`
        self.expired: dict[Key, float] = {}  # each `expiresAt` that has passed, even if the clock now says otherwise
        self._ends: dict[Key, float] = {}  # and each that has not
        self.next_expiry = math.inf  # no object expires before this
        self.cluster_oidc: Oidc | None = None  # as the cluster itself reports them
        self._declared_superusers: frozenset[str] = frozenset()
        self._login: str | Claims | None = None
        self._claims: dict[Key, list[Claim]] | None = None
        # The last result of `claims_in_force`, after the `claims` and the OIDC settings that it was for.
        self._in_force: tuple[object, Oidc | None, dict[Key, list[Claim]]] = None, None, {}
        self._last_tenancy: Tenancy | None = Tenancy([])  # of the last valid connection
        self.limits_known = False  # whether there has been one
        self._broker = OnBroker(denies_held, foreign_on, denies_on)
        self._recorded = recorded
        self._copies = CopyCounts(self, self._has_expired)

    @property
    def oidc(self) -> Oidc:
        """How tokens are read: by a Redpanda's own settings, unless the connection is to overwrite those."""
        spec = self.connection
        if spec and spec.redpanda and self.cluster_oidc and not (spec.oidc.manage and spec.mode == "Apply"):
            return self.cluster_oidc
        return spec.oidc if spec else Oidc()

    @property
    def claims(self) -> dict[Key, list[Claim]]:
        """The checks of each assertion, and under the connection's key the operator's own access.

        A stalled assertion still counts, an invalid one as it last was, or a typo would release what it holds back.
        """
        if self._claims is None:
            self._claims = self._claims_of(self.assertions, self.oidc)
        return self._claims

    def claims_in_force(self, oidc: Oidc | None) -> dict[Key, list[Claim]]:
        """As `claims`, with the assertions that are gone but not forgotten, and those that were never valid.

        `oidc` is how the broker reads tokens, or None if that is not known.
        """
        for_claims, for_oidc, claims = self._in_force
        if for_claims is not self.claims or for_oidc != oidc:
            claims = self._claims_of(self.known_assertions, oidc)
            for key in self._mentions.get(UNREADABLE, set()) - claims.keys():
                claims[key] = unreadable_claims(self.resources[key], restricted=bool(self.limits(key)))
            self._in_force = self.claims, oidc, claims
        return claims

    def _claims_of(self, keys: Iterable[Key], oidc: Oidc | None) -> dict[Key, list[Claim]]:
        claims = {}
        for key in sorted(keys):
            limits = self.limits(key)
            is_listed = bool(limits and limits.listed)
            claims[key] = self.known_assertions[key].claims(key, oidc, restricted=bool(limits), tenant=is_listed)
        login = self._login
        if login and self.connection:
            operator = Identity(login) if isinstance(login, str) else (oidc or self.oidc).identity(login)
            own = Claim.of_operator(operator or Identity())
            claims[self.connection_key] = [own if operator else own._replace(crowd=None)]
        return claims

    def recall_assertion(self, key: Key, known: KnownAssertion) -> None:
        """Take what an earlier process knew of an assertion, unless it has been seen with another spec since."""
        mine = self.known_assertions.get(key, known)
        if mine.spec == known.spec:
            self.known_assertions[key] = mine._replace(everywhere=mine.everywhere or known.everywhere)
            self._claims = None
            if key in self.resources:
                self.assertions[key] = mine.spec

    def recall_expiry(self, key: Key, end: float) -> None:
        """Another clock has passed this `expiresAt`. It takes effect at the next `put` or `advance`."""
        if key not in self.resources or self.resources[key].expires == end:
            self.expired[key] = end
            if key in self._ends:
                self.next_expiry = -math.inf

    def forget(self, key: Key) -> None:
        """End the checks of an assertion that is gone for good."""
        if key not in self.resources and key in self.known_assertions:
            del self.known_assertions[key]
            self._claims = None

    def expiring_by(self, moment: float) -> list[Key]:
        return [key for key, end in self._ends.items() if end <= moment]

    def advance(self, now: float) -> set[Key]:
        """Go on to this moment. Returns the objects whose entries on the broker may change with it."""
        self.now = now
        if now < self.next_expiry:
            return set()
        due = [key for key, end in self._ends.items() if end <= now or key in self.expired]
        affected = set[Key]().union(*(self.put(key, self.resources[key]) for key in due))
        self.next_expiry = min(self._ends.values(), default=math.inf)
        return affected

    def recompile(self, among: Iterable[Key] | None) -> set[Key]:
        """Compile again, of these objects or of all, those that depend on the broker. Returns as `put` does."""
        dependent = filter(self._depends_on_the_broker, self.compiled if among is None else among)
        stale = [key for key, new in self._compile(dependent).items() if new != self.compiled[key]]
        return set().union(*(self.put(key, self.resources[key]) for key in stale))

    def _depends_on_the_broker(self, key: Key) -> bool:
        """A stalled object keeps the denies that it has there. A tenant may use a role only as the broker has it."""
        compiled = self.compiled.get(key)
        return bool(compiled and (compiled.problem or (compiled.role and self.limits(key))))

    def follow_broker(
        self, oidc: Oidc | None, superusers: frozenset[str], enforces_ranges: bool, *, ignores_groups: bool = False
    ) -> None:
        """Take the settings that were read from the cluster."""
        self.learn(oidc, self._login)
        self.policy.ignores_groups = ignores_groups
        self.policy.superusers, self.policy.enforces_ranges = superusers | self._declared_superusers, enforces_ranges

    def learn(self, oidc: Oidc | None, login: str | Claims | None) -> None:
        """Take the cluster's own OIDC settings, and the name or the token's claims that the operator logs in with."""
        if (oidc, login) != (self.cluster_oidc, self._login):
            self.cluster_oidc, self._login, self._claims = oidc, login, None

    def may_adopt(self, key: Key) -> bool:
        """Whether the object may come to own an entry that someone else made.

        A restricted tenant may not, as it could delete anyone's ACL that way. A stalled object never declared what it
        keeps.
        """
        return not (self.limits(key) or self.compiled.get(key, Compiled()).problem)

    def may_orphan(self, key: Key) -> bool:
        """Whether Orphan is honoured for this object, by the limits of the last valid connection.

        It is not for a restricted tenant, whose grants would escape its limits.
        """
        return self._last_tenancy is None or self._last_tenancy.limits(key.namespace) is None

    def put(self, key: Key, resource: Resource | None) -> set[Key]:
        """Add, replace or remove an object. Returns the objects whose entries on the broker may change with it."""
        roles = {self._role_of(key)}  # on Kafka a Role's entries change with its bindings, the old and the new
        affected = self._swap(key, resource)
        roles.update(map(self._role_of, affected))
        if key.kind == CONNECTION and self.connection:
            self._last_tenancy, self.limits_known = self.tenancy, True
            self._describe_broker(self.connection)
        compiled = self._compile(affected)
        added, removed = self._difference(compiled)
        for entry, source in removed:
            self.policy.remove(entry, source)
        for entry, source in added:
            self.policy.add(entry, source)
        self.compiled |= compiled
        for other, new in compiled.items():
            if new.problem and new.problem.reason == "RoleNotFound":
                self.unbound.add(other)
            else:
                self.unbound.discard(other)
        self._ends.pop(key, None)
        self.expired.pop(key, None)
        if resource is None:
            del self.compiled[key]
        elif (end := resource.expires) is not None:
            if compiled[key].expired:
                self.expired[key] = end
            else:
                self._ends[key] = end
                self.next_expiry = min(self.next_expiry, end)
        roles.update(map(self._role_of, affected))
        return affected | {role for role in roles if role}

    def _describe_broker(self, spec: ClusterConnection) -> None:
        """Give the policy what a Kafka does not reveal, and so its connection has to declare."""
        superusers = spec.kafka.superuser_names if spec.kafka else frozenset()
        self.policy.superusers = (self.policy.superusers - self._declared_superusers) | superusers
        self._declared_superusers = superusers
        self.policy.open_by_default = spec.open_by_default

    def trial(self, key: Key, resource: Resource | None) -> Trial:
        """What `put` would lead to, leaving everything as it is."""
        current = self.resources.get(key)
        known = self.claims, self.tenancy, self.assertions.copy(), self.known_assertions.copy()
        affected = self._swap(key, resource)
        try:
            compiled, claims = self._compile(affected), self.claims
        finally:
            self._swap(key, current)
            self._claims, self.tenancy, self.assertions, self.known_assertions = known
        added, removed = self._difference(compiled)
        policy = self.policy.changed(added, removed)
        return Trial(policy, compiled, claims, [entry for entry, _ in added], [entry for entry, _ in removed])

    def on_broker(self, key: Key) -> frozenset[Entry]:
        """An object's entries as the broker holds them. Without roles, each member gets a copy of the role's ACLs.

        The Role and the binding both ask for the copy, so each of them waits until it is confirmed or revoked.
        """
        compiled, role = self.compiled.get(key, Compiled()), self._role_of(key)
        if self.abilities.roles or key.kind in DIRECT_KINDS:
            return compiled.entries
        if compiled.problem or role is None:
            return frozenset(self._acls(key))
        bindings = self.bindings_of(role, compiled.role or "") if role == key else {key}
        members = {entry for other in bindings for entry in self.compiled[other].entries if isinstance(entry, Member)}
        return frozenset(acl._replace(principal=member.principal) for acl in self._acls(role) for member in members)

    def _acls(self, key: Key) -> list[Acl]:
        return [entry for entry in self.compiled.get(key, Compiled()).entries if isinstance(entry, Acl)]

    def _role_of(self, key: Key) -> Key | None:
        """The Role object that this object is, or binds."""
        role = self.compiled.get(key, Compiled()).role
        return self.holder(role) if role else None

    def _swap(self, key: Key, resource: Resource | None) -> set[Key]:
        """Replace the object and its checks. Returns the objects that must be compiled again."""
        affected = self._index(key, resource)
        affected |= self._copies.recount(affected)
        self._swap_assertion(key, resource)
        if key.kind in (CONNECTION, "AccessAssertion"):
            self._claims = None
            self._mark_unrestricted(self.assertions if key.kind == CONNECTION else self.assertions.keys() & [key])
        return affected

    def _swap_assertion(self, key: Key, resource: Resource | None) -> None:
        """Keep `assertions` at each one's last valid spec."""
        known = self.known_assertions.get(key)
        spec = resource.spec if resource and key.kind == "AccessAssertion" else None
        if isinstance(spec, AccessAssertion) and not (known and known.spec == spec):
            known = self.known_assertions[key] = KnownAssertion(spec, everywhere=False)
        if resource and known:
            self.assertions[key] = known.spec
        else:
            self.assertions.pop(key, None)

    def _mark_unrestricted(self, assertions: Iterable[Key]) -> None:
        """Note which of these bind every namespace. They go on doing so if their own later gets limits."""
        for key in assertions:
            if self.connection and not self.limits(key):
                self.known_assertions[key] = self.known_assertions[key]._replace(everywhere=True)

    def _has_expired(self, resource: Resource) -> bool:
        end = resource.expires
        return end is not None and (end <= self.now or self.expired.get(resource.key) == end)

    def _compile(self, keys: Iterable[Key]) -> dict[Key, Compiled]:
        compiler = Compiler(self, self.policy, self._broker, self._has_expired, self._copies.fault_of, self._recorded)

        def compiled(key: Key) -> Compiled:
            if not (resource := self.resources.get(key)):
                return Compiled()
            if self._has_expired(resource):
                return Compiled(resource.source, expired=True)
            return compiler.compile(resource)

        return {key: compiled(key) for key in keys}

    def _difference(self, compiled: dict[Key, Compiled]) -> tuple[_Sourced, _Sourced]:
        """The entries that the policy gains, and those that it loses, when these objects are compiled so."""
        added: _Sourced = []
        removed: _Sourced = []
        for key, new in compiled.items():
            old = self.compiled.get(key, Compiled())
            kept = old.entries & new.entries if old.source == new.source else frozenset()
            added += [(entry, new.source) for entry in sorted(new.entries - kept)]
            removed += [(entry, old.source) for entry in old.entries - kept]
        return added, removed
