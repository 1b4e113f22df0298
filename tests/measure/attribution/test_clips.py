"""Household recordings: clips of a few seconds between gaps, on a nearly resistive supply."""

import numpy as np
import pytest

from tests.support.measuring import impedance_of, measure, of, settings_for

SUPPLY_OHM = 0.38 + 0.09j
# Each appliance's conductance in siemens, from the number of the cycle.
APPLIANCES = {
    "a cooker on every other cycle": lambda cycle: (cycle % 2) / 30,
    "a kettle": lambda cycle: (cycle // 137 % 2) / 26,
}


def household(appliance, rate_hz, clips_s):
    """v = e − R·i − L·di/dt. The appliance switches at zero crossings, and e flickers at random."""
    draw = np.random.default_rng(0)
    times = np.arange((sum(clips_s) + len(clips_s)) * rate_hz) / rate_hz
    turns = 50.02 * times
    tones = draw.uniform(0.5, 20, (30, 1)) * times + draw.random((30, 1))
    size_v = 325 * (1 + 1e-4 * np.sin(2 * np.pi * tones).sum(axis=0))
    siemens = APPLIANCES[appliance](turns.astype(int)) + 1 / 200
    e, slope = size_v * np.sin(2 * np.pi * turns), size_v * np.cos(2 * np.pi * turns)
    v = e - siemens * (SUPPLY_OHM.real * e + SUPPLY_OHM.imag * slope)
    samples = np.array([v, siemens * e]) + draw.normal(0, [[0.02], [0.005]], (2, len(times)))
    for end_s in np.cumsum(np.add(clips_s, 1)):
        samples[:, (end_s - 1) * rate_hz : end_s * rate_hz] = np.nan
    return samples


@pytest.mark.parametrize("appliance", APPLIANCES)
@pytest.mark.parametrize(("rate_hz", "clips_s"), [(6400, [3] * 8), (10_000, [5, 20])])
def test_short_clips_between_gaps_give_the_impedance(appliance, rate_hz, clips_s):
    settings = settings_for(
        rate_hz=rate_hz, mains_hz=50, lamp_v=230, nominal_v=230, has_i=True, settle_s=1
    )
    (record,) = of(measure(household(appliance, rate_hz, clips_s), settings), "flicker")
    assert record.thevenin.state == "tracking"
    assert impedance_of(record) == pytest.approx(SUPPLY_OHM, rel=0.03)
    assert record.direction == "downstream"
