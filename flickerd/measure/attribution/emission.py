"""Splits an interval's voltage into the load's part and everyone else's, and meters each.

Nothing is split until the interval closes. That uses the best Z and Y known by then, applies a
change of the network from when it happened, and means that a moving estimate is never flicker.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from flickerd._base.blocks import Complexes, Counts, Floats
from flickerd.measure.attribution.baseband import BAND, Baseband, joined, to_sequences, unit_phasors
from flickerd.measure.attribution.regression.frames import DEEPEST_SAG, LEAST_VOLTAGE
from flickerd.measure.attribution.regression.responses import Responses
from flickerd.measure.dsp.design import high_pass
from flickerd.measure.dsp.iir import Recursive
from flickerd.measure.flicker import lamp
from flickerd.measure.flicker.flickermeter import START_S, Sensation
from flickerd.measure.flicker.severity import most_values, pst_of
from flickerd.measure.settings import MeterSettings

# Filters run on blocks of this many values, padded to twice that. Their answer may begin `_AHEAD`
# values early, and must die away within the padding, which is some four seconds.
_BLOCK, _AHEAD = 512, 32
# Beyond the band, filters fade out over this share of the mains frequency.
_FADE = 0.2
# Values from before the interval, which only run the filters in.
_LEAD_S = 3.0
# The frame of reference follows the voltage's angle, averaged twice over this long.
_ANGLE_S = 3.0
# Aliased spikes are taken out as far as the background shows them. If it shows more than this
# multiple, they only resemble it: an arc has a kink at every zero of its current.
_MOST_SPIKES = 1.5


class Filters(NamedTuple):
    """How to get the load's voltage at each moment."""

    # Each is (sequences, frequencies, 2, 4), as `own_voltage` gives it on `Waveforms.responses`.
    choices: Sequence[Complexes]
    # Which of them holds at each of some times.
    choice_at: Callable[[Floats], Counts]


class Split(NamedTuple):
    """One phase: Pst of each part, and block 3's output for the load's."""

    emission: float
    background: float
    total: float
    own: Floats


class _Run(NamedTuple):
    parts: list[Baseband]
    # Earlier values are not metered.
    from_s: float


