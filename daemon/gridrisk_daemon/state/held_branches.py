"""The branches whose relays have not acted, although the model says that they should have.

The feed outranks the model. A branch that it still shows in service some seconds after it was first found
above its trip loading has held. No relay opens it in the model until it is no longer overloaded.

Likewise, once a protection scheme has had time to act, the feed shows what it has done. The model takes it as
spent, under the name `scheme:NAME`, for as long as its condition holds.
"""

from collections.abc import Container
from dataclasses import replace

from gridrisk_daemon.state.applier import Scenario
from gridrisk_engine.network.elements import Element
from gridrisk_engine.results.present import PresentState


class HeldBranches:
    """When each branch that is above its trip loading comes to count as held."""

    def __init__(self, wait_s: float) -> None:
        self._wait_s = wait_s
        self._held_from_s: dict[str, float] = {}

    def follow(self, state: PresentState, time_s: float) -> None:
        """Take the result for the state at this Unix time."""
        # Without a solution there are no flows to show that a branch has been relieved.
        lasting = {each.element for each in state.overloads} | {
            f"scheme:{name}" for name in state.spent_schemes
        }
        held = [name for name in self.at(time_s) if name in lasting or state.has_solution is False]
        delay_s = dict.fromkeys(held, 0.0) | {
            f"scheme:{each.scheme}" if each.scheme else each.element: each.delay_s
            for each in state.assumed_trips
            if each.step == 1
        }
        self._held_from_s = {
            name: self._held_from_s.get(name, time_s + own_s + self._wait_s)
            for name, own_s in delay_s.items()
        }

    def at(self, time_s: float) -> tuple[str, ...]:
        """Return the names of the branches that have held by this Unix time."""
        return tuple(sorted(name for name, from_s in self._held_from_s.items() if from_s <= time_s))


def as_assessed(scenario: Scenario, time_s: float, held: Container[str]) -> Scenario:
    """Return a scenario with the acceptances that last at this Unix time, and with these branches held."""
    grid = scenario.given.as_accepted_at(time_s)
    if held:
        rows = range(len(grid.branches.ids))
        grid = replace(
            grid,
            held_branches=tuple(row for row in rows if grid.name(Element("branch", row)) in held),
            spent_schemes=tuple(
                row for row, each in enumerate(grid.schemes) if f"scheme:{each.name}" in held
            ),
        )
    return scenario._replace(given=grid)
