"""The stages of an advice, in their order, with the time that each may take.

A stage is a generator that yields after each solve, so that it can be paused. It works on what earlier stages
have left in the `Planner` and in `Irm`, and it must cope if one of them has failed. It has no time but the
budget that it is given here, and the `step` of that budget that is set here.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

from gridrisk_engine.advice.irm import Irm
from gridrisk_engine.plans.planner import Planner
from gridrisk_engine.plans.preventive.planner import PreventivePlanner
from gridrisk_engine.plans.suggestion import confirmed_plan
from gridrisk_engine.work import Budget, Stopwatch, Work

# The baseline gets this many rounds before IRM starts. After fewer, it can read several times too low.
_EARLY_BASELINE_ROUNDS = 6


class Stage(NamedTuple):
    """One step of an advice. `work` is called when its turn comes, and a share of time is taken then."""

    name: str
    """What a warning calls it if it fails."""
    work: Callable[[], Iterable[None]]
    when: bool | Callable[[], bool] = True
    """A function is asked when its turn comes."""
    until: Budget | None = None
    """It is cut off when this is used up. By default that is the time for advice at the set failure rates."""


def _for_a_trial(stage: Budget) -> Budget:
    """Return the time in which IRM compares two targets."""
    return stage.slice(0.04)


def _half_of_the_rest(stage: Budget) -> Budget:
    """Return the time of one screening, of one kind of action within it, or of the rates' low end."""
    return stage.part(0.5)


def _for_preventive_switching(stage: Budget) -> Budget:
    """Return the time for switching. Voltage controls get the rest."""
    return stage.part(0.7)


