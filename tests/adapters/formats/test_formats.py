"""Every format, against its own library's flows and the totals that its publisher gives."""

import base64
import gzip
import json
import re
import sys
import zipfile

import numpy as np
import pytest
from scipy.io import savemat

import gridrisk
from gridrisk import InputError, read_grid
from gridrisk_adapters.events.inbound import parse_event
from gridrisk_adapters.formats import archives
from gridrisk_adapters.formats.tables.parameters import with_table
from gridrisk_adapters.storage.packing import pack, plain, rebuilt, unpack
from gridrisk_daemon.state.applier import EventApplier
from gridrisk_daemon.state.models import Inputs
from gridrisk_shared.config.schema import Preparation
from references import MATPOWER, PGLIB, assert_flows, pandapower_flows, powsybl_flows, pypower_flows, tables
from servers import event
from support import RTS96, papers, shared

pytestmark = pytest.mark.slow
MICRO = "MicroGridTestConfiguration_T4_BE_BB_Complete_v2.zip"


def sample(name):
    return shared(f"reference/formats/{name}")


def applier_after(grid, *events):
    applier = EventApplier(Inputs(grid, Preparation(), papers()))
    for number, document in enumerate(events, 1):
        applier.apply(applier.resolve(parse_event(json.dumps(document)), number, applier.model))
    return applier


@pytest.mark.parametrize(
    ("name", "buses", "load_mw"),
    [
        ("RTS-GMLC.RAW", 73, 8550),
        ("two_area_case_trf3w.raw", 13, 259),
        ("IEEE_24_bus_rev35.raw", 24, 1619),
        ("cgmes_smallgrid.zip", 115, 4032),
        (MICRO, 7, 401),
        ("simple-eu.uct", 12, 24500),
        ("fb-constraint-crac-network.xiidm", 12, 24000),
        ("node-breaker.xiidm", 4, 600),
        ("pglib_case30_ieee.mat", 30, 283.4),
        ("rts_gmlc_pandapower.json", 73, 8550),
        ("case24_ieee_rts.json", 24, 2850),
        ("case33bw.m", 33, 3.715),
        ("case533mt_hi.m", 533, 14.873542),
        ("frankenstein_00.m", 4, 29.4),
        # Its 350 MW, less the 100 at a bus of type 4, plus three shunts in service.
        ("case7_tplgy.m", 7, 253),
        ("case3.m", 3, 315),
    ],
)
def test_other_peoples_files(name, buses, load_mw):
    grid = read_grid(path := sample(name))
    result = gridrisk.check(grid)
    assert (result.buses, result.load_mw) == (buses, pytest.approx(load_mw))
    if path.suffix in (".m", ".mat"):
        text = path if path.suffix == ".m" else PGLIB / "pglib_opf_case30_ieee.m"
        assert result.flows_mw == pytest.approx(pypower_flows(text, grid), abs=1e-6)
    elif path.suffix == ".json":
        import pandapower

        assert_flows(grid, pandapower_flows(pandapower.from_json(str(path))))
    else:
        import pypowsybl

        assert_flows(grid, powsybl_flows(pypowsybl.network.load(path), grid))
    assert gridrisk.check(rebuilt(unpack(pack({"grid": plain(grid)}))["grid"])).flows_mw == result.flows_mw
    assert np.isfinite(gridrisk.assess(grid, max_transitions=60).risk.loss_mw.upper)


@pytest.mark.parametrize(
    "path",
    [
        *(MATPOWER / f"case{name}.m" for name in ("118", "141", "300", "16ci", "1888rte", "_RTS_GMLC")),
        *(PGLIB / f"pglib_opf_case{name}.m" for name in ("240_pserc", "1803_snem", "2736sp_k")),
    ],
    ids=lambda path: path.stem,
)
def test_public_cases(path):
    grid = read_grid(path)
    assert np.nanmax(np.abs(gridrisk.check(grid).flows_mw - pypower_flows(path, grid))) < 1e-6
    assert np.isfinite(gridrisk.assess(grid, max_transitions=20).risk.loss_mw.upper)


