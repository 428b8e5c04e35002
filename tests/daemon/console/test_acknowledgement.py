"""When an acknowledgement holds, and when it lapses."""

import asyncio
from dataclasses import replace

import pytest

from gridrisk_adapters.events.outbound import AC_OFF, RiskData, Trace
from gridrisk_daemon.console.acknowledgement import Acknowledgement, SeenAlarm
from gridrisk_daemon.publishing.bus import ResultBus
from gridrisk_engine.network.elements import Element
from gridrisk_engine.results.common import Overload
from gridrisk_engine.results.present import VoltageViolation
from gridrisk_engine.tasks import AssessmentTask
from support import make_grid, simulator

SEEN = SeenAlarm(level="warning", outages={"branch:1"}, overloads={"branch:2"})
ANOTHER_OVERLOAD = Overload(element="branch:3", label="", flow_mw=1, loading=1.1)


@pytest.fixture(scope="module")
def warning():
    grid = make_grid([0, 110], [(0, 110, 0, 200)], [(0, 1, 0.1, 100)] * 2)
    task = AssessmentTask(simulator(grid), [Element("branch", 0)], method="exhaustive")
    task.extend()
    return RiskData(
        **vars(task.result()) | {"level": "warning"},
        outages=["branch:1"],
        state_version=1,
        revision=1,
        final=True,
        stale=False,
        degraded=False,
        reasons=[],
        computed_at="",
        trace=Trace(grid="grid", state_version=1, inputs="", seed=0, gridrisk=""),
        ac=AC_OFF,
    )


@pytest.mark.parametrize(
    ("change", "holds"),
    [
        ({"state_version": 2}, True),
        ({"level": "alarm"}, False),
        ({"level": "normal"}, False),
        ({"outages": ["branch:1", "gen:1"]}, False),
        ({"overloads": (ANOTHER_OVERLOAD,)}, False),
    ],
)
async def test_it_lapses_if_the_alarm_clears_or_grows_even_for_a_moment(warning, change, holds):
    bus = ResultBus("grid")
    acknowledgement = Acknowledgement(bus)
    assert not acknowledgement.give(SEEN)
    bus.publish(warning)
    assert acknowledgement.give(SEEN)
    await asyncio.sleep(0)

    bus.publish(replace(warning, **change))
    assert Acknowledgement(bus).give(SEEN) == holds
    bus.publish(warning)
    await asyncio.sleep(0)
    assert (acknowledgement.time_s is not None) == holds


def changed(risk, *, loading=1.1, risk_mw=20.0, **fields):
    overloads = (replace(risk.overloads[0], loading=loading),) if loading > 1 else ()
    loss_mw = replace(risk.risk.loss_mw, ci95=(0.9 * risk_mw, 1.1 * risk_mw))
    return replace(risk, overloads=overloads, risk=replace(risk.risk, loss_mw=loss_mw), **fields)


LOW_VOLTAGE = VoltageViolation(element="bus:2", label="", voltage_pu=0.89, limit_pu=0.9)


@pytest.mark.parametrize(
    ("steps", "holds"),
    [
        ([{"loading": 1.13, "risk_mw": 25}, {"loading": 1.09, "risk_mw": 18}, {}], True),
        ([{"loading": 1.01}, {"loading": 0.99, "near_limits": ("branch:2",)}, {"loading": 1.01}], True),
        ([{"loading": 0.5, "outages": []}], True),
        ([{"loading": 1.16}], False),
        ([{"risk_mw": 50}], False),
        ([{"voltages": (LOW_VOLTAGE,)}], False),
        ([{"has_solution": False}], False),
        ([{"unsupplied_mw": 5}], False),
        ([{"outages": [], "loading": 0.5, "risk_mw": 0.7}, {}], False),
        ([{"risk_mw": 0.7}, {}], False),
        ([{"loading": 1.02}, {}], False),
    ],
)
async def test_it_lapses_once_the_alarm_is_worse_than_it_has_been_since(warning, steps, holds):
    bus = ResultBus("grid")
    acknowledgement = Acknowledgement(bus)
    bus.publish(changed(warning))
    assert acknowledgement.give(SEEN)
    for step in steps:
        bus.publish(changed(warning, **step))
        await asyncio.sleep(0)
    assert (acknowledgement.time_s is not None) == holds
