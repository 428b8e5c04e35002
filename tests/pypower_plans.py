"""PYPOWER as the judge of a plan: its printed actions are carried out on a MATPOWER case's own tables."""

import copy
from typing import NamedTuple

import numpy as np
from pypower.idx_brch import BR_STATUS, F_BUS, PF, PT, QF, QT, RATE_A, T_BUS
from pypower.idx_bus import BUS_I, BUS_TYPE, NONE, PD, QD, REF, VM, VMAX, VMIN
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX, PMIN, VG
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypower_reference import PypowerReference

_SHARED_MW = 2.0
_MOST_SHARINGS = 4


class Verdict(NamedTuple):
    case: dict
    """The solved tables."""
    loading: np.ndarray
    outside_pu: np.ndarray
    """By bus, how far it is outside its band."""


class PlanJudge(PypowerReference):
    """Solves the largest island with reactive limits. All its units share the slack, by their margins."""

    def __init__(self, path):
        super().__init__(path, has_limits=True)
        self._surplus_mw = _surplus_mw(self._case)
        self.intact = self.after((), ())
        # Left to one slack bus at first, the losses that a file leaves out could make a state fail.
        self._surplus_mw = _surplus_mw(self.intact.case)

    def after(self, outages, actions=()):
        """`outages` are branch numbers. Returns None if there is no solution."""
        own = copy.copy(self)
        case = own._case = copy.deepcopy(self._case)
        case["branch"][np.array(outages, int) - 1, BR_STATUS] = 0
        for action in actions:
            _carry_out(case, action)
        _keep_largest_island(case)
        bus, gen = case["bus"], case["gen"]
        own._is_running = gen[:, GEN_STATUS] > 0
        own._is_pv = self._is_pv & (own._by_bus(np.ones(len(gen))) > 0) & (bus[:, BUS_TYPE] != REF)
        own._set_point = self._set_point.copy()
        own._set_point[own._unit_bus[own._is_running]] = gen[own._is_running, VG]
        own._limited = self._limited * own._is_pv
        _share(gen, self._surplus_mw - _surplus_mw(case))
        for _ in range(_MOST_SHARINGS):
            solved, own._limited = own._solve(())
            if solved is None:
                return None
            case["bus"] = solved["bus"]
            lacking_mw = (solved["gen"][:, PG] - gen[:, PG]) @ own._is_running
            if abs(lacking_mw) < _SHARED_MW:
                break
            _share(gen, lacking_mw)
        bus, branch = solved["bus"], solved["branch"]
        mva = np.maximum(np.hypot(branch[:, PF], branch[:, QF]), np.hypot(branch[:, PT], branch[:, QT]))
        outside_pu = np.maximum(bus[:, VMIN] - bus[:, VM], bus[:, VM] - bus[:, VMAX]).clip(0)
        loading = mva / np.where(branch[:, RATE_A] > 0, branch[:, RATE_A], np.inf)
        return Verdict(solved, loading, outside_pu * (bus[:, BUS_TYPE] != NONE))


def _carry_out(case, action):
    kind, _, number = action.element.partition(":")
    row = int(number) - 1
    gen, bus = case["gen"], case["bus"]
    if action.kind in ("open", "close"):
        case["branch"][row, BR_STATUS] = action.kind == "close"
    elif action.kind == "trip":
        gen[row, GEN_STATUS] = 0
    elif action.kind == "voltage":
        gen[gen[:, GEN_BUS] == gen[row, GEN_BUS], VG] = action.to_pu
    elif kind == "gen":
        gen[row, PG] += action.to_mw - action.from_mw
    else:
        bus[bus[:, BUS_I] == int(number), PD : QD + 1] *= action.to_mw / action.from_mw


def _keep_largest_island(case):
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    order = np.argsort(bus[:, BUS_I])

    def rows(numbers):
        return order[np.searchsorted(bus[:, BUS_I], numbers, sorter=order)]

    ends = rows(branch[branch[:, BR_STATUS] > 0][:, [F_BUS, T_BUS]]).T
    links = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(bus), len(bus)))
    island = connected_components(links, directed=False)[1]
    is_cut_off = island != np.bincount(island).argmax()
    bus[is_cut_off, BUS_TYPE] = NONE
    gen[is_cut_off[rows(gen[:, GEN_BUS])], GEN_STATUS] = 0
    branch[is_cut_off[rows(branch[:, F_BUS])], BR_STATUS] = 0


def _surplus_mw(case):
    bus, gen = case["bus"], case["gen"]
    return gen[:, PG] @ (gen[:, GEN_STATUS] > 0) - bus[:, PD] @ (bus[:, BUS_TYPE] != NONE)


def _share(gen, lacking_mw):
    margin_mw = gen[:, PMAX] - gen[:, PG] if lacking_mw > 0 else gen[:, PG] - gen[:, PMIN]
    margin_mw = margin_mw.clip(0) * (gen[:, GEN_STATUS] > 0)
    gen[:, PG] += lacking_mw * margin_mw / margin_mw.sum()
