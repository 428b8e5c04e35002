"""When the workers of low priority start and end, in virtual time."""

import asyncio

import pytest

from gridrisk_daemon.scheduling import query_queue
from gridrisk_daemon.scheduling.query_queue import QueryQueue, TooBusy
from gridrisk_daemon.scheduling.what_if import WhatIf
from gridrisk_shared.config.schema import Config

pytestmark = pytest.mark.looptime


@pytest.fixture
def running(monkeypatch):
    """The workers that have started and not ended. Each takes a second to answer."""
    workers = []

    class Worker:
        def __init__(self, *_):
            workers.append(self)

        async def wait_until_ready(self):
            pass

        async def ask(self, request, _work_s):
            await asyncio.sleep(1)
            return request

        def stop(self):
            workers.remove(self)

    monkeypatch.setattr(query_queue, "Worker", Worker)
    return workers


async def test_the_what_if_worker_ends_within_a_minute_and_starts_again(running):
    searches = WhatIf(None, Config(), None).searches
    for question in "first", "second":
        assert await searches.ask(question) == question
        await asyncio.sleep(29)
        assert len(running) == 1
        await asyncio.sleep(32)
        assert not running


async def test_a_queue_that_is_full_of_drawings_still_takes_an_ac_check(running):
    queue = QueryQueue(None, 10, most_waiting=1)
    drawing = asyncio.create_task(queue.ask("drawing"))
    await asyncio.sleep(0)
    with pytest.raises(TooBusy):
        await queue.ask("another drawing")
    assert await queue.ask_however_busy("check") == "check"
    assert (drawing.result(), len(running)) == ("drawing", 1)
