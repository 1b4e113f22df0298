"""Emission, background and bounds against the truth, at plants that are drawn afresh.

    python benchmarks/plants.py [--seeds 6] [--first-seed 2000] [--cases furnaces,welder]

Each plant is sampled as the card does it, with no filter and with its noise, and metered in every
wiring with the default settings. Odd seeds are at 50 Hz. Prints the tables of docs/accuracy.md, and
then every miss. `tests/support/plants.py` describes the plants.
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from statistics import median
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from flickerd._base.blocks import Block
from flickerd.measure.meter import Meter
from hwsim.circuit import Circuit
from tests.support import plants
from tests.support.measuring import of, timebase_for

OVERSAMPLE = 8
SIGNALS = ["v2.a", "v2.b", "v2.c", "i.a", "i.b", "i.c", "v2.ab", "v2.bc"]
# The rows of `SIGNALS`, the settings and `oversample`.
DELTA = {"phases": 3, "connection": "delta", "absent": {"v2": 2, "i": 1}}
THREE_WIRES = "Three wires, `oversample` 8"
WIRINGS = {
    "Three phases, `oversample` 8": ([0, 1, 2, 3, 4, 5], {"phases": 3}, 8),
    THREE_WIRES: ([6, 7, 3, 5], DELTA, 8),
    "One phase, `oversample` 8": ([0, 3], {}, 8),
    "Three phases, `oversample` 1": ([0, 1, 2, 3, 4, 5], {"phases": 3}, 1),
    "One phase, `oversample` 1": ([0, 3], {}, 1),
}
# Two currents stand for three only where none returns through a neutral.
THREE_CURRENTS = ([6, 7, 3, 4, 5], DELTA | {"absent": {"v2": 2}}, 8)
FLOOR, STEADY_EMISSION = 0.05, 0.05
# The reference meter reads up to this on a clean sine.
QUIET_PST = 0.01


class Run(NamedTuple):
    """One plant in one wiring. Errors are shares of the truth, for each phase where that counts."""

    case: str
    seed: int
    wiring: str
    emission: list[float]
    background: list[float]
    most_emission: float
    misses: list[str]
    covered: bool
    width: float


def judge(case, seed, wiring, records, truth) -> Run:
    flicker = [record for record in of(records, "flicker") if record.pst is not None]
    tolerance = 0.05 if case == "beside-regulator" else 0.03
    errors, misses = {"emission": [], "background": []}, []
    for record in flicker:
        phase = record.phase or "a"
        for name, true in zip(errors, (truth.emission, truth.background), strict=True):
            value, true = getattr(record, name), true[phase]
            if true > 4 * FLOOR:
                errors[name].append(value / true - 1)
            if abs(value - true) > max(tolerance * true, FLOOR):
                misses.append(f"{name} {phase} {value:.3f} for {true:.3f}")
        if case in plants.STEADY and record.emission >= STEADY_EMISSION:
            misses.append(f"emission {phase} {record.emission:.3f}")
        if case == "welder-neutral" and record.direction == "upstream":
            misses.append(f"upstream on {phase}")
    misses += [event.kind for event in of(records, "event", kind="impedance_change")]
    covered = all(
        r.emission_low - QUIET_PST <= truth.emission[r.phase or "a"] <= r.emission_high + QUIET_PST
        for r in flicker
    )
    width = median((r.emission_high - r.emission_low) / r.pst for r in flicker)
    most = max(record.emission for record in flicker)
    return Run(case, seed, wiring, *errors.values(), most, misses, covered, width)


def all_wirings(job: tuple[str, int]) -> list[Run]:
    case, seed = job
    scenario = plants.scenario_of(case, seed, 50 if seed % 2 else 60)
    meters, records = {}, {wiring: [] for wiring in WIRINGS}
    wirings = WIRINGS | ({THREE_WIRES: THREE_CURRENTS} if case == "welder-neutral" else {})
    for wiring, (_, changes, oversample) in wirings.items():
        settings = plants.settings_of(scenario, oversample, exports=case == "wind", **changes)
        meters[wiring] = Meter(settings), timebase_for(settings)
    first, rate_hz = 0, 32 * OVERSAMPLE * scenario.mains_hz
    for samples in Circuit(scenario).blocks(rate_hz, plants.SECONDS + 1, SIGNALS, noise=True):
        for wiring, (rows, _, oversample) in wirings.items():
            (meter, timebase), each = meters[wiring], OVERSAMPLE // oversample
            records[wiring] += meter.push(Block(samples[rows, ::each], first // each, timebase))
        first += samples.shape[1]
    truth = plants.truth_of(scenario)
    return [judge(case, seed, wiring, records[wiring], truth) for wiring in WIRINGS]


def share(results: list[bool]) -> str:
    return f"{sum(results)} of {len(results)}"


def errors_pct(runs: list[Run], name: str) -> list[float]:
    return [100 * error for run in runs for error in getattr(run, name)]


def spread(runs: list[Run], name: str) -> str:
    errors = errors_pct(runs, name)
    return f"{min(errors):+.1f} to {max(errors):+.1f}" if errors else ""


def table(*rows: list[str]) -> None:
    lines = [f"| {' | '.join(row)} |" for row in rows]
    print(lines[0], "|---" * len(rows[0]) + "|", *lines[1:], sep="\n", end="\n\n")


def by_wiring(runs: list[Run], wiring: str) -> list[str]:
    runs = [run for run in runs if run.wiring == wiring]
    steady = [run for run in runs if run.case in plants.STEADY]
    others = [run for run in runs if run not in steady and run.case != "unvarying"]
    medians = (errors_pct(others, name) or [0] for name in ("emission", "background"))
    return [
        wiring,
        share([not run.misses for run in others]),
        " / ".join(f"{median(map(abs, errors)):.2f}" for errors in medians),
        f"{max((run.most_emission for run in steady), default=0):.3f}",
        share([run.covered for run in runs]),
        f"{100 * median(run.width for run in runs):.1f}",
    ]


def by_case(runs: list[Run], case: str) -> list[str]:
    runs = [run for run in runs if run.case == case and WIRINGS[run.wiring][2] == OVERSAMPLE]
    return [
        f"`{case}`",
        spread(runs, "emission") or f"up to {max(run.most_emission for run in runs):.3f}",
        spread(runs, "background"),
        share([not run.misses for run in runs]),
        share([run.covered for run in runs]),
        f"{100 * median(run.width for run in runs):.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=2000)
    parser.add_argument("--cases", default=",".join(plants.CASES))
    options = parser.parse_args()
    cases, first = options.cases.split(","), options.first_seed
    jobs = [(case, seed) for case in cases for seed in range(first, first + options.seeds)]
    with ProcessPoolExecutor() as pool:
        runs = [run for each in pool.map(all_wirings, jobs) for run in each]
    bounds = ["Truth within the bounds", "Median width, % of Pst"]
    medians, steady = "Median error of emission / background, %", "Steady loads' highest emission"
    table(["Wiring", "On target", medians, steady, *bounds], *(by_wiring(runs, w) for w in WIRINGS))
    heading = ["Plant", "Emission, %", "Background, %", "On target", *bounds]
    table(heading, *(by_case(runs, case) for case in cases))
    for run in runs:
        if notes := run.misses + ["outside the bounds"] * (not run.covered):
            print(f"{run.case}, seed {run.seed}, {run.wiring}: {', '.join(notes)}")


if __name__ == "__main__":
    main()
