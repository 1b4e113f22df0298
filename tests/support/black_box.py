"""The product as a user has it: commands, files and the store's documented format.

Nothing here imports flickerd, so these helpers drive any release.
"""

import html
import json
import re
import shutil
import sqlite3
import subprocess
import zlib
from contextlib import closing
from datetime import UTC, datetime, timedelta

import numpy as np
import soundfile

from tests.support.docs import ROOT
from tests.support.service import flickerd

RATE_HZ, VOLTS, SUPPLY_OHM = 1920, 66395, 1.3 + 5.3j
MONDAY = datetime(2026, 1, 5, tzinfo=UTC)
SCALES = {"v1": 15000, "v2": 15000, "i": 400}


def run(*arguments, status=0):
    done = subprocess.run(flickerd(*arguments), capture_output=True, encoding="utf-8")
    assert done.returncode == status, done.stderr
    return done


def records_from(*arguments):
    return [json.loads(line) for line in run(*arguments, "--json").stdout.splitlines()]


def text_of(page):
    """What a reader sees."""
    body = re.sub(r"<style>.*?</style>|<svg.*?</svg>", "", page.read_text("utf-8"), flags=re.S)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def report(config, *options):
    """The page's text, and the warnings."""
    out = config.with_name("report.html")
    warnings = run("report", "--config", config, "--out", out, *options).stderr
    return text_of(out), warnings


def stepping_load(seconds, running=lambda times_s: 1):
    """v1, v2 and i of a load that steps by 100 A on `SUPPLY_OHM`, of which a fifth is the feeder.

    Between v2 and the source's steady sine there is exactly R·i + L·di/dt.
    """
    times_s = np.arange(seconds * RATE_HZ) / RATE_HZ
    steps = 400 + 50 * np.tanh(10 * np.sin(2 * np.pi * 0.91 * times_s))
    smooth = np.hanning(129) / 64
    size_a = np.convolve(np.pad(steps * running(times_s), 64, "edge"), smooth, "valid")
    turning = np.sqrt(2) * np.exp(2j * np.pi * 60 * times_s)
    i = size_a * np.exp(-0.5j)
    drop = SUPPLY_OHM * i + SUPPLY_OHM.imag / (2 * np.pi * 60) * np.gradient(i, 1 / RATE_HZ)
    phasors = {"v1": VOLTS - 0.8 * drop, "v2": VOLTS - drop, "i": i}
    noise = np.random.default_rng(1).normal(0, 250e-6, (3, len(times_s)))
    return {
        name: (phasor * turning).real + SCALES[name] * card_v
        for (name, phasor), card_v in zip(phasors.items(), noise, strict=True)
    }


def write_signals(path, *signals):
    soundfile.write(path, np.array(signals).T, RATE_HZ, "FLOAT")
    return path


def write_replay(path, signals):
    """For `hwsim serve --replay`: v1, v2 and i in card volts."""
    return write_signals(path, *(signals[name] / scale for name, scale in SCALES.items()))


def repeated(templates, start=MONDAY, point="furnace1"):
    """A `flicker` record for each template, one interval after another."""
    times = [f"{start + timedelta(minutes=10 * k):%FT%TZ}" for k in range(len(templates) + 1)]
    header = {"schema": 1, "topic": "flicker", "site": "north", "point": point, "flags": []}
    return [
        template | header | {"start": times[k], "end": times[k + 1]}
        for k, template in enumerate(templates)
    ]


def write_store(directory, records):
    directory.mkdir(parents=True)
    path, last = shutil.copy(ROOT / "tests/service/format1.db", directory / "flickerd.db"), {}
    with closing(sqlite3.connect(path)) as db, db:
        for table in ("records", "sequences", "states"):
            db.execute(f"DELETE FROM {table}")
        for record in records:
            stream = record["topic"], record["point"]
            last[stream] = last.get(stream, 0) + 1
            body = json.dumps(record | {"seq": last[stream]}, separators=(",", ":")).encode()
            times = (datetime.fromisoformat(record[k]).timestamp() * 1e6 for k in ("start", "end"))
            db.execute(
                "INSERT INTO records (topic, point, seq, start_us, end_us, crc, body) "
                "VALUES (?, ?, ?, ?, ?, ?, ?)",
                (*stream, last[stream], *map(round, times), zlib.crc32(body).to_bytes(4), body),
            )
        db.executemany("INSERT INTO sequences VALUES (?, ?, ?)", [(*s, n) for s, n in last.items()])
