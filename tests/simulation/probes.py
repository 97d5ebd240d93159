"""Changes whose landing is timed. Their entries overlap no others, so nothing has a reason to delay them."""

import asyncio
import math
import time

from tests.manifests import acl, allow, binding, deny, group_acl, role, with_metadata
from tests.simulation.access import PROBE
from tests.simulation.brokers import service_of
from tests.simulation.clock import timestamp
from tests.simulation.promises import promptness

_GROUP = f"Group:{PROBE}"
_GRANT, _DENY = acl(_GROUP, PROBE), acl(_GROUP, PROBE, "Write", "deny")
_MEMBER = f"RedpandaRole:{PROBE}", _GROUP
_EXPIRY_SECONDS = 2


def _placed(body, cluster):
    body = with_metadata(body, namespace="platform", name=f"probe-{cluster.number}")
    return body | {"spec": body["spec"] | {"connection": cluster.connection}}


def _group_acl(cluster, *rules, **spec):
    return _placed(group_acl("", PROBE, *rules, **spec), cluster)


def _binding(cluster):
    return _placed(binding("", f"probe-{cluster.number}", _GROUP), cluster)


async def prepare(world, cluster):
    """Apply the objects that `time_a_change` changes."""
    bodies = [_group_acl(cluster, allow(PROBE))]
    if cluster.target != "kafka":
        bodies += [_placed(role("", allow("probe-of-the-role"), roleName=PROBE), cluster), _binding(cluster)]
    for body in bodies:
        if (world.get(body) or {}).get("spec") != body["spec"]:
            await world.apply(body, webhook=False)


async def time_a_change(world, cluster):
    """Make one change that only narrows access, on a service that answers, and wait for it."""
    changes = []
    if _GRANT in cluster.entries:
        changes += [(_revoke, _GRANT), (_expire, _GRANT)]
    if _MEMBER in cluster.entries and "roles" not in cluster.trouble:
        changes.append((_leave, _MEMBER))
    # A deny needs a row in the ledger, and a licence.
    if _DENY not in cluster.entries and cluster.licensed and not (world.api.unwritable or world.ledger_delay):
        changes.append((_deny, _DENY))
    if not changes:
        return
    change, entry = world.random.choice(changes)
    was_present = entry in cluster.entries
    what = await change(world, cluster)
    world.counts[f"timed: {what}"] += 1
    delay = cluster.delay.get(service_of(entry), 0)
    if complaint := await promptness(world, what, lambda: (entry in cluster.entries) != was_present, delay):
        world.fail("Promptness", f"cluster {cluster.number}: {complaint}")
        await asyncio.sleep(0)


async def _revoke(world, cluster):
    await world.apply(_group_acl(cluster), webhook=False)
    return "a revocation"


async def _expire(world, cluster):
    end = math.ceil(time.time()) + _EXPIRY_SECONDS
    await world.apply(_group_acl(cluster, allow(PROBE), expiresAt=timestamp(end)), webhook=False)
    slowest_clock = min(0, *(replica.skew for replica in world.replicas))
    await asyncio.sleep(end - slowest_clock - time.time())
    return "an expiry"


async def _leave(world, cluster):
    await world.delete(_binding(cluster), webhook=False)
    return "a member's leaving"


async def _deny(world, cluster):
    await world.apply(_group_acl(cluster, allow(PROBE), deny(PROBE, "Write")), webhook=False)
    return "a deny"
