"""The request for a substation's single-line diagram. Its process loads no kernel."""

import json
import os
import sys
from dataclasses import dataclass

from gridrisk_adapters.reports.single_line import single_line_layout
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.substations import Substations

# Without a limit, pypowsybl's Java heap grows by 6 MB with each drawing.
_JAVA_OPTIONS = "-Xmx48m"


@dataclass(frozen=True)
class LayOutSubstation:
    """A request for the layout of each voltage level of the substation of this name, as JSON."""

    grid: Grid
    model: int
    name: str

    def run(self, handler: object) -> str:
        """Answer the request, in the child process."""
        os.environ["GRAALVM_OPTIONS"] = _JAVA_OPTIONS
        # pypowsybl imports pandapower where it can, which takes 200 MB and seconds.
        sys.modules["pandapower"] = None  # type: ignore[assignment]
        substations = Substations(self.grid)
        names = [name for name, _ in substations.names()]
        if self.name not in names:
            raise InputError(f"{quoted(self.name)} is not a substation of this grid")
        levels = substations.voltage_levels(names.index(self.name))
        layouts = [single_line_layout(self.grid, buses) for buses in levels]
        return json.dumps({"model": self.model, "levels": layouts})
