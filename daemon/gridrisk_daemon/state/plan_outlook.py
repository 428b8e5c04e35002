"""What the steps that are left of a plan would leave, and whether that is still what was expected of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from gridrisk_engine.level import named
from gridrisk_engine.results.common import Overload
from gridrisk_engine.results.plans import Plan, PlanAction

# These are in points of loading. A violation that the plan was known to leave may drift further.
NOISE = 0.01
_DRIFT = 0.05
_MOST_NAMED = 3


class Leftover(NamedTuple):
    """A violation that would stay, and how far it would be past its limit, as a loading or its equivalent."""

    excess: float
    text: str | None
    """The end of a sentence that begins "It would". It is None for a contingency that may be curable."""


@dataclass(frozen=True)
class PlanOutlook:
    """The grid as it would be once some steps have been carried out."""

    obstacle: str | None = None
    """Why they cannot be, or must not be, as the end of a sentence that begins "It"."""
    highest_loading: float = 0.0
    overloads: tuple[Overload, ...] = ()
    leftovers: Mapping[str, Leftover] = field(default_factory=dict)

    def expected_of(self, plan: Plan) -> dict[str, float]:
        """Return by how much each violation may stay, if this is the outlook of a plan that is new.

        Its overloads are those that it says it leaves.
        """
        expected = {name: each.excess for name, each in self.leftovers.items()}
        for overload in self.overloads:
            del expected[overload.element]
        return expected | {each.element: each.loading - 1 for each in plan.overloads}

    def fault(self, expected: Mapping[str, float], noise: float = NOISE) -> str | None:
        """Return the end of a sentence that begins "It" and says what is wrong, or None if nothing is."""
        if self.obstacle:
            return self.obstacle
        faults = [
            each
            for name, each in self.leftovers.items()
            if each.text and each.excess > noise + (expected[name] + _DRIFT if name in expected else 0)
        ]
        return f"would {max(faults).text}" if faults else None


def rest_of(plan: Plan, actions: Sequence[PlanAction], outlook: PlanOutlook | None) -> Plan:
    """Return a plan with only these of its actions, and with their outlook, if that is known yet."""
    if len(actions) < len(plan.actions):
        places = ", ".join(map(named, actions[:_MOST_NAMED]))
        more = " and others" if len(actions) > _MOST_NAMED else ""
        count = "1 step is" if len(actions) == 1 else f"{len(actions)} steps are"
        moves = [vars(each) for each in actions]
        plan = replace(
            without_risk(plan),
            summary=f"Go on with the plan: {count} left, at {places}{more}.",
            actions=tuple(actions),
            # What each step costs is not known here.
            control_cost=plan.control_cost * len(actions) / len(plan.actions),
            calls=min(plan.calls, len(actions)),
            shed_mw=sum(each["from_mw"] - each["to_mw"] for each in moves if each["kind"] == "shed"),
            moved_mw=sum(
                abs(each["from_mw"] - each["to_mw"]) for each in moves if each["kind"] == "redispatch"
            ),
            notes=("Its time is that of the whole plan, and its cost is its share of the steps.",),
        )
    if outlook is None:
        return plan if plan.ac.status == "off" else replace(plan, ac=replace(plan.ac, status="pending"))
    return replace(
        plan,
        highest_loading=outlook.highest_loading,
        overloads=outlook.overloads,
        cleared_after_min=None if outlook.overloads else plan.cleared_after_min,
    )


def without_risk(plan: Plan) -> Plan:
    """Return a plan without the figures that were for another state, or for other steps."""
    return replace(
        plan,
        risk_mw=None,
        risk_mw_ci95=None,
        total_cost=None,
        total_cost_ci95=None,
        benefit=None,
        confirmed=None,
        rate_range=None,
    )