def test_a_pypowsybl_network_with_dc_lines_a_phase_shifter_and_places():
    import pypowsybl

    network = pypowsybl.network.create_four_substations_node_breaker_network()
    for number, name in enumerate(network.get_substations().index):
        network.create_extensions("substationPosition", id=name, latitude=48.0, longitude=2.0 + number)
    network.update_generators(id="GH1", target_p=165.4)
    network.per_unit = True
    grid = read_grid(network)
    assert network.per_unit
    network.per_unit = False
    assert_flows(grid, powsybl_flows(network, grid))
    drawn_mw = dict(zip(grid.loads.ids, grid.loads.demand_mw, strict=True))
    assert (drawn_mw["VSC1"], drawn_mw["VSC2"]) == (
        10,
        pytest.approx(network.get_vsc_converter_stations().p["VSC2"]),
    )
    assert grid.buses.position[[0, -1]].tolist() == [[2, 48], [5, 48]]


def test_a_pandapower_network_with_switches_three_windings_and_a_dc_line(tmp_path):
    import pandapower.networks

    net = pandapower.networks.example_multivoltage()
    net.xward["in_service"] = False
    pandapower.create_dcline(net, 32, 35, 5, 2, 0.1, 1, 1)
    pandapower.to_json(net, str(tmp_path / "net.json"))
    for source in net, tmp_path / "net.json":
        assert_flows(grid := read_grid(source), pandapower_flows(net))
    assert len(gridrisk.assess(grid, "branch:trafo3w0", max_transitions=1).initial_outages) == 3
    assert grid.branches.rating_mw[0] == pytest.approx(3**0.5 * 110 * net.line.max_i_ka[0])


