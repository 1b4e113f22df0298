"""A simulated week of two furnaces, through the meter and the store into `flickerd report`.

    python benchmarks/week.py DIRECTORY

Leaves DIRECTORY/report.html, and compares each percentile in it with one worked out here from the
exported records. A directory that already holds the week is only reported on again.
"""

import argparse
import json
import re
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

from flickerd._base.blocks import Block, Timebase, to_ns
from flickerd.config.load import load
from flickerd.measure.meter import Meter
from flickerd.measure.settings import MeterSettings
from flickerd.store.writer import Store
from hwsim import catalog
from hwsim.circuit import Circuit

RATE_HZ, SETTLE_S, BLOCK_S, DAY_S = 1920, 120, 20, 86_400
MONDAY = datetime(2026, 1, 5, tzinfo=UTC)
CONFIG = f"""
site = "simulated steelworks"
grid = {{ mains_hz = 60, lamp_v = 120 }}
card = [{{ device = "Dev1" }}]
store = {{ directory = "store" }}
clock = {{ settle_s = {SETTLE_S} }}

[[point]]
name = "furnace1"
nominal_v = 66395
base_va = 33.3e6
v2 = {{ channel = "Dev1/ai1", scale = 15000 }}
i = {{ channel = "Dev1/ai2", scale = 400 }}
thevenin = {{ initial_ohm = [1.0, 4.2] }}
limits = {{ preset = "hv", emission_pst = 0.65, emission_plt = 0.5 }}
"""
# Three faults in the network, a line out of service for a day, and half an hour with no card.
CHANGES = {
    "load.furnace1.furnace.fluctuation_pct": 5,
    "load.furnace2.furnace.fluctuation_pct": 3.5,
    "source.disturbance": [
        {"at_s": 0.63 * DAY_S, "duration_s": 0.12, "level": 0.7},
        {"at_s": 2.21 * DAY_S, "duration_s": 0.3, "level": 0.55},
        {"at_s": 5.84 * DAY_S, "duration_s": 2.5, "level": 0.02},
    ],
    "source.switching": {"ohm": [1.2, 5.6], "at_s": [3.3 * DAY_S, 4.4 * DAY_S]},
}
NO_CARD_S = range(130_000, 131_800)
LABELS = {
    "pst": "Pst",
    "tfl": "TFL",
    "dfl": "DFL",
    "emission": "Emission",
    "emission_low": "Emission, lower bound",
    "emission_high": "Emission, upper bound",
    "background": "Background",
}


def simulate(config_path: Path, days: float) -> None:
    config = load(config_path)
    meter = Meter(MeterSettings.of_point(config, config.point[0], config.card[0], RATE_HZ, {}))
    circuit = Circuit(catalog.load("two-furnaces", CHANGES, seed=1))
    timebase = Timebase(SETTLE_S * RATE_HZ, to_ns(MONDAY), RATE_HZ)
    store = Store(config.store.directory, config.site)
    seconds = SETTLE_S + days * DAY_S + BLOCK_S
    blocks = circuit.blocks(RATE_HZ, seconds, ["v2", "i"], block_s=BLOCK_S, noise=True)
    for number, samples in enumerate(blocks):
        at_s = number * BLOCK_S
        if at_s not in NO_CARD_S and (
            records := meter.push(Block(samples, at_s * RATE_HZ, timebase))
        ):
            store.add(records, {})
        if at_s % DAY_S == 0:
            print(f"day {at_s // DAY_S} of {days:g}", file=sys.stderr, flush=True)
    store.add(meter.finish(), {})
    store.close()


def flickerd(*arguments: object) -> str:
    command = [sys.executable, "-m", "flickerd", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def level(values: list[float], percent: int) -> float:
    """Straight from the definition: the lowest value that this share of them does not exceed."""
    return min(v for v in values if 100 * sum(u <= v for u in values) >= percent * len(values))


def compare(config_path: Path, page_path: Path) -> bool:
    exported = flickerd("export", "--config", config_path, "--topics", "flicker,plt", "--json")
    valid = [r for r in map(json.loads, exported.splitlines()) if not r["flags"]]
    page = " ".join(re.sub(r"<[^>]*>", " ", page_path.read_text(encoding="utf-8")).split())
    print("95 %, 99 %, highest and count: of the 10-minute values, then of Plt")
    agreed = True
    for name, label in LABELS.items():
        row = label
        for topic in ("flicker", "plt"):
            values = [r[name] for r in valid if r["topic"] == topic and r[name] is not None]
            row += "".join(f" {level(values, p):.2f}" for p in (95, 99, 100)) + f" {len(values)}"
        agreed &= row in page
        print(f"{row}: {'as in the report' if row in page else 'NOT IN THE REPORT'}")
    return agreed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("directory", type=Path)
    parser.add_argument("--days", type=float, default=7, help="at most 7")
    options = parser.parse_args()
    options.directory.mkdir(parents=True, exist_ok=True)
    config_path, page_path = options.directory / "week.toml", options.directory / "report.html"
    config_path.write_text(CONFIG)
    if not (options.directory / "store").exists():
        simulate(config_path, min(options.days, 7))
    flickerd("report", "--config", config_path, "--out", page_path)
    sys.exit(0 if compare(config_path, page_path) else 1)


if __name__ == "__main__":
    main()
