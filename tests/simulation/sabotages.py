"""The faults that `make sabotage` plants. Each replaces one piece of text in a file under operator/gbac/."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sabotage:
    name: str
    complaint: str  # a pattern for what the judge must say, so that no other fault is taken for this one
    file: str
    old: str
    new: str


SABOTAGES = [
    Sabotage(
        "A write goes out without the Lease",
        "One writer: cluster .* wrote while the Lease",
        "controller/kube/lease.py",
        "_WRITE_SECONDS = 10",
        "_WRITE_SECONDS = 30",
    ),
    Sabotage(
        "A stale reading is taken as proof",
        "Checks: .* broke fenced",
        "sync/proofs.py",
        "if read_at(reading, need) < moment or _has_unsure(reading, need)",
        "if False",
    ),
    Sabotage(
        "A deny is lifted before its allow goes",
        "(Order|Checks): .*: delete deny .* (let in|broke)",
        "sync/order.py",
        "(_DENY_OUT, _ALLOW_OUT)",
        "(_ALLOW_OUT, _DENY_OUT)",
    ),
    Sabotage(
        "An allow is removed before its replacement",
        "Order: .*: delete .* shut out",
        "sync/order.py",
        "in self._overlapping(write, _ALLOW_OUT, _ALLOW_IN):",
        "in ():",
    ),
    Sabotage(
        "A new leader forgets an expiry",
        "Ownership: .* (recorded|created) .* which no object wants",
        "resources/declarations.py",
        "(end <= self.now or self.expired.get(resource.key) == end)",
        "end <= self.now",
    ),
    Sabotage(
        "An allow is written before its deny",
        "(Order|Checks): .*: create .* (let in|broke)",
        "sync/order.py",
        "_NEEDS = (_ALLOW_IN, _DENY_IN), ",
        "_NEEDS = ",
    ),
    Sabotage(
        "A deny is lifted while its allow is stuck",
        "Order: .*: delete .* let in",
        "sync/guard.py",
        "if not (lifted and left_out):",
        "if True:",
    ),
    Sabotage(
        "A tenant's check holds back everyone's writes",
        "Convergence: .* nothing stands in the way",
        "sync/guard.py",
        "if claim.namespace in (None, tenant) and self._may_reach",
        "if self._may_reach",
    ),
    Sabotage(
        "No check is tried on a role's members",
        r"Checks: .*: \w+ RedpandaRole:\S+ has",
        "sync/guard.py",
        "if claim.allowed and who.user in self._before.superusers:",
        "if isinstance(entry, Member) or (claim.allowed and who.user in self._before.superusers):",
    ),
    Sabotage(
        "A stalled object loses its denies",
        "Ownership: .* deleted .* which an object wants",
        "resources/compiling.py",
        "self._denies_kept(resource, self._kept(resource)), fault)",
        "frozenset(), fault)",
    ),
    Sabotage(
        "A tenant adopts someone else's ACL",
        "Ownership: .* adopted .* for team-",
        "sync/goal.py",
        "return not (self.restricted or self.problem)",
        "return not self.problem",
    ),
    Sabotage(
        "A tenant orphans its grants",
        "Convergence: .* left the ledger|The last word: .* team-.* lost its finalizer",
        "resources/declarations.py",
        "return self._last_tenancy is None or self._last_tenancy.limits(key.namespace) is None",
        "return True",
    ),
    Sabotage(
        "An entry is written before its row is saved",
        "Ownership: .* created .* which its ledger lacks",
        "controller/reconcile/ledger.py",
        "known.update(saving=ledger)",
        "known.update(saving=ledger, ledgers={**known.facts.ledgers, ledger.cluster_id: ledger})",
    ),
    Sabotage(
        "A create that lands late has no tombstone",
        "Convergence: .* left the ledger",
        "sync/reading.py",
        "LATE_WRITE_SECONDS = 300",
        "LATE_WRITE_SECONDS = 0",
    ),
    Sabotage(
        "Two connections write to one cluster",
        "One writer: .* wrote to the cluster that",
        "controller/reconcile/term.py",
        "rival=self._rival(broker.cluster_id) if broker else None",
        "rival=None",
    ),
    Sabotage(
        "A finalizer goes though the revocation failed",
        "The last word: .* lost its finalizer, but",
        "sync/status/deletions.py",
        "or objects.unfinished(case)",
        'or (_deferred("") if case.details.causes else objects.unfinished(case))',
    ),
    Sabotage(
        "A revocation waits for a slow service",
        "Promptness",
        "sync/next_jobs.py",
        "if service not in facts.running)",
        "if facts.running.keys().isdisjoint(SERVICES))",
    ),
    Sabotage(
        "A resync does not list the broker",
        "Convergence: .* nothing stands in the way",
        "sync/schedule.py",
        "_at_a_resync(facts, reading.listings.get(service, NEVER))",
        "reading.listings.get(service, NEVER).due_at(math.inf)",
    ),
    Sabotage(
        "Access widens while an object is lost",
        "Order: .* is lost",
        "sync/stuck.py",
        "if not (lost := lost_objects(facts, gaps)):",
        "if not (lost := ()):",
    ),
    Sabotage(
        "An object says that its access is gone while it stays",
        "The last word: .* said (Expired|Revoked), but the broker has",
        "sync/status/objects.py",
        "filter(is_grant, case.details.unmanaged)",
        "()",
    ),
]
