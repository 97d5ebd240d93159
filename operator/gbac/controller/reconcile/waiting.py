"""Waiting for a call without letting it hold up other work."""

import asyncio
from collections.abc import Collection
from typing import Any

# How long a pass waits for a call while it has other work. Roles, settings and the registry may hang in turn.
PATIENCE_SECONDS = 1.5


async def wait_for(
    tasks: Collection["asyncio.Task[Any]"], wake: asyncio.Event, at_least: float, at_most: float | None
) -> None:
    """Return when all are done. After `at_least` seconds, also return once `wake` is set. Nothing is cancelled."""
    if not (tasks and (pending := (await asyncio.wait(tasks, timeout=max(at_least, 0)))[1])):
        return
    if at_most is None or at_most > at_least:
        either = asyncio.create_task(asyncio.wait(pending)), asyncio.create_task(wake.wait())
        try:
            await asyncio.wait(either, timeout=at_most and at_most - at_least, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in either:
                task.cancel()
