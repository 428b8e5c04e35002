"""The AC multi-timescale simulator."""

from dataclasses import replace

import numpy as np
import pytest

from gridrisk import read_grid
from gridrisk_engine.cascade.ac.middle_timescale import _reachable_range, redispatch_round, stress_rates
from gridrisk_engine.cascade.ac.short_timescale import simulate_short_term
from gridrisk_engine.cascade.ac.simulator import AcSimulator
from gridrisk_engine.cascade.event_log import loss_mw
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import AcceptedViolation, Element
from gridrisk_engine.network.parameters import LoadCurves
from gridrisk_engine.opf.redispatch_lp import new_solver
from gridrisk_engine.settings import Settings
from gridrisk_engine.studies import simulation
from gridrisk_engine.studies.jobs import run_serially
from gridrisk_engine.studies.sampling import _Start
from ieee30 import SETTINGS, VARIANTS, write_case
from references import MATPOWER
from support import RTS96, awkward_grid, make_grid, papers, with_ac

AT_LIMIT_PER_HOUR = 60 / 45
AT_VOLTAGE_TRIP_PER_HOUR = 60 / 30


@pytest.fixture(scope="module")
def ieee30(tmp_path_factory):
    return read_grid(write_case(tmp_path_factory.mktemp("case")))


def job(grid, changes, count, any_time=False):
    sections = {name: SETTINGS.get(name, {}) | changes.get(name, {}) for name in SETTINGS | changes}
    return simulation.SimulationJob(grid, papers(**sections), "ac", ((),), 1, any_time, count)


def simulated(job):
    return simulation.simulate(job, run_serially)


def after(grid, events, **sections):
    """The state after these initial outages, the log, and the simulator."""
    event_log = []
    simulator = AcSimulator(SystemModel(grid, papers(**sections)))
    return simulator.root(events, event_log), event_log, simulator


def losses(event_log):
    return [(entry.cause, entry.loss_mw) for entry in event_log]


@pytest.mark.slow
def test_with_a_short_reactive_reserve_unit_outages_raise_the_risk(ieee30):
    usual = simulated(job(ieee30, VARIANTS["as it is"], 400))
    short = simulated(job(ieee30, VARIANTS["short reactive reserve"], 400))
    none_fail = simulated(job(ieee30, VARIANTS["short reserve, no unit outages"], 400))
    assert usual.loss_mw_ci95[1] < short.loss_mw_ci95[0]
    assert none_fail.loss_mw_ci95[1] < short.loss_mw_ci95[0]

    *earlier, last = short.stages
    assert last.loss_mw_ci95[0] > max(stage.loss_mw_ci95[1] for stage in earlier)
    by_cause_mw = sum(sum(stage.loss_mw_by_cause.values()) for stage in short.stages)
    assert by_cause_mw == pytest.approx(short.loss_mw)
    assert {event["timescale"] for event in short.to_dict()["events"]} == {"seconds", "minutes", "hours"}


@pytest.mark.slow
def test_cautious_redispatch_lowers_the_risk(ieee30):
    bold_mw = job(ieee30, VARIANTS["margin 1.0"], 250).run_chunk(0)["stage_mw"].sum(axis=1)
    cautious_mw = job(ieee30, VARIANTS["margin 0.9"], 250).run_chunk(0)["stage_mw"].sum(axis=1)
    saved_mw = bold_mw - cautious_mw
    assert saved_mw.mean() > 1.96 * saved_mw.std() / np.sqrt(saved_mw.size)


@pytest.mark.slow
def test_a_chunk_is_the_same_whatever_came_before_it(ieee30):
    used = job(ieee30, {}, 300)
    list(used.samples(range(60)))
    stage_mw = used.run_chunk(1)["stage_mw"]
    assert stage_mw.any()
    assert np.array_equal(stage_mw, job(ieee30, {}, 300).run_chunk(1)["stage_mw"])


def test_past_the_nose_load_is_shed_until_there_is_a_solution():
    """A lossless line at 1 p.u. carries 1 / 2x at most: 250 MW here, and 300 · 0.9² is the first below it."""
    grid = with_ac(make_grid([0, 300], [(0, 300, 0, 900)], [(0, 1, 0.2, 0)] * 2))
    state, event_log, _ = after(grid, [0])
    assert losses(event_log) == [("undervoltage shedding", pytest.approx(57))]
    assert abs(state.flow.voltage_pu[1]) ** 2 == pytest.approx(0.5 + (0.25 - (0.2 * 2.43) ** 2) ** 0.5)

    _, event_log, _ = after(grid, [0], ac={"shedding_rounds": 0})
    assert losses(event_log) == [("splitting", 0), ("balancing", 300)]
    never_split = {"shedding_rounds": 0, "split_angle_degrees": 360, "split_voltage_pu": 99}
    _, event_log, _ = after(grid, [0], ac=never_split)
    assert losses(event_log) == [("collapse", 300), ("collapse", 0)]


