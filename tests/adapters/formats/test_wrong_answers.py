"""Small files that release 0.1.0 read wrongly. The right values are those of each format's own solver."""

import pytest

import gridrisk
from gridrisk import read_grid
from solved_ac import solved
from support import DATA

FOLDER = DATA / "wrong-answers"


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "percent"),
    [
        slow("tap-side1.nc", {"t1": 107}),
        slow("trafo-current.json", {"trafo0": 103.1}),
        slow("dcline-voltage.json", {"line0": 81}),
        slow("xward.json", {"line0": 89}),
        slow("zip-load.json", {"line0": 92}),
        ("remote-flat.raw", {"L-3-4-1": 92, "T-2-4-1": 102}),
        ("yq-flat.raw", {"L-1-2-1": 97}),
    ],
)
def test_the_loading_is_that_of_the_formats_own_solver(name, percent):
    own = solved(read_grid(FOLDER / name)).percent
    assert {branch: own[branch] for branch in percent} == pytest.approx(percent, abs=0.4)


@pytest.mark.slow
def test_an_external_grids_limits_for_an_opf_do_not_hold_in_a_power_flow():
    assert abs(solved(read_grid(FOLDER / "extgrid-q.json")).mvar["line1"]) == pytest.approx(3, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("rating", "percent"), [("A", [175]), ("B", [])])
def test_rating_b_is_pandapowers_limit_after_an_outage(rating, percent):
    settings = {"network": {"rating": rating}}
    result = gridrisk.assess(FOLDER / "nminus1.json", ["branch:line0"], settings=settings, max_transitions=1)
    assert [100 * each.loading for each in result.overloads] == pytest.approx(percent, abs=1)
    branches = read_grid(FOLDER / "nminus1.json").branches
    assert branches.other_ratings_mw["B"] == pytest.approx(branches.rating_mw * 175 / 88, rel=0.01)


@pytest.mark.parametrize(
    "end_of_buses", ["0", "0 / END OF BUS DATA, BEGIN LOAD DATA\n0 / END OF LOAD DATA, BEGIN GENERATOR DATA"]
)
def test_raw_23_is_read_also_with_an_empty_section_of_loads(end_of_buses, tmp_path):
    (tmp_path / "a.raw").write_text(
        (FOLDER / "v23.raw").read_text().replace("\n0\n", f"\n{end_of_buses}\n", 1)
    )
    result = gridrisk.check(tmp_path / "a.raw")
    assert (result.flows_mw, result.warnings) == (pytest.approx([30, 30, 60]), ())


@pytest.mark.slow
@pytest.mark.parametrize("pfe_kw", [0, 200])
def test_a_winding_without_impedance_is_read(pfe_kw):
    import pandapower

    net = pandapower.from_json(str(FOLDER / "3w-zero.json"))
    net.trafo3w[["pfe_kw", "i0_percent"]] = float(pfe_kw), pfe_kw / 1000
    grid = read_grid(net if pfe_kw else FOLDER / "3w-zero.json")
    assert list(grid.branches.reactance * 100) == [
        pytest.approx(1 / 30, rel=1e-3),
        0,
        pytest.approx(1 / 30, rel=1e-3),
    ]
    net.trafo3w["vk_lv_percent"] -= 2e-3
    pandapower.runpp(net, numba=False, tolerance_mva=1e-5)
    assert list(solved(grid).voltage_pu.values())[:3] == pytest.approx(list(net.res_bus.vm_pu), abs=2e-5)
