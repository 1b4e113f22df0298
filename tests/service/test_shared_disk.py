"""The store and the raw recording on one small, real file system."""

import contextlib
from contextlib import closing

import numpy as np

from flickerd._base.blocks import Block, Timebase
from flickerd.cli import check
from flickerd.config.load import load
from flickerd.service.acquisition.recorder import BackgroundRecorder
from flickerd.sources.files.raw import raw_files, spare_bytes
from flickerd.store.reader import read_store
from flickerd.store.writer import Store
from tests.support.isolated import isolated
from tests.support.outputs import eventually, flicker
from tests.support.service import write_config

ROWS = 19_200


def fill(path):
    with contextlib.suppress(OSError), path.open("ab", buffering=0) as file:
        while True:
            file.write(bytes(2**16))


@isolated("mkdir disk", "mount -t tmpfs -o size=30000k none disk")
def test_no_result_is_lost_while_a_raw_file_remains(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("flickerd.service.acquisition.recorder.RETRY_S", 0)
    monkeypatch.setattr("flickerd.service.acquisition.recorder.LOOK_EVERY_S", 0.01)
    monkeypatch.setattr("flickerd.store.writer.TURN_S", 0)
    disk = tmp_path / "disk"
    path = write_config(disk, {"Dev1": None}, more=f'[recording]\ndirectory = "{disk / "raw"}"')
    check.command(path)
    assert "leaves 23 MB for raw files" in capsys.readouterr().err
    config = load(path)
    blocks = (Block(np.ones((3, ROWS)), k * ROWS, Timebase(0, 0, 1920)) for k in range(10**6))
    recorder = BackgroundRecorder(config.recording, config.card[0], ["a", "b", "c"])

    with closing(Store(disk / "store", "north")) as store, closing(recorder):
        # Twice the disk's size is recorded.
        for _ in range(260):
            recorder.write(next(blocks), 1920)
            store.add([flicker()], {})
        assert (store.errors, recorder.problem) == (0, None)
        assert sum(file.size for file in raw_files(disk / "raw")) > 12e6

        # Another program takes all that is free, over and over, while the card is away.
        while raw_files(disk / "raw"):
            fill(disk / "other")
            store.add([flicker() for _ in range(100)], {})
            eventually(lambda: store.serve() or not (store.backlog and raw_files(disk / "raw")))
            eventually(lambda: spare_bytes(disk) >= 0 or not raw_files(disk / "raw"))
        fill(disk / "other")
        eventually(lambda: recorder.write(next(blocks), 1920) or "kept" in str(recorder.problem))

        fill(disk / "other")
        store.add([flicker() for _ in range(5000)], {})
        stored, count = read_store(path), store.last_seq["flicker", "furnace1"]
        assert len(stored.records) + stored.left_out.waiting == count
        assert stored.left_out.waiting
        (disk / "other").unlink()

    assert [record.seq for record in stored] == list(range(1, count + 1))
