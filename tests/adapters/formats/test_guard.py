"""What every format goes through: detection, the account of its records, and the test of its solved state."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, runpf
from scipy.io import savemat

import gridrisk
from gridrisk import InputError, read_grid
from gridrisk_adapters.formats import archives, with_solved_flows
from gridrisk_adapters.formats.guard import guarded
from gridrisk_adapters.formats.reading import Inventory, Reading, Solution
from gridrisk_adapters.storage.packing import pack, plain, rebuilt, unpack
from references import MATPOWER, tables
from support import DATA, PAPERS, RTS96, make_grid

RAW = (DATA / "misread-files" / "v34.raw").read_bytes()


@pytest.fixture(scope="module")
def solved():
    return runpf(tables(MATPOWER / "case118.m"), ppoption(VERBOSE=0, OUT_ALL=0))[0]


def saved(case, folder, columns):
    fields = {"baseMVA": 100, "bus": case["bus"], "gen": case["gen"], "branch": case["branch"][:, :columns]}
    savemat(folder / "a.mat", {"mpc": fields})
    return read_grid(folder / "a.mat")


@pytest.mark.parametrize("columns", [13, 17], ids=["from voltages", "from flows"])
def test_the_solved_flows_are_pypowers_and_the_gap_is_reported(solved, columns, tmp_path):
    grid = saved(solved, tmp_path, columns)
    assert grid.measured_flows is None
    measured = with_solved_flows(grid).measured_flows
    assert measured.flow_mw + 1j * measured.flow_mvar == pytest.approx(solved["branch"][:, 13:15] @ [1, 1j])
    result = gridrisk.check(grid)
    gap_mw = np.abs(result.flows_mw - solved["branch"][:, 13])
    assert result.solved_flows.largest_gap_mw == pytest.approx(gap_mw.max())
    assert result.solved_flows.largest_gap_element == f"branch:{gap_mw.argmax() + 1}"
    assert result.to_dict()["solved_flows"]["branches"] == 186
    assert gridrisk.check(rebuilt(unpack(pack({"grid": plain(grid)}))["grid"])) == result


def test_a_new_dispatch_is_not_compared_with_the_files_solution(solved, tmp_path):
    grid = saved(solved, tmp_path, 17)
    moved = replace(grid, units=replace(grid.units, output_mw=grid.units.output_mw[::-1].copy()))
    assert gridrisk.check(moved).solved_flows is None


def test_a_misread_branch_is_found_at_its_buses_and_leads_every_result(solved, tmp_path):
    grid = saved(solved, tmp_path, 13)
    impedance_pu = grid.ac.impedance_pu.copy()
    impedance_pu[7] *= 4
    wrong = replace(grid, ac=replace(grid.ac, impedance_pu=impedance_pu))
    read = guarded(Reading(wrong, Inventory(), Solution(grid.ac.start_pu)), "a format", "a file")
    warnings = gridrisk.assess(read, max_transitions=1).warnings
    assert any(
        each.startswith(("bus:8, bus:5: the file's solved", "bus:5, bus:8: the file's solved"))
        for each in warnings
    )


def test_flows_far_from_the_solved_ones_lead_every_result():
    grid = make_grid([0, 90], [(0, 90, 0, 200)], [(0, 1, 0.1, 100), (0, 1, 0.1, 100)])
    solution = Solution(from_mva=np.array([80 + 0j, 10]), to_mw=np.array([-80.0, -10]))
    read = guarded(Reading(grid, Inventory(), solution), "a format", "a file")
    (warning,) = gridrisk.check(read, settings=PAPERS).warnings
    assert warning.startswith(
        "the base flows differ from the file's solved flows by 78% in all, and by 35.0 MW"
    )


def test_a_grid_with_no_load_is_never_assessed_as_sound():
    empty = make_grid([0, 0], [(0, 0, 0, 200)], [(0, 1, 0.1, 100)])
    assert "the grid has no load" in " ".join(gridrisk.assess(empty, max_transitions=1).warnings)


def test_tables_of_extensions_and_dc_limits_of_a_matpower_case(tmp_path):
    extras = (
        "mpc.convdc = [1 2; 3 4];\nmpc.dcline = [101 201 1 50 48 0 0 1 1 -20 100; 101 301 0 5 5 0 0 1 1 0 9];"
    )
    (tmp_path / "a.m").write_text(RTS96.read_text() + extras)
    grid = read_grid(tmp_path / "a.m")
    result = gridrisk.check(grid)
    assert {each.kind: (each.in_file, each.read) for each in result.records} == {
        "bus": (73, 73),
        "gen": (99, 99),
        "branch": (120, 120),
        "dcline": (2, 2),
        "convdc": (2, 0),
    }
    assert result.warnings[0].startswith("2 of the file's 2 convdc records did not reach the grid")
    link, stopped = grid.controls.dc_links
    assert (link.in_service, stopped.in_service) == (True, False)
    assert (link.min_mw, link.max_mw, *grid.loads.demand_mw[[link.from_load, link.to_load]]) == (
        -20,
        100,
        50,
        -48,
    )


@pytest.mark.parametrize(
    "path",
    [
        RTS96,
        *(DATA / "formats").iterdir(),
        DATA / "node-breaker.raw",
        DATA / "misread-files" / "one-line.rawx",
    ],
    ids=lambda path: path.name,
)
@pytest.mark.parametrize("name", ["grid.txt", "grid.json"])
def test_a_format_is_told_by_its_content(path, name, tmp_path):
    (tmp_path / name).write_text(path.read_text(), "utf-16")
    assert gridrisk.check(tmp_path / name) == gridrisk.check(path)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        (
            "a.txt",
            b"from,to,x\n1,2,0.1\n",
            "is not in a known grid format. The formats .* MATPOWER, PSS/E RAW",
        ),
        ("a.bin", bytes(range(256)), "is not in a known grid format"),
        ("a.txt", b"", "is empty"),
        ("a.sav", b"FuP_pHyS\0\0", "a PSS/E or PSLF saved case: export it as RAW or EPC"),
        ("a.zip", archives.zipped({"a.raw": RAW, "b.raw": RAW}), "exactly one grid file, but a.raw, b.raw"),
    ],
)
def test_a_file_of_no_known_format_is_told_so(name, content, cause, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_grid(tmp_path / name)


def test_a_zip_may_hold_other_files_beside_its_grid(tmp_path):
    (tmp_path / "a.zip").write_bytes(
        archives.zipped({"a.raw": RAW, "a.aux": b"", "read me.txt": b"", "a.dyr": b""})
    )
    assert gridrisk.check(tmp_path / "a.zip").format == "PSS/E RAW"
