"""The tap changers of a pypowsybl network: phase shifters for plans, and every step for live updates."""

import math
from collections import defaultdict
from typing import Any

from gridrisk_adapters.formats.builder import HELD_SHIFTER, Builder, tapped
from gridrisk_adapters.formats.powsybl.saved_state import SavedState, solved_step
from gridrisk_adapters.formats.powsybl.topology import SIDE_NUMBERS, Row, rows
from gridrisk_engine.network.elements import TapChanger

_HELD_RATIO = "the transformer stays at its tap, and does not hold its voltage"


def add_tap_changers(network: Any, builder: Builder, aliases: list[Row], saved: SavedState) -> dict[str, int]:
    """Add the tap changers of the transformers that `builder` holds. `aliases` gives their mRIDs.

    Returns by ID the positions of those that the saved solution has moved.
    """
    branch_rows = {branch.id.strip(): row for row, branch in enumerate(builder.branches)}
    solved_positions = {}
    for kind in "phase", "ratio":
        steps = _steps(network, kind)
        mrids = _mrids(aliases, f"CGMES.{kind.title()}TapChanger")
        for changer in rows(getattr(network, f"get_{kind}_tap_changers")(all_attributes=True)):
            winding = SIDE_NUMBERS.get(changer["side"])
            name = f"{changer['id'].strip()}_{winding}" if winding else changer["id"].strip()
            own_steps = steps[changer["id"], changer["side"]]
            shifts_rad = [-math.radians(step.get("alpha", 0.0)) for step in own_steps]
            if is_shifter := len(set(shifts_rad)) > 1:
                builder.phase_shifters.append(tapped(branch_rows[name], changer["low_tap"], shifts_rad))
            if changer["regulating"]:
                builder.inventory.approximate(HELD_SHIFTER if is_shifter else _HELD_RATIO, [f"branch:{name}"])
            own_mrids = [mrid for end, mrid in mrids[changer["id"]] if winding in (None, end)]
            # The library merges two tap changers of one transformer, and then the steps are neither's.
            changer_id = own_mrids[0] if len(own_mrids) == 1 else f"{name}_{kind}"
            builder.tap_changers.append(
                TapChanger(
                    id=changer_id,
                    branch=branch_rows[name],
                    position=changer["tap"],
                    lowest_position=changer["low_tap"],
                    tap_factors=tuple(1 / step["rho"] for step in own_steps),
                    reactance_factors=_factors(own_steps, "x"),
                    resistance_factors=_factors(own_steps, "r"),
                    shifts_rad=tuple(shifts_rad),
                    conductance_factors=_factors(own_steps, "g"),
                    susceptance_factors=_factors(own_steps, "b"),
                )
            )
            position = solved_step(changer["solved_tap_position"], changer["tap"])
            if position != changer["tap"] and saved.has_solved_steps(changer["regulating"]):
                solved_positions[changer_id] = position
    return solved_positions


def _factors(steps: list[Row], quantity: str) -> tuple[float, ...]:
    return tuple(1 + step[quantity] / 100 for step in steps)


def _steps(network: Any, kind: str) -> dict[tuple[str, str], list[Row]]:
    """Return the steps of each transformer and side, from the lowest position up."""
    found = defaultdict(list)
    frame = getattr(network, f"get_{kind}_tap_changer_steps")(all_attributes=True)
    for step in frame.reset_index().sort_values("position").to_dict("records"):
        found[step["id"], step["side"]].append(step)
    return found


def _mrids(aliases: list[Row], alias_type: str) -> dict[str, list[tuple[int, str]]]:
    """Return, for each transformer, the number of the end and the mRID of each tap changer of one type."""
    found = defaultdict(list)
    for row in aliases:
        end = str(row["alias_type"]).removeprefix(alias_type)
        if end.isdigit():
            found[row["id"]].append((int(end), row["alias"]))
    return found
