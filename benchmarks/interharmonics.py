"""How well each weighted group follows Pst, on simulated furnaces with and without a compensator.

    python benchmarks/interharmonics.py [--intervals 36] [--seed 0] [--mains-hz 60]

Exits with status 1 if a target is missed.
"""

import argparse
import sys

import numpy as np
from one_interval import measure

from hwsim import catalog

FIELDS = ("phasor_group", "pair_sum_group", "magnitude_group", "pst_scaled", "pst_modelled")
LEAST_CORRELATION, MOST_MEAN_ERROR_PCT = 0.95, 5.0
LAMP_V = {50: 230, 60: 120}
TEST_POINTS = (
    (1, 0.5, "Sine, 0.5 Hz"),
    (1, 2, "Sine, 2 Hz"),
    (1, 8.8, "Sine, 8.8 Hz"),
    (5, 1, "Steps, 1 a minute"),
    (5, 110, "Steps, 110 a minute"),
)


def furnaces(random, mains_hz, compensated):
    """Two furnaces of random activity and spectrum, on a bus whose frequency wanders."""
    overrides = {"mains_hz": mains_hz, "source.wander": {"hz": 0.05}}
    for name in ("furnace1", "furnace2"):
        overrides[f"load.{name}.furnace"] = {
            "fluctuation_pct": random.uniform(1, 14),
            "corner_hz": random.uniform(2, 8),
            "compensation": random.uniform(0.7, 0.98) if compensated else 0,
        }
    return catalog.load("two-furnaces", overrides, seed=int(random.integers(2**31)))


def print_test_points(mains_hz):
    """Where the estimates fail: slow sines, and steps."""
    print("\n| Test point | Pst | `pst_modelled` | `pst_scaled` |\n|---|---|---|---|")
    for table, variable, label in TEST_POINTS:
        scenario = catalog.load(f"table{table}-{LAMP_V[mains_hz]}v-{mains_hz}hz-{variable}")
        flicker, spectrum = measure(scenario, ["v2"], ("groups",), LAMP_V[mains_hz])
        values = flicker.pst, spectrum.pst_modelled, spectrum.pst_scaled
        print(f"| {label} | {' | '.join(f'{value:.2f}' for value in values)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--intervals", type=int, default=36)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--mains-hz", type=int, choices=LAMP_V, default=60)
    options = parser.parse_args()
    if options.intervals < 3:
        parser.error("a correlation needs at least 3 intervals")

    random, rows = np.random.default_rng(options.seed), []
    for count in range(options.intervals):
        scenario = furnaces(random, options.mains_hz, compensated=count % 3 == 2)
        flicker, spectrum = measure(scenario, ["v2"], ("groups",), LAMP_V[options.mains_hz])
        rows.append([flicker.pst, *(getattr(spectrum, field) for field in FIELDS)])
    pst, *columns = np.array(rows).T

    print(f"{len(pst)} intervals, a third compensated; Pst {pst.min():.2f} to {pst.max():.2f}\n")
    print("| Field | Correlation with Pst | Mean error | Worst error |\n|---|---|---|---|")
    correlation, mean_error_pct = {}, {}
    for field, values in zip(FIELDS, columns, strict=True):
        errors_pct = 100 * (values / pst - 1)
        correlation[field] = np.corrcoef(pst, values)[0, 1]
        mean_error_pct[field] = np.abs(errors_pct).mean()
        errors = f"{mean_error_pct[field]:.1f} % | {max(errors_pct, key=abs):+.1f} %"
        print(f"| `{field}` | {correlation[field]:.3f} | {errors if 'pst' in field else '|'} |")
    print_test_points(options.mains_hz)
    met = (
        correlation["phasor_group"] >= max(LEAST_CORRELATION, correlation["magnitude_group"])
        and mean_error_pct["pst_modelled"] <= MOST_MEAN_ERROR_PCT
    )
    print("\nAll targets are met." if met else "\nA target is missed.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
