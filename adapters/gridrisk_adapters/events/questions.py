"""The bodies of requests that change nothing."""

from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from gridrisk_adapters.common.text import decode
from gridrisk_adapters.events.inbound import Power, Text, json_object, validated
from gridrisk_engine.plans.requests import PlanRequest, plan_request


class Question(BaseModel):
    """A what-if question: further outages, and a plan or set-points in MW, on top of the present state."""

    # A misspelt field would answer another question than the one that was meant.
    model_config = ConfigDict(extra="forbid")

    outages: list[Text] = Field(default_factory=list)
    generation_mw: dict[Text, Power] = Field(default_factory=dict)
    demand_mw: dict[Text, Power] = Field(default_factory=dict)
    plan: PlanRequest | None = None

    @property
    def set_points(self) -> dict[str, float]:
        """The set-points in MW, by full element name."""
        units = {f"gen:{name.removeprefix('gen:')}": mw for name, mw in self.generation_mw.items()}
        loads = {f"load:{name.removeprefix('load:')}": mw for name, mw in self.demand_mw.items()}
        return units | loads


class _LaterOutage(BaseModel):
    at_min: float = Field(gt=0, le=1e7)
    element: Text


class _Switching(BaseModel):
    kind: Literal["open", "close"]
    element: Text


class Replay(BaseModel):
    """A path of an assessment, for the console to play, under a plan if one is given."""

    outages: list[Text] = Field(default_factory=list)
    events: list[_LaterOutage] = Field(default_factory=list)
    until_min: float = Field(default=0, ge=0, le=1e7)
    plan: PlanRequest | None = None
    switches: list[_Switching] = Field(default_factory=list)
    """The plan's breakers and disconnectors, in their order."""


_Body = TypeVar("_Body", Question, Replay)


def body_object(payload: bytes) -> dict[str, Any]:
    """Return the JSON object that a request's body must be, or raise `InputError`."""
    return json_object(decode(payload, "the request"), "the request")


def decode_body(model: type[_Body], payload: bytes) -> _Body:
    """Return a request's JSON body as that model, or raise `InputError`."""
    document = body_object(payload)
    if document.get("plan") is not None:
        # Its own parser numbers the actions from 1, as the command line does.
        document["plan"] = plan_request(document["plan"])
    return validated(model, document, ())
