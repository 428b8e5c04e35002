"""AC loadings from PYPOWER, for a MATPOWER file that is read without gridrisk's parser."""

import re
import warnings

import numpy as np
from pypower.api import ppoption, runpf
from pypower.idx_brch import BR_STATUS, PF, PT, QF, QT, RATE_A
from pypower.idx_bus import BUS_I, BUS_TYPE, PQ, PV, VM
from pypower.idx_gen import GEN_BUS, GEN_STATUS, QG, QMAX, QMIN, VG

_QUIET = ppoption(VERBOSE=0, OUT_ALL=0)
_UNLIMITED_MVAR = 1e5
_PASSES_THAT_RELEASE = 8
_MOST_PASSES = 30


def read_case(path):
    """The tables of a case that holds them as plain numbers."""
    text = re.sub(r"%.*", "", path.read_text())
    case = {"version": "2", "baseMVA": float(re.search(r"mpc\.baseMVA = (.*);", text)[1])}
    for name in "bus", "gen", "branch":
        rows = re.search(rf"mpc\.{name} = \[(.*?)\]", text, re.DOTALL)[1].split(";")
        case[name] = np.array([row.split() for row in rows if row.strip()], float)
    # PYPOWER cannot share a bus's Mvar among units whose limits are infinite.
    case["gen"][:, [QMAX, QMIN]] = case["gen"][:, [QMAX, QMIN]].clip(-_UNLIMITED_MVAR, _UNLIMITED_MVAR)
    return case


class PypowerReference:
    """`runpf` as it comes or, with `has_limits`, in a loop that holds the units to their reactive limits.

    The slack bus takes all losses, and has no limit.
    """

    def __init__(self, path, has_limits):
        self._has_limits = has_limits
        self._case = read_case(path)
        bus = self._case["bus"]
        row_of = {number: row for row, number in enumerate(bus[:, BUS_I])}
        self._unit_bus = np.array([row_of[number] for number in self._case["gen"][:, GEN_BUS]])
        self._is_running = self._case["gen"][:, GEN_STATUS] > 0
        self._is_pv = (bus[:, BUS_TYPE] == PV) & (self._by_bus(np.ones(self._unit_bus.size)) > 0)
        self._set_point = np.zeros(len(bus))
        self._set_point[self._unit_bus[self._is_running]] = self._case["gen"][self._is_running, VG]
        # Outages start from the intact grid's solution.
        self._limited = np.zeros(len(bus), int)
        solved, self._limited = self._solve(())
        self._case["bus"] = solved["bus"]

    def loading(self, branches_out):
        """By branch, MVA at the more loaded end over the rating; or None if there is no solution."""
        solved, _ = self._solve(branches_out)
        if solved is None:
            return None
        branch = solved["branch"]
        mva = np.maximum(np.hypot(branch[:, PF], branch[:, QF]), np.hypot(branch[:, PT], branch[:, QT]))
        return mva / np.where(branch[:, RATE_A] > 0, branch[:, RATE_A], np.inf)

    def solved(self, branches_out):
        """The solved case, or None."""
        return self._solve(branches_out)[0]

    def _solve(self, branches_out):
        case = self._case | {name: self._case[name].copy() for name in ("bus", "gen", "branch")}
        case["branch"][list(branches_out), BR_STATUS] = 0
        gen = case["gen"]
        limited = self._limited
        for number in range(_MOST_PASSES):
            case["bus"][self._is_pv, BUS_TYPE] = np.where(limited[self._is_pv] == 0, PV, PQ)
            side = limited[self._unit_bus]
            gen[:, QG] = np.select([side > 0, side < 0], [gen[:, QMAX], gen[:, QMIN]], gen[:, QG])
            with warnings.catch_warnings(action="ignore"):
                solved, has_converged = runpf(case, _QUIET)
            if not has_converged:
                break
            switched = self._switched(solved, limited, may_release=number < _PASSES_THAT_RELEASE)
            if not self._has_limits or (switched == limited).all():
                return solved, limited
            limited = switched
            case["bus"] = solved["bus"]
        return None, limited

    def _switched(self, solved, limited, may_release):
        """By bus: 1 at the reactive maximum, -1 at the minimum, and 0 where the voltage is held."""
        gen = solved["gen"]
        is_free = self._is_pv & (limited == 0)
        switched = limited.copy()
        switched[is_free & (self._by_bus(gen[:, QG] - gen[:, QMAX]) > 1e-3)] = 1
        switched[is_free & (self._by_bus(gen[:, QMIN] - gen[:, QG]) > 1e-3)] = -1
        if may_release:
            switched[limited * (solved["bus"][:, VM] - self._set_point) > 1e-6] = 0
        return switched

    def _by_bus(self, by_unit):
        return np.bincount(self._unit_bus, by_unit * self._is_running, len(self._case["bus"]))
