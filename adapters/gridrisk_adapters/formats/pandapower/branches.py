"""The lines, transformers and switches of a pandapower network, with their limits and tap changers."""

import math

from gridrisk_adapters.formats.builder import tapped
from gridrisk_adapters.formats.pandapower.converter import WINDINGS, branch_parameters, tap_steps
from gridrisk_adapters.formats.pandapower.tables import SWITCHED_TABLES, NetTables, Row
from gridrisk_adapters.formats.parts import Branch, Limit
from gridrisk_adapters.formats.steps import BranchParameters, tap_changer
from gridrisk_engine.network.ac_equipment import APPARENT_POWER, CURRENT
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.validation import MAX_MW

_SWITCH_RESISTANCE_TO_REACTANCE = 2
_DISCONNECTOR = "DS"


class BranchReader:
    """Adds a network's branches to its builder."""

    def __init__(self, tables: NetTables) -> None:
        self._tables = tables
        self._builder = tables.builder
        self._bus = tables.bus
        self._branches: dict[tuple[str, int], list[Element]] = {}

    def add_all(self) -> None:
        """Add the branches in the order of pandapower's own converter, and then the switches."""
        for table, parameters in branch_parameters(self._tables.net).items():
            if table == "trafo3w":
                self._add_three_winding_transformers(parameters)
            else:
                self._add_branches(table, parameters)
        self._add_tap_changers()
        self._add_switches()

    def _add_branches(self, table: str, parameters: list[BranchParameters]) -> None:
        sides = ("hv", "lv") if table == "trafo" else ("from", "to")
        results = self._tables.results(table)
        for row, own in zip(self._tables.take(table), parameters, strict=True):
            start, end = (self._bus[row[f"{side}_bus"]] for side in sides)
            kind = "transformer" if table == "trafo" else "line"
            branch = Branch(row["id"], row["name"], start, end, row["in_service"], kind, **own._asdict())
            if table == "line":
                ampere_ka = row.get("max_i_ka", math.inf)
                branch.limits = tuple(
                    self._current_limit(row, end, ampere_ka, row[f"{side}_bus"])
                    for end, side in enumerate(sides)
                )
            elif table == "trafo":
                branch.limits = tuple(
                    self._winding_limit(row, end, side, row["sn_mva"]) for end, side in enumerate(sides)
                )
            elif row["xft_pu"] != row["xtf_pu"]:
                cause = "its reactance differs by direction, and the one from its from bus is used"
                self._builder.inventory.approximate(cause, [f"branch:{row['id']}"])
            is_dead = [not self._builder.buses[bus].in_service for bus in (start, end)]
            if table == "line" and row["in_service"] and sum(is_dead) == 1:
                # pandapower opens a line at a bus that is out of service, and the other end charges it.
                branch.open_end = is_dead.index(True)
            result = results.get(row["index"], {})
            branch.solved_from_mva = _solved_mva(result, sides[0])
            branch.solved_to_mw = _solved_mva(result, sides[1]).real
            self._branches[table, row["index"]] = [self._builder.add_branch(branch)]

    def _add_three_winding_transformers(self, parameters: list[BranchParameters]) -> None:
        builder = self._builder
        rows = self._tables.take("trafo3w")
        results = self._tables.results("trafo3w")
        for number, row in enumerate(rows):
            star = builder.add_beside(self._bus[row["hv_bus"]], f"{row['id']}_star", row["name"])
            windings = []
            for side, own in zip(WINDINGS, parameters[number :: len(rows)], strict=True):
                terminal = self._bus[row[f"{side}_bus"]]
                ends = (terminal, star) if side == "hv" else (star, terminal)
                branch = Branch(
                    f"{row['id']}_{side}",
                    row["name"],
                    *ends,
                    row["in_service"],
                    "transformer",
                    **own._asdict(),
                )
                branch.limits = (self._winding_limit(row, ends.index(terminal), side, row[f"sn_{side}_mva"]),)
                # The results give only the terminals' powers, so a winding is taken as lossless.
                entering_mva = _solved_mva(results.get(row["index"], {}), side)
                branch.solved_from_mva = entering_mva if side == "hv" else -entering_mva
                branch.solved_to_mw = -branch.solved_from_mva.real
                windings.append(builder.add_branch(branch))
            self._branches["trafo3w", row["index"]] = windings
            builder.groups[row["id"]] = tuple(windings)

    def _current_limit(self, row: Row, end: int, ampere_ka: float, bus_index: int) -> Limit:
        return Limit(end, CURRENT, _ratings_mw(row, 3**0.5, ampere_ka, self._tables.kv(bus_index)))

    def _winding_limit(self, row: Row, end: int, side: str, rated_mva: float) -> Limit:
        """Return the limit on a winding's current, which is that of its rated power at its rated voltage."""
        if self._tables.net.get("user_pf_options", {}).get("trafo_loading") == "power":
            return Limit(end, APPARENT_POWER, _ratings_mw(row, rated_mva))
        to_bus_voltage = self._tables.kv(row[f"{side}_bus"]) / row[f"vn_{side}_kv"]
        return Limit(end, CURRENT, _ratings_mw(row, rated_mva, to_bus_voltage))

    def _add_tap_changers(self) -> None:
        builder = self._builder
        for table, prefix in ("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap"):
            for row, steps in tap_steps(self._tables.net, table, prefix, self._tables.rows(table)):
                winding = WINDINGS.index(row["tap_side"]) if table == "trafo3w" else 0
                branch = self._branches[table, row["index"]][winding].row
                lowest, position = int(row[f"{prefix}_min"]), row[f"{prefix}_pos"]
                if position in range(lowest, lowest + len(steps)):
                    changer_id = row["id"] if prefix == "tap" else f"{row['id']}_{prefix}"
                    builder.tap_changers.append(tap_changer(changer_id, branch, int(position), lowest, steps))
                shifts_rad = [float(step.shift_rad) for step in steps]
                if len(set(shifts_rad)) > 1 and all(each.branch != branch for each in builder.phase_shifters):
                    builder.phase_shifters.append(tapped(branch, lowest, shifts_rad))

    def _add_switches(self) -> None:
        builder = self._builder
        for row in self._tables.take("switch"):
            near = self._bus[row["bus"]]
            if row["et"] == "b":
                switch = Branch(row["id"], row["name"], near, self._bus[row["element"]], row["closed"])
                ratio = _SWITCH_RESISTANCE_TO_REACTANCE
                ohm = row.get("z_ohm", 0) * (ratio + 1j) / (ratio**2 + 1) ** 0.5
                switch.impedance_pu = self._tables.per_unit(ohm, row["bus"])
            else:
                far = builder.add_beside(near, row["id"])
                builder.buses[far].nominal_kv = builder.buses[near].nominal_kv
                switch = Branch(row["id"], row["name"], near, far, row["closed"])
                for element in self._branches[SWITCHED_TABLES[row["et"]], row["element"]]:
                    _move_end(builder.branches[element.row], near, far)
            switch.is_breaker = row.get("type") != _DISCONNECTOR
            switch.ratings_mw = self._current_limit(row, 0, row.get("in_ka", math.inf), row["bus"]).ratings_mw
            switch.is_current_limited = True
            builder.aliases[str(row["index"])] = builder.add_branch(switch)


def _ratings_mw(row: Row, *factors: float) -> tuple[float, ...]:
    """Return ratings A, B and C from the nominal one's factors. B and C are the limit after an outage."""
    usual_percent = row.get("max_loading_percent") or 100
    later_percent = row.get("max_loading_percent_nminus1") or usual_percent
    ratings_mw = (
        math.prod(factors, start=row.get("df", 1) * row.get("parallel", 1) * percent / 100)
        for percent in (usual_percent, later_percent, later_percent)
    )
    return tuple(float(each) if 0 < each < MAX_MW else math.inf for each in ratings_mw)


def _solved_mva(result: Row, end: str) -> complex:
    return complex(result.get(f"p_{end}_mw", math.nan), result.get(f"q_{end}_mvar", math.nan))


def _move_end(branch: Branch, old_bus: int, new_bus: int) -> None:
    if branch.from_bus == old_bus:
        branch.from_bus = new_bus
    if branch.to_bus == old_bus:
        branch.to_bus = new_bus
