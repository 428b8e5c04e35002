"""PSS/E's records, one kind at a time, on a ring of three buses and on PSS/E's own solved sample case."""

import contextlib
import math
import random
import re

import numpy as np
import pytest

import gridrisk
from gridrisk import InputError, read_grid
from gridrisk_adapters.formats import parse_grid
from gridrisk_engine.network.names import Names
from references import MATPOWER, assert_flows, powsybl_flows
from support import DATA

SAMPLE = MATPOWER.parent / "lib" / "t" / "t_psse_case3.raw"
RING = (DATA / "misread-files" / "ratings.raw").read_text().replace("110.0", "90.0")
RING_35 = (DATA / "misread-files" / "change-case.raw").read_text().replace("1, 100.0, 35", "0, 100.0, 35")
LINE_13 = "1,3,'1',0.0,0.1,0.0,100.0,120.0,140.0,0.0,0.0,0.0,0.0,1,1,0.0,1,1.0\n"
WITHOUT_13 = RING.replace(LINE_13, "")


def read(text):
    return parse_grid(text.encode(), "psse", "a.raw")


def flows(text):
    return gridrisk.check(read(text)).flows_mw


def adding(text, section, *lines):
    closing = f"0 / END OF {section}"
    assert text.count(closing) == 1
    return text.replace(closing, "\n".join([*lines, closing]))


def ring_flows(reactance_pu, shift_deg=0.0):
    """The flows of the ring when the branch from 1 to 3 has this reactance."""
    direct_mw = (90 * 0.2 - 100 * math.radians(shift_deg)) / (0.2 + reactance_pu)
    return pytest.approx([90 - direct_mw, 90 - direct_mw, direct_mw])


def test_psses_sample_case_balances_at_every_bus():
    """It has every kind of DC line, FACTS devices, correction tables and loads that follow the voltage."""
    grid = read_grid(SAMPLE)
    result = gridrisk.check(grid)
    assert not [each for each in result.warnings if "solved flows" in each or "saved state" in each]
    assert result.solved_flows.branches > 45
    assert result.solved_flows.relative_gap < 0.04
    assert all(each.read == each.in_file or each.reason == "cannot change a flow" for each in result.records)
    links = {link.id: link for link in grid.controls.dc_links}
    assert grid.loads.demand_mw[links["TwoTerminalDc-2"].from_load] == pytest.approx(1500)
    assert links["VscDcTransmissionLine-VDCLINE1"].max_mw == 350
    (shifter,) = grid.controls.phase_shifters
    assert np.degrees([shifter.min_rad, shifter.max_rad]) == pytest.approx([-11, 12])
    assert len(Names(grid).members("branch:L-201-204-&1")) == 2


@pytest.mark.parametrize(
    ("old", "new", "bus"),
    [
        ("1490.65", "1190.65", "B3021"),
        ("-209.00", "-109.00", "B3005"),
        ("-303.80", "-203.80", "B213"),
        ("350.000", "250.000", "B15[35]"),
        ("837.794", "437.794", "B152"),
    ],
)
def test_a_wrong_value_in_the_sample_case_is_found_at_its_bus(old, new, bus):
    warnings = gridrisk.check(read(SAMPLE.read_text().replace(old, new))).warnings
    assert any(re.search(rf"bus:{bus}\b.*solved flows miss", each) for each in warnings)


def version_36(text):
    text = text.replace("100.0, 35", "100.0, 36").replace("0.0,1,1,0.0,1,1.0", "0.0,1,0,1,0.0,1,1.0")
    text = text.replace(
        "SHUNT DATA\n1,", "SHUNT DATA\n'D',1,1,0,0,0\n0 / END OF VOLTAGE DROOP CONTROL DATA\n1,"
    )
    return text.replace(
        "GENERATOR DATA\n", "GENERATOR DATA\n'S','set',70,80\n0 / END OF SWITCHING DEVICE RATING SET DATA\n"
    )


def without_comments(text):
    return "\n".join(line.partition("/")[0] for line in text.split("\n"))


