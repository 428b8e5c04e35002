"""Compiling every kernel, or loading it from numba's cache, before any budget starts to count."""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import get_type_hints

import numpy as np
from numba.core.errors import NumbaError

from gridrisk_engine.advice.gradient import gradient
from gridrisk_engine.cascade.failure_rates import least_rates_per_hour
from gridrisk_engine.cascade.redispatch import target_range
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.cascade.takeover import Takeover
from gridrisk_engine.explain.report import assessment
from gridrisk_engine.kernels.disk_cache import KERNELS
from gridrisk_engine.kernels.records import declared_type
from gridrisk_engine.model.ac_system import AcSystem
from gridrisk_engine.model.anchored_flows import active_limits_mw
from gridrisk_engine.model.schemes import cuts_adjoint
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.n_minus_1.analysis import N1Analysis
from gridrisk_engine.network.elements import AcData, Branches, Buses, Element, Grid, Loads, Units
from gridrisk_engine.network.limits import ProtectionScheme, SchemeAction
from gridrisk_engine.opf.held_flows import held_flows
from gridrisk_engine.opf.least_cost import by_highs
from gridrisk_engine.search.baselines.monte_carlo import MonteCarloSearch
from gridrisk_engine.search.graph.evaluation import MONEY
from gridrisk_engine.search.tree_search import TreeSearch
from gridrisk_engine.settings import SearchSettings, Settings
from gridrisk_engine.tasks import AdviceTask
from gridrisk_engine.work import finish

_LARGE_BLOCK_BYTES = 30 * 2**20
# A thread keeps the priority that it started with, and a worker may lower its own after warming up.
_ONE_THREAD = SearchSettings(threads=1)
_BUSES = 6
_BRANCHES = 2 * _BUSES


@cache
def warm_up() -> None:
    """Assess a small stressed grid and differentiate its risk. That calls every kernel of an assessment."""
    # Once it has freed a large block, the GNU C library keeps smaller ones for reuse. Until then it gives
    # each back to the system, and every LP of a large grid would wait for fresh pages.
    np.empty(_LARGE_BLOCK_BYTES, np.uint8)
    simulator = CascadeSimulator(SystemModel(_ring(), Settings(search=_ONE_THREAD)))
    search = TreeSearch(simulator, (0,), suggestion_mw=simulator.before_control((0,))[1])
    for _ in search.work:
        if search.rounds:
            break
    assessment(search)
    for _ in gradient(search, MONEY):
        pass
    sampled = MonteCarloSearch(simulator, (0,))
    for _ in sampled.work:
        if sampled.rounds:
            break
    # Other rates re-weigh the tree and its rollouts.
    outages = simulator.model.settings.outages.model_copy(update={"rate_at_limit_per_hour": 0.1})
    stormy = CascadeSimulator(simulator.model.with_rates(outages))
    TreeSearch(stormy, (0,), suggestion_mw=search.suggestion_mw, warm_start=search.warm_start())
    planned = TreeSearch(stormy.under_plan(stormy.model, Takeover(1)), (0,))
    planned.graph.simulate(np.array([planned.root]), np.array([stormy.model.no_outage]))
    _call_rare_kernels(simulator)
    _call_ac_kernels()
    _call_scheme_kernels()


def _call_ac_kernels() -> None:
    """Solve the ring in AC, in a batch and as Python does for a single point."""
    grid = replace(_ring(), ac=_lossless_ac_data())
    simulator = CascadeSimulator(SystemModel(grid, Settings(search=_ONE_THREAD)))
    point = simulator.root((0,)).state.point
    simulator.solver.solve_alone(point)
    simulator.solver.flows(point)
    simulator.solver.redispatch_flows(point)


def _call_scheme_kernels() -> None:
    """Call those by which Python asks what a protection scheme does."""
    run_back = SchemeAction("run back", (Element("gen", 0),), by_mw=1.0)
    scheme = ProtectionScheme("", (run_back,), watched=Element("branch", 0), above=0.0)
    model = SystemModel(replace(_ring(), schemes=(scheme,)), Settings(search=_ONE_THREAD))
    point = model.given_point
    model.flows_after_schemes(model.flows_once_balanced(point))
    cuts_adjoint(model.schemes, 0, point.power_mw, point.power_mw)
    held_flows(model, point)
    least_rates_per_hour(model.least_rates, np.arange(1), np.ones(1))


