"""The grid of electrical buses is the detailed grid: in its flows, and in every field that holds a row."""

import re
from dataclasses import fields, is_dataclass, replace
from typing import get_args, get_type_hints

import numpy as np
import pytest

from gridrisk_engine.network.ac_equipment import EndLimits, SwitchedShunt, TapChanger
from gridrisk_engine.network.controls import BusSplit, Controls, PhaseShifter
from gridrisk_engine.network.elements import (
    AcceptedViolation,
    Branches,
    CommonModeOutage,
    Element,
    Grid,
    MeasuredFlows,
    NodeMap,
)
from gridrisk_engine.network.limits import Interface, ProtectionScheme, SchemeAction, TimedLimits
from gridrisk_engine.network.topology_processor import process_topology
from support import make_grid, simulator, with_ac

CARRIED = """
Buses.auxiliary Buses.numbered_bus Loads.bus Units.bus Branches.from_bus Branches.to_bus Branches.transformers
Branches.switches Branches.current_limited Branches.limited_at_from_end Branches.breakers
Branches.fixed_connections Branches.open_at_from_end Branches.open_at_to_end EndLimits.branches
MeasuredFlows.outdated CommonModeOutage.elements AcceptedViolation.element Grid.groups Grid.aliases
Grid.held_branches AcData.regulated_bus SwitchedShunt.bus SwitchedShunt.regulated_bus TapChanger.branch
PhaseShifter.branch BusSplit.bus BusSplit.moved Controls.closable Controls.forbidden
TimedLimits.branches Interface.branches ProtectionScheme.outages ProtectionScheme.watched
SchemeAction.elements Contingency.outages Change.buses Change.moved_to Change.rows
"""
# Units and loads keep their rows, and the other numbers here are no rows.
UNCHANGED = """
Loads.exchanges Loads.boundary_lines Loads.disconnected Units.external_grids Units.compensators
Units.converters Units.slack Units.without_slack CapabilityCurve.unit AcData.susceptance_limited
DcLink.from_load DcLink.to_load DcLink.further_loads LoadCurves.curve_of_load SwitchedShunt.step
TapChanger.position TapChanger.lowest_position PhaseShifter.tap_positions SourceReport.state_checksum
RecordCount.in_file RecordCount.read
Grid.spent_schemes
"""


def whole_number_fields(kind, found):
    for argument in get_args(kind):
        whole_number_fields(argument, found)
    if is_dataclass(kind) and kind is not NodeMap:
        for name, hint in get_type_hints(kind).items():
            if re.search(r"\bint(64)?\b|\bElement\b", str(hint)):
                found.add(f"{kind.__name__}.{name}")
            whole_number_fields(hint, found)
    return found


def test_every_field_that_may_hold_a_row_is_known_to_the_processor():
    """Carry a new field of bus or branch rows through `_Reduction`, check it below, and list it above."""
    assert whole_number_fields(Grid, set()) <= {*CARRIED.split(), *UNCHANGED.split()}


def bays():
    """Nodes 0 to 2 are one bus, and so are 3 and 4. The lines, rows 3 and 4, both leave from node 2 or 1."""
    switches = [(0, 1, 0, 0), (2, 0, 0, 0), (3, 4, 0, 0)]
    grid = make_grid([0, 0, 0, 0, 90], [(0, 90, 0, 200)], [*switches, (1, 3, 0.1, 100), (2, 4, 0.2, 100)])
    loads = replace(grid.loads, ids=("5",), bus=np.array([4]), demand_mw=np.array([90.0]))
    return replace(grid, loads=loads, branches=replace(grid.branches, switches=(0, 1, 2)))


