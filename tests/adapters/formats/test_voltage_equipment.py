"""Voltage control, shunts, loads and taps in the formats of numbered buses, against PYPOWER.

Every case is one grid: the slack at bus 1, a plant at bus 2 behind a transformer to bus 3, and a load there.
"""

import numpy as np
import pytest
from pypower.api import ppoption, runpf
from scipy.optimize import brentq

from gridrisk import InputError, read_grid
from gridrisk_adapters.formats import parse_grid
from gridrisk_engine.network.set_points import with_taps
from references import MATPOWER
from solved_ac import solved
from support import DATA, card, shared


def pypower_pu(plant_pu=1.0, shunt_mvar=0.0, load_mva=150 + 80j, ratio=1.0, reactance_pu=0.1):
    """The voltages of buses 2 and 3."""
    bus = np.array([[n, 4 - n, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9] for n in (1, 2, 3)], float)
    bus[2, [2, 3, 5]] = load_mva.real, load_mva.imag, shunt_mvar
    gen = np.array(
        [[n, 75, 0, 999, -999, pu, 100, 1, 999, 0] + [0] * 11 for n, pu in ((1, 1), (2, plant_pu))]
    )
    branch = [[1, 3, 0, 0.1, 0, 0, 0, 0, 0, 0, 1, -360, 360]]
    branch += [[2, 3, 0, reactance_pu, 0, 0, 0, 0, ratio, 0, 1, -360, 360]]
    case = {
        "version": "2",
        "baseMVA": 100.0,
        "bus": bus,
        "gen": gen.astype(float),
        "branch": np.array(branch),
    }
    result, has_converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert has_converged
    return result["bus"][1:, 7]


def own_pu(grid):
    return pytest.approx(list(solved(grid).voltage_pu.values())[1:3], abs=2e-5)


def raw(held=0, load="150,80", shunt="", taps="0,0,1.1,0.9,1.1,0.9,33,0", table=""):
    sections = [
        "0,100,33,0,0,60\n\n\n1,'A',230,3\n2,'B',20,2\n3,'C',230,1",
        f"3,'1',1,1,1,{load}",
        "",
        f"1,'1',75,0,999,-999,1.0,0\n2,'1',75,0,999,-999,1.0,{held}",
        "1,3,'1',0,0.1,0,500",
        f"2,3,0,'1',1,1,1,0,0,2,'',1\n0,0.1,100\n1.0,0,0,500,0,0,{taps}\n1.0,0",
        *["", "", "", table, "", "", "", "", "", "", shunt],
    ]
    return parse_grid(
        ("".join(f"{each}\n0\n" if each else "0\n" for each in sections) + "Q").encode(), "psse", "a"
    )


def aux(held=2, load="150 80 0 0", shunt="", curve=""):
    text = f"""
Bus (Number,Name,NomkV,Slack,SubNumber) {{
1 "A" 230 "YES" 1
2 "B" 20 "NO" 2
3 "C" 230 "NO" 2
}}
Substation (Number,Name) {{
1 "North"
2 "South"
}}
Gen (BusNum,ID,MWSetPoint,MWMax,MvarMax,MvarMin,VoltSet,RegBusNum,UseCapCurve) {{
1 "1" 75 999 999 -999 1.0 1 "NO"
2 "1" 75 999 999 -999 1.0 {held} "YES"
{curve}
}}
Load (BusNum,ID,SMW,SMvar,ZMW,ZMvar) {{
3 "1" {load}
}}
Shunt (BusNum,ID,MvarNom,ShuntMode,RegHigh,RegLow,BlockNumberStep1,BlockMvarPerStep1) {{
{shunt}
}}
Branch (BusNumFrom,BusNumTo,Circuit,BranchDeviceType,R,X,Tap,ControlType,TapMax,TapMin,TapStepSize) {{
1 3 "1" "Line" 0 0.1 1 "Fixed" 0 0 0
2 3 "1" "Transformer" 0 0.1 1 "LTC" 1.1 0.9 0.00625
}}
"""
    return parse_grid(text.replace(" {\n", "\n{\n").encode(), "powerworld", "a")