def _call_rare_kernels(simulator: CascadeSimulator) -> None:
    """Call those that Python needs only for an open switch, an unproven LP, anchoring or a load curve."""
    model = simulator.model
    ring = _ring()
    ring.branches.reactance[0] = 0
    TreeSearch(CascadeSimulator(SystemModel(ring, model.settings)), (0,))
    point = model.after_outages((0,))
    simulator.redispatcher.solve(point)
    by_highs(model, point, *target_range(model, point), 1.0, None)
    active_limits_mw(model.rating_mw, model.rating_mw)
    model.tripped(point, model.loading(point))
    model.growth(0, 1)
    point.key()


@cache
def warm_up_plans() -> None:
    """Find plans for that grid under the control-room profile. That adds the screening and the AC kernels."""
    warm_up()
    settings = Settings.model_validate(
        {
            "profile": "control-room",
            "time": {"horizon_min": 10},
            "plans": {"max_switching_actions": 1},
            "search": _ONE_THREAD,
        }
    )
    simulator = CascadeSimulator(SystemModel(replace(_ring(), ac=_lossless_ac_data()), settings))
    task = AdviceTask(simulator, [Element("branch", 0)], budget_s=1e6)
    # A plan that has been checked in AC has been through the screening too.
    while not task.done and task.planner.revision < 2:
        task.extend(1e-3)
    finish(N1Analysis(simulator.model, simulator.model.given_point).findings())
    simulator.model.islands(simulator.model.given_point)
    if simulator.model.anchored:
        system = AcSystem(simulator.model)
        system.sensitivities(system.solve(simulator.model.given_point), np.arange(1), np.arange(1))


def compile_ahead() -> None:
    """Compile kernels into the cache, for another process that is warming up meanwhile.

    That one needs the lowest layers first, so this starts from the top. It takes the types of the arguments
    from the annotations, and leaves to the other any kernel whose annotations do not say enough.
    """
    for kernel in KERNELS[::-1]:
        hints = get_type_hints(kernel.py_func, include_extras=True)
        with suppress(AttributeError, NumbaError):
            kernel.compile(tuple(declared_type(hint) for name, hint in hints.items() if name != "return"))


def _ring() -> Grid:
    """Return a ring of double circuits, fed at two opposite buses."""
    ids = tuple(map(str, range(_BRANCHES)))
    in_service = np.ones(_BRANCHES, bool)
    from_bus = np.arange(_BRANCHES) // 2
    buses = Buses(ids[:_BUSES], in_service[:_BUSES])
    units = Units(
        ids=ids[:2],
        in_service=in_service[:2],
        bus=np.array([0, _BUSES // 2]),
        output_mw=np.array([500.0, 100.0]),
        min_mw=np.zeros(2),
        max_mw=np.full(2, 600.0),
    )
    branches = Branches(
        ids=ids,
        in_service=in_service,
        from_bus=from_bus,
        to_bus=(from_bus + 1) % _BUSES,
        reactance=np.full(_BRANCHES, 0.001),
        shift_rad=np.zeros(_BRANCHES),
        rating_mw=np.full(_BRANCHES, 130.0),
    )
    return Grid(buses, Loads.at_each(buses, np.full(_BUSES, 100.0)), units, branches)


def _lossless_ac_data() -> AcData:
    return AcData(
        shunt_mva=np.zeros(_BUSES, complex),
        shunt_in_demand_mw=np.zeros(_BUSES),
        min_pu=np.full(_BUSES, 0.9),
        max_pu=np.full(_BUSES, 1.1),
        start_pu=np.ones(_BUSES, complex),
        demand_mvar=np.zeros(_BUSES),
        output_mvar=np.zeros(2),
        min_mvar=np.full(2, -500.0),
        max_mvar=np.full(2, 500.0),
        voltage_pu=np.ones(2),
        impedance_pu=np.full(_BRANCHES, 0.1j),
        tap=np.ones(_BRANCHES),
        from_shunt_pu=np.zeros(_BRANCHES, complex),
        to_shunt_pu=np.zeros(_BRANCHES, complex),
    )
