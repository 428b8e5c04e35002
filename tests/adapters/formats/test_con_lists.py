"""PSS/E's contingency lists: what each action does, and how the studies follow it."""

import numpy as np
import pytest

import gridrisk
from gridrisk import InputError, read_grid
from gridrisk_adapters.formats import parse_grid
from gridrisk_adapters.formats.contingencies import read_contingencies
from gridrisk_engine.model.changed_case import changed_case
from gridrisk_engine.settings import Settings
from references import MATPOWER, tables
from solved_ac import solved
from support import DATA, RTS96

SAMPLE = MATPOWER.parent / "lib" / "t" / "t_psse_case3.raw"
RING = DATA / "wrong-answers" / "ring.raw"


def listed(tmp_path, grid, *actions):
    (tmp_path / "a.con").write_text("\n".join(["COM a list", "CONTINGENCY 'A 1'", *actions, "END", "END"]))
    (contingency,), warnings = read_contingencies(tmp_path / "a.con", grid)
    assert not warnings
    return contingency


def outages(tmp_path, grid, *actions):
    return [grid.name(each) for each in listed(tmp_path, grid, *actions).outages]


@pytest.mark.parametrize(
    ("action", "names"),
    [
        ("trip line from bus 152 to bus 151 circuit 2 / why", ["branch:L-151-152-2"]),
        ("OPEN BRANCH FROM BUS 151 TO BUS 152", ["branch:L-151-152-1"]),
        ("DISCONNECT BRANCH FROM BUS 101 TO BUS 151 CKT 't1'", ["branch:T-101-151-T1"]),
        (
            "OPEN BRANCH FROM BUS 3001 TO BUS 3002 TO BUS 3011 CKT 1",
            [f"branch:T-3002-3001-3011-1_{n}" for n in "123"],
        ),
        ("DISCONNECT THREEWINDING AT BUS 3001 TO BUS 3002 TO BUS 3011", ["branch:T-3002-3001-3011-1_2"]),
        ("OPEN LINE FROM BUS 204 TO BUS 201 CKT &1", ["branch:L-201-207-C1", "branch:L-204-207-C2"]),
        ("REMOVE UNIT 2 FROM BUS 301", ["gen:B301-G2"]),
        ("DISCONNECT BUS 154", ["bus:B154"]),
        ("DISCONNECT BUS 'DOWNTN      230.00'", ["bus:B154"]),
        ("BLOCK TWOTERMDC 1", ["dc:TwoTerminalDc-1"]),
        ("BLOCK VSCDC 'VDCLINE1'", ["dc:VscDcTransmissionLine-VDCLINE1"]),
    ],
)
def test_a_contingency_list_opens_branches_machines_and_buses(action, names, tmp_path):
    assert outages(tmp_path, read_grid(SAMPLE), action) == names


