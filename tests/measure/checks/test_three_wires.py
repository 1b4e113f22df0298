"""The wiring checks on voltages between lines."""

import re

import numpy as np
import pytest

from hwsim.circuit import Circuit
from tests.support.measuring import settings_for, wiring_problems
from tests.support.plants import BASE_VA, NOMINAL_V, scenario_of

TURNS = dict(zip("abc", np.exp(-2j * np.pi / 3 * np.arange(3)), strict=True))
CARRIER = np.sqrt(2) * np.exp(2j * np.pi * 60.02 * np.arange(3840) / 1920)
LAYOUTS = [(v, i) for v in ("ab bc", "ab bc ca") for i in ("a c", "a b c")]


def site(v2, i, v1="", **changes):
    counts = {"v2": len(v2.split()), "i": len(i.split()), "v1": len(v1.split())}
    absent = {role: 1 if role == "i" else 2 for role, count in counts.items() if count == 2}
    known = {"nominal_v": NOMINAL_V, "base_va": BASE_VA, "connection": "delta", "absent": absent}
    return settings_for(phases=3, has_i=bool(i), has_v1=bool(v1), **(known | changes))


def said(v2, i, v1="", load=0.8, lag_deg=37, welder=None, bank=0, **changes):
    """Each word is what is really on an input: "cb", "a", "-a" if reversed, or "0" if dead."""
    amperes = {
        p: (load * np.exp(-1j * np.radians(lag_deg)) + 1j * bank) * t for p, t in TURNS.items()
    }
    if welder:
        drawn = (TURNS[welder[0]] - TURNS[welder[1]]) * np.exp(-1j * np.radians(55)) / np.sqrt(3)
        amperes[welder[0]] += drawn
        amperes[welder[1]] -= drawn
    amperes |= {f"-{p}": -each for p, each in amperes.items()} | {"0": 0}
    volts = [[NOMINAL_V * (TURNS[x] - TURNS[y]) for x, y in v.split()] for v in (v2, v1)]
    phasors = [*volts[0], *(amperes[p] * BASE_VA / NOMINAL_V for p in i.split()), *volts[1]]
    samples = np.outer(phasors, CARRIER).real
    samples += 0.1 * np.random.default_rng(0).normal(size=samples.shape)
    return wiring_problems(samples, site(v2, i, v1, **changes))


@pytest.mark.parametrize(("v2", "i"), LAYOUTS)
def test_no_load_balanced_or_between_lines_raises_an_alarm(v2, i):
    for lag_deg in (-92, -45, 0, 37, 85, 93):
        assert said(v2, i, "ab bc", lag_deg=lag_deg) == []
    for welder in ("ab", "bc", "ca"):
        for load, bank in [(0, 0), (0.3, 0), (0, 0.25), (0, 0.47), (0, 0.7), (0.05, 1)]:
            assert said(v2, i, load=load, bank=bank, welder=welder) == []
    assert said(v2, i, load=0) == said(v2, "") == []


@pytest.mark.parametrize("case", ["furnaces", "welder"])
def test_no_plant_raises_an_alarm(case):
    signals = ["v2.ab", "v2.bc", "i.a", "i.b", "i.c"]
    for block in Circuit(scenario_of(case, 1)).blocks(1920, 20, signals, block_s=2, noise=True):
        assert wiring_problems(block, site("ab bc", "a b c")) == []
        assert wiring_problems(block[[0, 1, 2, 4]], site("ab bc", "a c")) == []


MISTAKES = [
    (("ab cb", "a c"), "^v2 bc is reversed, as CB in place of BC:"),
    (("ba bc", "a c"), "^v2 ab is reversed, as BA in place of AB:"),
    (("ab cb", ""), "^v2 bc is reversed.*or else v2 ab"),
    (("ba bc", "", "ab bc"), "^v2 ab is reversed, as BA in place of AB:"),
    (("ab cb ca", "a c"), "^v2 bc is reversed, as CB"),
    (("ab bc", "a c", "ab cb"), "^v1 bc is reversed, as CB"),
    (("ba cb", "a c", "ab bc"), "^v2 .. is reversed"),
    (("bc ab", "a c"), "^Two phases of v2 are swapped.*order ab, bc"),
    (("ab ca", "a c"), "neither is ca"),
    (("ab ca bc", "a c"), "^Two phases of v2 are swapped.*order ab, bc, ca"),
    (("ab ab", "a c"), "v2 are not 120° apart"),
    (("ab aa", "a c"), "^v2 bc is dead"),
    (("ab bc", "a c", "bc ca"), "^v1 .. is not on the same phase.*line to line"),
    (("ab bc", "-a c"), "^i a .*transformer is reversed"),
    (("ab bc", "a -c"), "^i c .*transformer is reversed"),
    (("ab bc", "-a -c"), "^i . .*reversed.*exports"),
    (("ab bc", "c a"), "i a and i c are swapped"),
    (("ab bc", "a b"), "likely i c is on line B"),
    (("ab bc", "b c"), "likely i a is on line B"),
    (("ab bc", "b a"), "^i . lags.*wrong phase"),
    (("ab bc", "a -b c"), "^i b .*transformer is reversed"),
    (("ab bc", "a c b"), "^Two phases of i are swapped"),
    (("ab bc", "a 0 c"), "^i b is dead"),
    (("ab bc", "a a c"), "do not add up to zero"),
]


@pytest.mark.parametrize("lag_deg", [10, 45])
@pytest.mark.parametrize(("wired", "cause"), MISTAKES, ids=["|".join(w) for w, _ in MISTAKES])
def test_a_mistake_is_named_and_nothing_else(wired, cause, lag_deg):
    problems = said(*wired, lag_deg=lag_deg)
    assert problems
    assert [problem for problem in problems if not re.search(cause, problem)] == []


def test_a_welder_s_reversed_transformer_is_told_from_its_partner():
    (problem,) = said("ab bc", "a -b c", load=0, welder="ab")
    assert problem.startswith("i b ")


def test_voltages_to_neutral_are_not_taken_for_those_between_lines():
    samples = np.outer([NOMINAL_V * turn for turn in TURNS.values()], CARRIER).real
    problems = wiring_problems(samples, site("ab bc ca", ""))
    assert [("√3" in problem, "connection" in problem) for problem in problems] == [
        (True, True)
    ] * 3


@pytest.mark.parametrize("lag_deg", [-150, 0, 150, 180])
def test_with_exports_only_the_direction_of_power_is_no_fault(lag_deg):
    for v2, i in LAYOUTS:
        assert said(v2, i, lag_deg=lag_deg, exports=True) == []
    for wired, cause in [
        (("ab bc", "a -c"), "i a is reversed, or else i c"),
        (("ab bc", "a -b c"), "^i b .*reversed"),
        (("ab bc", "a b"), "i c is on line B"),
        (("ab cb", "a c"), "v2 bc is reversed"),
    ]:
        (problem,) = said(*wired, lag_deg=lag_deg, exports=True)
        assert re.search(cause, problem)
