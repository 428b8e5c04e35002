"""Binary mode over a real socket, with the transport in this process."""

import asyncio
import urllib.request

import pytest

from servers import DIRECT


async def test_a_host_with_a_port_is_let_in(open_transports):
    """It is quick, so it runs with the lowest declared aiohttp too. 3.10.0 answered 403."""
    daemon = await open_transports()
    with await asyncio.to_thread(DIRECT.open, f"{daemon.url}/metrics") as answer:
        assert b"gridrisk_state_version" in answer.read()


@pytest.mark.slow
async def test_quoted_headers_and_a_source_in_latin_1_are_read(open_transports):
    daemon = await open_transports()
    headers = {"ce-specversion": '"1.0"', "ce-type": '"gridrisk.outage"', "ce-id": "1", "ce-source": "Zürich"}
    request = urllib.request.Request(
        f"{daemon.url}/v1/grids/rts96/events", b'{"elements": ["branch:1"]}', headers
    )
    (await asyncio.to_thread(DIRECT.open, request)).close()
    assert [entry.source for entry in daemon.journal()] == ["Zürich"]
