"""The query socket: a ROUTER that answers a REQ client's JSON with JSON."""

import json
from collections.abc import Iterable
from typing import Annotated, Literal, Protocol

import zmq
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from flickerd._base.period import period
from flickerd.errors import FlickerdError
from flickerd.store.database import Stream, period_us

MAX_REQUEST_BYTES = 4096
MAX_FRAME_BYTES = 16 * 2**20  # libzmq hangs up on a larger one, unread
MAX_REPLY_RECORDS = 1000
MAX_REPLY_BYTES = 4 * 2**20
QUEUE_MESSAGES = 8  # for each client, in each direction
REQUESTS_PER_TURN = 8
USAGE = (
    'Send {"op": "latest"} or '
    '{"op": "history", "topic": "flicker", "point": NAME, "after_seq": 0, "limit": 1000}, '
    'which may also have "since" and "until", as in "2026-01-05T06:00Z".'
)


class _Request(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class _History(_Request):
    op: Literal["history"]
    topic: Literal["flicker", "plt", "event", "spectrum"]
    point: str
    after_seq: int = Field(default=0, ge=0, lt=2**63)
    limit: int = Field(default=MAX_REPLY_RECORDS, ge=1)
    since: str | None = None
    until: str | None = None


class _Latest(_Request):
    op: Literal["latest"]


_REQUEST: TypeAdapter[_History | _Latest] = TypeAdapter(
    Annotated[_History | _Latest, Field(discriminator="op")]
)


class RecordSource(Protocol):
    """What queries are answered from. It raises FlickerdError when it cannot just now."""

    def history(
        self, stream: Stream, after_seq: int, starts_us: tuple[int, int]
    ) -> Iterable[bytes]: ...

    def latest(self) -> Iterable[bytes]: ...


def answer(frames: list[bytes], source: RecordSource) -> bytes:
    """The reply to one request, whatever it holds."""
    if len(frames) != 1 or len(frames[0]) > MAX_REQUEST_BYTES:
        return _error(f"A request is one frame of at most {MAX_REQUEST_BYTES} bytes. {USAGE}")
    try:
        request = _REQUEST.validate_json(frames[0])
        if isinstance(request, _Latest):
            return reply(list(source.latest()), more=False)
        starts_us = period_us(*period(request.since, request.until))
        bodies = source.history((request.topic, request.point), request.after_seq, starts_us)
        return first_page(bodies, request.limit)
    except ValidationError as error:
        first = error.errors()[0]
        field = ".".join(map(str, first["loc"][1:])) or "request"
        return _error(f"Bad {field}: {first['msg']}. {USAGE}")
    except FlickerdError as error:
        return _error(str(error))


class QueryServer:
    """Answers a few requests at each turn of the main loop."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]]) -> None:
        self.socket = context.socket(zmq.ROUTER)
        self.socket.sndhwm = self.socket.rcvhwm = QUEUE_MESSAGES
        self.socket.maxmsgsize = MAX_FRAME_BYTES
        self.answered = 0

    def serve(self, source: RecordSource) -> None:
        for _ in range(REQUESTS_PER_TURN):
            if not self.socket.poll(0):
                return
            frames = self.socket.recv_multipart()
            # REQ ends its envelope with an empty frame. A DEALER may send none.
            body = frames.index(b"") + 1 if b"" in frames[:-1] else 1
            self.socket.send_multipart([*frames[:body], answer(frames[body:], source)])
            self.answered += 1


def first_page(bodies: Iterable[bytes], limit: int) -> bytes:
    page: list[bytes] = []
    size = 0
    for body in bodies:
        size += len(body)
        if len(page) == min(limit, MAX_REPLY_RECORDS) or (page and size > MAX_REPLY_BYTES):
            return reply(page, more=True)
        page.append(body)
    return reply(page, more=False)


def reply(bodies: list[bytes], more: bool) -> bytes:
    return b'{"records":[%b],"more":%b}' % (b",".join(bodies), b"true" if more else b"false")


def _error(message: str) -> bytes:
    return json.dumps({"error": message}).encode()
