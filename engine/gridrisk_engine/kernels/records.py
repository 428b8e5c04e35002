"""Records: objects with named fields, which kernels can make, read and change, and Python can hold.

A record is declared like a dataclass, and is one of numba's `structref`s. It is passed as one pointer,
however many arrays it holds, and is freed when the last reference to it goes.

A field is a number, an array, a plain or named tuple, a list or another record. Lists stay inside kernels:
Python can neither give one nor read one. Python reads the other fields once, so it sees a later change within
an array or another record, but not a new value of the field itself.
"""

import sys
from collections.abc import Callable
from functools import cache, partial
from inspect import Parameter, Signature
from typing import Annotated, Any, TypeVar, cast, dataclass_transform, get_args, get_origin, get_type_hints

import numba.extending
import numpy as np
from numba import types
from numba.core.imputils import impl_ret_borrowed
from numba.cpython.listobj import ListInstance
from numba.experimental import structref

from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.kernels.digests import digest

_Record = TypeVar("_Record")
_extending: Any = numba.extending
_types: Any = types
# A list that starts without room is moved at each of its first items. numba would take back any more.
_FIRST_ROOM_ITEMS = 7


@dataclass_transform()
def record(declared: type[_Record]) -> type[_Record]:
    """Turn a class of annotated fields into a record."""
    hints = get_type_hints(declared, include_extras=True)
    field_types = {name: declared_type(hint) for name, hint in hints.items()}
    layout = digest(declared.__module__, list(field_types.items()))
    numba_class = _numba_class(declared, field_types, layout)
    python_class = _python_class(declared, hints, numba_class(()))
    cast(Any, structref).define_boxing(numba_class, python_class)
    _define_making(python_class)
    return cast(type[_Record], python_class)


def empty_list(_item_class: type[_Record]) -> list[_Record]:
    """Return a list for records of this class. In a kernel, `[]` would not say what it is for."""
    return []


# These are written out where they are called. As functions of their own, they would take seconds to compile.


@_extending.type_callable(empty_list)  # type: ignore[untyped-decorator]
def _type_empty_list(_context: Any) -> Any:
    return lambda item_class: _types.List(item_class.typing_key.numba_type)


@_extending.lower_builtin(empty_list, types.Function)  # type: ignore[untyped-decorator]
def _make_empty_list(context: Any, builder: Any, signature: Any, _arguments: Any) -> Any:
    return cast(Any, ListInstance).allocate(context, builder, signature.return_type, _FIRST_ROOM_ITEMS).value


def _define_making(python_class: Any) -> None:
    """Let kernels call the class. numba converts each argument to the type of its field."""
    numba_type = python_class.numba_type
    field_types = numba_type.field_dict

    def typer(*_values: Any, **_named: Any) -> Any:
        return numba_type(*field_types.values())

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        _, allocate = cast(Any, structref.new)._defn(None, _types.TypeRef(numba_type))
        made = allocate(context, builder, None, ())
        fields = cast(Any, structref)._Utils(context, builder, numba_type).get_data_struct(made)
        for (name, field_type), value in zip(field_types.items(), values, strict=True):
            context.nrt.incref(builder, field_type, value)
            setattr(fields, name, value)
        return made

    parameters = [Parameter(name, Parameter.POSITIONAL_OR_KEYWORD) for name in field_types]
    cast(Any, typer).__signature__ = Signature(parameters)
    _extending.type_callable(python_class)(lambda _: typer)
    _extending.lower_builtin(python_class, *field_types.values())(generate)


def declared_type(hint: Any) -> Any:
    """Return numba's type for the annotation of a field or an argument."""
    origin = get_origin(hint)
    if origin is tuple:
        return _types.Tuple([declared_type(part) for part in get_args(hint)])
    if origin is list:
        return _types.List(declared_type(get_args(hint)[0]))
    if origin is not None:
        return types.Array(numba.from_dtype(_dtype(hint)), _dimensions(hint), "C")
    if parts := _named_parts(hint):
        return _types.BaseTuple.from_types([declared_type(part) for part in parts], hint)
    return cast(Any, numba).typeof(hint()) if hint in (bool, int, float) else hint.numba_type


def _named_parts(hint: Any) -> list[Any]:
    """Return the annotations of a named tuple's fields, and none for any other class."""
    return list(get_type_hints(hint, include_extras=True).values()) if hasattr(hint, "_fields") else []


def _dtype(array_hint: Any) -> Any:
    if get_origin(array_hint) is Annotated:
        array_hint = get_args(array_hint)[0]
    return np.dtype(get_args(get_args(array_hint)[1])[0])


def _dimensions(array_hint: Any) -> int:
    return int(get_args(array_hint)[1]) if get_origin(array_hint) is Annotated else 1


def _readable(numba_type: Any) -> dict[str, Any]:
    """Return the types of the fields that Python can read."""
    return {name: each for name, each in numba_type.field_dict.items() if not _holds_list(each)}


def _holds_list(field_type: Any) -> bool:
    parts = field_type if isinstance(field_type, _types.BaseTuple) else ()
    return isinstance(field_type, types.List) or any(map(_holds_list, parts))