@pytest.mark.parametrize(
    "text",
    [
        RING.replace("100.0, 33", "100.0, 31"),
        RING.replace("100.0, 33", "100.0, 32"),
        version_36(RING_35),
        without_comments(version_36(RING_35)),
        without_comments(RING),
        RING.replace("three buses\nin a ring\n", ""),
        RING.replace("in a ring\n", ""),
        RING_35.replace("three buses\nin a ring\n", ""),
        RING_35.replace("0 / END OF SYSTEM-WIDE DATA\n", ""),
        RING_35.replace("0 / END OF SYSTEM SWITCHING DEVICE DATA\n", ""),
        RING.replace("three buses", "0").replace("in a ring", "it's 1,2"),
        RING.replace(",", " "),
        RING.replace(",", "\t"),
        RING.replace("'", '"'),
        RING.replace("'N1'", "'O'HARE, A/B'").replace("'N2'", '"IT\'S"'),
        RING.replace("0.0,0.1,0.0", ",1.0D-1,"),
        RING.replace("\n1,2,", "\n@! a heading\n\n1,2,"),
        RING.replace("0, 100.0, 33", "0, 200.0, 33").replace("0.0,0.1,", "0.0,0.2,"),
        RING.replace(", 33, 0, 1, 60.0", ""),
        RING.partition("0 / END OF BRANCH")[0] + "Q\n",
    ],
)
def test_the_ring_reads_the_same_in_every_version_and_spelling(text):
    grid = read(text)
    assert gridrisk.check(grid).flows_mw == ring_flows(0.1)
    assert grid.branches.reactance == pytest.approx([0.001] * 3)
    assert (grid.branches.rating_mw[2], grid.units.max_mw[0]) == (100, 300)


@pytest.mark.parametrize(
    ("codes", "impedance", "first", "second", "reactance_pu"),
    [
        ("1,1", "0,0.1,50", "1.05,0", "0.9,0", 0.1 * 1.05 * 0.9),
        ("2,2", "0,0.1,50", "241.5,220", "207,220", 0.2 * 1.05 * 0.9),
        ("3,2", "0,0.1,400", "1.05,220", "1.0,253", 0.025 * 1.05 * 220 / 230 * 1.1),
        ("1,3", "3000000,0.1,50", "1,0", "1,0", 0.16),
    ],
)
def test_a_transformers_units(codes, impedance, first, second, reactance_pu):
    text = adding(
        WITHOUT_13, "TRANSFORMER", f"1,3,0,'T',{codes},1,0,0,2,' ',1", impedance, f"{first},4.0", second
    )
    assert flows(text) == ring_flows(reactance_pu, 4.0)


@pytest.mark.parametrize(
    ("ring", "winding", "table"),
    [
        (WITHOUT_13, "1,0,10,0,0,0,-3,0,30,-30,0,0,33,7", ["7,-20,2.0,0,1.0,20,2.0"]),
        (WITHOUT_13, "1,0,10,0,0,0,0,0,0,0,0,0,33,7", ["7,0.9,1.0,1.1,2.0,0,0"]),
        (
            "\n".join(line for line in RING_35.split("\n") if not line.startswith("1,3,")),
            f"1,0,10,{'0,' * 12}3,0,0,30,-30,0,0,33,7",
            ["7,-60,1,0,-50,1,0,-40,1,0,-30,1,0,-20,1,0,-10,1,0", "0,1,0,20,2,0,0,0,0"],
        ),
    ],
)
def test_an_impedance_is_corrected_for_its_angle_or_its_ratio(ring, winding, table):
    text = adding(ring, "TRANSFORMER", "1,3,0,'T',1,1,1,0,0,2,' ',1", "0,0.1,100", winding, "1,0")
    assert flows(adding(text, "IMPEDANCE", *table)) == ring_flows(0.15, 10)
    assert "correction table 7" in read(text).warnings[0]


