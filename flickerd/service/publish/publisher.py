"""The publishing socket: two frames, `TOPIC/POINT/` and one JSON object.

It is an XPUB, which is a PUB that also reports the first subscription to each prefix and the end
of the last one.
"""

import zmq

QUEUE_MESSAGES = 1000  # for each subscriber; beyond it that subscriber alone misses messages
MAX_PREFIX_BYTES = 4096  # also bounds the CURVE handshake, which needs 1024
MAX_PREFIXES = 4096


class Publisher:
    """Sends records, and knows which topics have a subscriber."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]]) -> None:
        self.socket = context.socket(zmq.XPUB)
        self.socket.sndhwm = QUEUE_MESSAGES
        self.socket.maxmsgsize = MAX_PREFIX_BYTES
        self._prefixes: set[bytes] = set()
        self._lost_count = False

    def serve(self) -> None:
        """Takes note of who has come and gone."""
        for _ in range(MAX_PREFIXES):
            if not self.socket.poll(0):
                return
            message = self.socket.recv()
            if message.startswith(b"\0"):
                self._prefixes.discard(message[1:])
            elif message.startswith(b"\1"):
                if len(self._prefixes) < MAX_PREFIXES:
                    self._prefixes.add(message[1:])
                else:
                    self._lost_count = True

    def wants(self, topic: str, point: str) -> bool:
        return self._lost_count or _frame(topic, point).startswith(tuple(self._prefixes))

    def publish(self, topic: str, point: str, body: bytes) -> None:
        self.socket.send_multipart([_frame(topic, point), body])


def _frame(topic: str, point: str) -> bytes:
    return f"{topic}/{point}/".encode()
