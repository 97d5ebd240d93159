"""From a broker's entries to the objects that declare exactly them.

Applying an import must cause no write. So the objects are compiled as the operator would compile them, and an entry
that does not come back unchanged is left out, with the reason.
"""

import hashlib
import re
import unicodedata
from collections.abc import Collection, Iterator

from gbac.cli import manifests
from gbac.cli.adopt.managed import Managed
from gbac.cli.manifests import Body
from gbac.policy.entries import GROUP, ROLE, USER, Acl, BrokerRole, Entry, Member, is_allow
from gbac.resources.declarations import Declarations
from gbac.resources.models import DEFAULT_CONNECTION
from gbac.resources.objects import Resource

_MOST = 1000  # rules or subjects in one object
_PRINCIPALS = {"GroupACL": GROUP, "UserACL": USER, "Role": ROLE, "RoleBinding": ROLE}
LABEL = re.compile(r"[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?")


class Adoption:
    def __init__(self, declared: Declarations, prefixes: list[str], managed: Managed, *, users: bool) -> None:
        """`declared` has the connection, if it is known. `prefixes` are those that the entries were chosen by."""
        self.left_out: dict[Entry, str] = {}  # with the reason
        connection = declared.connection_key.name
        self._trial = Declarations(connection)
        self._trial.put(declared.connection_key, declared.resources.get(declared.connection_key))
        # Applying one import must not replace the objects of another, which would revoke their entries.
        self._variant = [] if (connection, prefixes) == (DEFAULT_CONNECTION, []) else [connection, *sorted(prefixes)]
        self._named: dict[tuple[str, str], str] = {}
        self._users, self._managed_roles = users, managed.roles
        self._taken = {(_PRINCIPALS.get(key.kind), key.name) for key in managed.keys}

    def objects(self, principal: str, entries: Collection[Entry], namespace: str | None) -> list[Body]:
        """Declare one principal's entries. The rest go to `left_out`."""
        if why := self._unfit(principal, entries):
            self.left_out |= dict.fromkeys(entries, why)
            return []
        metadata = {"name": self._name(principal, entries)} | ({"namespace": namespace} if namespace else {})
        role = [BrokerRole(principal)] if principal.startswith(ROLE) and principal not in self._managed_roles else []
        if holder := self._managed_roles.get(principal):
            reason = f"{holder} already defines this role, and a role has one Role; add these rules to it"
            self.left_out |= {entry: reason for entry in entries if isinstance(entry, Acl)}
            entries = [entry for entry in entries if isinstance(entry, Member)]

        def objection(some: Collection[Entry]) -> str | None:
            return self._objection(list(self._bodies(principal, some, metadata)), {*role, *some})

        if objection(entries):
            # A fault of the principal's own is one of each entry too.
            self.left_out |= {entry: why for entry in entries if (why := objection([entry]))}
            entries = [entry for entry in entries if entry not in self.left_out]
        if role:
            acls = [entry for entry in entries if isinstance(entry, Acl)]
            self._trim(acls)
            entries = set(entries) - (self.left_out.keys() & acls)
        return list(self._bodies(principal, entries, metadata)) if entries else []

    def _unfit(self, principal: str, entries: Collection[Entry]) -> str | None:
        """Why none of a principal's entries can be imported, if that is so."""
        if principal.startswith(GROUP) or (principal.startswith(USER) and self._users):
            return None
        if principal.startswith(USER):
            return "these belong to users; pass --users to import them as UserACLs, which the operator can then revoke"
        if not principal.startswith(ROLE):
            return "a manifest can name only a user, a group or a role"
        if not self._trial.abilities.roles:
            return "Kafka has no roles, so these reach nobody"
        exists = principal in self._managed_roles or BrokerRole(principal) in entries
        return None if exists else "the broker has no such role, so these reach nobody"

    def _trim(self, acls: list[Acl]) -> None:
        """Leave out the ACLs that do not fit in one Role, allows first. A role cannot have several, as a group can."""
        rules = sorted({acl._replace(operation="All") for acl in acls}, key=lambda it: (is_allow(it), it))
        beyond, why = set(rules[_MOST:]), f"a Role has {_MOST} rules at most; use prefixes, or split the role"
        self.left_out |= {acl: why for acl in acls if beyond and acl._replace(operation="All") in beyond}

    def _objection(self, bodies: list[Body], entries: set[Entry]) -> str | None:
        """Compile the objects as the operator would. Anything but the same entries would cause a write."""
        trial, resources = self._trial, list(map(Resource.parse, bodies))
        for resource in resources:
            trial.put(resource.key, resource)
        problems = [problem for it in resources if (problem := trial.compiled[it.key].problem)]
        written = {entry for it in resources for entry in trial.on_broker(it.key)}
        for resource in reversed(resources):
            trial.put(resource.key, None)
        if problems:
            return re.sub(r"(^|(?<=; ))spec\S*: ", "", problems[0].message)
        return None if written == entries else "a manifest spells this host or name differently, making a second ACL"

    def _bodies(self, principal: str, entries: Collection[Entry], metadata: Body) -> Iterator[Body]:
        name, connection = principal.partition(":")[2], self._trial.connection_key.name

        def shared_out(kind: str, field: str, items: list[Body], **spec: object) -> Iterator[Body]:
            for part, start in enumerate(range(0, len(items), _MOST), 1):
                own = metadata | ({"name": f"{metadata['name']}.{part}"} if part > 1 else {})
                yield manifests.body(kind, own, connection, **spec, **{field: items[start : start + _MOST]})

        rules = manifests.rules(entry for entry in entries if isinstance(entry, Acl))
        if principal.startswith(GROUP):
            yield from shared_out("GroupACL", "acls", rules, group=name)
            return
        if principal.startswith(USER):
            yield from shared_out("UserACL", "acls", rules, user=name)
            return
        reference = {"kind": "BrokerRole", "name": name}
        if principal not in self._managed_roles:
            yield manifests.body("Role", metadata, connection, roleName=name, acls=rules)
            reference = {"name": metadata["name"]}
        members = sorted(entry.principal.partition(":") for entry in entries if isinstance(entry, Member))
        subjects = [{"kind": kind, "name": member} for kind, _, member in members]
        yield from shared_out("RoleBinding", "subjects", subjects, roleRef=reference)

    def _name(self, principal: str, entries: Collection[Entry]) -> str:
        """The name itself if it is legal. Otherwise its words, a dot, which no such name has, and a digest."""
        name = self._name_with(principal, self._variant)
        # Applying an object under the name of an existing one would replace it, and revoke what it declared.
        while (principal.partition(":")[0] + ":", name) in self._taken:
            name = self._name_with(principal, [name, *sorted(map(str, entries))])
        return name

    def _name_with(self, principal: str, variant: list[str]) -> str:
        kind, _, name = principal.partition(":")
        if LABEL.fullmatch(name) and not variant:
            return name
        plain = re.sub(
            r"(?<=[a-z])(?=[A-Z])", "-", unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        )
        words = "-".join(re.findall(r"[a-z0-9]+", plain.lower()[:50])) or "named"
        digest = hashlib.sha256(ascii([name, *variant]).encode()).hexdigest()
        short = f"{words}.{digest[:8]}"
        taken = self._named.setdefault((kind, short), name) != name
        return f"{words}.{digest}" if taken else short
