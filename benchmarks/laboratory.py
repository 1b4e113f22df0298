"""Pst of v1, v2, i and v1 − v2 in 16 configurations of the published laboratory circuit.

    python benchmarks/laboratory.py

Exits with status 1 if a published value, other than a doubtful one, is missed by over 10 %.
"""

import sys
from itertools import product

from one_interval import measure

from hwsim import catalog

TOLERANCE = 0.10
SOURCES = {"clean": "Clean", "2": "2/min", "110": "110/min", "4800": "4800/min"}
LOADS = {"steady": "Steady", "half": "To 24.5 Ω", "open": "To open"}
LINES = {"r": "R", "xr1": "X/R = 1", "xr4": "X/R = 4"}
CONFIGURATIONS = (
    *product(SOURCES, LOADS, ["r"]),
    *product(["110"], ["steady", "half"], ["xr1", "xr4"]),
)
FIELDS = ("pst_v1", "pst", "pst_i", "pst_drop")
PUBLISHED = {
    ("110", "steady", "r"): {"pst_v1": 1.009, "pst": 1.009, "pst_i": 1.026},
    ("110", "half", "xr1"): {"pst_i": 30, "pst_drop": 18.7},
    ("110", "half", "xr4"): {"pst_i": 30, "pst_drop": 6.1},
}
DOUBTFUL = "pst_drop"


def main():
    print("| Source | Load | Line | v1 | v2 | i | v1 − v2 | r of v2, i | r of i, v1 − v2 |")
    print("|---" * 9 + "|")
    missed = 0
    for configuration in CONFIGURATIONS:
        source, load, line = configuration
        scenario = catalog.load("-".join(("laboratory", *configuration)))
        flicker, spectrum = measure(scenario, ["v2", "i", "v1"], ("histograms",))
        cells = [SOURCES[source], LOADS[load], LINES[line]]
        for field in FIELDS:
            value, published = getattr(flicker, field), PUBLISHED.get(configuration, {}).get(field)
            cell = "–" if value is None else f"{value:.{3 if value < 10 else 1}f}"
            if published:
                cell += f" ({published}{'?' if field == DOUBTFUL else ''})"
                missed += field != DOUBTFUL and abs((value or 0) / published - 1) > TOLERANCE
            cells.append(cell)
        for pair in ("v2:i", "i:drop"):
            r = spectrum.histograms["correlation"][pair]
            cells.append("–" if r is None else f"{r:.2f}")
        print(f"| {' | '.join(cells)} |", flush=True)
    print(f"\nPublished values are in brackets; ? is doubtful. Missed by over 10 %: {missed}.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
