"""Protection schemes and timed limits in cascades, against the oracle and central differences."""

from dataclasses import replace

import numpy as np
import pytest

from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.limits import ProtectionScheme, SchemeAction, TimedLimits
from gridrisk_engine.search.reuse.checkpoint import flatten, restore
from oracle_limits import LimitsOracle, with_limits_and_schemes
from support import awkward_grid, exhaustive, make_grid, papers, simulator, with_links

SETTINGS = {
    "limits": {"raise_rates": True},
    "time": {"horizon_min": 30},
    "outages": {"branch_rate_per_year": 500, "generator_rate_per_year": 500},
    "protection": {"reserve_fraction": 0.2},
    "redispatch": {"delay_min": 15, "replan": True},
}


def grid_with_schemes(seed):
    """The first awkward grid from this seed on that has units and a few branches."""
    grids = map(awkward_grid, range(seed, 3000, 40))
    grid = next(each for each in grids if 2 < len(each.branches.ids) < 7 and len(each.units.ids) > 1)
    return with_limits_and_schemes(grid, seed)


@pytest.mark.slow
def test_the_risk_is_that_of_a_separate_enumeration():
    acted = set()
    for seed in range(10):
        engine = simulator(grid_with_schemes(seed), **SETTINGS)
        search = exhaustive(engine, ())
        found = [search.immediate.loss_mw, search.immediate.cost, *search.evaluation.lower[:2]]
        expected = LimitsOracle(engine.model.grid, engine.model.settings).risk(())
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-6), seed
        acted.update(*(state.point.schemes_acted for state in search.graph.states))
    assert acted == {0, 1, 2, 3}


def test_a_kept_tree_holds_only_under_the_same_limits_and_schemes():
    grid = grid_with_schemes(0)
    first, *others = grid.schemes
    variants = [
        grid,
        replace(grid, table_limits=TimedLimits.of([(0, 1.2, 5)])),
        replace(grid, schemes=tuple(others)),
        replace(grid, schemes=(replace(first, delay_s=77.0), *others)),
        replace(grid, spent_schemes=(0,)),
        replace(grid, interfaces=(replace(grid.interfaces[0], weights=(1.0, 1.0)),)),
    ]
    assert len({SystemModel(each, papers(**SETTINGS)).fingerprint for each in variants}) == len(variants)

    engine = simulator(grid, **SETTINGS)
    search = exhaustive(engine, ())
    restored = restore(flatten(search.evaluation), engine).graph.states
    assert any(state.point.schemes_acted for state in restored)
    assert {state.key() for state in restored} <= {state.key() for state in search.graph.states}


def test_all_ends_of_a_dc_link_are_run_back_together():
    plain = make_grid([0, 200], [(0, 100, 0, 900), (1, 100, 0, 900)], [(0, 1, 0.1, 0)] * 2)
    grid = next(
        each
        for each in (with_links(plain, seed) for seed in range(99))
        if each.controls.dc_links and each.live_links[0] and len(each.controls.dc_links[0].loads) == 2
    )
    action = SchemeAction("run back", (Element("dc", 0),), kept_share=0.25)
    engine = simulator(replace(grid, schemes=(ProtectionScheme("link", (action,), (Element("branch", 0),)),)))
    ends = engine.model.entries_of_link(0)
    assert np.all(engine.model.given_mw[ends] != 0)
    assert engine.present((0,)).power_mw[ends] == pytest.approx(engine.model.given_mw[ends] / 4)
