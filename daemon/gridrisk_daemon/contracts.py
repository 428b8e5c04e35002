"""AsyncAPI, OpenAPI and JSON Schemas, made from the models that the daemon itself uses."""

import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from gridrisk_adapters.events import inbound, outbound
from gridrisk_adapters.events.framing import MAX_BATCH
from gridrisk_adapters.events.questions import Question
from gridrisk_engine.errors import refused_as
from gridrisk_shared.config.transports import Kafka, Mqtt

_Json = dict[str, Any]
_IN: dict[str, type] = dict(inbound.DATA)
_OUT = {f"gridrisk.{kind}": model for kind, model in outbound.DATA.items()}
_INFO = {"title": "gridrisk", "version": version("gridrisk")}
_COMPONENT = "#/components/schemas/"


def write_all(folder: Path) -> list[Path]:
    """Write every document into a folder, and return their paths."""
    documents = {"asyncapi": asyncapi(), "openapi": openapi()} | {
        name: json_schema(name) for name in _IN | _OUT
    }
    with refused_as(f"{folder}: cannot be written", OSError):
        folder.mkdir(parents=True, exist_ok=True)
        for name, document in documents.items():
            (folder / f"{name}.json").write_text(json.dumps(document, indent=1) + "\n")
    return [folder / f"{name}.json" for name in documents]


def json_schema(event_type: str) -> _Json:
    """Return the JSON Schema of one type of event, such as `gridrisk.outage`."""
    schemas = _schemas({event_type: (_IN | _OUT)[event_type]}, "#/$defs/")
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **schemas.pop(event_type),
        "$defs": schemas,
    }


def asyncapi() -> _Json:
    """Return the AsyncAPI document of the MQTT and Kafka topics, with their default names."""
    channels = {}
    operations = {}
    for transport, section in ("mqtt", Mqtt()), ("kafka", Kafka()):
        for kind in "events", *outbound.DATA:
            name = f"{transport}.{kind}"
            types = list(_IN) if kind == "events" else [f"gridrisk.{kind}"]
            channels[name] = {
                "address": section.topics[kind],
                "servers": [{"$ref": f"#/servers/{transport}"}],
                "messages": {each: {"$ref": f"#/components/messages/{each}"} for each in types},
            } | (
                {"parameters": {"grid": {"description": "The grid's name, percent-encoded."}}}
                if transport == "mqtt"
                else {"description": "Keyed by the grid's name."}
            )
            action = "receive" if kind == "events" else "send"
            operations[name] = {"action": action, "channel": {"$ref": f"#/channels/{name}"}}
    return {
        "asyncapi": "3.0.0",
        "info": _INFO,
        "defaultContentType": "application/cloudevents+json",
        "servers": {
            "mqtt": {"host": "localhost:1883", "protocol": "mqtt"},
            "kafka": {"host": "localhost:9092", "protocol": "kafka"},
        },
        "channels": channels,
        "operations": operations,
        "components": {
            "messages": {name: {"name": name, "payload": _ref(name)} for name in _IN | _OUT},
            "schemas": _schemas(_IN | _OUT, _COMPONENT),
        },
    }


def openapi() -> _Json:
    """Return the OpenAPI document of the HTTP routes."""
    event = {"oneOf": list(map(_ref, _IN))}
    events = {
        "application/cloudevents+json": {"schema": event},
        "application/cloudevents-batch+json": {
            "schema": {"type": "array", "items": event, "maxItems": MAX_BATCH}
        },
        "application/json": {"schema": {"type": "object", "description": "The data, with ce- headers."}},
    }
    receipt = {
        "type": "object",
        "properties": {"state_version": {"type": "integer"}, "duplicate": {"type": "boolean"}},
    }
    question = {"requestBody": {"content": {"application/json": {"schema": _ref("Question")}}}}
    grid = "/v1/grids/{grid}"
    paths = {
        "/healthz": {"get": _operation("The process answers.", None)},
        "/readyz": {"get": _operation("Every grid is served in full.", None)},
        "/metrics": {"get": _operation("Prometheus metrics.", "read", media="text/plain")},
        "/v1/grids": {"get": _operation("Each grid's name and status, under `grids`.", "read")},
        f"{grid}/events": {
            "post": _operation("The events are on disk.", "write", receipt, 202)
            | {"requestBody": {"content": events}}
        },
        f"{grid}/what-if": {"post": _operation("An assessment.", "read", _ref("WhatIfData")) | question},
        f"{grid}/plan": {
            "post": _operation("The plan has been taken up.", "read", _ref("PlanProgress"))
            | {"requestBody": {"content": {"application/json": {"schema": _ref("PlanRequest")}}}},
            "delete": _operation("No plan is taken up any more.", "read"),
        },
        f"{grid}/stream": {"get": _operation("Every publication.", "read", media="text/event-stream")},
    }
    for kind, model in outbound.DATA.items():
        if kind != "rejected":
            paths[f"{grid}/{kind}"] = {"get": _operation(f"The latest {kind}.", "read", _ref(model.__name__))}
    name = {"parameters": [{"name": "grid", "in": "path", "required": True, "schema": {"type": "string"}}]}
    return {
        "openapi": "3.1.0",
        "info": _INFO,
        "paths": {path: item | (name if "{grid}" in path else {}) for path, item in paths.items()},
        "components": {
            "securitySchemes": {right: {"type": "http", "scheme": "bearer"} for right in ("read", "write")},
            "schemas": _schemas(_IN | _OUT, _COMPONENT, Question, outbound.WhatIfData),
        },
    }


def _operation(
    meaning: str,
    right: str | None,
    schema: _Json | None = None,
    status: int = 200,
    media: str = "application/json",
) -> _Json:
    refusal = {"type": "object", "properties": {"error": {"type": "string"}}}
    return {
        "security": [{}, {right: []}] if right else [],
        "responses": {
            str(status): {"description": meaning, "content": {media: {"schema": schema or {}}}},
            "default": {"description": "A refusal.", "content": {"application/json": {"schema": refusal}}},
        },
    }


def _schemas(events: dict[str, type], prefix: str, *others: type) -> dict[str, _Json]:
    """Return the schema of each event by its type, and of all the models that they refer to."""
    adapters: list[Any] = [(model, "validation", TypeAdapter(model)) for model in (*events.values(), *others)]
    references, shared = TypeAdapter.json_schemas(adapters, ref_template=prefix + "{model}")
    schemas: dict[str, _Json] = _portable(shared["$defs"])
    for event_type, model in events.items():
        envelope: _Json = inbound.Envelope.model_json_schema() | {"title": event_type}
        envelope["properties"] |= {"type": {"const": event_type}, "data": references[model, "validation"]}
        schemas[event_type] = _portable(envelope)
    return schemas


def _portable(schema: Any) -> Any:
    """Return a schema without `prefixItems`, which AsyncAPI lacks. Each of our tuples is of one type."""
    if isinstance(schema, list):
        return list(map(_portable, schema))
    if not isinstance(schema, dict):
        return schema
    return {
        "items" if key == "prefixItems" else key: _portable(value[0] if key == "prefixItems" else value)
        for key, value in schema.items()
        if not (key == "default" and value is None)
    }


def _ref(name: str) -> _Json:
    return {"$ref": _COMPONENT + name}
