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
        "return need in read or whole_type in read or service_for(need) in read",
        "return True",
    ),
    Sabotage(
        "A deny is lifted before its allow goes",
        "(Order|Checks): .*: delete deny .* (let in|broke)",
        "sync/order.py",
        "_DENY_OUT: (_DENY_IN, _ALLOW_OUT)}",
        "_DENY_OUT: (_DENY_IN,), _ALLOW_OUT: (_DENY_OUT,)}",
    ),
    Sabotage(
        "An allow is removed before its replacement",
        "Order: .*: delete .* shut out",
        "sync/order.py",
        "and all(other in self._stuck for other in replacing)",
        "",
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
        "{_ALLOW_IN: (_DENY_IN,), ",
        "{_DENY_IN: (_ALLOW_IN,), ",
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
        "return reaches and not (claim.allowed",
        "return reaches and not isinstance(entry, Member) and not (claim.allowed",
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
        "resources/declarations.py",
        "return not (self.limits(key) or self.compiled",
        "return not (self.compiled",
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
        "state.ledger_saved(self.problem)",
        "state.ledger_saved(None)",
    ),
    Sabotage(
        "A create that lands late has no tombstone",
        "Convergence: .* left the ledger",
        "sync/ownership.py",
        "LATE_WRITE_SECONDS = 300",
        "LATE_WRITE_SECONDS = 0",
    ),
    Sabotage(
        "Two connections write to one cluster",
        "One writer: .* wrote to the cluster that",
        "controller/reconcile/reconciler.py",
        "self._rival(cluster_id), state",
        "None, state",
    ),
    Sabotage(
        "A finalizer goes though the revocation failed",
        "The last word: .* lost its finalizer, but",
        "controller/status/outcomes.py",
        "Outcome.of(cause) if cause else _unfinished(key, state, result):",
        "Outcome.of(cause) if cause else None:",
    ),
    Sabotage(
        "A revocation waits for a slow service",
        "Promptness",
        "controller/reconcile/waiting.py",
        "PATIENCE_SECONDS = 1.5",
        "PATIENCE_SECONDS = 30",
    ),
    Sabotage(
        "A resync does not list the broker",
        "Convergence: .* nothing stands in the way",
        "controller/reconcile/session.py",
        "everything if resync else troubled if retry",
        "troubled if retry",
    ),
]
