"""The compiled re-dispatch solver against HiGHS. It is called directly, so no test passes by falling back."""

from collections import Counter

import numpy as np
import pytest

from gridrisk_adapters.formats import read_grid
from gridrisk_engine.cascade.redispatch import target_range
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.opf import least_cost
from gridrisk_engine.opf.least_cost import UnprovenError, by_dual_simplex, by_highs, least_cost_redispatch
from support import DATA, RTS96, awkward_grid, individual, make_grid, simulator


def after_outages(model, point, elements):
    return CascadeSimulator(model).protect(point.with_outages(elements, model.branch_count))


def nodal_prices(model, point, basis):
    topology = model.topology(point)
    congestion = topology.sensitivity(model.bus, basis.branches, basis.branch_price)
    return basis.island_price[topology.island[model.bus]] + congestion


def binding(basis):
    prices = zip(basis.branches.tolist(), basis.branch_price.tolist(), strict=True)
    return {branch: price for branch, price in prices if abs(price) > 1e-6}


def compare(model, point, low_mw, high_mw, loading, overload_price):
    """Hold one LP to HiGHS, and say which kind it was."""
    problem = model, point, low_mw, high_mw, loading, overload_price
    expected = by_highs(*problem)
    try:
        found = by_dual_simplex(*problem)
    except UnprovenError:
        return "unproven"
    assert (found is None) == (expected is None)
    if found is None:
        return "infeasible"
    assert found.target_mw == pytest.approx(expected.target_mw, abs=1e-6)

    # The prices of every optimal basis support the target: no entry gains by moving from it.
    price = nodal_prices(model, point, found.basis)
    move_mw = found.target_mw - point.power_mw
    cost_of_more = np.where(move_mw < -1e-7, -model.tie_price, model.tie_price)
    cost_of_less = np.where(move_mw > 1e-7, model.tie_price, -model.tie_price)
    assert (price <= cost_of_more + 1e-6)[found.target_mw < high_mw - 1e-7].all()
    assert (price >= cost_of_less - 1e-6)[found.target_mw > low_mw + 1e-7].all()

    # The basis itself is unique only if no marginal entry is at a corner, and no idle limit is just met.
    is_at_corner = np.isclose(found.target_mw, [low_mw, point.power_mw, high_mw], 0, 1e-6).any(axis=0)
    flow_mw = model.flows(point.with_power(found.target_mw))
    at_limit = np.isclose(np.abs(flow_mw), model.flow_limits(point, loading), 0, 1e-6)
    held = {branch for branch, price in binding(found.basis).items() if abs(price) != overload_price}
    if is_at_corner[found.basis.marginal].any() or set(np.flatnonzero(at_limit)) != held:
        return "degenerate"
    marginal = expected.basis.marginal
    assert sorted(found.basis.marginal) == sorted(marginal[~is_at_corner[marginal]])
    if is_at_corner[marginal].any() or not binding(expected.basis):
        return "degenerate"
    assert binding(found.basis) == pytest.approx(binding(expected.basis), rel=1e-6)
    island = model.topology(point).island[model.bus]
    moved = np.isin(island, island[marginal])
    assert price[moved] == pytest.approx(
        nodal_prices(model, point, expected.basis)[moved], rel=1e-6, abs=1e-5
    )
    return "overloaded" if len(held) < len(binding(found.basis)) else "same basis"


@pytest.mark.parametrize("first_seed", range(0, 240, 60))
def test_awkward_grids_agree_with_highs(first_seed):
    kinds = Counter()
    for seed in range(first_seed, first_seed + 60):
        random = np.random.default_rng(seed)
        grid = individual(awkward_grid(seed), seed) if seed % 2 else awkward_grid(seed)
        model = simulator(grid, protection={"trip_loading": 50}).model
        outages = np.flatnonzero(random.random(model.live.size) < 0.15).tolist()
        point = after_outages(model, model.given_point, outages)
        low_mw, high_mw = target_range(model, point, below_minimum=seed % 3 == 0)
        if seed % 5 == 0:
            # Bounds that leave out the present power force a move.
            low_mw = low_mw + (high_mw - low_mw) * random.random(low_mw.size) ** 4
        by_branch = random.uniform(0.05, 1, model.branch_count)
        for loading, price in (0.95, None), (by_branch, None), (by_branch, 10_000.0), (0.3, 170.0):
            kinds[compare(model, point, low_mw, high_mw, loading, price)] += 1
    assert min(kinds["infeasible"], kinds["same basis"], kinds["overloaded"]) >= 5
    assert kinds["unproven"] <= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "profile"),
    [(RTS96, "papers"), (DATA / "pegase1354.m", "papers"), (DATA / "pegase1354.m", "control-room")],
)
def test_real_cascades_agree_with_highs(path, profile):
    model = simulator(read_grid(path), profile=profile).model
    random = np.random.default_rng(0)
    kinds = Counter()
    for _ in range(4):
        point = model.given_point
        for _ in range(6):
            weight = model.loading(point) ** 6
            point = after_outages(model, point, [int(random.choice(weight.size, p=weight / weight.sum()))])
            for loading, price in (0.95, None), (0.3, None), (0.8, 150.0):
                if loading > 0.5 or not random.integers(6):
                    kinds[compare(model, point, *target_range(model, point), loading, price)] += 1
    assert kinds["same basis"] + kinds["overloaded"] >= 10
    assert kinds["unproven"] <= 1


def radial_problem(rating_mw):
    """A unit that cannot go below 60 MW feeds 100 MW over one branch."""
    model = simulator(make_grid([0, 100], [(0, 100, 60, 200)], [(0, 1, 0.1, rating_mw)])).model
    return model, model.given_point, *target_range(model, model.given_point), 1.0


@pytest.mark.parametrize(("rating_mw", "sent_mw"), [(80, 80), (60, 60), (60 - 1e-4, None)])
def test_the_edge_of_feasibility_is_found(rating_mw, sent_mw):
    found = by_dual_simplex(*radial_problem(rating_mw), None)
    assert (found and found.target_mw.tolist()) == (sent_mw and pytest.approx([sent_mw, -sent_mw]))


def test_highs_takes_over_from_an_answer_that_is_not_proven(monkeypatch):
    # No price can be right to within less than nothing.
    monkeypatch.setattr(least_cost, "_PRICE_TOLERANCE", -1.0)
    with pytest.raises(UnprovenError):
        by_dual_simplex(*radial_problem(80), None)
    assert least_cost_redispatch(*radial_problem(80)).target_mw == pytest.approx([80, -80], abs=1e-9)
