"""The promises that one cluster is held to at every step. The judge sees only what a user could."""

import time

from tests.simulation.access import asked, example, failures, granted, is_deny, is_member, is_role, spelt, touched
from tests.simulation.api_server import is_deleting
from tests.simulation.meaning import Manifest
from tests.simulation.owners import Owners, Record, on_roles
from tests.simulation.versions import MOST_SKEW, Versions

ORPHAN = {"gbac.dev/deletion-policy": "Orphan"}
_PASS_SECONDS = 3  # the longest from a reading to the write that rests on it, while nothing is wrong
_STEPS_SECONDS = 0.5  # the longest between two steps of a pass that overlap
_READ_BACK_SECONDS = 6  # the longest that a write is read back
_STATUS_SECONDS = 35  # the longest from a reading to the status that rests on it, with one call that times out


def ready_condition(body):
    """The object's Ready condition, if it is about the present generation."""
    for condition in body["status"].get("conditions", ()):
        if condition["type"] == "Ready" and condition["observedGeneration"] == body["metadata"]["generation"]:
            return condition
    return {}


def _revoke_lost(connection):
    return connection["metadata"].get("annotations", {}).get("gbac.dev/revoke-lost")


class Judge:
    def __init__(self, world, cluster):
        self.world, self.cluster = world, cluster
        self.versions = Versions()
        self.owners = Owners(self.versions, cluster.entries)
        self.may_defer = False  # whether a finalizer may go before its entries
        self.renamed = False  # the cluster has a new id, and its ledger may not have been taken over yet
        self.reading_back_until = 0  # someone undid a write at once, so its service may be busy until then
        self.states = [(0, 0, cluster.claim_path)]  # from when, the requests that were allowed, and the claim path
        self.denied_checks = {}  # by assertion: each that it may still be enforcing
        self._enforced = {}  # by namespace and name: the checks that the operator must know of
        self._surprises = []  # when entries came or went without the operator's knowing
        self._moved = {}  # when each entry last came or went
        self._late = set()  # entries that a late write brought back, which no object answers for
        self._ended = {}  # entries that a status said were gone, with its object and that status
        self._began = 0

    def restart(self, policy):
        """The broker is in step with this policy, so no earlier one excuses anything from now on."""
        self.versions.restart()
        self.owners.restart(policy)
        self.may_defer, self.renamed, self._began = False, False, time.monotonic()
        for manifest in self.versions.manifests.values():
            if manifest.kind == "AccessAssertion" and not manifest.invalid:
                key = manifest.namespace, manifest.name
                self._enforced[key], self.denied_checks[key] = _denied_checks(manifest), _denied_checks(manifest)

    # The broker

    def surprise(self, who, action, entries):
        changed = self._change(who, action, entries)
        self._surprises.append((time.monotonic(), changed))
        return changed

    def late_write(self, action, entries):
        changed = self.surprise("a late write", action, entries)
        if action == "create":
            self._late |= changed
            self._credit(changed)

    def someone_else(self, action, entries):
        now = time.monotonic()
        if any(self._moved.get(entry, -1) > now - _STEPS_SECONDS for entry in entries):
            self.reading_back_until = now + _READ_BACK_SECONDS
        changed = self.surprise("someone else", action, entries)
        if action == "create":
            self.owners.give_away(changed)
        else:
            self.owners.theirs -= changed

    def write(self, session, action, entries):
        before = self.states[-1][1]
        changed = self._change(session.process.name, action, entries)
        self.world.counts["writes judged"] += 1
        self._judge_writer(session)
        (self._judge_creation if action == "create" else self._judge_deletion)(changed)
        if opened := self.states[-1][1] & ~before:
            excused = touched(self._unknown(self._last_sure_reading())) | self._allowed_just_now()
            self._judge_against_checks(opened & ~excused, changed)
            self._judge_against_versions(opened & ~touched(self._unknown(self._began)), action, changed)

    def set_claim_path(self, claim_path):
        self.cluster.claim_path = claim_path
        self.states.append((time.monotonic(), self.states[-1][1], claim_path))

    def configure(self, session, claim_path):
        _, allowed, old_path = self.states[-1]
        self.set_claim_path(claim_path)
        self.world.note(f"{session.process.name} sets the claim path of cluster {self.cluster.number} to {claim_path}")
        self._judge_writer(session)
        known = ~touched(self._unknown(self._last_sure_reading()))
        for (namespace, name), checks in self._enforced.items():
            for check in checks if not any(self.versions.restricted(namespace)) else ():
                if (found := failures(check, allowed & known, claim_path)) and not failures(check, allowed, old_path):
                    self._fail("a setting broke a check", f"{check['name']} of {namespace}/{name}: {example(found)}")

    def _change(self, who, action, entries):
        changed, now = self.cluster.change(action, entries), time.monotonic()
        if changed:
            self.world.note(f"{who} {action}s on cluster {self.cluster.number}: {spelt(changed)}")
            self._moved |= dict.fromkeys(changed, now)
            self._late -= changed
            self.states.append((now, granted(self.cluster.entries), self.cluster.claim_path))
        return changed

    def _allowed_just_now(self):
        """A pass that changes a role may shut out for a moment a request that is allowed before and after it."""
        allowed = 0
        for began, requests, _ in reversed(self.states[:-1]):
            allowed |= requests
            if began < time.monotonic() - _STEPS_SECONDS:
                break
        return allowed

    def _unknown(self, since):
        return set().union(*(entries for moment, entries in self._surprises if moment >= since))

    def _last_sure_reading(self):
        """Brokers have no transactions, so the operator cannot know what changed since it read."""
        now = time.monotonic()
        return self._began - _PASS_SECONDS if self.world.slowed else now - _PASS_SECONDS

    def _fail(self, promise, detail):
        self.world.fail(promise, f"cluster {self.cluster.number}: {detail}")

    def _possible(self):
        """A replica may not yet know that someone has taken their rule off a role."""
        present = self.owners.unmanaged_on_roles()
        for unmanaged in dict.fromkeys([present, present | on_roles(self._unknown(self._began))]):
            yield from self.versions.possible(unmanaged)

    def _judge_writer(self, session):
        if session.connection != self.cluster.connection:
            self._fail("a second connection wrote to a cluster in use", session.connection)
        if not session.cluster_id:
            self._fail("a cluster with no id was written to", session.connection)

    def _judge_creation(self, entries):
        again = entries & self._ended.keys()
        for uid, record in self.owners.records.items():
            if again and self._was_stalled(uid):
                again -= self.owners.copied_denies(record) | self.owners.kept_from_namesakes(record)
                again -= {entry for entry in self._if_valid(record) & again if self._ended[entry][0] is not record}
        if again:
            self._fail("an entry came back", f"{spelt(again)}, after {self._ended[min(again)][1]}")
        if strange := self._credit(entries):
            self._fail("an entry was created that nothing declared", spelt(strange))

    def _credit(self, entries):
        """Note which objects these new entries can be for. Returns the rest."""
        for uid, record in self.owners.records.items() if any(map(is_deny, entries)) else ():
            if record.manifest.kind == "RoleBinding" and self._was_stalled(uid):
                record.declared |= entries & self.owners.copied_denies(record)
        strange = entries.difference(*(record.declared for record in self.owners.records.values()))
        for policy in self._possible():
            if not strange:
                break
            for uid, meaning in policy.meanings.items():
                record = self.owners.records[uid]
                kept = self.owners.copied_denies(record) if meaning.state == "stalled" else set()
                record.declared |= (its_own := strange & (kept | meaning.entries))
                strange -= its_own
                # To this replica the entries came before the object or its Role was orphaned, so they stay.
                orphaned = any(record.orphan) and uid not in self.versions.manifests
                if its_own and (orphaned or self.owners.role_was_orphaned(meaning.manifest)):
                    self.owners.doubt(its_own)
        return strange

    def _judge_deletion(self, entries):
        unseen = set(filter(is_member, self._unknown(self._last_sure_reading())))
        lost = (entries & self.owners.theirs) - unseen - self.owners.taken_by_a_rebuild(entries)
        if lost := lost and lost - self._adopted_out_of_step():
            self._fail("an unmanaged entry was deleted", spelt(lost))
        self.owners.theirs -= entries
        for uid, record in self.owners.records.items():
            if record.kept.isdisjoint(entries):
                continue
            wanted = self.owners.kept_by(record) & entries if record.manifest.kind != "RoleBinding" else set()
            # A replica that saw the kinds out of step may have taken the object for stalled.
            if wanted and any(_is_stalled(policy, uid) for policy in self._possible()):
                wanted = set() if self.owners.ledger_lost or self.renamed else set(filter(is_deny, wanted))
            if wanted:
                self._fail("a wanted entry was deleted", f"{spelt(wanted)}, of {record.manifest}")

    def _judge_against_checks(self, opened, changed):
        askers = {record.manifest.namespace for record in self.owners.records.values() if record.declared & changed}
        for (namespace, name), checks in self._enforced.items():
            if askers == {namespace} or not any(self.versions.restricted(namespace)):
                for check in checks:
                    if found := opened & asked(check, self.cluster.claim_path):
                        self._fail("a write broke a check", f"{check['name']} of {namespace}/{name}: {example(found)}")

    def _judge_against_versions(self, opened, action, changed):
        # Under a new id, a grant in the old ledger is someone else's, so no deny waits for it to go.
        left_behind = self.cluster.entries if self.renamed and action == "delete" else set()
        others = {entry for entry in self.owners.unmanaged() | left_behind if not is_deny(entry)}
        # A stalled binding may keep members in a role for its denies. They keep its allows, but must gain none.
        stalled = [self.owners.records[uid] for uid in self.versions.manifests if self._was_stalled(uid)]
        kept = {entry for record in stalled for entry in record.declared & self.cluster.entries if is_member(entry)}
        extras = [others, others | kept] if kept and action == "delete" else [others]
        # A binding whose Role is lost lets a subject go, though it cannot add the one that takes its place.
        lost_role = any(one.lost and one.manifest.kind == "Role" for one in self.owners.records.values())
        if lost_role and action == "delete" and all(map(is_member, changed)):
            waiting = {entry for policy in self._possible() for entry in policy.entries if is_member(entry)}
            opened &= granted(self.cluster.entries | (waiting - changed))
        for policy in self._possible():
            for extra in extras:
                if not (opened := opened & ~granted(policy.entries | extra)):
                    return
        self._fail("access was granted that no version granted", f"{example(opened)}, by {spelt(changed)}")

    def _adopted_out_of_step(self):
        """What no real version declared, but a replica that saw the kinds out of step may have adopted."""
        meanings = (meaning for policy in self._possible() for meaning in policy.meanings.values())
        adopting = (one.entries for one in meanings if not all(self.versions.restricted(one.manifest.namespace)))
        return set().union(*adopting).difference(*(record.declared for record in self.owners.records.values()))

    def _if_valid(self, record):
        """What a stalled object declares to a replica that sees the kinds out of step, and so takes it for valid."""
        meanings = filter(None, (policy.meanings.get(record.manifest.uid) for policy in self._possible()))
        return set().union(*(one.entries for one in meanings if one.manifest is record.manifest))

    def _was_stalled(self, uid):
        with_unmanaged = self.versions.latest(0, self.owners.unmanaged_on_roles())
        return any(_is_stalled(policy, uid) for policy in (*self.versions.since(0), with_unmanaged))

    # The API server

    def object_changed(self, old, new, by):
        """`by` is the operator's process, if that made the change."""
        body = new or old
        if body["kind"] == "ClusterConnection":
            if old and new and _revoke_lost(old) != _revoke_lost(new):
                for given_up in (record for record in self.owners.records.values() if record.lost):
                    given_up.kept = set()
            if new and new["spec"] != self.versions.connection:
                self.versions.connection = new["spec"]
                self._add_version(body["kind"])
                self.owners.follow_limits()
        elif not by:
            self._follow_edit(old, new)
        elif record := self.owners.records.get(body["metadata"]["uid"]):
            if not new and not (self.may_defer or record.lost or any(record.orphan)):
                self._judge_revoked(record, "lost its finalizer")
            elif new and (ready := ready_condition(new)) != ready_condition(old) and ready.get("status") == "True":
                self._judge_ready(record, ready["reason"], by)

    def event_posted(self, event):
        if event["reason"] == "Revoked" and (record := self.owners.records.get(event["involvedObject"].get("uid"))):
            self._judge_revoked(record, "said Revoked")

    def _follow_edit(self, old, new):
        body, now = new or old, time.monotonic()
        uid, manifests = body["metadata"]["uid"], self.versions.manifests
        if not old:
            self.owners.add(Record(Manifest(new), now))
        if not (record := self.owners.records.get(uid)):
            return
        record.orphan.append(ORPHAN.items() <= body["metadata"].get("annotations", {}).items())
        if not new or is_deleting(new):
            if was_there := manifests.pop(uid, None):
                record.edited, record.lost = now, self.world.is_losing(body["kind"])
            self.owners.note_deletion(record, seen_promptly=not self.world.slowed)
            if not was_there:
                return
        elif not old or old["spec"] != new["spec"]:
            record.manifest, record.edited = manifests[uid], _ = Manifest(new), now
        else:
            return
        if body["kind"] == "AccessAssertion":
            self._follow_assertion(record, deleted=uid not in manifests)
        elif body["kind"] == "Role":
            self.owners.note_change_of_a_role(seen_promptly=not self.world.slowed)
        self._add_version(body["kind"])

    def _follow_assertion(self, record, deleted):
        """A check ends only when someone edits it, or deletes its assertion."""
        manifest = record.manifest
        key = manifest.namespace, manifest.name
        if deleted and not record.lost:
            self._enforced.pop(key, None)
            self.denied_checks.pop(key, None)
        elif not manifest.invalid:
            self._enforced[key] = [check for check in self._enforced.get(key, ()) if check in _denied_checks(manifest)]
            self.denied_checks.setdefault(key, []).extend(_denied_checks(manifest))

    def _add_version(self, kind):
        self.versions.add(kind)
        self.owners.follow_manifests()
        for uid, meaning in self.versions.latest(-MOST_SKEW).meanings.items() if self._ended else ():
            if self.owners.records[uid].expired != meaning.manifest.generation:
                for entry in meaning.entries & self._ended.keys():
                    del self._ended[entry]

    def give_up_lost_objects(self):
        live = set(map(str, self.versions.manifests.values()))
        for record in self.owners.records.values():
            if record.lost and str(record.manifest) not in live:
                record.kept = set()
                if record.manifest.kind == "AccessAssertion":
                    self._enforced.pop((record.manifest.namespace, record.manifest.name), None)

    def lose_ledger(self):
        self.owners.lose_ledger()
        self._enforced.clear()  # an invalid assertion's last checks may have been in it

    def owed(self, record, wanted, since):
        """The entries that only this object declared, that it no longer wants, and that stayed all the time since."""
        if self.renamed:
            return set()
        dropped = (self.owners.only_of(record) - wanted) & self.cluster.entries
        dropped = {entry for entry in dropped if not is_role(entry) and self._moved[entry] < since}
        return dropped and dropped - self.owners.unmanaged() - self._unknown(self._began) - self._late

    def _judge_revoked(self, record, claim):
        self.world.counts["statuses judged"] += 1
        if left := self.owed(record, set(), record.edited):
            self._fail("Revoked was untrue", f"{record.manifest} {claim}, and the broker has {spelt(left)}")
        self._end(record, claim)

    def _end(self, record, claim):
        gone = self.owners.only_of(record) - self.cluster.entries
        self._ended |= {entry: (record, f"{record.manifest} {claim}") for entry in gone if not is_role(entry)}

    def _judge_ready(self, record, reason, process):
        manifest, since = record.manifest, self._read_by(process)
        if manifest.uid not in self.versions.manifests:
            return self._judge_revoked(record, "said Revoked") if reason == "Revoked" else None
        self.world.counts["statuses judged"] += 1
        if manifest.kind == "AccessAssertion":
            if why := self.failing_check(manifest, since):
                self._fail("ChecksHold was untrue", f"{manifest}: {why}")
            return None
        why, state = f"it was never {reason}", "expired" if reason == "Expired" else "valid"
        for policy in self._possible():
            meaning = policy.meanings.get(manifest.uid)
            fits = meaning and meaning.manifest is manifest and meaning.state == state
            if fits and not (why := self.difference(record, meaning.entries, since)):
                break
        if why:
            self._fail("Ready was untrue", f"{manifest}: {why}")
        if reason == "Expired":
            record.expired = manifest.generation
            self._end(record, "said Expired")
        return None

    def difference(self, record, wanted, since):
        """How the broker has differed from an object all the time since."""
        if missing := {entry for entry in wanted - self.cluster.entries if self._moved.get(entry, -1) < since}:
            return f"the broker lacks {spelt(missing)}"
        # A binding's entries also change with its Role, so its own last edit says nothing of when they had to go.
        left = self.owed(record, wanted, since if record.manifest.kind == "RoleBinding" else max(since, record.edited))
        return f"the broker still has {spelt(left)}" if left else None

    def failing_check(self, assertion, since):
        first = max(at for at, (began, *_) in enumerate(self.states) if began <= since)
        for check in assertion.spec["checks"]:
            if all(found := failures(check, *state) for _, *state in self.states[first:]):
                return f"{check['name']} fails on {example(found)}"
        return None

    def _read_by(self, process):
        """The earliest moment of which a status that this process writes now may speak."""
        latest = time.monotonic() - _STATUS_SECONDS
        readings = (self.cluster.listings[process, service] for service in self.cluster.services)
        return min(max((at for at in moments if at <= latest), default=process.started) for moments in readings)


def _is_stalled(policy, uid):
    return uid in policy.meanings and policy.meanings[uid].state == "stalled"


def _denied_checks(assertion):
    enforced = assertion.spec.get("enforcement", "Deny") == "Deny"
    return [check for check in assertion.spec["checks"] if enforced and check["expect"] == "denied"]
