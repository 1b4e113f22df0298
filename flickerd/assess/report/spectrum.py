"""The report's account of what kind of flicker a point has."""

from collections.abc import Callable
from datetime import datetime
from typing import Any

import numpy as np
from markupsafe import Markup

from flickerd._base.blocks import Floats
from flickerd.assess.report.render import render
from flickerd.assess.report.spectrum_pool import ESTIMATES, INDICES, Pool
from flickerd.assess.report.svg import BLUE, INK, ORANGE, Axis, Trace, plot
from flickerd.assess.weekly import finite, percentile
from flickerd.records import Phase, Spectrum

_CHANNELS = {"v1": "v1", "v2": "v2", "i": "i", "drop": "v1 − v2"}
_LEAST_FOR_CORRELATION = 5
# A Pst that varies by less than this share of itself correlates with nothing but noise.
_LEAST_SPREAD = 0.01
_LEAST_PST_FOR_ERROR = 0.05


class SpectrumChapter:
    def __init__(self) -> None:
        self._clean, self._flagged = Pool(), Pool()

    def add(self, record: Spectrum) -> None:
        if record.phase == "positive":
            return
        if not record.flags:
            self._clean.add(record)
        elif not self._clean.intervals:
            self._flagged.add(record)

    def render(self, pst_of: Callable[[datetime, Phase | None], float | None]) -> Markup:
        """Flagged intervals are shown only when there is no other, as in a short recording."""
        pool = self._clean if self._clean.intervals else self._flagged
        if not pool.intervals:
            return Markup()
        pst = np.array([pst_of(*interval) for interval in pool.intervals], dtype=float)
        return render(
            "spectrum.html",
            intervals=len({start for start, _ in pool.intervals}),
            three_phase=any(phase for _, phase in pool.intervals),
            flagged=pool is self._flagged,
            curves={use: "; ".join(names) for use, names in pool.curves.items()},
            envelope=_envelope(pool),
            estimates=_estimates(pool, pst),
            interharmonics=_interharmonics(pool),
            channels=_channels(pool),
            indices=_indices(pool),
        )


def _envelope(pool: Pool) -> dict[str, Any] | None:
    if not pool.latest_envelope:
        return None
    band_hz = pool.latest_envelope["band_hz"]
    threshold_pct = pool.latest_envelope["threshold_pct"]
    hz = band_hz * np.arange(1, len(pool.envelope.rms) + 1)
    traces = [
        Trace("Highest interval", hz, pool.envelope.highest, "line", ORANGE),
        Trace("Rms of all", hz, pool.envelope.rms, "line", BLUE),
        Trace("Perceptible (Pinst = 1)", hz[: len(threshold_pct)], threshold_pct, "dashed", INK),
    ]
    lowest = 10 ** np.floor(np.log10(np.clip(pool.envelope.rms.min(), 1e-3, 1e-2)))
    return {
        "dominant_hz": percentile(pool.column("dominant_hz"), 50),
        "most_visible_hz": percentile(pool.column("most_visible_hz"), 50),
        "band_hz": band_hz,
        "figure": plot(
            "Envelope spectrum",
            Axis("Frequency of the fluctuation, Hz", 0, hz[-1]),
            Axis("ΔV/V, %", lowest, scale="log"),
            traces,
            wide=True,
        ),
    }


def _estimates(pool: Pool, pst: Floats) -> list[dict[str, Any]]:
    rows = []
    for name, label in ESTIMATES.items():
        values = pool.column(name)
        if not len(finite(values)):
            continue
        both = np.isfinite(values + pst)
        x, y, is_pst = pst[both], values[both], name.startswith("pst")
        varies = len(x) >= _LEAST_FOR_CORRELATION and x.std() > _LEAST_SPREAD * x.mean() and y.std()
        clear = x >= _LEAST_PST_FOR_ERROR
        errors_pct = 100 * np.abs(y[clear] / x[clear] - 1) if is_pst else np.empty(0)
        rows.append(
            {
                "label": label,
                "name": name,
                "count": len(x),
                "median": percentile(values, 50),
                "decimals": 2 if is_pst else 5,
                "correlation": np.corrcoef(x, y)[0, 1] if varies else None,
                "error_pct": errors_pct.mean() if len(errors_pct) else None,
                "figure": _scatter(label, x, y, is_pst) if len(x) else Markup(),
            }
        )
    return rows


