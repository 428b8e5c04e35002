"""What is particular to CGMES, pandapower and PyPSA, against each one's own library."""

import json
import re

import numpy as np
import pytest

import gridrisk
from gridrisk import InputError, read_grid
from gridrisk_adapters.formats import archives, parse_grid
from gridrisk_engine.network.set_points import dc_link_demands, with_taps
from references import assert_flows, pandapower_flows
from support import DATA, shared

pytestmark = pytest.mark.slow
RING = archives.unzipped((DATA / "misread-files" / "cgmes3.zip").read_bytes(), "")
SSH = RING["ring100_SSH.xml"].decode()


def ring_with(**profiles):
    files = RING | {f"ring100_{name}.xml": text and text.encode() for name, text in profiles.items()}
    return parse_grid(archives.zipped({name: each for name, each in files.items() if each}), "cgmes", "ring")


def test_a_boundary_can_be_supplied(tmp_path):
    model = shared("reference/more-formats/smallgrid_without_boundary.zip")
    files = archives.unzipped(shared("reference/formats/cgmes_smallgrid.zip").read_bytes(), "")
    (tmp_path / "boundary.zip").write_bytes(
        archives.zipped({name: each for name, each in files.items() if "_BD_" in name})
    )
    assert gridrisk.check(read_grid(model, boundary=tmp_path / "boundary.zip")).export_mw == pytest.approx(
        210
    )
    assert np.isfinite(read_grid(model, boundary=tmp_path).buses.position).all()
    (tmp_path / "model.zip").write_bytes(model.read_bytes())
    assert gridrisk.check(tmp_path).export_mw == pytest.approx(210)


def test_a_missing_or_a_second_profile_is_named():
    warnings = " ".join(gridrisk.check(ring_with(SSH=None)).warnings)
    assert "the grid has no load" in warnings
    assert "has no power in any SSH profile" in warnings
    with pytest.raises(InputError, match="its EQ profile is missing"):
        ring_with(EQ=None)
    with pytest.raises(InputError, match="keep the SSH profiles of one moment only"):
        ring_with(SSH2=SSH.replace("EnergyConsumer.p>90", "EnergyConsumer.p>80"))


def test_equipment_that_is_not_in_service_is_out():
    line = read_grid(DATA / "misread-files" / "cgmes3.zip").branches.ids[2]
    idle = f'<cim:Equipment rdf:about="#_{line}"><cim:Equipment.inService>false</cim:Equipment.inService>'
    changed = SSH.replace("</rdf:RDF>", f"{idle}</cim:Equipment></rdf:RDF>")
    assert gridrisk.check(ring_with(SSH=changed)).flows_mw[:3] == pytest.approx([90, 90, 0])


def test_equipment_that_the_library_drops_is_named():
    equipment = (
        RING["ring100_EQ.xml"].decode().replace("cim:SynchronousMachine ", "cim:PowerElectronicsConnection ")
    )
    grid = ring_with(EQ=equipment.replace("cim:SynchronousMachine>", "cim:PowerElectronicsConnection>"))
    assert grid.source.cautions[0].startswith("1 of the file's 1 PowerElectronicsConnection records")


def test_moving_the_taps_gives_the_grid_of_an_ssh_profile_with_those_taps():
    path = shared("reference/more-formats/cgmes3_microgrid.zip")
    grid = read_grid(path)
    files = archives.unzipped(path.read_bytes(), "")
    steps = rb"(<cim:(?:TapChanger.step|SvTapStep.position)>)(\d+)"
    for name in files:
        files[name] = re.sub(steps, lambda step: b"%s%d" % (step[1], int(step[2]) + 3), files[name])
    moved = with_taps(grid, {f"_{each.id}": each.position + 3 for each in grid.tap_changers})
    expected = parse_grid(archives.zipped(files), "cgmes", "moved")
    assert len(grid.tap_changers) == 7
    assert moved.branches.reactance == pytest.approx(expected.branches.reactance, rel=1e-9)
    assert moved.branches.shift_rad == pytest.approx(expected.branches.shift_rad)
    assert moved.ac.impedance_pu == pytest.approx(expected.ac.impedance_pu)
    assert moved.ac.tap == pytest.approx(expected.ac.tap)
    positions = {each.branch: each.position for each in moved.tap_changers}
    assert len(grid.controls.phase_shifters) == 4
    for shifter in grid.controls.phase_shifters:
        at_tap = shifter.tap_shifts_rad[shifter.tap_positions.index(positions[shifter.branch])]
        assert at_tap == pytest.approx(expected.branches.shift_rad[shifter.branch])
    with pytest.raises(InputError, match=r"has the taps .*, not 99"):
        with_taps(grid, {grid.tap_changers[0].id: 99})


@pytest.mark.parametrize("version", ["16", "100"])
def test_hvdc_set_points_come_from_the_ssh_profile(version, tmp_path):
    import pypowsybl

    network = pypowsybl.network.create_four_substations_node_breaker_network()
    network.update_hvdc_lines(id="HVDC2", target_p=55.0)
    network.save(tmp_path / "grid", "CGMES", {"iidm.export.cgmes.cim-version": version})
    grid = read_grid(tmp_path)
    link = next(each for each in grid.controls.dc_links if grid.loads.ids[each.from_load] == "LCC1")
    sent_mw, received_mw = grid.loads.demand_mw[[link.from_load, link.to_load]]
    assert (sent_mw, received_mw) == pytest.approx((55, -54), abs=1)
    assert not [each for each in grid.source.cautions if "did not reach" in each]
    doubled = dc_link_demands(grid, {"_LCC1": 110, "_LCC2": 0})
    assert doubled == pytest.approx({link.from_load: 110, link.to_load: received_mw * 110 / sent_mw})


