"""One grid's service inside the test's own event loop, with a scripted worker, for tests in virtual time."""

import asyncio
import json
import time
from contextlib import AsyncExitStack, closing
from dataclasses import dataclass, replace

import pytest

import gridrisk
from gridrisk_adapters.common.messages import Message
from gridrisk_adapters.storage.database import Database
from gridrisk_daemon.ingest.waiting import Arrival
from gridrisk_daemon.metrics import GridMetrics, Metrics
from gridrisk_daemon.service import GridService
from gridrisk_daemon.state.store import GridStore
from gridrisk_daemon.transports.tasks import cancel
from gridrisk_daemon.worker.assessed_flows import assessed_flows
from gridrisk_daemon.worker.replies import Progress, Update
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.results.advice import Action, Option, with_plans
from gridrisk_shared.config.loading import Layer, load
from support import DATA, INCIDENT, PAPERS, RTS96, papers

UNIX_START_S = 1_800_000_000


@dataclass
class Results:
    grid: object
    risk: object
    advice: object


@pytest.fixture(scope="session")
def results():
    """RTS-96, a real assessment of it, and advice with one action and one plan."""
    grid = gridrisk.read_grid(RTS96)
    advice = gridrisk.advise(
        DATA / "conformance" / "no-delay" / "grid.m", [], settings=PAPERS | {"advice": {"budget_s": 0.01}}
    )
    action = Action(element="gen:1", label="a unit", from_mw=10.0, to_mw=20.0)
    suggested = replace(advice.suggested, actions=(action,))
    option = Option(**vars(advice.baseline), actions=(action,), ramp_min=1.0)
    plan = gridrisk.advise(grid, INCIDENT, settings=PAPERS | {"advice": {"budget_s": 0.01}}).plans[0]
    return Results(
        grid=grid,
        risk=gridrisk.assess(grid, [], settings=PAPERS, max_transitions=20),
        advice=with_plans(replace(advice, suggested=suggested, front=(option,)), (plan,)),
    )


class ScriptedWorker:
    """It answers a new state with a rough risk, and then `refinements` slices later with risk and advice."""

    pid = 0
    first_risk_s = 0.1
    slice_s = 0.05

    def __init__(self, results, sends_flows):
        self._sends_flows = sends_flows
        self.results = results
        self.refinements = 0
        self.lists = []
        """The revisions of the N-1 list, which follow the advice."""
        self.failure = None
        self.starts = 0
        self.interrupts = 0
        self.states = []
        """The time at which each new scenario came, and the scenario."""

    async def wait_until_ready(self):
        self.starts += 1

    async def ask(self, request):
        if self.failure:
            failure, self.failure = self.failure, None
            raise failure
        return await request(self)

    async def ping(self):
        pass

    async def advance(self, scenario, serial, current_serials):
        if scenario:
            self.states.append((asyncio.get_running_loop().time(), scenario))
            self._updates = [
                Update(self.results.risk, final=False),
                *[None] * self.refinements,
                Update(self.results.risk, final=True),
                Update(self.results.advice, final=True),
                *(Update(each, final=n == len(self.lists)) for n, each in enumerate(self.lists, 1)),
            ]
        await asyncio.sleep(self.first_risk_s if scenario else self.slice_s)
        update = self._updates.pop(0)
        progress = Progress(update, transitions=1, prepared=0, finished=not self._updates, store_failures=[])
        if scenario and self._sends_flows:
            simulator = CascadeSimulator(SystemModel(scenario.given, papers()))
            return progress._replace(flows=assessed_flows(simulator, scenario.outages))
        return progress

    def interrupt(self):
        self.interrupts += 1

    def stop(self):
        pass


class RunningGrid:
    def __init__(self, service, worker, metrics, stack):
        self.service = service
        self.worker = worker
        self.stop = stack.aclose
        self._registry = metrics.registry

    async def post(self, document, transport="http"):
        arrival = Arrival(Message(json.dumps(document).encode()), transport)
        (outcome,) = await self.service.intake.take([arrival])
        return outcome.events

    def latest(self, kind):
        """The data as a client reads them."""
        return json.loads(self.service.bus.latest[kind].text)["data"]

    def metric(self, name, **labels):
        return self._registry.get_sample_value(f"gridrisk_{name}", {"grid": "rts96", **labels})


@pytest.fixture
async def start_grid(results, tmp_path, monkeypatch):
    """Start RTS-96 as the server would. Unix time follows the loop's clock, and no thread is used."""
    loop = asyncio.get_running_loop()

    async def without_thread(_store, function, *arguments):
        # While a thread works, virtual time passes at the real rate, which would depend on the machine.
        return function(*arguments)

    monkeypatch.setattr(time, "time", lambda: UNIX_START_S + loop.time())
    monkeypatch.setattr(GridStore, "in_thread", without_thread)

    async def start(*transports, data="data", sends_flows=False, **sections):
        worker = ScriptedWorker(results, sends_flows)
        monkeypatch.setattr("gridrisk_daemon.service.Worker", lambda *_: worker)
        config = load(
            Layer("test", {"grids": {"rts96": {"file": RTS96}}, "ac": {"check": False}, **PAPERS, **sections})
        )
        stack = await grids.enter_async_context(AsyncExitStack())
        database = stack.enter_context(closing(Database(tmp_path / data)))
        metrics = Metrics()
        grid_metrics = GridMetrics(metrics, "rts96", [each.name for each in transports])
        service = GridService("rts96", results.grid, config, database, grid_metrics, transports)
        stack.callback(service.close)
        stack.push_async_callback(cancel, [asyncio.create_task(service.run())])
        return RunningGrid(service, worker, metrics, stack)

    async with AsyncExitStack() as grids:
        yield start
