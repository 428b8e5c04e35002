"""Schedules and planned outages, as people keep them."""

from datetime import UTC, datetime

import numpy as np
import pytest

from gridrisk import InputError, read_grid
from gridrisk_adapters.formats.schedules import read_schedules
from gridrisk_adapters.formats.schedules.cases import case_files
from gridrisk_adapters.formats.schedules.planned import read_planned
from gridrisk_adapters.formats.schedules.times import Clock
from gridrisk_engine.ahead.scheduled_grid import ScheduledGrid
from gridrisk_engine.settings import Settings
from support import RTS96

GRID = read_grid(RTS96)
PARIS = Clock("Europe/Paris")


@pytest.fixture
def read(tmp_path):
    def read(*texts, clock=Clock(), suffix=".csv", names=None):  # noqa: B008
        paths = [tmp_path / f"{number}{suffix}" for number in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        if names:
            (tmp_path / "names.csv").write_text(names)
        return read_schedules(paths, GRID, clock, names and tmp_path / "names.csv")

    return read


def in_utc(times_s):
    return [f"{datetime.fromtimestamp(each, UTC):%d %H:%M}" for each in times_s]


@pytest.mark.parametrize(
    "text",
    [
        "time,system\n2030-01-31 00:00,8000\n2030-01-31 01:00,7500.5",
        "Timestamp (UTC);System [GW]\n30.01.2030 23:00;8\n30.01.2030 24:00;7,5005",
        "time,system\n2030-01-31T01:00:00+01:00,7500.5\n2030-01-30T23:00Z,8000",
        "Year,Month,Day,Period,system\n2030,1,31,1,8000\n2030,1,31,2,7500.5",
        "Date,Hour,system (MW),remark\n1/31/2030,0,8000,cold\n1/31/2030,1,7500.5,",
        "Date,Time,system\n31 Jan 2030,12:00 AM,8000\n31 Jan 2030,1:00 AM,7500.5",
    ],
)
def test_times_come_in_many_forms(text, read):
    schedule, _ = read(text, clock=PARIS)
    assert in_utc(schedule.times_s) == ["30 23:00", "31 00:00"]
    assert (schedule.columns, schedule.lengths_s.tolist()) == (("system",), [3600, 3600])
    assert schedule.values[:, 0] == pytest.approx([8000, 7500.5])


@pytest.mark.parametrize(
    ("day", "hours"), [("3,31", [0, 1, *range(3, 24)]), ("10,27", [0, 1, 2, *range(2, 24)])]
)
def test_the_days_on_which_the_clocks_change_have_no_gap(day, hours, read):
    month, day_of_month = map(int, day.split(","))
    by_clock = "".join(f"2030-{month}-{day_of_month} {h}:00,{5000 + n}\n" for n, h in enumerate(hours))
    by_period = "".join(f"2030,{day},{n + 1},{5000 + n}\n" for n in range(len(hours)))
    for text in f"time,system\n{by_clock}", f"year,month,day,period,system\n{by_period}":
        schedule, warnings = read(text, clock=PARIS)
        assert in_utc(schedule.times_s[:1]) == ["30 23:00" if month == 3 else "26 22:00"]
        assert (set(np.diff(schedule.times_s)), warnings) == ({3600}, [])
        assert schedule.values[:, 0].tolist() == list(range(5000, 5000 + len(hours)))


def test_files_are_joined_and_each_gap_is_named(read):
    hourly = "time,1,2,3\n" + "".join(f"2030-01-31 {h}:00,{2000 + h},2000,2000\n" for h in (0, 1, 2, 4))
    halves = [f"2030-01-31 {n // 2}:{n % 2 * 30:02},{'' if n == 2 else n}\n" for n in range(10)]
    schedule, warnings = read(
        hourly, "time,gen:3\n" + "".join(halves[:6]), "time,gen:3\n" + "".join(halves[6:])
    )
    assert schedule.columns == ("area:1", "area:2", "area:3", "gen:3")
    assert schedule.values[:, 3].tolist() == [0, 1, 3, 4, 5, 8, 9]
    assert schedule.values[:, 0].tolist() == [2000, 2000, 2001, 2002, 2002, 2004, 2004]
    assert set(schedule.lengths_s) == {1800}
    assert warnings == [
        "1.csv: these values are missing: gen:3 on line 4",
        "these times lack data, and are left out: 2030-01-31 01:00 to 2030-01-31 01:30, "
        "2030-01-31 03:00 to 2030-01-31 04:00",
    ]


def test_a_table_names_the_headings(read):
    text = "time,North,U2,rating:114-116 (%)\n2030-01-31,2000,5,90"
    schedule, _ = read(text, names="name,element\nNorth,area:1\nU2,gen:2")
    assert (schedule.columns, schedule.values.tolist()) == (
        ("area:1", "gen:2", "rating:25"),
        [[2000, 5, 450]],
    )
    units = "GEN UID,Bus ID\n" + "".join(f"U{n},102\n" for n in range(1, 5))
    assert read("time,U2\n2030-01-31,5", names=units)[0].columns == ("gen:6",)
    with pytest.raises(InputError, match="only some of the units at bus 102"):
        read("time,U2\n2030-01-31,5", names="GEN UID,Bus ID\nU2,102")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,wind\n2030-01-31,5", "line 1: the column 'wind' is nothing that this grid has"),
        ("time,gen:500\n2030-01-31,5", "line 1: '500' is not in this grid"),
        ("time,1\n2030-01-31,5", "'1' could be area:1 or gen:1"),
        ("time,gen:1,Gen: 1\n2030-01-31,5,5", "gen:1 appears twice"),
        ("time,system\n2030-01-31,0.9", "line 2: system: 0.9 MW is far from the grid's 8,550 MW"),
        ("time,rating:1\n2030-01-31,0", "line 2: rating:1: 0 MW is not from"),
        ("time,gen:1 (MWh)\n2030-01-31,5", "is an energy"),
        ("time,gen:1\n2030-01-31,5\n2030-01-31,6", "line 3: 2030-01-31 00:00 has other values on line 2"),
        ("time,gen:1\n01/02/2030,5", "day or the month comes first"),
        ("time,gen:1\n08:00,5", "does not show its day"),
        ("time,gen:1\n2030-03-31 02:00,5", "the clocks of Europe/Paris skip"),
        ("date,period,gen:1\n2030-03-31,24,5", "2030-03-31 has no period 24"),
        ("date,hour,gen:1\n2030-03-30,8,5", "neither 0 nor 24"),
        ("year,period,gen:1\n2030,1,5", "the time needs"),
        ("time,gen:1\n2030-01-31,", "line 1: the column gen:1 has no values"),
    ],
)
def test_a_doubtful_schedule_is_refused(text, cause, read):
    with pytest.raises(InputError, match=cause):
        read(text, clock=PARIS)


