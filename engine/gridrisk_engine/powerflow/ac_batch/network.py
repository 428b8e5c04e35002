"""What the solver lays out once for a grid, and the solution that all its states start from."""

import hashlib
from threading import Lock
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import splu

from gridrisk_engine.arrays import Complexes, Floats, FloatTable, Ints, IntTable
from gridrisk_engine.cache import Cache
from gridrisk_engine.kernels.records import record
from gridrisk_engine.network.elements import BASE_MVA, Grid
from gridrisk_engine.powerflow.ac import CLEAR_SURPLUS_MW, AcNetwork, AcSolution
from gridrisk_engine.powerflow.ac_batch.subnetwork import BusGraph, Subnetwork, subnetwork_of
from gridrisk_engine.powerflow.ac_branches import FROM_FROM, FROM_TO, TO_FROM, TO_TO, at_dc_angles
from gridrisk_engine.powerflow.ac_schedule import LoadTerms, UnitTerms
from gridrisk_engine.powerflow.ac_shunts import is_controlled
from gridrisk_engine.powerflow.ac_sources import Sources

_CACHE_MB = 4

_orders: Cache[Ints] = Cache(_CACHE_MB)
_lock = Lock()


class DroopLinks(NamedTuple):
    """The DC links that emulate an AC line."""

    outage: Ints
    """The link's number among the units that are out."""
    entries: IntTable
    """Those of its from and its to end."""
    given_mw: Floats
    given_rad: Floats
    """What it sends in the given state, and the angle by which its from end then leads."""
    droop_mw_per_rad: Floats
    min_mw: Floats
    max_mw: Floats


class Shunts(NamedTuple):
    """The shunts that switch by themselves."""

    bus: Ints
    regulated_bus: Ints
    given_step: Ints
    bands_pu: FloatTable
    step_start: Ints
    """Each one's first row in the next two, and then the row after the last."""
    steps_mvar: Floats
    steps_drawn: Complexes
    """In p.u. at 1 p.u."""


@record
class BatchNetwork:
    """A grid as `solve_cases` takes it. A *control* is a bus that has a source or is regulated by one."""

    graph: BusGraph
    largest: Subnetwork
    """That of the intact grid's largest island."""
    control_bus: Ints
    sources: Sources
    """Their buses are numbered as controls."""
    distant: IntTable
    """Each control that may regulate another, and that other. The graph's first couplings are theirs."""
    units: UnitTerms
    loads: LoadTerms
    links: DroopLinks
    """Each has four couplings after those of `distant`: from to from, from to to, to to from and to to to."""
    shunts: Shunts
    start_pu: Complexes
    start_limited: Ints
    """By control."""
    start_slack: float
    """That of the largest island, in p.u."""


def batch_network(
    grid: Grid,
    network: AcNetwork,
    island: Ints,
    terms: tuple[UnitTerms, LoadTerms, DroopLinks],
    shunt_bands_pu: Floats | None,
    start: AcSolution,
) -> BatchNetwork:
    """Return the record of a grid whose intact islands are `island`. `start` may be unsolved in parts."""
    units, loads, links = terms
    sources = network.sources
    regulates = sources.regulated_bus >= 0
    control_bus = np.union1d(sources.bus, sources.regulated_bus[regulates])
    # The last entry keeps the -1 of a source that regulates no bus.
    control_of_bus = np.full(island.size + 1, -1)
    control_of_bus[control_bus] = np.arange(control_bus.size)
    is_distant = regulates & (sources.regulated_bus != sources.bus)
    distant = np.unique(np.column_stack([sources.bus, sources.regulated_bus])[is_distant], axis=0)
    link_buses = loads.bus[links.entries - units.given_mw.size]
    couplings = [distant, link_buses[:, [0, 0, 0, 1, 1, 0, 1, 1]].reshape(-1, 2), distant[:, ::-1]]
    graph = _graph(grid, network, np.concatenate(couplings), control_of_bus)
    largest = int(np.bincount(island).argmax())
    if not (loads.mva_per_mw[1:].any() or loads.fixed_mva[1:].any()):
        loads = LoadTerms(loads.bus, loads.mva_per_mw[:1], loads.fixed_mva[:1])
    added = 0, island.size - start.voltage_pu.size
    start_pu = np.pad(start.voltage_pu * ~start.is_unsolved, added)
    limited = np.pad(start.limited * ~start.is_unsolved, added)
    is_largest = island == largest
    if 2 * np.count_nonzero(start_pu[is_largest]) < is_largest.sum():
        branches = network.branches.within(
            grid.live_branches, np.where(is_largest, is_largest.cumsum() - 1, -1)
        )
        start_pu[is_largest] = at_dc_angles(
            branches, np.pad(start.equations.scheduled.real, added)[is_largest]
        )
    slack_mw = start.slack_mw.sum()
    return BatchNetwork(
        graph=graph,
        largest=subnetwork_of(graph, island, largest),
        control_bus=control_bus,
        sources=sources._replace(
            bus=control_of_bus[sources.bus], regulated_bus=control_of_bus[sources.regulated_bus]
        ),
        distant=control_of_bus[distant],
        units=units,
        loads=loads,
        links=links,
        shunts=_shunts(network, shunt_bands_pu),
        start_pu=_with_every_voltage(graph, start_pu),
        start_limited=limited[control_bus],
        start_slack=(slack_mw if slack_mw < -CLEAR_SURPLUS_MW else max(slack_mw, 0.0)) / BASE_MVA,
    )


