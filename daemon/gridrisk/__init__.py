"""Cascading-outage risk and preventive action for power grids.

The names in `__all__` are the whole public Python interface. The modules that begin with an underscore hold
the command line, the demo and the study runner, and are internal. They may import every other package.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridrisk._api import advise, assess, check, security
    from gridrisk._calibration_api import calibrate
    from gridrisk._results import (
        Advice,
        Ahead,
        Assessment,
        Calibration,
        Check,
        MaintenanceResult,
        NkResult,
        Security,
        SimulationResult,
        SweepResult,
    )
    from gridrisk._study_api import ahead, maintain, nk, simulate, sweep
    from gridrisk_adapters.formats import read_grid
    from gridrisk_engine.errors import GridriskError, InputError
    from gridrisk_engine.network.elements import Grid
    from gridrisk_engine.results.plans import Plan

    __version__: str

__all__ = [
    "Advice",
    "Ahead",
    "Assessment",
    "Calibration",
    "Check",
    "Grid",
    "GridriskError",
    "InputError",
    "MaintenanceResult",
    "NkResult",
    "Plan",
    "Security",
    "SimulationResult",
    "SweepResult",
    "advise",
    "ahead",
    "assess",
    "calibrate",
    "check",
    "maintain",
    "nk",
    "read_grid",
    "security",
    "simulate",
    "sweep",
]

# Every other name is a class of `gridrisk._results`.
_NAMES_BY_MODULE = {
    "gridrisk._api": ("advise", "assess", "check", "security"),
    "gridrisk._calibration_api": ("calibrate",),
    "gridrisk._study_api": ("ahead", "maintain", "nk", "simulate", "sweep"),
    "gridrisk_adapters.formats": ("read_grid",),
    "gridrisk_engine.errors": ("GridriskError", "InputError"),
    "gridrisk_engine.network.elements": ("Grid",),
    "gridrisk_engine.results.plans": ("Plan",),
}


def __getattr__(name: str) -> Any:
    """Import a public name at its first use, so that the command line loads only what it needs."""
    if name == "__version__":
        return import_module("importlib.metadata").version("gridrisk")
    if name not in __all__:
        raise AttributeError(f"module 'gridrisk' has no attribute {name!r}")
    modules = (module for module, names in _NAMES_BY_MODULE.items() if name in names)
    return getattr(import_module(next(modules, "gridrisk._results")), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
