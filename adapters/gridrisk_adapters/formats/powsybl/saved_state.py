"""Which of a pypowsybl network's solved values take the place of its set-points.

A power flow changes neither the units' targets nor the taps that were asked for. It writes its own outputs
and steps beside them. Those describe the grid, unless somebody has edited the network since.
"""

import math
from collections import defaultdict
from collections.abc import Container
from statistics import median

from gridrisk_adapters.formats.powsybl.topology import Row, TopologyReader

_SAME_MW = 0.01
SAME_SHARE = 1e-3
# By any usual key, no unit takes this many times the median share of the slack, for its size.
_MOST_UNEVEN_SHARE = 5


class SavedState:
    """The solution that a network was saved with. `modelled_loads` are those that follow the voltage."""

    def __init__(self, topology: TopologyReader, modelled_loads: Container[str], is_cgmes: bool) -> None:
        self._is_cgmes = is_cgmes
        self.is_current = all(
            math.isclose(row["p"], row["p0"], rel_tol=SAME_SHARE, abs_tol=_SAME_MW)
            for row in topology.table("loads")
            if row["connected"] and math.isfinite(row["p"]) and row["id"] not in modelled_loads
        )
        """Whether no load has changed since it was solved."""
        controls = topology.extension("activePowerControl")
        self.without_slack = {name for name, row in controls.items() if not row["participate"]}
        self.outputs_mw: dict[str, float] = {}
        """The solved output of each unit that took a share of the slack."""
        slack_buses = {row["bus_id"] for row in topology.extension("slackTerminal").values()}
        priorities = topology.extension("referencePriorities")
        slack_buses |= {
            row["bus_id"]
            for row in topology.table("generators")
            if priorities.get(row["id"], {}).get("priority")
        }
        areas = {
            row["bus_id"]: row["synchronous_component"] for row in topology.table("bus_breaker_view_buses")
        }
        by_area = defaultdict(list)
        for row in *topology.table("generators"), *topology.table("batteries"):
            if self.is_current and row["connected"] and math.isfinite(row["p"]):
                by_area[areas.get(row["bus_id"])].append(row)
        for units in by_area.values():
            moved = [row for row in units if abs(_share_mw(row)) > _SAME_MW]
            if all(row["bus_id"] in slack_buses for row in moved) or self._is_shared_slack(units, moved):
                self.outputs_mw |= {row["id"]: -row["p"] for row in moved}

    def has_solved_steps(self, is_regulating: bool) -> bool:
        """Say whether a tap changer or a shunt is at its solved step, if it has one.

        A power flow moves only what regulates, so any other difference is a later edit. The SV profile of a
        CGMES model is a state estimator's, which finds the steps of all equipment.
        """
        return self.is_current and (is_regulating or self._is_cgmes)

    def _is_shared_slack(self, units: list[Row], moved: list[Row]) -> bool:
        """Say whether the units have moved as for a slack: all one way, and none far more than most."""
        if len({_share_mw(row) > 0 for row in moved}) > 1:
            return False
        limit = "max_p" if _share_mw(moved[0]) > 0 else "min_p"
        shares = [
            abs(_share_mw(row)) / max(abs(row["max_p"]), abs(row["p"]), _SAME_MW)
            for row in units
            if abs(_share_mw(row)) > _SAME_MW
            or (row["target_p"] and row["target_p"] != row[limit] and row["id"] not in self.without_slack)
        ]
        return max(shares) <= _MOST_UNEVEN_SHARE * median(shares)


def solved_step(solved: float, asked: int) -> int:
    """Return the solved step, or else the one that was asked for."""
    return int(solved) if math.isfinite(solved) else asked


def _share_mw(unit: Row) -> float:
    return float(-unit["p"] - unit["target_p"])
