"""The limit on the copies that bindings make on Kafka.

Kafka has no roles, so each subject of a binding gets a copy of each of the Role's ACLs. Two small objects can thus ask
for more ACLs than the operator could write without holding up everyone else. The copies are counted, never built.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable

from gbac.policy.entries import Acl, Entry, is_deny
from gbac.resources.catalog import Catalog, mention, subjects_of
from gbac.resources.models import Role, RoleBinding
from gbac.resources.objects import Key, Resource
from gbac.resources.rules import acls_of

_MOST_COPIES = 50_000  # for one binding, and for all the bindings of a restricted tenant's namespace
_SPARE_DENIES = 1000  # that a binding over the limit may have beyond one for each allow
_REMEDY = "Bind fewer groups, or give the Role fewer rules, such as one prefix for many names"


class CopyCounts:
    def __init__(self, catalog: Catalog, has_expired: Callable[[Resource], bool]) -> None:
        self._catalog, self._has_expired = catalog, has_expired
        self._counts: defaultdict[str, dict[Key, int]] = defaultdict(dict)  # by namespace, then by binding
        self._totals: Counter[str] = Counter()
        self._faults: dict[str, dict[Key, str]] = {}  # by namespace, why each binding there is over the limit

    def fault_of(self, binding: Key) -> str | None:
        return self._faults.get(binding.namespace, {}).get(binding)

    def recount(self, changed: Iterable[Key]) -> set[Key]:
        """Count again for these objects. Returns the bindings whose fault came, went or changed."""
        bindings = [key for key in changed if key.kind == "RoleBinding"]
        rule_counts: dict[Key, int] = {}
        for key in bindings:
            counts = self._counts[key.namespace]
            self._totals[key.namespace] -= counts.pop(key, 0)
            if count := self._count(key, rule_counts):
                counts[key] = count
                self._totals[key.namespace] += count
        affected: set[Key] = set()
        for namespace in {key.namespace for key in bindings}:
            old, new = self._faults.pop(namespace, {}), self._faults_in(namespace)
            affected.update(key for key, _ in old.items() ^ new.items())
            if new:
                self._faults[namespace] = new
            if not self._counts[namespace]:
                del self._counts[namespace], self._totals[namespace]
        return affected

    def _count(self, key: Key, rule_counts: dict[Key, int]) -> int:
        """`rule_counts` remembers how many ACLs each Role has, for its other bindings."""
        binding = self._catalog.resources.get(key)
        if self._catalog.abilities.roles or not binding or self._has_expired(binding):
            return 0
        target = mention(binding)
        holder = self._catalog.holder(target) if isinstance(target, str) else target
        role = self._catalog.resources.get(holder) if holder else None
        if not (role and isinstance(role.spec, Role) and isinstance(binding.spec, RoleBinding)):
            return 0
        if role.key not in rule_counts:
            rule_counts[role.key] = len(acls_of(role.spec.acls, ""))
        return rule_counts[role.key] * len(subjects_of(binding.spec))

    def _faults_in(self, namespace: str) -> dict[Key, str]:
        """A restricted tenant's older bindings come first, so that a new one does not stall those that work."""
        if self._totals[namespace] <= _MOST_COPIES:
            return {}
        counts, faults, total = self._counts[namespace], {}, 0
        for key in sorted(counts, key=lambda key: (self._catalog.resources[key].created, key)):
            if counts[key] > _MOST_COPIES:
                size = f"this binding would make {counts[key]:,} ACLs"
            elif self._catalog.limits(key) and total + counts[key] > _MOST_COPIES:
                size = f"the bindings of namespace {namespace} would make {total + counts[key]:,} ACLs with this one"
            else:
                total += counts[key]
                continue
            cause = "Kafka has no roles, so each subject gets a copy of the Role's rules"
            faults[key] = f"spec.subjects: {cause}, and {size}. The limit is {_MOST_COPIES:,}. {_REMEDY}"
        return faults


def copies_kept(recorded: Iterable[Entry], rules: Collection[Acl], subjects: Collection[str]) -> frozenset[Entry]:
    """What a binding over the limit keeps: its denies, and each allow that it has and that is still declared.

    Whoever keeps an allow also gets the Role's new denies. If those would be too many, the allows go instead.
    """
    declared = {rule[1:] for rule in rules}
    copies = [entry for entry in recorded if isinstance(entry, Acl) and entry.principal in subjects]
    denies = {acl for acl in copies if is_deny(acl)}
    allows = {acl for acl in copies if not is_deny(acl) and acl[1:] in declared}
    allowed = {acl.principal for acl in allows}
    deny_rules = [rule for rule in rules if is_deny(rule)]
    if len(deny_rules) * len(allowed) > len(denies) + len(allows) + _SPARE_DENIES:
        return frozenset(denies)
    denies.update(rule._replace(principal=principal) for rule in deny_rules for principal in allowed)
    return frozenset(allows | denies)
