"""From events to the present state, without any process or socket."""

import base64
import itertools
import json
from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridrisk import InputError
from gridrisk_adapters.events.inbound import ModelFormat
from gridrisk_adapters.formats.registry import FILE_FORMATS, FOLDER_FORMATS
from gridrisk_adapters.storage.packing import pack, plain, unpack
from gridrisk_daemon.state.applier import EventApplier
from gridrisk_daemon.state.assessed import AssessedSnapshot
from gridrisk_daemon.state.held_branches import HeldBranches
from gridrisk_engine.network.controls import BusSplit, Controls, PhaseShifter
from gridrisk_engine.network.elements import CommonModeOutage, Element
from gridrisk_shared.config.feed import Feed
from servers import event, outage
from states import GRID, INPUTS, applied, applier_after, at
from support import RTS96


def after(*documents):
    return AssessedSnapshot(applier_after(*documents), Feed(), HeldBranches(10))


def content(assessed):
    return plain(assessed.scenario.given), assessed.scenario.outages


def initial(snapshot):
    return [GRID.name(element) for element in snapshot.scenario.outages]


def output(megawatts, **attributes):
    return event("state", {"generation_mw": {"12": megawatts}}, **attributes)


def test_outages_are_initial_until_the_injections_are_measured():
    snapshot = after(outage("branch:22"), output(120), outage("branch:114-116"))
    assert (snapshot.outages, initial(snapshot)) == (["branch:22", "branch:25"], ["branch:25"])
    assert snapshot.scenario.given.branches.in_service[[21, 24]].tolist() == [False, True]
    assert snapshot.scenario.given.units.output_mw[11] == 120


def test_an_outage_reported_with_measurements_is_part_of_the_given_state():
    status = {"in_service": {"branch:22": False}}
    assert initial(after(event("state", status))) == ["branch:22"]
    assert initial(after(event("state", status | {"demand_mw": {"101": 99}}))) == []


def test_field_time_decides_and_not_the_order_of_arrival():
    assert initial(after(outage("branch:22", time=at(5)), output(120, time=at(4)))) == ["branch:22"]
    assert initial(after(output(120, time=at(6)), outage("branch:22", time=at(5)))) == []
    late = after(output(120, time="2026-01-01T00:00:00-01:00"), output(80, time=at(9)))
    assert late.scenario.given.units.output_mw[11] == 120


def test_a_clock_that_runs_ahead_cannot_freeze_an_element():
    assert (
        after(output(120, time="2999-01-01T00:00:00Z"), output(80)).scenario.given.units.output_mw[11] == 80
    )


def test_an_invalid_value_is_not_used_and_is_no_measurement():
    snapshot = after(outage("branch:22"), output({"value": "n/a", "validity": "INVALID"}))
    assert (snapshot.scenario.given.units.output_mw[11], initial(snapshot)) == (69, ["branch:22"])
    assert after(output({"value": 75, "validity": "QUESTIONABLE"})).scenario.given.units.output_mw[11] == 75


def test_a_complete_snapshot_resets_what_it_leaves_out_to_the_file():
    snapshot = after(
        outage("branch:22"), output(120), event("state", {"complete": True, "demand_mw": {"101": 5}})
    )
    given = snapshot.scenario.given
    assert (snapshot.outages, given.units.output_mw[11], given.loads.demand_mw[:2].tolist()) == (
        [],
        69,
        [5, 97],
    )


def test_a_unit_comes_back_at_zero_once_others_have_taken_over():
    back = event("restoration", {"elements": ["gen:33"]})
    assert content(after(outage("gen:33"), back)) == content(after())
    others = {unit: mw for unit, mw in zip(GRID.units.ids, GRID.units.output_mw, strict=True) if unit != "33"}
    assert (
        after(
            outage("gen:33"), event("state", {"generation_mw": others}), back
        ).scenario.given.units.output_mw[32]
        == 0
    )


