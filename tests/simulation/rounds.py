"""A random world's life: rounds of overlapping faults and edits, after each of which all must come into step."""

import asyncio
import contextlib

from tests.simulation import probes
from tests.simulation.edits import People
from tests.simulation.faults import FAULTS

_ROUNDS = 10
_AT_ONCE = (1, 3, 4, 5, 6, 7, 8)  # faults in a round
_RETRY_SECONDS = 10


async def live(world, without=()):
    """`without` names faults and features to leave out."""
    people = People(world, without)
    await people.build()
    for _ in range(_ROUNDS):
        await _settle(world)
        await _round(world, people, [fault for fault in FAULTS if fault.name not in without])
    await _settle(world)


async def _settle(world):
    for cluster in world.clusters:
        await probes.prepare(world, cluster)
    if any(cluster.judge.view().lost for cluster in world.clusters):
        await world.settle(give_up=False)
    await world.settle()


async def _round(world, people, faults):
    pick, begun = world.random, []
    # An earlier fault lasts until its calls time out, and are tried again.
    after_effects = world.loop.hung_until and world.loop.hung_until + _RETRY_SECONDS
    mild = people.chance(0.25)  # or few rounds would leave a revocation untouched
    async with contextlib.AsyncExitStack() as last, contextlib.AsyncExitStack() as first:
        for _ in range(pick.choice(_AT_ONCE)):
            cluster, busy = pick.choice(world.clusters), any(fault.alone for fault, _ in begun)
            suitable = [one for one in faults if cluster.target in one.targets and not (busy and one.alone)]
            suitable = [one for one in suitable if one not in dict(begun) and not (mild and one.spares != "all")]
            fault = pick.choice(suitable)
            await people.edit(people.chance(0.4))
            begun.append((fault, cluster))
            world.counts["faults"] += 1
            world.counts[f"fault: {fault.name}"] += 1
            world.note(f"FAULT {fault.name}" + f" (cluster {cluster.number})" * (len(world.clusters) > 1))
            # Putting a connection or a CRD right may need the operator, so the other faults end first.
            await (last if fault.alone else first).enter_async_context(fault.during(world, people, cluster))
        await people.edit(pick.randint(1, 3))
        await asyncio.sleep(pick.choice([0, 0, 1, 5, 20]))
        for cluster in world.clusters if world.loop.time() > after_effects else ():
            if all(it.spares == "all" or (it.spares != "none" and at is not cluster) for it, at in begun):
                await probes.time_a_change(world, cluster)
        await people.edit(pick.randrange(2))
        world.note("the faults end")
