"""Peak memory and CPU time of `flickerd analyze` on a long file and on one a tenth as long.

    python benchmarks/memory.py [--hours 24] [--formats wav,comtrade,tdms,csv]

Each file holds v1, v2 and i at 1920 Hz, and is deleted once it has been measured. A day takes 2 GB
of the temporary directory as WAV, and 6 GB as CSV.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from multiprocessing import get_context
from pathlib import Path

RATE_HZ = 1920
LOOP_S = 60
NAMES, UNITS = ("v1", "v2", "i"), ("V", "V", "A")


def one_loop():
    """A load that steps 110 times a minute behind 0.2 + j0.6 Ω, so that the minute repeats."""
    from hwsim import catalog
    from hwsim.circuit import Circuit

    step = {"ohm": [20, 5], "changes_per_minute": 110}
    scenario = {
        "mains_hz": 60,
        "source": {"voltage_v": 120, "ohm": [0.1, 0.3]},
        "feeder": {"ohm": [0.1, 0.3]},
        "load": [{"name": "load", "ohm": [24, 6], "step": step}],
    }
    return Circuit(catalog.load(scenario)).record(RATE_HZ, LOOP_S, NAMES, noise=True)


def write_wav(path, loops):
    import soundfile

    frames = one_loop().T.astype("f4", order="C")
    with soundfile.SoundFile(path, "w", RATE_HZ, 3, "FLOAT", format="RF64") as sound:
        for _ in range(loops):
            sound.write(frames)


def write_comtrade(path, loops):
    import numpy as np

    rows = np.zeros(LOOP_S * RATE_HZ, [("n", "<u4"), ("t", "<u4"), ("a", "<i2", (3,))])
    rows["a"] = np.rint(one_loop().T / 0.01)
    lines = ["bench,bench,1999", "3,3A,0D"]
    lines += [f"{k + 1},{NAMES[k]},,,{UNITS[k]},0.01,0,0,-32767,32767,1,1,P" for k in range(3)]
    lines += ["60", "1", f"{RATE_HZ},{loops * len(rows)}", *["05/01/2026,00:09:00.000000"] * 2]
    path.write_text("\n".join([*lines, "BINARY", "1", ""]))
    with path.with_suffix(".dat").open("wb") as file:
        for loop in range(loops):
            count = loop * len(rows) + np.arange(len(rows))
            rows["n"], rows["t"] = count + 1, count * 10**6 // RATE_HZ % 2**32
            rows.tofile(file)


def write_tdms(path, loops):
    import numpy as np
    from nptdms import ChannelObject, TdmsWriter

    seconds = np.split(one_loop().astype("f4"), LOOP_S, axis=1)
    with TdmsWriter(str(path)) as writer:
        for k in range(loops * LOOP_S):
            properties = {} if k else {"wf_increment": 1 / RATE_HZ}
            rows = zip(NAMES, seconds[k % LOOP_S], strict=True)
            writer.write_segment([ChannelObject("bus", *row, properties) for row in rows])


def write_csv(path, loops):
    rows = enumerate(one_loop().T.tolist())
    minute = "".join(f"@{k / RATE_HZ:09.6f},{a:.2f},{b:.2f},{c:.3f}\n" for k, (a, b, c) in rows)
    with path.open("w") as file:
        file.write("time,v1,v2,i\n")
        for loop in range(loops):
            file.write(minute.replace("@", f"{loop // 60 % 24:02d}:{loop % 60:02d}:"))


FORMATS = {
    "wav": (write_wav, ".wav"),
    "comtrade": (write_comtrade, ".cfg"),
    "tdms": (write_tdms, ".tdms"),
    "csv": (write_csv, ".csv"),
}


def measure(name, hours):
    """Peak resident megabytes, and CPU seconds."""
    write, suffix = FORMATS[name]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"recording{suffix}"
        # A child's peak counts its parent's, so this process must stay small.
        writer = get_context("spawn").Process(target=write, args=(path, round(hours * 60)))
        writer.start()
        writer.join()
        command = [sys.executable, "-m", "flickerd", "analyze", path, "--json"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
            intervals = sum(b'"topic":"flicker"' in line for line in run.stdout)
            _, status, usage = os.wait4(run.pid, 0)
    if status or writer.exitcode or intervals < int(hours * 6):
        sys.exit(f"{name}: analyze gave status {status} and {intervals} intervals")
    return usage.ru_maxrss * 1024 / 1e6, usage.ru_utime + usage.ru_stime


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--formats", default="wav")
    options = parser.parse_args()
    short_h, long_h = options.hours / 10, options.hours
    columns = [f"{unit}, {hours:g} h" for unit in ("MB", "CPU s") for hours in (short_h, long_h)]
    print(f"| Format | {' | '.join(columns)} |")
    print("|---|---|---|---|---|")
    for name in options.formats.split(","):
        (short_mb, short_s), (long_mb, long_s) = measure(name, short_h), measure(name, long_h)
        print(
            f"| {name} | {short_mb:.0f} | {long_mb:.0f} | {short_s:.1f} | {long_s:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
