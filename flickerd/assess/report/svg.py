"""Plots as inline SVG. A plot's size is bounded by its pixels, however much data it is given."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import cycle
from typing import Literal

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike

from flickerd._base.blocks import Floats
from flickerd.assess.report.render import render

# From Okabe and Ito's palette, which colour-blind readers can tell apart, and a near-black.
COLOURS = ("#26323f", "#d55e00", "#0072b2", "#009e73", "#cc79a7", "#56b4e9")
INK, ORANGE, BLUE, GREEN, PINK = COLOURS[:5]
_LEVEL_COLOURS = ("#b3261e", "#7b3294", "#9a6200")
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 18, 8, 36
_DAY_S = 86_400
_TIME_STEPS_S = (600, 1800, 3600, 7200, 10_800, 21_600, 43_200, _DAY_S, 2 * _DAY_S, 7 * _DAY_S)


@dataclass(frozen=True)
class Axis:
    """An end that is None follows the data. A `time` axis takes POSIX seconds, and shows `zone`."""

    label: str
    low: float | None = None
    high: float | None = None
    scale: Literal["linear", "log", "time"] = "linear"
    zone: tzinfo = UTC


@dataclass(frozen=True)
class Trace:
    """NaN breaks a line. A band reaches from `y` to `upper`. No label means no legend entry."""

    label: str
    x: ArrayLike
    y: ArrayLike
    style: Literal["line", "dashed", "dots", "stems", "band"] = "line"
    colour: str | None = None
    upper: ArrayLike | None = None


def plot(
    title: str,
    x: Axis,
    y: Axis,
    traces: Sequence[Trace],
    *,
    levels: Mapping[str, float] | None = None,
    shaded: Sequence[tuple[float, float]] = (),
    wide: bool = False,
) -> Markup:
    """A figure, half the page across unless `wide`, or nothing if there is nothing to draw.

    `levels` are labelled horizontal lines, and `shaded` are the spans of x that were left out.
    """
    levels = levels or {}
    data = [(trace, rows) for trace in traces if np.isfinite(rows := _rows(trace, x, y)).any()]
    if not data:
        return Markup()
    width, height = (720, 176) if wide else (352, 206)
    bottom = height - _BOTTOM
    across = _Scale(x, np.concatenate([rows[0] for _, rows in data]), _LEFT, width - _RIGHT)
    heights = [values for _, rows in data for values in rows[1:]]
    up = _Scale(y, np.concatenate([*heights, list(levels.values())]), bottom, _TOP)
    paths = [
        {
            "label": trace.label,
            "style": trace.style,
            "colour": trace.colour or COLOURS[number % len(COLOURS)],
            "d": _path(trace.style, across.pixels(xs), up.pixels(ys), up.pixels(upper), bottom),
        }
        for number, (trace, (xs, ys, upper)) in enumerate(data)
    ]
    return render(
        "plot.html",
        title=title,
        wide=wide,
        size=(width, height),
        box=(_LEFT, _TOP, width - _RIGHT, bottom),
        x=across,
        y=up,
        paths=paths,
        levels=[
            (label, float(up.pixels(level)), colour)
            for (label, level), colour in zip(levels.items(), cycle(_LEVEL_COLOURS))
        ],
        shading="".join(
            f"M{left:.1f} {_TOP}H{max(right, left + 1):.1f}V{bottom}H{left:.1f}z"
            for left, right in _joined(across.pixels(np.reshape(shaded, (-1, 2))))
        ),
    )


def _rows(trace: Trace, x: Axis, y: Axis) -> Floats:
    """x, y and upper, with NaN in all three wherever one of them cannot be drawn."""
    rows = np.array([trace.x, trace.y, trace.y if trace.upper is None else trace.upper], float)
    good = np.isfinite(rows).all(axis=0)
    for row, axis in zip(rows, (x, y, y), strict=True):
        if axis.scale == "log":
            good &= row > 0
    return np.where(good, rows, np.nan)


class _Scale:
    """An axis's range, its ticks as (pixel, text), and the map from values to pixels."""

    def __init__(self, axis: Axis, values: Floats, first_px: int, last_px: int) -> None:
        self.label, self._log, self._ends_px = axis.label, axis.scale == "log", (first_px, last_px)
        low = float(np.nanmin(values)) if axis.low is None else axis.low
        high = float(np.nanmax(values)) if axis.high is None else axis.high
        # A range this small is rounding error, as in a steady load's emission.
        if high - low <= 1e-9 * max(abs(high), 0 if self._log else 1):
            high = low + (abs(low) / 10 or 1)
        room = abs(last_px - first_px) / (62 if first_px < last_px else 26)
        if axis.scale == "time":
            ticks = _time_ticks(low, high, min(room, 10), axis.zone)
        else:
            ticks = (_log_ticks if self._log else _linear_ticks)(low, high, min(room, 10))
            low = min(ticks) if axis.low is None else low
            high = max(ticks) if axis.high is None else high
        self._ends = self._warp(np.array([low, high]))
        slack = 1e-9 * (high - low)
        self.ticks = [
            (float(self.pixels(value)), text)
            for value, text in ticks.items()
            if low - slack <= value <= high + slack
        ]

    def _warp(self, values: Floats) -> Floats:
        return np.log10(values) if self._log else values

    def pixels(self, values: ArrayLike) -> Floats:
        return np.asarray(
            np.interp(self._warp(np.asarray(values, float)), self._ends, self._ends_px)
        )