def test_the_couplers_and_the_links_ranges_are_read():
    import pypowsybl

    grid = read_grid(pypowsybl.network.create_four_substations_node_breaker_network())
    assert [grid.branches.ids[row] for row in grid.controls.closable] == ["S1VL2_COUPLER"]
    assert [(each.min_mw, each.max_mw) for each in grid.controls.dc_links] == [(-300, 300)] * 2


@pytest.fixture
def net():
    """Two external grids, a three-winding transformer and a phase shifter."""
    import pandapower as pp

    net = pp.create_empty_network()
    pp.create_buses(net, 5, [110, 110, 110, 20, 10])
    pp.create_ext_grid(net, 0, va_degree=2)
    pp.create_ext_grid(net, 1)
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], 30, 0.1, 0.4, 0, 0.5)
    taps = {
        "tap_side": "hv",
        "tap_min": -4,
        "tap_max": 4,
        "tap_neutral": 0,
        "tap_pos": 1,
        "tap_step_degree": 1.5,
    }
    pp.create_transformer_from_parameters(
        net, 0, 2, 90, 110, 110, 0, 10, 0, 0, tap_changer_type="Ideal", **taps
    )
    pp.create_transformer3w(net, 2, 3, 4, "63/25/38 MVA 110/20/10 kV", max_loading_percent=80)
    pp.create_loads(net, [3, 4], [10, 20])
    pp.create_sgen(net, 3, 4, name="pv_module")
    return net


def test_pandapowers_slacks_ratings_and_taps(net, tmp_path):
    import pandapower

    pandapower.to_json(net, str(tmp_path / "a.json"))
    grid = read_grid(tmp_path / "a.json")
    assert_flows(grid, pandapower_flows(net))
    assert grid.branches.rating_mw[3:] == pytest.approx([0.8 * 63, 0.8 * 25, 0.8 * 38])
    assert grid.branches.current_limited == (0, 1, 2)
    (shifter,) = grid.controls.phase_shifters
    assert shifter.tap_positions == tuple(range(-4, 5))
    assert np.degrees(shifter.tap_shifts_rad) == pytest.approx(1.5 * np.arange(-4, 5))
    assert gridrisk.check(net).solved_flows.largest_gap_mw < 1e-6
    net.load["p_mw"] *= 2
    assert gridrisk.check(net).solved_flows is None


def test_pandapowers_first_layout_in_kilowatts():
    def table(**columns):
        return {name: dict(enumerate(values)) for name, values in columns.items()}

    line = {"length_km": [1] * 2, "r_ohm_per_km": [0.1] * 2, "x_ohm_per_km": [1, 2], "c_nf_per_km": [0] * 2}
    line |= {"max_i_ka": [1] * 2, "df": [1] * 2, "parallel": [1] * 2, "in_service": [True] * 2}
    document = {
        "version": 1.6,
        "f_hz": 50,
        "sn_kva": 1000,
        "bus": table(vn_kv=[20, 20], in_service=[True] * 2),
        "ext_grid": table(bus=[0], vm_pu=[1], va_degree=[0], in_service=[True]),
        "load": table(bus=[1], p_kw=[4000], q_kvar=[0], scaling=[1], in_service=[True]),
        "sgen": table(bus=[1], type=["PV"], p_kw=[-1000], q_kvar=[0], scaling=[1], in_service=[True]),
        "gen": table(bus=[1], p_kw=[-500], vm_pu=[1], scaling=[1], in_service=[False]),
        "line": table(from_bus=[0, 0], to_bus=[1, 1], **line),
    }
    assert gridrisk.check(
        parse_grid(json.dumps(document).encode(), "pandapower", "old")
    ).flows_mw == pytest.approx([2, 1])


def test_a_pypsa_network_with_links_storage_a_dc_grid_and_another_carrier():
    import pypsa

    network = pypsa.Network(snapshots=range(2))
    network.add("Bus", ["a", "b", "c"], v_nom=380)
    network.add("Bus", ["d", "e"], v_nom=500, carrier="DC")
    network.add("Bus", "heat", carrier="heat")
    network.add("Line", ["ab", "bc"], bus0=["a", "b"], bus1=["b", "c"], x=[20, 30], s_nom=200, s_max_pu=0.7)
    network.add(
        "Line", "ac", bus0="a", bus1="c", type="Al/St 240/40 4-bundle 380.0", length=90, num_parallel=2
    )
    network.add("Line", ["de1", "de2"], bus0="d", bus1="e", r=[1, 3], s_nom=99)
    network.add("Generator", "g", bus="a", p_nom=500, p_set=10)
    network.add("StorageUnit", "g", bus="b", p_nom=50, p_set=15)
    network.add("Load", "l", bus="c", p_set=[120, 999])
    network.add("Load", "warmth", bus="heat", p_set=30)
    network.add(
        "Link", ["in", "out"], bus0=["a", "e"], bus1=["d", "c"], p_set=[40, 36], efficiency=0.9, p_nom=60
    )
    network.add("Link", "pump", bus0="b", bus1="heat", p_set=10, efficiency=3)
    network.add("ShuntImpedance", "s", bus="b", g=1e-5)
    grid = read_grid(network)
    assert network.generators.control["g"] == "PQ"
    network.lpf()
    assert_flows(grid, network.lines_t.p0.iloc[0].to_dict())
    assert (grid.branches.rating_mw[0], grid.units.ids) == (200, ("g", "StorageUnit g"))
    assert [(each.id, each.min_mw, each.max_mw) for each in grid.controls.dc_links] == [
        ("in", 0, 60),
        ("out", 0, 60),
    ]
    assert gridrisk.check(network).solved_flows.largest_gap_mw < 1e-6
