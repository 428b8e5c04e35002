"""The events that gridrisk publishes. They stay dataclasses until `event_text` serialises them."""

import json
import time
import uuid
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache
from typing import Any, ClassVar, Literal

from pydantic import TypeAdapter

from gridrisk_engine.ahead.results import Ahead
from gridrisk_engine.errors import InputError
from gridrisk_engine.results.ac_check import Disagreement
from gridrisk_engine.results.advice import Advice
from gridrisk_engine.results.assessment import Assessment
from gridrisk_engine.results.common import Level
from gridrisk_engine.results.plans import Plan
from gridrisk_engine.results.security import Security

Kind = Literal["risk", "advice", "security", "ahead", "status", "rejected"]
ResultKind = Literal["risk", "advice", "security"]
PlanStatus = Literal["checking", "holds", "fails", "complete"]
Health = Literal["starting", "ready", "degraded", "standby", "offline"]


@dataclass(frozen=True, kw_only=True)
class Trace:
    """What a result was worked out from."""

    grid: str
    state_version: int
    inputs: str
    seed: int
    gridrisk: str
    as_of_s: float | None = None
    """The Unix time at which the state was taken, and to which its forecast and conditions were aged."""
    held: tuple[str, ...] = ()
    """The branches that the feed had shown to stay in service above their trip loading."""


@dataclass(frozen=True, kw_only=True)
class Finding(Disagreement):
    """A disagreement between AC and DC flows, and the part of the result that it was found in."""

    of: Literal["present", "path", "suggestion"]
    path: int | None


@dataclass(frozen=True, kw_only=True)
class AcVerdict:
    """What the AC check says of a result, and the state version that it was checked in."""

    status: Literal["off", "pending", "agrees", "disagrees", "failed"]
    state_version: int | None
    findings: list[Finding]


AC_OFF = AcVerdict(status="off", state_version=None, findings=[])
AC_PENDING = AcVerdict(status="pending", state_version=None, findings=[])


@dataclass(frozen=True, kw_only=True)
class ResultHeading:
    """What a published result says about its state, and how far it can be trusted."""

    state_version: int
    outages: list[str]
    revision: int
    final: bool
    stale: bool
    degraded: bool
    reasons: list[str]
    computed_at: str
    trace: Trace
    ac: AcVerdict
    age_s: float | None = None
    """How old its state was when this was published."""
    drift: float | None = None
    """The largest change since then of a loading that matters. It is None if more than loadings changed."""
    advised: tuple[str, ...] = ()
    """Those of `outages` that are steps of a plan which an operator took up, and so no failures."""


@dataclass(frozen=True, kw_only=True)
class StepProgress:
    """How far one action of a plan has come."""

    done_at: str | None
    """The field's time of the report that showed it done."""
    switches_done: int


@dataclass(frozen=True, kw_only=True)
class PlanProgress:
    """The plan that an operator has taken up, as it was then, and whether the rest of it holds."""

    status: PlanStatus
    text: str
    plan: Plan
    taken_up_at: str
    steps: tuple[StepProgress, ...]
    """One for each of the plan's actions."""


@dataclass(frozen=True, kw_only=True)
class RiskData(Assessment, ResultHeading):
    """The data of a risk event: an assessment and its heading."""

    kind: ClassVar[Literal["risk"]] = "risk"
    level: Level = field()
    """It has no default, because every release has published it."""


@dataclass(frozen=True, kw_only=True)
class AdviceData(Advice, ResultHeading):
    """The data of an advice event. Advice that is withdrawn has no actions, and stale advice no plans."""

    kind: ClassVar[Literal["advice"]] = "advice"
    withdrawn: bool
    taken_up: PlanProgress | None = None


@dataclass(frozen=True, kw_only=True)
class SecurityData(Security, ResultHeading):
    """The data of a security event: the N-1 list and its heading. A stale list has no plans."""

    kind: ClassVar[Literal["security"]] = "security"


@dataclass(frozen=True, kw_only=True)
class AheadData(Ahead):
    """The data of an ahead event: the coming steps that have been worked out, with their long lists cut."""

    kind: ClassVar[Literal["ahead"]] = "ahead"
    rises_at: str | None
    """The time of the first coming step whose level is above the present one."""
    steps_to_come: int
    """How many steps have yet to be worked out."""
    stale: bool
    reasons: list[str]
    computed_at: str


@dataclass(frozen=True, kw_only=True)
class WhatIfData(Assessment):
    """The answer to a what-if question, and the live state that it started from."""

    state_version: int
    outages: list[str]
    stale: bool


@dataclass(frozen=True, kw_only=True)
class StatusData:
    """The data of a status event: a grid's health, and why it is not ready if it is not."""

    kind: ClassVar[Literal["status"]] = "status"
    status: Health
    cause: str | None
    level: Level | None = None
    """It is None while the level is unknown."""
    state_version: int | None = None
    measured_at: str | None = None


@dataclass(frozen=True, kw_only=True)
class RejectedData:
    """The data of a rejection: the cause, and as much of the event's identity as could be read."""

    kind: ClassVar[Literal["rejected"]] = "rejected"
    error: str
    transport: str
    source: str | None
    id: str | None


ResultData = RiskData | AdviceData | SecurityData
EventData = ResultData | AheadData | StatusData | RejectedData
DATA: dict[Kind, type[EventData]] = {
    "risk": RiskData,
    "advice": AdviceData,
    "security": SecurityData,
    "ahead": AheadData,
    "status": StatusData,
    "rejected": RejectedData,
}


def timestamp(seconds: float | None = None) -> str:
    """Return a Unix time, or the present time, in RFC 3339 with milliseconds."""
    moment = datetime.fromtimestamp(time.time() if seconds is None else max(seconds, 0), UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def to_json(value: object) -> str:
    """Return JSON on one line, with each dataclass as an object. NaN and infinity raise `ValueError`."""
    # Results hold no cycles, and looking for them would add a fifth to the event loop's time here.
    return json.dumps(value, default=vars, allow_nan=False, check_circular=False)


def envelope(source: str, event_type: str, grid: str, data: EventData | dict[str, Any]) -> str:
    """Return the text of a CloudEvent about a grid, with a new id and the present time."""
    event = {
        "specversion": "1.0",
        "id": str(uuid.uuid4()),
        "source": source,
        "type": event_type,
        "subject": grid,
        "time": timestamp(),
        "datacontenttype": "application/json",
        "data": data,
    }
    return to_json(event)


def event_text(grid: str, data: EventData) -> str:
    """Return the text of the CloudEvent in which gridrisk publishes these data."""
    return envelope("gridrisk", f"gridrisk.{data.kind}", grid, data)


def with_data(text: str, data: EventData) -> str:
    """Return a published event with other data, under its own id and time."""
    return to_json(json.loads(text) | {"data": data})


def stored_data(text: str) -> EventData:
    """Return the data of an event that was published and stored, perhaps by an earlier release.

    A field that has been added since takes its default, at any depth. So every new field needs one.
    """
    try:
        event = json.loads(text)
        return _validator(event["type"].removeprefix("gridrisk.")).validate_python(event["data"])
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        cause = " ".join(str(error).splitlines()[:3])
        raise InputError(f"a stored publication cannot be read: {cause}") from error


@cache
def _validator(kind: Kind) -> TypeAdapter[EventData]:
    return TypeAdapter(DATA[kind])
