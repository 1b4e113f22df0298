"""Flags, events and settings in a customer's words. No name from the program reaches the page."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from flickerd.assess.provenance import SettingChange
from flickerd.assess.report.wording import listed, with_prefix
from flickerd.assess.weekly import NO_RECORD
from flickerd.records import Caution, Event, EventKind, Flag

_REASONS: dict[str, str] = {
    Flag.GAP: "a break in the measurement",
    Flag.DIP: "a voltage dip",
    Flag.SWELL: "a voltage swell",
    Flag.INTERRUPTION: "a supply interruption",
    Flag.CLIPPED: "a signal beyond the instrument's range",
    Flag.PARTIAL: "being incomplete",
    Flag.CLOCK: "a correction of the clock",
    NO_RECORD: "no record",
    "no value": "no voltage",
}
CAUTIONS: dict[str, str] = {
    Caution.NO_CURRENT: "no current flowed",
    Caution.WIRING: "the instrument's wiring was in doubt",
    Caution.IMPEDANCE_UNSETTLED: "the supply impedance was not established",
    Caution.FAST_FLUCTUATION: "the voltage fluctuated too fast for TFL and DFL",
}
_EVENTS: dict[str, str] = {
    EventKind.MISSED_SAMPLES: "Samples lost",
    EventKind.GAP: "Break in the measurement",
    EventKind.NOT_STORED: "Results not stored",
    EventKind.DIP: "Voltage dip",
    EventKind.SWELL: "Voltage swell",
    EventKind.INTERRUPTION: "Supply interruption",
    EventKind.CLIPPING: "Range exceeded",
    EventKind.WIRING: "Wiring in doubt",
    EventKind.IMPEDANCE_CHANGE: "Supply impedance changed",
    EventKind.CARD_ERROR: "Instrument fault",
    EventKind.RESTART: "Instrument restarted",
    EventKind.CLOCK_STEP: "Clock corrected",
}
_SIGNALS = {"v2": "voltage", "i": "current", "v1": "supply-side voltage"}


def reason(flag: str) -> str:
    return _REASONS.get(flag) or flag.replace("_", " ")


def kind(name: str) -> str:
    return _EVENTS.get(name) or name.replace("_", " ").capitalize()


def signal(name: str) -> str:
    """For a row's name, such as "i a"."""
    role, _, phase = name.partition(" ")
    return f"{_SIGNALS.get(role, role)} {phase.upper()}".strip()


def details(event: Event) -> str:
    if event.extreme_pct is not None:
        unended = "; its end was not recorded" * bool(event.ongoing)
        return f"To {event.extreme_pct:.0f} % of the nominal voltage{unended}"
    if event.before_ohm and event.after_ohm:
        before, after = (abs(complex(*ohm)) for ohm in (event.before_ohm, event.after_ohm))
        return f"From {before:.3g} to {after:.3g} Ω"
    if event.step_s is not None:
        return f"By {event.step_s:+.3f} s"
    return f"By the {signal(event.channel)}" if event.channel else ""


# Settings


def _each(show: Callable[[Any], str]) -> Callable[[Any], str]:
    """For a list with a value for each phase, which are given once if they are alike."""
    return lambda values: ", ".join(map(show, values if len(set(values)) > 1 else values[:1]))


def _unit(unit: str) -> Callable[[Any], str]:
    return lambda value: f"{value:.8g} {unit}".strip()


def _ohms(value: Any) -> str:
    return "{:g} + j{:g} Ω".format(*value)


