"""Whose each entry on one cluster is, as far as someone who watches from outside can know."""

import time
from dataclasses import dataclass, field

from tests.simulation.access import is_deny, is_member, is_role
from tests.simulation.meaning import Manifest
from tests.simulation.versions import MOST_SKEW


@dataclass
class Record:
    """One object, since the broker was last in step."""

    manifest: Manifest
    edited: float  # when its generation began, or its deletion
    declared: set = field(default_factory=set)  # in any version, with what it had left on the broker before
    kept: set = field(default_factory=set)  # on the broker from the start, and wanted in every version
    denied: set = field(default_factory=set)  # of a Role: its denies in any version, without their principal
    orphan: list = field(default_factory=list)  # whether each version had the annotation
    lost: bool = False  # it went with its CRD
    expired: int = 0  # the generation whose status said so


def on_roles(entries):
    return frozenset(one for one in entries if len(one) == 7 and one[0].startswith("RedpandaRole:"))


class Owners:
    def __init__(self, versions, present):
        self.records = {}  # by uid
        self.theirs = set()  # the operator must leave these
        self.unclear = set()  # it may leave or delete these
        self.ledger_lost = False
        self.ever_declared = set()
        self._newly_theirs, self._ever_theirs = set(), set()
        self._versions, self._present = versions, present

    def add(self, record):
        """An object that comes back after its CRD was deleted goes on where it was."""
        for earlier in self.records.values():
            if earlier.lost and str(earlier.manifest) == str(record.manifest):
                record.declared |= earlier.declared
                record.kept |= self.kept_by(earlier)
                record.orphan += earlier.orphan
                earlier.kept = set()
        self.records[record.manifest.uid] = record

    def give_away(self, entries):
        self.theirs |= entries
        self._newly_theirs |= entries
        self._ever_theirs |= entries
        self.doubt({entry[:1] for entry in entries} - self.theirs)  # a role stays if they have put something on it

    def doubt(self, entries):
        self.unclear |= {*entries, *(entry[:1] for entry in entries)}

    def unmanaged(self):
        """What is on the broker and may be someone else's."""
        if self.ledger_lost:
            return self._present - set().union(*(record.kept for record in self.records.values())) | self.theirs
        return (self.theirs | self.unclear) & self._present

    def unmanaged_on_roles(self):
        return on_roles(self.unmanaged())

    def kept_by(self, record):
        """A lost object hands over the grants that it shares. The denies too, if either object is an orphan."""
        kept = set(record.kept)
        for other in (one for one in self.records.values() if record.lost and one is not record):
            kept -= {entry for entry in other.declared if any(other.orphan + record.orphan) or not is_deny(entry)}
        return kept

    def only_of(self, record):
        others = (other.declared for other in self.records.values() if other is not record)
        return record.declared.difference(*others)

    def follow_manifests(self):
        meanings = self._versions.latest(-MOST_SKEW).meanings
        for uid, record in self.records.items():
            meaning = meanings.get(uid)
            if meaning and record.expired != meaning.manifest.generation:
                record.declared |= meaning.entries
                self.ever_declared |= meaning.entries
                self._adopt(record, meaning.entries)
            if meaning and meaning.state == "valid" and meaning.manifest.kind == "Role":
                record.denied |= {acl[1:] for acl in meaning.manifest.acls("") if is_deny(acl)}
            if meaning and meaning.state == "stalled":
                record.declared |= self.copied_denies(record) | self.kept_from_namesakes(record)
            if "expiresAt" in meaning.manifest.spec if meaning else not record.lost:
                record.kept = set()
            elif meaning and meaning.state == "stalled" and meaning.manifest.kind != "RoleBinding":
                record.kept = set(filter(is_deny, record.kept))
            elif meaning:
                record.kept &= meaning.entries

    def copied_denies(self, record):
        """The denies of a role that a stalled object may keep as ACLs of each subject.

        A binding keeps them for its subjects, also for those of one that it replaced. On Kafka the Role does too.
        """
        if record.manifest.kind == "Role":
            bindings = (one for one in self.records.values() if one.manifest.kind == "RoleBinding")
            copies = (entry for one in bindings for entry in one.declared if entry[1:] in record.denied)
            return set(copies) if "kafka" in self._versions.connection else set()
        namesakes = (one for one in self.records.values() if str(one.manifest) == str(record.manifest))
        members = {entry for one in namesakes for entry in one.declared if is_member(entry)}
        denies = set(filter(is_deny, self.ever_declared | self._ever_theirs | self._present)) if members else ()
        return {(subject, *deny[1:]) for role, subject in members for deny in denies if deny[0] == role}

    def kept_from_namesakes(self, record):
        """A stalled object keeps the denies and roles that the ledger still has for an earlier one with its name."""
        others = (
            one for one in self.records.values() if one is not record and str(one.manifest) == str(record.manifest)
        )
        return {entry for one in others for entry in one.declared if is_deny(entry) or is_role(entry)}

    def _adopt(self, record, entries):
        """A restricted tenant adopts nothing, and nobody adopts a role."""
        taken = self.theirs & entries
        if all(self._versions.restricted(record.manifest.namespace)) and not self.ledger_lost:
            taken &= self._newly_theirs
        taken -= set(filter(is_role, taken)) - self._newly_theirs
        self.theirs -= taken
        self.doubt(taken)

    def follow_limits(self):
        """A replica may hear of new limits before it hears of an earlier deletion, and judge Orphan by those."""
        for uid, record in self.records.items():
            if uid not in self._versions.manifests and any(self._versions.restricted(record.manifest.namespace)):
                left = record.declared & self._newly_theirs if any(record.orphan) else set()
                self.theirs -= left
                self.doubt(left - self.ever_declared)  # someone else's, that only looks like a copy of a role's deny
                self.note_deletion(record, seen_promptly=False)

    def lose_ledger(self):
        self.ledger_lost = True
        for record in self.records.values():
            self._adopt(record, record.declared)

    def taken_by_a_rebuild(self, entries):
        """A rebuilt ledger owns the members that a binding has with a Role that is going, though it may never have."""
        bindings = (one.manifest for one in self.records.values() if one.manifest.kind == "RoleBinding")
        named = {f"{it['kind']}:{it['name']}" for one in bindings for it in one.spec.get("subjects", ())}
        return {entry for entry in entries if self.ledger_lost and is_member(entry) and entry[1] in named}

    def note_deletion(self, record, seen_promptly):
        restricted = self._versions.restricted(record.manifest.namespace)
        if not any(record.orphan) or all(restricted):
            return
        certain = all(record.orphan) and not any(restricted) and not record.lost and not self.ledger_lost
        left = record.kept & self.only_of(record) & self._present if certain else set()
        self.doubt(record.declared - left)
        self.doubt(self.kept_from_namesakes(record) - left)
        self.give_away(left)
        if record.manifest.kind == "Role":  # its members stay too
            for policy in self._versions.since(time.monotonic() - 1 if seen_promptly else 0):
                for meaning in policy.meanings.values():
                    self.doubt(meaning.entries if meaning.manifest.kind == "RoleBinding" else ())

    def note_change_of_a_role(self, seen_promptly):
        """A replica may hear of it before it hears that a binding was orphaned, and revoke the binding's entries."""
        for uid, record in self.records.items():
            orphaned = uid not in self._versions.manifests and any(record.orphan)
            recently = record.edited > time.monotonic() - 1 or not seen_promptly
            if record.manifest.kind == "RoleBinding" and orphaned and recently:
                self.doubt(left := record.declared & self._newly_theirs)
                self.theirs -= left

    def role_was_orphaned(self, binding):
        role = f"Role {binding.namespace}/{binding.spec.get('roleRef', {}).get('name')}"
        gone = (record for uid, record in self.records.items() if uid not in self._versions.manifests)
        return any(str(record.manifest) == role and any(record.orphan) for record in gone)

    def restart(self, policy):
        """The broker is in step with this policy."""
        if self.ledger_lost:
            kept = set().union(*(record.kept for record in self.records.values()))
            # A rebuilt ledger cannot know who created a role.
            kept = {entry for entry in kept & policy.entries if not is_role(entry)}
            self.doubt(self._present - kept - self.theirs)
        self.unclear = {entry for entry in self.unclear if entry in self._present or is_role(entry)}
        self.ledger_lost, self._newly_theirs = False, set()
        for uid, record in list(self.records.items()):
            meaning = policy.meanings.get(uid)
            # A stalled object still asks for a deny that the broker has refused so far.
            refused = set(filter(is_deny, record.declared)) if meaning and meaning.state == "stalled" else set()
            record.declared &= self._present - policy.entries if not meaning or meaning.entries else self._present
            record.declared |= refused
            record.orphan, record.lost = record.orphan[-1:], False
            if not meaning:
                record.kept = set()
                if not record.declared:
                    del self.records[uid]
            elif meaning.state == "valid":
                record.kept = self._present & meaning.entries
                if not self._versions.restricted(record.manifest.namespace)[-1]:
                    self.unclear -= {entry for entry in record.kept if not is_role(entry)}
        self.follow_manifests()