def _scatter(label: str, pst: Floats, values: Floats, is_pst: bool) -> Markup:
    traces = [Trace("", pst, values if is_pst else 100 * values, "dots", BLUE)]
    if is_pst:
        traces.append(Trace("Equal to Pst", [0, pst.max()], [0, pst.max()], "dashed", INK))
    unit = "Estimate" if is_pst else "% of the fundamental"
    return plot(f"{label} against Pst", Axis("Pst", 0), Axis(unit, 0), traces)


def _interharmonics(pool: Pool) -> Markup:
    if not len(pool.groups.rms):
        return Markup()
    traces = [
        Trace(label, np.arange(len(values)) + 0.5 + shift, values, "stems", colour)
        for label, values, shift, colour in (
            ("Highest 3 s", pool.groups_3s.highest, -0.21, ORANGE),
            ("Highest 10 min", pool.groups.highest, -0.07, INK),
            ("Rms of all", pool.groups.rms, 0.07, BLUE),
            ("Subgroup, rms of all", pool.subgroups.rms, 0.21, None),
        )
    ]
    highest = max(pool.groups.highest.max(), 1e-6)
    lowest = 10 ** np.floor(np.log10(max(pool.subgroups.rms.min() / 1.5, highest / 1e4)))
    order = Axis("Harmonic order", 0, len(pool.groups.rms))
    return plot("Groups", order, Axis("V rms", lowest, scale="log"), traces, wide=True)


def _channels(pool: Pool) -> dict[str, Any] | None:
    if not pool.counts:
        return None
    shares, exceeded = [], []
    step = 10 ** (1 / pool.bins_per_decade)
    for name, counts in pool.counts.items():
        # The bin that begins at zero has no place on a logarithmic axis.
        used = np.array([edge for edge in counts if edge > 0])
        if not len(used):
            continue
        places = np.rint(np.log(used / used.min()) / np.log(step)).astype(int)
        share_pct = np.bincount(places, [counts[edge] for edge in used]) * 100 / counts.total()
        edges = used.min() * step ** np.arange(len(share_pct) + 1)
        label = _CHANNELS.get(name, name)
        shares.append(Trace(label, np.repeat(edges, 2), np.r_[0, np.repeat(share_pct, 2), 0]))
        exceeded.append(Trace(label, edges, np.r_[share_pct[::-1].cumsum()[::-1], 0]))
    pinst = Axis("Pinst", scale="log")
    return {
        "figures": [
            plot("Histogram", pinst, Axis("% of the time", 0), shares),
            plot("Exceedance", pinst, Axis("% of the time", 0, 100), exceeded),
        ],
        "pairs": [
            {
                "label": " and ".join(_CHANNELS.get(name, name) for name in pair.split(":")),
                "in_time": percentile(values, 50),
                "of_histograms": percentile(pool.correlations[pair, "histogram_correlation"], 50),
            }
            for (pair, kind), values in list(pool.correlations.items())
            if kind == "correlation"
        ],
    }


def _indices(pool: Pool) -> list[dict[str, Any]]:
    rows = []
    for index in INDICES:
        if not (latest := pool.latest_legacy.get(index.method)):
            continue
        values = finite(pool.column(index))
        limit = latest.get(index.limit) if isinstance(index.limit, str) else index.limit
        used = (
            pool.curves.get(index.method, {}) if index.curve == "curve" else [latest[index.curve]]
        )
        rows.append(
            {
                "label": index.label,
                "count": len(values),
                "p95": percentile(values, 95),
                "highest": percentile(values, 100),
                "limit": limit,
                "over": int((values > limit).sum()) if limit and len(values) else None,
                "curve": "; ".join(used) or "None",
                "reason": latest.get("reason") or "no tone within the curve",
            }
        )
    return rows
