"""A search on several threads. Every figure must be that of one thread, to the last bit."""

import gc
import subprocess
import sys
import threading
import weakref
from dataclasses import replace

import numpy as np
import pytest
from numba.core.runtime import _nrt_python, rtsys

import gridrisk
from gridrisk_engine.kernels import threads
from gridrisk_engine.search import cleanup
from gridrisk_engine.search.baselines.monte_carlo import MonteCarloSearch
from gridrisk_engine.search.graph import graph
from gridrisk_engine.search.tree_search import TreeSearch
from support import DATA, INCIDENT, RTS96, searched, simulator

PEGASE1354 = DATA / "pegase1354.m"


def with_couplers(grid):
    """The outage of a coupler is left to Python, which the threads must take turns at."""
    reactance = np.where(np.arange(len(grid.branches.ids)) % 9 == 0, 0.0, grid.branches.reactance)
    return replace(grid, branches=replace(grid.branches, reactance=reactance))


def figures(method, grid, events, transitions, thread_count, **sections):
    search = method(simulator(grid, search={"threads": thread_count}, **sections), events)
    for _ in search.work:
        if search.transitions >= transitions:
            break
    return search.transitions, search.graph.edge_count, np.array(search.estimate()).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("method", [TreeSearch, MonteCarloSearch])
@pytest.mark.parametrize(
    ("path", "alter", "events", "transitions", "sections"),
    [
        (RTS96, replace, (21, 22, 23), 3000, {"time": {"load_growth_per_hour": 0.02}}),
        (RTS96, with_couplers, (21, 22), 600, {"outages": {"branch_rate_per_year": 100}}),
        (PEGASE1354, replace, (1008, 1146), 4000, {"profile": "control-room"}),
    ],
)
def test_any_number_of_threads_gives_the_same_result(method, path, alter, events, transitions, sections):
    grid = alter(gridrisk.read_grid(path))
    one, *others = (figures(method, grid, events, transitions, count, **sections) for count in (1, 2, 5))
    assert one[0] <= 1.03 * transitions
    assert others == [one, one]


def test_pausing_after_every_step_of_a_wave_changes_nothing(monkeypatch):
    grid = gridrisk.read_grid(RTS96)
    unbroken = figures(TreeSearch, grid, (21, 22, 23), 1500, 2)
    monkeypatch.setattr(graph, "_STEP_S", 0.0)
    assert figures(TreeSearch, grid, (21, 22, 23), 1500, 2) == unbroken


def test_a_result_that_a_budget_ended_is_repeated_from_its_transitions():
    timed = gridrisk.assess(RTS96, INCIDENT, budget_s=0.15)
    repeated = gridrisk.assess(RTS96, INCIDENT, max_transitions=timed.transitions)
    assert (repeated.transitions, repeated.risk) == (timed.transitions, timed.risk)


@pytest.mark.parametrize("method", [TreeSearch, MonteCarloSearch])
def test_a_search_leaves_no_compiled_object_behind(method):
    def live_blocks():
        gc.collect()
        counts = rtsys.get_allocation_stats()
        return counts.mi_alloc - counts.mi_free

    grid = gridrisk.read_grid(RTS96)
    # The first search loads kernels, and numba holds on to some of their first arguments.
    figures(method, grid, (21, 22, 23), 1500, 2, profile="control-room")
    _nrt_python.memsys_enable_stats()
    try:
        before = live_blocks()
        figures(method, grid, (21, 22, 23), 1500, 2, profile="control-room")
        assert rtsys.get_allocation_stats().mi_alloc > 10_000
        assert live_blocks() <= before
    finally:
        _nrt_python.memsys_disable_stats()


def test_a_dropped_search_is_freed_by_the_next_without_help_from_pythons_collector(monkeypatch):
    monkeypatch.setattr(cleanup, "_MOST_BYTES", 2**20)
    engine = simulator(gridrisk.read_grid(RTS96))
    gc.disable()
    try:
        dropped = weakref.ref(searched(engine, (21, 22, 23), 1500).graph)
        assert dropped() is not None
        searched(engine, (21, 22), 1500)
        assert dropped() is None
    finally:
        gc.enable()


def test_a_finished_assessment_is_freed_at_once():
    gc.collect()
    searches_before = len(cleanup.CLEANUP._bytes_by_search)
    gc.disable()
    try:
        assert gridrisk.assess(RTS96, INCIDENT, max_transitions=100).transitions >= 100
        assert len(cleanup.CLEANUP._bytes_by_search) == searches_before
    finally:
        gc.enable()


def test_the_first_round_follows_a_command_through_its_wait():
    search = TreeSearch(simulator(gridrisk.read_grid(RTS96), time={"interval_min": 5}), (21, 22, 23))
    next(None for _ in search.work if search.rounds)
    node = search.root
    edges = search.evaluation.edges
    for _ in range(search.model.delay):
        assert edges.no_outage_edge[node] >= 0
        edge = edges.no_outage_edge[node]
        node = edges.target[edge]
    assert edges.outcome[edge, 1] > 0


@pytest.mark.slow
def test_warming_up_starts_no_thread():
    program = """
import threading
from gridrisk_engine.warmup import warm_up_plans
warm_up_plans()
print(threading.active_count())
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "1\n"


def test_slices_come_back_in_order_from_several_threads():
    both_at_work = threading.Barrier(2, timeout=30)

    def bounds(part):
        if part.start < 6:
            both_at_work.wait()
        return part.start, part.stop

    assert threads.map_slices(bounds, 10, 3, 2) == [(0, 3), (3, 6), (6, 9), (9, 10)]


def test_an_error_on_a_helping_thread_reaches_the_caller():
    both_at_work = threading.Barrier(2, timeout=30)
    caller = threading.current_thread()

    def work():
        both_at_work.wait()
        if threading.current_thread() is not caller:
            raise ArithmeticError

    with pytest.raises(ArithmeticError):
        threads.run_on_threads(work, 2)


@pytest.mark.parametrize(("cores", "processes", "expected"), [(1, 1, 1), (2, 1, 2), (64, 1, 8), (6, 4, 1)])
def test_the_cores_are_used_by_default(monkeypatch, cores, processes, expected):
    monkeypatch.setattr(threads, "core_count", lambda: cores)
    assert threads.default_thread_count(processes) == expected
    if processes == 1:
        assert TreeSearch(simulator(gridrisk.read_grid(RTS96)), ()).graph.thread_count == expected
