"""Each Thévenin method against the simulator's truth, on circuits of resistors and inductors.

    python benchmarks/linear.py [--seeds 21] [--oversample 1] [--kinds stepping,steady]

Prints a table of the worst errors, then every run in which `regression` misses its target.
`tests/support/linear.py` describes the circuits.
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests.support.linear import KINDS, Case

METHODS = ("regression", "threshold", "fixed")
TITLES = {
    "stepping": "A load stepping 20 to 4800 times a minute",
    "upstream": "The same, under upstream flicker twice as large",
    "furnaces": "Two furnaces, this one ⅓, 1 or 3 times the other",
    "steady": "A steady load beside a furnace",
    "halving": "The source impedance halves",
}
BACKGROUND_FLOOR = 0.06


@dataclass
class Run:
    """Errors are relative. Without a true emission they are shares of Pst."""

    seed: int
    impedance: float
    emission: float
    dfl: float
    background: float
    covered: bool | None
    misses: list[str]


def judge(case: Case, seed: int, method: str) -> Run:
    record, events, impedance = case.run(method)
    kind, uncertainty_pct = case.kind, record.thevenin.uncertainty_pct
    tolerance = 0.03 if kind in ("stepping", "upstream") else 0.05
    # A run with the load frozen still holds the network's own switching, so it is no truth here.
    against_pst = kind in ("steady", "halving")
    own, other = (record.pst,) * 2 if against_pst else (case.emission, case.background)
    emission, dfl = (value / own - (kind != "steady") for value in (record.emission, record.dfl))
    background = record.background - case.background
    changes = sum(event.kind == "impedance_change" for event in events)
    checks = {
        "no false gap": "gap" not in record.flags,
        "changes found": changes == (kind == "halving"),
    }
    if kind == "steady":
        checks["initial"] = record.thevenin.state == "initial"
        checks["upstream"] = record.direction == "upstream"
    else:
        checks[f"impedance {impedance:.1%}"] = impedance <= tolerance
    checks[f"emission {emission:+.1%}"] = (emission if against_pst else abs(emission)) <= tolerance
    if not against_pst:
        allowed = max(tolerance * other, BACKGROUND_FLOOR * (kind == "stepping"))
        label = f"background {background:+.3f} at Pst {record.pst:.2f}"
        checks[label] = abs(background) <= allowed
    return Run(
        seed,
        impedance,
        emission,
        dfl,
        background / (record.pst if kind == "stepping" else other),
        None if uncertainty_pct is None else impedance <= uncertainty_pct / 100,
        [label for label, passed in checks.items() if not passed],
    )


def all_methods(job: tuple[str, int, int]) -> dict[str, Run]:
    case = Case.of(*job)
    return {method: judge(case, job[1], method) for method in METHODS}


def spread(runs: list[Run], name: str) -> str:
    values = [100 * getattr(run, name) for run in runs]
    return f"{min(values):+.1f} to {max(values):+.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=21)
    parser.add_argument("--first-seed", type=int, default=400)
    parser.add_argument("--oversample", type=int, default=1)
    parser.add_argument("--kinds", default=",".join(KINDS))
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print(
        "| Case | Method | Impedance, worst % | Emission, % | DFL, % | Background, % | On target |"
    )
    print("|---|---|---|---|---|---|---|")
    missed, covered = [], []
    with ProcessPoolExecutor() as pool:
        for kind in options.kinds.split(","):
            results = list(pool.map(all_methods, [(kind, s, options.oversample) for s in seeds]))
            for method in METHODS:
                runs = [result[method] for result in results]
                cells = [TITLES[kind] * (method == METHODS[0]), f"`{method}`"]
                cells.append(f"{100 * max(run.impedance for run in runs):.1f}")
                cells += [spread(runs, "emission"), spread(runs, "dfl")]
                cells.append("" if kind == "halving" else spread(runs, "background"))
                cells.append(f"{sum(not run.misses for run in runs)} of {len(runs)}")
                print(f"| {' | '.join(cells)} |", flush=True)
            runs = [result["regression"] for result in results]
            missed += [f"{kind}, seed {r.seed}: {', '.join(r.misses)}" for r in runs if r.misses]
            covered += [run.covered for run in runs if run.covered is not None]
    print(f"\nThe truth is within the stated uncertainty in {sum(covered)} of {len(covered)} runs.")
    print(*missed, sep="\n")


if __name__ == "__main__":
    main()
