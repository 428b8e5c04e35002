"""Everything that a user's program can depend on, as a set of short statements.

`tests/data/released-surface.txt` holds the statements that are true of the latest release. To add a new
release's, run `python tests/released_surface.py`. It never removes a line. Then set `LAST_RELEASE`.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import runpy
import sys
import tempfile
import types
import typing
from pathlib import Path
from unittest.mock import patch

import gridrisk
from gridrisk_daemon.metrics import Metrics
from gridrisk_shared.config.schema import Config, GridSource

LAST_RELEASE = "0.1.0"
RECORD = Path(__file__).parent / "data" / "released-surface.txt"
INBOUND_EVENTS = "outage", "restoration", "state", "conditions", "model"
UPGRADE_STEPS = {"profile": "papers", "feed": {"required": False}}
"""The settings that CHANGELOG.md gives for keeping the defaults of the earlier releases."""


def python_surface():
    for name in gridrisk.__all__:
        exported = getattr(gridrisk, name)
        yield f"python {name}"
        if inspect.isfunction(exported):
            yield from _signature(name, exported)
        elif issubclass(exported, Exception):
            yield from (f"python {name} is a {base.__name__}" for base in exported.__mro__[1:-1])
        elif hasattr(exported, "to_dict"):
            yield from _result_fields(name, exported)
            for member, value in inspect.getmembers(exported):
                if inspect.isfunction(value) and not member.startswith("_"):
                    yield from _signature(f"{name}.{member}", value)
                elif isinstance(value, property):
                    yield f"python {name}.{member}"


def agent_surface():
    from gridrisk.grid2op import GridriskAgent

    for method in GridriskAgent.__init__, GridriskAgent.act:
        yield from (each.replace("python", "agent", 1) for each in _signature(method.__qualname__, method))


def _signature(name, function):
    parameters = list(inspect.signature(function).parameters.values())
    required = [parameter.name for parameter in parameters if parameter.default is parameter.empty]
    yield f"python {name} requires {required}"
    for position, parameter in enumerate(parameters):
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"python {name} takes {parameter.name} at position {position}"
        if parameter.default is not parameter.empty:
            yield f"python {name} takes {parameter.name}={parameter.default!r}"


def _result_fields(path, annotation):
    if dataclasses.is_dataclass(annotation):
        for field, field_type in typing.get_type_hints(annotation).items():
            yield from _result_fields(f"{path}.{field}", field_type)
    elif typing.get_origin(annotation) is tuple:
        yield from _result_fields(f"{path}[]", typing.get_args(annotation)[0])
    elif typing.get_origin(annotation) is typing.Literal:
        yield from (f"python {path} may be {value!r}" for value in typing.get_args(annotation))
    elif _has_named_parts(annotation):
        for part in typing.get_args(annotation):
            yield from _result_fields(path, part)
    else:
        yield f"python {path}: {getattr(annotation, '__name__', annotation)}"


def _has_named_parts(annotation):
    """Whether this is a union with a class of results or a choice of words, whose own name is internal."""
    is_union = typing.get_origin(annotation) in (types.UnionType, typing.Union)
    return is_union and ("gridrisk" in str(annotation) or "Literal" in str(annotation))


def command_line_surface():
    for command in re.findall(r"^  ([a-z]+)  ", _printed_by("--help"), re.MULTILINE):
        yield f"command {command}"
        for flag in re.findall(r"^  (--[a-z-]+)", _printed_by(command, "--help"), re.MULTILINE):
            yield f"command {command} {flag}"


def _printed_by(*arguments):
    printed = io.StringIO()
    with (
        patch.object(sys, "argv", ["gridrisk", *arguments]),
        contextlib.redirect_stdout(printed),
        contextlib.suppress(SystemExit),
    ):
        runpy.run_module("gridrisk", run_name="__main__")
    return printed.getvalue()


def settings_surface():
    for section, values in Config(**UPGRADE_STEPS).model_dump(mode="json").items():
        if isinstance(values, dict):
            yield from (f"setting {section}.{key} = {json.dumps(value)}" for key, value in values.items())
        else:
            yield f"setting {section} = {json.dumps(values)}"
    yield from (f"setting grids.NAME.{key}" for key in GridSource.model_fields)


def metrics_surface():
    for metric in Metrics().registry._collector_to_names:
        if hasattr(metric, "_labelnames"):
            yield f"metric {metric._name} {metric._type} {list(metric._labelnames)}"


def wire_surface():
    """Routes, topics and events, from the documents that `gridrisk schemas` writes."""
    with tempfile.TemporaryDirectory() as folder:
        _printed_by("schemas", folder)
        documents = {path.stem: json.loads(path.read_text()) for path in Path(folder).iterdir()}
    openapi = documents.pop("openapi")
    for route, operations in openapi["paths"].items():
        for method in operations.keys() - {"parameters"}:
            yield f"route {method} {route} answers {sorted(operations[method]['responses'])[0]}"
    components = openapi["components"]["schemas"]
    what_if = openapi["paths"]["/v1/grids/{grid}/what-if"]["post"]
    question = what_if["requestBody"]["content"]["application/json"]["schema"]
    answer = what_if["responses"]["200"]["content"]["application/json"]["schema"]
    yield from _schema("route what-if question", question, components, is_inbound=True)
    yield from _schema("route what-if answer", answer, components, is_inbound=False)
    for name, channel in documents.pop("asyncapi")["channels"].items():
        yield f"topic {name} {channel['address']}"
    for name, schema in documents.items():
        is_inbound = name.removeprefix("gridrisk.") in INBOUND_EVENTS
        yield from _schema(f"event {name}", schema, schema["$defs"], is_inbound=is_inbound)


def _schema(path, schema, definitions, *, is_inbound):
    """What users send may not come to require more, and what they receive may not come to promise less."""
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    if "type" in schema:
        yield f"{path}: {schema['type']}"
    yield from (f"{path} may be {json.dumps(value)}" for value in schema.get("enum", ()))
    required = sorted(schema.get("required", ()))
    if is_inbound and "properties" in schema:
        yield f"{path} requires {required}"
    elif not is_inbound:
        yield from (f"{path} always has {name}" for name in required)
    parts = [(f"{path}.{name}", part) for name, part in schema.get("properties", {}).items()]
    parts += [(path, part) for part in (*schema.get("anyOf", ()), *schema.get("oneOf", ()))]
    parts += [(f"{path}[]", schema.get(key)) for key in ("items", "additionalProperties")]
    for part_path, part in parts:
        if isinstance(part, dict):
            yield from _schema(part_path, part, definitions, is_inbound=is_inbound)


SURFACES = {
    ("python",): python_surface,
    ("agent",): agent_surface,
    ("command",): command_line_surface,
    ("setting",): settings_surface,
    ("metric",): metrics_surface,
    ("route", "topic", "event"): wire_surface,
}
"""By the first words of their statements."""


if __name__ == "__main__":
    statements = set(RECORD.read_text().splitlines()) if RECORD.exists() else set()
    for surface in SURFACES.values():
        statements.update(surface())
    RECORD.write_text("".join(f"{statement}\n" for statement in sorted(statements)))
