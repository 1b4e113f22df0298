"""Six indices from before the IEC flickermeter, still found in contracts. None of them is Pst.

A size is ΔV/V from peak to peak, in percent, but for the gauge point's, which is an rms.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from flickerd._base.blocks import Floats
from flickerd.measure.dsp.iir import Smoother
from flickerd.measure.flicker import lamp
from flickerd.measure.flicker.severity import pst_of
from flickerd.measure.settings import Curve, MeterSettings
from flickerd.measure.spectrum import curves
from flickerd.measure.spectrum.envelope import ENVELOPE_HZ, TOP_HZ
from flickerd.measure.spectrum.envelope_spectrum import dominant, mean_spectrum
from flickerd.measure.spectrum.legacy.rms_changes import RmsChanges
from flickerd.measure.spectrum.stft import PEAK_TO_PEAK_PER_RMS, ShortTimeSpectra, spectra_of

GAUGE_FRAME_S = 4.0
GAUGE_POINT_TIME_PCT = 1.0
GAUGE_TIMES_PCT = (0.1, GAUGE_POINT_TIME_PCT, 3.0, 10.0, 30.0, 50.0, 90.0)
GAUGE_LIMIT_PCT, GAUGE_LIMIT_EHV_PCT = 0.25, 0.2  # As published: up to 138 kV, and above.
GAUGE_HIGHEST_KV = 138 * 1.05  # A 138 kV system is run up to 5 % high.

DOSE_FRAME_S = 16.0
DOSE_BAND_HZ = (0.5, 25.0)
DOSE_REFERENCE_HZ = 10.0
DOSE_LIMITS = {1: 0.09, 15: 1.35}  # As published: minutes → %²·min

UHP_LEVEL_CYCLES = 20  # The method puts these two in place of 27.3 s and 0.3 s.
UHP_TIME_CONSTANT_S = 2.0

V_FLICKER_BIN_HZ = 0.46875  # As published: 120 Hz / 256.

# The windows, and the index 0.1·√(3.14·ΣP), are as the method was published. Its published
# results do not follow from that formula, so the index must never be called Pst.
MULTI_WINDOWS_S = (0.6, 6.0, 18.0, 60.0, 300.0)

Fields = dict[str, Any]


class EarlierMethods:
    """All six indices, for one phase."""

    def __init__(self, settings: MeterSettings) -> None:
        self._settings = settings
        self._changes = RmsChanges(settings)
        self._dose = FrenchDose(settings.curves.get("dose_curve"))
        self._table_1 = curves.perceptibility(settings.lamp_v, settings.mains_hz)
        given = settings.curves.get("flicker_curve")
        self._tone_curve = given or self._table_1
        self._change_curve = given or curves.rectangular_limit(settings.lamp_v, settings.mains_hz)

    def restart(self) -> None:
        self._changes.restart()
        self._dose.restart()

    def push(self, windows: Floats) -> None:
        self._changes.push(windows)

    def take(self, runs: Sequence[Floats]) -> Fields:
        """`runs` is the interval's envelope."""
        settings = self._settings
        spectrum = mean_spectrum(runs)
        methods = {
            "flicker_curve": self._flicker_curve(spectrum),
            "gauge_point": gauge_point(runs, settings),
            "french_dose": self._dose.take(runs),
            "uhp": uhp(runs, spectrum, settings),
            "v_flicker": v_flicker(runs, self._tone_curve, TOP_HZ[settings.mains_hz]),
            "multi_window": multi_window(runs, self._table_1),
        }
        used = {name: fields["curve"] for name, fields in methods.items() if fields.get("curve")}
        return {"legacy": methods, "curves": used}

    def _flicker_curve(self, spectrum: ShortTimeSpectra | None) -> Fields:
        fields = self._changes.take(self._change_curve)
        fields["curve"] = self._change_curve.name
        hz, size_pct, limit_pct = None, None, math.nan
        if spectrum:
            hz, size_pct = dominant(*spectrum.tones(TOP_HZ[self._settings.mains_hz]))
        if hz:
            limit_pct = float(curves.values_at(self._tone_curve, hz))
        return fields | {
            "dominant_hz": hz,
            "dominant_pct": size_pct,
            "dominant_ratio": size_pct / limit_pct if size_pct and limit_pct > 0 else None,
            "dominant_curve": self._tone_curve.name,
        }


def _too_short(needed_s: float) -> Fields:
    return {"reason": f"needs {needed_s:.3g} s of unbroken signal"}


