"""The adjoint gradient against central differences of the exhaustive risk."""

from dataclasses import replace

import numpy as np
import pytest

from gridrisk import read_grid
from gridrisk_engine.advice.gradient import gradient
from gridrisk_engine.cascade.redispatch import target_range
from gridrisk_engine.model.balance import balance, balance_adjoint
from gridrisk_engine.network.elements import MeasuredFlows
from gridrisk_engine.plans.actions.branches import CloseBranch, OpenBranch
from gridrisk_engine.plans.risk import PlanRisk
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import Switching
from oracle_limits import with_limits_and_schemes
from support import (
    RTS96,
    SMALL_CASES,
    Case,
    awkward_grid,
    exhaustive,
    finish,
    individual,
    simulator,
    with_links,
)

STEP_MW = 1e-4
SCALE = np.array([1, 1e4])
# A thousand times the tolerance, so that a gradient of zero cannot pass.
LEAST_SLOPE = 1e-4


def total(engine, events, target_mw):
    search = exhaustive(engine, events, target_mw)
    return search.evaluation.lower[:2] + np.array([search.immediate.loss_mw, search.immediate.cost])


def target_and_direction(engine, events, random):
    """A balanced target clear of the kinks, and a balanced direction in which it is free to move."""
    model, present = engine.model, engine.before_control(events)[0]
    topology, (low, high) = model.topology(present), target_range(model, present)
    inside = present.power_mw + random.uniform(0.02, 0.3, low.size) * ((low + high) / 2 - present.power_mw)
    target = model.balanced(inside, topology, present.units_out)
    free = (target > low + 1e-3) & (target < high - 1e-3)
    direction, island = random.normal(size=target.size) * free, topology.island[model.bus]
    for own in set(island[free]):
        direction[free & (island == own)] -= direction[free & (island == own)].mean()
    return target, direction


def central_differences(engine, events, target, direction):
    ahead, behind = (total(engine, events, target + side * STEP_MW * direction) for side in (1, -1))
    return (ahead - behind) / (2 * STEP_MW) / SCALE


