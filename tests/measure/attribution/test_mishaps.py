"""What happens to a point in months of service must not become a number that looks right."""

import numpy as np
import pytest
from scipy import signal

from flickerd.measure.attribution.regression import residuals
from flickerd.measure.attribution.regression.frames import windowed
from tests.support.measuring import RATE_HZ, impedance_of, measure, of, settings_for

SUPPLY_OHM, LOAD_S, ENVELOPE_HZ = 0.01 + 0.03j, 0.8 - 0.4j, 240


def times(seconds):
    return np.arange(seconds * ENVELOPE_HZ + 1) / ENVELOPE_HZ


def swelling(seconds, seed):
    """Noise of 1 to 14 Hz, near unit size, whose strength changes every few seconds."""
    draw, knots_s = np.random.default_rng(seed), np.arange(0, seconds + 9, 4)
    band = signal.butter(4, [1, 14], "band", fs=ENVELOPE_HZ, output="sos")
    noise = signal.sosfilt(band, draw.standard_normal(len(times(seconds))))
    swell = np.interp(times(seconds), knots_s, draw.standard_normal(len(knots_s)))
    return noise / noise.std() * np.exp(swell / 2)


def plant(seconds, load=1, source=1, turn_deg=0, noise_a=1e-3):
    """v and i of a fluctuating admittance behind R and L. `load` and `source` scale each side."""
    y_s = signal.filtfilt([0.25, 0.5, 0.25], 1, LOAD_S * load * (1 + 0.15 * swelling(seconds, 1)))
    v = e = np.full(len(y_s), 120 + 0j) * source
    for _ in range(6):
        i = y_s * v
        v = e - SUPPLY_OHM * i - SUPPLY_OHM.imag * np.gradient(i) * ENVELOPE_HZ / (120 * np.pi)
    at_s = np.arange(seconds * RATE_HZ) / RATE_HZ
    carrier = np.sqrt(2) * np.exp(1j * (120 * np.pi * at_s + np.radians(turn_deg)))
    waves = [(np.interp(at_s, times(seconds), envelope) * carrier).real for envelope in (v, i)]
    return waves + np.random.default_rng(0).normal(0, [[1e-3], [noise_a]], (2, len(at_s)))


def metered(samples, **changes):
    records = measure(samples, settings_for(has_i=True, **changes))
    return of(records, "flicker"), of(records, "event", kind="impedance_change")


@pytest.mark.parametrize("noise_a", [0, 1e-7, 1e-5])
def test_a_load_that_is_off_for_an_interval_has_no_emission_and_keeps_its_impedance(noise_a):
    samples = plant(700, times(700) < 600, 1 + 0.002 * swelling(700, 2), noise_a=noise_a)
    (_, off), changes = metered(samples)
    assert 0 <= off.emission_low <= off.emission <= off.emission_high < 0.05
    assert impedance_of(off) == pytest.approx(SUPPLY_OHM, rel=0.03)
    assert changes == []


def test_a_sole_source_gets_tight_bounds():
    (record,), _ = metered(plant(610))
    assert 0.95 * record.pst < record.emission_low <= record.pst <= record.emission_high
    assert record.direction == "downstream"


@pytest.mark.parametrize("off_s", [(0, 40), (40, 70)])
def test_an_interruption_is_not_charged_to_the_customer(off_s):
    on = (times(130) < off_s[0]) | (times(130) > off_s[1])
    (record,), _ = metered(plant(130, source=on))
    (alone,), _ = metered(plant(130))
    assert record.emission < 1.05 * alone.pst
    assert record.background == pytest.approx(record.pst, rel=0.01)


def test_the_noise_of_a_long_outage_is_not_fitted():
    source = (1 + 0.002 * swelling(130, 2)) * (times(130) < 40)
    (record,), _ = metered(plant(130, source=source, noise_a=0.1))
    (alone,), _ = metered(plant(130))
    assert record.emission < alone.pst


def three_phases(seconds):
    phases = [plant(seconds, turn_deg=turn_deg) for turn_deg in (0, -120, 120)]
    return np.swapaxes(phases, 0, 1).reshape(6, -1)


def test_mismatched_transformers_invent_no_zero_sequence_impedance():
    records, _ = metered(three_phases(60) * np.c_[[1, 1.03, 1, 1, 1.03, 1]], phases=3)
    assert (records[0].thevenin.state, records[0].thevenin.x0_ohm) == ("tracking", None)


def test_a_dead_voltage_input_gives_no_impedance():
    samples = three_phases(60)
    samples[2] = 0
    records, _ = metered(samples, phases=3)
    assert (records[0].thevenin.state, records[0].emission) == ("initial", None)


@pytest.mark.parametrize("turn_deg", [-38, -60])
def test_an_angle_that_no_supply_has_gives_no_impedance_and_wide_bounds(turn_deg):
    source = 1 + 0.002 * swelling(130, 9)
    v, i = plant(130, source=source)[0], plant(130, source=source, turn_deg=turn_deg)[1]
    (record,), _ = metered(np.array([v, i]))
    (alone,), _ = metered(plant(130))
    assert record.emission_low <= alone.pst <= record.emission_high <= 1.03 * record.pst
    assert record.thevenin.state == "initial"


def test_a_perfect_sine_has_no_background():
    angle = 120 * np.pi * np.arange(60 * RATE_HZ) / RATE_HZ
    (record,), _ = metered(np.array([170 * np.sin(angle), 14 * np.sin(angle - 0.5)]))
    assert record.background < 0.01


def test_chance_is_not_taken_for_swelling():
    # For a Gaussian source of constant strength, the mean of 1 / strength is 1.
    noise = np.random.default_rng(0).standard_normal((2, 4000, 64))
    values = windowed(np.fft.rfft(noise)[..., 1:23].transpose(2, 0, 1).astype(np.complex64))
    found = residuals.whitened(values.copy(), np.ones(4000), np.zeros(20), np.zeros((20, 2, 2)))
    assert found.leverage.mean() == pytest.approx(1, abs=0.015)
