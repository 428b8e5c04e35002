"""Loading lightsim2grid's compiled solvers without the rest of that package.

Wherever Grid2Op is installed, `import lightsim2grid` imports it too, and with it pandapower and its plotting
libraries. That takes several seconds in each worker process, and gridrisk uses none of it.
"""

import os
import sys
from functools import cache
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec, module_from_spec
from types import ModuleType

_PACKAGE = "lightsim2grid"
_EXTENSION = f"{_PACKAGE}.lightsim2grid_cpp"


def lightsim_core() -> ModuleType:
    """Return the library's compiled module, or raise ImportError."""
    package = None if _PACKAGE in sys.modules else find_spec(_PACKAGE)
    extension = package and _extension_in(tuple(package.submodule_search_locations or ()))
    return extension or import_module(_EXTENSION)


@cache
def _extension_in(folders: tuple[str, ...]) -> ModuleType | None:
    """Return the compiled module, or None where it has to be imported in the usual way."""
    spec = PathFinder.find_spec(_EXTENSION, folders)
    # On Windows the package must first add its folder to the search path for libraries.
    if spec is None or sys.platform == "win32":
        return None
    return _loaded(spec)


def _loaded(spec: ModuleSpec) -> ModuleType:
    assert spec.loader is not None
    flags = sys.getdlopenflags()
    # The package does the same, so that a user's solver plugins can find the module's symbols.
    sys.setdlopenflags(flags | os.RTLD_GLOBAL)
    try:
        module = module_from_spec(spec)
        spec.loader.exec_module(module)
    finally:
        sys.setdlopenflags(flags)
    return module
