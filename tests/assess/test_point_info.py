from dataclasses import fields

import pytest

from flickerd.assess.report.plain import settings_rows
from flickerd.config.schema import Events, Limits, Thevenin
from flickerd.measure.in_force import in_force
from flickerd.measure.settings import Curve, MeterSettings
from tests.support.measuring import settings_for

THREE_WIRE = {"phases": 3, "has_i": True, "connection": "delta"}
OTHER_VALUES = {
    "rate_hz": 3840,
    "oversample": 2,
    "mains_hz": 50,
    "lamp_v": 230,
    "nominal_v": 1,
    "base_va": 1,
    "has_i": False,
    "has_v1": True,
    "connection": "wye",
    "absent": {"i": 1},
    "exports": True,
    "settle_s": 1,
    "thevenin": Thevenin(time_constant_s=1),
    "transfer_coefficient": 1,
    "background_pst": 1,
    "limits": Limits(pst=1),
    "events": Events(rapid_change_pct=1),
    "full_scale": (1,) * 6,
    "scales": (1,) * 6,
    "delays_us": (1,) * 6,
    "spectrum_parts": ("groups",),
    "curves": {"weights": Curve("ours", (1,), (1,))},
}


def test_the_settings_shown_include_the_wiring_that_the_numbers_rest_on():
    wiring = {"absent": {"v2": 2, "i": 1}, "delays_us": (0, 0, 40, 0), "exports": True}
    rows = settings_rows(in_force(settings_for(**THREE_WIRE, **wiring)))
    assert rows["Signals"] == "voltage AB, voltage BC, current A, current C"
    assert rows["Voltages measured"] == "line to line"
    assert rows["Current delay taken out"] == "40 µs, 0 µs"
    assert "reversed" in rows["Export of power"]
    assert not {"Voltage delay taken out", "Base power per phase"} & set(rows)


@pytest.mark.parametrize(
    "name", sorted({f.name for f in fields(MeterSettings)} - {"point", "phases", "rms_log"})
)
def test_every_setting_of_the_meter_is_recorded(name):
    changed = settings_for(**THREE_WIRE | {name: OTHER_VALUES[name]})
    assert in_force(changed) != in_force(settings_for(**THREE_WIRE))
