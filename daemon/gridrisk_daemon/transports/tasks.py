"""Small tools for the tasks that hold a connection: pausing between attempts, and ending together."""

import asyncio
import random
from collections.abc import Callable, Coroutine, Iterable

from gridrisk_daemon.publishing.health import Role
from gridrisk_daemon.service import GridService

_FIRST_PAUSE_S = 0.25
_LONGEST_PAUSE_S = 10.0
# A cancelled task has this long to take leave of its broker.
_CLEAN_UP_S = 6.0


class BackOff:
    """Pauses between attempts, which double up to a limit."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Go back to the shortest pause, after a success."""
        self._pause_s = _FIRST_PAUSE_S

    async def pause(self) -> None:
        """Wait before the next attempt."""
        # Without the random factor, every daemon would call on a restarted broker at once.
        await asyncio.sleep(self._pause_s * random.uniform(0.5, 1))
        self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)


async def until_role(service: GridService, *roles: Role) -> None:
    """Return once the daemon has one of these roles for a grid. Each change of role publishes a status."""
    with service.bus.listen() as queue:
        while service.health.role not in roles:
            await queue.get()


async def while_serving(
    service: GridService, transport: str, work: Callable[[], Coroutine[object, object, None]]
) -> None:
    """Run a feed's `work` whenever this daemon serves the grid, and return when the daemon stops."""
    while True:
        await until_role(service, "serving", "stopped")
        if service.health.role == "stopped":
            return
        await run_until_one_ends(work(), until_role(service, "standby", "stopped"))
        # A feed that is another daemon's to read is not at fault here.
        service.set_connected(transport, True)


async def run_until_one_ends(*coroutines: Coroutine[object, object, None]) -> None:
    """Run coroutines side by side. When one ends, cancel the others, and raise what it raised."""
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in ended:
            task.result()
    finally:
        await cancel(tasks)


async def cancel(tasks: Iterable[asyncio.Task[object]]) -> None:
    """Cancel tasks, and wait until they have ended.

    The brokers' libraries use `asyncio.wait_for`, which in Python 3.11 drops a cancellation that comes
    together with the answer. So a task that lives on is cancelled again.
    """
    tasks = list(tasks)
    for task in tasks:
        task.cancel()
    repeating = asyncio.create_task(_cancel_again(tasks))
    try:
        await asyncio.gather(*tasks, return_exceptions=True)
    finally:
        repeating.cancel()


async def _cancel_again(tasks: list[asyncio.Task[object]]) -> None:
    while True:
        await asyncio.sleep(_CLEAN_UP_S)
        for task in tasks:
            task.cancel()
