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
]
