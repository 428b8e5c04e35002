"""Tables read the same however a person or a spreadsheet has saved them."""

import unicodedata
from dataclasses import replace

import pytest

import gridrisk
from gridrisk_adapters.feeds.point_map import read_point_map
from gridrisk_adapters.formats.contingencies import read_contingencies
from gridrisk_adapters.formats.tables.actions import with_actions
from gridrisk_adapters.formats.tables.common_mode import with_common_mode_outages
from gridrisk_adapters.formats.tables.loading_log import read_loadings
from gridrisk_adapters.formats.tables.outage_log import LogReading, read_outage_log
from gridrisk_adapters.formats.tables.parameters import with_load_curves, with_table
from gridrisk_engine.plans.requests import plan_request
from support import DATA, RTS96

GRID = gridrisk.read_grid(RTS96)
DECOMPOSED = unicodedata.normalize("NFD", "Zürich")
LOG = """Line,Out time,Duration (min),Type
Zürich,2030-01-13 10:00,12.5,Auto
Zürich,2030-02-13 10:00,1470,Auto
Bern,2030-03-13 10:00,120,Plan
"""


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "text",
    [
        LOG.replace("Auto", "Auto.", 1),
        LOG.replace("Auto", "\uff21\uff55\uff54\uff4f", 1),
        LOG.replace("Zürich,2030-02", f"{DECOMPOSED},2030-02"),
        LOG.replace("1470", '"1,470"'),
        LOG.replace(",", ";").replace("12.5", "12,5").replace("1470", "1.470"),
        LOG.replace("12.5", "12.5 min").replace("1470", "24.5 h"),
        LOG + "Total,,1602.5,\n",
        LOG.replace(" (min),Type", ",Type\n,,[h],").replace("12.5", "12.5 min").replace("1470", "24.5"),
        f"```csv\n{LOG}```\n",
    ],
)
def test_an_outage_log(saved, text):
    history = read_outage_log(saved(text), LogReading(where={"Type": ["Auto"]}))
    assert [history.line_names[line] for line in history.line] == ["Zürich", "Zürich"]
    assert (len(history.line_names), history.duration_min.tolist()) == (1, [12.5, 1470])


def test_a_row_of_totals_is_no_line_but_a_line_may_have_that_name(saved):
    assert read_outage_log(saved(LOG + "Total,,1602.5,\n"), LogReading()).line_names == ("Bern", "Zürich")
    assert "Total" in read_outage_log(saved(LOG.replace("Bern", "Total")), LogReading()).line_names


@pytest.mark.parametrize("delimiter", ";\t")
def test_a_duration_is_refused_where_the_decimal_mark_cannot_be_told(saved, delimiter):
    with pytest.raises(gridrisk.InputError, match=r"line 3: duration: .* two ways"):
        read_outage_log(
            saved(LOG.replace(",", delimiter).replace("12.5", "12").replace("1470", "1,470")), LogReading()
        )


def test_loadings_match_their_lines_and_a_blank_one_is_reported(saved):
    rows = f"2030-01-13 09:00,{DECOMPOSED},0.9\n2030-01-13 10:00,Zürich,n/a\nTotal,,0.9\n"
    loadings = read_loadings(saved(f"time,line,loading\n{rows}"), ["Zürich"], None)
    assert loadings.loading.tolist() == [0.9]
    assert loadings.warnings == ("table.csv: rows with no loading are left out: 1, from line 3",)


def test_the_column_of_loadings_can_be_named_as_the_error_says(saved):
    log = saved(LOG, "log.csv")
    loadings = saved("time,line,Auslastung %\n2030-01-13 08:00,Zürich,95\n2030-01-13 09:00,Zürich,95\n")
    with pytest.raises(gridrisk.InputError, match="loading=HEADING"):
        gridrisk.calibrate(log, loadings=loadings)
    result = gridrisk.calibrate(log, loadings=loadings, columns={"loading": "Auslastung %"})
    assert result.loading_curve.hours_above_onset == 2


@pytest.mark.parametrize("again", ["Zürich\xa0Nord", f"{DECOMPOSED} Nord"])
def test_names_that_look_the_same_are_one_group_and_one_outage(saved, again):
    groups = with_table(GRID, saved(f"element,group\nbranch:27,Zürich Nord\nbranch:28,{again}\n")).groups
    assert {name: len(members) for name, members in groups.items()} == {"Zürich Nord": 2}
    table = saved(f"name,element,rate_per_year\nZürich Nord,branch:27,1\n{again},branch:28,1\n")
    (outage,) = with_common_mode_outages(GRID, table).common_mode_outages
    assert len(outage.elements) == 2


