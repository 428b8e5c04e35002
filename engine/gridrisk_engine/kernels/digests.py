"""Hashes of all that numba compiles into a kernel, and of nothing else.

That is its bytecode and options, and each constant, kernel and record that it names, to any depth. They are
read from the objects in memory, so comments, line numbers and the rest of a file have no part in them.
"""

import ast
import dis
import hashlib
import pickle
from collections.abc import Iterator
from functools import cache
from importlib.util import find_spec
from types import CodeType, FunctionType, ModuleType
from typing import Any, cast, get_args

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher

# These tell numba what code to generate, so every kernel depends on the whole of them.
_GENERATORS = [f"{__package__}.{name}" for name in ("compiler", "lanes", "records", "shared_cache")]


def digest(*parts: Any) -> str:
    """Return a short hash of numbers, texts, arrays, numba's types, records and kernels."""
    return hashlib.sha256(repr(_described(parts)).encode()).hexdigest()[:16]


@cache
def kernel_digest(kernel: Any) -> str:
    """Return the hash of a kernel. Its module must have been imported to its end."""
    function = kernel.py_func
    records = [each for hint in function.__annotations__.values() for each in _records_in(hint)]
    return digest(_COMPILER, function, kernel.targetoptions, records)


def _records_in(hint: Any) -> list[Any]:
    """Return the records in an annotation. A new layout of one then replaces the files of its kernels."""
    inner = [each for part in get_args(hint) for each in _records_in(part)]
    return [hint] if hasattr(hint, "numba_type") else inner


def _described(value: Any) -> Any:
    """Return plain data that stands for a value, and is the same in every process."""
    match value:
        case None | int() | float() | str():
            return value
        case Dispatcher():
            return kernel_digest(value)
        case tuple() | list():
            return getattr(value, "_fields", ()), [_described(each) for each in value]
        case set() | frozenset():
            return sorted(repr(_described(each)) for each in value)
        case dict():
            return _described(sorted(value.items()))
        case numba.types.BaseTuple():
            return value.name, getattr(value, "fields", ()), _described(cast(Any, value).types)
        case numba.types.List():
            return value.name, _described(value.dtype)
        case numba.types.Type():
            return value.name
        case type() if hasattr(value, "numba_type"):
            return value.numba_type.name
        case type() if hasattr(value, "_fields"):
            return _name(value), _described([value._fields, cast(Any, value)._field_defaults])
        case FunctionType() if value.__module__.startswith(("numpy", *_GENERATORS)):
            return _name(value)
        case FunctionType():
            enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
            code = list(_instructions(value.__code__, value.__globals__))
            return _name(value), code, _described([value.__defaults__, value.__kwdefaults__, enclosed])
        case ModuleType():
            return value.__name__
        case np.ndarray():
            return value.dtype.descr, value.shape, value.strides, value.tobytes()
    return pickle.dumps(value)


def _name(value: Any) -> str:
    return f"{value.__module__}.{value.__qualname__}"


def _instructions(code: CodeType, names: dict[str, Any]) -> Iterator[Any]:
    """Yield the bytecode, with the values of its constants and of the global names that it reads."""
    yield code.co_argcount, code.co_varnames, code.co_exceptiontable
    loaded = None
    for instruction in dis.get_instructions(code):
        operation, argument = instruction.opname, instruction.argval
        if operation == "EXTENDED_ARG":
            continue
        if operation == "LOAD_GLOBAL":
            loaded = names.get(argument)
        elif operation in ("LOAD_ATTR", "LOAD_METHOD") and isinstance(loaded, ModuleType | type):
            loaded = getattr(loaded, argument)
        else:
            loaded = None
        if isinstance(argument, CodeType):
            argument = list(_instructions(argument, names))
        yield operation, _described(argument), _described(loaded)


def _syntax(module_name: str) -> str:
    """Return a module's code without its comments, docstrings and layout."""
    tree = ast.parse(cast(Any, find_spec(module_name)).loader.get_source(module_name))
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            node.body = [each for each in node.body if not _is_docstring(each)]
    return ast.dump(tree)


def _is_docstring(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


_COMPILER = digest(numba.__version__, np.__version__, [_syntax(name) for name in _GENERATORS])
