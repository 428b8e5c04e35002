import json
from datetime import UTC, datetime

import pytest

import gridrisk
from gridrisk._arguments import as_config
from gridrisk_adapters.formats.tables.dates import date_order, time_of
from gridrisk_shared.grids import equipped
from support import DATA, RTS96, shared

LOG = """Line,Out time,Duration (min),kV,Length,Type
101-102,2030-01-13 10:00,0,138,3,Auto
101-103,2030-01-13 10:00,95,138,55,Auto
102-104,2030-01-13 10:05,30,138,33,Auto
101-103,2030-06-20 17:30,12,138,55,Auto
Nowhere,2030-09-01 08:00,5,230,20,Auto
101-102,2030-10-01 07:00,480,138,3,Plan
113-123,2030-12-30 07:00,480,230,60,Plan
"""


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(LOG)
    return path


def test_the_published_figures_of_a_real_log(run_here):
    path = shared("reference/outage-history/bpa-1999-lines.csv")
    done = run_here(
        "calibrate", "--log", path, "--where", "OutageType=Auto", "--where", "LineType=L", "--json"
    )
    result = json.loads(done.stdout)
    assert [result[key] for key in ("outages", "lines_with_outage", "lines", "cascades")] == [
        905,
        303,
        477,
        542,
    ]
    assert [each["outages"] for each in result["generations"][:6]] == [623, 111, 47, 25, 16, 12]
    assert round(result["momentary_share"], 2) == 0.55
    assert round(result["common_mode_share"]["estimate"], 2) == 0.11
    assert result["years"] == 1
    assert "outside the period are not counted: 1 (line 42)" in done.stderr


def test_a_line_with_only_planned_outages_was_observed(log):
    result = gridrisk.calibrate(log, where={"type": "AUTO"}, start="2030-01-01", end="2031-01-01")
    assert (result.outages, result.cascades, result.lines, result.years) == (5, 3, 5, 1)
    assert (result.momentary_share, result.common_mode_share.estimate) == (0.2, pytest.approx(1 / 3))
    assert gridrisk.calibrate(log, where={"kV": 138.0}).lines == 3
    assert gridrisk.calibrate(log, where={"type": "auto"}, sustained_only=True).outages == 4


@pytest.mark.slow
def test_the_written_settings_are_what_an_assessment_uses(run_here, log, tmp_path):
    arguments = "calibrate", "--log", log, "--where", "Type=Auto", "--grid", RTS96, "--out", tmp_path / "fit"
    assert "No single branch of the grid fits 1 name: Nowhere" in run_here(*arguments).stdout
    assert "exists already" in run_here(*arguments).stderr
    settings = tmp_path / "fit" / "calibrated.toml"
    result = gridrisk.calibrate(log, where={"Type": "Auto"}, grid=RTS96)
    config = as_config(settings)
    grid = equipped(gridrisk.read_grid(RTS96), config.network, config.advice)
    rates = grid.parameter("branch", "rate_per_year", config.outages.branch_rate_per_year)
    (twice_out,) = (line for line in result.rates if line.name == "101-103")
    assert twice_out.element == "branch:2"
    assert rates[1] == pytest.approx(twice_out.background_rate_per_year, rel=1e-5)
    assert rates[100] == pytest.approx(result.background_rate_per_year, rel=1e-5)


def test_results_say_where_each_rate_comes_from(run_here, log, tmp_path):
    rows = [f"2030-01-13 {hour:02}:00,101-103,1.1" for hour in range(10)]
    (tmp_path / "loadings.csv").write_text("\n".join(["time,line,loading", *rows]))
    gridrisk.calibrate(log, out=tmp_path / "log")
    gridrisk.calibrate(log, loadings=tmp_path / "loadings.csv", out=tmp_path / "both")

    def source(*arguments, **settings):
        done = run_here("assess", RTS96, "--max-transitions", 1, "--json", *arguments, **settings)
        return tuple(json.loads(done.stdout)["rate_source"].values())

    assert source() == ("illustrative", "illustrative")
    assert source("--config", tmp_path / "log" / "calibrated.toml") == ("calibrated", "illustrative")
    both = "--config", tmp_path / "both" / "calibrated.toml"
    assert source(*both, "--uncertainty") == ("calibrated", "calibrated")
    assert source(*both, OUTAGES__RATE_AT_LIMIT_PER_HOUR=0.5) == ("calibrated", "user-set")
    for branches, expected in (1, "illustrative"), (100, "user-set"):
        rates = [f"branch:{row},2" for row in range(1, branches + 1)]
        (tmp_path / "rates.csv").write_text("\n".join(["element,rate_per_year", *rates]))
        assert source(NETWORK__TABLES=tmp_path / "rates.csv") == (expected, "illustrative")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "says_so"),
    [
        (["advise", "--budget", 0.01], True),
        (["simulate"], True),
        (["simulate", "--model", "relay", "--outage", "branch:1"], False),
        (["nk", "--exhaustive"], True),
        (["maintain", "--max", 1, "--max-samples", 20], True),
        (["sweep", "--delay", 15], True),
    ],
)
def test_a_summary_calls_the_default_rates_illustrative_if_it_uses_them(run_here, arguments, says_so):
    command, *options = arguments
    done = run_here(command, DATA / "conformance" / "no-delay" / "grid.m", *options, TIME__HORIZON_MIN=15)
    assert done.returncode == 0, done.stderr
    assert ("The failure rates are ILLUSTRATIVE." in done.stdout) == says_so