class Stages:
    """The owner of an advice's time. Iterate `work`.

    `budget.part(0.4)` is 40% of what is left of that budget, and `budget.slice(0.1)` is 10% of all of it.
    """

    def __init__(
        self,
        planner: Planner,
        preventive: PreventivePlanner,
        irm: Irm,
        budget: Budget,
        *,
        with_rate_range: bool = False,
        for_contingency: bool = False,
    ) -> None:
        self.failures: dict[str, Exception] = {}
        """What each stage that failed has raised, by its name."""
        is_exhaustive = planner.is_exhaustive
        # A check only tries earlier advice on a new state.
        is_check = irm.is_check
        seeks_suggestion = not (is_check or for_contingency)

        unlimited = Budget(Stopwatch(), math.inf)
        whole = unlimited if is_exhaustive else budget
        self._advice = advice = whole.part(0.5 if with_rate_range else 1.0)
        plans_share = 0.85 if for_contingency else 0.7 if planner.is_violated else 0.3
        plans = advice.part(plans_share)

        def has_plans() -> bool:
            """With no violation, plans that only lower the risk give way to preventive ones."""
            return planner.is_needed and (planner.is_violated or not preventive.candidates)

        def seeks_plans() -> bool:
            return has_plans() and not is_check

        def for_risks() -> Budget:
            """Repairs in AC may have used up the plans' time, and a plan should still get its risk."""
            return plans if plans.has_room_for(0.2 * advice.seconds) else advice.part(0.7)

        def for_irm(share: float, at_most: float = 1.0) -> Budget:
            """Return this share of what is left, but at most a share of all. IRM always needs a limit."""
            if is_exhaustive:
                return budget.slice(min(share, at_most))
            return min(advice.part(share), advice.slice(at_most), key=lambda each: each.seconds)

        # A plan with switching does not wait for the AC check of that without.
        is_ac_first = planner.is_violated and (for_contingency or not planner.seeks_switching)
        for_first_plan = unlimited if planner.has_failing_voltage else plans
        # The ranking counts the contingencies only where the level does.
        security_share = 0.6 if planner.situation.model.settings.security.enabled else 0.15

        def first_plan_in_ac() -> Work:
            yield from planner.solve_present_in_ac(advice)
            yield from planner.check_without_switching(for_first_plan)

        def preventive_stages(when: bool, share: float) -> list[Stage]:
            """Return those of the preventive plans, which may take this share of what is left by then."""
            when = when and preventive.is_needed and not for_contingency
            own = cache(lambda: advice.part(share))

            def is_insecure() -> bool:
                return when and bool(preventive.not_curable)

            def seeks() -> bool:
                return is_insecure() and not is_check

            return [
                # However short the budget, the level must be right.
                Stage(
                    "the N-1 analysis", preventive.analyse, when, None if planner.is_violated else unlimited
                ),
                Stage(
                    "the state before any contingency",
                    lambda: preventive.solve_present_in_ac(whole),
                    is_insecure,
                ),
                Stage(
                    "the earlier preventive plans",
                    lambda: preventive.try_starts(own(), is_quick=is_check),
                    is_insecure,
                ),
                Stage("the preventive re-dispatch", lambda: preventive.redispatch(own().part(0.3)), seeks),
                Stage(
                    "the search for preventive actions",
                    lambda: preventive.search(own().part(0.5).in_steps(_for_preventive_switching)),
                    seeks,
                ),
                Stage("the preventive plans' checks", lambda: preventive.finish(own().part(0.4)), seeks),
                Stage("what no plan secures", preventive.weigh_what_is_left, is_insecure),
                Stage(
                    "the preventive plans' shared risk",
                    lambda: preventive.assess_shared_risk(advice),
                    is_insecure,
                ),
                Stage(
                    "the tuning of the best preventive plan",
                    lambda: preventive.tune_best(own().part(0.4).in_steps(_for_a_trial)),
                    seeks,
                ),
                Stage("the preventive plans' risks", lambda: preventive.assess_each(advice), is_insecure),
                Stage("the risk without prevention", lambda: irm.assess_baseline(advice.part(0.4)), seeks),
                Stage("the refining of the preventive plans' risks", lambda: preventive.refine(own()), seeks),
            ]

        self.stages = [
            # However short the budget, an overload or a failing voltage gets its first plan.
            Stage("the first plans", planner.relieve, has_plans, unlimited if planner.is_violated else None),
            Stage("the first plan in AC", first_plan_in_ac, is_ac_first, for_first_plan),
            Stage("the baseline's first estimate", lambda: irm.assess_baseline(advice, rounds=1)),
            Stage("the check of an earlier suggestion", lambda: irm.try_start(for_irm(0.05)), is_check),
            *preventive_stages(not planner.is_violated, 0.85),
            Stage("the present state in AC", lambda: planner.solve_present_in_ac(advice), has_plans),
            Stage(
                "the search for switching alone",
                lambda: planner.clear_by_switching(plans.part(0.55).in_steps(_half_of_the_rest)),
                seeks_plans,
            ),
            Stage(
                "the repair of switching alone",
                lambda: planner.repair_switching_alone(plans.part(0.2)),
                seeks_plans,
            ),
            Stage(
                "the search for switching",
                lambda: planner.search_switching(plans.part(0.4).in_steps(_half_of_the_rest)),
                seeks_plans,
            ),
            Stage(
                "the AC check without switching",
                lambda: planner.check_without_switching(plans.part(0.5)),
                has_plans,
            ),
            Stage("the plans' AC checks", lambda: planner.check_in_ac(plans.part(0.45), plans), has_plans),
            Stage(
                "the risk that all plans share", lambda: planner.assess_shared_risk(for_risks()), has_plans
            ),
            Stage("the plans' risks", lambda: planner.assess_each(for_risks()), has_plans),
            Stage(
                "the plans' N-1 analysis",
                lambda: planner.compare_security(advice.part(security_share)),
                lambda: has_plans() and not for_contingency,
            ),
            Stage(
                "the tuning of the best plan",
                lambda: planner.tune_best(plans.part(0.4).in_steps(_for_a_trial)),
                seeks_plans,
            ),
            *preventive_stages(planner.is_violated, 0.8),
            # The plans are read beside the baseline, and one long step of IRM may take all that is left.
            Stage(
                "the baseline's early rounds",
                lambda: irm.assess_baseline(advice.slice(0.1), _EARLY_BASELINE_ROUNDS),
                seeks_plans,
            ),
            # A first suggestion does not wait for the plans' last digits.
            Stage("the earlier suggestion", lambda: irm.try_start(for_irm(0.1)), seeks_suggestion),
            Stage(
                "IRM's starting points",
                lambda: irm.find_start(for_irm(0.275, 0.2).in_steps(_for_a_trial)),
                seeks_suggestion,
            ),
            Stage(
                "the first suggestion", lambda: irm.confirm(for_irm(0.1), precisely=False), seeks_suggestion
            ),
            Stage(
                "the refining of the plans' risks",
                lambda: planner.refine(advice.part(plans_share)),
                seeks_plans,
            ),
            Stage("the baseline's refining", lambda: irm.assess_baseline(for_irm(1.0, 0.1)), seeks_plans),
            Stage(
                "IRM's steps to the least cost",
                lambda: irm.descend(for_irm(0.55).in_steps(_for_a_trial)),
                seeks_suggestion,
            ),
            Stage("the suggestion's confirmation", lambda: irm.confirm(for_irm(0.22, 0.1)), seeks_suggestion),
            Stage(
                "the suggestion as a plan",
                lambda: planner.consider(confirmed_plan(planner.situation, irm), advice.part(0.15)),
                seeks_plans,
            ),
            Stage(
                "the cost-risk front",
                lambda: irm.draw_front(for_irm(0.7).in_steps(_for_a_trial)),
                seeks_suggestion,
            ),
            Stage("the last confirmation", lambda: irm.confirm(for_irm(0.8, 0.1)), seeks_suggestion),
            Stage("the baseline's last rounds", lambda: irm.assess_baseline(for_irm(1.0, 0.1)), not is_check),
            Stage(
                "the rates' range",
                lambda: planner.find_rate_ranges(whole.in_steps(_half_of_the_rest)),
                with_rate_range,
                unlimited,
            ),
        ]
        self._planners = planner, preventive

    def work(self) -> Work:
        """Run the stages in turn. One that raises is dropped and kept in `failures`, and the rest go on."""
        try:
            for stage in self.stages:
                until = stage.until or self._advice
                if (stage.when() if callable(stage.when) else stage.when) and not until.has_used():
                    yield from self._run(stage, until)
        finally:
            for planner in self._planners:
                planner.close()

    def _run(self, stage: Stage, until: Budget) -> Work:
        try:
            for _ in stage.work():
                yield
                if until.has_used():
                    return
        except Exception as error:
            self.failures[stage.name] = error
