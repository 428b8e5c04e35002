"""The record of a grid's incidents, as the page of past incidents reads it. Every answer is bounded."""

import asyncio
from typing import Any

from gridrisk_daemon.service import GridService
from gridrisk_engine.errors import InputError

PARTS_AT_ONCE = 100


async def listed(service: GridService, before: int | None, *, only_alarms: bool) -> dict[str, Any]:
    """Return the newest parts, or those before the part of that number, and their incidents."""
    await service.record.flush()
    file = service.incidents
    parts = await asyncio.to_thread(file.parts, PARTS_AT_ONCE + 1, before, only_alarms=only_alarms)
    shown = parts[:PARTS_AT_ONCE]
    incidents = await asyncio.to_thread(file.incidents, shown)
    return {"parts": shown, "incidents": incidents, "has_older": len(parts) > len(shown)}


async def report(service: GridService, number: int) -> dict[str, Any]:
    """Return a part with its entries and its incident."""
    await service.record.flush()
    file = service.incidents
    parts = await asyncio.to_thread(file.parts, 1, number + 1)
    if not parts or parts[0].number != number:
        raise InputError(f"the record does not hold part {number}")
    (incident,) = await asyncio.to_thread(file.incidents, parts)
    entries = [
        {key: value for key, value in entry.content.items() if key != "told"} | {"number": entry.number}
        for entry in await asyncio.to_thread(file.entries, number)
    ]
    return {"incident": incident, "part": parts[0], "entries": entries}