def test_shedding_spares_the_loads_whose_voltage_holds():
    grid = with_ac(make_grid([80, 300], [(0, 380, 0, 900)], [(0, 1, 0.2, 0)] * 2))
    state, _, _ = after(grid, [0])
    assert state.point.power_mw[1:] == pytest.approx([-80, -243])


def test_relays_see_mva():
    grid = with_ac(make_grid([0, 90], [(0, 90, 0, 200)], [(0, 1, 0.01, 50)] * 2), demand_mvar=[0, 60])
    assert losses(after(grid, [0])[1]) == [("relay", 0), ("balancing", 90)]


def test_a_limit_on_current_counts_the_voltage():
    grid = with_ac(make_grid([0, 90], [(0, 90, 0, 200)], [(0, 1, 0.1, 100)]), voltage_pu=[0.95])
    grid = replace(grid, branches=replace(grid.branches, current_limited=(0,)))
    state = AcSimulator(SystemModel(grid, papers())).system.given
    from_pu, to_pu = state.flow.voltage_pu
    assert state.loading[0] == pytest.approx(abs(from_pu - to_pu) / 0.1)


def test_units_trip_on_their_voltage():
    grid = make_grid([0, 150], [(0, 140, 0, 900), (1, 10, 0, 10)], [(0, 1, 0.2, 0)] * 2)
    _, event_log, _ = after(with_ac(grid, demand_mvar=[0, 62], max_mvar=[900, 0]), [0])
    assert [(entry.cause, entry.event) for entry in event_log] == [("voltage protection", 3)]


def test_units_trip_on_overvoltage():
    grid = make_grid([0, 20], [(0, 10, 0, 900), (1, 10, 0, 10)], [(0, 1, 0.2, 0)] * 2)
    _, event_log, _ = after(with_ac(grid, demand_mvar=[0, -130], min_mvar=[-900, 0]), [0])
    assert [(entry.cause, entry.event) for entry in event_log] == [("voltage protection", 3)]


def test_losses_that_no_unit_has_room_for_cost_load():
    grid = with_ac(make_grid([0, 100], [(0, 100, 0, 100)], [(0, 1, 0.1, 0)]), impedance_pu=[0.05 + 0.1j])
    state, event_log, _ = after(grid, [])
    assert state.flow.output_mw[0] == pytest.approx(100, abs=1)
    assert loss_mw(event_log) == pytest.approx(100 + state.flow.to_mva[0].real)
    assert 4 < loss_mw(event_log) < 6.5


def test_the_operator_moves_a_round_at_a_time_down_to_the_margin():
    grid = with_ac(make_grid([0, 200], [(0, 200, 0, 900), (1, 0, 0, 200)], [(0, 1, 0.05, 150)] * 2))
    state, event_log, _ = after(grid, [0])
    assert state.loading[1] == pytest.approx(0.95, abs=0.003)
    assert losses(event_log) == [("redispatch", 0)]

    state, event_log, _ = after(grid, [0], ac={"redispatch_rounds": 1})
    one_round_mw = 0.02 * 200 * 6
    assert state.point.power_mw[1] == pytest.approx(one_round_mw)
    assert loss_mw(event_log) == pytest.approx(200 - 0.95 * 150 - one_round_mw, abs=0.3)


def test_one_round_of_shedding_counts_the_mvar_that_go_with_the_mw():
    grid = with_ac(make_grid([0, 80], [(0, 80, 0, 900)], [(0, 1, 0.001, 90)] * 2), demand_mvar=[0, 60])
    state, _, _ = after(grid, [0], ac={"redispatch_rounds": 1})
    assert state.loading[1] == pytest.approx(0.95, abs=0.001)


@pytest.mark.parametrize(
    ("ramp_mw", "low_mw", "high_mw"),
    [([12, 12, 3], [138, 0, 37], [162, 15, 43]), ([99, 99, 99], [51, 0, 35], [200, 15, 100])],
)
def test_a_unit_reaches_as_far_as_both_its_ramp_and_its_limits_allow(ramp_mw, low_mw, high_mw):
    units = [(0, 150, 0, 200), (1, 10, 0, 15), (1, 40, 35, 100)]
    system = AcSimulator(
        SystemModel(with_ac(make_grid([0, 200], units, [(0, 1, 0.01, 300)])), papers())
    ).system
    low, high = _reachable_range(system, system.given, np.array(ramp_mw, float))
    assert (low[:3], high[:3]) == (pytest.approx(low_mw, abs=1e-4), pytest.approx(high_mw, abs=1e-4))