@pytest.mark.parametrize(
    ("status", "in_service"), [(0, "000"), (1, "111"), (2, "101"), (3, "110"), (4, "011")]
)
def test_the_status_of_three_windings(status, in_service):
    grid = read(
        adding(RING, "TRANSFORMER", f"1,2,3,'T',1,1,1,0,0,2,' ',{status}", "0,.3,,0,.5,,0,.4", "1", "1", "1")
    )
    assert grid.branches.in_service[3:].tolist() == [each == "1" for each in in_service]
    assert grid.branches.reactance[3:] == pytest.approx([0.001, 0.002, 0.003])
    assert [each.row for each in Names(grid).members("branch:3-1-2-T")] == [3, 4, 5]


@pytest.mark.parametrize(
    ("mode", "setting", "drawn_mw"),
    [(1, 51, (51, -50)), (1, -50, (51, -50)), (2, 100, (51, -50)), (0, 51, (0, 0))],
)
def test_a_dc_line_holds_its_power_or_its_current(mode, setting, drawn_mw):
    """100 A through 100 ohms at 500 kV lose 1 MW."""
    grid = read(adding(RING, "TWO-TERMINAL", f"'A',{mode},100,{setting},500", "1,1,30,5", "3,1,30,5"))
    assert grid.loads.demand_mw[1:] == pytest.approx(drawn_mw)


def test_the_two_poles_of_a_multi_terminal_line():
    converter = "{},1,30,5,0,1,230,1,1,1.5,0.5,0.00625,{},1,0,{}".format
    poles = converter(1, 51, 1), converter(3, 500, 1), converter(1, 51, -1), converter(2, 500, -1)
    buses = "1,1", "2,3", "3,1", "4,2"
    grid = read(
        adding(RING, "MULTI-TERMINAL", "'M',4,4,2,1,3,0,2", *poles, *buses, "1,2,'1',1,100", "3,4,'1',1,100")
    )
    assert grid.loads.demand_mw[1:] == pytest.approx([51, -50, 51, -50])


def test_machines_shunts_and_devices_that_draw_power():
    text = adding(RING, "INDUCTION", "3,'1',1,1,2,1,1,1,1,1,10,0,2,7.0", "2,'1',0,1,2,1,1,1,1,1,10,0,2,9.0")
    text = adding(text, "FIXED SHUNT", "3,'1',1,2.0,5.0", "3,'2',0,4.0,5.0")
    text = adding(
        text, "GNE", "'ON','M',1,2,11,0,0", "1,1,0", "0,0,0,0,0,0,0,0,0,0", "0", "'OFF','M',1,2,0,0,0", "0"
    )
    result = gridrisk.check(read(text))
    assert result.load_mw == 99
    assert result.warnings[0].startswith("1 of the file's 2 gne records (ON) did not reach the grid")


def test_further_ratings_and_ratings_by_current():
    grid = read(RING_35.replace("140.0,0.0,0.0", "140.0,0.0,155.0", 1).replace("120.0", "0.0"))
    ratings_mw = {name: each.tolist() for name, each in grid.branches.other_ratings_mw.items()}
    assert ratings_mw == {"B": [100] * 3, "C": [140] * 3, "5": [155, math.inf, math.inf]}
    assert grid.branches.current_limited == (0, 1, 2)
    assert read(RING.replace("33, 0, 1", "33, 1, 0")).branches.current_limited == ()


def test_a_switching_device_of_version_36_takes_its_rating_set_and_may_be_closed():
    grid = read(adding(version_36(RING_35), "SYSTEM SWITCHING", "1,3,'B',0.0001,'S',0,1,1,2,'coupler'"))
    assert (grid.branches.rating_mw[3], grid.branches.in_service[3], grid.controls.closable) == (
        70,
        False,
        (3,),
    )


@pytest.mark.slow
def test_substations_give_nodes_and_switches():
    import pypowsybl

    path = DATA / "node-breaker.raw"
    grid = read_grid(path)
    assert_flows(grid, powsybl_flows(pypowsybl.network.load(path), grid))
    names = Names(grid)
    assert grid.name(names.find("branch:120-49")) == "branch:L-120-49-1"
    assert {grid.buses.ids[bus.row] for bus in names.members("bus:120")} == {
        f"VL120_node{n}" for n in range(1, 6)
    }
    assert len(names.members("bus:VL120_node1")) == 1