def test_breakers_stay_in_parallel_if_a_spreadsheet_gives_one_end_a_point(saved):
    text = "tag,element,quantity,end\nA,branch:22,in_service,123\nB,branch:22,in_service,123.0\n"
    assert [point.end for point in read_point_map(saved(text)).points] == ["123", "123"]


def test_a_contingency_list_may_keep_its_code_fence(saved):
    assert len(read_contingencies(saved("```\nbranch:22\nbranch:23\n```\n"), GRID)[0]) == 2


@pytest.mark.parametrize("units", ["", ",1/yr,MW/min\n", "-,[per year],(MW / min)\n", "Unit,1/a,-\n"])
@pytest.mark.parametrize("totals", ["", "Total,4.5,3\n", "Grand total:,=SUM(B2:B3),\n", ",Sum,3\n"])
def test_rates_may_have_a_row_of_units_and_one_of_totals(saved, units, totals):
    text = f"element,rate_per_year,ramp_mw_per_min\n{units}branch:1,0.5,\ngen:1,4,3\n{totals}"
    grid = with_table(GRID, saved(text))
    read = [grid.parameters[name][0] for name in [("branch", "rate_per_year"), ("gen", "ramp_mw_per_min")]]
    assert (read, grid.warnings) == ([0.5, 3], ())


def test_actions_and_points_may_have_them_too(saved):
    text = "element,action,min_deg,max_deg\n,,deg,°\nbranch:7,shift,-5,8\nTotal,,-5,8\n"
    assert [each.branch for each in with_actions(GRID, saved(text)).controls.phase_shifters] == [6]
    text = "tag,element,quantity,scale\n-,-,-,p.u.\nTotal,load:101,demand_mw,2\nTotal,,,2\n"
    assert [(point.tag, point.line) for point in read_point_map(saved(text)).points] == [("Total", 3)]


@pytest.mark.parametrize(
    ("column", "unit"), [("rate_per_year", "1/h"), ("ramp_mw_per_min", "MW/h"), ("trip_loading", "%")]
)
def test_a_unit_that_the_column_is_not_read_in_is_refused(saved, column, unit):
    with pytest.raises(gridrisk.InputError, match=f"line 2: {column} cannot be given in '{unit}'"):
        with_table(GRID, saved(f"element,{column}\n,{unit}\ngen:1,2\n"))


def test_a_load_curve_takes_its_unit_from_the_row_of_units(saved):
    grid = with_load_curves(GRID, saved("minute,system\nmin,MW\n0,7000\n60,7100\n"), 0)
    assert grid.live_demand_mw.sum() == pytest.approx(7000)


def test_a_load_may_be_called_total(saved):
    grid = replace(GRID, loads=replace(GRID.loads, ids=("Total", *GRID.loads.ids[1:])))
    read = with_table(grid, saved("load,shedding_cost\n102,8\nTotal,9\n"))
    assert read.parameters["load", "shedding_cost"][:2].tolist() == [9, 8]


def test_a_plan_may_have_its_numbers_in_quotes():
    action = {"kind": "shift", "element": "branch:5", "to_deg": " -2.5", "to_tap": "3"}
    (read,) = plan_request({"actions": [action]}).actions
    assert (read.to_deg, read.to_tap) == (-2.5, 3)
    for wrong in {"to_deg": True}, {"to_deg": "1,234"}, {"to_deg": "nan"}, {"to_tap": "1.5"}:
        with pytest.raises(gridrisk.InputError, match=r"action 1: to_\w+: input should be a"):
            plan_request({"actions": [action | wrong]})


def test_a_code_page_that_cannot_be_told_is_not_guessed_silently(tmp_path):
    def read(name, encoding):
        (tmp_path / "t.csv").write_text(f"bus,name\n101,{name}\n", encoding)
        grid = with_table(GRID, tmp_path / "t.csv")
        return grid.buses.names[0], grid.warnings

    doubt = "is not UTF-8, and is read as Windows-1252. If '£ódŸ' should be 'Łódź', save it as UTF-8"
    assert read("Łódź", "cp1250") == ("£ódŸ", (f"t.csv: {doubt}",))
    for name, encoding in ("Łódź", "utf-8"), ("Łódź", "utf-16"), ("Šťáhlavy", "cp1250"), ("Köln", "cp1252"):
        assert read(name, encoding) == (name, ())
    case = (DATA / "wrong-answers" / "ring.raw").read_text().replace("N1", "Łódź")
    (tmp_path / "a.raw").write_text(case, "cp1250")
    assert f"the file {doubt}" in gridrisk.check(tmp_path / "a.raw").warnings
    assert gridrisk.read_grid(tmp_path / "a.raw").source.cautions == (f"the file {doubt}",)
