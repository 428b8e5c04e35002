"""The command check. It has a module of its own so that it starts without loading the search."""

from gridrisk._cli.options import AsJson, GridFile, SettingsFlags
from gridrisk._cli.tables import show_result
from gridrisk._summaries.check import check_summary
from gridrisk_adapters.formats import read_grid
from gridrisk_engine.model import base_case
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.topology_processor import process_topology
from gridrisk_shared.grids import equipped


def check(grid: GridFile, *, settings: SettingsFlags, as_json: AsJson = False) -> None:
    """Show what was read, corrected and missing, and the base flows."""
    chosen = settings.configure()
    given = equipped(read_grid(grid), chosen.network, chosen.advice, chosen.plans)
    model = SystemModel(process_topology(given).grid, chosen.settings)
    result = base_case.check(model)
    show_result(result, as_json, check_summary(result, model))