@pytest.mark.slow
def test_rawx_has_the_substations_and_dc_lines_of_raw(tmp_path):
    import powerio
    import pypowsybl

    network = pypowsybl.network.create_four_substations_node_breaker_network()
    network.save(tmp_path / "a.raw", "PSS/E")
    # powerio writes no VSC line and no FACTS device.
    unwritten = r"(?m)^'HVDC1'.*\n.*\n.*\n|^'SVC'.*\n|^.*'[VA]',.*\n"
    (tmp_path / "a.raw").write_text(re.sub(unwritten, "", (tmp_path / "a.raw").read_text()))
    powerio.emit(powerio.parse(tmp_path / "a.raw"), "psse-rawx", tmp_path / "a.rawx")
    raw = gridrisk.check(tmp_path / "a.raw")
    rawx = gridrisk.check(tmp_path / "a.rawx")
    assert (rawx.branch_ids, rawx.switches) == (raw.branch_ids, 59)
    assert (rawx.export_mw, *rawx.flows_mw) == pytest.approx((raw.export_mw, *raw.flows_mw))
    assert raw.export_mw > 0


def test_a_substation_that_lacks_a_terminal_is_read_without_switches():
    text = (DATA / "node-breaker.raw").read_text()
    terminal = next(line for line in text.split("\n") if line.startswith("120,") and "'B',49" in line)
    result = gridrisk.check(read(text.replace(f"{terminal}\n", "")))
    assert result.flows_mw[:9] == pytest.approx(flows(text)[:9])
    assert any(each.startswith("bus:B120: its substation's nodes") for each in result.warnings)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (RING.replace("100.0, 33", "100.0, 27"), "line 1: is RAW version 27"),
        (RING.replace("100.0, 33", "100.0, 23"), "line 4: IDE must be a number"),
        (RING.replace("100.0, 33", "100.0, 34"), "line .*has its name before its ratings"),
        (RING.replace("100.0, 33", "100.0, 35"), "line .*"),
        (RING_35.replace("100.0, 35", "100.0, 33"), "line .*"),
        (RING.replace("0.0,0.1,", "0.0,O.1,", 1), "line 13: XPU must be a number, not 'O.1'"),
        (RING.replace("0.0,0.1,", "0.0,,", 1), "line 13: XPU is missing"),
        (RING.replace("'N2'", "'N2"), "line 5: the quote"),
        (RING.replace("2,'N2'", "1,'N2'"), "line 5: bus 1 is given twice"),
        (RING.partition(LINE_13)[0], "ends within its acline data"),
        (RING.partition("1,2,'1'")[0], "ends before its transformer data does"),
        (
            adding(RING, "TRANSFORMER", "1,3,0,'T'", "0,0.1", "1.0"),
            "line 17: this record lacks one of its lines",
        ),
        (adding(RING, "TWO-TERMINAL", "'A',1,0,50,0", "1", "3"), "cannot carry 50 MW at 0 kV"),
    ],
)
def test_a_fault_is_named_with_its_line(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_file_cut_between_sections_says_so():
    assert "with no Q" in read(RING.partition("0 / END OF AREA")[0]).warnings[0]


@pytest.mark.slow
def test_damaged_files_are_read_or_refused_cleanly():
    chance = random.Random(0)
    texts = [SAMPLE.read_text(), (DATA / "node-breaker.raw").read_text()]
    read_count = 0
    for _ in range(40):
        text = chance.choice(texts)
        at = chance.randrange(len(text))
        with contextlib.suppress(InputError):
            read(
                text[:at]
                + chance.choice([*",'\n/-0 ", "1e308", "", "\n0\n"])
                + text[at + chance.choice([0, 1, 9]) :]
            )
            read_count += 1
    assert 0 < read_count < 40
