import numpy as np
import pytest

import gridrisk
from gridrisk import InputError
from gridrisk_adapters.formats.tables.parameters import with_load_curves, with_table
from gridrisk_shared.config.loading import Layer, load
from gridrisk_shared.grids import equipped
from references import MATPOWER
from support import DATA, PAPERS, ROOT, RTS96, shared, simulator

GRID = gridrisk.read_grid(RTS96)
TABLE = "element,rate_per_year,shedding_cost\nbranch:25,0.75,\nload:113,,25000\n"


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "t.csv"

    return saved


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.encode("utf-8-sig"),
        TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        ("Störungen, März\n\n" + TABLE).encode("cp1252"),
        "sep=;\n" + TABLE.replace(",", ";").replace("0.75", "0,75").replace("25000", "25.000,00"),
        TABLE.replace("0.75", '"0,75"').replace("25000", "25 000"),
        TABLE.replace("25000", '"25,000.0"'),
        TABLE.upper().replace("_", " ").replace(",", " , "),
        TABLE.replace("\n", ",\n,,,\n").replace("branch:25", "branch:114-116").replace("load", "bus"),
        TABLE + TABLE,
    ],
)
def test_a_table_reads_the_same_however_it_is_saved(saved, content):
    grid = with_table(GRID, saved(content))
    assert grid.parameter("branch", "rate_per_year", 9)[23:26].tolist() == [9, 0.75, 9]
    assert grid.parameter("load", "shedding_cost", 1)[11:14].tolist() == [1, 25000, 1]
    assert not grid.warnings


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2", "no header row"),
        (
            "branch,rate_per_yaer\n1,2",
            "line 1: the column 'rate_per_yaer' is not known; did you mean rate_per_year?",
        ),
        ("branch,rate_per_year\n#REF!,2", "line 2: '#REF!' is not in this grid"),
        ("branch,length\n1,2", "line 1: there is none of the columns"),
        ("branch,rate_per_year\n121,2", "line 2: '121' is not in this grid"),
        ("branch,rate_per_year\n1,0,5", "line 2: has more than the header's 2 columns"),
        ("branch,rate_per_year\n1,two", "line 2: rate_per_year: 'two' is not a number"),
        ("branch,rate_per_year\n1,-2", "line 2: rate_per_year: -2 is not between"),
        ("branch,rate_per_year\n1,2\n1,3", "line 3: branch:1 has a different rate_per_year"),
        ("branch,ramp_mw_per_min\n1,2", "line 2: a branch has no ramp_mw_per_min"),
        ("load;shedding_cost\n101;25.000", "line 2: shedding_cost: '25.000' could be read in two ways"),
        ("load\tshedding_cost\n101\t25.000", "could be read in two ways"),
        ("load\tshedding_cost\n101\t25.000\n102\t7,5\n103\t7.5", "line 2: shedding_cost: '25.000' could be"),
        ("load\tshedding_cost\n101\t25.000\n102\t1,250", "line 2: shedding_cost: '25.000' could be"),
        ('load,shedding_cost\n101,"25,000"', "could be read in two ways"),
    ],
)
def test_a_fault_names_the_file_the_line_and_the_cause(saved, content, message):
    with pytest.raises(InputError) as error:
        with_table(GRID, saved(content))
    assert "t.csv: " in str(error.value)
    assert message in str(error.value)


def test_a_table_with_only_a_header_says_so(saved):
    grid = with_table(GRID, saved("branch,rate_per_year\n"))
    assert gridrisk.check(grid).warnings[0] == "t.csv: has no row below its header, so it changes nothing"


@pytest.mark.parametrize(
    ("heading", "times", "minutes"),
    [
        ("hour", ["17:00", "17:30", "18"], [1020, 1050, 1080]),
        ("Time", ["9:15:30", "8:00", "24:00"], [480, 555.5, 1440]),
        ("time", ["12:30 AM", "12:00 pm", "5:00 p.m."], [30, 720, 1020]),
        ("time", ["23:00", "00:00", "01:00"], [1380, 1440, 1500]),
    ],
)
def test_a_load_curve_may_have_clock_times(saved, heading, times, minutes):
    path = saved(f"{heading},system\n" + "".join(f"{time},100\n" for time in times))
    assert with_load_curves(GRID, path, 0).load_curves.minutes.tolist() == minutes


