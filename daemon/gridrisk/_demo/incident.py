"""The demonstration's story: an insecure next outage, its preventive plan, the trip, and the curative plan.

It runs as one more task on the daemon's own event loop, plays the operator, and prints the daemon's results.
"""

import asyncio
import tempfile
import threading
import webbrowser
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from gridrisk._demo.field import Field
from gridrisk_adapters.brokers.http import poster
from gridrisk_adapters.events.outbound import AdviceData, RiskData, StatusData
from gridrisk_daemon import demo
from gridrisk_daemon.server import Daemon, serve
from gridrisk_daemon.service import GridService
from gridrisk_daemon.transports.tasks import cancel
from gridrisk_engine.errors import GridriskError
from gridrisk_engine.level import named
from gridrisk_engine.plans.requests import plan_request
from gridrisk_engine.results.plans import PlanAction
from gridrisk_shared.config.loading import load, single

_FIRST_CIRCUIT, _SECOND_CIRCUIT = "branch:66", "branch:67"
# How long each stage stays on the console, once its results are there.
_STATE_S, _PLAN_S, _STEP_S = 10.0, 15.0, 5.0
_PATIENCE_S = 120.0
_MOST_REASONS = 2

Say = Callable[[str], None]
_Result = TypeVar("_Result", RiskData, AdviceData)


def run_demo(port: int | None, say: Say, *, open_browser: bool, once: bool) -> None:
    """Serve RTS-96 and play the story. Unless `once` is true, go on serving until Ctrl-C.

    With `once` and no browser nobody is watching, so it does not pause.
    """

    async def companion(daemon: Daemon) -> None:
        say(f"gridrisk is serving RTS-96 at {daemon.url}")
        if open_browser:
            # Some browsers do not return until they are closed.
            threading.Thread(target=webbrowser.open, args=(daemon.url,), daemon=True).start()
        service = daemon.services["rts96"]
        async with poster(daemon.url) as send:
            field = Field(service.name, send)
            measuring = asyncio.create_task(field.keep_measuring())
            try:
                await _Story(service, field, say, is_watched=open_browser or not once).play()
                if not once:
                    say(f"The daemon is still running at {daemon.url}. Ctrl-C stops it.")
                    await measuring
            finally:
                await cancel([measuring])

    # The environment is not read, so that a demonstration never publishes to a real broker.
    with tempfile.TemporaryDirectory(prefix="gridrisk-demo-") as folder:
        grid = single("demo", "grids.rts96.file", Path(demo.__file__).with_name("rts96_night.m"))
        flags = single("--port", "http.port", port), single("demo", "store.data_dir", folder)
        asyncio.run(serve(load(grid, *flags), companion))


class _Story:
    def __init__(self, service: GridService, field: Field, say: Say, *, is_watched: bool) -> None:
        self._service = service
        self._field = field
        self._say = say
        self._is_watched = is_watched

    async def play(self) -> None:
        # A first start may have minutes of compiling to do.
        await self._service.scheduler.has_worker.wait()
        await self._tell("It is a quiet night.", _is_normal)
        await self._pause(_STATE_S)

        await self._field.take_out(_FIRST_CIRCUIT)
        await self._tell("One circuit of line 215-221 is taken out for work.", lambda risk: risk.not_curable)
        await self._carry_out("preventive")
        await self._tell("Every next outage is now harmless, or has a plan ready.", _is_normal)
        await self._pause(_STATE_S)

        await self._field.take_out(_SECOND_CIRCUIT)
        await self._tell("The other circuit trips.", lambda risk: risk.overloads)
        await self._carry_out("curative")
        await self._tell(
            "The overloads have gone, but two circuits are still out.", lambda risk: not risk.overloads
        )
        await self._pause(_STATE_S)

        await self._field.restore_all()
        await self._tell("Both circuits come back, and the units return to their schedules.", _is_normal)
        self._say("Nothing is left to do. The console's link to past incidents has the record.")

    async def _carry_out(self, purpose: str) -> None:
        """Let the first plan be read, take it up, and carry it out one step at a time."""

        def has_plan(advice: AdviceData) -> bool:
            plan = advice.plans[0] if advice.plans else None
            if plan is None or plan.purpose != purpose or plan.ac.status != "agrees":
                return False
            leaves_insecure = plan.security is None or plan.security.after > 0
            return not (leaves_insecure if purpose == "preventive" else plan.overloads)

        await self._wait_for(AdviceData, has_plan)
        await self._pause(_PLAN_S)
        plan = (await self._wait_for(AdviceData, has_plan)).plans[0]
        await self._service.plan.take_up(plan_request({"actions": list(map(vars, plan.actions))}), None)
        self._say(f"The operator takes up the {purpose} plan: {plan.summary} An AC power flow agrees.")
        for number, action in enumerate(plan.actions, 1):
            await self._pause(_STEP_S)
            await self._field.carry_out(action)
            self._say(f"  Step {number} is done: {_action_line(action)}")

    async def _tell(self, news: str, is_shown: Callable[[RiskData], object]) -> None:
        """Print the news once a risk with its N-1 list shows it, with the level and its first reasons."""
        risk = await self._wait_for(RiskData, lambda risk: risk.not_curable is not None and is_shown(risk))
        self._say(f"{news} Level: {risk.level}.")
        for reason in risk.level_reasons[:_MOST_REASONS]:
            self._say(f"  {reason}")

    async def _wait_for(self, kind: type[_Result], is_wanted: Callable[[_Result], object]) -> _Result:
        """Return the first current result of this kind that is wanted."""
        try:
            with self._service.bus.listen() as queue:
                async with asyncio.timeout(_PATIENCE_S):
                    while True:
                        data = (await queue.get()).data
                        if isinstance(data, StatusData) and data.cause:
                            raise GridriskError(data.cause)
                        if isinstance(data, kind) and not data.stale and is_wanted(data):
                            return data
        except TimeoutError:
            raise GridriskError(
                f"the demonstration has waited {_PATIENCE_S:g} s in vain for its next result"
            ) from None

    async def _pause(self, seconds: float) -> None:
        await asyncio.sleep(seconds * self._is_watched)


def _is_normal(risk: RiskData) -> bool:
    return risk.level == "normal"


def _action_line(action: PlanAction) -> str:
    fields = vars(action)
    if "to_mw" in fields:
        return f"{named(action)} from {fields['from_mw']:.1f} to {fields['to_mw']:.1f} MW"
    if "to_pu" in fields:
        return f"{named(action)} to {fields['to_pu']:.3f} p.u."
    return f"{action.kind} {named(action)}"