def gauge_point(runs: Sequence[Floats], settings: MeterSettings) -> Fields:
    """The British gauge point: the unweighted rms fluctuation exceeded for 1 % of the time."""
    system_kv = math.sqrt(3) * settings.nominal_v / 1000
    fields: Fields = dict.fromkeys(("gauge_point_pct", "rms_pct", "time_pct", "exceeded_pct"))
    fields["limit_pct"] = GAUGE_LIMIT_PCT if system_kv <= GAUGE_HIGHEST_KV else GAUGE_LIMIT_EHV_PCT
    spectra = spectra_of(runs, GAUGE_FRAME_S)
    if spectra is None:
        return fields | _too_short(GAUGE_FRAME_S)
    in_band = spectra.frequency_hz <= TOP_HZ[settings.mains_hz] + spectra.spread_hz
    rms_pct = spectra.weighted_size(in_band.astype(float)) / PEAK_TO_PEAK_PER_RMS
    exceeded_pct = np.percentile(rms_pct, 100 - np.array(GAUGE_TIMES_PCT)).tolist()
    return fields | {
        "gauge_point_pct": exceeded_pct[GAUGE_TIMES_PCT.index(GAUGE_POINT_TIME_PCT)],
        "rms_pct": _rms(rms_pct),
        "time_pct": list(GAUGE_TIMES_PCT),
        "exceeded_pct": exceeded_pct,
    }


class FrenchDose:
    """∫ a10² dt: the highest over 1 and over 15 minutes that end in the interval."""

    def __init__(self, weighting: Curve | None) -> None:
        self._weighting = weighting
        self.restart()

    def restart(self) -> None:
        self._earlier: Floats = np.empty(0)  # a10² for each second before this interval

    def take(self, runs: Sequence[Floats]) -> Fields:
        fields: Fields = dict.fromkeys(("a10_pct", "dose_1min", "dose_15min", "curve"))
        fields |= {f"limit_{minutes}min": limit for minutes, limit in DOSE_LIMITS.items()}
        if self._weighting is None:
            return fields | {"reason": "its weighting is not built in: set dose_curve_file"}
        fields["curve"] = self._weighting.name
        each_run = [self._squares_each_second(run, self._weighting) for run in runs]
        squares = np.concatenate([np.empty(0), *each_run])
        if not len(squares):
            self.restart()
            return fields | _too_short(DOSE_FRAME_S)
        fields["a10_pct"] = math.sqrt(squares.mean())
        history = np.concatenate([self._earlier, squares])
        total = np.r_[0.0, history.cumsum()] / 60
        for minutes in DOSE_LIMITS:
            doses = (total[60 * minutes :] - total[: -60 * minutes])[-len(squares) :]
            if len(doses):
                fields[f"dose_{minutes}min"] = float(doses.max())
            else:
                fields.setdefault("reason", _too_short(60 * minutes)["reason"])
        self._earlier = history[-60 * max(DOSE_LIMITS) :]
        return fields

    @staticmethod
    def _squares_each_second(run: Floats, weighting: Curve) -> Floats:
        spectra = spectra_of([run], DOSE_FRAME_S)
        if spectra is None:
            return np.empty(0)
        hz, spread_hz = spectra.frequency_hz, spectra.spread_hz
        g = curves.weights_at(weighting, hz, spread_hz)
        g /= curves.weights_at(weighting, DOSE_REFERENCE_HZ)
        g[(hz < DOSE_BAND_HZ[0] - spread_hz) | (hz > DOSE_BAND_HZ[1] + spread_hz)] = 0
        squares = spectra.weighted_size(g) ** 2
        centres_s = DOSE_FRAME_S / 2 + spectra.hop_s * np.arange(len(squares))
        seconds = np.arange(round(len(run) / ENVELOPE_HZ)) + 0.5
        return np.asarray(np.interp(seconds, centres_s, squares))


