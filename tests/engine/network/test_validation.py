"""Numbers that no equipment has, in every column of a case. Overflow would warn, and then spread as NaN."""

import pytest

import gridrisk
from gridrisk_adapters.formats import parse_grid
from references import MATPOWER

pytestmark = pytest.mark.filterwarnings("error")

COLUMNS = [
    *(("bus", column) for column in range(2, 13)),
    *(("gen", column) for column in range(1, 10)),
    *(("branch", column) for column in range(2, 11)),
]


def case5_with(table, column, value):
    lines = (MATPOWER / "case5.m").read_text().splitlines()
    row = lines.index(f"mpc.{table} = [") + 2
    cells = lines[row].removesuffix(";").split()
    cells[column] = value
    lines[row] = " ".join(cells) + ";"
    return parse_grid("\n".join(lines).encode(), "matpower", "case")


@pytest.mark.parametrize(("table", "column"), COLUMNS)
def test_an_extreme_number_is_refused_or_leaves_finite_flows(table, column):
    for value in "1e308", "-1e308", "1e150", "1e-320":
        try:
            result = gridrisk.check(case5_with(table, column, value))
        except gridrisk.InputError as error:
            assert any(place in str(error) for place in ("line ", "branch:", "gen:", "load:", "bus:"))
        else:
            assert all(abs(flow_mw) < 1e8 for flow_mw in result.flows_mw)


def test_a_branch_with_absurd_charging_is_named():
    grid = case5_with("branch", 4, "6.5e305")
    assert grid.ac is None
    assert "branch:2: its AC data is unusable, so the grid is DC only" in grid.warnings


def test_a_branch_with_an_absurd_reactance_is_refused_by_name():
    with pytest.raises(gridrisk.InputError, match=r"branch:2: the reactance .* absurdly large"):
        case5_with("branch", 3, "9e307")
