"""The events that gridrisk takes, and their decoding."""

import base64
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    Field,
    GetJsonSchemaHandler,
    StrictBool,
    ValidationError,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import CoreSchema, from_json

from gridrisk_adapters.common.faults import cause_of, place_of
from gridrisk_adapters.common.times import unix_time
from gridrisk_adapters.events.schedule import ScheduleReport
from gridrisk_engine.errors import InputError, quoted, raise_faults, refused_as
from gridrisk_engine.network.parameters import LOAD_RANGE, RANGES, Kind
from gridrisk_engine.network.telemetry import SET_POINT_RANGE_PU
from gridrisk_engine.network.validation import MAX_MW

MAX_TEXT_LENGTH = 1024
_MOST_SEQUENCE_DIGITS = 40

Text = Annotated[str, Field(strict=True, min_length=1, max_length=MAX_TEXT_LENGTH)]
Power = Annotated[float, Field(strict=True, ge=-MAX_MW, le=MAX_MW)]
_Model = TypeVar("_Model", bound=BaseModel)


class _Qualified(BaseModel):
    """A value with CIM's validity. A bare value is GOOD, and whatever an INVALID one holds is dropped."""

    validity: Literal["GOOD", "QUESTIONABLE", "INVALID"] = "GOOD"
    time_s: Annotated[float, Field(strict=True, ge=0, le=1e11)] | None = None
    """The Unix time at which it was true, if that is before the event's."""

    @model_validator(mode="before")
    @classmethod
    def _qualify(cls, given: Any) -> Any:
        fields = given if isinstance(given, dict) else {"value": given}
        if isinstance(validity := fields.get("validity"), str):
            fields = {**fields, "validity": validity.strip().upper()}
        if fields.get("validity") == "INVALID":
            return {**fields, "value": None}
        if fields.get("value") is None:
            raise ValueError("has no value, and is not marked INVALID")
        return fields

    @classmethod
    def __get_pydantic_json_schema__(cls, core: CoreSchema, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        schema = handler.resolve_ref_schema(handler(core))
        if "anyOf" not in schema:
            bare = schema["properties"]["value"] = schema["properties"]["value"]["anyOf"][0]
            invalid = {
                "type": "object",
                "properties": {"validity": {"const": "INVALID"}},
                "required": ["validity"],
            }
            forms = [bare, dict(schema), invalid]
            schema.clear()
            schema["anyOf"] = forms
        return schema


class Measurement(_Qualified):
    """A power in MW or Mvar, with its validity."""

    value: Power | None


class Voltage(_Qualified):
    """A voltage set-point in per unit, with its validity."""

    value: Annotated[float, Field(strict=True, ge=SET_POINT_RANGE_PU[0], le=SET_POINT_RANGE_PU[1])] | None


class Magnitude(_Qualified):
    """A voltage or a current, with its validity."""

    value: Annotated[float, Field(strict=True, ge=0, le=MAX_MW)] | None


class StepPosition(_Qualified):
    """The step of a tap changer or of a switched shunt, with its validity."""

    value: Annotated[float, Field(strict=True, ge=-MAX_MW, le=MAX_MW, multiple_of=1)] | None


class Status(_Qualified):
    """Whether an element is in service, with the validity of that report."""

    value: StrictBool | None
    disputed: StrictBool = False
    """Whether the sender's own readings contradict each other. The element is then taken as out."""


class SwitchedElements(BaseModel):
    """The names of elements that are switched together."""

    elements: list[Text] = Field(min_length=1)


class Outage(SwitchedElements):
    """The data of an outage event: elements that have gone out of service."""


class Restoration(SwitchedElements):
    """The data of a restoration event: elements that are back in service."""


class _Report(BaseModel):
    @model_validator(mode="after")
    def _is_not_empty(self) -> Self:
        # Unknown fields are let through, so a misspelt one must not pass for an empty report.
        if not self.model_fields_set - {"valid_for_min", "max_age_s"}:
            raise ValueError(f"has none of {', '.join(type(self).model_fields)}")
        return self


class StateReport(_Report):
    """The data of a state event: measurements by element. A `complete` one resets what it leaves out."""

    generation_mw: dict[Text, Measurement] = Field(default_factory=dict)
    demand_mw: dict[Text, Measurement] = Field(default_factory=dict)
    in_service: dict[Text, Status] = Field(default_factory=dict)
    generation_mvar: dict[Text, Measurement] = Field(default_factory=dict)
    demand_mvar: dict[Text, Measurement] = Field(default_factory=dict)
    voltage_pu: dict[Text, Voltage] = Field(default_factory=dict)
    voltage_kv: dict[Text, Magnitude] = Field(default_factory=dict)
    """Both are units' set-points."""
    bus_voltage_pu: dict[Text, Magnitude] = Field(default_factory=dict)
    bus_voltage_kv: dict[Text, Magnitude] = Field(default_factory=dict)
    current_a: dict[Text, Magnitude] = Field(default_factory=dict)
    to_current_a: dict[Text, Magnitude] = Field(default_factory=dict)
    """By branch, the current at its from end, and at its to end."""
    tap_step: dict[Text, StepPosition] = Field(default_factory=dict)
    shunt_step: dict[Text, StepPosition] = Field(default_factory=dict)
    flow_mw: dict[Text, Measurement] = Field(default_factory=dict)
    flow_mvar: dict[Text, Measurement] = Field(default_factory=dict)
    """Both flows are by branch, and positive into the branch at its from end."""
    cgmes_ssh: Annotated[str, Field(strict=True)] | None = None
    complete: StrictBool = False
    max_age_s: Annotated[float, Field(strict=True, ge=0, le=1e9)] = 0.0
    """How much older than the event's time the state may be, where the time of its solution is not known."""


MEASURED = frozenset(StateReport.model_fields) - {"in_service", "cgmes_ssh", "complete", "max_age_s"}
"""The fields of a state event that can switch nothing."""


class FileState(StateReport):
    """The state of a local snapshot file. Only the daemon itself makes one."""

    file_values: str
    """The packed values in which the file differs from the model, beyond those of any state event."""


def _within(name: str) -> Any:
    return Field(strict=True, ge=RANGES[name].least, le=RANGES[name].most)


_Rating = Annotated[float, Field(strict=True, ge=1e-6, le=MAX_MW)]
_Load = Annotated[float, Field(strict=True, ge=LOAD_RANGE.least, le=LOAD_RANGE.most)]


class Forecast(BaseModel):
    """Load curves by scope, with one value for each of the minutes."""

    minutes: list[Annotated[float, Field(strict=True, ge=-1e9, le=1e9)]] = Field(min_length=1)
    load: dict[Text, list[_Load]]

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        if any(later <= earlier for earlier, later in pairwise(self.minutes)):
            raise ValueError("minutes must rise")
        if any(len(curve) != len(self.minutes) for curve in self.load.values()):
            raise ValueError("every curve of load must have one value for each of the minutes")
        return self


class Conditions(_Report):
    """The data of a conditions event. A null goes back to what the grid's files and settings say."""

    rate_per_year: dict[Text, Annotated[float, _within("rate_per_year")] | None] = Field(default_factory=dict)
    rate_multiplier: dict[Text, Annotated[float, _within("rate_multiplier")] | None] = Field(
        default_factory=dict
    )
    rating_mw: dict[Text, _Rating | None] = Field(default_factory=dict)
    rating_a: dict[Text, _Rating | None] = Field(default_factory=dict)
    """A limit on current, in amperes at the branch's from end. It replaces `rating_mw`, and vice versa."""
    min_mw: dict[Text, Power | None] = Field(default_factory=dict)
    max_mw: dict[Text, Power | None] = Field(default_factory=dict)
    min_mvar: dict[Text, Power | None] = Field(default_factory=dict)
    max_mvar: dict[Text, Power | None] = Field(default_factory=dict)
    load_forecast: Forecast | None = None
    valid_for_min: Annotated[float, Field(strict=True, gt=0, le=1e9)] | None = None
    """All that the event sets expires this long after its time."""


KIND_OF_LIMIT: dict[str, Kind] = {
    "rating_mw": "branch",
    "rating_a": "branch",
    "min_mw": "gen",
    "max_mw": "gen",
    "min_mvar": "gen",
    "max_mvar": "gen",
}
"""The limits of a conditions event, and the kind of element that has each."""

ModelFormat = Literal[
    "matpower",
    "mat",
    "psse",
    "rawx",
    "ucte",
    "xiidm",
    "pandapower",
    "cgmes",
    "powerworld",
    "pslf",
    "cdf",
    "pypsa",
    "pypsa-csv",
]


class NewModel(BaseModel):
    """The data of a model event. It holds the network itself, and never a path or a URL to it."""

    format: ModelFormat = "matpower"
    content: Annotated[str, Field(strict=True, min_length=1)]
    """The file's text, or its bytes in base64. CGMES comes as a zip, and so always in base64."""
    encoding: Literal["text", "base64"] = "text"

    def file(self) -> bytes:
        """Return the content as the bytes of a grid file."""
        is_base64 = self.format == "cgmes" or self.encoding == "base64"
        try:
            return base64.b64decode(self.content) if is_base64 else self.content.encode()
        except ValueError as error:
            form = "for CGMES it must be a zip in base64" if self.format == "cgmes" else "is not base64"
            raise InputError(f"data.content: {form}") from error


class FileModel(BaseModel):
    """The network of a local snapshot file, as it was read and packed. Only the daemon itself makes one."""

    grid: str


def _sequence_number(sequence: Any) -> int | None:
    """Return a whole number, or None. The extension allows any text, but only numbers show a gap."""
    text = str(sequence)
    return int(text) if text.isascii() and text.isdigit() and len(text) <= _MOST_SEQUENCE_DIGITS else None


def _unix_time(text: Any) -> float | None:
    return None if text is None else unix_time(text)


class Envelope(BaseModel):
    """The CloudEvents attributes that gridrisk reads. Others are ignored."""

    specversion: Literal["1.0"]
    id: Text
    source: Text
    type: Text
    subject: Text | None = None
    time: Annotated[
        float | None, BeforeValidator(_unix_time), WithJsonSchema({"type": "string", "format": "date-time"})
    ] = None
    sequence: Annotated[
        int | None, BeforeValidator(_sequence_number), WithJsonSchema({"type": ["string", "integer"]})
    ] = None
    data: dict[str, Any]


Data = SwitchedElements | StateReport | Conditions | ScheduleReport | NewModel | FileModel
DATA: dict[str, type[Data]] = {
    "gridrisk.outage": Outage,
    "gridrisk.restoration": Restoration,
    "gridrisk.state": StateReport,
    "gridrisk.conditions": Conditions,
    "gridrisk.schedule": ScheduleReport,
    "gridrisk.model": NewModel,
}
FILE_SUFFIX = ".file"
# Nothing checks the grid that these hold, so no transport may bring them.
_OWN_DATA: dict[str, type[Data]] = {
    **DATA,
    f"gridrisk.state{FILE_SUFFIX}": FileState,
    f"gridrisk.model{FILE_SUFFIX}": FileModel,
}


class Event(NamedTuple):
    """An event whose form is valid. The names in it have not been looked up in a grid yet."""

    source: str
    id: str
    type: str
    subject: str | None
    time_s: float | None
    """The Unix time at which it was true in the field."""
    sequence: int | None
    data: Data
    text: str
    """The whole event as it came, for the journal."""


def json_value(text: str, what: str) -> Any:
    """Return the value of a JSON text. `what` names the text in an error."""
    with refused_as(f"{what} is not JSON", ValueError):
        return from_json(text)


def json_object(text: str, what: str) -> dict[str, Any]:
    """Return the value of a JSON text that must be one object. `what` names the text in an error."""
    document = json_value(text, what)
    if not isinstance(document, dict):
        raise InputError(f"{what} must be one JSON object")
    return document


def parse_event(text: str) -> Event:
    """Return the event in a text that the journal holds, or that the daemon has made of a local file."""
    return event_of(json_object(text, "the event"), text, _OWN_DATA)


def event_of(document: dict[str, Any], text: str, types: Mapping[str, type[Data]] = DATA) -> Event:
    """Return the event in a decoded CloudEvent, whose text is `text`."""
    head = validated(Envelope, document, ())
    if head.type not in types:
        raise InputError(f"type: {quoted(head.type)} is not one of {', '.join(DATA)}")
    data = validated(types[head.type], head.data, ("data",))
    kind = head.type.removesuffix(FILE_SUFFIX)
    return Event(head.source, head.id, kind, head.subject, head.time, head.sequence, data, text)


def validated(model: type[_Model], document: dict[str, Any], within: tuple[str, ...]) -> _Model:
    """Return a document as a model, or raise an `InputError` that names each fault's place under `within`."""
    try:
        return model.model_validate(document)
    except ValidationError as error:
        faults = error.errors(include_url=False)
        raise_faults([f"{place_of(f | {'loc': (*within, *f['loc'])})}: {cause_of(f)}" for f in faults])
        raise
