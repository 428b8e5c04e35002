"""Timed limits, interfaces and protection schemes, as files and tables give them."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import savemat

import gridrisk
from gridrisk_adapters.formats.matpower.statements import evaluate
from gridrisk_adapters.formats.powsybl.timed_limits import timed_limits
from gridrisk_adapters.formats.tables.interfaces import with_interfaces
from gridrisk_adapters.formats.tables.schemes import with_schemes
from gridrisk_adapters.formats.tables.timed_limits import with_timed_limits
from gridrisk_adapters.storage.packing import plain, rebuilt
from gridrisk_engine.errors import InputError
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.limits import Interface, SchemeAction
from gridrisk_engine.network.matching import with_data_of
from gridrisk_engine.settings import Settings
from references import tables
from security_cases import TEXAS
from support import DATA, ROOT, RTS96

GRID = gridrisk.read_grid(RTS96)
WITH_INTERFACES = TEXAS.parent.parent / "lib" / "t" / "t_case30_userfcns.m"
SCHEME = "name,when_out,when_flow,above_mw,above_loading,delay_s,action,elements,by_mw,by_share,to_mw\n"


@pytest.fixture
def read(tmp_path):
    def reading(reader, text, grid=GRID):
        (path := tmp_path / "table.csv").write_text(text)
        return reader(grid, path)

    return reading


@pytest.fixture(scope="module")
def equipped():
    grid = with_interfaces(GRID, ROOT / "config" / "rts96-interfaces.csv")
    grid = with_timed_limits(grid, ROOT / "config" / "rts96-timed-limits.csv")
    return with_schemes(grid, ROOT / "config" / "rts96-schemes.csv")


def limits_of(grid, row):
    return [(each.loading, each.minutes) for each in SystemModel(grid, Settings()).timed_limits.listed(row)]


def test_rows_of_one_name_are_one_interface_in_any_letter_case(read):
    grid = read(with_interfaces, "name,branches,max_mw\nSouth,branch:22,300\nSOUTH,branch:23,300")
    assert [(each.name, each.branches, each.max_mw) for each in grid.interfaces] == [("South", (21, 22), 300)]


def test_matpowers_interfaces_have_pypowers_flows_in_text_and_in_binary(tmp_path):
    from pypower.api import ppoption, runpf

    case = tables(WITH_INTERFACES)
    solved = runpf(case | {"version": "2"}, ppoption(VERBOSE=0, OUT_ALL=0))[0]
    from_mw = solved["branch"][:, 13]
    fields = evaluate(WITH_INTERFACES.read_text())
    nested = {"if": {"map": fields.pop("if.map"), "lims": fields.pop("if.lims")}}
    savemat(
        binary := tmp_path / "case.mat", {"mpc": {k: v for k, v in fields.items() if "." not in k} | nested}
    )
    grid = gridrisk.read_grid(WITH_INTERFACES)
    assert gridrisk.read_grid(binary).interfaces == grid.interfaces
    assert [(each.min_mw, each.max_mw) for each in grid.interfaces] == [
        (-15, 25),
        (-10, 20),
        (-np.inf, np.inf),
    ]

    grid = replace(grid, units=replace(grid.units, output_mw=solved["gen"][:, 1].copy()))
    tight = replace(grid, interfaces=(replace(grid.interfaces[0], min_mw=40.0, max_mw=50.0),))
    listed = {each.element: each for each in gridrisk.assess(tight, max_transitions=1).overloads}
    assert listed["interface:1"].flow_mw == pytest.approx(-from_mw[[11, 13, 14, 35]].sum(), abs=1e-3)
    papers = gridrisk.assess(tight, max_transitions=1, settings={"profile": "papers"})
    assert "interface:1" not in [each.element for each in papers.overloads]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("1\t-12;", "1\t-99;", "-99 is not a row"), ("1\t-15\t25", "7\t-15\t25", "interface 7 has no")],
)
def test_a_faulty_interface_of_matpower_is_named(tmp_path, old, new, cause):
    (path := tmp_path / "case.m").write_text(WITH_INTERFACES.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        gridrisk.read_grid(path)


def test_pslf_has_interfaces_whose_members_may_be_turned_round(tmp_path):
    text = (DATA / "formats" / "ring.epc").read_text()
    records = """interface data [2]
 7 "North  tie" : 10.0 0.0 250.0 0.0
 8 "Other" 10.0 0.0 250.0 0.0