def epc(held=2, load="150 80 0 0 0 0", shunt=""):
    text = f"""title
!
solution parameters
sbase 100.0
!
bus data [3]
1 "A" 230 : 0 1.0 1.0 0 1 1 1.1 0.9
2 "B" 20 : 2 1.0 1.0 0 1 1 1.1 0.9
3 "C" 230 : 1 1.0 1.0 0 1 1 1.1 0.9
branch data [1]
1 "A" 230 3 "C" 230 "1" 1 " " : 1 0 0.1 0 500 0 0
transformer data [1]
2 "B" 20 3 "C" 230 "1" " " : 1 2 -1 " " 0 0 -1 " " 0 -1 " " 0 1 1 100 0 0.1 0 0 0 0 20 230 0 0 0 0 /
500 0 0 0 1 1.1 0.9 1.05 0.95 0.00625 1.0 1.0 1.0 1.0
generator data [2]
1 "A" 230 "1" " " : 1 1 "A" 230 1 1 1 1 75 999 0 0 999 -999 100
2 "B" 20 "1" " " : 1 {held} " " 0 1 1 1 1 75 999 0 0 999 -999 100
load data [1]
3 "C" 230 "1" " " : 1 {load}
svd data [{int(bool(shunt))}]
{shunt}
end
"""
    return parse_grid(text.encode(), "pslf", "a")


def cdf(held=0):
    lines = [card((9, "01/01/24"), (37, "100.0")), "BUS DATA FOLLOWS"]
    for number, kind, load, output, remote in (1, 3, 0, 75, 0), (2, 2, 0, 75, held), (3, 0, 150 + 80j, 0, 0):
        powers = (49, load.real), (58, load.imag), (67, output)
        limits = (90, 1.0), (98, 999 * bool(kind)), (106, -999 * bool(kind)), (127, remote)
        lines.append(card((4, number), (17, "Bus"), (26, kind), (33, 1.0), *powers, (83, 230), *limits))
    lines += ["-999", "BRANCH DATA FOLLOWS", card((4, 1), (9, 3), (17, 1), (19, 0), (40, 0.1))]
    taps = (82, 1.0), (97, 0.9), (104, 1.1), (111, ".00625")
    lines += [card((4, 2), (9, 3), (17, 1), (19, 2), (40, 0.1), *taps), "-999", "END OF DATA"]
    return parse_grid("\n".join(lines).encode(), "cdf", "a")


def epc_device(kind):
    """Five sections of 25 Mvar."""
    return f'3 "C" 230 "1" " " : 1 {kind} 3 "C" 230 1 1 0 0 0 0 0.01 0 1.25 0 0 0 0 1 1 0 0 0 0 0 0 5 0.25'


@pytest.mark.parametrize("write", [raw, aux, epc, cdf])
def test_a_plant_holds_a_distant_bus(write):
    assert pypower_pu() == own_pu(write())
    assert pypower_pu(brentq(lambda pu: pypower_pu(pu)[1] - 1, 1, 1.2)) == own_pu(write(held=3))


@pytest.mark.parametrize("write", [raw, aux, epc, cdf])
def test_a_tap_moves_by_the_files_steps(write):
    grid = write(taps="1,3,1.1,0.9,1.1,0.9,33,0") if write is raw else write()
    assert grid.tap_changers[0].position == 17
    assert pypower_pu(ratio=0.95) == own_pu(with_taps(grid, {"T-2-3-1": 9}))


def test_an_impedance_follows_the_tap_by_its_table():
    grid = raw(taps="1,3,1.1,0.9,1.1,0.9,33,1", table="1,0.9,0.8,1.0,1.0,1.1,1.3")
    assert pypower_pu(ratio=0.95, reactance_pu=0.09) == own_pu(with_taps(grid, {"T-2-3-1": 9}))


@pytest.mark.parametrize(
    ("write", "load"), [(raw, "150,20,0,0,0,-60"), (aux, "150 20 0 60"), (epc, "150 20 0 0 0 60")]
)
def test_a_load_of_constant_impedance_acts_as_a_shunt(write, load):
    assert pypower_pu(shunt_mvar=-60, load_mva=150 + 20j) == own_pu(write(load=load))


def test_a_load_of_constant_current_falls_with_the_voltage():
    voltage_pu = brentq(lambda pu: pypower_pu(load_mva=150 + 80j * pu)[1] - pu, 0.9, 1)
    assert pypower_pu(load_mva=150 + 80j * voltage_pu) == own_pu(raw(load="150,0,0,80"))


@pytest.mark.parametrize(
    ("write", "shunt"),
    [
        (raw, "3,2,0,1,1.01,0.99,0,100,'',0,5,25"),
        (aux, '3 "1" 0 "Continuous" 1.01 0.99 5 25'),
        (epc, epc_device(2)),
    ],
)
def test_a_shunt_without_steps_holds_its_voltage_up_to_its_susceptance(write, shunt):
    assert pypower_pu(shunt_mvar=brentq(lambda mvar: pypower_pu(1, mvar)[1] - 1, 0, 125)) == own_pu(
        write(shunt=shunt)
    )
    assert pypower_pu(1, 125, 150 + 200j) == own_pu(write(shunt=shunt, load="150 200 0 0"))


