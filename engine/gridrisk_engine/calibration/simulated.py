"""The propagation of the calibrated model, set beside that of the log.

Each simulated cascade begins with one background outage of the grid as it is given. Its branch outages get
the time of their interval, and are then grouped by the same function as a log's. So the two definitions
differ only in that the model cannot tell outages apart within one interval.
"""

from dataclasses import replace

import numpy as np

from gridrisk_engine.calibration.calibrate import fitted_outages
from gridrisk_engine.calibration.generations import generations
from gridrisk_engine.calibration.history import CASCADE_GAP_S, grouped
from gridrisk_engine.cascade.failure_rates import event_probabilities
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.base_case import cautions
from gridrisk_engine.model.event_tables import summed_over_members
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.results.calibration import Calibration, Comparison, Generation, Simulation
from gridrisk_engine.results.common import Interval
from gridrisk_engine.settings import Settings

SIMULATED_CASCADES = 2000


def with_simulated_propagation(result: Calibration, grid: Grid, settings: Settings) -> Calibration:
    """Return a calibration with the propagation that its rates give on this grid, under these settings."""
    model = _calibrated_model(result, grid, settings)
    simulated = {each.generation: each.propagation for each in simulated_generations(model)}
    return replace(
        result,
        generations=tuple(_compared(each, simulated.get(each.generation)) for each in result.generations),
        simulation=Simulation(
            profile=settings.profile,
            cascades=SIMULATED_CASCADES if simulated else 0,
            interval_min=settings.time.interval_min,
            horizon_min=model.levels * settings.time.interval_min,
        ),
        warnings=(*result.warnings, *cautions(model)),
    )


def simulated_generations(model: SystemModel, count: int = SIMULATED_CASCADES) -> tuple[Generation, ...]:
    """Return the generations of so many cascades, or none if no branch can fail."""
    rates = model.background.event_per_hour.copy()
    is_branch = np.arange(model.events.element_count + 1) < model.branch_count
    rates[summed_over_members(model.background.tables, is_branch.astype(float)) == 0] = 0.0
    if not rates.any():
        return ()
    random = np.random.default_rng(model.settings.search.seed)
    simulator = CascadeSimulator(model)
    interval_s = 60 * model.settings.time.interval_min
    # The cascades are laid out one after another, as in a log, and so far apart that none joins the next.
    spacing_s = model.levels * interval_s + 2 * CASCADE_GAP_S
    first_events = np.sort(random.choice(rates.size, count, p=rates / rates.sum()))
    times_s = [
        number * spacing_s + level * interval_s
        for number, event in enumerate(first_events.tolist())
        for level in _levels_of_outages(simulator, event, random)
    ]
    return generations(grouped(np.array(times_s)))


def _levels_of_outages(
    simulator: CascadeSimulator, first_event: int, random: np.random.Generator
) -> list[int]:
    """Return the level of each branch outage in one cascade. A quiet hour or the horizon ends it."""
    model = simulator.model
    interval_s = 60 * model.settings.time.interval_min
    state = simulator.root([each for each in model.events.members(first_event) if model.live[each]]).state
    levels = [0] * max(len(state.point.branches_out), 1)
    stress = None
    level = 1
    while level <= model.levels and (level - levels[-1]) * interval_s <= CASCADE_GAP_S:
        if state.stress is not stress:
            stress = state.stress
            probabilities = event_probabilities(model, stress)
        event = model.no_outage
        if (draw := random.random() - probabilities.probability[-1]) >= 0:
            event = int(probabilities.dense()[:-1].cumsum().searchsorted(draw, side="right"))
        out_before = len(state.point.branches_out)
        state = simulator.step(state, event).state
        levels += [level] * (len(state.point.branches_out) - out_before)
        level += model.ends_interval(event)
    return levels


def _calibrated_model(result: Calibration, grid: Grid, settings: Settings) -> SystemModel:
    names = Names(grid)
    rates = grid.parameter("branch", "rate_per_year", np.nan)
    for line in result.rates:
        if line.element:
            rates[names.find(line.element).row] = line.background_rate_per_year
    grid = replace(grid, parameters={**grid.parameters, ("branch", "rate_per_year"): rates})
    outages = settings.outages.model_copy(update=fitted_outages(result))
    return SystemModel(grid, settings.model_copy(update={"outages": outages}))


def _compared(observed: Generation, simulated: Interval | None) -> Generation:
    if not (observed.propagation and simulated):
        return observed
    comparison: Comparison = "agrees"
    if simulated.ci95[1] < observed.propagation.ci95[0]:
        comparison = "model_lower"
    elif simulated.ci95[0] > observed.propagation.ci95[1]:
        comparison = "model_higher"
    return replace(observed, simulated=simulated, comparison=comparison)
