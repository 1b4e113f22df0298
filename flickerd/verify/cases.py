"""What `flickerd qualify` plays, and what each case must read."""

import cmath
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

from flickerd.measure.flicker import iec_tables as iec
from flickerd.measure.flicker.iec_tables import System
from flickerd.measure.intervals.calendar import INTERVAL_S
from flickerd.verify import waveforms as signals
from flickerd.verify.waveforms import Signal

# The project's own tolerances, where they are tighter than the standard's.
TABLE_5_PCT = 1.0
SCALED_PCT = 2.0
REFERENCE_PCT = 0.5
PINST_PCT = 2.0
COEFFICIENT_PCT = 1.0
CLEAN_PST = 0.01
ALIASED_PST = 0.05
LEAST_BANDWIDTH_HZ = 450.0

SCALES = (0.2, 0.5, 2.0, 5.0)
# (samples a cycle that are metered, oversample)
BANDWIDTH_RATES = ((32, 1), (64, 1), (128, 1), (256, 1), (32, 8), (64, 8))
# A periodic signal's Pinst has settled by then, and repeats within the time that is measured.
PINST_SETTLE_S, PINST_MEASURE_S = 20.0, 10.0

# IEC 61400-21-1, Tables B.2 and B.3, for the 120 V lamp at 60 Hz, as quoted in MHKiT.
# (short-circuit ratio, modulation in Hz) → ΔI/I in percent at each angle of the supply
GENERATOR_DI_PCT = {
    (20, 25.0): (4.763, 5.726, 7.640, 9.488),
    (20, 20.0): (3.212, 3.958, 5.644, 7.711),
    (50, 33.3): (8.040, 9.376, 11.479, 12.844),
}
GENERATOR_ANGLES_DEG = (30, 50, 70, 85)
# The flicker coefficient of each: its emission times the short-circuit ratio.
GENERATOR_COEFFICIENT = 2.0


@dataclass(frozen=True, kw_only=True)
class Case:
    """One test point. It passes if the quantity lies from `low` to `high`."""

    system: System
    point: str
    signal: Signal
    current: Signal | None = None
    quantity: Literal["pst", "pinst_max", "bandwidth_hz", "flicker_coefficient"]
    short_circuit_ratio: float = 1.0
    expected: float | None
    low: float
    high: float
    # If given, the Pst must also be this close to the reference meter's.
    reference_pct: float | None = None
    settle_s: float = iec.TABLE_5_SETTLE_S
    measure_s: float = INTERVAL_S
    samples_per_cycle: int = 32
    oversample: int = 1
    quick: bool = False

    @property
    def rate_hz(self) -> int:
        """The rate at which the signal is sampled, before any filtering down."""
        return self.system.mains_hz * self.samples_per_cycle * self.oversample


def _pst(system: System, point: str, signal: Signal, expected: float, tolerance: float) -> Case:
    low, high = round(expected - tolerance, 9), round(expected + tolerance, 9)
    return Case(
        system=system, point=point, signal=signal, quantity="pst", expected=expected,
        low=max(0.0, low), high=high,
    )  # fmt: skip


def _pinst(system: System, point: str, signal: Signal, tolerance_pct: float) -> Case:
    case = _pst(system, point, signal, 1.0, tolerance_pct / 100)
    return replace(case, quantity="pinst_max", settle_s=PINST_SETTLE_S, measure_s=PINST_MEASURE_S)


def _modulated(
    system: System, table: iec.Table, shape: Callable[[float, float, float], Signal]
) -> Iterator[Case]:
    for hz, depth in table[system].items():
        case = _pinst(
            system, f"{hz:.4g} Hz, {depth:g} %", shape(system.mains_hz, hz, depth), PINST_PCT
        )
        # The first estimate of the level is off when it spans few periods, and mends slowly.
        settle_s = iec.TABLE_5_SETTLE_S if hz < 2 else PINST_SETTLE_S
        yield replace(case, settle_s=settle_s, quick=hz in (0.5, 8.8, 25))


def _changes(system: System, scale: float, tolerance_pct: float) -> Iterator[Case]:
    for per_minute, depth in iec.TABLE_5[system].items():
        signal = signals.changes(system.mains_hz, per_minute, scale * depth, iec.TABLE_5_SETTLE_S)
        point = f"{per_minute:g} a minute, {scale * depth:.4g} %"
        case = _pst(system, point, signal, scale, scale * tolerance_pct / 100)
        if (per_minute, scale) == (1, 5):
            # The standard's own level filter follows so large and slow a step, and adds 2 to 4 %.
            case = _pst(system, point, signal, scale, scale * iec.PST_TOLERANCE_PCT / 100)
            case = replace(case, reference_pct=REFERENCE_PCT)
        yield replace(case, quick=per_minute == 110 and scale in (0.2, 1, 5))


def _scaled(system: System) -> Iterator[Case]:
    for scale in SCALES:
        yield from _changes(system, scale, SCALED_PCT)


def _alternating(system: System) -> Iterator[Case]:
    signal = signals.alternating(system.mains_hz, iec.TABLE_6[system] / system.lamp_v)
    point = f"±{iec.TABLE_6_OFFSET_HZ:g} Hz, {iec.TABLE_6[system]:g} V"
    case = _pinst(system, point, signal, iec.PINST_TOLERANCE_PCT)
    yield replace(
        case, settle_s=iec.TABLE_5_SETTLE_S, measure_s=4 * iec.TABLE_6_EVERY_S, quick=True
    )


def _distorted(system: System) -> Iterator[Case]:
    for hz, depth in iec.TABLE_8[system].items():
        signal = signals.sinusoidal(system.mains_hz, hz, depth, distorted=True)
        case = _pinst(system, f"{hz:g} Hz, {depth:g} %", signal, PINST_PCT)
        yield replace(case, samples_per_cycle=128, quick=True)


