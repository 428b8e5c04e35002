"""Contingency screening: a quick approximation of the load that each outage would lose, from LODFs.

It follows the risk estimation index of Yao et al. 2017 (eq. 10, 15 and 17): islanding, overload and what
may fail next. It steers the search and the sampling. A poor approximation costs time, and biases no result.
"""

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.kernels.lanes import LANES
from gridrisk_engine.kernels.threads import map_slices
from gridrisk_engine.model.event_tables import summed_over_members
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.search.steering.islanding import screen_islanding
from gridrisk_engine.search.steering.severity import LoadedNetwork, overload_severity, size_terms
from gridrisk_engine.work import Work

# Up to this size, a grid is screened in full in every state.
_SMALL_GRID_BRANCHES = 400
# A thread screens this over the number of branches at a time, or one set of lanes: about 0.5 ms of work.
_BRANCH_OUTAGES_PER_BLOCK = 500_000
# This many blocks of branches, and as many of pairs, are screened between two yields.
_BLOCKS_AT_ONCE = 16


def islanding_prior(model: SystemModel, point: OperatingPoint) -> Floats:
    """Return the load that each event cuts off.

    On a large grid that is much the same in every state. On a small one it is not, so the prior is zero.
    """
    if model.branch_count <= _SMALL_GRID_BRANCHES:
        return np.zeros(model.no_outage + 1)
    return screen_islanding(model, point).shortfall_mw


class ContingencyScreen:
    """The approximate severity of every event, in MW, beyond its `islanding_prior`.

    A large grid is screened once, at the root, and `refine` adds its overloads some branches at a time. A
    small one is screened in every state as well, by `severity_at`. Pairs are screened only at the root. An
    `earlier` screen of the same topology at other powers is good enough, and saves its time.
    """

    _size_mw: Floats
    _alone_mw: Floats
    _together_mw: Floats
    """By element, the share of its size and its overload severity. By pair, its overload severity."""
    _unscreened: Ints
    _unscreened_pairs: Ints

    def __init__(
        self, model: SystemModel, root: CascadeState, earlier: "ContingencyScreen | None" = None
    ) -> None:
        self._model = model
        self.is_per_state = model.branch_count <= _SMALL_GRID_BRANCHES
        """Whether the grid is small enough to be screened in every state."""
        point = root.point
        flow_mw = model.flows(point)
        self._loaded = LoadedNetwork(
            network=model.topology(point).network,
            flow_mw=flow_mw,
            limit_mw=model.flow_limits(point, 1.0),
            trip_loading=np.minimum(model.trip_loading, model.relays.scheme_loading),
            rate_at_limit_per_hour=model.rate_at_limit_per_hour,
            least_rates=model.least_rates,
            onset_loading=model.settings.outages.onset_loading,
        )
        if earlier:
            self._size_mw = earlier._size_mw
            self._alone_mw = earlier._alone_mw
            self._together_mw = earlier._together_mw
            self._unscreened = earlier._unscreened
            self._unscreened_pairs = earlier._unscreened_pairs
            return
        self._size_mw = size_terms(flow_mw, point.power_mw[: model.unit_count + model.link_count])
        for number, scheme in enumerate(model.grid.schemes):
            # What a scheme sheds or runs back is at stake in each outage that sets it off.
            cut_mw = np.abs(model.after_schemes(point, [number]).power_mw - point.power_mw).sum()
            self._size_mw[list(model.events_of(scheme.outages))] += cut_mw
        self._alone_mw = np.zeros(self._size_mw.size)
        self._together_mw = np.zeros(len(model.events.pairs))
        splits = screen_islanding(model, point).splits
        has_lodfs = model.topology(point).closed & ~splits[: model.branch_count]
        # The stressed branches fail far more often than the rest, so they come first.
        urgency = np.abs(flow_mw)
        urgency[root.stress.branches] += urgency.max(initial=0.0)
        self._unscreened = _from_highest(urgency, has_lodfs)
        one, other = model.events.pairs.T
        is_whole = has_lodfs[one] & has_lodfs[other] & ~splits[model.events.first_pair : model.no_outage]
        self._unscreened_pairs = _from_highest(np.abs(flow_mw[one]) + np.abs(flow_mw[other]), is_whole)

    def at_root(self) -> Floats:
        """Return the severity of every event as far as the root has been screened."""
        by_element = self._size_mw + self._alone_mw
        return summed_over_members(self._model.background.tables, by_element) + self.beyond_members()

    def beyond_members(self) -> Floats:
        """Return by event what a pair overloads at the root beyond its two branches."""
        events = self._model.events
        one, other = events.pairs.T
        beyond_mw = np.zeros(events.count + 1)
        beyond_mw[events.first_pair : events.count] = (
            self._together_mw - self._alone_mw[one] - self._alone_mw[other]
        )
        return np.maximum(beyond_mw, 0.0)

    @property
    def is_complete(self) -> bool:
        """Whether every outage of a branch or a pair has been screened for overloads."""
        return not self._unscreened.size and not self._unscreened_pairs.size

    def refine(self, count: int, thread_count: int = 1) -> Work:
        """Screen up to `count` more branches for overloads, and as many pairs, the largest first."""
        block_size = LANES * max(_BRANCH_OUTAGES_PER_BLOCK // (LANES * max(self._model.branch_count, 1)), 1)
        while count > 0 and not self.is_complete:
            at_once = min(count, _BLOCKS_AT_ONCE * block_size)
            count -= at_once
            branches, self._unscreened = np.split(self._unscreened, [at_once])
            self._alone_mw[branches] = self._screened(branches, branches[:0], block_size, thread_count)
            pairs, self._unscreened_pairs = np.split(self._unscreened_pairs, [at_once])
            one, other = self._model.events.pairs[pairs].T.copy()
            self._together_mw[pairs] = self._screened(one, other, block_size, thread_count)
            yield

    def _screened(self, branches: Ints, partners: Ints, block_size: int, thread_count: int) -> Floats:
        def screen_block(part: slice) -> Floats:
            return overload_severity(self._loaded, branches[part], partners[part])

        return np.concatenate(map_slices(screen_block, branches.size, block_size, thread_count))


def _from_highest(values: Floats, is_wanted: Bools) -> Ints:
    wanted = np.flatnonzero(is_wanted)
    return wanted[np.argsort(-values[wanted], kind="stable")]
