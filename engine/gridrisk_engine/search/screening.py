"""Contingency screening: a quick approximation of the load that each outage would lose, from LODFs.

It follows the risk estimation index of Yao et al. 2017 (eq. 10, 15 and 17): islanding, overload and what
may fail next. It steers the search and the sampling. A poor approximation costs time, and biases no result.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from gridrisk_engine.arrays import Floats, Ints, rough_kernel, sum_by_index
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.outage_events import summed_over_members
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.powerflow.lodf import flows_after_each, further_lodfs
from gridrisk_engine.search.islanding import Islanding, screen_islanding
from gridrisk_engine.search.severity import overload_severity, size_terms
from gridrisk_engine.threads import run_all
from gridrisk_engine.work import Work

# Up to this size, a grid is screened in full in every state.
_SMALL_GRID_BRANCHES = 400
# A thread screens outages in blocks of this many.
_BLOCK_BRANCHES = 16
_BLOCK_PAIRS = 48
# This over the number of branches is how many blocks are screened between two yields.
_BRANCH_BLOCKS_AT_ONCE = 150_000
# A pair takes about this share of a branch's time to screen, since the pairs of a bus share their LODFs.
_PAIRS_PER_BRANCH = 2
# Below this determinant a pair all but splits the grid, and its LODFs are not to be trusted.
_LEAST_DETERMINANT = 1e-9


def islanding_prior(model: SystemModel, point: OperatingPoint) -> Floats:
    """Return the load that each event cuts off.

    On a large grid that is much the same in every state. On a small one it is not, so the prior is zero.
    """
    if model.branch_count <= _SMALL_GRID_BRANCHES:
        return np.zeros(model.no_outage + 1)
    return screen_islanding(model, point).shortfall_mw


class ContingencyScreen:
    """The approximate severity of every event, in MW, beyond its `islanding_prior`.

    A small grid is screened in every state, by `severity`. A large one is screened once, at the root, and `refine` adds its
    overloads a few branches at a time. What a pair overloads beyond its two branches is screened at the root
    on any grid. An `earlier` screen of the same topology at other powers is good enough, and saves seconds.
    """

    _by_element: Floats
    beyond_members: Floats
    """By event, what a pair overloads at the root beyond its two branches."""
    _unscreened: Ints
    _unscreened_pairs: Ints

    def __init__(
        self, model: SystemModel, root: CascadeState, earlier: "ContingencyScreen | None" = None
    ) -> None:
        self._model = model
        self._root = root.point
        self.is_per_state = model.branch_count <= _SMALL_GRID_BRANCHES
        """Whether the grid is small enough to be screened in every state."""
        self._topology = model.topology(root.point)
        self._root_lodf = self._topology.lodf
        self._flow_mw = flow_mw = model.flows(root.point)
        self._limit_mw = model.flow_limits(root.point, 1.0)
        self._blocks_at_once = max(_BRANCH_BLOCKS_AT_ONCE // max(model.branch_count, 1), 2)
        if earlier:
            self._by_element = earlier._by_element
            self.beyond_members = earlier.beyond_members
            self._unscreened = earlier._unscreened
            self._unscreened_pairs = earlier._unscreened_pairs
            return
        islanding = screen_islanding(model, root.point)
        self._by_element = size_terms(flow_mw, root.point.power_mw[: model.unit_count])
        self.beyond_members = np.zeros(model.no_outage + 1)
        has_lodfs = self._has_lodfs(root.point, islanding)
        # The stressed branches fail far more often than the rest, so they come first.
        urgency = np.abs(flow_mw)
        urgency[root.stress.branches] += urgency.max(initial=0.0)
        branches = has_lodfs[np.argsort(-urgency[has_lodfs], kind="stable")]
        self._unscreened = branches[:0] if self.is_per_state else branches
        self._unscreened_pairs = self._pairs_in_order(flow_mw, has_lodfs, islanding)

    def at_root(self) -> Floats:
        """Return the severity of every event as far as the root has been screened."""
        return summed_over_members(self._model.background.tables, self._by_element) + self.beyond_members

    @property
    def is_complete(self) -> bool:
        """Whether every outage of a branch or a pair has been screened for overloads."""
        return not self._unscreened.size and not self._unscreened_pairs.size

    def refine(self, count: int, thread_count: int = 1) -> Work:
        """Screen about `count` more branches for overloads, or pairs in place of some, the largest first."""
        while count > 0 and not self.is_complete:
            blocks: list[Callable[[], None]] = []
            while count > 0 and not self.is_complete and len(blocks) < self._blocks_at_once:
                if self._unscreened.size:
                    branches, self._unscreened = np.split(self._unscreened, [_BLOCK_BRANCHES])
                    blocks.append(partial(self._screen_branches, branches))
                    count -= branches.size
                if self._unscreened_pairs.size:
                    pairs, self._unscreened_pairs = np.split(self._unscreened_pairs, [_BLOCK_PAIRS])
                    blocks.append(partial(self._screen_pairs, pairs))
                    count -= pairs.size // _PAIRS_PER_BRANCH
            run_all(blocks, thread_count)
            yield

    def _screen_branches(self, branches: Ints) -> None:
        after_mw = self._lodf_columns(branches)
        flows_after_each(self._flow_mw, branches, after_mw)
        self._by_element[branches] += self._overload_severity(after_mw)

    def _screen_pairs(self, pairs: Ints) -> None:
        events = self._model.events
        branches, members = np.unique(events.pairs[pairs].ravel(), return_inverse=True)
        members = members.reshape(-1, 2)
        lodf = self._lodf_columns(branches)
        together = self._overload_severity(_flows_after_pairs(self._flow_mw, branches, lodf, members))
        flows_after_each(self._flow_mw, branches, lodf)
        alone = self._overload_severity(lodf)
        self.beyond_members[events.first_pair + pairs] = np.maximum(together - alone[members].sum(axis=1), 0)

    def _lodf_columns(self, branches: Ints) -> Floats:
        """Do what `Topology.lodf_columns` does without its caches, which threads cannot share."""
        topology = self._topology
        columns = topology.power_flow.ptdf_columns(branches)
        further_lodfs(columns, branches, topology.updates, self._root_lodf)
        columns[:, topology.ties] = 0.0
        return columns

    def _pairs_in_order(self, flow_mw: Floats, has_lodfs: Ints, islanding: Islanding) -> Ints:
        """Return the pairs that have LODFs, bus by bus, from the bus that carries most."""
        events = self._model.events
        branches = self._model.at(self._root).grid.branches
        is_whole = ~islanding.splits[events.first_pair : events.count]
        pairs = np.flatnonzero(is_whole & np.isin(events.pairs, has_lodfs).all(axis=1))
        one, other = events.pairs[pairs].T
        from_bus = branches.from_bus[one]
        shares_from_bus = (from_bus == branches.from_bus[other]) | (from_bus == branches.to_bus[other])
        bus = np.where(shares_from_bus, from_bus, branches.to_bus[one])
        carried_mw = np.abs(flow_mw[one]) + np.abs(flow_mw[other])
        mean_mw = sum_by_index(bus, carried_mw)[bus] / np.bincount(bus)[bus]
        return pairs[np.lexsort((bus, -mean_mw))]

    def _has_lodfs(self, point: OperatingPoint, islanding: Islanding) -> Ints:
        return np.flatnonzero(
            self._model.topology(point).closed & ~islanding.splits[: self._model.branch_count]
        )

    def _overload_severity(self, after_mw: Floats) -> Floats:
        model = self._model
        trip_loading = model.trip_loading
        onset = model.settings.outages.onset_loading
        return overload_severity(
            self._flow_mw, after_mw, self._limit_mw, trip_loading, model.rate_at_limit_per_hour, onset
        )


@rough_kernel
def _flows_after_pairs(flow_mw: Floats, branches: Ints, lodf: Floats, members: Ints) -> Floats:
    """Return a row of flows for the loss of each pair. `members` holds positions in `branches` and `lodf`.

    Each branch spreads its own flow and what the other spreads onto it: x₁ = f₁ + LODF[1, 2] · x₂.
    """
    after_mw = np.empty((len(members), flow_mw.size))
    for pair in range(len(members)):
        one, other = branches[members[pair, 0]], branches[members[pair, 1]]
        of_one, of_other = lodf[members[pair, 0]], lodf[members[pair, 1]]
        determinant = 1 - of_other[one] * of_one[other]
        scale = 1 / determinant if abs(determinant) > _LEAST_DETERMINANT else 0.0
        one_mw = scale * (flow_mw[one] + of_other[one] * flow_mw[other])
        other_mw = scale * (flow_mw[other] + of_one[other] * flow_mw[one])
        for branch in range(flow_mw.size):
            after_mw[pair, branch] = flow_mw[branch] + of_one[branch] * one_mw + of_other[branch] * other_mw
    return after_mw
