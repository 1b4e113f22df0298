"""What a channel measures, from its unit and its name."""

import re
import unicodedata
from typing import Literal

from flickerd.sources.files.recording import FileChannel

Kind = Literal["voltage", "current", "active power", "reactive power"]

_BASES: dict[Kind, str] = {
    "voltage": r"v|volts?|в|вольт",
    "current": r"a|amps?|amp[eè]res?|а|ампер",
    "active power": r"w|watts?|вт",
    "reactive power": r"vars?|вар",
}
_PREFIXES = {
    "": 1.0,
    "k": 1e3,
    "kilo": 1e3,
    "к": 1e3,
    "milli": 1e-3,
    "mega": 1e6,
    "u": 1e-6,
    "μ": 1e-6,
}
_PHASE = (
    r"(?:[abcrstlxyn]|[abcrst]n|ab|bc|ca|rs|st|tr)?(?:rms|eff|avg|mag|load|bus|src|source|supply)?"
)
_WORDS: dict[Kind, str] = {
    "voltage": rf"[uv]{_PHASE}|volt.*|.*spannung|tens[iã].*|напряж.*|.*电压.*",
    "current": rf"i{_PHASE}|curr.*|amps?|.*strom|courant|corr[i]?ente|ток|.*电流.*",
    "reactive power": rf"q{_PHASE}|reactive.*|blind.*",
    "active power": rf"p{_PHASE}|active.*|real|wirk.*",
}
_SECONDS = {
    r"s|sec(ond)?s?|sekunden?|с": 1.0,
    r"ms(ec)?|millis(econds?)?|мс": 1e-3,
    r"[uµμ]s(ec)?|micros(econds?)?|мкс": 1e-6,
    r"ns(ec)?|nanos(econds?)?": 1e-9,
    r"min(utes?)?": 60.0,
    r"h|hr|hours?": 3600.0,
    r"d|days?|datenum": 86_400.0,
}
# SPICE's names, such as v(load) and I(R1), whose brackets hold no unit.
_PROBE = re.compile(r"(?:v|i[a-z]?)\((?!p\.?u\.?\)|%|deg|rad)\S+\)", re.I)
_BRACKETED = re.compile(r"(.*?)\s*[(\[]\s*([^()\[\]]*?)\s*[)\]]")
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|\s*[/,]\s*|[ _]+|(?<=^ch\d))([^\s_/,]+)", re.I)


def parse_unit(unit: str) -> tuple[Kind, float] | None:
    """What a unit measures, and how many volts, amperes, watts or vars it is."""
    unit = re.sub(r"[\s()\[\]\"']", "", unicodedata.normalize("NFKC", unit))
    for kind, base in _BASES.items():
        if match := re.fullmatch(rf"(\w*?)(?:{base})[ _]?(?:rms|ac|eff)?", unit, re.I):
            prefix = match[1].lower()
            if prefix in ("m", "м"):
                # Letter case is often lost, and nobody records megavolts or milliwatts.
                return kind, 1e6 if kind.endswith("power") and unit != "mW" else 1e-3
            if prefix in _PREFIXES:
                return kind, _PREFIXES[prefix]
    return None


def symbol_of(unit: str) -> str:
    """V for Volts and A for Amps. Other units are left as they are."""
    return {("voltage", 1.0): "V", ("current", 1.0): "A", None: unit}.get(parse_unit(unit), unit)


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", name.lower())


def time_unit_s(label: str) -> float | None:
    """The last unit of time among a label's words."""
    for word in reversed(words_of(label)):
        for pattern, seconds in _SECONDS.items():
            if re.fullmatch(pattern, word):
                return seconds
    return None


def kind_by_name(name: str) -> Kind | None:
    if name.endswith("#branch"):  # SPICE's current through a source
        return "current"
    for word in words_of(name):
        for kind, pattern in _WORDS.items():
            if re.fullmatch(pattern, word):
                return kind
    return None


def split_unit(label: str) -> tuple[str, str]:
    """The name and the unit in a column's label, such as "U (kV)" or "current_A"."""
    label = unicodedata.normalize("NFKC", label)
    bracketed = _BRACKETED.fullmatch(label)
    match = bracketed or _SUFFIXED.fullmatch(label)
    if not match:
        return label, ""
    name, unit = match.groups()
    parsed = parse_unit(unit)
    if _PROBE.fullmatch(label) and not parsed:
        return label, ""
    if unit.lower() == "a" and (kind_by_name(name) == "voltage" or "phase" in name.lower()):
        return label, ""
    return (name, unit) if parsed or (bracketed and len(unit) > 1) or unit == "s" else (label, "")


def kind_of(channel: FileChannel) -> Kind | None:
    parsed = parse_unit(channel.unit)
    if parsed:
        return parsed[0]
    other = channel.unit.lower() in ("hz", "deg", "°", "rad", "%", "va", "kva", "mva", "ohm", "s")
    return None if other else kind_by_name(channel.name)


def to_primary(channel: FileChannel) -> float:
    """Primary volts, amperes, watts or vars for each of the file's units."""
    parsed = parse_unit(channel.unit)
    return channel.ratio * (parsed[1] if parsed else 1.0)