def uhp(
    runs: Sequence[Floats], spectrum: ShortTimeSpectra | None, settings: MeterSettings
) -> Fields:
    """UHP/Schwabe: the IEC chain on a 20-cycle level with 2 s smoothing, as an equivalent size."""
    given = settings.curves.get("uhp_curve")
    fields: Fields = dict.fromkeys(
        ("weighted_pct", "weighted_max_pct", "unweighted_pct", "unweighted_max_pct", "dominant_hz")
    )
    fields["curve"] = given.name if given else f"IEC 61000-4-15 filter, {settings.lamp_v} V lamp"
    runs = [run for run in runs if len(run) >= 2 * UHP_TIME_CONSTANT_S * ENVELOPE_HZ]
    if not runs or spectrum is None:
        return fields | _too_short(2 * UHP_TIME_CONSTANT_S)

    def gains(hz: Floats) -> Floats:
        low_pass = 1 / np.hypot(1, (hz / TOP_HZ[settings.mains_hz]) ** lamp.BUTTERWORTH_ORDER)
        band = low_pass * hz / np.hypot(hz, lamp.HIGH_PASS_HZ)
        if given:
            return np.stack([band * curves.weights_at(given, hz), band])
        system = settings.mains_hz, settings.lamp_v
        eye = lamp.response(hz, *system) / lamp.response(lamp.REFERENCE_HZ, *system)
        return np.stack([np.abs(eye), band])

    # The trapezoid rule, so that the level is the rms of exactly 20 cycles.
    steps = UHP_LEVEL_CYCLES * ENVELOPE_HZ // settings.mains_hz
    sliding = np.r_[0.5, np.ones(steps - 1), 0.5] / steps
    sizes_pct = np.concatenate([_uhp_sizes_pct(run, sliding, gains) for run in runs], axis=1)
    for name, size_pct in zip(("weighted", "unweighted"), sizes_pct, strict=True):
        fields |= {f"{name}_pct": _rms(size_pct), f"{name}_max_pct": float(size_pct.max())}
    hz, tone_pct = spectrum.tones(TOP_HZ[settings.mains_hz])
    followed = np.exp(-2j * np.pi * np.outer(hz, np.arange(steps + 1)) / ENVELOPE_HZ) @ sliding
    fields["dominant_hz"] = dominant(hz, tone_pct * np.abs(1 - followed) * gains(hz)[0])[0]
    return fields


def _uhp_sizes_pct(run: Floats, sliding: Floats, gains: Callable[[Floats], Floats]) -> Floats:
    squared = run[len(sliding) - 1 :] ** 2 / np.convolve(run**2, sliding, "valid") - 1
    # Mirrored at its ends, so no filter has to settle. Not scipy's transform, which would keep a
    # plan of megabytes for each length of run that it meets.
    mirrored = np.concatenate([squared, squared[::-1]])
    hz = np.arange(len(squared) + 1.0) * ENVELOPE_HZ / len(mirrored)
    weighted = np.fft.rfft(mirrored) * gains(hz)
    power = np.fft.irfft(weighted)[:, : len(squared)].T ** 2
    smoother = Smoother(UHP_TIME_CONSTANT_S, ENVELOPE_HZ)
    smoother.push(power[: round(UHP_TIME_CONSTANT_S * ENVELOPE_HZ)].mean(axis=0, keepdims=True))
    # A tone of ΔV/V = d gives the squared voltage an amplitude of d.
    return np.asarray(100 * np.sqrt(2 * smoother.push(power)).T)


def v_flicker(runs: Sequence[Floats], threshold: Curve, top_hz: float) -> Fields:
    """W is the size of the one tone, at the curve's lowest point, that would be as visible."""
    fields: Fields = {"index": None, "w_pct": None, "w_max_pct": None, "curve": threshold.name}
    spectra = spectra_of(runs, 1 / V_FLICKER_BIN_HZ)
    if spectra is None:
        return fields | _too_short(1 / V_FLICKER_BIN_HZ)
    hz = spectra.frequency_hz
    weights = curves.weights_at(curves.sensitivity(threshold), hz, spectra.spread_hz)
    w_pct = spectra.weighted_size(weights * (hz <= top_hz + spectra.spread_hz))
    return fields | {
        "index": pst_of(w_pct**2),
        "w_pct": _rms(w_pct),
        "w_max_pct": float(w_pct.max()),
    }


def multi_window(runs: Sequence[Floats], threshold: Curve) -> Fields:
    """Each window's tone that stands highest against the curve, in any one frame."""
    windows = []
    for window_s in MULTI_WINDOWS_S:
        found: Fields = {"window_s": window_s, "frequency_hz": None, "ratio": None, "p": None}
        if spectra := spectra_of(runs, window_s):
            hz, size_pct = spectra.tones(threshold.frequency_hz[-1])
            ratios = np.nan_to_num(size_pct / curves.values_at(threshold, hz))
            found |= {"ratio": float(ratios.max(initial=0)), "p": 0.0}
            if found["ratio"] > 1:
                found["frequency_hz"] = float(hz[ratios.argmax()])
                found["p"] = window_s / found["frequency_hz"]
        windows.append(found)
    fields = {"index": None, "windows": windows, "curve": threshold.name}
    if windows[-1]["p"] is None:
        return fields | _too_short(MULTI_WINDOWS_S[-1])
    return fields | {"index": 0.1 * math.sqrt(3.14 * sum(found["p"] for found in windows))}


def _rms(values: Floats) -> float:
    return math.sqrt(np.mean(values**2))
