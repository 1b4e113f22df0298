"""Throughput beside pqopen-lib, as ratios of CPU time: `python benchmarks/speed.py`.

The two do different work. The peer gives one voltage's flicker, power and nine harmonics; flickerd
gives six flickermeters, the impedance, emission, background and the missed-sample tests.
"""

import argparse
import os
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from daqopen.channelbuffer import AcqBuffer
from pqopen.powerquality import VoltageFluctuation
from pqopen.powersystem import PowerSystem
from timing import in_turns, run

from flickerd._base.blocks import Block, Floats, Timebase
from flickerd.measure.flicker.flickermeter import Flickermeter
from flickerd.measure.flicker.severity import Classifier
from flickerd.measure.meter import Meter
from flickerd.measure.settings import MeterSettings
from hwsim import catalog
from hwsim.circuit import Circuit

RATE_HZ, VOLTS, SECONDS, FILE_S = 1920, 66395, 1260, 4 * 3600
START_NS = 1_767_571_140 * 10**9


def blocks(samples: Floats, block_s: float) -> list[tuple[int, Floats]]:
    size = round(block_s * RATE_HZ)
    return [(k, samples[:, k : k + size].copy()) for k in range(0, samples.shape[1], size)]


def our_meter(parts: list[tuple[int, Floats]], *topics: str) -> None:
    settings = MeterSettings(
        rate_hz=RATE_HZ, mains_hz=60, lamp_v=120, nominal_v=VOLTS, has_i=True, has_v1=True
    )
    meter, timebase = Meter(settings), Timebase(0, START_NS, RATE_HZ)
    meter.subscribe(topics)
    for first, samples in parts:
        meter.push(Block(samples, first, timebase))
    meter.finish()


def peer_meter(parts: list[tuple[int, Floats]]) -> None:
    u, i, clock = AcqBuffer(), AcqBuffer(), AcqBuffer(dtype=np.int64)
    system = PowerSystem(zcd_channel=u, input_samplerate=RATE_HZ, nominal_frequency=60, nper=12)
    system.add_phase(u_channel=u, i_channel=i)
    system.enable_harmonic_calculation(9)
    system.enable_nper_abs_time_sync(clock)
    system.enable_fluctuation_calculation(nominal_voltage=VOLTS)
    offsets_us = (np.arange(parts[0][1].shape[1]) * 1e6 / RATE_HZ).astype(np.int64)
    for first, samples in parts:
        u.put_data(samples[0])
        i.put_data(samples[1])
        clock.put_data(START_NS // 1000 + first * 10**6 // RATE_HZ + offsets_us)
        system.process()


def our_flickermeter(parts: list[tuple[int, Floats]]) -> None:
    meter, classifier = Flickermeter(RATE_HZ, 60, 120), Classifier(1)
    for _, samples in parts:
        classifier.add(meter.push(samples[:1].astype(np.float32)).pinst)
    classifier.pst(0)


def peer_flickermeter(parts: list[tuple[int, Floats]], half_cycle_rms: list[Floats]) -> None:
    meter = VoltageFluctuation(samplerate=RATE_HZ, nominal_volt=VOLTS, nominal_freq=60)
    for (first, samples), rms in zip(parts, half_cycle_rms, strict=True):
        meter.process(first, rms, samples[0])
    meter.calc_pst((SECONDS - 600) * RATE_HZ, SECONDS * RATE_HZ)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    samples = Circuit(catalog.load("two-furnaces")).record(RATE_HZ, SECONDS, ["v2", "i", "v1"])
    long, short = blocks(samples, 10), blocks(samples, 0.1)
    rms = [np.sqrt((part[0].reshape(-1, 16) ** 2).mean(axis=1)) for _, part in long]
    with tempfile.TemporaryDirectory() as folder:
        wav = Path(folder, "four-hours.wav")
        run("hwsim", "record", "--scenario", "two-furnaces", "--seconds", FILE_S, wav)
        jobs = {
            "peer, 10 s": (SECONDS, lambda: peer_meter(long)),
            "peer, 0.1 s": (SECONDS, lambda: peer_meter(short)),
            "peer's meter": (SECONDS, lambda: peer_flickermeter(long, rms)),
            "analyze": (FILE_S, lambda: run("flickerd", "analyze", wav, "--json")),
            "0.1 s": (SECONDS, lambda: our_meter(short)),
            "0.1 s, live": (SECONDS, lambda: our_meter(short, "live")),
            "0.1 s, cycles": (SECONDS, lambda: our_meter(short, "cycles")),
            "0.1 s, both": (SECONDS, lambda: our_meter(short, "live", "cycles")),
            "meter": (SECONDS, lambda: our_flickermeter(long)),
        }
        times_s = in_turns({name: job for name, (_, job) in jobs.items()}, repeats)
    speed = {name: seconds / times_s[name] for name, (seconds, _) in jobs.items()}

    print("| Measure | flickerd, × real time | pqopen-lib | Ratio |\n|---|---|---|---|")
    for label, ours, peer in (
        ("`flickerd analyze`, the whole process, 4 h of v1, v2, i", "analyze", "peer, 10 s"),
        ("The meter in 0.1 s blocks", "0.1 s", "peer, 0.1 s"),
        ("The same, with a subscriber to `live`", "0.1 s, live", "peer, 0.1 s"),
        ("The same, with a subscriber to `cycles`", "0.1 s, cycles", "peer, 0.1 s"),
        ("The same, with both", "0.1 s, both", "peer, 0.1 s"),
        ("The flickermeter alone, in 10 s blocks", "meter", "peer's meter"),
    ):
        print(
            f"| {label} | {speed[ours]:.0f} | {speed[peer]:.0f} | {speed[ours] / speed[peer]:.1f} |"
        )


if __name__ == "__main__":
    main()