def _linear_ticks(low: float, high: float, room: float) -> dict[float, str]:
    least = (high - low) / room
    decade = 10.0 ** math.floor(math.log10(least))
    step = next(decade * m for m in (1, 2, 5, 10) if decade * m >= least * 0.85)
    numbers = range(math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9) + 1)
    return {n * step: f"{n * step:g}" for n in numbers}


def _log_ticks(low: float, high: float, room: float) -> dict[float, str]:
    first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
    stride = math.ceil((last - first) / (room * 1.5))
    return {10.0**n: f"{10.0**n:g}" for n in range(first, last + stride, stride)}


def _time_ticks(low: float, high: float, room: float, zone: tzinfo) -> dict[float, str]:
    least = (high - low) / room
    step = next((s for s in _TIME_STEPS_S if s >= least), math.ceil(least / _DAY_S) * _DAY_S)
    time = datetime.fromtimestamp(low, zone).replace(hour=0, minute=0, second=0, microsecond=0)
    ticks = {}
    while time.timestamp() <= high:
        ticks[time.timestamp()] = time.strftime("%H:%M" if time.hour or time.minute else "%a %d %b")
        time += timedelta(seconds=step)
    return ticks


def _path(style: str, x: Floats, y: Floats, upper: Floats, floor: int) -> str:
    drawn = np.flatnonzero(np.isfinite(x))
    if style in ("dots", "stems"):
        grid = max(1, math.sqrt(len(drawn) / 4000))
        spots = np.unique(np.round(np.stack([x, y], axis=1)[drawn] / grid), axis=0) * grid
        end = "h0" if style == "dots" else f"V{floor}"
        return "".join(f"M{px:.0f} {py:.0f}{end}" for px, py in spots)
    # A break narrower than half a pixel could not be seen, and would let the path grow unbounded.
    breaks = (np.diff(drawn) > 1) & (np.abs(np.diff(x[drawn])) > 0.5)
    parts = np.split(drawn, np.flatnonzero(breaks) + 1)
    if style == "band":
        return "".join(
            f"M{_points(x[part], y[part])} {_points(x[part][::-1], upper[part][::-1])}z"
            if len(part) > 1
            else f"M{x[part[0]] - 2:.1f} {y[part[0]]:.1f}h4V{upper[part[0]]:.1f}h-4z"
            for part in parts
        )
    # A value with no neighbour is drawn as a dash.
    return "".join(f"M{_points(x[part], y[part])}" + "m-2 0h4" * (len(part) == 1) for part in parts)


def _points(x: Floats, y: Floats) -> str:
    """A line's corners: in each column of pixels only the lowest and highest, so peaks survive."""
    columns = np.split(np.arange(len(x)), np.flatnonzero(np.diff(np.floor(x))) + 1)
    kept = [k for c in columns for k in sorted({c[y[c].argmin()], c[y[c].argmax()]})]
    return " ".join(f"{x[k]:.1f} {y[k]:.1f}" for k in kept)


def _joined(spans: Floats) -> list[list[float]]:
    joined: list[list[float]] = []
    for left, right in sorted(spans.tolist()):
        if joined and left <= joined[-1][1] + 1:
            joined[-1][1] = max(right, joined[-1][1])
        else:
            joined.append([left, right])
    return joined