def test_rows_of_buses_and_branches_name_the_same_equipment_afterwards():
    grid = with_ac(bays(), demand_mvar=[0], shunt_mva=[0, 0, 0, 2j, 3j])
    line, node = Element("branch", 4), Element("bus", 4)
    lists = [
        each.name for each in fields(Branches) if each.type == tuple[int, ...] and each.name != "switches"
    ]
    shunt = SwitchedShunt("C", 4, 0, (3.0,), regulated_bus=3)
    grid = replace(
        grid,
        buses=replace(grid.buses, auxiliary=(1, 2, 3), numbered_bus=(0, 0, 0, 4, 4)),
        branches=replace(
            grid.branches,
            **dict.fromkeys(lists, (4,)),
            end_limits=EndLimits(np.array([4]), np.ones((1, 2, 3))),
        ),
        ac=replace(grid.ac, regulated_bus=np.array([3]), switched_shunts=(shunt,)),
        controls=Controls((PhaseShifter(4, 0, 1),), (), (BusSplit(4, (line,)),), (4,), (line, node)),
        groups={"tower": (line,)},
        aliases={"other": line},
        parameters={("branch", "trip_loading"): np.arange(5.0)},
        common_mode_outages=(CommonModeOutage("both", (line,), 1.0),),
        measured_flows=MeasuredFlows(*np.full((2, 5), np.nan), (4,)),
        tap_changers=(TapChanger("T", 4, 0, 0, (1,), (1,), (1,), (0,)),),
        accepted_violations=(AcceptedViolation(line, 1.2), AcceptedViolation(node, 0.8)),
        held_branches=(4,),
    )
    new, outages = process_topology(grid, [line])
    assert (new.buses.ids, new.branches.ids) == (("1", "5"), ("4", "5"))
    line, bus = Element("branch", 1), Element("bus", 1)
    assert {getattr(new.branches, name) for name in lists} == {(1,)}
    assert (new.buses.auxiliary, new.buses.numbered_bus, new.branches.switches) == ((), (0, 1), ())
    assert new.controls == Controls((PhaseShifter(1, 0, 1),), (), (BusSplit(1, (line,)),), (1,), (line, bus))
    assert outages == new.groups["tower"] == new.common_mode_outages[0].elements == (new.aliases["other"],)
    assert outages == (line,)
    assert [each.element for each in new.accepted_violations] == [line, bus]
    assert new.held_branches == new.measured_flows.outdated == (new.tap_changers[0].branch,) == (1,)
    assert new.ac.switched_shunts == (replace(shunt, bus=1, regulated_bus=1),)
    assert [*new.branches.end_limits.branches, *new.ac.regulated_bus, *new.loads.bus] == [1, 1, 1]
    assert (list(new.ac.shunt_mva), list(new.parameters["branch", "trip_loading"])) == ([0, 5j], [3, 4])


def test_limits_follow_their_branches_and_a_switch_that_is_watched_or_opened_is_retained():
    def with_limits(grid, line, watched, opened):
        limits = TimedLimits.of([(line, 1.3, 10)])
        action = SchemeAction("open", (Element("branch", opened),))
        return replace(
            grid,
            branches=replace(grid.branches, timed_limits=limits),
            table_limits=limits,
            interfaces=(Interface("cut", (line, watched), (1.0, -1.0)),),
            schemes=(
                ProtectionScheme("one", (action,), (Element("branch", line),), Element("branch", watched)),
            ),
        )

    new = process_topology(with_limits(bays(), 4, 1, 2)).grid
    assert new.branches.ids == ("2", "3", "4", "5")
    expected = with_limits(new, 3, 0, 1)
    assert (new.interfaces, new.schemes) == (expected.interfaces, expected.schemes)
    assert [*new.table_limits.branches, *new.branches.timed_limits.branches] == [3, 3]


@pytest.mark.parametrize("seed", range(12))
def test_the_flows_after_an_outage_are_those_of_the_detailed_grid(seed):
    random = np.random.default_rng(seed)
    ends = random.integers(14, size=(22, 2))
    branches = [
        (*pair, 0, 0) if row < 10 else (*pair, random.uniform(0.1, 0.3), 900) for row, pair in enumerate(ends)
    ]
    grid = make_grid(random.uniform(0, 30, 14), [(0, 100, 0, 900), (7, 100, 0, 900)], branches)
    table = replace(grid.branches, switches=tuple(range(10)), in_service=random.random(22) < 0.9)
    grid = replace(grid, branches=table)
    outages = [Element("branch", int(random.integers(22))), Element("bus", int(random.integers(1, 7)))]

    def line_flows_mw(grid, outages):
        model = simulator(grid).model
        return model.present_flows(model.events_of(outages)).flow_mw[-12:]

    assert line_flows_mw(*process_topology(grid, outages)) == pytest.approx(
        line_flows_mw(grid, outages), abs=1e-6
    )


@pytest.mark.parametrize(
    ("measured_mw", "expected_mw"),
    [
        ([61, -29, 5, np.nan, np.nan], [61, 29]),
        ([61, np.nan, np.nan, 62, np.nan], [62, np.nan]),
        ([np.nan, np.nan, 5, np.nan, np.nan], [np.nan, np.nan]),
    ],
)
def test_a_flow_that_is_measured_on_a_lines_breaker_is_the_lines(measured_mw, expected_mw):
    flows = MeasuredFlows(np.array(measured_mw), np.array(measured_mw) / 10)
    found = process_topology(replace(bays(), measured_flows=flows)).grid.measured_flows
    assert found.flow_mw == pytest.approx(expected_mw, nan_ok=True)
    assert 10 * found.flow_mvar == pytest.approx(expected_mw, nan_ok=True)
