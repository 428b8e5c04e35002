"""Taps, shunts, limits, voltages and currents in a SCADA system's units, against PYPOWER's solutions."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from pypower.api import case30, ppoption, runpf
from pypower.idx_brch import PF, PT, QF, QT, RATE_A, SHIFT, TAP
from pypower.idx_bus import BS, PD, QD, VM
from pypower.idx_gen import QMAX, QMIN

import gridrisk
from gridrisk import InputError
from gridrisk_adapters.common.messages import Message
from gridrisk_adapters.events.framing import Refused
from gridrisk_adapters.feeds.breakers import BreakerPositions
from gridrisk_adapters.feeds.point_map import read_point_map
from gridrisk_adapters.feeds.readings import readings_in
from gridrisk_adapters.feeds.translation import Translator
from gridrisk_adapters.formats import parse_grid
from gridrisk_daemon.state.assessed import AssessedSnapshot
from gridrisk_daemon.state.held_branches import HeldBranches
from gridrisk_daemon.worker.assessed_flows import assessed_flows
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.ac_equipment import CapabilityCurve, SwitchedShunt, TapChanger
from gridrisk_shared.config.feed import Feed
from servers import event, outage
from states import ANCHORED, START_S, applied, applier_after, at, matpower_text, restarted, state

KV = 135.0
RATIO, SHIFTER, BANK, LINE = 35, 14, 23, 6
"""The rows of two transformers, of the bus with a capacitor bank, and of a line."""
STEP_DEGREES, STEP_RATIO, STEP_MVAR = 0.25, 0.0125, 5.0


def solved(ratio=0, shift=0, sections=0, load=1.0):
    case = case30()
    case["gen"][:, [QMIN, QMAX]] = -200, 200
    case["branch"][:, RATE_A] = np.where(np.arange(41) == 9, 50, case["branch"][:, RATE_A])
    case["branch"][RATIO, TAP] = 1 + STEP_RATIO * ratio
    case["branch"][SHIFTER, [TAP, SHIFT]] = 1, STEP_DEGREES * shift
    case["bus"][BANK, BS] = STEP_MVAR * sections
    case["bus"][7, [PD, QD]] *= load
    result, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    return result


def _inputs():
    grid = parse_grid(matpower_text(solved()), "matpower", "case30")
    steps = np.arange(-16, 17)
    ones, zeros = (1.0,) * steps.size, (0.0,) * steps.size
    shifts_rad = tuple(np.radians(STEP_DEGREES * steps).tolist())
    changers = (
        TapChanger("T1", RATIO, 0, -16, tuple((1 + STEP_RATIO * steps).tolist()), ones, ones, zeros),
        TapChanger("P1", SHIFTER, 0, -16, ones, ones, ones, shifts_rad),
    )
    bank = SwitchedShunt("C1", BANK, 0, (0.0, STEP_MVAR, 2 * STEP_MVAR, 3 * STEP_MVAR))
    curve = CapabilityCurve(1, (0.0, 80.0), (-150.0, -100.0), (150.0, 100.0))
    grid = replace(
        grid,
        buses=replace(grid.buses, nominal_kv=np.full(30, KV)),
        ac=replace(grid.ac, switched_shunts=(bank,), capability_curves=(curve,)),
        tap_changers=changers,
    )
    return replace(ANCHORED, grid=grid)


INPUTS = _inputs()


def after(*documents):
    return applier_after(*documents, inputs=INPUTS)


def model_of(applier):
    return SystemModel(restarted(applier).scenario().given, INPUTS.settings)


def loadings(case):
    branch = case["branch"]
    mva = np.maximum(np.hypot(branch[:, PF], branch[:, QF]), np.hypot(branch[:, PT], branch[:, QT]))
    return mva / branch[:, RATE_A]


def amperes(case, row):
    from_bus = int(case["branch"][row, 0]) - 1
    return np.hypot(*case["branch"][row, [PF, QF]]) * 1000 / (math.sqrt(3) * KV * case["bus"][from_bus, VM])


def flows_by_name(case):
    return {
        quantity: {str(row + 1): value for row, value in enumerate(case["branch"][:, column].tolist())}
        for quantity, column in (("flow_mw", PF), ("flow_mvar", QF))
    }


def watched(applier):
    assessed = AssessedSnapshot(applier, Feed(), HeldBranches(10))
    assessed.set_flows(assessed_flows(CascadeSimulator(model_of(applier)), ()))
    return assessed


def assessed(applier, outages=()):
    scenario = restarted(applier).scenario()
    return gridrisk.assess(scenario.given, list(outages), max_transitions=5)


MOVES = [
    ({"tap_step": {f"branch:{SHIFTER + 1}": -16}}, {"shift": -16}),
    ({"tap_step": {"tap:T1": 6.0}}, {"ratio": 6}),
    ({"shunt_step": {f"bus:{BANK + 1}": 3}}, {"sections": 3}),
]


@pytest.mark.parametrize(("report", "moved"), MOVES)
def test_a_step_gives_the_flows_of_the_case_with_that_step(report, moved):
    applier = after(state(1, **report))
    case = solved(**moved)
    flows = model_of(applier).present_flows(())
    assert np.abs(loadings(case) - loadings(solved())).max() > 0.1
    np.testing.assert_allclose(flows.loading, loadings(case), atol=0.01)
    np.testing.assert_allclose(flows.voltage_pu, case["bus"][:, VM], atol=5e-4)
    assert (applier.topology_version, applier.scenario().outages, applier.present.outages()) == (0, (), [])
    applied(applier, state(2, complete=True))
    np.testing.assert_allclose(model_of(applier).present_flows(()).loading, loadings(solved()), atol=0.002)


@pytest.mark.parametrize(("report", "moved"), MOVES)
@pytest.mark.parametrize("has_flows", [False, True])
def test_a_step_that_shifts_flows_is_not_missed_even_where_older_flows_are_measured(report, moved, has_flows):
    applier = after(state(1, demand_mw={"8": 30}, **(flows_by_name(solved()) if has_flows else {})))
    before = watched(applier)
    applied(applier, state(2, **report))
    old, new = loadings(solved()), loadings(solved(**moved))
    truth = np.abs(new - old)[np.maximum(old, new) >= 0.5].max()
    assert (truth > 0.02, before.is_current(applier)) == (True, False)
    assert truth / 2 < before.drift(applier) < 2 * truth
    model = model_of(applier)
    assert model.reference.source == ("measured" if has_flows else "ac")
    assert np.abs(model.present_flows(()).loading - new).max() < np.abs(new - old).max() / 2


def test_a_step_connects_a_bank_that_the_file_has_out_and_an_ssh_only_sets_its_sections():
    bank = replace(INPUTS.grid.ac.switched_shunts[0], in_service=False)
    out = replace(INPUTS, grid=replace(INPUTS.grid, ac=replace(INPUTS.grid.ac, switched_shunts=(bank,))))
    ssh = """<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns:cim="cim">
        <cim:LinearShuntCompensator rdf:about="#_C1">
        <cim:ShuntCompensator.sections>2</cim:ShuntCompensator.sections>
        </cim:LinearShuntCompensator></rdf:RDF>"""

    def supplied_mvar(inputs, **report):
        return (
            restarted(applier_after(state(1, **report), inputs=inputs))
            .scenario()
            .given.ac.shunt_mva[BANK]
            .imag
        )

    assert supplied_mvar(out, shunt_step={"C1": 2}) == supplied_mvar(INPUTS, cgmes_ssh=ssh) == 2 * STEP_MVAR
    assert supplied_mvar(out, cgmes_ssh=ssh) == 0


def test_a_tap_in_a_snapshot_of_format_1_still_holds():
    dump = after().dump()
    present = {key: value for key, value in dump["present"].items() if not key.startswith(("shunt", "file"))}
    present["taps"] = {"reports": {"T1": [3, START_S], "P1": [None, START_S]}, "ignored": []}
    applier = after()
    applier.load(dump | {"present": present})
    assert [each.position for each in applier.scenario().given.tap_changers] == [3, 0]


def test_a_step_that_shifts_little_leaves_the_result_current_and_is_assessed_all_the_same():
    applier = after(state(1, tap_step={"P1": 0}))
    before = watched(applier)
    assert before.is_within_band(applied(applier, state(2, tap_step={"P1": 0})))
    applied(applier, state(3, tap_step={"P1": 1}))
    assert (before.is_current(applier), before.is_within_band(applier)) == (True, False)


def test_the_newest_step_holds_and_a_snapshot_does_not_undo_one_that_may_be_newer():
    def position(*documents):
        return restarted(after(*documents)).scenario().given.tap_changers[0].position

    moved = state(10, tap_step={"T1": 3})
    assert position(moved, state(5, tap_step={"T1": 1})) == 3
    assert position(moved, state(11, tap_step={"T1": {"validity": "INVALID"}})) == 3
    assert position(moved, state(20, complete=True, max_age_s=30)) == 3
    assert position(moved, state(20, complete=True)) == position(state(20, complete=True), moved) == 0


@pytest.mark.parametrize(
    ("report", "cause"),
    [
        ({"tap_step": {"T1": 17}}, "data.tap_step: 'T1' has the steps -16 to 16, not 17"),
        ({"tap_step": {"T1": 1.5}}, "data.tap_step.T1"),
        ({"tap_step": {"branch:1": 1}}, "'branch:1' has no tap changer"),
        ({"shunt_step": {"shunt:C9": 1}}, "'shunt:C9' is not a switched shunt"),
        ({"voltage_kv": {"2": 400}}, "400 kV is no set-point for a bus of 135 kV"),
        ({"current_a": {"1": -5}}, "data.current_a.1"),
    ],
)
def test_a_bad_report_is_refused_with_its_place(report, cause):
    with pytest.raises(InputError, match=cause):
        after(state(1, **report))


def test_no_transport_can_bring_the_events_of_a_local_file():
    for kind, data in ("state.file", {"complete": True, "file_values": "x"}), ("model.file", {"grid": "x"}):
        with pytest.raises(Refused, match="is not one of"):
            after(event(kind, data))
    assert after(state(1, complete=True, file_values="x")).version == 1


def test_a_measured_voltage_outside_its_band_is_a_violation():
    assert not assessed(after()).voltages
    applier = after(state(1, bus_voltage_kv={"7": 0.97 * KV}))
    before = watched(applier)
    applied(applier, state(2, bus_voltage_kv={"7": 0.92 * KV}))
    result = assessed(applier)
    (violation,) = result.voltages
    assert (violation.element, violation.voltage_pu) == ("bus:7", pytest.approx(0.92))
    assert (result.level, before.is_current(applier)) == ("warning", False)
    # After an outage it falls further, by as much as the computed one does.
    case = solved()
    case["branch"][8, 10] = 0
    fall_pu = solved()["bus"][6, VM] - runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]["bus"][6, VM]
    after_outage = {each.element: each.voltage_pu for each in assessed(applier, ["branch:9"]).voltages}
    assert after_outage["bus:7"] == pytest.approx(0.92 - fall_pu, abs=1e-3)


@pytest.mark.parametrize(
    ("later", "warning"),
    [
        (state(2, bus_voltage_kv={"7": 0}), "is not that of a live bus"),
        (state(2, bus_voltage_kv={"7": {"validity": "INVALID"}}), "is INVALID, too old"),
        (state(60, demand_mw={"8": 30}), "is INVALID, too old"),
    ],
)
def test_a_voltage_that_cannot_be_used_is_named_and_is_no_violation(later, warning):
    result = assessed(after(state(1, bus_voltage_kv={"7": 0.92 * KV}), later))
    assert not result.voltages
    assert any(each.startswith("bus:7") and warning in each for each in result.warnings)


@pytest.mark.parametrize("has_flows", [False, True])
def test_a_measured_current_above_its_limit_is_an_overload(has_flows):
    limit_a = 1.5 * amperes(solved(), LINE)
    name = str(LINE + 1)
    flows = flows_by_name(solved()) if has_flows else {}
    applier = after(
        event("conditions", {"rating_a": {name: limit_a}}, time=at(0)),
        state(1, **flows) if flows else state(1, demand_mw={"8": 30}),
    )
    assert model_of(applier).present_flows(()).loading[LINE] == pytest.approx(1 / 1.5, abs=0.002)
    before = watched(applier)
    applied(applier, state(2, current_a={name: 1.08 * limit_a}))
    (overload,) = assessed(applier).overloads
    assert (overload.element, overload.loading) == (f"branch:{name}", pytest.approx(1.08, abs=0.003))
    assert not before.is_current(applier)


def test_a_current_follows_the_load_since_and_a_dead_meter_hides_nothing():
    row = 9
    applier = after(state(1, current_a={"10": amperes(solved(), row)}), state(9, demand_mw={"8": 42}))
    truth = loadings(solved(load=1.4))[row]
    assert truth > loadings(solved())[row] + 0.2
    assert model_of(applier).present_flows(()).loading[row] == pytest.approx(truth, abs=0.04)
    model = model_of(applied(applier, state(10, current_a={"10": 0})))
    assert model.present_flows(()).loading[row] == pytest.approx(truth, abs=0.01)
    assert "far below the computed one" in model.reference.warnings[-1]


def test_a_rating_that_moves_is_judged_by_its_drift_and_the_newer_kind_holds():
    def rating(second, **data):
        return event("conditions", data, time=at(second))

    applier = after(rating(1, rating_mw={"10": 50}))
    before = watched(applier)
    assert before.is_current(applied(applier, rating(2, rating_mw={"10": 50.2})))
    assert not before.is_current(applied(applier, rating(3, rating_mw={"10": 40})))
    assert before.drift(applier) == pytest.approx(loadings(solved())[9] * (50 / 40 - 1), abs=0.002)
    branches = applied(applier, rating(4, rating_a={"10": 100})).scenario().given.branches
    assert (branches.rating_mw[9], branches.current_limited) == (pytest.approx(23.383, abs=1e-3), (9,))
    branches = applied(applier, rating(5, rating_mw={"10": None})).scenario().given.branches
    assert (branches.rating_mw[9], branches.current_limited) == (50, ())


def test_a_reported_reactive_limit_replaces_the_capability_curve():
    applier = after(event("conditions", {"max_mvar": {"2": 5}}, time=at(1)))
    case = solved()
    assert case["gen"][1, 2] > 20
    case["gen"][1, 2] = 5
    case["bus"][1, 1] = 1
    expected_pu = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]["bus"][:, VM]
    np.testing.assert_allclose(model_of(applier).present_flows(()).voltage_pu, expected_pu, atol=5e-4)
    (curve,) = after(event("conditions", {"max_mvar": {"2": 300}})).scenario().given.ac.capability_curves
    assert (curve.min_mvar, min(curve.max_mvar) >= 300) == ((-150, -100), True)


def test_a_current_of_the_topology_before_is_not_used():
    applier = after(
        state(1, current_a={"10": 300}), outage("branch:1", time=at(2)), state(3, demand_mw={"8": 30})
    )
    assert np.isnan(applier.scenario().given.measured_magnitudes.current_mva).all()


POINTS = f"""tag,element,quantity,scale,sign,end
TAP,branch:{RATIO + 1},tap_step
CAP,shunt:C1,shunt_step
KV,bus:7,bus_voltage_kv
SET,gen:2,voltage_kv
KA,branch:7,current_a,1000,,To
LIMIT,branch:7,rating_a
QMAX,gen:2,max_mvar
"""


class Memory(dict):
    def load(self):
        return {}


def test_the_point_map_takes_them_all_and_a_bad_reading_spoils_no_other(tmp_path):
    (tmp_path / "points.csv").write_text(POINTS)
    point_map = read_point_map(tmp_path / "points.csv")
    point_map.check(INPUTS.grid)
    applier = after()
    translator = Translator(point_map, INPUTS.grid, applier.model.names, BreakerPositions(Memory()))
    text = "TAP,2.98\nCAP,7\nKV,124.2\nSET,137.7\nKA,-0.2\nLIMIT,190\nQMAX,60\nCAP,1\nLIMIT,0\nSET,13"
    events = translator.translate(readings_in(Message(text.encode())), START_S).events
    refused = [each.id for each in events if isinstance(each, Refused)]
    applied(applier, *(json.loads(each.text) for each in events if not isinstance(each, Refused)))
    ac = applier.scenario().given.ac
    assert refused == ["CAP", "LIMIT", "SET"]
    assert (ac.tap[RATIO], ac.shunt_mva[BANK].imag) == pytest.approx((1 + 3 * STEP_RATIO, STEP_MVAR))
    assert (ac.voltage_pu[1], ac.max_mvar[1]) == pytest.approx((1.02, 60))
    result = assessed(applier)
    assert {each.element: each.voltage_pu for each in result.voltages}["bus:7"] == pytest.approx(0.92)
    assert {each.element: each.loading for each in result.overloads}["branch:7"] == pytest.approx(
        200 / 190, abs=0.003
    )


def test_a_point_map_says_what_the_grid_lacks_for_it(tmp_path):
    (tmp_path / "points.csv").write_text(POINTS)
    bare = replace(INPUTS.grid, buses=replace(INPUTS.grid.buses, nominal_kv=None), tap_changers=())
    with pytest.raises(InputError, match=r"(?s)line 2: .*no tap changer.*line 4: .*no nominal voltage"):
        read_point_map(tmp_path / "points.csv").check(bare)
