import re

import numpy as np

from flickerd.assess.report.svg import Axis, Trace, plot


def corners(figure):
    path = re.search(r'class="line" color="[^"]*" d="([^"]*)"', figure)[1]
    return np.array(re.findall(r"[\d.]+", path), float).reshape(-1, 2)


def test_a_long_line_is_thinned_but_keeps_its_one_peak():
    y = np.random.default_rng(0).random(200_000)
    y[77_777] = 10
    y[::2] = np.nan
    figure = plot("t", Axis("x"), Axis("y", 0, 20), [Trace("y", np.arange(len(y)), y)])
    full = corners(plot("t", Axis("x"), Axis("y", 0, 20), [Trace("y", [0, 1], [0, 20])]))
    assert len(figure) < 15_000
    assert corners(figure)[:, 1].min() == full[:, 1].mean()


def test_a_logarithmic_axis_spaces_decades_evenly_and_drops_zero():
    trace = Trace("y", [0, 1, 10, 100], [1, 2, 3, 4])
    first, second, third = corners(plot("t", Axis("x", scale="log"), Axis("y"), [trace]))[:, 0]
    assert second - first == third - second


def test_nothing_to_draw_gives_no_figure():
    assert not plot("t", Axis("x"), Axis("y"), [Trace("a", [], []), Trace("b", [1], [np.nan])])


def test_rounding_error_does_not_fill_an_axis():
    zero, nearly = (
        plot("t", Axis("x"), Axis("y", low=0), [Trace("y", [0, 1], [0, y])]) for y in (0, 7e-16)
    )
    assert corners(nearly).tolist() == corners(zero).tolist()
