"""The faults that `make sabotage` plants. Each replaces one piece of text in a file under operator/gbac/."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sabotage:
    name: str
    breaks: str  # the promises that it may be found by, so that no other fault is taken for it
    file: str
    old: str
    new: str


SABOTAGES = [
    Sabotage(
        "A write goes out without the Lease",
        "One writer",
        "controller/kube/lease.py",
        "_WRITE_SECONDS = 10",
        "_WRITE_SECONDS = 30",
    ),
    Sabotage(
        "A stale reading is taken as proof",
        "Checks",
        "sync/proofs.py",
        "return need in read or whole_type in read or service_for(need) in read",
        "return True",
    ),
    Sabotage(
        "A deny is lifted before its allow goes",
        "Order, Checks",
        "sync/order.py",
        "_DENY_OUT: (_DENY_IN, _ALLOW_OUT)}",
        "_DENY_OUT: (_DENY_IN,)}",
    ),
    Sabotage(
        "An allow is removed before its replacement",
        "Order",
        "sync/order.py",
        "and all(other in self._stuck for other in replacing)",
        "",
    ),
    Sabotage(
        "A new leader forgets an expiry",
        "Ownership",
        "resources/declarations.py",
        "(end <= self.now or self.expired.get(resource.key) == end)",
        "end <= self.now",
    ),
    Sabotage(
        "An allow is written while its deny has failed",
        "Order, Checks",
        "sync/order.py",
        "_NEEDS = {_ALLOW_IN: (_DENY_IN,), ",
        "_NEEDS = {",
    ),
    Sabotage(
        "A deny is lifted while its allow is stuck",
        "Order",
        "sync/guard.py",
        "if not (lifted and left_out):",
        "if True:",
    ),
    Sabotage(
        "A tenant's check holds back everyone's writes",
        "Convergence",
        "sync/guard.py",
        "if claim.namespace in (None, tenant) and self._may_reach",
        "if self._may_reach",
    ),
    Sabotage(
        "No check is tried on a role's members",
        "Checks",
        "sync/guard.py",
        "return reaches and not (claim.allowed",
        "return reaches and not isinstance(entry, Member) and not (claim.allowed",
    ),
    Sabotage(
        "A stalled object loses its denies",
        "Ownership",
        "resources/compiling.py",
        "self._denies_kept(resource, self._kept(resource)), fault)",
        "frozenset(), fault)",
    ),
    Sabotage(
        "A tenant adopts someone else's ACL",
        "Ownership",
        "resources/declarations.py",
        "return not (self.limits(key) or self.compiled",
        "return not (self.compiled",
    ),
    Sabotage(
        "A tenant orphans its grants",
        "Convergence, The last word",
        "resources/declarations.py",
        "return self._last_tenancy is None or self._last_tenancy.limits(key.namespace) is None",
        "return True",
    ),
    Sabotage(
        "An entry is written before its row is saved",
        "Ownership",
        "controller/reconcile/ledger.py",
        "state.ledger_saved(self.problem)",
        "state.ledger_saved(None)",
    ),
    Sabotage(
        "A create that lands late has no tombstone",
        "Convergence",
        "sync/ownership.py",
        "LATE_WRITE_SECONDS = 300",
        "LATE_WRITE_SECONDS = 0",
    ),
    Sabotage(
        "Two connections write to one cluster",
        "One writer",
        "controller/reconcile/reconciler.py",
        "self._rival(cluster_id), state",
        "None, state",
    ),
    Sabotage(
        "A finalizer goes though the revocation failed",
        "The last word",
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
        "Convergence",
        "controller/reconcile/session.py",
        "everything if resync else troubled if retry",
        "troubled if retry",
    ),
]
