"""Whether the operator's own parts work: its CRDs, a leader and the webhook."""

from collections.abc import Iterator

from gbac.cli.sources.unconfirmed import why_nobody_leads
from gbac.cli.status.health import Health
from gbac.controller.kube.client import Json, Kube, KubeError, crd_path, object_path
from gbac.controller.webhook.trust import CONFIGURATION
from gbac.resources.crds import definitions
from gbac.resources.objects import API_VERSION, KINDS, Key

_INSTALL_CRDS = "upgrade the chart, or run `gbac crds | kubectl apply -f -`"
_PROBE = "gbac-status-probe"


async def check_crds(kube: Kube, health: Health) -> list[str]:
    """Returns the kinds that the API server serves. Every account may ask that."""
    group = await kube.find(f"/apis/{API_VERSION}") or {"resources": []}
    plurals = {resource["name"] for resource in group["resources"]}
    served = [name for name, kind in KINDS.items() if kind.plural in plurals]
    for name, kind in KINDS.items():
        if name not in served:
            health.problem("CrdMissing", f"CRD {kind.crd_name}", f"it is not installed; {_INSTALL_CRDS}")
    if len(served) == len(KINDS):
        health.ok(f"all {len(KINDS)} CRDs are installed")
    try:
        await _check_fields(kube, health, served)
    except KubeError as error:
        health.not_checked("whether the CRDs are up to date", why_unread(error, "get customresourcedefinitions"))
    return served


async def _check_fields(kube: Kube, health: Health, served: list[str]) -> None:
    for ours in definitions():
        kind = ours["spec"]["names"]["kind"]
        if kind not in served:
            continue
        installed = await kube.call("GET", crd_path(kind))
        if lacking := sorted(_fields_of(ours) - _fields_of(installed)):
            effect = f"it is older than this gbac, and the API server drops or refuses fields such as {lacking[0]}"
            health.warning("CrdOutdated", f"CRD {KINDS[kind].crd_name}", f"{effect}; {_INSTALL_CRDS}")


def _fields_of(crd: Json) -> set[str]:
    def within(schema: Json, path: str) -> Iterator[str]:
        for name, field in schema.get("items", schema).get("properties", {}).items():
            yield path + name
            yield from within(field, f"{path}{name}.")

    return {path for version in crd["spec"]["versions"] for path in within(version["schema"]["openAPIV3Schema"], "")}


async def check_leader(kube: Kube, health: Health) -> None:
    try:
        why = await why_nobody_leads(kube)
    except KubeError as error:
        health.not_checked("whether an operator leads", why_unread(error, f"get leases in {kube.namespace}"))
        return
    if not why:
        health.ok("an operator leads")
        return
    effect = "Nothing is granted, revoked or ended, and no status is kept up to date"
    remedy = f"See `kubectl -n {kube.namespace} get pods`, or install the chart"
    health.problem("NoLeader", "the operator", f"no operator leads: {why}. {effect}. {remedy}")


async def check_webhook(kube: Kube, health: Health, namespace: str) -> None:
    """Send a dry run of an object whose connection does not exist. A webhook that works warns of that."""
    rule = {"resource": {"type": "topic", "name": _PROBE}, "operations": ["Describe"]}
    spec = {"connection": _PROBE, "group": _PROBE, "acls": [rule]}
    probe = {"apiVersion": API_VERSION, "kind": "GroupACL", "metadata": {"name": _PROBE}, "spec": spec}
    try:
        reply = await kube.send("POST", object_path(Key("GroupACL", namespace, "")), probe, {"dryRun": "All"})
    except KubeError as error:
        if 'failed calling webhook "validate.gbac.dev"' in str(error):
            effect = f"it does not answer, so no object can be changed ({str(error).rpartition(': ')[2]})"
            remedy = f"see `kubectl -n {kube.namespace} get pods`, and any NetworkPolicy"
            health.problem("WebhookDown", "the webhook", f"{effect}; {remedy}")
        elif await _is_unregistered(kube):
            _report_missing_webhook(health)
        else:
            right = f"create groupacls in {namespace}, for a dry run"
            health.not_checked("whether the webhook answers", why_unread(error, right))
        return
    reply.release()
    if any(_PROBE in warning for warning in reply.headers.getall("Warning", [])):
        health.ok("the webhook answers")
    else:
        _report_missing_webhook(health)


async def _is_unregistered(kube: Kube) -> bool:
    """False if that cannot be told."""
    try:
        return not await kube.find(CONFIGURATION)
    except KubeError:
        return False


def _report_missing_webhook(health: Health) -> None:
    effect = "the API server admits changes without it, so a harmful one is not refused"
    remedy = "upgrade the chart to restore the ValidatingWebhookConfiguration gbac-operator"
    health.problem("WebhookMissing", "the webhook", f"{effect}; {remedy}")


def why_unread(error: KubeError, right: str) -> str:
    """Why a call failed, where `right` is what it needs."""
    if error.status == 403 and " cannot " in str(error):  # as RBAC words it
        return f"forbidden; ask for the right to {right}"
    return str(error)