def test_pandapowers_json_builds_no_object_and_opens_no_path(tmp_path):
    document = json.loads(sample("case24_ieee_rts.json").read_text())
    document["_object"]["x"] = {"_module": "this", "_class": "s", "_object": "{}"}
    (tmp_path / "a.json").write_text(json.dumps(document))
    assert (gridrisk.check(tmp_path / "a.json").buses, "this" in sys.modules) == (24, False)
    (tmp_path / "bus.json").write_text(document["_object"]["bus"]["_object"])
    document["_object"]["bus"]["_object"] = str(tmp_path / "bus.json")
    (tmp_path / "a.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="not valid JSON"):
        read_grid(tmp_path / "a.json")


def test_amperes_become_mva_and_ids_and_names_are_kept():
    grid, raw = read_grid(sample(MICRO)), read_grid(sample("RTS-GMLC.RAW"))
    row = grid.branches.ids.index("b58bf21a-096a-4dae-9a01-3f03b60c24c7")
    ratings_mw = [each[row] for each in (grid.branches.rating_mw, *grid.branches.other_ratings_mw.values())]
    assert ratings_mw == pytest.approx([3**0.5 * 0.225 * amperes for amperes in (1443, 1574, 1705)])
    assert (grid.branches.names[row], raw.buses.names[0]) == ("BE-Line_2", "ABEL")
    (name,) = gridrisk.assess(raw, "branch:101-102", max_transitions=1).initial_outages
    assert raw.branches.rating_mw[raw.branches.ids.index(name[7:])] == pytest.approx(175)


def test_a_switch_is_opened_and_closed_by_events_and_never_fails_by_itself():
    import pypowsybl

    grid, switch = read_grid(path := sample("node-breaker.xiidm")), "BREAKER-BB1-VL1_VL2_1"
    opened = event("state", {"in_service": {f"switch:{switch}": False}, "demand_mw": {"LOAD": 600}})
    (network := pypowsybl.network.load(path)).open_switch(switch)
    given = applier_after(grid, opened).scenario().given
    assert_flows(given, powsybl_flows(network, given))
    closed = applier_after(read_grid(network), event("restoration", {"elements": [f"switch:{switch}"]}))
    assert gridrisk.check(closed.scenario().given).flows_mw == pytest.approx(gridrisk.check(grid).flows_mw)
    failing = " ".join(each.element for each in gridrisk.assess(grid).breakdown.by_first_outage)
    assert set(re.findall(r"branch:([^+ ]+)", failing)) == set(grid.branches.ids[:4])


def test_an_ssh_profile_is_an_event(tmp_path):
    import pypowsybl

    network = pypowsybl.network.load(path := sample(MICRO))
    load, line = network.get_loads().index[0], network.get_lines().index[0]
    network.update_loads(id=load, p0=77.0, q0=11.0)
    network.update_generators(id=network.get_generators().index[0], target_p=101.0)
    network.update_boundary_lines(id=network.get_boundary_lines().index[0], p0=-20.0)
    network.update_lines(id=line, connected1=False)
    network.save(tmp_path / "out", "CGMES", {"iidm.export.cgmes.profiles": "SSH"})
    text = next(tmp_path.glob("*SSH.xml")).read_text()
    model = event("model", {"format": "cgmes", "content": base64.b64encode(path.read_bytes()).decode()})
    applier = applier_after(read_grid(RTS96), model, event("state", {"cgmes_ssh": text}))
    given, expected = applier.scenario().given, read_grid(network)
    assert applier.present.outages() == [f"branch:{line}"]
    assert given.loads.demand_mw == pytest.approx(expected.loads.demand_mw)
    assert given.ac.demand_mvar == pytest.approx(expected.ac.demand_mvar)
    assert given.units.output_mw == pytest.approx(expected.units.output_mw)
    for wrong, cause in (
        (text.replace(load, "other"), "not a unit or a load"),
        ("<!DOCTYPE a><a/>", "DOCTYPE"),
    ):
        with pytest.raises(InputError, match=cause):
            applier_after(expected, event("state", {"cgmes_ssh": wrong}))


@pytest.mark.parametrize(
    "name", ["RTS-GMLC.RAW", "simple-eu.uct", "node-breaker.xiidm", "case24_ieee_rts.json"]
)
def test_a_file_reads_the_same_however_it_is_saved_named_or_packed(name, tmp_path):
    text, expected = sample(name).read_text(), gridrisk.check(sample(name))
    (tmp_path / name.upper()).write_text(text, "utf-16", newline="\r\n")
    (tmp_path / "grid.txt").write_text(text, "utf-8-sig")
    (tmp_path / f"{name}.gz").write_bytes(gzip.compress(text.encode()))
    (tmp_path / "a.zip").write_bytes(archives.zipped({f"folder/{name}": text.encode()}))
    assert [gridrisk.check(path) for path in tmp_path.iterdir()] == [expected] * 4
    (cut := tmp_path / f"cut-{name}").write_text(text[: len(text) // 3 + 7])
    with pytest.raises(InputError, match=f"cut-{name}"):
        read_grid(cut)


def test_cgmes_may_be_a_folder_or_a_zip_of_zips(tmp_path):
    files = archives.unzipped(sample(MICRO).read_bytes(), "")
    nested = {f"{name}.zip": archives.zipped({name: content}) for name, content in files.items()}
    (tmp_path / "nested.zip").write_bytes(archives.zipped(nested))
    zipfile.ZipFile(tmp_path / "nested.zip").extractall(tmp_path / "folder")
    assert [gridrisk.check(tmp_path / name).load_mw for name in ("nested.zip", "folder")] == [401, 401]


def test_what_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "MAX_UNPACKED_MB", 1)
    savemat(tmp_path / "a.mat", {"mpc": tables(RTS96)}, do_compression=True)
    assert gridrisk.check(tmp_path / "a.mat") == gridrisk.check(RTS96)
    savemat(tmp_path / "a.mat", {"bus": np.zeros(2**18)}, do_compression=True)
    (tmp_path / "a.m.gz").write_bytes(gzip.compress(bytes(2**21)))
    (tmp_path / "a.zip").write_bytes(archives.zipped({"a.xml": bytes(2**21)}))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="unpacks to more than the limit"):
            read_grid(path)


@pytest.mark.parametrize(
    ("name", "extra"), [("a.xiidm", "powsybl"), ("a.json", "pandapower"), ("a.nc", "pypsa")]
)
def test_a_missing_extra_names_its_command(name, extra, tmp_path, monkeypatch):
    for library in "pypowsybl", "pandapower", "pypsa":
        monkeypatch.setitem(sys.modules, library, None)
    (tmp_path / name).write_text("0\n" * 9)
    with pytest.raises(InputError, match=rf"pip install 'gridrisk\[{extra}\]'"):
        read_grid(tmp_path / name)


def test_places_and_names_come_from_a_table(tmp_path):
    (tmp_path / "a.csv").write_text("Orte\r\nBus;Name;Lat;Lon\r\n102;Zürich;47,37;8,54", "cp1252")
    buses = with_table(read_grid(RTS96), tmp_path / "a.csv").buses
    assert (buses.names[:2], buses.position[1].tolist(), buses.is_geographic) == (
        ("", "Zürich"),
        [8.54, 47.37],
        True,
    )
