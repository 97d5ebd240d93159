"""The cluster properties of a self-managed Redpanda that decide whether, and for whom, its ACLs work."""

import asyncio
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from gbac.brokers.base import BrokerError, Settings
from gbac.brokers.http import Api
from gbac.identity.claims import ClaimPath, PrincipalMapping
from gbac.policy.entries import OPERATIONS, REGISTRY_TYPES
from gbac.resources.oidc import Oidc
from gbac.resources.problems import Problem
from gbac.text import InputError, quoted

_T = TypeVar("_T")
PROPERTIES = {
    "group_claim_path": "oidc_group_claim_path",
    "nested_group_behavior": "nested_group_behavior",
    "principal_mapping": "oidc_principal_mapping",
}
_SPREAD_SECONDS = 2
_NOTICES = {
    "BrokerTooOld": "the cluster cannot authorize groups; upgrade every broker to Redpanda 26.1 or later",
    "AuthorizationOff": "authorization is off, so every Kafka request is allowed; set kafka_enable_authorization",
    "OidcOff": "OIDC login is off, so no client has groups; add OAUTHBEARER to sasl_mechanisms",
    "LicenseLapsed": "the Enterprise license or trial has ended. Redpanda still enforces ACLs, but refuses new allows "
    "and new denies for groups and roles, and every change to Schema Registry's ACLs, even revocations. It still "
    "deletes Kafka ACLs and changes role memberships; add a valid license",
    "RegistryNotEnforcing": "Schema Registry does not enforce its ACLs; set schema_registry_enable_authorization",
}


async def inspect(admin: Api, enforce: Oidc | None, *, has_registry: bool) -> Settings:
    """Read the cluster's settings, and write the OIDC settings to `enforce` if they differ.

    It never raises: settings that cannot be read or written must not hold up a revocation.
    """
    read: tuple[Settings | Problem, bool | Problem, bool | Problem, str | Problem | None] = await asyncio.gather(
        _read(admin, "/v1/cluster_config", lambda config: _settings(config, has_registry)),
        _read(admin, "/v1/features", _has_groups),
        _read(admin, "/v1/features/enterprise", lambda body: body["license_status"] == "valid"),
        _read(admin, "/v1/security/report", _open_registry) if has_registry else asyncio.sleep(0),
    )
    settings, has_groups, licensed, open_registry = read
    answers = {"BrokerTooOld": has_groups, "LicenseLapsed": licensed}
    notices = [Problem(reason, _NOTICES[reason]) for reason, answer in answers.items() if answer is False]
    if isinstance(settings, Problem):
        return Settings(notices=notices, unread=settings)
    if not settings.oidc and has_groups is not False:
        message = "the cluster's settings cannot be read: they lack the OIDC properties; check adminUrls"
        return Settings(notices=notices, unread=Problem("BrokerFailed", message, waiting=True))
    if settings.unenforced.isdisjoint(REGISTRY_TYPES) and open_registry:
        if isinstance(open_registry, Problem):
            return Settings(notices=notices, unread=open_registry)
        settings.unenforced |= frozenset(REGISTRY_TYPES)
        settings.notices.append(Problem("RegistryNotEnforcing", open_registry))
    settings.notices = notices + settings.notices
    settings.notices += dict.fromkeys(answer for answer in answers.values() if isinstance(answer, Problem))
    if enforce and has_groups is True:
        try:
            await _enforce(admin, enforce, settings)
        except BrokerError as error:
            problem = error.problem._replace(message=f"the cluster's OIDC settings: {error}")
            settings.notices.append(problem)
            if not error.refused and settings.oidc is not enforce:  # the write may have landed
                return Settings(notices=settings.notices, unread=problem)
    _judge_oidc(settings)
    return settings


