"""The limit on a grid's rate of events, in virtual time."""

import asyncio

import pytest

from gridrisk_daemon.ingest.throttle import MAX_BYTES_PER_S, Throttle

pytestmark = pytest.mark.looptime


async def test_a_sender_that_obeys_gets_a_burst_of_two_seconds_and_then_the_rate(looptime):
    throttle = Throttle(10)
    for _ in range(120):
        throttle.charge("others", 1, 2)
        await asyncio.sleep(throttle.wait_s("others"))
    assert float(looptime) == pytest.approx(120 / 10 - 2)


async def test_a_long_rest_earns_no_larger_burst():
    throttle = Throttle(10)
    throttle.charge("others", 1, 2)
    await asyncio.sleep(1000)
    throttle.charge("others", 50, 2)
    assert throttle.wait_s("others") == pytest.approx(3)


async def test_a_flood_of_bytes_uses_up_only_its_own_allowance():
    throttle = Throttle(1000)
    for _ in range(20):
        throttle.charge("measurements", 1, MAX_BYTES_PER_S // 4)
    assert throttle.wait_s("measurements") == pytest.approx(3)
    assert throttle.wait_s("outages") == throttle.wait_s("others") == 0
