"""The table of actions and the table of common-mode outages."""

import math
from dataclasses import replace

import pytest

import gridrisk
from gridrisk import InputError
from gridrisk_adapters.formats.tables.actions import with_actions
from gridrisk_adapters.formats.tables.common_mode import with_common_mode_outages
from gridrisk_engine.network.controls import BusSplit, Controls, DcLink, PhaseShifter
from gridrisk_engine.network.elements import Element
from support import INCIDENT, ROOT, RTS96

TAPS_RAD = tuple(map(math.radians, (-8, -4, 0, 4, 8)))
FILE_CONTROLS = Controls(
    phase_shifters=(PhaseShifter(14, TAPS_RAD[0], TAPS_RAD[-1], (1, 2, 3, 4, 5), TAPS_RAD),),
    dc_links=(DcLink("east", 0, 1),),
    closable=(3,),
    forbidden=(Element("gen", 0), Element("gen", 1)),
)
GRID = replace(
    gridrisk.read_grid(RTS96),
    controls=FILE_CONTROLS,
    groups={"tower 12": (Element("branch", 26), Element("branch", 27))},
)
ACTIONS = "element,action,min_deg,max_deg,min_mw,max_mw,moved\n"
OUTAGES = "name,elements,rate_per_year\n"


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (tmp_path / "t.csv").write_text(text)
        return tmp_path / "t.csv"

    return saved


@pytest.mark.parametrize(
    "text",
    [
        OUTAGES + "tower,branch:27 branch:28 gen:3,0.05",
        OUTAGES + 'tower,"branch:27, branch:28, and gen:3",5e-2',
        OUTAGES + "tower,group:tower 12+gen:3,0.05",
        OUTAGES + "tower,branch:115-121-1;Branch:115-121-2;gen:3,0.05",
        OUTAGES + "tower,branch:27,0.05\ntower,branch:28,\ntower,gen:3,0.05",
        OUTAGES + "tower,branch:27 branch:28 gen:3,0.05\n" * 2,
        "Contingency;Element 1;Element 2;Element 3;Element 4;Rate per year\n"
        "tower;branch:27;branch:28;gen:3;-;0,05",
    ],
)
def test_an_outage_reads_the_same_however_it_is_typed(saved, text):
    grid = with_common_mode_outages(GRID, saved(text))
    (outage,) = grid.common_mode_outages
    assert (outage.name, outage.rate_per_year) == ("tower", 0.05)
    assert list(map(grid.name, outage.elements)) == ["branch:27", "branch:28", "gen:3"]
    assert grid.warnings == GRID.warnings


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (OUTAGES + "a,branch:1 branch:999,1", "line 2: 'branch:999' is not in this grid"),
        (OUTAGES + "a,1 2,1", "line 2: '1 2' is not an element"),
        (OUTAGES + "a,branch:1 load:101,1", "line 2: 'load:101' cannot be switched"),
        (OUTAGES + "a,,1", "line 2: there is no element"),
        (OUTAGES + ",bus:101,1", "line 2: an outage needs a name"),
        (OUTAGES + "a,bus:101,", "line 2: 'a' has no rate_per_year"),
        (OUTAGES + "a,bus:101,-1", "line 2: rate_per_year: -1 is not between"),
        (OUTAGES + "a,branch:1,1\na,branch:2,2", "line 3: 'a' has a different rate_per_year"),
        (
            OUTAGES + "a,branch:1 branch:2,1\na,branch:3 branch:4,1",
            "line 3: 'a' names another outage on line 2",
        ),
        ("name,elements\na,bus:101", "line 1: the column rate_per_year is missing"),
        ("name,elements,rate_per_yaer\na,bus:101,1", "did you mean rate_per_year"),
    ],
)
def test_a_faulty_outage_is_refused_with_its_line(saved, text, message):
    with pytest.raises(InputError, match=message):
        with_common_mode_outages(GRID, saved(text))


def test_an_outage_of_one_element_and_an_unread_column_are_pointed_out(saved):
    grid = with_common_mode_outages(GRID, saved("name,elements,rate_per_year,owner\na,branch:1,1,me"))
    assert "not read: 'owner'" in grid.warnings[-2]
    assert "only one element" in grid.warnings[-1]