def test_the_operator_does_not_count_on_headroom_that_the_losses_take_up():
    """Only the second unit has room, so it covers the losses. It can add only what is left."""
    grid = make_grid([0, 200], [(0, 170, 0, 170), (1, 30, 0, 50)], [(0, 1, 0.05, 130)])
    simulator = AcSimulator(
        SystemModel(with_ac(grid, impedance_pu=[0.02 + 0.05j]), papers(ac={"round_min": 600}))
    )
    given = simulator.system.given
    power_mw = redispatch_round(simulator.system, new_solver(), given, 1)
    assert given.flow.output_mw[1] > 34
    assert power_mw[1] == pytest.approx(30 + 50 - given.flow.output_mw[1])


@pytest.mark.parametrize(
    ("demand_mvar", "other_mvar", "stress"),
    [
        pytest.param(45, 15, 0.5, id="from under the onset to halfway"),
        pytest.param(-45, -15, 0.5, id="the same when absorbing"),
        pytest.param(47.5, 5, 0.75 - 0.25, id="only what is added to the given stress"),
        pytest.param(45, -4, 0, id="relieved"),
        pytest.param(45, 94, 0.5, id="stress on the other side is no credit"),
    ],
)
def test_a_unit_fails_for_the_excitation_that_an_outage_adds(demand_mvar, other_mvar, stress):
    """The first unit has ±50 Mvar. It takes over the fixed reactive output of the second, which trips."""
    grid = with_ac(
        make_grid([100], [(0, 100, 0, 200), (0, 0, 0, 10)], []),
        demand_mvar=[demand_mvar],
        output_mvar=[0, other_mvar],
        min_mvar=[-50, -100],
        max_mvar=[50, 100],
        voltage_pu=[1, np.nan],
    )
    state, _, simulator = after(grid, [1])
    assert stress_rates(simulator.system, state)[:, 0] == pytest.approx([0, stress * AT_LIMIT_PER_HOUR, 0])


def test_a_unit_that_was_at_its_limit_already_fails_for_the_voltage_that_it_then_loses():
    grid = make_grid([0, 100], [(0, 90, 0, 900), (1, 10, 0, 10)], [(0, 1, 0.02, 0)] * 2)
    state, _, simulator = after(with_ac(grid, demand_mvar=[0, 50], max_mvar=[900, 10]), [0])
    given = simulator.system.given
    sag_pu = abs(given.flow.voltage_pu[1]) - abs(state.flow.voltage_pu[1])
    assert given.flow.limited[1] == 1
    assert 0.002 < sag_pu < 0.01
    assert stress_rates(simulator.system, state)[1, 3] == pytest.approx(sag_pu / 0.01 * AT_LIMIT_PER_HOUR)


@pytest.mark.parametrize(("reactance", "is_overloaded"), [(0.02, False), (0.13, True)])
def test_a_limiter_holds_a_unit_until_its_voltage_leaves_the_rated_band(reactance, is_overloaded):
    grid = make_grid([0, 100], [(0, 90, 0, 900), (1, 10, 0, 10)], [(0, 1, reactance, 0)] * 2)
    grid = with_ac(grid, demand_mvar=[0, 50], max_mvar=[900, 10])
    simulator = AcSimulator(SystemModel(grid, papers(protection={"excitation_limiters": True})))
    state = simulator.root([0], [])
    below_band_pu = 0.95 - abs(state.flow.voltage_pu[1])
    assert (below_band_pu > 0) == is_overloaded
    expected = max(below_band_pu, 0) / 0.05 * AT_LIMIT_PER_HOUR
    assert stress_rates(simulator.system, state)[1, 3] == pytest.approx(expected)


def test_a_harmless_outage_puts_no_unit_of_rts_gmlc_at_risk():
    simulator = AcSimulator(SystemModel(read_grid(MATPOWER / "case_RTS_GMLC.m"), Settings()))
    state = simulator.root([0], [])
    assert state.flow.limited.any()
    assert not stress_rates(simulator.system, state)[1:].any()


