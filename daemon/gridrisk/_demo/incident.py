"""The demonstration's field and operator: it posts events over HTTP, and prints the daemon's results.

It runs as one more task on the daemon's own event loop.
"""

import asyncio
import tempfile
import threading
import webbrowser
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from gridrisk_adapters.brokers.http import poster
from gridrisk_adapters.common.messages import Send
from gridrisk_adapters.events.outbound import AdviceData, RiskData, StatusData, envelope
from gridrisk_daemon import demo
from gridrisk_daemon.server import Daemon, serve
from gridrisk_daemon.service import GridService
from gridrisk_engine.errors import GridriskError
from gridrisk_engine.results.plans import Plan, PlanAction, PowerAction
from gridrisk_shared.config.loading import from_file, load, single
from gridrisk_shared.wording import risk_line

_TRIPS = {"branch:66": "One circuit of line 215-221", "branch:67": "Its other circuit"}
_PAUSE_S = 1.5
# How long the alarm and its plan stay on the console before the plan is carried out.
_READING_S = 4.0
_AC_VERDICTS = {
    "agrees": "An AC power flow agrees.",
    "disagrees": "An AC power flow disagrees.",
    "pending": "It has not been checked in AC.",
    "off": "It cannot be checked in AC.",
}

Say = Callable[[str], None]
_Result = TypeVar("_Result", RiskData, AdviceData)


def run_demo(port: int | None, say: Say, *, open_browser: bool, once: bool) -> None:
    """Serve RTS-96 and play the incident. Unless `once` is true, go on serving until Ctrl-C."""

    async def companion(daemon: Daemon) -> None:
        say(f"gridrisk is serving RTS-96 at {daemon.url}")
        if open_browser:
            # Some browsers do not return until they are closed.
            threading.Thread(target=webbrowser.open, args=(daemon.url,), daemon=True).start()
        async with poster(daemon.url) as send:
            incident = _Incident(daemon.services["rts96"], send, say)
            await incident.play()
            if not once:
                say(f"The daemon is still running at {daemon.url}. Ctrl-C stops it.")
                await incident.keep_measuring()

    # The environment is not read, so that a demonstration never publishes to a real broker.
    with tempfile.TemporaryDirectory(prefix="gridrisk-demo-") as folder:
        flags = single("--port", "http.port", port), single("demo", "store.data_dir", folder)
        asyncio.run(serve(load(from_file(Path(demo.__file__).with_name("demo.toml")), *flags), companion))


class _Incident:
    def __init__(self, service: GridService, send: Send, say: Say) -> None:
        self._service = service
        self._send = send
        self._say = say
        self._state: dict[str, dict[str, float]] = {"generation_mw": {}, "demand_mw": {}}

    async def play(self) -> None:
        """Trip the lines one by one, and then carry out the first plan."""
        await self._tell("The grid is calm.")
        for element, circuit in _TRIPS.items():
            await self._post("gridrisk.outage", {"elements": [element]})
            await self._tell(f"{circuit} ({element}) trips.")

        advice = await self._final(AdviceData)
        plan = advice.plans[0]
        self._say(f"Plan: {plan.summary} {_AC_VERDICTS[plan.ac.status]}")
        for action in plan.actions:
            self._say(f"  {_action_line(action)}")
        for note in plan.notes:
            self._say(f"  {note}")
        await asyncio.sleep(_READING_S)
        await self._carry_out(plan)
        await self._tell("The plan has been carried out.")

    async def _carry_out(self, plan: Plan) -> None:
        """Report the grid as the plan leaves it. RTS-96 has no phase shifter, DC link or bus to split."""
        in_service = {}
        for action in plan.actions:
            if isinstance(action, PowerAction):
                powers = "generation_mw" if action.element.startswith("gen:") else "demand_mw"
                self._state[powers][action.element] = action.to_mw
            else:
                in_service[action.element] = action.kind == "close"
        await self._post("gridrisk.state", {**self._state, "in_service": in_service})

    async def keep_measuring(self) -> None:
        """Go on sending measurements, or the daemon would rightly call its results stale."""
        while True:
            await self._post("gridrisk.state", self._state)

    async def _post(self, event_type: str, data: dict[str, Any]) -> None:
        await asyncio.sleep(_PAUSE_S)
        await self._send(self._service.name, envelope("gridrisk/demo", event_type, self._service.name, data))

    async def _tell(self, news: str) -> None:
        """Print the news with the level and the risk that follow from it, and then the overloads."""
        risk = await self._final(RiskData)
        self._say(f"{news} Level: {risk.level}. Risk: {risk_line(risk.to_dict())}")
        for overload in risk.overloads:
            self._say(f"  Line {overload.label} ({overload.element}) is loaded to {overload.loading:.0%}.")

    async def _final(self, wanted: type[_Result]) -> _Result:
        """Wait for the final risk or advice of the present state."""
        with self._service.bus.listen() as queue:
            while True:
                data = (await queue.get()).data
                if isinstance(data, StatusData) and data.cause:
                    raise GridriskError(data.cause)
                if isinstance(data, wanted) and data.final and not data.stale:
                    return data


def _action_line(action: PlanAction) -> str:
    line = f"{action.kind:10} {action.element:10} {action.label:16}"
    if isinstance(action, PowerAction):
        line += f" {action.from_mw:6.1f} -> {action.to_mw:6.1f} MW"
    return line.rstrip()
