"""The test points of IEC 61000-4-15 as scenarios, and the laboratory circuit that carries them."""

import csv
from functools import cache
from importlib.resources import files
from itertools import product
from typing import Any

Document = dict[str, Any]

# The measured ten minutes begin here.
SETTLE_S = 120
_FIRST_EDGE_S = SETTLE_S + 5  # Table 5
_JUMP_MINUTES = (1, 3, 5, 7, 9)  # Table 10

LAB_SOURCES = ("clean", "2", "110", "4800")
LAB_LOADS: dict[str, Any] = {"steady": None, "half": (24.5, 0), "open": "open"}
LAB_LINES = {"r": (1.0, 0.0), "xr1": (0.7071, 0.7072), "xr4": (0.2425, 0.9700)}


@cache
def points() -> dict[str, Document]:
    """By names such as `table5-120v-60hz-110`, which end with the table's own variable."""
    found: dict[str, Document] = {}

    def add(table: int, row: dict[str, float], variable: str | None, **source: Any) -> None:
        name = f"table{table}-{row['lamp_v']:g}v-{row['mains_hz']:g}hz"
        found[f"{name}-{row[variable]:g}" if variable else name] = {
            "description": f"A test point of IEC 61000-4-15 Table {table}",
            "mains_hz": int(row["mains_hz"]),
            "source": {"voltage_v": row["lamp_v"], **source},
        }

    for row in _table("1_sinusoidal"):
        add(1, row, "modulation_hz", modulation=[_modulation("sine", row)])
    for row in _table("2_rectangular"):
        add(2, row, "modulation_hz", modulation=[_modulation("rectangular", row)])
    for row in _table("5_pst"):
        add(5, row, "changes_per_minute", modulation=[_modulation("rectangular", row)])
    for row in _table("6_frequency_voltage_changes"):
        mean_v, period_s = (row["u1_v"] + row["u2_v"]) / 2, 2 * row["change_every_s"]
        percent = 100 * (row["u1_v"] - row["u2_v"]) / mean_v
        swing_hz = (row["f2_hz"] - row["f1_hz"]) / 2
        wander = {"shape": "rectangular", "hz": swing_hz, "period_s": period_s}
        modulation = {"shape": "rectangular", "percent": percent, "hz": 1 / period_s}
        add(6, row, None, voltage_v=mean_v, wander=wander, modulation=[modulation])
    harmonics = [
        {"order": h["order"], "percent": h["percent_of_fundamental"], "phase_deg": h["phase_deg"]}
        for h in _table("7_harmonics")
    ]
    for row in _table("8_distorted_voltage"):
        add(8, row, None, modulation=[_modulation("sine", row)], harmonics=harmonics)
    for row in _table("9_bandwidth"):
        tones = [
            {"order": row[key] / row["mains_hz"], "percent": row["each_amplitude_percent"]}
            for key in ("start_interharmonic_hz", "start_harmonic_hz")
        ]
        add(9, row, None, harmonics=tones)
    for row in _table("10_phase_jumps"):
        # Each jump falls on a rising zero crossing of the wave as the earlier jumps left it.
        early_s = row["jump_deg"] / 360 / row["mains_hz"]
        jumps = [
            {"at_s": SETTLE_S + 60 * minute - done * early_s, "phase_deg": row["jump_deg"]}
            for done, minute in enumerate(_JUMP_MINUTES)
        ]
        add(10, row, "jump_deg", disturbance=jumps)
    return found


@cache
def laboratories() -> dict[str, Document]:
    """By names such as `laboratory-110-half-xr4`: the source, the load and the line."""
    found: dict[str, Document] = {}
    for source, load, line in product(LAB_SOURCES, LAB_LOADS, LAB_LINES):
        point = {"voltage_v": 120}
        if source != "clean":
            point = points()[f"table5-120v-60hz-{source}"]["source"]
        step = LAB_LOADS[load] and {"ohm": LAB_LOADS[load], "changes_per_minute": 1, "first_s": 30}
        found[f"laboratory-{source}-{load}-{line}"] = {
            "description": "A 120 V source, a 1 Ω line and a 48.8 Ω load",
            "source": point,
            "feeder": {"ohm": LAB_LINES[line]},
            "load": [{"name": "load", "ohm": (48.8, 0), "step": step}],
        }
    return {"laboratory": found["laboratory-110-steady-r"], **found}


def _modulation(shape: str, row: dict[str, float]) -> Document:
    common = {"shape": shape, "percent": row["dv_percent"], "band_limited": shape != "sine"}
    if "modulation_hz" in row:
        return {**common, "hz": row["modulation_hz"]}
    return {**common, "changes_per_minute": row["changes_per_minute"], "first_s": _FIRST_EDGE_S}


def _table(name: str) -> list[dict[str, float]]:
    lines = (files("hwsim") / "tables" / f"table{name}.csv").read_text("utf-8").splitlines()
    return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(lines)]
