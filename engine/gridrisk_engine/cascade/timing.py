"""Time within an interval, under `time.continuous`.

The papers let one element fail in an interval. In continuous time an outage leaves the level as it is, and
others can follow it. Only the event "no outage" ends the interval, and moves the load and the waits on.

A state does not hold the times of its interval's outages, only their `failure_count`. So it stays the same
under any rates, and outages that come in another order reach the same state. The error of that vanishes
with the interval, and docs/method/performance.md gives it.

A command that an outage has started within an interval also falls due within one. That last interval of its
wait is cut short as if it had had one outage, so that the wait is as long as the delay in the mean.
"""

import math

from gridrisk_engine.kernels.decorators import kernel

# Rates mostly rise in a cascade. The outages so far are taken to have come at this share of the present rate.
_EARLIER_RATE_SHARE = 0.7
# With this many expected failures, and so many more for each that has been, another is certain.
_CERTAIN_FAILURES = 60.0
_CERTAIN_FAILURES_EACH = 6.0
_ROUNDING = 1e-17


@kernel
def exposure_share(expected_failures: float, failure_count: int) -> float:
    """Return the mean time until the next outage or the end of the interval, as a share of the interval.

    `expected_failures` is x = Λτ. An outage's probability is its own λτ times this. At the start of an
    interval it is (1 − exp(−x)) / x. After n outages, a share s of the interval has passed, with a density in
    proportion to sⁿ⁻¹ · exp(−θxs). The mean over that is the ratio of two series in the terms n! / (n + k)!.
    """
    if failure_count == 0:
        return -math.expm1(-expected_failures) / expected_failures if expected_failures else 1.0
    if expected_failures > _CERTAIN_FAILURES + _CERTAIN_FAILURES_EACH * failure_count:
        return 1 / expected_failures
    earlier = _EARLIER_RATE_SHARE
    exposure = 0.0
    total = term = alternating = 1.0
    order = 0
    while abs(term) > _ROUNDING * total or order == 0:
        order += 1
        term *= earlier / (failure_count + order)
        alternating *= (earlier - 1) / earlier
        exposure += term * (1 - alternating)
        term *= expected_failures
        total += term
    return exposure / total


@kernel
def ramp_share(failure_count: int, is_outage: bool, is_ramping: bool) -> float:
    """Return how much of one interval's ramp a command gets in an event that follows so many outages.

    A state stands for the whole time until the next event. So units are moved to where they will be in the
    middle of that time. After n outages, 1 / (n + 1) of the interval is taken to be left.
    """
    ahead_before = 0.5 / (failure_count + 1)
    if is_outage:
        return ahead_before - 0.5 / (failure_count + 2)
    return 0.5 + ahead_before if is_ramping else 0.5