_METHODS = {
    "regression": "learnt from the voltage and current",
    "threshold": "found from steps of the load",
    "fixed": "set by the engineer",
}
_SETTINGS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "release": ("Program", "flickerd {}".format),
    "hardware": ("Instrument", "; ".join),
    "mains_hz": ("Mains frequency", _unit("Hz")),
    "lamp_v": ("Reference lamp", _unit("V")),
    "nominal_v": ("Nominal voltage, line to neutral", _unit("V")),
    "base_va": ("Base power per phase", lambda va: with_prefix(va, "VA")),
    "connection": (
        "Voltages measured",
        {"wye": "line to neutral", "delta": "line to line"}.__getitem__,
    ),
    "exports": ("Export of power", lambda on: "allowed, so reversed currents would go unnoticed"),
    "signals": ("Signals", lambda names: ", ".join(map(signal, names))),
    "rate_hz": ("Sampling rate", _unit("Hz")),
    "oversample": ("Sampling filtered down by", _unit("")),
    "settle_s": ("Wait before measuring", _unit("s")),
    **{
        f"{role}.{key}": (f"{_SIGNALS[role].capitalize()} {label}", _each(show))
        for role, unit in (("v2", "V"), ("i", "A"), ("v1", "V"))
        for key, label, show in (
            ("channel", "input", str),
            ("scale", "scale", _unit(f"{unit} per volt")),
            ("full_scale", "range, peak", _unit(unit)),
            ("delay_us", "delay taken out", _unit("µs")),
        )
    },
    "thevenin.method": ("Supply impedance", _METHODS.__getitem__),
    "thevenin.initial_ohm": ("Impedance as set", _ohms),
    "thevenin.reference_ohm": ("Agreed supply impedance", _ohms),
    "thevenin.threshold_pu": ("Smallest step used", _unit("per unit")),
    "thevenin.time_constant_s": ("Smoothing of steps", _unit("s")),
    "events.dip_pct": ("Dip under", _unit("%")),
    "events.swell_pct": ("Swell over", _unit("%")),
    "events.interruption_pct": ("Interruption under", _unit("%")),
    "events.hysteresis_pct": ("Hysteresis", _unit("%")),
    "events.rapid_change_pct": ("Rapid change over", _unit("%")),
    "events.derivative_s": ("Margin of the test for lost samples", _unit("")),
    "transfer_coefficient": ("Transfer coefficient", _unit("")),
    "background_pst": ("Other flicker beyond the transformer", _unit("")),
}
# No figure of the verdict follows from these.
_WITHOUT_BEARING = ("limits.", "spectrum.", "settle_s", "transfer_coefficient", "background_pst")


def label(key: str) -> str:
    section, _, name = key.rpartition(".")
    plain = f"{section}: {name}".removeprefix(": ").replace("_", " ").capitalize()
    return _SETTINGS[key][0] if key in _SETTINGS else plain


def shown(key: str, value: Any) -> str:
    if value is None or value is False or value == []:
        return "none"
    try:
        return _SETTINGS[key][1](value)
    except (KeyError, TypeError, ValueError):
        # Such as a later release's key or choice.
        return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def settings_rows(settings: Mapping[str, Any]) -> dict[str, str]:
    """Those that are set, and that the method uses. Limits have a section of their own."""
    idle = ["limits."]
    if settings.get("thevenin.method") != "threshold":
        idle += ["thevenin.threshold_pu", "thevenin.time_constant_s"]
    if not any(name.startswith("i") for name in settings.get("signals", ())):
        idle += ["thevenin."]
    order = list(_SETTINGS | dict(settings))
    return {
        label(key): shown(key, value)
        for key in order
        if (value := settings.get(key))
        and not key.startswith(tuple(idle))
        and (not isinstance(value, list) or any(value))
        and (key, value) != ("oversample", 1)
    }


def bearing_on_figures(changes: Iterable[SettingChange]) -> list[SettingChange]:
    # A range follows its scale, so only a change of it alone is news.
    changes = [change for change in changes if not change.key.startswith(_WITHOUT_BEARING)]
    scaled = {(c.at_s, c.key.replace(".", ".full_")) for c in changes if c.key.endswith(".scale")}
    return [change for change in changes if (change.at_s, change.key) not in scaled]


def changed(changes: Iterable[SettingChange]) -> str:
    return listed(list(dict.fromkeys(label(change.key).lower() for change in changes)))