@pytest.mark.parametrize(("start_min", "is_outside"), [(0, True), (17 * 60, False), (18 * 60, True)])
def test_a_load_curve_wholly_outside_the_horizon_is_warned_of(start_min, is_outside):
    grid = with_load_curves(GRID, DATA / "misread-files" / "clock-times.csv", start_min)
    assert simulator(grid).model.load_factor.max() == pytest.approx(1 if is_outside else 1.5)
    assert any("wholly outside the horizon" in each for each in gridrisk.check(grid).warnings) == is_outside


def test_a_published_table_of_ramps():
    grid = with_table(GRID, shared("reference/rts96/generator_ramp_rates.csv"))
    assert simulator(grid).model.ramp_mw[0] == 3 * 15
    assert "not read: 'bus, unit_group" in grid.warnings[0]


def test_the_narrowest_load_curve_holds_from_the_start_time(saved):
    path = saved("Hour,load:201,system,area:2\n17,10,100,50\n16,10,90,50\n18,20,110,45\n")
    model = simulator(with_load_curves(GRID, path, start_min=17 * 60)).model
    loads = slice(model.first_load, None)
    factor = dict(zip(np.array(GRID.buses.ids)[model.bus[loads]], model.load_factor[:, loads].T, strict=True))
    assert [factor[bus][2] for bus in ("101", "201", "202")] == pytest.approx([1.05, 1.5, 0.95])
    assert factor["101"][-1] == pytest.approx(1.1)
    assert model.load_factor @ model.given_mw == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("minute,area:9\n0,1", "line 1: 'area:9' is not in this grid"),
        ("minute,winter\n0,1", "line 1: 'winter' is not a load curve's name"),
        ("minute,system\n0,0", "line 2: system: 0 is not between"),
        ("minute,system\n0,", "line 2: a value is missing"),
        ("minute,system\n0,1\n0,2", "line 3: this time has other loads"),
        ("minute,system\n", "has no row"),
        ("minute,system\n0,1\n#DIV/0!,2", "line 3: minute: '#DIV/0!' is not a number"),
        ("minute,system\n0,1\n#N/A,2", "line 3: minute: '#N/A' is not a number"),
        ("minute,system\n17:00,1", "line 2: minute: '17:00' is not a number. For clock times"),
        ("time,system\n17,1", "line 2: time: '17' is not a clock time"),
        ("hour,system\n17:75,1", "line 2: hour: '17:75' is not a clock time"),
        ("minute,system (MW),area:1 (MW)\n0,900,1000", "line 1: 'system' is no more than the curves within"),
        ("minute,load:111 (MW)\n0,5", "line 1: 'load:111' has no load in the grid"),
        ("minute,system (kW)\n0,5", "line 1: .* is not a load curve's name"),
        ("minute,system (MW)\n0,high", "line 2: system .MW.: 'high' is not a number"),
        ("minute,note\n0,cold", "line 1: there is no curve"),
    ],
)
def test_a_fault_in_load_curves_is_named(saved, content, message):
    with pytest.raises(InputError, match=message):
        with_load_curves(GRID, saved(content), 0)


# The areas of RTS-GMLC from 06:00 to 09:00 of a summer's day, rounded. Its case has 2,850 MW in each.
MORNING = "6,1660,1483,1285\n7,1844,1640,1446\n8,1966,1797,1576\n9,2111,1912,1714\n"
GMLC = MATPOWER / "case_RTS_GMLC.m"


def demand_mw(model, level):
    return -(model.load_factor[level] * model.given_mw)[model.first_load :].sum()


