"""What each object's status must say once the broker is in step."""

from tests.simulation.access import failures, granted, is_grant, with_known_name
from tests.simulation.api_server import is_deleting
from tests.simulation.meaning import key_of

_HOLDS = ("HeldByCheck", "WriteHeld", "RoleNotFound")
LOSSES = ("CrdsDeleted", "ObjectsLost")


def ready_condition(body):
    """The object's Ready condition, if it is about the present generation."""
    for condition in body["status"].get("conditions", ()):
        if condition["type"] == "Ready" and condition["observedGeneration"] == body["metadata"]["generation"]:
            return condition
    return {}


class Statuses:
    def __init__(self, view, bodies, claim_path):
        self._view, self._claim_path = view, claim_path
        self._bodies = {key_of(body): body for body in bodies}

    def name_a_hold(self, owners):
        """Whether one of a write's objects says that it is held. The connection speaks for those that are gone."""
        for key in owners:
            if key not in self._bodies:
                connection = self._bodies.get(self._view.objects.connection.key, {})
                return bool(connection.get("status", {}).get("plannedSample"))
            meaning = self._view.policy.meanings.get(key)
            stalled = meaning and meaning.state in ("stalled", "unbound")  # its status is about that
            if stalled or ready_condition(self._bodies[key]).get("reason") in _HOLDS:
                return True
        return False

    def name_a_held_prune(self):
        """Whether the connection says PruneHeld, with a true reason."""
        view = self._view
        notices = self._bodies.get(view.objects.connection.key, {}).get("status", {}).get("notices") or ()
        is_true = (
            any("lost" in one.fate for one in view.doubtful) or len(view.prunable) > view.connection["prune"]["limit"]
        )
        return is_true and any(notice["reason"] == "PruneHeld" for notice in notices)

    def fault(self):
        for key, body in self._bodies.items():
            ready = ready_condition(body)
            if ready.get("reason", "Progressing") == "Progressing":
                why = "has no verdict"
            elif body["kind"] == "ClusterConnection":
                why = self._of_connection(ready)
            else:
                why = self._of_object(key, body, ready)
            if why:
                return f"{key} {why}; it says {ready.get('reason')}: {ready.get('message')}"
        return None

    def _of_connection(self, ready):
        view = self._view
        oidc = view.connection.get("oidc", {})
        if oidc.get("manage") and oidc["groupClaimPath"] != self._claim_path:
            held = ready["reason"] in (*_HOLDS, *LOSSES) and self._settings_are_held(oidc["groupClaimPath"])
            return not held and "has not written its OIDC settings"
        if view.lost:
            return ready["reason"] not in LOSSES and f"does not report that {view.lost[0]} is lost"
        reasons = ["RevocationPending"] if view.surplus else []
        reasons += LOSSES if any("lost" in manifest.fate for manifest in view.doubtful) else ()
        return ready["status"] != "True" and ready["reason"] not in reasons and "should be Ready"

    def _settings_are_held(self, claim_path):
        view = self._view
        assertions = [one for one in view.with_fate(None, "lost") if one.kind == "AccessAssertion"]
        checks = [check for one in assertions for check in one.spec["checks"] if "claims" in check["who"]]
        unknown = any(one.invalid for one in assertions) or any("lost" in one.fate for one in view.doubtful)
        return unknown or any(failures(check, self._allowed(), claim_path) for check in checks)

    def _allowed(self):
        return granted(map(with_known_name, self._view.present))

    def _of_assertion(self, checks, is_ready):
        """One whose checks hold now, and will fail when a waiver ends, may say either."""
        view, claim_path = self._view, self._claim_path
        if any(failures(check, self._allowed(), claim_path, view.moment) for check in checks):
            return is_ready and "has checks that fail"
        present = set(map(with_known_name, view.present))
        later = [(check, moment) for check in checks for moment in view.moments_of(check)[1:]]
        will_fail = any(failures(check, view.granted_at(at, present), claim_path, at) for check, at in later)
        return not (is_ready or will_fail) and "has checks that hold"

    def _of_object(self, key, body, ready):
        view, is_ready = self._view, ready["status"] == "True"
        unfinished = (
            view.ledger.of(key) & (view.surplus | view.missing) or view.wanted_by.get(key, set()) & view.missing
        )
        if is_deleting(body):
            return not (unfinished or view.ledger.of(key) & view.optional) and "is still being deleted"
        manifest, state, _ = view.policy.meanings[key]
        if manifest.kind == "AccessAssertion" and state == "valid":
            return self._of_assertion(manifest.spec["checks"], is_ready)
        if state == "expired" and any(map(is_grant, (view.declared_by(manifest) & view.unmanaged) - view.wanted)):
            return ready["reason"] != "StillGranted" and "has expired, and its access stays"
        if state == "too large":
            return ready["reason"] != "TooLarge" and "should say TooLarge"
        if state in ("stalled", "unbound") or view.unless_in_use(unfinished):
            return is_ready and "should not be Ready"
        expected = "Expired" if state == "expired" else "InSync"
        may_wait = ready["reason"] in _HOLDS and (unfinished or view.ledger.of(key) & view.optional)
        return ready["reason"] != expected and not may_wait and f"should say {expected}"
