import numpy as np
import pytest
from scipy.signal import resample_poly

from flickerd.verify import waveforms as signals

RATE_HZ = 1920


def amplitudes(signal, seconds):
    count = RATE_HZ * seconds
    return np.abs(np.fft.rfft(signal(0, count, RATE_HZ))) * 2 / count


@pytest.mark.parametrize(
    "signal",
    [
        signals.rectangular(60, 8.8, 5, 0.3),
        signals.changes(50, 2, 3, -4),
        signals.phase_jumps(60, -45, [0.5, 1.5]),
        signals.alternating(50, 0.99),
        signals.bursts(50, 2),
    ],
)
def test_a_signal_is_the_same_however_it_is_cut(signal):
    cut = np.concatenate(list(signals.stream(signal, RATE_HZ, 5, block_s=0.007)))
    np.testing.assert_allclose(cut, signal(0, 5 * RATE_HZ, RATE_HZ), atol=1e-9)


def test_rectangular_modulation_has_its_fourier_series_and_no_aliases():
    found = amplitudes(signals.rectangular(60, 37, 10), 1)
    expected = np.zeros_like(found)
    expected[60] = 1
    for order in range(1, 30, 2):
        for hz in (abs(60 - 37 * order), 60 + 37 * order):
            if hz < len(found):
                expected[hz] += 0.05 * 2 / np.pi / order
    np.testing.assert_allclose(found[:450], expected[:450], atol=2e-6)


def test_a_change_of_table_5_falls_five_seconds_into_the_interval():
    wave = signals.changes(60, 1, 10, settle_s=2)(0, 8 * RATE_HZ, RATE_HZ)
    peaks = wave.reshape(8, -1)[:, 480:1440].max(axis=1)
    np.testing.assert_allclose(peaks, [0.95] * 7 + [1.05])


def test_table_11_is_modulated_at_28_hz_for_12_s_of_each_minute():
    seconds = signals.bursts(60, 10)(0, 120 * RATE_HZ, RATE_HZ).reshape(120, -1)
    sidebands = np.abs(np.fft.rfft(seconds))[:, 60 + 28] * 2 / RATE_HZ
    np.testing.assert_allclose(sidebands, ([0.05 * 2 / np.pi] * 12 + [0] * 48) * 2, atol=1e-4)


def test_phase_jumps_match_a_wave_sampled_fast_and_filtered_down():
    t = np.arange(3 * RATE_HZ * 256) / (RATE_HZ * 256)
    shift = np.pi / 4 * ((t >= 1).astype(int) + (t >= 2 + 7 / 8 / 60))
    expected = resample_poly(np.sin(2 * np.pi * 60 * t + shift), 1, 1024)
    found = resample_poly(signals.phase_jumps(60, 45, [1, 2])(0, 3 * RATE_HZ, RATE_HZ), 1, 4)
    np.testing.assert_allclose(found[50:-50], expected[50:-50], atol=3e-3)


def test_the_two_supplies_of_table_6_join_without_a_step():
    wave = signals.alternating(60, 0.9)(0, 12 * RATE_HZ, RATE_HZ)
    assert np.abs(np.diff(wave)).max() < 2 * np.pi * 60 / RATE_HZ
    first, second = np.abs(np.fft.rfft(wave[: 8 * RATE_HZ].reshape(2, -1))) / (2 * RATE_HZ)
    assert (first[239], second[241]) == pytest.approx((1, 0.9))


def test_distortion_and_beating_put_their_tones_where_the_tables_say():
    assert amplitudes(signals.sinusoidal(50, 8.8, 0.25, distorted=True), 5)[
        [250, 5 * 250, 250 + 44]
    ] == pytest.approx([1, 0.06, 0.25 / 400])
    assert amplitudes(signals.beating(60, 3, 4), 1)[[60, 170, 180]] == pytest.approx(
        [1, 0.04, 0.04]
    )
