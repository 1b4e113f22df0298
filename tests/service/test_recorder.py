import threading

import numpy as np

from flickerd._base.blocks import Block, Timebase
from flickerd.config.schema import Card, RecordingSection
from flickerd.service.acquisition import recorder
from flickerd.sources.files.raw import RawRecorder
from tests.support.outputs import eventually


def test_a_stuck_disk_is_a_problem_until_it_moves_and_never_holds_up_the_card(
    tmp_path, monkeypatch
):
    disk_moves, write = threading.Event(), RawRecorder.write
    monkeypatch.setattr(RawRecorder, "write", lambda *call: disk_moves.wait() and write(*call))
    background = recorder.BackgroundRecorder(
        RecordingSection(directory=tmp_path), Card(device="Dev1"), ["Dev1/ai0"]
    )
    blocks = (Block(np.zeros((1, 2)), 2 * k, Timebase(0, 0, 1920)) for k in range(10**6))

    def problem_after_a_block():
        background.write(next(blocks), 1920)
        return background.problem

    problems = [problem_after_a_block() for _ in range(10 * recorder.QUEUE_BLOCKS)]
    disk_moves.set()
    eventually(lambda: problem_after_a_block() is None)
    background.close()

    assert problems[0] is None
    assert "does not keep up" in problems[-1]
    assert list(tmp_path.iterdir())
