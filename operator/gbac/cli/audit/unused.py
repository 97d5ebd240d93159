"""`gbac audit unused`: which allows, and which members of roles, the log shows to be needed."""

from collections import Counter
from collections.abc import Sequence

from gbac.audit.log import Log
from gbac.audit.usage import VERDICTS, Finding, Usage, memberships, usage
from gbac.cli import options
from gbac.cli.audit.rows import answer, span_json
from gbac.cli.audit.source import LogOptions
from gbac.cli.output import table
from gbac.cli.progress import progress
from gbac.cli.shapes import Json, acl_json
from gbac.cli.sources.flags import Sources
from gbac.policy.entries import ROLE, Acl, Entry, Member
from gbac.policy.evaluator import Policy

# Each has the entry, where it is declared, and the verdict.
_Allows = list[tuple[Acl, str, Usage]]
_Members = list[tuple[Member, str, Finding]]


def unused(events: LogOptions, sources: Sources, output: options.Output = "text") -> None:
    """Say of each allow whether any logged request needs it.

    The verdict is used, unused, or unknown if the log could not show its use. Denies get none. It also lists the used
    allows that give more than was used, and the members of roles that were not seen to use them.

    Example: gbac audit unused --log examples/audit-log.jsonl -f examples/policy
    """
    log, loaded = events.with_policy(sources)
    policy = loaded.declared.policy
    with progress("Looking for the use of each allow"):
        verdicts = usage(policy, log)
    allows = [(acl, source, verdicts[acl]) for acl, source in sorted(policy.acls()) if acl in verdicts]
    allows.sort(key=lambda row: VERDICTS.index(row[2].verdict))
    members = _members(policy, verdicts)

    def as_json() -> Json:
        rules = [acl_json(acl) | {"source": source} | _use_json(use) for acl, source, use in allows]
        return {"rules": rules} | stale_json(policy, verdicts)

    answer(output, log, loaded, as_json, lambda: _text(log, allows, members))


def stale_json(policy: Policy, verdicts: dict[Acl, Usage]) -> Json:
    """The two findings that a verdict on a whole allow hides. The report has them too."""
    wider = {acl: use.excess for acl, use in verdicts.items() if use.excess}
    return {
        "widerThanUsed": [
            acl_json(acl) | {"source": source, "usedFor": verdicts[acl].used_for} | _finding_json(wider[acl])
            for acl, source in sorted(held for held in policy.acls() if held[0] in wider)
        ],
        "members": [
            {"role": member.role.removeprefix(ROLE), "principal": member.principal, "source": source}
            | _finding_json(finding)
            for member, source, finding in _members(policy, verdicts)
        ],
    }


def _members(policy: Policy, verdicts: dict[Acl, Usage]) -> _Members:
    findings = memberships(policy, verdicts)
    members = [
        (member, source, findings[member])
        for role, bound in policy.members_by_role().items()
        for principal, source in bound
        if (member := Member(role, principal)) in findings
    ]
    return sorted(members, key=lambda row: VERDICTS.index(row[2].verdict))


def _finding_json(finding: Finding | Usage) -> Json:
    return {"verdict": finding.verdict, "reason": finding.reason}


def _use_json(use: Usage) -> Json:
    return _finding_json(use) | {"usedFor": use.used_for} | span_json(use.span)


def _text(log: Log, allows: _Allows, members: _Members) -> str:
    if not allows:
        return "The policy has no allow."
    parts = [_table("ACL", allows)]
    wider = [(acl, source, use.excess) for acl, source, use in allows if use.excess]
    if wider:
        parts.append(f"These allows are used, but give more than they were seen to serve:\n{_table('ACL', wider)}")
    idle = [(member, source, finding) for member, source, finding in members if finding.verdict != "used"]
    if idle:
        parts.append(f"These members were not seen to use their role:\n{_table('MEMBER', idle)}")

    counts = Counter(use.verdict for _, _, use in allows)
    summary = ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS) + "."
    if counts["unused"] or any(finding.verdict == "unused" for _, _, finding in [*wider, *idle]):
        summary += " Before you remove an allow, think of jobs that run less often than the log is long."
        if "describe" not in log.events:
            summary += " The log has no describe event, so an allow that only serves Describe may look unused."
    return "\n\n".join([*parts, summary])


def _table(title: str, rows: Sequence[tuple[Entry, str, Finding | Usage]]) -> str:
    cells = [(finding.verdict, str(entry), source, finding.reason) for entry, source, finding in rows]
    return table([("VERDICT", title, "FROM", "REASON"), *cells])
