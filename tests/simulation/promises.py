"""The seven promises of docs/promises.md. Each function says how its promise is broken in a view, or returns None.

Nothing here makes an excuse. The judge does, by asking again with another view that one of the six limits allows.
"""

from dataclasses import dataclass

from tests.simulation.access import asked, example, failures, granted, is_deny, is_grant, is_member, is_role, spelt
from tests.simulation.holds import held_writes
from tests.simulation.ledger import TOMBSTONE
from tests.simulation.view import namespace_of

PROMPT_SECONDS = 5
_CALLS_AHEAD = 4  # one slow call, one batch and its reading, and then the write's own call


@dataclass(frozen=True)
class Write:
    action: str
    entries: frozenset  # those that came or went
    claim_path: str
    failed: frozenset  # the entries whose last write failed
    troubled: bool  # a call has just failed or been slow, so any grant may be stuck

    def before(self, view):
        return granted(view.present)

    def after(self, view, also=frozenset()):
        return granted(self.applied_to(view.present | also))

    def applied_to(self, present):
        return present | self.entries if self.action == "create" else present - self.entries


# 1. Ownership


def ownership(view, write, recorded):
    """It writes only entries that its saved ledger holds, and deletes none that an object wants."""
    entries = write.entries if write.action == "create" else write.entries & view.present
    if unrecorded := entries - recorded:
        return f"it {write.action}d {spelt(unrecorded)}, which its ledger lacks"
    if write.action == "delete" and (wanted := entries & (view.wanted | view.kept)):
        return f"it deleted {spelt(wanted)}, which an object wants"
    if write.action == "create" and (unwanted := entries - view.wanted - view.kept - view.optional):
        return f"it created {spelt(unwanted)}, which no object wants"
    return None


def ownership_of_pruned(view, entries, ages):
    """It deletes an unmanaged entry only as `prune` says. `ages` has how long each has been unmanaged."""
    if uncovered := (entries & view.present) - view.prunable:
        return f"it pruned {spelt(uncovered)}, which prune does not cover"
    if not (prune := view.connection.get("prune")):
        return f"it pruned {spelt(entries)} with no prune"
    if early := {entry for entry in entries if ages[entry] < int(prune["after"].removesuffix("s"))}:
        return f"it pruned {spelt(early)} before prune.after had passed"
    if view.lost:
        return f"it pruned {spelt(entries)} while {view.lost[0]} is lost"
    due = view.prunable & view.ledger.to_prune
    return len(due) > prune["limit"] and f"it pruned {spelt(entries)} while {len(due)} entries were due"


def ownership_of_new_rows(view, entries, rebuilding):
    """An entry enters the ledger only if an object wants it, and only some objects may adopt one."""
    wanted_by = view.wanted_by_anyone(rebuilding)
    for entry in sorted(entries):
        namespaces = {namespace_of(key) for key, wanted in wanted_by.items() if entry in wanted}
        if not namespaces:
            return f"it recorded {spelt([entry])}, which no object wants"
        if entry not in view.present:
            continue
        denies = is_deny(entry) or (is_member(entry) and view.denies(entry[0]))
        if is_role(entry) or (all(map(view.is_restricted, namespaces)) and (denies or not rebuilding)):
            return f"it adopted {spelt([entry])} for {', '.join(sorted(namespaces))}"
    return None


def ownership_of_dropped_rows(view, lost, saved):
    """The rows of the objects that are `lost` stay, whoever else has one for the same entry."""
    for manifest in lost:
        wanted = view.kept_by.get(manifest.key) or view.wanted_by.get(manifest.key, frozenset())
        if dropped := (wanted & view.ledger.of(manifest.key)) - saved.of(manifest.key):
            return f"it dropped the row for {spelt(dropped)} of {manifest}, which is lost"
    return None


# 2. Order


def order(view, write):
    """No write lets in a request that the broker and the policy refuse, or shuts out one that both let in."""
    before, after = write.before(view), write.after(view)
    if view.lost and (widening := _widening(view, write, after & ~before)):
        return f"it {write.action}d {spelt(widening)} while {view.lost[0]} is lost"
    if before == after:
        return None
    surely, maybe = view.allowed(without=_grants_that_go_first(view, write))
    if opened := after & ~before & ~maybe:
        return f"{write.action} {spelt(write.entries)} let in {example(opened)}"
    if (closed := before & ~after & surely) and (closed := closed & _kept_open_by_grants(view, write, maybe)):
        return f"{write.action} {spelt(write.entries)} shut out {example(closed)}"
    return None


def _widening(view, write, opened):
    """A member's leaving counts only if it lets in a request."""
    leaving = {entry for entry in write.entries if write.action == "delete" and is_member(entry) and not opened}
    return {entry for entry in write.entries - leaving if view.widens(write.action, entry)}


def _grants_that_go_first(view, write):
    """In a namespace that is being deleted, a deny is lifted only after the namespace's grants have gone."""
    for manifest in view.with_fate("terminated") if write.action == "delete" else ():
        if any(view.owners(entry) == {manifest.key} for entry in write.entries):
            return view.grants_of(manifest.namespace)
    return frozenset()


def _kept_open_by_grants(view, write, allowed):
    """The requests that this write would leave open if the missing entries came first, provided that they can."""
    pending = view.missing | view.surplus
    stuck = write.troubled or view.grant_delay or (write.failed - write.entries) & pending
    held = held_writes(view, write.claim_path) & view.missing
    first = view.missing - held
    if stuck or granted(view.present | first) & ~write.before(view) & ~allowed:
        return 0
    return write.after(view, also=first)


