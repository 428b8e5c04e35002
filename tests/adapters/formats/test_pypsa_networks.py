"""PyPSA's optimised, planned and tapped networks, against its own solvers and by hand."""

import pytest

import gridrisk
from gridrisk import read_grid
from gridrisk_engine.network.set_points import with_taps
from solved_ac import solved

pytestmark = pytest.mark.slow


@pytest.fixture
def triangle():
    import pypsa

    network = pypsa.Network()
    network.add("Bus", ["a", "b", "c"], v_nom=380)
    network.add("Line", ["ab", "bc", "ac"], bus0=["a", "b", "a"], bus1=["b", "c", "c"], x=10, r=1, s_nom=500)
    network.add("Generator", ["a", "b"], bus=["a", "b"], p_nom=900, marginal_cost=[90, 10])
    network.add("Load", "c", bus="c", p_set=600)
    return network


def saved(network, tmp_path):
    network.export_to_netcdf(tmp_path / "a.nc")
    return read_grid(tmp_path / "a.nc")


def test_an_optimised_network_has_its_dispatch_and_only_the_units_that_were_built(triangle, tmp_path):
    triangle.add("Generator", "fixed", bus="c", p_nom=50, p_set=20)
    triangle.add("Generator", "unbuilt", bus="c", p_nom=400, p_nom_extendable=True, capital_cost=1e6)
    triangle.optimize(include_objective_constant=False, log_to_console=False)
    for grid in read_grid(triangle), saved(triangle, tmp_path):
        assert list(grid.units.output_mw) == pytest.approx([0, 580, 20, 0])
        assert list(grid.live_units) == [True, True, True, False]


@pytest.mark.parametrize(
    ("build_year", "lifetime", "is_there"), [(2040, 40, False), (1980, 50, False), (2030, 9, True)]
)
def test_a_line_is_there_only_within_its_life(build_year, lifetime, is_there, triangle, tmp_path):
    triangle.set_investment_periods([2030, 2040])
    triangle.lines.loc["ac", ["build_year", "lifetime"]] = build_year, lifetime
    assert triangle.components["Line"].get_active_assets(2030)["ac"] == is_there
    for grid in read_grid(triangle), saved(triangle, tmp_path):
        assert gridrisk.check(grid).flows_mw == pytest.approx([200, 200, 400] if is_there else [600, 600, 0])


def test_s_max_pu_is_a_margin_unless_it_is_zero_or_a_series(triangle):
    triangle.lines["s_max_pu"] = 0.7, 0.7, 0.0
    triangle.lines_t.s_max_pu["bc"] = 0.7 * 1.2
    grid = read_grid(triangle)
    assert list(grid.branches.rating_mw[:2]) == pytest.approx([500, 600])
    assert gridrisk.check(grid).flows_mw == pytest.approx([600, 600, 0])
    assert "branch:ac: has s_max_pu = 0, so it can carry nothing and is out of service" in grid.warnings


@pytest.mark.parametrize("tap_side", [0, 1])
def test_voltages_after_a_tap_move_are_those_of_pf(tap_side, triangle):
    triangle.add("Bus", "d", v_nom=110)
    triangle.add("Load", "d", bus="d", p_set=90, q_set=40)
    triangle.add("ShuntImpedance", "d", bus="d", b=1e-3, g=1e-4)
    triangle.generators.loc["b", ["control", "p_set"]] = "PV", 300
    triangle.buses["v_mag_pu_set"] = 1.02, 1.03, 1, 1
    own_type = "160 MVA 380/110 kV"
    triangle.transformer_types.loc[own_type, "tap_side"] = tap_side
    triangle.add("Transformer", "t", bus0="c", bus1="d", type=own_type, tap_position=2)
    grid = with_taps(read_grid(triangle), {"t": -4})
    triangle.transformers["tap_position"] = -4
    triangle.pf()
    assert solved(grid).voltage_pu == pytest.approx(triangle.buses_t.v_mag_pu.iloc[0].to_dict(), abs=1e-5)
    assert list(grid.buses.nominal_kv) == [380, 380, 380, 110]
