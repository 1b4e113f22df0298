from flickerd.assess.point import PointInfo
from tests.support.measuring import settings_for


def test_the_settings_shown_include_the_wiring_that_the_numbers_rest_on():
    wiring = {"connection": "delta", "absent": {"v2": 2, "i": 1}, "delays_us": (0, 0, 40, 0)}
    rows = PointInfo.of(settings_for(phases=3, has_i=True, exports=True, **wiring)).rows
    assert rows["Signals"] == "v2 ab, v2 bc, i a, i c"
    assert rows["Connection"] == "voltages between lines"
    assert rows["Delays taken out"] == "i a 40 µs"
    assert "reversed" in rows["Export"]
    assert not {"Connection", "Delays taken out", "Export"} & set(PointInfo.of(settings_for()).rows)
