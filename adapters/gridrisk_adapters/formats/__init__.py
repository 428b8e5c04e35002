"""Grid files, and the tables that add to them. Whatever the format, a grid is validated."""

from os import PathLike
from pathlib import Path

from gridrisk_adapters.formats.matpower.case import read_matpower
from gridrisk_engine.errors import InputError
from gridrisk_engine.grid.network import Grid
from gridrisk_engine.grid.validation import validated


def read_grid(path: str | PathLike[str]) -> Grid:
    """Read a MATPOWER case (`.m`). The file is never executed."""
    file = Path(path)
    if file.suffix.lower() in {".mat", ".raw", ".zip", ".uct", ".xiidm", ".json", ".xml", ".xlsx"}:
        raise InputError(f"{file}: this format is not supported: give a MATPOWER .m file")
    return validated(read_matpower(file), str(file))