@pytest.mark.slow
def test_with_a_grid_the_models_propagation_stands_beside_the_logs(run_here, log, tmp_path):
    # Each of twenty cascades has a second outage, which a calm grid seldom has.
    rows = [f"{line},2030-01-{day:02} 10:0{line}" for day in range(1, 21) for line in (1, 5)]
    log.write_text("\n".join(["line,time", *rows]))
    period = "--start", "2030-01-01", "--end", "2040-01-01"
    done = run_here("calibrate", "--log", log, "--grid", RTS96, *period, "--plot", tmp_path / "plot.svg")
    assert "The model propagates LESS than the log in generation 1" in done.stdout
    assert "<!-- model -->" in (tmp_path / "plot.svg").read_text()
    assert gridrisk.calibrate(log).generations[1].simulated is None


def test_loadings_in_percent_and_as_fractions_give_one_fit(log, tmp_path):
    curves = []
    for heading, value in ("loading", "1.1"), ("Loading (%)", "110"), ("loading", "110%"):
        rows = [f"2030-01-13 {hour:02}:00,101-103,{value}" for hour in range(10)]
        (tmp_path / "loadings.csv").write_text("\n".join([f"time,line,{heading}", *rows]))
        curves.append(gridrisk.calibrate(log, loadings=tmp_path / "loadings.csv").loading_curve)
    assert curves[0] == curves[1] == curves[2]
    # One outage in ten hours at an excess of 1.5.
    assert curves[0].rate_at_limit_per_hour == pytest.approx(1 / (10 * 1.5**3), rel=0.01)
    (tmp_path / "loadings.csv").write_text("time,line,loading\n2030-01-13 01:00,101-103,110")
    with pytest.raises(gridrisk.InputError, match="line 2: loading: 110 is not between"):
        gridrisk.calibrate(log, loadings=tmp_path / "loadings.csv")


def test_columns_can_be_named_and_a_date_can_stand_apart_from_its_time(log):
    log.write_text("Leitung;Datum;Uhrzeit\nA;03.02.2030;10:00\nB;03.02.2030;10:30\nA;04.02.2030;10:30\n")
    result = gridrisk.calibrate(log, columns={"line": "Leitung", "date": "Datum", "start": "Uhrzeit"})
    assert (result.start, result.outages, result.cascades) == ("2030-02-03T00:00", 3, 2)


@pytest.mark.parametrize(
    "text",
    [
        *("2030-01-31 14:05", "2030-01-31T15:05:00+01:00", "2030-01-31T14:05:00.000Z", "2030/1/31 14:05"),
        *("01/31/2030\xa014:05", "1/31/30 2:05 PM", "31/01/2030 14:05:00", "31.01.2030 14:05"),
        *("31-Jan-2030 14:05", "January 31, 2030 2:05 p.m.", "47514.5868055556", "2030-01-31 09:05 -0500"),
        *("2030-01-31 15:05 UTC+01", "2030-01-30 24:00-14:05", "31JAN2030 2:05p.m.", "Thu 31/01/2030 14:05"),
    ],
)
def test_the_spellings_of_one_moment(text):
    assert time_of(text, date_order([text])) == datetime(2030, 1, 31, 14, 5, tzinfo=UTC).timestamp()


def test_the_date_order_does_not_touch_a_date_that_begins_with_its_year():
    assert time_of("2030-02-03", "day-first") == datetime(2030, 2, 3, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("line,time\nA,01/02/2030 10:00", {}, "line 2: .* the day or the month comes first"),
        ("line,time\nA,2030-02-30 10:00", {}, "line 2: .* day is out of range"),
        ("line,time\nA,2030-02-03 25:00", {}, "line 2: .* hour must be in 0..23"),
        ("line,time\nA,01 02 2030 10:00", {}, "line 2: .* does not show its day, month and year"),
        ("line,time\nA,Feb 2030 10:00", {}, "line 2: .* does not show its day, month and year"),
        ("line,time\nA,2030-02-03 10.30", {}, "line 2: .* is not a date and time"),
        ("line,time\nA,2030-02-03 10:00 CST", {}, "line 2: .* the zone CST must be given as an offset"),
        ("line,time\nA,13/02/2030 10:00", {"date_order": "month-first"}, "line 2: .* are month-first"),
        ("line,time\n,2030-02-03 10:00", {}, "line 2: the line has no name"),
        ("line,date\nA,2030-02-03", {}, "no times of day"),
        ("line,when\nA,2030-02-03 10:00", {}, "name its column with start=HEADING"),
        ("line,out time,trip time\nA,,", {}, "could each be the start"),
        ("line,time\n", {}, "has no row"),
        (LOG, {"where": {"Type": "Forced"}}, "its values: .*Auto, Plan"),
        (LOG, {"where": {"Kind": "Auto"}}, "the column .*Kind.* is not among"),
        (LOG, {"start": "2031-01-01"}, "no outage is left"),
    ],
)
def test_a_log_that_cannot_be_read_is_refused_with_the_cause(log, text, arguments, message):
    log.write_text(text)
    with pytest.raises(gridrisk.InputError, match=message):
        gridrisk.calibrate(log, **arguments)
