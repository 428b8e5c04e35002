"""What a study says about the parts of the settings that its model leaves out."""

from gridrisk_engine.network.elements import Grid
from gridrisk_engine.settings import NetworkSettings, Settings


def for_relay_model(settings: Settings) -> Settings:
    """Return the settings as the relay model follows them: with plain DC flows and single outages."""
    outages = settings.outages.model_copy(update={"common_mode_share": 0.0})
    return settings.model_copy(update={"network": NetworkSettings(anchor=False), "outages": outages})


def relay_model_cautions(grid: Grid, settings: Settings) -> list[str]:
    """Return a warning for each part of these settings that the relay model leaves out."""
    warnings = []
    if settings.network.anchor:
        warnings.append("the relay model uses plain DC flows, which are not anchored and can miss overloads")
    if grid.common_mode_outages or settings.outages.common_mode_share:
        warnings.append("in the relay model every element fails on its own, so it has no common-mode outages")
    if grid.schemes:
        warnings.append("no protection scheme acts in the relay model")
    return warnings