def _bandwidths(system: System) -> Iterator[Case]:
    for samples_per_cycle, oversample in BANDWIDTH_RATES:
        yield Case(
            system=system,
            point=f"{samples_per_cycle} a cycle" + f", oversample {oversample}" * (oversample > 1),
            signal=signals.tones(system.mains_hz),
            quantity="bandwidth_hz",
            expected=None,
            low=LEAST_BANDWIDTH_HZ,
            high=math.inf,
            samples_per_cycle=samples_per_cycle,
            oversample=oversample,
            quick=(samples_per_cycle, oversample) == (32, 1),
        )


def tone_pairs(bandwidth: Case) -> Iterator[tuple[int, Case]]:
    """Table 9 at a bandwidth case's rate: each harmonic, in Hz, up to the Nyquist frequency."""
    system = bandwidth.system
    for order in range(iec.TABLE_9_FIRST_ORDER, bandwidth.samples_per_cycle // 2):
        signal = signals.beating(system.mains_hz, order, iec.TABLE_9[system.lamp_v])
        case = _pinst(system, f"harmonic {order}", signal, iec.PINST_TOLERANCE_PCT)
        yield (
            order * system.mains_hz,
            replace(
                case,
                # The beat is fast, and there are hundreds of pairs.
                settle_s=6.0,
                measure_s=2.0,
                samples_per_cycle=bandwidth.samples_per_cycle,
                oversample=bandwidth.oversample,
            ),
        )


def _phase_jumps(system: System) -> Iterator[Case]:
    times_s = [iec.TABLE_5_SETTLE_S + at_s for at_s in iec.TABLE_10_JUMPS_S]
    for size_deg, expected in iec.TABLE_10[system].items():
        tolerance = max(iec.PST_TOLERANCE_ABSOLUTE, expected * iec.PST_TOLERANCE_PCT / 100)
        for jump_deg in (size_deg, -size_deg):
            signal = signals.phase_jumps(system.mains_hz, jump_deg, times_s)
            case = _pst(system, f"{jump_deg:+g}°", signal, expected, tolerance)
            # A jump's edge is part of what is metered: rounding it for 32 a cycle takes 5 % off.
            yield replace(case, samples_per_cycle=256, quick=jump_deg == 45)


def _bursts(system: System) -> Iterator[Case]:
    depth = iec.TABLE_11[system]
    point, signal = f"{iec.TABLE_11_HZ:g} Hz, {depth:g} %", signals.bursts(system.mains_hz, depth)
    case = _pst(system, point, signal, 1.0, iec.PST_TOLERANCE_PCT / 100)
    yield replace(case, quick=system.mains_hz == 50)


def _clean(system: System) -> Iterator[Case]:
    for hz in (system.mains_hz, system.mains_hz + 0.15):
        case = _pst(system, f"{hz:g} Hz", signals.tones(hz), 0.0, CLEAN_PST)
        yield replace(case, quick=hz == system.mains_hz)


def _aliased(system: System) -> Iterator[Case]:
    """At 32 samples a cycle, and unfiltered, this harmonic would fold next to the fundamental."""
    hz = system.mains_hz + 0.15
    signal = signals.tones(hz, {31 * hz: 0.5})
    case = _pst(system, f"0.5 % on {hz:g} Hz", signal, 0.0, ALIASED_PST)
    yield replace(case, oversample=8, quick=system.mains_hz == 60)


def _generators(system: System) -> Iterator[Case]:
    if system != System(120, 60):
        return
    tolerance = GENERATOR_COEFFICIENT * COEFFICIENT_PCT / 100
    for (ratio, hz), depths in GENERATOR_DI_PCT.items():
        for angle_deg, depth in zip(GENERATOR_ANGLES_DEG, depths, strict=True):
            z_pu = cmath.rect(1 / ratio, math.radians(angle_deg))
            voltage, current = signals.generator(system.mains_hz, hz, depth, z_pu)
            point = f"ratio {ratio}, {angle_deg}°, {hz:g} Hz"
            yield replace(
                _pst(system, point, voltage, GENERATOR_COEFFICIENT, tolerance),
                current=current,
                quantity="flicker_coefficient",
                short_circuit_ratio=ratio,
                quick=(hz, angle_deg) == (20, 85),
            )


# The name on the command line → the title, and a system's cases.
TABLES: dict[str, tuple[str, Callable[[System], Iterator[Case]]]] = {
    "1": ("Table 1, sinusoidal", lambda s: _modulated(s, iec.TABLE_1, signals.sinusoidal)),
    "2": ("Table 2, rectangular", lambda s: _modulated(s, iec.TABLE_2, signals.rectangular)),
    "5": ("Table 5, Pst", lambda s: _changes(s, 1.0, TABLE_5_PCT)),
    "scaled": ("Table 5, scaled by 0.2 to 5", _scaled),
    "6": ("Table 6, frequency changes", _alternating),
    "8": ("Tables 7 and 8, distorted", _distorted),
    "9": ("Table 9, bandwidth", _bandwidths),
    "10": ("Table 10, phase jumps", _phase_jumps),
    "11": ("Table 11 (unsourced), bursts", _bursts),
    "clean": ("A clean sine", _clean),
    "alias": ("31st harmonic, oversample 8", _aliased),
    "emission": ("IEC 61400-21-1, emission", _generators),
}
_USUAL_SYSTEMS = (System(120, 60), System(230, 50))


def cases(table: str, *, quick: bool = False) -> Iterator[Case]:
    """The quick subset has a few points of each table, with each lamp on its usual mains."""
    for system in _USUAL_SYSTEMS if quick else iec.SYSTEMS:
        yield from (case for case in TABLES[table][1](system) if case.quick or not quick)
