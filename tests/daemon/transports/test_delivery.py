"""Delivery to a broker and the pauses between attempts to reach one, in virtual time."""

import asyncio
import json
from contextlib import suppress

import pytest

from gridrisk_adapters.common.messages import BrokerError, Undeliverable
from gridrisk_daemon.service import TransportTraits
from gridrisk_daemon.transports.delivery import deliver
from gridrisk_daemon.transports.tasks import BackOff, cancel
from servers import outage

pytestmark = pytest.mark.looptime

BROKER = TransportTraits("broker", has_outbox=True)


async def test_what_has_waited_goes_first_under_its_own_id_and_is_marked_late(start_grid):
    grid = await start_grid(BROKER)
    await asyncio.sleep(1)
    await grid.post(outage("branch:22"))
    await asyncio.sleep(1)
    waiting = grid.service.outbox.waiting["broker"]
    ids = [json.loads(text)["id"] for text in waiting.values()]
    sent = []

    async def send(_kind, text):
        sent.append(json.loads(text))

    delivery = asyncio.create_task(deliver(grid.service, "broker", send, repeats_stale=True))
    await asyncio.sleep(1)
    results = [each for each in sent if each["type"] != "gridrisk.status"]
    assert [each["id"] for each in results] == ids
    assert [each["data"]["reasons"] for each in results] == [["it is delivered late"]] * 2 + [[]] * 2
    old_advice = results[1]["data"]
    assert (old_advice["stale"], old_advice["withdrawn"], old_advice["suggested"]["actions"]) == (
        True,
        True,
        [],
    )
    assert not waiting

    grid.service.health.set_role("stopped")
    await asyncio.wait_for(delivery, 1)
    assert sent[-1]["data"]["status"] == "offline"


@pytest.mark.parametrize(("error", "left", "given_up"), [(BrokerError, 2, 0), (Undeliverable, 0, 3)])
async def test_a_result_leaves_the_outbox_only_if_it_can_never_be_sent(start_grid, error, left, given_up):
    async def send(kind, _text):
        if kind != "status":
            raise error("no")

    grid = await start_grid(BROKER)
    delivery = asyncio.create_task(deliver(grid.service, "broker", send, repeats_stale=True))
    await asyncio.sleep(1)
    delivery.cancel()
    await asyncio.gather(delivery, return_exceptions=True)
    assert len(grid.service.outbox.waiting["broker"]) == left
    # The rough risk is refused too, though it was never in the outbox.
    assert grid.metric("undelivered_total", transport="broker") == given_up


async def test_pauses_double_up_to_ten_seconds_and_start_again_after_a_success():
    loop = asyncio.get_running_loop()
    back_off = BackOff()
    for _ in range(2):
        for longest_s in 0.25, 0.5, 1, 2, 4, 8, 10, 10:
            started_s = loop.time()
            await back_off.pause()
            assert longest_s / 2 - 1e-5 <= loop.time() - started_s <= longest_s + 1e-5
        back_off.reset()


async def test_a_task_whose_library_drops_a_cancellation_is_cancelled_again():
    cleaned_up = []

    async def run():
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        try:
            await asyncio.Event().wait()
        finally:
            await asyncio.sleep(1)
            cleaned_up.append(True)

    task = asyncio.create_task(run())
    await asyncio.sleep(0)
    cancelling = asyncio.create_task(cancel([task]))
    await asyncio.wait([cancelling], timeout=60)
    assert task.cancelled()
    assert cleaned_up
