"""Contingency lists in each format: their names, and what the grid lacks."""

import json
from dataclasses import replace

import pytest

from gridrisk import InputError, read_grid
from gridrisk_adapters.formats import parse_grid
from gridrisk_adapters.formats.contingencies import read_contingencies, with_contingencies
from gridrisk_adapters.storage.packing import plain, rebuilt
from gridrisk_engine.network.contingency import parts_of
from gridrisk_engine.network.matching import with_data_of
from references import MATPOWER
from support import DATA, RTS96

GRID = read_grid(RTS96)
RING = DATA / "wrong-answers" / "ring.raw"


def read(tmp_path, name, text, grid=GRID):
    (tmp_path / name).write_text(text)
    listed, warnings = read_contingencies(tmp_path / name, grid)
    return {each.name: parts_of(grid, each) for each in listed}, [w.split(": ", 1)[1] for w in warnings]


@pytest.mark.parametrize(
    "text",
    [
        "# towers\nTower #12, north: branch:27, branch:28 # why\ngen:3",
        "Tower #12, north = branch:27 branch:28\n\ngen:3\ngen:3",
        'Name,Element\n"Tower #12, north",branch:27\n,gen:3\n"Tower #12, north",branch:28',
        'Element 1,Element 2,ID\nbranch:27,branch:28,"Tower #12, north"\ngen:3,,',
        "A list\nContingency;Elements\nTower #12, north;branch:27 branch:28\ngen:3",
    ],
)
def test_our_own_list_may_name_its_entries(text, tmp_path):
    expected = {"Tower #12, north": "branch:27, branch:28", "gen:3": "gen:3"}
    assert read(tmp_path, "a.txt", text) == (expected, [])


@pytest.mark.parametrize("blank", ["-", "n/a", "None"])
def test_rows_that_say_they_have_no_name_are_not_one_contingency(blank, tmp_path):
    listed, _ = read(tmp_path, "a.csv", f"name,elements\n{blank},branch:1\n{blank},branch:2")
    assert list(listed) == ["branch:1", "branch:2"]


def test_rows_of_one_name_are_one_contingency_however_it_is_typed(tmp_path):
    listed, _ = read(tmp_path, "a.csv", "name,element\nTower 12,branch:27\nTOWER  12,branch:28")
    assert listed == {"Tower 12": "branch:27, branch:28"}


def test_what_the_grid_lacks_is_named_and_skipped(tmp_path):
    listed, warnings = read(tmp_path, "a.txt", "old: branch:101-999\nbranch:1, gen:500\nagain: branch:1")
    assert listed == {"branch:1": "branch:1"}
    assert [each.rpartition(", so ")[2] for each in warnings] == [
        "'old' is skipped",
        "this contingency runs without that action",
        "line 3: 'again' is checked as 'branch:1', its equal",
    ]
    many = "\n".join(["gen:1", *(f"C{number}: branch:{number}" for number in range(500, 530))])
    assert all(f"C{number}" in str(read(tmp_path, "a.txt", many)[1]) for number in range(500, 530))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.txt", "branch:1\n22, branch:23", "line 2: '22' is not an element"),
        ("a.txt", "branch:115-121", "line 1: 'branch:115-121' is ambiguous"),
        ("a.txt", "branch:500", "line 1: 'branch:500' is not in this grid"),
        ("a.m", "chgtab = [1 0 CT_TBRCH 1 RATE_A CT_REL 0.5];", "row 1: this change is not supported"),
        ("a.m", "chgtab = [1 0 CT_TBRCH 1 BR_STATUS 7 0];", "row 1: is not a change"),
        ("a.m", "chgtab = [1 0 3];", "defines no change table"),
        ("a.json", '{"type": "lineCriterion"}', "'lineCriterion' is not supported"),
        ("a.json", '[{"id": "A", "elements": [{"id": "1"}]}]', "contingency 1: '1' has the type None"),
        ("a.json", '{"contingencies": [', "is not valid JSON"),
    ],
)
def test_a_wrong_list_is_refused(name, text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, name, text)


def test_a_published_change_table_is_read_whole():
    grid = read_grid(MATPOWER / "case_ACTIVSg500.m")
    listed, warnings = read_contingencies(MATPOWER / "contab_ACTIVSg500.m", grid)
    rows = [line.split() for line in (MATPOWER / "contab_ACTIVSg500.m").read_text().split("\n")]
    kinds = {"CT_TBRCH": "branch", "CT_TGEN": "gen"}
    expected = {row[0]: f"{kinds[row[2]]}:{row[3]}" for row in rows if "CT_REP" in row}
    assert ({each.name: parts_of(grid, each) for each in listed}, warnings) == (expected, [])


def test_the_rows_of_one_label_are_one_contingency(tmp_path):
    text = """function c = mine
        define_constants;
        c = [7, 1e-3, CT_TBRCH, 2, BR_STATUS, CT_REP, 0  % a line
             8  0     CT_TBUS   6  BUS_TYPE   CT_REP  NONE;
             7  1e-3  CT_TLOAD  3  CT_LOAD_ALL_PQ CT_REL 0;
             8  0     CT_TGEN   900 GEN_STATUS CT_REP 0];"""
    assert read(tmp_path, "mine.m", text) == (
        {"7": "branch:2, load:103", "8": "bus:106"},
        ["row 4: this grid has no gen in row 900, so '8' runs without that action"],
    )


def test_names_that_repeat_are_told_apart(tmp_path):
    entries = [{"id": "A", "elements": [{"id": number, "type": "LINE"}]} for number in "12"]
    lists = [{"type": "default", "contingencies": [each]} for each in entries]
    text = json.dumps({"type": "list", "contingencyLists": lists})
    assert read(tmp_path, "a.json", text) == ({"A": "branch:1", "A~2": "branch:2"}, [])


def test_a_list_is_stored_and_follows_a_new_model(tmp_path):
    actions = {
        "GONE": "OPEN LINE FROM BUS 1 TO BUS 2",
        "PART": "OPEN LINE FROM BUS 1 TO BUS 2\nOPEN LINE FROM BUS 2 TO BUS 3",
        "REST": "REMOVE LOAD 1 FROM BUS 2\nREMOVE SWSHUNT FROM BUS 3\nCLOSE LINE FROM BUS 1 TO BUS 3 CKT 2",
    }
    path = tmp_path / "a.con"
    path.write_text("".join(f"CONTINGENCY {name}\n{text}\nEND\n" for name, text in actions.items()))
    old = with_contingencies(read_grid(RING), path)
    old = replace(old, contingencies=rebuilt(json.loads(json.dumps(plain(old.contingencies)))))
    lines = [line for line in RING.read_text().split("\n") if not line.startswith("1,2,'1'")]
    lines[7:9] = lines[8], lines[7]
    new = parse_grid("\n".join(lines).encode(), "psse", "new")
    carried = with_data_of(old, new)
    assert carried.contingencies == with_contingencies(new, path).contingencies != old.contingencies[1:]
    assert [each[:30] for each in carried.warnings if "contingency" in each] == [
        "GONE: this model lacks all of ",
        "PART: this model lacks a part ",
    ]
