"""One run of a plant: its state, and the switchings between the kernel's stretches of steps."""

import cmath
import math
from typing import Any

import numpy as np

from flickerd.errors import InputError
from hwsim.draws import Floats
from hwsim.linear.switching import segments
from hwsim.plant import elements, kernel, sources
from hwsim.plant.parts import ConverterPart, InductionMotor
from hwsim.plant.scenario import PlantScenario
from hwsim.plant.schedule import position_at, positions
from hwsim.plant.sources import PlantDrive, Stretch
from hwsim.scenario import PHASES

_SUPPLY = -1
# A bus voltage this many times the source's is taken for a divergence.
_DIVERGED = 10
# The sources are worked out for several stretches at once, since each time has a fixed cost.
_STRETCHES_AHEAD = 6


class PlantRun:
    """Starts with no current flowing, but with motors at speed and phase-locked loops locked."""

    def __init__(self, scenario: PlantScenario, start_s: int, span_s: int) -> None:
        self.next_s = start_s
        self._scenario = scenario
        self._supply = scenario.supply
        self._span_s = span_s
        self._step = 2 * math.pi / scenario.steps_per_cycle
        self._step_hz = scenario.mains_hz * scenario.steps_per_cycle
        converters = sum(isinstance(part, ConverterPart) for part in scenario.part)
        self._lines = np.zeros(2, kernel.LINE)
        self._stars = np.zeros(len(scenario.part) - converters, kernel.STAR)
        self._converters = np.zeros(converters, kernel.CONVERTER)
        self._coupling = np.eye(6)
        self._is_earthed = np.zeros(len(self._stars), bool)
        self._positions: dict[int, int] = {}
        self._records: list[Any] = []
        free_stars, free_converters, rows = iter(self._stars), iter(self._converters), 3
        for k, part in enumerate(scenario.part):
            if isinstance(part, ConverterPart):
                record, values = next(free_converters), elements.converter_values(part, scenario)
            else:
                record, values = next(free_stars), elements.star_values(part, scenario)
            values |= {"bus": part.bus == "v2", "is_customer": part.customer, "column": 9 + 3 * k}
            values["row"] = rows if sources.rows_of(part) else 0
            rows += sources.rows_of(part)
            for field, value in values.items():
                record[field] = value
            self._records.append(record)
        self._is_star = [not isinstance(part, ConverterPart) for part in scenario.part]
        # The spare steps keep the rows from falling on the same lines of the processor's cache.
        self._drive = np.zeros((rows, span_s * self._step_hz + 8))
        self._sources = self._sources_ahead()
        feeder = scenario.feeder
        self._set_line(1, complex(*feeder.ohm), complex(*(feeder.zero_ohm or feeder.ohm)))

    def advance(self, waves: Floats) -> None:
        """Solves the next stretch into `waves`, (steps, columns)."""
        stretch, steps = Stretch(self.next_s, self._span_s), len(waves)
        if self.next_s >= self._sources.stretch.start_s + self._sources.stretch.span_s:
            self._sources = self._sources_ahead()
        self._sources.fill(self._drive[:, :steps], self.next_s)
        if not self._positions:
            self._synchronise()
        done = 0
        for step, k, position in self._switchings(stretch):
            if step < steps and self._positions.get(k) != position:
                done = self._solve(waves, done, step)
                self._switch(k, position)
        self._solve(waves, done, steps)
        # A divergence lasts, so a few of the steps show it.
        source_v = max(np.abs(self._drive[:3, ::61]).max(), self._scenario.source.voltage_v)
        if not np.abs(waves[::61, :6]).max() < _DIVERGED * source_v:
            raise self._failure(f"a bus is at over {_DIVERGED} times the source's voltage")
        self.next_s += self._span_s

    def _sources_ahead(self) -> PlantDrive:
        return PlantDrive(self._scenario, Stretch(self.next_s, _STRETCHES_AHEAD * self._span_s))

    def _switchings(self, stretch: Stretch) -> list[tuple[int, int, int]]:
        """Steps in order, each with a part's index and the position that it then takes."""
        start_s, end_s = stretch.start_s, stretch.start_s + stretch.span_s
        cut = segments(self._supply, 0, start_s, end_s)
        schedules = [(cut.start_s, cut.position)]
        schedules += [positions(self._supply, part, start_s, end_s) for part in self._scenario.part]
        found = [
            (round((at_s - start_s) * self._step_hz), k, position)
            for k, (times_s, states) in enumerate(schedules, _SUPPLY)
            for at_s, position in zip(times_s.tolist(), states.tolist(), strict=True)
        ]
        return sorted(found, key=lambda switching: switching[0])

    def _solve(self, waves: Floats, done: int, end: int) -> int:
        while done < end:
            self._couple()
            state = self._lines, self._stars, self._converters, self._coupling
            done = kernel.advance(*state, self._drive, waves, done, end, self._step)
            if done == kernel.UNSOLVED:
                raise self._failure("no current satisfies an arc")
        return done

    def _switch(self, k: int, position: int) -> None:
        self._positions[k] = position
        if k == _SUPPLY:
            self._set_line(0, *self._scenario.supply_ohm(bool(position)))
            return
        part, record = self._scenario.part[k], self._records[k]
        if isinstance(part, ConverterPart):
            record["is_on"] = position
            return
        record["is_opening"] = not position
        if position:
            arms = elements.arms(part, self._scenario.nominal_v, position)
            # A bank has been discharged by the time that its poles close again.
            for field in ("capacitor_v", "earlier_capacitor_v"):
                record[field] *= record["siemens"] > 0
            record["inductor_ohm"] = arms.inductor_ohm / self._step
            record["capacitor_ohm"] = arms.capacitor_ohm * self._step / kernel.GEAR
            record["siemens"] = [(p in arms.phases) / arms.step_ohm(self._step) for p in PHASES]
            self._is_earthed[sum(self._is_star[:k])] = arms.is_earthed

    def _set_line(self, index: int, positive_ohm: complex, zero_ohm: complex) -> None:
        line = self._lines[index]
        for kind, ohm in (("", positive_ohm), ("mutual_", (zero_ohm - positive_ohm) / 3)):
            line[f"{kind}inductor_ohm"] = ohm.imag / self._step
            line[f"{kind}step_ohm"] = ohm.real + kernel.GEAR * ohm.imag / self._step

    def _couple(self) -> None:
        """Solves the network of one step for the poles that are closed now."""
        siemens = self._stars["siemens"]
        total = siemens.sum(axis=1, keepdims=True)
        weight = siemens / np.where(total, total, 1) * ~self._is_earthed[:, None]
        self._stars["weight"] = weight
        each = siemens[:, :, None] * (np.eye(3) - weight[:, None, :])
        shunt, series = np.zeros((6, 6)), np.zeros((6, 6))
        for bus, line in enumerate(self._lines):
            own = slice(3 * bus, 3 * bus + 3)
            shunt[own, own] = each[self._stars["bus"] == bus].sum(axis=0)
            line_ohm = line["step_ohm"] * np.eye(3) + line["mutual_step_ohm"]
            series[3 * bus :, 3 * bus :] += np.tile(line_ohm, (2 - bus, 2 - bus))
        self._coupling[:] = np.linalg.inv(np.eye(6) + series @ shunt)

    def _synchronise(self) -> None:
        a, b, c = self._drive[:3, 0]
        emf_v = complex((2 * a - b - c) / 3, (b - c) / math.sqrt(3))
        speed = 1 + self._scenario.source.offset_hz / self._scenario.mains_hz
        back = cmath.exp(-1j * self._step)
        for part, record in zip(self._scenario.part, self._records, strict=True):
            if isinstance(part, ConverterPart):
                record["frame"] = cmath.exp(1j * cmath.phase(emf_v))
                record["slip"] = (speed - 1) * self._step
            elif isinstance(part, InductionMotor) and position_at(self._supply, part, self.next_s):
                record["speed"] = speed
                record["flux_v"] = -1j * emf_v * back
                record["earlier_flux_v"] = -1j * emf_v * back**2

    def _failure(self, what: str) -> InputError:
        return InputError(
            f"the circuit diverges between {self.next_s} and {self.next_s + self._span_s} s: "
            f"{what}; look for a resonance with too little resistance, or for a converter or "
            "fluctuation that is too large for its supply"
        )
