"""The Modbus TCP server: pymodbus, with every function refused but reading input registers."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.pdu import ExceptionResponse, ModbusPDU
from pymodbus.pdu.register_message import ReadInputRegistersRequest
from pymodbus.server import ModbusTcpServer
from pymodbus.server.requesthandler import ServerRequestHandler
from pymodbus.simulator import DataType, SimData, SimDevice

from flickerd.config.load import load
from flickerd.errors import InputError
from flickerd.gateways import process
from flickerd.gateways.modbus.registers import REGISTERS, registers_of
from flickerd.gateways.newest import Newest
from flickerd.service.system.signals import Signals

MAX_CONNECTIONS = 32
MAX_UNITS = 247


def run(path: Path, bind: str | None, signals: Signals) -> None:
    config = load(path)
    points = [point.name for point in config.point]
    if len(points) > MAX_UNITS:
        raise InputError(
            f"{path} has over {MAX_UNITS} points, which is all that Modbus can number."
        )
    process.begin(config)
    newest = Newest(config, ("flicker", "plt"))
    process.serve(config, "modbus", bind, newest, partial(_serving, points, newest), signals)


@asynccontextmanager
async def _serving(
    points: Sequence[str], newest: Newest, listener: socket.socket
) -> AsyncIterator[None]:
    units = [_unit(number, point, newest) for number, point in enumerate(points, 1)]
    server = _Server(units, trace_pdu=_only_reading)
    loop = asyncio.get_running_loop()
    accepting = await loop.create_server(server.handle_new_connection, sock=listener)
    try:
        yield
    finally:
        accepting.close()
        server.close()


def _unit(number: int, point: str, newest: Newest) -> SimDevice:
    async def refresh(
        _function: int, _first: int, _address: int, _count: int, registers: list[int], _new: Any
    ) -> None:
        registers[:REGISTERS] = registers_of(point, newest)

    block = SimData(0, count=REGISTERS, datatype=DataType.REGISTERS, readonly=True)
    return SimDevice(number, [block], action=refresh)


class _Refused(ReadInputRegistersRequest):
    async def datastore_update(self, context: Any, device_id: int) -> ModbusPDU:
        return ExceptionResponse(self.function_code, ExcCodes.ILLEGAL_FUNCTION)


def _only_reading(sending: bool, request: ModbusPDU) -> ModbusPDU:
    """pymodbus would itself answer diagnostics, and acknowledge a write to a file."""
    if sending or request.function_code == ReadInputRegistersRequest.function_code:
        return request
    refused = _Refused(dev_id=request.dev_id, transaction_id=request.transaction_id)
    refused.function_code = request.function_code
    return refused


class _Connection(ServerRequestHandler):
    used_at = 0.0

    def callback_connected(self) -> None:
        """A client that has lost its connection must get in, so the longest unused one goes."""
        super().callback_connected()
        self.used_at = time.monotonic()
        others = [c for c in self.server.active_connections.values() if c.transport and c != self]
        if len(others) >= MAX_CONNECTIONS:
            min(others, key=lambda connection: connection.used_at).drop()

    def data_received(self, data: bytes) -> None:
        self.used_at = time.monotonic()
        super().data_received(data)

    def pause_writing(self) -> None:
        """The peer asks without reading the answers."""
        self.drop()

    def drop(self) -> None:
        if isinstance(self.transport, asyncio.Transport):
            self.transport.abort()
        self.close()


class _Server(ModbusTcpServer):
    def callback_new_connection(self) -> ServerRequestHandler:
        return _Connection(self, None, self.trace_pdu, None)  # type: ignore[no-untyped-call]
