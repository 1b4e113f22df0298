import errno
import os
import subprocess
import threading
from contextlib import closing

import pytest
import zmq

from flickerd.service.ipc.pipe import MessagePipe, PeerGone
from flickerd.service.ipc.process import ChildProcess

LARGER_THAN_THE_BUFFER = bytes(range(256)) * 20_000


@pytest.fixture
def ends():
    writer, reader = MessagePipe.pair()
    with closing(writer), closing(reader):
        yield writer, reader


def successor(channel):
    """The same end as the next process would hold it, with nothing of the last one's memory."""
    return closing(MessagePipe(os.dup(channel.fileno())))


def test_a_full_queue_holds_the_writer_back_and_loses_nothing(ends):
    writer, reader = ends
    count = next(n for n in range(100_000) if not writer.post((n, bytes(4000))))
    assert not writer.wait_to_flush(0)
    numbers = [reader.receive()[0] for _ in range(count)]
    assert writer.flush()
    assert [*numbers, reader.receive()[0]] == list(range(count + 1))
    assert reader.receive() is None


def test_a_message_larger_than_the_queue_arrives_whole(ends):
    writer, reader = ends
    thread = threading.Thread(target=writer.send, args=(LARGER_THAN_THE_BUFFER,))
    thread.start()
    while (message := reader.wait_to_receive(30)) is None:
        pass
    thread.join()
    assert message == LARGER_THAN_THE_BUFFER


def test_half_a_message_from_a_dead_writer_neither_blocks_nor_spoils_the_next(ends):
    writer, reader = ends
    assert not writer.post(LARGER_THAN_THE_BUFFER)
    assert reader.receive() is None
    with successor(writer) as replacement:
        replacement.send("next")
    assert reader.receive() == "next"


def test_a_new_reader_passes_over_what_a_dead_one_had_begun(ends):
    writer, reader = ends
    writer.post(LARGER_THAN_THE_BUFFER)
    reader.receive()
    writer.post("next")
    with successor(reader) as replacement:
        while (message := replacement.receive()) is None:
            writer.flush()
    assert message == "next"


def test_last_words_are_heard_before_the_peer_is_found_gone(ends):
    child, supervisor = ends
    supervisor.send("never read")
    child.send("last words")
    child.close()
    assert supervisor.receive() == "last words"
    with pytest.raises(PeerGone):
        supervisor.receive()
    with pytest.raises(PeerGone):
        supervisor.post("too late")


def test_a_child_that_cannot_be_started_is_reported_and_tried_again(monkeypatch):
    def no_room(*_, **__):
        raise OSError(errno.ENOMEM, "no room")

    monkeypatch.setattr(subprocess, "Popen", no_room)
    child = ChildProcess(zmq.Poller(), "worker")
    child.start("job", [])
    assert (child.reap(), child.reap(), child.due) == ("could not start: no room", None, True)
    child.start("job", [])
    assert not child.due
