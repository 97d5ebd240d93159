"""What a report says in every format."""

import time
from typing import NamedTuple

from gbac.audit.usage import Usage
from gbac.cli.ask.wording import names_of
from gbac.cli.audit.unused import stale_json
from gbac.cli.shapes import Json, finding_json
from gbac.cli.sources.loaded import Loaded, declared_entries
from gbac.policy.entries import WILDCARD, Acl, BrokerRole, Entry
from gbac.resources import findings, waivers
from gbac.resources.checks import Claim, can_i_command
from gbac.resources.models import Check
from gbac.resources.objects import Key
from gbac.text import listed, quoted, timestamp


class Contents(NamedTuple):
    loaded: Loaded
    use: dict[Acl, Usage]  # of each allow, if an audit log was read
    coverage: str | None  # what that log covers
    source_flags: list[str]  # that give another command the same policy

    def facts(self) -> Json:
        declared = self.loaded.declared
        outlook = waivers.Outlook.of(declared)
        checks = [
            self._check(key, check, claim, outlook)
            for key, assertion in sorted(declared.assertions.items())
            for check, claim in zip(assertion.checks, declared.claims[key], strict=True)
        ]
        return {
            "connection": declared.connection_key.name,
            "created": timestamp(time.time()),
            "at": timestamp(declared.now),
            "superusers": sorted(declared.policy.superusers),
            "checks": sorted(checks, key=lambda check: bool(check["holds"])),
            "waivers": sorted(self._waivers(), key=lambda waiver: waiver["until"]),
            "lints": list(map(finding_json, sorted(findings.in_objects(declared), key=lambda one: one.key))),
            "log": self.coverage,
            **stale_json(declared.policy, self.use),
            **self.loaded.as_json(),
        }

    def _check(self, key: Key, check: Check, claim: Claim, outlook: waivers.Outlook) -> Json:
        declared = self.loaded.declared
        failure = findings.failure_with_waivers(claim, outlook, declared.now)
        request = failure.counterexample if failure else None
        return {
            "object": str(key),
            "name": check.name,
            "enforcement": declared.assertions[key].enforcement,
            "requires": _requirement(check, claim),
            "source": declared.resources[key].source,
            "holds": not failure,
            "message": failure and failure.message,
            "command": request and can_i_command(request, self.source_flags),
        }

    def _waivers(self) -> list[Json]:
        """Those in force."""
        declared = self.loaded.declared
        return [
            {
                "object": str(key),
                "check": check.name,
                "principal": waiver.principal,
                "until": timestamp(waiver.end),
                "reason": waiver.reason,
            }
            for key, assertion in sorted(declared.assertions.items())
            for check in assertion.checks
            for waiver in check.waivers or ()
            if waiver.end > declared.now
        ]

    def unmanaged(self) -> list[Entry] | None:
        """None if the broker was not read."""
        if self.loaded.present is None:
            return None
        undeclared = self.loaded.present - declared_entries(self.loaded.declared)
        return [entry for entry in sorted(undeclared) if not isinstance(entry, BrokerRole)]


def _requirement(check: Check, claim: Claim) -> str:
    """What a check requires, as a sentence."""
    who = check.who
    if who.any_member_of is not None:
        whom = f"every member of {quoted(who.any_member_of)}"
    elif who.anyone_except is not None:
        whom = f"everyone except {listed(who.anyone_except)}" if who.anyone_except else "everyone"
    elif claim.crowd and claim.crowd.exactly:
        whom = str(claim.crowd.exactly)
    else:
        whom = "whoever logs in with its claims"
    operations = "Every operation" if "All" in check.operations else " and ".join(check.operations)
    names = names_of(claim.scope) + (" of the default context" if claim.default_context else "")
    host = "every host" if check.host == WILDCARD else check.host
    return f"{operations} on {names} must be {check.expect} to {whom}, from {host}."
