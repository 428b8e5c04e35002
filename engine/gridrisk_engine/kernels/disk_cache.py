"""Keeping the machine code of kernels for the next start, in the folder that numba would choose.

numba's own cache watches the text of a kernel's file, and none of the code that the kernel calls. This one
names each file after all that is compiled into it: `module.kernel.machine.code.arguments.nbc`. A file appears
whole and has no index. So processes may share a folder, and a file that is removed is only compiled again.
"""

import itertools
import pickle
import re
import secrets
import sys
import warnings
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, cast

from llvmlite.binding import parse_bitcode
from numba.core import bytecode, caching, compiler, config, serialize, sigutils

from gridrisk_engine.kernels.digests import digest, kernel_digest
from gridrisk_engine.kernels.progress import Compiling, report

# numba tells the symbols of like-named functions apart by a count. Code from several processes is linked
# together here, so each must count from a number of its own.
cast(Any, bytecode.FunctionIdentity)._unique_ids = itertools.count(secrets.randbits(40))

KERNELS: list[Any] = []
"""Every kernel that Python can call, in the order of their definitions."""


class DiskCache(caching.NullCache):
    """The files of one kernel. numba calls these methods in place of those of its own cache."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel
        KERNELS.append(kernel)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the kernel as compiled for these types of arguments, or None."""
        target_context.refresh()
        source = _source(self._kernel.py_func.__module__)
        # What an installation has compiled may be in a folder that this user can only read.
        installed = None if cast(Any, config).CACHE_DIR else source.parent / "__pycache__"
        for folder in filter(None, (installed, _folder(source))):
            try:
                kept = pickle.loads((folder / self._file_name(sig)).read_bytes())
            except (OSError, EOFError, pickle.UnpicklingError):
                continue
            return _rebuilt(target_context, kept)
        # Those of records are defined as they are needed, and would make the total creep up.
        counted = [each for each in KERNELS if "." not in each.__qualname__]
        report(Compiling(sum(bool(each.overloads) for each in counted), len(counted)))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Keep what has just been compiled, and remove the files that it outdates."""
        # A large global array is compiled in by its address, which holds only in this process.
        if cres.library.has_dynamic_globals:
            return
        folder = _folder(_source(self._kernel.py_func.__module__))
        if folder is None:
            _warn_of_no_cache()
            return
        path = folder / self._file_name(sig)
        unfinished = path.with_stem(f"{path.stem}-{secrets.token_hex(8)}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            unfinished.write_bytes(cast(Any, serialize).dumps(cres._reduce()))
            unfinished.replace(path)
        except OSError:
            _warn_of_no_cache()
            with suppress(OSError):
                unfinished.unlink()
        for other in path.parent.glob("*.nb[ci]"):
            if _is_stale(other, path, self._kernel.py_func.__module__):
                with suppress(OSError):
                    other.unlink()

    def _file_name(self, signature: Any) -> str:
        function = self._kernel.py_func
        source = _source(function.__module__)
        name = re.sub(r"\W", "-", function.__qualname__)
        machine = digest(sys.implementation.cache_tag, self._kernel.targetctx.codegen().magic_tuple())
        arguments = digest(cast(Any, sigutils).normalize_signature(signature))
        parts = source.stem, name, machine, kernel_digest(self._kernel), arguments, "nbc"
        return ".".join(parts)


def _rebuilt(target_context: Any, kept: Any) -> Any:
    """Return a kept kernel. Its LLVM code is parsed again only if a caller has to be compiled.

    numba would hold the parsed code of every kernel, which takes 50 MB in each process.
    """
    result = cast(Any, compiler.CompileResult)._rebuild(target_context, *kept)
    _name, _kind, (_machine_code, bitcode) = kept[0]
    result.library._shared_module.close()
    result.library._get_module_for_linking = partial(parse_bitcode, bitcode)
    return result


def _source(module_name: str) -> Path:
    return Path(sys.modules[module_name].__file__ or "")


@cache
def _folder(source: Path) -> Path | None:
    """Return the first folder that can be written to: NUMBA_CACHE_DIR, `__pycache__` or the user's cache."""
    for kind in cast(Any, caching.CacheImpl)._locator_classes:
        if locator := kind.from_function(_source, str(source)):
            return Path(locator.get_cache_path())
    return None


def _is_stale(path: Path, saved: Path, saved_module: str) -> bool:
    """Say whether a file is of another form, of other code of the kernel just saved, or of no kernel."""
    parts, saved_parts = path.name.split("."), saved.name.split(".")
    if len(parts) != len(saved_parts):
        return True
    if parts[:3] == saved_parts[:3]:
        return parts[3] != saved_parts[3]
    if parts[0] == saved_parts[0]:
        return not hasattr(sys.modules[saved_module], parts[1].partition("-")[0])
    return not _source(saved_module).with_stem(parts[0]).exists()


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "gridrisk has no folder in which to keep its compiled code, so every start will compile it again. "
        "Set NUMBA_CACHE_DIR to a folder that can be written to.",
        RuntimeWarning,
        stacklevel=1,
    )
