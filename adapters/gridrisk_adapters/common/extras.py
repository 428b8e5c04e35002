"""Libraries that are installed only on request."""

import logging
import sys
from importlib import import_module
from typing import Any

from gridrisk_engine.errors import InputError


def extra(module: str, name: str, purpose: str) -> Any:
    """Import `module`, or say that `purpose` needs the pip extra `name` to be installed."""
    try:
        return import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        raise InputError(f"{purpose} needs {library}: pip install 'gridrisk[{name}]'") from error


def import_pypowsybl(purpose: str) -> Any:
    """Return pypowsybl, or raise an `InputError` which says that `purpose` needs it."""
    # On import it complains of extras that we do not use.
    logging.disable(logging.WARNING)
    # It also imports pandapower, if it can, for a type annotation. That takes 3 s and 240 MB.
    modules: dict[str, Any] = sys.modules
    modules.setdefault("pandapower", None)
    try:
        return extra("pypowsybl", "powsybl", purpose)
    finally:
        logging.disable(logging.NOTSET)
        if modules["pandapower"] is None:
            del modules["pandapower"]
