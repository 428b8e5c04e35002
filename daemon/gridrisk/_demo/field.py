"""The demonstration's field: it reports outages, and the steps that an operator has carried out."""

import asyncio
from typing import Any

from gridrisk_adapters.common.messages import Send
from gridrisk_adapters.events.outbound import envelope
from gridrisk_engine.results.plans import PlanAction

_SCAN_S = 2.0


class Field:
    """The sender of the events of a grid that has no stepped equipment, DC link or bus to split."""

    def __init__(self, grid: str, send: Send) -> None:
        self._grid = grid
        self._send = send
        self._state: dict[str, dict[str, object]] = {}
        """All that differs from the grid's file, by the fields of a state event."""

    async def keep_measuring(self) -> None:
        """Send a snapshot every few seconds, or the daemon would rightly call its results stale."""
        while True:
            await self._post_state()
            await asyncio.sleep(_SCAN_S)

    async def take_out(self, element: str) -> None:
        """Report an outage."""
        self._state.setdefault("in_service", {})[element] = False
        await self._post("gridrisk.outage", {"elements": [element]})

    async def carry_out(self, action: PlanAction) -> None:
        """Report that one step of a plan is done."""
        fields = vars(action)
        if "to_mw" in fields:
            name, value = (
                "generation_mw" if action.element.startswith("gen:") else "demand_mw",
                fields["to_mw"],
            )
        elif "to_pu" in fields:
            name, value = "voltage_pu", fields["to_pu"]
        else:
            name, value = "in_service", action.kind == "close"
        self._state.setdefault(name, {})[action.element] = value
        await self._post_state()

    async def restore_all(self) -> None:
        """Report that the grid is back in the state of its file."""
        self._state = {}
        await self._post_state()

    async def _post_state(self) -> None:
        await self._post("gridrisk.state", {**self._state, "complete": True})

    async def _post(self, event_type: str, data: dict[str, Any]) -> None:
        await self._send(self._grid, envelope("gridrisk/demo", event_type, self._grid, data))
