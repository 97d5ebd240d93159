"""The validating webhook's answer to one request."""

import asyncio
import logging
import time
from collections.abc import Iterator, Mapping
from typing import Any

from gbac.controller import metrics
from gbac.controller.reconcile.goals import GoalBuilder
from gbac.controller.webhook.prune import would_prune
from gbac.resources.blanks import newly_applied_blanks
from gbac.resources.connection import ClusterConnection
from gbac.resources.deletion import deletion_fault
from gbac.resources.objects import Key, Resource
from gbac.resources.review import Review, Verdict, review_orphaning

log = logging.getLogger(__name__)
Body = Mapping[str, Any]

_NAMESPACE_CONTROLLERS = ("system:serviceaccount:kube-system:namespace-controller", "system:kube-controller-manager")
# Past 4,096 characters in all, the API server cuts each warning to 256 and drops the rest without a word.
_WARNING_BUDGET = 3900
_MOST_REFUSALS = 20
_MOST_BROKEN_CHECKS = 10  # each costs an analysis, and four lines of the refusal


async def admit(
    by_connection: Mapping[str, GoalBuilder], old: Body | None, new: Body | None, user: str, dry_run: bool
) -> Verdict:
    body = new or old
    assert body
    with metrics.ADMISSION_SECONDS.time():
        resource = Resource.parse(body)
        goals = by_connection.get(resource.connection) or GoalBuilder(resource.connection, {}, time.time())
        connections = [other.key for other in by_connection.values() if other.key in other.declarations.resources]
        verdict = await _judge(goals, resource, old, new, user, dry_run, connections)
        if new and (not old or old.get("spec") != new.get("spec")):
            verdict.warnings += _twins(resource, by_connection)
        if new and dry_run and isinstance(resource.spec, ClusterConnection) and not verdict.refusals:
            verdict.warnings[:0] = would_prune(goals, resource.spec)
        if new:
            verdict.warnings[:0] = newly_applied_blanks(old, new)
    result = _result(verdict)
    metrics.ADMISSIONS.labels(result).inc()
    record = {"resource": str(resource.key), "operation": _operation(old, new), "user": user, "dryRun": dry_run}
    log.info("admission", extra=record | {"result": result, "reasons": verdict.refusals[:_MOST_REFUSALS]})
    if (extra := len(verdict.refusals) - _MOST_REFUSALS) > 0:
        verdict.refusals[_MOST_REFUSALS:] = [f"and {extra} more"]
    return Verdict(verdict.refusals, _within_budget(verdict.warnings))


def _result(verdict: Verdict) -> str:
    if verdict.refusals:
        return "refused"
    return "warned" if verdict.warnings else "admitted"


def _operation(old: Body | None, new: Body | None) -> str:
    if not new:
        return "delete"
    return "update" if old else "create"


async def _judge(
    goals: GoalBuilder,
    resource: Resource,
    old: Body | None,
    new: Body | None,
    user: str,
    dry_run: bool,
    connections: list[Key],
) -> Verdict:
    if old and new and old.get("spec") == new.get("spec"):
        return Verdict()
    if old and not new and (user in _NAMESPACE_CONTROLLERS or "deletionTimestamp" in old["metadata"]):
        return Verdict()
    declared, key = goals.declarations, resource.key
    if fault := deletion_fault(resource.deletion_policy, restricted=bool(declared.limits(key))):
        return Verdict(refusals=[fault])
    if new is None and resource.deletion_policy == "Orphan":
        return review_orphaning(declared, resource)

    def fails(assertion: Key) -> bool:
        return bool((stored := goals.objects.get(assertion)) and stored.reason == "CheckFailed")

    remarks = [
        f"{owner} already fails on the broker; see its status"
        for owner in sorted(filter(fails, declared.assertions))
        if owner != key and declared.may_see(key, str(owner))
    ]
    if declared.assertions and not goals.knows_the_broker:
        remarks.append("The operator has not read the broker yet, so it tried the checks against the manifests alone")
    review = Review(declared, key, resource if new else None, connections)
    verdict = await asyncio.to_thread(review.judge, user=user, dry_run=dry_run, enough=_MOST_BROKEN_CHECKS)
    return Verdict(verdict.refusals, verdict.warnings + remarks)


def _twins(resource: Resource, by_connection: Mapping[str, GoalBuilder]) -> Iterator[str]:
    """Warn of other connections with the same address. Nothing else can be compared without calling a broker."""
    if isinstance(resource.spec, ClusterConnection):
        for goals in by_connection.values():
            other = goals.declarations.connection
            if other and goals.key != resource.key and _addresses(other) & _addresses(resource.spec):
                effect = "Only one connection can serve a cluster, so the one that comes later will be Stalled"
                yield f"{goals.key} has the same address. {effect}"


def _addresses(spec: ClusterConnection) -> set[str]:
    if target := spec.redpanda or spec.kafka:
        return set(target.brokers)
    return {spec.cloud.cluster_id} if spec.cloud else set()


def _within_budget(warnings: list[str]) -> list[str]:
    shown: list[str] = []
    room = _WARNING_BUDGET
    for warning in (warning[:1000] for warning in warnings):
        room -= len(warning)
        if room < 0:
            return [*shown, f"and {len(warnings) - len(shown)} more, left out for lack of room; see gbac diff"]
        shown.append(warning)
    return shown