def _converter(hint: Any) -> Callable[[Any], Any]:
    """Return what gives a value exactly its field's type, so that one compiled constructor serves all."""
    origin = get_origin(hint)
    if origin is tuple or _named_parts(hint):
        converters = [_converter(part) for part in get_args(hint) or _named_parts(hint)]
        make = getattr(hint, "_make", tuple)
        return lambda parts: make(convert(part) for convert, part in zip(converters, parts, strict=True))
    if origin is not None and origin is not list:
        return partial(_as_array, _dtype(hint), _dimensions(hint))
    return cast(Callable[[Any], Any], hint) if hint in (bool, int, float) else partial(_as_record, hint)


def _as_array(dtype: Any, dimensions: int, values: Any) -> Any:
    array = np.require(values, dtype, ["C", "W"])
    if array.ndim != dimensions:
        raise TypeError(f"a field of {dimensions} dimensions was given an array of {array.ndim}")
    return array


def _as_record(hint: Any, value: Any) -> Any:
    if not isinstance(value, hint):
        raise TypeError(f"a field for a {hint.__name__} was given a {type(value).__name__}")
    return value


def _numba_class(declared: type, field_types: dict[str, Any], layout: str) -> Any:
    """Return the class of a record's type in kernels, whose fields always have their declared types."""

    def initialise(self: Any, _inferred_fields: Any) -> None:
        _types.StructRef.__init__(self, field_types.items())
        # The usual name spells out every field, and would make the symbols of the machine code enormous.
        self.name = f"{declared.__name__}_{layout}"

    name = f"_{declared.__name__}Type"
    members = {"__init__": initialise, "__module__": declared.__module__}
    numba_class = cast(Any, structref).register(type(name, (types.StructRef,), members))
    # numba's cache pickles types, and pickle finds a class by its name in its module.
    setattr(sys.modules[declared.__module__], name, numba_class)
    for field in field_types:
        _define_reading(numba_class, field)
    return numba_class


def _define_reading(numba_class: Any, field: str) -> None:
    """Let a `leaf_kernel` read a field too. numba's own way fails wherever references are not counted."""

    def generate(context: Any, builder: Any, numba_type: Any, value: Any) -> Any:
        runtime = (context if context.enable_nrt else context.subtarget(enable_nrt=True)).nrt
        address = runtime.meminfo_data(builder, context.make_helper(builder, numba_type, value).meminfo)
        fields_type = numba_type.get_data_type()
        address = builder.bitcast(address, context.get_value_type(fields_type).as_pointer())
        read = getattr(context.make_helper(builder, fields_type, ref=address), field)
        return cast(Any, impl_ret_borrowed)(context, builder, numba_type.field_dict[field], read)

    _extending.lower_getattr(numba_class, field)(generate)


def _python_class(declared: type, hints: dict[str, Any], numba_type: Any) -> type:
    """Return the class of a record as Python sees it."""
    converters = {name: _converter(hint) for name, hint in hints.items()}
    readable = _readable(numba_type)

    def new(cls: Any, *values: Any, **named: Any) -> Any:
        named |= dict(zip(hints, values, strict=False))
        fields = {name: convert(named[name]) for name, convert in converters.items()}
        made = _constructor(cls)(*fields.values())
        vars(made).update(fields)
        return made

    def read(self: Any, name: str) -> Any:
        if name not in readable:
            raise AttributeError(f"Python cannot read {declared.__name__}.{name}")
        vars(self).update(zip(readable, _reader(self.__class__)(self), strict=True))
        return vars(self)[name]

    members = {"__new__": new, "__getattr__": read, "numba_type": numba_type}
    # With this, numba finds an argument's type without a call to Python.
    members["_numba_type_"] = numba_type
    members |= {"__module__": declared.__module__, "__doc__": declared.__doc__}
    return type(declared.__name__, (structref.StructRefProxy,), members)


@cache
def _constructor(python_class: Any) -> Callable[..., Any]:
    def construct(*fields: Any) -> Any:
        return python_class(*fields)

    # The fields' types are known. numba would work them out at each call, which is slow for a tuple.
    field_types = tuple(python_class.numba_type.field_dict.values())
    signature = (_types.StarArgTuple(field_types),)
    compiled = cast(Any, _kernel_of(python_class, construct)).compile(signature)
    return lambda *fields: compiled(fields)


@cache
def _reader(python_class: Any) -> Callable[[Any], Any]:
    def read(made: Any) -> Any:
        return _fields(made)

    return _kernel_of(python_class, read)


def _kernel_of(python_class: type, function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that serves one class of record, and keep it under that record's name."""
    function.__module__ = python_class.__module__
    function.__qualname__ = f"{python_class.__name__}.{function.__name__}"
    function.__annotations__ = {"return": python_class}
    return kernel(function)


def _fields(_made: Any) -> Any:
    """Stand, in a kernel, for the tuple of a record's readable fields."""
    raise NotImplementedError


@_extending.type_callable(_fields)  # type: ignore[untyped-decorator]
def _type_fields(_context: Any) -> Any:
    return lambda made: _types.Tuple(list(_readable(made).values()))


@_extending.lower_builtin(_fields, types.StructRef)  # type: ignore[untyped-decorator]
def _read_fields(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (own,), (made,) = signature.args, arguments
    values = [context.get_getattr(own, name)(context, builder, own, made, name) for name in _readable(own)]
    return context.make_tuple(builder, signature.return_type, values)