interface branch data [3]
 2 "A" 115.0 1 "B" 115.0 "1 " : 7 1.0
 1 "A" 115.0 3 "B" 115.0 "1 " : 7 0.5
 1 "A" 115.0 199 "B" 115.0 "1 " : 8 1.0
end
"""
    (path := tmp_path / "case.epc").write_text(text[: text.lower().rindex("end")] + records)
    grid = gridrisk.read_grid(path)
    (interface,) = grid.interfaces
    ids = [grid.branches.ids[row] for row in interface.branches]
    assert (interface.name, interface.min_mw, interface.max_mw) == ("7 North tie", -250, 250)
    assert dict(zip(ids, interface.weights, strict=True)) == {"L-1-2-1": -1, "T-1-3-1": 0.5}
    assert any("interface:8 Other" in each for each in grid.warnings)


def test_xiidm_states_its_temporary_limits():
    import pandas as pd
    import pypowsybl

    network = pypowsybl.network.create_ieee14()
    rows = [("permanent", -1, 1000.0), ("IT20", 1200, 1200.0), ("IT5", 300, 1500.0), ("IT1", 60, 1.79e308)]
    frame = pd.DataFrame(rows, columns=["name", "acceptable_duration", "value"])
    network.create_loading_limits(
        frame.assign(element_id="L1-2-1", side="ONE", type="CURRENT").set_index("element_id")
    )
    grid = gridrisk.read_grid(network)
    # The last limit has no value, so it holds up to the trip loading.
    assert np.array(limits_of(grid, grid.branches.ids.index("L1-2-1"))) == pytest.approx(
        np.array([(1.2, 20), (1.5, 5), (2, 1)])
    )


@pytest.mark.parametrize(
    ("sets", "expected"),
    [
        ([{-1: 100, 1200: 100, 60: math.inf}, {-1: 100}], [(math.inf, 1)]),
        ([{-1: 100, 1200: 120, 60: 150}, {-1: 110, 600: 130}], [(1.1, 20), (1.2, 10), (1.3, 1)]),
        ([{-1: 300, 1200: 360}, {-1: 100}], [(1.2, 20)]),
        ([{-1: 100, 2**31 - 1: math.inf}], []),
        ([{-1: 100, 2**31 - 1: 110, 0: 140, 60: 130}], [(1.1, 1440), (1.3, 1)]),
    ],
)
def test_both_ends_must_allow_a_loading(sets, expected):
    assert list(timed_limits(sets)) == expected


def test_a_tables_limits_replace_ratings_b_and_c_and_move_with_the_rating(read, equipped):
    assert limits_of(equipped, 24) == [(1.2, 20), (1.4, 5)]
    assert limits_of(GRID, 24) == [(1.2, 30), (1.25, 5)]
    for grid in equipped, GRID:
        derated = replace(grid, branches=grid.branches.rerated(grid.branches.rating_mw / 2))
        assert limits_of(derated, 24) == limits_of(grid, 24)
    in_amperes = read(with_timed_limits, "Branch;Minutes;Limit A\n25;2,5;1500\n")
    assert limits_of(in_amperes, 24) == [(pytest.approx(3**0.5 * 230 * 1.5 / 500), 2.5)]
    of_interface = read(with_timed_limits, "element,minutes,loading\ninterface:area 1,30,105 %\n", equipped)
    assert limits_of(of_interface, len(GRID.branches.ids)) == [(1.05, 30)]


def test_an_interface_reads_the_same_in_one_row_and_in_several(read):
    expected = (Interface("tie", (11, 23, 40), (1, -1, 1), -50, 70, is_from_table=True),)
    for text in (
        "name,branches,min_mw,max_mw\ntie,branch:12 − branch:24+branch:41,-50,70",
        "name,branches,min_mw,max_mw\ninterface:tie,branch:107-203 branch:215-113 branch:41,-50,70",
        "Interface;Branch;Sign;Min MW;Max MW\ntie;12;+;-50;\ntie;24;-;;70\ntie;-41;-1;;",
    ):
        assert read(with_interfaces, text).interfaces == expected


def test_the_rows_of_one_name_are_one_scheme(read):
    text = (
        SCHEME
        + "a,branch:1 + gen:2,,,,0.5,Trip,gen:3,,,\na,,,,,,Run-back,gen:4 gen:5,,30%,\na,,,,,,shed,bus:101,,,"
    )
    (scheme,) = read(with_schemes, text).schemes
    assert (scheme.outages, scheme.delay_s) == ((Element("branch", 0), Element("gen", 1)), 0.5)
    assert scheme.actions == (
        SchemeAction("trip", (Element("gen", 2),)),
        SchemeAction("run back", (Element("gen", 3), Element("gen", 4)), kept_share=0.7),
        SchemeAction("shed", (Element("load", 0),), to_mw=0),
    )


@pytest.mark.parametrize(
    ("reader", "text", "cause"),
    [
        (with_timed_limits, "element,minutes,loading\nbranch:1,10,130", "write per cent as 130%"),
        (with_timed_limits, "element,minutes,limit_mva\nbranch:1,10,150", "85.7% of the permanent limit"),
        (with_timed_limits, "element,minutes,loading\nbranch:1,,1.3", "how long"),
        (with_timed_limits, "element,minutes,loading\ninterface:x,5,1.3", "not an interface"),
        (with_interfaces, "name,branches,min_mw,max_mw\na,branch:1,50,50", "min_mw must be below"),
        (with_interfaces, "name,branches,max_mw\na,0.5 branch:1,50", "column weight"),
        (with_interfaces, "name,branches,max_mw\na,branch:1 - branch:1,50", "another sign"),
        (with_schemes, SCHEME + "a,,,,,,trip,gen:1", "nothing sets it off"),
        (with_schemes, SCHEME + "a,,branch:1,,,,trip,gen:1", "go together"),
        (with_schemes, SCHEME + "a,branch:1,,,,900,trip,gen:1", "delay_s"),
        (with_schemes, SCHEME + "a,branch:1,,,,,run back,gen:1", "needs by_mw"),
        (with_schemes, SCHEME + "a,branch:1,,,,,shed,gen:1", "only loads"),
        (with_schemes, SCHEME + "a,branch:1,,,,,close,branch:2", "is not open, trip"),
        (with_schemes, SCHEME + "a,branch:1,,,,,trip,gen:1\na,branch:2,,,,,trip,gen:2", "another condition"),
    ],
)
def test_a_faulty_row_is_named_with_its_cause(read, reader, text, cause):
    with pytest.raises(InputError, match=f"line [23]: .*{cause}"):
        read(reader, text)


def test_they_are_stored_whole_and_follow_their_elements_into_a_new_model(equipped):
    stored = rebuilt(plain(equipped))
    assert (stored.interfaces, stored.schemes) == (equipped.interfaces, equipped.schemes)
    carried = with_data_of(stored, GRID)
    assert (carried.interfaces, carried.schemes, carried.warnings) == (
        stored.interfaces,
        stored.schemes,
        GRID.warnings,
    )
    assert limits_of(carried, 24) == limits_of(equipped, 24)

    ids = tuple("new" if each == "12" else each for each in GRID.branches.ids)
    lacking = with_data_of(equipped, replace(GRID, branches=replace(GRID.branches, ids=ids)))
    assert ([each.name for each in lacking.schemes], len(lacking.interfaces[0].branches)) == (["bus 114"], 3)
    assert {each.split(":")[1] for each in lacking.warnings[len(GRID.warnings) :]} == {"area 1", "bus 107"}
