"""PowerWorld, PSLF and IEEE CDF."""

import math

import numpy as np
import pytest

import gridrisk
from gridrisk import InputError, read_grid
from gridrisk_adapters.formats import parse_grid
from references import MATPOWER
from support import DATA, card, shared

AUX = (DATA / "formats" / "ring.aux").read_text()
EPC = (DATA / "formats" / "ring.epc").read_text()
CDF = "\n".join(
    [
        card((9, "01/01/24"), (37, "200.0")),
        "BUS DATA FOLLOWS                            9 ITEMS",
        card((4, 1), (17, "North 230"), (20, 1), (26, 3), (33, 1.0), (67, 90.0), (83, 230.0)),
        card((4, 2), (17, "Middle"), (20, 1), (26, 0), (33, 1.0)),
        card(
            (4, 3),
            (17, "South"),
            (20, 1),
            (26, 0),
            (33, 1.0),
            (49, "86.000000"),
            (58, "10.000000"),
            (114, 0.02),
        ),
        "-999",
        "BRANCH DATA FOLLOWS                         3 ITEMS",
        card((4, 1), (9, 2), (17, 1), (19, 0), (29, 0.0), (40, 0.4), (55, 100), (61, 120)),
        card((4, 2), (9, 3), (17, 1), (19, 0), (29, 0.0), (40, 0.0), (55, 100), (61, 120)),
        card(
            (4, 1),
            (9, 3),
            (17, 1),
            (19, 4),
            (40, 0.266805),
            (55, 100),
            (82, 1.0),
            (90, 4.0),
            (97, -20),
            (104, 30),
        ),
        "-999",
        "END OF DATA",
    ]
)


@pytest.mark.parametrize(
    ("text", "key"), [(AUX, "powerworld"), (EPC, "pslf"), (CDF, "cdf")], ids=["aux", "epc", "cdf"]
)
def test_a_ring_with_a_phase_shifter_on_its_own_base(text, key):
    grid = parse_grid(text.encode(), key, "ring")
    result = gridrisk.check(grid)
    # 0.4 p.u. on 400 MVA, between two ratios of 1.05 × 1.1.
    reactance_pu = 0.1 * (1.05 * 1.1) ** 2
    direct_mw = (90 * 0.2 - 100 * math.radians(4)) / (0.2 + reactance_pu)
    assert result.branch_ids[:3] == ("L-1-2-1", "L-2-3-1", "T-1-3-1")
    assert result.flows_mw[:3] == pytest.approx([90 - direct_mw, 90 - direct_mw, direct_mw])
    assert (result.load_mw, result.input_imbalance_mw) == pytest.approx((90, 0))
    assert (grid.branches.rating_mw[0], grid.branches.other_ratings_mw["B"][0]) == (100, 120)
    (shifter,) = grid.controls.phase_shifters
    assert (shifter.branch, *np.degrees([shifter.min_rad, shifter.max_rad])) == pytest.approx((2, -20, 30))
    assert grid.source.cautions == ()


def test_a_later_section_of_an_auxiliary_file_changes_its_objects():
    grid = parse_grid(AUX.encode(), "powerworld", "ring")
    assert (grid.units.ids, grid.units.max_mw.tolist()) == (("B1-GA", "B2-GA"), [250, 300])
    assert (grid.buses.names[2], grid.controls.closable) == ("South { A }", (3,))


@pytest.mark.parametrize(
    ("text", "key", "kind"),
    [
        (
            AUX + 'DCTransmissionLine (BusNumRect,BusNumInv,Circuit)\n{\n1 3 "1"\n}',
            "powerworld",
            "dctransmissionline",
        ),
        (
            EPC.replace("\nend", '\ndc converter data [1]\n1 "N" 230 1 "D" 500 : 1\nend'),
            "pslf",
            "dc converter",
        ),
    ],
    ids=["aux", "epc"],
)
def test_equipment_that_is_not_modelled_leads_every_result(text, key, kind):
    warning = gridrisk.assess(parse_grid(text.encode(), key, "ring"), max_transitions=1).warnings
    assert any(f"1 of the file's 1 {kind} records did not reach the grid" in each for each in warning)


@pytest.mark.parametrize(
    ("text", "key", "cause"),
    [
        (AUX.partition('2 3 "1"')[0], "powerworld", "line 24: this section is never closed"),
        (AUX.replace('"Open" 50', '"Shut" 50'), "powerworld", "line 18: Status cannot be 'shut'"),
        (
            AUX.replace('"North" 230', '"North"'),
            "powerworld",
            "line 8: this bus record does not have a value for each",
        ),
        (AUX.replace('3 "1 "', '4 "1 "'), "powerworld", "line 22: bus 4 is not in the bus data"),
        ("\\relax\n", "powerworld", "line 1: .* does not start a DATA or SCRIPT section"),
        (EPC.partition("load data")[0], "pslf", "has no `end` line"),
        (EPC.replace("80.0", "8O.0"), "pslf", "line 26: MW must be a number"),
        (CDF.rpartition("-999")[0], "cdf", "line 7: this section has no -999"),
    ],
)
def test_a_fault_is_named_with_its_line(text, key, cause):
    with pytest.raises(InputError, match=cause):
        parse_grid(text.encode(), key, "ring")


@pytest.mark.slow
def test_a_powerworld_case_has_the_branches_of_its_matpower_export():
    """The two files hold different dispatches of one network."""
    ours = read_grid(shared("reference/more-formats/ACTIVSg200.aux"))
    theirs = read_grid(MATPOWER / "case_ACTIVSg200.m")

    def susceptances(grid):
        matrix = np.zeros((200, 200))
        numbers = np.array([int(name.lstrip("B")) - 1 for name in grid.buses.ids])
        ends = np.sort([numbers[grid.branches.from_bus], numbers[grid.branches.to_bus]], axis=0)
        np.add.at(matrix, tuple(ends), 1 / grid.branches.reactance)
        return matrix

    assert (
        np.isclose(susceptances(ours), susceptances(theirs), rtol=1e-3)[susceptances(theirs) > 0].mean()
        > 0.98
    )
