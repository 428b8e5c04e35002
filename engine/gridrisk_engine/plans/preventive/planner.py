"""The stages that find preventive plans. They get their risks as other plans do."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from gridrisk_engine import level
from gridrisk_engine.advice.irm import Irm
from gridrisk_engine.errors import InputError
from gridrisk_engine.n_minus_1.analysis import ContingencyFinding
from gridrisk_engine.plans.candidates import MOST_PLANS, Candidate, is_alike
from gridrisk_engine.plans.planner import Planner
from gridrisk_engine.plans.preventive.outlook import Outlooks
from gridrisk_engine.plans.preventive.redispatch import SecuringRedispatch
from gridrisk_engine.plans.preventive.search import PreventiveSearch
from gridrisk_engine.plans.requests import PlanRequest
from gridrisk_engine.plans.risk import PlanOutcome, untouched_path
from gridrisk_engine.plans.security import exposures, security_after
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import allowed_adjustments, allowed_switching_actions
from gridrisk_engine.results.common import full_name
from gridrisk_engine.results.plans import Plan
from gridrisk_engine.results.present import NotCurable
from gridrisk_engine.results.security import ContingencyResult
from gridrisk_engine.work import Budget, Steps, Work

_MOST_STARTS = 2
_MOST_FINALISTS = 3
_MOST_TIMES_AS_DEAR = 3
_MOST_BESIDE_CURATIVE = 2
_MOST_SPOKEN = 2
_LEAST_SPOKEN_MW = 0.05
_MOST_TUNING_STEPS = 3


class PreventivePlanner(Planner):
    """The preventive plans for a situation that has an AC solution and no overload."""

    def __init__(
        self,
        situation: Situation,
        curable: Mapping[str, bool],
        *,
        exhaustive: bool,
        starts: Sequence[PlanRequest],
    ) -> None:
        """`curable` has what ready plans have shown, by the contingency's name."""
        super().__init__(situation, exhaustive=exhaustive, starts=starts)
        self.is_needed = situation.model.settings.security.enabled and not situation.is_overloaded
        self.is_needed &= situation.flows.has_solution is not False
        self._outlooks = Outlooks(situation, curable)
        self._search = PreventiveSearch(situation, self._outlooks)
        self._securing: dict[Candidate, SecuringRedispatch] = {}
        self._has_searched = False
        self._lost_mw: dict[str, float] = {}
        self.not_curable: tuple[NotCurable, ...] | None = None
        """Those of the present state, once they are known."""

    def analyse(self) -> Work:
        """Find the contingencies that are not curable."""
        yield from self._outlooks.analyse_present()
        found = [replace(each.result, curable=False) for each in self._outlooks.present.not_curable.values()]
        self.not_curable = level.not_curable(found)
        self._void_probability = 1 - untouched_path(self.situation)[0]

    def try_starts(self, budget: Budget, *, is_quick: bool) -> Work:
        """Complete the switching and the adjustments of earlier plans for this state."""
        for request in self._starts[:_MOST_STARTS]:
            # A plan that was made for another state may no longer be possible.
            with suppress(InputError):
                actions = allowed_switching_actions(request, self.situation)
                if securing := (
                    yield from self._search.begun(actions, allowed_adjustments(request, self.situation))
                ):
                    yield from self._offer_securing(securing, budget, is_quick=is_quick)

    def redispatch(self, budget: Budget) -> Work:
        """Find the plan without switching."""
        if securing := (yield from self._search.begun(())):
            yield from self._search.settle(securing, budget)
            if securing in self._search.best():
                yield from self._offer_securing(securing, budget)

    def search(self, budget: Budget) -> Work:
        """Seek switching, and then voltage controls, that secure more contingencies or cost less."""
        yield from self._search.add_switching(budget.step())
        yield from self._search.add_adjustments(budget)
        self._has_searched = True

    def finish(self, budget: Budget) -> Work:
        """Make the best few practical, and solve every contingency after each. The best is never skipped."""
        finished: list[SecuringRedispatch] = []
        for securing in self._search.best():
            if finished and (budget.has_used() or len(finished) == _MOST_FINALISTS):
                break
            if (
                finished
                and self._search.rank(securing)[2] > _MOST_TIMES_AS_DEAR * self._search.rank(finished[0])[2]
            ):
                continue
            is_like_another = any(
                is_alike(securing.relief, other.relief)
                and securing.switching.adjustments == other.switching.adjustments
                for other in finished
            )
            if not is_like_another:
                finished.append(securing)
                if securing not in self._securing.values():
                    yield from self._offer_securing(securing, budget)

    def tune_best(self, budget: Budget) -> Work:
        """Let IRM add re-dispatch to the best plan where that pays, with the contingencies held."""
        if not (self._risk and self._risk.probability and self.candidates):
            return
        best = self.candidates[0]
        securing = self._securing[best]
        irm = Irm(self._risk.assessor(securing.switching), practical=securing.targets(budget))
        irm.baseline.work.close()
        target_mw = yield from irm.improved(securing.target_mw, _MOST_TUNING_STEPS, budget)
        if target_mw is not securing.target_mw and (
            tuned := (yield from securing.towards(target_mw, budget))
        ):
            self.candidates += yield from self._candidates_of(tuned)

    def joined_to(self, others: Sequence[Plan]) -> tuple[Plan, ...]:
        """Return the other planner's plans with these. A present violation comes first."""
        own = list(self.plans())
        if not self.is_violated and self.is_needed:
            # The others then only lower the risk, and no load is shed for that.
            own = own or [plan for plan in others if not plan.shed_mw]
            others = ()
        own = [replace(plan, purpose="preventive") for plan in own]
        own = own[: _MOST_BESIDE_CURATIVE if others else MOST_PLANS]
        return *others[: MOST_PLANS - len(own)], *own

    def what_is_left(self) -> Iterator[str]:
        """Yield what no plan secures, and what would be lost by it."""
        left = self._left
        opening = (
            "No action that is allowed was found to secure" if self._has_searched else "No plan yet secures"
        )
        for _, result in left[:_MOST_SPOKEN]:
            name = full_name(result.name, result.label)
            text = f"{opening} the loss of {name}. It would {level.consequence(result)}"
            lost_mw = self._lost_mw.get(result.name, 0.0)
            if result.allowed_min is not None and lost_mw >= _LEAST_SPOKEN_MW:
                text += f", and lose {level.megawatts(lost_mw)} of load at once"
            yield text.removesuffix(".") + "."
        if more := len(left[_MOST_SPOKEN:]):
            yield f"Further contingencies that stay not curable: {more:,}."

    def weigh_what_is_left(self) -> Work:
        """Work out the load that the worst of those would lose at once, through relays and low voltages."""
        situation = self.situation
        for case, result in self._left[:_MOST_SPOKEN]:
            lost_mw = situation.simulator.root([*situation.events, *case.members]).loss_mw
            self._lost_mw[case.name] = max(
                lost_mw - situation.simulator.root(situation.events).loss_mw, result.loss_mw
            )
            yield
        self.revision += 1

    def assess_shared_risk(self, budget: Budget) -> Work:
        """Put the candidates in their order, and search the cascades that they all share."""
        self.candidates = list(self._listed())
        return self._search_shared_risk(budget)

    @property
    def _left(self) -> list[ContingencyFinding]:
        """The contingencies that the best plan leaves not curable."""
        best = next(iter(self._listed()), None)
        return list((self._securing[best].outlook if best else self._outlooks.present).not_curable.values())

    def _offer_securing(
        self, securing: SecuringRedispatch, budget: Budget, *, is_quick: bool = False
    ) -> Work:
        yield from self._search.settle(securing, budget, is_practical=True, is_whole=not is_quick)
        self.candidates += yield from self._candidates_of(securing)
        self.revision += 1

    def _candidates_of(self, securing: SecuringRedispatch) -> Steps[list[Candidate]]:
        """Return a completed switching as a candidate, unless it does not help or does harm in AC."""
        present, outlook, relief = self._outlooks.present, securing.outlook, securing.relief
        if not outlook.is_sound or len(outlook.not_curable) >= len(present.not_curable):
            return []
        (candidate,) = yield from self._reviewed(relief, None)
        before, after = (
            {name: each.result for name, each in side.findings.items()} for side in (present, outlook)
        )
        left = [each.result for each in outlook.not_curable.values()]
        candidate.security = security_after(present.not_curable, left, exposures(relief, before, after), 0, 0)
        for name in [name for name in present.not_curable if name not in outlook.not_curable][:_MOST_SPOKEN]:
            candidate.notes.append(_gain(before[name], after.get(name)))
        self._securing[candidate] = securing
        return [] if candidate.left.overloads or candidate.left.collapses else [candidate]

    def _listed(self) -> dict[Candidate, PlanOutcome | None]:
        outcomes = {candidate: self._outcome(candidate) for candidate in self.candidates}
        ranked = sorted(self.candidates, key=lambda each: self._rank(each, outcomes))
        best_of_nature = {each.nature: each for each in reversed(ranked)}
        return {each: outcomes[each] for each in ranked if best_of_nature[each.nature] is each}

    def _rank(
        self, candidate: Candidate, outcomes: Mapping[Candidate, PlanOutcome | None]
    ) -> tuple[float, ...]:
        """The fewest contingencies left come first, then the least effort unless another costs less."""
        left, is_radial, _ = self._search.rank(self._securing[candidate])
        own = outcomes[candidate]
        beaten_by = sum(
            bool(own and other and other.beats(own, rival.call_cost - candidate.call_cost))
            for rival, other in outcomes.items()
        )
        return left, is_radial, beaten_by, candidate.effort


def _gain(before: ContingencyResult, after: ContingencyResult | None) -> str:
    """Return a sentence on what a plan does for one contingency."""
    name = full_name(before.name, before.label)
    now = f"The loss of {name} would now {level.consequence(before).removesuffix('.')}."
    if after is None or after.allowed_min is None:
        return f"{now} Afterwards it violates no limit."
    return f"{now} Afterwards it would {level.consequence(after)}, with {after.allowed_min:g} min to act."
