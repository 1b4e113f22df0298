"""The worker's loop on a thread, with the test as its supervisor and its card."""

import os
import threading
from contextlib import closing

import numpy as np

from flickerd._base.blocks import Block, Timebase
from flickerd.config.load import load
from flickerd.measure.meter import STATE_VERSION
from flickerd.service import worker
from flickerd.service.ipc.messages import PointFailed, Results, Samples, Stop, WorkerJob
from flickerd.service.ipc.pipe import MessagePipe
from tests.support.service import point, write_config


def test_a_point_that_fails_is_started_afresh_and_spares_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr(worker, "RETRY_POINT_S", 0)
    points = [point(name, v1=None, v2=0, i=None) for name in ("spoilt", "sound")]
    config = load(write_config(tmp_path, {"Dev1": None}, points, settle_s=2))
    (card, queue), (supervisor, control) = MessagePipe.pair(), MessagePipe.pair()
    states = {"spoilt": {"version": STATE_VERSION, "plt": 5}}
    curves = {"spoilt": {}, "sound": {}}
    job = WorkerJob(config, {"Dev1": os.dup(queue.fileno())}, curves, states, frozenset())
    loop = worker.Worker(job, control)
    second = 6.26 * np.sin(2 * np.pi * np.arange(1920)[None] / 32)

    with closing(card), closing(queue), closing(supervisor), closing(control), closing(loop):
        thread = threading.Thread(target=loop.run)
        thread.start()
        for first in range(0, 20 * 1920, 1920):
            card.send(Samples(Block(second, first, Timebase(0, 0, 1920)), 1920, 0, 0))
        supervisor.send(Stop())
        thread.join()
        messages = list(iter(supervisor.receive, None))

    assert [m.point for m in messages if isinstance(m, PointFailed)] == ["spoilt"]
    records = [record for m in messages if isinstance(m, Results) for record in m.records]
    measured_s = {r.point: round(r.measured_s) for r in records if r.topic == "flicker"}
    assert measured_s == {"spoilt": 17, "sound": 18}