@pytest.mark.slow
def test_reports_give_the_same_state_in_any_order():
    back = event("restoration", {"elements": ["branch:22"]}, time=at(3))
    events = [output(70, time=at(0)), outage("branch:22", time=at(1)), output(90, time=at(2)), back]
    events += [outage("branch:22", time=at(4)), outage("branch:23", time=at(5))]
    in_order = content(after(*events))
    assert all(content(after(*order)) == in_order for order in itertools.permutations(events))


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (b"", "is not JSON"),
        (b"[" * 10_000, "is not JSON"),
        (b"[5]", "one JSON object"),
        (b"[" + b"{}," * 10_000 + b"{}]", "more than the limit of 10,000"),
        (event("model", {"content": "/etc/hostname"}), "data.content"),
        (event("model", {"url": "http://127.0.0.1/a.m"}), "data.content: is missing"),
        ({"type": "gridrisk.outage"}, "specversion: is missing"),
        (event("party", {}), "type: 'gridrisk.party' is not one of"),
        (outage(), "data.elements: List should have at least 1 item"),
        (outage("branch:22", "branch:121"), "data.elements: 'branch:121' is not in this grid"),
        (outage("22"), "'22' is not an element"),
        (outage("load:101"), "cannot be switched"),
        (outage("branch:115-121"), "parallel circuits branch:27, branch:28"),
        (outage("branch:1", time="2026-01-01T00:00:00"), "has no time zone"),
        (outage("branch:1", time=5), "time: should be like"),
        (output(float("nan")), "data.generation_mw.12.value: should be"),
        (output(1e30), "less than or equal to"),
        (output(True), "should be a valid number"),
        (output(None), "has no value"),
        (event("state", {"generation": {"12": 1}}), "has none of generation_mw"),
        (event("state", {"in_service": {"branch:1": "no"}}), "should be a valid boolean"),
        (event("state", {"demand_mw": {"101": 1, "load:101": 2}}), "given twice"),
        (event("conditions", {"weather": "bad"}), "has none of rate_per_year"),
        (event("conditions", {"rate_multiplier": {"area:9": 2}}), "data.rate_multiplier: 'area:9' is not in"),
        (event("conditions", {"rate_multiplier": {"bus:101": 2}}), "is not a branch or a gen"),
        (event("conditions", {"rating_mw": {"1": 0}}), "data.rating_mw.1: should be greater"),
        (event("conditions", {"load_forecast": {"minutes": [0, 0], "load": {}}}), "minutes must rise"),
    ],
)
def test_a_bad_event_is_refused_with_its_cause(document, message):
    with pytest.raises(InputError) as error:
        after(document)
    assert message in str(error.value)


def conditions(**data):
    return event("conditions", data)


def test_the_narrowest_scope_of_a_multiplier_holds_until_it_is_reset():
    storm = conditions(rate_multiplier={"branch:1": 7, "area:1": 5, "system": 2, "gen:3": 4})
    given = after(storm).scenario.given
    assert given.parameter("branch", "rate_multiplier", 1)[[0, 1, 23, 60]].tolist() == [7, 5, 5, 2]
    assert given.parameter("gen", "rate_multiplier", 1)[1:3].tolist() == [1, 4]
    over = conditions(rate_multiplier={"system": None, "gen:3": None})
    assert content(after(storm, over)) == content(after()) != content(after(storm))


def test_conditions_set_ratings_limits_and_the_forecast_and_are_no_measurement():
    forecast = {"minutes": [0, 60], "load": {"area:1": [100, 110]}}
    report = conditions(
        rating_mw={"25": 450}, max_mw={"gen:12": 150}, min_mw={"12": 9}, load_forecast=forecast
    )
    snapshot = after(outage("branch:22"), report)
    given = snapshot.scenario.given
    assert (given.branches.rating_mw[24], given.units.min_mw[11], given.units.max_mw[11]) == (450, 9, 150)
    assert given.load_curves.factors(np.array([0.0, 30.0]))[1, [0, 30]].tolist() == [1.05, 1]
    assert initial(snapshot) == ["branch:22"]
    assert after(report, conditions(load_forecast=None)).scenario.given.load_curves is None


def test_late_conditions_overwrite_nothing_newer():
    newer, older = (
        conditions(rating_mw={"25": mw}) | {"time": at(second)} for mw, second in ((450, 5), (400, 4))
    )
    assert after(newer, older).scenario.given.branches.rating_mw[24] == 450


def test_the_usual_spellings_give_the_same_state():
    plain_trip = outage("branch:22")
    encoded = base64.b64encode(json.dumps(plain_trip["data"]).encode()).decode()
    for document in (
        outage("branch:_22"),
        outage("branch:urn:uuid:22", time="2026-01-01t01:00:00.123456789+01:00", traceparent="x"),
        [plain_trip],
        {key: value for key, value in plain_trip.items() if key != "data"} | {"data_base64": encoded},
    ):
        assert content(after(document)) == content(after(plain_trip))


def test_the_dead_band_is_measured_from_the_assessed_state_so_a_drift_cannot_hide():
    applier = applier_after()
    assessed = AssessedSnapshot(applier, Feed(), HeldBranches(10))
    assert [assessed.is_current(applied(applier, output(mw))) for mw in (69.2, 69.4, 69.6, 69)] == [
        True,
        True,
        False,
        False,
    ]
    loads = dict(zip(GRID.buses.ids, (GRID.loads.demand_mw + 0.4).tolist(), strict=True))
    units = dict(zip(GRID.units.ids, (GRID.units.output_mw + 0.4).tolist(), strict=True))
    # Each power stays within its own band, and only the total leaves it.
    drifts = event("state", {"demand_mw": loads}), event("state", {"generation_mw": units})
    for change in *drifts, outage("branch:1"), conditions(rating_mw={"1": 99}):
        applier = applier_after()
        assert not AssessedSnapshot(applier, Feed(), HeldBranches(10)).is_current(applied(applier, change))


