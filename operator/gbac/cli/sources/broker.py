"""The policy on a broker itself."""

from gbac.brokers.base import BrokerError, Secrets
from gbac.brokers.connect import open_broker
from gbac.cli.sources.loaded import Loaded
from gbac.policy.entries import ROLE
from gbac.resources.connection import ClusterConnection
from gbac.resources.objects import Resource
from gbac.sync.reading import ON_BROKER
from gbac.text import InputError, printable


async def read(loaded: Loaded, connection: Resource, secrets: Secrets) -> None:
    assert isinstance(connection.spec, ClusterConnection)
    if connection.key not in loaded.declared.resources:
        loaded.declare([connection], lenient=False)
    try:
        broker = await open_broker(connection.spec, secrets)
        try:
            listing, settings = await broker.list(), await broker.inspect()
        finally:
            await broker.close()
    except BrokerError as error:
        raise InputError(f"the broker cannot be read: {printable(str(error))}") from None
    if problem := listing.unread.get("roles"):
        raise InputError(
            f"the broker's roles cannot be read, and any of them may have a deny: {printable(problem.message)}"
        )
    for name, problem in listing.unread.items():
        lacking = (
            f"the members of {name}, and so its allows and denies"
            if name.startswith(ROLE)
            else "Schema Registry's ACLs"
        )
        loaded.warn(printable(f"the answer lacks {lacking}: {problem.message}"))
    if settings.unread:
        unknown = "the broker's superusers and OIDC settings are unknown, and so is whether it enforces ACLs"
        loaded.warn(f"{unknown}: {printable(settings.unread.message)}")
    for problem in (*settings.notices, *settings.warnings):
        if problem != settings.unread:
            loaded.warn(printable(problem.message))
    loaded.add_listing(dict.fromkeys(sorted(listing.entries), ON_BROKER))
    loaded.present, loaded.unread = (loaded.present or set()) | listing.entries, listing.unread
    loaded.cluster_id, loaded.login, loaded.settings = broker.cluster_id, broker.login, settings
    policy = loaded.declared.policy
    policy.superusers |= set(settings.superusers or ())
    policy.unenforced, policy.enforces_ranges = settings.unenforced, settings.enforces_ranges
    policy.open_by_default |= connection.spec.open_by_default
    policy.ignores_groups = settings.ignores_groups
    loaded.declared.learn(settings.oidc, None)
    no_registry = "registry" in listing.unread or (connection.spec.redpanda and not connection.spec.abilities.registry)
    loaded.sources.append("the broker without Schema Registry" if no_registry else "the broker")
