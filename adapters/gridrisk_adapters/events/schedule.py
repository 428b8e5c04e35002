"""The data of a schedule event: powers over the coming hours, and planned outages."""

from typing import Annotated, Self

from pydantic import AfterValidator, BaseModel, Field, WithJsonSchema, model_validator

from gridrisk_adapters.common.times import unix_time
from gridrisk_engine.network.schedule import PlannedOutage, Schedule
from gridrisk_engine.network.validation import MAX_MW

MAX_TIMES = 10_000
MAX_PLANNED = 1000


def _checked_time(text: str) -> str:
    unix_time(text)
    return text


_Name = Annotated[str, Field(strict=True, min_length=1, max_length=1024)]
_Time = Annotated[
    str,
    Field(strict=True),
    AfterValidator(_checked_time),
    WithJsonSchema({"type": "string", "format": "date-time"}),
]
_Value = Annotated[float, Field(strict=True, ge=-MAX_MW, le=MAX_MW)]


class ScheduleTable(BaseModel):
    """The columns of a schedule, with one value in MW for each of the times."""

    times: list[_Time] = Field(min_length=1, max_length=MAX_TIMES)
    columns: dict[_Name, list[_Value]] = Field(min_length=1)

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        if len(set(map(unix_time, self.times))) < len(self.times):
            raise ValueError("a time appears twice")
        if any(len(values) != len(self.times) for values in self.columns.values()):
            raise ValueError("every column must have one value for each of the times")
        return self

    def as_schedule(self) -> Schedule:
        """Return it as the engine takes it."""
        return Schedule.of(list(map(unix_time, self.times)), self.columns)


class Planned(BaseModel):
    """Elements that are to be out of service together, from one time until just before another."""

    elements: list[_Name] = Field(min_length=1)
    start: _Time = Field(alias="from")
    end: _Time = Field(alias="to")
    name: _Name | None = None

    @model_validator(mode="after")
    def _ends_after_its_start(self) -> Self:
        if unix_time(self.end) <= unix_time(self.start):
            raise ValueError("to must be after from")
        return self

    def as_outage(self) -> PlannedOutage:
        """Return it as the engine takes it."""
        name = self.name or ", ".join(self.elements)
        return PlannedOutage(name, tuple(self.elements), unix_time(self.start), unix_time(self.end))


class ScheduleReport(BaseModel):
    """The data of a schedule event. Each field that it has replaces the last, and null ends that."""

    schedule: ScheduleTable | None = None
    planned: list[Planned] | None = Field(default=None, max_length=MAX_PLANNED)

    @model_validator(mode="after")
    def _is_not_empty(self) -> Self:
        if not self.model_fields_set:
            raise ValueError("has neither schedule nor planned")
        return self