def test_a_contingency_list_fits_a_matpower_case(tmp_path):
    actions = "OPEN BRANCH FROM BUS 115 TO BUS 121 CKT 2", "REMOVE MACHINE 3 FROM BUS 101"
    _, second = 1 + np.flatnonzero((tables(RTS96)["branch"][:, :2] == [115, 121]).all(axis=1))
    assert outages(tmp_path, read_grid(RTS96), *actions) == [f"branch:{second}", "gen:3"]


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        ("OPEN BRANCH FROM BUS 1 TO BUS 3 CKT 7", "line 3: this grid has no circuit 7 between buses 1 and 3"),
        ("ADD LOAD 1 TO BUS 3", "line 3: 'ADD LOAD 1 TO BUS 3' is not supported"),
        ("SET BUS 3 LOAD TO 5 MVAR", "line 3: loads and generation change by MW or PERCENT"),
        ("SINGLE BRANCH IN SUBSYSTEM ALL", "line 3: SINGLE is not supported"),
        ("CONTINGENCY B", "line 2: this contingency has no END"),
    ],
)
def test_a_contingency_that_cannot_be_carried_out_is_refused(action, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        listed(tmp_path, read_grid(RING), action)


def edited(*pairs):
    text = RING.read_text()
    for old, new in pairs:
        assert text.count(old) == 1
        text = text.replace(old, new)
    return parse_grid(text.encode(), "psse", "a")


def outputs(first_mw, second_mw):
    return ("1,'1',90.000", f"1,'1',{first_mw}"), ("2,'1',20.000", f"2,'1',{second_mw}")


LOAD_2, LOAD_3, BANK = "1,1,1,20,5", "1,1,1,90,20", "'',25.0,4"


@pytest.mark.parametrize(
    ("action", "edits", "lost_mw"),
    [
        # A surplus is shared in proportion to the units' room above their least output.
        ("REMOVE LOAD 1 FROM BUS 2", [(LOAD_2, "1,1,1,0,0"), *outputs(90 * 9 / 11, 20 * 9 / 11)], 20),
        ("REDUCE BUS 3 LOAD BY 55 MW", [(LOAD_3, f"1,1,1,35,{70 / 9}"), *outputs(45, 10)], 55),
        ("SET BUS 2 GENERATION TO 0 PERCENT", outputs(110, 0), 0),
        ("INCREASE BUS 2 GENERATION BY 30 MW", outputs(60, 50), 0),
        ("MOVE 50 PERCENT GENERATION FROM BUS 1 TO BUS 2", outputs(45, 65), 0),
        ("MOVE 45 MW LOAD FROM BUS 3 TO BUS 2", [(LOAD_2, "1,1,1,65,15"), (LOAD_3, "1,1,1,45,10")], 0),
        ("MOVE 100 PERCENT LOAD FROM BUS 3 TO BUS 1", [("3,'1',1,1,1,90", "1,'1',1,1,1,90")], 0),
        ("REMOVE SWSHUNT FROM BUS 3", [("3,1,0,1,1.05", "3,1,0,0,1.05")], 0),
        ("INCREASE BUS 3 SHUNT BY 25 MVAR", [(BANK, "'',50.0,4")], 0),
    ],
)
def test_a_change_gives_the_case_that_is_edited_so(action, edits, lost_mw, tmp_path):
    grid = read_grid(RING)
    changed = changed_case(grid, listed(tmp_path, grid, action).changes, Settings())
    own, expected = solved(changed.grid), solved(edited(*edits))
    assert changed.lost_mw == pytest.approx(lost_mw)
    assert own.percent == pytest.approx(expected.percent, abs=0.5)
    assert own.voltage_pu == pytest.approx(expected.voltage_pu, abs=1e-4)


def test_a_branch_is_closed_and_a_fixed_shunt_goes_with_its_mw(tmp_path):
    shunt = "0 / END OF FIXED", "3,'A',1,11,30\n3,'B',1,0,5\n0 / END OF FIXED"
    spare = "1,3,'2',0.01,0.1,0.0,100,100,100,0.0,0.0,0.0,0.0,"
    grid = edited(shunt, (f"{spare}1", f"{spare}0"), *outputs(99, 22))
    actions = "CLOSE BRANCH FROM BUS 1 TO BUS 3 CKT 2", "REMOVE SHUNT A FROM BUS 3"
    changed = changed_case(grid, listed(tmp_path, grid, *actions).changes, Settings())
    expected = solved(edited((shunt[0], "3,'B',1,0,5\n0 / END OF FIXED")))
    assert solved(changed.grid).percent == pytest.approx(expected.percent, abs=0.01)
    assert changed.lost_mw == pytest.approx(0)


def test_load_is_shed_if_the_reserve_cannot_make_up_for_a_runback(tmp_path):
    grid = edited(("100.0,999,0.0,1,1.0\n0 /", "100.0,100,0.0,1,1.0\n0 /"))
    changes = listed(tmp_path, grid, "DECREASE BUS 1 GENERATION BY 80 MW").changes
    assert changed_case(grid, changes, Settings()).lost_mw == pytest.approx(80 - 0.3 * 100)


def test_loads_and_shunts_of_a_matpower_case_go_by_their_bus(tmp_path):
    grid = read_grid(RTS96)
    changes = listed(tmp_path, grid, "REMOVE LOAD FROM BUS 106", "REMOVE SHUNT 1 FROM BUS 106").changes
    changed = changed_case(grid, changes, Settings())
    assert (changed.lost_mw, grid.ac.shunt_mva[5], changed.grid.ac.shunt_mva[5]) == pytest.approx(
        (136, -100j, 0)
    )


OUTDATED = """BUSNUMBERS
CONTINGENCY 'GONE'
 OPEN BRANCH FROM BUS 1 TO BUS 9 CKT 1
END
CONTINGENCY 'PARTLY'
 REMOVE MACHINE 7 FROM BUS 1
 SET BUS 2 GENERATION TO 0 MW DISPATCH
  BUS 1 100
 END
 REMOVE LOAD 1 FROM BUS 2
END
END
"""


def test_what_the_case_lacks_is_named_and_skipped(tmp_path):
    (tmp_path / "a.con").write_text(OUTDATED)
    result = gridrisk.simulate(RING, contingencies=tmp_path / "a.con", model="relay", samples=1)
    assert [each.partition("a.con: ")[2] for each in result.warnings if "a.con" in each] == [
        "line 7: DISPATCH is not followed, so all units make up the difference",
        "line 3: this grid has no circuit 1 between buses 1 and 9, so 'GONE' is skipped",
        "line 6: this grid has no machine '7' at bus 1, so 'PARTLY' runs without that action",
    ]
    assert result.loss_mw == pytest.approx(20)


@pytest.mark.slow
def test_a_list_with_a_load_is_ranked():
    result = gridrisk.sweep(RING, contingencies=RING.with_name("load.con"))
    assert [(point.value, point.immediate_mw) for point in result.points] == [
        ("branch:L-2-3-1, branch:L-1-3-1, branch:L-1-3-2", pytest.approx(90)),
        ("branch:L-1-2-1, load:B2-L1", pytest.approx(20)),
    ]