class Waveforms:
    """The baseband of the open interval, at `rate_hz`. Spikes trail the rest by `spike_lag`."""

    def __init__(self, settings: MeterSettings, rate_hz: float, spike_lag: int) -> None:
        self._rate_hz, self._lamp_v, self._spike_lag = rate_hz, settings.lamp_v, spike_lag
        self._to_phases = np.linalg.inv(to_sequences(settings.phases)).astype(np.complex64)
        self._least_v, mains_hz = LEAST_VOLTAGE * settings.nominal_v, settings.mains_hz
        # Bin 0 stands for its limit.
        hz = np.maximum(fft.rfftfreq(2 * _BLOCK, 1 / rate_hz), 1e-6)
        self.responses = Responses(hz, mains_hz, settings.lamp_v)
        delay = np.exp(-1j * math.tau * hz / rate_hz)
        beyond = np.clip((hz / mains_hz - BAND) / _FADE, 0, 1)
        in_band = np.cos(math.pi / 2 * beyond) ** 2 * delay**_AHEAD
        self._in_band = in_band[:, None, None, None]
        # Block 3 on the steps between values. Its high-pass outlasts a block, and comes after.
        weighting = lamp.response(hz, mains_hz, settings.lamp_v) * (1 - 1j * lamp.HIGH_PASS_HZ / hz)
        self._weighting = (weighting * in_band / (1 - delay)).astype(np.complex64)
        self._high_pass = high_pass(1, lamp.HIGH_PASS_HZ, rate_hz)
        self._runs: list[_Run] = []
        self._open = False

    def restart(self) -> None:
        self._open = False

    def add(self, baseband: Baseband, run_start_s: float) -> None:
        held = sum(len(part.times_s) for run in self._runs for part in run.parts)
        if held > most_values(self._rate_hz):
            self.clear()
        if not self._open:
            self._runs.append(_Run([], run_start_s + START_S))
        self._runs[-1].parts.append(baseband)
        self._open = True

    def clear(self) -> None:
        if not self._open:
            self._runs = []
            return
        lead = joined(self._runs[-1].parts[-3:]).last(round(_LEAD_S * self._rate_hz))
        from_s = max(self._runs[-1].from_s, float(lead.times_s[-1]) + 0.5 / self._rate_hz)
        self._runs = [_Run([lead], from_s)]

    def admittance_s(self) -> complex | None:
        """The load's mean I/V in the positive sequence, unless the supply is off."""
        parts = [part.phasors[:, 0] for run in self._runs for part in run.parts]
        v, i = np.hstack([np.empty((2, 0), complex), *parts])
        size = np.vdot(v, v).real
        return complex(np.vdot(v, i) / size) if size > len(v) * self._least_v**2 else None

    def split(self, filters: Filters) -> list[Split]:
        """One for each phase, or none if there is nothing to meter."""
        runs = [(joined(run.parts), run.from_s) for run in self._runs]
        runs = [(baseband, from_s) for baseband, from_s in runs if baseband.times_s[-1] > from_s]
        if not runs:
            return []
        metered = np.concatenate([baseband.times_s >= from_s for baseband, from_s in runs])
        weighted = np.concatenate([self._weighted(run, filters) for run, _ in runs], axis=2)
        splits = []
        for total, own, spikes in weighted.swapaxes(0, 1):
            others = total - own
            if 0 < (shown := _share_in(others, spikes)) < _MOST_SPIKES:
                others -= shown * spikes
            pst = [self._pst(part, metered) for part in (own, others, total)]
            splits.append(Split(pst[0], pst[1], pst[2], own[metered]))
        return splits

    def _weighted(self, run: Baseband, filters: Filters) -> Floats:
        """Block 3's output, (3, phases, values): for v2², the load's part of it, and the spikes."""
        phasors = _turned(run.phasors, round(_ANGLE_S * self._rate_hz))
        steps = np.diff(phasors, prepend=phasors[..., :1])
        sequences, count = steps.shape[1:]
        # (sequences, vd vq id iq, values)
        parts = np.stack([steps.real, steps.imag], axis=1).reshape(4, sequences, -1).swapaxes(0, 1)
        choice = filters.choice_at(run.times_s)
        # (frequencies, sequences, d and q, blocks)
        spectra = sum(
            (filters.choices[index].swapaxes(0, 1) * self._in_band).astype(np.complex64)
            @ _block_spectra(parts * (choice == index)).transpose(3, 0, 1, 2).copy()
            for index in np.unique(choice).tolist()
        )
        own_d, own_q = _from_blocks(np.transpose(spectra, (2, 1, 3, 0)), count)

        # A step of |V|² is exactly 2·Re(conj(V)·ΔV), with V taken half way.
        halfway = 2 * (self._to_phases @ (phasors[0] - steps[0] / 2)).conj()
        squares = np.zeros((3, *run.squares.shape), np.float32)
        squares[0, :, 1:] = np.diff(run.squares)
        squares[1] = (halfway * (self._to_phases @ (own_d + 1j * own_q))).real
        # No load causes an interruption by its flicker, nor answers one as Y has it.
        off = run.squares < self._least_v**2
        if off.any():
            squares[1, ndimage.maximum_filter1d(off, round(self._rate_hz), axis=1)] = 0
        spikes = np.diff(run.spikes[:, self._spike_lag :])
        squares[2, : len(spikes), 1 : 1 + spikes.shape[1]] = spikes
        level = np.maximum(run.level, self._least_v**2, dtype=float)
        weighted = _from_blocks(_block_spectra(squares) * self._weighting, count) / level
        # Block 1's level lags a supply that returns, and would magnify the load's part.
        weighted[1] *= level / np.maximum(DEEPEST_SAG**2 * run.squares, level)
        rows = weighted.reshape(-1, count)
        return Recursive(self._high_pass, np.zeros(len(rows))).push(rows).reshape(weighted.shape)

    def _pst(self, weighted: Floats, metered: NDArray[np.bool_]) -> float:
        """Blocks 4 and 5."""
        values = weighted[None, :, None]
        opening = values[:, : math.ceil(lamp.SMOOTHING_S * self._rate_hz)]
        return pst_of(Sensation(self._rate_hz, self._lamp_v, opening).push(values)[0, metered])


def _turned(phasors: NDArray[np.complex64], length: int) -> NDArray[np.complex64]:
    """Against the positive voltage's slow angle. A lagging average would mix flicker into it."""
    v = phasors[0, 0]
    speed = np.angle(v[1:] * v[:-1].conj()).astype(float)
    for _ in range(2):
        speed = ndimage.uniform_filter1d(speed, length | 1, mode="reflect")
    back = unit_phasors(-np.concatenate([[0], np.cumsum(speed)]) / math.tau)
    return np.asarray(phasors * (back * np.exp(-1j * np.angle(v @ back))).astype(np.complex64))


def _block_spectra(values: NDArray[Any]) -> NDArray[np.complex64]:
    """(..., values) gives (..., blocks, frequencies)."""
    *rows, count = values.shape
    whole, rest = divmod(count, _BLOCK)
    padded = np.zeros((*rows, whole + (rest > 0), 2 * _BLOCK), np.float32)
    padded[..., :whole, :_BLOCK] = values[..., : count - rest].reshape(*rows, whole, _BLOCK)
    padded[..., -1, :rest] = values[..., count - rest :]
    return np.asarray(fft.rfft(padded))


def _from_blocks(spectra: Any, count: int) -> NDArray[np.float32]:
    """Overlaps and adds filtered `_block_spectra`, and takes out the filter's `_AHEAD`."""
    blocks = fft.irfft(spectra)
    values = np.zeros((*blocks.shape[:-2], blocks.shape[-2] + 1, _BLOCK), np.float32)
    values[..., :-1, :] = blocks[..., :_BLOCK]
    values[..., 1:, :] += blocks[..., _BLOCK:]
    return values.reshape(*values.shape[:-2], -1)[..., _AHEAD : _AHEAD + count]


def _share_in(whole: Floats, part: Floats) -> float:
    """The multiple of `part` that `whole` holds, by least squares."""
    size = part @ part
    return float(part @ whole / size) if size else 0.0
