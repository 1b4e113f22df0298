"""A bounded queue between two processes, which survives the death or the freezing of either.

It is a Unix SOCK_SEQPACKET pair. The kernel delivers a packet whole or not at all and no lock is
shared, so a peer can leave neither half a packet nor a held lock behind, as it can with
`multiprocessing.Queue`. The socket's buffer is the bound.

A message is a pickle cut into packets, each led by a byte that marks the first and the last.
A reader passes over any message whose writer or earlier reader died part of the way through.
"""

import pickle
import select
import socket
from collections import deque

_PAYLOAD_BYTES = 32_768
_FIRST, _LAST = 1, 2


class PeerGone(Exception):
    """Every copy of the other end is closed."""


class MessagePipe:
    """One end of the queue. Only `send` and the two `wait` methods ever block."""

    def __init__(self, descriptor: int) -> None:
        self._socket = socket.socket(fileno=descriptor)
        self._socket.setblocking(False)
        self._unsent: deque[bytes] = deque()
        self._parts: list[bytes] = []

    @classmethod
    def pair(cls) -> tuple["MessagePipe", "MessagePipe"]:
        one, other = socket.socketpair(type=socket.SOCK_SEQPACKET)
        return cls(one.detach()), cls(other.detach())

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    def post(self, message: object) -> bool:
        """Sends what fits, and keeps the rest for `flush`. True if nothing is left."""
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        for start in range(0, len(data), _PAYLOAD_BYTES):
            end = start + _PAYLOAD_BYTES
            marks = _FIRST * (start == 0) | _LAST * (end >= len(data))
            self._unsent.append(bytes([marks]) + data[start:end])
        return self.flush()

    def flush(self) -> bool:
        while self._unsent:
            try:
                self._socket.send(self._unsent[0])
            except BlockingIOError:
                return False
            except ConnectionError as error:
                raise PeerGone from error
            self._unsent.popleft()
        return True

    def send(self, message: object) -> None:
        sent = self.post(message)
        while not sent:
            sent = self.wait_to_flush(None)

    def wait_to_flush(self, timeout_s: float | None) -> bool:
        self._wait(select.POLLOUT, timeout_s)
        return self.flush()

    def receive(self) -> object | None:
        """The next whole message, or None if there is none yet."""
        while True:
            try:
                packet = self._socket.recv(1 + _PAYLOAD_BYTES)
            except BlockingIOError:
                return None
            except ConnectionResetError:
                # The peer left something unread. What it wrote before that is still here.
                continue
            if not packet:
                raise PeerGone
            if packet[0] & _FIRST:
                self._parts = []
            elif not self._parts:
                continue
            self._parts.append(packet[1:])
            if packet[0] & _LAST:
                data, self._parts = b"".join(self._parts), []
                message: object = pickle.loads(data)
                return message

    def wait_to_receive(self, timeout_s: float | None) -> object | None:
        self._wait(select.POLLIN, timeout_s)
        return self.receive()

    def _wait(self, event: int, timeout_s: float | None) -> None:
        poll = select.poll()
        poll.register(self._socket, event)
        poll.poll(None if timeout_s is None else timeout_s * 1000)
