"""The dual simplex on its own, on LPs whose rows are only just met or only just missed."""

from collections import Counter

import numpy as np
import pytest
from scipy.optimize import linprog

from gridrisk_engine.opf.dual_simplex import HARD, add_row, cannot_be_met, is_proven, new_lp, solve
from gridrisk_engine.opf.simplex_steps import GAVE_UP, INFEASIBLE, OPTIMAL


def test_a_gap_that_is_tiny_beside_the_inverse_of_the_basis_is_closed():
    lp = new_lp(np.zeros(3), np.ones(3), np.array([1.0, 2.0, 1.0]))
    add_row(lp, np.array([1e-3, 1e-3, -1e-3]), 5e-4, 1.0, HARD)
    assert solve(lp) == OPTIMAL
    # This takes the first move 1e-8 past its bound, where B⁻¹ has entries of 1,000.
    add_row(lp, np.array([0.0, 0.0, 1.0]), 0.5 + 1e-8, 1.0, HARD)
    assert solve(lp) == OPTIMAL
    assert is_proven(lp, 1e-9)
    assert lp.value[:3] == pytest.approx([1, 1e-8, 0.5 + 1e-8], abs=1e-12)


def shedding_lp():
    """Return the solved LP in which a unit and its load must both give up 20 MW."""
    lp = new_lp(np.array([-40.0, 0.0]), np.array([100.0, 100.0]), np.array([100.0, 10_000.0]))
    add_row(lp, np.ones(2), 0.0, 0.0, HARD)
    add_row(lp, np.array([0.0, -1.0]), -180.0, -20.0, HARD)
    assert solve(lp) == OPTIMAL
    return lp


@pytest.mark.parametrize("fault", ["unbalanced", "sheds too much", "price"])
def test_a_wrong_answer_is_not_proven(fault):
    lp = shedding_lp()
    assert is_proven(lp, 1e-7)
    lp.value[:2] += {"unbalanced": [0, 1e-5], "sheds too much": [-1e-5, 1e-5]}.get(fault, 0)
    lp.multiplier[:] *= 1 + 1e-7 * (fault == "price")
    assert not is_proven(lp, 1e-7)


def test_only_an_lp_without_a_solution_is_proven_to_have_none():
    lp = shedding_lp()
    assert not cannot_be_met(lp)
    add_row(lp, np.array([0.0, 1.0]), 40.001, 50.0, HARD)
    assert solve(lp) == INFEASIBLE


def test_the_method_gives_up_on_too_many_rows():
    lp = shedding_lp()
    for _ in range(600):
        add_row(lp, np.ones(2), -1.0, 1.0, HARD)
    assert solve(lp) == GAVE_UP


def test_nearly_degenerate_lps_cost_what_scipy_finds():
    endings = Counter()
    for seed in range(60):
        random = np.random.default_rng(seed)
        count = int(random.integers(2, 12))
        least, most = -random.integers(0, 3, count) * 1.0, random.integers(0, 3, count) * 1.0
        price = random.uniform(1, 2, count)
        rows = random.integers(-2, 3, (40, count)) * 10.0 ** random.integers(-3, 1, (40, 1))
        # Every row passes at, or very near, one corner of the bounds that meets them all.
        corner = np.where(random.random(count) < 0.5, least, most)
        low = rows @ corner - random.choice([0, 1e-11, 1e-9, 1e-7, 1], 40)
        high = low + 2
        lp = new_lp(least, most, price)
        for batch in np.split(np.arange(40), 4):
            for row in batch:
                add_row(lp, rows[row], low[row], high[row], HARD)
            if (status := solve(lp)) != OPTIMAL:
                break
        assert status != INFEASIBLE
        if status == GAVE_UP or not is_proven(lp, 1e-9):
            endings["unproven"] += 1
            continue
        both = np.hstack([rows, -rows])
        bounds = [(0, bound) for bound in (*most, *-least)]
        expected = linprog(np.tile(price, 2), np.vstack([both, -both]), np.append(high, -low), bounds=bounds)
        assert price @ np.abs(lp.value[:count]) == pytest.approx(expected.fun, abs=1e-3)
        endings["proven"] += 1
    assert endings["proven"] >= 57
