"""The signal path for a recorder's log of cycle or half-cycle rms values.

TFL and DFL hold each value, as published. Averaging over a cycle and then holding both dull the
fluctuation, so `pst_from_rms` undoes the first and interpolates in place of the second.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from flickerd._base.blocks import Floats, Timebase, side_by_side
from flickerd.measure.attribution.dfl import EquivalentVoltage
from flickerd.measure.attribution.impedance import Fixed
from flickerd.measure.chain import Chain, ChainOutput, Measured
from flickerd.measure.dsp.fir import Fir
from flickerd.measure.dsp.layout import RowLayout
from flickerd.measure.flicker.flickermeter import Flickermeter, pinst_hz
from flickerd.measure.settings import MeterSettings
from flickerd.records import Flicker, Record

_PER_CYCLE = 24
# For a full-cycle log. Above it, most of what the log shows has been folded down from higher up.
_CORRECTED_HZ = 20
# How many values the interpolation looks at on each side.
_REACH = 12


@cache
def _correction(log_hz: int, mains_hz: int) -> Floats:
    """Taps that interpolate and undo the averaging: a row for each output between two values."""
    # It is slow to import, and waveforms have no use for it.
    from scipy import signal

    factor = _PER_CYCLE * mains_hz // log_hz
    hz = np.linspace(0, log_hz / 2, 65)
    gain = 1 / np.sinc(np.minimum(hz / log_hz, _CORRECTED_HZ / mains_hz))
    taps = signal.firwin2(
        2 * _REACH * factor + 1,
        [*hz, hz[-1], log_hz * factor / 2],
        [*gain, 0, 0],
        nfreqs=2**14 + 1,
        window=("kaiser", 6),
        fs=log_hz * factor,
    )
    bank = np.append(taps, np.zeros(factor - 1)).reshape(-1, factor)[::-1].T
    # Each row must pass a steady level exactly, or the level itself would ripple.
    return np.asarray(bank / bank.sum(axis=1, keepdims=True))


class RmsChain(Chain):
    """Meters rms voltage and, with `has_i`, P and Q. The impedance is `initial_ohm`, fixed."""

    def __init__(self, settings: MeterSettings) -> None:
        super().__init__(settings)
        phases, powers = settings.phases, settings.phases * settings.has_i
        self.inputs = RowLayout(v2_rms=phases, p_w=powers, q_var=powers)
        self.metered = RowLayout(pst_from_rms=phases, tfl=phases, dfl=powers)
        self._log_hz = settings.mains_hz * round(settings.rate_hz / settings.mains_hz)
        self._factor = _PER_CYCLE * settings.mains_hz // self._log_hz
        self.pinst_hz = pinst_hz(settings.rate_hz * self._factor, settings.mains_hz)
        self._impedance = Fixed(settings)
        self._filters: tuple[Fir, EquivalentVoltage, Flickermeter] | None = None
        self._pushed: list[Floats] = []
        self._end = 0

    def push(
        self, samples: Floats, first: int, timebase: Timebase, topics: frozenset[str]
    ) -> Sequence[Record]:
        self._pushed.append(samples)
        self._end = first + samples.shape[1]
        return ()

    def collect(self, timebase: Timebase, topics: frozenset[str]) -> ChainOutput:
        samples, self._pushed = side_by_side(self._pushed), []
        first = self._end - samples.shape[1]
        values, rows, solved = self.inputs.views(samples), self.metered, True
        rms_v = values["v2_rms"]
        correction, equivalent, flickermeter = self._filters = self._filters or self._start(rms_v)
        squares = np.empty((rows.size, samples.shape[1], self._factor))
        corrected = np.maximum(correction.push(rms_v**2), 0)
        squares[rows["pst_from_rms"]] = corrected.reshape(len(rms_v), -1, self._factor)
        squares[rows["tfl"]] = rms_v[:, :, None] ** 2
        if "dfl" in rows:
            z_ohm = self._impedance.held(samples.shape[1])
            equivalent_v, solved = equivalent.push(z_ohm, values["p_w"] + 1j * values["q_var"])
            squares[rows["dfl"]] = equivalent_v[:, :, None] ** 2
        flicker = flickermeter.push_squared(squares.reshape(rows.size, -1))
        measured = Measured(values, solved, flicker, rms_v, lambda k: timebase.utc_ns(first + k))
        return ChainOutput(measured, [], [])

    def restart(self) -> None:
        self._filters = None

    def conclude(self, flicker: list[Flicker]) -> Sequence[Record]:
        for record in flicker if self._settings.has_i else ():
            record.thevenin = self._impedance.report()
        return ()

    def _start(self, rms_v: Floats) -> tuple[Fir, EquivalentVoltage, Flickermeter]:
        settings = self._settings
        correction = Fir(_correction(self._log_hz, settings.mains_hz))
        correction.push(np.repeat(rms_v[:, :1] ** 2, 2 * _REACH, axis=1))
        return (
            correction,
            EquivalentVoltage(settings.nominal_v, self._log_hz, settings.phases),
            Flickermeter(settings.rate_hz * self._factor, settings.mains_hz, settings.lamp_v),
        )
