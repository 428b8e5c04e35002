"""The Grid2Op reader and agent, against what Grid2Op's own AC power flow and rules make of them."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import gridrisk
from gridrisk_engine.model.ac_system import AcSystem
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Element
from gridrisk_engine.results.plans import BranchAction, PowerAction, SplitAction
from gridrisk_engine.settings import Settings
from support import RTS96

pytestmark = pytest.mark.slow

SMALL = "l2rpn_case14_sandbox"
LARGE = "l2rpn_wcci_2022"
"""It has storage, curtailment, and lines whose two ends differ much in their current."""


@cache
def made(name, on_pandapower):
    # Importing Grid2Op takes seconds, which the quick tests should not pay.
    import grid2op
    from lightsim2grid import LightSimBackend

    backend = {} if on_pandapower else {"backend": LightSimBackend()}
    with warnings.catch_warnings(action="ignore"):
        env = grid2op.make(name, test=True, **backend)
    parameters = env.parameters
    parameters.NB_TIMESTEP_COOLDOWN_LINE = parameters.NB_TIMESTEP_COOLDOWN_SUB = 3
    env.change_parameters(parameters)
    return env


def started(name, *actions, on_pandapower=False):
    env = made(name, on_pandapower)
    observation = env.reset(seed=0, options={"time serie id": 0})
    for action in actions:
        observation, _, is_over, report = env.step(env.action_space(action))
        assert not is_over
        assert not report["exception"]
    return env, observation


def agent_for(env, act_above, **plans):
    """The search ends by its tolerance, so that no test depends on the machine's speed."""
    from gridrisk.grid2op import GridriskAgent

    settings = {"plans": plans, "search": {"tolerance": 0.5}, "time": {"horizon_min": 5}}
    return GridriskAgent(env, act_above=act_above, budget_s=60, settings=settings)


def at_once(observation, action):
    """Grid2Op's state after an action, with the loads and the weather as they are."""
    after, _, is_over, report = observation.simulate(action, time_step=0)
    assert not is_over
    assert not report["exception"]
    return after


def read(env, observation):
    return gridrisk.read_grid(observation, network=env.get_path_env())


SPLIT = {"set_bus": {"substations_id": [(1, [1, 2, 1, 2, 1, 2])]}}
OPEN = {"set_line_status": [(10, -1)]}


@pytest.mark.parametrize(
    ("name", "actions"), [(SMALL, [SPLIT]), (SMALL, [OPEN]), (LARGE, [{"set_storage": [(0, 3.0)]}])]
)
def test_an_observation_has_grid2ops_loadings_both_as_measured_and_as_solved_in_ac(name, actions):
    # gridrisk reads a negative magnetising current as pandapower does. lightsim2grid gives it the other sign.
    env, observation = started(name, *actions, on_pandapower=name == LARGE)
    grid = read(env, observation)
    model = SystemModel(grid, Settings(profile="control-room"))
    assert model.reference.source == "measured"
    assert not (*grid.warnings, *grid.source.cautions, *grid.source.approximations, *model.reference.warnings)
    assert model.loading(model.given_point)[: env.n_line] == pytest.approx(observation.rho, abs=1e-3)
    assert AcSystem(model).given.loading[: env.n_line] == pytest.approx(observation.rho, abs=2e-3)


def test_nothing_is_offered_during_its_cooldown():
    env, observation = started(SMALL, SPLIT, OPEN)
    controls = read(env, observation).controls
    coupler = env.n_line
    assert controls.closable == ()
    assert {Element("branch", 10), Element("branch", coupler)} <= set(controls.forbidden)
    env, observation = started(SMALL, SPLIT, OPEN, {}, {}, {})
    assert read(env, observation).controls.closable == (10, coupler)

    joining = {"set_bus": {"substations_id": [(1, [1] * 6)]}}
    for waited, is_offered in (2, False), (3, True):
        env, observation = started(SMALL, SPLIT, {}, {}, {}, joining, *[{}] * waited)
        assert any(split.bus == 1 for split in read(env, observation).controls.bus_splits) == is_offered


