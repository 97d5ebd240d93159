"""What the statuses of the connections and the other objects say."""

from collections.abc import Sequence
from dataclasses import dataclass

from gbac.cli.sources.unconfirmed import ready_reason, unconfirmed_ends
from gbac.cli.status.health import Health
from gbac.controller.kube.client import Json
from gbac.controller.kube.store import FINALIZER
from gbac.resources.models import AccessAssertion
from gbac.resources.objects import Key, Resource
from gbac.text import counted, quoted

LATE_SECONDS = 10


@dataclass(frozen=True)
class Listed:
    """An object as the API server sent it, and parsed."""

    body: Json
    resource: Resource

    @property
    def key(self) -> Key:
        return self.resource.key

    @property
    def status(self) -> Json:
        status: Json = self.body.get("status", {})
        return status

    @property
    def deleting(self) -> bool:
        return "deletionTimestamp" in self.body["metadata"]

    @property
    def ready(self) -> bool:
        return bool(ready_reason(self.body))

    @property
    def condition(self) -> tuple[str, str]:
        """The reason and message of `Ready`, if the operator has judged this generation."""
        for condition in self.status.get("conditions", ()):
            if condition["type"] == "Ready" and condition["observedGeneration"] == self.body["metadata"]["generation"]:
                return condition["reason"], condition["message"]
        return "NotJudged", "the operator has not judged its latest change; if that lasts, see the operator's log"


def check_connection(connection: Listed, health: Health) -> None:
    key, status = connection.key, connection.status
    reason, message = connection.condition
    entries = status.get("entries", {})
    if not connection.ready:
        health.problem(reason, key, message)
    elif reason == "Observing":
        health.warning(reason, key, "its mode is Observe, so nothing is granted or revoked; set mode: Apply when ready")
    else:
        health.ok(f"{key} is Ready, and manages {entries.get('managed', 0):,} ACLs, roles and members")
    for notice in status.get("notices", ()):
        if notice["message"] != message:
            health.warning(notice["reason"], key, notice["message"])
    if count := entries.get("foreign"):
        found = f"no object declares {count:,} of the broker's ACLs, roles and members"
        health.warning("Unmanaged", key, f"{found}; `gbac plan` lists them, and `gbac import` makes objects of them")
    for left in status.get("leftBehind", ()):
        found = f"cluster {quoted(left['clusterId'])}, which it has left, still has {left['entries']:,} of its ACLs"
        health.warning("LeftBehind", key, f"{found}; remove them there, or take over the ledger if only the id changed")


def check_objects(objects: Sequence[Listed], health: Health, now: float) -> None:
    """Report each object once: as late, by its failing checks, or by the reason why it is not Ready."""
    ends = {end.key: end for end in unconfirmed_ends(((one.body, one.resource) for one in objects), now)}
    ready = 0
    for one in objects:
        reason, message = one.condition
        end = ends.get(one.key)
        if one.deleting and FINALIZER not in one.body["metadata"].get("finalizers", ()):
            continue  # the operator is done with it
        if end and now - end.since > LATE_SECONDS:
            cause = "check that an operator leads" if one.ready or reason == "NotJudged" else f"{reason}: {message}"
            code = "ExpiryLate" if end.cause == "expiry" else "RevocationLate"
            late = f"{now - end.since:,.0f} seconds after its {end.cause}, its access may still be on the broker"
            health.problem(code, one.key, f"{late}; {cause}")
        elif one.deleting:
            continue
        elif one.ready:
            ready += 1
        elif reason == "CheckFailed":
            _report_failing_checks(one, health)
        elif reason == "Observing":
            health.warning(reason, one.key, message)
        else:
            health.problem(reason, one.key, message)
    if ready == len(objects):
        health.ok(f"{counted(ready, 'object')}, all Ready" if ready else "there are no objects yet")
    elif ready:
        health.ok(f"{ready} of {len(objects)} objects Ready")


def _report_failing_checks(assertion: Listed, health: Health) -> None:
    spec = assertion.resource.spec
    report = health.warning if isinstance(spec, AccessAssertion) and spec.enforcement == "Warn" else health.problem
    failing = [check for check in assertion.status.get("checks", ()) if not check["holds"]]
    causes = [f"the check {quoted(check['name'])} fails: {check.get('message')}" for check in failing]
    for cause in causes or [assertion.condition[1]]:
        report("CheckFailed", assertion.key, f"{cause}. Correct the rules, or the check")
