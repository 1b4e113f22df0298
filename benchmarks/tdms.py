"""CPU time and peak memory of reading a TDMS file of many small segments, beside npTDMS.

    python benchmarks/tdms.py [--channels 1600] [--segments 2000] [--layouts once,restamped]

Each segment has eight 16-bit values of each channel. Its metadata is in the first segment only
(`once`), the same in each (`repeated`), or has a new start time in each (`restamped`). Both readers
run in a process of their own, and give every channel's rms.
"""

import argparse
import os
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

VALUES, RATE_HZ = 8, 800
READERS = {
    "flickerd": "import flickerd; print(flickerd.inspect(path).channels[-1].rms)",
    "npTDMS": "from nptdms import TdmsFile; channels = TdmsFile.read(path)['g'].channels(); "
    "print([(c[:].astype(float) ** 2).mean() ** 0.5 for c in channels][-1])",
}


def text(words):
    return struct.pack("<I", len(words)) + words.encode()


def write(path, channels, segments, layout):
    data = struct.pack(f"<{VALUES}h", *range(VALUES)) * channels
    index = struct.pack("<IIIQ", 20, 2, 1, VALUES)
    objects = [text(f"/'g'/'U{k}'") + index for k in range(channels)]
    with path.open("wb") as file:
        for k in range(segments):
            offset_s = k * VALUES / RATE_HZ if layout == "restamped" else 0
            properties = struct.pack("<I", 2) + b"".join(
                text(name) + struct.pack("<Id", 10, value)
                for name, value in (("wf_increment", 1 / RATE_HZ), ("wf_start_offset", offset_s))
            )
            metadata = b""
            if not k or layout != "once":
                metadata = struct.pack("<I", channels) + properties.join([*objects, b""])
            sizes = len(metadata) + len(data), len(metadata)
            lead_in = struct.pack("<4sIIQQ", b"TDSm", 0b1110 if metadata else 0b1000, 4713, *sizes)
            file.write(lead_in + metadata + data)


def measure(reader, path):
    """CPU seconds and peak resident megabytes."""
    command = [sys.executable, "-c", f"path = {str(path)!r}; {READERS[reader]}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as run:
        rms = run.stdout.read()
        _, status, usage = os.wait4(run.pid, 0)
    if status or abs(float(rms) ** 2 - sum(k * k for k in range(VALUES)) / VALUES) > 1e-6:
        sys.exit(f"{reader} gave status {status} and an rms of {rms}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--channels", type=int, default=1600)
    parser.add_argument("--segments", type=int, default=2000)
    parser.add_argument("--layouts", default="once,repeated,restamped")
    options = parser.parse_args()
    columns = [f"{reader}, {unit}" for reader in READERS for unit in ("CPU s", "MB")]
    print(f"| Metadata | File, MB | {' | '.join(columns)} |")
    print("|---|---|---|---|---|---|")
    for layout in options.layouts.split(","):
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder) / "a.tdms", options.channels, options.segments, layout)
            cells = ["{:.1f} | {:.0f}".format(*measure(reader, path)) for reader in READERS]
            size_mb = path.stat().st_size / 1e6
        print(f"| {layout} | {size_mb:.0f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