def test_scenarios_change_the_case_as_matpower_would(read):
    text = """function chgtab = mine
    chgtab = [
        1 0 CT_TAREALOAD 1 CT_LOAD_ALL_P  CT_REP 1425;
        1 0 CT_TAREALOAD 2 CT_LOAD_ALL_PQ CT_REL 0.5;
        2 0 CT_TBRCH     1 RATE_A         CT_ADD -25;
    ];"""
    with pytest.raises(InputError, match="has no dates"):
        read(text, suffix=".m")
    schedule, _ = read(text, suffix=".m", clock=Clock.of("UTC", None, start="2030-01-31"))
    assert in_utc(schedule.times_s) == ["31 00:00", "31 01:00"]
    first, second = (grid_at(GRID, schedule, step) for step in range(2))
    rows = [0, 24, 48]
    assert first.loads.demand_mw[rows] == pytest.approx([54, 54, 108])
    assert first.ac.demand_mvar[rows] == pytest.approx([22, 11, 22])
    assert second.loads.demand_mw == pytest.approx(GRID.loads.demand_mw)
    assert [each.branches.rating_mw[0] for each in (first, second)] == [175, 150]


def grid_at(grid, schedule, step):
    none = np.zeros(len(grid.units.ids), bool)
    return ScheduledGrid(grid, schedule, "file", Settings()).at(step, none, none)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_each_snapshot_has_the_flows_that_pypsa_gives_it(tmp_path):
    import pandas as pd
    import pypsa

    from gridrisk_engine.model.system import SystemModel

    network = pypsa.Network(snapshots=pd.date_range("2030-01-31", periods=3, freq="h"))
    network.add("Bus", list("abc"), v_nom=380)
    network.add("Line", ["ab", "bc", "ca"], bus0=list("abc"), bus1=list("bca"), x=[10, 20, 30], s_nom=200)
    network.add("Load", "town", bus="c", p_set=[100, 150, 60])
    network.add("Generator", "slack", bus="a", p_nom=300, control="Slack", marginal_cost=30)
    network.add("Generator", "wind", bus="b", p_nom=80, p_set=[10, 70, 0], p_max_pu=[0.5, 1, 0])
    network.add("Generator", "base", bus="c", p_nom=50, p_set=20, marginal_cost=5)
    network.add("Link", "cable", bus0="a", bus1="c", p_nom=50, p_min_pu=-1, p_set=[0, 30, -20])
    network.export_to_csv_folder(tmp_path)
    grid = read_grid(tmp_path)
    schedule, warnings = read_schedules([tmp_path], grid, Clock())
    assert (in_utc(schedule.times_s[2:]), warnings) == (["31 02:00"], [])
    network.lpf()
    for step, expected_mw in enumerate(network.lines_t.p0.to_numpy()):
        model = SystemModel(grid_at(grid, schedule, step), Settings(profile="papers"))
        assert model.flows(model.given_point) == pytest.approx(expected_mw)


