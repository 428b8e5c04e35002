"""Handing messages to a grid's intake, for a transport that can make its sender wait."""

import asyncio
from collections.abc import Sequence

from gridrisk_adapters.common.messages import Message
from gridrisk_adapters.storage.database import StoreError
from gridrisk_daemon.ingest.intake import Arrival, MessageOutcome
from gridrisk_daemon.service import GridService
from gridrisk_daemon.transports.tasks import BackOff


async def take_when_stored(
    service: GridService, transport: str, messages: Sequence[Message], file: str | None = None
) -> list[MessageOutcome]:
    """Return the messages' outcomes once the journal has them and the grid's rate limit allows more.

    A daemon that stands by takes nothing and returns no outcome, because the one that serves the grid has a
    connection of its own. `file` is as in `Arrival`.
    """
    back_off = BackOff()
    while messages and service.health.role != "standby":
        try:
            outcomes = await service.intake.take([Arrival(each, transport, file=file) for each in messages])
        except StoreError:
            await back_off.pause()
            continue
        for message, outcome in zip(messages, outcomes, strict=True):
            service.throttle.charge(len(outcome.events), message.payload)
        await asyncio.sleep(service.throttle.wait_s())
        return outcomes
    return []
