"""The grid at one step: how loads, units and shunts follow a schedule."""

from dataclasses import replace

import numpy as np
import pytest

from gridrisk import InputError, read_grid
from gridrisk_engine.ahead.following import SHUT_DOWN
from gridrisk_engine.ahead.scheduled_grid import ScheduledGrid
from gridrisk_engine.network.schedule import Schedule
from gridrisk_engine.settings import Settings
from references import MATPOWER
from solved_ac import solved
from support import DATA

GMLC = read_grid(MATPOWER / "case_RTS_GMLC.m")
WIND = 154


def at(grid, values, dispatch="file"):
    schedule = Schedule.of([0.0], {name: [value] for name, value in values.items()})
    none = np.zeros(len(grid.units.ids), bool)
    return ScheduledGrid(grid, schedule, dispatch, Settings()).at(0, none, none)


def test_the_load_of_the_file_gives_the_file():
    for grid in GMLC, read_grid(MATPOWER / "case118.m"):
        same = at(grid, {"system": grid.live_demand_mw.sum()})
        assert same.units.output_mw == pytest.approx(grid.units.output_mw)
        assert solved(same).voltage_pu == pytest.approx(solved(grid).voltage_pu, abs=1e-5)


def test_a_unit_that_is_cut_off_is_left_alone():
    is_at_207 = (GMLC.branches.from_bus == 30) | (GMLC.branches.to_bus == 30)
    grid = replace(GMLC, branches=replace(GMLC.branches, in_service=~is_at_207))
    assert SHUT_DOWN in at(grid, {"load:207": 1}).warnings
    assert SHUT_DOWN not in at(grid, {"load:207": 0}).warnings


def test_a_total_holds_the_narrower_columns():
    demand_mw = at(GMLC, {"system": 7000, "area:1": 2000, "load:101": 50, "dc:dc1": 40}).loads.demand_mw
    assert [demand_mw[0], demand_mw[:24].sum(), demand_mw[:73].sum()] == pytest.approx([50, 2000, 7000])
    assert demand_mw[24:73] == pytest.approx(GMLC.loads.demand_mw[24:73] * 5000 / 5700)
    assert demand_mw[73:].tolist() == [40, -40]
    with pytest.raises(InputError, match="'system' is 1,000 MW, but the narrower columns"):
        at(GMLC, {"system": 1000, "area:1": 2000})


@pytest.mark.parametrize("seed", range(12))
def test_units_meet_the_load_within_their_limits(seed):
    random = np.random.default_rng(seed)
    load_mw, wind_mw, gas_mw = random.uniform([2500, 0, 170], [8550, 790, 355])
    values = {"system": load_mw, f"gen:{WIND + 1}": wind_mw, "gen:9": gas_mw, "gen:3": 0}
    grid = at(GMLC, values, "scopf" if seed % 4 == 3 else "file")
    units, is_live = grid.units, grid.live_units
    assert load_mw - 1e-3 <= units.output_mw[is_live].sum() <= 1.02 * load_mw
    assert (units.output_mw <= units.max_mw + 1e-6)[is_live].all()
    assert (is_live[WIND], units.max_mw[WIND], is_live[2]) == (True, wind_mw, False)
    assert is_live.sum() == GMLC.live_units.sum() or SHUT_DOWN in grid.warnings
    if seed % 4 != 3:
        assert (units.output_mw >= GMLC.units.min_mw - 1e-6)[is_live].all()
        assert units.output_mw[[WIND, 8]] == pytest.approx([wind_mw, gas_mw])


def test_capacitors_keep_the_voltage_of_the_file():
    ring = read_grid(DATA / "wrong-answers" / "ring.raw")
    # The bank of 25 Mvar has five steps in all.
    steps = [at(ring, {"load:B3-L1": load_mw}).ac.switched_shunts[0].step for load_mw in (10, 90, 170)]
    assert steps == [0, 1, 2]
    fixed = replace(ring, ac=replace(ring.ac, switched_shunts=()))
    lighter = at(fixed, {"load:B3-L1": 60})
    assert 0 < lighter.ac.shunt_mva[2].imag < 20
    assert solved(lighter).voltage_pu["B3"] == pytest.approx(solved(ring).voltage_pu["B3"], abs=1e-4)