def test_actions_are_merged_over_those_of_the_file(saved):
    rows = "gen:1,allow\nbranch:9,Forbid\n37,close\nbus:116,split,,,,,gen:22 branch:25\n"
    rows += "branch:7,shift,-10,5\nbranch:15,shift,-5,30\ndc:east,dc,,,-100,250,-\n"
    assert with_actions(GRID, saved(ACTIONS + rows)).controls == Controls(
        phase_shifters=(
            replace(FILE_CONTROLS.phase_shifters[0], min_rad=TAPS_RAD[1]),
            PhaseShifter(6, math.radians(-10), math.radians(5)),
        ),
        dc_links=(DcLink("east", 0, 1, -100, 250),),
        bus_splits=(BusSplit(15, (Element("branch", 24), Element("gen", 21))),),
        closable=(3, 36),
        forbidden=(Element("branch", 8), Element("gen", 1)),
    )


@pytest.mark.parametrize("order", [1, -1])
def test_the_narrower_row_wins_in_any_order(saved, order):
    rows = [
        "branch:*,forbid",
        "group:tower 12,allow",
        "branch:28,forbid",
        "branch:7,shift,-1,1",
        "gen:*,allow",
    ]
    forbidden = with_actions(GRID, saved(ACTIONS + "\n".join(rows[::order]))).controls.forbidden
    assert set(forbidden) == {Element("branch", row) for row in range(120) if row not in (6, 26)}


def test_an_area_stands_for_all_that_is_at_its_buses(saved):
    grid = with_actions(GRID, saved(ACTIONS + "area:3,forbid\ndc:east,forbid"))
    forbidden = set(map(grid.name, grid.controls.forbidden))
    assert {"bus:301", "load:313", "gen:99", "branch:119", "load:101", "load:102"} <= forbidden
    assert not {"bus:201", "load:213", "gen:40", "branch:42"} & forbidden


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("branch:1,open", "line 2: the action 'open' is not one of .* need only allow"),
        ("branch:1,forbid\nbranch:1,close", "line 3: an earlier line forbids branch:1"),
        ("gen:1,close", "line 2: close is for a branch"),
        (",forbid", "line 2: forbid needs element"),
        ("line:*,forbid", "line 2: 'line' is no kind of element"),
        ("branch:7,shift,-10", "line 2: shift needs max_deg"),
        ("branch:7,shift,10,-10", "line 2: min_deg is above max_deg"),
        ("branch:7,shift,-100,10", "line 2: min_deg: -100 is not between"),
        ("branch:7,shift,-1,1\nbranch:7,shift,-2,2", "line 3: 'branch:7' has a different range"),
        ("branch:15,shift,1,3", "line 2: no tap of branch:15 .* from -8.00 to 8.00 degrees"),
        ("branch:7,allow,,,0,100", "line 2: allow takes no min_mw or max_mw"),
        ("dc:west,dc,,,0,100", r"line 2: 'dc:west' is not a DC link of this grid \(it has dc:east\)"),
        ("bus:116,split,,,,,branch:1", "line 2: branch:1 is not connected to bus:116"),
        ("bus:116,split,,,,,gen:22", "line 2: the second busbar would have no branch"),
        ("bus:114,split,,,,,branch:20 branch:25", "line 2: the first busbar would have no branch"),
    ],
)
def test_a_faulty_action_is_refused_with_its_line(saved, rows, message):
    with pytest.raises(InputError, match=message):
        with_actions(GRID, saved(ACTIONS + rows))


@pytest.mark.parametrize("name", ["branch:999", "dc:west"])
def test_an_unknown_forbidden_element_is_refused_at_the_start(name):
    with pytest.raises(InputError, match=f"plans.forbidden_elements: '{name}'"):
        gridrisk.check(GRID, settings={"plans": {"forbidden_elements": ["dc:east", "gen:1", name]}})


@pytest.mark.slow
def test_the_example_tables_reach_the_cascades_and_the_plans(saved):
    folder = ROOT / "config"
    network = {"common_mode": folder / "rts96-common-mode.csv", "actions": folder / "rts96-actions.csv"}
    result = gridrisk.assess(
        RTS96, settings={"network": network, "time": {"interval_min": 15, "horizon_min": 15}}, exhaustive=True
    )
    # The busbar's outage cuts off the 194 MW at bus 114, at 0.01 a year for a quarter of an hour.
    by_outage = {entry.element: entry.loss_mw for entry in result.breakdown.by_first_outage}
    assert by_outage["common-mode:busbar 114"] == pytest.approx(194 * 0.01 / 8760 / 4, rel=0.01)

    network = {"actions": saved(ACTIONS + "branch:*,forbid\nbranch:30,allow\ngen:13,forbid")}
    advice = gridrisk.advise(RTS96, INCIDENT, settings={"network": network}, budget_s=1)
    used = {action.element for plan in advice.plans for action in plan.actions}
    assert used
    assert "gen:13" not in used
    assert {name for name in used if name.startswith("branch:")} <= {"branch:30"}
