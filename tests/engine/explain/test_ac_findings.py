"""What the AC check reports, on two buses."""

from dataclasses import replace

import numpy as np
import pytest

from gridrisk_engine.explain.ac_check import AcCheck
from gridrisk_engine.model.system import SystemModel
from support import make_grid, papers, with_ac


def two_lines(reactance_pu, rating_mva):
    grid = make_grid([0, 90], [(0, 90, 0, 200)], [(0, 1, reactance_pu, rating_mva)] * 2)
    return with_ac(grid, demand_mvar=[0, 60])


def problems(findings):
    return [(finding.problem, finding.element) for finding in findings]


@pytest.mark.parametrize(("anchor", "expected"), [(False, [("overload", "branch:2")]), (True, [])])
def test_an_overload_is_a_finding_only_if_the_models_own_flows_miss_it(anchor, expected):
    model = SystemModel(two_lines(0.01, 100), papers(network={"anchor": anchor}))
    assert problems(AcCheck(model, model.given_point.with_branches_out([0])).of_present()) == expected


def test_a_later_point_reports_only_what_is_worse_than_at_present():
    model = SystemModel(two_lines(0.2, 0), papers())
    weakened = model.given_point.with_branches_out([0])
    (finding,) = AcCheck(model, model.given_point).of_later([model.given_point, weakened])
    half = 0.5 - 0.2 * 0.6
    assert (finding.problem, finding.element, finding.limit) == ("voltage", "bus:2", 0.9)
    assert finding.value == pytest.approx(np.sqrt(half + np.sqrt(half**2 - 0.2**2 * (0.9**2 + 0.6**2))))
    assert AcCheck(model, weakened).of_later([weakened]) == []


def test_a_switched_point_is_solved_on_the_plans_network():
    both_closed = two_lines(0.5, 0)
    one_open = replace(
        both_closed, branches=replace(both_closed.branches, in_service=np.array([False, True]))
    )
    model = SystemModel(one_open, papers()).with_switching(both_closed)
    check = AcCheck(model, model.given_point)
    assert problems(check.of_present()) == [("no solution", "bus:2")]
    assert problems(check.of_later([model.given_point._replace(is_switched=True)])) == [("voltage", "bus:2")]
