"""Delivering one grid's publications to a broker, in order, and those in the outbox first.

`deliver` is one task for each grid and broker. It lasts as long as the connection, and the grid goes on
publishing while it waits for the broker.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import takewhile

import structlog

from gridrisk_adapters.common.messages import Undeliverable
from gridrisk_adapters.events.outbound import Kind, ResultData, stored_data, with_data
from gridrisk_daemon.publishing.bus import Publication
from gridrisk_daemon.publishing.staleness import marked_late
from gridrisk_daemon.service import GridService
from gridrisk_engine.errors import InputError

Send = Callable[[Kind, str], Awaitable[None]]
"""It sends one event's text, and returns once the broker has it. `Undeliverable` means that it never will."""


_LEASE_POLL_S = 0.1


async def deliver(
    service: GridService,
    transport: str,
    send: Send,
    *,
    repeats_stale: bool,
    holds_lease: Callable[[], bool] = lambda: True,
) -> None:
    """Send publications until the grid's last status has gone out. The transport must have an outbox.

    It begins with the latest publication of each kind, but with a stale one only if `repeats_stale`. It
    sends only while it `holds_lease`, so that it cannot overwrite the results of another daemon.
    """

    async def send_if_ours(kind: Kind, text: str) -> None:
        # A lease ends with time alone, so there is no event to wait for.
        while not holds_lease():  # noqa: ASYNC110
            await asyncio.sleep(_LEASE_POLL_S)
        if not _may_publish(service):
            raise _NotServing
        await send(kind, text)

    delivery = _Delivery(service, transport, send_if_ours)
    with service.bus.listen() as queue:
        last_before_connecting = max(each.number for each in service.bus.latest.values())
        while True:
            publication = await queue.get()
            with suppress(_NotServing):
                is_in_outbox = publication.number in service.outbox.waiting[transport]
                await delivery.send_outbox_up_to(publication)
                is_old_and_stale = publication.number <= last_before_connecting and _is_stale(publication)
                if not is_in_outbox and (repeats_stale or not is_old_and_stale):
                    await delivery.send(publication.data.kind, publication.text)
            if publication.is_last:
                return


class _NotServing(Exception):
    """The grid is not this daemon's just now. What is in the outbox stays there."""


def _may_publish(service: GridService) -> bool:
    return service.health.role in ("serving", "stopped")


class _Delivery:
    def __init__(self, service: GridService, transport: str, send: Send) -> None:
        self._service = service
        self._transport = transport
        self._send = send

    async def send(self, kind: Kind, text: str) -> None:
        try:
            await self._send(kind, text)
        except Undeliverable as error:
            self._give_up(error)

    async def send_outbox_up_to(self, publication: Publication) -> None:
        outbox = self._service.outbox
        waiting = outbox.waiting[self._transport]
        for number in list(takewhile(lambda each: each <= publication.number, waiting)):
            # A full outbox may have dropped it while an earlier one was being sent.
            if text := waiting.get(number):
                if number == publication.number:
                    await self.send(publication.data.kind, text)
                else:
                    await self._send_late(text)
                outbox.remove(self._transport, number)

    async def _send_late(self, text: str) -> None:
        """Send an event that has waited, under its own id. A result says that it is late."""
        try:
            data = stored_data(text)
        except InputError as error:
            self._give_up(error)
            return
        if isinstance(data, ResultData):
            text = with_data(text, marked_late(data, self._service.store.applier))
        await self.send(data.kind, text)

    def _give_up(self, error: Exception) -> None:
        self._service.metrics.count_undelivered(self._transport)
        structlog.get_logger().error("publication refused", grid=self._service.name, cause=str(error))


def _is_stale(publication: Publication) -> bool:
    return isinstance(publication.data, ResultData) and publication.data.stale
