"""The AC power flows of many of a model's points, as `AcSystem.solve` gives them for one.

Kernels make each case with `ac_case`, and have `solve_cases` answer a list of them. `loadings` and `flows_of`
then read a case. Python calls `AcSolver.solve`, which does all that on threads.
"""

from collections.abc import Sequence
from threading import Lock
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools, Complexes, Floats, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.threads import map_slices
from gridrisk_engine.model.ac_system import AcSystem
from gridrisk_engine.model.balance import energised_islands
from gridrisk_engine.model.layout import ModelLayout
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.powerflow.ac import AcSolution
from gridrisk_engine.powerflow.ac_batch.cases import (
    LEFT_TO_NEWTON,
    NO_SOLUTION,
    SOLVED,
    AcCase,
    AcCases,
    new_case,
    no_ac_cases,
)
from gridrisk_engine.powerflow.ac_batch.flows import loadings, rated_branches
from gridrisk_engine.powerflow.ac_batch.network import DroopLinks, batch_network
from gridrisk_engine.powerflow.ac_batch.newton import solve_cases
from gridrisk_engine.powerflow.cuts import IslandFinder, Islands, islands_without

NO_EXCESS = np.empty(0, complex)
"""For `loadings` and `flows_of`, where no flow is measured."""

# Lanes stand idle at the end of each slice, and threads at the end of the last.
_MOST_IN_A_SLICE = 256


class AcAnswer(NamedTuple):
    """The answer for one point. `AcCase` describes its fields."""

    case: AcCase
    is_by_newton: bool
    """Whether it was left to lightsim2grid."""
    voltage_pu: Complexes
    is_unsolved: Bools
    uncovered_losses_mw: Floats
    loading: Floats
    """By branch, the highest against any of its limits, or 0 where there is no solution."""


class AcSolver:
    """Solves the points of one network. A model's `switched` needs a solver of its own."""

    def __init__(self, system: AcSystem[ModelLayout], start: AcSolution) -> None:
        """Every solve begins at `start`, which may be of the network before a plan's switching."""
        model = system.model
        baseline = system.baseline()
        self._system = system
        self._start = start
        self._lock = Lock()
        terms = system.unit_terms(baseline.losses_mw), system.load_terms, _droop_links(system)
        island = model.network.without(()).island
        self.network = batch_network(
            model.grid, system.network, island, terms, baseline.shunt_bands_pu, start
        )
        self.branches = rated_branches(model.grid, system.network.branches)

    def solve(self, points: Sequence[OperatingPoint], thread_count: int = 1) -> list[AcAnswer]:
        """Return the answers for these balanced points. None is left unanswered."""
        size = min(max(-(-len(points) // thread_count), 1), _MOST_IN_A_SLICE)
        slices = map_slices(lambda part: self._solve(points[part]), len(points), size, thread_count)
        return [answer for answers in slices for answer in answers]

    def solve_by_newton(self, case: AcCase) -> None:
        """Answer a case that is `LEFT_TO_NEWTON`. It takes tens of milliseconds, for one thread at a time."""
        point = OperatingPoint(
            tuple(case.branches_out.tolist()), tuple(case.units_out.tolist()), case.power_mw
        )
        is_usable = self._start.voltage_pu.size == case.voltage_pu.size and not self._start.is_unsolved.any()
        with self._lock:
            flow = self._system.solve(point, self._start if is_usable else None).flow
        case.voltage_pu[:] = flow.voltage_pu
        case.is_unsolved[:] = flow.is_unsolved
        case.slack_mw[:] = flow.slack_mw
        case.uncovered_losses_mw[:] = flow.uncovered_losses_mw
        # Python holds its own copy of a record's numbers.
        case.status = NO_SOLUTION if flow.is_unsolved.any() else SOLVED
        _set_status(case, case.status)

    def _solve(self, points: Sequence[OperatingPoint]) -> list[AcAnswer]:
        model = self._system.model
        finder = model.network.intact.finder
        cases = no_ac_cases()
        added = [_add_case(cases, finder, model.bus, *point.arrays()[:3]) for point in points]
        solve_cases(self.network, cases)
        answers = []
        for case in added:
            is_by_newton = case.status == LEFT_TO_NEWTON
            if is_by_newton:
                self.solve_by_newton(case)
            loading = loadings(self.branches, case, NO_EXCESS)
            answers.append(
                AcAnswer(
                    case, is_by_newton, case.voltage_pu, case.is_unsolved, case.uncovered_losses_mw, loading
                )
            )
        return answers


@inner_kernel
def ac_case(bus: Ints, branches_out: Ints, units_out: Ints, power_mw: Floats, islands: Islands) -> AcCase:
    """Return the case of a balanced point. `bus` is the model's, by entry."""
    is_energised = energised_islands(power_mw, bus, islands.island, islands.count)
    return new_case(branches_out, units_out, power_mw, islands.island, is_energised)


@kernel
def _add_case(
    cases: AcCases, finder: IslandFinder, bus: Ints, branches_out: Ints, units_out: Ints, power_mw: Floats
) -> AcCase:
    case = ac_case(bus, branches_out, units_out, power_mw, islands_without(finder, branches_out))
    cases.items.append(case)
    return case


@kernel
def _set_status(case: AcCase, status: int) -> None:
    case.status = status


def _droop_links(system: AcSystem[ModelLayout]) -> DroopLinks:
    model = system.model
    all_links = model.grid.controls.dc_links
    given_rad = np.broadcast_to(system.baseline().link_angles_rad, len(all_links))
    droop = np.array([link.droop_mw_per_rad for link in all_links])
    numbers = np.flatnonzero((droop != 0) & np.isfinite(given_rad) & model.grid.live_links)
    entries = np.array([model.entries_of_link(each) for each in numbers.tolist()], np.int64).reshape(-1, 2)
    given_mw = -model.given_mw[entries[:, 0]]
    return DroopLinks(
        outage=model.unit_count + numbers,
        entries=entries,
        given_mw=given_mw,
        given_rad=given_rad[numbers],
        droop_mw_per_rad=droop[numbers],
        min_mw=np.fmin([all_links[number].min_mw for number in numbers], given_mw),
        max_mw=np.fmax([all_links[number].max_mw for number in numbers], given_mw),
    )
