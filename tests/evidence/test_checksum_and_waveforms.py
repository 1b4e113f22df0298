"""A report's records and waveforms can be had again, and give the same figures."""

import hashlib
import re
import shlex
from contextlib import closing

import comtrade
import numpy as np
import pytest

import flickerd
from flickerd._base.blocks import Block, Timebase, to_ns
from flickerd.cli import export
from flickerd.config.load import load
from flickerd.errors import InputError
from flickerd.service.ipc.messages import Samples, Stop, WorkerJob
from flickerd.service.worker import PointRunner
from flickerd.sources.card.inputs import InputDevice
from flickerd.sources.files.raw import RawRecorder
from flickerd.store.writer import Store
from hwsim import catalog
from hwsim.circuit import Circuit
from tests.support.black_box import MONDAY, RATE_HZ, run, text_of
from tests.support.intervals import intervals
from tests.support.service import point, three_wire_point, write_config

CARD = (InputDevice("Dev1", "USB-6356", "01A2B3C4", 10, "V"),)
SETTLE_S = 20
# Each point, and the scenario and signals of its inputs in the order of their numbers.
WIRINGS = {
    "one phase": (point(), "example2", "v1 v2 i"),
    "wye": (point(v1=None, v2=[0, 1, 2], i=[3, 4, 5]), "three-phase", "v2.a v2.b v2.c i.a i.b i.c"),
    "delta": (three_wire_point(), "three-wire", "v1.ab v1.bc v2.ab v2.bc i.a i.c"),
}


def measured(directory, wiring, seconds, missing_s=()):
    """The configuration of a site whose store and raw files the service's own parts have filled."""
    wired, scenario, signals = WIRINGS[wiring]
    more = f'[recording]\ndirectory = "{directory / "raw"}"\nfile_s = 25'
    path = write_config(directory, {"Dev1": None}, [wired], settle_s=SETTLE_S, more=more)
    config = load(path)
    (card,), (load_point,) = config.card, config.point
    inputs = config.inputs_of(card)
    scales = {channel.channel: channel.scale for channel in load_point.channels}
    circuit = Circuit(catalog.load(scenario))
    samples = np.array(circuit.record(RATE_HZ, seconds, signals.split(), noise=True))
    volts = np.array([samples[int(name[-1])] / scales[name] for name in inputs])
    timebase = Timebase(SETTLE_S * RATE_HZ, to_ns(MONDAY), RATE_HZ)
    recorder = RawRecorder(config.recording, card, inputs, RATE_HZ)
    with closing(Store(config.store.directory, config.site)) as store, closing(recorder):
        job = WorkerJob(config, {}, {load_point.name: {}}, {}, frozenset())
        runner = PointRunner(job, card, load_point)
        for second in sorted(set(range(0, seconds, 5)) - set(missing_s)):
            block = Block(
                volts[:, second * RATE_HZ :][:, : 5 * RATE_HZ], second * RATE_HZ, timebase
            )
            recorder.write(block)
            store.add(runner.take(Samples(block, RATE_HZ, 0, 0, CARD), frozenset()), {})
        store.add(runner.take(Stop(), frozenset()), {})
    return path, dict(zip(signals.split(), samples, strict=True))


@pytest.mark.parametrize("wiring", WIRINGS)
def test_an_exported_waveform_is_read_by_others_and_gives_the_same_flicker(tmp_path, wiring):
    config, signals = measured(tmp_path, wiring, 60)
    out = tmp_path / "out.cfg"
    export.command(config, since="2026-01-04T23:59:40", until="2026-01-05T00:00:40", comtrade=out)
    theirs = comtrade.load(str(out), use_numpy_arrays=True)
    assert f"{theirs.start_timestamp:%F %T}" == "2026-01-04 23:59:40"
    assert (theirs.frequency, theirs.cfg.sample_rates) == (60, [[RATE_HZ, 60 * RATE_HZ]])
    for name, values in zip(theirs.analog_channel_ids, theirs.analog, strict=True):
        true = signals.pop(name.replace(" ", "."))
        assert np.abs(values - true).max() < 1e-5 * np.abs(true).max()
    assert not signals
    stored = flickerd.read_store(config, topics="flicker").records
    again = flickerd.analyze(out, settle_s=SETTLE_S, nominal_v=66395, topics="flicker").records
    assert [(r.phase, r.start) for r in again] == [(r.phase, r.start) for r in stored]
    for ours, replayed in zip(stored[:3], again, strict=False):
        assert (replayed.pst, replayed.emission) == pytest.approx(
            (ours.pst, ours.emission), rel=1e-3
        )


def test_a_gap_begins_another_file_and_missing_time_is_told(tmp_path, capsys):
    config, _ = measured(tmp_path, "one phase", 60, missing_s=[30])
    out = tmp_path / "out.cfg"
    export.command(config, since="2026-01-05T00:00:01", until="2026-01-05T00:00:21", comtrade=out)
    counts = [comtrade.load(str(path)).total_samples for path in (out, tmp_path / "out-2.cfg")]
    assert counts == [9 * RATE_HZ, 6 * RATE_HZ]
    assert "5.00 s of that time are in no raw recording" in capsys.readouterr().err
    for options, cause in (
        ({"since": "2026-01-06", "until": "2026-01-07"}, "begin at 2026-01-04 23:59:40"),
        ({"since": "2026-01-05"}, "needs the stretch of time"),
    ):
        with pytest.raises(InputError, match=cause):
            export.command(config, comtrade=out, **options)


def test_a_report_shows_its_worst_moment_and_export_repeats_its_checksum(tmp_path):
    config, _ = measured(tmp_path, "one phase", 625)
    flickerd.write_report(
        flickerd.read_store(config, since="2026-01-05"), page := tmp_path / "a.html"
    )
    assert "in the interval ranked 1 by this load's own flicker" in text_of(page)
    assert re.findall("(?:Voltage|Current), waveform", page.read_text("utf-8"))
    checksum, options = re.search(r"(\w{64}) .*--config FILE (.*?) \|", text_of(page)).groups()
    with closing(Store(tmp_path / "store", "north")) as store:
        store.add(intervals(12, point="furnace1", pst=9), {})
    again = run("export", "--config", config, *shlex.split(options)).stdout
    assert hashlib.sha256(again.encode()).hexdigest() == checksum
