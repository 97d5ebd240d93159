"""Holds one cluster to the promises, at every write and every status. It sees only what a user could.

A promise is first tried against how things really are. If it is broken there, it is tried against each other view that
one of the six limits allows the operator to have. If it is kept there, the limit is counted. There is no other excuse.
"""

import itertools
import time
from dataclasses import dataclass

from tests.simulation import promises
from tests.simulation.access import actions_of, granted, is_member, spelt
from tests.simulation.ledger import Ledger, Shard
from tests.simulation.meaning import key_of
from tests.simulation.statuses import Statuses, ready_condition
from tests.simulation.versions import Versions
from tests.simulation.view import View

WATCH_LAG = "Kubernetes orders changes within one kind only"
NO_FENCING = "Brokers have no fencing"
NO_TRANSACTIONS = "Brokers have no transactions"
CLOCKS = "Clocks differ"
LOST_LEDGER = "A lost ledger cannot be recalled"
TWO_ROLES = "Two roles can each deny what the other allows"
LIMITS = (WATCH_LAG, NO_FENCING, NO_TRANSACTIONS, CLOCKS, LOST_LEDGER, TWO_ROLES)

_REACTION_SECONDS = 2  # the longest from a decision to the call that carries it out
_PROOF_SECONDS = 3  # the longest from a proof's reading to its write, while every call is answered at once
_TROUBLE_SECONDS = 12  # the longest until a call that failed is tried again
_STATUS_SECONDS = 35  # the longest from a reading to the status that rests on it, if a call times out


@dataclass(frozen=True)
class Sent:
    """What a replica could know when it sent a call."""

    process: object
    cluster_id: str
    decided: float  # it decided at this moment or later
    heard: float  # it knew of every change to the objects before this moment
    listed: float  # and of every change on the broker before this one
    proved: float  # or before this one, of what a proof has to read
    recorded: frozenset  # the entries in its saved ledger
    to_prune: frozenset  # and those that it has there for `prune` alone


