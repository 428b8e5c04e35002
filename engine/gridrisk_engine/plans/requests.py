"""A plan as a user gives it: `{"actions": [...]}`, in the form in which advice prints plans."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import PydanticKnownError

from gridrisk_engine.errors import InputError, raise_faults
from gridrisk_engine.settings import ActionKind, lower_case

MAX_ACTIONS = 5000


def _no_truth_value(value: Any) -> Any:
    # pydantic reads a number in quotes, and would read true as 1.
    if isinstance(value, bool):
        raise PydanticKnownError("float_type")
    return value


_Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_no_truth_value)]


class ActionRequest(BaseModel):
    """One action. Its kind says which fields it needs. `label`, `switches` and `from_*` are ignored."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    kind: Annotated[ActionKind, BeforeValidator(lower_case)]
    element: str = Field(max_length=1000)
    to_mw: _Number | None = None
    to_deg: _Number | None = None
    to_tap: Annotated[int, BeforeValidator(_no_truth_value)] | None = None
    to_pu: _Number | None = None
    to_step: Annotated[int, BeforeValidator(_no_truth_value)] | None = None
    moved: tuple[str, ...] | None = None
    label: Any = None
    switches: Any = Field(None, exclude=True)
    from_mw: Any = None
    from_deg: Any = None
    from_tap: Any = None
    from_pu: Any = None
    from_step: Any = None

    def required_mw(self) -> float:
        """Return `to_mw`, for the kinds that must have it."""
        if self.to_mw is None:
            raise InputError(f"a {self.kind} action needs to_mw")
        return self.to_mw

    def required_step(self, lowest: int, count: int) -> int:
        """Return `to_step`, for equipment that has so many steps from the lowest."""
        if self.to_step is None or not lowest <= self.to_step < lowest + count:
            raise InputError(f"{self.element} needs a to_step from {lowest} to {lowest + count - 1}")
        return self.to_step


class PlanRequest(BaseModel):
    """A plan's actions. Other fields are ignored, so that a whole plan can be copied from an advice."""

    model_config = ConfigDict(frozen=True, extra="ignore")

    actions: tuple[ActionRequest, ...] = Field(max_length=MAX_ACTIONS)

    @property
    def operated(self) -> list[str]:
        """The names of the branches that it may open, close or move to another busbar."""
        names = [action.element for action in self.actions if action.kind in ("open", "close")]
        return [*names, *(name for action in self.actions for name in action.moved or ())]


def plan_request(document: Any, place: str = "plan") -> PlanRequest:
    """Return the plan that a JSON object describes. A fault names `place`, the action and the cause."""
    if not isinstance(document, Mapping) or "actions" not in document:
        hint = ": give one of its plans" if isinstance(document, Mapping) and "plans" in document else ""
        raise InputError(f'{place}: should be an object like {{"actions": [...]}}{hint}')
    try:
        return PlanRequest.model_validate(document)
    except ValidationError as error:
        faults = error.errors(include_url=False)
        raise_faults([f"{_place_of(fault['loc'])}: {fault['msg'].lower()}" for fault in faults], place)
        raise


def _place_of(location: tuple[int | str, ...]) -> str:
    if len(location) < 2 or not isinstance(location[1], int):
        return "actions"
    return ": ".join([f"action {location[1] + 1}", *map(str, location[2:3])])
