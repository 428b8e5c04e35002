"""Relay cascades against their authors' results, and the searches against brute force."""

import csv
from dataclasses import replace
from functools import cache
from itertools import combinations, product

import numpy as np
import pytest

from gridrisk import InputError, read_grid
from gridrisk_adapters.formats.tables.parameters import with_table
from gridrisk_engine.cascade.relay import RelayCascade
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.powerflow import successive_outages
from gridrisk_engine.powerflow.topology import TopologyCache
from gridrisk_engine.studies import nk
from gridrisk_engine.studies.jobs import run_serially
from gridrisk_engine.studies.set_size import estimated_count
from support import awkward_grid, make_grid, papers, shared


def reference(name):
    return shared(f"reference/relay-cascades/{name}")


@cache
def case(name):
    grid = with_table(read_grid(reference(f"{name}.m")), reference(f"{name}_branches.csv"))
    return SystemModel(
        replace(grid, branches=replace(grid.branches, rating_mw=grid.branches.other_ratings_mw["B"])),
        papers(),
    )


def listed(name):
    with reference(f"{name}.csv").open() as file:
        return {
            (int(r["branch_a"]) - 1, int(r["branch_b"]) - 1): float(r["lost_mw"])
            for r in csv.DictReader(file)
        }


def sets_of(result):
    return {tuple(int(name[7:]) - 1 for name in each.elements): each.loss_mw for each in result.malignancies}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["malignant", "near_miss", "random"])
def test_every_listed_polish_pair(kind):
    cascade = RelayCascade(case("polish2383_100"))
    expected = listed(f"polish_{kind}_pairs")
    assert len(expected) > 10
    assert {pair: cascade.run(pair) for pair in expected} == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_every_rts_pair_and_the_screen_finds_the_ten_malignant_ones():
    model, expected = (
        case("rts96_100"),
        dict.fromkeys(combinations(range(122), 2), 0) | listed("rts96_100_n2"),
    )
    cascade, result = RelayCascade(model), nk.nk_risk(model, "exhaustive", None, None, run_serially)
    assert {pair: cascade.run(pair) for pair in expected} == pytest.approx(expected, abs=0.01)
    assert sets_of(result) == pytest.approx(
        {pair: mw for pair, mw in expected.items() if mw >= 427.5}, abs=0.01
    )
    assert (result.risk_mw, result.n1_secure) == (pytest.approx(8.1e-5, rel=0.01), True)
    assert result.simulator_calls < 0.2 * len(expected)


@pytest.mark.slow
def test_random_chemistry_finds_minimal_sets_and_their_risk():
    model = case("rts96_100")
    result, cascade = nk.nk_risk(model, "random-chemistry", 1000, None, run_serially), RelayCascade(model)
    assert result.risk_mw == pytest.approx(8.1e-5, rel=0.05)
    assert [order.k for order in result.orders] == [2, 3, 4, 5]
    for outages, lost_mw in sets_of(result).items():
        assert cascade.run(outages) == lost_mw >= 427.5
        assert all(cascade.run(fewer) < 427.5 for fewer in combinations(outages, len(outages) - 1))


def test_a_branch_at_150_per_cent_trips_after_15_s_unless_time_is_up():
    grid, event_log = make_grid([0, 150], [(0, 150, 0, 200)], [(0, 1, 0.1, 100)] * 2), []
    assert RelayCascade(SystemModel(grid, papers())).run([0], event_log=event_log) == 150
    assert [(each.cause, 60 * each.at_min) for each in event_log] == [
        ("initial", 1),
        ("relay", 16),
        ("balancing", 16),
    ]
    assert RelayCascade(SystemModel(grid, papers(relay={"time_limit_s": 15.9}))).run([0]) == 0


def test_risk_with_supersets_sensitivity_and_sampling_agree_with_the_sum_over_all_states():
    """Two loads behind a double and a single circuit. The second makes the grid insecure."""
    grid = make_grid([0, 100, 20], [(0, 120, 0, 9000)], [(0, 1, 0.1, 200), (0, 1, 0.1, 200), (0, 2, 0.1, 50)])
    unavailability = np.array([0.02, 0.03, 0.001])

    def rated(unavailability):
        return replace(grid, parameters={("branch", "rate_per_year"): 8760 * unavailability})

    model, changed = SystemModel(rated(unavailability), papers()), unavailability * [0.5, 1, 3]
    result = nk.nk_risk(model, "exhaustive", None, rated(changed), run_serially)
    for given, risk_mw in (unavailability, result.risk_mw), (changed, result.changed_risk_mw):
        states = np.array(list(product([0, 1], repeat=3)))
        losses_mw = 100 * states[:, 0] * states[:, 1] + 20 * states[:, 2]
        assert risk_mw == pytest.approx(np.where(states, given, 1 - given).prod(axis=1) @ losses_mw)
    assert [each.slope_mw for each in result.sensitivities] == pytest.approx([20, 3, 2])
    assert ([each.element for each in result.insecure], "not N-1 secure" in result.warnings[-1]) == (
        ["branch:3"],
        True,
    )
    low_mw, high_mw = nk.nk_risk(model, "monte-carlo", 5, None, run_serially).risk_mw_ci95
    assert low_mw < result.risk_mw < high_mw < 1.2 * low_mw


