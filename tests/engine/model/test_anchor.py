"""Reference flows: against PYPOWER and solved cases, and with measurements that are right and wrong."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, runpf
from pypower.idx_brch import PF, PT, QF, QT
from pypower.idx_bus import VA, VM
from pypower.makeYbus import makeYbus

from gridrisk import read_grid
from gridrisk_engine.cache import Cache
from gridrisk_engine.model import given_ac_flow
from gridrisk_engine.model.anchor import reference_flows
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import MeasuredFlows
from references import MATPOWER, tables
from support import RTS96, awkward_grid, make_grid, papers, with_ac

# Branches of RTS-96: a heavily loaded one in a mesh, whose flow is negative, and the only one to a bus.
MESHED = 22
RADIAL = 51


@pytest.fixture(autouse=True)
def forget(monkeypatch):
    """Empties what is remembered of earlier solves, now and when called."""

    def forget():
        monkeypatch.setattr(given_ac_flow, "_by_state", Cache(16))
        monkeypatch.setattr(given_ac_flow, "_last_solution", {})

    forget()
    return forget


@pytest.fixture(scope="module")
def rts96():
    return read_grid(RTS96)


def flows_of(grid):
    return reference_flows(SystemModel(grid, papers()))


def apparent_mva(flows):
    return np.hypot(flows.flow_mw, flows.flow_mvar)


def from_end_mva(grid):
    return given_ac_flow.given_ac_flow(SystemModel(grid, papers())).solution.from_mva.copy()


def measuring(grid, mva, outdated=()):
    return replace(grid, measured_flows=MeasuredFlows(mva.real.copy(), mva.imag.copy(), outdated))


def scaled(grid, factor):
    return replace(
        grid,
        units=replace(grid.units, output_mw=factor * grid.units.output_mw),
        loads=replace(grid.loads, demand_mw=factor * grid.loads.demand_mw),
    )


def stored_mva(path):
    """The apparent power at each branch's more loaded end, by PYPOWER from the voltages in the file."""
    case = tables(path)
    bus, branch = case["bus"], case["branch"]
    branch[:, :2] = np.searchsorted(bus[:, 0], branch[:, :2])
    bus[:, 0] = np.arange(len(bus))
    _, *by_end = makeYbus(case["baseMVA"], bus, branch)
    voltage = bus[:, VM] * np.exp(1j * np.radians(bus[:, VA]))
    ends = branch[:, :2].T.astype(int)
    powers = [
        abs(voltage[end] * (admittance @ voltage)) for end, admittance in zip(ends, by_end, strict=True)
    ]
    return case["baseMVA"] * np.maximum(*powers)


