"""Short ways to script a world. The judge watches a script as it does a random world."""

import asyncio
import functools
import inspect

from tests.manifests import allow, assertion, check, group_acl, with_metadata
from tests.simulation.meaning import ORPHAN
from tests.simulation.promises import promptness
from tests.simulation.world import simulate

RESYNC = 20
PROMPTLY = 5


def scenario(script):
    """Make a test of a coroutine that takes a world."""

    def test(**parameters):
        simulate(functools.partial(script, **parameters))

    test.__signature__ = inspect.Signature(list(inspect.signature(script).parameters.values())[1:])
    return test


def within(namespace, body):
    return with_metadata(body, namespace=namespace)


def platform(body):
    return within("platform", body)


def orphan(body):
    return with_metadata(body, annotations=ORPHAN)


GRANT = platform(group_acl("grant", "g3", allow("p-1")))
KEEP_OUT = platform(assertion("keep-out", check("g0-stays-out", ["g0"], "p-0", "denied")))
BREACH = platform(group_acl("breach", "g0", allow("p-0")))


def waived(principal, until):
    """KEEP_OUT, with a waiver."""
    (only,) = KEEP_OUT["spec"]["checks"]
    return edited(KEEP_OUT, checks=[only | {"waivers": [{"principal": principal, "until": until}]}])


async def start(world, *bodies, target="redpanda", skews=(0,), **spec):
    """Bring a cluster into step with these objects. The webhook does not judge them. Returns the connection."""
    cluster = world.clusters[0] if world.clusters else world.add_cluster(target)
    connection = world.connection(cluster, **{"resyncInterval": f"{RESYNC}s"} | spec)
    await slip_in(world, connection, *bodies)
    for skew in skews:
        world.add_replica(skew)
        await asyncio.sleep(0.5)  # so the first one leads
    await world.settle()
    return connection


async def slip_in(world, *bodies):
    """Apply objects past the webhook."""
    for body in bodies:
        assert not (await world.apply(body, webhook=False)).refusals


def edited(body, **spec):
    return body | {"spec": body["spec"] | spec}


async def restart(world):
    await world.replicas[0].stop()
    world.replicas[0].start()


async def revoked_promptly(world):
    """Delete GRANT, and say whether its access ends within seconds."""
    assert world.may_read("g3", "p-1")
    assert not (await world.delete(GRANT)).refusals
    return await world.wait(lambda: not world.may_read("g3", "p-1"), PROMPTLY)


async def lands_promptly(world, what, done, call_seconds=0):
    """Hold the operator to its promise of promptness, for a change that is due now."""
    if complaint := await promptness(world, what, done, call_seconds):
        world.fail("Promptness", complaint)
        await asyncio.sleep(0)


async def stays_out(world, group="g0", topic="p-0"):
    return not await world.wait(lambda: world.may_read(group, topic), 3 * RESYNC)