def _graph(grid: Grid, network: AcNetwork, couplings: IntTable, control_of_bus: Ints) -> BusGraph:
    branches = network.branches
    from_bus, to_bus = np.where(grid.live_branches, [branches.from_bus, branches.to_bus], -1)
    near_bus = np.concatenate([from_bus, to_bus, couplings[:, 0]])
    far_bus = np.concatenate([to_bus, from_bus, couplings[:, 1]])
    mutual = branches.two_ports[[FROM_TO, TO_FROM]].ravel()
    # The lanes hold this in single precision. With the rest added to the own admittance, the error is only
    # that share of the flow, and not of the admittance.
    rounded = mutual.astype(np.complex64).astype(complex)
    own = branches.two_ports[[FROM_FROM, TO_TO]].ravel() + (mutual - rounded)
    order = _elimination_order(network.shunt_pu.size, near_bus, far_bus)
    is_negative = grid.live_branches & (branches.impedance.imag < 0)
    is_inductive = ~np.isin(np.arange(order.size), [from_bus[is_negative], to_bus[is_negative]])
    return BusGraph(order, near_bus, far_bus, rounded, own, network.shunt_pu, is_inductive, control_of_bus)


def _elimination_order(bus_count: int, near_bus: Ints, far_bus: Ints) -> Ints:
    """Return an order of the buses that makes little fill. It is kept for other states of the topology."""
    key = bus_count, hashlib.sha256(near_bus.tobytes() + far_bus.tobytes()).digest()
    with _lock:
        order = _orders.get(key)
        if order is None:
            is_live = near_bus >= 0
            terms = sparse.csc_array(
                (np.ones(is_live.sum()), (near_bus[is_live], far_bus[is_live])), (bus_count, bus_count)
            )
            matrix = sparse.csc_array(sparse.diags_array(terms.sum(axis=0) + 1.0) - terms)
            factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            order = np.argsort(factors.perm_c)[_postorder(factors.L)]
            _orders.add(key, order, order.nbytes)
        return order


def _postorder(lower: "sparse.csc_array[np.float64] | sparse.csc_matrix[np.float64]") -> Ints:
    """Return an order with the same fill in which each subtree is eliminated at once, while it is cached."""
    size = lower.shape[0]
    columns = np.repeat(np.arange(size), np.diff(lower.indptr))
    parent = np.minimum.reduceat(np.where(lower.indices > columns, lower.indices, size), lower.indptr[:-1])
    tree = sparse.csr_array((np.ones(size), (parent, np.arange(size))), (size + 1, size + 1))
    return depth_first_order(tree, size, return_predecessors=False)[:0:-1].astype(np.int64)


def _with_every_voltage(graph: BusGraph, voltage_pu: Complexes) -> Complexes:
    """Give each bus that has no voltage that of its nearest neighbour that has one, or else 1 p.u."""
    is_live = graph.near_bus[: graph.own.size] >= 0
    near_bus, far_bus = graph.near_bus[: is_live.size][is_live], graph.far_bus[: is_live.size][is_live]
    while (spreads := (voltage_pu[near_bus] == 0) & (voltage_pu[far_bus] != 0)).any():
        voltage_pu[near_bus[spreads]] = voltage_pu[far_bus[spreads]]
    return np.where(voltage_pu == 0, 1.0, voltage_pu)


def _shunts(network: AcNetwork, bands_pu: Floats | None) -> Shunts:
    all_shunts = () if bands_pu is None else network.ac.switched_shunts
    rows = [row for row, shunt in enumerate(all_shunts) if is_controlled(shunt)]
    shunts = [all_shunts[row] for row in rows]
    steps_mva = [shunt.admittance_mva(step) for shunt in shunts for step in range(len(shunt.steps_mvar))]
    return Shunts(
        bus=np.array([shunt.bus for shunt in shunts]),
        regulated_bus=np.array([shunt.regulated_bus for shunt in shunts]),
        given_step=np.array([shunt.step for shunt in shunts]),
        bands_pu=np.empty((0, 2)) if bands_pu is None else bands_pu[rows],
        step_start=np.cumsum([0, *(len(shunt.steps_mvar) for shunt in shunts)]),
        steps_mvar=np.imag(steps_mva),
        steps_drawn=np.array(steps_mva, complex).conj() / BASE_MVA,
    )
