"""Re-metering an archive: beside the first release, and in several processes.

    python benchmarks/archive.py

It needs 4 GB in the temporary directory, two idle cores, and the project's git history.
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
from timing import in_turns, module, run

from flickerd._base.blocks import NS, Block, Timebase
from flickerd.config.load import load
from flickerd.sources.files.raw import RawRecorder
from hwsim import catalog
from hwsim.circuit import Circuit

FIRST_RELEASE = "0ee8f3d"
RATE_HZ, RAW_S, WAV_S, DAY_S = 15_360, 3660, 1260, 86_400
SIGNALS = [f"{signal}.{phase}" for signal in ("v2", "i") for phase in "abc"]
SCALES = np.c_[[15_000] * 3 + [400] * 3]
CONFIG = """
site = "bench"
grid = { mains_hz = 60, lamp_v = 120 }
card = [{ device = "Dev1", oversample = 8 }]
recording = { directory = "raw" }

[[point]]
name = "steelworks"
nominal_v = 66395
base_va = 33.3e6
v2 = { channel = ["Dev1/ai0", "Dev1/ai1", "Dev1/ai2"], scale = 15000 }
i = { channel = ["Dev1/ai3", "Dev1/ai4", "Dev1/ai5"], scale = 400 }
"""


def record_steelworks(folder):
    """As the service would, whose timebase is steered every ten seconds; and as a plain WAV."""
    (folder / "site.toml").write_text(CONFIG)
    config = load(folder / "site.toml")
    card, timebase, first = config.card[0], Timebase(0, 1_767_571_140 * NS, RATE_HZ), 0
    recorder = RawRecorder(config.recording, card, config.inputs_of(card), RATE_HZ)
    blocks = Circuit(catalog.load("steelworks")).blocks(RATE_HZ, RAW_S, SIGNALS, noise=True)
    with soundfile.SoundFile(folder / "plain.wav", "w", RATE_HZ, 6, "FLOAT") as wav:
        for samples in blocks:
            if first - timebase.anchor_sample >= 10 * RATE_HZ:
                timebase = Timebase(first, timebase.utc_ns(first), RATE_HZ)
            recorder.write(Block(samples / SCALES, first, timebase))
            wav.write(samples.T[: max(WAV_S * RATE_HZ - first, 0)])
            first += samples.shape[1]
    recorder.close()


def beside_the_first_release(folder, repeats):
    old = folder / FIRST_RELEASE
    old.mkdir()
    export = ["git", "-C", Path(__file__).parents[1], "archive", FIRST_RELEASE, "flickerd"]
    if (tar := subprocess.run(export, capture_output=True)).returncode:
        print(f"Left out: the comparison with {FIRST_RELEASE}, which needs the git history.")
        return
    subprocess.run(["tar", "-x", "-C", old], input=tar.stdout, check=True)
    run("compileall", old)
    record_steelworks(folder)
    rows = {
        "The raw archive, `oversample` 8, 1 h": (RAW_S, "raw", "--config", "site.toml"),
        "A plain WAV file, 20 min": (WAV_S, "plain.wav", "--v2", "1,2,3", "--i", "4,5,6"),
    }
    print(
        f"| Six channels at 15,360 Hz | × real time | {FIRST_RELEASE} | Ratio |\n|---|---|---|---|"
    )
    for label, (seconds, *words) in rows.items():
        command = "flickerd", "analyze", *words, "--json"
        then = os.environ | {"PYTHONPATH": str(old)}
        jobs = {
            "now": lambda command=command: run(*command, cwd=folder),
            "then": lambda command=command, env=then: run(*command, cwd=folder, env=env),
        }
        now, first = (seconds / each for each in in_turns(jobs, repeats).values())
        print(f"| {label} | {now:.0f} | {first:.0f} | {now / first:.1f} |", flush=True)


def in_two_processes(folder, repeats):
    day, outputs = folder / "day.wav", {}
    run("hwsim", "record", "--scenario", "two-furnaces", "--seconds", DAY_S, "--noise", day)
    command = "flickerd", "analyze", day, "--json", "--limits", "hv"

    def side_by_side():
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(module(*command), **quiet):
            outputs["whole"] = run(*command)

    jobs = {"pair": side_by_side, "split": lambda: outputs.update(split=run(*command, "--jobs", 2))}
    pair_s, split_s = in_turns(jobs, repeats, time.perf_counter).values()
    whole, split = ([*map(json.loads, outputs[name].splitlines())] for name in ("whole", "split"))

    def most_pct(field):
        pairs = zip(whole, split, strict=True)
        return max(100 * abs(b[field] / a[field] - 1) for a, b in pairs if a["topic"] == "flicker")

    def events(records):
        fields = "kind", "start", "end", "count"
        return [[r[field] for field in fields] for r in records if r["topic"] == "event"]

    print("\n| A day of v1, v2, i | Result |\n|---|---|")
    print(f"| Two independent runs side by side | {2 * DAY_S / pair_s:.0f} × real time |")
    print(
        f"| `--jobs 2` | {DAY_S / split_s:.0f} × real time, {50 * pair_s / split_s:.0f} % of that |"
    )
    print(
        f"| Split against whole | Pst within {most_pct('pst'):.3f} %, emission within "
        f"{most_pct('emission'):.3f} %; {len(events(whole))} events, "
        f"{'the same' if events(whole) == events(split) else 'NOT THE SAME'} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    for part in (beside_the_first_release, in_two_processes):
        with tempfile.TemporaryDirectory() as folder:
            part(Path(folder), repeats)


if __name__ == "__main__":
    main()
