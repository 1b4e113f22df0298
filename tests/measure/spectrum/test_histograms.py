import numpy as np
import pytest

from flickerd.measure.spectrum.histograms import ChannelComparison


def compared(*pushes):
    comparison = ChannelComparison()
    for pinst in pushes:
        comparison.push({name: np.asarray(values, float) for name, values in pinst.items()})
    return comparison.take()["histograms"]


def test_counts_and_exceedance_lie_on_fixed_logarithmic_bins():
    v2 = compared({"v2": [1.1, 1.1, 1.3, 2.1]})["channels"]["v2"]
    assert v2["pinst"] == pytest.approx(10 ** (np.arange(4) / 10))
    assert v2["counts"] == [2, 1, 0, 1]
    assert v2["exceeded_pct"] == [100, 50, 25, 25]


def test_no_value_is_too_small_or_too_large_to_count():
    channel = compared({"i": [0, 1e-9, 3e5, 1e30]})["channels"]["i"]
    assert (channel["counts"][0], channel["counts"][-1], sum(channel["counts"])) == (2, 1, 4)


def test_correlation_matches_numpy_across_pushes_and_is_null_for_a_steady_channel():
    v2, noise = np.random.default_rng(1).exponential(size=(2, 500))
    series = {"v2": v2, "i": 1e6 + v2 + noise, "v1": np.full(500, 0.7)}
    cut = [{n: x[part] for n, x in series.items()} for part in np.s_[:7, 7:7, 7:]]
    assert compared(*cut)["correlation"] == {
        "v1:v2": None,
        "v1:i": None,
        "v2:i": pytest.approx(np.corrcoef(v2, v2 + noise)[0, 1]),
    }
