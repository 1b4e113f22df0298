"""Small recordings of every format, written without the code that reads them."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pytest
import soundfile
from nptdms import ChannelObject, TdmsWriter

import flickerd
from flickerd.sources.files.formats import open_recording
from flickerd.sources.files.recording import Hints

NAMES, UNITS = ("v2", "i"), ("V", "A")


def real(name):
    folder = os.environ.get("FLICKERD_RECORDINGS")
    if not folder:
        pytest.skip("FLICKERD_RECORDINGS is not set")
    return Path(folder) / name


def wave(times, mains_hz=60, level_v=120, percent=1.0):
    """A voltage with a sinusoidal fluctuation at 8.8 Hz, and a current of a twelfth of it."""
    envelope = 1 + percent / 200 * np.sin(2 * np.pi * 8.8 * times)
    v = level_v * np.sqrt(2) * envelope * np.sin(2 * np.pi * mains_hz * times + 0.3)
    return np.array([v, v / 12])


def sampled(seconds, rate_hz=1920, **options):
    return wave(np.arange(round(seconds * rate_hz)) / rate_hz, **options)


def write_wav(path, samples, rate_hz=1920, subtype="FLOAT", container="WAV"):
    soundfile.write(path, np.atleast_2d(samples).T, rate_hz, subtype, format=container)
    return path


def csv_text(times, samples, header="time (s),v2 (V),i (A)", time_format="%.9f"):
    cells = times if isinstance(times[0], str) else [time_format % time for time in times]
    columns = [[f"{value:.5f}" for value in row] for row in np.atleast_2d(samples).tolist()]
    return "\n".join([header, *map(",".join, zip(cells, *columns, strict=True))]) + "\n"


def write_csv(path, times, samples, **options):
    path.write_text(csv_text(times, samples, **options))
    return path


def write_comtrade(
    path,
    samples,
    rates=None,
    data_type="BINARY32",
    revision=2013,
    stamps_us=None,
    start="05/01/2026,00:09:00.000000",
    names=NAMES,
    units=UNITS,
    ratio="1,1,P",
    zone="0,0",
    numbers=None,
):
    """`rates` is a list of (rate, last sample); an empty one leaves time to the stamps."""
    count, rows = samples.shape
    rates = [(1920, rows)] if rates is None else rates
    top = {"BINARY": 32767, "ASCII": 99998}.get(data_type, 2**30)
    gains = np.nan_to_num(abs(samples)).max(axis=1, keepdims=True) / top + 1e-30
    gains = np.ones((count, 1)) if data_type == "FLOAT32" else gains
    lines = [f"station,recorder{f',{revision}' * (revision > 1991)}", f"{count + 1},{count}A,1D"]
    for k, gain in enumerate(gains[:, 0].tolist()):
        line = f"{k + 1},{names[k]},,,{units[k]},{gain!r},0,0,{-top},{top}"
        lines.append(line + f",{ratio}" * (revision > 1991))
    lines += ["1,trip,,,0" if revision > 1991 else "1,trip,0", "60", str(len(rates))]
    lines += [f"{rate},{last}" for rate, last in rates or [(0, rows)]]
    lines += (
        [start, start, data_type] + ["1"] * (revision > 1991) + [zone, "0,0"] * (revision > 1999)
    )
    if stamps_us is None:
        stamps_us = np.arange(rows) * 1e6 / rates[0][0]
    stamps = np.rint(stamps_us).astype(np.int64)
    numbers = np.arange(1, rows + 1) if numbers is None else numbers
    stored = samples if data_type == "FLOAT32" else np.rint(samples / gains)
    missing = {"ASCII": 99999, "BINARY": -(2**15), "BINARY32": -(2**31)}.get(data_type, np.nan)
    stored = np.where(np.isnan(stored), missing, stored)
    if data_type == "ASCII":
        table = np.vstack([numbers, stamps, stored, np.zeros(rows)]).astype(np.int64).T.tolist()
        data = "".join(",".join(map(str, row)) + "\r\n" for row in table).encode()
    else:
        kind = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}[data_type]
        table = np.zeros(rows, [("n", "<u4"), ("t", "<u4"), ("a", kind, (count,)), ("d", "<u2")])
        table["n"], table["t"], table["a"] = numbers, stamps % 2**32, stored.T
        data = table.tobytes()
    text = "\r\n".join(lines) + "\r\n"
    if path.suffix == ".cff":
        size = "" if data_type == "ASCII" else f": {len(data)}"
        head = f"--- file type: CFG ---\r\n{text}--- file type: INF ---\r\n"
        path.write_bytes(f"{head}--- file type: DAT {data_type}{size} ---\r\n".encode() + data)
    else:
        path.write_bytes(text.encode())
        path.with_suffix(".dat").write_bytes(data)
    return path


def write_tdms(path, samples, rate_hz=1920, segment_rows=1920, starts=None):
    """`starts` gives each segment its own wf_start_time."""
    with TdmsWriter(str(path)) as writer:
        for k, first in enumerate(range(0, samples.shape[1], segment_rows)):
            start = starts[k] if starts is not None else np.datetime64("2026-01-05T00:09:00", "us")
            common = {"wf_increment": 1 / rate_hz, "wf_start_time": start}
            writer.write_segment(
                [
                    ChannelObject(
                        "bus",
                        name,
                        row[first : first + segment_rows],
                        common | {"unit_string": unit},
                    )
                    for name, unit, row in zip(NAMES, UNITS, samples, strict=False)
                ]
            )
    return path


def inspect(path, **options):
    """What `flickerd.inspect` gives, in the form of the command's JSON."""
    found = flickerd.inspect(path, **options)
    return asdict(found) | {"start": found.start and found.start.isoformat().replace("+00:00", "Z")}


def read(path, **hints):
    """The recording, every sample, and the (row, length) of each gap."""
    file = open_recording(path, Hints(**hints))
    blocks = list(file.blocks(range(len(file.channels))))
    rows = np.cumsum([block.samples.shape[1] for block in blocks])
    gaps = [
        (int(row), after.first - before.end)
        for row, before, after in zip(rows, blocks, blocks[1:], strict=False)
        if after.first != before.end or after.gap_reason
    ]
    return file, np.hstack([block.samples for block in blocks]), gaps


@dataclass
class Analysed:
    """An analysis with its records as JSON objects, and its notes as the command words them."""

    records: list
    said: str

    def of(self, topic):
        return [record for record in self.records if record["topic"] == topic]

    @property
    def first(self):
        return self.of("flicker")[0]

    def events(self, kind):
        return [event for event in self.of("event") if event["kind"] == kind]


def analyze(*files, settle_s=3, **options):
    result = flickerd.analyze(files, settle_s=settle_s, **options)
    said = "\n".join(note.line for note in result.assumptions + result.warnings)
    return Analysed([record.model_dump(mode="json") for record in result.records], said)
