"""No firm verdict is wrong, whatever the wiring. `benchmarks/miswiring.py` runs more."""

import random

import pytest

from tests.support import miswiring

SECONDS = 90
# The first has a source of its own, and is judged against an allocation on each side of it.
CASES = {"furnaces": 1, "steady-motors": 2}


def drawn(case):
    """Each kind of fault, on each signal, at a seeded choice of size, inputs and wiring."""
    chance, kinds = random.Random(case), {}
    for fault in miswiring.FAULTS:
        for wiring in miswiring.WIRINGS:
            if miswiring.applies(fault, wiring):
                kinds.setdefault((fault.kind, fault.signal), []).append((wiring, fault))
    return [chance.choice(choices) for choices in kinds.values()]


@pytest.mark.parametrize(("case", "seed"), CASES.items())
def test_sound_wiring_gets_a_firm_verdict_and_no_fault_gets_a_wrong_one(case, seed):
    for right, given in miswiring.verdicts(case, seed, SECONDS, "wye", miswiring.NONE).items():
        assert given == right
    for wiring, fault in drawn(case):
        for right, given in miswiring.verdicts(case, seed, SECONDS, wiring, fault).items():
            assert given in (right, "not firm"), f"{fault} on {wiring}"