@pytest.mark.parametrize(
    ("write", "shunt"),
    [
        (raw, "3,1,0,1,1.01,0.99,0,100,'',0,5,25"),
        (aux, '3 "1" 0 "Discrete" 1.01 0.99 5 25'),
        (epc, epc_device(1)),
    ],
)
def test_a_bank_has_its_steps_and_its_band(write, shunt):
    (bank,) = write(shunt=shunt).ac.switched_shunts
    assert (bank.id, bank.regulated_bus, bank.step) == ("B3-SwSH1", 2, 0)
    assert (*bank.steps_mvar, bank.min_pu, bank.max_pu) == pytest.approx(
        (0, 25, 50, 75, 100, 125, 0.99, 1.01)
    )


def test_powerworlds_capability_curves_and_substations():
    grid = aux(curve="<SUBDATA ReactiveCapability>\n// MW, least, most\n0 -50 30\n150 -20 10\n</SUBDATA>")
    assert solved(grid).mvar["T-2-3-1"] == pytest.approx(20, abs=1e-3)
    assert grid.buses.substations == ("North", "South", "South")
    assert grid.buses.voltage_levels[1:] == ("South 20 kV", "South 230 kV")


@pytest.mark.parametrize("write", [raw, aux, epc])
def test_nominal_voltages_are_kept(write):
    assert list(write().buses.nominal_kv) == [230, 20, 230]


OLD_SECTIONS = """1,'1',75,0,999,-999,1.0,0
2,'1',75,0,999,-999,1.0,0
0
1,3,'1',0,0.1,0,500
2,3,'1',0,0.1,0,500,0,0,0.95,0,0,0,0,0,1
0
2,3,'1',3,1.1,0.9,1.05,0.95,0.00625,0,1
0 / END OF TRANSFORMER ADJUSTMENT DATA
0
0
3,0,1.05,0.95,0,25,2,25
0
"""


@pytest.mark.parametrize(
    "start",
    [
        "0 100\n\n\n1,3,0,0,0,0,1,1,0,'A',230\n2,2,0,0,0,0,1,1,0,'B',20\n3,1,150,80,0,0,1,1,0,'C',230\n0\n",
        "0 100\n\n\n1,'A',230,3,0,0,1,1,1,0\n2,'B',20,2\n3,'C',230,1\n0\n3,'1',1,1,1,150,80\n0\n",
    ],
    ids=["23", "26"],
)
def test_old_raw_versions_have_transformers_among_their_branches(start):
    grid = parse_grid((start + OLD_SECTIONS).encode(), "psse", "a")
    assert pypower_pu(shunt_mvar=25, ratio=0.95) == own_pu(grid)
    assert pypower_pu(shunt_mvar=25) == own_pu(with_taps(grid, {"T-2-3-1": 17}))
    with pytest.raises(InputError, match="this adjustment's transformer is not in the branch data"):
        parse_grid((start + OLD_SECTIONS.replace("2,3,'1',3", "1,2,'1',3")).encode(), "psse", "a")


def test_the_end_of_a_matpower_dc_line_holds_its_voltage():
    text = """mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 0 0 0 0 1 1 0 20 1 1.1 0.9
    3 1 150 80 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [1 150 0 999 -999 1 100 1 999 0];
mpc.branch = [1 3 0 0.1 0 0 0 0 0 0 1; 2 3 0 0.1 0 0 0 0 0 0 1];
mpc.dcline = [1 2 1 75 75 0 0 1 1.04 0 200 -200 200 -200 200 0 0];
"""
    grid = parse_grid(text.encode(), "matpower", "a")
    assert pypower_pu(1.04) == own_pu(grid)
    assert list(grid.buses.nominal_kv) == [230, 20, 230]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "within_pu"),
    [
        (MATPOWER.parent / "lib" / "t" / "t_psse_case3.raw", 3e-3),
        (DATA / "node-breaker.raw", 2e-3),
        ("ACTIVSg200.aux", 1e-5),
        ("case73.raw", 1e-4),
        ("IEEE 118 Bus.raw", 1e-4),
        ("ieee30cdf.txt", 1e-3),
    ],
)
def test_a_solved_case_keeps_its_voltages(path, within_pu):
    grid = read_grid(shared(f"reference/more-formats/{path}") if isinstance(path, str) else path)
    gaps_pu = np.array(list(solved(grid).voltage_pu.values())) - np.abs(grid.ac.start_pu)
    assert np.nanmax(np.abs(gaps_pu)) < within_pu
