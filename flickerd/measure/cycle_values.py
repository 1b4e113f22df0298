"""From whole cycles to their values, to Pinst, and to `cycles` records."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from flickerd._base.blocks import Complexes, Floats
from flickerd.measure.attribution.dfl import EquivalentVoltage
from flickerd.measure.dsp.cycles import WholeCycles
from flickerd.measure.dsp.layout import RowLayout
from flickerd.measure.dsp.phasors import positive_sequence
from flickerd.measure.flicker.flickermeter import Flickermeter, FlickerSignals
from flickerd.measure.intervals.live import cycle_records
from flickerd.measure.settings import MeterSettings
from flickerd.records import Cycles

FIELD_OF_SIGNAL = {"v2": "pst", "i": "pst_i", "v1": "pst_v1", "drop": "pst_drop"}


def as_wired(signals: RowLayout) -> dict[str, slice]:
    """The rows of v2, i and v1, with a delta point's line currents in place of the star's."""
    rows = {name: signals[name] for name in ("v2", "i", "v1") if name in signals}
    return rows | ({"i": signals["lines"]} if "lines" in signals else {})


class Metered(NamedTuple):
    """Some cycles, and what they gave. The fields are as in `Measured`."""

    cycles: WholeCycles
    per_cycle: dict[str, Floats]
    solved: bool
    flicker: FlickerSignals


class CycleValues:
    """Takes a cutter's cycles of the rows `signals`, and gives Pinst in the rows `metered`.

    The first begins at `origin` among the cutter's samples, which is `position` on the raster.
    """

    def __init__(
        self,
        settings: MeterSettings,
        signals: RowLayout,
        metered: RowLayout,
        rate_hz: float,
        origin: int,
        position: int,
    ) -> None:
        self._signals, self._metered, self._wired = signals, metered, as_wired(signals)
        self.origin, self.position = origin, position
        self._phases, names = settings.phases, len(settings.phase_names)
        ratio = settings.voltage_ratio
        # To the levels on the wires, for each phase name and for each row that has an rms. The
        # positive sequence stays line to neutral.
        self._ratios = np.where(np.arange(names) < self._phases, ratio, 1)[:, None]
        self._to_wires = np.ones((signals.size - self._phases * settings.has_i, 1))
        for name in {"v2", "v1"} & signals.keys():
            self._to_wires[signals[name]] = ratio
        self._equivalent = EquivalentVoltage(settings.nominal_v, settings.mains_hz, names)
        self._flickermeter = Flickermeter(rate_hz, settings.mains_hz, settings.lamp_v, position)
        # Pinst of v2: what the latest push gave, and the value before that.
        self._pinst: Floats = np.full((self._phases, 1), np.nan)
        self._before = self._pinst

    def push(self, cycles: WholeCycles, z_ohm: Complexes | None) -> Metered:
        """`z_ohm` is the impedance for each cycle, if there is a current."""
        values, solved = self._per_cycle(cycles, z_ohm)
        flicker = self._flickermeter.push_squared(self._squares(cycles, values))
        if self._pinst.size:
            self._before = self._pinst[:, -1:]
        self._pinst = flicker.pinst[self._metered["pst"]]
        return Metered(cycles, values, solved, flicker)

    def records(
        self,
        latest: Metered,
        settings: MeterSettings,
        rate_hz: float,
        utc_ns: Callable[[float], int],
    ) -> Sequence[Cycles]:
        """Of what the latest push gave. `rate_hz` is the true working rate."""
        cycles, values, solved, _ = latest
        edges = cycles.edges.tolist()
        # For each cycle, the newest that was out when it ended.
        out = self._flickermeter.outputs_for([round(edge) - self.origin for edge in edges])
        pinst = np.concatenate([self._before, self._pinst], axis=1)
        pinst = pinst.take([count - out[0] for count in out[1:]], axis=1)
        frequency_hz = rate_hz / (cycles.edges[1:] - cycles.edges[:-1])
        dead = values["v2_rms"][: self._phases] <= settings.interruption_v
        if np.count_nonzero(dead):
            pinst[dead] = frequency_hz[dead.all(axis=0)] = np.nan
        shown = values | {"pinst": pinst, "frequency_hz": frequency_hz[None]}
        if not solved:
            del shown["equivalent_v"]
        return cycle_records(settings, shown, utc_ns(edges[0]), utc_ns(edges[-1]))

    def _per_cycle(
        self, cycles: WholeCycles, z_ohm: Complexes | None
    ) -> tuple[dict[str, Floats], bool]:
        rms = cycles.rms * self._to_wires
        values: dict[str, Floats] = {f"{name}_rms": rms[rows] for name, rows in self._wired.items()}
        phasors = self._signals.views(cycles.phasors)
        for name, rows in phasors.items() if self._phases > 1 else ():
            positive = positive_sequence(rows)[None]
            phasors[name] = np.concatenate([rows, positive])
            values[f"{name}_rms"] = np.concatenate([values[f"{name}_rms"], np.abs(positive)])
        solved = True
        if z_ohm is not None:
            s_va = phasors["v2"] * phasors["i"].conj()
            values["p_w"], values["q_var"] = s_va.real, s_va.imag
            equivalent_v, solved = self._equivalent.push(z_ohm, s_va)
            values["equivalent_v"] = equivalent_v * self._ratios
        return values, solved

    def _squares(self, cycles: WholeCycles, values: dict[str, Floats]) -> Floats:
        """Block 2 for every metered signal. TFL and DFL hold each cycle's value through it."""
        rows, signals, samples = self._metered, self._signals, cycles.samples
        squares = np.empty((rows.size, samples.shape[1]), samples.dtype)
        for name, wired in self._wired.items():
            squares[rows[FIELD_OF_SIGNAL[name]]] = cycles.squared[wired]
        if "v1" in signals:
            drop = samples[signals["v1"]] - samples[signals["v2"]]
            np.square(drop, out=squares[rows["pst_drop"]])
        for field, name in (("tfl", "v2_rms"), ("dfl", "equivalent_v")):
            if field in rows:
                held = np.square(values[name]).astype(samples.dtype)
                squares[rows[field]] = held.repeat(cycles.lengths, axis=1)
        return squares
