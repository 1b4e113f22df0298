"""What the report knows of a point besides its records."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from flickerd.config.schema import Limits
from flickerd.measure.settings import MeterSettings

_PRESETS = {
    "lv": "the LV compatibility levels",
    "mv": "the usual MV planning levels",
    "hv": "the usual HV planning levels",
    "ehv": "the usual EHV planning levels",
    "en50160": "EN 50160",
}


@dataclass(frozen=True)
class PointInfo:
    limits: Limits = field(default_factory=Limits)
    nominal_v: float | None = None
    # Label → text, shown as the settings used.
    settings: Mapping[str, str] = field(default_factory=dict)
    reference_ohm: tuple[float, float] | None = None

    @classmethod
    def of(cls, settings: MeterSettings, extra: Mapping[str, str] | None = None) -> "PointInfo":
        events, thevenin = settings.events, settings.thevenin
        sampling = f"{settings.rate_hz / settings.oversample:g} Hz"
        if settings.oversample > 1:
            sampling += f", filtered down from {settings.rate_hz:g} Hz"
        rows = {
            "Flickermeter": f"{settings.lamp_v} V lamp, {settings.mains_hz} Hz mains",
            "Signals": ", ".join(settings.row_names),
            "Sampling": sampling,
            "Flagging": f"dip under {events.dip_pct:g} %, swell over {events.swell_pct:g} %, "
            f"interruption under {events.interruption_pct:g} %, "
            f"hysteresis {events.hysteresis_pct:g} %",
        }
        if settings.connection == "delta":
            rows["Connection"] = "voltages between lines"
        if any(settings.delays_us):
            late = zip(settings.row_names, settings.delays_us, strict=True)
            rows["Delays taken out"] = ", ".join(f"{name} {us:g} µs" for name, us in late if us)
        if settings.exports:
            rows["Export"] = "allowed, so reversed currents would go unnoticed"
        if settings.has_i:
            method: str = thevenin.method
            if thevenin.method == "threshold":
                method += f" ({thevenin.threshold_pu:g} pu, {thevenin.time_constant_s:g} s)"
            if thevenin.initial_ohm:
                r_ohm, x_ohm = thevenin.initial_ohm
                method += f" {'at' if method == 'fixed' else 'from'} {r_ohm:g} + j{x_ohm:g} Ω"
            rows["Supply impedance"] = method
            if thevenin.reference_ohm:
                rows["Reference impedance"] = "{:g} + j{:g} Ω".format(*thevenin.reference_ohm)
        if settings.base_va:
            rows["Base power"] = f"{settings.base_va / 1e6:g} MVA per phase"
        if settings.transfer_coefficient:
            rows["Transfer coefficient"] = f"{settings.transfer_coefficient:g}"
        if settings.background_pst is not None:
            rows["Background Pst, as set"] = f"{settings.background_pst:g}"
        return cls(
            settings.limits, settings.nominal_v, rows | dict(extra or {}), thevenin.reference_ohm
        )

    @property
    def rows(self) -> dict[str, str]:
        limits = self.limits
        bus = _pair(limits.bus_pst, limits.bus_plt)
        if limits.preset:
            amended = ", amended" if limits.pst or limits.plt else ""
            bus += f" ({_PRESETS[limits.preset]}{amended})"
        rows = {"Limits": bus, "Allocation": _pair(limits.emission_pst, limits.emission_plt)}
        if self.nominal_v:
            rows["Nominal voltage"] = f"{self.nominal_v:g} V, line to neutral"
        return rows | dict(self.settings)


def _pair(pst: float | None, plt: float | None) -> str:
    given = [f"{term} {limit:g}" for term, limit in (("Pst", pst), ("Plt", plt)) if limit]
    return ", ".join(given) or "none set"
