"""Plots of the voltage and current at the worst moments that raw recordings still hold."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from flickerd._base.blocks import NS, Floats
from flickerd.assess.archive import Archive
from flickerd.assess.report import plain
from flickerd.assess.report.svg import COLOURS, Axis, Trace, plot
from flickerd.assess.weekly import Week
from flickerd.measure.intervals.calendar import INTERVAL_NS

MOMENTS = 3
_MOST_TRIED = 12
# What is shown on each side of a moment: rms values, and cycles of the waveform.
_RMS_S, _CYCLES = 3.0, 6
# Pinst peaks about this long after its cause.
_LATE_S = 0.15


class WorstMoment(NamedTuple):
    at_s: float
    # Of its interval: its place among the period's, from 1; its Pst; and the load's own.
    rank: int
    pst: float
    emission: float
    scales_recorded: bool
    figures: list[Markup]


def worst_moments(weeks: Sequence[Week], archive: Archive) -> list[WorstMoment]:
    """From the valid intervals of highest emission or, where that is not known, of highest Pst."""
    if not weeks or archive.first_ns is None:
        return []
    start_s, pst, emission = (
        np.concatenate(part)
        for part in zip(
            *((w.pst.start_s, w.pst.highest("pst"), w.pst.highest("emission")) for w in weeks),
            strict=True,
        )
    )
    level = emission if any(week.quantity("own") for week in weeks) else pst
    ranked = np.argsort(-level, kind="stable")[: np.isfinite(level).sum()].tolist()
    held = [
        (n, k) for n, k in enumerate(ranked, 1) if int(start_s[k]) * NS + NS >= archive.first_ns
    ]
    moments = []
    for rank, k in held[:_MOST_TRIED]:
        if (at_ns := _peak_ns(archive, int(start_s[k]) * NS)) is not None:
            reach_ns = round(_RMS_S * NS)
            for stretch in archive.stretches(at_ns - reach_ns, at_ns + reach_ns):
                blocks = list(stretch.blocks)
                samples, timebase = np.hstack([b.samples for b in blocks]), blocks[0].timebase
                first_s = (timebase.utc_ns(blocks[0].first) - at_ns) / NS
                times_s = first_s + np.arange(samples.shape[1]) / timebase.rate_hz
                if times_s[0] <= 0 <= times_s[-1]:
                    signals, mains_hz = stretch.settings["signals"], stretch.settings["mains_hz"]
                    figures = list(_figures(times_s, samples, signals, mains_hz))
                    values = float(pst[k]), float(emission[k]), stretch.recorded
                    moments.append(WorstMoment(at_ns / NS, rank, *values, figures))
                    break
        if len(moments) == MOMENTS:
            break
    return moments


def _peak_ns(archive: Archive, start_ns: int) -> int | None:
    """When the flicker of v2 was highest in an interval."""
    from flickerd.measure.flicker.flickermeter import START_S, Flickermeter, pinst_hz

    peaks = []
    for stretch in archive.stretches(start_ns - round(START_S * NS), start_ns + INTERVAL_NS):
        settings, meter, pinst = stretch.settings, None, []
        rate_hz, mains_hz = settings["rate_hz"], settings["mains_hz"]
        for block in stretch.blocks:
            meter = meter or Flickermeter(rate_hz, mains_hz, settings["lamp_v"])
            volts = block.samples[: len(settings["v2.scale"])]
            pinst.append(meter.push(volts).pinst.max(axis=0))
            end_ns = block.timebase.utc_ns(block.end)
        if (values := np.concatenate(pinst)).size:
            before_s = (len(values) - values.argmax()) / pinst_hz(rate_hz, mains_hz) + _LATE_S
            peaks.append((values.max(), end_ns - round(before_s * NS)))
    return max(peaks)[1] if peaks else None


def _figures(
    times_s: Floats, samples: Floats, signals: Sequence[str], mains_hz: int
) -> Iterator[Markup]:
    # A running sum, read between its samples, gives the rms of exactly one cycle.
    cycle_s, step_s = 1 / mains_hz, times_s[1] - times_s[0]
    ends_s = np.arange(times_s[0] + cycle_s, times_s[-1], cycle_s / 2)
    near = np.abs(times_s) <= _CYCLES * cycle_s
    for as_rms in (True, False):
        for role, unit in (("v2", "V"), ("i", "A")):
            rows = [k for k, name in enumerate(signals) if name.split()[0] == role]
            size, shown = (
                (1e3, f"k{unit}") if np.abs(samples[rows]).max(initial=0) > 2e3 else (1, unit)
            )
            traces = []
            for row, colour in zip(rows, COLOURS, strict=False):
                x, y = 1000 * times_s[near], samples[row, near]
                if as_rms:
                    sums = np.cumsum(samples[row] ** 2) * step_s
                    energy = np.interp(ends_s, times_s, sums) - np.interp(
                        ends_s - cycle_s, times_s, sums
                    )
                    x, y = ends_s - cycle_s / 2, np.sqrt(np.maximum(energy, 0) / cycle_s)
                traces.append(
                    Trace(signals[row].partition(" ")[2].upper(), x, y / size, "line", colour)
                )
            title = f"{plain.signal(role).capitalize()}, {'rms' if as_rms else 'waveform'}"
            reach = _RMS_S if as_rms else 1000 * _CYCLES * cycle_s
            time = Axis("Seconds" if as_rms else "Milliseconds", -reach, reach)
            yield plot(title, time, Axis(shown), traces)
