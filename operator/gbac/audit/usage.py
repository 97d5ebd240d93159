"""Which access a log shows to be needed. A wrong `unused` gets access removed, so any doubt makes it `unknown`.

One question is asked of the evidence at three widths: about a whole allow, about each operation of a used allow, and
about each member of the allow's role.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Literal

from gbac.audit import calls, events
from gbac.audit.evidence import SOME_GROUP, Evidence, Use, evidence_in
from gbac.audit.log import Log, Span
from gbac.policy.entries import GROUP, OPERATIONS, REGISTRY_TYPES, ROLE, Acl, Member, Operation, is_allow, is_deny
from gbac.policy.evaluator import Policy
from gbac.text import counted

Verdict = Literal["used", "unused", "unknown"]
VERDICTS: tuple[Verdict, ...] = "unused", "unknown", "used"  # the most pressing first


@dataclass(frozen=True)
class Finding:
    verdict: Verdict
    reason: str


@dataclass(frozen=True)
class Usage:
    """The verdict on one allow."""

    verdict: Verdict
    reason: str
    span: Span | None = None  # of the requests that it would let in
    used_for: list[Operation] = field(default_factory=list)
    excess: Finding | None = None  # on the operations that a used allow gives, and that it was not seen to serve
    by_member: dict[str, Finding] = field(default_factory=dict)  # of a role's allow, for each user and group


_USED = Finding("used", "it would let in a logged request")
_UNUSED = Finding("unused", "it would let in no logged request")
_UNKNOWN_CALL = "the broker names it for a call that gbac does not know"


def usage(policy: Policy, log: Log) -> dict[Acl, Usage]:
    """The verdict on each allow of the policy. Denies have none: one that never matches is doing its job."""
    judge = _Judge(policy, log)
    return {acl: judge.of_allow(acl) for acl, _ in policy.acls() if is_allow(acl)}


def memberships(policy: Policy, allows: dict[Acl, Usage]) -> dict[Member, Finding]:
    """The verdict on each member of a role that has allows. One used allow is enough."""
    findings: defaultdict[Member, list[Finding]] = defaultdict(list)
    for acl, use in allows.items():
        for principal, finding in use.by_member.items():
            findings[Member(acl.principal, principal)].append(finding)
    roles = {member.role for member in findings}
    with_denies = {role for role in roles if any(is_deny(acl) for acl in policy.acls_of_role(role))}

    verdicts = {}
    for member, found in findings.items():
        best = max(found, key=lambda finding: VERDICTS.index(finding.verdict))
        if best.verdict == "used":
            reason = "the role would let in a logged request of this member"
        elif best.verdict == "unknown":
            reason = f"no request is known to be this member's, but {best.reason}"
        else:
            reason = "the role would let in no logged request of this member"
        if best.verdict != "used" and member.role in with_denies:
            reason += "; removing the member also lifts the role's denies"
        verdicts[member] = Finding(best.verdict, reason)
    return verdicts


class _Judge:
    def __init__(self, policy: Policy, log: Log) -> None:
        self._policy, self._named = policy, log.named
        self._evidence = evidence_in(policy, log)
        # Only a request shows that a type is on. With its authorization off, Schema Registry logs events without one.
        self._shown = {
            calls.EVENT_TYPES.get(logged.outcome.call)
            for logged in log.requests
            if (logged.request.resource_type, logged.request.name) != ("topic", events.TOPIC)
        }
        # Schema Registry checks the cluster only when its own ACLs are managed. Without any, nobody does that.
        if not any(acl.resource_type in REGISTRY_TYPES for acl, _ in policy.acls()):
            self._shown.add("schema_registry")

    def of_allow(self, acl: Acl) -> Usage:
        evidence = self._evidence.get(acl) or Evidence()
        members = self._policy.reached_by(acl.principal) if acl.principal.startswith(ROLE) else []
        by_member = {member: self._of_member(acl, evidence, member) for member in members}
        if evidence.uses:
            used_for = sorted({operation for operation, _ in evidence.uses})
            reason = f"it would let in {counted(evidence.span.count, 'request')}"
            if acl.operation not in used_for:
                reason += f", only for {', '.join(used_for)}"
            return Usage("used", reason, evidence.span, used_for, self._excess(acl, evidence, used_for), by_member)
        if acl in self._named:
            return Usage("used", _UNKNOWN_CALL, by_member=by_member)
        finding = self._without_use(acl, _own_operations(acl), list(evidence.doubts.values()))
        return Usage(finding.verdict, finding.reason, by_member=by_member)

    def _excess(self, acl: Acl, evidence: Evidence, used_for: list[Operation]) -> Finding | None:
        """The verdict on what a used allow gives beyond its use, such as a Read that only served Describe."""
        findings = {}
        for operation in _own_operations(acl):
            if operation not in used_for:
                doubts = [reason for (other, _), reason in evidence.doubts.items() if other == operation]
                findings[operation] = self._without_use(acl, [operation], doubts)
        if not findings:
            return None
        unused = [operation for operation, finding in findings.items() if finding.verdict == "unused"]
        unknown = [operation for operation in findings if operation not in unused]
        parts = [f"it only served {', '.join(used_for)}"]
        if unused:
            parts.append(f"no logged request needed its {', '.join(unused)}")
        if unknown:
            parts.append(f"it may be needed for {', '.join(unknown)}: {findings[unknown[0]].reason}")
        return Finding("unused" if unused else "unknown", "; ".join(parts))

    def _of_member(self, acl: Acl, evidence: Evidence, member: str) -> Finding:
        operations = OPERATIONS[acl.resource_type]
        if any((operation, member) in evidence.uses for operation in operations):
            return _USED
        holders = [member, SOME_GROUP] if member.startswith(GROUP) else [member]
        possible: list[Use] = [(operation, holder) for operation in operations for holder in holders]
        doubts = [evidence.doubts[use] for use in possible if use in evidence.doubts]
        if evidence.uses.intersection(possible):
            doubts.append("the log does not show through which group a user had the role")
        return self._without_use(acl, _own_operations(acl), doubts)

    def _without_use(self, acl: Acl, operations: Collection[Operation], doubts: list[str]) -> Finding:
        """The verdict where no use is certain."""
        needed = {name for operation in operations for name in calls.types_that_show(acl.resource_type, operation)}
        if acl.resource_type in REGISTRY_TYPES:
            needed.add("schema_registry")  # even for an operation that no route is known to check
        if lacking := sorted(needed - self._shown):
            return Finding("unknown", _not_shown(lacking))
        if acl in self._named:
            return Finding("unknown", _UNKNOWN_CALL)
        return Finding("unknown", doubts[0]) if doubts else _UNUSED


def _own_operations(acl: Acl) -> Collection[Operation]:
    """The operations that an allow names, without those that it only implies."""
    return OPERATIONS[acl.resource_type] if acl.operation == "All" else [acl.operation]


def _not_shown(lacking: list[calls.EventType]) -> str:
    also = ", and turn on schema_registry_enable_authorization" if "schema_registry" in lacking else ""
    return (
        f"the log has no {' or '.join(lacking)} event that could show its use; "
        f"add {', '.join(lacking)} to the broker's audit_enabled_event_types{also}"
    )