async def _read(admin: Api, path: str, parse: Callable[[Any], _T]) -> _T | Problem:
    try:
        with (await admin.read(path)).reading() as body:
            return parse(body)
    except BrokerError as error:
        reason = "BrokerFailed" if error.refused else error.reason
        return Problem(reason, f"the cluster's settings cannot be read: {error}", waiting=True)


def _has_groups(body: Any) -> bool:
    return any(one["name"] == "group_based_authorization" and one["state"] == "active" for one in body["features"])


def _open_registry(report: Any) -> str | None:
    """Why the registry's ACLs may not count although their property is on. The report is of one node."""
    if not (listeners := report["interfaces"].get("schema_registry")):
        return "this node reports no Schema Registry, so its ACLs may not be enforced; check adminUrls"
    for listener in listeners:
        if not listener["authorization_enabled"]:
            name = quoted(listener["name"] or str(listener["port"]))
            return (
                f"Schema Registry's listener {name} lets anyone in without a login, so it enforces no ACL; "
                "set its authentication_method to http_basic"
            )
    return None


def _settings(config: Mapping[str, Any], has_registry: bool) -> Settings:
    authorizing = config["kafka_enable_authorization"]
    mechanisms = str([config["sasl_mechanisms"], config.get("sasl_mechanisms_overrides")])
    faults = {
        "AuthorizationOff": not (config["enable_sasl"] if authorizing is None else authorizing),
        "OidcOff": "OAUTHBEARER" not in mechanisms,
        "RegistryNotEnforcing": has_registry and not config.get("schema_registry_enable_authorization"),
    }
    oidc: dict[str, Any] = {field: config.get(name) for field, name in PROPERTIES.items()}
    return Settings(
        # Not validated like a manifest: a path that finds nothing is still the one that the broker uses.
        oidc=Oidc.model_construct(**oidc) if all(isinstance(value, str) for value in oidc.values()) else None,
        superusers=sorted(list.copy(config["superusers"])),
        unenforced=frozenset(
            kind
            for kind in OPERATIONS
            if faults["RegistryNotEnforcing" if kind in REGISTRY_TYPES else "AuthorizationOff"]
        ),
        shadowing=bool(config.get("enable_shadow_linking")),
        notices=[Problem(reason, _NOTICES[reason]) for reason, found in faults.items() if found],
    )


def _judge_oidc(settings: Settings) -> None:
    """Add a notice if the cluster's own OIDC settings cannot mean what was intended."""
    if not (oidc := settings.oidc):
        return
    try:
        misreading = ClaimPath(oidc.group_claim_path).misreading()
        PrincipalMapping(oidc.principal_mapping)
    except InputError as error:
        settings.oidc, misreading = None, f"{error}; until that is corrected, checks that give claims cannot be decided"
    if misreading:
        settings.notices.append(Problem("OidcMisconfigured", misreading))


async def _enforce(admin: Api, wanted: Oidc, settings: Settings) -> None:
    """Write the OIDC properties that differ, and add a notice if some nodes do not have them soon after."""
    upsert = {
        name: value
        for field, name in PROPERTIES.items()
        if getattr(settings.oidc, field) != (value := getattr(wanted, field))
    }
    version = 0
    if upsert:
        reply = await admin.write("PUT", "/v1/cluster_config", {"upsert": upsert, "remove": []})
        with reply.reading() as body:
            version = int(body["config_version"])
        settings.written = upsert
    settings.oidc = wanted
    deadline = time.monotonic() + (_SPREAD_SECONDS if upsert else 0)
    while True:
        with (await admin.read("/v1/cluster_config/status")).reading() as nodes:
            version = max(version, *(node["config_version"] for node in nodes))
            behind = sorted(node["node_id"] for node in nodes if node["config_version"] < version)
        if not behind or time.monotonic() >= deadline:
            break
        await asyncio.sleep(0.1)
    if behind:
        message = f"the OIDC settings have not reached the nodes {', '.join(map(str, behind))} yet"
        settings.notices.append(Problem("OidcSpreading", message, waiting=True))
