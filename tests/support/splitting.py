"""Recordings long enough to be split, and the comparison of a split one with the whole."""

import numpy as np
import pytest

from hwsim import catalog
from hwsim.circuit import Circuit

RATE_HZ = 1250


def site(seconds, *loads, signals=("v2", "i"), alone=False, changes_per_minute=237, **source):
    """A welder at 50 Hz: `alone`, or beside a furnace."""
    step = {"ohm": [50, 25], "changes_per_minute": changes_per_minute, "jitter": 0.3}
    furnace = {"name": "furnace", "ohm": [40, 30], "furnace": {"fluctuation_pct": 6}}
    scenario = {
        "mains_hz": 50,
        "source": {"voltage_v": 11547, "ohm": [0.1, 0.9], "wander": {"hz": 0.05}} | source,
        "feeder": {"ohm": [0.05, 0.2]},
        "load": [
            {"name": "welder", "ohm": [80, 30], "step": step},
            *[furnace] * (not alone),
            *loads,
        ],
    }
    samples = Circuit(catalog.load(scenario)).record(RATE_HZ, seconds, signals, noise=True)
    return np.array(samples, np.float32)


def span(from_s, to_s):
    return np.s_[..., round(from_s * RATE_HZ) : round(to_s * RATE_HZ)]


def assert_alike(split, whole):
    """Pst within 0.1 %, the other numbers within 1 %, and the same events in the same order."""
    assert [(r["topic"], r.get("kind")) for r in split] == [
        (r["topic"], r.get("kind")) for r in whole
    ]
    for found, expected in zip(split, whole, strict=True):
        for name, value in expected.items():
            if name != "run":
                assert found[name] == _near(value, 1e-3 if name == "pst" else 1e-2), (name, found)


def _near(value, share):
    if isinstance(value, dict):
        return {name: _near(each, share) for name, each in value.items()}
    if isinstance(value, list):
        return [_near(each, share) for each in value]
    return pytest.approx(value, rel=share) if isinstance(value, float) else value


def dumped(analysis):
    return [record.model_dump(mode="json") for record in analysis.records]
