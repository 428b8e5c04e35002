"""The table of accepted violations, and what it does to a result."""

from dataclasses import replace

import pytest

import gridrisk
from gridrisk_adapters.formats.tables.accepted import with_accepted_violations
from gridrisk_adapters.storage.packing import plain, rebuilt
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.matching import with_data_of
from support import make_grid, with_ac

# One line carries about 130% of its rating to a bus at 0.97 p.u., and a third bus has no supply.
GRID = with_ac(make_grid([0, 126, 8], [(0, 126, 0, 400)], [(0, 1, 0.185, 100)]), min_pu=[0.9, 0.99, 0.9])
ALL = "element,up_to,until\nbranch:1,170%,\nbus:2,0.96,2999-01-31 12:00\nload:3,10,\n"


@pytest.fixture
def table(tmp_path):
    def written(text):
        (path := tmp_path / "accepted.csv").write_text(text)
        return path

    return written


def settings(path):
    return {"network": {"accepted_violations": path}, "alarm": {"warning_mw": 2, "alarm_mw": 1e3}}


def test_accepted_violations_stay_listed_and_raise_no_level_and_draw_no_plan(table):
    advice = gridrisk.advise(GRID, settings=settings(table(ALL)), budget_s=0.05)
    assert (advice.level, advice.level_reasons, advice.plans) == ("normal", (), ())
    (overload,), (voltage,), (load,) = advice.overloads, advice.voltages, advice.unsupplied_loads
    assert overload.loading == pytest.approx(1.26 / voltage.voltage_pu, abs=1e-4)
    assert (overload.accepted, overload.allowed_min, voltage.accepted, load.accepted) == (
        True,
        None,
        True,
        True,
    )
    assert advice.risk_parts.shedding_mw == 0


@pytest.mark.parametrize(
    ("old", "new", "level", "named"),
    [
        ("170%", "1.25", "alarm", "branch:1"),
        ("0.96", "0.98 p.u.", "warning", "bus:2"),
        ("2999", "2001", "warning", "bus:2"),
        ("load:3,10", "load:3,7 MW", "warning", "load:3"),
    ],
)
def test_a_violation_counts_past_its_value_or_its_time(table, old, new, level, named):
    result = gridrisk.assess(GRID, settings=settings(table(ALL.replace(old, new))), max_transitions=1)
    assert result.level == level
    assert f"({named})" in result.level_reasons[0]
    assert any("has ended" in each for each in result.warnings) == (new == "2001")


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("branch:1,135,", "line 2: up_to: 135 is not between 1 and 10; for a branch it is a loading"),
        ("bus:2,95%,", "line 2: up_to: for a bus it is a voltage in p.u."),
        ("branch:1,,", "line 2: up_to: for a branch it is a loading"),
        ("gen:1,5,", "line 2: a unit or a DC link has no violation"),
        ("branch:9,1.2,", "line 2: .*branch:9"),
        ("branch:1,1.2,soon", "line 2: until:"),
        ("branch:1,1.2,\nbranch:1,1.3,", "line 3: .*has other values on an earlier line"),
    ],
)
def test_a_bad_row_is_named_with_its_cause(table, row, cause):
    with pytest.raises(InputError, match=cause):
        with_accepted_violations(GRID, table(f"element,up_to,until\n{row}\n"), 0)


def test_acceptances_survive_the_journal_and_a_new_model(table):
    grid = with_accepted_violations(GRID, table(ALL), 0)
    assert rebuilt(plain(grid)).accepted_violations == grid.accepted_violations
    renamed = replace(GRID, loads=replace(GRID.loads, ids=("1", "2", "other")))
    assert with_data_of(grid, renamed).accepted_violations == grid.accepted_violations[:2]
