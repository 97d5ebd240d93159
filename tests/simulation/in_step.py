"""Whether a cluster and its objects' statuses have come to what the manifests ask, once nothing is wrong."""

import re
import time

from tests.simulation.access import asked, failures, granted, is_allow, is_deny, is_member, is_role, spelt
from tests.simulation.api_server import is_deleting
from tests.simulation.judge import ready_condition
from tests.simulation.versions import MOST_SKEW


def in_step(judge, bodies):
    """The policy that the broker meets and None, or else None and the promise that it does not keep, with a detail."""
    versions = judge.versions
    if versions.latest(-MOST_SKEW) is not versions.latest(MOST_SKEW):
        return None, ("an object is about to expire", "")
    complaint = None
    # A tenant may not use a role on which others have put rules outside its limits.
    for unmanaged in dict.fromkeys([judge.owners.unmanaged_on_roles() & judge.owners.theirs, frozenset()]):
        for carried in dict.fromkeys([unmanaged, judge.owners.unmanaged_on_roles()]):
            policy = versions.latest(0, carried)
            if not (found := next(_Comparison(judge, policy).complaints(bodies), None)):
                return policy, None
            complaint = complaint or found
    return None, complaint


class _Comparison:
    def __init__(self, judge, policy):
        self.judge, self.policy, self.present = judge, policy, judge.cluster.entries
        self.unmanaged = judge.owners.unmanaged()
        extra = self.present - policy.entries - self.unmanaged
        denying = {entry[0] for entry in self.present | policy.entries if is_deny(entry)}
        # What can be on the broker for the sake of a deny.
        self.denying = {one for one in extra if is_deny(one) or (is_member(one) and one[0] in denying)}
        # A stalled object may also keep the denies of an earlier one with its name.
        names = {str(one.manifest) for one in policy.meanings.values() if one.state == "stalled"}
        stalled = [record for record in judge.owners.records.values() if str(record.manifest) in names]
        self.kept = self.denying & set().union(*(record.declared for record in stalled))
        self.roles_kept = {entry for record in stalled for entry in record.declared if is_role(entry)}
        self.extra = extra - self.kept
        unreadable = any(record.manifest.kind == "AccessAssertion" and record.manifest.invalid for record in stalled)
        self.held_back = unreadable or self._would_break_a_check() or any(map(is_member, self.kept))
        self.held_back |= self._settings_would_break_a_check()

    def _would_break_a_check(self):
        cluster, wanted = self.judge.cluster, self.policy.entries | self.unmanaged
        # Members of a role that does not exist get nothing from it, and a deny of unclear owner may be on its way out.
        unclear = self.unmanaged - self.policy.entries - self.judge.owners.theirs
        leaving = {entry for entry in wanted if self._has_no_role(entry) or (entry in unclear and not is_allow(entry))}
        allowed = granted(wanted | set(filter(is_member, self.denying))) | granted(wanted) | granted(wanted - leaving)
        allowed |= granted(wanted - set(filter(is_deny, leaving)))
        paths = {cluster.claim_path, self._claim_path()}
        checks = [check for checks in self.judge.denied_checks.values() for check in checks]
        return any(allowed & asked(check, path) for check in checks for path in paths)

    def _settings_would_break_a_check(self):
        assertions = (one.manifest for one in self.policy.meanings.values() if one.manifest.kind == "AccessAssertion")
        checks = [check for one in assertions for check in one.spec["checks"] if "claims" in check["who"]]
        path, (_, allowed, present_path) = self._claim_path(), self.judge.states[-1]
        return path != present_path and any(failures(check, allowed, path) for check in checks)

    def _claim_path(self):
        oidc = self.policy.connection.get("oidc", {})
        return oidc["groupClaimPath"] if oidc.get("manage") else self.judge.cluster.claim_path

    def _has_no_role(self, entry):
        return is_member(entry) and entry[:1] not in self.present and entry[:1] not in self.policy.entries

    def complaints(self, bodies):
        missing = {entry for entry in self.policy.entries - self.present if not self._has_no_role(entry)}
        # A role that had members when its Role went may stay, empty.
        in_use = {entry[:1] for entry in self.present | self.policy.entries if not is_role(entry)}
        in_use |= {entry[:1] for entry in self.judge.owners.ever_declared if is_member(entry)}
        extra = self.extra - in_use - self.roles_kept
        if self.held_back:
            missing = {entry for entry in missing if not is_allow(entry) and not is_member(entry)}
            extra -= self.denying
        elif self._claim_path() != self.judge.cluster.claim_path:
            yield "the OIDC settings were not written", self._claim_path()
        if extra:
            yield "an entry was not revoked", spelt(extra)
        if missing:
            yield "an entry was not written", spelt(missing)
        for body in bodies:
            if why := self._status_fault(body, ready_condition(body)):
                name = f"{body['kind']} {body['metadata'].get('namespace', '')}/{body['metadata']['name']}"
                said = ready_condition(body)
                yield "a status stayed wrong", f"{name} {why}; it says {said.get('reason')}: {said.get('message')}"

    def _status_fault(self, body, ready):
        is_ready = ready.get("status") == "True"
        if not ready or ready["reason"] == "Progressing":
            return "has no verdict"
        if is_deleting(body):
            return None if self.held_back and not is_ready else "is still being deleted"
        if body["kind"] == "ClusterConnection":
            troubled = ready["reason"] in ("CrdsDeleted", "ObjectsLost", "BrokerUnreachable")
            return None if is_ready or (self.held_back and not troubled) else "should be Ready"
        manifest, state, entries = self.policy.meanings[body["metadata"]["uid"]]
        if state == "stalled":
            fault = "it grants nothing"
        elif manifest.kind == "AccessAssertion":
            fault = self.judge.failing_check(manifest, time.monotonic())
            # The judge asks about only one of a large object's topics.
            if ready["reason"] == "CheckFailed" and (topic := re.search(r'topic "(.-bulk\d+)"', ready["message"])):
                fault = fault or any(topic[1] in entry for entry in self.present)
        else:
            fault = self.judge.difference(self.judge.owners.records[manifest.uid], entries, time.monotonic())
        if is_ready and (state == "expired") != (ready["reason"] == "Expired"):
            return f"is {state}"
        if is_ready:
            return fault and f"should not be Ready, as {fault}"
        return None if fault or (self.held_back and manifest.kind != "AccessAssertion") else "should be Ready"