class Judge:
    def __init__(self, world, cluster):
        self.world, self.cluster = world, cluster
        self.versions = Versions(world.api)
        self.ledger = Ledger()
        self._shards = {}  # by the name of the ConfigMap
        self._ledgers = []  # each earlier ledger, with when it was replaced
        self._lost_shards = []  # what people have deleted of the ledger since the broker was last in step
        self._ours = set()  # entries on the broker that the operator made or adopted, and has not released
        self._released = set()  # entries that rightly left the ledger with no delete, as an orphan's do
        self._forgotten = set()  # those of them whose rows were lost
        self._surprises = []  # when entries came or went with no call that waited for it, under which limit, and those
        self._moved = {}  # when each entry last came or went
        self._unmanaged_since = {}  # when someone else first made each entry, or it last left the ledger
        self._states = [(0, 0, cluster.claim_path)]  # from when, the requests that were allowed, and the claim path

    # Views, and the limits that allow them

    def view(self):
        """How things really are."""
        present = frozenset(self.cluster.entries)
        return View(self.versions.latest(), time.monotonic(), self.ledger, present, self.versions.in_doubt())

    def _hold_to(self, promise, broken, views):
        complaint = None
        for limits, view in views:
            if not (found := broken(view)):
                self.world.counts.update(f"limit: {limit}" for limit in set(limits))
                return
            complaint = complaint or found
        self._fail(promise, complaint)

    def _fail(self, promise, complaint):
        if complaint:
            self.world.fail(promise, f"cluster {self.cluster.number}: {complaint}")

    def _views(self, sent, brokers, delay=0):
        """The true view, and then each other that the replica may have had, with the limits that allow it."""
        mixes = self.versions.mixes(sent.heard - delay, time.monotonic() - delay)
        ledgers, doubts = list(self._ledgers_known_to(sent)), [([], [])]
        if in_doubt := self.versions.in_doubt():  # their last versions may never have reached the replica
            doubts.append(([WATCH_LAG], in_doubt))
        for number, objects in enumerate(mixes):
            lag = [WATCH_LAG] if number else []
            moments = self._moments(objects, sent, delay)
            for parts in itertools.product(moments, ledgers, brokers, doubts):
                (a, moment), (b, ledger), (c, present), (d, doubtful) = parts
                yield lag + a + b + c + d, View(objects, moment, ledger, present, doubtful)

    def _moments(self, objects, sent, delay):
        """A replica goes by its own clock, or by an earlier leader's that was ahead."""
        now = time.monotonic() - delay
        earliest = sent.decided - delay + min(sent.process.skew, 0)
        latest = now + max(0, *(replica.skew for replica in self.world.replicas))
        ends = sorted({end for one in objects.manifests for end in one.ends if earliest < end <= latest})
        return [([], now), *(([CLOCKS], moment) for moment in ([earliest, *ends] if ends else ()))]

    def _ledgers_known_to(self, sent):
        yield [], self.ledger.under(sent.cluster_id)
        for replaced, ledger in reversed(self._ledgers):
            if replaced >= sent.decided:
                yield [WATCH_LAG], ledger.under(sent.cluster_id)
        if self._lost_shards or self.ledger.under(sent.cluster_id) is not self.ledger:
            yield [LOST_LEDGER], Ledger(self.ledger.shards + self._lost_shards)

    def _brokers(self, present, since):
        """The broker as it is, and as it would be without some of the changes that nobody told the replica of."""
        unseen = [(limit, entries) for moment, limit, entries in self._surprises if moment >= since]
        brokers = [([], present)]
        for limit, entries in reversed(unseen):
            brokers += [([*limits, limit], state ^ entries) for limits, state in brokers]
        return brokers

    def _with_the_other_role(self, present, write):
        """The broker as it is once members have also joined, or left, each role that is at odds with this one."""
        if not all(map(is_member, write.entries)):
            return []
        view = self.view()
        rules = present | view.wanted

        def denies(one, other):
            return actions_of(one[0], "deny", rules) & actions_of(other[0], "allow", rules)

        pending = filter(is_member, view.missing if write.action == "create" else view.surplus)
        others = {
            it for it in pending for one in write.entries if it[0] != one[0] and denies(it, one) and denies(one, it)
        }
        return [([TWO_ROLES], present ^ others)] if others else []

    def _sent(self, process, cluster_id, seconds):
        decided = process.ago(seconds)
        listings = (self.cluster.listings[process, service] for service in self.cluster.services)
        listed = min(max((at for at in moments if at <= decided), default=process.started) for moments in listings)
        proved = listed if self._troubled() else max(listed, process.ago(_PROOF_SECONDS))
        recorded = Ledger(self.ledger.shards + self._lost_shards) if self._lost_shards else self.ledger
        heard, to_prune = process.hearing.current_at(seconds), recorded.to_prune - self.ledger.entries
        return Sent(process, cluster_id, decided, heard, listed, proved, recorded.entries, to_prune)

    def _troubled(self):
        return time.monotonic() < self.cluster.troubled_until + _TROUBLE_SECONDS

    # The broker

    def sending(self, session):
        """A replica sends a write. Returns what `write` or `configure` takes when that lands."""
        if not session.process.dead:
            self._fail("One writer", promises.one_writer(session.process, self.world.lease_holder()))
            self._fail("One writer", promises.one_writer_to_its_cluster(session, self.cluster))
        return self._sent(session.process, session.cluster_id, _REACTION_SECONDS)

    def write(self, sent, action, entries):
        if self.world.lease_holder() != sent.process.name:  # its sender no longer waits for the answer
            self.late_write(action, entries)
            return
        present = frozenset(self.cluster.entries)
        if not (changed := self._change(sent.process.name, action, entries)):
            return
        self.world.counts["writes judged"] += 1
        if action == "create":
            self._ours |= changed - self._released
        write = promises.Write(
            action, changed, self.cluster.claim_path, frozenset(self.cluster.failed), self._troubled()
        )
        listed = self._brokers(present, sent.listed)
        two_roles = self._with_the_other_role(present, write)
        proved = self._brokers(present, sent.proved) + two_roles
        pruned = changed & sent.to_prune if action == "delete" else frozenset()
        recorded = sent.recorded | pruned
        self._hold_to("Ownership", lambda it: promises.ownership(it, write, recorded), self._views(sent, listed))
        if pruned:
            self.world.counts["entries pruned"] += len(pruned)
            ages = {
                one: time.monotonic() - max(self._unmanaged_since.get(one, 0), sent.process.started) for one in pruned
            }
            self._hold_to(
                "Ownership", lambda it: promises.ownership_of_pruned(it, pruned, ages), self._views(sent, listed)
            )
        self._hold_to("Checks", lambda it: promises.checks(it, write), self._views(sent, proved))
        self._hold_to("Order", lambda it: promises.order(it, write), self._views(sent, listed + two_roles))
        if delay := self.view().grant_delay:
            views = self._views(sent, listed, delay)
            self._hold_to("Order", lambda it: promises.order_after_the_delay(it, write), views)

    def configure(self, sent, claim_path):
        old_path = self.cluster.claim_path
        self.set_claim_path(claim_path)
        self.world.note(f"{sent.process.name} sets the claim path of cluster {self.cluster.number} to {claim_path}")
        views = self._views(sent, self._brokers(frozenset(self.cluster.entries), sent.proved))
        self._hold_to("Checks", lambda it: promises.checks_under_new_settings(it, old_path, claim_path), views)

    def set_claim_path(self, claim_path):
        self.cluster.claim_path = claim_path
        self._states.append((time.monotonic(), self._states[-1][1], claim_path))

    def late_write(self, action, entries):
        if changed := self._change("a late write", action, entries):
            self.world.counts[f"limit: {NO_FENCING}"] += 1
            self.world.unnoticed = True
            self._surprises.append((time.monotonic(), NO_FENCING, changed))
            if action == "create":
                self._ours |= changed - self._released

    def someone_else(self, action, entries):
        if changed := self._change("someone else", action, entries):
            self._surprises.append((time.monotonic(), NO_TRANSACTIONS, changed))
            self._unmanaged_since = dict.fromkeys(changed, time.monotonic()) | self._unmanaged_since

    def _change(self, who, action, entries):
        changed, now = frozenset(self.cluster.change(action, entries)), time.monotonic()
        if changed:
            self.world.note(f"{who} {action}s on cluster {self.cluster.number}: {spelt(changed)}")
            self._moved |= dict.fromkeys(changed, now)
            self._ours -= changed
            self._states.append((now, granted(self.cluster.entries), self.cluster.claim_path))
        return changed

    def moved_since(self, moment):
        return {entry for entry, moved in self._moved.items() if moved >= moment}

    # The ledger

    def config_map_changed(self, name, new, by):
        """`by` is the operator's process, if that made the change."""
        shard = new and Shard.read(new)
        if shard and (shard.connection != self.cluster.connection or shard.cluster_id not in self.cluster.ids):
            return
        if not (shard or name in self._shards):
            return
        old, shards = self.ledger, {key: one for key, one in (self._shards | {name: shard}).items() if one}
        new = Ledger(shards.values())
        self._unmanaged_since |= dict.fromkeys(old.entries - new.entries, time.monotonic())
        if not by:
            self._lost_shards += [self._shards[name]] if name in self._shards else []
            self._forgotten |= old.entries - new.entries
        else:
            self._judge_rows(by, shard.cluster_id if shard else self.cluster.id, old, new)
        self._ledgers = [*self._ledgers[-20:], (time.monotonic(), old)]
        self._shards, self.ledger = shards, new

    def _judge_rows(self, process, cluster_id, old, new):
        sent, present = self._sent(process, cluster_id, _REACTION_SECONDS), frozenset(self.cluster.entries)
        if added := new.entries - sent.recorded:
            self.world.counts["saves judged"] += 1
            views, rebuilding = self._views(sent, self._brokers(present, sent.proved)), bool(self._lost_shards)
            self._hold_to("Ownership", lambda it: promises.ownership_of_new_rows(it, added, rebuilding), views)
        if lost := [manifest for manifest in self.versions.manifests.values() if manifest.fate == "lost"]:
            views = self._views(sent, [([], present)])
            self._hold_to("Ownership", lambda it: promises.ownership_of_dropped_rows(it, lost, new), views)
        if gone := {one.key for one in self.versions.manifests.values() if one.fate in ("lost", "terminated")}:
            views = self._views(sent, self._brokers(present, sent.listed))
            self._hold_to("Checks", lambda it: promises.checks_in_their_notes(it, gone, new), views)
        self._ours |= (new.entries - old.entries) & present
        self._forgotten -= new.entries
        self._released -= new.entries
        if dropped := old.entries - new.entries:
            view = self.view()
            self._released |= dropped & (view.kept | view.optional | view.wanted)
            self._ours -= dropped & self._released

    # The objects

    def object_changed(self, old, new, by):
        if not by:
            self.versions.follow(old, new)
            return
        manifest = self.versions.manifests.get(key_of(old))
        if not manifest or manifest.uid != old["metadata"]["uid"] or manifest.kind == "ClusterConnection":
            return
        if not new:
            self._judge_finalizer(manifest, by)
        elif (ready := ready_condition(new)) != ready_condition(old) and ready.get("status") == "True":
            self._judge_status(manifest, ready["reason"], by)

    def event_posted(self, event, by):
        about = event["involvedObject"].get("uid")
        for manifest in self.versions.manifests.values() if event["reason"] == "Revoked" else ():
            if manifest.uid == about and about not in self.versions.deletions_undone:
                self._judge_status(manifest, "Revoked", by)

    def _since_a_reading(self, manifest, process):
        """What a replica could know for a status, the earliest moment of its reading, and what has moved since."""
        sent = self._sent(process, self.cluster.id, _STATUS_SECONDS if self._troubled() else _REACTION_SECONDS)
        since = max(sent.listed, manifest.edited)
        return sent, since, self.moved_since(since)

    def _judge_status(self, manifest, reason, process):
        sent, since, moved = self._since_a_reading(manifest, process)
        present = frozenset(self.cluster.entries)
        self.world.counts["statuses judged"] += 1
        if reason == "ChecksHold":
            first = max(at for at, (began, *_) in enumerate(self._states) if began <= since)
            states = [state[1:] for state in self._states[first:]]
            moments = [([], since), ([CLOCKS], since + min(process.skew, 0))]  # a waiver may have ended since
            self._hold_to("The last word", lambda it: promises.last_word_on_checks(manifest, states, it), moments)
        elif reason in ("InSync", "Expired", "Revoked"):
            always, ever = present - moved, present | moved
            views = self._views(sent, self._brokers(present, sent.listed))
            self._hold_to("The last word", lambda it: promises.last_word(it, manifest, reason, always, ever), views)
            manifest.said_expired |= reason == "Expired"

    def _judge_finalizer(self, manifest, process):
        sent, _, moved = self._since_a_reading(manifest, process)
        self.world.counts["finalizers judged"] += 1
        present, address = frozenset(self.cluster.entries), self.cluster.address
        always = present - moved
        if self.world.is_going(manifest):
            # A write that can be held must not keep a namespace from going. Its row stays, so that it is still made.
            view = self.view()
            always -= {entry for entry in view.surplus if view.widens("delete", entry)}
        views = self._views(sent, [([], present)])
        self._hold_to(
            "The last word", lambda it: promises.last_word_of_a_finalizer(it, manifest, always, address), views
        )

    # Once faults end

    def out_of_step(self, bodies):
        """How the broker or a status differs from what the objects ask, or None."""
        view, claim_path = self.view(), self.cluster.claim_path
        statuses = Statuses(view, bodies, claim_path)
        abandoned = self._ours - self._forgotten - self.ledger.entries
        prune_is_held = view.prunable and statuses.name_a_held_prune()
        return (
            promises.convergence(view, abandoned, claim_path, statuses.name_a_hold, prune_is_held) or statuses.fault()
        )

    def is_about_to_expire(self):
        skew = max(abs(replica.skew) for replica in self.world.replicas)
        return any(abs(end - time.monotonic()) <= skew for one in self.versions.manifests.values() for end in one.ends)

    def in_step(self, reported_loss):
        """Nothing that went before excuses anything from now on."""
        view = self.view()
        self.world.counts["held writes excused"] += len(view.missing | view.unless_in_use(view.surplus))
        self.world.counts["entries that may stay or go"] += len(view.optional & view.present)
        self.world.counts.update(f"limit: {LOST_LEDGER}" for _ in (self._ours & self._forgotten) - view.wanted)
        self._ours -= self._forgotten
        self._lost_shards, self._forgotten = [], set()
        unfinished = {key for key, rows in self.ledger.rows.items() if rows - view.wanted}
        self.versions.forget(unfinished | ({one.key for one in view.doubtful} if reported_loss else set()))