@pytest.mark.parametrize("seed", range(80))
def test_the_screen_misses_no_pair_on_awkward_grids(seed):
    grid = awkward_grid(seed)
    model = SystemModel(
        replace(grid, branches=replace(grid.branches, rating_mw=1.7 * grid.branches.rating_mw)), papers()
    )
    cascade, branches = RelayCascade(model), range(model.branch_count)
    least_mw = max(0.05 * cascade.load_mw, 1e-6)
    if cascade.run(()) >= least_mw:
        with pytest.raises(InputError, match="no outage at all"):
            nk.nk_risk(model, "exhaustive", None, None, run_serially)
        return
    singles = {(b,) for b in branches if cascade.run((b,)) >= least_mw}
    pairs = {
        p for p in combinations(branches, 2) if not {p[:1], p[1:]} & singles and cascade.run(p) >= least_mw
    }
    assert set(sets_of(nk.nk_risk(model, "exhaustive", None, None, run_serially))) == singles | pairs


@pytest.mark.parametrize("seed", range(60))
def test_successive_outages_give_the_flows_of_a_fresh_factorisation(seed, monkeypatch):
    monkeypatch.setattr(successive_outages, "_MOST_UPDATES", 3)
    grid, random = awkward_grid(seed), np.random.default_rng(seed)
    reactance = grid.branches.reactance * (
        (random.random(len(grid.branches.ids)) < 0.8) | (grid.branches.shift_rad != 0)
    )
    model = SystemModel(grid := replace(grid, branches=replace(grid.branches, reactance=reactance)), papers())
    network, power_mw = successive_outages.SuccessiveOutages(grid, model.network, model.bus), model.given_mw
    network.reset(model.network.without(()).flows(model.bus, power_mw))
    for branches in np.array_split(random.permutation(reactance.size), 6):
        has_split = network.open(branches.tolist())
        fresh = TopologyCache(
            replace(grid, branches=replace(grid.branches, in_service=network.closed.copy()))
        ).without(())
        if has_split:
            power_mw = model.balanced(power_mw, fresh, ())
            network.forget_flows()
        assert network.island.tolist() == fresh.island.tolist()
        assert network.flows(power_mw) == pytest.approx(fresh.flows(model.bus, power_mw), abs=1e-6)


@pytest.mark.parametrize(("spread", "draws"), [(0, 700), (0.7, 1500)])
def test_the_size_of_a_set_is_estimated_from_repeats(spread, draws):
    random = np.random.default_rng(0)
    weights = random.lognormal(0, spread, 500)
    finds = random.choice(500, draws, p=weights / weights.sum()).tolist()
    assert len(set(finds)) < 450
    assert estimated_count(finds) == pytest.approx(500, rel=0.1)
    assert estimated_count(finds[:30]) is None


def two_double_circuits(unavailability, rating_mw=200):
    """Loads of 100 MW and 25 MW, each behind two parallel branches."""
    branches = [(0, 1, 0.1, rating_mw)] * 2 + [(0, 2, 0.1, 200)] * 2
    grid = make_grid([0, 100, 25], [(0, 125, 0, 9000)], branches)
    rates = {("branch", "rate_per_year"): 8760 * np.array(unavailability)}
    return SystemModel(replace(grid, parameters=rates), papers())


def test_the_risk_is_ranked_and_split_by_blackout_size_and_by_supersets():
    result = nk.nk_risk(two_double_circuits([0.01, 0.02, 0.1, 0.3]), "exhaustive", None, None, run_serially)
    large_mw = 100 * 0.01 * 0.02
    small_mw = 25 * 0.1 * 0.3
    assert list(sets_of(result)) == [(2, 3), (0, 1)]
    risk_by_size = {size.from_mw: size.risk_mw for size in result.by_size if size.risk_mw}
    assert risk_by_size == pytest.approx({25: small_mw, 100: large_mw})
    (pairs,) = result.orders
    assert pairs.supersets_mw == pytest.approx(large_mw * (1 - 0.9 * 0.7) + small_mw * (1 - 0.99 * 0.98))
    assert result.converged
    assert {"runs", "draws", "risk_mw_ci95", "changed_risk_mw"}.isdisjoint(result.to_dict())


def test_an_overload_that_trips_nothing_in_time_is_still_insecure():
    model = two_double_circuits([0.01] * 4, rating_mw=99)
    model = SystemModel(model.grid, papers(relay={"time_limit_s": 2}))
    result = nk.nk_risk(model, "exhaustive", None, None, run_serially)
    assert [(each.element, each.loss_mw) for each in result.insecure] == [("branch:1", 0), ("branch:2", 0)]


def test_a_search_with_too_few_repeats_has_not_converged():
    model = two_double_circuits([0.01] * 4)
    short = nk.nk_risk(model, "random-chemistry", 3, None, run_serially)
    assert (short.converged, short.orders[0].estimated, short.runs) == (False, None, 3)
    assert nk.nk_risk(model, "random-chemistry", 60, None, run_serially).converged


def test_the_risk_includes_the_malignancies_that_are_estimated_but_not_found(monkeypatch):
    monkeypatch.setattr(nk, "estimated_count", lambda finds: 3 * len(set(finds)))
    result = nk.nk_risk(two_double_circuits([0.01] * 4), "random-chemistry", 20, None, run_serially)
    assert result.found_risk_mw == pytest.approx(sum(sets_of(result).values()) * 0.01**2)
    assert result.risk_mw == pytest.approx(3 * result.found_risk_mw)
    assert not result.converged
