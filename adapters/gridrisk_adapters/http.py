"""Posting events to a daemon."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from urllib.parse import quote, urlsplit

import aiohttp

from gridrisk_engine.errors import GridriskError, InputError, quoted

Send = Callable[[str, str], Awaitable[None]]
"""Takes a grid's name and an event."""

_TIMEOUT = aiohttp.ClientTimeout(total=30)
_HEADERS = {"Content-Type": "application/cloudevents+json"}


@asynccontextmanager
async def poster(url: str) -> AsyncIterator[Send]:
    """`url` is the daemon's address, or the events route of one of its grids."""
    base = url.rstrip("/")
    place = urlsplit(url).netloc.rpartition("@")[2]

    async def post(grid: str, event: str) -> None:
        route = base if base.endswith("/events") else f"{base}/v1/grids/{quote(grid, safe='')}/events"
        try:
            async with session.post(route, data=event.encode(), headers=_HEADERS) as response:
                if response.status != 202:
                    error = InputError if 400 <= response.status < 500 else GridriskError
                    raise error(f"{place} answered {response.status}: {await _cause(response)}")
        except (aiohttp.ClientError, TimeoutError) as failure:
            # The client's own message may repeat the URL, and a password in it.
            raise GridriskError(f"no daemon answers at {place} ({type(failure).__name__})") from failure

    async with aiohttp.ClientSession(timeout=_TIMEOUT) as session:
        yield post


async def _cause(response: aiohttp.ClientResponse) -> str:
    try:
        return str((await response.json())["error"])
    except (aiohttp.ContentTypeError, KeyError, TypeError, ValueError):
        return quoted(response.reason)
