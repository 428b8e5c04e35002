"""The handler that lays out substations' single-line diagrams. Its process loads no kernel."""

import json
import os
import sys

from gridrisk_adapters.reports.single_line import single_line_layout
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.substations import Substations
from gridrisk_shared.child_process import lower_priority

# Without a limit, pypowsybl's Java heap grows by 6 MB with each drawing.
_JAVA_OPTIONS = "-Xmx48m"


class SingleLineHandler:
    """Building one lowers the priority of its process, and keeps its memory small."""

    def __init__(self) -> None:
        lower_priority()
        os.environ["GRAALVM_OPTIONS"] = _JAVA_OPTIONS
        # pypowsybl imports pandapower where it can, which takes 200 MB and seconds.
        sys.modules["pandapower"] = None  # type: ignore[assignment]

    def lay_out(self, grid: Grid, model: int, name: str) -> str:
        """Return the layout of each voltage level of the substation of this name, as JSON."""
        substations = Substations(grid)
        names = [each for each, _ in substations.names()]
        if name not in names:
            raise InputError(f"{quoted(name)} is not a substation of this grid")
        levels = substations.voltage_levels(names.index(name))
        layouts = [single_line_layout(grid, buses) for buses in levels]
        return json.dumps({"model": model, "levels": layouts})
