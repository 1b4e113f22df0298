"""A transformer passes no DC, so a steady offset is no flicker."""

import numpy as np
import pytest

from flickerd.measure.meter import Meter
from tests.support.measuring import SINE_PST, measure, of, settings_for
from tests.support.recordings import sampled


@pytest.mark.parametrize(("offset_pct", "warned"), [(1.2, False), (-30, True)])
def test_an_offset_moves_no_level_and_a_large_one_is_told(offset_pct, warned):
    # Table 1: 0.321 % at 8.8 Hz is Pinst 1 for the 120 V lamp.
    v2, meter = sampled(40, percent=0.321 / 4)[0] + 1.2 * offset_pct, Meter(settings_for())
    (record,) = of(measure(v2, settings_for(), meter=meter), "flicker")
    assert record.pst == pytest.approx(SINE_PST / 4, rel=0.02)
    assert (record.v2_rms, record.flags) == (pytest.approx(120, rel=1e-4), ["partial"])
    assert any("steady offset" in warning for warning in meter.warnings) == warned


def test_an_offset_that_drifts_is_followed():
    v2 = sampled(130, percent=0.321 / 4)[0]
    (record,) = of(measure(v2 + np.linspace(0, 3, len(v2)), settings_for()), "flicker")
    assert record.pst == pytest.approx(SINE_PST / 4, rel=0.02)