def compare(engine, events, seed):
    target, direction = target_and_direction(engine, events, np.random.default_rng(seed))
    expected = central_differences(engine, events, target, direction)
    assert abs(expected).min() > LEAST_SLOPE
    search = exhaustive(engine, events, target)
    slopes = np.array([finish(gradient(search, kind)) @ direction for kind in (0, 1)])
    assert slopes / SCALE == pytest.approx(expected, rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("name", SMALL_CASES)
@pytest.mark.parametrize(("delay", "ramp"), [(0, 0.2), (0, 0.001), (15, 0.2), (15, 0.001)])
def test_with_and_without_delay_and_binding_ramps(name, delay, ramp):
    redispatch = {"delay_min": delay, "ramp_fraction_per_min": ramp}
    case = Case(name, time={"interval_min": 15, "horizon_min": 45}, redispatch=redispatch)
    compare(case.simulator, case.events, seed=1)


@pytest.mark.parametrize("delay", [0, 15])
def test_when_the_initial_outages_make_islands(delay):
    case = Case("no-delay", redispatch={"delay_min": delay})
    events = (1, 4, 6, 7)
    assert case.model.network.without(events).island_count > 1
    compare(case.simulator, events, seed=2)


@pytest.mark.parametrize("first_seed", range(40))
def test_on_awkward_grids(first_seed):
    # Many of these grids have nothing that can move, or no risk. The next one of the same kind is then taken.
    for seed in range(first_seed, 3000, 60):
        engine = simulator(
            individual(awkward_grid(seed), seed) if seed % 4 == 0 else awkward_grid(seed),
            time={"horizon_min": 30, "load_growth_per_hour": [0, 0.2][seed % 2]},
            outages={"branch_rate_per_year": 500, "generator_rate_per_year": 500},
            redispatch={"delay_min": [0, 0, 15][seed % 3]},
        )
        target, direction = target_and_direction(engine, (), np.random.default_rng(seed))
        if abs(central_differences(engine, (), target, direction)).min() > LEAST_SLOPE:
            break
    compare(engine, (), seed)


@pytest.mark.parametrize("first_seed", range(16))
def test_with_protection_schemes_and_timed_limits(first_seed):
    for seed in range(first_seed, 3000, 16):
        if len((grid := awkward_grid(seed)).branches.ids) < 3 or len(grid.units.ids) < 2:
            continue
        engine = simulator(
            with_limits_and_schemes(grid, seed),
            limits={"raise_rates": True},
            time={"horizon_min": 30},
            outages={"branch_rate_per_year": 500, "generator_rate_per_year": 500},
            protection={"reserve_fraction": 0.2},
            redispatch={"delay_min": 0},
        )
        target, direction = target_and_direction(engine, (), np.random.default_rng(seed))
        if abs(central_differences(engine, (), target, direction)).min() > LEAST_SLOPE:
            break
    compare(engine, (), seed)


@pytest.mark.parametrize("first_seed", range(10))
def test_on_awkward_grids_with_dc_links(first_seed):
    for seed in range(first_seed, 3000, 10):
        engine = simulator(
            with_links(awkward_grid(seed), seed),
            time={"horizon_min": 30},
            outages=dict.fromkeys(
                ("branch_rate_per_year", "generator_rate_per_year", "dc_link_rate_per_year"), 500
            ),
            redispatch={"delay_min": 0},
        )
        target, direction = target_and_direction(engine, (), np.random.default_rng(seed))
        if abs(central_differences(engine, (), target, direction)).min() > LEAST_SLOPE:
            break
    compare(engine, (), seed)


def test_of_the_balance_where_dc_links_are_run_back():
    run_back = 0
    for seed in range(400):
        model = simulator(with_links(awkward_grid(seed), seed)).model
        random = np.random.default_rng(seed)
        topology = model.network.without(())
        network = model.bus, topology.island, topology.island_count, model.limits(())
        power_mw = model.measured_mw * random.uniform(0.5, 0.95, model.bus.size)
        weight, direction = random.normal(size=(2, power_mw.size))
        step_mw = 1e-7 * direction * power_mw
        ahead, behind = (balance(power_mw + side * step_mw, *network) for side in (1, -1))
        slope = balance_adjoint(weight, power_mw, *network)
        assert slope @ step_mw == pytest.approx(weight @ (ahead - behind) / 2, rel=1e-4, abs=1e-8), seed
        kept = np.abs(ahead[model.converters]) / (np.abs(power_mw[model.converters]) + 1e-9)
        run_back += ((kept > 0.01) & (kept < 0.99)).any()
    assert run_back > 30


@pytest.mark.parametrize("delay", [0, 15])
def test_the_risk_gradient_leaves_out_the_kink_of_the_controls_own_cost(delay):
    # Where nothing can fail, the whole suggestion is carried out at its plain price.
    outages = {"branch_rate_per_year": 30 * (not delay), "rate_at_limit_per_hour": 0.2 * (not delay)}
    redispatch = {"ramp_fraction_per_min": 1, "delay_min": delay}
    case = Case("no-delay", redispatch=redispatch, time={"horizon_min": 15}, outages=outages)
    engine, model = case.simulator, case.model
    present = engine.before_control(case.events)[0].power_mw
    slope = finish(gradient(exhaustive(engine, case.events, present), 1, with_control=False))
    for move in {0: 1, 2: -1}, {0: -1, 2: 1}, {0: -1, model.first_load: 1}:
        step = np.zeros(present.size)
        step[list(move)] = 1e-3 * np.array(list(move.values()))
        change = (total(engine, case.events, present + step) - total(engine, case.events, present))[1]
        assert change == pytest.approx(slope @ step + model.price @ abs(step), abs=0.01)


def test_shedding_has_a_slope_on_paths_that_cost_nothing():
    case = Case("calm-start", outages={"branch_rate_per_year": 0, "rate_at_limit_per_hour": 0})
    slope = finish(gradient(exhaustive(case.simulator, (), case.model.given_mw), 0))
    assert slope[case.model.first_load :] - slope[0] == pytest.approx(1)


def with_measured_flows(grid):
    """Flows that circulate beside the DC model's, and reactive power that the DC model lacks."""
    model = simulator(grid).model
    flow_mw = model.flows(model.given_point)
    circulating_mw = 20 * model.network.power_flow.ptdf_column(3)
    circulating_mw[3] -= 20
    reactive_mvar = 0.3 * flow_mw - circulating_mw
    return replace(grid, ac=None, measured_flows=MeasuredFlows(flow_mw + circulating_mw, reactive_mvar))


@pytest.mark.parametrize("name", ["replan", "replan-rising-load"])
@pytest.mark.parametrize(
    ("delay", "horizon"), [(0, 10), (5, 10), pytest.param(10, 15, marks=pytest.mark.slow)]
)
def test_under_the_control_room_profile(name, delay, horizon):
    case = Case(name, with_measured_flows)
    engine = simulator(
        case.grid,
        profile="control-room",
        time=case.sections["time"] | {"interval_min": 5, "horizon_min": horizon, "continuous": False},
        outages={"branch_rate_per_year": 300, "rate_at_limit_per_hour": 0.2},
        redispatch={"delay_min": delay, "ramp_fraction_per_min": 0.01},
    )
    assert engine.model.reference.source == "measured"
    compare(engine, case.events, seed=3)


def test_under_the_control_room_profile_anchored_to_an_ac_power_flow():
    engine = simulator(
        read_grid(RTS96),
        profile="control-room",
        time={"horizon_min": 5, "continuous": False},
        redispatch={"delay_min": 0},
        ac={"cascades": False},
    )
    assert engine.model.reference.source == "ac"
    compare(engine, (21, 22, 23), seed=4)


@pytest.mark.parametrize("lead_min", [0, 15, 30])
def test_by_a_plans_target_after_its_switching(lead_min):
    time = {"interval_min": 15, "horizon_min": lead_min + 30, "load_growth_per_hour": 0.05}
    case = Case("close-a-spare", time=time, plans={"lead_min": lead_min})
    situation = Situation(case.simulator, case.events)
    switching = Switching(situation, [CloseBranch(10), OpenBranch(7)])
    assessor = PlanRisk(situation, exhaustive=True).assessor(switching)
    compare(assessor.simulator, case.events, seed=5)
