"""The kopf handlers. They are thin: each hands what it gets to the `Operator`, which kopf passes as `memo.operator`.

No handler reconciles one object by itself, since the order of writes spans them all. An event goes into the store, and
wakes the loop of the object's connection; see `reconcile/term.py`.
"""

from typing import Any

import kopf

from gbac.controller import kopf_internals
from gbac.controller.webhook.server import HANDLER_ID
from gbac.resources.objects import API_GROUP, VERSION
from gbac.text import InputError

registry = kopf.OperatorRegistry()


@kopf.on.login(registry=registry)
async def login(memo: kopf.Memo, **_: Any) -> kopf.AiohttpSession:
    """kopf shares the operator's own client, with its token, proxy and limits."""
    return kopf_internals.session(memo.kube)


@kopf.on.startup(registry=registry, errors=kopf.ErrorsMode.PERMANENT)
async def start(memo: kopf.Memo, **_: Any) -> None:
    """Nothing is watched or admitted until this has listed the objects."""
    try:
        await memo.webhook.load_certificate()
        await memo.operator.start()
    except InputError as error:
        raise kopf.PermanentError(str(error)) from None  # which kopf logs without a traceback


@kopf.on.event(API_GROUP, VERSION, "groupacls", registry=registry)
@kopf.on.event(API_GROUP, VERSION, "useracls", registry=registry)
@kopf.on.event(API_GROUP, VERSION, "gbacroles", registry=registry)
@kopf.on.event(API_GROUP, VERSION, "gbacrolebindings", registry=registry)
@kopf.on.event(API_GROUP, VERSION, "accessassertions", registry=registry)
async def object_changed(event: Any, memo: kopf.Memo, **_: Any) -> None:
    memo.operator.hear(event["type"], event["object"])


@kopf.on.event(API_GROUP, VERSION, "clusterconnections", registry=registry)
async def connection_changed(event: Any, memo: kopf.Memo, **_: Any) -> None:
    memo.operator.hear(event["type"], event["object"])
    memo.connection_changed.set()  # for the chart's default connection


@kopf.on.validate(API_GROUP, VERSION, kopf.EVERYTHING, id=HANDLER_ID, registry=registry)  # type: ignore[arg-type]
async def validate(
    old: Any, new: Any, userinfo: Any, dryrun: bool, warnings: list[str], memo: kopf.Memo, **_: Any
) -> None:
    verdict = await memo.operator.admit(old, new, userinfo.get("username", ""), dryrun)
    warnings += verdict.warnings
    if verdict.refusals:
        raise kopf.AdmissionError("\n".join(verdict.refusals), code=403)
