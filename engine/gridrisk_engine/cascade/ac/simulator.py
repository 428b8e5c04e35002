"""The loop over the three timescales (Yao et al. 2016, fig. 7)."""

from collections.abc import Sequence

import numpy as np

from gridrisk_engine.cascade.ac.middle_timescale import has_raised_onset, redispatch_round
from gridrisk_engine.cascade.ac.short_timescale import ShortTerm, change_powers, simulate_short_term
from gridrisk_engine.cascade.event_log import CascadeEvent, EventLog, ends_with
from gridrisk_engine.model.ac_system import AcState, AcSystem
from gridrisk_engine.model.load_factors import at_next_level
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.network.validation import remark_on
from gridrisk_engine.opf.redispatch_lp import new_solver

_NO_MOVE_MW = 1e-3


class AcSimulator:
    """Carries an AC cascade from one interval to the next. The caller draws the random outages."""

    def __init__(self, model: SystemModel, short_term: ShortTerm = simulate_short_term) -> None:
        """A time-domain simulator can take the place of `short_term`."""
        self.model = model
        self.system = AcSystem(model)
        self._short_term = short_term
        self._solver = new_solver()

    def cautions(self) -> list[str]:
        """Warnings of a given state that has no solution or stresses units, and of outages left out."""
        model = self.model
        cautions = []
        if self.system.given.flow.is_unsolved.any():
            cautions.append(
                "the grid has no AC solution before any outage, so every sample begins with a loss"
            )
        elif model.settings.ac.unit_outages:
            cause = (
                "near a reactive limit or its voltage protection before any outage. That is taken as normal, "
                "and only further stress makes it fail"
            )
            cautions += remark_on(model.grid, "gen", has_raised_onset(self.system), cause)
        if model.grid.common_mode_outages or model.settings.outages.common_mode_share:
            cautions.append(
                "in the AC model every element fails on its own, so it has no common-mode outages"
            )
        return cautions

    def root(self, events: Sequence[int], event_log: EventLog) -> AcState:
        """The state after the initial outages and the operator's first re-dispatch (steps 2 and 3)."""
        given = self.system.given
        start = None if given.flow.is_unsolved.any() else given.flow
        point = given.point.with_outages(events, self.model.branch_count)
        state = self._short_term(self.system, point, start, 0.0, event_log)
        return self._redispatch(state, 0.0, event_log)

    def step(self, state: AcState, events: Sequence[int], level: int, event_log: EventLog) -> AcState:
        """The state after an interval's outages, the next load level and re-dispatch (steps 4, 5 and 3)."""
        model = self.model
        at_min = level * model.settings.time.interval_min
        if events:
            point = state.point.with_outages(events, model.branch_count)
            state = self._short_term(self.system, point, state.flow, at_min, event_log)
        if level == model.levels:
            return state
        if not model.flat:
            event_log.append(CascadeEvent(at_min, "load change"))
            power_mw = at_next_level(model.load_factor, model.max_mw, state.point.power_mw, level)
            point = state.point.with_power(power_mw)
            state = self._short_term(self.system, point, state.flow, at_min, event_log)
        return self._redispatch(state, at_min, event_log)

    def _redispatch(self, state: AcState, at_min: float, event_log: EventLog) -> AcState:
        """Rounds of re-dispatch, for as long as a branch is overloaded and a move helps."""
        for rounds_left in range(self.model.settings.ac.redispatch_rounds, 0, -1):
            if (state.loading / self.model.accepted_loading).max(initial=0) <= 1 + EPS:
                break
            power_mw = redispatch_round(self.system, self._solver, state, rounds_left)
            if np.abs(power_mw - state.point.power_mw).max() < _NO_MOVE_MW:
                break
            if not ends_with(event_log, "redispatch", at_min):
                event_log.append(CascadeEvent(at_min, "redispatch"))
            point = change_powers(self.model, state.point, power_mw, "redispatch", at_min, event_log)
            state = self._short_term(self.system, point, state.flow, at_min, event_log)
        return state
