import numpy as np
import pytest

from flickerd._base.blocks import Block, Timebase
from flickerd.config.schema import Limits
from flickerd.errors import InputError
from flickerd.measure.flicker.iec_tables import TABLE_5
from flickerd.measure.meter import Meter
from tests.support.measuring import of, settings_for
from tests.support.recordings import analyze, write_csv

POINTS = {rate: percent for rate, percent in TABLE_5[120, 60].items() if rate <= 1620}


def table_5_log(per_minute, log_hz, seconds=660):
    """The rms of each cycle or half cycle of the standard's test signal, 55 s early."""
    times = (np.arange(seconds * 960) + 0.5) / 960
    sign = 1 - 2 * (np.floor((times - 55) * per_minute / 60) % 2)
    squared = 2 * (120 * (1 + sign * POINTS[per_minute] / 200) * np.sin(120 * np.pi * times)) ** 2
    return np.sqrt(squared.reshape(1, -1, 960 // log_hz).mean(axis=2))


def metered(log, log_hz, cuts=(), **changes):
    meter = Meter(settings_for(rate_hz=log_hz, rms_log=True, settle_s=60, **changes))
    timebase = Timebase(60 * log_hz, 0, log_hz)
    records = []
    for first, part in zip([0, *cuts], np.split(log, cuts, axis=1), strict=True):
        records += meter.push(Block(part, first, timebase))
    return records + meter.finish()


@pytest.mark.parametrize("log_hz", [60, 120])
@pytest.mark.parametrize("per_minute", POINTS)
def test_table_5_reads_1_within_5_percent(per_minute, log_hz):
    (record,) = of(metered(table_5_log(per_minute, log_hz), log_hz), "flicker")
    assert record.pst_from_rms == pytest.approx(1, rel=0.05)
    assert (record.pst, record.flags) == (None, [])


def test_tfl_stays_as_published_and_reads_a_fast_point_low():
    (record,) = metered(table_5_log(1620, 60), 60)
    # Averaging and holding each multiply 13.5 Hz by sinc(13.5 / 60).
    assert record.tfl == pytest.approx(np.sinc(13.5 / 60) ** 2, rel=0.04)


def test_the_result_does_not_depend_on_how_the_log_is_cut():
    log = table_5_log(110, 60, 100)
    cuts = np.sort(np.random.default_rng(0).choice(6000, 40, replace=False)).tolist()
    assert metered(log, 60, cuts)[0].pst_from_rms == pytest.approx(metered(log, 60)[0].pst_from_rms)


def test_a_dip_and_a_gap_flag_their_interval_and_spare_the_next():
    log = table_5_log(110, 60, 1260)
    log[0, 6000:6030] = np.nan
    log[0, 39_500:39_560] = 1
    records = metered(log, 60)
    first, second = (record for record in records if record.topic == "flicker")
    assert [r.kind for r in records if r.topic == "event"] == ["gap", "interruption"]
    assert (first.flags, second.flags) == (["gap", "interruption"], [])
    assert second.pst_from_rms == pytest.approx(1, rel=0.05)


def test_the_filters_start_again_soon_after_a_dip():
    log = np.full((1, 660 * 60), 120.0)
    log[0, 6000:7200] = 30
    (record,) = of(metered(log, 60), "flicker")
    # As for a waveform, the filters take a second to start.
    assert (record.flags, record.measured_s) == (["dip"], pytest.approx(599, abs=0.1))


@pytest.mark.parametrize(("hz", "cautions"), [(8.8, []), (20, ["fast_fluctuation"])])
def test_fluctuation_too_fast_for_the_log_is_cautioned(hz, cautions):
    log = 120 * (1 + 0.005 * np.sin(2 * np.pi * hz * np.arange(100 * 60) / 60))
    assert metered(log[None], 60)[0].cautions == cautions


def test_the_estimate_has_a_plt_and_is_judged_against_the_limits():
    records = metered(table_5_log(110, 60, 7260), 60, limits=Limits(pst=0.9, plt=0.7))
    (plt,) = of(records, "plt")
    assert (plt.pst, plt.pst_from_rms) == (None, pytest.approx(1, rel=0.05))
    events = of(records, "event", kind="limit")
    assert [event.quantity for event in events] == ["pst"] * 12 + ["plt"]
    assert events[-1].value == plt.pst_from_rms
    assert all("estimated from rms" in event.message for event in events)


def test_dfl_is_the_flicker_that_the_logged_power_causes(tmp_path):
    times = np.arange(30 * 50) / 50
    load_ohm = np.where(times // 0.26 % 2, 20 + 5j, 30 + 5j)
    current = 230 / (load_ohm + 0.2 + 0.4j)
    volts, power = current * load_ohm, abs(current) ** 2 * load_ohm / 1e3
    columns = [abs(volts), power.real, power.imag]
    path = write_csv(tmp_path / "a.csv", times, columns, header="t,U rms (V),P (kW),Q (kvar)")
    result = analyze(path, rms=True, initial_ohm=(0.2, 0.4), nominal_v=230)
    assert result.first["dfl"] == pytest.approx(result.first["tfl"], rel=0.003)
    assert result.first["thevenin"]["state"] == "fixed"
    assert "13.5 Hz" in result.said
    without = analyze(path, rms=True)
    assert without.first["dfl"] is None
    assert "--initial-ohm" in without.said


@pytest.mark.parametrize(
    ("rate_hz", "message"), [(5, "too slow"), (30, "too slow"), (1920, "leave out `rms`")]
)
def test_a_log_at_another_rate_is_refused(tmp_path, rate_hz, message):
    path = write_csv(tmp_path / "a.csv", np.arange(500) / rate_hz, np.full(500, 230), header="t,U")
    with pytest.raises(InputError, match=message):
        analyze(path, rms=True)