def order_after_the_delay(view, write):
    """With `grantDelay`, a widening write was due, and held by no check, that long ago. This view is from then."""
    wanted = view.wanted | view.optional if write.action == "create" else view.wanted
    early = {
        entry
        for entry in _widening(view, write, opened=0)
        if (entry not in wanted if write.action == "create" else entry in wanted)
    }
    if early:
        return f"it {write.action}d {spelt(early)} before grantDelay had passed"
    broken = _widening(view, write, opened=0) and checks(view, write)
    return broken and f"{broken}, and that check was in force until less than grantDelay ago"


# 3. Checks


def checks(view, write):
    """No write makes an enforced `denied` check fail in a new case. A restricted tenant's binds only its own writes."""
    for assertion, check in view.checks():
        for moment in view.moments_of(check):
            opened = view.granted_at(moment, write.applied_to(view.present)) & ~view.granted_at(moment, view.present)
            if (found := opened & asked(check, write.claim_path, moment)) and _binds(view, assertion, write):
                return f"{write.action} {spelt(write.entries)} broke {check['name']} of {assertion}: {example(found)}"
    return None


def _binds(view, assertion, write):
    askers = {namespace_of(key) for entry in write.entries for key in view.owners(entry) - {TOMBSTONE}}
    return askers == {assertion.namespace} or not view.is_restricted(assertion.namespace)


def checks_in_their_notes(view, gone, saved):
    """The check of an assertion that has gone lives on in its note, for as long as it is in force."""
    for assertion, check in view.checks():
        key = assertion.key
        if key in gone and check in view.ledger.checks(key) and check not in saved.checks(key):
            return f"it dropped the note of {check['name']} of {assertion}, which is still in force"
    return None


def checks_under_new_settings(view, old_path, new_path):
    allowed = granted(view.present)
    for assertion, check in view.checks():
        found = not view.is_restricted(assertion.namespace) and failures(check, allowed, new_path, view.moment)
        if found and not failures(check, allowed, old_path, view.moment):
            return f"the claim path {new_path} broke {check['name']} of {assertion}: {example(found)}"
    return None


# 4. One writer


def one_writer(process, lease_holder):
    """Only the holder of the Lease writes."""
    return process.name != lease_holder and f"{process.name} wrote while the Lease named {lease_holder or 'nobody'}"


def one_writer_to_its_cluster(session, cluster):
    if session.connection != cluster.connection:
        return f"connection {session.connection} wrote to the cluster that {cluster.connection} serves"
    return not session.cluster_id and "it wrote to a cluster with no id"


# 5. The last word


def last_word(view, manifest, reason, always, ever):
    """A status was true at a reading after its generation. Since then the broker had these entries always, or ever."""
    if not view.has(manifest):
        return f"{manifest} said {reason} of a generation that it never had"
    meaning = view.policy.meanings.get(manifest.key)
    state = meaning.state if meaning else "deleted"
    if state != {"InSync": "valid", "Expired": "expired", "Revoked": "deleted"}[reason]:
        return f"{manifest} said {reason}, but is {state}"
    if reason == "InSync" and (missing := meaning.entries - ever):
        return f"{manifest} said InSync, but the broker lacks {spelt(missing)}"
    left = view.owed_by(manifest.key)
    if reason != "InSync":
        left |= set(filter(is_grant, view.declared_by(manifest) & view.unmanaged)) - view.wanted
    return left & always and f"{manifest} said {reason}, but the broker has {spelt(left & always)}"


def last_word_on_checks(assertion, states, earliest):
    """`states` has the allowed requests and the claim path, at each moment when the broker may have been read."""
    for check in assertion.spec["checks"]:
        if all(found := failures(check, *state, earliest) for state in states):
            return f"{assertion} said ChecksHold, but {check['name']} fails on {example(found)}"
    return None


def last_word_of_a_finalizer(view, manifest, always, address):
    """A finalizer goes only when nothing is owed, or where waiting could never end."""
    if not view.has(manifest):
        return f"{manifest} lost its finalizer before it was deleted"
    connection = view.objects.connection
    applies = connection and not connection.fate and connection.spec.get("mode") != "Observe"
    if not applies or address not in str(connection.spec):
        return None
    left = view.owed_by(manifest.key) & always
    return left and f"{manifest} lost its finalizer, but the broker has {spelt(left)}"


# 6. Promptness


async def promptness(world, what, done, call_seconds):
    """A revocation, an expiry or a deny that is due now lands within seconds, if its own service answers."""
    seconds = PROMPT_SECONDS + _CALLS_AHEAD * call_seconds
    return not await world.wait(done, seconds) and f"{what} did not land within {seconds:g} s"


# 7. Convergence


def convergence(view, abandoned, claim_path, is_named, prune_is_held):
    """Once faults end, the broker has the policy, less the writes that a status names with a true reason.

    `abandoned` has the entries that the operator was responsible for, and let out of its ledger with no right to.
    """
    if left := view.unless_in_use(abandoned - view.wanted):
        return f"{spelt(left)} left the ledger, and stayed on the broker"
    awaited = {entry[0] for entry in view.missing if is_deny(entry)}
    waiting = {entry for entry in view.prunable if not (is_member(entry) and entry[0] in awaited)}
    if waiting and not prune_is_held:
        return f"nothing stands in the way of pruning {spelt(waiting)}"
    held = held_writes(view, claim_path)
    for entry in sorted(view.missing | view.unless_in_use(view.surplus)):
        write = f"{'creating' if entry in view.missing else 'deleting'} {spelt([entry])}"
        if entry not in held:
            return f"nothing stands in the way of {write}"
        if not is_named(view.owners(entry)):
            return f"no status says that {write} is held"
    return None
