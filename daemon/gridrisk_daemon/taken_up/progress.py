"""How far a plan that was taken up has come, as it is stored and as it is published."""

from dataclasses import dataclass, field
from typing import Any

from pydantic import TypeAdapter

from gridrisk_adapters.events.outbound import PlanProgress, PlanStatus, StepProgress, timestamp
from gridrisk_daemon.state.plan_steps import PlanStep
from gridrisk_engine.errors import refused_as
from gridrisk_engine.results.plans import Plan, PlanAction


@dataclass
class TakenUp:
    """A plan and its steps. The fields are stored, and times are Unix times."""

    plan: Plan
    taken_up_s: float
    steps: list[PlanStep]
    done_s: list[float | None]
    """By step, the field's time of the report that showed it done."""
    changed_s: float
    """When it was taken up, or a step last moved."""
    expected: dict[str, float] | None = None
    """By how much each violation may stay. Its first check finds that."""
    fault: str | None = None
    """What is wrong with the rest, as of the last check."""

    @property
    def actions_left(self) -> list[PlanAction]:
        """The actions that are not done yet."""
        return [each for each, step in zip(self.plan.actions, self.steps, strict=True) if not step.is_done]

    def status(self, *, is_checked: bool) -> PlanStatus:
        """Return its status. One that has failed stays so until a check says otherwise."""
        if not self.actions_left:
            return "complete"
        return "fails" if self.fault else "holds" if is_checked else "checking"

    def published(self, *, is_checked: bool, is_normal: bool) -> PlanProgress:
        """Return it as advice carries it."""
        status = self.status(is_checked=is_checked)
        texts: dict[PlanStatus, str] = {
            "complete": "The plan has been carried out.",
            "fails": f"The rest of the plan no longer holds: it {self.fault}".removesuffix(".") + ".",
            "checking": "The rest of the plan is being checked.",
            "holds": "The rest of the plan holds."
            + (" The level is normal, so it may not be needed." if is_normal else ""),
        }
        steps = (
            StepProgress(done_at=timestamp(done_s) if done_s else None, switches_done=step.switches_done)
            for step, done_s in zip(self.steps, self.done_s, strict=True)
        )
        return PlanProgress(
            status=status,
            text=texts[status],
            plan=self.plan,
            taken_up_at=timestamp(self.taken_up_s),
            steps=tuple(steps),
        )


@dataclass
class Memory:
    """All that must outlast a restart."""

    taken_up: TakenUp | None = None
    advised: list[str] = field(default_factory=list)
    """What earlier plans have taken out of service, for as long as it stays out."""


def loaded(document: dict[str, Any] | None, place: object) -> Memory:
    """Return what was stored. A field that has been added since takes its default."""
    if document is None:
        return Memory()
    with refused_as(f"{place}: the plan that was taken up cannot be read", ValueError):
        return TypeAdapter(Memory).validate_python(document)
