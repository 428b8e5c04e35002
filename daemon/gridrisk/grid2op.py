"""An agent for the Grid2Op simulator that follows gridrisk's plans. It needs the `grid2op` extra."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from gridrisk import Advice, advise, read_grid
from gridrisk._grid2op.actions import action_of
from gridrisk._grid2op.restoration import restoring_action
from gridrisk_adapters.common.extras import extra

if TYPE_CHECKING:
    BaseAgent = object
else:
    BaseAgent = extra("grid2op.Agent", "grid2op", "the Grid2Op agent").BaseAgent

__all__ = ["GridriskAgent"]


class GridriskAgent(BaseAgent):
    """Asks for advice whenever a line is heavily loaded, and carries out the first plan.

    In other steps it closes lines, joins busbars and undoes re-dispatch, where that is harmless.

    Args:
        env: The Grid2Op environment. Only its action space, its rules and the path of its grid file are kept.
        act_above: The highest loading above which it asks for advice. gridrisk is given this share of
            each thermal limit as the rating, so that its plans leave a margin for the next step.
        budget_s: The most seconds for one advice.
        settings: Sections of gridrisk's settings. Each key replaces the agent's own.

    Attributes:
        settings: The settings in use, which `assess` and `advise` take as they are.
        advice: The advice behind the last action, or None if none was needed.
    """

    def __init__(
        self,
        env: Any,
        *,
        act_above: float = 0.95,
        budget_s: float = 1.0,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.action_space = env.action_space
        if not TYPE_CHECKING:
            super().__init__(env.action_space)
        self._parameters = env.parameters
        self._folder = env.get_path_env()
        self._act_above = act_above
        self._budget_s = budget_s
        self.settings = _settings_for(env, act_above)
        for name, section in (settings or {}).items():
            own = self.settings.get(name)
            are_sections = isinstance(own, Mapping) and isinstance(section, Mapping)
            self.settings[name] = {**self.settings[name], **section} if are_sections else section
        self.advice: Advice | None = None

    def act(self, observation: Any, reward: float = 0.0, done: bool = False) -> Any:
        """Return the action for this observation."""
        self.advice = None
        if observation.rho.max() > self._act_above:
            derated = observation.copy()
            derated._thermal_limit *= self._act_above
            grid = read_grid(derated, network=self._folder)
            self.advice = advise(grid, settings=self.settings, budget_s=self._budget_s)
            if self.advice.plans and self.advice.plans[0].actions:
                return action_of(self.advice.plans[0], observation, self.action_space, self._parameters)
        return restoring_action(observation, self.action_space)


def _settings_for(env: Any, act_above: float) -> dict[str, Any]:
    """Return the settings that bring gridrisk's model nearest to the environment's rules."""
    step_min = env.delta_time_seconds / 60
    allows = env.action_space.supports_type
    may_move = (env.gen_redispatchable & allows("redispatch")) | (env.gen_renewable & allows("curtail"))
    fixed = [*env.name_gen[~may_move], *(() if allows("set_storage") else env.name_storage)]
    return {
        "profile": "control-room",
        "time": {"interval_min": step_min, "horizon_min": 2 * step_min},
        # Grid2Op trips a line after a few steps above its limit, and its opponent opens one about once a day.
        # Its units never fail.
        "outages": {
            "onset_loading": 0.9,
            "rate_at_limit_per_hour": 0.5,
            "branch_rate_per_year": 365 / env.n_line,
            "common_mode_share": 0.0,
            "generator_rate_per_year": 0.0,
        },
        "protection": {"trip_loading": float(env.parameters.HARD_OVERFLOW_THRESHOLD) / act_above},
        "redispatch": {"target_loading": 0.95},
        # A plan is made anew in each step, and the next attack comes about once a day.
        "security": {"enabled": False},
        "costs": {"switching_cost": 100.0, "call_cost": 0.0},
        "advice": {
            "allow_shedding": False,
            "fixed_units": [f"gen:{name}" for name in fixed],
        },
        "plans": {
            "lead_min": 0.0,
            "max_switching_actions": 1,
            "max_ramp_min": step_min,
            "forbidden_kinds": ["voltage", "trip"],
        },
    }
