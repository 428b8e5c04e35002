"""Each kind of step, read from the events that a feed sends for it."""

import pypowsybl
import pytest

import gridrisk
from drawn_grids import hub_network
from gridrisk_daemon.state.models import Inputs
from gridrisk_daemon.state.plan_steps import StepReader
from gridrisk_daemon.worker.model_cache import ModelCache
from gridrisk_daemon.worker.plan_check import outlook_of
from gridrisk_engine.results.plans import (
    BranchAction,
    PowerAction,
    ShiftAction,
    SplitAction,
    StepAction,
    SwitchAction,
    TripAction,
    VoltageAction,
)
from gridrisk_engine.settings import Settings
from gridrisk_shared.config.schema import Preparation
from servers import event, outage
from states import applied, applier_after

pytestmark = pytest.mark.slow


def inputs_of(network, folder):
    network.save(folder / "grid.xiidm")
    return Inputs(gridrisk.read_grid(folder / "grid.xiidm"), Preparation(), Settings())


class Followed:
    def __init__(self, action, applier):
        self.actions, self.applier = [action], applier
        self._steps = self._reader().begun(self.actions)

    def _reader(self):
        return StepReader(self.applier.scenario(), self.applier.model.names)

    def after(self, **data):
        applied(self.applier, event("state", data))
        self._steps = self._reader().followed(self.actions, self._steps)
        return self._steps[0]

    def outlook(self):
        return outlook_of(self.actions, self.applier.scenario(), ModelCache(Settings()))


def test_a_power_is_done_within_noise_and_undone_only_if_it_falls_far_back():
    action = PowerAction(kind="redispatch", element="gen:33", label="", from_mw=350, to_mw=250)
    step = Followed(action, applier_after())
    outputs_mw = 349, 260, 252, 258, 220, 310
    assert [step.after(generation_mw={"33": mw}).is_done for mw in outputs_mw] == [0, 0, 1, 1, 1, 0]


def test_a_reading_from_before_a_trip_does_not_tick_a_step_off():
    action = PowerAction(kind="redispatch", element="gen:13", label="", from_mw=90, to_mw=75)
    step = Followed(action, applier_after(outage("gen:33")))
    assert not step.after(demand_mw={"101": 108}).is_done
    assert [step.after(generation_mw={"13": mw}).is_done for mw in (90, 75)] == [False, True]


def test_a_split_is_followed_switch_by_switch_and_has_the_same_outlook_throughout(tmp_path):
    orders = [("close", "H_WH1_D2"), ("open", "H_WH1_D1"), ("open", "H_COUPLER")]
    switches = tuple(
        SwitchAction(kind=kind, element=f"branch:{name}", label="", device="breaker") for kind, name in orders
    )
    split = SplitAction(kind="split", element="bus:H_BB1", label="", moved=("branch:WH1",), switches=switches)
    step = Followed(split, applier_after(inputs=inputs_of(hub_network(), tmp_path)))
    for count, each in enumerate(switches, 1):
        # The direct line is left with five ninths of 300 MW, and has a limit of 180 MVA.
        assert step.outlook().highest_loading == pytest.approx(5 / 9 * 300 / 180, abs=0.01)
        assert step.after(in_service={each.element: each.kind == "close"})[:2] == (count == 3, count)


def test_a_line_is_open_once_all_its_breakers_are_or_once_it_is_reported_out(tmp_path):
    inputs = inputs_of(hub_network(), tmp_path)
    breakers = "branch:H_HS_B", "branch:S_HS_B"
    switches = tuple(SwitchAction(kind="open", element=each, label="", device="breaker") for each in breakers)
    action = BranchAction(kind="open", element="branch:HS", label="", switches=switches)
    step = Followed(action, applier_after(inputs=inputs))
    assert step.after(in_service={breakers[0]: False})[:2] == (False, 1)
    assert step.outlook().fault({}) == "would leave Hub 225 kV-East 225 kV (branch:HE) at 167%"
    assert step.after(in_service={breakers[1]: False}).is_done
    assert not step.after(in_service=dict.fromkeys(breakers, True)).is_done
    assert step.after(in_service={"branch:HS": False}).is_done


@pytest.fixture(scope="module")
def four_substations(tmp_path_factory):
    """It has a phase shifter, a tap changer, a reactor and DC links. Its transformer is given a limit."""
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    limit = {"name": "permanent", "type": "CURRENT", "acceptable_duration": -1}
    network.create_loading_limits(element_id="TWT", side="TWO", value=100.0, **limit)
    return inputs_of(network, tmp_path_factory.mktemp("four"))


def step(action_type, kind, element, **fields):
    return action_type(kind=kind, element=element, label="", **fields)


@pytest.mark.parametrize(
    ("action", "field", "name", "on_the_way", "there"),
    [
        (step(TripAction, "trip", "gen:GTH1", from_mw=100), "in_service", "gen:GTH1", True, False),
        (step(TripAction, "trip", "gen:GTH1", from_mw=100), "generation_mw", "GTH1", 40, 0.3),
        (step(VoltageAction, "voltage", "gen:GTH2", from_pu=1, to_pu=1.02), "voltage_kv", "GTH2", 403, 408),
        (step(StepAction, "tap", "branch:TWT", from_step=1, to_step=2), "tap_step", "tap:TWT_ratio", 0, 2),
        (step(StepAction, "shunt", "shunt:SHUNT", from_step=1, to_step=0), "shunt_step", "SHUNT", 1, 0),
        (
            step(ShiftAction, "shift", "branch:TWT", from_deg=2.7, to_deg=-2.7, from_tap=15, to_tap=17),
            *("tap_step", "tap:TWT_phase", 16, 17),
        ),
        (step(PowerAction, "dc", "dc:HVDC1", from_mw=10, to_mw=60), "demand_mw", "VSC1", 50, 60),
        (step(PowerAction, "shed", "load:LD1", from_mw=80, to_mw=50), "demand_mw", "LD1", 60, 50),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_every_other_kind_is_ticked_off_and_its_outlook_is_the_state_that_it_leaves(
    four_substations, action, field, name, on_the_way, there
):
    followed = Followed(action, applier_after(inputs=four_substations))
    foreseen = followed.outlook()
    assert [followed.after(**{field: {name: value}}).is_done for value in (on_the_way, there)] == [
        False,
        True,
    ]
    followed.actions = []
    assert foreseen.obstacle is None
    assert followed.outlook().highest_loading == pytest.approx(foreseen.highest_loading, rel=0.01)
