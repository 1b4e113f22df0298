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
_PHASE = r"(?:[abcrstlxyn]|[abcrst]n|ab|bc|ca|rs|st|tr)?(?:rms|eff|load|bus|src|source|supply)?"
_WORDS: dict[Kind, str] = {
    "voltage": rf"[uv]{_PHASE}|volt.*|.*spannung|tens[iã].*|напряж.*|.*电压.*",
    "current": rf"i{_PHASE}|curr.*|amps?|.*strom|courant|corr[i]?ente|ток|.*电流.*",
    "reactive power": rf"q{_PHASE}|reactive.*|blind.*",
    "active power": rf"p{_PHASE}|active.*|real|wirk.*",
}
_BRACKETED = re.compile(r"(.*?)\s*[(\[]\s*([^()\[\]]*?)\s*[)\]]")
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|\s*[/,]\s*|[ _]+)([^\s_/,]+)", re.I)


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


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", name.lower())


def kind_by_name(name: str) -> Kind | None:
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
