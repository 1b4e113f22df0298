"""Raw recording on a thread of its own, so that a failing or stuck disk never stops the card."""

import contextlib
import queue
import threading
from collections.abc import Sequence

from flickerd._base.blocks import Block
from flickerd.config.schema import Card, RecordingSection
from flickerd.service.system.backoff import Backoff
from flickerd.sources.card.inputs import InputDevice
from flickerd.sources.files.raw import RawRecorder, keep_reserve

QUEUE_BLOCKS = 25
PATIENCE_S = 1.0
RETRY_S = 5.0
LOOK_EVERY_S = 0.5


class BackgroundRecorder:
    """Writes raw blocks to disk from a bounded queue."""

    def __init__(
        self,
        settings: RecordingSection,
        card: Card,
        channels: Sequence[str],
        hardware: Sequence[InputDevice] = (),
    ) -> None:
        self.hardware = hardware
        self._settings, self._card, self._channels = settings, card, channels
        self._blocks: queue.Queue[tuple[Block, float] | None] = queue.Queue(QUEUE_BLOCKS)
        self._stalled = False
        self._error: str | None = None
        self._thread = threading.Thread(target=self._write_all, daemon=True)
        self._thread.start()

    @property
    def problem(self) -> str | None:
        cause = "the disk does not keep up" if self._stalled else self._error
        if cause is None:
            return None
        return (
            f"cannot record raw samples in {self._settings.directory}: {cause};"
            " check the disk's space and permissions, or change recording.directory"
        )

    def write(self, block: Block, rate_hz: float) -> None:
        """Blocks that a stalled disk cannot take are left out, and read back as a gap."""
        if self._stalled and not self._blocks.empty():
            return
        try:
            self._blocks.put((block, rate_hz), timeout=PATIENCE_S)
            self._stalled = False
        except queue.Full:
            self._stalled = True

    def close(self) -> None:
        with contextlib.suppress(queue.Full):
            self._blocks.put(None, timeout=PATIENCE_S)
            self._thread.join(PATIENCE_S)

    def _write_all(self) -> None:
        recorder: RawRecorder | None = None
        recorded_hz, backoff = 0.0, Backoff(RETRY_S)
        while True:
            try:
                item = self._blocks.get(timeout=LOOK_EVERY_S)
            except queue.Empty:
                self._yield_space(recorder)
                continue
            if item is None:
                break
            block, rate_hz = item
            if backoff.remaining_s:
                self._yield_space(recorder)
                continue
            if recorder is None or rate_hz != recorded_hz:
                _close(recorder)
                recorder = RawRecorder(
                    self._settings, self._card, self._channels, rate_hz, self.hardware
                )
                recorded_hz = rate_hz
            try:
                recorder.write(block)
                self._error = None
            except OSError as error:
                self._error = error.strerror or str(error)
                backoff.failed()
        _close(recorder)
        self._yield_space(None)

    def _yield_space(self, recorder: RawRecorder | None) -> None:
        """Another program can fill the disk while nothing is being recorded."""
        with contextlib.suppress(OSError):
            keep_reserve(self._settings.directory)
            if recorder:
                recorder.close_if_deleted()


def _close(recorder: RawRecorder | None) -> None:
    if recorder:
        with contextlib.suppress(OSError):
            recorder.close()
