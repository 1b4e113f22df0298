"""What a subscriber imports.

    with Subscriber("tcp://127.0.0.1:5556", query="tcp://127.0.0.1:5557") as records:
        for record in records:
            print(record.topic, record.point, record.end)

ZeroMQ drops messages for a subscriber that is slow or away. Given the query endpoint, `Subscriber`
fetches what it missed, so each stored record comes once, in order for its topic and point.
"""

import json
import math
import os
import time
from collections.abc import Iterable, Iterator
from typing import Self

import zmq

from flickerd._base import keys
from flickerd.client._catchup import CatchUp
from flickerd.errors import InputError
from flickerd.records import STORED_TOPICS, Record, parse, topics_in

__all__ = ["Subscriber"]

_SILENCE_S = 5.0  # `status` comes each second, so a longer silence means a dead connection
_REPLY_S = (2.0, 60.0)  # the wait for a reply doubles from the first to the second
_RETRY_S = 1.0
_POLL_S = 0.25


class Subscriber:
    """Typed records from one service. Use it from one thread.

    Args:
        endpoint: the service's `publish.bind`.
        query: its `publish.query`. Without it, a record that is missed stays missed.
        topics, points: what to receive. No points means all.
        position: an earlier subscriber's `position`, to go on from there.
        backfill: with no position, how many records of each topic and point to fetch from before
            now. None means all that are stored.
        server_key: for CURVE, the service's public key, or the path of its file.
        secret_key_file: for CURVE, this client's secret key file.
    """

    def __init__(
        self,
        endpoint: str = "tcp://127.0.0.1:5556",
        *,
        query: str | None = None,
        topics: str | Iterable[str] = ("flicker", "plt", "event"),
        points: str | Iterable[str] = (),
        position: str | None = None,
        backfill: int | None = None,
        server_key: str | os.PathLike[str] | None = None,
        secret_key_file: str | os.PathLike[str] | None = None,
    ) -> None:
        if (server_key is None) != (secret_key_file is None):
            raise InputError("CURVE needs the service's public key and a secret key. Give both.")
        if not query and (position is not None or backfill):
            raise InputError("Earlier records come from the query socket. Give its endpoint too.")
        self._curve = None
        if server_key is not None and secret_key_file is not None:
            self._curve = (keys.public_key(server_key), *keys.key_pair(secret_key_file))
        self._endpoint, self._query = endpoint, query
        self._topics = frozenset(topics_in(topics))
        self._points = frozenset([points] if isinstance(points, str) else points)
        self._catch_up = CatchUp(self._wants, position, backfill)
        self._reply_s = _REPLY_S[0]
        self._reply_due: float | None = None
        self._next_request = 0.0
        self._silent = False
        self._query_problem: str | None = None
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        try:
            self._subscribe()
            self._requests = self._connect(zmq.REQ, query) if query else None
        except BaseException:
            self.close()
            raise

    @property
    def position(self) -> str:
        """Text to save once a record is dealt with. It covers every record returned so far."""
        return self._catch_up.position

    @property
    def problem(self) -> str | None:
        """Why records may not be arriving, as far as `receive` has found."""
        if not self._silent:
            return self._query_problem
        keys_hint = "a key may be wrong or unlisted" if self._curve else "it may need CURVE keys"
        return (
            f"Nothing is arriving from {self._endpoint}: the service may be stopped, "
            f"its publish.bind may differ, or {keys_hint}."
        )

    def receive(self, timeout_s: float | None = None) -> Record:
        """The next record. Raises TimeoutError if none comes in time; it can be called again."""
        deadline = math.inf if timeout_s is None else time.monotonic() + timeout_s
        while not (record := self._catch_up.take()):
            self._ask()
            sockets = [self._messages]
            if self._requests and self._reply_due is not None:
                sockets.append(self._requests)
            wait_s = min(max(deadline - time.monotonic(), 0), _POLL_S)
            ready = zmq.select(sockets, [], [], wait_s)[0]
            self._tend_requests(self._requests in ready)
            if self._messages not in ready:
                self._tend_silence()
            elif record := self._read_message():
                break
            if not ready and time.monotonic() >= deadline:
                raise TimeoutError(self.problem or f"No record in {timeout_s:g} s.")
        return record

    def close(self) -> None:
        self._context.destroy(linger=0)

    def __iter__(self) -> Iterator[Record]:
        while True:
            yield self.receive()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _wants(self, topic: str, point: str) -> bool:
        return topic in self._topics and (not self._points or point in self._points)

    def _connect(self, kind: int, endpoint: str) -> zmq.Socket[bytes]:
        socket = self._context.socket(kind)
        socket.linger = 0
        socket.ipv6 = endpoint.startswith("tcp://[")
        if self._curve:
            socket.curve_serverkey, socket.curve_publickey, socket.curve_secretkey = self._curve
        try:
            socket.connect(endpoint)
        except zmq.ZMQError:
            socket.close()
            raise InputError(
                f"Cannot connect to {endpoint!r}. Write it as tcp://127.0.0.1:5556."
            ) from None
        return socket

    def _subscribe(self) -> None:
        self._messages = self._connect(zmq.SUB, self._endpoint)
        self._heard = time.monotonic()
        for topic in self._topics:
            for prefix in [f"{topic}/{point}/" for point in self._points] or [f"{topic}/"]:
                self._messages.subscribe(prefix)
        self._messages.subscribe("status/")

    def _read_message(self) -> Record | None:
        record = parse(self._messages.recv_multipart()[-1])
        self._heard, self._silent = time.monotonic(), False
        if self._query and not self._catch_up.hear(record):
            return None
        if not self._wants(record.topic, record.point):
            return None
        if record.topic in STORED_TOPICS:
            self._catch_up.advance(record)
        return record

    def _tend_silence(self) -> None:
        if time.monotonic() - self._heard > _SILENCE_S:
            # libzmq notices neither a peer that lost power nor a key that has since been listed.
            self._messages.close()
            self._subscribe()
            self._silent = self._catch_up.wants_latest = True

    def _ask(self) -> None:
        now = time.monotonic()
        idle = self._reply_due is None and now >= self._next_request
        if self._requests and idle and (request := self._catch_up.request()):
            self._requests.send_json(request)
            self._reply_due = now + self._reply_s

    def _tend_requests(self, replied: bool) -> None:
        if not (self._requests and self._query) or self._reply_due is None:
            return
        if replied:
            reply = json.loads(self._requests.recv())
            self._reply_due, self._reply_s = None, _REPLY_S[0]
            self._query_problem = reply.get("error")
            if self._query_problem:
                self._next_request = time.monotonic() + _RETRY_S
            else:
                self._catch_up.replied(reply["records"], reply["more"])
        elif time.monotonic() > self._reply_due:
            self._requests.close()
            self._requests = self._connect(zmq.REQ, self._query)
            self._reply_due, self._reply_s = None, min(2 * self._reply_s, _REPLY_S[1])
            self._query_problem = (
                f"No reply from {self._query}, so stored records are held back. "
                "Check it against the service's publish.query."
            )
