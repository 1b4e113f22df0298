"""A week of a simulated steelworks, through the worker's code and the store into the report.

    python benchmarks/week.py DIRECTORY

The plant works from 06:00 to 22:00 on weekdays, and its breaker is open otherwise. On Wednesday
the current's scale is corrected, and on Sunday the clocks go forward. The solver is too slow for a
whole week, so its two hours of work and one of rest are repeated.

Leaves guilty.html and innocent.html, for an allocation on each side of the true emission. Exits
with status 1 unless both verdicts are firm and right, and each percentile and the checksum agree
with those worked out here from the exported records. A directory that already holds the week is
only reported on.
"""

import argparse
import hashlib
import html
import json
import os
import re
import shlex
import subprocess
import sys
from contextlib import closing
from datetime import UTC, datetime, timedelta
from functools import cache
from itertools import groupby
from pathlib import Path
from zoneinfo import ZoneInfo

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from flickerd._base.blocks import Block, Timebase, to_ns
from flickerd.config.load import load
from flickerd.service.ipc.messages import Samples, Stop, WorkerJob
from flickerd.service.worker import PointRunner
from flickerd.sources.card.inputs import InputDevice
from flickerd.sources.files.raw import RawRecorder
from flickerd.store.writer import Store
from flickerd.verify import reference_meter
from hwsim import catalog
from hwsim.circuit import Circuit

RATE_HZ, ZONE, INTERVAL = 1600, ZoneInfo("Europe/Berlin"), timedelta(minutes=10)
LENGTH, FADE = 600 * RATE_HZ, RATE_HZ // 25
SINCE, UNTIL = (datetime(2026, 3, day, tzinfo=ZONE).astimezone(UTC) for day in (23, 30))
CORRECTED, DIP, NO_CARD, RAW_FROM, RAW_TO = (
    SINCE + timedelta(hours=hours) for hours in (57, 15, 82, 112, 118)
)
# The neighbour's.
HEAT_S, PAUSE_S = 1900, 700
TRUE_SCALES = np.c_[[15000, 400]]
CARD = (InputDevice("Dev1", "USB-6356", "01A2B3C4", 10, "V"),)
CONFIG = """
site = "simulated steelworks"
time_zone = "Europe/Berlin"
grid = {{ mains_hz = 50, lamp_v = 230 }}
card = [{{ device = "Dev1", sample_rate_hz = 1600 }}]
store = {{ directory = "store" }}
recording = {{ directory = "raw" }}
report = {{ address = "The simulator's 115 kV bus", calibrated = 2026-01-12 }}

[[point]]
name = "furnace1"
nominal_v = 66395
base_va = 33.3e6
v2 = {{ channel = "Dev1/ai1", scale = 15000 }}
i = {{ channel = "Dev1/ai2", scale = {scale} }}
limits = {{ {limits} }}
report.customer = "The simulated furnace"
report.agreement = "None: this is a test"
report.voltage_ratio = "115 kV / 115 V, class 0.2"
report.current_ratio = "1000 / 5 A, class 0.2"
"""
LIMITS = {
    "guilty": 'preset = "hv", agreed_va = 100e6, total_va = 160e6',
    "innocent": 'preset = "hv", emission_pst = {innocent}, emission_plt = {innocent}',
}
LABELS = {
    "pst": "Pst",
    "tfl": "TFL",
    "dfl": "DFL",
    "emission": "Emission",
    "emission_low": "Emission, lower bound",
    "emission_high": "Emission, upper bound",
    "background": "Background",
}


def scenario(working):
    """A furnace with its filter and auxiliaries, beside another. Both stop between heats."""
    own = {"customer": True, "breaker": {"closed": working}}
    furnace = {"kind": "furnace", "rated_va": 33.3e6, "fluctuation": {"percent": 3}}
    parts = [
        furnace | own | {"name": "furnace", "heats": {"on_s": 2300, "off_s": 850, "first_s": 900}},
        own | {"kind": "bank", "name": "filter", "rated_va": 8e6, "order": 2.9, "quality": 20},
        own | {"kind": "load", "name": "auxiliaries", "ohm": [600, 300]},
        furnace
        | {"name": "neighbour", "rated_va": 25e6, "heats": {"on_s": HEAT_S, "off_s": PAUSE_S}},
    ]
    source = {"voltage_v": 68800, "ohm": [0.64, 5.3]}
    document = {"nominal_v": 66395, "source": source, "feeder": {"ohm": [0.16, 1.3]}, "part": parts}
    return catalog.load(document | {"mains_hz": 50}, seed=1)


@cache
def loop(working, frozen_at_s):
    """v2 and i, band-limited as `oversample` leaves them. The neighbour may be held steady."""
    plant = scenario(working)
    circuit = Circuit(plant if frozen_at_s is None else plant.only(at_s=frozen_at_s))
    seconds = 3600 * (1 + working) + 1
    return np.array(circuit.record(RATE_HZ, seconds, ["v2.a", "i.a"], band_limited=True))


def piece_at(time):
    local = time.astimezone(ZONE)
    working = local.weekday() < 5 and 6 <= local.hour < 22
    return working, (time - SINCE) // INTERVAL % (6 * (1 + working))


def samples_of(before, piece, frozen_at_s=None):
    """One interval, which takes over from the one before within two cycles."""
    (was_working, last), (working, index) = before, piece
    samples = loop(working, frozen_at_s)[:, index * LENGTH : (index + 1) * LENGTH].copy()
    old = loop(was_working, frozen_at_s)[:, (last + 1) * LENGTH :][:, :FADE]
    samples[:, :FADE] += (old - samples[:, :FADE]) * np.linspace(1, 0, FADE)
    return samples


