"""Every fault of wiring on guilty and innocent customers: is any firm verdict wrong?

python benchmarks/miswiring.py [--seed 1] [--cases furnaces,steady-motors]
"""

import argparse
import os
from collections import Counter

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests.support import miswiring

CASES = "furnaces,own-filters,crusher,welder,steady-motors,steady-filters"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=1, help="of the first case")
    parser.add_argument("--cases", default=CASES)
    parser.add_argument("--seconds", type=int, default=210)
    options, counts = parser.parse_args(), Counter()
    for seed, case in enumerate(options.cases.split(","), options.seed):
        for wiring in miswiring.WIRINGS:
            for fault in (miswiring.NONE, *miswiring.FAULTS):
                if not miswiring.applies(fault, wiring):
                    continue
                for right, given in miswiring.verdicts(
                    case, seed, options.seconds, wiring, fault
                ).items():
                    result = (
                        given if given == "not firm" else "right" if given == right else "WRONG"
                    )
                    counts["sound" if fault == miswiring.NONE else "faulty", result] += 1
                    if result == "WRONG" or (result != "right" and fault == miswiring.NONE):
                        print(f"{case}, {wiring}, {fault}: {given}, for {right}", flush=True)
    for (state, result), count in sorted(counts.items()):
        print(f"{state} wiring: {count} {result}")


if __name__ == "__main__":
    main()
