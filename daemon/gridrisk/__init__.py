"""Cascading-outage risk and preventive re-dispatch. This module is the whole public Python interface."""

from importlib.metadata import version

from gridrisk_adapters.formats import read_grid
from gridrisk_daemon.api import advise, assess, check
from gridrisk_engine.errors import GridriskError, InputError
from gridrisk_engine.grid.network import Grid
from gridrisk_engine.results import Advice, Assessment, Check

__version__ = version("gridrisk")
__all__ = [
    "Advice",
    "Assessment",
    "Check",
    "Grid",
    "GridriskError",
    "InputError",
    "advise",
    "assess",
    "check",
    "read_grid",
]