def test_a_unit_fails_for_its_sunken_voltage_and_a_branch_for_its_loading():
    grid = make_grid([0, 150], [(0, 140, 0, 900), (1, 10, 0, 10)], [(0, 1, 0.2, 200)] * 2)
    grid = with_ac(grid, demand_mvar=[0, 40], max_mvar=[900, 0])
    state, _, simulator = after(grid, [0], outages={"onset_loading": 0.5, "rate_at_limit_per_hour": 2})
    # The receiving voltage of a lossless line from 1 p.u., which delivers 1.4 + 0.4j.
    half = 0.5 - 0.2 * 0.4
    voltage_pu = np.sqrt(half + np.sqrt(half**2 - 0.2**2 * (1.4**2 + 0.4**2)))
    loading = np.hypot(1.4, 0.4) / voltage_pu / 2
    overheating, _, voltage = stress_rates(simulator.system, state)
    assert 0.8 < voltage_pu < 0.9
    assert voltage == pytest.approx([0, 0, 0, (0.9 - voltage_pu) / 0.1 * AT_VOLTAGE_TRIP_PER_HOUR])
    assert overheating == pytest.approx([0, 2 * ((loading - 0.5) / 0.5) ** 3, 0, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [RTS96, MATPOWER / "case1354pegase.m", MATPOWER / "case_ACTIVSg2000.m"],
    ids=lambda path: path.stem,
)
def test_units_at_a_limit_in_the_given_state_are_named_and_do_not_fail_for_it(path):
    state, _, simulator = after(read_grid(path), [], ac={"redispatch_rounds": 0})
    (caution,) = simulator.cautions()
    assert state.flow.limited.any()
    assert "near a reactive limit" in caution
    assert stress_rates(simulator.system, state)[1:].sum() < 1e-5


@pytest.mark.slow
def test_a_calm_grid_in_which_nothing_fails_by_chance_loses_nothing():
    no_chance = {"branch_rate_per_year": 0, "generator_rate_per_year": 0, "rate_at_limit_per_hour": 0}
    calm = simulation.SimulationJob(read_grid(RTS96), papers(outages=no_chance), "ac", ((),), 0, False, 20)
    assert simulated(calm).loss_mw == 0


def test_the_control_room_profile_can_be_simulated(ieee30):
    settings = Settings(profile="control-room", outages=SETTINGS["outages"])
    result = simulated(simulation.SimulationJob(ieee30, settings, "ac", ((0, 1),), 0, False, 3))
    assert result.loss_mw > 0
    assert any("no common-mode outages" in warning for warning in result.warnings)


def test_there_is_no_warning_of_stressed_units_if_units_cannot_fail():
    assert job(read_grid(RTS96), {"ac": {"unit_outages": False}}, 1).warnings() == []


def test_another_function_can_simulate_the_seconds(ieee30):
    times = []

    def recorded(system, point, start, at_min, event_log):
        times.append(at_min)
        return simulate_short_term(system, point, start, at_min, event_log)

    simulator = AcSimulator(SystemModel(ieee30, papers()), recorded)
    simulator.step(simulator.root([20], []), [21], 1, [])
    assert set(times) == {0, 15}


def test_the_load_follows_its_curve_from_one_interval_to_the_next():
    grid = with_ac(make_grid([0, 100], [(0, 100, 0, 900)], [(0, 1, 0.01, 0)]), demand_mvar=[0, 20])
    state, event_log, simulator = after(grid, [], time={"load_growth_per_hour": 0.4})
    state = simulator.step(state, [], 1, event_log)
    assert state.flow.to_mva[0] == pytest.approx(-110 - 22j)
    assert [(entry.at_min, entry.cause) for entry in event_log] == [(15, "load change")]
    assert simulator.step(state, [], simulator.model.levels, event_log) is state


@pytest.mark.slow
def test_a_sampled_time_of_day_follows_each_loads_curve(ieee30):
    has_curve = np.arange(30) < 15
    curves = LoadCurves(np.array([0.0, 720]), np.array([[1, 0.5]]), np.where(has_curve, 0, -1))
    timed = job(replace(ieee30, load_curves=curves), {}, 1, any_time=True)
    starts = {sample.start_min for sample in timed.samples(range(25))}
    assert len(starts) > 12
    for start_min in starts:
        grid = timed._model_at(_Start(start_min))[0].grid
        expected = np.where(has_curve, 0.5 + abs(start_min - 720) / 1440, 1)
        assert grid.loads.demand_mw == pytest.approx(ieee30.loads.demand_mw * expected)
        assert grid.ac.demand_mvar == pytest.approx(ieee30.ac.demand_mvar * expected)


def awkward_ac_grid(seed, random):
    grid = awkward_grid(seed)
    unit_count = len(grid.units.ids)
    reactance_pu = 100 * random.choice([1, 5]) * grid.branches.reactance
    return with_ac(
        grid,
        demand_mvar=grid.loads.demand_mw * random.uniform(-0.3, 0.8),
        impedance_pu=0.2 * abs(reactance_pu) + 1j * reactance_pu,
        min_mvar=-random.uniform(0, 50, unit_count),
        max_mvar=random.uniform(0, 150, unit_count),
        voltage_pu=np.where(random.random(unit_count) < 0.85, random.uniform(0.95, 1.08, unit_count), np.nan),
    )


@pytest.mark.slow
def test_no_divergence_or_island_crashes_a_run_or_loses_load_unseen():
    causes = set()
    for seed in range(120):
        random = np.random.default_rng(seed)
        state, event_log, simulator = after(awkward_ac_grid(seed, random), [])
        model = simulator.model
        for level in range(1, 5):
            gone = {*state.point.branches_out, *(model.branch_count + unit for unit in state.point.units_out)}
            elements = range(model.branch_count + model.unit_count)
            events = [event for event in elements if event not in gone and random.random() < 0.2]
            state = simulator.step(state, events, level, event_log)

            flow = state.flow
            power_mw = state.point.power_mw
            lost_mw = model.demand_mw(model.given_mw) - model.demand_mw(power_mw)
            delivered_mw = flow.output_mw.sum() - (flow.from_mva + flow.to_mva).real.sum()
            assert not flow.is_unsolved.any(), seed
            assert loss_mw(event_log) == pytest.approx(lost_mw, abs=1e-5), seed
            assert (abs(flow.voltage_pu[model.bus[abs(power_mw) > 1e-5]]) > 0.4).all(), seed
            assert delivered_mw == pytest.approx(-power_mw[model.unit_count :].sum(), abs=1e-3), seed
        causes |= {entry.cause for entry in event_log}
    assert causes >= {"balancing", "relay", "undervoltage shedding", "splitting", "collapse", "redispatch"}


@pytest.mark.parametrize(
    ("given", "is_named"), [({}, False), ({"max_mvar": [21.0]}, True), ({"voltage_pu": [1.14]}, True)]
)
def test_a_unit_is_named_only_if_it_starts_near_a_reactive_limit_or_its_voltage_protection(given, is_named):
    grid = with_ac(make_grid([0, 10], [(0, 10, 0, 100)], [(0, 1, 0.1, 0)]), demand_mvar=[0, 20], **given)
    assert bool(after(grid, [])[2].cautions()) == is_named


def test_a_redispatch_that_moves_nothing_is_not_logged():
    branches = [(0, 1, 0.1, 50), (0, 1, 0.1, 50, np.degrees(0.12))]
    state, event_log, _ = after(with_ac(make_grid([10, 0], [(0, 10, 0, 100)], branches)), [])
    assert state.loading.max() > 1
    assert not event_log


@pytest.mark.parametrize("rounds", [0, 1])
def test_load_is_shed_at_low_voltage_from_the_first_round_that_is_allowed(rounds):
    grid = with_ac(make_grid([0, 520], [(0, 520, 0, 900)], [(0, 1, 0.1, 0)]))
    event_log = after(grid, [], ac={"shedding_rounds": rounds})[1]
    assert sum(entry.cause == "undervoltage shedding" for entry in event_log) == rounds


def test_the_first_redispatch_is_at_once_and_takes_no_unit_past_its_maximum():
    grid = with_ac(make_grid([0, 160], [(0, 150, 0, 200), (1, 10, 0, 10)], [(0, 1, 0.1, 100)]))
    state, event_log, _ = after(grid, [], redispatch={"ramp_fraction_per_min": 1})
    assert {(entry.cause, entry.at_min) for entry in event_log} == {("redispatch", 0)}
    assert state.point.power_mw[1] == pytest.approx(10)
    assert -state.point.power_mw[2] == pytest.approx(state.point.power_mw[0] + 10)


def test_a_large_angle_alone_splits_an_island_without_a_solution():
    grid = with_ac(make_grid([0, 520], [(0, 520, 0, 900)], [(0, 1, 0.1, 0)]))
    ac = {"shedding_rounds": 0, "split_voltage_pu": 100, "split_angle_degrees": 4}
    assert after(grid, [], ac=ac)[1][0].cause == "splitting"


def test_an_accepted_overload_is_neither_tripped_nor_relieved_and_fails_as_a_branch_at_its_rating():
    grid = with_ac(make_grid([0, 150], [(0, 150, 0, 400)], [(0, 1, 0.001, 100)]))
    accepted = AcceptedViolation(Element("branch", 0), 1.5001)
    state, event_log, simulator = after(replace(grid, accepted_violations=(accepted,)), [])
    assert event_log == []
    assert stress_rates(simulator.system, state)[0, 0] == pytest.approx(0.05, rel=0.01)