@cache
def true_emission(before, piece):
    """The neighbour is part of the network only during its heats, so each has a run of its own."""
    if not (before[0] or piece[0]):
        return 0.0
    pinst = []
    for frozen_at_s in (0, HEAT_S + PAUSE_S / 2):
        end = (before[1] + 1) * LENGTH
        lead = loop(before[0], frozen_at_s)[0, end - 60 * RATE_HZ : end]
        v2 = np.concatenate([lead, samples_of(before, piece, frozen_at_s)[0]])
        pinst.append(reference_meter.pinst(v2, RATE_HZ, 50, 230)[-LENGTH:])
    times_s = (piece[1] * LENGTH + np.arange(LENGTH)) / RATE_HZ
    return reference_meter.severity(np.where(times_s % (HEAT_S + PAUSE_S) < HEAT_S, *pinst))


def simulate(path):
    """Gives each interval's true emission."""
    times = [SINCE + k * INTERVAL for k in range(-1, (UNTIL - SINCE) // INTERVAL + 1)]
    timebase, noise, truth = Timebase(0, to_ns(SINCE), RATE_HZ), np.random.default_rng(1), {}
    for corrected, run in groupby(times, lambda time: time >= CORRECTED):
        path.write_text(CONFIG.format(scale=400 if corrected else 320, limits=LIMITS["guilty"]))
        config = load(path)
        (card,), (point,) = config.card, config.point
        recorder = RawRecorder(config.recording, card, config.inputs_of(card), RATE_HZ)
        with closing(Store(config.store.directory, config.site)) as store, closing(recorder):
            job = WorkerJob(config, {}, {point.name: {}}, store.states, frozenset())
            runner = PointRunner(job, card, point)
            for time in run:
                pieces = piece_at(time - INTERVAL), piece_at(time)
                truth[time.strftime("%FT%TZ")] = true_emission(*pieces)
                volts = samples_of(*pieces) / TRUE_SCALES + noise.normal(0, 250e-6, (2, LENGTH))
                volts[:, 9600:9920] *= 0.7 if time == DIP else 1
                block = Block(volts, timebase.sample_at(to_ns(time)), timebase)
                if RAW_FROM <= time < RAW_TO:
                    recorder.write(block)
                if not NO_CARD <= time < NO_CARD + 3 * INTERVAL:
                    store.add(runner.take(Samples(block, RATE_HZ, 0, 0, CARD), frozenset()), {})
                if time.hour == time.minute == 0:
                    print(f"{time:%A}", file=sys.stderr, flush=True)
            store.add(runner.take(Stop(), frozenset()), {point.name: runner.state()})
    return truth


def flickerd(*arguments):
    command = [sys.executable, "-m", "flickerd", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout


def level(values, percent):
    """Straight from the definition: the lowest value that this share of them does not exceed."""
    return min(v for v in values if 100 * sum(u <= v for u in values) >= percent * len(values))


def claims(path, truth):
    """Each claim, and whether it holds."""
    period = "--config", path, "--since", "2026-03-23", "--until", "2026-03-30"
    exported = map(json.loads, flickerd("export", *period, "--json").splitlines())
    valid = [r for r in exported if r.get("flags") == [] and r["end"] <= f"{UNTIL:%FT%TZ}"]
    pairs = [(r, truth[r["start"]]) for r in valid if r["topic"] == "flicker"]
    true_95, read_95 = (
        level(x, 95) for x in zip(*((t, r["emission"]) for r, t in pairs), strict=True)
    )
    # The reference meter reads up to 0.01 on a clean sine.
    held = np.mean([r["emission_low"] <= t <= r["emission_high"] + 0.01 for r, t in pairs if t])
    print(f"95 % emission {read_95:.3f}, truly {true_95:.3f}; {held:.1%} of working bounds hold")
    for who, limits in LIMITS.items():
        path.write_text(
            CONFIG.format(scale=400, limits=limits.format(innocent=round(1.15 * true_95, 2)))
        )
        flickerd("report", *period, "--out", out := path.with_name(f"{who}.html"))
        page = out.read_text(encoding="utf-8")
        verdict = "This load exceeds" if who == "guilty" else "This load is within"
        right = (true_95 > load(path).point[0].limits.allocated_pst) == (who == "guilty")
        yield (
            f"{verdict} its allocation, firmly",
            right and f"{verdict} its allocation</h3>" in page,
        )
    text = " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())
    for name, row in LABELS.items():
        for topic in ("flicker", "plt"):
            values = [r[name] for r in valid if r["topic"] == topic and r[name] is not None]
            row += "".join(f" {level(values, p):.2f}" for p in (95, 99, 100)) + f" {len(values)}"
        yield row, row in text
    checksum, options = re.search(
        r"([0-9a-f]{64}) flickerd export --config FILE (.*?) \|", text
    ).groups()
    again = flickerd("export", "--config", path, *shlex.split(options))
    yield f"checksum {checksum}", hashlib.sha256(again).hexdigest() == checksum


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("directory", type=Path)
    directory = parser.parse_args().directory
    directory.mkdir(parents=True, exist_ok=True)
    path, truth_path = directory / "week.toml", directory / "truth.json"
    if not truth_path.exists():
        truth_path.write_text(json.dumps(simulate(path)))
    results = list(claims(path, json.loads(truth_path.read_text())))
    print("\n".join(f"{'ok' if holds else 'FAILED'}: {claim}" for claim, holds in results))
    sys.exit(0 if all(holds for _, holds in results) else 1)


if __name__ == "__main__":
    main()