@pytest.mark.parametrize(
    ("kind", "name", "actions", "act_above"),
    [
        ("split", SMALL, [{"set_line_status": [(1, -1)]}], 0.95),
        ("close", SMALL, [{"set_line_status": [(12, -1)]}, {}, {}, {}], 0.85),
        ("redispatch", LARGE, [], 0.78),
    ],
)
def test_grid2op_gives_the_highest_loading_that_the_plan_promised(kind, name, actions, act_above):
    env, observation = started(name, *actions)
    others = [other for other in ("open", "close", "split", "redispatch") if other != kind]
    agent = agent_for(env, act_above, forbidden_kinds=others)
    action = agent.act(observation)
    plan = agent.advice.plans[0]
    assert {step.kind for step in plan.actions} == {kind}
    highest = at_once(observation, action).rho.max()
    assert highest == pytest.approx(act_above * plan.highest_loading, abs=0.025)
    assert highest < observation.rho.max() - 0.02
    assert not env.step(action)[3]["exception"]


def carried_out(env, observation, *steps):
    from gridrisk._grid2op.actions import action_of

    plan = replace(any_plan(), actions=steps)
    return at_once(observation, action_of(plan, observation, env.action_space, env.parameters))


def any_plan():
    return gridrisk.Plan(**dict.fromkeys(gridrisk.Plan.__dataclass_fields__))


def branch_action(kind, name):
    return BranchAction(kind=kind, element=f"branch:{name}", label="")


def test_a_plan_is_carried_out_as_far_as_one_step_allows():
    env, observation = started(SMALL)
    moved = f"branch:{env.name_line[2]}", f"branch:{env.name_line[4]}", f"load:{env.name_load[0]}"
    after = carried_out(
        env,
        observation,
        SplitAction(kind="split", element="bus:1", label="", moved=moved),
        branch_action("open", env.name_line[4]),
        branch_action("open", env.name_line[12]),
        PowerAction(kind="redispatch", element=f"gen:{env.name_gen[0]}", label="", from_mw=80, to_mw=70),
        PowerAction(kind="redispatch", element=f"gen:{env.name_gen[1]}", label="", from_mw=80, to_mw=90),
    )
    assert np.flatnonzero(~after.line_status).tolist() == [4]
    assert set(np.flatnonzero(after.topo_vect == 2)) == {
        env.line_or_pos_topo_vect[2],
        env.load_pos_topo_vect[0],
    }
    # The first unit ramps 5 MW in a step.
    assert after.actual_dispatch[:2] == pytest.approx([-5, 5], abs=0.05)


def test_storage_is_a_unit_that_a_plan_can_discharge_as_far_as_its_charge_lasts():
    env, observation = started(LARGE)
    units = read(env, observation).units
    name = f"gen:{env.name_storage[0]}"
    most_mw = units.max_mw[units.ids.index(env.name_storage[0])]
    assert most_mw == env.storage_max_p_prod[0]
    after = carried_out(
        env, observation, PowerAction(kind="redispatch", element=name, label="", from_mw=0, to_mw=most_mw)
    )
    assert after.storage_power[0] == pytest.approx(-most_mw, rel=1e-3)
    observation.storage_charge[0] = env.storage_Emin[0]
    assert read(env, observation).units.max_mw[env.n_gen] == 0


def test_closing_a_coupler_joins_the_busbars():
    env, observation = started(SMALL, SPLIT, {}, {}, {})
    coupler = read(env, observation).branches.ids[-1]
    assert (carried_out(env, observation, branch_action("close", coupler)).topo_vect == 1).all()


def test_the_agent_restores_a_calm_grid_without_asking_for_advice():
    changes = {"set_line_status": [(12, -1)], "redispatch": [(0, 2.0)]}
    env, observation = started(SMALL, changes)
    agent = agent_for(env, 1.0)
    for _ in range(8):
        observation, *_ = env.step(agent.act(observation))
        assert agent.advice is None
    assert observation.line_status.all()
    assert np.abs(observation.target_dispatch).max() < 0.1


def test_what_cannot_be_read_is_refused_with_its_cause():
    env, observation = started(SMALL)
    lost = observation.copy()
    lost.set_game_over()
    for source, network, cause in (
        (observation, None, "holds no impedances"),
        (observation, made(LARGE, False).get_path_env(), "are not the observation's substations"),
        (env, env.get_path_env(), "give an observation"),
        (lost, env.get_path_env(), "has no line in service"),
        (RTS96, env.get_path_env(), "only for a Grid2Op observation"),
    ):
        with pytest.raises(gridrisk.InputError, match=cause):
            gridrisk.read_grid(source, network=network)
