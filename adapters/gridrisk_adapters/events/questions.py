"""The body of a what-if request."""

from pydantic import BaseModel, ConfigDict, Field

from gridrisk_adapters.events.inbound import Power, Text, json_object, validated
from gridrisk_adapters.text import decode


class Question(BaseModel):
    # A misspelt field would answer another question than the one that was meant.
    model_config = ConfigDict(extra="forbid")

    outages: list[Text] = Field(default_factory=list)
    generation_mw: dict[Text, Power] = Field(default_factory=dict)
    demand_mw: dict[Text, Power] = Field(default_factory=dict)

    @property
    def set_points(self) -> dict[str, float]:
        kinds = ("gen:", self.generation_mw), ("load:", self.demand_mw)
        return {kind + name.removeprefix(kind): mw for kind, values in kinds for name, mw in values.items()}


def decode_question(payload: bytes) -> Question:
    return validated(Question, json_object(decode(payload, "the request"), "the request"), ())