@pytest.mark.parametrize(
    ("numbers", "missing"),
    [
        ((5, 6, 7), None),
        ((1, 2, 5), "3 to 4"),
        ((1, 4, 2), "3"),
        ((1, 4, 3, 2), None),
        ((900, 901, 1, 2), None),
        ((900, 901, 1, 2, 5), "3 to 4"),
        ((5, 3, 4, 6), None),
        ((900, 901, 7, 902), None),
    ],
)
def test_a_gap_in_the_sequence_lasts_until_it_is_filled_or_a_snapshot_comes(numbers, missing):
    applier = applier_after(*(output(70, sequence=str(number)) for number in numbers))
    causes = [reason.partition(", so")[0] for reason in applier.gaps.reasons()]
    assert causes == ([f"sequence {missing} from 'test' is missing"] if missing else [])
    assert applied(applier, event("state", {"complete": True})).gaps.reasons() == []


def test_an_event_that_a_complete_snapshot_has_overtaken_leaves_no_gap():
    def numbered(number):
        return output(70, sequence=number, time=at(number))

    complete = event("state", {"complete": True}, time=at(9), source="estimator")
    assert applier_after(*map(numbered, (1, 8)), complete, *map(numbered, (3, 6, 9))).gaps.reasons() == []
    assert applier_after(numbered(1), complete, numbered(5)).gaps.reasons() == []


def test_a_model_event_takes_every_format_that_can_be_read():
    assert set(get_args(ModelFormat)) == {each.key for each in (*FILE_FORMATS, *FOLDER_FORMATS)}
    encoded = {"content": base64.b64encode(RTS96.read_bytes()).decode(), "encoding": "base64"}
    assert applier_after(event("model", encoded)).model.source.file() == RTS96.read_bytes()


def test_a_new_model_keeps_the_table_of_actions_and_the_common_mode_outages():
    def branches(*rows):
        return tuple(Element("branch", row) for row in rows)

    controls = Controls(
        phase_shifters=(PhaseShifter(6, -0.1, 0.1),),
        bus_splits=(BusSplit(0, branches(0)), BusSplit(11, branches(21))),
        closable=(4, 21),
        forbidden=(*branches(24), Element("gen", 3)),
    )
    tower = CommonModeOutage("tower", branches(21, 22, 23), 0.1)
    inputs = replace(INPUTS, grid=replace(GRID, controls=controls, common_mode_outages=(tower,)))
    # Branch 22 now ends at another bus, so it is another branch.
    moved = event("model", {"content": RTS96.read_text() + "\nmpc.branch(22, 2) = 124;"})
    given = applier_after(moved, inputs=inputs).scenario().given
    assert given.controls == replace(controls, bus_splits=controls.bus_splits[:1], closable=(4,))
    assert given.common_mode_outages == (replace(tower, elements=branches(22, 23)),)
    assert "values for 1 elements are dropped" in given.warnings[-1]


def test_a_new_model_keeps_the_reports_on_elements_that_it_shares():
    text = RTS96.read_text()
    new = event("model", {"content": text + "\nmpc.branch(25, 6) = 321; mpc.branch(22, 2) = 124;"})
    applier = applier_after(outage("branch:22", "branch:23"), output(120), new)
    grid = applier.scenario().given
    assert (applier.present.outages(), grid.units.output_mw[11]) == (["branch:23"], 120)
    assert (grid.branches.rating_mw[24], "were dropped" in applier.gaps.reasons()[0]) == (321, True)
    late = event("model", {"content": text}, time=at(0))
    assert applied(applier, late).scenario().given.branches.rating_mw[24] == 321


REPORTS = st.builds(
    lambda document, second, number: document | {"time": at(second), "sequence": number},
    st.one_of(
        st.sampled_from(["branch:22", "gen:12", "bus:101"]).flatmap(
            lambda name: st.sampled_from([outage(name), event("restoration", {"elements": [name]})])
        ),
        st.floats(0, 200).map(output),
        st.sampled_from([450, None]).map(lambda mw: conditions(rating_mw={"25": mw})),
        st.just(conditions(load_forecast={"minutes": [0, 60], "load": {"system": [100, 104]}})),
        st.just(event("state", {"complete": True})),
    ),
    st.integers(0, 9),
    st.integers(0, 9),
)


@pytest.mark.slow
@given(st.lists(REPORTS, max_size=8), st.lists(REPORTS, max_size=4))
def test_a_snapshot_stands_for_all_the_events_before_it(before, later):
    restored = EventApplier(INPUTS)
    restored.load(unpack(pack(applier_after(*before).dump())))
    whole = applier_after(*before, *later)
    resumed = applied(restored, *later)
    assert content(AssessedSnapshot(resumed, Feed(), HeldBranches(10))) == content(
        AssessedSnapshot(whole, Feed(), HeldBranches(10))
    )
    assert (resumed.version, resumed.gaps.reasons()) == (whole.version, whole.gaps.reasons())
