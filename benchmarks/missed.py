"""How many single lost samples are found, how many are imagined, and what the search costs."""

import time

import numpy as np

from flickerd.config.schema import Events
from flickerd.measure.checks.lost_samples import MissedSamples
from flickerd.measure.settings import MeterSettings
from hwsim import catalog
from hwsim.circuit import Circuit

LOSSES = 256
HARMONICS = [{"order": h, "percent": p} for h, p in ((3, 2), (5, 3.6), (7, 2.4), (11, 1.5))]


def search(samples, rate_hz):
    full = len(samples) > 1
    detector = MissedSamples(
        MeterSettings(
            rate_hz=rate_hz, mains_hz=60, lamp_v=120, nominal_v=66395, has_i=full, has_v1=full
        )
    )
    blocks = np.split(samples, range(10 * rate_hz, samples.shape[1], 10 * rate_hz), axis=1)
    margin = Events().derivative_s
    return np.array([miss.sample for block in blocks for miss in detector.push(block, margin)])


def main():
    circuit = Circuit(catalog.load("two-furnaces", {"source.harmonics": HARMONICS}))
    print("| Samples a second | One sample | Found, v2 alone | Found, v1, v2 and i | False |")
    print("|---|---|---|---|---|")
    for rate_hz in (400, 1920, 3840, 7680, 15360, 50000):
        whole = circuit.record(rate_hz, LOSSES / 2 + 2, ["v2", "i", "v1"], noise=True)
        lost = np.round((np.arange(1, LOSSES + 1) * (0.5 + 1 / 60 / LOSSES)) * rate_hz).astype(int)
        joins = lost - np.arange(LOSSES)
        found, false = [], 0
        for rows in (whole[:1], whole):
            misses = search(np.delete(rows, lost, axis=1), rate_hz)
            near = np.abs(misses[:, None] - joins) < rate_hz / 60
            found.append(f"{100 * near.any(axis=0).mean():.0f} %")
            false += len(misses) - near.any(axis=0).sum() + len(search(rows, rate_hz))
        print(f"| {rate_hz} | {21600 / rate_hz:.3g}° | {' | '.join(found)} | {false} |")
    samples = circuit.record(1920, 600, ["v2", "i", "v1"], noise=True)
    began_s = time.process_time()
    search(samples, 1920)
    cost_ns = (time.process_time() - began_s) / samples.shape[1] * 1e9
    print(f"\n{cost_ns:.0f} ns of CPU for each sample of v1, v2 and i, at 1920 Hz in 10 s blocks")


if __name__ == "__main__":
    main()