def test_a_curve_in_mw_is_never_taken_as_ratios_of_another_load(saved):
    """As ratios, that morning took the case's peak load up by a quarter, and 1,500 MW were "lost"."""

    def assessed(header):
        network = {"load_curves": str(saved(f"hour,{header}\n{MORNING}")), "load_curves_start_min": 360}
        return gridrisk.assess(GMLC, settings={"network": network}, max_transitions=300)

    with pytest.raises(InputError, match=r"line 1: 'area:1' seems to be in MW.* 1,660 .* 2,850 MW. Head it"):
        assessed("area:1,area:2,area:3")
    result = assessed("area:1 (MW),area:2 [mw],Area:3(MW)")
    # Background outages put about 1 MW at risk on that morning.
    assert (result.immediate.loss_mw, result.risk.loss_mw.estimate < 5) == (0, True)
    assert "the load starts at 4,428 MW, and not at the grid's own 8,550 MW" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("content", "expected_mw"),
    [
        (f"hour,area:1 (MW),area:2 (MW),area:3 (MW)\n{MORNING}", [4428, 4930]),
        (f"hour,area:1 (ratio),area:2 (ratio),area:3 (ratio)\n{MORNING}", [8550, 9524.7]),
        (
            "hour,system (MW),area:1 (%),load:201 (MW),load:202\n6,5000,50,90,1\n7,6000,80,70,1.5",
            [5000, 6000],
        ),
        ("hour,system (%)\n6,60\n7,75", [5130, 6412.5]),
        ("hour,system\n6,8500\n7,8670", [8550, 8721]),
        ("hour,system\n6,95\n7,100", [8550, 9000]),
    ],
)
def test_the_load_at_the_start_and_an_hour_later_follows_the_unit(saved, content, expected_mw):
    model = simulator(with_load_curves(GRID, saved(content), 360)).model
    assert [demand_mw(model, level) for level in (0, 4)] == pytest.approx(expected_mw, abs=0.1)


def test_a_day_in_per_cent_of_the_peak_does_not_lift_the_peak(saved):
    day = "0,67\n4,59\n8,95\n18,100\n23,63"

    def simulated(heading, start_min):
        network = {"load_curves": str(saved(f"hour,{heading}\n{day}")), "load_curves_start_min": start_min}
        return gridrisk.simulate(GRID, any_time=True, samples=10, settings=PAPERS | {"network": network})

    with pytest.raises(InputError, match=r"line 1: as ratios.* from 8,550 to 11,811 MW.* have 10,215 MW"):
        simulated("system", 240)
    with pytest.raises(InputError, match=r"network.load_curves: at minute .* the units have 10,215 MW"):
        simulated("system", 0)
    assert simulated("system (%)", 0).loss_mw == simulated("system", 18 * 60).loss_mw == 0


def test_remarks_and_comments_beside_load_curves_are_skipped(saved):
    grid = with_load_curves(GRID, saved("minute,Remarks,system\n0,cold,100\n#Peak,,\n60,at 6,120"), 0)
    assert grid.load_curves.factors(np.array([0.0, 30]))[:, 0].tolist() == pytest.approx([1, 1.1])
    assert grid.warnings == ("t.csv: these columns are not read: 'Remarks'",)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_the_names_of_a_very_short_table_are_read_whole(saved, encoding):
    for name in "Zürich", "Køge", "Nîmes", "Forlì", "Œuilly", "L’Isle", "ÉLÉ", "5€", "20°C":
        assert with_table(GRID, saved(f"bus,name\n101,{name}".encode(encoding))).buses.names[0] == name


@pytest.mark.parametrize(("remark", "encoding"), [("Šťáhlavy", "cp1250"), ("東京、", "shift_jis")])
def test_a_remark_in_another_code_page_does_not_stop_a_table(saved, remark, encoding):
    assert (
        with_table(GRID, saved(f"# {remark}\nbus,name\n101,Abel 1".encode(encoding))).buses.names[0]
        == "Abel 1"
    )


def test_a_straight_system_curve_is_load_growth(saved):
    time = {"horizon_min": 5}
    curve = {"time": time, "network": {"load_curves": str(saved("minute,system\n0,100\n60,120"))}}
    growth = {"time": time | {"load_growth_per_hour": 0.2}}
    risks = [
        gridrisk.assess(GRID, ["branch:22", "branch:23", "branch:24"], settings=s, exhaustive=True)
        for s in (curve, growth)
    ]
    assert risks[0].risk.cost.estimate == pytest.approx(risks[1].risk.cost.estimate)


def test_the_examples_load_and_a_group_fails_together():
    network = {"tables": "rts96-elements.csv", "load_curves": "rts96-load.csv", "rating": "c"}
    config = load(Layer("test", {"network": network}, ROOT / "config"))
    grid = equipped(GRID, config.network, config.advice)
    assert grid.branches.rating_mw[:2].tolist() == [200, 220]
    result = gridrisk.assess(grid, ["group:tower 115-121"], max_transitions=1)
    assert result.initial_outages == ("branch:27", "branch:28")
