"""What the objects, the ledger and the broker at one moment say should be on the broker."""

import math
from fnmatch import fnmatchcase
from functools import cached_property

from tests.simulation.access import actions_of, granted, is_allow, is_deny, is_grant, is_member, is_role, waiver_ends
from tests.simulation.meaning import BEFORE_ANY_EXPIRY, Policy, limits


def _union(sets):
    return frozenset().union(*sets)


class View:
    def __init__(self, objects, moment, ledger, present, doubtful):
        """The operator may take the `doubtful` objects, which have gone, for lost or for orphans."""
        self.objects, self.moment, self.ledger, self.present, self.doubtful = objects, moment, ledger, present, doubtful
        self.connection = objects.connection.spec if objects.connection else {}
        self.grant_delay = int(self.connection.get("grantDelay", "0s").removesuffix("s"))
        self.unmanaged = present - ledger.entries
        on_roles = [one for one in self.unmanaged if len(one) == 7 and one[0].startswith("RedpandaRole:")]
        self.policy = Policy(self.connection, self.with_fate(None), moment, on_roles)

    def with_fate(self, *fates):
        return [manifest for manifest in self.objects.manifests if manifest.fate in fates]

    def has(self, manifest):
        """Whether this version of an object is in the view, or for one that has gone, whether that is."""
        same = [one for one in self.objects.manifests if one.uid == manifest.uid]
        return any(one.fate if manifest.fate else not one.fate and one.spec == manifest.spec for one in same)

    def is_restricted(self, namespace):
        return limits(self.connection, namespace) is not None

    def denies(self, role):
        return bool(actions_of(role, "deny", self.present))

    def widens(self, action, entry):
        if action == "create":
            return is_grant(entry)
        return is_deny(entry) or (is_member(entry) and self.denies(entry[0]))

    # What is wanted

    @cached_property
    def wanted_by(self):
        return {key: self._entries_of(*meaning) for key, meaning in self.policy.meanings.items()}

    def _entries_of(self, manifest, state, entries):
        """A stalled object keeps its denies. A binding that is too large keeps its copies, and gains only denies."""
        if state != "too large":
            return self._denies_of(manifest) if state == "stalled" else entries
        allows = {row for row in self._rows_of(manifest) if is_allow(row) and ("", *row[1:]) in entries}
        denies = {(principal, *deny[1:]) for principal, *_ in allows for deny in filter(is_deny, entries)}
        return self._denies_of(manifest) | allows | denies

    @cached_property
    def wanted(self):
        return _union(self.wanted_by.values())

    def _rows_of(self, manifest):
        """Its rows, but of a binding's only those for the subjects that it still has."""
        rows = self.ledger.of(manifest.key)
        if manifest.kind != "RoleBinding":
            return rows
        return {row for row in rows if (row[1] if is_member(row) else row[0]) in manifest.subjects}

    def _denies_of(self, manifest):
        """A binding's members leave the role, and each gets a copy of the role's denies."""
        rows = self._rows_of(manifest)
        members = [row for row in rows if is_member(row) and row in self.present]
        denies = list(filter(is_deny, self.present)) if members else ()
        copies = {(member, *deny[1:]) for role, member in members for deny in denies if deny[0] == role}
        return frozenset({row for row in rows if is_deny(row) or is_role(row)} | copies)

    def wanted_by_anyone(self, rebuilding):
        """As `wanted_by`. For a ledger that is rebuilt, objects that have expired or are being deleted count too."""
        wanted_by = dict(self.wanted_by)
        for key, (manifest, state, _) in self.policy.meanings.items():
            if state == "unbound":
                wanted_by[key] = self._denies_of(manifest)
        if rebuilding:
            meanings = self.policy.including(self.objects.manifests, BEFORE_ANY_EXPIRY).meanings
            wanted_by = {key: meaning.entries.union(wanted_by.get(key, ())) for key, meaning in meanings.items()}
        return wanted_by

    def declared_by(self, manifest):
        """The entries that an object would want if it had neither expired nor been deleted."""
        return self.policy.including([manifest], BEFORE_ANY_EXPIRY).meanings[manifest.key].entries

    @cached_property
    def ends(self):
        """When each entry ends, which is when the last object that wants it does. What is surplus has ended."""
        ends = dict.fromkeys(self.surplus, self.moment)
        for key, entries in self.wanted_by.items():
            end = self.policy.meanings[key].manifest.expires
            ends |= {entry: max(end, ends.get(entry, end)) for entry in entries}
        return ends | dict.fromkeys(self.unmanaged | self.kept, math.inf)

    def granted_at(self, moment, entries):
        """What these entries allow once the grants among them have expired. A member keeps its role's denies."""
        if moment <= self.moment:
            return granted(entries)
        expired = {entry for entry in entries if is_grant(entry) and self.ends.get(entry, math.inf) <= moment}
        members, denies = filter(is_member, expired), list(filter(is_deny, entries))
        copies = {(member, *deny[1:]) for role, member in members for deny in denies if deny[0] == role}
        return granted((entries - expired) | copies)

    def moments_of(self, check):
        """A check is tried now, and as things will stand when each of its waivers ends."""
        return [self.moment, *sorted(end for end in waiver_ends(check) if end > self.moment)]

    # What stays though no object wants it

    @cached_property
    def lost(self):
        return [manifest for manifest in self.with_fate("lost") if self.ledger.of(manifest.key)]

    @cached_property
    def kept_by(self):
        """The recorded entries that each object would want, if the lost objects and the orphans were still there."""
        orphans = [one for one in self.with_fate("orphaned") if not self.is_restricted(one.namespace)]
        gone = [one for one in (*self.lost, *orphans) if self.ledger.of(one.key)]
        meanings = self.policy.including(gone).meanings if gone else {}
        return {key: meaning.entries & self.ledger.of(key) for key, meaning in meanings.items()}

    @cached_property
    def kept(self):
        return _union(self.kept_by.values()) - self.wanted

    @cached_property
    def optional(self):
        """The entries that may stay or go, since the operator cannot know enough of an object that has gone."""
        optional = set()
        for manifest in self.doubtful:
            is_lost = manifest.fate == "lost"
            if is_lost and manifest.expires <= self.moment:
                continue
            if not (is_lost and manifest.kind == "Role" and "kafka" in self.connection):  # there its bindings decide
                optional |= self.ledger.of(manifest.key)
            if manifest.kind == "Role" and not is_lost:
                role = f"RedpandaRole:{manifest.role_name}"
                optional |= {row for row in self.ledger.entries if is_member(row) and row[0] == role}
        a_role_may_return = any(manifest.kind == "Role" for manifest in self.doubtful)
        for manifest, state, _ in self.policy.meanings.values():
            if state == "unbound":
                optional |= self._denies_of(manifest) | (self._rows_of(manifest) if a_role_may_return else set())
        return optional - self.wanted - self.kept

    @cached_property
    def prunable(self):
        """The unmanaged grants that `prune` covers. A member of a role that has a deny is not one."""
        prune = self.connection.get("prune", {})

        def names(field, entry):
            principal = entry[1] if is_member(entry) else entry[0]
            return any(fnmatchcase(principal, pattern) for pattern in prune.get(field, ()))

        covered = (
            one for one in filter(is_grant, self.unmanaged) if names("principals", one) and not names("except", one)
        )
        return {entry for entry in covered if not self.widens("delete", entry)} - self.wanted

    # What follows

    @cached_property
    def missing(self):
        return self.wanted - self.present

    @cached_property
    def surplus(self):
        return (self.present & self.ledger.entries) - self.wanted - self.kept - self.optional

    def owed_by(self, key):
        return {entry for entry in self.ledger.of(key) & self.surplus if not is_role(entry)}

    def unless_in_use(self, entries):
        """These entries, without the roles that must stay for the sake of a rule or a member."""
        return entries - {entry[:1] for entry in self.present | self.wanted if not is_role(entry)}

    @cached_property
    def goal(self):
        return self.wanted | (self.kept & self.present) | self.unmanaged

    def allowed(self, without=frozenset()):
        """The requests that the policy surely lets in, and those that it may."""
        pruned = self.unmanaged & self.ledger.to_prune - self.wanted
        goal, optional = self.goal - without - pruned, self.optional | pruned
        parts = [set(), optional, set(filter(is_deny, optional)), set(filter(is_grant, optional))] if optional else [()]
        surely, maybe = -1, 0
        for part in parts:
            requests = granted(goal.union(part))
            surely, maybe = surely & requests, maybe | requests
        return surely, maybe

    def owners(self, entry):
        """The keys of the objects that want an entry, or else of those that have a row for it."""
        wanting = {key for key, entries in self.wanted_by.items() if entry in entries}
        return wanting or {key for key, rows in self.ledger.rows.items() if entry in rows}

    def grants_of(self, namespace):
        """A namespace's recorded grants that nothing can hold on the broker once its objects are deleted."""
        inside = _union(rows for key, rows in self.ledger.rows.items() if namespace_of(key) == namespace)
        outside = _union(rows for key, rows in self.wanted_by.items() if namespace_of(key) != namespace)
        going = (inside & self.present) - outside - self.kept - self.optional
        return {one for one in going if is_allow(one) or (is_member(one) and not self.denies(one[0]))}

    def checks(self):
        """Each enforced `denied` check, with its assertion. One that cannot be read lives on in its note."""
        for manifest in self.with_fate(None, "lost", "terminated"):
            if manifest.fate == "terminated" and not (manifest.checks and self.grants_of(manifest.namespace)):
                continue
            for check in manifest.checks:
                if not (manifest.fate or manifest.invalid) or check in self.ledger.checks(manifest.key):
                    yield manifest, check


def namespace_of(key):
    return key.split("/")[1]