def test_planned_outages_are_grouped_by_name_and_time(tmp_path):
    (path := tmp_path / "planned.csv").write_text(
        "Name;Element;Start;End\n"
        "Tower;branch:114-116;31.01.2030 08:00;31.01.2030 16:00\n"
        "Tower;branch:1;31.01.2030 08:00;31.01.2030 16:00\n"
        "Tower;branch:1;01.02.2030;02.02.2030\n"
        ";gen:3;2030-01-31T08:00Z;2030-01-31T09:00Z\n"
    )
    planned, warnings = read_planned(path, GRID, PARIS)
    assert [(each.name, each.elements, *in_utc([each.from_s, each.to_s])) for each in planned] == [
        ("Tower", ("branch:25", "branch:1"), "31 07:00", "31 15:00"),
        ("Tower~2", ("branch:1",), "31 23:00", "02 23:00"),
        ("gen:3", ("gen:3",), "31 08:00", "31 09:00"),
    ]
    assert not warnings
    path.write_text(
        "element,from,to\nbranch:999,2030-01-31,2030-01-31\ngen:1,2030-01-31 8:00,2030-01-31 7:00"
    )
    with pytest.raises(InputError, match=r"line 2: 'branch:999' is not in.*\n.*line 3: it ends at"):
        read_planned(path, GRID, PARIS)


@pytest.mark.parametrize(
    ("end", "expected"),
    [
        ("31/01/2030 14h30", "31 14:30"),
        ("2030-01-31 1400", "31 14:00"),
        ("203001311400", "31 14:00"),
        ("2030-01-31 0h", "31 00:00"),
        ("20300131 0000", "31 00:00"),
        ("2030-01-31 00:00", "31 00:00"),
        ("Thursday, 31 January 2030", "01 00:00"),
        ("20300131", "01 00:00"),
    ],
)
def test_only_an_end_without_a_time_of_day_lasts_to_the_end_of_that_day(end, expected, tmp_path):
    (path := tmp_path / "planned.csv").write_text(f"element;from;to\nbranch:1;2030-01-30;{end}")
    (outage,), _ = read_planned(path, GRID, Clock())
    assert in_utc([outage.to_s]) == [expected]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("20300131_0830_FO4.uct", "31 07:30"),
        ("20300131-0830-0001.raw", "31 07:30"),
        ("20300131T083000.000Z.m", "31 08:30"),
        ("grid_2030-01-31T08:30+02:00.raw", "31 06:30"),
        ("20300131T0830-0500.m", "31 13:30"),
        ("2030-01-31T08:30-05:00.m", "31 13:30"),
    ],
)
def test_an_offset_in_the_name_of_a_case_outranks_the_zone(name, expected, tmp_path):
    (tmp_path / name).touch()
    assert in_utc(case_files(tmp_path, PARIS, lambda _: None)) == [expected]
