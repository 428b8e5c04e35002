"""The default risk against a plain simulation in continuous time on PYPOWER's flows."""

import random

import numpy as np
import pytest

import gridrisk
import weak_corner

SAMPLES = 6000


def assessed(**settings):
    return gridrisk.assess(weak_corner.grid(), weak_corner.OUTAGES, settings=settings, max_transitions=20_000)


@pytest.mark.slow
def test_the_default_risk_is_that_of_a_plain_simulation():
    numbers = random.Random(0)
    lost_mw = np.array([weak_corner.lost_mw(numbers) for _ in range(SAMPLES)])
    (total_mw, voltage_mw), errors_mw = lost_mw.mean(axis=0), 3 * lost_mw.std(axis=0) / SAMPLES**0.5
    result = assessed()
    assert result.risk.loss_mw.estimate == pytest.approx(
        total_mw, abs=np.hypot(errors_mw[0], np.ptp(result.risk.loss_mw.ci95) / 2)
    )
    assert result.breakdown.by_cause.voltage == pytest.approx(voltage_mw, abs=errors_mw[1])
    assert result.breakdown.by_collapse_site[0].element == "bus:3"
    assert not result.warnings

    # Neither of the simpler models would pass.
    assert assessed(time={"continuous": False}).risk.loss_mw.estimate < total_mw - errors_mw[0]
    assert assessed(ac={"cascades": False}).breakdown.by_cause.voltage == 0 < voltage_mw - errors_mw[1]


def test_a_state_without_a_solution_sheds_where_the_voltage_has_sunk():
    result = gridrisk.assess(weak_corner.grid(), ["branch:9", "branch:10"], max_transitions=50)
    assert result.has_solution is False
    assert result.immediate.loss_mw == pytest.approx(
        weak_corner.protected(weak_corner.GIVEN._replace(lines=(8, 2)))[1]
    )
    assert result.immediate.loss_mw == pytest.approx(90 * (1 - 0.9**2))
    assert result.unsupplied_mw == 0


def test_a_path_tells_where_the_voltage_fails():
    result = gridrisk.assess(weak_corner.grid(), ["branch:9"], max_transitions=600)
    moments = [moment for path in result.paths for moment in path.timeline if moment.what == "voltage"]
    assert {moment.near.element for moment in moments} == {"bus:3"}
    shed, *_ = (moment for moment in moments if not moment.elements)
    assert shed.loss_mw == pytest.approx(90 * (1 - 0.9**2))
    for path in result.paths:
        assert sum(moment.loss_mw for moment in path.timeline) == pytest.approx(path.loss_mw)