@pytest.mark.slow
def test_a_solved_case_is_reproduced_with_its_units_at_their_limits():
    path = MATPOWER / "case_ACTIVSg2000.m"
    flows = flows_of(read_grid(path))
    assert (flows.source, flows.warnings) == ("ac", ())
    assert apparent_mva(flows) == pytest.approx(stored_mva(path), abs=0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
@pytest.mark.parametrize("name", ["case2383wp", "case1354pegase", "case2869pegase"])
def test_loadings_agree_with_pypower(name):
    """PYPOWER has one slack and no reactive limits, so a few points of difference remain."""
    path = MATPOWER / f"{name}.m"
    grid = read_grid(path)
    solved, success = runpf(tables(path), ppoption(VERBOSE=0, OUT_ALL=0))
    branch = solved["branch"]
    theirs_mva = np.maximum(np.hypot(branch[:, PF], branch[:, QF]), np.hypot(branch[:, PT], branch[:, QT]))
    flows = flows_of(grid)
    error = abs(apparent_mva(flows) - theirs_mva) / grid.branches.rating_mw
    assert success
    assert error.max() < 0.05
    assert np.quantile(error, 0.99) < 0.02
    assert np.corrcoef(flows.flow_mw, branch[:, PF])[0, 1] > 0.999
    assert ["contradict" in warning for warning in flows.warnings] == ([True] if name == "case2383wp" else [])


def test_a_new_set_point_holds_in_a_solved_case():
    grid = read_grid(MATPOWER / "case14.m")
    higher = replace(grid, ac=replace(grid.ac, voltage_pu=grid.ac.voltage_pu + np.array([0, 0, 0, 0.005, 0])))
    solution = given_ac_flow.given_ac_flow(SystemModel(higher, papers())).solution
    assert abs(solution.voltage_pu[5]) == pytest.approx(1.075)


def test_a_flat_start_does_not_contradict_the_set_points():
    grid = with_ac(make_grid([0, 100], [(0, 100, 0, 200)], [(0, 1, 0.1, 0)]), voltage_pu=[1.05])
    assert flows_of(grid).warnings == ()


@pytest.mark.parametrize("ends", [(0, 1), (1, 0)])
def test_the_flow_is_that_of_the_more_loaded_end_and_a_current_limit_counts_its_voltage(ends):
    grid = with_ac(make_grid([0, 100], [(0, 100, 0, 200)], [(*ends, 0.1, 150)]), voltage_pu=[1.05])
    # The load draws no Mvar, so the sending end gives those that the line takes.
    received_squared = (1.05**2 + np.sqrt(1.05**4 - 4 * 0.1**2)) / 2
    sent_mva = 100 + 100j * 0.1 / received_squared
    flows = flows_of(grid)
    direction = 1 if ends == (0, 1) else -1
    assert flows.flow_mw + 1j * flows.flow_mvar == pytest.approx([direction * sent_mva], abs=1e-3)
    assert flows.rating_factor.tolist() == [1]

    flows = flows_of(replace(grid, branches=replace(grid.branches, current_limited=(0,))))
    assert apparent_mva(flows) / flows.rating_factor == pytest.approx([100 / received_squared**0.5], abs=5e-3)


def test_a_current_limit_takes_the_voltage_of_the_end_with_more_current():
    """The line's charging supplies the load's Mvar, so more current leaves it than enters."""
    grid = with_ac(
        make_grid([0, 50], [(0, 50, 0, 200)], [(0, 1, 0.2, 150)]), demand_mvar=[0, 60], from_shunt_pu=[0.6j]
    )
    flows = flows_of(replace(grid, branches=replace(grid.branches, current_limited=(0,))))
    half = 0.5 - 0.2 * 0.6
    received_pu = np.sqrt(half + np.sqrt(half**2 - 0.2**2 * (0.5**2 + 0.6**2)))
    assert flows.flow_mw + 1j * flows.flow_mvar == pytest.approx([50 + 60j])
    assert flows.rating_factor == pytest.approx([received_pu], abs=1e-5)


def test_without_ac_data_the_flows_are_exactly_dc():
    flows = flows_of(make_grid([0, 100], [(0, 100, 0, 200)], [(0, 1, 0.1, 0), (0, 1, 0.2, 0)]))
    assert flows.source == "dc"
    assert flows.flow_mw == pytest.approx([200 / 3, 100 / 3], abs=1e-12)
    assert not flows.flow_mvar.any()
    assert flows.warnings[0].startswith("the grid has no AC data, so this result is in plain DC")


def test_an_island_without_a_solution_is_in_dc_and_the_other_in_ac():
    grid = make_grid([0, 100, 0, 300], [(0, 100, 0, 900), (2, 300, 0, 900)], [(0, 1, 0.2, 0), (2, 3, 0.2, 0)])
    flows = flows_of(with_ac(grid))
    (warning,) = flows.warnings
    assert flows.source == "mixed"
    assert flows.flow_mw == pytest.approx([100, 300])
    assert flows.flow_mvar[0] > 20
    assert flows.flow_mvar[1] == 0
    assert warning.startswith("branch:2: the AC power flow finds no solution")


def test_reactive_limits_are_given_up_before_the_ac_solution():
    grid = make_grid([0, 300], [(0, 300, 0, 900), (1, 0, 0, 10)], [(0, 1, 0.2, 0)])
    flows = flows_of(with_ac(grid, max_mvar=[900, 1]))
    (warning,) = flows.warnings
    assert flows.source == "ac"
    # Both ends at 1 p.u.: sin δ = 0.6, and each gives (1 - cos δ) / x.
    assert abs(flows.flow_mvar) == pytest.approx([100])
    assert "solved without" in warning


@pytest.mark.slow
def test_a_state_gives_the_same_bytes_whatever_was_solved_before(forget):
    grid = read_grid(MATPOWER / "case_ACTIVSg2000.m")
    first = flows_of(scaled(grid, 0.995))
    forget()
    other = flows_of(scaled(grid, 0.97))
    second = flows_of(scaled(grid, 0.995))
    assert other.flow_mw.tobytes() != first.flow_mw.tobytes()
    assert second.flow_mw.tobytes() == first.flow_mw.tobytes()
    assert second.flow_mvar.tobytes() == first.flow_mvar.tobytes()


def test_only_an_equal_state_is_looked_up(rts96):
    def solution(grid, **sections):
        return given_ac_flow.given_ac_flow(SystemModel(grid, papers(**sections))).solution

    first = solution(rts96)
    branches = rts96.branches
    changed = [
        solution(scaled(rts96, 0.99)),
        solution(replace(rts96, ac=replace(rts96.ac, demand_mvar=0.9 * rts96.ac.demand_mvar))),
        solution(replace(rts96, branches=replace(branches, in_service=np.arange(120) != MESHED))),
        solution(replace(rts96, branches=replace(branches, shift_rad=0.1 * (np.arange(120) == MESHED)))),
        solution(replace(rts96, units=replace(rts96.units, max_mw=2 * rts96.units.max_mw))),
        solution(rts96, ac={"reactive_limit_factor": 2}),
    ]
    assert solution(scaled(rts96, 1.0)) is first
    assert all(abs(other.from_mva - first.from_mva).max() > 1 for other in changed)


@pytest.mark.parametrize("seed", range(5))
def test_noisy_measurements_of_a_grid_that_the_model_has_wrong_are_all_used(rts96, seed):
    """The true grid has other impedances, and a phase shift that the model does not know of."""
    random = np.random.default_rng(seed)
    truth = replace(
        rts96,
        ac=replace(rts96.ac, impedance_pu=rts96.ac.impedance_pu * random.uniform(0.7, 1.3, 120)),
        branches=replace(rts96.branches, shift_rad=0.15 * (np.arange(120) == MESHED)),
    )
    flows = flows_of(measuring(rts96, from_end_mva(truth) * random.normal(1, 0.01, 120)))
    assert abs(from_end_mva(truth) - from_end_mva(rts96)).max() > 60
    assert (flows.source, flows.warnings) == ("measured", ())
    assert apparent_mva(flows) == pytest.approx(apparent_mva(flows_of(truth)), rel=0.04, abs=8)


@pytest.mark.parametrize(
    ("corrupt", "cause"),
    [
        (lambda mva: -mva, "wrong sign"),
        (lambda mva: 1000 * mva, "more than the branch could carry"),
        (lambda mva: complex(mva.real, np.inf), "more than the branch could carry"),
        (lambda mva: 0.5 * mva, "breaks the power balance"),
        (lambda mva: 0, "breaks the power balance"),
        (lambda mva: complex(np.nan, np.nan), "no flow is measured"),
    ],
)
def test_a_wrong_measurement_is_named_and_replaced(rts96, corrupt, cause):
    mva = from_end_mva(rts96)
    mva[MESHED] = corrupt(mva[MESHED])
    flows = flows_of(measuring(rts96, mva))
    (warning,) = flows.warnings
    assert warning.elements == (f"branch:{MESHED + 1}",)
    assert cause in warning
    assert flows.source == "mixed"
    assert flows.flow_mw == pytest.approx(flows_of(rts96).flow_mw, abs=2e-3)


def test_a_measurement_that_one_bus_bears_out_beats_a_stale_load():
    grid = make_grid([0, 0, 40], [(0, 40, 0, 200)], [(0, 1, 0.1, 100), (1, 2, 0.1, 100)])
    flows = flows_of(measuring(grid, np.array([95 + 5j, 95 + 5j])))
    assert (flows.source, flows.warnings) == ("measured", ())
    assert flows.flow_mw.tolist() == [95, 95]
    assert flows.flow_mvar.tolist() == [5, 5]


def test_a_flow_that_really_runs_the_other_way_is_used():
    grid = make_grid([0, 40], [(0, 40, 0, 200)], [(0, 1, 0.1, 100)] * 2)
    flows = flows_of(measuring(grid, np.array([60 + 0j, -20 + 0j])))
    assert (flows.flow_mw.tolist(), flows.warnings) == ([60, -20], ())


@pytest.mark.parametrize(("share_of_rating", "is_used"), [(0.3, True), (0.7, False)])
def test_a_lone_measurement_is_used_unless_it_is_far_off(rts96, share_of_rating, is_used):
    mva = np.full(120, complex(np.nan, np.nan))
    mva[MESHED] = from_end_mva(rts96)[MESHED] - share_of_rating * rts96.branches.rating_mw[MESHED]
    flows = flows_of(measuring(rts96, mva))
    assert flows.source == ("mixed" if is_used else "ac")
    assert any("far from the power flow" in warning for warning in flows.warnings) != is_used


@pytest.mark.parametrize("factor", [-1, 0, 0.01])
def test_a_feed_of_the_other_sign_or_of_zeros_or_in_per_unit_is_not_used(rts96, factor):
    flows = flows_of(measuring(rts96, factor * from_end_mva(rts96)))
    assert flows.source == "ac"
    assert "check their sign and unit" in flows.warnings[0]


def test_old_partial_and_stray_measurements_are_named(rts96):
    grid = replace(rts96, branches=replace(rts96.branches, in_service=np.arange(120) != 0))
    mva = from_end_mva(grid)
    mva[0] = 50
    mva[MESHED] = complex(np.nan, np.nan)
    mva.imag[RADIAL] = np.nan
    flows = flows_of(measuring(grid, mva, outdated=(MESHED,)))
    old, partial, stray = flows.warnings
    assert old.startswith(f"branch:{MESHED + 1}: the measured flow is too old")
    assert partial.startswith(f"branch:{RADIAL + 1}: no reactive flow")
    assert stray.startswith("branch:1: a flow is measured, but the branch is out of service")
    assert flows.flow_mw[0] == 0
    assert flows.flow_mvar == pytest.approx(flows_of(grid).flow_mvar, abs=2e-3)


@pytest.mark.slow
def test_awkward_grids_and_wild_measurements_give_finite_flows():
    sources = set()
    for seed in range(150):
        random = np.random.default_rng(seed)
        grid = with_ac(awkward_grid(seed))
        if seed % 2:
            wild = random.choice([np.nan, np.inf, -np.inf, 0, 30, -70, 1e300], (2, len(grid.branches.ids)))
            grid = replace(grid, measured_flows=MeasuredFlows(*wild))
        flows = flows_of(grid)
        assert (apparent_mva(flows) < 1e5).all(), seed
        assert flows.warnings or flows.source in ("ac", "measured") or not grid.branches.ids, seed
        sources.add(flows.source)
    assert sources == {"ac", "dc", "mixed", "measured"}
